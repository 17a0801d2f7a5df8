"""`exact` and `averaged`: setting up a point, running its paths, and what follows from their sums."""

import threading
from functools import cached_property
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.flows.basis import Cover
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES, TIME_NOT_VIABLE
from pdmp_fem.jumps.thinning import HALTED, STATUSES, STOPPED, TOO_MANY_JUMPS, UNTRUSTED, Paths, Request, sample
from pdmp_fem.models.community import judging
from pdmp_fem.models.community.carriers import Carrier, Process, box_sample, most_amplification
from pdmp_fem.models.job import Halt
from pdmp_fem.results.piece import POINT, Note, Piece, Variable, words
from pdmp_fem.results.sums import PairwiseSum, Sums

_CHUNK_BYTES = 2**20
_WIDEST = 24


def set_up(process: Process, number: int) -> Piece:
    point, problem = process.point, process.discrete.problem(process.point)
    carrier, visit = process.prepare(problem, point.settings.tolerance)
    piece = Piece("solved", [number], arrays=carrier.arrays() | {"typical": visit.states})
    judging.judge_basis(piece, carrier.basis, point)
    if process.averaged:
        judging.judge_pressures(piece, process.discrete, point, visit.states, [visit.shares])
    else:
        judging.judge_mesh(piece, process.discrete, point, problem, np.vstack([process.counts, visit.states]))
    return piece


class Ensemble:
    """A path that its carrier cannot be trusted with starts again, with the same random numbers, on a stronger one.

    Carrier (i, j) covers counts 2^i times as far out, and 1000^j times the amplification. Each is a function of the
    set-up alone, built when a path first needs it.
    """

    def __init__(self, process: Process, setup: Piece) -> None:
        self.process, self.number, self.typical = process, setup.points[0], setup.arrays["typical"]
        self.first, self.settings = Carrier.of(setup.arrays), process.point.settings
        self._carriers, self._building, self._own = {(0, 0): self.first}, threading.Lock(), threading.local()

    @cached_property
    def _ceiling(self) -> float:
        return most_amplification(self.settings.tolerance)

    def _carrier(self, level: tuple[int, int]) -> Carrier:
        if level not in self._carriers:
            with self._building:
                if level not in self._carriers:
                    self._carriers[level] = self._build(*level)
        return self._carriers[level]

    def _build(self, wider: int, deeper: int) -> Carrier:
        process, basis = self.process, self.first.basis
        low, high = basis.covered
        margin = (2**wider - 1) * np.maximum(high - low, np.maximum(high / 2, 4))
        box = np.array([np.maximum(low - margin, 0), high + margin])
        typical = np.vstack([process.counts, self.typical, box_sample(box, len(self.typical))])
        cover = Cover(box, typical, min(float(basis.amplification) * 1e3**deeper, self._ceiling))
        return process.builder(process.discrete.problem(process.point))(cover, self.settings.tolerance)

    def _run(self, level: tuple[int, int], request: Request, count: int, strict: bool = True) -> tuple[int, Paths]:
        carrier, process, flows = self._carrier(level), self.process, vars(self._own).setdefault("flows", {})
        if level not in flows:
            for other in [other for other in flows if other != (0, 0)]:
                del flows[other]
            flows[level] = carrier.flow(process.point.epsilon), process.watch(carrier)
        flow, watch = flows[level]
        paths = process.room(count, len(self.settings.times), len(carrier.basis.vectors))
        schedule = process.schedule(self.settings.times, self.settings.max_jumps, strict)
        return sample(flow, process.chain, schedule, watch, request, paths), paths

    def _carry(self, request: Request, tally: Floats) -> tuple[Carrier, Paths, bool]:
        """One path that was given up with this tally: its carrier, itself, and whether it can now be trusted."""
        wider = deeper = 0
        while True:
            basis, before = self._carrier((wider, deeper)).basis, (wider, deeper)
            least, greatest = np.split(tally[TALLIES:], 2)
            wider += bool((least < basis.covered[0]).any() or (greatest > basis.covered[1]).any()) and wider < _WIDEST
            deeper += bool(
                not tally[AMPLIFICATION] <= basis.amplification < np.inf and basis.amplification < self._ceiling
            )
            strict = (wider, deeper) != before
            _, paths = self._run((wider, deeper), request, 1, strict)
            if paths.status[0] != UNTRUSTED:
                carrier = self._carrier((wider, deeper))
                return (
                    carrier,
                    paths,
                    strict and carrier.basis.error <= max(self.settings.tolerance, self.first.basis.error),
                )
            tally = paths.tallies[0]

    def sample(self, seed: int, wanted: range, halt: Halt) -> Piece:
        collected = _Collected(self.process, wanted.start)
        chunk = 2 ** (
            max(1, _CHUNK_BYTES // (8 * len(self.settings.times) * len(self.first.basis.vectors))).bit_length() - 1
        )
        while (start := collected.end) < wanted.stop:
            count = min(wanted.stop - start, chunk - start % chunk)
            done, paths = self._run((0, 0), Request(seed, start, start - wanted.start, halt), count)
            collected.add(self.first, Paths._make(part[:done] for part in paths), first=True)
            if done < count and paths.status[done] == UNTRUSTED:
                request = Request(seed, start + done, start + done - wanted.start, halt)
                carrier, paths, trusted = self._carry(request, paths.tallies[done])
                if paths.status[0] == HALTED:
                    break
                collected.add(carrier, paths, first=False, trusted=trusted)
            elif done < count:
                break
        return collected.piece(self.number)

    def conclude(self, sums: Sums) -> Piece:
        count, vectors = self.settings.paths, self.first.basis.vectors
        total = sums["coordinates"] @ vectors if "coordinates" in sums else np.zeros(1)
        total = total + sums.get("density", 0)
        mean = Variable(
            (POINT, "time", "node"), (total / count)[None], "The predators' density, averaged over all paths"
        )
        cut, untrusted, excesses, not_viable, duration = sums["tallies"]
        texts = {}
        if cut:
            texts["max_jumps"] = (
                f"{cut:.0f} of {count} paths passed run.max_jumps = {self.settings.max_jumps:,}, and have the status "
                "'max_jumps'. They are NaN from there on, so means over the others are biased. Raise run.max_jumps."
            )
        if untrusted:
            texts["tail"] = f"In {untrusted:.0f} of {count} paths, {judging.FAINT_TAIL}"
        if excesses:
            texts["bound"] = (
                f"In {excesses:.0f} of {count} paths predation passed its bound, so some deaths were missed: the "
                "density is negative in places. Use more cells."
            )
        if not_viable:
            texts["viable"] = judging.not_viable(not_viable / duration)
        notes = [Note(self.number, topic, text) for topic, text in texts.items()]
        return Piece("concluded", [self.number], {"density_mean": mean}, notes=notes)


class _Collected:
    """A task's paths, as they are finished."""

    def __init__(self, process: Process, start: int) -> None:
        self.process, self.start, self.end = process, start, start
        self.sums = PairwiseSum()
        self.parts: list[tuple[Any, ...]] = []
        self.densities: list[Floats] = []

    def add(self, carrier: Carrier, paths: Paths, first: bool, trusted: bool = True) -> None:
        """Only the first carrier's coordinates are summed: no other is kept in the checkpoint."""
        numbers, vectors = range(self.end, self.end + len(paths.status)), carrier.basis.vectors
        self.densities += [
            states @ vectors for states in paths.states[: max(0, self.process.point.densities - self.end)]
        ]
        self.parts.append((paths.series, paths.jumps, paths.status, paths.end_time))
        flags = paths.status == TOO_MANY_JUMPS, np.full(len(numbers), not trusted), paths.excesses > 0
        tallies = np.column_stack([*flags, paths.tallies[:, TIME_NOT_VIABLE], paths.end_time]).astype(float)
        states = {"coordinates": paths.states} if first else {"density": paths.states @ vectors}
        self.sums.add_paths(numbers, states | {"tallies": tallies})
        self.end = numbers.stop

    def piece(self, number: int) -> Piece:
        series, jumps, status, end_time = (np.concatenate(part)[None] for part in zip(*self.parts, strict=True))
        variables = self.process.series.variables(series, ("path", "time"))
        variables |= path_variables(("path",), jumps, status, end_time, np.zeros_like(status))
        if self.densities:
            about = "The predators' density, in the first paths"
            variables["density"] = Variable((POINT, "kept_path", "time", "node"), np.array(self.densities)[None], about)
        origin = dict.fromkeys(("path", "kept_path"), self.start)
        return Piece("paths", [number], variables, origin, self.sums.arrays(), paths=range(self.start, self.end))


def path_variables(dims: tuple[str, ...], jumps: Any, status: Any, end_time: Any, flow: Any) -> dict[str, Variable]:
    dims = (POINT, *dims)
    return {
        "jumps": Variable(dims, jumps, "Births and deaths"),
        "stop_time": Variable(dims, np.where(status == STOPPED, end_time, np.nan), "When run.stop was met"),
        "status": Variable(dims, words(STATUSES, status), f"Why the path ended: {', '.join(STATUSES)}"),
        "flow": Variable(dims, words(("reduced", "positive"), flow), "The flow that carried the path"),
    }
