"""One trial step, by an explicit or a linearly implicit scheme. Each leaves its polynomial and returns its error.

The coefficients are those of DOPRI5 and RODAS, in Hairer and Wanner, *Solving Ordinary Differential Equations*.
"""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.dense import factorise, solve
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.state import Flow, evaluate, moved, place, slope_at
from pdmp_fem.formulas.native import call


def _padded(*rows: list[float]) -> Floats:
    return np.array([[*row, *[0.0] * (7 - len(row))] for row in rows])


_TIMES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = _padded(
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BULGE = np.array(
    [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
)

_DIAGONAL = 0.25
_STIFF_TIMES = np.array([0, 0.386, 0.21, 0.63, 1, 1])
_BY_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
_STIFF_WEIGHTS = _padded(
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1],
)
_COUPLING = _padded(
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
)
_STIFF_BULGES = _padded(
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
)


@inline
def _combined(weights: Floats, stages: Floats, count: int, i: int) -> float:
    result = 0.0
    for k in range(count):
        result += weights[k] * stages[k, i]
    return result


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


@kernel
def _error(equations: Equations, flow: Flow) -> float:
    """The largest, over what is allowed. A slope's own rounding is allowed for, or a variable at 0 would crawl."""
    count, worst = len(equations.moving), 0.0
    for i in range(count + 1):
        ratio = abs(flow.errors[i]) / _allowed(equations, flow, i)
        if ratio > 0.1 and i < count:
            if flow.magnitudes[count] == 0:
                call(equations.magnitudes, flow.values, equations.constants, flow.magnitudes)
                flow.magnitudes[count] = 1.0
            span = min(flow.now.length, 1 / abs(flow.jacobian[i, i])) if flow.now.stiff else flow.now.length
            ratio = abs(flow.errors[i]) / (_allowed(equations, flow, i) + np.fmax(1e-15 * span * flow.magnitudes[i], 0))
        worst = max(worst, ratio) if ratio == ratio else np.inf
    flow.magnitudes[count] = 0.0
    return np.inf if flow.now.undefined else worst


@kernel
def explicit_step(equations: Equations, flow: Flow) -> float:
    """Order 5. `stages[0]` holds the slopes at the start, and `stages[6]` gets those at the end."""
    count, h, stages = len(equations.moving), flow.now.length, flow.stages
    for stage in range(1, 7):
        flow.trial[0] = flow.values[0] + _TIMES[stage] * h
        for i in range(count):
            stages[7, i], flow.gains[i] = flow.gains[i], h * _combined(_WEIGHTS[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = moved(equations, flow, i, flow.gains[i])
        evaluate(equations, flow, stages[stage])
    flow.gains[count] = h * _combined(_WEIGHTS[6], stages, 6, count)
    turned = shifted = 0.0
    for i in range(count + 1):
        flow.errors[i], bulge = h * _combined(_ERROR, stages, 7, i), h * _combined(_BULGE, stages, 7, i)
        gain, first, last, c = flow.gains[i], h * stages[0, i], h * stages[6, i], flow.polynomial
        c[i, 0], c[i, 1] = first, 3 * gain - 2 * first - last + bulge
        c[i, 2], c[i, 3] = first + last - 2 * gain - 2 * bulge, bulge
        if i < count:  # The last two stages are at one time, so they show how steep the slopes are.
            weight = 1 / _allowed(equations, flow, i)
            turned += weight * abs(stages[6, i] - stages[5, i])
            shifted += weight * abs(gain - stages[7, i])
    flow.now.radius = turned / shifted if shifted > 0 else 0.0
    return _error(equations, flow)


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
            flow.factors[i, j] = (i == j) / (_DIAGONAL * h) - (flow.jacobian[i, j] if j < count else 0.0)
    factorise(flow.factors, flow.pivots)
    for stage in range(6):
        flow.trial[0] = flow.values[0] + _STIFF_TIMES[stage] * h
        for i in range(count):
            gain = _combined(_STIFF_WEIGHTS[stage], stages, stage, i)
            flow.trial[equations.moving[i]] = moved(equations, flow, i, gain)
        evaluate(equations, flow, stages[stage])
        for i in range(count + 1):
            stages[stage, i] += _combined(_COUPLING[stage], stages, stage, i) / h
            stages[stage, i] += _BY_TIME[stage] * h * flow.jacobian[i, count]
        solve(flow.factors, flow.pivots, stages[stage])
    for i in range(count + 1):
        flow.errors[i], flow.gains[i] = stages[5, i], _combined(_STIFF_WEIGHTS[5], stages, 5, i) + stages[5, i]
        even, odd = _combined(_STIFF_BULGES[0], stages, 5, i), _combined(_STIFF_BULGES[1], stages, 5, i)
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
