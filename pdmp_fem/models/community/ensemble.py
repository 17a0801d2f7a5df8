"""`exact` and `averaged`: setting up a point, running its paths, and what follows from their sums."""

import threading
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled import error_estimates
from pdmp_fem.coupled.discretised_flows import FLOW_NAMES, Carrier, Positive, Reduced, from_arrays, to_arrays
from pdmp_fem.coupled.process import ROUGH, Process, box_sample, most_amplification
from pdmp_fem.coupled.truncation import find_core, head
from pdmp_fem.flows.basis import Cover
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES, TIME_NOT_VIABLE
from pdmp_fem.flows.trials import FAINT_PRESSURE
from pdmp_fem.jumps.outcomes import HALTED, TOO_MANY_JUMPS, UNTRUSTED, Request
from pdmp_fem.jumps.thinning import Paths, sample
from pdmp_fem.models.endings import cut_short, ending_variables
from pdmp_fem.models.job import Halt
from pdmp_fem.results.piece import POINT, Note, Piece, Variable, words
from pdmp_fem.results.sums import PairwiseSum, Sums

_CHUNK_BYTES = 2**20
_WIDEST = 24
# What is added up over the paths. A checkpoint keeps them in this order.
_COUNTED = ("cut", "excess", "reduced", "positive", "inexact", "not viable", "duration", "moved", "error", "added")

Level = tuple[int, int]
_CORE, _FIRST, _POSITIVE = (-1, 0), (0, 0), (-1, -1)


def set_up(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    reduced, visit = process.prepare(problem, ROUGH if point.flow == "positive" else point.settings.tolerance)
    positive = process.wants_positive(reduced.basis, visit.amplification, visit.faintness)
    faint = visit.faintness < FAINT_PRESSURE
    carrier: Carrier
    carrier, error = (
        process.positive(visit.states, visit.course if faint else None, faint) if positive else (reduced, 0)
    )
    piece = Piece("solved", [number], arrays={"typical": visit.states})
    if carrier is reduced and not process.averaged:
        carrier, core = find_core(process, reduced, visit.span)
        if core is not None:
            piece.arrays["core"], piece.facts["core_size"] = core, int(core[0])
            carrier = carrier._replace(basis=carrier.basis._replace(error=max(carrier.basis.error, core[2])))
    piece.arrays |= to_arrays(carrier)
    error_estimates.judge_carrier(piece, carrier, point)
    if process.averaged:
        error_estimates.judge_pressures(piece, process.discrete, point, visit.states, [visit.shares])
    elif isinstance(carrier, Reduced):
        error_estimates.judge_mesh(piece, process.discrete, point, problem, np.vstack([process.counts, visit.states]))
        error_estimates.judge_tails(piece, process.discrete, point, visit.shares @ visit.states, visit.amplification)
        error_estimates.judge_run(
            piece, point, error_estimates.run_error(process.discrete, point, problem, carrier.basis, visit.course)
        )
    else:
        error_estimates.judge_positive(piece, process.discrete, point, error, faint)
    return piece


class Ensemble:
    """A path that its carrier cannot be trusted with starts again, with the same random numbers, on a stronger one.

    After the core comes its whole basis, level (0, 0). Level (i, j) is a basis for counts 2^i times as far out, and
    1000^j times the amplification. Last comes the positive flow. Each is a function of the set-up alone, built when
    a path first needs it.
    """

    def __init__(self, process: Process, setup: Piece) -> None:
        self.process, self.number, self.typical = process, setup.points[0], setup.arrays["typical"]
        self.first, self.settings = from_arrays(setup.arrays), process.point.settings
        self._carriers, self._building, self._own = {_FIRST: self.first}, threading.Lock(), threading.local()
        self._entry = _FIRST
        if "core" in setup.arrays and isinstance(self.first, Reduced):
            self._entry, self._carriers[_CORE] = _CORE, head(self.first, setup.arrays["core"])
        self._ceiling = most_amplification(self.settings.tolerance)

    def _carrier(self, level: Level) -> Carrier:
        if level not in self._carriers:
            with self._building:
                if level not in self._carriers:
                    positive = level == _POSITIVE
                    self._carriers[level] = self.process.positive(self.typical)[0] if positive else self._build(*level)
        return self._carriers[level]

    def _build(self, wider: int, deeper: int) -> Reduced:
        assert isinstance(self.first, Reduced)
        process, basis = self.process, self.first.basis
        low, high = basis.covered
        margin = (2**wider - 1) * np.maximum(high - low, np.maximum(high / 2, 4))
        box = np.array([np.maximum(low - margin, 0), high + margin])
        typical = np.vstack([process.counts, self.typical, box_sample(box, len(self.typical))])
        cover = Cover(box, typical, min(basis.amplification * 1e3**deeper, self._ceiling))
        return process.builder(process.discrete.problem(process.point))(cover, self.settings.tolerance)

    def _run(self, level: Level, request: Request, count: int, strict: bool = True) -> tuple[int, Paths]:
        carrier, process, flows = self._carrier(level), self.process, vars(self._own).setdefault("flows", {})
        if level not in flows:
            for other in [other for other in flows if other not in (_CORE, _FIRST)]:
                del flows[other]
            flows[level] = carrier.flow(process.point.epsilon), process.watch(carrier)
        flow, watch = flows[level]
        paths = process.room(count, len(self.settings.times), carrier.width)
        schedule = process.schedule(
            self.settings.times, self.settings.max_jumps, strict and isinstance(carrier, Reduced)
        )
        return sample(flow, process.chain, schedule, watch, request, paths), paths

    def _stronger(self, level: Level, tally: Floats) -> Level:
        """The next level for a path that was given up with this tally; or the same, if there is none."""
        if level == _CORE:
            return _FIRST
        carrier, (wider, deeper) = self._carrier(level), level
        assert isinstance(carrier, Reduced)
        basis, (least, greatest) = carrier.basis, np.split(tally[TALLIES:], 2)
        wider += bool((least < basis.covered[0]).any() or (greatest > basis.covered[1]).any()) and wider < _WIDEST
        deeper += not tally[AMPLIFICATION] <= basis.amplification and basis.amplification < self._ceiling
        stronger = self._carrier((wider, deeper))
        assert isinstance(stronger, Reduced)
        amplification = np.inf if stronger is carrier else 1.0
        return _POSITIVE if self.process.wants_positive(stronger.basis, amplification) else (wider, deeper)

    def _carry(self, request: Request, paths: Paths, row: int) -> tuple[Carrier, Paths, bool]:
        """A path that was given up: its carrier in the end, itself, and whether it can now be trusted."""
        level, strict = self._entry, True
        while paths.status[row] == UNTRUSTED:
            before, level = level, self._stronger(level, paths.tallies[row])
            strict = level != before
            paths, row = self._run(level, request, 1, strict)[1], 0
        return self._carrier(level), paths, strict

    def sample(self, seed: int, wanted: range, halt: Halt) -> Piece:
        entry = self._carriers[self._entry]
        collected = _Collected(self.process, wanted.start, {"core": entry, "coordinates": self.first})
        chunk = 2 ** (max(1, _CHUNK_BYTES // (8 * len(self.settings.times) * entry.width)).bit_length() - 1)
        while (start := collected.end) < wanted.stop:
            count = min(wanted.stop - start, chunk - start % chunk)
            done, paths = self._run(self._entry, Request(seed, start, start - wanted.start, halt), count)
            collected.add(entry, Paths._make(part[:done] for part in paths))
            if done < count:
                request = Request(seed, start + done, start + done - wanted.start, halt)
                if (
                    paths.status[done] == HALTED
                    or (carried := self._carry(request, paths, done))[1].status[0] == HALTED
                ):
                    break
                collected.add(*carried)
        return collected.piece(self.number)

    def conclude(self, sums: Sums) -> Piece:
        count, piece = self.settings.paths, Piece("concluded", [self.number])
        kept = {"core": self._carriers[self._entry], "coordinates": self.first}
        parts = [carrier.densities(sums[name]) for name, carrier in kept.items() if name in sums]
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
            texts["viable"] = error_estimates.not_viable(counted["not viable"] / counted["duration"])
        piece.notes = [Note(self.number, topic, text) for topic, text in texts.items()]
        if counted["moved"]:
            error, added = (float(counted[name] / counted["moved"]) for name in ("error", "added"))
            piece.facts["error_positive"] = error + added
            piece.notes += error_estimates.positive_notes(self.number, self.process.point, error, added)
        return piece


class _Collected:
    """A task's paths, as they are finished."""

    def __init__(self, process: Process, start: int, kept: dict[str, Carrier]) -> None:
        """The carriers that the checkpoint keeps have their states summed as they are, under these names."""
        self.process, self.start, self.end, self.kept = process, start, start, kept
        self.sums = PairwiseSum()
        self.parts: list[tuple[Any, ...]] = []
        self.densities: list[Floats] = []

    def add(self, carrier: Carrier, paths: Paths, trusted: bool = True) -> None:
        numbers, positive = range(self.end, self.end + len(paths.status)), isinstance(carrier, Positive)
        self.densities += map(carrier.densities, paths.states[: max(0, self.process.point.densities - self.end)])
        self.parts.append(
            (paths.series, paths.jumps, paths.status, paths.end_time, np.full(len(numbers), int(positive)))
        )
        counted: dict[str, Any] = {
            "cut": paths.status == TOO_MANY_JUMPS,
            "excess": paths.excesses > 0,
            "reduced": not trusted,
            "positive": positive & np.isinf(paths.tallies[:, AMPLIFICATION]),
            "not viable": paths.tallies[:, TIME_NOT_VIABLE],
            "duration": paths.end_time,
        }
        if names := [name for name, kept in self.kept.items() if kept is carrier]:
            states = {names[0]: paths.states}
        elif isinstance(carrier, Positive):
            states = {"density": paths.states}
            counted |= {"moved": 1, "error": carrier.error, "added": carrier.added}
        else:
            states = {"density": carrier.densities(paths.states)}
            counted["inexact"] = not carrier.basis.error <= self.process.point.settings.tolerance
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
    carrier = Variable((POINT, *dims), words(FLOW_NAMES, flow), "The flow that carried the path")
    return ending_variables(dims, jumps, status, end_time, "Births and deaths") | {"flow": carrier}
