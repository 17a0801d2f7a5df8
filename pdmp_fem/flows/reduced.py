"""The flow in closed form, on a reduced basis.

With the eigenpairs (λ_k, u_k) of L(N), weights a_k of the present density, and s = t / ε:

    H(s) = Σ a_k exp(λ_k s) u_k / (1 + Σ a_k (∫ C u_k) (exp(λ_k s) − 1) / λ_k)

The weights are kept at norm 1 and the density's size as a logarithm, so that no decline underflows.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import combine, dot, multiply
from pdmp_fem.compiled.kernels import allocating, implements, inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, aligned, decay, fma, in_lanes, load, padded, splat, store, total, where_less
from pdmp_fem.flows import interface
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.envelope import Envelope, ceilings
from pdmp_fem.flows.states import Range, StateCache, find, make_cache, note_counts, report_range, restart_range

# A state's row in the cache: two bounds, then these vectors, then the pressures' loads, then the modes.
_PEAK, _CAPACITY = 0, 1
_VALUES, _INVERSES, _COMPETITION, _MASS, _PRESSURES = range(5)
# The entries of `now`. `INHERITED` is how much larger than its own are the errors left by a basis that came before.
LOG_SIZE, PRESENT_MASS, LEAST_WEIGHT, AMPLIFICATION, STRAYED, INHERITED = range(6)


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
    row: Integers
    now: Floats
    weights: Floats
    evolved: Floats
    shape: Floats
    seen: Floats

    def state(self) -> dict[str, Any]:
        width = self.cache.rows.shape[1]
        self.row[0] = self.cache.pin(self.row[0] // width) * width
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
        np.zeros(1, np.int64),
        np.zeros(6),
        *(aligned(size) for _ in range(4)),
    )


@inline
def _at(flow: ReducedFlow, vector: int) -> int:
    """The flat offset of one of the present state's vectors."""
    return flow.row[0] + WIDTH + vector * len(flow.weights)


@inline
def _modes(flow: ReducedFlow) -> int:
    return _at(flow, _PRESSURES + len(flow.parts) - 1)


@allocating
def leading_first(parts: Floats, counts: Integers, mass: Floats, values: Floats, modes: Floats) -> None:
    """Diagonalise L(N): falling eigenvalues, and one mode a row, the first with a positive mass."""
    size = parts.shape[1]
    operator = np.zeros((size, size))
    for i in range(len(parts)):
        weight = counts[i - 1] if i else 1
        for j in range(size):
            for k in range(size):
                operator[j, k] += weight * parts[i, j, k]
    rising, columns = np.linalg.eigh(operator)
    leading_mass = 0.0
    for j in range(size):
        leading_mass += mass[j] * columns[j, size - 1]
    for k in range(len(values)):
        values[k] = rising[max(size - 1 - k, 0)]
        for j in range(size if k < size else 0):
            modes[k * len(mass) + j] = columns[j, size - 1 - k] * (1.0 if leading_mass > 0 else -1.0)


@kernel
def _fill(flow: ReducedFlow, counts: Integers, row: Floats) -> None:
    size, start = len(flow.weights), WIDTH + (_PRESSURES + len(counts)) * len(flow.weights)
    values = row[WIDTH : WIDTH + size]
    leading_first(flow.parts, counts, flow.loads[1], values, row[start:])
    row[_PEAK], row[_CAPACITY] = ceilings(flow.envelope, counts)
    for k in range(size):
        row[WIDTH + _INVERSES * size + k] = 1 / values[k] if values[k] != 0 else 0.0
    for k in range(2 + len(counts)):
        at = WIDTH + (_COMPETITION + k) * size
        multiply(row, start, flow.loads[k], row[at : at + size])


@kernel
def _evolve(flow: ReducedFlow, wait: float) -> tuple[float, float, float]:
    """Set `evolved` to a_k exp((λ_k − λ₁) s). The density is that times top / bottom; the third is log(top)."""
    rows, s = flow.cache.rows, wait * flow.speed
    leading, log_size = rows.flat[_at(flow, _VALUES)], flow.now[LOG_SIZE]
    growth = log_size + leading * s
    # Top and bottom are divided by exp(growth) when that could overflow.
    if growth > 0:
        top, one, base = 1.0, np.exp(-growth), np.exp(-leading * s)
    else:
        top, one, base = np.exp(growth), 1.0, np.exp(log_size)
    crowding = splat(0.0)
    for k in range(0, len(flow.weights), WIDTH):
        values, weights = load(rows, _at(flow, _VALUES) + k), load(flow.weights, k)
        factors, z = decay((values - splat(leading)) * splat(s)), values * splat(s)
        store(flow.evolved, k, weights * factors)
        quotient = fma(splat(top), factors, splat(-base)) * load(rows, _at(flow, _INVERSES) + k)
        series = fma(fma(fma(splat(1 / 120), z, splat(1 / 24)), z, splat(1 / 6)), z, splat(1 / 2))
        integral = where_less(z * z, splat(1e-4), fma(series, z, splat(1.0)) * splat(base * s), quotient)
        crowding = fma(integral, weights * load(rows, _at(flow, _COMPETITION) + k), crowding)
    return top, one + total(crowding), min(growth, 0.0)


@kernel
def change_modes(flow: ReducedFlow, counts: Integers) -> None:
    """Express `shape` in the modes of these counts."""
    row, new = find(flow.cache, counts)
    if new:
        _fill(flow, counts, flow.cache.rows[row])
    flow.row[0] = row * flow.cache.rows.shape[1]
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
    flow.now[LOG_SIZE] = flow.initial_log_size
    flow.now[PRESENT_MASS] = np.exp(flow.initial_log_size) * dot(flow.loads, len(flow.shape), flow.shape)
    flow.now[LEAST_WEIGHT], flow.now[AMPLIFICATION], flow.now[STRAYED], flow.now[INHERITED] = 1.0, 1.0, 0.0, 1.0
    restart_range(flow.span)


@inline
def update_shape(flow: ReducedFlow) -> None:
    combine(flow.cache.rows, _modes(flow), flow.weights, len(flow.weights), flow.shape)


@implements(interface.begin, ReducedFlow)
def _begin(flow: ReducedFlow, counts: Integers) -> None:
    restart(flow)
    change_modes(flow, counts)


@implements(interface.enter, ReducedFlow)
def _enter(flow: ReducedFlow, counts: Integers) -> None:
    update_shape(flow)
    change_modes(flow, counts)


@implements(interface.advance, ReducedFlow)
def _advance(flow: ReducedFlow, wait: float) -> None:
    top, bottom, log_top = _evolve(flow, wait)
    norm = np.sqrt(dot(flow.evolved, 0, flow.evolved))
    for k in range(0, len(flow.weights), WIDTH):
        store(flow.weights, k, load(flow.evolved, k) * splat(1 / norm))
    flow.now[LOG_SIZE] = log_top + np.log(norm / bottom)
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
    top, bottom, _ = _evolve(flow, wait)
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
    top, bottom, _ = _evolve(flow, wait)
    combine(flow.cache.rows, _modes(flow), flow.evolved, len(flow.shape), flow.seen)
    describe(flow.loads, flow.seen, top / bottom, out, state)


@implements(interface.trusted, ReducedFlow)
def _trusted(flow: ReducedFlow) -> bool:
    return flow.now[STRAYED] == 0 and flow.now[AMPLIFICATION] <= flow.amplification


@implements(interface.tally, ReducedFlow)
def _tally(flow: ReducedFlow, out: Floats) -> None:
    out[interface.AMPLIFICATION] = flow.now[AMPLIFICATION]
    report_range(flow.span, out)
