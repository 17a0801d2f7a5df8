"""One trial step, by Dormand and Prince's DOPRI5 or Hairer and Wanner's RODAS4, with dense output and an error."""

import numpy as np

from pdmp_fem.compiled.dense import factorise, solve
from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.flows.ode import tableaux
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.state import Flow, derivative_at, evaluate, incremented, interpolate
from pdmp_fem.flows.ode.tableaux import stage_sum
from pdmp_fem.formulas.native import call


@inline
def _error_scale(equations: Equations, flow: Flow, i: int) -> float:
    """Component i's error tolerance: relative in a variable; absolute in a logarithm or the rate's integral."""
    increment = flow.increments[i]
    if i == len(equations.moving):
        return equations.accuracy * (1 + abs(increment))
    if equations.log_scale[i]:
        return equations.accuracy + 1e-14 * abs(increment)
    value = flow.values[equations.moving[i]]
    return equations.accuracy * max(abs(value), abs(value + increment)) + 1e-300


@inline
def _error_norm(equations: Equations, flow: Flow) -> float:
    """The scaled maximum norm of the local error: a step is accepted if it is at most 1.

    The rounding error of the right-hand side is allowed for, or a variable at 0 would force tiny steps.
    """
    count, worst = len(equations.moving), 0.0
    for i in range(count + 1):
        ratio = abs(flow.errors[i]) / _error_scale(equations, flow, i)
        if ratio > 0.4 and i < count:
            if flow.magnitudes[count] == 0:
                call(equations.magnitudes, flow.values, equations.constants, flow.magnitudes)
                flow.magnitudes[count] = 1.0
            span = min(flow.now.length, 1 / abs(flow.jacobian[i, i])) if flow.now.stiff else flow.now.length
            rounding = np.fmax(1e-15 * span * flow.magnitudes[i], 0)
            ratio = abs(flow.errors[i]) / (_error_scale(equations, flow, i) + rounding)
        worst = max(worst, ratio) if ratio == ratio else np.inf
    flow.magnitudes[count] = 0.0
    return np.inf if flow.now.undefined else worst


@on_demand
def _dopri5_stages(equations: Equations, flow: Flow) -> None:
    """Compute DOPRI5's stages one by one, and leave in `stages` the table that `unrolled_step` describes."""
    count, h, stages = len(equations.moving), flow.now.length, flow.stages
    for stage in range(1, 7):
        flow.trial[0] = flow.values[0] + tableaux.DOPRI5_C[stage] * h
        for i in range(count):
            increment = h * stage_sum(tableaux.DOPRI5_A[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = incremented(equations, flow, i, increment)
        evaluate(equations, flow, stages[stage])
    for i in range(count + 1):
        increment = h * stage_sum(tableaux.DOPRI5_A[6], stages, 6, i)
        before = h * stage_sum(tableaux.DOPRI5_A[5], stages, 5, i)
        error, dense = h * stage_sum(tableaux.DOPRI5_E, stages, 7, i), h * stage_sum(tableaux.DOPRI5_D, stages, 7, i)
        stages[1, i], stages[2, i], stages[3, i] = increment, error, dense
        stages[4, i], stages[5, i] = increment - before, stages[6, i] - stages[5, i]


@kernel
def dopri5_step(equations: Equations, flow: Flow) -> float:
    """A DOPRI5 step, which returns its error. `stages[0]` is the right-hand side at its start; [6], at its end."""
    count, h, stages, c = len(equations.moving), flow.now.length, flow.stages, flow.polynomial
    plain = equations.unrolled != 0 and not flow.now.sliding
    for i in range(count):
        plain &= flow.depth[i] == 0
    if plain:
        flow.trial[0], flow.trial[len(flow.trial) - 1] = flow.values[0], h
        for i in range(count):
            flow.trial[equations.moving[i]] = flow.values[equations.moving[i]]
        call(equations.unrolled, flow.trial, equations.constants, stages)
    if not (plain and np.isfinite(stages[7, 0])):
        _dopri5_stages(equations, flow)
    for i in range(count + 1):
        increment, dense, first, last = stages[1, i], stages[3, i], h * stages[0, i], h * stages[6, i]
        flow.increments[i], flow.errors[i] = increment, stages[2, i]
        c[i, 0], c[i, 1] = first, 3 * increment - 2 * first - last + dense
        c[i, 2], c[i, 3] = first + last - 2 * increment - 2 * dense, dense
    return _error_norm(equations, flow)


@kernel
def spectral_radius(equations: Equations, flow: Flow) -> float:
    """Estimate the Jacobian's spectral radius from DOPRI5's last two stages, which are at one time (Shampine)."""
    rhs_change = state_change = 0.0
    for i in range(len(equations.moving)):
        weight = 1 / _error_scale(equations, flow, i)
        rhs_change += weight * abs(flow.stages[5, i])
        state_change += weight * abs(flow.stages[4, i])
    return rhs_change / state_change if state_change > 0 else 0.0


@on_demand
def linearise(equations: Equations, flow: Flow) -> None:
    """The Jacobian, and an estimate of its spectral radius that the variables' units do not change."""
    count, jacobian = len(equations.moving), flow.jacobian
    for i in range(count + 1):
        for j in range(count + 1):
            jacobian[i, j] = 0.0
    call(equations.jacobian, flow.values, equations.constants, jacobian)
    for i in range(count + 1):
        absent = i < count and equations.log_scale[i] and flow.values[equations.moving[i]] == 0
        for j in range(count + 1):
            jacobian[i, j] = 0.0 if absent or not np.isfinite(jacobian[i, j]) else jacobian[i, j]
    flow.now.radius = 0.0
    for i in range(count):
        row = 0.0
        for j in range(count):
            row += np.sqrt(abs(jacobian[i, j])) * np.sqrt(abs(jacobian[j, i]))
        flow.now.radius = max(flow.now.radius, row)


@on_demand
def rodas4_step(equations: Equations, flow: Flow) -> float:
    """A RODAS4 step, which is L-stable, and returns its error. `stages[0]` is the right-hand side at its start."""
    count, h, stages = len(equations.moving), flow.now.length, flow.stages[1:]
    for i in range(count + 1):
        for j in range(count + 1):
            flow.factors[i, j] = (i == j) / (tableaux.RODAS4_GAMMA * h) - (flow.jacobian[i, j] if j < count else 0.0)
    factorise(flow.factors, flow.pivots)
    for stage in range(6):
        flow.trial[0] = flow.values[0] + tableaux.RODAS4_ALPHA[stage] * h
        for i in range(count):
            increment = stage_sum(tableaux.RODAS4_A[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = incremented(equations, flow, i, increment)
        evaluate(equations, flow, stages[stage])
        for i in range(count + 1):
            stages[stage, i] += stage_sum(tableaux.RODAS4_C[stage], stages, stage, i) / h
            stages[stage, i] += tableaux.RODAS4_TIME[stage] * h * flow.jacobian[i, count]
        solve(flow.factors, flow.pivots, stages[stage])
    for i in range(count + 1):
        flow.errors[i], flow.increments[i] = stages[5, i], stage_sum(tableaux.RODAS4_A[5], stages, 5, i) + stages[5, i]
        even, odd = stage_sum(tableaux.RODAS4_D[0], stages, 5, i), stage_sum(tableaux.RODAS4_D[1], stages, 5, i)
        c = flow.polynomial
        c[i, 0], c[i, 1], c[i, 2], c[i, 3] = flow.increments[i] + even, odd - even, -odd, 0.0
    error = _error_norm(equations, flow)
    if error > 1:
        return error
    # A stiff variable can be right at both ends of a long step and wrong between them: the defect there shows it.
    interpolate(equations, flow, 0.3)
    evaluate(equations, flow, flow.errors)
    for i in range(count + 1):
        flow.errors[i] -= derivative_at(flow, i, 0.3) / h
    solve(flow.factors, flow.pivots, flow.errors)
    return max(error, _error_norm(equations, flow))
