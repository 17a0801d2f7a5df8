"""The master equation, by Munsky and Khammash's finite state projection, with Jensen's uniformisation in time."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import Radau
from scipy.special import gammaln, pdtrc, xlogy

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.jumps.chain import Truncation

# Uniformisation takes a step for each possible jump. Past this many, an implicit method's long steps are cheaper.
_STEPS = 200_000


class Law(NamedTuple):
    """A solution of the master equation. `lost` is the probability that has left the truncation."""

    probability: Floats  # (time, state)
    occupation: Floats  # The expected time in each state, up to the last saved time.
    lost: float


def transient_law(chain: Truncation, times: Sequence[float], tolerance: float) -> Law:
    """The law at each time, from the chain's initial law, by the finite state projection."""
    depth = 4
    while True:
        law = _solve_truncated(chain, times, tolerance)
        if law.lost <= tolerance / 2:
            return law
        flux = law.occupation * chain.leaks
        depth = 2 * depth if law.lost > 0.5 else depth
        chain.grow(np.flatnonzero(flux > tolerance / 8 / np.count_nonzero(flux)), depth)


def _solve_truncated(chain: Truncation, times: Sequence[float], tolerance: float) -> Law:
    """The law on the present truncation: by uniformisation, or by Radau IIA where that would take too many steps."""
    leaving = chain.inner.sum(axis=1) + chain.leaks
    generator = (chain.inner.T - sparse.diags_array(leaving)).tocsr()
    law, occupation = chain.initial_law, np.zeros(len(leaving))
    rate, laws = max(leaving.max(), 1e-300), []
    if rate * times[-1] > _STEPS:
        return _by_radau(generator, chain.leaks, law, times, tolerance)
    step = (sparse.eye_array(len(law)) + generator / rate).tocsr()
    for span in np.diff(times, prepend=0):
        mean = rate * span
        jumps = np.arange(int(mean + 8 * np.sqrt(mean) + 16))
        exactly, more = np.exp(xlogy(jumps, mean) - mean - gammaln(jumps + 1)), pdtrc(jumps, mean)
        power, law = law, np.zeros(len(law))
        for weight, tail in zip(exactly / exactly.sum(), more, strict=True):
            if weight > 1e-30:
                law += weight * power
            occupation += tail / rate * power
            power = step @ power
        laws.append(law)
    return Law(np.array(laws), occupation, float(occupation @ chain.leaks))


def _by_radau(generator: Any, leaks: Floats, start: Floats, times: Sequence[float], tolerance: float) -> Law:
    accuracy, jacobian = max(tolerance / 10, 1e-12), generator.tocsc()
    solver = Radau(lambda _, p: generator @ p, 0, start, times[-1], rtol=accuracy, atol=accuracy / 1e3, jac=jacobian)
    laws, occupation = [start for time in times[:1] if time == 0], np.zeros(len(start))
    while solver.status == "running":
        if failure := solver.step():
            raise RunError(f"The master equation could not be integrated past t = {solver.t:g}: {failure}")
        dense = solver.dense_output()
        occupation += np.maximum(dense((solver.t_old + solver.t) / 2), 0) * (solver.t - solver.t_old)
        while len(laws) < len(times) and times[len(laws)] <= solver.t:
            laws.append(np.maximum(dense(times[len(laws)]), 0))
    return Law(np.array(laws), occupation, float(occupation @ leaks))
