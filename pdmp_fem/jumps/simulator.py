"""An event loop, driven from Python: paths in batches, and a path's state as arrays that can be copied and stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import RunError
from pdmp_fem.flows.recorder import SAVED, EventLog, new_event_log
from pdmp_fem.jumps.outcomes import BRANCH, FINISHED, NEW, PAUSED, RESUME, Paths, Request
from pdmp_fem.jumps.sampler import Sampler, run_paths

Snapshot = dict[str, NDArray[Any]]
_LOG_NUMBERS, _BATCH_NUMBERS = 2**19, 2**20


def plain(part: Any) -> NDArray[Any]:
    """A view of an array or of a record, as bytes if it has named fields."""
    array: Any = part.base if isinstance(part, np.void) else part
    return array.view(np.uint8) if array.dtype.names else array


class Simulator:
    """One thread's paths of one process. `width` is how many numbers a path saves at each time.

    When a call returns with fewer paths than were asked for, the next one has paused. Its `snapshot` holds all of its
    past and its future, so a path that is stored and loaded goes on bit for bit as if it had not been.
    """

    INSTANT = 2  # The most jumps that can come before a path may next pause.
    RECORDS: tuple[str, ...] = ()

    def __init__(self, sampler: Sampler, width: int) -> None:
        self.sampler, self.width, self.status, self.recorded = sampler, width, FINISHED, np.zeros((0, width))
        self._log = new_event_log()

    def batches(self, request: Request, count: int, start: int = NEW) -> Iterator[Paths]:
        """The paths as they end, in order. `start` says how the first begins."""
        while count:
            paths = self._run(request, count, start)
            if done := len(paths.status):
                yield paths
            request, count = request._replace(first=request.first + done), count - done
            if self.status == PAUSED:
                return
            start = NEW if self.status == FINISHED else self.recover(request)

    def sample(self, request: Request, count: int, start: int = NEW) -> Paths | None:
        """The paths of `batches`, together; or None if the first has paused."""
        batches = list(self.batches(request, count, start))
        return (
            Paths._make(map(np.concatenate, zip(*batches, strict=True))) if batches[1:] else next(iter(batches), None)
        )

    def events(self, seed: int, count: int, width: int) -> Iterator[tuple[Floats, Integers]]:
        """Run the first paths with a log of events, which have `width` series.

        Each time that it fills, and at the end, give its rows, and the jumps of the paths that have ended meanwhile.
        """
        log, done, start = new_event_log(_LOG_NUMBERS // (width + 4), self.INSTANT, width), 0, NEW
        self._use_log(log)
        try:
            while True:
                ended = [np.zeros(0, np.int64)]
                while done < count and not log.full[0]:
                    size = max(1, _BATCH_NUMBERS // (len(self.sampler.recorder.times) * self.width))
                    for paths in self.batches(Request(seed, done, log.full), min(size, count - done), start):
                        ended, done = [*ended, paths.jumps], done + len(paths.jumps)
                    start = RESUME if self.status == PAUSED else NEW
                if log.cursor[SAVED] > len(log.rows):
                    raise RunError(f"run.events: over {self.INSTANT:,} jumps came at one instant, too many to keep.")
                yield log.rows[: log.cursor[SAVED]].copy(), np.concatenate(ended)
                log.cursor[SAVED] = log.full[0] = 0
                if done == count:
                    return
        finally:
            self._use_log(new_event_log())

    def _use_log(self, log: EventLog) -> None:
        self._log = log

    @property
    def progress(self) -> float:
        """The share of its run that the paused path has done."""
        now, limits = self.sampler.state.now, self.sampler.model.limits
        return float(max(now["time"] / (limits.until or 1), now["jumps"] / limits.max_jumps))

    def snapshot(self) -> Snapshot:
        """A copy of the paused path: its state, and the series that it has saved."""
        return {name: plain(part).copy() for name, part in self._state().items()} | {"recorded": self.recorded.copy()}

    def load(self, snapshot: Snapshot) -> int:
        """Make the snapshot's path the paused one, and return how to start it."""
        self.recorded = snapshot["recorded"]
        for name, part in self._state().items():
            plain(part)[tuple(map(slice, snapshot[name].shape))] = snapshot[name]
        return RESUME

    def branch(self) -> int:
        """Make the paused path the origin of a new one, which takes its request's stream. Returns how to start it."""
        return BRANCH

    def lasting(self) -> dict[str, Any]:
        """The parts of the state that a particle must carry: all but what a path records."""
        return {name: part for name, part in self._state().items() if name not in self.RECORDS}

    def shrink(self) -> None:
        """Leave the state no more room than it needs to start, as each particle has a copy of it."""

    def _state(self) -> dict[str, Any]:
        """The arrays and records of the state themselves, by name."""
        parts = self.sampler.state._asdict()
        inner = {name: parts.pop(name) for name, part in list(parts.items()) if isinstance(part, tuple)}
        return parts | {f"{name}.{k}": each for name, part in inner.items() for k, each in enumerate(part)}

    def recover(self, request: Request) -> int:
        """Deal with the `status` that has interrupted the request's first path, and return how to start it again."""
        raise NotImplementedError

    def _run(self, request: Request, count: int, start: int) -> Paths:
        """Up to `count` paths, in one call of the kernel."""
        recorder, tallies = self.sampler.recorder, np.zeros((count, len(self.sampler.state.tallies)))
        series = np.empty((count, len(recorder.times), self.width))
        paths = Paths(series, np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros(count), tallies)
        if start >= RESUME:
            recorder.cursor[SAVED], series[0, : len(self.recorded)] = len(self.recorded), self.recorded
        request = request._replace(until=float(request.until))
        sampler = self.sampler._replace(recorder=recorder._replace(series=series, events=self._log), request=request)
        done = run_paths(sampler, paths, start)
        self.status = paths.status[done] if done < count else FINISHED
        self.recorded = series[done, : recorder.cursor[SAVED]] if done < count else self.recorded
        return paths.select(slice(done))
