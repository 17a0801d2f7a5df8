"""Small dense products. Rows are contiguous, and their length is a multiple of the lanes' width."""

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline
from pdmp_fem.compiled.lanes import WIDTH, fma, load, splat, store, total


@inline
def dot(rows: Floats, start: int, vector: Floats) -> float:
    """The product of `vector` with the row that begins at the flat offset `start`."""
    partial = splat(0.0)
    for k in range(0, len(vector), WIDTH):
        partial = fma(load(rows, start + k), load(vector, k), partial)
    return total(partial)


@inline
def combine(rows: Floats, start: int, weights: Floats, count: int, out: Floats) -> None:
    """out = Σ weights[k] × row k, over `count` rows from the flat offset `start`. `count` is a multiple of 4."""
    size = len(out)
    for column in range(0, size, WIDTH):
        a = b = c = d = splat(0.0)
        at = start + column
        for k in range(0, count, 4):
            a = fma(splat(weights[k]), load(rows, at), a)
            b = fma(splat(weights[k + 1]), load(rows, at + size), b)
            c = fma(splat(weights[k + 2]), load(rows, at + 2 * size), c)
            d = fma(splat(weights[k + 3]), load(rows, at + 3 * size), d)
            at += 4 * size
        store(out, column, (a + b) + (c + d))


@inline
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
        out[k], out[k + 1], out[k + 2], out[k + 3] = total(a), total(b), total(c), total(d)
