"""The chemical Langevin equation (Gillespie), by the Euler–Maruyama scheme, beside any jumps that stay exact.

In a step h, each diffusive jump adds (rate × h + √(rate × h) × normal) × change. A step is shortened, before its noise
is drawn, so as to end at the next exact jump or flip of a switch.
"""

import numpy as np

from pdmp_fem.compiled.kernels import implements, inline, kernel, on_demand
from pdmp_fem.flows.ode.event_location import first_flip, flips_within, gauge_variation, is_spent, refresh
from pdmp_fem.flows.ode.state import copy, evaluate, reconcile, stop_sliding
from pdmp_fem.flows.ode.stepping import save
from pdmp_fem.flows.recorder import SAVED, Recorder, next_due
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.events import arrives, fail, find_amounts, jump, react, react_to_flips
from pdmp_fem.jumps.hybrid.exact import Exact, out_of_steps, run_exactly, sort_channels
from pdmp_fem.jumps.hybrid.rates import pick, total_rate
from pdmp_fem.jumps.hybrid.rounding import round_counts
from pdmp_fem.jumps.hybrid.system import BAD_FLOW, BAD_STEP, COARSE, HELD_AT_ZERO, LARGE, State, System, Work
from pdmp_fem.jumps.outcomes import FAILED, FINISHED, PAUSED, RUNNING, TOO_MANY_JUMPS
from pdmp_fem.jumps.sampler import Sampler, advance, pauses
from pdmp_fem.jumps.streams import normal_pair, quick_exponential, uniform

_DRIFT, _VARIANCE, _JUMP_SIZE = range(3)
_CHANGE = 1e-3  # The relative change of a variable that an adaptive step aims at.
# A step that is this much of the fastest time scale is reported.
TOO_COARSE = 0.1
# Steps in a row that may be cut short at a flip. More would be a flow that chatters along a border, which whole steps
# follow well enough.
_CUTS = 12


@kernel
def _moments(system: System, state: State, work: Work) -> float:
    """Fill in the drift and the variance, and return the total rate of the exact jumps."""
    equations, channels, flow, moments = system.equations, system.channels, work.flow, work.moments
    for slot in range(len(flow.values)):
        moments[_DRIFT, slot] = moments[_VARIANCE, slot] = moments[_JUMP_SIZE, slot] = 0.0
        flow.trial[slot] = flow.values[slot]
    flow.now.undefined = False
    if len(equations.moving):
        evaluate(equations, flow, flow.stages[0])
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        moments[_DRIFT, slot] = flow.stages[0, i] * (flow.values[slot] if equations.log_scale[i] else 1.0)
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
                    state.tallies[LARGE] = 1.0
                moments[_DRIFT, slot] += work.rates[k] * change
                moments[_VARIANCE, slot] += work.rates[k] * change * change
                moments[_JUMP_SIZE, slot] = max(moments[_JUMP_SIZE, slot], abs(change))
    return exact


@inline
def _stiffness(system: System, work: Work) -> float:
    call(system.channels.stiffness, work.flow.values, system.channels.constants, work.flow.spare)
    return work.flow.spare[0] if np.isfinite(work.flow.spare[0]) else 0.0


@kernel
def _adaptive_step(system: System, state: State, work: Work) -> float:
    """A step in which neither drift nor stiffness moves a variable by more than 0.1%, nor noise by more than 3%."""
    equations, values, moments = system.equations, work.flow.values, work.moments
    rate, noisy, from_zero = _stiffness(system, work), False, False
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        if not equations.log_scale[i]:  # It may pass through 0, so its past sets its scale.
            state.peaks[slot] = max(state.peaks[slot], abs(values[slot]))
    for slot in range(1, len(system.initial)):
        size = max(abs(values[slot]), moments[_JUMP_SIZE, slot], state.peaks[slot] / 10)
        noisy |= moments[_VARIANCE, slot] > 0
        from_zero |= size == 0 and moments[_DRIFT, slot] != 0
        if size > 0:
            rate = max(rate, abs(moments[_DRIFT, slot]) / size, moments[_VARIANCE, slot] / size / size)
    step = _CHANGE / rate
    # Saved times are interpolated, which loses the variance of part of a step; and rates are held through one.
    if not equations.autonomous:
        step = min(step, _CHANGE * max(values[0], _CHANGE * min(system.limits.until, 1.0)))
    elif noisy:
        step = min(step, max(10 * _CHANGE * values[0], 1 / state.now.total))
    return 1e-9 * min(step, 1.0) if from_zero else step


@on_demand
def _clear_of_borders(system: System, state: State, work: Work, step: float) -> float:
    """The step, shortened until its noise can hardly cross a condition unseen, or it holds well under one jump."""
    flow, moments, shortest = work.flow, work.moments, 0.02 / state.now.total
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


@on_demand
def _step_to_event(system: System, work: Work, step: float) -> float:
    """The step, shortened to resolve any pulse, and to end where the time or the drift flips a switch."""
    equations, flow = system.equations, work.flow
    while True:
        flow.now.length = step
        for i in range(len(equations.moving)):
            flow.polynomial[i, 0] = step * flow.stages[0, i]
            flow.polynomial[i, 1] = flow.polynomial[i, 2] = flow.polynomial[i, 3] = 0.0
        excess = gauge_variation(equations, flow) / (0.1 if system.step else 5 * _CHANGE)
        if excess <= 1:
            break
        step *= max(0.9 / excess, 0.01)
    flip = first_flip(equations, flow, 1.0) if flow.now.flips < _CUTS else np.inf
    flow.now.flips = flow.now.flips + 1 if flip <= 1 else 0
    return min(flip, 1.0) * step


@kernel
def _euler_maruyama_step(system: System, state: State, work: Work, step: float) -> int:
    channels, flow, values = system.channels, work.flow, work.flow.values
    copy(values, work.before, len(values))
    values[0], flow.now.taken = values[0] + step, step
    for slot in range(1, len(system.initial)):
        values[slot] += step * work.moments[_DRIFT, slot]
    spare = np.nan
    for k in range(channels.random):
        if work.diffusive[k] and work.rates[k] > 0:
            normal, spare = normal_pair(state.stream) if np.isnan(spare) else (spare, np.nan)
            noise = np.sqrt(work.rates[k] * step) * normal
            for j in range(channels.targets.shape[1]):
                values[channels.targets[k, j]] += noise * work.changes[k, j]
    for slot in range(1, len(system.initial)):
        if not abs(values[slot]) < 1e300:
            state.now.slot = slot
            copy(work.before, values, len(values))
            return fail(state, BAD_STEP, 0, 0.0)
        if slot <= channels.counts and values[slot] < 0:
            values[slot], state.tallies[HELD_AT_ZERO] = 0.0, 1.0
    flow.now.stalls = flow.now.stalls + 1 if values[0] == work.before[0] else 0
    if system.threshold > 0:
        round_counts(system, state, work)
    reconcile(system.equations, flow, work.before)
    return RUNNING


@kernel
def _record(system: System, work: Work, recorder: Recorder) -> None:
    """Save the times in the last step: on its chord, or at its end, so that a count under the threshold is whole."""
    before, values, between = work.before, work.flow.values, work.flow.trial
    while next_due(recorder) < values[0]:
        between[0] = recorder.times[recorder.cursor[SAVED]]
        fraction = max(between[0] - before[0], 0.0) / (values[0] - before[0])
        for slot in range(1, 1 + system.channels.counts):
            count = before[slot] + fraction * (values[slot] - before[slot])
            if count < system.threshold and before[slot] != values[slot]:
                fraction = 1.0
        for slot in range(1, len(system.initial)):
            between[slot] = values[slot] - (1 - fraction) * (values[slot] - before[slot])
        save(recorder, between)


@kernel
def _diffuse(sampler: Sampler) -> int:
    """Take Euler–Maruyama steps to the path's end; or, with the status `RUNNING`, until no jump is diffusive."""
    system, state, work = sampler.model, sampler.state, sampler.work
    equations, flow, values, level = system.equations, work.flow, work.flow.values, state.now.level
    if np.isnan(level):
        level, flow.now.flips = quick_exponential(state.stream), 0
        stop_sliding(flow)
    while not pauses(sampler, values[0]):
        if np.isnan(total_rate(system, state, work)):
            return FAILED
        if values[0] >= system.limits.horizon:
            return FINISHED
        state.now.silent = state.now.total == 0 and is_spent(equations, flow)[0]
        if state.now.silent:
            return RUNNING
        exact = _moments(system, state, work)
        if flow.now.undefined or flow.now.stalls > 10**6:
            return fail(state, BAD_FLOW, 0, 0.0)
        if state.now.total == 0 and equations.steady_rates and not len(equations.moving):
            step = np.inf
        else:
            step = system.step or _adaptive_step(system, state, work)
            if system.step and state.now.steps % 16 == 0 and step * _stiffness(system, work) > TOO_COARSE:
                state.tallies[COARSE] = 1.0
        step = min(step, min(state.now.scheduled, system.limits.horizon) - values[0], level / exact)
        step = _clear_of_borders(system, state, work, step) if equations.switches and not system.step else step
        step = _step_to_event(system, work, step) if equations.watched else step
        jumps, level = step >= level / exact, max(level - step * exact, 1e-12)
        status = _euler_maruyama_step(system, state, work, step)
        if status != RUNNING:
            return status
        arrives(system, state, work)
        _record(system, work, sampler.recorder)
        flipped = equations.switches > 0 and refresh(equations, flow, True) > 0
        status = react_to_flips(system, state, work) if flipped else react(system, state, work)
        if jumps and status == RUNNING:
            status, level = _exact_jump(system, state, work), quick_exponential(state.stream)
        if status != RUNNING or (system.threshold > 0 and not sort_channels(system, state, work)):
            return status
        if out_of_steps(system, state):
            return TOO_MANY_JUMPS
    state.now.level = level
    return PAUSED


@on_demand
def _exact_jump(system: System, state: State, work: Work) -> int:
    """Make one of the jumps that were exact through the step, chosen by their present rates."""
    if np.isnan(total_rate(system, state, work)):
        return FAILED
    exact = 0.0
    for k in range(system.channels.random):
        work.rates[k] = 0.0 if work.diffusive[k] else work.rates[k]
        exact += work.rates[k]
    status = jump(system, state, work, pick(work.rates, exact * uniform(state.stream))) if exact > 0 else RUNNING
    return react(system, state, work) if status == RUNNING else status


class Diffusion(Exact):
    """A hybrid process with some jumps as a diffusion. It is exact while none is."""


@implements(advance, Diffusion)
def _advance(sampler: Sampler) -> int:
    state, status = sampler.state, RUNNING
    while status == RUNNING:
        status = _diffuse(sampler) if sort_channels(sampler.model, state, sampler.work) else run_exactly(sampler)
        state.now.level = np.nan if status == RUNNING else state.now.level
    state.now.time = sampler.work.flow.values[0]
    return status
