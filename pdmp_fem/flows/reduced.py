"""The flow in closed form, on a reduced basis.

With the eigenpairs (λ_k, u_k) of L(N), weights a_k of the present density, and s = t / ε:

    H(s) = Σ a_k exp(λ_k s) u_k / (1 + Σ a_k (∫ C u_k) (exp(λ_k s) − 1) / λ_k)

The weights are kept at norm 1 and the density's size apart: as a logarithm where it might underflow.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import combine, dot, multiply
from pdmp_fem.compiled.kernels import implements, inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import (
    WIDTH,
    aligned,
    decay,
    fma,
    in_lanes,
    load,
    padded,
    prefetch,
    splat,
    store,
    total,
    where_less,
)
from pdmp_fem.compiled.symmetric import Eigenproblem, diagonalise, new_eigenproblem
from pdmp_fem.flows import interface
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import Envelope, ceilings
from pdmp_fem.flows.states import Range, StateCache, find, make_cache, note_counts, pin, report_range, restart_range

# A state's row in the cache: three bounds, then these vectors, then the pressures' loads, then the modes.
_PEAK, _CAPACITY, _CANCELLATION = range(3)
_VALUES, _QUOTIENTS, _COMPETITION, _MASS, _PRESSURES = range(5)
# The entries of `now`. `INHERITED` is how much larger than its own are the errors left by a basis that came before.
# The density's size is `SIZE`; or, if that is 0, the exponential of `LOG_SIZE`.
SIZE, LOG_SIZE, PRESENT_MASS, LEAST_WEIGHT, AMPLIFICATION, STRAYED, INHERITED = range(7)
_WAIT, _TOP, _BOTTOM, _LOG_TOP = range(7, 11)  # Of the last `_evolve`. The log is 0 unless top may have underflowed.


class ReducedFlow(NamedTuple):
    parts: Floats  # L(N) = parts[0] + Σ N_i parts[1 + i]
    loads: Floats  # Of C, 1, and the observed functions.
    initial: Floats
    initial_log_size: float
    speed: float  # 1 / ε
    amplification: float  # The most that the basis was tested for.
    envelope: Envelope
    span: Range
    cache: StateCache
    eigenproblem: Eigenproblem
    row: Integers
    now: Floats
    weights: Floats
    evolved: Floats
    shape: Floats
    seen: Floats

    @property
    def log_size(self) -> float:
        return float(np.log(self.now[SIZE]) if self.now[SIZE] else self.now[LOG_SIZE])

    def state(self) -> dict[str, Any]:
        width = self.cache.rows.shape[1]
        self.row[0], self.now[_WAIT] = self.cache.pin(self.row[0] // width) * width, np.nan
        density = {"weights": self.weights, "shape": self.shape, "modes": self.cache.rows[-1]}
        return density | {"now": self.now, "range": self.span.seen}


def reduced_flow(basis: Basis, envelope: Envelope, epsilon: float) -> ReducedFlow:
    types, size = len(basis.parts) - 1, padded(len(basis.initial))
    return ReducedFlow(
        np.array(basis.parts),
        in_lanes(basis.loads),
        in_lanes(basis.initial),
        float(basis.log_size),
        1 / epsilon,
        float(basis.amplification),
        Envelope(*map(in_lanes, envelope)),
        Range(np.array(basis.covered), np.zeros((2, types))),
        make_cache(types, WIDTH + (_PRESSURES + types + size) * size),
        new_eigenproblem(len(basis.initial)),
        np.zeros(1, np.int64),
        np.zeros(11),
        *(aligned(size) for _ in range(4)),
    )


@inline
def _at(flow: ReducedFlow, vector: int) -> int:
    """The flat offset of one of the present state's vectors."""
    return flow.row[0] + WIDTH + vector * len(flow.weights)


@inline
def _modes(flow: ReducedFlow) -> int:
    return _at(flow, _PRESSURES + len(flow.parts) - 1)


@kernel
def leading_first(flow: Any, counts: Integers, values: Floats, modes: Floats) -> None:
    """Diagonalise L(N): falling eigenvalues, and one mode a row, the first with a positive mass.

    The flow has `parts`, `loads` and an `eigenproblem`.
    """
    parts, problem, matrix, size = flow.parts, flow.eigenproblem, flow.eigenproblem.matrix, flow.parts.shape[1]
    for i in range(len(parts)):
        weight = float(counts[i - 1]) if i else 1.0
        for j in range(size):
            for k in range(j, size):
                matrix[j, k] = weight * parts[i, j, k] + (matrix[j, k] if i else 0.0)
    sign, leading_mass = 1.0 if diagonalise(matrix, problem.values, problem.work, problem.integers) else np.nan, 0.0
    for j in range(size):
        leading_mass += flow.loads[1, j] * matrix[size - 1, j]
    for k in range(len(values)):
        values[k] = problem.values[max(size - 1 - k, 0)]
        for j in range(size if k < size else 0):
            modes[k * flow.loads.shape[1] + j] = matrix[size - 1 - k, j] * (sign if leading_mass > 0 else -sign)


@kernel
def _fill(flow: ReducedFlow, counts: Integers, number: int) -> None:
    row, origin = flow.cache.rows[number], number * flow.cache.rows.shape[1]
    size, start = len(flow.weights), WIDTH + (_PRESSURES + len(counts)) * len(flow.weights)
    values = row[WIDTH : WIDTH + size]
    leading_first(flow, counts, values, row[start:])
    row[_PEAK], row[_CAPACITY] = ceilings(flow.envelope, counts)
    for k in range(2 + len(counts)):
        at = WIDTH + (_COMPETITION + k) * size
        multiply(flow.cache.rows, origin + start, flow.loads[k], row[at : at + size])
    row[_CANCELLATION] = 0.0
    for k in range(size):  # The quotients are ∫ C u_k / λ_k.
        quotient = row[WIDTH + _COMPETITION * size + k] / (values[k] if abs(values[k]) > 1e-200 else 1e-200)
        row[WIDTH + _QUOTIENTS * size + k], row[_CANCELLATION] = quotient, row[_CANCELLATION] + abs(quotient)


@unrolled_on_demand
def _careful_crowding(flow: ReducedFlow, s: float, top: float, base: float) -> float:
    """Σ a_k (∫ C u_k) (top × exp((λ_k − λ₁) s) − base) / λ_k, by a series for each λ_k s that is near 0."""
    rows, crowding = flow.cache.rows, splat(0.0)
    for k in range(0, len(flow.weights), WIDTH):
        weights, z = load(flow.weights, k), load(rows, _at(flow, _VALUES) + k) * splat(s)
        quotient = (splat(top) * load(flow.evolved, k) - splat(base) * weights) * load(rows, _at(flow, _QUOTIENTS) + k)
        series = fma(fma(fma(fma(splat(1 / 120), z, splat(1 / 24)), z, splat(1 / 6)), z, splat(1 / 2)), z, splat(1.0))
        series = series * splat(base * s) * weights * load(rows, _at(flow, _COMPETITION) + k)
        crowding = crowding + where_less(z * z, splat(1e-4), series, quotient)
    return total(crowding)


@kernel
def _evolve(flow: ReducedFlow, wait: float) -> tuple[float, float]:
    """Set `evolved` to a_k exp((λ_k − λ₁) s). The density is that times top / bottom, which are returned."""
    rows, now, s = flow.cache.rows, flow.now, wait * flow.speed
    if wait == now[_WAIT]:  # An accepted candidate has just done it.
        return now[_TOP], now[_BOTTOM]
    leading, base, now[_WAIT] = rows.flat[_at(flow, _VALUES)], now[SIZE], wait
    after = before = splat(0.0)
    for k in range(0, len(flow.weights), WIDTH):
        weights, quotients = load(flow.weights, k), load(rows, _at(flow, _QUOTIENTS) + k)
        evolved = weights * decay((load(rows, _at(flow, _VALUES) + k) - splat(leading)) * splat(s))
        store(flow.evolved, k, evolved)
        after, before = fma(evolved, quotients, after), fma(weights, quotients, before)
    if base and abs(leading * s) < 200:
        top, one, now[_LOG_TOP] = base * np.exp(leading * s), 1.0, 0.0
    else:
        log_size = np.log(base) if base else now[LOG_SIZE]
        growth = log_size + leading * s
        # Top and bottom are divided by exp(growth) when that could overflow.
        top, one, now[_LOG_TOP] = np.exp(min(growth, 0.0)), np.exp(-max(growth, 0.0)), min(growth, 0.0)
        base = np.exp(-leading * s if growth > 0 else log_size)
    if base * rows.flat[flow.row[0] + _CANCELLATION] < 1e3 * one:
        bottom = one + total(splat(top) * after - splat(base) * before)
    else:
        bottom = one + _careful_crowding(flow, s, top, base)
    now[_TOP], now[_BOTTOM] = top, bottom
    return top, bottom


@kernel
def change_modes(flow: ReducedFlow, counts: Integers, from_weights: bool) -> None:
    """Express the density in the modes of these counts. It is in `shape`, or else in the present modes' `weights`."""
    rows, (row, new), before = flow.cache.rows, find(flow.cache, counts), _modes(flow)
    flow.row[0], flow.now[_WAIT] = row * rows.shape[1], np.nan
    for line in range(flow.row[0], _modes(flow) + min(len(flow.shape) ** 2, 640), WIDTH):
        prefetch(rows, line)
    if from_weights:
        combine(rows, before, flow.weights, flow.shape)
    if new:
        _fill(flow, counts, row)
    multiply(flow.cache.rows, _modes(flow), flow.shape, flow.weights)
    # A true density has a positive weight on the leading mode. A tiny one is error; a large one, a gap under rounding.
    weight = flow.weights[0]
    flow.weights[0] = max(abs(weight), 1e-17)
    weight = flow.weights[0] if weight > -1e-7 else 1e-17
    flow.now[LEAST_WEIGHT] = min(flow.now[LEAST_WEIGHT], weight / flow.now[INHERITED])
    if not note_counts(flow.span, counts):
        flow.now[STRAYED] = 1


@inline
def restart(flow: ReducedFlow) -> None:
    for k in range(len(flow.shape)):
        flow.shape[k] = flow.initial[k]
    flow.now[SIZE], flow.now[LOG_SIZE] = 0.0, flow.initial_log_size
    flow.now[PRESENT_MASS] = np.exp(flow.initial_log_size) * dot(flow.loads, len(flow.shape), flow.shape)
    flow.now[LEAST_WEIGHT], flow.now[AMPLIFICATION], flow.now[STRAYED], flow.now[INHERITED] = 1.0, 1.0, 0.0, 1.0
    restart_range(flow.span)


@inline
def leave_modes(flow: ReducedFlow) -> None:
    """Put the density in `shape` and `LOG_SIZE`."""
    flow.now[SIZE], flow.now[LOG_SIZE] = 0.0, np.log(flow.now[SIZE]) if flow.now[SIZE] else flow.now[LOG_SIZE]
    combine(flow.cache.rows, _modes(flow), flow.weights, flow.shape)


@implements(interface.begin, ReducedFlow)
def _begin(flow: ReducedFlow, counts: Integers) -> None:
    restart(flow)
    change_modes(flow, counts, False)


@implements(interface.enter, ReducedFlow)
def _enter(flow: ReducedFlow, counts: Integers) -> None:
    change_modes(flow, counts, True)


@implements(interface.advance, ReducedFlow)
def _advance(flow: ReducedFlow, wait: float) -> None:
    (top, bottom), log_top, flow.now[_WAIT] = _evolve(flow, wait), flow.now[_LOG_TOP], np.nan
    norm = np.sqrt(dot(flow.evolved, 0, flow.evolved))
    for k in range(0, len(flow.weights), WIDTH):
        store(flow.weights, k, load(flow.evolved, k) * splat(1 / norm))
    flow.now[SIZE] = top * norm / bottom
    if not 1e-100 < flow.now[SIZE] < 1e100:
        flow.now[SIZE], flow.now[LOG_SIZE] = 0.0, (log_top if log_top else np.log(top)) + np.log(norm / bottom)
    flow.now[PRESENT_MASS] = top / bottom * dot(flow.cache.rows, _at(flow, _MASS), flow.evolved)
    # An error made when the leading mode was at its faintest has grown as much as that mode has.
    flow.now[AMPLIFICATION] = max(flow.now[AMPLIFICATION], flow.weights[0] / flow.now[LEAST_WEIGHT])
    if not bottom > 0:
        flow.now[AMPLIFICATION] = np.inf
    if flow.now[INHERITED] > 1:  # Errors decay at the rate of the spectral gap.
        gap = flow.cache.rows.flat[_at(flow, _VALUES)] - flow.cache.rows.flat[_at(flow, _VALUES) + 1]
        flow.now[INHERITED] = max(flow.now[INHERITED] * np.exp(-gap * wait * flow.speed), 1.0)


@implements(interface.predation_bound, ReducedFlow)
def _predation_bound(flow: ReducedFlow, counts: Integers) -> float:
    rows, mass = flow.cache.rows, flow.now[PRESENT_MASS]
    if not mass > 0 and (rows.flat[_at(flow, _VALUES)] <= 0 or not flow.now[LOG_SIZE] > -np.inf):
        return 0.0
    return rows.flat[flow.row[0] + _PEAK] * max(mass, rows.flat[flow.row[0] + _CAPACITY])


@implements(interface.pressures, ReducedFlow)
def _pressures(flow: ReducedFlow, wait: float, out: Floats) -> None:
    top, bottom = _evolve(flow, wait)
    for i in range(len(out)):
        out[i] = top / bottom * dot(flow.cache.rows, _at(flow, _PRESSURES + i), flow.evolved)


@kernel
def describe(loads: Floats, shape: Floats, factor: float, out: Floats, state: Floats) -> None:
    """The observables and the coordinates of the density factor × shape."""
    mass = dot(loads, len(shape), shape)
    out[0] = factor * mass
    for k in range(1, len(out)):
        out[k] = dot(loads, (1 + k) * len(shape), shape) / mass
    for k in range(len(state)):
        state[k] = factor * shape[k]


@implements(interface.observe, ReducedFlow)
def _observe(flow: ReducedFlow, wait: float, out: Floats, state: Floats) -> None:
    top, bottom = _evolve(flow, wait)
    combine(flow.cache.rows, _modes(flow), flow.evolved, flow.seen)
    describe(flow.loads, flow.seen, top / bottom, out, state)


@implements(interface.detach, ReducedFlow)
def _detach(flow: ReducedFlow) -> None:
    width = flow.cache.rows.shape[1]
    flow.row[0], flow.now[_WAIT] = pin(flow.cache, flow.row[0] // width) * width, np.nan


@implements(interface.trusted, ReducedFlow)
def _trusted(flow: ReducedFlow) -> bool:
    return flow.now[STRAYED] == 0 and flow.now[AMPLIFICATION] <= flow.amplification


@implements(interface.tally, ReducedFlow)
def _tally(flow: ReducedFlow, out: Floats) -> None:
    out[interface.AMPLIFICATION] = flow.now[AMPLIFICATION]
    report_range(flow.span, out)
