"""Reduced bases built on a grid of spectral elements, in place of an adapted mesh.

On a box of two or three traits a grid has a diagonal mass, few entries a row and a solver that needs no factorising,
so a basis costs a fraction of what it does on simplices. The study's mesh then only carries the result's densities.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discrete import Discrete
from pdmp_fem.coupled.error_estimates import allowed_error
from pdmp_fem.coupled.grids import Grids, separable_box, tensor_problem
from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.tensor import TensorSpace
from pdmp_fem.flows.basis import Basis, BasisBuilder
from pdmp_fem.flows.history import History, Outputs, replay
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE, solve_along

_STEEPNESS, _ACCURACY = 25.0, 1e-6  # Of a first grid: see `Grids.space`.
_FIRST_NODES, _NODES = {2: 20_000, 3: 20_000}, {2: 100_000, 3: 70_000}
_FINER = 1.3
_ORDER = 4  # The least that is met, at a corner of two steps. On smooth studies it is 9 or more.


class GridError(NamedTuple):
    """A grid's error in a run's outputs, by Richardson's rule: `share` of the difference from the coarser `other`."""

    error: float
    other: Basis
    share: float
    outputs: Outputs
    faintness: float
    magnification: float
    quadrature: float = 0.0

    def between(self, ours: Floats, other: Floats) -> float:
        return self.share * self.outputs.error(other, ours)


def first_grid(study: Discrete, point: Point, states: Floats) -> tuple[Grids, TensorSpace] | None:
    """A rough grid for these states of the prey, if the point's bases are to be built on one."""
    flowing = point.initial is not None and not point.averaged
    if study.space.degree != 4 or not flowing or (box := separable_box(study, point)) is None:
        return None
    grids = Grids(study, point, box, states)
    space = grids.space(_STEEPNESS, _ACCURACY, _FIRST_NODES[len(box)])
    return None if space is None else (grids, space)


def fitted_problem(
    study: Discrete, point: Point, history: History, serves: Callable[[Basis], bool]
) -> tuple[Problem | None, GridError | None]:
    """The problem on a grid that meets the tolerance on this history, and its error; or else on the study's mesh.

    `serves` says whether a basis could carry the run. If none can, there is no problem to return.
    """
    counts, tolerance = history.counts.reshape(-1, history.counts.shape[-1]), point.settings.tolerance
    if (found := first_grid(study, point, counts[[0, *counts.argmax(axis=0)]])) is None:
        return study.problem(point), None
    (grids, space), before = found, None
    # Prey that follow their mean respond to the error, and magnify it.
    tolerance /= 10 if point.settings.method == "mean-field" else 1
    pace = study.problem(point).pace(counts[0])
    route = replay(history, pace)
    while True:
        problem = tensor_problem(study, point, space)
        basis, outputs = BasisBuilder(problem, counts[0], pace).along(history, 2 * tolerance), Outputs.of(problem)
        rows = route.observables(solve_along(basis.model, route.trajectories))
        if not serves(basis):
            return None, None
        if before is not None:
            faintness = outputs.faintness(rows)
            magnification = max(basis.amplification, 1 / max(faintness, FAINT_PRESSURE))
            share = 1 / (np.min(np.divide(space.shape, before[0].shape)) ** _ORDER - 1)
            error = share * outputs.error(before[2], rows)
            finer = grids.finer(space, _FINER)
            if error <= allowed_error(tolerance, magnification) or finer.size > _NODES[space.dimension]:
                return problem, GridError(error, before[1], share, outputs, faintness, magnification)
        before, space = (space, basis, rows), grids.finer(space, _FINER)


def on_study_mesh(study: Discrete, problem: Problem, basis: Basis) -> Basis:
    """The basis with its vectors at the study's nodes, wherever it was built."""
    if not isinstance(space := problem.assembly.space, TensorSpace):
        return basis
    return basis._replace(vectors=np.ascontiguousarray(space.evaluate(basis.vectors, study.space.nodes)))
