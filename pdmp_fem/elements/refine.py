"""Conforming refinement by bisection of edges, in any dimension."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.mesh import Mesh, number_rows
from pdmp_fem.elements.reference import lattice_points


class Refinement(NamedTuple):
    """A finer mesh, with each cell's parent and the barycentric coordinates of its vertices there."""

    mesh: Mesh
    parents: Integers
    corners: Floats


def refine(mesh: Mesh, halve: NDArray[np.bool_], quarter: NDArray[np.bool_], metric: Floats) -> Refinement:
    """Cut the longest edge of the cells to `halve`, and every edge of those to `quarter`.

    Lengths are those of the steps times `metric`. A cell with any edge cut has its longest cut first, which keeps
    the cells' shapes from degenerating. All cells cut their edges in one common order, so neighbours match.
    """
    pairs = np.array(list(combinations(range(mesh.dimension + 1), 2)))
    cell_edges, count = number_rows(mesh.cells[:, pairs])
    ends = np.empty((count, 2), np.int64)
    ends[cell_edges] = mesh.cells[:, pairs]
    lengths = np.square((mesh.points[ends[:, 1]] - mesh.points[ends[:, 0]]) @ metric).sum(axis=1)
    # Single precision, so that ties are broken by number and not by rounding.
    order = np.argsort((lengths / lengths.max()).astype(np.float32), kind="stable")
    cell_edges = np.argsort(order)[cell_edges]
    longest = cell_edges.max(axis=1)

    cut = np.zeros(count, bool)
    cut[cell_edges[quarter]] = cut[longest[halve]] = True
    while (behind := cut[cell_edges].any(axis=1) & ~cut[longest]).any():
        cut[longest[behind]] = True

    midpoints = np.full((len(mesh.cells), mesh.dimension + 1, mesh.dimension + 1), -1)
    numbers = np.where(cut, len(mesh.points) - 1 + np.cumsum(cut), -1)[cell_edges]
    midpoints[:, pairs[:, 0], pairs[:, 1]] = numbers
    cells, parents, corners = _bisect(mesh.cells, midpoints)

    points = np.empty((len(mesh.points) + cut.sum(), mesh.dimension))
    points[cells] = mesh.locate(corners, parents).transpose(1, 2, 0)
    points[: len(mesh.points)] = mesh.points
    if mesh.curved is None:
        return Refinement(Mesh(points, cells), parents, corners)
    curved = mesh.locate(lattice_points(mesh.dimension, 2) @ corners, parents).transpose(1, 2, 0)
    return Refinement(Mesh(points, cells, np.ascontiguousarray(curved)), parents, corners)


def refine_all(mesh: Mesh) -> Refinement:
    everywhere = np.ones(len(mesh.cells), bool)
    return refine(mesh, everywhere, everywhere, np.eye(mesh.dimension))


def _bisect(cells: Integers, midpoints: Integers) -> tuple[Integers, Integers, Floats]:
    """Split cells until no edge has a midpoint, the highest numbered (so the longest) first."""
    size = cells.shape[1]
    parents, corners = np.arange(len(cells)), np.tile(np.eye(size), (len(cells), 1, 1))
    while (split := midpoints.max(axis=(1, 2)) >= 0).any():
        ends = np.divmod(midpoints[split].reshape(-1, size * size).argmax(axis=1), size)
        rows = np.arange(split.sum())
        parts = [(cells[~split], parents[~split], corners[~split], midpoints[~split])]
        for moved, kept in (ends, ends[::-1]):
            child, child_corners, child_midpoints = cells[split], corners[split], midpoints[split]
            child[rows, moved] = child_midpoints[rows, *ends]
            child_corners[rows, moved] = (child_corners[rows, moved] + child_corners[rows, kept]) / 2
            child_midpoints[rows, moved, :] = child_midpoints[rows, :, moved] = -1
            parts.append((child, parents[split], child_corners, child_midpoints))
        cells, parents, corners, midpoints = map(np.concatenate, zip(*parts, strict=True))
    # Children stay beside their parents, for locality.
    rows, rising = np.argsort(parents, kind="stable")[:, None], np.argsort(cells, axis=1)
    return cells[rows, rising[rows[:, 0]]], parents[rows[:, 0]], corners[rows, rising[rows[:, 0]]]
