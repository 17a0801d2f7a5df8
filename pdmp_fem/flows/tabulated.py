"""One step of an ODE solver, as a flow on which a stopping condition can be sought."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import implements
from pdmp_fem.flows import interface

_NODES = chebyshev.chebpts2(9)
_FIT = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))


class TabulatedFlow(NamedTuple):
    coefficients: Floats  # (degree, observable)
    length: float


def tabulated_flow(observables: Callable[[Floats], Floats], start: float, end: float) -> TabulatedFlow:
    """`observables` gives one row for each time."""
    return TabulatedFlow(_FIT @ observables(start + (end - start) * (_NODES + 1) / 2), max(end - start, 1e-300))


def parabolic_flow(first: Floats, middle: Floats, last: Floats, length: float) -> TabulatedFlow:
    bend = (first - 2 * middle + last) / 4
    return TabulatedFlow(np.array([middle + bend, (last - first) / 2, bend]), max(length, 1e-300))


@implements(interface.observe, TabulatedFlow)
def _observe(flow: TabulatedFlow, wait: float, out: Floats, state: Floats) -> None:
    """Clenshaw's recurrence."""
    x = 2 * wait / flow.length - 1
    for k in range(len(out)):
        a = b = 0.0
        for degree in range(len(flow.coefficients) - 1, 0, -1):
            a, b = flow.coefficients[degree, k] + 2 * x * a - b, a
        out[k] = flow.coefficients[0, k] + x * a - b
