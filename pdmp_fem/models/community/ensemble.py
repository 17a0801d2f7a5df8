"""`exact` and `averaged`: setting up a point, running its paths, and what follows from their sums."""

import threading
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled import error_estimates as estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, DiscretisedFlow, Reduced, to_arrays
from pdmp_fem.coupled.hierarchy import LAST, AdaptiveSimulator, Hierarchy
from pdmp_fem.coupled.process import NODAL, ROUGH, PilotSummary, Process
from pdmp_fem.coupled.tensor_basis import GridError, on_study_mesh
from pdmp_fem.coupled.truncation import truncate
from pdmp_fem.flows.interface import AMPLIFICATION, BOUND_PASSED, TIME_NOT_VIABLE
from pdmp_fem.flows.problem import Problem
from pdmp_fem.flows.training import FAINT_PRESSURE
from pdmp_fem.jumps.laws import not_viable
from pdmp_fem.jumps.outcomes import NEW, TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.models.endings import cut_short, ending_variables, state_piece
from pdmp_fem.models.events import record_events
from pdmp_fem.models.job import Events
from pdmp_fem.results.piece import POINT, Note, Piece, Variable, words
from pdmp_fem.results.sums import PairwiseSum, Sums

# What is added up over the paths. A checkpoint keeps them in this order.
_COUNTED = ("cut", "excess", "reduced", "nodal", "inexact", "not viable", "duration", "moved")
_TALLIES = 10  # Format 1 had two more, and its sums may be added to.


def _prepare(process: Process) -> tuple[Reduced | None, PilotSummary, Problem, GridError | None]:
    """A basis, or None for a nodal flow; its pilots; the problem that it was built on; and that one's grid's error."""
    point, problem = process.point, process.discrete.problem(process.point)
    tolerance = ROUGH if point.flow in NODAL else point.settings.tolerance
    if point.flow in NODAL or not process.may_use_grid:
        return *process.prepare(problem, tolerance), problem, None
    rough, visit = process.prepare(problem, max(tolerance, ROUGH))
    fitted, grid = process.fitted(visit.history) if rough else (None, None)
    return (*process.prepare(fitted, tolerance, visit), fitted, grid) if fitted else (None, visit, problem, None)


def set_up(process: Process, number: int) -> Piece:
    """Choose the point's flow, build it, and estimate its errors."""
    point, discrete, (piloted, visit, problem, grid) = process.point, process.discrete, _prepare(process)
    piece, faint = Piece("solved", [number], arrays={"typical": visit.states}), visit.faintness < FAINT_PRESSURE
    discretised: DiscretisedFlow
    if piloted is None or process.wants_nodal(piloted.basis, visit.amplification, visit.faintness):
        allowed = estimates.allowed_error(point.settings.tolerance, visit.amplification)
        discretised, error = process.nodal(visit.states, visit.history, faint, allowed)
        estimates.report_flow_error(piece, discretised, point)
        estimates.report_nodal_outputs(piece, discrete, point, error, faint)
    elif process.averaged:
        estimates.report_flow_error(piece, discretised := piloted, point)
        estimates.report_pressure_error(piece, discrete, point, visit.states, [visit.shares])
    else:
        discretised, core = truncate(process, piloted, visit)
        piece.arrays |= core
        piece.facts |= {"core_size": int(core["core"][0])} if core else {}
        estimates.report_flow_error(piece, discretised, point)
        if grid:
            discretised = discretised._replace(basis=on_study_mesh(discrete, problem, discretised.basis))
            piece.arrays |= {f"grid.{k}": axis.edges for k, axis in enumerate(problem.assembly.space.axes)}
        else:
            estimates.report_mesh_error(piece, discrete, point, problem, np.vstack([process.counts, visit.states]))
            estimates.report_tail_error(piece, discrete, point, visit.shares @ visit.states, visit.amplification)
        outputs = grid or estimates.run_error(discrete, point, problem, discretised.basis, visit.history)
        estimates.report_output_error(piece, point, outputs)
    piece.arrays |= to_arrays(discretised)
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

    def events(self, seed: int, paths: int) -> Iterator[Events]:
        simulator, series = self.simulator(), self.process.series
        kinds = [f"{kind} of {name}" for kind in ("birth", "death") for name in self.process.point.names]

        def named(rows: Floats) -> dict[str, Floats]:
            return {name: variable.values for name, variable in series.variables(rows, ()).items()}

        return record_events(simulator, seed, paths, kinds, simulator.series, named)

    def conclude(self, sums: Sums) -> Piece:
        """The mean density, and the warnings, from the sums over all the paths."""
        count, piece = self.settings.paths, Piece("concluded", [self.number])
        parts = [discretised.densities(sums[name]) for name, discretised in self._kept.items() if name in sums]
        mean = np.sum([*parts, sums["density"]] if "density" in sums else parts, axis=0)[None] / count
        piece.variables["density_mean"] = Variable(
            (POINT, "time", "node"), mean, "The density, averaged over all paths"
        )
        counted, texts, last = dict(zip(_COUNTED, sums["tallies"], strict=False)), {}, self.hierarchy.first
        if counted["moved"] and isinstance(last, Reduced):
            estimates.report_flow_error(piece, last := self.hierarchy[LAST], self.process.point)

        def paths(name: str) -> str:
            return f"{counted[name]:.0f} of {count} paths"

        if counted["cut"]:
            texts["max_jumps"] = cut_short(counted["cut"], self.settings)
        for name, flow in (("reduced", "reduced"), ("nodal", FLOW_NAMES[type(last)])):
            texts |= {flow: f"In {paths(name)}, {estimates.FAINT_TAIL[flow]}"} if counted[name] else {}
        if counted["inexact"]:
            texts["wider basis"] = f"{paths('inexact')} needed a wider reduced basis, which did not meet run.tolerance."
        if counted["excess"]:
            texts["bound"] = (
                f"In {paths('excess')} predation passed its bound, so some deaths were missed: the density is "
                "negative in places. Use more cells."
            )
        if counted["not viable"]:
            texts["viable"] = not_viable(counted["not viable"] / counted["duration"], "the predators are")
        piece.notes += [Note(self.number, topic, text) for topic, text in texts.items()]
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
        numbers, nodal = range(self.end, self.end + len(paths.status)), not isinstance(discretised, Reduced)
        self.densities += map(
            discretised.densities, paths.coordinates[: max(0, self.process.point.densities - self.end)]
        )
        flows = np.full(len(numbers), flow_code(discretised))
        self.parts.append((paths.series, paths.jumps, paths.status, paths.end_time, flows))
        counted: dict[str, Any] = {
            "cut": paths.status == TOO_MANY_JUMPS,
            "excess": paths.tallies[:, BOUND_PASSED] > 0,
            "reduced": not trusted and not nodal,
            "nodal": nodal & np.isinf(paths.tallies[:, AMPLIFICATION]),
            "not viable": paths.tallies[:, TIME_NOT_VIABLE],
            "duration": paths.end_time,
        }
        if names := [name for name, kept in self.kept.items() if kept is discretised]:
            states = {names[0]: paths.coordinates}
        else:
            states, counted["moved"] = {"density": discretised.densities(paths.coordinates)}, nodal
            tolerance = self.process.point.settings.tolerance
            counted["inexact"] = isinstance(discretised, Reduced) and not discretised.basis.error <= tolerance
        tallies = np.zeros((len(numbers), _TALLIES))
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


def flow_code(discretised: DiscretisedFlow) -> int:
    return list(FLOW_NAMES).index(type(discretised))


def path_variables(dims: tuple[str, ...], jumps: Any, status: Any, end_time: Any, flow: Any) -> dict[str, Variable]:
    discretised = Variable((POINT, *dims), words(tuple(FLOW_NAMES.values()), flow), "The flow that carried the path")
    return ending_variables(dims, jumps, status, end_time, "Births and deaths") | {"flow": discretised}
