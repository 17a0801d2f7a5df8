"""Small dense algebra. In the products, rows are contiguous, and their length is a multiple of the lanes' width."""

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.compiled.lanes import WIDTH, fma, load, repeat, splat, store, store_totals, total


@inline
def dot(rows: Floats, start: int, vector: Floats) -> float:
    """The product of `vector` with the row that begins at the flat offset `start`."""
    partial = splat(0.0)
    for k in range(0, len(vector), WIDTH):
        partial = fma(load(rows, start + k), load(vector, k), partial)
    return total(partial)


@kernel
def combine(rows: Floats, start: int, weights: Floats, out: Floats) -> None:
    """out = Σ weights[k] × row k, for the square matrix at the flat offset `start`."""
    size = len(out)
    # Three blocks of columns share each weight, and six sums keep the multipliers busy.
    wide = size - size % (3 * WIDTH)
    for column in range(0, wide, 3 * WIDTH):
        a = b = c = d = e = f = splat(0.0)
        at = start + column
        for k in range(0, size, 2):
            even, odd, below = repeat(weights, k), repeat(weights, k + 1), at + size
            a, d = fma(even, load(rows, at), a), fma(odd, load(rows, below), d)
            b, e = fma(even, load(rows, at + WIDTH), b), fma(odd, load(rows, below + WIDTH), e)
            c, f = fma(even, load(rows, at + 2 * WIDTH), c), fma(odd, load(rows, below + 2 * WIDTH), f)
            at += 2 * size
        store(out, column, a + d)
        store(out, column + WIDTH, b + e)
        store(out, column + 2 * WIDTH, c + f)
    for column in range(wide, size, WIDTH):
        a = b = c = d = splat(0.0)
        at = start + column
        for k in range(0, size, 4):
            a = fma(repeat(weights, k), load(rows, at), a)
            b = fma(repeat(weights, k + 1), load(rows, at + size), b)
            c = fma(repeat(weights, k + 2), load(rows, at + 2 * size), c)
            d = fma(repeat(weights, k + 3), load(rows, at + 3 * size), d)
            at += 4 * size
        store(out, column, (a + b) + (c + d))


@kernel
def multiply(rows: Floats, start: int, vector: Floats, out: Floats) -> None:
    """out[k] = row k · vector, for rows from the flat offset `start`. The length of `out` is a multiple of 4."""
    size = len(vector)
    for k in range(0, len(out), 4):
        a = b = c = d = splat(0.0)
        at = start + k * size
        for column in range(0, size, WIDTH):
            entries = load(vector, column)
            a = fma(load(rows, at + column), entries, a)
            b = fma(load(rows, at + column + size), entries, b)
            c = fma(load(rows, at + column + 2 * size), entries, c)
            d = fma(load(rows, at + column + 3 * size), entries, d)
        store_totals(out, k, a, b, c, d)


@kernel
def factorise(matrix: Floats, pivots: Integers) -> None:
    """LU with partial pivoting, in place, for matrices too small to be worth a call to LAPACK."""
    size = len(pivots)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            best = i if abs(matrix[i, k]) > abs(matrix[best, k]) else best
        pivots[k] = best
        for j in range(size):
            matrix[k, j], matrix[best, j] = matrix[best, j], matrix[k, j]
        for i in range(k + 1, size):
            if matrix[i, k] != 0:
                matrix[i, k] /= matrix[k, k]
                for j in range(k + 1, size):
                    matrix[i, j] -= matrix[i, k] * matrix[k, j]


@kernel
def solve(factors: Floats, pivots: Integers, vector: Floats) -> None:
    """Solve a linear system in place, from its LU factors and pivots."""
    size = len(pivots)
    for k in range(size):
        vector[k], vector[pivots[k]] = vector[pivots[k]], vector[k]
        for j in range(k):
            vector[k] -= factors[k, j] * vector[j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            vector[k] -= factors[k, j] * vector[j]
        vector[k] /= factors[k, k]
