"""Meshes from outside: files, `meshio.Mesh` and DOLFINx meshes, cleaned and checked."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.cells import SHAPES, is_straight, simplices
from pdmp_fem.elements.formats import read_mesh
from pdmp_fem.elements.formats.others import from_meshio
from pdmp_fem.elements.formats.raw import FAMILIES, SAVE_AGAIN, Block, InvalidMesh, RawMesh, family_of, gathered
from pdmp_fem.elements.location import Locator
from pdmp_fem.elements.mesh import Mesh, cofactors, number_rows
from pdmp_fem.elements.reference import lattice, lattice_points

_COINCIDENT = 1e-7  # Relative to the domain's sides.


def import_mesh(source: Any, dimension: int) -> Mesh:
    if isinstance(source, Mesh):
        _require_dimension(source.dimension, dimension)
        return source
    if isinstance(source, Path):
        return _clean(read_mesh(source), dimension)
    if hasattr(source, "topology"):
        return _clean(_from_dolfinx(source), dimension)
    if not hasattr(source, "points") or not hasattr(source, "cells"):
        raise InvalidMesh(f"must be a file's name, a meshio.Mesh or a DOLFINx mesh, not {type(source).__name__}.")
    return _clean(from_meshio(source), dimension)


def _require_dimension(found: int, dimension: int) -> None:
    if found != dimension:
        physical = " Gmsh saves only the cells of physical groups, if there are any." if found < dimension else ""
        raise InvalidMesh(
            f"its cells have dimension {found}, but domain.traits has {dimension} names. "
            f"List one trait for each dimension of the mesh.{physical}"
        )


def _from_dolfinx(domain: Any) -> RawMesh:
    from pdmp_fem.elements.fenicsx_mesh import from_dolfinx

    points, kind, cells, reference = from_dolfinx(domain)
    for name, shape in SHAPES.items():
        if shape.nodes.shape == reference.shape:
            distances = np.abs(shape.nodes[:, None] - reference).sum(axis=2)
            if distances.min(axis=1).max() < 1e-9:
                return RawMesh(points, [Block(family_of(name), cells[:, distances.argmin(axis=1)])])
    raise InvalidMesh(f"its {kind} cells have {len(reference)} nodes. Use cells of the first or second order.")


def _by_kind(points: Floats, blocks: list[Block]) -> tuple[Floats, dict[str, Integers]]:
    """The cells by their kind in `SHAPES`. A polygon is cut about its middle; higher orders must be straight."""
    kinds: dict[str, list[Integers]] = {}
    for family, cells in blocks:
        width, corners = cells.shape[1], FAMILIES[family][1]
        if family == "polygon" and width > 4:
            middles = np.repeat(len(points) + np.arange(len(cells)), width)
            points, kind = np.vstack([points, points[cells].mean(axis=1)]), "triangle"
            cells = np.column_stack([middles, cells.ravel(), np.roll(cells, 1, axis=1).ravel()])
        elif family == "polygon":
            kind = {3: "triangle", 4: "quad"}.get(width, family)
        else:
            kind = family if width == corners else f"{family}{width}"
        if kind not in SHAPES:
            if not 0 < corners < width:
                raise InvalidMesh(f"it has {family} cells with only {width} nodes. {SAVE_AGAIN}")
            if not is_straight(SHAPES[family], points[cells]):
                raise InvalidMesh(f"it has curved cells of type {kind}. Mesh it with any of: {', '.join(SHAPES)}.")
            kind, cells = family, cells[:, :corners]
        kinds.setdefault(kind, []).append(cells)
    return points, {kind: np.concatenate(parts) for kind, parts in kinds.items()}


def _merged_nodes(points: Floats, kinds: dict[str, Integers]) -> Integers:
    """For each node, the first of those at its place in other pieces. Within a piece, twins make a slit, and stay."""
    from scipy.spatial import KDTree

    def components(pairs: Integers) -> Integers:
        graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1])

    links = np.vstack([np.column_stack([np.repeat(c[:, 0], c.shape[1]), c.ravel()]) for c in kinds.values()])
    pieces, used = components(links), np.unique(links)
    if not np.ptp(pieces[used]):
        return np.arange(len(points))
    pairs = used[KDTree(points[used] / np.ptp(points[used], axis=0)).query_pairs(_COINCIDENT, output_type="ndarray")]
    _, first, groups = np.unique(components(pairs[np.ptp(pieces[pairs], axis=1) > 0]), True, True)
    return np.asarray(first[groups])


def _clean(raw: RawMesh, dimension: int) -> Mesh:
    blocks = gathered(raw.blocks)
    if not any(FAMILIES[block.family][0] for block in blocks):
        raise InvalidMesh("it has no cells, only nodes or nothing. Mesh the domain, and save its cells too.")
    _require_dimension(max(FAMILIES[block.family][0] for block in blocks), dimension)
    points, kinds = _by_kind(raw.points, [block for block in blocks if FAMILIES[block.family][0] == dimension])
    used = points[np.unique(np.concatenate([cells.ravel() for cells in kinds.values()]))]
    if not np.isfinite(used).all():
        raise InvalidMesh("a node has a coordinate that is not finite. Save the mesh again.")
    extents = np.ptp(used, axis=0)
    axes = np.sort(np.argsort(-extents, kind="stable")[:dimension])
    if len(axes) < dimension or np.delete(extents, axes).max(initial=0) > 1e-7 * extents.max():
        raise InvalidMesh(
            f"its cells have dimension {dimension}, like domain.traits, but its nodes vary in "
            f"{(extents > 0).sum()} coordinates. Lay the mesh along the axes, one for each of the traits."
        )
    if not extents[axes].all():
        raise InvalidMesh("its cells are flat: their nodes lie on a line, or in a plane. Mesh the domain again.")
    parts, merged = [], _merged_nodes(points[:, axes], kinds)
    for kind, cells in kinds.items():
        _, first = np.unique(number_rows(np.sort(merged[cells], axis=1))[0], return_index=True)
        parts.append(simplices(SHAPES[kind], merged[cells[np.sort(first)]], points[:, axes]))
    vertices, curved = map(np.concatenate, zip(*parts, strict=True))
    # A cell that names a node twice stands for one with fewer corners, and one of its simplices is nothing.
    proper = (np.diff(vertices, axis=1) > 0).all(axis=1)
    vertices, curved = (vertices[proper], curved[proper]) if proper.any() else (vertices, curved)
    kept, cells = np.unique(vertices, return_inverse=True)
    corners = points[kept][:, axes]
    bends = np.abs(curved - corners[cells[:, lattice(dimension, 2)]].mean(axis=2))
    mesh = Mesh(corners, cells, curved if (bends > 1e-11 * extents[axes]).any() else None)
    _check(mesh, joined=bool((merged != np.arange(len(merged))).any()))
    return mesh


def _check(mesh: Mesh, joined: bool = False) -> None:
    """Refuse flat, inverted, overlapping or disconnected cells; and, if `joined`, pieces that do not match."""

    def near(cell: Any) -> str:
        return "(" + ", ".join(f"{y:.6g}" for y in mesh.points[mesh.cells[cell]].mean(axis=0)) + ")"

    size = mesh.dimension + 1
    # Each trait has its own unit, so flatness is judged against the cell's own extent along each.
    corners, domain = mesh.points[mesh.cells], np.ptp(mesh.points, axis=0)
    extents = np.ptp(corners, axis=1).prod(axis=1)
    determinants = cofactors(mesh.jacobians(0.05 / size + 0.95 * lattice_points(mesh.dimension, 3)))[1]
    signs = np.sign(determinants.sum(axis=1))
    longest = np.ptp(corners / np.maximum(domain, 1e-300), axis=1).max(axis=1)
    thin = extents <= 1e-13 * domain.prod() * longest ** (mesh.dimension - 1)
    flat = thin | ((determinants * signs[:, None]).min(axis=1) <= 1e-10 * extents)
    if flat.any():
        raise InvalidMesh(f"the cell near {near(flat.argmax())} is flat, or turned inside out. Mesh the domain again.")

    facets, count = number_rows(np.stack([np.delete(mesh.cells, k, axis=1) for k in range(size)], axis=1))
    sides = np.bincount(facets.ravel(), (signs[:, None] * (-1) ** np.arange(size)).ravel())
    overlaps = ((np.abs(sides) > 1) | (np.bincount(facets.ravel()) > 2))[facets].any(axis=1)
    if overlaps.any():
        raise InvalidMesh(f"cells overlap near {near(overlaps.argmax())}. Mesh the domain again.")
    if joined:
        cells, opposite = np.nonzero(np.bincount(facets.ravel())[facets] == 1)
        # Just beyond each side that has no neighbour, off its middle, there must be no cell.
        at = np.where(np.arange(size) == opposite[:, None], 0, np.sqrt(np.arange(2, 2 + size)))
        at = at / at.sum(axis=1, keepdims=True) * (1 + 1e-3) - 1e-3 * np.eye(size)[opposite]
        inside = Locator(mesh)(mesh.locate(at[:, None], cells)[..., 0])[1].min(axis=1) > 0
        if inside.any():
            raise InvalidMesh(
                f"its pieces overlap, or meet with nodes that do not match, near {near(cells[inside.argmax()])}. "
                "Mesh the domain as one piece."
            )
    owners = np.repeat(np.arange(len(facets)), size)
    incidence = sparse.csr_array((np.ones(facets.size), (owners, facets.ravel())), shape=(len(facets), count))
    pieces, labels = connected_components(incidence @ incidence.T, directed=False)
    if pieces > 1:
        raise InvalidMesh(
            f"it is in {pieces} pieces that are not connected, such as those near {near(0)} and "
            f"{near((labels != labels[0]).argmax())}. Run each piece alone, or mesh them as one."
        )
