"""Meshes of simplices, straight or curved."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.reference import lattice_points, tabulate

_NEAREST = 1e-9  # Grid lines nearer than this, relative to the side, count as one.


@dataclass(frozen=True, eq=False)
class Mesh:
    """Simplices, each with its vertices in rising order, so that neighbours agree on their shared edges and faces.

    `curved`, if there is one, holds each cell's six (or three, or ten) points of degree 2, in lattice order.
    `groups` has the facets of each physical group that has been read: see `facets.group_facets`.
    """

    points: Floats
    cells: Integers
    curved: Floats | None = None
    groups: dict[str, Integers] = field(default_factory=dict)

    @property
    def dimension(self) -> int:
        return int(self.points.shape[1])

    def locate(self, at: Floats, cells: slice | Integers = slice(None)) -> Floats:
        """Coordinates (trait, cell, point) of barycentric points: the same in each cell, or (cell, point, vertex)."""
        nodes = self.points[self.cells[cells]] if self.curved is None else self.curved[cells]
        values = at if self.curved is None else tabulate(2, at)[0]
        if at.ndim == 2:
            return np.ascontiguousarray(nodes.transpose(2, 0, 1)) @ values.T
        return (values @ nodes).transpose(2, 0, 1)

    def jacobians(self, at: Floats, cells: slice | Integers = slice(None)) -> Floats:
        """(cell, point, trait, reference axis), with one point only if the cells are straight."""
        if self.curved is None:
            corners = self.points[self.cells[cells]]
            return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)[:, None]
        return self.curved[cells].transpose(0, 2, 1)[:, None] @ tabulate(2, at)[1]

    def in_rising_order(self) -> "Mesh":
        """The same, from cells that list their vertices in any order."""
        order = np.argsort(self.cells, axis=1)
        at = lattice_points(self.dimension, 2) @ np.eye(self.dimension + 1)[order]
        curved = None if self.curved is None else np.ascontiguousarray(self.locate(at).transpose(1, 2, 0))
        return Mesh(self.points, np.take_along_axis(self.cells, order, axis=1), curved)

    def arrays(self) -> dict[str, Floats | Integers]:
        own = {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray)}
        return own | {f"group {name}": facets for name, facets in self.groups.items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], prefix: str = "") -> "Mesh":
        own = {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
        groups = {name.removeprefix("group "): own[name] for name in own if name.startswith("group ")}
        return cls(own["points"], own["cells"], own.get("curved"), groups)


def cofactors(matrices: Floats) -> tuple[Floats, Floats]:
    """Adjugates and determinants of many small matrices. LAPACK is ten times slower at this."""
    size = matrices.shape[-1]
    if size == 1:
        adjugates = np.ones_like(matrices)
    elif size == 2:
        adjugates = matrices[..., ::-1, ::-1].swapaxes(-1, -2) * np.array([[1, -1], [-1, 1]])
    else:
        adjugates = np.stack([np.cross(matrices[..., k - 2], matrices[..., k - 1]) for k in range(3)], axis=-2)
    return adjugates, np.einsum("...i,...i->...", adjugates[..., 0, :], matrices[..., 0])


def number_rows(rows: Integers) -> tuple[Integers, int]:
    """A number for each row along the last axis, the same for equal rows; and how many there are."""
    base = int(rows.max()) + 1
    keys, bound = np.zeros(rows.shape[:-1], np.int64), 1
    for column in np.moveaxis(rows, -1, 0):
        if bound * base >= 2**63:
            distinct, keys = np.unique(keys, return_inverse=True)
            bound = len(distinct)
        keys, bound = keys * base + column, bound * base
    distinct, numbers = np.unique(keys, return_inverse=True)
    return numbers, len(distinct)


def axis_lines(low: float, high: float, cells: int, breaks: Floats, even: bool = True) -> Floats:
    """Grid lines: one on each break, and between them equal cells no wider than those of the plain grid."""
    side = high - low
    inner = breaks[(np.diff(breaks, prepend=low) > _NEAREST * side) & (high - breaks > _NEAREST * side)]
    if not len(inner):
        return np.linspace(low, high, cells + 1)
    ends = np.array([low, *inner, high])
    counts = np.ceil(np.diff(ends) / side * cells * (1 - 1e-9)).astype(int)
    counts[np.searchsorted(ends, (low + high) / 2) - 1] += even * counts.sum() % 2  # To keep a symmetry.
    parts = (np.linspace(*part, endpoint=False) for part in zip(ends, ends[1:], counts, strict=False))
    return np.concatenate([*parts, [high]])


def box_mesh(box: Sequence[tuple[float, float]], cells: Sequence[int], breaks: Sequence[Floats] = ()) -> Mesh:
    """A box's mesh. Each small box is cut into simplices along a diagonal, mirrored about the middle of each side.

    With even counts the mesh then has the box's symmetries, which matters when the spectral gap is small.
    `breaks` lists, for each axis and in rising order, coordinates that must be grid lines.
    """
    sides = zip(box, cells, breaks or [np.empty(0)] * len(box), strict=True)
    axes = [axis_lines(low, high, count, lines) for (low, high), count, lines in sides]
    cells = [len(axis) - 1 for axis in axes]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(box))
    strides = np.array([math.prod(map(len, axes[k + 1 :])) for k in range(len(box))])
    boxes = np.indices(cells).reshape(len(box), -1).T
    mirrored = 2 * boxes >= np.array(cells)
    first, steps = (boxes + mirrored) @ strides, np.where(mirrored, -strides, strides)
    walks = [np.cumsum(np.column_stack([first, steps[:, order]]), axis=1) for order in permutations(range(len(box)))]
    return Mesh(points, np.sort(np.stack(walks, axis=1).reshape(-1, len(box) + 1), axis=1))
