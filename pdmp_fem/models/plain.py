"""The job of a model with no mesh: its points share nothing but their times."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.outcomes import NEW, TOO_MANY_JUMPS, Request
from pdmp_fem.jumps.sampler import Sampler
from pdmp_fem.jumps.simulator import Simulator
from pdmp_fem.jumps.splitting.systems import Host
from pdmp_fem.models.endings import cut_short, ending_variables, state_piece
from pdmp_fem.models.events import record_events
from pdmp_fem.models.job import Events, Extent, Halt, Lender, Pilot
from pdmp_fem.results.piece import POINT, Note, Piece, Variable
from pdmp_fem.results.sums import PairwiseSum, Sums


class PlainEnsemble(Simulator):
    """One point's paths, on one thread. `about` describes each series, and `JUMPS` says what the jumps are."""

    JUMPS = ""
    point: Any
    raw: Sequence[str] = ()  # The names of what is saved, if that is not the series themselves.
    kinds: Sequence[str] = ()  # The name of each kind of event, by its code in the log.
    rounding = ""  # The warning of `whole_counts`, in a model that starts from densities.

    def __init__(self, sampler: Sampler, number: int, about: Mapping[str, str]) -> None:
        super().__init__(sampler, len(about))
        self.number, self.about = number, about

    def take_sums(self) -> Sums:
        """Whatever else the paths have added up since the last call: whole numbers, or what one path alone has."""
        return {}

    def event_parts(self, seed: int, paths: int) -> Iterator[Events]:
        """The first paths' events: see `Job.events`."""
        return record_events(self, seed, paths, self.kinds, self.event_width, self.event_columns)

    @property
    def event_width(self) -> int:
        return self.width

    def event_columns(self, rows: Floats) -> dict[str, Any]:
        return self.named(rows)

    def named(self, rows: Floats) -> dict[str, Floats]:
        """The series, from what is saved along the last axis."""
        return dict(zip(self.about, np.moveaxis(rows, -1, 0), strict=False))

    def tally_bounds(self) -> Floats:
        """(low and high, tally), within which nothing is amiss."""
        return np.zeros((2, len(self.sampler.state.tallies)))

    def conclude(self, sums: Sums) -> Piece:
        """One point's last variables, from the totals of `take_sums`."""
        return Piece("concluded", [self.number])

    def warnings(self, tallies: Floats, duration: float) -> dict[str, str]:
        """By topic, from the paths' tallies and durations, each added up."""
        return {}

    def score(self) -> Expression:
        """`run.score`, in the names of the series."""
        return self.point.settings.score

    def densities(self, rows: Floats) -> dict[str, Variable]:
        """Any functions on a mesh, from what is saved at each time."""
        return {}

    def lend(self, kept: int) -> Lender:
        """Itself, for splitting."""
        self.shrink()
        about = {name: text for name, text in self.about.items() if name != self.score() or " " not in name}
        bounds, settings = self.tally_bounds(), self.point.settings
        host = Host(
            self,
            self.score(),
            self.raw or list(self.about),
            lambda rows, _: {n: self.named(rows)[n] for n in about},
            bounds,
        )
        rounding = {"rounding": self.rounding} if self.rounding else {}
        return Lender(
            host, about, kept, self.densities, lambda flagged: self.warnings(flagged, settings.paths) | rounding
        )

    def piece(self, request: Request, count: int, state: Piece | None) -> Piece:
        """These paths' piece, or the first one's state if it pauses: see `Job.sample`."""
        self.take_sums()  # A task that failed may have left some.
        paths = self.sample(request, count, self.load(state.arrays) if state else NEW)
        if paths is None:
            return state_piece(self.number, request.first, self)
        numbers, sums = range(request.first, request.first + len(paths.status)), PairwiseSum()
        variables = {
            name: Variable((POINT, "path", "time"), np.ascontiguousarray(values[None]), self.about[name], "series")
            for name, values in self.named(paths.series).items()
        }
        endings = paths.jumps[None], paths.status[None], paths.end_time[None]
        variables |= ending_variables(("path",), *endings, self.JUMPS)
        cut = 1.0 * (paths.status == TOO_MANY_JUMPS)
        sums.add_paths(numbers, {"cut": cut, "duration": paths.end_time.copy(), "tallies": paths.tallies})
        sums.add_whole(self.take_sums())
        return Piece("paths", [self.number], variables, {"path": request.first}, sums.arrays(), paths=numbers)


class PlainJob:
    """The `Job` of a model with no mesh.

    `solve` and `ensemble` take a point and its number. A deterministic method uses the first, a random one the second.
    """

    spreads = False
    kept = 0  # How many paths keep their fields.

    def __init__(
        self,
        points: Sequence[Any],
        description: str,
        numbers: float,
        solve: Callable[[Any, int], Piece] | None,
        ensemble: Callable[[Any, int], PlainEnsemble],
        shared: Piece | None = None,
    ) -> None:
        """`numbers` is the size of a point's result. `shared` is what the points have in common, beside the times."""
        self.points, self.settings, self.paths = points, points[0].settings, points[0].settings.paths
        self.blocks = [[number] for number in range(len(points))]
        self._solve, self._ensemble, self._own = solve, ensemble, threading.local()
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
        if self._solve and not self.paths:
            return self._solve(self.points[number], number)
        # It pauses at once: this is so that the time to compile is not taken for a path's.
        self._ensemble_of(number).sample(Request(until=0), 1)
        return Piece("solved", [number])

    def _ensemble_of(self, number: int) -> PlainEnsemble:
        if getattr(self._own, "number", None) != number:
            self._own.ensemble, self._own.number = self._ensemble(self.points[number], number), number
        return self._own.ensemble

    def _ensemble_for(self, setup: Piece) -> PlainEnsemble:
        return self._ensemble_of(setup.points[0])

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        return self._ensemble_for(setup).piece(Request(seed, paths.start, halt), len(paths), state)

    def events(self, setup: Piece, seed: int, paths: int) -> Iterator[Events]:
        yield from self._ensemble_for(setup).event_parts(seed, paths)

    def lend(self, setup: Piece, pilot: Pilot | None) -> Lender:
        lender, self._own.number = self._ensemble_for(setup).lend(self.kept), None
        return lender

    def slowness(self, setup: Piece | None, sampling: bool) -> str:
        point = self.points[setup.points[0] if setup else 0]
        if isinstance(epsilon := getattr(point, "epsilon", 1), float) and epsilon < 0.1:
            return f"run.epsilon = {epsilon:g}: the flow moves far between two jumps"
        until = f"run.until = {self.settings.until:g} and " * bool(self.settings.times)
        return "" if sampling else f"{until}run.tolerance = {self.settings.tolerance:g}"

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        number = setup.points[0]
        ensemble = self._ensemble_for(setup)
        piece = ensemble.conclude(sums)
        piece.notes += [
            Note(number, *pair) for pair in ensemble.warnings(sums["tallies"], float(sums["duration"])).items()
        ]
        if ensemble.rounding:
            piece.notes.append(Note(number, "rounding", ensemble.rounding))
        if cut := float(sums["cut"]):
            piece.notes.append(Note(number, "max_jumps", cut_short(cut, self.points[number].settings)))
        return piece


def series_variables(about: Mapping[str, str], values: Floats, dims: tuple[str, ...]) -> dict[str, Variable]:
    """One variable for each name in `about`, from the last axis of the values."""
    return {
        name: Variable((POINT, *dims), np.ascontiguousarray(values[None, ..., k]), text, "series")
        for k, (name, text) in enumerate(about.items())
    }


def solution_piece(
    number: int, about: Mapping[str, str], series: Floats, status: int, end_time: float, jumps: int = 0
) -> Piece:
    """The result of a deterministic method at one point: its series in time, and how it ended."""
    ending = ending_variables((), np.array([jumps]), np.array([status]), np.array([end_time]), "Forced jumps")
    return Piece("solved", [number], series_variables(about, series, ("time",)) | ending)


def whole_counts(densities: Floats, scale: float) -> tuple[Floats, str]:
    """Individuals for these densities; and a warning, if rounding them matters."""
    wanted = np.asarray(densities, float) * scale
    counts = np.rint(wanted)
    if (np.abs(counts - wanted) <= 0.01 * wanted).all():
        return counts, ""
    k = (np.abs(counts - wanted) / np.maximum(wanted, 1e-300)).argmax()
    text = f"An initial density stands for {wanted[k]:.3g} individuals, rounded to {counts[k]:.0f}. Raise the scale."
    return counts, text
