"""Times spent in the states of a chain that leaks, by elimination without subtraction (Grassmann, Taksar and Heyman).

A population that takes 1e20 to die out makes its generator singular to an ordinary LU factorisation. Here each
pivot is a sum of rates, so every entry keeps its relative accuracy.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import entry
from pdmp_fem.machine import usable_memory

# For each row, where its entries start; their states; and their values.
_Rows = tuple[Integers, Any, Floats]
_OPERATIONS = 1e12


class TooWide(Exception):
    """The elimination would take too much memory or time."""


class Sojourns:
    """Expected times in each state, given the `rates` between states and the rate at which each `leaks` out."""

    def __init__(self, rates: Any, leaks: Floats) -> None:
        size, rates = len(leaks), sparse.csr_array(rates)
        orders = np.arange(size), reverse_cuthill_mckee(rates, symmetric_mode=False)
        reordered = ((rates[order][:, order].tocoo(), order) for order in orders)
        entries, self.order = min(reordered, key=lambda pair: _width(pair[0]))
        width = _width(entries)
        if 40 * size * width > usable_memory() * 5 / 8 or size * width**2 > _OPERATIONS:
            raise TooWide
        band = np.zeros((size, 2 * width + 1))
        band[entries.row, width + entries.col - entries.row] = entries.data
        _eliminate(band, leaks[self.order])
        # A chain that never turns back, as an epidemic, leaves its band almost empty.
        self._factors = band[:, width].copy(), _nonzeros(band, width + 1, 2 * width + 1), _nonzeros(band, 0, width)

    def __call__(self, start: Floats) -> Floats:
        """The expected time in each state before the leak, from this starting law."""
        times, ordered = np.empty(len(start)), start[self.order]
        _substitute(*self._factors, ordered)
        times[self.order] = ordered
        return times


def _width(entries: Any) -> int:
    return int(np.abs(entries.row - entries.col).max(initial=0))


@entry
def _eliminate(band: Floats, leaks: Floats) -> None:
    """Factorise the banded generator in place, eliminating one state at a time. Each pivot replaces the diagonal."""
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
def _nonzeros(band: Floats, first: int, last: int) -> _Rows:
    """The entries that are not 0 in these columns of the band, as compressed rows."""
    count, width = 0, band.shape[1] // 2
    for k in range(len(band)):
        for j in range(first, last):
            count += band[k, j] != 0
    starts, states, values = np.zeros(len(band) + 1, np.int64), np.empty(count, np.uint32), np.empty(count)
    for k in range(len(band)):
        starts[k + 1] = starts[k]
        for j in range(first, last):
            if band[k, j] != 0:
                states[starts[k + 1]], values[starts[k + 1]] = k + j - width, band[k, j]
                starts[k + 1] += 1
    return starts, states, values


@entry
def _substitute(pivots: Floats, later: _Rows, earlier: _Rows, law: Floats) -> None:
    """Overwrite a starting law with the expected time in each state, by forward and back substitution."""
    starts, states, values = later
    for k in range(len(law)):
        share = law[k] / pivots[k]
        for j in range(starts[k], starts[k + 1]):
            law[states[j]] += share * values[j]
    starts, states, values = earlier
    for k in range(len(law) - 1, -1, -1):
        law[k] = time = law[k] / pivots[k]
        for j in range(starts[k], starts[k + 1]):
            law[states[j]] += time * values[j]
