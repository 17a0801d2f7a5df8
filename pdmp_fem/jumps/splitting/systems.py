"""Systems of particles, driven from Python: their estimates at the saved times, and their state in mid-course."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError, StudyError, readable_size
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.native import compile_functions
from pdmp_fem.jumps.outcomes import BAD_SCORE, FINISHED, PAUSED, TOO_MANY_JUMPS, Request
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.jumps.simulator import Simulator, Snapshot, plain
from pdmp_fem.jumps.splitting.loop import System, run_system
from pdmp_fem.jumps.splitting.resampling import new_particles
from pdmp_fem.machine import usable_cores, usable_memory

_FEWEST_INTERVALS = 40
_FLAGGED = 0.01  # The share of the stops, or of the survivors, past which a tally out of its bounds matters.


class Host(NamedTuple):
    """What splitting needs of a model. `score` reads the first entries of its simulator's rows, by these names."""

    simulator: Simulator
    score: Expression
    names: Sequence[str]
    series: Callable[[Floats, float], Mapping[str, Floats]]  # From rows, and their time.
    bounds: Floats  # (low and high, tally), within which nothing is amiss.


class Estimates(NamedTuple):
    """One system's, at the saved times; and its particles at the end."""

    stopped: Floats
    survival: Floats
    series: Floats  # (time, series)
    rows: Floats  # (time, entry): the weighted mean of what the simulator saves.
    decay_rate: float
    weights: Floats
    particles: Floats  # (particle, series)
    jumps: int
    flagged: Floats  # 1 for each tally that was out of its bounds, where that matters.
    extremes: Floats


def require_room(size: float, count: int) -> None:
    """Refuse this many particles of this many bytes, if each core could not have a system of them."""
    if (needed := size * count) > (room := usable_memory() / (1 + usable_cores())):
        raise StudyError(
            f"run.particles: {count:,} need {readable_size(needed)} of memory, and there is {readable_size(room)} for "
            "each core. Use fewer, and more paths."
        )


class Splitting:
    """One thread's systems of one process."""

    def __init__(self, host: Host, settings: Settings) -> None:
        self.host, self.settings, self.simulator, size = host, settings, host.simulator, settings.particles
        self.since = settings.until / 2 if settings.burn_in is None else settings.burn_in
        self.targets = np.union1d(settings.times, [self.since, settings.until])
        slots = {name: k for k, name in enumerate(["t", *host.names])}
        self._score = compile_functions([[host.score]], slots)
        self._kept: dict[str, Any] = {}
        self._lay_out()
        self.particles, self._scratch = new_particles(size, len(self.simulator.sampler.state.tallies))
        self._rows, self._arguments = (
            np.zeros((size, self.simulator.width)),
            np.zeros(1 + max([0, *(slots[name] for name in names(host.score))])),
        )
        self._found: dict[str, Floats] = {}

    def _lay_out(self) -> None:
        """Make room for two copies of each particle's state, whose arrays may have grown."""
        self._parts = {name: plain(part) for name, part in self.simulator.lasting().items() if plain(part).size}
        require_room(
            2 * sum(part.nbytes for part in self._parts.values()) + 8 * self.simulator.width, self.settings.particles
        )
        for name, part in self._parts.items():
            if (old := self._kept.get(name)) is None or old.shape[2:] != part.shape:
                self._kept[name] = np.tile(part, (2, self.settings.particles, *[1] * part.ndim))
                if old is not None:
                    self._kept[name][tuple(map(slice, old.shape))] = old
        table = [(part.ctypes.data, self._kept[name].ctypes.data, part.nbytes) for name, part in self._parts.items()]
        self._table = np.array(table, np.int64)

    def _start(self, request: Request) -> None:
        particles, now = self.particles, self.particles.now
        for part in particles:
            plain(part)[...] = 0
        words = np.random.SeedSequence([request.seed, request.first]).generate_state(5, np.uint64)
        particles.stream[:], now["key"] = words[:4], words[4] >> np.uint64(1)
        particles.weights[:], particles.depths[:], now["count"] = (
            1 / len(particles.weights),
            math.log(2),
            len(particles.weights),
        )
        particles.extremes[0], particles.extremes[1] = np.inf, -np.inf
        now["longest"] = self.settings.until / _FEWEST_INTERVALS
        now["interval"] = 1e-3 * now["longest"]
        count, series = len(self.targets), len(self.host.series(self._rows[:1], 0.0))
        self._found = {"chances": np.zeros((count, 3)), "series": np.zeros((count, series)), "done": np.zeros(1)}
        self._found["rows"] = np.zeros((count, self._rows.shape[1]))

    def run(self, request: Request, snapshot: Snapshot | None = None) -> Estimates | None:
        """The request's first system, from its start or from a snapshot; or None, if it has paused."""
        self._start(request)
        if snapshot is not None:
            self._load(snapshot)
        now, found = self.particles.now, self._found
        while (done := int(found["done"][0])) < len(self.targets):
            if not self._advance(request, float(self.targets[done])):
                return None
            weights, rows = self._living()
            found["chances"][done], now["decay"] = (now["stopped"], now["survival"], now["decay"]), 0.0
            values = self._series(rows)
            known = np.isfinite(values)
            with np.errstate(invalid="ignore"):
                found["series"][done] = weights @ np.where(known, values, 0) / (weights @ known)
            found["rows"][done], found["done"][0] = weights @ rows if len(weights) else np.nan, done + 1
        return self._estimates()

    def _advance(self, request: Request, target: float) -> bool:
        while True:
            sampler = self.simulator.sampler
            recorder = sampler.recorder._replace(
                times=np.full(1, target), due=np.full(2, np.inf), cursor=np.zeros(2, np.int64)
            )
            # As the second path: some models keep more of the first.
            sampler = sampler._replace(recorder=recorder, request=Request(0, 1, request.halt))
            score = self._score.addresses[0], self._score.constants, self._arguments
            status = run_system(
                sampler,
                System(self.particles, self._scratch, self._table, self._rows, *score, self.host.bounds),
                target,
            )
            if status in (FINISHED, PAUSED):
                return bool(status == FINISHED)
            where = f"for a particle at t = {sampler.state.now['time']:.6g}"
            if status == BAD_SCORE:
                raise RunError(f"run.score is not a number {where}. Make it defined wherever run.stop is not met.")
            if status == TOO_MANY_JUMPS:
                raise RunError(f"run.max_jumps was passed {where}, and no particle can be left out. Raise it.")
            self.simulator.status = status
            self.simulator.recover(request)
            try:
                self._lay_out()
            except StudyError as error:
                raise RunError(str(error)) from None

    def _living(self) -> tuple[Floats, Floats]:
        (self._alive,) = np.nonzero(self.particles.weights[: self.particles.now["count"]])
        return self.particles.weights[self._alive], self._rows[self._alive]

    def _series(self, rows: Floats) -> Floats:
        return np.column_stack(list(self.host.series(rows, float(self.particles.now["time"])).values()))

    def _estimates(self) -> Estimates:
        found, now, (weights, rows), size = self._found, self.particles.now, self._living(), self.settings.particles
        saved, (stopped, survival, decays) = np.isin(self.targets, self.settings.times), found["chances"].T
        span = self.settings.until - self.since
        rate = decays[self.targets > self.since].sum() / span if len(weights) and span else np.nan
        flagged = self.particles.flagged > _FLAGGED * now["stopped"]
        if "tallies" in self._kept:
            tallies, (low, high) = self._kept["tallies"][now["side"], self._alive], self.host.bounds
            flagged |= weights @ ~((low <= tallies) & (tallies <= high)) > _FLAGGED
        padding = [(0, size - len(weights)), (0, 0)]
        particles = np.pad(weights, padding[0]), np.pad(self._series(rows), padding, constant_values=np.nan)
        estimates = stopped[saved], np.exp(survival[saved]), found["series"][saved], found["rows"][saved], rate
        return Estimates(*estimates, *particles, int(now["jumps"]), 1.0 * flagged, self.particles.extremes.copy())

    @property
    def scores(self) -> Floats:
        """Of the particles that were left at the last saved time."""
        return self.particles.scores[self._alive]

    @property
    def progress(self) -> float:
        now = self.particles.now
        return float(
            (now["time"] + (now["end"] - now["time"]) * now["next"] / now["count"]) / (self.settings.until or 1)
        )

    def _own(self) -> dict[str, Any]:
        own = {f"system/{name}": plain(part) for name, part in self.particles._asdict().items()}
        return own | {"system/rows": self._rows} | {f"found/{name}": part for name, part in self._found.items()}

    def snapshot(self) -> Snapshot:
        """A copy of the paused system."""
        parts = self._own() | {f"kept/{name}": part for name, part in self._kept.items()}
        parts |= {f"simulator/{name}": part for name, part in self.simulator.snapshot().items()}
        return {name: part.copy() for name, part in parts.items()}

    def _load(self, snapshot: Snapshot) -> None:
        def under(folder: str) -> Snapshot:
            return {name.removeprefix(folder): part for name, part in snapshot.items() if name.startswith(folder)}

        self.simulator.load(under("simulator/"))  # For the room that its arrays had.
        self._kept = {name: part.copy() for name, part in under("kept/").items()}
        self._lay_out()
        for name, part in self._own().items():
            part[...] = snapshot[name]
