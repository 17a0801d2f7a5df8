"""The job of a model with no mesh: its points share nothing but their times."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.jumps.outcomes import TOO_MANY_JUMPS, Ends, Request
from pdmp_fem.models.endings import cut_short, ending_variables
from pdmp_fem.models.job import Extent, Halt
from pdmp_fem.models.settings import Settings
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
        facts: Mapping[str, str] = {},
    ) -> None:
        """`numbers` is the size of a path, or of a solution."""
        self.points, self.settings, self.paths = points, points[0].settings, points[0].settings.paths
        self.blocks = [[number] for number in range(len(points))]
        self._solve, self._sampler, self._facts, self._own = solve, sampler, facts, threading.local()
        self._extent = Extent(description, 8 * (numbers + 4) * max(self.paths, 1) * len(points), bool(self.paths), 0)

    def join(self, comm: Any) -> None:
        """The ranks have nothing to start together."""

    def check(self) -> Extent:
        return self._extent

    def inputs(self) -> Piece:
        return Piece("study")

    def share(self, comm: Any) -> Piece:
        times = {"time": Variable(("time",), np.array(self.settings.times), role="coordinate")}
        return Piece("shared", variables=times if self.settings.times else {}, facts=dict(self._facts))

    def adopt(self, shared: Piece) -> bool:
        return False

    def solve(self, points: Sequence[int], comm: Any) -> Piece:
        (number,) = points
        if not self.paths:
            return self._solve(self.points[number], number)
        # No path is run: this is so that the time to compile is not taken for a path's.
        self._sampler_of(number).sample(Request(0, 0, 0, np.zeros(1, np.int64)), 0)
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
    number: int, first: int, about: Mapping[str, str], series: Floats, ends: Ends, jumps: str, **summed: Floats
) -> Piece:
    """From as many rows as `series` has. Its sums are "cut", "duration", "tallies" and those that are named."""
    ends, paths, sums = (
        Ends._make(part[: len(series)] for part in ends),
        range(first, first + len(series)),
        PairwiseSum(),
    )
    variables = series_variables(about, series, ("path", "time"))
    variables |= ending_variables(("path",), ends.jumps[None], ends.status[None], ends.end_time[None], jumps)
    counted = {"cut": 1.0 * (ends.status == TOO_MANY_JUMPS), "duration": ends.end_time.copy(), "tallies": ends.tallies}
    sums.add_paths(paths, counted | summed)
    return Piece("paths", [number], variables, {"path": first}, sums.arrays(), paths=paths)


def solution_piece(
    number: int, about: Mapping[str, str], series: Floats, status: int, end_time: float, jumps: int = 0
) -> Piece:
    ending = ending_variables((), np.array([jumps]), np.array([status]), np.array([end_time]), "Forced jumps")
    return Piece("solved", [number], series_variables(about, series, ("time",)) | ending)


def due_times(settings: Settings) -> tuple[Floats, Floats, float]:
    """The saved times; when each is due, a few rounding errors later, then infinity; and when the path ends."""
    times, late = np.array(settings.times), 1 + 1e-15
    return times, np.append(times * late, np.inf), min(settings.until * late, 1e100)
