"""The event loop: exact jump times by thinning (Lewis and Shedler).

Candidates come at a rate that bounds the true one until the next jump. One that falls among the steady rates is a
jump with no look at the flow. The others are deaths by predation with the chance that the flow gives.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import entry, inline, kernel
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.handle import Handle, handle_of
from pdmp_fem.flows.interface import advance, begin, enter, observe, predation_bound, pressures, tally, trusted
from pdmp_fem.jumps.birth_death import BirthDeath, pick, steady_rates
from pdmp_fem.jumps.outcomes import ABSORBED, FINISHED, HALTED, STOPPED, TOO_MANY_JUMPS, UNTRUSTED, Request, halted
from pdmp_fem.jumps.stopping import FOREVER, Watch, first_time
from pdmp_fem.jumps.streams import Stream, exponential, open_stream, uniform

# After this many rejections the flow is moved on and bounded afresh.
_PATIENCE = 16
_NO_JUMP = -1


class Schedule(NamedTuple):
    initial: Integers
    times: Floats
    until: float
    max_jumps: int
    strict: bool  # Give a path up when its flow can no longer be trusted.


class Paths(NamedTuple):
    """Room for some paths. `series` holds the counts, then the flow's observables."""

    series: Floats  # (path, time, series)
    states: Floats  # (path, time, the flow's own coordinates)
    tallies: Floats  # (path, whatever the flow adds up)
    jumps: Integers
    excesses: Integers  # Candidates at which the rate passed its bound.
    status: Integers
    end_time: Floats


class _Work(NamedTuple):
    stream: Stream
    counts: Integers
    cumulative: Floats
    pressures: Floats
    request: Request


@kernel
def _save(flow: Any, counts: Integers, wait: float, paths: Paths, row: int, saved: int) -> None:
    for i in range(len(counts)):
        paths.series[row, saved, i] = counts[i]
    observe(flow, wait, paths.series[row, saved, len(counts) :], paths.states[row, saved])


@inline
def _predation(flow: Any, work: _Work, wait: float, level: float) -> tuple[int, float]:
    """The death that a candidate at this level is, if any; and the whole rate of predation."""
    pressures(flow, wait, work.pressures)
    channel, rate, types = _NO_JUMP, 0.0, len(work.counts)
    for i in range(types):
        rate += work.counts[i] * max(work.pressures[i], 0.0)
        channel = types + i if channel == _NO_JUMP and level < rate else channel
    return channel, rate


@kernel
def _finish(flow: Any, work: _Work, schedule: Schedule, paths: Paths, row: int, saved: int, status: int) -> int:
    """A path that stopped keeps its state. One that was cut off has none."""
    for k in range(saved, len(schedule.times)):
        _save(flow, work.counts, 0.0, paths, row, k)
        if status == TOO_MANY_JUMPS:
            paths.series[row, k] = np.nan
            paths.states[row, k] = np.nan
    tally(flow, paths.tallies[row])
    return UNTRUSTED if schedule.strict and not trusted(flow) else status


@kernel
def _path(flow: Any, chain: BirthDeath, schedule: Schedule, watch: Watch, work: _Work, paths: Paths, row: int) -> int:
    counts, times, types = work.counts, schedule.times, len(work.counts)
    time, saved, status = 0.0, 0, -1
    open_stream(work.stream, work.request.seed, work.request.first + row)
    for i in range(types):
        counts[i] = schedule.initial[i]
    paths.jumps[row] = paths.excesses[row] = 0
    begin(flow, counts)
    while status < 0:
        if halted(work.request, row):
            return HALTED
        if schedule.strict and not trusted(flow):
            break
        bound = predation_bound(flow, counts) if steady_rates(chain, counts, work.cumulative) else 0.0
        steady, wait, channel = work.cumulative[2 * types - 1], 0.0, _NO_JUMP
        for _ in range(_PATIENCE):
            wait += exponential(work.stream) / (steady + bound)
            level = uniform(work.stream) * (steady + bound)
            if not time + wait < min(schedule.until, FOREVER):
                wait, status = schedule.until - time, FINISHED if schedule.until < np.inf else ABSORBED
            elif level < steady:
                channel = pick(work.cumulative, level)
            else:
                channel, rate = _predation(flow, work, wait, level - steady)
                paths.excesses[row] += np.int64(rate > bound)
            if status >= 0 or channel != _NO_JUMP:
                break
        met = first_time(flow, watch, counts, time, 0.0, wait) if len(watch.program.codes) else np.inf
        if met < np.inf:
            wait, status = met, STOPPED
        elif channel != _NO_JUMP and paths.jumps[row] == schedule.max_jumps:
            status = TOO_MANY_JUMPS
        while saved < len(times) and times[saved] - time < wait:
            _save(flow, counts, times[saved] - time, paths, row, saved)
            saved += 1
        wait = wait if status != ABSORBED else max(times[-1] - time, 0.0)
        advance(flow, wait)
        time += wait
        if status < 0 and channel != _NO_JUMP:
            counts[channel - types * (channel >= types)] += 1 - 2 * (channel >= types)
            paths.jumps[row] += 1
            enter(flow, counts)
    paths.end_time[row] = time
    return _finish(flow, work, schedule, paths, row, saved, status)


def sample(flow: Any, chain: BirthDeath, schedule: Schedule, watch: Watch, request: Request, paths: Paths) -> int:
    """Fill `paths`, and return how many were finished. It returns early at a path that its flow cannot carry."""
    return _sample(handle_of(flow), chain, schedule, watch, request, paths)


@entry
def _sample(flow: Handle, chain: BirthDeath, schedule: Schedule, watch: Watch, request: Request, paths: Paths) -> int:
    types = len(schedule.initial)
    work = _Work(np.zeros(4, np.uint64), schedule.initial.copy(), np.zeros(2 * types), np.zeros(types), request)
    done = 0
    while done < len(paths.jumps):
        paths.status[done] = _path(
            by_address(flow),
            by_address(chain),
            by_address(schedule),
            by_address(watch),
            by_address(work),
            by_address(paths),
            done,
        )
        if paths.status[done] >= UNTRUSTED:
            break
        done += 1
    keep_alive((flow, chain, schedule, watch, work, paths))
    return done
