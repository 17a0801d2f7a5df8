"""Discretised formulas as short lists of instructions, which no mesh makes longer.

A term is applied without its matrix, as in libCEED (Brown and others, 2021): a sparse product takes the fields to some
points, a compiled function acts at each, and the transposed product takes its values back to the nodes.
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.handles import floats_at, to_floats, to_indices
from pdmp_fem.compiled.kernels import inline, kernel, unrolled_on_demand
from pdmp_fem.compiled.lanes import WIDTH, fma, load, splat, store, total
from pdmp_fem.formulas.pointwise import call_pointwise

# An instruction is its operation; the addresses of a source s and a target t; a count n; and three more numbers.
ZERO = 0  # t = 0.
ADD = 1  # t += s.
GATHER = 2  # t += A s, for the n rows of A, whose starts, columns and entries are at the three addresses. s may be t.
SCATTER = 3  # t += Aᵀ s.
DOTS = 4  # t += A s, for a dense A with n columns: its rows, then its address.
COMBINE = 5  # t += Aᵀ s.
CALL = 6  # The function s on n points, with the rows whose addresses are listed at t.
STORE = 7  # values[t] = s[0].
LOAD = 8  # values[t] = s[index].
SAVE = 9  # t[index] = values[s].
REPEAT = 10  # Go back by s instructions with the next index, until that is n.
LOCATE = 11  # Make the one row of a sparse matrix evaluate at the point s, whose coordinates are `WIDTH` apart.


class Cells(NamedTuple):
    """For finding a point: each cell's first vertex, inverse Jacobian and nodes; and the basis, in monomials."""

    origins: Floats
    inverses: Floats
    nodes: Integers
    exponents: Floats
    coefficients: Floats  # (monomial, node)
    slack: float  # How far outside a cell a point may be, in its own coordinates.


NO_CELLS = Cells(np.zeros((0, 1)), np.zeros((0, 1, 1)), np.zeros((0, 1), np.int64), *np.zeros((2, 0, 1)), 0.0)  # type: ignore[call-arg]


class Program(NamedTuple):
    code: Integers
    routines: Integers  # Each one's first instruction, and then the end.
    constants: Floats
    cells: Cells


@inline
def add_multiple(factor: float, source: Floats, target: Floats) -> None:
    whole = len(source) - len(source) % WIDTH
    for i in range(0, whole, WIDTH):
        store(target, i, fma(splat(factor), load(source, i), load(target, i)))
    for i in range(whole, len(source)):
        target[i] += factor * source[i]


@inline
def inner_product(first: Floats, second: Floats) -> float:
    whole, partial, rest = len(first) - len(first) % WIDTH, splat(0.0), 0.0
    for i in range(0, whole, WIDTH):
        partial = fma(load(first, i), load(second, i), partial)
    for i in range(whole, len(first)):
        rest += first[i] * second[i]
    return total(partial) + rest


@inline
def clear(vector: Floats) -> None:
    for i in range(len(vector)):
        vector[i] = 0.0


@inline
def _local_coordinate(cells: Cells, cell: int, axis: int, point: Floats) -> float:
    found = 0.0
    for k in range(cells.origins.shape[1]):
        found += cells.inverses[cell, axis, k] * (point[k * WIDTH] - cells.origins[cell, k])
    return found


@unrolled_on_demand
def _locate(cells: Cells, instruction: Integers) -> None:
    """The entries are NaN if no cell holds the point."""
    dimension, best, depth = cells.origins.shape[1], 0, -np.inf
    point, columns, entries = (
        floats_at(instruction[1], 3 * WIDTH),
        to_indices(instruction[5]),
        to_floats(instruction[6]),
    )
    for cell in range(len(cells.origins)):
        least, last = np.inf, 1.0
        for axis in range(dimension):
            along = _local_coordinate(cells, cell, axis, point)
            least, last = min(least, along), last - along
        if min(least, last) > depth:
            best, depth = cell, min(least, last)
        if depth >= 0:
            break
    for node in range(len(cells.exponents)):
        columns[node], entries[node] = cells.nodes[best, node], 0.0 if depth >= -cells.slack else np.nan
    for power in range(len(cells.exponents)):
        monomial = 1.0
        for axis in range(dimension):
            monomial *= _local_coordinate(cells, best, axis, point) ** cells.exponents[power, axis]
        for node in range(len(cells.exponents)):
            entries[node] += monomial * cells.coefficients[power, node]


@inline
def _sparse_product(instruction: Integers) -> None:
    source, target = to_floats(instruction[1]), to_floats(instruction[2])
    starts, columns, entries = to_indices(instruction[4]), to_indices(instruction[5]), to_floats(instruction[6])
    if instruction[0] == GATHER:
        for row in range(instruction[3]):
            # Several sums keep the adders busy. The last entries come last, as a triangular solve must wait for them.
            k, end, a, b, c, d = np.int64(starts[row]), starts[row + 1], target[row], 0.0, 0.0, 0.0
            while k + 4 < end:
                a, b = a + entries[k] * source[columns[k]], b + entries[k + 1] * source[columns[k + 1]]
                c, d = c + entries[k + 2] * source[columns[k + 2]], d + entries[k + 3] * source[columns[k + 3]]
                k += 4
            a = (a + b) + (c + d)
            while k < end:
                a, k = a + entries[k] * source[columns[k]], k + 1
            target[row] = a
    else:
        for row in range(instruction[3]):
            factor = source[row]
            for entry in range(starts[row], starts[row + 1]):
                target[columns[entry]] += entries[entry] * factor


@kernel
def run(program: Program, routine: int, values: Floats, index: int) -> None:
    """Carry out a routine. `values` are the time and the variables, in their slots."""
    line = program.routines[routine]
    while line < program.routines[routine + 1]:
        instruction, line = program.code[line], line + 1
        operation, source, target, count = instruction[0], instruction[1], instruction[2], instruction[3]
        if operation == ZERO:
            clear(floats_at(target, count))
        elif operation == ADD:
            add_multiple(1.0, floats_at(source, count), floats_at(target, count))
        elif operation <= SCATTER:
            _sparse_product(instruction)
        elif operation == DOTS:
            for row in range(instruction[4]):
                weights = floats_at(instruction[5] + 8 * count * row, count)
                to_floats(target)[row] += inner_product(weights, floats_at(source, count))
        elif operation == COMBINE:
            for row in range(instruction[4]):
                weights = floats_at(instruction[5] + 8 * count * row, count)
                add_multiple(to_floats(source)[row], weights, floats_at(target, count))
        elif operation == CALL:
            call_pointwise(source, values, program.constants, target, count)
        elif operation <= LOAD:
            values[target] = to_floats(source)[index if operation == LOAD else 0]
        elif operation == SAVE:
            to_floats(target)[index] = values[source]
        elif operation == REPEAT:
            line, index = (line - 1 - source, index + 1) if index + 1 < count else (line, 0)
        else:
            _locate(program.cells, instruction)
