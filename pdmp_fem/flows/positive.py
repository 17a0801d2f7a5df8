"""The flow that is never negative: linear elements with a lumped mass, and Jensen's uniformisation.

L has no negative entry off its diagonal, so with a large enough shift P = (L + shift) / scale has none at all, and

    exp(s L) v = exp(−shift s) Σ_k (scale s)^k / k! × P^k v

only ever adds. The sum goes on until its terms are negligible at every node, so a tail of 1e-100 is as accurate as
the peak. The integral ∫₀ˢ ∫ C v rides along as one more entry of v.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import implements, inline
from pdmp_fem.compiled.lanes import (
    WIDTH,
    aligned,
    fma,
    in_lanes,
    largest,
    load,
    padded,
    splat,
    store,
    total,
    where_less,
)
from pdmp_fem.flows import nodal
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.nodal import FLOOR, SCALE, SHIFT, SPREAD, Cursor, NodalFlow, Sparse

_DIAGONALS = 16
_ACCURACY = 1e-12
_TERMS = 500.0  # The mean number in one stride. exp(−500) must not underflow.


class Lumped(NamedTuple):
    """The problem on the nodes of the positive flow's own mesh."""

    mixing: Sparse  # The rates at which each node gains from its neighbours.
    rates: Floats  # −D, then each r B_i.
    loads: Floats
    initial: Floats
    transfer: Sparse  # To the study's nodes.


class Uniformisation(NamedTuple):
    offsets: Integers  # If the mixing has few diagonals, these are they, and `mixing` is empty.
    patterns: Floats  # The distinct blocks of eight nodes: their diagonals, then their load of C.
    blocks: Integers  # Where each block's pattern starts.
    mixing: Sparse
    losses: Floats
    powers: Floats  # Two vectors, with margins for the diagonals to reach into.


class PositiveFlow(NodalFlow):
    """Its scheme is a `Uniformisation`, and its diagonal is that of L + shift."""


def _rounded(values: Floats) -> Floats:
    """The values to twelve digits, so that on a regular mesh most blocks are equal, and stay in the nearest cache."""
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.rint(fractions * 2.0**40), exponents - 40)


def positive_flow(problem: Lumped, envelope: Envelope, epsilon: float) -> Any:
    nodes = len(problem.initial)
    size, mixing = padded(nodes), problem.mixing.matrix(nodes)
    mixing = sparse.csr_array((_rounded(mixing.data), mixing.indices, mixing.indptr), shape=mixing.shape)
    # The spare entries at the end have no weight and no neighbours.
    losses, entries = in_lanes(np.pad(mixing.sum(axis=1), (0, size - nodes), mode="edge")), mixing.tocoo()
    offsets, which = np.unique(entries.col.astype(np.int64) - entries.row, return_inverse=True)
    offsets = offsets if len(offsets) <= _DIAGONALS else offsets[:0]
    diagonals = np.zeros((size // WIDTH, len(offsets) + 1, WIDTH))
    diagonals[:, -1] = _rounded(in_lanes(problem.loads[0])).reshape(-1, WIDTH)
    if len(offsets):
        diagonals[entries.row // WIDTH, which, entries.row % WIDTH] = entries.data
        mixing = sparse.csr_array((0, nodes))
    patterns, blocks = np.unique(diagonals.reshape(len(diagonals), -1), axis=0, return_inverse=True)
    starts, powers = blocks.ravel() * patterns.shape[1], aligned(2, size + 2 * padded(int(max([0, *abs(offsets)]))))
    scheme = Uniformisation(offsets, in_lanes(patterns.ravel()), starts, Sparse.of(mixing), losses, powers)
    return PositiveFlow.of(scheme, problem, envelope, epsilon)


@implements(nodal.prepare, PositiveFlow)
def _prepare(flow: PositiveFlow) -> None:
    now, shift = flow.now, splat(-np.inf)
    for k in range(0, len(flow.diagonal), WIDTH):
        loss = load(flow.scheme.losses, k) - load(flow.diagonal, k)
        store(flow.diagonal, k, loss)
        shift = where_less(shift, loss, loss, shift)
    now[SHIFT] = max(largest(shift), 0.0) + 1e-200
    now[SCALE] = now[SHIFT] + max(now[nodal.TOP], 0.0)
    # In one stride the peak falls by exp(−100) at most, against the floor.
    now[nodal.STRIDE] = 1 / max(now[SCALE] / _TERMS, now[SPREAD] / 100) / flow.speed
    for k in range(0, len(flow.diagonal), WIDTH):
        store(flow.diagonal, k, splat(now[SHIFT]) - load(flow.diagonal, k))


@inline
def _next_power(flow: PositiveFlow, source: int, target: int, weight: float, sums: Floats) -> float:
    """target ← P source, at flat offsets of `powers`, and sums += weight × target. Returns ∫ C target."""
    powers, mixing, count = flow.scheme.powers, flow.scheme.mixing, len(flow.scheme.offsets)
    for row in range(len(mixing.starts) - 1):
        gain = 0.0
        for k in range(np.uint64(mixing.starts[row]), np.uint64(mixing.starts[row + 1])):
            gain += mixing.values[k] * powers.flat[source + mixing.columns[k]]
        powers.flat[target + row] = gain
    crowding = splat(0.0)
    shrink = splat(1 / flow.now[SCALE])
    diagonal = flow.diagonal
    patterns = flow.scheme.patterns
    offsets = flow.scheme.offsets
    blocks = flow.scheme.blocks
    left, right = (source + offsets[0], source + offsets[1]) if count == 2 else (0, 0)
    for k in range(0, len(sums), WIDTH):
        value, at = load(diagonal, k) * load(powers, source + k), blocks[np.uint64(k) // np.uint64(WIDTH)]
        if count == 2:
            value = fma(load(patterns, at), load(powers, left + k), value)
            value = fma(load(patterns, at + WIDTH), load(powers, right + k), value)
        elif count:
            for d in range(count):
                value = fma(load(patterns, at + d * WIDTH), load(powers, source + k + offsets[d]), value)
        else:
            value = value + load(powers, target + k)
        value = fma(value, shrink, splat(FLOOR))
        store(powers, target + k, value)
        if weight > 0:
            store(sums, k, fma(splat(weight), value, load(sums, k)))
        crowding = fma(load(patterns, at + count * WIDTH), value, crowding)
    for k in range(len(mixing.starts) - 1 if not count else len(sums), len(sums)):
        powers.flat[target + k] = 0.0
    return total(crowding)


@inline
def _negligible(flow: PositiveFlow, power: int, weight: float, sums: Floats) -> bool:
    excess = splat(0.0)
    for k in range(0, len(sums), WIDTH):
        term = splat(weight / _ACCURACY) * load(flow.scheme.powers, power + k)
        excess = where_less(load(sums, k), term, splat(1.0), excess)
    return largest(excess) == 0


@implements(nodal.stride, PositiveFlow)
def _stride(flow: PositiveFlow, cursor: Cursor, s: float, whole: bool) -> None:
    vector, powers, shift, scale = cursor.vector, flow.scheme.powers, flow.now[SHIFT], flow.now[SCALE]
    source = (powers.shape[1] - len(vector)) // 2
    target, weight = source + powers.shape[1], np.exp(-scale * s)
    for k in range(0, len(vector), WIDTH):
        store(flow.before, k, load(vector, k))
        store(powers, source + k, load(vector, k))
        store(vector, k, fma(splat(weight), load(vector, k), splat(FLOOR)))
    crowding, pending, integral, order = dot(flow.loads, 0, flow.before), 0.0, 0.0, 0
    # Early terms of less weight show nowhere, even at the node that falls fastest.
    early = 1e-17 * np.exp(-flow.now[SPREAD] * s)
    while True:
        order += 1
        weight *= scale * s / order
        pending = (shift * pending + crowding) / scale
        integral += weight * pending
        crowding = _next_power(flow, source, target, weight if order > scale * s or weight > early else 0.0, vector)
        source, target = target, source
        if order > scale * s and weight < _ACCURACY and order % 4 == 0 and _negligible(flow, source, weight, vector):
            break
    peak, least, highest, lowest = 0.0, np.inf, 0.0, np.inf
    for k in range(len(vector)):
        if flow.loads[1, k] > 0:
            peak, least = max(peak, vector[k]), min(least, vector[k])
            change = vector[k] / max(flow.before[k], FLOOR)
            highest, lowest = max(highest, change), min(lowest, change)
    cursor.marks[nodal.SETTLED] = whole and highest < lowest * (1 + _ACCURACY) and scale * s > 1
    # The Poisson weights leave out the factor exp((scale − shift) s).
    nodal.rescale(flow, cursor, s, scale - shift, integral, peak, least)
