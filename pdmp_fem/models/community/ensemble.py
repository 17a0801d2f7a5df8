"""`exact` and `averaged`: setting up a point, running its paths, and what follows from their sums."""

import threading
from typing import Any, cast

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, DiscretisedFlow, Positive, Reduced, to_arrays
from pdmp_fem.coupled.hierarchy import AdaptiveSimulator, Hierarchy
from pdmp_fem.coupled.process import ROUGH, Process
from pdmp_fem.coupled.truncation import truncate
from pdmp_fem.flows.interface import AMPLIFICATION, BOUND_PASSED, TIME_NOT_VIABLE
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.laws import not_viable
from pdmp_fem.jumps.outcomes import NEW, TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.models.endings import cut_short, ending_variables, state_piece
from pdmp_fem.results.piece import POINT, Note, Piece, Variable, words
from pdmp_fem.results.sums import PairwiseSum, Sums

# What is added up over the paths. A checkpoint keeps them in this order.
_COUNTED = ("cut", "excess", "reduced", "positive", "inexact", "not viable", "duration", "moved", "error", "added")


def set_up(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    reduced, visit = process.prepare(problem, ROUGH if point.flow == "positive" else point.settings.tolerance)
    positive = process.wants_positive(reduced.basis, visit.amplification, visit.faintness)
    faint = visit.faintness < FAINT_PRESSURE
    discretised: DiscretisedFlow
    discretised, error = (
        process.positive(visit.states, visit.history if faint else None, faint) if positive else (reduced, 0)
    )
    piece = Piece("solved", [number], arrays={"typical": visit.states})
    if discretised is reduced and not process.averaged:
        discretised, truncation = truncate(process, reduced, visit.span)
        if truncation is not None:
            piece.arrays["core"], piece.facts["core_size"] = truncation, int(truncation[0])
            discretised = discretised._replace(
                basis=discretised.basis._replace(error=max(discretised.basis.error, truncation[2]))
            )
    piece.arrays |= to_arrays(discretised)
    error_estimates.report_flow_error(piece, discretised, point)
    if process.averaged:
        error_estimates.report_pressure_error(piece, process.discrete, point, visit.states, [visit.shares])
    elif isinstance(discretised, Reduced):
        error_estimates.report_mesh_error(
            piece, process.discrete, point, problem, np.vstack([process.counts, visit.states])
        )
        error_estimates.report_tail_error(
            piece, process.discrete, point, visit.shares @ visit.states, visit.amplification
        )
        error_estimates.report_output_error(
            piece, point, error_estimates.run_error(process.discrete, point, problem, discretised.basis, visit.history)
        )
    else:
        error_estimates.report_positive_error(piece, process.discrete, point, error, faint)
    return piece


class Ensemble:
    """One point's paths, on any number of threads."""

    def __init__(self, process: Process, setup: Piece) -> None:
        self.process, self.number, self.settings = process, setup.points[0], process.point.settings
        self.hierarchy, self._own = Hierarchy(process, setup.arrays), threading.local()
        # The set-up keeps these flows, so their coordinates are summed as they are, under these names.
        self._kept = {"core": self.hierarchy[self.hierarchy.entry], "coordinates": self.hierarchy.first}

    def simulator(self) -> AdaptiveSimulator:
        """This thread's."""
        if not hasattr(self._own, "simulator"):
            self._own.simulator = AdaptiveSimulator(self.hierarchy)
        return cast(AdaptiveSimulator, self._own.simulator)

    def piece(self, request: Request, count: int, state: Piece | None) -> Piece:
        """These paths' piece, or the first one's state if it pauses: see `Job.sample`."""
        simulator, collected = self.simulator(), _Collected(self.process, request.first, self._kept)
        for paths in simulator.batches(request, count, simulator.load(state.arrays) if state else NEW):
            collected.add(self.hierarchy[simulator.level], paths, simulator.trusted)
        return collected.piece(self.number) if collected.parts else state_piece(self.number, request.first, simulator)

    def conclude(self, sums: Sums) -> Piece:
        """The mean density, and the warnings, from the sums over all the paths."""
        count, piece = self.settings.paths, Piece("concluded", [self.number])
        parts = [discretised.densities(sums[name]) for name, discretised in self._kept.items() if name in sums]
        mean = np.sum([*parts, sums["density"]] if "density" in sums else parts, axis=0)[None] / count
        piece.variables["density_mean"] = Variable(
            (POINT, "time", "node"), mean, "The density, averaged over all paths"
        )
        counted, texts = dict(zip(_COUNTED, sums["tallies"], strict=True)), {}

        def paths(name: str) -> str:
            return f"{counted[name]:.0f} of {count} paths"

        if counted["cut"]:
            texts["max_jumps"] = cut_short(counted["cut"], self.settings)
        texts |= {name: f"In {paths(name)}, {error_estimates.FAINT_TAIL[name]}" for name in FLOW_NAMES if counted[name]}
        if counted["inexact"]:
            texts["wider basis"] = f"{paths('inexact')} needed a wider reduced basis, which did not meet run.tolerance."
        if counted["excess"]:
            texts["bound"] = (
                f"In {paths('excess')} predation passed its bound, so some deaths were missed: the density is "
                "negative in places. Use more cells."
            )
        if counted["not viable"]:
            texts["viable"] = not_viable(counted["not viable"] / counted["duration"], "the predators are")
        piece.notes = [Note(self.number, topic, text) for topic, text in texts.items()]
        if counted["moved"]:
            error, added = (float(counted[name] / counted["moved"]) for name in ("error", "added"))
            piece.facts["error_positive"] = error + added
            piece.notes += error_estimates.positive_notes(self.number, self.process.point, error, added)
        return piece


class _Collected:
    """A task's paths, as they are finished."""

    def __init__(self, process: Process, start: int, kept: dict[str, DiscretisedFlow]) -> None:
        """The flows that the checkpoint keeps have their states summed as they are, under these names."""
        self.process, self.start, self.end, self.kept = process, start, start, kept
        self.sums = PairwiseSum()
        self.parts: list[tuple[Any, ...]] = []
        self.densities: list[Floats] = []

    def add(self, discretised: DiscretisedFlow, paths: Paths, trusted: bool = True) -> None:
        numbers, positive = range(self.end, self.end + len(paths.status)), isinstance(discretised, Positive)
        self.densities += map(
            discretised.densities, paths.coordinates[: max(0, self.process.point.densities - self.end)]
        )
        self.parts.append(
            (paths.series, paths.jumps, paths.status, paths.end_time, np.full(len(numbers), int(positive)))
        )
        counted: dict[str, Any] = {
            "cut": paths.status == TOO_MANY_JUMPS,
            "excess": paths.tallies[:, BOUND_PASSED] > 0,
            "reduced": not trusted,
            "positive": positive & np.isinf(paths.tallies[:, AMPLIFICATION]),
            "not viable": paths.tallies[:, TIME_NOT_VIABLE],
            "duration": paths.end_time,
        }
        if names := [name for name, kept in self.kept.items() if kept is discretised]:
            states = {names[0]: paths.coordinates}
        elif isinstance(discretised, Positive):
            states = {"density": paths.coordinates}
            counted |= {"moved": 1, "error": discretised.error, "added": discretised.added}
        else:
            states = {"density": discretised.densities(paths.coordinates)}
            counted["inexact"] = not discretised.basis.error <= self.process.point.settings.tolerance
        tallies = np.zeros((len(numbers), len(_COUNTED)))
        for name, values in counted.items():
            tallies[:, _COUNTED.index(name)] = values
        self.sums.add_paths(numbers, states | {"tallies": tallies})
        self.end = numbers.stop

    def piece(self, number: int) -> Piece:
        series, *others = (np.concatenate(part)[None] for part in zip(*self.parts, strict=True))
        variables = self.process.series.variables(series, ("path", "time"))
        variables |= path_variables(("path",), *others)
        if self.densities:
            about = "The predators' density, in the first paths"
            variables["density"] = Variable((POINT, "kept_path", "time", "node"), np.array(self.densities)[None], about)
        origin = dict.fromkeys(("path", "kept_path"), self.start)
        return Piece("paths", [number], variables, origin, self.sums.arrays(), paths=range(self.start, self.end))


def path_variables(dims: tuple[str, ...], jumps: Any, status: Any, end_time: Any, flow: Any) -> dict[str, Variable]:
    discretised = Variable((POINT, *dims), words(FLOW_NAMES, flow), "The flow that carried the path")
    return ending_variables(dims, jumps, status, end_time, "Births and deaths") | {"flow": discretised}
