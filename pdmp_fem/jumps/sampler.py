"""The one way to run a path: what every event loop provides, and the loop over paths that they all share.

An event loop is a subclass of `Sampler`, and gives the operations below their compiled meaning with `implements`.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import implements, inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.recorder import LATE, PATH, SAVED, Recorder, next_due
from pdmp_fem.jumps.outcomes import ABSORBED, BRANCH, FINISHED, RESUME, RUNNING, STOPPED, TOO_MANY_JUMPS, Paths, Request
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.jumps.stopping import FOREVER, StopCondition, first_time
from pdmp_fem.jumps.streams import open_stream


class Limits(NamedTuple):
    """Where every path ends, unless it stops first."""

    until: float
    horizon: float  # `until`, as late as a saved time is, and finite.
    max_jumps: int

    @classmethod
    def of(cls, settings: Settings) -> "Limits":
        return cls(float(settings.until), min(settings.until * LATE, FOREVER), settings.max_jumps or 10**10)


class Sampler(NamedTuple):
    """One thread's event loop. Its first three parts are named tuples of the loop's own."""

    model: Any  # Constant. It has the `limits`.
    state: Any  # All that the future depends on. It has `now`, with `time` and `jumps`; a `stream`; and `tallies`.
    work: Any  # Scratch and caches, which never change a result.
    stop: StopCondition
    recorder: Recorder
    request: Request = Request()


# Merged into one function, a whole event loop would take minutes to compile.
Sampler.INLINED = False  # type: ignore[attr-defined]


def initialise(sampler: Sampler) -> int:
    """Put the state at its start. Its time, jumps and tallies are 0 and its stream is open. Returns the status."""
    raise NotImplementedError


def advance(sampler: Sampler) -> int:
    """Run the path until it ends, or until `pauses`. Returns the status."""
    raise NotImplementedError


def observe(sampler: Sampler, time: float, out: Floats) -> None:
    """The series at a time before the next event."""
    raise NotImplementedError


def redraw(sampler: Sampler) -> None:
    """Draw again, from the present stream, each clock that was drawn ahead. By default there is none."""


def detach(sampler: Sampler) -> None:
    """Copy into the state whatever it has only borrowed from a cache. By default there is nothing."""


def finish(sampler: Sampler) -> None:
    """Complete the tallies of a path that has ended. By default they are complete."""


@implements(redraw, Sampler)
@implements(detach, Sampler)
@implements(finish, Sampler)
def _nothing(sampler: Sampler) -> None:
    pass


@inline
def pauses(sampler: Sampler, time: float) -> bool:
    """Whether to return `PAUSED`. Ask it only where the state holds everything: no random number may be in use."""
    return bool(sampler.request.halt[0] != 0 or time >= sampler.request.until)


@kernel
def save_before(sampler: Sampler, time: float, latest: float) -> None:
    """Save each time that is due before this one. Those after `latest` get the series there."""
    recorder, cursor = sampler.recorder, sampler.recorder.cursor
    while next_due(recorder) < time:
        observe(sampler, min(recorder.times[cursor[SAVED]], latest), recorder.series[cursor[PATH], cursor[SAVED]])
        cursor[SAVED] += 1


@inline
def wait_for(sampler: Sampler, flow: Any, counts: Any, event: float, jumps: int) -> tuple[int, float]:
    """Move the clock to the next event, or to the path's end if that is sooner, and save the times on the way.

    `jumps` is held against `max_jumps`. The stop is judged on the `counts` and the `flow`. Returns the status and the
    wait.
    """
    limits, now, time, status = sampler.model.limits, sampler.state.now, event, RUNNING
    if not event <= limits.horizon:
        time, status = limits.horizon, FINISHED
    elif jumps >= limits.max_jumps:
        status = TOO_MANY_JUMPS
    wait = time - now.time
    if len(sampler.stop.program.codes):
        met = first_time(flow, sampler.stop, counts, now.time, 0.0, wait)
        if met < np.inf:
            time, wait, status = now.time + met, met, STOPPED
    if next_due(sampler.recorder) < time:
        save_before(sampler, time, time)
    now.time = time
    return status, wait


@inline
def _close(sampler: Sampler, paths: Paths, row: int, status: int) -> None:
    """Complete an ended path's row. At later times, one that stopped keeps its state, and one cut off is NaN."""
    state, until = sampler.state, sampler.model.limits.until
    state.now.time = min(state.now.time, until)
    if status == TOO_MANY_JUMPS:
        for saved in range(sampler.recorder.cursor[SAVED], paths.series.shape[1]):
            for k in range(paths.series.shape[2]):
                paths.series[row, saved, k] = np.nan
    else:
        save_before(sampler, np.inf, state.now.time)
    finish(sampler)
    paths.status[row] = ABSORBED if status == FINISHED and until == np.inf else status
    paths.end_time[row], paths.jumps[row] = state.now.time, state.now.jumps
    for k in range(len(state.tallies)):
        paths.tallies[row, k] = state.tallies[k]


@scalar_entry
def run_paths(whole: Sampler, paths: Paths, start: int) -> int:
    """Fill the rows of `paths`, whose series are the recorder's, and return how many ended.

    If not all did, the next row's status says why, and that path's state is the sampler's.
    """
    sampler, done = by_address(whole), 0
    state, cursor = sampler.state, sampler.recorder.cursor
    while done < len(paths.status):
        cursor[PATH], status = done, RUNNING
        sampler.recorder.events.cursor[PATH] = sampler.request.first + done
        if done or start != RESUME:
            open_stream(state.stream, sampler.request.seed, sampler.request.first + done)
        if done or start < RESUME:
            state.now.time, state.now.jumps, cursor[SAVED] = 0.0, 0, 0
            for k in range(len(state.tallies)):
                state.tallies[k] = 0.0
            status = initialise(sampler)
        elif start == BRANCH:
            redraw(sampler)
        paths.status[done] = status = advance(sampler) if status == RUNNING else status
        if status > TOO_MANY_JUMPS:
            break
        _close(sampler, paths, done, status)
        done += 1
    keep_alive(whole)
    return done
