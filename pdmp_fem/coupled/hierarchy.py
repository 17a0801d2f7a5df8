"""Ever more accurate discretisations of one point's flow, and paths that move up through them in mid-course."""

import threading
import zlib
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.discretised_flows import DiscretisedFlow, Nodal, Positive, Reduced, Spectral, from_arrays
from pdmp_fem.coupled.error_estimates import allowed_error
from pdmp_fem.coupled.grids import tensor_problem
from pdmp_fem.coupled.process import FlowSimulator, Process, box_sample, most_amplification
from pdmp_fem.coupled.spin_up import spin_up
from pdmp_fem.coupled.tensor_basis import on_study_mesh
from pdmp_fem.coupled.truncation import truncated
from pdmp_fem.elements.location import interpolation
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.elements.tensor import TensorSpace
from pdmp_fem.flows.basis import TrainingDomain
from pdmp_fem.flows.change_of_basis import inherited_error, take_over, take_over_nodes, take_over_shape
from pdmp_fem.flows.interface import AMPLIFICATION, TALLIES
from pdmp_fem.flows.nodal import WIDEST
from pdmp_fem.jumps.outcomes import BRANCH, NEW, REPLAY, RESTART_POINT, RESUME, Paths, Request
from pdmp_fem.jumps.simulator import Snapshot

_BATCH_BYTES = 2**20
_WIDEST = 24
SPACING = 2**16  # Jumps between two restart points. A power of two.

Level = tuple[int, int]
TRUNCATED, FIRST, LAST = (-1, 0), (0, 0), (-1, -1)


class Hierarchy:
    """The discretised flows of one set-up, which the threads share. Each is built when a path first needs it.

    After the truncated basis comes the whole one, level (0, 0). Level (i, j) is a basis for counts 2^i times as far
    out, and for 1000^j times the amplification. Last comes a nodal flow, (−1, −1). If that is spectral,
    (−1, −1 − j) has a grid for 3^j times the counts. Each depends on the set-up alone.
    """

    def __init__(self, process: Process, setup: dict[str, Any]) -> None:
        self.process, self.typical, self.first, self.entry = process, setup["typical"], from_arrays(setup), FIRST
        self._built, self._lock = {FIRST: self.first}, threading.Lock()
        if "core" in setup and isinstance(self.first, Reduced):
            self.entry, self._built[TRUNCATED] = TRUNCATED, truncated(self.first, setup["core"], setup.get("core_kind"))
        self._grid = [setup[name] for name in sorted(setup) if name.startswith("grid.")]
        self._ceiling = most_amplification(process.point.settings.tolerance)

    def __getitem__(self, level: Level) -> Any:
        if level not in self._built:
            with self._lock:
                if level not in self._built:
                    self._built[level] = self._build(level)
        return self._built[level]

    def _build(self, level: Level) -> DiscretisedFlow:
        process, (wider, deeper) = self.process, level
        if deeper < 0:
            return self._nodal(3.0 ** (-1 - deeper))
        low, high = (basis := self[FIRST].basis).covered
        margin = (2**wider - 1) * np.maximum(high - low, np.maximum(high / 2, 4))
        box = np.array([np.maximum(low - margin, 0), high + margin])
        typical = np.vstack([process.counts, self.typical, box_sample(box, len(self.typical))])
        training = TrainingDomain(box, typical, min(basis.amplification * 1e3**deeper, self._ceiling))
        study, point = process.discrete, process.point
        problem = tensor_problem(study, point, TensorSpace(self._grid)) if self._grid else study.problem(point)
        built = process.builder(problem)(training, point.settings.tolerance)
        return built._replace(basis=on_study_mesh(study, problem, built.basis))

    def _nodal(self, factor: float) -> Nodal:
        """A nodal flow for this many times the typical counts, checked on a made-up history through some of them."""
        process, typical = self.process, factor * (self.typical + 1) - 1
        if isinstance(self.first, Reduced):
            typical = np.vstack([typical, factor * self.first.basis.covered.mean(axis=0)])
        counts = np.vstack([process.counts, typical[farthest_points(typical, 8)]])
        end = min(process.point.settings.until, 2000 * process.pace(self.first))
        allowed = allowed_error(
            process.point.settings.tolerance, 1 if process.discrete.space.dimension == 1 else np.inf
        )
        return process.nodal(typical, process.history(np.linspace(0, end, len(counts)), counts[None]), False, allowed)[
            0
        ]

    def above(self, level: Level, tallies: Floats, inherited: float) -> Level:
        """The level for a path that has these tallies, and errors `inherited` times this level's own."""
        if level == TRUNCATED:
            return FIRST
        basis, (wider, deeper), (least, greatest) = self[level].basis, level, np.split(tallies[TALLIES:], 2)
        wider += bool((least < basis.covered[0]).any() or (greatest > basis.covered[1]).any()) and wider < _WIDEST
        deeper += not tallies[AMPLIFICATION] / inherited <= basis.amplification and basis.amplification < self._ceiling
        exhausted = (wider, deeper) == level and inherited == 1
        nodal = self.process.wants_nodal(self[wider, deeper].basis, np.inf if exhausted else 1.0)
        return LAST if nodal else (wider, deeper)

    def projection(self, source: Level, target: Level) -> Floats:
        """The L² projection, from the coordinates of one reduced basis to those of another."""
        if target == FIRST:
            return np.eye(self[target].width, self[source].width)
        vectors = self[target].basis.vectors
        weighted = (self.process.discrete.assembly.mass @ vectors.T).T
        products = weighted @ self[source].basis.vectors.T
        # Vectors from a grid are not quite orthonormal on the study's mesh.
        return np.asarray(np.linalg.lstsq(weighted @ vectors.T, products, 1e-10)[0] if self._grid else products)


class AdaptiveSimulator(FlowSimulator):
    """One thread's paths, each of which moves up the hierarchy when its flow can no longer be trusted.

    Where the counts leave a basis' range, the density is still right, and is projected on the next basis there. Where
    a faint tail has grown, its error was made earlier: the path goes back to a restart point, and repeats its random
    numbers from there. A nodal flow takes over at a restart point too, after a spin-up. Only a path that has no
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
        self.level, other, strict = level, self._simulators[level], not isinstance(self.hierarchy[level], Positive)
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

    def recover(self, request: Request) -> int:
        kept, tallies = self._kept, self.sampler.state.tallies
        if self.status == RESTART_POINT:
            kept |= {"newer": self._present()} | ({"older": kept["newer"]} if "newer" in kept else {})
            return RESUME
        if isinstance(self.hierarchy[self.level], Spectral):
            return self._refine_grid()
        inherited, older, newer = inherited_error(self.flow), kept.pop("older", None), kept.pop("newer", None)
        sound = tallies[AMPLIFICATION] <= self.hierarchy[self.level].basis.amplification
        level = self.hierarchy.above(self.level, tallies, inherited)
        within_reach = level not in (self.level, LAST)
        if within_reach and (sound or (older and inherited == 1 and self._restore(older))) and self._move(level):
            kept["newer"] = self._present()
            return RESUME
        if level == LAST and older and newer and self._restore(newer) and self._leave_bases(older):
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

    def _refine_grid(self) -> int:
        """Go on from the present state: on a finer grid, if the counts have just outgrown this one; else untrusted."""
        before, old, level = self.hierarchy[self.level], self.flow, (-1, min(self.level[1], -1) - 1)
        self.trusted = bool(old.now[WIDEST] > old.widest and -level[1] <= _WIDEST)
        self._kept.pop("older", None), self._kept.pop("newer", None)
        if not self.trusted:
            self._use(self.level)
            return RESUME
        self._use(level)
        if not isinstance(finer := self.hierarchy[level], Spectral):
            return REPLAY
        states = np.vstack([old.origin.vector, self.recorded[:, self.series :]])
        states = finer.coordinates(lambda at: before.evaluate(states, at))
        take_over_nodes(self.flow, old, states[0], self.sampler.state.counts)
        self.recorded = np.hstack([self.recorded[:, : self.series], states[1:]])
        return RESUME

    def _leave_bases(self, older: Snapshot) -> bool:
        """Go on from the present state on the nodal flow, if a spin-up from the `older` one can find its tails."""
        reduced, old, process = self.hierarchy[self.level], self.flow, self.hierarchy.process
        flow = self.hierarchy[LAST].flow(process.point.epsilon)
        if (shape := spin_up(process, reduced, flow, older, self.sampler.state.now)) is None:
            return False
        self._use(LAST)
        take_over_shape(self.flow, old, shape, self.sampler.state.counts)
        densities = reduced.densities(self.recorded[:, self.series :])
        if isinstance(last := self.hierarchy[LAST], Spectral):
            densities = last.coordinates(lambda at: densities @ interpolation(process.discrete.space, at).T)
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
