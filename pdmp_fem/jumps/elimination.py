"""Times spent in the states of a chain that leaks, by elimination without subtraction (Grassmann, Taksar and Heyman).

A population that takes 1e20 to die out makes its generator singular to an ordinary LU factorisation. Here each
pivot is a sum of rates, so every entry keeps its relative accuracy.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import entry
from pdmp_fem.machine import usable_memory

_OPERATIONS = 1e12


class TooWide(Exception):
    """The elimination would take too much memory or time."""


class Sojourns:
    """For jump `rates` between states, and the rate at which each `leaks` out of them all."""

    def __init__(self, rates: Any, leaks: Floats) -> None:
        size, rates = len(leaks), sparse.csr_array(rates)
        orders = np.arange(size), reverse_cuthill_mckee(rates, symmetric_mode=False)
        entries, self.order = min(
            ((rates[order][:, order].tocoo(), order) for order in orders), key=lambda p: _width(p[0])
        )
        width = _width(entries)
        if 16 * size * width > usable_memory() / 4 or size * width**2 > _OPERATIONS:
            raise TooWide
        self.band = np.zeros((size, 2 * width + 1))
        self.band[entries.row, width + entries.col - entries.row] = entries.data
        _eliminate(self.band, leaks[self.order])

    def __call__(self, start: Floats) -> Floats:
        """The expected time in each state before the leak, from this starting law."""
        times, ordered = np.empty(len(start)), start[self.order]
        _substitute(self.band, ordered)
        times[self.order] = ordered
        return times


def _width(entries: Any) -> int:
    return int(np.abs(entries.row - entries.col).max(initial=0))


@entry
def _eliminate(band: Floats, leaks: Floats) -> None:
    """Remove the states one by one, passing their traffic on. Each pivot takes the diagonal's place."""
    size, width = len(band), band.shape[1] // 2
    for k in range(size):
        reach = min(width, size - 1 - k)
        onward = band[k, width + 1 : width + 1 + reach]
        band[k, width] = pivot = leaks[k] + onward.sum()
        for step in range(1, reach + 1):
            share = band[k + step, width - step] / pivot
            if share > 0:
                leaks[k + step] += share * leaks[k]
                row = band[k + step, width - step + 1 :]
                for j in range(reach):
                    row[j] += share * onward[j]


@entry
def _substitute(band: Floats, law: Floats) -> None:
    size, width = len(band), band.shape[1] // 2
    for k in range(size):
        share, later = law[k] / band[k, width], law[k + 1 :]
        for j in range(min(width, size - 1 - k)):
            later[j] += share * band[k, width + 1 + j]
    for k in range(size - 1, -1, -1):
        law[k] /= band[k, width]
        reach = min(width, k)
        earlier, rates = law[k - reach : k], band[k, width - reach : width]
        for j in range(reach):
            earlier[j] += law[k] * rates[j]
