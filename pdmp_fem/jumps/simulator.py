"""An event loop, driven from Python: paths in batches, and a path's state as arrays that can be copied and stored."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.flows.recorder import SAVED
from pdmp_fem.jumps.outcomes import BRANCH, FINISHED, NEW, PAUSED, RESUME, Paths, Request
from pdmp_fem.jumps.sampler import Sampler, run_paths

Snapshot = dict[str, NDArray[Any]]


def _plain(part: Any) -> NDArray[Any]:
    """A view of an array or of a record, as bytes if it has named fields."""
    array: Any = part.base if isinstance(part, np.void) else part
    return array.view(np.uint8) if array.dtype.names else array


class Simulator:
    """One thread's paths of one process. `width` is how many numbers a path saves at each time.

    When a call returns with fewer paths than were asked for, the next one has paused. Its `snapshot` holds all of its
    past and its future, so a path that is stored and loaded goes on bit for bit as if it had not been.
    """

    def __init__(self, sampler: Sampler, width: int) -> None:
        self.sampler, self.width, self.status, self.recorded = sampler, width, FINISHED, np.zeros((0, width))

    def batches(self, request: Request, count: int, start: int = NEW) -> Iterator[Paths]:
        """The paths as they end, in order. `start` says how the first begins."""
        while count:
            paths = self._run(request, count, start)
            if done := len(paths.status):
                yield paths
            request, count = request._replace(first=request.first + done), count - done
            if self.status == PAUSED:
                return
            start = NEW if self.status == FINISHED else self._recover(request)

    def sample(self, request: Request, count: int, start: int = NEW) -> Paths | None:
        """The paths of `batches`, together; or None if the first has paused."""
        batches = list(self.batches(request, count, start))
        return (
            Paths._make(map(np.concatenate, zip(*batches, strict=True))) if batches[1:] else next(iter(batches), None)
        )

    @property
    def progress(self) -> float:
        """The share of its run that the paused path has done."""
        now, limits = self.sampler.state.now, self.sampler.model.limits
        return float(max(now["time"] / (limits.until or 1), now["jumps"] / limits.max_jumps))

    def snapshot(self) -> Snapshot:
        """A copy of the paused path: its state, and the series that it has saved."""
        return {name: _plain(part).copy() for name, part in self._state().items()} | {"recorded": self.recorded.copy()}

    def load(self, snapshot: Snapshot) -> int:
        """Make the snapshot's path the paused one, and return how to start it."""
        self.recorded = snapshot["recorded"]
        for name, part in self._state().items():
            _plain(part)[tuple(map(slice, snapshot[name].shape))] = snapshot[name]
        return RESUME

    def branch(self) -> int:
        """Make the paused path the origin of a new one, which takes its request's stream. Returns how to start it."""
        return BRANCH

    def _state(self) -> dict[str, Any]:
        """The arrays and records of the state themselves, by name."""
        parts = self.sampler.state._asdict()
        inner = {name: parts.pop(name) for name, part in list(parts.items()) if isinstance(part, tuple)}
        return parts | {f"{name}.{k}": each for name, part in inner.items() for k, each in enumerate(part)}

    def _recover(self, request: Request) -> int:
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
        sampler = self.sampler._replace(recorder=recorder._replace(series=series), request=request)
        done = run_paths(sampler, paths, start)
        self.status = paths.status[done] if done < count else FINISHED
        self.recorded = series[done, : recorder.cursor[SAVED]] if done < count else self.recorded
        return paths.select(slice(done))
