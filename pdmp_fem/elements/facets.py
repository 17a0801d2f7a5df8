"""The facets of a mesh: those of its boundary, the physical groups that they are in, and quadrature on them."""

import contextlib
import io
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.formats.raw import FAMILIES, InvalidMesh, family_of
from pdmp_fem.elements.location import Locator
from pdmp_fem.elements.mesh import Mesh, cofactors, number_rows
from pdmp_fem.elements.reference import gauss_rule


class Quadrature(NamedTuple):
    """On some facets: their cells; and (facet, point, …) barycentric coordinates, weights and outward normals."""

    cells: Integers
    points: Floats
    weights: Floats
    normals: Floats
    heights: Floats  # Of the cell, over the facet.


def facets(mesh: Mesh) -> tuple[Integers, Integers]:
    """The boundary's facets, and the inner ones in pairs.

    Facet k of a cell is opposite its vertex k, and has the number cell × (dimension + 1) + k.
    """
    size = mesh.dimension + 1
    numbers = number_rows(np.stack([np.delete(mesh.cells, k, axis=1) for k in range(size)], axis=1))[0].ravel()
    order, alone = np.argsort(numbers, kind="stable"), np.bincount(numbers)[numbers] == 1
    return np.flatnonzero(alone), order[~alone[order]].reshape(-1, 2)


def quadrature(mesh: Mesh, numbers: Integers, points_a_side: int) -> Quadrature:
    """Gauss points on these facets. The two sides of an inner one get the same points, in the same order."""
    (cells, opposite), rule = np.divmod(numbers, mesh.dimension + 1), gauss_rule(mesh.dimension - 1, points_a_side)
    points = np.array([np.insert(rule.points, k, 0, axis=1) for k in range(mesh.dimension + 1)])[opposite]
    adjugates, determinants = cofactors(mesh.jacobians(points, cells))
    slopes = np.vstack([-np.ones(mesh.dimension), np.eye(mesh.dimension)])[opposite]
    inward = np.einsum("fi,fqij->fqj", slopes, adjugates / determinants[..., None, None])
    inward = np.broadcast_to(inward, (*points.shape[:2], mesh.dimension))
    heights = 1 / np.linalg.norm(inward, axis=2)
    return Quadrature(
        cells, points, np.abs(determinants) / heights * rule.weights, -inward * heights[..., None], heights
    )


def middles(mesh: Mesh, numbers: Integers, inside: float = 0.0) -> Floats:
    """(trait, facet): the middle of each, or a point this share of the way from there to the opposite vertex."""
    cells, opposite = np.divmod(numbers, mesh.dimension + 1)
    points = np.where(np.eye(mesh.dimension + 1)[opposite], inside, (1 - inside) / mesh.dimension)
    return mesh.locate(points[:, None], cells)[..., 0]


def parent_facets(given: Mesh, refined: Mesh, numbers: Integers) -> Integers:
    """The facet of the given mesh in which each of these boundary facets of a refinement lies."""
    cells, points = Locator(given)(middles(refined, numbers, 1e-4))
    return np.asarray(cells * (given.dimension + 1) + points.argmin(axis=1))


def group_facets(source: Any, mesh: Mesh) -> dict[str, Integers]:
    """The boundary facets of each physical group of a mesh file or a `meshio.Mesh`, by its name and by its number.

    `mesh` is that source once imported, which may have cut its cells. A facet is in a group if all its vertices are
    corners of one of the group's elements.
    """
    from scipy import sparse
    from scipy.spatial import KDTree

    source = _read(source) if isinstance(source, Path) else source
    members = _members(source, mesh.dimension - 1) if hasattr(source, "cell_sets") else {}
    if not members:
        return {}
    points, boundary, size = np.asarray(source.points, float), facets(mesh)[0], mesh.dimension + 1
    points = points[:, np.sort(np.argsort(-np.ptp(points, axis=0), kind="stable")[: mesh.dimension])]
    distances, nearest = KDTree(mesh.points).query(points)
    known, found = distances <= 1e-6 * np.ptp(mesh.points, axis=0).max(), {}
    own = mesh.cells[boundary // size][np.arange(size) != (boundary % size)[:, None]].reshape(len(boundary), -1)

    def incidence(rows: Integers, present: Any) -> Any:
        entries = present.ravel() * 1.0, rows.ravel(), np.arange(len(rows) + 1) * rows.shape[1]
        return sparse.csr_array(entries, shape=(len(rows), len(mesh.points)))

    for name, blocks in members.items():
        elements = sparse.vstack([incidence(nearest[block], known[block]) for block in blocks])
        shared = (incidence(own, np.ones(own.shape)) @ elements.T).max(axis=1).toarray().ravel()
        found[name] = boundary[shared >= mesh.dimension]
    return found


def _read(path: Path) -> Any:
    import meshio

    try:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(path, "gmsh" if b"$MeshFormat" in path.read_bytes()[:4096] else None)
    except (Exception, SystemExit) as error:
        raise InvalidMesh(
            f"meshio cannot read the groups of {path.name} ({str(error)[:100]}). Save it as Gmsh .msh 4.1 or 2.2, or "
            "give `where` in place of `group`."
        ) from None


def _members(source: Any, dimension: int) -> dict[str, list[Integers]]:
    """The corners of each group's elements of this dimension."""
    members: dict[str, list[Integers]] = {}
    named = {int(pair[0]): name for name, pair in source.field_data.items() if len(pair) == 2 and pair[1] == dimension}
    for k, block in enumerate(source.cells):
        own, corners = FAMILIES.get(family_of(block.type), (-1, 0))
        if own != dimension:
            continue
        chosen = {name: rows[k] for name, rows in source.cell_sets.items() if not name.startswith("gmsh:")}
        for key in {"gmsh:physical", "medit:ref"} & source.cell_data.keys():
            for tag in np.unique(tags := source.cell_data[key][k]).tolist():
                rows = np.flatnonzero(tags == tag)
                chosen = dict.fromkeys([str(tag), named.get(tag, str(tag))], rows) | chosen
        for name, rows in chosen.items():
            if rows is not None and len(rows):
                members.setdefault(name, []).append(np.asarray(block.data, np.int64)[rows, :corners])
    return members
