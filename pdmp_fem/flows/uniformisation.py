"""Jensen's uniformisation: an exponential that is accurate entry by entry.

L has no negative entry off its diagonal, so with a large enough shift P = (L + shift) / scale has none at all, and

    exp(s L) v = exp(−shift s) Σ_k (scale s)^k / k! × P^k v

only ever adds. The sum goes on until its terms are negligible at every node, so a tail of 1e-100 is as accurate as
the peak. The integral ∫₀ˢ ∫ C v rides along as one more entry of v.
"""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, fma, largest, load, splat, store, total, where_less
from pdmp_fem.flows.lumped import (
    GROWTH,
    LOG_FLOOR_ERROR,
    LOG_SIZE,
    SCALE,
    SETTLED,
    SHIFT,
    SPREAD,
    STRIDE,
    TOP,
    WAIT,
    Cursor,
    PositiveFlow,
)

# No entry falls under this, relative to the peak: floats end soon after. Whether that mattered is watched.
_FLOOR = 1e-290
_LOG_FLOOR = np.log(_FLOOR) + 110
_ACCURACY = 1e-12
_TERMS = 500.0  # The mean number in one stride. exp(−500) must not underflow.


@kernel
def copy_cursor(source: Cursor, target: Cursor) -> None:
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
    flow.now[TOP], flow.now[SHIFT] = largest(top), max(largest(shift), 0.0) + 1e-200
    flow.now[SCALE] = flow.now[SHIFT] + max(flow.now[TOP], 0.0)
    # In one stride the peak falls by exp(−100) at most, against the floor.
    flow.now[SPREAD] = max(flow.now[TOP], 0.0) + largest(depth)
    flow.now[STRIDE] = 1 / max(flow.now[SCALE] / _TERMS, flow.now[SPREAD] / 100) / flow.speed
    for k in range(0, size, WIDTH):
        store(flow.diagonal, k, splat(flow.now[SHIFT]) - load(flow.diagonal, k))
    flow.origin.marks[WAIT] = flow.origin.marks[SETTLED] = 0.0
    rewind(flow)


@inline
def rewind(flow: PositiveFlow) -> None:
    flow.front.marks[WAIT] = flow.mark.marks[WAIT] = flow.anchor.marks[WAIT] = np.inf


@inline
def _next_power(flow: PositiveFlow, source: int, target: int, weight: float, sums: Floats) -> float:
    """target ← P source, at flat offsets of `powers`, and sums += weight × target. Returns ∫ C target."""
    powers, mixing, count = flow.powers, flow.mixing, len(flow.offsets)
    for row in range(len(mixing.starts) - 1):
        gain = 0.0
        for k in range(np.uint64(mixing.starts[row]), np.uint64(mixing.starts[row + 1])):
            gain += mixing.values[k] * powers.flat[source + mixing.columns[k]]
        powers.flat[target + row] = gain
    crowding = splat(0.0)
    shrink = splat(1 / flow.now[SCALE])
    diagonal = flow.diagonal
    patterns = flow.patterns
    offsets = flow.offsets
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
    vector, marks, shift, scale = cursor.vector, cursor.marks, flow.now[SHIFT], flow.now[SCALE]
    source = (flow.powers.shape[1] - len(vector)) // 2
    target, weight = source + flow.powers.shape[1], np.exp(-scale * s)
    for k in range(0, len(vector), WIDTH):
        store(flow.before, k, load(vector, k))
        store(flow.powers, source + k, load(vector, k))
        store(vector, k, fma(splat(weight), load(vector, k), splat(_FLOOR)))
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
            change = vector[k] / max(flow.before[k], _FLOOR)
            highest, lowest = max(highest, change), min(lowest, change)
    for k in range(0, len(vector), WIDTH):
        store(vector, k, load(vector, k) * splat(1 / peak))
    # The Poisson weights leave out the factor exp((scale − shift) s).
    log_size, log_growth = marks[LOG_SIZE] + (scale - shift) * s, (scale - shift) * s + np.log(peak)
    marks[LOG_SIZE] = log_size + np.log(peak) - np.logaddexp(0.0, log_size + np.log(integral))
    marks[SETTLED], marks[GROWTH] = highest < lowest * (1 + _ACCURACY) and scale * s > 1, log_growth / s
    _bound_floor_error(marks, flow.now[TOP] * s - log_growth, np.log(least / peak))


@inline
def _bound_floor_error(marks: Floats, lead: float, log_least: float) -> None:
    """Bound the floor's error over the peak. It grows at max R at most, and is harmless once under every entry."""
    if marks[LOG_FLOOR_ERROR] < 0:
        doubt = max(marks[LOG_FLOOR_ERROR] + lead, _LOG_FLOOR)
        marks[LOG_FLOOR_ERROR] = -np.inf if doubt < log_least - 20 else doubt if doubt < -20 else 0.0


@inline
def _advance_settled(flow: PositiveFlow, cursor: Cursor, s: float) -> None:
    """Once every entry grows at one rate, only the size changes, logistically."""
    growth, log_size = cursor.marks[GROWTH], cursor.marks[LOG_SIZE]
    span = -np.expm1(-abs(growth) * s) / abs(growth) if growth != 0 else s
    crowding = log_size + np.log(span * dot(flow.loads, 0, cursor.vector))
    cursor.marks[LOG_SIZE] = log_size + min(growth, 0.0) * s - np.logaddexp(-max(growth, 0.0) * s, crowding)


@kernel
def move(flow: PositiveFlow, cursor: Cursor, wait: float, whole_strides: bool) -> None:
    marks, stride = cursor.marks, flow.now[STRIDE]
    if marks[WAIT] > wait:
        copy_cursor(flow.origin, cursor)
    while not marks[SETTLED] and marks[WAIT] + stride <= wait:
        _stride(flow, cursor, stride * flow.speed)
        marks[WAIT] += stride
    if not whole_strides and marks[WAIT] < wait:
        if marks[SETTLED]:
            _advance_settled(flow, cursor, (wait - marks[WAIT]) * flow.speed)
        else:
            _stride(flow, cursor, (wait - marks[WAIT]) * flow.speed)
            marks[SETTLED] = 0.0
        marks[WAIT] = wait


@kernel
def look(flow: PositiveFlow, wait: float) -> None:
    """Bring the probe here. A search that has stepped back so far will not go back as far again."""
    if wait < flow.mark.marks[WAIT] < np.inf:
        behind, anchored = 2 * wait - flow.mark.marks[WAIT] - flow.now[STRIDE], flow.anchor.marks[WAIT]
        move(flow, flow.anchor, max(behind, anchored if anchored <= wait else 0.0), True)
        copy_cursor(flow.anchor, flow.mark)
    move(flow, flow.mark, wait, True)
    copy_cursor(flow.mark, flow.probe)
    move(flow, flow.probe, wait, False)
