"""What a jump is likely to cost on each flow, in microseconds on a recent core. Only the ratios decide anything."""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import WIDTH, padded
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.series import DECAY_REACH, DIGITS, GROWTH_REACH
from pdmp_fem.flows.spectral import RATIONAL_COST, Elements
from pdmp_fem.flows.states import capacity

# A set-up may not depend on `paths`, so it plans for this many jumps. Pilots and paths that stray have fewer.
MANY_JUMPS, FEW_JUMPS = 1e6, 6e4
_EXPONENTIALS = 1.3  # For each jump: a rejected candidate and a saved time take one too.


class Workload(NamedTuple):
    """Some typical states of the prey, one a row; and the mean wait between two jumps, in the flow's time."""

    typical: Floats
    wait: float

    @property
    def states(self) -> float:
        """About how many states the paths visit."""
        deviations = np.maximum(self.typical.std(axis=0), np.sqrt(self.typical.mean(axis=0)))
        return float(np.exp(min(np.log(5 * deviations + 1).sum(), 100)))


def _terms(z: float, digits: float) -> float:
    """The length of a Chebyshev series for exp(z x)."""
    return math.sqrt(2 * z * digits) + digits / max(3, math.log(2 / max(z, 1e-300)) + 2)


def reduced_costs(basis: Basis, workload: Workload, jumps: float) -> dict[str, float]:
    """The cost of a jump with cached "modes" and with a "series", in a run of this many jumps."""
    size = padded(len(basis.initial))
    eigenproblem, product = 15 + 0.08 * size**2 + 3e-4 * size**3, 0.02 + 1.3e-4 * size**2
    misses = max(min(workload.states / jumps, 1), 1 - capacity(size**2) / workload.states)
    decay, *gains = np.abs(np.linalg.eigvalsh(basis.parts)).max(axis=1) * workload.wait
    gain = float(np.median(workload.typical, axis=0) @ gains)
    too_long = math.exp(-min(DECAY_REACH / max(decay, 1e-300), GROWTH_REACH / max(gain, 1e-300)))
    series = 0.3 + _EXPONENTIALS * product * math.sqrt(1 + gain / 6) * _terms((decay + gain) / 2, DIGITS)
    # Each state's modes come from further out in memory than the series' one matrix.
    modes = 0.3 + 4 * product + misses * eigenproblem
    return {"modes": modes, "series": series + too_long * modes if too_long < 0.5 else math.inf}


def cheapest(basis: Basis, workload: Workload, jumps: float) -> str:
    costs = reduced_costs(basis, workload, jumps)
    return min(costs, key=costs.__getitem__)


def spectral_cost(problem: Elements, workload: Workload) -> float:
    """The cost of a jump on a line of spectral elements."""
    terms = min(_terms(problem.fastest * workload.wait / 2, 24), 2 * RATIONAL_COST)
    return 1 + _EXPONENTIALS * terms * 0.006 * len(problem.initial) / WIDTH
