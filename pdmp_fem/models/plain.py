"""The job of a model with no mesh: its points share nothing but their times."""

import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Ends, Request, Timetable
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.endings import cut_short, ending_variables
from pdmp_fem.models.job import STOP_NOW, Extent, Halt
from pdmp_fem.results.piece import POINT, Note, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums


class Sampler(Protocol):
    """One point's paths, on one thread."""

    def sample(self, request: Request, count: int) -> Piece:
        """By `paths_piece`."""

    def conclude(self, sums: Sums) -> Piece: ...


class PlainJob:
    """`solve` and `sampler` take a point and its number. A deterministic method needs only the first."""

    spreads = False

    def __init__(
        self,
        points: Sequence[Any],
        description: str,
        numbers: float,
        solve: Callable[[Any, int], Piece],
        sampler: Callable[[Any, int], Sampler],
        shared: Piece | None = None,
    ) -> None:
        """`numbers` is the size of a point's result. `shared` is what the points have in common, beside the times."""
        self.points, self.settings, self.paths = points, points[0].settings, points[0].settings.paths
        self.blocks = [[number] for number in range(len(points))]
        self._solve, self._sampler, self._own = solve, sampler, threading.local()
        self._shared = shared or Piece("shared")
        self._extent = Extent(description, 8 * (numbers + 4 * self.paths) * len(points), bool(self.paths), 0)

    def join(self, comm: Any) -> None:
        """The ranks have nothing to start together."""

    def check(self) -> Extent:
        return self._extent

    def inputs(self) -> Piece:
        return Piece("study")

    def share(self, comm: Any) -> Piece:
        times = {"time": Variable(("time",), np.array(self.settings.times), role="coordinate")}
        return replace(self._shared, variables=self._shared.variables | (times if self.settings.times else {}))

    def adopt(self, shared: Piece) -> bool:
        return False

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        (number,) = points
        if not self.paths:
            return self._solve(self.points[number], number)
        # It halts at once: this is so that the time to compile is not taken for a path's.
        self._sampler_of(number).sample(Request(0, 0, 0, np.array([STOP_NOW])), 1)
        return Piece("solved", [number])

    def _sampler_of(self, number: int) -> Sampler:
        if getattr(self._own, "number", None) != number:
            self._own.sampler, self._own.number = self._sampler(self.points[number], number), number
        sampler: Sampler = self._own.sampler
        return sampler

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt) -> Piece:
        return self._sampler_of(setup.points[0]).sample(Request(seed, paths.start, 0, halt), len(paths))

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        number = setup.points[0]
        piece = self._sampler_of(number).conclude(sums)
        if cut := float(sums["cut"]):
            piece.notes.append(Note(number, "max_jumps", cut_short(cut, self.points[number].settings)))
        return piece


def series_variables(about: Mapping[str, str], values: Floats, dims: tuple[str, ...]) -> dict[str, Variable]:
    """One for each name, from the last axis."""
    return {
        name: Variable((POINT, *dims), np.ascontiguousarray(values[None, ..., k]), text, "series")
        for k, (name, text) in enumerate(about.items())
    }


def paths_piece(
    number: int, first: int, about: Mapping[str, str], series: Floats, ends: Ends, jumps: str, **whole: Floats
) -> Piece:
    """From as many rows as `series` has. Its sums are "cut", "duration", "tallies" and those given whole."""
    ends, paths, sums = (
        Ends._make(part[: len(series)] for part in ends),
        range(first, first + len(series)),
        PairwiseSum(),
    )
    variables = series_variables(about, series, ("path", "time"))
    variables |= ending_variables(("path",), ends.jumps[None], ends.status[None], ends.end_time[None], jumps)
    counted = {"cut": 1.0 * (ends.status == TOO_MANY_JUMPS), "duration": ends.end_time.copy(), "tallies": ends.tallies}
    sums.add_paths(paths, counted)
    sums.add_whole(whole)
    return Piece("paths", [number], variables, {"path": first}, sums.arrays(), paths=paths)


def solution_piece(
    number: int, about: Mapping[str, str], series: Floats, status: int, end_time: float, jumps: int = 0
) -> Piece:
    ending = ending_variables((), np.array([jumps]), np.array([status]), np.array([end_time]), "Forced jumps")
    return Piece("solved", [number], series_variables(about, series, ("time",)) | ending)


def timetable(settings: Settings) -> Timetable:
    times, late = np.array(settings.times), 1 + 1e-15
    horizon, max_jumps = min(settings.until * late, 1e100), settings.max_jumps or 10**10
    return Timetable(times, np.append(times * late, np.inf), settings.until, horizon, max_jumps)


def whole_counts(densities: Floats, scale: float) -> tuple[Floats, str]:
    """Individuals for these densities; and a warning, if rounding them matters."""
    wanted = np.asarray(densities, float) * scale
    counts = np.rint(wanted)
    if (np.abs(counts - wanted) <= 0.01 * wanted).all():
        return counts, ""
    k = (np.abs(counts - wanted) / np.maximum(wanted, 1e-300)).argmax()
    return (
        counts,
        f"An initial density stands for {wanted[k]:.3g} individuals, rounded to {counts[k]:.0f}. Raise the scale.",
    )
