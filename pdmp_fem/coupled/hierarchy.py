"""Ever more accurate discretisations of one point's flow, and paths that move up through them in mid-course."""

import threading
import zlib
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discretised_flows import DiscretisedFlow, Reduced, from_arrays
from pdmp_fem.coupled.process import FlowSimulator, Process, box_sample, most_amplification
from pdmp_fem.coupled.spin_up import spin_up
from pdmp_fem.coupled.truncation import truncated
from pdmp_fem.flows.basis import TrainingDomain
from pdmp_fem.flows.change_of_basis import inherited_error, take_over, take_over_shape
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.jumps.outcomes import BRANCH, NEW, REPLAY, RESTART_POINT, RESUME, Paths, Request
from pdmp_fem.jumps.simulator import Snapshot

_BATCH_BYTES = 2**20
_WIDEST = 24
SPACING = 2**16  # Jumps between two restart points. A power of two.

Level = tuple[int, int]
TRUNCATED, FIRST, POSITIVE = (-1, 0), (0, 0), (-1, -1)


class Hierarchy:
    """The discretised flows of one set-up, which the threads share. Each is built when a path first needs it.

    After the truncated basis comes the whole one, level (0, 0). Level (i, j) is a basis for counts 2^i times as far
    out, and for 1000^j times the amplification. Last comes the positive flow. Each depends on the set-up alone.
    """

    def __init__(self, process: Process, setup: dict[str, Any]) -> None:
        self.process, self.typical, self.first, self.entry = process, setup["typical"], from_arrays(setup), FIRST
        self._built, self._lock = {FIRST: self.first}, threading.Lock()
        if "core" in setup and isinstance(self.first, Reduced):
            self.entry, self._built[TRUNCATED] = TRUNCATED, truncated(self.first, setup["core"])
        self._ceiling = most_amplification(process.point.settings.tolerance)

    def __getitem__(self, level: Level) -> Any:
        if level not in self._built:
            with self._lock:
                if level not in self._built:
                    self._built[level] = self._build(level)
        return self._built[level]

    def _build(self, level: Level) -> DiscretisedFlow:
        process, (wider, deeper) = self.process, level
        if level == POSITIVE:
            return process.positive(self.typical)[0]
        low, high = (basis := self[FIRST].basis).covered
        margin = (2**wider - 1) * np.maximum(high - low, np.maximum(high / 2, 4))
        box = np.array([np.maximum(low - margin, 0), high + margin])
        typical = np.vstack([process.counts, self.typical, box_sample(box, len(self.typical))])
        training = TrainingDomain(box, typical, min(basis.amplification * 1e3**deeper, self._ceiling))
        return process.builder(process.discrete.problem(process.point))(training, process.point.settings.tolerance)

    def above(self, level: Level, tallies: Floats, inherited: float) -> Level:
        """The level for a path that has these tallies, and errors `inherited` times this level's own."""
        if level == TRUNCATED:
            return FIRST
        basis, (wider, deeper), (least, greatest) = self[level].basis, level, np.split(tallies[TALLIES:], 2)
        wider += bool((least < basis.covered[0]).any() or (greatest > basis.covered[1]).any()) and wider < _WIDEST
        deeper += not tallies[AMPLIFICATION] / inherited <= basis.amplification and basis.amplification < self._ceiling
        exhausted = (wider, deeper) == level and inherited == 1
        positive = self.process.wants_positive(self[wider, deeper].basis, np.inf if exhausted else 1.0)
        return POSITIVE if positive else (wider, deeper)

    def projection(self, source: Level, target: Level) -> Floats:
        """The L² projection, from the coordinates of one reduced basis to those of another."""
        if target == FIRST:
            return np.eye(self[target].width, self[source].width)
        mass = self.process.discrete.assembly.mass
        return np.asarray(self[target].basis.vectors @ (mass @ self[source].basis.vectors.T))


class AdaptiveSimulator(FlowSimulator):
    """One thread's paths, each of which moves up the hierarchy when its flow can no longer be trusted.

    Where the counts leave a basis' range, the density is still right, and is projected on the next basis there. Where
    a faint tail has grown, its error was made earlier: the path goes back to a restart point, and repeats its random
    numbers from there. The positive flow takes over at a restart point too, after a spin-up. Only a path that has no
    such point yet, or whose flow still remembers what came before it, goes back to its origin. `level` and `trusted`
    are those of the batch that was last given.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy, self.trusted = hierarchy, True
        self._simulators = {hierarchy.entry: hierarchy.process.simulator(hierarchy[hierarchy.entry])}
        self._kept: dict[str, Snapshot] = {}  # The last two restart points; and a branch's origin.
        entry = self._simulators[hierarchy.entry]
        super().__init__(entry.sampler, entry.flow, 0)
        self._use(hierarchy.entry)

    def _use(self, level: Level) -> None:
        """Put this level's flow in place, with no regard for its state."""
        if level not in self._simulators:
            kept = {own: simulator for own, simulator in self._simulators.items() if own in (TRUNCATED, FIRST)}
            self._simulators = kept | {level: self.hierarchy.process.simulator(self.hierarchy[level])}
        self.level, other, strict = level, self._simulators[level], isinstance(self.hierarchy[level], Reduced)
        model = other.sampler.model._replace(strict=strict and self.trusted, spacing=SPACING)
        self.sampler = other.sampler._replace(model=model, state=self.sampler.state)
        self.flow, self.width = other.flow, other.width

    def _fingerprint(self) -> int:
        """A checksum of the flow's basis, which another machine may have built with other signs."""
        flow = self.hierarchy[self.level]
        return zlib.crc32((flow.basis.loads if isinstance(flow, Reduced) else flow.problem.rates).tobytes())

    def _present(self) -> Snapshot:
        return super().snapshot() | {"level": np.array([*self.level, self.trusted, self._fingerprint()])}

    def _restore(self, snapshot: Snapshot) -> bool:
        wider, deeper, trusted, fingerprint = snapshot["level"].tolist()
        self.trusted = bool(trusted)
        self._use((wider, deeper))
        return fingerprint == self._fingerprint() and super().load(snapshot) == RESUME

    def snapshot(self) -> Snapshot:
        return self._present() | {f"{k}/{name}": part for k, kept in self._kept.items() for name, part in kept.items()}

    def load(self, snapshot: Snapshot) -> int:
        self._kept = {}
        for key, _, name in (key.partition("/") for key in snapshot if "/" in key):
            self._kept.setdefault(key, {})[name] = snapshot[f"{key}/{name}"]
        return RESUME if self._restore(snapshot) else NEW

    def branch(self) -> int:
        self._kept = {"origin": self._present()}
        return BRANCH

    def _run(self, request: Request, count: int, start: int) -> Paths:
        if start != NEW:
            return super()._run(request, 1, start)
        self._kept, self.trusted = {}, True
        self._use(self.hierarchy.entry)
        size = 2 ** (max(1, _BATCH_BYTES // (8 * len(self.sampler.recorder.times) * self.width)).bit_length() - 1)
        return super()._run(request, min(count, size - request.first % size), start)

    def _recover(self, request: Request) -> int:
        kept, tallies = self._kept, self.sampler.state.tallies
        if self.status == RESTART_POINT:
            kept |= {"newer": self._present()} | ({"older": kept["newer"]} if "newer" in kept else {})
            return RESUME
        inherited, older, newer = inherited_error(self.flow), kept.pop("older", None), kept.pop("newer", None)
        sound = tallies[AMPLIFICATION] <= self.hierarchy[self.level].basis.amplification
        level = self.hierarchy.above(self.level, tallies, inherited)
        within_reach = level not in (self.level, POSITIVE)
        if within_reach and (sound or (older and inherited == 1 and self._restore(older))) and self._move(level):
            kept["newer"] = self._present()
            return RESUME
        if level == POSITIVE and older and newer and self._restore(newer) and self._leave_bases(older):
            return RESUME
        if "origin" not in kept:
            self.trusted = level != self.level or inherited > 1
            self._use(level)
            return REPLAY
        # A branch cannot go back past its origin, whose errors it must keep.
        level = level if within_reach else self.level
        self._restore(kept["origin"])
        self.trusted = (level == self.level or self._move(level)) and within_reach
        self._use(self.level)
        return BRANCH

    def _leave_bases(self, older: Snapshot) -> bool:
        """Go on from the present state on the positive flow, if a spin-up from the `older` one can find its tails."""
        reduced, old, process = self.hierarchy[self.level], self.flow, self.hierarchy.process
        flow = self.hierarchy[POSITIVE].flow(process.point.epsilon)
        if (shape := spin_up(process, reduced, flow, older, self.sampler.state.now)) is None:
            return False
        self._use(POSITIVE)
        take_over_shape(self.flow, old, shape, self.sampler.state.counts)
        densities = reduced.densities(self.recorded[:, self.series :])
        self.recorded = np.hstack([self.recorded[:, : self.series], densities])
        return True

    def _move(self, level: Level) -> bool:
        """Go on from the present state on another reduced basis, if that can hold it."""
        before, old, counts = self.level, self.flow, self.sampler.state.counts
        projection, process = self.hierarchy.projection(before, level), self.hierarchy.process
        self._use(level)
        if process.averaged:
            self.flow.take_over(old, counts)
        elif not take_over(self.flow, old, projection, counts, process.point.settings.tolerance):
            self._simulators[before] = process.simulator(self.hierarchy[before], old)
            self._use(before)
            return False
        self.recorded = np.hstack([self.recorded[:, : self.series], self.recorded[:, self.series :] @ projection.T])
        return True
