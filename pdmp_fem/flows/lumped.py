"""The positive flow's problem, and its arrays as the kernels want them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.lanes import WIDTH, aligned, in_lanes, padded
from pdmp_fem.flows.envelope import Envelope

_DIAGONALS = 16
# The entries of `now`, and of a cursor's `marks`.
SHIFT, SCALE, STRIDE, TOP, PEAK, CAPACITY, MASS, SPREAD = range(8)
WAIT, LOG_SIZE, LOG_FLOOR_ERROR, SETTLED, GROWTH = range(5)


class Sparse(NamedTuple):
    starts: Integers
    columns: Integers
    values: Floats

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        matrix = sparse.csr_array(matrix)
        return cls(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data.astype(float))

    def matrix(self, width: int) -> Any:
        return sparse.csr_array((self.values, self.columns, self.starts), shape=(len(self.starts) - 1, width))


class Lumped(NamedTuple):
    """The problem on the nodes of the positive flow's own mesh."""

    mixing: Sparse  # The rates at which each node gains from its neighbours.
    rates: Floats  # −D, then each r B_i.
    loads: Floats
    initial: Floats
    transfer: Sparse  # To the study's nodes.


class Cursor(NamedTuple):
    """The density exp(log size) × vector, some time after the last jump."""

    vector: Floats
    marks: Floats


class PositiveFlow(NamedTuple):
    offsets: Integers  # If the mixing has few diagonals, these are they, and `mixing` is empty.
    patterns: Floats  # The distinct blocks of eight nodes: their diagonals, then their load of C.
    blocks: Integers  # Where each block's pattern starts.
    mixing: Sparse
    losses: Floats
    rates: Floats
    loads: Floats
    initial: Floats
    transfer: Sparse
    speed: float
    envelope: Envelope
    now: Floats
    diagonal: Floats
    powers: Floats  # Two vectors, with margins for the diagonals to reach into.
    before: Floats
    origin: Cursor
    front: Cursor  # Moved by the event loop alone.
    mark: Cursor  # Moved by looks, in whole strides, so that one look does not change another.
    anchor: Cursor  # Likewise, but behind, so that a search that steps back need not start from the origin.
    probe: Cursor

    def state(self) -> dict[str, Any]:
        marks = {name: getattr(self, name).marks for name in ("origin", "front", "mark", "anchor")}
        return marks | {"now": self.now, "diagonal": self.diagonal, "vector": self.origin.vector}


def _rounded(values: Floats) -> Floats:
    """The values to twelve digits, so that on a regular mesh most blocks are equal, and stay in the nearest cache."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2.0**40), exponents - 40)


def positive_flow(problem: Lumped, envelope: Envelope, epsilon: float) -> PositiveFlow:
    nodes = len(problem.initial)
    size, mixing = padded(nodes), problem.mixing.matrix(nodes)
    mixing = sparse.csr_array((_rounded(mixing.data), mixing.indices, mixing.indptr), shape=mixing.shape)
    losses, entries, loads = mixing.sum(axis=1), mixing.tocoo(), in_lanes(problem.loads)
    offsets, which = np.unique(entries.col.astype(np.int64) - entries.row, return_inverse=True)
    offsets = offsets if len(offsets) <= _DIAGONALS else offsets[:0]
    diagonals = np.zeros((size // WIDTH, len(offsets) + 1, WIDTH))
    diagonals[:, -1] = _rounded(loads[0]).reshape(-1, WIDTH)
    if len(offsets):
        diagonals[entries.row // WIDTH, which, entries.row % WIDTH] = entries.data
        mixing = sparse.csr_array((0, nodes))
    patterns, blocks = np.unique(diagonals.reshape(len(diagonals), -1), axis=0, return_inverse=True)
    # The spare entries at the end have no weight and no neighbours.
    losses, rates = (
        in_lanes(np.pad(a, [(0, 0), (0, size - nodes)], mode="edge")) for a in (losses[None], problem.rates)
    )
    return PositiveFlow(
        offsets,
        in_lanes(patterns.ravel()),
        blocks.ravel() * patterns.shape[1],
        Sparse.of(mixing),
        losses[0],
        rates,
        loads,
        in_lanes(problem.initial),
        problem.transfer,
        1 / epsilon,
        Envelope(*map(in_lanes, envelope)),
        np.zeros(8),
        aligned(size),
        aligned(2, size + 2 * padded(int(np.abs(offsets).max(initial=0)))),
        aligned(size),
        *(Cursor(aligned(size), np.zeros(5)) for _ in range(5)),
    )
