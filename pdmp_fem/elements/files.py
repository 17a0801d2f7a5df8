"""Meshes from outside: files, `meshio.Mesh` and DOLFINx meshes, cleaned and checked."""

import contextlib
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.cells import SHAPES, simplices
from pdmp_fem.elements.mesh import Mesh, cofactors, number_rows
from pdmp_fem.elements.reference import lattice, lattice_points

Blocks = list[tuple[str, Integers]]


class MeshError(ValueError):
    """What is wrong with a mesh, and the fix. The caller adds the key."""


def import_mesh(source: Any, dimension: int) -> Mesh:
    if isinstance(source, Path):
        source = _read(source)
    if isinstance(source, Mesh):
        _require_dimension(source.dimension, dimension)
        return source
    if hasattr(source, "topology"):
        return _clean(*_dolfinx_blocks(source), dimension)
    if not hasattr(source, "points") or not hasattr(source, "cells"):
        raise MeshError(f"must be a file's name, a meshio.Mesh or a DOLFINx mesh, not {type(source).__name__}.")
    _require_dimension(max((block.dim for block in source.cells if len(block.data)), default=0), dimension)
    blocks = [(block.type, block.data) for block in source.cells if block.dim == dimension and len(block.data)]
    return _clean(np.asarray(source.points, float), blocks, dimension)


def _require_dimension(found: int, dimension: int) -> None:
    if found != dimension:
        physical = " Gmsh saves only the cells of physical groups, if there are any." if found < dimension else ""
        raise MeshError(
            f"its cells have dimension {found}, but domain.traits has {dimension} names. "
            f"List one trait for each dimension of the mesh.{physical}"
        )


def _read(path: Path) -> Any:
    import meshio

    from pdmp_fem import hdf5  # noqa: F401

    def attempt(file: Path, file_format: str | None) -> Any:
        # meshio prints its failures, and then exits.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            return meshio.read(file, file_format)

    if not path.is_file():
        raise MeshError(f"there is no file {path}. A name in a study is relative to the study's folder.")
    try:
        with path.open("rb") as file:
            if b"$MeshFormat" not in file.read(1024):
                return attempt(path, None)
        # Groups are of no use here, and meshio fails on files where only some entities have one.
        text = re.sub(rb"(?s)\$(Entities|PhysicalNames)\r?\n.*?\$End\1\r?\n", b"", path.read_bytes())
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "bare.msh").write_bytes(text.removeprefix(b"\xef\xbb\xbf"))
            return attempt(Path(folder, "bare.msh"), "gmsh")
    except (Exception, SystemExit) as error:
        cause = "" if isinstance(error, SystemExit) or not str(error) else f" ({error})"
        raise MeshError(f"meshio cannot read {path}{cause}. Save it again, as Gmsh .msh, .vtu or .xdmf.") from error


def _dolfinx_blocks(domain: Any) -> tuple[Floats, Blocks]:
    from pdmp_fem.elements.fenicsx_mesh import from_dolfinx

    points, kind, cells, reference = from_dolfinx(domain)
    for name, shape in SHAPES.items():
        if shape.nodes.shape == reference.shape:
            distances = np.abs(shape.nodes[:, None] - reference).sum(axis=2)
            if distances.min(axis=1).max() < 1e-9:
                return points, [(name, cells[:, distances.argmin(axis=1)])]
    raise MeshError(f"its {kind} cells have {len(reference)} nodes. Use cells of the first or second order.")


def _clean(points: Floats, blocks: Blocks, dimension: int) -> Mesh:
    for name, cells in blocks:
        if name not in SHAPES:
            raise MeshError(f"it has cells of type {name}. Mesh it with any of: {', '.join(SHAPES)}.")
        _require_dimension(SHAPES[name].dimension, dimension)
        if cells.min() < 0 or cells.max() >= len(points):
            raise MeshError("a cell names a node that the mesh does not have. Save the mesh again.")
    points = points.reshape(len(points), -1)
    used = points[np.unique(np.concatenate([cells.ravel() for _, cells in blocks]).astype(np.int64))]
    if not np.isfinite(used).all():
        raise MeshError("a node has a coordinate that is not finite. Save the mesh again.")
    extents = np.ptp(used, axis=0)
    axes = np.sort(np.argsort(-extents, kind="stable")[:dimension])
    if len(axes) < dimension or np.delete(extents, axes).max(initial=0) > 1e-7 * extents.max():
        raise MeshError(
            f"its cells have dimension {dimension}, like domain.traits, but its nodes vary in "
            f"{(extents > 0).sum()} coordinates. Lay the mesh along the axes, one for each of the traits."
        )
    parts = []
    for name in dict.fromkeys(name for name, _ in blocks):
        cells = np.concatenate([cells for kind, cells in blocks if kind == name]).astype(np.int64)
        _, first = np.unique(number_rows(np.sort(cells, axis=1))[0], return_index=True)
        parts.append(simplices(SHAPES[name], cells[np.sort(first)], points[:, axes]))
    vertices, curved = map(np.concatenate, zip(*parts, strict=True))
    kept, cells = np.unique(vertices, return_inverse=True)
    corners = points[kept][:, axes]
    bends = np.abs(curved - corners[cells[:, lattice(dimension, 2)]].mean(axis=2))
    mesh = Mesh(corners, cells, curved if (bends > 1e-11 * extents[axes]).any() else None)
    _check(mesh)
    return mesh


def _check(mesh: Mesh) -> None:
    def near(cell: Any) -> str:
        return "(" + ", ".join(f"{y:.6g}" for y in mesh.points[mesh.cells[cell]].mean(axis=0)) + ")"

    size = mesh.dimension + 1
    # Each trait has its own unit, so flatness is judged against the cell's own extent along each.
    extents = np.ptp(mesh.points[mesh.cells], axis=1).prod(axis=1)
    determinants = cofactors(mesh.jacobians(0.05 / size + 0.95 * lattice_points(mesh.dimension, 3)))[1]
    signs = np.sign(determinants.sum(axis=1))
    thin = extents <= 1e-13 * np.ptp(mesh.points, axis=0).prod() * np.ptp(
        mesh.points[mesh.cells] / np.maximum(np.ptp(mesh.points, axis=0), 1e-300), axis=1
    ).max(axis=1) ** (mesh.dimension - 1)
    flat = thin | ((determinants * signs[:, None]).min(axis=1) <= 1e-10 * extents)
    if flat.any():
        raise MeshError(f"the cell near {near(flat.argmax())} is flat, or turned inside out. Mesh the domain again.")

    facets, count = number_rows(np.stack([np.delete(mesh.cells, k, axis=1) for k in range(size)], axis=1))
    sides = np.bincount(facets.ravel(), (signs[:, None] * (-1) ** np.arange(size)).ravel())
    overlaps = ((np.abs(sides) > 1) | (np.bincount(facets.ravel()) > 2))[facets].any(axis=1)
    if overlaps.any():
        raise MeshError(f"cells overlap near {near(overlaps.argmax())}. Mesh the domain again.")
    owners = np.repeat(np.arange(len(facets)), size)
    incidence = sparse.csr_array((np.ones(facets.size), (owners, facets.ravel())), shape=(len(facets), count))
    pieces, labels = connected_components(incidence @ incidence.T, directed=False)
    if pieces > 1:
        raise MeshError(
            f"it is in {pieces} pieces that are not connected, such as those near {near(0)} and "
            f"{near((labels != labels[0]).argmax())}. Run each piece alone; or, if they touch, merge their nodes."
        )
