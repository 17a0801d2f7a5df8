"""An ODE's values, its trial step and its right-hand side, with Filippov's sliding along discontinuities."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.compiled.handles import RECORD_WORDS, call_handle
from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.modes import PLAIN, SLIDING
from pdmp_fem.formulas.native import call

# Formulas see a log-transformed variable no nearer to 0 than this. `depth` holds the rest of its logarithm.
UNDERFLOW = 1e-290
# How a flow can fail.
FINE, STUCK, CHATTERS = range(3)
MOST_FLIPS = 200  # In a row, each too soon after the last to be told from it.
_INTEGERS, _FLAGS = "stiffness sliding flipped stalls flips failure channel", "stiff fresh resting undefined due"
# What a flow asks of its fields. `flows/fields/operations.py` says what each does.
STEP, COMMIT, OBSERVE, CLEAR, START, BEFORE_JUMP, EFFECT, AFTER_JUMP, ENTER, LEAVE, SHIFTED, PERTURB, SLOPE = range(13)


class Flow(NamedTuple):
    """An ODE's values and its present step. The components are the moving variables, then the integrated total rate."""

    now: Any
    values: Floats
    depth: Floats
    polynomial: Floats  # (component, power): each one's increment over a fraction θ of the step is θ Σ c_k θ^k.
    trial: Floats  # As `values`, somewhere in the step.
    failed_at: Floats  # The last such values at which a right-hand side was not finite.
    low: Floats
    high: Floats
    stages: Floats
    increments: Floats
    errors: Floats
    magnitudes: Floats
    spare: Floats
    jacobian: Floats
    factors: Floats
    pivots: Integers
    modes: Integers
    borders: Floats
    fields: Integers  # Empty; or the address of the fields' operations, and then their record.


def new_flow(equations: Equations, outputs: int = 0) -> Flow:
    """A flow with all its values 0. `outputs` is the most that any other function has to put in `spare`."""
    size, count = equations.first_switch + equations.switches + 1, len(equations.moving) + 1
    return Flow(
        new_record("length next_length radius taken horizon", _INTEGERS, _FLAGS),
        np.zeros(size),
        np.zeros(count),
        np.zeros((count, 4)),
        *np.zeros((4, size)),
        np.zeros((8, count)),
        *np.zeros((3, count)),
        np.zeros(max(count, 3 * equations.switches, outputs)),
        *np.zeros((2, count, count)),
        np.zeros(count, np.int64),
        np.zeros(equations.switches, np.int64),
        np.zeros((equations.switches, 4)),
        np.zeros((1 + RECORD_WORDS) * equations.fields, np.int64),
    )  # type: ignore[call-arg]


@inline
def operate(flow: Flow, operation: int, number: float, array: Floats) -> float:
    """Have the flow's fields carry out an operation."""
    return call_handle(flow.fields[0], flow.fields[1:], operation, number, array, array)


@inline
def copy(source: Floats, target: Floats, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@kernel
def restart(flow: Flow) -> None:
    """Reset all of the flow but its values, so that what follows depends on them alone."""
    now = flow.now
    now.next_length, now.stiffness, now.sliding, now.stalls, now.flips, now.failure = 0.0, 0, 0, 0, 0, FINE
    now.taken = now.length = 0.0
    now.stiff = now.fresh = now.resting = now.undefined = now.due = False
    for i in range(len(flow.depth)):
        flow.depth[i] = 0.0
    for switch in range(len(flow.modes)):
        flow.modes[switch] = PLAIN
        for k in range(flow.borders.shape[1]):
            flow.borders[switch, k] = 0.0


@inline
def stop_sliding(flow: Flow) -> None:
    for switch in range(len(flow.modes) if flow.now.sliding else 0):
        flow.modes[switch] = PLAIN if flow.modes[switch] == SLIDING else flow.modes[switch]
    flow.now.sliding = 0


@inline
def incremented(equations: Equations, flow: Flow, i: int, increment: float) -> float:
    """Moving variable i after this increment, which is added to its logarithm if it is log-transformed."""
    value = flow.values[equations.moving[i]]
    if not equations.log_scale[i]:
        return value + increment
    if value == 0:
        return 0.0
    after = value * np.exp(flow.depth[i] + increment)
    return np.copysign(UNDERFLOW, value) if abs(after) < UNDERFLOW else after


@inline
def increment_at(flow: Flow, i: int, fraction: float) -> float:
    """The dense output: component i's increment over this fraction of the step."""
    c = flow.polynomial
    return fraction * (c[i, 0] + fraction * (c[i, 1] + fraction * (c[i, 2] + fraction * c[i, 3])))


@inline
def derivative_at(flow: Flow, i: int, fraction: float) -> float:
    """The derivative of a component's dense output, with respect to the fraction of the step."""
    c = flow.polynomial
    return c[i, 0] + fraction * (2 * c[i, 1] + fraction * (3 * c[i, 2] + fraction * 4 * c[i, 3]))


@kernel
def interpolate(equations: Equations, flow: Flow, fraction: float) -> None:
    """Set `trial` to the dense output at this fraction of the step."""
    flow.trial[0] = flow.values[0] + fraction * flow.now.length
    for i in range(len(equations.moving)):
        flow.trial[equations.moving[i]] = incremented(equations, flow, i, increment_at(flow, i, fraction))


@kernel
def commit(equations: Equations, flow: Flow, fraction: float) -> None:
    """Advance the time and the values by this fraction of the step."""
    time = flow.values[0] + fraction * flow.now.length
    flow.now.stalls = flow.now.stalls + 1 if time == flow.values[0] else 0
    flow.values[0], flow.now.taken = time, fraction * flow.now.length
    for i in range(len(equations.moving)):
        slot, increment = equations.moving[i], increment_at(flow, i, fraction)
        value = incremented(equations, flow, i, increment)
        if equations.log_scale[i]:
            deep = abs(value) == UNDERFLOW
            flow.depth[i] = flow.depth[i] + increment + np.log(abs(flow.values[slot]) / UNDERFLOW) if deep else 0.0
        elif 0 < abs(value) < min(UNDERFLOW, abs(flow.values[slot])):
            value, flow.now.fresh = 0.0, False
        flow.values[slot] = value


@kernel
def reconcile(equations: Equations, flow: Flow, before: Floats) -> None:
    """Update the flow after a jump has changed its values. A variable that had underflowed and is scaled stays so."""
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        value = flow.values[slot]
        if equations.log_scale[i] and value != before[slot]:
            deep = abs(before[slot]) == UNDERFLOW and abs(value) < 1e20 * UNDERFLOW
            depth = flow.depth[i] if deep else 0.0
            if value != 0 and (deep or abs(value) < UNDERFLOW):
                depth += np.log(abs(value) / UNDERFLOW)
                flow.values[slot] = np.copysign(UNDERFLOW * np.exp(max(depth, 0.0)), value)
            flow.depth[i] = min(depth, 0.0) if value != 0 else 0.0
    flow.now.fresh = flow.now.resting = False
    stop_sliding(flow)


@on_demand
def sliding_weights(equations: Equations, flow: Flow) -> None:
    """Filippov's sliding weights: in `trial`, the share of the time that each sliding comparison must hold.

    That is between 0 and 1 only if the flow heads for the border from both sides. Several are solved in turn.
    """
    values = flow.trial
    for _ in range(1 if flow.now.sliding == 1 else 200):
        change = 0.0
        for switch in range(equations.switches):
            if flow.modes[switch] == SLIDING:
                slot = equations.first_switch + switch
                before, values[slot] = values[slot], 0.0
                call(equations.margin_rates, values, equations.constants, flow.spare)
                from_false, values[slot] = flow.spare[switch], 1.0
                call(equations.margin_rates, values, equations.constants, flow.spare)
                if not (from_false > 0 and flow.spare[switch] >= 0):
                    values[slot] = from_false / (from_false - flow.spare[switch]) if from_false > 0 else 0.0
                change = max(change, abs(values[slot] - before))
        if change < 1e-15:
            break


@kernel
def evaluate(equations: Equations, flow: Flow, out: Floats) -> None:
    """Put in `out` the right-hand side and the total rate at `trial`, and note if either is not finite."""
    if flow.now.sliding:
        sliding_weights(equations, flow)
    call(equations.rhs, flow.trial, equations.constants, out)
    for attempt in range(2):
        check = out[len(equations.moving)]
        for i in range(len(equations.moving)):
            if equations.log_scale[i] and flow.values[equations.moving[i]] == 0:
                out[i] = 0.0
            check += out[i] + 1e8 * flow.trial[equations.moving[i]]  # A variable past 1e300 is not finite either.
        if check - check == 0:
            return
        if attempt == 0 and equations.unheld:
            call(equations.unheld, flow.trial, equations.constants, out)
    if not flow.now.undefined:
        flow.now.undefined = True
        copy(flow.trial, flow.failed_at, len(flow.trial))
