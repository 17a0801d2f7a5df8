"""Step-size control and stiffness detection (after Hairer and Wanner), up to the next jump or flip of a switch."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.flows.ode import state
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.event_location import first_flip, gauge_variation, refresh
from pdmp_fem.flows.ode.modes import PLAIN, SLIDING
from pdmp_fem.flows.ode.schemes import dopri5_step, linearise, rodas4_step, spectral_radius
from pdmp_fem.flows.ode.state import CHATTERS, MOST_FLIPS, STUCK, UNDERFLOW, Flow, copy
from pdmp_fem.flows.recorder import PATH, SAVED, Recorder, next_due
from pdmp_fem.formulas.native import call

_STALLS = 200_000


@kernel
def evaluate_series(recorder: Recorder, values: Floats, out: Floats) -> None:
    """The recorder's formulas at these values, of which those that have underflowed are first set to 0."""
    for slot in range(1, len(values)):
        values[slot] = 0.0 if abs(values[slot]) == UNDERFLOW else values[slot]
    call(recorder.function, values, recorder.constants, out)


@inline
def save(recorder: Recorder, values: Floats) -> None:
    """Save the series at the recorder's next time, from values that may be changed."""
    evaluate_series(recorder, values, recorder.series[recorder.cursor[PATH], recorder.cursor[SAVED]])
    recorder.cursor[SAVED] += 1


@kernel
def record(equations: Equations, flow: Flow, recorder: Recorder, start: float, end: float) -> None:
    """Save the series at each time before `end`, from the dense output of a step that begins at `start`."""
    while next_due(recorder) < end:
        time = recorder.times[recorder.cursor[SAVED]]
        copy(flow.values, flow.trial, len(flow.values))
        fraction = max(time - start, 0.0) / flow.now.length
        state.interpolate(equations, flow, fraction)
        flow.trial[0] = time
        if equations.fields:
            state.operate(flow, state.OBSERVE, fraction, recorder.series[recorder.cursor[PATH], recorder.cursor[SAVED]])
        save(recorder, flow.trial)


@on_demand
def _at_rest(equations: Equations, flow: Flow) -> bool:
    """Whether each right-hand side is 0 but for rounding. The Jacobian must be up to date."""
    count = len(equations.moving)
    call(equations.magnitudes, flow.values, equations.constants, flow.magnitudes)
    for i in range(count):
        size = flow.magnitudes[i]
        for j in range(count):
            scale = 1.0 if equations.log_scale[j] else abs(flow.values[equations.moving[j]])
            size += abs(flow.jacobian[i, j]) * scale
        if abs(flow.stages[0, i]) > 1e-14 * size or not size < np.inf or flow.depth[i] != 0:
            return False
    return True


@inline
def _initial_step_size(equations: Equations, flow: Flow) -> float:
    """A step, of at most 1, in which no variable changes by more than 1%."""
    length = 1.0
    for i in range(len(equations.moving)):
        size = 1.0 if equations.log_scale[i] else abs(flow.values[equations.moving[i]])
        if size > 0:
            length = min(length, 0.01 * size / abs(flow.stages[0, i]))
    return max(length, 1e-100)


@kernel
def _choose_step(equations: Equations, flow: Flow, limit: float) -> None:
    """Leave an accepted step of at most this length, or find that the flow is at rest, or that it is stuck."""
    now, count = flow.now, len(equations.moving)
    now.next_length = now.next_length or _initial_step_size(equations, flow)
    now.stiff &= now.sliding == 0
    if now.stiff:
        linearise(equations, flow)
        if equations.autonomous and _at_rest(equations, flow):
            now.resting = True
            return
    rejections = 0
    while True:
        now.length, now.undefined = min(now.next_length, limit), False
        if now.stiff and now.length * now.radius < 1 and rejections:
            now.stiff, now.stiffness = False, 0
        error = rodas4_step(equations, flow) if now.stiff else dopri5_step(equations, flow)
        width = gauge_variation(equations, flow) if equations.watched and error <= 1 else 0.0
        if error < 0.3 and width < 0.9 and now.length == limit and not now.stiff:
            now.fresh = True  # Cut short by the next jump, it says nothing of how long a step could be.
            return
        factor = 6.0 if error < 1e-4 else 0.9 * np.exp(np.log(error) * (-0.25 if now.stiff else -0.2))
        factor = min(factor, 0.9 / width)
        if error <= 1 and width <= 1:
            break
        now.next_length = now.length * max(factor if rejections < 2 else factor / 2, 0.1)
        rejections += 1
        if now.next_length < 1e-305:
            now.failure = STUCK
            return
    proposed = now.length * min(factor, 1.0 if rejections else 6.0)
    now.next_length = max(proposed, now.next_length) if now.length == limit and factor > 1 else proposed
    now.fresh = not now.stiff
    if now.stiff:
        now.stiff = now.next_length * now.radius > 1
    elif count:
        motionless, now.radius = equations.autonomous, spectral_radius(equations, flow)
        for i in range(count):
            motionless &= flow.stages[6, i] == 0
        now.stiffness = now.stiffness + 1 if now.length * now.radius > 2 or motionless else max(now.stiffness - 1, 0)
        if now.stiffness > 3:
            now.stiff, now.stiffness = True, 0


@on_demand
def _idle_step(equations: Equations, flow: Flow, limit: float) -> None:
    """A step in which nothing moves but the time."""
    count, now = len(equations.moving), flow.now
    for i in range(count + 1):
        for power in range(4):
            flow.polynomial[i, power] = 0.0
    now.length = limit
    if equations.watched:
        now.length = min(limit, now.next_length or 1.0)
        while gauge_variation(equations, flow) > 1:
            now.length /= 4
        now.next_length = max(4 * now.length, now.next_length if now.length == limit else 0.0)
    flow.polynomial[count, 0] = now.length * flow.stages[0, count]
    flow.stages[6, count], now.fresh = flow.stages[0, count], True


@inline
def _hitting_fraction(flow: Flow, i: int, level: float, accuracy: float) -> float:
    """The fraction of the step at which component i's increment reaches `level`, by safeguarded Newton iteration."""
    first, whole = flow.polynomial[i, 0], state.increment_at(flow, i, 1.0)
    left, right, fraction = 0.0, 1.0, 2 * level / (first + np.sqrt(first * first + 4 * (whole - first) * level))
    fraction = fraction if 0 < fraction <= 1 else 0.5
    for _ in range(100):
        excess = state.increment_at(flow, i, fraction) - level
        if excess == 0:
            break
        left, right = (left, fraction) if excess > 0 else (fraction, right)
        fraction -= excess / state.derivative_at(flow, i, fraction)
        if not left <= fraction <= right:
            fraction = (left + right) / 2
        elif excess * excess <= 0.01 * accuracy * level * level:  # The error is now about its square.
            break
    return fraction


@kernel
def plan(equations: Equations, flow: Flow, horizon: float, level: float) -> tuple[float, bool]:
    """The fraction of the next step to take, and whether the total rate's integral gets to `level` there."""
    now, count = flow.now, len(equations.moving)
    copy(flow.values, flow.trial, len(flow.values))
    end = 1.0
    if not now.fresh and (now.resting or not equations.fields):
        now.undefined = False
        state.evaluate(equations, flow, flow.stages[0])
        now.failure = STUCK if now.undefined else now.failure
    # A little past the expected jump, so that it is seldom missed.
    limit = min(horizon - flow.values[0], 1.25 * level / flow.stages[0, count])
    if equations.fields and not now.resting:
        now.horizon = horizon
        end = state.operate(flow, state.STEP, level, flow.values)
        limit = min(horizon - flow.values[0], 1.25 * level / flow.stages[0, count])
    elif not now.resting and (count or not equations.steady_rates) and not now.failure:
        _choose_step(equations, flow, limit)
    if now.failure:
        return 0.0, False
    if now.resting or (equations.steady_rates and not count and not equations.fields):
        _idle_step(equations, flow, limit)
    jumps = state.increment_at(flow, count, end) >= level
    fraction = min(_hitting_fraction(flow, count, level, equations.accuracy), end) if jumps else end
    flip = first_flip(equations, flow, fraction) if equations.watched else np.inf
    return (fraction, jumps) if flip > fraction else (flip, False)


@on_demand
def _review_sliding(equations: Equations, flow: Flow) -> None:
    """Keep only the comparisons whose borders the flow heads for from both sides."""
    copy(flow.values, flow.trial, len(flow.values))
    state.sliding_weights(equations, flow)
    for switch in range(equations.switches):
        if flow.modes[switch] == SLIDING and not 0 < flow.trial[equations.first_switch + switch] < 1:
            flow.modes[switch], flow.now.sliding, flow.now.fresh = PLAIN, flow.now.sliding - 1, False


@kernel
def take(equations: Equations, flow: Flow, fraction: float) -> int:
    """Go along the planned step, and return how many switches flipped."""
    now, start = flow.now, flow.values[0]
    now.fresh &= fraction == 1
    state.commit(equations, flow, fraction)
    if equations.fields:
        state.operate(flow, state.COMMIT, fraction, flow.values)
    if now.fresh:
        for i in range(0 if not now.resting else len(equations.moving), len(equations.moving) + 1):
            flow.stages[0, i] = flow.stages[6, i]
    if now.stalls > _STALLS:
        now.failure = STUCK
    if not equations.watched:
        return 0
    if now.sliding:
        _review_sliding(equations, flow)
    flipped = refresh(equations, flow, True)
    if flipped and len(equations.moving) and equations.comparisons[now.flipped]:
        flow.modes[now.flipped], now.sliding = SLIDING, now.sliding + 1
        _review_sliding(equations, flow)
    now.flips = now.flips + (flipped > 0) if flow.values[0] - start <= 1e-12 * start + 1e-18 * now.length else 0
    if now.flips > MOST_FLIPS:
        now.failure = CHATTERS
    return flipped
