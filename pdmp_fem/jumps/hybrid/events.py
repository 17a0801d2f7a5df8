"""What happens at an instant: a jump, the forced jumps that follow from it, and the stop."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.flows.ode.borders import settle_on_borders
from pdmp_fem.flows.ode.rest import RESTS, START, UNSTABLE, find_way
from pdmp_fem.flows.ode.state import MOST_FLIPS, copy, reconcile, restart, share_out
from pdmp_fem.flows.ode.stepping import save
from pdmp_fem.flows.ode.watching import refresh
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.rounding import round_counts
from pdmp_fem.jumps.hybrid.system import (
    BAD_CONDITION,
    BAD_FLOW,
    BAD_RATE,
    BAD_VALUE,
    BARREN,
    ENDLESS,
    NO_REST_POINT,
    UNSTABLE_REST_POINT,
    System,
    Work,
)
from pdmp_fem.jumps.outcomes import FAILED, RUNNING, STOPPED, TOO_MANY_JUMPS, Ends, note_end
from pdmp_fem.jumps.streams import open_stream

_CASCADE = 100_000


@inline
def fail(work: Work, failure: int, culprit: int, value: float) -> int:
    work.tally.failure, work.tally.culprit, work.tally.value = failure, culprit, value
    return FAILED


@kernel
def _forgive(system: System, work: Work) -> bool:
    """Zero the rates that are negative by rounding, or only between two whole counts. False if another is bad."""
    channels, values, sizes = system.channels, work.flow.values, work.flow.spare
    slack = system.equations.accuracy if len(system.equations.moving) else 1e-12
    call(channels.magnitudes, values, channels.constants, sizes)
    for k in range(len(work.rates)):
        if -slack * sizes[k] - 1e-12 * work.tally.total <= work.rates[k] < 0 and np.isfinite(sizes[k]):
            work.rates[k] = 0.0
    for side in range(2 if system.threshold < np.inf else 0):
        copy(values, work.kept, len(values))
        for slot in range(1, 1 + channels.counts):
            work.kept[slot] = np.ceil(values[slot]) if side else np.floor(values[slot])
        call(channels.rates, work.kept, channels.constants, sizes)
        for k in range(len(work.rates)):
            work.rates[k] = 0.0 if work.rates[k] < 0 <= sizes[k] else work.rates[k]
    for k in range(len(work.rates)):
        if not 0 <= work.rates[k] < 1e300:
            fail(work, BAD_RATE, k, work.rates[k])
            return False
    return True


@inline
def total_rate(system: System, work: Work) -> float:
    """Fill in the rates. Their sum is NaN if one is negative or not finite."""
    channels, flow, rates = system.channels, work.flow, work.rates
    if len(rates) and flow.now.sliding:
        copy(flow.values, flow.trial, len(flow.values))
        share_out(system.equations, flow)
        call(channels.rates, flow.trial, channels.constants, rates)
    elif len(rates):
        call(channels.rates, flow.values, channels.constants, rates)
    total, sound = 0.0, True
    for k in range(len(rates)):
        total += rates[k]
        sound &= rates[k] >= 0
    if not (sound and total < 1e300):
        if not _forgive(system, work):
            return np.nan
        total = 0.0
        for k in range(len(rates)):
            total += rates[k]
    work.tally.total = total
    return total


@inline
def pick(rates: Floats, level: float) -> int:
    """With no branch, as none could be foreseen. `level` is under the rates' sum."""
    channel, running = 0, 0.0
    for k in range(len(rates) - 1):
        running += rates[k]
        channel += int(running <= level)
    return channel


@inline
def find_amounts(system: System, work: Work, channel: int) -> None:
    if system.channels.effects[channel]:
        call(system.channels.effects[channel], work.flow.values, system.channels.constants, work.amounts)
    else:
        copy(system.channels.amounts[channel], work.amounts, len(work.amounts))


@kernel
def go_to_rest(system: System, work: Work) -> int:
    """The averaged process's continuous variables, for these counts. Its fast flow has the time as a variable."""
    values, start, size = work.flow.values, work.kept, len(system.initial)
    copy(system.initial, start, size)
    copy(values, start, 1 + system.channels.counts)
    start[size] = values[0] if len(system.equations.moving) else 0.0
    row = work.ways.memory[find_way(work.ways, work.recorder, start)]
    if row[0] != RESTS:
        return fail(work, UNSTABLE_REST_POINT if row[0] == UNSTABLE else NO_REST_POINT, 0, 0.0)
    for slot in range(1 + system.channels.counts, size):
        values[slot] = row[START + size + 1 + slot]
    for i in range(len(work.flow.depth)):
        work.flow.depth[i] = 0.0
    if system.channels.barren:
        work.reported[BARREN] += work.tally.barren * (values[0] - work.tally.since)
        call(system.channels.barren, values, system.channels.constants, work.amounts)
        work.tally.barren, work.tally.since = work.amounts[0] != 0, values[0]
    return RUNNING


@kernel
def jump(system: System, work: Work, channel: int) -> int:
    channels, flow, values = system.channels, work.flow, work.flow.values
    if work.tally.jumps == system.timetable.max_jumps:
        return TOO_MANY_JUMPS
    find_amounts(system, work, channel)
    amounts, resting = work.amounts, flow.now.resting
    copy(values, work.before, len(values))
    for j in range(len(amounts)):
        slot = channels.targets[channel, j]
        value = amounts[j] + (0.0 if channels.replaces[channel, j] else values[slot])
        sound = np.isfinite(value)
        if slot <= channels.counts:
            value = np.rint(value) if system.whole and abs(value - np.rint(value)) < 1e-9 else value
            sound = sound and value >= 0 and (not system.whole or value == np.rint(value) <= 2.0**53)
        if not sound:
            copy(work.before, values, len(values))
            work.tally.slot = slot
            return fail(work, BAD_VALUE, channel, value)
        values[slot] = value
    work.tally.jumps, work.tally.silent = work.tally.jumps + 1, False
    if 0 < system.threshold < np.inf:
        round_counts(system, work)
    reconcile(system.equations, flow, work.before)
    flow.now.resting = resting and not channels.disturbs[channel]
    status = go_to_rest(system, work) if system.averaged else RUNNING
    if system.equations.switches:
        refresh(system.equations, flow, False)
    return status


@kernel
def notice(system: System, work: Work) -> int:
    """Mark the forced jumps whose conditions have turned true."""
    call(system.channels.conditions, work.flow.values, system.channels.constants, work.truths)
    for k in range(len(work.truths)):
        if np.isnan(work.truths[k]):
            return fail(work, BAD_CONDITION, system.channels.random + k, np.nan)
    for k in range(len(work.armed)):
        work.pending[k] |= work.armed[k] and work.truths[k] != 0
        work.armed[k] = work.truths[k] == 0
    return RUNNING


@kernel
def _react(system: System, work: Work) -> int:
    """Fire the forced jumps in turn. The stop counts if it holds after them all, or else if it held before."""
    status, values, forced = notice(system, work), work.flow.values, len(work.armed)
    met, fired, idle, k = work.truths[forced] != 0, 0, 0, 0
    if met:
        copy(values, work.flow.witness, len(values))
    while status == RUNNING and idle < forced:
        idle += 1
        if work.pending[k]:
            work.pending[k], work.tally.last_forced, fired, idle = False, system.channels.random + k, fired + 1, 0
            if fired > _CASCADE:
                return fail(work, ENDLESS, system.channels.random + k, 0.0)
            status = jump(system, work, system.channels.random + k)
            status = notice(system, work) if status == RUNNING else status
        k = (k + 1) % forced
    if status != RUNNING or work.truths[forced] != 0:
        return STOPPED if status == RUNNING else status
    if met:
        copy(work.flow.witness, values, len(values))
    return STOPPED if met else RUNNING


@inline
def react(system: System, work: Work) -> int:
    return _react(system, work) if system.channels.conditions else RUNNING


@kernel
def react_to_flips(system: System, work: Work) -> int:
    """React at the instant at which borders are met, and then just after it, once the flow has left them.

    A jump may turn the flow back, as a bounce does. Its condition is then false at once, however short the flight.
    """
    equations, flow = system.equations, work.flow
    if not system.channels.conditions:
        refresh(equations, flow, False)
        return RUNNING
    settle_on_borders(equations, flow, False)
    jumps = work.tally.jumps
    status, left = _react(system, work), False
    for _ in range(2 * MOST_FLIPS):
        jumped, jumps = jumps != work.tally.jumps, work.tally.jumps
        if flow.now.failure or status != RUNNING or (left and not jumped):
            return fail(work, BAD_FLOW, 0, 0.0) if flow.now.failure and status == RUNNING else status
        # A jump may have put the state on another border.
        left = not (jumped and settle_on_borders(equations, flow, False))
        if not left or settle_on_borders(equations, flow, True):
            status = _react(system, work)
    return fail(work, ENDLESS, work.tally.last_forced, 0.0)


@kernel
def begin(system: System, work: Work, start: Floats) -> int:
    """Put the path in a state, with every forced jump armed."""
    flow, tally = work.flow, work.tally
    restart(flow)
    for slot in range(len(flow.values)):
        flow.values[slot], work.before[slot] = start[slot] if slot < len(start) else 0.0, 0.0
    reconcile(system.equations, flow, work.before)
    tally.total, tally.since, tally.jumps, tally.steps, tally.last_forced, tally.barren = 0.0, 0.0, 0, 0, -1, False
    tally.silent = False
    for k in range(len(work.armed)):
        work.armed[k], work.pending[k] = True, False
    status = go_to_rest(system, work) if system.averaged else RUNNING
    refresh(system.equations, flow, False)
    return status


@kernel
def open_path(system: System, work: Work, row: int) -> int:
    open_stream(work.stream, work.request.seed, work.request.first + row)
    work.recorder.cursor[0], work.recorder.cursor[1] = row, 0
    for k in range(len(work.reported)):
        work.reported[k] = 0.0
    status = begin(system, work, system.initial)
    return react(system, work) if status == RUNNING else status


@kernel
def close_path(system: System, work: Work, ends: Ends, status: int) -> None:
    """A path that stopped keeps its state. One that was cut off has none."""
    values, recorder, row = work.flow.values, work.recorder, work.recorder.cursor[0]
    note_end(system.timetable, ends, row, status, values[0], work.tally.jumps)
    if status > TOO_MANY_JUMPS:
        return
    values[0] = ends.end_time[row]
    while recorder.cursor[1] < len(recorder.times):
        save(recorder, values)
        for k in range(recorder.series.shape[2] if status == TOO_MANY_JUMPS else 0):
            recorder.series[row, recorder.cursor[1] - 1, k] = np.nan
    # A state with no way out does no harm, as nothing can come back from it.
    work.reported[BARREN] += (work.tally.barren and work.tally.total > 0) * (values[0] - work.tally.since)
    copy(work.reported, ends.tallies[row], len(work.reported))
