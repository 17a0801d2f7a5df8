"""The exponential as a Chebyshev series (Tal-Ezer and Kosloff, 1984)."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline

MOST_TERMS = 1024


@inline
def terms_needed(z: float, digits: float) -> int:
    """An upper bound on the degree at which the coefficients of exp(z (x − 1)) fall under exp(−digits)."""
    return int(np.sqrt(2 * z * digits) + digits / 3 + 3)


@inline
def expand(coefficients: Floats, z: float, digits: float) -> int:
    """Fill in the c_k of exp(z (x − 1)) = Σ c_k T_k(x), down to exp(−digits), and return how many there are.

    They are scaled Bessel functions, and come from Miller's recurrence.
    """
    count, ratio = terms_needed(z, digits), 0.0
    for k in range(count, 0, -1):
        coefficients[k] = ratio = z / (2 * k + z * ratio)
    coefficients[0], whole = 2.0, 1.0
    for k in range(1, count + 1):
        coefficients[k] *= coefficients[k - 1]
        whole += coefficients[k]
    coefficients[0], least, shrink = 1.0, np.exp(-digits) * whole, 1 / whole
    while count > 1 and coefficients[count] < least:
        count -= 1
    for k in range(count + 1):
        coefficients[k] *= shrink
    return count + 1
