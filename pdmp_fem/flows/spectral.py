"""The flow on spectral elements with a diagonal mass (Patera, 1984), on a line or by tensor products on a box.

Every operation is local, so rounding is relative to a node's neighbours, and a tail keeps its accuracy wherever the
elements resolve its slope. The exponential is a Chebyshev series. On a line, a long wait takes a rational function.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import implements, inline, kernel
from pdmp_fem.compiled.lanes import (
    WIDTH,
    aligned,
    fma,
    in_lanes,
    largest,
    load,
    repeat,
    splat,
    store,
    total,
    where_less,
)
from pdmp_fem.flows import chebyshev, nodal, rational
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.nodal import FLOOR, LOG_SIZE, SCALE, SETTLED, SPREAD, TOP, Cursor, NodalFlow, Sparse

# The most that one node may grow against another in one step, as an exponent: a series cancels by as much.
_GROWTH = 8.0
_FALL, _LEAKAGE = 10.0, 3.0  # Likewise, the most that a rational step may lose of an element's relative accuracy.
_LONGEST = 5000.0  # A series' step, times half the width of the spectrum.
RATIONAL_COST = 75  # In terms of a series.
_SETTLING = 1e11  # After this time, times the fastest rate, a gap that still shows is under rounding.
_COLUMNS = WIDTH + 2
_FIRST_LANE = np.eye(WIDTH)[0].copy()


class Elements(NamedTuple):
    """The problem on a grid of elements. Nodes run along the last trait, in lines padded to whole lanes."""

    stiffness: Floats  # Along the last trait: (element, node, node)
    weights: Floats  # Likewise, the diagonal mass,
    lengths: Floats  # and each element's ∫ dx / √m.
    mixing: Sparse  # Mutation along the other traits, between lines.
    fastest: float  # The fastest decay by mutation.
    rates: Floats
    loads: Floats
    initial: Floats

    @property
    def transfer(self) -> Sparse:
        return Sparse.of(np.zeros((0, 1)))


class Tensor(NamedTuple):
    """`blocks` holds mutation along a line. For each eight nodes: nine columns, then the next node's row."""

    blocks: Floats
    mixing: Sparse
    fastest: float
    digits: float  # −log of the tolerance.
    line: rational.Line
    coefficients: Floats
    terms: Floats  # Two vectors, each with a margin.


class SpectralFlow(NodalFlow):
    """Its scheme is a `Tensor`, its diagonal is R, and its `SCALE` is half the width of L's spectrum."""


def spectral_flow(problem: Elements, envelope: Envelope, epsilon: float, tolerance: float, widest: float) -> Any:
    stiffness, weights, size = problem.stiffness, in_lanes(problem.weights).reshape(-1, WIDTH), len(problem.initial)
    blocks = np.zeros((len(weights), _COLUMNS, WIDTH))
    blocks[:-1, :-1] = stiffness[:, :, :WIDTH]
    blocks[1:, 0, 0] += stiffness[:, WIDTH, WIDTH]
    blocks /= -np.where(weights > 0, weights, 1)[:, None]
    blocks[:-1, -1] = -stiffness[:, WIDTH, :WIDTH] / weights[1:, :1]
    mixing = problem.mixing._replace(columns=problem.mixing.columns * weights.size)
    line = rational.new_line(stiffness, problem.weights, problem.lengths)
    constants = in_lanes(blocks.ravel()), mixing, float(problem.fastest), -float(np.log(tolerance))
    scheme = Tensor(*constants, line, np.zeros(chebyshev.MOST_TERMS), aligned(2, size + WIDTH))
    return SpectralFlow.of(scheme, problem, envelope, epsilon, float(widest))


@inline
def _on_a_line(flow: SpectralFlow) -> bool:
    return len(flow.scheme.mixing.starts) == 2


@inline
def _short_step(flow: SpectralFlow) -> float:
    """A step that is safe whatever the density."""
    return 1 / max(flow.now[SPREAD] / _GROWTH, flow.now[SCALE] / _LONGEST)


@implements(nodal.prepare, SpectralFlow)
def _prepare(flow: SpectralFlow) -> None:
    flow.now[SCALE] = (flow.scheme.fastest + flow.now[SPREAD]) / 2
    flow.now[nodal.STRIDE] = (_SETTLING / flow.now[SCALE] if _on_a_line(flow) else _short_step(flow)) / flow.speed


@inline
def _next_term(
    flow: SpectralFlow, source: int, target: int, centre: float, factor: float, weight: float, sums: Floats
) -> float:
    """target ← factor (L − centre) source − target, and sums += weight × target. Returns ∫ C target."""
    terms = flow.scheme.terms
    blocks = flow.scheme.blocks
    starts = flow.scheme.mixing.starts
    columns = flow.scheme.mixing.columns
    values = flow.scheme.mixing.values
    diagonal = flow.diagonal
    loads = flow.loads
    length, crowding, first_lane = len(blocks) // _COLUMNS, splat(0.0), load(_FIRST_LANE, 0)
    for line in range(len(starts) - 1):
        carried, low, high = 0.0, np.uint64(starts[line]), np.uint64(starts[line + 1])
        for along in range(0, length, WIDTH):
            k, at = line * length + along, along * _COLUMNS
            own = load(terms, source + k)
            even = (load(diagonal, k) - splat(centre)) * own
            odd = repeat(terms, source + k + WIDTH) * load(blocks, at + WIDTH * WIDTH)
            for j in range(0, WIDTH, 2):
                even = fma(repeat(terms, source + k + j), load(blocks, at + j * WIDTH), even)
                odd = fma(repeat(terms, source + k + j + 1), load(blocks, at + (j + 1) * WIDTH), odd)
            for j in range(low, high):
                even, odd = odd, fma(splat(values[j]), load(terms, source + columns[j] + along), even)
            term = fma(splat(carried), first_lane, even + odd) * splat(factor) - load(terms, target + k)
            carried = total(own * load(blocks, at + (WIDTH + 1) * WIDTH))
            store(terms, target + k, term)
            store(sums, k, fma(splat(weight), term, load(sums, k)))
            crowding = fma(load(loads, k), term, crowding)
    return total(crowding)


@inline
def _digits(flow: SpectralFlow, s: float) -> float:
    """How far to sum a series. A steep tail grows as if it were above the spectrum, where the polynomials are large."""
    digits, growth = flow.scheme.digits, s * flow.now[SPREAD]
    return max(digits + 7, (np.sqrt(growth) + np.sqrt(2 * growth + digits - 2.3)) ** 2)


@kernel
def _series(flow: SpectralFlow, shift: float, s: float, out: Floats) -> float:
    """out ← exp(s (L − shift)) before, where the shift is max(R, 0). The crowding rides along as one more entry."""
    terms, coefficients, radius = flow.scheme.terms, flow.scheme.coefficients, flow.now[SCALE]
    count, source, target = chebyshev.expand(coefficients, radius * s, _digits(flow, s)), 0, terms.shape[1]
    for k in range(0, len(out), WIDTH):
        store(terms, source + k, load(flow.before, k))
        store(terms, target + k, splat(0.0))
        store(out, k, load(flow.before, k) * splat(coefficients[0]))
    crowding, integral, earlier, whole, centre = dot(flow.loads, 0, flow.before), 0.0, 0.0, 0.0, shift - radius
    for order in range(1, count):
        factor = (2 if order > 1 else 1) / radius
        integral, earlier = factor * (crowding - centre * integral) - earlier, integral
        crowding = _next_term(flow, source, target, centre, factor, coefficients[order], out)
        source, target, whole = target, source, whole + coefficients[order] * integral
    return whole


@kernel
def _survey(flow: SpectralFlow, vector: Floats) -> tuple[float, float, float, float]:
    """Add the floor. Then, of each eight nodes' largest entry: the extremes, and those of its ratio to `before`."""
    peak, least, highest, lowest, zero = 0.0, np.inf, 0.0, np.inf, splat(0.0)
    for k in range(0, len(vector), WIDTH):
        after = where_less(zero, load(flow.loads, len(vector) + k), load(vector, k) + splat(FLOOR), zero)
        store(vector, k, after)
        before = load(flow.before, k)
        size = largest(where_less(after, zero, zero - after, after))
        change = size / max(largest(where_less(before, zero, zero - before, before)), FLOOR)
        peak, least, highest, lowest = max(peak, size), min(least, size), max(highest, change), min(lowest, change)
    return peak, least, highest, lowest


@implements(nodal.stride, SpectralFlow)
def _stride(flow: SpectralFlow, cursor: Cursor, s: float, whole: bool) -> None:
    """A rational step is tried for all that is left, and is shortened if any element would lose its accuracy."""
    vector, marks, line, rates = cursor.vector, cursor.marks, flow.scheme.line, flow.diagonal
    left, step, short, above, bracketed = s, s, _short_step(flow), flow.now[TOP], False
    lower, factorised = max(above, 0.0), (0.0, 0.0)
    while left > 0 and not marks[SETTLED]:
        for k in range(0, len(vector), WIDTH):
            store(flow.before, k, load(vector, k))
        step, shift, crowding = min(step, left), max(flow.now[TOP], 0.0), 0.0
        if _on_a_line(flow) and step > short:
            if not bracketed:
                above, bracketed = rational.above_spectrum(line, rates, vector, above, 2 / left), True
            # In a decline, crowding soon ceases to matter, and then the steps can be long.
            crowded = marks[LOG_SIZE] + np.log(left * dot(flow.loads, 0, vector)) > -37
            lower = max(above, 0.0) if crowded else above
            step, shift = (step, lower) if rational.leakage(line, rates, lower, step) < _LEAKAGE else (short, shift)
        if _on_a_line(flow) and (step > short or 2 * step * flow.now[SCALE] * _digits(flow, step) > RATIONAL_COST**2):
            if factorised != (shift, step):
                factorised = shift, step
                rational.factorise(line, rates, shift, step)
            crowding = rational.exponentiate(line, shift, step, flow.before, flow.loads[0], vector)
        else:
            crowding = _series(flow, shift, step, vector)
        peak, least, highest, lowest = _survey(flow, vector)
        fall = -np.log(lowest) if step > short or left > step else 0.0
        if step > short and not fall <= _FALL:
            for k in range(0, len(vector), WIDTH):
                store(vector, k, load(flow.before, k))
            step = max(short, step * (0.8 * _FALL / fall if fall < 25 else 1 / 8))
            continue
        nodal.rescale(flow, cursor, step, shift, max(crowding, 0.0) if shift >= 0 else 0.0, peak, least)
        marks[SETTLED] = step * flow.now[SCALE] > 1 and highest < lowest * (1 + 1e-14 * step * flow.now[SCALE])
        left, step = left - step, max(short, step * 0.8 * _FALL / max(fall - (shift - lower) * step, 1e-3))
    if left > 0:
        nodal.advance_settled(flow, cursor, left)
    marks[SETTLED] = marks[SETTLED] or (whole and _on_a_line(flow))
