"""Exact paths. A jump comes when the integral of the total rate reaches an exponential level, so no bound is needed."""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.rest import round_off, skip_to_rest
from pdmp_fem.flows.ode.state import Flow, copy, gain_at
from pdmp_fem.flows.ode.stepping import plan, record, save, take
from pdmp_fem.flows.ode.watching import is_spent, refresh
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.events import (
    close_path,
    fail,
    go_to_rest,
    jump,
    open_path,
    pick,
    react,
    react_to_flips,
    total_rate,
)
from pdmp_fem.jumps.hybrid.system import BAD_FLOW, OUT_OF_STEPS, System, Work
from pdmp_fem.jumps.outcomes import FAILED, FINISHED, HALTED, RUNNING, TOO_MANY_JUMPS, Ends, halted
from pdmp_fem.jumps.streams import quick_exponential, uniform

_REVIEW = 1e-5  # Shorter steps of an averaged flow are within its own transients.


@kernel
def sort_channels(system: System, work: Work) -> bool:
    """Mark as diffusive the jumps that change no count under the threshold, and say whether there is one."""
    channels, found = system.channels, False
    for k in range(channels.random):
        work.diffusive[k] = True
        for slot in channels.targets[k]:
            work.diffusive[k] &= slot > channels.counts or work.flow.values[slot] >= system.threshold
        found |= work.diffusive[k]
    return found and not work.tally.silent


@inline
def _hurry(system: System, work: Work, due: float) -> tuple[float, float]:
    """Simple jumps, until one needs more care. Returns the two random numbers that were drawn for that one."""
    channels, values, state, size = system.channels, work.flow.values, work.hurried, system.channels.counts + 1
    event, constants, stream = channels.event, channels.constants, work.stream
    time, left = values[0], min(system.timetable.max_jumps - work.tally.jumps, 2**20)
    copy(values, state, size)
    for done in range(left + 1):
        wait, share = quick_exponential(stream), uniform(stream)
        state[0] = share
        call(event, state, constants, state)
        total = state[0]
        if not (time + wait / total <= due and state[size] >= 0 and total < 1e300) or done == left:
            break
        time += wait / total
    copy(state[size:], values, size)
    values[0] = time
    work.tally.jumps += done
    return wait, share


@kernel
def _gillespie(system: System, work: Work) -> int:
    """Where nothing changes between jumps."""
    flow, recorder, values = work.flow, work.recorder, work.flow.values
    due = min(recorder.due[recorder.cursor[1]], system.timetable.horizon)
    while not halted(work.request, recorder.cursor[0]):
        if system.channels.event:
            wait, share = _hurry(system, work, due)
        else:
            wait, share = quick_exponential(work.stream), uniform(work.stream)
        total = total_rate(system, work)
        time = values[0] + wait / total
        if not time <= due:
            if np.isnan(total):
                return FAILED
            while recorder.due[recorder.cursor[1]] < time:
                copy(values, flow.trial, len(values))
                flow.trial[0] = recorder.times[recorder.cursor[1]]
                save(recorder, flow.trial)
            if time > system.timetable.horizon:
                values[0] = system.timetable.horizon
                return FINISHED
            due = min(recorder.due[recorder.cursor[1]], system.timetable.horizon)
        values[0] = time
        status = jump(system, work, pick(work.rates, share * total))
        status = react(system, work) if status == RUNNING else status
        if status != RUNNING or (system.threshold < np.inf and sort_channels(system, work)):
            return status
    return HALTED


@inline
def out_of_steps(system: System, work: Work) -> bool:
    work.tally.steps += 1
    work.reported[OUT_OF_STEPS] = work.tally.steps > system.max_steps
    return bool(work.reported[OUT_OF_STEPS])


@kernel
def _is_over(system: System, work: Work) -> bool:
    """Whether a path with no end time has saved all its times, and can have no more jumps and no stop."""
    if system.timetable.until < np.inf or work.recorder.cursor[1] < len(work.recorder.times) or work.tally.total > 0:
        return False
    silent, settled = is_spent(system.equations, work.flow)
    return silent and (settled or not system.channels.conditions)


@inline
def _calm(equations: Equations, flow: Flow) -> bool:
    """Whether the last step moved nothing by more than its accuracy."""
    calm = True
    for i in range(len(equations.moving)):
        size = 1.0 if equations.logged[i] else abs(flow.values[equations.moving[i]])
        calm &= abs(gain_at(flow, i, 1.0)) <= equations.accuracy * size
    return calm


@kernel
def _with_flow(system: System, work: Work) -> int:
    equations, flow, values = system.equations, work.flow, work.flow.values
    level = quick_exponential(work.stream) if system.channels.random else np.inf
    may_skip, patience, misses = equations.timeless and system.channels.random > 0 and not system.averaged, 0, 0
    while not halted(work.request, work.recorder.cursor[0]):
        if np.isnan(total_rate(system, work)):
            return FAILED
        if values[0] >= system.timetable.horizon:
            return FINISHED
        fraction, jumps = plan(equations, flow, system.timetable.horizon, level)
        if flow.now.failure:
            return fail(work, BAD_FLOW, 0, 0.0)
        record(equations, flow, work.recorder, values[0], values[0] + fraction * flow.now.length)
        level = max(level - gain_at(flow, len(equations.moving), fraction), 1e-12)
        flipped, rested, status = take(equations, flow, fraction), flow.now.resting, RUNNING
        if flow.now.failure:
            return fail(work, BAD_FLOW, 0, 0.0)
        if flipped:
            status = react_to_flips(system, work)
        elif jumps:
            total = total_rate(system, work)
            if np.isnan(total):
                return FAILED
            if total > 0:
                if rested:
                    round_off(equations, values)
                    refresh(equations, flow, True)
                status = jump(system, work, pick(work.rates, total * uniform(work.stream)))
                status = react(system, work) if status == RUNNING else status
            level = quick_exponential(work.stream)
        elif out_of_steps(system, work):
            return TOO_MANY_JUMPS
        elif work.tally.steps % 64 == 0 and _is_over(system, work):
            return FINISHED
        elif system.averaged and len(equations.moving) and flow.now.length > _REVIEW:
            # The rest point that it follows may have lost its stability, or its viability.
            status, flow.now.fresh = go_to_rest(system, work), False
            status = react(system, work) if status == RUNNING and refresh(equations, flow, False) else status
        if status != RUNNING or (system.threshold < np.inf and sort_channels(system, work)):
            return status
        # Rounding would take far longer to show that a flow has come to rest.
        calm = not jumps and flow.now.stiff and flow.now.length * flow.now.radius > 5 and _calm(equations, flow)
        patience -= calm
        if ((jumps and rested) or (calm and patience < 0)) and not flow.now.resting and may_skip:
            if np.isnan(total_rate(system, work)):
                return FAILED
            level -= skip_to_rest(work.ways, flow, work.recorder, system.timetable.horizon, level)
            if calm:
                misses = 0 if flow.now.resting else 2 * misses + 1
                patience = misses
    return HALTED


@inline
def run_exactly(system: System, work: Work) -> int:
    """To the path's end; or, with the status `RUNNING`, until a jump becomes diffusive."""
    equations = system.equations
    if len(equations.moving) or equations.watched or not equations.steady_rates:
        return _with_flow(system, work)
    return _gillespie(system, work)


@scalar_entry
def sample_exact(whole_system: System, whole_work: Work, ends: Ends) -> int:
    """Fill `ends` and the recorder, and return how many paths were finished."""
    system, work, done = by_address(whole_system), by_address(whole_work), 0
    while done < len(ends.status):
        status = open_path(system, work, done)
        close_path(system, work, ends, run_exactly(system, work) if status == RUNNING else status)
        if ends.status[done] > TOO_MANY_JUMPS:
            break
        done += 1
    keep_alive((whole_system, whole_work))
    return done
