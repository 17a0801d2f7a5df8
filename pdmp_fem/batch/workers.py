"""The threads that compute on one rank. The main thread stays free for signals, messages and progress."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pdmp_fem.batch.journal import Journal
from pdmp_fem.batch.ledger import TASK_SECONDS, Receipt, Task
from pdmp_fem.batch.team import portable
from pdmp_fem.errors import RunError, StudyError
from pdmp_fem.models.job import Halt, Job
from pdmp_fem.results.piece import Piece

THREAD_NAME = "pdmp-fem worker"
# In seconds. A task is paused after the first. A long path is then stored at growing intervals, up to the second.
_OVERRUN, _LONGEST = 4 * TASK_SECONDS, 60.0
_GRACE = 1.5


class Report(NamedTuple):
    """A finished task, with its piece unless the worker has saved it; a failure; or only the state of a long path."""

    receipt: Receipt | None
    piece: Piece | None = None
    failure: BaseException | None = None


@dataclass
class _Shared:
    """What the main thread shares with one worker: its flag, when its task began, and when to pause that."""

    halt: Halt = field(default_factory=lambda: np.zeros(1, np.int64))
    since: float = np.inf
    due: float = np.inf


def in_context(error: Exception, place: str, paths: range) -> Exception:
    """A copy of the error, whose message names its sweep point and its paths."""
    where = [f"at {place}"] * bool(place)
    if paths:
        where.append(f"in path {paths[0]}" if len(paths) == 1 else f"in one of paths {paths[0]} to {paths[-1]}")
    suffix = f" This happened {', '.join(where)}." if where else ""
    named = (StudyError if isinstance(error, StudyError) else RunError)(f"{str(portable(error)).rstrip('.')}.{suffix}")
    named.__cause__ = error
    return named


class Workers:
    """One rank's pool of threads, with a queue of tasks and a queue of reports."""

    def __init__(self, job: Job, seed: int, count: int, journal: Journal | None, label: Callable[[int], str]) -> None:
        self.job, self.seed, self.journal, self.label = job, seed, journal, label
        self.busy = 0
        self._shared = [_Shared() for _ in range(count)]
        self._tasks: queue.SimpleQueue[tuple[Task, Piece | None, Piece | None] | None] = queue.SimpleQueue()
        self._reports: queue.SimpleQueue[Report] = queue.SimpleQueue()
        self._stopping = False
        # Daemons: a set-up cannot be interrupted, and must not hold a process that is told to end.
        self._threads = [
            threading.Thread(target=self._serve, args=[shared], name=THREAD_NAME, daemon=True)
            for shared in self._shared
        ]
        for thread in self._threads:
            thread.start()

    def submit(self, task: Task, setup: Piece | None, state: Piece | None) -> None:
        """Queue a task, with its point's set-up if it has paths, and with its first path's state if that has begun."""
        self.busy += 1
        self._tasks.put((task, setup, state))

    def reports(self, wait: float) -> Iterator[Report]:
        """The reports that have come in, after waiting this long for the first. It pauses the tasks that overrun."""
        for shared in self._shared:
            if time.monotonic() > shared.due or self._stopping:
                shared.halt[0] = 1
        with contextlib.suppress(queue.Empty):
            while True:
                report, wait = self._reports.get(timeout=wait), 0
                self.busy -= bool(report.receipt or report.failure)
                yield report

    def stop(self) -> Iterator[Report]:
        """End the threads, and give what they had finished."""
        self._stopping, deadline = True, time.monotonic() + _GRACE
        for _ in self._shared:
            self._tasks.put(None)
        while self.busy and time.monotonic() < deadline:
            yield from self.reports(0.01)
        for thread in self._threads:
            thread.join(max(0.0, deadline - time.monotonic()))

    def _serve(self, shared: _Shared) -> None:
        while order := self._tasks.get():
            shared.since, shared.due, shared.halt[0] = time.monotonic(), time.monotonic() + _OVERRUN, 0
            try:
                report = self._perform(*order, shared)
            except Exception as error:
                report = Report(None, failure=error)
            shared.due = np.inf
            self._reports.put(report)

    def _first_failing(self, setup: Piece, paths: range, halt: Halt) -> range:
        """The first of these paths that fails, by bisection: a path does not depend on the others in its task."""
        while len(paths) > 1 and not halt[0]:
            half = paths[: len(paths) // 2]
            try:
                paths = paths[len(self.job.sample(setup, self.seed, half, halt).paths) :]
            except Exception:
                paths = half
        return paths

    def _sample(self, task: Task, setup: Piece, state: Piece | None, shared: _Shared) -> Piece:
        """Run a task until a path ends, or the run does. At each earlier pause, the first path's state is stored."""
        while (state := self.job.sample(setup, self.seed, task.paths, shared.halt, state)).kind == "state":
            paused = time.monotonic()
            if self.journal:
                self.journal.add(state)
            self._reports.put(Report(None, replace(state, arrays={}) if self.journal else state))
            if self._stopping:
                break
            interval = max(_OVERRUN, min((paused - shared.since) / 10, _LONGEST), 20 * (time.monotonic() - paused))
            shared.due, shared.halt[0] = time.monotonic() + interval, 0
        return state

    def _perform(self, task: Task, setup: Piece | None, state: Piece | None, shared: _Shared) -> Report:
        try:
            piece = self._sample(task, setup, state, shared) if setup else self.job.solve(task.points, None)
        except Exception as error:
            place = self.label(task.points[0])
            place += " or another point of its block" * (len(task.points) > 1)
            paths = self._first_failing(setup, task.paths, shared.halt) if setup else task.paths
            raise in_context(error, place, paths) from error
        seconds = piece.facts["seconds_paths" if setup else "seconds_solving"] = time.monotonic() - shared.since
        size = sum(variable.values.nbytes for variable in piece.variables.values())
        receipt = Receipt(task, piece.paths, seconds, size)
        if setup and not piece.paths:
            return Report(receipt)
        # A set-up goes to the coordinator, which passes it on with the point's paths.
        if self.journal is None or self._stopping or (self.job.paths and not setup):
            return Report(receipt, piece)
        self.journal.add(piece)
        return Report(receipt)


def sample_within(job: Job, setup: Piece, seed: int, paths: range, seconds: float) -> Piece:
    """As `Job.sample`, halted after this long."""
    halt = np.zeros(1, np.int64)
    timer = threading.Timer(seconds, halt.fill, [1])
    timer.start()
    try:
        return job.sample(setup, seed, paths, halt)
    finally:
        timer.cancel()
