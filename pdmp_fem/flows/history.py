"""A run's history of counts, as trajectories on which any reduced model can repeat it; and the error in its outputs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE, OTHER_SERIES, Trajectories, Trial, timed_trajectories

_TRAJECTORIES, _SEGMENTS, _EARLY_SEGMENTS, _SNAPSHOTS = 12, 24, 10, 4
_STATES = 12  # Of each path: every one costs a diagonalisation.


class History(NamedTuple):
    """The counts of a few paths at some times, and the times that the run saves. Times are the flow's, t / ε."""

    times: Floats
    counts: Floats  # (path, time, type)
    saved: Floats


class Replay(NamedTuple):
    trajectories: Trajectories
    reported: NDArray[np.bool_]  # (segment, snapshot): whether the run saves the series at about that time.

    def observables(self, trial: Trial) -> Floats:
        """One row for each snapshot that is reported: the mass, then the averages."""
        rows = np.concatenate([np.exp(np.minimum(trial.log_masses, 700))[..., None], trial.averages], axis=-1)
        return np.asarray(rows[:, self.reported].reshape(-1, rows.shape[-1]))

    def driven(self, flow: Any) -> tuple[Floats, float]:
        """The `observables` of the first path on a nodal flow whose ε is 1; and the time, times its fastest rate."""
        from pdmp_fem.flows.nodal import SCALE, Driver

        driver, trajectories, rows, work = Driver(flow), self.trajectories, list[Floats](), 0.0
        cursor, states = driver.start(), trajectories.states[trajectories.segments[0]]
        for counts, times, reported in zip(states, trajectories.times[0], self.reported, strict=True):
            wanted = reported | (times == times[-1])
            for wait, kept in zip(np.diff(times[wanted], prepend=0), reported[wanted], strict=True):
                driver.advance(cursor, counts, wait, row := np.zeros(len(flow.loads) - 1))
                rows, work = rows + [row] * bool(kept), work + flow.now[SCALE] * wait
        return np.array(rows), work


def replay(history: History, pace: float) -> Replay:
    """The history as segments of constant counts. The first has no length, and the next few grow geometrically."""
    end = float(np.clip(history.times[-1], 1e-9 / pace, 1e9 / pace))
    saved = np.unique(np.minimum(history.saved, end))
    many = len(saved) > _SEGMENTS
    marks = saved[np.linspace(0, len(saved) - 1, _SEGMENTS).astype(int)] if many else saved
    early = np.geomspace(min(1e-3 / pace, end / 1e3), end / _STATES, _EARLY_SEGMENTS)
    ends = np.unique([0, *early, *marks, *saved[:2], *np.linspace(0, end, _STATES + 1)])
    lengths = np.diff(ends, prepend=0)
    # The counts of the first stretch are the initial ones, and those of the others are taken at their middles.
    stretches = np.floor((ends - lengths / 2) / end * _STATES)
    rows = np.searchsorted(history.times, (stretches + 0.5) / _STATES * end * (ends > end / _STATES / 4))
    counts = history.counts[:, rows.clip(max=len(history.times) - 1)]
    states, segments = np.unique(counts.reshape(-1, counts.shape[-1]), axis=0, return_inverse=True)
    times = lengths[:, None] * np.arange(1, _SNAPSHOTS + 1) / _SNAPSHOTS
    reported = np.isin(ends, saved)[:, None] & (np.arange(_SNAPSHOTS) == _SNAPSHOTS - 1)
    reported |= many and (ends > saved[1])[:, None]
    paths = len(counts)
    return Replay(
        Trajectories(states, segments.reshape(paths, -1), np.tile(times, (paths, 1, 1)), np.zeros(paths, bool)),
        reported,
    )


def exaggerated(histories: Sequence[History], pace: float, rng: np.random.Generator) -> Trajectories:
    """Random trajectories like these histories, but about 1.6 times as far from their mean, and in a few large steps.

    Each is one path, plus half its difference from another. The counts are rounded to a few states.
    """
    courses, dwells = [], []
    for k in range(_TRAJECTORIES):
        history = histories[k % len(histories)]
        dwell = float(np.clip(history.times[-1], 1e-6 / pace, 1e9 / pace)) / _SEGMENTS
        rows = np.searchsorted(history.times, (np.arange(_SEGMENTS) + rng.random()) * dwell)
        own, other = history.counts[rng.choice(len(history.counts), 2, replace=False)][
            :, rows.clip(max=len(history.times) - 1)
        ]
        courses.append(np.maximum(own + (own - other) / 2, 0))
        dwells.append(np.full(_SEGMENTS, dwell))
    counts, times = np.array(courses), np.array(dwells)
    listed = counts.reshape(-1, counts.shape[-1])
    states = np.vstack([histories[0].counts[0, :1], listed[farthest_points(listed, 2 * _STATES)]])
    segments = np.square((counts[:, :, None] - states) / (np.ptp(listed, axis=0) + 1e-300)).sum(axis=3).argmin(axis=2)
    segments[::2, 0] = 0
    trajectories = timed_trajectories(states, segments, times, pace, 5, rng)
    # True counts diffuse, and take a whole segment over such a step. Errors go as the square of the part made.
    squares = np.square(np.diff(states[segments], axis=1, prepend=states[segments[:, :1]])).sum(axis=2, keepdims=True)
    return trajectories._replace(weights=np.maximum(trajectories.times / times[..., None], 1 / np.maximum(squares, 1)))


class Outputs(NamedTuple):
    """What a run reports, from rows of observables: the mass, the pressures, the traits' moments and the integrals."""

    types: int
    dimension: int
    sizes: Floats  # The root mean square, over the domain, of each function whose average is observed.
    floor: float = FAINT_PRESSURE  # Fainter pressures than this are judged against it.

    @classmethod
    def of(cls, problem: Problem) -> "Outputs":
        sizes = np.sqrt(problem.loads**2 @ (1 / problem.assembly.mass.diagonal()))
        return cls(len(problem.parts) - 1, problem.dimension, sizes[2:] / sizes[1])

    def faintness(self, rows: Floats) -> float:
        """The largest pressure, over what the largest mass would exert if it were among the prey."""
        usual = rows[:, 0].max() * self.sizes[: self.types].max()
        return float(np.abs(rows[:, :1] * rows[:, 1 : 1 + self.types]).max() / usual) if usual > 0 else 1.0

    def error(self, ours: Floats, theirs: Floats) -> float:
        """The relative error in the mass and the pressures, against the largest of each. Other series count a tenth."""
        cuts = np.cumsum([self.types, self.dimension, self.dimension])
        predation, traits, _, integrands = np.split(self.sizes, cuts)

        def series(rows: Floats) -> list[Floats]:
            masses, (pressures, means, squares, integrals) = rows[:, :1], np.split(rows[:, 1:], cuts, axis=1)
            return [masses, masses * pressures, means, np.sqrt(np.maximum(squares - means**2, 0)), masses * integrals]

        reference = series(theirs)
        mass, pressures, _, deviations, integrals = (np.abs(part).max(axis=0) for part in reference)
        scales = [
            mass,
            np.maximum(pressures.max(), self.floor * mass * predation.max()),
            OTHER_SERIES * traits,
            OTHER_SERIES * np.maximum(deviations, traits / 1e3),
            OTHER_SERIES * np.maximum(integrals, mass * integrands / 10),
        ]
        errors = (
            np.abs(a - b) / np.maximum(c, 1e-300) for a, b, c in zip(series(ours), reference, scales, strict=True)
        )
        return float(max(np.nan_to_num(error, nan=1.0).max(initial=0) for error in errors))
