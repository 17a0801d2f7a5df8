"""What happens at an instant: a jump, the forced jumps that follow from it, and the stop."""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.flows.ode import state as fields
from pdmp_fem.flows.ode.borders import settle_on_borders
from pdmp_fem.flows.ode.event_location import refresh
from pdmp_fem.flows.ode.relaxation import RESTS, START, UNSTABLE, find_relaxation
from pdmp_fem.flows.ode.state import MOST_FLIPS, UNDERFLOW, copy, operate, reconcile
from pdmp_fem.flows.recorder import SERIES, add_event
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid import rate_tree
from pdmp_fem.jumps.hybrid import system as codes
from pdmp_fem.jumps.hybrid.draws import clear_draws, count_draws, make_draws
from pdmp_fem.jumps.hybrid.rounding import round_counts
from pdmp_fem.jumps.hybrid.system import State, System, Work
from pdmp_fem.jumps.hybrid.timetable import EARLY, mark_due
from pdmp_fem.jumps.outcomes import FAILED, RUNNING, STOPPED, TOO_MANY_JUMPS
from pdmp_fem.jumps.streams import uniform

CASCADE = 100_000  # The most forced jumps at one instant.


@inline
def fail(state: State, failure: int, culprit: int, value: float) -> int:
    state.now.failure, state.now.culprit, state.now.value = failure, culprit, value
    return FAILED


@inline
def find_amounts(system: System, work: Work, channel: int) -> None:
    if system.channels.effects[channel]:
        call(system.channels.effects[channel], work.flow.values, system.channels.constants, work.amounts)
    else:
        copy(system.channels.amounts[channel], work.amounts, len(work.amounts))


@on_demand
def go_to_rest(system: System, state: State, work: Work) -> int:
    """Set an averaged process's continuous variables to their rest point for the present counts and time."""
    values, start, size = work.flow.values, work.kept, len(system.initial)
    copy(system.initial, start, size)
    copy(values, start, 1 + system.channels.counts)
    start[size] = values[0] if len(system.equations.moving) else 0.0
    row = work.relaxations.memory[find_relaxation(work.relaxations, start)]
    if row[0] != RESTS:
        return fail(state, codes.UNSTABLE_REST_POINT if row[0] == UNSTABLE else codes.NO_REST_POINT, 0, 0.0)
    for slot in range(1 + system.channels.counts, size):
        values[slot] = row[START + size + 1 + slot]
    for i in range(len(work.flow.depth)):
        work.flow.depth[i] = 0.0
    if system.channels.extinct:
        state.tallies[codes.EXTINCT] += state.now.extinct * (values[0] - state.now.since)
        call(system.channels.extinct, values, system.channels.constants, work.amounts)
        state.now.extinct, state.now.since = work.amounts[0] != 0, values[0]
    return RUNNING


@on_demand
def log_jump(system: System, state: State, work: Work, channel: int) -> None:
    values, shown = work.flow.values, work.buffer
    for slot in range(len(values)):
        shown[slot] = 0.0 if abs(values[slot]) == UNDERFLOW else values[slot]
    out = work.events.rows[add_event(work.events, state.now.jumps, values[0], channel), SERIES:]
    call(system.channels.series, shown, system.channels.constants, out)


@inline
def checked(system: System, slot: int, value: float) -> tuple[float, bool]:
    """A variable's new value, without a count's rounding error; and whether the variable can have it."""
    if slot > system.channels.counts:
        return value, np.isfinite(value)
    value = np.rint(value) if system.whole and abs(value - np.rint(value)) < 1e-9 else value
    return value, 0 <= value < np.inf and (not system.whole or value == np.rint(value) <= 2.0**53)


@on_demand
def drawn_jump(system: System, state: State, work: Work, channel: int) -> bool:
    """Make a jump with draws on the time and the counts in `work.buffer`. If it fails, they are the path's."""
    channels, values, amounts = system.channels, work.buffer, work.amounts
    make_draws(system.draws, channel, values, state.stream, work.before)
    call(channels.effects[channel], values, channels.constants, amounts)
    size = 0
    while size < len(amounts) and channels.targets[channel, size] <= channels.counts:
        slot = channels.targets[channel, size]
        value = amounts[size] + (0.0 if channels.replaces[channel, size] else values[slot])
        amounts[size], sound = checked(system, slot, value)
        if not sound:
            copy(values, work.flow.values, len(system.initial))
            state.now.slot = slot
            return fail(state, codes.BAD_VALUE, channel, value) != FAILED
        size += 1
    for j in range(size):
        values[channels.targets[channel, j]] = amounts[j]
    return True


@kernel
def jump(system: System, state: State, work: Work, channel: int) -> int:
    channels, flow, values = system.channels, work.flow, work.flow.values
    if state.now.jumps == system.limits.max_jumps:
        return TOO_MANY_JUMPS
    amounts, resting = channels.amounts[channel], flow.now.resting
    if channels.effects[channel]:
        amounts = work.amounts
        if system.equations.fields:
            flow.now.channel = channel
            operate(flow, fields.BEFORE_JUMP, uniform(state.stream) if channels.sites[channel] else 0.0, values)
        if count_draws(system.draws, channel):
            make_draws(system.draws, channel, values, state.stream, work.buffer)
        if system.equations.fields and not operate(flow, fields.EFFECT, 0.0, values):
            return fail(state, codes.BAD_FIELD, channel, np.nan)
        call(channels.effects[channel], values, channels.constants, amounts)
    # With many variables and no flow, a copy of them all would be most of the cost.
    copy(values, work.before, 0 if system.tree.slot and not len(system.equations.moving) else len(values))
    for j in range(len(amounts)):
        slot = channels.targets[channel, j]
        if slot == len(values) - 1:
            break
        work.before[slot] = values[slot]
        value, sound = checked(system, slot, amounts[j] + (0.0 if channels.replaces[channel, j] else values[slot]))
        if not sound:
            for earlier in channels.targets[channel, :j]:
                values[earlier] = work.before[earlier]
            state.now.slot = slot
            return fail(state, codes.BAD_VALUE, channel, value)
        values[slot] = value
    if system.draws.slot:
        clear_draws(system.draws, channel, values)
    if system.equations.fields:
        operate(flow, fields.AFTER_JUMP, 0.0, values)
    state.now.jumps, state.now.silent = state.now.jumps + 1, False
    if system.tree.slot:
        rate_tree.update(system.tree, work.sums, values, channel, channels.targets[channel])
    if 0 < system.threshold < np.inf:
        round_counts(system, state, work)
    reconcile(system.equations, flow, work.before)
    flow.now.resting = resting and not channels.disturbs[channel]
    status = go_to_rest(system, state, work) if system.averaged else RUNNING
    if system.equations.switches:
        refresh(system.equations, flow, False)
    if work.events.limit:
        log_jump(system, state, work, channel)
    return status


@inline
def arrives(system: System, state: State, work: Work) -> bool:
    """Whether the path is at the timetable's next time. If so, the jumps of that time are now pending."""
    if work.flow.values[0] < state.now.scheduled * EARLY:
        return False
    work.flow.values[0] = state.now.scheduled
    state.now.scheduled = mark_due(system.timetable, state.pending, state.now.scheduled)
    return True


@kernel
def notice(system: System, state: State, work: Work) -> int:
    """Evaluate the conditions, and mark as pending the forced jumps whose conditions have turned true."""
    call(system.channels.conditions, work.flow.values, system.channels.constants, work.truths)
    for k in range(len(work.truths)):
        if np.isnan(work.truths[k]):
            return fail(state, codes.BAD_CONDITION, system.channels.random + k, np.nan)
    for k in range(len(state.armed)):
        state.pending[k] |= state.armed[k] and work.truths[k] != 0
        # Each site is armed on its own, so its jump comes again for as long as any is due.
        state.armed[k] = work.truths[k] == 0 or system.channels.sites[system.channels.random + k] > 0
    return RUNNING


@on_demand
def _react(system: System, state: State, work: Work) -> int:
    """Fire the forced jumps in turn. The stop counts if it holds after them all, or else if it held before."""
    status, values, forced = notice(system, state, work), work.flow.values, len(state.armed)
    met, fired, idle, k = work.truths[forced] != 0, 0, 0, 0
    if met:
        copy(values, work.flow.failed_at, len(values))
    while status == RUNNING and idle < forced:
        idle += 1
        if state.pending[k]:
            state.pending[k], state.now.last_forced, fired, idle = False, system.channels.random + k, fired + 1, 0
            if fired > CASCADE:
                return fail(state, codes.ENDLESS, system.channels.random + k, 0.0)
            status = jump(system, state, work, system.channels.random + k)
            status = notice(system, state, work) if status == RUNNING else status
        k = (k + 1) % forced
    if status != RUNNING or work.truths[forced] != 0:
        return STOPPED if status == RUNNING else status
    if met:
        copy(work.flow.failed_at, values, len(values))
    return STOPPED if met else RUNNING


@inline
def react(system: System, state: State, work: Work) -> int:
    return _react(system, state, work) if system.channels.conditions else RUNNING


@on_demand
def react_to_flips(system: System, state: State, work: Work) -> int:
    """React at the instant at which borders are met, and then just after it, once the flow has left them.

    A jump may turn the flow back, as a bounce does. Its condition is then false at once, however short the flight.
    """
    equations, flow = system.equations, work.flow
    if not system.channels.conditions:
        refresh(equations, flow, False)
        return RUNNING
    settle_on_borders(equations, flow, False)
    jumps = state.now.jumps
    status, left = _react(system, state, work), False
    for _ in range(2 * MOST_FLIPS):
        jumped, jumps = jumps != state.now.jumps, state.now.jumps
        if flow.now.failure or status != RUNNING or (left and not jumped):
            return fail(state, codes.BAD_FLOW, 0, 0.0) if flow.now.failure and status == RUNNING else status
        # A jump may have put the state on another border.
        left = not (jumped and settle_on_borders(equations, flow, False))
        if not left or settle_on_borders(equations, flow, True):
            status = _react(system, state, work)
    return fail(state, codes.ENDLESS, state.now.last_forced, 0.0)
