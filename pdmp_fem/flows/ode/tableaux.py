"""The Butcher tableaux of DOPRI5 and RODAS4, from Hairer and Wanner, *Solving Ordinary Differential Equations*.

For DOPRI5, C are the nodes, A the stages' weights, E those of the error and D those of the dense output. For RODAS4,
ALPHA are the nodes, A and C the two sets of stage coefficients, and TIME those of the derivative by the time.
"""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline


def _padded(*rows: list[float]) -> Floats:
    return np.array([[*row, *[0.0] * (7 - len(row))] for row in rows])


DOPRI5_C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
DOPRI5_A = _padded(
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
)
DOPRI5_E = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
DOPRI5_D = np.array(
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

RODAS4_GAMMA = 0.25
RODAS4_ALPHA = np.array([0, 0.386, 0.21, 0.63, 1, 1])
RODAS4_TIME = np.array([0.25, -0.1043, 0.1035, -0.0362, 0, 0])
_FIFTH = [1.221224509226641, 6.019134481288629, 12.53708332932087, -0.6878860361058950]
RODAS4_A = _padded(
    [],
    [1.544],
    [0.9466785280815826, 0.2557011698983284],
    [3.314825187068521, 2.896124015972201, 0.9986419139977817],
    _FIFTH,
    [*_FIFTH, 1],
)
RODAS4_C = _padded(
    [],
    [-5.6688],
    [-2.430093356833875, -0.2063599157091915],
    [-0.1073529058151375, -9.594562251023355, -20.47028614809616],
    [7.496443313967647, -10.24680431464352, -33.99990352819905, 11.70890893206160],
    [8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054],
)
RODAS4_D = _padded(
    [10.12623508344586, -7.487995877610167, -34.80091861555747, -7.992771707568823, 1.025137723295662],
    [-0.6762803392801253, 6.087714651680015, 16.43084320892478, 24.76722511418386, -6.594389125716872],
)


@inline
def stage_sum(weights: Floats, stages: Floats, count: int, i: int) -> float:
    """The weighted sum of component i, over the first `count` stages."""
    result = 0.0
    for k in range(count):
        result += weights[k] * stages[k, i]
    return result
