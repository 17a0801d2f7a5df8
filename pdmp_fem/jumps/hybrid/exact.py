"""Exact paths, by Davis's construction: a jump comes when the integrated total rate reaches an exponential level."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import implements, inline, on_demand
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.event_location import is_spent, refresh
from pdmp_fem.flows.ode.relaxation import round_off, skip_to_rest
from pdmp_fem.flows.ode.state import OBSERVE, Flow, copy, increment_at, operate
from pdmp_fem.flows.ode.stepping import evaluate_series, plan, record, take
from pdmp_fem.flows.recorder import next_due
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.events import arrives, drawn_jump, fail, go_to_rest, jump, log_jump, react, react_to_flips
from pdmp_fem.jumps.hybrid.rate_tree import rebuild
from pdmp_fem.jumps.hybrid.rates import choose_jump, pick, total_rate
from pdmp_fem.jumps.hybrid.start import begin, draw_start
from pdmp_fem.jumps.hybrid.system import BAD_FLOW, EXTINCT, OUT_OF_STEPS, State, System, Work
from pdmp_fem.jumps.outcomes import FAILED, FINISHED, PAUSED, RUNNING, TOO_MANY_JUMPS
from pdmp_fem.jumps.sampler import Sampler, advance, finish, initialise, observe, pauses, redraw, save_before
from pdmp_fem.jumps.streams import quick_exponential, uniform

_REVIEW = 1e-5  # Shorter steps of an averaged flow are within its own transients.


@on_demand
def sort_channels(system: System, state: State, work: Work) -> bool:
    """Mark as diffusive the jumps that change no count under the threshold, and say whether there is one."""
    channels, found = system.channels, False
    for k in range(channels.random):
        work.diffusive[k] = True
        for slot in channels.targets[k]:
            work.diffusive[k] &= slot > channels.counts or work.flow.values[slot] >= system.threshold
        found |= work.diffusive[k]
    return found and not state.now.silent


@inline
def _next_halt(system: System, state: State) -> float:
    """The time that no step may pass: the timetable's next, or the end."""
    return min(state.now.scheduled, system.limits.horizon)


@inline
def _draws_hold(sampler: Sampler, time: float) -> bool:
    """Make the jump with draws that the fast path has chosen, and return whether it could be made."""
    buffer = sampler.work.buffer
    buffer[0], channel = time, int(buffer[2 * sampler.model.channels.counts + 2]) - 1
    return drawn_jump(sampler.model, sampler.state, sampler.work, channel)


@inline
def _gillespie_fast_path(sampler: Sampler, due: float) -> tuple[float, float]:
    """Jumps that add constants to counts, or make draws, until the next needs more care or the path may pause.

    Returns the two random numbers that were drawn for that next jump; or NaN, if there is none in hand. Both are
    NaN if a draw has failed.
    """
    channels, now, values = sampler.model.channels, sampler.state.now, sampler.work.flow.values
    event, constants, stream, buffer = channels.event, channels.constants, sampler.state.stream, sampler.work.buffer
    time, allowed, size = values[0], sampler.model.limits.max_jumps - now.jumps, channels.counts + 1
    last, limit = 0 if sampler.work.events.limit else min(allowed, 2**20), min(due, sampler.request.until)
    drawing = sampler.model.draws.starts[len(channels.effects)] > 0
    copy(values, buffer, size)
    for done in range(last + 1):
        wait, share = quick_exponential(stream), uniform(stream)
        buffer[0] = share
        call(event, buffer, constants, buffer)
        total = buffer[0]
        if not (time + wait / total <= limit and buffer[size] >= 0 and total < 1e300) or done == last:
            break
        time += wait / total
        if drawing and buffer[2 * size] and not _draws_hold(sampler, time):
            return np.nan, np.nan
    # Which jumps take this path must not depend on where the path pauses, as the other may round differently.
    simple = time + wait / total <= due and buffer[size] >= 0 and total < 1e300 and done < allowed
    if simple and drawing and buffer[2 * size] and not _draws_hold(sampler, time + wait / total):
        return np.nan, np.nan
    copy(buffer[0 if simple else size :], values, size)
    values[0], now.jumps = time + wait / total if simple else time, now.jumps + done + simple
    return np.nan if simple else wait, share


@on_demand
def _gillespie(sampler: Sampler) -> int:
    """Gillespie's direct method, where nothing changes between jumps."""
    system, state, work, values = sampler.model, sampler.state, sampler.work, sampler.work.flow.values
    due = min(next_due(sampler.recorder), _next_halt(system, state))
    while not pauses(sampler, values[0]):
        if system.channels.event:
            total = total_rate(system, state, work) if work.events.limit else 0.0
            wait, share = _gillespie_fast_path(sampler, due)
            if np.isnan(wait):
                if np.isnan(share):
                    return FAILED
                if work.events.limit:
                    log_jump(system, state, work, pick(work.rates, share * total))
                continue
        else:
            wait, share = quick_exponential(state.stream), uniform(state.stream)
        total = total_rate(system, state, work)
        time, scheduled = values[0] + wait / total, False
        if not time <= due:
            if np.isnan(total):
                return FAILED
            # The wait has no memory, so it is drawn afresh after the timetable's jumps.
            time, scheduled = min(time, state.now.scheduled), state.now.scheduled <= time
            save_before(sampler, time, time)
            if time > system.limits.horizon:
                values[0] = system.limits.horizon
                return FINISHED
            values[0] = time
            scheduled = scheduled and arrives(system, state, work)
            due = min(next_due(sampler.recorder), _next_halt(system, state))
        values[0] = time
        status = RUNNING if scheduled else jump(system, state, work, choose_jump(system, work, share * total))
        status = react(system, state, work) if status == RUNNING else status
        if status != RUNNING or (system.threshold < np.inf and sort_channels(system, state, work)):
            return status
    return PAUSED


@inline
def out_of_steps(system: System, state: State) -> bool:
    state.now.steps += 1
    state.tallies[OUT_OF_STEPS] = state.now.steps > system.max_steps
    return bool(state.tallies[OUT_OF_STEPS])


@on_demand
def _is_over(sampler: Sampler) -> bool:
    """Whether a path with no end time has saved all its times, and can have no more jumps and no stop."""
    system = sampler.model
    now = sampler.state.now
    if min(system.limits.until, next_due(sampler.recorder), now.scheduled) < np.inf or now.total > 0:
        return False
    if system.equations.fields and not sampler.work.flow.now.resting:
        return False
    silent, settled = is_spent(system.equations, sampler.work.flow)
    return silent and (settled or not system.channels.conditions)


@inline
def _is_still(equations: Equations, flow: Flow) -> bool:
    """Whether the last step moved nothing by more than its accuracy."""
    calm = True
    for i in range(len(equations.moving)):
        size = 1.0 if equations.log_scale[i] else abs(flow.values[equations.moving[i]])
        calm &= abs(increment_at(flow, i, 1.0)) <= equations.accuracy * size
    return calm


@on_demand
def _with_flow(sampler: Sampler) -> int:
    """Steps of the flow, each of which ends at the next jump or flip of a switch, if it holds one."""
    system, state, work, now = sampler.model, sampler.state, sampler.work, sampler.state.now
    equations, flow, values = system.equations, work.flow, work.flow.values
    if np.isnan(now.level):
        now.level = quick_exponential(state.stream) if system.channels.random else np.inf
        now.patience = 0
        now.misses = 0
    level, may_skip = now.level, equations.timeless and system.channels.random > 0 and not system.averaged
    while not pauses(sampler, values[0]):
        if np.isnan(total_rate(system, state, work)):
            return FAILED
        if values[0] >= system.limits.horizon:
            return FINISHED
        fraction, jumps = plan(equations, flow, _next_halt(system, state), level)
        if flow.now.failure:
            return fail(state, BAD_FLOW, 0, 0.0)
        record(equations, flow, sampler.recorder, values[0], values[0] + fraction * flow.now.length)
        level = max(level - increment_at(flow, len(equations.moving), fraction), 1e-12)
        flipped, rested, status = take(equations, flow, fraction), flow.now.resting, RUNNING
        if flow.now.failure:
            return fail(state, BAD_FLOW, 0, 0.0)
        scheduled = arrives(system, state, work) or flow.now.due
        if flipped:
            status = react_to_flips(system, state, work)
        elif jumps:
            total = total_rate(system, state, work)
            if np.isnan(total):
                return FAILED
            if total > 0:
                if rested:
                    round_off(equations, values)
                    refresh(equations, flow, True)
                status = jump(system, state, work, choose_jump(system, work, total * uniform(state.stream)))
                status = react(system, state, work) if status == RUNNING else status
            level = quick_exponential(state.stream)
        elif not scheduled and out_of_steps(system, state):
            return TOO_MANY_JUMPS
        elif not scheduled and state.now.steps % 64 == 0 and _is_over(sampler):
            return FINISHED
        elif system.averaged and len(equations.moving) and flow.now.length > _REVIEW:
            # The rest point that it follows may have lost its stability, or its viability.
            status, flow.now.fresh = go_to_rest(system, state, work), False
            status = react(system, state, work) if status == RUNNING and refresh(equations, flow, False) else status
        if scheduled and status == RUNNING:
            status = react(system, state, work)
        if status != RUNNING or (system.threshold < np.inf and sort_channels(system, state, work)):
            return status
        # Rounding would take far longer to show that a flow has come to rest.
        calm = not jumps and flow.now.stiff and flow.now.length * flow.now.radius > 5 and _is_still(equations, flow)
        now.patience -= calm
        if ((jumps and rested) or (calm and now.patience < 0)) and not flow.now.resting and may_skip:
            if np.isnan(total_rate(system, state, work)):
                return FAILED
            level -= skip_to_rest(work.relaxations, flow, sampler.recorder, _next_halt(system, state), level)
            if calm:
                now.patience = now.misses = 0 if flow.now.resting else 2 * now.misses + 1
    now.level = level
    return PAUSED


@inline
def run_exactly(sampler: Sampler) -> int:
    """Run exactly to the path's end; or, with the status `RUNNING`, until a jump becomes diffusive."""
    equations = sampler.model.equations
    if len(equations.moving) or equations.watched or not equations.steady_rates or equations.fields:
        return _with_flow(sampler)
    return _gillespie(sampler)


class Exact(Sampler):
    """A hybrid process with every jump exact: a `System`, a `State` and a `Work`."""


@implements(initialise, Exact)
def _initialise(sampler: Sampler) -> int:
    system, state, work = sampler.model, sampler.state, sampler.work
    drawn = system.channels.start != 0 or system.equations.fields
    if drawn and draw_start(system, state, work) == FAILED:
        return FAILED
    status = begin(system, state, work, work.buffer[: len(system.initial)] if drawn else system.initial)
    return react(system, state, work) if status == RUNNING else status


@implements(advance, Exact)
def _advance(sampler: Sampler) -> int:
    if sampler.model.tree.slot:  # The state may be another path's.
        rebuild(sampler.model.tree, sampler.work.sums, sampler.work.flow.values)
    status = run_exactly(sampler)
    sampler.state.now.time = sampler.work.flow.values[0]
    return status


@implements(observe, Exact)
def _observe(sampler: Sampler, time: float, out: Floats) -> None:
    flow = sampler.work.flow
    copy(flow.values, flow.trial, len(flow.values))
    flow.trial[0] = time
    if sampler.model.equations.fields:
        operate(flow, OBSERVE, 0.0, out)
    evaluate_series(sampler.recorder, flow.trial, out)


@implements(redraw, Exact)
def _redraw(sampler: Sampler) -> None:
    sampler.state.now.level = np.nan


@implements(finish, Exact)
def _finish(sampler: Sampler) -> None:
    # A state with no way out does no harm, as nothing can come back from it.
    now = sampler.state.now
    sampler.state.tallies[EXTINCT] += (now.extinct and now.total > 0) * (now.time - now.since)
