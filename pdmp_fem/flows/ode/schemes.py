"""One trial step, by an explicit or a linearly implicit scheme. Each leaves its polynomial and returns its error."""

import numpy as np

from pdmp_fem.compiled.dense import factorise, solve
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.state import Flow, evaluate, moved, place, slope_at
from pdmp_fem.flows.ode.tableaux import (
    BULGE,
    BY_TIME,
    COUPLING,
    DIAGONAL,
    ERROR,
    STIFF_BULGES,
    STIFF_TIMES,
    STIFF_WEIGHTS,
    TIMES,
    WEIGHTS,
    stage_sum,
)
from pdmp_fem.formulas.native import call


@inline
def _allowed(equations: Equations, flow: Flow, i: int) -> float:
    """Relative in the variables, and absolute in their logarithms and in the expected number of jumps."""
    gain = flow.gains[i]
    if i == len(equations.moving):
        return equations.accuracy * (1 + abs(gain))
    if equations.logged[i]:
        return equations.accuracy + 1e-14 * abs(gain)
    value = flow.values[equations.moving[i]]
    return equations.accuracy * max(abs(value), abs(value + gain)) + 1e-300


@inline
def _error(equations: Equations, flow: Flow) -> float:
    """The largest, over what is allowed. A slope's own rounding is allowed for, or a variable at 0 would crawl."""
    count, worst = len(equations.moving), 0.0
    for i in range(count + 1):
        ratio = abs(flow.errors[i]) / _allowed(equations, flow, i)
        if ratio > 0.4 and i < count:
            if flow.magnitudes[count] == 0:
                call(equations.magnitudes, flow.values, equations.constants, flow.magnitudes)
                flow.magnitudes[count] = 1.0
            span = min(flow.now.length, 1 / abs(flow.jacobian[i, i])) if flow.now.stiff else flow.now.length
            ratio = abs(flow.errors[i]) / (_allowed(equations, flow, i) + np.fmax(1e-15 * span * flow.magnitudes[i], 0))
        worst = max(worst, ratio) if ratio == ratio else np.inf
    flow.magnitudes[count] = 0.0
    return np.inf if flow.now.undefined else worst


@kernel
def _explicit_stages(equations: Equations, flow: Flow) -> None:
    """Leaves in `stages` what `Equations.unrolled` does."""
    count, h, stages = len(equations.moving), flow.now.length, flow.stages
    for stage in range(1, 7):
        flow.trial[0] = flow.values[0] + TIMES[stage] * h
        for i in range(count):
            gain = h * stage_sum(WEIGHTS[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = moved(equations, flow, i, gain)
        evaluate(equations, flow, stages[stage])
    for i in range(count + 1):
        gain, before = h * stage_sum(WEIGHTS[6], stages, 6, i), h * stage_sum(WEIGHTS[5], stages, 5, i)
        stages[1, i], stages[2, i], stages[3, i], stages[4, i], stages[5, i] = (
            gain,
            h * stage_sum(ERROR, stages, 7, i),
            h * stage_sum(BULGE, stages, 7, i),
            gain - before,
            stages[6, i] - stages[5, i],
        )


@kernel
def explicit_step(equations: Equations, flow: Flow) -> float:
    """Order 5. `stages[0]` holds the slopes at the start, and `stages[6]` gets those at the end."""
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
        _explicit_stages(equations, flow)
    for i in range(count + 1):
        gain, bulge, first, last = stages[1, i], stages[3, i], h * stages[0, i], h * stages[6, i]
        flow.gains[i], flow.errors[i] = gain, stages[2, i]
        c[i, 0], c[i, 1] = first, 3 * gain - 2 * first - last + bulge
        c[i, 2], c[i, 3] = first + last - 2 * gain - 2 * bulge, bulge
    return _error(equations, flow)


@kernel
def steepness(equations: Equations, flow: Flow) -> float:
    """The spectral radius, roughly, after an explicit step: its last two stages are at one time."""
    turned = shifted = 0.0
    for i in range(len(equations.moving)):
        weight = 1 / _allowed(equations, flow, i)
        turned += weight * abs(flow.stages[5, i])
        shifted += weight * abs(flow.stages[4, i])
    return turned / shifted if shifted > 0 else 0.0


@kernel
def linearise(equations: Equations, flow: Flow) -> None:
    """The Jacobian, and an estimate of its spectral radius that the variables' units do not change."""
    count, jacobian = len(equations.moving), flow.jacobian
    for i in range(count + 1):
        for j in range(count + 1):
            jacobian[i, j] = 0.0
    call(equations.jacobian, flow.values, equations.constants, jacobian)
    for i in range(count + 1):
        absent = i < count and equations.logged[i] and flow.values[equations.moving[i]] == 0
        for j in range(count + 1):
            jacobian[i, j] = 0.0 if absent or not np.isfinite(jacobian[i, j]) else jacobian[i, j]
    flow.now.radius = 0.0
    for i in range(count):
        row = 0.0
        for j in range(count):
            row += np.sqrt(abs(jacobian[i, j])) * np.sqrt(abs(jacobian[j, i]))
        flow.now.radius = max(flow.now.radius, row)


@kernel
def implicit_step(equations: Equations, flow: Flow) -> float:
    """Order 4, and L-stable. `stages[0]` holds the slopes at the start."""
    count, h, stages = len(equations.moving), flow.now.length, flow.stages[1:]
    for i in range(count + 1):
        for j in range(count + 1):
            flow.factors[i, j] = (i == j) / (DIAGONAL * h) - (flow.jacobian[i, j] if j < count else 0.0)
    factorise(flow.factors, flow.pivots)
    for stage in range(6):
        flow.trial[0] = flow.values[0] + STIFF_TIMES[stage] * h
        for i in range(count):
            gain = stage_sum(STIFF_WEIGHTS[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = moved(equations, flow, i, gain)
        evaluate(equations, flow, stages[stage])
        for i in range(count + 1):
            stages[stage, i] += stage_sum(COUPLING[stage], stages, stage, i) / h
            stages[stage, i] += BY_TIME[stage] * h * flow.jacobian[i, count]
        solve(flow.factors, flow.pivots, stages[stage])
    for i in range(count + 1):
        flow.errors[i], flow.gains[i] = stages[5, i], stage_sum(STIFF_WEIGHTS[5], stages, 5, i) + stages[5, i]
        even, odd = stage_sum(STIFF_BULGES[0], stages, 5, i), stage_sum(STIFF_BULGES[1], stages, 5, i)
        c = flow.polynomial
        c[i, 0], c[i, 1], c[i, 2], c[i, 3] = flow.gains[i] + even, odd - even, -odd, 0.0
    error = _error(equations, flow)
    if error > 1:
        return error
    # A stiff variable can be right at both ends of a long step and wrong between them: the defect there shows it.
    place(equations, flow, 0.3)
    evaluate(equations, flow, flow.errors)
    for i in range(count + 1):
        flow.errors[i] -= slope_at(flow, i, 0.3) / h
    solve(flow.factors, flow.pivots, flow.errors)
    return max(error, _error(equations, flow))
