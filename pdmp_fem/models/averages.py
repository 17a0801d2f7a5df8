"""`run.burn_in`: each path's time averages, and a warning where the early and the late times disagree."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.job import Halt, Job, Wrapper
from pdmp_fem.results.averages import batch_error
from pdmp_fem.results.piece import POINT, Note, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums

_FALSE_ALARMS = 1e-3  # The chance of a needless warning, for all the series together.
_SPREAD = 8  # With this many paths, their spread gives the error of the difference; with fewer, batch means do.
_DRIFT = "drift of "


class Averaging(Wrapper):
    """A job whose paths also give their means over the saved times from `burn_in` on."""

    def __init__(self, job: Job, settings: Sequence[Settings]) -> None:
        super().__init__(job)
        self.settings = settings

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        piece, settings = self.job.sample(setup, seed, paths, halt, state), self.settings[setup.points[0]]
        first, sums, drifts = np.searchsorted(settings.times, (settings.burn_in or 0) * (1 - 1e-12)), PairwiseSum(), {}
        for name, variable in [pair for pair in piece.variables.items() if pair[1].role == "series"]:
            values = variable.values[0, :, first:]
            about = f"The mean of {name} over the saved times from run.burn_in on"
            piece.variables[f"average_{name}"] = Variable((POINT, "path"), values.mean(axis=1)[None], about)
            drifts[_DRIFT + name] = _drift(values, piece.paths)
        sums.add_paths(piece.paths, drifts)
        piece.arrays |= sums.arrays()
        return piece

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        from scipy.stats import t

        piece, settings = self.job.conclude(setup, sums), self.settings[setup.points[0]]
        drifts, unsettled = {name.removeprefix(_DRIFT): sums[name] for name in sums if name.startswith(_DRIFT)}, []
        piece.facts |= {"burn_in": settings.burn_in} if len({each.burn_in for each in self.settings}) == 1 else {}
        for name, (count, total, squares, size, variance, freedom) in drifts.items():
            if count >= _SPREAD:
                variance, freedom = max(squares - total**2 / count, 0) * count / (count - 1), count - 1
            chance = t.isf(_FALSE_ALARMS / 2 / len(drifts), freedom) if freedom else math.nan
            if abs(total) > chance * math.sqrt(variance) + 100 * settings.tolerance * size:
                unsettled.append(f"{name} by {total / count:+.3g}")
        if unsettled:
            text = (
                f"The process has not settled by run.burn_in = {settings.burn_in:g}: from the first half of the later "
                f"times to the second, the means move by more than chance ({', '.join(unsettled[:4])}). Raise burn_in."
            )
            piece.notes.append(Note(setup.points[0], "burn_in", text))
        elif not any(count >= _SPREAD or freedom for count, *_, freedom in drifts.values()):
            text = "Too few times are saved after run.burn_in to tell whether the process has settled. Save more."
            piece.notes.append(Note(setup.points[0], "burn_in", text))
        return piece


def _drift(values: Floats, paths: range) -> Floats:
    """The sums over paths from which a drift of the time averages is judged.

    Each path gives 1, its late mean less its early one, the square of that, and its size. The first paths also give
    the variance of that difference, by batch means, and its degrees of freedom.
    """
    half, rows = values.shape[1] // 2, np.zeros((len(values), 6))
    known: Any = np.isfinite(values).all(axis=1) & (half > 0)
    if known.any():
        early, late = values[known, :half], values[known, half:]
        change = late.mean(axis=1) - early.mean(axis=1)
        rows[known, :4] = np.column_stack([np.ones(len(change)), change, change**2, np.abs(values[known]).mean(axis=1)])
    for k in np.flatnonzero(known[: max(0, _SPREAD - paths.start)]):
        # The late half's error serves for both, as a transient would widen that of the early one.
        error, batches = batch_error(values[k, half:])
        rows[k, 4:] = (2 * error**2, batches - 1) if batches else 0
    return rows
