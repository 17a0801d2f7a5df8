"""Kennedy and Carpenter's additive Runge–Kutta pair ARK4(3)6L[2]SA (Applied Numerical Mathematics 44, 2003).

The implicit half is L-stable and stiffly accurate, so it also serves alone. Both halves have the order 4, and share
their NODES, their WEIGHTS, and the weights of the ERROR of an embedded formula of order 3.
"""

import numpy as np

from pdmp_fem.arrays import Floats

STAGES, GAMMA = 6, 0.25


def _square(*rows: list[float]) -> Floats:
    return np.array([[*row, *[0.0] * (STAGES - len(row))] for row in rows])


EXPLICIT = _square(
    [],
    [1 / 2],
    [13861 / 62500, 6889 / 62500],
    [-116923316275 / 2393684061468, -2731218467317 / 15368042101831, 9408046702089 / 11113171139209],
    [
        -451086348788 / 2902428689909,
        -2682348792572 / 7519795681897,
        12662868775082 / 11960479115383,
        3355817975965 / 11060851509271,
    ],
    [
        647845179188 / 3216320057751,
        73281519250 / 8382639484533,
        552539513391 / 3454668386233,
        3354512671639 / 8306763924573,
        4040 / 17871,
    ],
)
IMPLICIT = _square(
    [],
    [1 / 4, GAMMA],
    [8611 / 62500, -1743 / 31250, GAMMA],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, GAMMA],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA],
)
NODES = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
WEIGHTS = IMPLICIT[-1].copy()
ERROR = WEIGHTS - np.array(
    [4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932, 61727 / 225920]
)


def _dense_output() -> Floats:
    """The weights of θ, θ² and θ³ in a dense output of order 3, which takes an infinitely stiff mode to (1 − θ)³."""
    # As z → ∞, the stages of y′ = z y are `limits` + `remainders` / z.
    limits = np.array([1, *-np.linalg.solve(IMPLICIT[1:, 1:], IMPLICIT[1:, 0])])
    remainders = np.array([0, *np.linalg.solve(IMPLICIT[1:, 1:], limits[1:] - 1)])
    conditions = np.array([NODES**0, NODES, NODES**2, np.eye(STAGES)[1], limits, remainders])
    wanted = np.array([[1, 0, 0], [0, 1 / 2, 0], [0, 0, 1 / 3], [0, 0, 0], [0, 0, 0], [-3, 3, -1]])
    return np.ascontiguousarray(np.linalg.solve(conditions, wanted).T)


DENSE = _dense_output()
