"""Jumps as a diffusion, by the Euler–Maruyama scheme: each adds (rate × h + √(rate × h) × normal) × change.

A step is shortened, before its noise is drawn, so as to end at the next exact jump or flip of a switch.
"""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.ode.state import copy, evaluate, reconcile, stop_sliding
from pdmp_fem.flows.ode.stepping import save
from pdmp_fem.flows.ode.watching import first_flip, flips_within, is_spent, refresh, sweep
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.events import (
    close_path,
    fail,
    find_amounts,
    jump,
    open_path,
    pick,
    react,
    react_to_flips,
    total_rate,
)
from pdmp_fem.jumps.hybrid.exact import out_of_steps, run_exactly, sort_channels
from pdmp_fem.jumps.hybrid.rounding import round_counts
from pdmp_fem.jumps.hybrid.system import BAD_FLOW, BAD_STEP, COARSE, HELD_AT_ZERO, LARGE, System, Work
from pdmp_fem.jumps.outcomes import FAILED, FINISHED, HALTED, RUNNING, TOO_MANY_JUMPS, Ends, halted
from pdmp_fem.jumps.streams import normal_pair, quick_exponential, uniform

_DRIFT, _VARIANCE, _GRAIN, _PEAK = range(4)
MOVE = 1e-3
# A step that is this much of the fastest time scale is reported.
TOO_COARSE = 0.1
# Cuts in a row. More would be a flow that chatters along a border, which whole steps follow well enough.
_CUTS = 12


@kernel
def _moments(system: System, work: Work) -> float:
    """Fill in the drift and the variance, and return the total rate of the exact jumps."""
    equations, channels, flow, moments = system.equations, system.channels, work.flow, work.moments
    for slot in range(len(flow.values)):
        moments[_DRIFT, slot] = moments[_VARIANCE, slot] = moments[_GRAIN, slot] = 0.0
        flow.trial[slot] = flow.values[slot]
    flow.now.undefined = False
    if len(equations.moving):
        evaluate(equations, flow, flow.stages[0])
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        moments[_DRIFT, slot] = flow.stages[0, i] * (flow.values[slot] if equations.logged[i] else 1.0)
    exact = 0.0
    for k in range(channels.random):
        if not work.diffusive[k]:
            exact += work.rates[k]
        elif work.rates[k] > 0:
            find_amounts(system, work, k)
            for j in range(len(work.amounts)):
                slot = channels.targets[k, j]
                change = work.amounts[j] - (flow.values[slot] if channels.replaces[k, j] else 0.0)
                work.changes[k, j] = change
                if (slot <= channels.counts or channels.replaces[k, j]) and abs(change) > 0.1 * abs(flow.values[slot]):
                    work.reported[LARGE] = 1.0
                moments[_DRIFT, slot] += work.rates[k] * change
                moments[_VARIANCE, slot] += work.rates[k] * change * change
                moments[_GRAIN, slot] = max(moments[_GRAIN, slot], abs(change))
    return exact


@inline
def _stiffness(system: System, work: Work) -> float:
    call(system.channels.stiffness, work.flow.values, system.channels.constants, work.flow.spare)
    return work.flow.spare[0] if np.isfinite(work.flow.spare[0]) else 0.0


@kernel
def _natural_step(system: System, work: Work) -> float:
    """Neither drift nor stiffness moves a variable by more than 0.1%, nor noise by more than 3%."""
    equations, values, moments = system.equations, work.flow.values, work.moments
    pace, noisy, from_zero = _stiffness(system, work), False, False
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        if not equations.logged[i]:  # It may pass through 0, so its past sets its scale.
            moments[_PEAK, slot] = max(moments[_PEAK, slot], abs(values[slot]))
    for slot in range(1, len(system.initial)):
        size = max(abs(values[slot]), moments[_GRAIN, slot], moments[_PEAK, slot] / 10)
        noisy |= moments[_VARIANCE, slot] > 0
        from_zero |= size == 0 and moments[_DRIFT, slot] != 0
        if size > 0:
            pace = max(pace, abs(moments[_DRIFT, slot]) / size, moments[_VARIANCE, slot] / size / size)
    step = MOVE / pace
    # Saved times are interpolated, which loses the variance of part of a step; and rates are held through one.
    if not equations.autonomous:
        step = min(step, MOVE * max(values[0], MOVE * min(system.timetable.until, 1.0)))
    elif noisy:
        step = min(step, max(10 * MOVE * values[0], 1 / work.tally.total))
    return 1e-9 * min(step, 1.0) if from_zero else step


@kernel
def _clear_of_borders(system: System, work: Work, step: float) -> float:
    """Shortened until the noise can hardly cross a condition unseen, or is well under one jump."""
    flow, moments, shortest = work.flow, work.moments, 0.02 / work.tally.total
    while step > shortest:
        for slot in range(len(flow.values) - 1):
            reach = 3 * np.sqrt(step * moments[_VARIANCE, slot])
            shift = step * moments[_DRIFT, slot] if reach > 0 else 0.0
            flow.low[slot] = flow.values[slot] + min(shift, 0.0) - reach
            flow.high[slot] = flow.values[slot] + max(shift, 0.0) + reach
        if not flips_within(system.equations, flow):
            break
        step = max(step / 4, shortest)
    return step


@kernel
def _watched_step(system: System, work: Work, step: float) -> float:
    """Shortened to resolve any pulse, and to end where the time or the flow flips a switch."""
    equations, flow = system.equations, work.flow
    while True:
        flow.now.length = step
        for i in range(len(equations.moving)):
            flow.polynomial[i, 0] = step * flow.stages[0, i]
            flow.polynomial[i, 1] = flow.polynomial[i, 2] = flow.polynomial[i, 3] = 0.0
        excess = sweep(equations, flow) / (0.1 if system.step else 5 * MOVE)
        if excess <= 1:
            break
        step *= max(0.9 / excess, 0.01)
    flip = first_flip(equations, flow, 1.0) if flow.now.flips < _CUTS else np.inf
    flow.now.flips = flow.now.flips + 1 if flip <= 1 else 0
    return min(flip, 1.0) * step


@kernel
def _leap(system: System, work: Work, step: float) -> int:
    channels, flow, values = system.channels, work.flow, work.flow.values
    copy(values, work.before, len(values))
    values[0], flow.now.taken = values[0] + step, step
    for slot in range(1, len(system.initial)):
        values[slot] += step * work.moments[_DRIFT, slot]
    spare = np.nan
    for k in range(channels.random):
        if work.diffusive[k] and work.rates[k] > 0:
            normal, spare = normal_pair(work.stream) if np.isnan(spare) else (spare, np.nan)
            noise = np.sqrt(work.rates[k] * step) * normal
            for j in range(channels.targets.shape[1]):
                values[channels.targets[k, j]] += noise * work.changes[k, j]
    for slot in range(1, len(system.initial)):
        if not abs(values[slot]) < 1e300:
            work.tally.slot = slot
            copy(work.before, values, len(values))
            return fail(work, BAD_STEP, 0, 0.0)
        if slot <= channels.counts and values[slot] < 0:
            values[slot], work.reported[HELD_AT_ZERO] = 0.0, 1.0
    flow.now.stalls = flow.now.stalls + 1 if values[0] == work.before[0] else 0
    if system.threshold > 0:
        round_counts(system, work)
    reconcile(system.equations, flow, work.before)
    return RUNNING


@kernel
def _record(system: System, work: Work) -> None:
    """On the straight line through the last step. Or at its end, so that a count under the threshold is whole."""
    recorder, before, values, between = work.recorder, work.before, work.flow.values, work.flow.trial
    while recorder.due[recorder.cursor[1]] < values[0]:
        between[0] = recorder.times[recorder.cursor[1]]
        fraction = max(between[0] - before[0], 0.0) / (values[0] - before[0])
        for slot in range(1, 1 + system.channels.counts):
            if (
                before[slot] + fraction * (values[slot] - before[slot]) < system.threshold
                and before[slot] != values[slot]
            ):
                fraction = 1.0
        for slot in range(1, len(system.initial)):
            between[slot] = values[slot] - (1 - fraction) * (values[slot] - before[slot])
        save(recorder, between)


@kernel
def _diffuse(system: System, work: Work) -> int:
    """To the path's end; or, with the status `RUNNING`, until no jump is diffusive."""
    equations, flow, values = system.equations, work.flow, work.flow.values
    level, flow.now.flips = quick_exponential(work.stream), 0
    stop_sliding(flow)
    while not halted(work.request, work.recorder.cursor[0]):
        if np.isnan(total_rate(system, work)):
            return FAILED
        if values[0] >= system.timetable.horizon:
            return FINISHED
        work.tally.silent = work.tally.total == 0 and is_spent(equations, flow)[0]
        if work.tally.silent:
            return RUNNING
        exact = _moments(system, work)
        if flow.now.undefined or flow.now.stalls > 10**6:
            return fail(work, BAD_FLOW, 0, 0.0)
        if work.tally.total == 0 and equations.steady_rates and not len(equations.moving):
            step = np.inf
        else:
            step = system.step or _natural_step(system, work)
            if system.step and work.tally.steps % 16 == 0 and step * _stiffness(system, work) > TOO_COARSE:
                work.reported[COARSE] = 1.0
        step = min(step, system.timetable.horizon - values[0], level / exact)
        step = _clear_of_borders(system, work, step) if equations.switches and not system.step else step
        step = _watched_step(system, work, step) if equations.watched else step
        jumps, level = step >= level / exact, max(level - step * exact, 1e-12)
        status = _leap(system, work, step)
        if status != RUNNING:
            return status
        _record(system, work)
        flipped = equations.switches > 0 and refresh(equations, flow, True) > 0
        status = react_to_flips(system, work) if flipped else react(system, work)
        if jumps and status == RUNNING:
            status, level = _exact_jump(system, work), quick_exponential(work.stream)
        if status != RUNNING or (system.threshold > 0 and not sort_channels(system, work)):
            return status
        if out_of_steps(system, work):
            return TOO_MANY_JUMPS
    return HALTED


@kernel
def _exact_jump(system: System, work: Work) -> int:
    """One of those that were exact through the step, by its present rate."""
    if np.isnan(total_rate(system, work)):
        return FAILED
    exact = 0.0
    for k in range(system.channels.random):
        work.rates[k] = 0.0 if work.diffusive[k] else work.rates[k]
        exact += work.rates[k]
    status = jump(system, work, pick(work.rates, exact * uniform(work.stream))) if exact > 0 else RUNNING
    return react(system, work) if status == RUNNING else status


@scalar_entry
def sample_diffusion(whole_system: System, whole_work: Work, ends: Ends) -> int:
    """As `sample_exact`, to which it goes over while no jump is diffusive."""
    system, work, done = by_address(whole_system), by_address(whole_work), 0
    while done < len(ends.status):
        status = open_path(system, work, done)
        for slot in range(len(work.flow.values)):
            work.moments[_PEAK, slot] = 0.0
        while status == RUNNING:
            status = _diffuse(system, work) if sort_channels(system, work) else run_exactly(system, work)
        close_path(system, work, ends, status)
        if ends.status[done] > TOO_MANY_JUMPS:
            break
        done += 1
    keep_alive((whole_system, whole_work))
    return done
