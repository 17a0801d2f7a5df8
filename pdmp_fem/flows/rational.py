"""exp(s L) on a line of spectral elements, at a cost that does not grow with s.

The best rational approximation of the exponential on (−∞, 0] (Cody, Meinardus and Varga, 1969) of degree 16 errs by
2e-16. In partial fractions it is eight complex banded solves, one in each lane. The poles and residues are those of
Pusa (2011).
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import WIDTH, aligned, fma, in_lanes, load, repeat, splat, store, total, where_less

# exp(x) ≈ 2 Re Σ residue / (x − pole)
POLES = np.array([
    -10.843917078696988026 + 19.277446167181652284j, -5.2649713434426468895 + 16.220221473167927305j,
    5.9481522689511774808 + 3.5874573620183222829j, 3.5091036084149180974 + 8.4361989858843750826j,
    6.4161776990994341923 + 1.1941223933701386874j, 1.4193758971856659786 + 10.925363484496722585j,
    4.9931747377179963991 + 5.9968817136039422260j, -1.4139284624888862114 + 13.497725698892745389j,
])  # fmt: skip
RESIDUES = np.array([
    -5.0901521865224915650e-7 - 2.4220017652852287970e-5j, 2.1151742182466030907e-4 + 4.3892969647380673918e-3j,
    113.39775178483930527 + 101.94721704215856450j, 15.059585270023467528 - 5.7514052776421819979j,
    -64.500878025539646595 - 224.59440762652096056j, -1.4793007113557999718 + 1.7686588323782937906j,
    -62.518392463207918892 - 11.190391094283228480j, 4.1023136835410021273e-2 - 0.15743466173455468191j,
])  # fmt: skip
_NODES = WIDTH + 1  # Of an element.
_ROWS = _NODES + 1  # Of its factor, with the right-hand side last.
_COMPLEX = 2 * WIDTH


class Line(NamedTuple):
    """The elements of one trait, and scratch for solving on them."""

    stiffness: Floats  # (element, node, node)
    weights: Floats  # The diagonal mass.
    lengths: Floats  # Each element's ∫ dx / √m.
    fractions: Floats  # The poles' real and imaginary parts, then the residues'.
    factors: Floats  # (element, column, row): complex lanes.
    columns: Floats  # One element's, before they are divided by their pivots.
    trials: Floats


def new_line(stiffness: Floats, weights: Floats, lengths: Floats) -> Line:
    fractions = in_lanes(np.array([POLES.real, POLES.imag, RESIDUES.real, RESIDUES.imag]))
    factors, columns = (aligned(count * _NODES * _ROWS * _COMPLEX) for count in (len(stiffness), 1))
    return Line(np.array(stiffness), in_lanes(weights), np.array(lengths), fractions, factors, columns, aligned(WIDTH))


@kernel
def _count_stable(line: Line, rates: Floats) -> int:
    """How many of the `trials` lie above L's spectrum: where K + W (σ − R) has only positive pivots (Sylvester)."""
    stiffness, columns, shifts = line.stiffness, line.columns, load(line.trials, 0)
    carried, stable, scaled = splat(0.0), splat(1.0), _NODES * _NODES * WIDTH
    for element in range(len(stiffness)):
        inverse = splat(0.0)
        for j in range(_NODES):
            for i in range(j, _NODES):
                entry = repeat(stiffness, (element * _NODES + j) * _NODES + i)
                for k in range(j):
                    below = load(columns, (k * _NODES + i) * WIDTH)
                    entry = fma(below, load(columns, scaled + (k * _NODES + j) * WIDTH), entry)
                if i == j:
                    node = element * WIDTH + j
                    pivot = entry + repeat(line.weights, node) * (shifts - repeat(rates, node))
                    pivot = pivot + carried if j == 0 else pivot
                    if j < WIDTH or element == len(stiffness) - 1:
                        stable, inverse = where_less(splat(0.0), pivot, stable, splat(0.0)), splat(-1.0) / pivot
                    carried = entry if j == WIDTH else carried
                else:
                    store(columns, (j * _NODES + i) * WIDTH, entry)
                    store(columns, scaled + (j * _NODES + i) * WIDTH, entry * inverse)
    return int(total(stable))


@inline
def _rayleigh_quotient(line: Line, rates: Floats, vector: Floats) -> float:
    energy = norm = splat(0.0)
    for element in range(len(line.stiffness)):
        # The matrix ignores constants, so differences from the last node serve, and do not cancel.
        first = element * WIDTH
        steps, image = load(vector, first) - repeat(vector, first + WIDTH), splat(0.0)
        for j in range(WIDTH):
            step = splat(vector[first + j] - vector[first + WIDTH])
            image = fma(step, load(line.stiffness, (element * _NODES + j) * _NODES), image)
        energy = energy - steps * image
    for k in range(0, len(vector), WIDTH):
        squares = load(line.weights, k) * load(vector, k) * load(vector, k)
        energy, norm = fma(squares, load(rates, k), energy), norm + squares
    return total(energy) / total(norm)


@unrolled_on_demand
def above_spectrum(line: Line, rates: Floats, vector: Floats, high: float, accuracy: float) -> float:
    """A number above L's largest eigenvalue by `accuracy` at most, by multisection. `high` is any that is above it.

    The vector's Rayleigh quotient is under the eigenvalue, and mostly near: so the first trials crowd there.
    """
    low, first = _rayleigh_quotient(line, rates, vector), True
    while high - low > accuracy:
        ratio, offset = ((high - low) / accuracy) ** (1 / WIDTH) if first else 0.0, 0.99 * accuracy
        for k in range(WIDTH):
            line.trials[k] = low + (offset if first else (high - low) * (k + 1) / (WIDTH + 1))
            offset *= ratio
        unstable, first = WIDTH - _count_stable(line, rates), False
        low = line.trials[unstable - 1] if unstable else low
        high = line.trials[unstable] if unstable < WIDTH else high
    return high


@unrolled_on_demand
def leakage(line: Line, rates: Floats, shift: float, s: float) -> float:
    """The log of the factor by which the approximation's error may cross a valley of R more easily than the density.

    The solve at the leftmost pole z decays at the rate Re √((shift − R + z / s) / m), and a tail at that for z = 0.
    """
    excess, real, imaginary = 0.0, line.fractions[0, 0] / s, line.fractions[1, 0] / s
    for element in range(len(line.lengths)):
        depth = max(shift - rates[element * WIDTH + WIDTH // 2], 0.0)
        slowest = np.sqrt((np.sqrt((depth + real) ** 2 + imaginary**2) + depth + real) / 2)
        excess += line.lengths[element] * max(np.sqrt(depth) - slowest, 0.0)
    return excess


@unrolled_on_demand
def factorise(line: Line, rates: Floats, shift: float, s: float) -> None:
    """Crout's L D Lᵀ of K + W (shift − R + pole / s), element by element, for any number of steps of this length.

    The imaginary part is definite, so there is no need to pivot. −L is stored, with −1 / D on its diagonal.
    """
    stiffness, factors, columns = line.stiffness, line.factors, line.columns
    shifts, heights = load(line.fractions, 0) * splat(1 / s) + splat(shift), load(line.fractions, WIDTH) * splat(1 / s)
    inverse_re = inverse_im = splat(0.0)
    corner = (WIDTH * _ROWS + WIDTH) * _COMPLEX
    for element in range(len(stiffness)):
        start, last = element * _NODES * _ROWS * _COMPLEX, element == len(stiffness) - 1
        for j in range(_NODES):
            node = element * WIDTH + j
            # The node that two elements share belongs to the second.
            weight = repeat(line.weights, node) if j < WIDTH or last else splat(0.0)
            for i in range(j, _NODES):
                re = repeat(stiffness, (element * _NODES + j) * _NODES + i)
                im = crossed = squared = splat(0.0)
                if i == j:
                    re, im = fma(weight, shifts - repeat(rates, node), re), weight * heights
                if i == 0 and element:
                    re, im = re + load(columns, corner), im + load(columns, corner + WIDTH)
                for k in range(j):
                    a, b = (k * _ROWS + i) * _COMPLEX, start + (k * _ROWS + j) * _COMPLEX
                    a_re, a_im = load(columns, a), load(columns, a + WIDTH)
                    b_re, b_im = load(factors, b), load(factors, b + WIDTH)
                    re, squared = fma(a_re, b_re, re), fma(a_im, b_im, squared)
                    im, crossed = fma(a_re, b_im, im), fma(a_im, b_re, crossed)
                re, im, at = re - squared, im + crossed, (j * _ROWS + i) * _COMPLEX
                store(columns, at, re)
                store(columns, at + WIDTH, im)
                if i == j:
                    scale = splat(1.0) / fma(re, re, im * im)
                    inverse_re, inverse_im = splat(0.0) - re * scale, im * scale
                store(factors, start + at, inverse_re if i == j else re * inverse_re - im * inverse_im)
                store(factors, start + at + WIDTH, inverse_im if i == j else fma(re, inverse_im, im * inverse_re))


@inline
def _forward(line: Line, source: Floats) -> None:
    """−(L D)⁻¹ W source, into the last row of each element's factor."""
    factors, solution, elements = line.factors, line.columns, len(line.stiffness)
    re = im = splat(0.0)
    for element in range(elements):
        start = element * _NODES * _ROWS * _COMPLEX
        for j in range(_NODES):
            node, crossed, squared = element * WIDTH + j, splat(0.0), splat(0.0)
            re, im = (splat(0.0), splat(0.0)) if j else (re, im)
            if j < WIDTH or element == elements - 1:
                re = fma(repeat(line.weights, node), repeat(source, node), re)
            for k in range(j):
                at = start + (k * _ROWS + j) * _COMPLEX
                a_re, a_im = load(factors, at), load(factors, at + WIDTH)
                b_re, b_im = load(solution, k * _COMPLEX), load(solution, k * _COMPLEX + WIDTH)
                re, squared = fma(a_re, b_re, re), fma(a_im, b_im, squared)
                im, crossed = fma(a_re, b_im, im), fma(a_im, b_re, crossed)
            re, im, at = re - squared, im + crossed, start + (j * _ROWS + j) * _COMPLEX
            store(solution, j * _COMPLEX, re)
            store(solution, j * _COMPLEX + WIDTH, im)
            inverse_re, inverse_im = load(factors, at), load(factors, at + WIDTH)
            at = start + (j * _ROWS + _NODES) * _COMPLEX
            store(factors, at, re * inverse_re - im * inverse_im)
            store(factors, at + WIDTH, fma(re, inverse_im, im * inverse_re))


@unrolled_on_demand
def exponentiate(line: Line, shift: float, s: float, source: Floats, load_: Floats, out: Floats) -> float:
    """out ← exp(s (L − shift)) source, for a shift above L's spectrum. The line is factorised for both.

    Returns exp(−s × shift) ∫₀ˢ load · exp(s′ L) source, by a divided difference. That needs a shift of 0 or more.
    """
    _forward(line, source)
    factors, solution, elements = line.factors, line.columns, len(line.stiffness)
    residues_re, residues_im = load(line.fractions, 2 * WIDTH), load(line.fractions, 3 * WIDTH)
    sum_re = sum_im = splat(0.0)
    for element in range(elements - 1, -1, -1):
        start = element * _NODES * _ROWS * _COMPLEX
        store(solution, WIDTH * _COMPLEX, load(solution, 0))
        store(solution, WIDTH * _COMPLEX + WIDTH, load(solution, WIDTH))
        for j in range(WIDTH if element == elements - 1 else WIDTH - 1, -1, -1):
            at = start + (j * _ROWS + _NODES) * _COMPLEX
            re, im = load(factors, at), load(factors, at + WIDTH)
            for i in range(WIDTH, j, -1):
                at = start + (j * _ROWS + i) * _COMPLEX
                a_re, a_im = load(factors, at), load(factors, at + WIDTH)
                b_re, b_im = load(solution, i * _COMPLEX), load(solution, i * _COMPLEX + WIDTH)
                re, im = re + (a_re * b_re - a_im * b_im), im + fma(a_re, b_im, a_im * b_re)
            store(solution, j * _COMPLEX, re)
            store(solution, j * _COMPLEX + WIDTH, im)
            node = element * WIDTH + j
            out[node] = 2 / s * total(residues_re * re - residues_im * im)
            sum_re, sum_im = fma(repeat(load_, node), re, sum_re), fma(repeat(load_, node), im, sum_im)
    gap_re, gap_im = load(line.fractions, 0) + splat(s * shift), load(line.fractions, WIDTH)
    re, im = residues_re * sum_re - residues_im * sum_im, fma(residues_re, sum_im, residues_im * sum_re)
    return 2 * total(fma(re, gap_re, im * gap_im) / fma(gap_re, gap_re, gap_im * gap_im))
