"""The flow that is accurate entry by entry, on linear elements with a lumped mass.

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
from pdmp_fem.compiled.kernels import entry, implements, inline, kernel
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
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows import interface
from pdmp_fem.flows.envelope import Envelope, ceilings
from pdmp_fem.flows.reduced import describe

# No entry falls under this, relative to the peak: floats end soon after. Whether that mattered is watched.
_FLOOR = 1e-290
_LOG_FLOOR = np.log(_FLOOR) + 110
_ACCURACY = 1e-12
_TERMS = 500.0  # The mean number in one stride. exp(−500) must not underflow.
_DIAGONALS = 16
# The entries of `now`, and of a cursor's `marks`.
_SHIFT, _SCALE, _STRIDE, _TOP, _PEAK, _CAPACITY, _MASS, _SPREAD = range(8)
_WAIT, _LOG_SIZE, _LOG_DOUBT, _SETTLED, _GROWTH = range(5)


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
    probe: Cursor


def _rounded(values: Floats) -> Floats:
    """To twelve digits, so that on a regular mesh most blocks are equal, and stay in the nearest cache."""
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
        *(Cursor(aligned(size), np.zeros(5)) for _ in range(4)),
    )


@kernel
def _copy(source: Cursor, target: Cursor) -> None:
    for k in range(0, len(source.vector), WIDTH):
        store(target.vector, k, load(source.vector, k))
    for k in range(len(source.marks)):
        target.marks[k] = source.marks[k]


@kernel
def set_prey(flow: PositiveFlow, counts: Any) -> None:
    """Make the diagonal of L + shift. The counts need not be whole."""
    size = len(flow.diagonal)
    top = depth = shift = splat(-np.inf)
    for k in range(0, size, WIDTH):
        rate = load(flow.rates, k)
        for i in range(len(counts)):
            rate = fma(splat(np.float64(counts[i])), load(flow.rates, (1 + i) * size + k), rate)
        loss, fall = load(flow.losses, k) - rate, splat(0.0) - rate
        store(flow.diagonal, k, loss)
        top, depth = where_less(top, rate, rate, top), where_less(depth, fall, fall, depth)
        shift = where_less(shift, loss, loss, shift)
    flow.now[_TOP], flow.now[_SHIFT] = largest(top), max(largest(shift), 0.0) + 1e-200
    flow.now[_SCALE] = flow.now[_SHIFT] + max(flow.now[_TOP], 0.0)
    # In one stride the peak falls by exp(−100) at most, against the floor.
    flow.now[_SPREAD] = max(flow.now[_TOP], 0.0) + largest(depth)
    flow.now[_STRIDE] = 1 / max(flow.now[_SCALE] / _TERMS, flow.now[_SPREAD] / 100) / flow.speed
    for k in range(0, size, WIDTH):
        store(flow.diagonal, k, splat(flow.now[_SHIFT]) - load(flow.diagonal, k))
    flow.origin.marks[_WAIT] = flow.origin.marks[_SETTLED] = 0.0
    _rewind(flow)


@inline
def _rewind(flow: PositiveFlow) -> None:
    flow.front.marks[_WAIT] = flow.mark.marks[_WAIT] = np.inf


@inline
def _next_power(flow: PositiveFlow, source: int, target: int, weight: float, sums: Floats) -> float:
    """target ← P source, at flat offsets of `powers`, and sums += weight × target. Returns ∫ C target."""
    powers, mixing, count = flow.powers, flow.mixing, len(flow.offsets)
    for row in range(len(mixing.starts) - 1):
        gain = 0.0
        for k in range(np.uint64(mixing.starts[row]), np.uint64(mixing.starts[row + 1])):
            gain += mixing.values[k] * powers.flat[source + mixing.columns[k]]
        powers.flat[target + row] = gain
    crowding, shrink, diagonal, patterns, offsets = (
        splat(0.0),
        splat(1 / flow.now[_SCALE]),
        flow.diagonal,
        flow.patterns,
        flow.offsets,
    )
    blocks = flow.blocks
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
        value = fma(value, shrink, splat(_FLOOR))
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
        term = splat(weight / _ACCURACY) * load(flow.powers, power + k)
        excess = where_less(load(sums, k), term, splat(1.0), excess)
    return largest(excess) == 0


@kernel
def _stride(flow: PositiveFlow, cursor: Cursor, s: float) -> None:
    """Move on by at most one stride, in the flow's own time."""
    vector, marks, shift, scale = cursor.vector, cursor.marks, flow.now[_SHIFT], flow.now[_SCALE]
    source = (flow.powers.shape[1] - len(vector)) // 2
    target, weight = source + flow.powers.shape[1], np.exp(-scale * s)
    for k in range(0, len(vector), WIDTH):
        store(flow.before, k, load(vector, k))
        store(flow.powers, source + k, load(vector, k))
        store(vector, k, fma(splat(weight), load(vector, k), splat(_FLOOR)))
    crowding, pending, integral, order = dot(flow.loads, 0, flow.before), 0.0, 0.0, 0
    # Early terms of less weight show nowhere, even at the node that falls fastest.
    early = 1e-17 * np.exp(-flow.now[_SPREAD] * s)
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
            change = vector[k] / max(flow.before[k], _FLOOR)
            highest, lowest = max(highest, change), min(lowest, change)
    for k in range(0, len(vector), WIDTH):
        store(vector, k, load(vector, k) * splat(1 / peak))
    # The Poisson weights leave out the factor exp((scale − shift) s).
    log_size, log_growth = marks[_LOG_SIZE] + (scale - shift) * s, (scale - shift) * s + np.log(peak)
    marks[_LOG_SIZE] = log_size + np.log(peak) - np.logaddexp(0.0, log_size + np.log(integral))
    marks[_SETTLED], marks[_GROWTH] = highest < lowest * (1 + _ACCURACY) and scale * s > 1, log_growth / s
    _doubt(marks, flow.now[_TOP] * s - log_growth, np.log(least / peak))


@inline
def _doubt(marks: Floats, lead: float, log_least: float) -> None:
    """Bound the floor's error over the peak. It grows at max R at most, and is harmless once under every entry."""
    if marks[_LOG_DOUBT] < 0:
        doubt = max(marks[_LOG_DOUBT] + lead, _LOG_FLOOR)
        marks[_LOG_DOUBT] = -np.inf if doubt < log_least - 20 else doubt if doubt < -20 else 0.0


@inline
def _coast(flow: PositiveFlow, cursor: Cursor, s: float) -> None:
    """Once every entry grows at one rate, only the size changes, logistically."""
    growth, log_size = cursor.marks[_GROWTH], cursor.marks[_LOG_SIZE]
    span = -np.expm1(-abs(growth) * s) / abs(growth) if growth != 0 else s
    crowding = log_size + np.log(span * dot(flow.loads, 0, cursor.vector))
    cursor.marks[_LOG_SIZE] = log_size + min(growth, 0.0) * s - np.logaddexp(-max(growth, 0.0) * s, crowding)


@kernel
def _move(flow: PositiveFlow, cursor: Cursor, wait: float, whole_strides: bool) -> None:
    marks, stride = cursor.marks, flow.now[_STRIDE]
    if marks[_WAIT] > wait:
        _copy(flow.origin, cursor)
    while not marks[_SETTLED] and marks[_WAIT] + stride <= wait:
        _stride(flow, cursor, stride * flow.speed)
        marks[_WAIT] += stride
    if not whole_strides and marks[_WAIT] < wait:
        if marks[_SETTLED]:
            _coast(flow, cursor, (wait - marks[_WAIT]) * flow.speed)
        else:
            _stride(flow, cursor, (wait - marks[_WAIT]) * flow.speed)
            marks[_SETTLED] = 0.0
        marks[_WAIT] = wait


@kernel
def restart(flow: PositiveFlow) -> None:
    peak = 0.0
    for value in flow.initial:
        peak = max(peak, value)
    for k in range(len(flow.initial)):
        flow.origin.vector[k] = flow.initial[k] / peak if peak > 0 else 1.0
    flow.origin.marks[_LOG_SIZE], flow.origin.marks[_LOG_DOUBT] = np.log(peak), -np.inf
    flow.now[_MASS] = dot(flow.loads, len(flow.initial), flow.initial)


@implements(interface.begin, PositiveFlow)
def _begin(flow: PositiveFlow, counts: Integers) -> None:
    restart(flow)
    interface.enter(flow, counts)


@implements(interface.enter, PositiveFlow)
def _enter(flow: PositiveFlow, counts: Integers) -> None:
    set_prey(flow, counts)
    flow.now[_PEAK], flow.now[_CAPACITY] = ceilings(flow.envelope, counts)


@implements(interface.advance, PositiveFlow)
def _advance(flow: PositiveFlow, wait: float) -> None:
    _move(flow, flow.front, wait, False)
    _copy(flow.front, flow.origin)
    flow.origin.marks[_WAIT] = 0.0
    _rewind(flow)
    flow.now[_MASS] = np.exp(flow.origin.marks[_LOG_SIZE]) * dot(flow.loads, len(flow.initial), flow.origin.vector)


@implements(interface.predation_bound, PositiveFlow)
def _predation_bound(flow: PositiveFlow, counts: Integers) -> float:
    marks = flow.origin.marks
    if not flow.now[_MASS] > 0 and ((marks[_SETTLED] and marks[_GROWTH] <= 0) or not marks[_LOG_SIZE] > -np.inf):
        return 0.0
    return flow.now[_PEAK] * max(flow.now[_MASS], flow.now[_CAPACITY])


@implements(interface.pressures, PositiveFlow)
def _pressures(flow: PositiveFlow, wait: float, out: Floats) -> None:
    _move(flow, flow.front, wait, False)
    for i in range(len(out)):
        out[i] = np.exp(flow.front.marks[_LOG_SIZE]) * dot(flow.loads, (2 + i) * len(flow.initial), flow.front.vector)


@implements(interface.observe, PositiveFlow)
def _observe(flow: PositiveFlow, wait: float, out: Floats, state: Floats) -> None:
    _move(flow, flow.mark, wait, True)
    _copy(flow.mark, flow.probe)
    _move(flow, flow.probe, wait, False)
    factor, transfer = np.exp(flow.probe.marks[_LOG_SIZE]), flow.transfer
    describe(flow.loads, flow.probe.vector, factor, out, state[:0])
    for row in range(len(state)):
        value = 0.0
        for k in range(transfer.starts[row], transfer.starts[row + 1]):
            value += transfer.values[k] * flow.probe.vector[transfer.columns[k]]
        state[row] = factor * value


@implements(interface.trusted, PositiveFlow)
def _trusted(flow: PositiveFlow) -> bool:
    return flow.origin.marks[_LOG_DOUBT] < 0


@implements(interface.tally, PositiveFlow)
def _tally(flow: PositiveFlow, out: Floats) -> None:
    out[interface.AMPLIFICATION] = 1.0 if interface.trusted(flow) else np.inf


@kernel
def _drive(flow: PositiveFlow, state: Cursor, counts: Floats, wait: float, out: Floats, density: Floats) -> bool:
    if np.isnan(state.marks[_WAIT]):
        restart(flow)
    else:
        _copy(state, flow.origin)
    set_prey(flow, counts)
    interface.advance(flow, wait)
    interface.observe(flow, 0.0, out, density)
    _copy(flow.origin, state)
    return interface.trusted(flow)


@entry
def drive(flow: PositiveFlow, state: Cursor, counts: Floats, wait: float, out: Floats, density: Floats) -> bool:
    """For callers that move the prey themselves: advance `state` in place at these counts, and look at it.

    A state whose marks are NaN is first set to the initial density. Returns whether it can be trusted.
    """
    trusted = _drive(by_address(flow), by_address(state), counts, wait, out, density)
    keep_alive((flow, state))
    return trusted


def new_state(flow: PositiveFlow) -> Cursor:
    return Cursor(np.zeros(len(flow.initial)), np.full(len(flow.origin.marks), np.nan))
