"""The reduced basis of the flow, by a POD-greedy method (Haasdonk and Ohlberger), held to a tolerance.

A space grows by the flow's residuals, until a round of new vectors changes nothing on trajectories it has not seen.
Its snapshots are then compressed by a singular value decomposition, to the fewest vectors that pass on others again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import WIDTH
from pdmp_fem.elements.subspace import SKETCH, Subspace
from pdmp_fem.flows.history import History, Outputs, exaggerated, replay
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import (
    DUALS,
    FAINT_PRESSURE,
    FAR_TAIL,
    ReducedModel,
    Trajectories,
    Trial,
    discrepancy,
    importance,
    sample_trajectories,
    snapshots,
    solve_along,
)

_LARGE, _LARGEST = 100, 480
_EARLY = 30
_ROUGH = 5e-4  # A basis that aims at no less than this only guides pilots, and is kept small.
_STALL = 1e-4  # An error under this that no longer falls is put down to rounding.


class Basis(NamedTuple):
    vectors: Floats  # One a row, on the nodes.
    parts: Floats
    loads: Floats
    initial: Floats
    log_size: float
    covered: Floats  # The least and greatest counts that it was tested for,
    amplification: float  # and the greatest amplification.
    error: float
    pace: float

    @property
    def model(self) -> ReducedModel:
        return ReducedModel(self.parts, self.loads, self.initial, self.log_size)


class TrainingDomain(NamedTuple):
    """The training domain of a basis: a box of counts, typical states with the initial first, and an amplification.

    Trajectories leap anywhere in the box. Where that would take a large basis, they follow any `histories` instead.
    """

    box: Floats
    typical: Floats
    amplification: float
    histories: Sequence[History] = ()


class BasisBuilder:
    """Builds reduced bases of one problem. Each call starts from the space that the last one left."""

    def __init__(self, problem: Problem, counts: Floats, pace: float | None = None) -> None:
        self.problem, self.rng = problem, np.random.default_rng(2)
        assembly, self.pace = problem.assembly, pace or problem.pace(counts)
        # The first moments of a rough start hold far finer detail than the rest, and get a corrector of their own.
        self._recent: list[tuple[Trajectories, Trial]] = []
        self._flat_start = np.ptp(problem.initial) <= 1e-9 * np.abs(problem.initial).max()
        factors = (0.5,) if self._flat_start else (0.5, _EARLY * 3)
        correctors = [assembly.resolvent(factor * self.pace, problem.parts[0]) for factor in factors]
        self.space = Subspace(assembly, problem.parts, correctors)
        size = np.abs(problem.initial).max()
        self.initial = problem.initial / size if size > 0 else np.ones(assembly.space.size)
        norm = np.sqrt(self.initial @ (assembly.mass @ self.initial))
        self.initial /= norm
        self.log_size = float(np.log(size) + np.log(norm)) if size > 0 else -np.inf
        self.space.add(self.initial[:, None])
        self.space.add(np.ones((assembly.space.size, 1)))
        duals = self.space.smoothed(problem.loads[1 + len(problem.parts) :][:DUALS].T)
        self._duals = duals / np.maximum(np.sqrt((duals * (assembly.mass @ duals)).sum(axis=0)), 1e-300)

    def build(
        self, training: TrainingDomain, tolerance: float, compress: bool = True, history: History | None = None
    ) -> Basis:
        """Compression pays where there are many paths to run. One solution is better off with the whole space.

        That is also grown along its own `history`, if it is known.
        """
        self.space.add(self._duals)
        uncertainty = self._grow(training, tolerance / (3 if compress else 30))
        if history is not None:
            own = self.along(history, tolerance / 3).error
            # Rounding can stall the harsher trajectories, where the solution itself is right.
            uncertainty = own if tolerance < uncertainty < _STALL else uncertainty
        whole = self._model()
        vectors, error = (
            self._compress(whole, training, tolerance * 2 / 3) if compress else (np.eye(self.space.size), 0)
        )
        model = whole.within(vectors)
        amplification = training.amplification
        if self._follows(training):  # Histories need not reach the amplification that was asked for.
            reached = max(trial.amplification[~route.flat].max() for route, trial in self._recent)
            amplification = float(np.clip(3 * reached, amplification / 10, amplification))
        return Basis(
            vectors @ self.space.vectors, *model[:4], training.box, amplification, error + uncertainty, self.pace
        )

    def along(self, history: History, accuracy: float, rough: Floats | None = None) -> Basis:
        """The whole space, grown until more vectors do not change what is reported on this history.

        If it is only to measure the error of some `rough` observables, a fifth of that error is accurate enough.
        """
        # Vectors that were lifted from another space say nothing of this one, so they do not count to the limit.
        route, errors, given = replay(history, self.pace), [np.inf] * 6, self.space.size * (rough is not None)
        trajectories, rows, outputs = route.trajectories, None, Outputs.of(self.problem)
        elapsed = np.cumsum(trajectories.times[..., -1:], axis=1) - trajectories.times[..., -1:] + trajectories.times
        while True:
            model = self._model()
            trial = solve_along(model, trajectories)
            before, rows = rows, route.observables(trial)
            errors += [] if before is None else [outputs.error(before, rows)]
            target = accuracy * max(1, FAR_TAIL / max(outputs.faintness(rows), FAINT_PRESSURE))
            if self._done(errors, target if rough is None else max(target, outputs.error(rough, rows) / 5), given):
                break
            early = elapsed * self.pace < 1 / _EARLY
            if not self._enrich(trial, trajectories, np.ones(early.shape), early):
                errors.append(0.0)
                break
        box = np.array([trajectories.states.min(axis=0), trajectories.states.max(axis=0)])
        return Basis(
            self.space.vectors.copy(), *model[:4], box, float(trial.amplification.max()), errors[-1], self.pace
        )

    def _done(self, errors: list[float], target: float, given: int = 0) -> bool:
        """Whether the last round's error meets the target, or more rounds would not help."""
        stalled = max(errors[-3:]) < _STALL and min(errors[-3:]) > min(errors[:-3])
        return (
            errors[-1] <= target
            or stalled
            or self.space.size >= max(_LARGEST if target < _ROUGH else 0, given + _LARGE)
        )

    def _model(self) -> ReducedModel:
        space = self.space
        loads, duals = self.problem.loads @ space.vectors.T, space.coordinates(self._duals).T
        return ReducedModel(space.parts, loads, space.coordinates(self.initial), self.log_size, duals)

    def _follows(self, training: TrainingDomain) -> bool:
        return bool(training.histories) and self.space.size > _LARGE

    def _trial(self, model: ReducedModel, training: TrainingDomain) -> tuple[Trajectories, Trial]:
        if self._follows(training):
            trajectories = exaggerated(training.histories, self.pace, self.rng)
        else:
            trajectories = sample_trajectories(*training[:2], self.pace, self.problem.horizon, self.rng)
        return trajectories, solve_along(model, trajectories)

    def _error(
        self,
        whole: ReducedModel,
        vectors: Floats,
        training: TrainingDomain,
        trajectories: Trajectories,
        reference: Trial,
    ) -> float:
        trial = solve_along(whole.within(vectors), trajectories)
        emphasis = importance(trial, trajectories, training.amplification)
        return discrepancy(trial, trial.shapes @ vectors, reference, emphasis, whole)

    def _grow(self, training: TrainingDomain, target: float) -> float:
        space, smaller, errors = self.space, 0, [np.inf] * 6
        while True:
            whole = self._model()
            trajectories, trial = self._trial(whole, training)
            self._recent = [*self._recent[-2:], (trajectories, trial)]
            if smaller:
                errors.append(self._error(whole, np.eye(smaller, space.size), training, trajectories, trial))
            if self._done(errors, target):
                return float(errors[-1])
            emphasis = importance(trial, trajectories, training.amplification)
            early = (np.arange(trajectories.segments.shape[1]) == 0)[:, None] & (
                trajectories.times * self.pace < 1 / _EARLY
            )
            smaller = space.size
            if not self._enrich(trial, trajectories, emphasis, early):
                return 0.0  # The residuals lie in the space, so they are 0.

    def _enrich(self, trial: Trial, trajectories: Trajectories, emphasis: Floats, early: NDArray[np.bool_]) -> int:
        """Share a round's new vectors between the correctors, by the errors that each explains."""
        parts = [emphasis] if self._flat_start else [emphasis * ~early, emphasis * early]
        groups = [snapshots(trial, trajectories, part) for part in parts]
        count = max(min(SKETCH, max(6, self.space.size // 3)), min(2 * SKETCH, (self.space.size - 120) // 4))
        columns = np.hstack([self.space.corrections(group, count, k) for k, group in enumerate(groups)])
        sizes = np.einsum("ij,ij->j", columns, self.space.mass @ columns)
        chosen = np.argsort(-sizes)[:count]
        chosen = chosen[sizes[chosen] > 1e-30]
        return self.space.add(columns[:, chosen]) if len(chosen) else 0

    def _compress(self, whole: ReducedModel, training: TrainingDomain, target: float) -> tuple[Floats, float]:
        """Rows in the space's coordinates, the initial density first; and their error."""
        size, large = len(whole.initial), self._follows(training)
        # On a large space a trial is dear, and the last few of its growth are nearly as good.
        trials = self._recent * large + [self._trial(whole, training) for _ in range(1 if large else 4)]
        shapes = []
        for trajectories, trial in trials:
            emphasis = np.sqrt(importance(trial, trajectories, training.amplification))
            rows = snapshots(trial, trajectories, emphasis).u
            shapes.append(np.pad(rows, [(0, 0), (0, size - rows.shape[1])])[:, 1:])
        directions = np.eye(size)
        if size > WIDTH:
            directions[1:, 1:] = np.linalg.svd(np.linalg.qr(np.vstack(shapes), mode="r"))[2]
        tests = [self._trial(whole, training) for _ in range(2 if large else 3)]

        def error(count: int) -> float:
            worst = 0.0
            for test in tests:
                if worst <= target:
                    worst = max(worst, self._error(whole, directions[:count], training, *test))
            return worst

        counts, best = list(range(WIDTH, size, WIDTH)), (directions, 0.0)
        while counts:  # Bisection.
            middle = len(counts) // (3 if large else 2)  # Smaller ones are far cheaper to try.
            if (found := error(counts[middle])) <= target:
                counts, best = counts[:middle], (directions[: counts[middle]], found)
            else:
                counts = counts[middle + 1 :]
        return best
