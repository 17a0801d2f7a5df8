"""Banded systems (M − c W) x = b, with a diagonal M, in skyline storage (Jennings, 1966), with no pivoting.

The symmetric part of such a matrix is positive definite, unless the step is too long for a growing mode.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.handles import to_floats
from pdmp_fem.compiled.kernels import kernel


class Skyline(NamedTuple):
    """Row i left of the diagonal is at starts[i] and on. So is column i above it, in the second part of the entries.

    The third part is the diagonal. Row i is the unknown order[i].
    """

    order: Integers
    starts: Integers
    entries: Floats  # Of W.
    factors: Floats
    scratch: Floats

    def places(self, rows: Integers, columns: Integers) -> Integers:
        """Where the entries of W for these unknowns are kept."""
        rank, part = np.zeros(self.order.max(initial=0) + 1, np.int64), self.starts[-1]
        rank[self.order] = np.arange(len(self.order))
        i, j = rank[rows], rank[columns]
        return np.where(i == j, 2 * part + i, (j > i) * part + self.starts[np.maximum(i, j) + 1] - np.abs(i - j))


def skyline(pattern: Any, order: Integers) -> Skyline:
    """Storage, all 0, for the entries of a sparse matrix between these unknowns."""
    entries, heights = sparse.coo_array(pattern[order][:, order]), np.zeros(len(order), np.int64)
    np.maximum.at(heights, np.maximum(entries.row, entries.col), np.abs(entries.row - entries.col))
    size = 2 * heights.sum() + len(order)
    starts = np.cumsum([0, *heights])
    return Skyline(order.astype(np.int64), starts, np.zeros(size), np.zeros(size), np.zeros(len(order)))


@kernel
def factorise(matrix: Skyline, masses: Floats, multiple: float) -> None:
    """The LU factors of M − multiple × W, by Doolittle's method. The pivots are kept as their inverses."""
    starts, part, factors = matrix.starts, matrix.starts[len(matrix.order)], to_floats(matrix.factors.ctypes.data)
    for k in range(len(matrix.entries)):
        factors[k] = -multiple * matrix.entries[k]
    for i in range(len(matrix.order)):
        own = starts[i + 1] - i  # Column j of this row is at own + j.
        first, pivot = starts[i] - own, factors[2 * part + i] + masses[matrix.order[i]]
        for j in range(first, i):
            other = starts[j + 1] - j
            lower, upper = factors[own + j], factors[part + own + j]
            for k in range(max(first, starts[j] - other), j):
                lower -= factors[own + k] * factors[part + other + k]
                upper -= factors[other + k] * factors[part + own + k]
            lower *= factors[2 * part + j]
            factors[own + j], factors[part + own + j], pivot = lower, upper, pivot - lower * upper
        factors[2 * part + i] = 1 / pivot


@kernel
def substitute(matrix: Skyline, vector: Floats) -> None:
    """Solve in place, from the factors."""
    starts, part = matrix.starts, matrix.starts[len(matrix.order)]
    factors, x, given = to_floats(matrix.factors.ctypes.data), to_floats(matrix.scratch.ctypes.data), vector
    for i in range(len(matrix.order)):
        found, shift = given[matrix.order[i]], i - starts[i + 1]
        for k in range(starts[i], starts[i + 1]):
            found -= factors[k] * x[k + shift]
        x[i] = found
    for i in range(len(matrix.order) - 1, -1, -1):
        found, shift = x[i] * factors[2 * part + i], i - starts[i + 1]
        given[matrix.order[i]] = found
        for k in range(starts[i + 1] - 1, starts[i] - 1, -1):
            x[k + shift] -= factors[part + k] * found
