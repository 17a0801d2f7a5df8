"""Grids of spectral elements on a box, graded for a point's coefficients and tails; and its problem on them.

Where R is under its maximum by Δ, a tail that can still grow falls at the rate κ = √(Δ / m) at most. A grid's
*steepness* is κ h, for elements of length h.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import Discrete
from pdmp_fem.coupled.first_mesh import grid_lines
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.cut_cells import has_fitted_steps, step_sides
from pdmp_fem.elements.mesh import axis_lines
from pdmp_fem.elements.tensor import TensorAssembly, TensorSpace
from pdmp_fem.flows.problem import Problem
from pdmp_fem.formulas.field import Field

Box = tuple[tuple[float, float], ...]
_SAMPLES = {1: 256, 2: 16, 3: 4}  # Elements a side, on whose quadrature points κ is found.
_BISECTIONS = 12
_MISSED = 1e-3  # A grid that errs this much in a field's integral is blind to some of it.
_CUT_ACCURACY = 0.015  # For a step inside the elements, whose share in higher degrees falls only as their length.


def separable_box(study: Discrete, point: Point) -> Box | None:
    """The domain as a box, if spectral elements can serve on it: each trait's mutation must depend on it alone."""
    mesh, nodes = study.space.mesh, study.space.nodes
    if mesh.dimension == 1:
        connected = len(mesh.points) == len(mesh.cells) + 1
        return ((float(nodes.min()), float(nodes.max())),) if connected else None
    some = np.random.default_rng(5).permuted(nodes, axis=1)[:, :2000]
    matrices = point.parts[0].mutation(some)
    for k in range(mesh.dimension):
        moved = np.where(np.arange(mesh.dimension)[:, None] == k, some, some[:, ::-1])
        row = point.parts[0].mutation(moved)[:, k, k, None] * np.eye(mesh.dimension)[k]
        if not np.allclose(matrices[:, k], row, rtol=1e-12, atol=0):
            return None
    return point.domain.box


class Grids:
    """Grids for one point, for the tails at these states of the prey.

    `spread` is the largest Δ. `peaks` are the places (trait, place) where R is highest: in each state, and with each
    type of prey alone.
    """

    def __init__(
        self, study: Discrete, point: Point, box: Box, states: Floats, fields: Sequence[Field] | None = None
    ) -> None:
        """Edges lie on the steps and kinks of the `fields`: by default, all of the point's."""
        self.study, self.point = study, point
        self.fields = list(dict.fromkeys(field for field in fields or point.fields if field.constant is None))
        sides = list(zip(box, grid_lines(point.domain.traits, box, self.fields), strict=True))
        self._ends = [axis_lines(*side, 1, breaks, even=False) for side, breaks in sides]
        self._sample = sample = TensorSpace([axis_lines(*side, _SAMPLES[len(box)], lines) for side, lines in sides])
        parts = np.array([part.growth(sample.points) for part in point.parts])
        rates = np.tensordot(np.column_stack([np.ones(len(states)), states]), parts, 1)
        depths = rates.max() - rates.min(axis=0)
        lone = parts[0] + states.max(axis=0).reshape(-1, *[1] * len(box)) * parts[1:]
        tops = np.unique([own.argmax() for own in (*rates, *lone)])
        self.peaks: Floats = sample.points.reshape(len(box), -1)[:, tops]
        # A front crosses a peak as steeply as it did the valley before it.
        depths, self.spread = np.maximum(depths, np.median(depths)), float(depths.max())
        self._depths = []  # ∫ κ along each trait, to each edge of the sample. A little more keeps it rising.
        for k, axis in enumerate(sample.axes):
            deepest = np.moveaxis(depths, k, 0).reshape(*axis.points.shape, -1).max(axis=2)
            deepest = np.minimum(deepest, np.ptp(rates, axis=1 + k).max())  # No tail along a trait that R ignores.
            slopes = np.sqrt(deepest / sample.mutation(point.parts[0], k)) + 4 / np.ptp(box[k])
            self._depths.append(np.append(0, np.cumsum((slopes * axis.weights).sum(axis=1))))

    @property
    def depth(self) -> float:
        """∫ κ across the box, along each trait in turn."""
        return float(sum(depths[-1] for depths in self._depths))

    @property
    def cut(self) -> bool:
        """Whether a field has a step that no edges can follow, as it is curved or oblique."""
        sample, at = self._sample, self._sample.points

        def cuts(field: Field) -> bool:
            if not has_fitted_steps(field):  # A function's steps show only as roughness.
                return float(np.concatenate(sample.surplus(field(at))).max()) > _CUT_ACCURACY / 100
            sides = step_sides(field)(at).reshape([count for axis in sample.axes for count in axis.points.shape])
            return bool(np.ptp(sides, axis=tuple(range(1, sides.ndim, 2))).any())

        return sample.dimension > 1 and any(cuts(field) for field in self.fields if not field.smooth)

    def space(self, steepness: float, accuracy: float, cap: float, cut: bool = False) -> TensorSpace | None:
        """Elements are halved until no field has more than this share of its square in higher degrees.

        Returns None if that would take more nodes than the cap, or if the grid misses a narrow feature. A `cut` grid
        asks less of the fields that may have steps.
        """
        edges = [self.edges(k, steepness) for k in range(len(self._ends))]
        allowed = [_CUT_ACCURACY if cut and not field.smooth else accuracy for field in self.fields] or [accuracy]
        for _ in range(_BISECTIONS):
            if (space := TensorSpace(edges, cut)).size > cap:
                break
            at = space.points
            shares = [space.surplus(field(at)) for field in self.fields] or [[np.zeros(1)] * len(edges)]
            rough = [np.flatnonzero((np.transpose(along) > allowed).any(axis=1)) for along in zip(*shares, strict=True)]
            if not any(map(len, rough)):
                return space if self._sees_all(space) else None
            edges = [np.union1d(own, (own[k] + own[k + 1]) / 2) for own, k in zip(edges, rough, strict=True)]
        return None

    def finer(self, space: TensorSpace, factor: float) -> TensorSpace:
        """A grid with the same grading, and at least this many times the elements between any two steps or kinks."""
        edges = []
        for ends, axis in zip(self._ends, space.axes, strict=True):
            marks = np.searchsorted(axis.edges, ends)
            parts = (np.linspace(a, b, math.ceil(factor * (b - a)) + 1) for a, b in pairwise(marks))
            edges.append(np.interp(np.unique(np.concatenate(list(parts))), np.arange(len(axis.edges)), axis.edges))
        return TensorSpace(edges, space.cut)

    def edges(self, k: int, steepness: float) -> Floats:
        """A trait's edges: one on each step and kink, and between them equal parts of ∫ κ."""
        ends, depths, sample = self._ends[k], self._depths[k], self._sample.axes[k].edges
        marks, parts = np.interp(ends, sample, depths), [ends[:1]]
        for low, high, end in zip(marks, marks[1:], ends[1:], strict=False):
            inner = np.linspace(low, high, math.ceil((high - low) / steepness) + 1)[1:-1]
            parts += [np.interp(inner, depths, sample), end[None]]
        return np.concatenate(parts)

    def _sees_all(self, space: TensorSpace) -> bool:
        """Whether each field has its integral on the study's mesh, which has been searched for narrow features."""
        at, assembly = space.points, TensorAssembly(space)
        for field in self.fields:
            theirs, error = self.study.rough_load(field, max(self.point.settings.tolerance, _MISSED / 10))
            ours, size = assembly.load(field, field.smooth).sum(), space.load(np.abs(field(at))).sum()
            if abs(ours - theirs.sum()) > (_MISSED + 3 * error) * size:
                return False
        return True


def tensor_problem(study: Discrete, point: Point, space: TensorSpace) -> Problem:
    """The point's problem on a grid."""
    assembly = TensorAssembly(space)
    assert point.initial is not None
    fields = *study.observed(point), point.initial
    *loads, start = (assembly.load(field.check, field.smooth).ravel() for field in fields)
    return Problem(assembly, point.parts, np.array(loads), start, point.settings.until / point.epsilon)
