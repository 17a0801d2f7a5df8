"""The listed laws of a duration, each scaled to the mean 1, in kernels.

For each, age × hazard rises with age / mean. So the least mean over a range of prey gives the greatest hazard, at
every age, and that law can be thinned to any of the others.
"""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.compiled.special import address_of, special

EXPONENTIAL, GAMMA, WEIBULL, LOGNORMAL, PARETO, UNIFORM, FIXED, OWN_HAZARD = range(8)
# Where the gamma law's tail is under this, it is exponential to a part in a thousand, and a wait is all but 0.
_TAIL = 1e-280


class Specials(NamedTuple):
    """The addresses of SciPy's special functions, for kernels to call."""

    gammaincc: int
    gammainccinv: int
    log_ndtr: int
    ndtri_exp: int


def specials() -> Specials:
    return Specials(*map(address_of, Specials._fields))


@inline
def _weibull_cumulative_hazard(shape: float, age: float) -> float:
    return np.exp(shape * (np.log(age) + math.lgamma(1 + 1 / shape)))


@kernel
def end_after(functions: Specials, law: int, shape: float, age: float, level: float) -> float:
    """Invert the cumulative hazard: the age at which its increase from `age` reaches `level`."""
    if law == EXPONENTIAL:
        return age + level
    if law == GAMMA:
        left = special(functions.gammaincc, (shape, shape * age)) * np.exp(-level)
        if left < _TAIL:
            return age + level / (shape - (shape - 1) / age)
        return special(functions.gammainccinv, (shape, left)) / shape
    if law == WEIBULL:
        return np.exp(np.log(_weibull_cumulative_hazard(shape, age) + level) / shape - math.lgamma(1 + 1 / shape))
    if law == LOGNORMAL:
        log_left = special(functions.log_ndtr, (-np.log(age) / shape - shape / 2,)) - level
        return np.exp(-shape * (special(functions.ndtri_exp, (log_left,)) + shape / 2))
    if law == PARETO:
        return max(age, 1 - 1 / shape) * np.exp(level / shape)
    return 2 - (2 - age) * np.exp(-level) if law == UNIFORM else 1.0


@kernel
def age_times_hazard(functions: Specials, law: int, shape: float, age: float) -> float:
    """Age × hazard of a law with mean 1, up to a factor that depends on the shape alone."""
    if law == GAMMA:
        scaled = shape * age
        left = special(functions.gammaincc, (shape, scaled))
        age_times_density = np.exp(shape * np.log(scaled) - scaled - math.lgamma(shape))
        return age_times_density / left if left > _TAIL else scaled - shape + 1
    if law == WEIBULL:
        return _weibull_cumulative_hazard(shape, age)
    if law == LOGNORMAL:
        normal = np.log(age) / shape + shape / 2
        return np.exp(-normal * normal / 2 - special(functions.log_ndtr, (-normal,)))
    if law == PARETO:
        return 1.0 if age >= 1 - 1 / shape else 0.0
    if law == UNIFORM:
        return age / (2 - age) if age < 2 else np.inf
    return age
