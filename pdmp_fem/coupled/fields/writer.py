"""Writing a `Program`: buffers, instructions, and formulas evaluated at points."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.lanes import WIDTH, aligned, padded
from pdmp_fem.elements.solvers import pyamg_matrix
from pdmp_fem.flows.fields import program
from pdmp_fem.flows.fields.program import Cells, Program
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.formulas.integrals import largest_parts, with_parts
from pdmp_fem.formulas.lookup import table_arguments
from pdmp_fem.formulas.pointwise import Pointwise, compile_pointwise


class Source(NamedTuple):
    """Where a name's values come from: a buffer, and the matrix that takes it to the points, or None if it is there."""

    buffer: Floats
    matrix: Any = None


class Place(NamedTuple):
    """Some points: the values there of the names that never change, such as the traits; and the sources of the rest."""

    constant: dict[str, Floats]
    sources: dict[str, Source]
    size: int


def buffer(size: int) -> Floats:
    """Zeros, with room after them for a last whole vector."""
    return aligned(padded(size) + WIDTH)[:size]


def _within_tables(formula: Expression, place: Place) -> Expression:
    """The formula, made NaN where a value that varies from point to point is outside a table's range."""
    for argument in table_arguments(formula):
        if names(argument.value) & (place.sources.keys() | place.constant.keys()) and not argument.is_confined():
            formula = ("where", argument.outside(), np.nan, formula)
    return formula


class Writer:
    """Instructions go to the present `routine`. It keeps alive all whose address they hold."""

    def __init__(self, slots: Mapping[str, int]) -> None:
        self.slots, self.routine = slots, 0
        self._lines: dict[int, list[list[int]]] = defaultdict(list)
        self._functions: dict[Pointwise, int] = {}
        self._kept: list[Any] = []
        self._matrices: dict[int, tuple[Any, Any]] = {}

    @property
    def length(self) -> int:
        """Of the present routine, so far."""
        return len(self._lines[self.routine])

    def lines(self) -> Integers:
        """Those of the present routine, which must call no function."""
        return np.array(self._lines[self.routine], np.int64).reshape(-1, 7)

    def emit(self, *parts: Any) -> None:
        """An instruction, whose arrays stand for their addresses."""
        self._kept += [part for part in parts if isinstance(part, np.ndarray)]
        numbers = [part.ctypes.data if isinstance(part, np.ndarray) else int(part) for part in parts]
        self._lines[self.routine].append(numbers + [0] * (7 - len(numbers)))

    def zero(self, target: Floats) -> Floats:
        self.emit(program.ZERO, 0, target, len(target))
        return target

    def add(self, source: Floats, target: Floats) -> None:
        self.emit(program.ADD, source, target, len(target))

    def product(
        self, matrix: Any, source: Floats, target: Floats, transposed: bool = False, dense: bool = True
    ) -> None:
        """Add to the target the matrix, or its transpose, times the source. A full one may be made `dense`."""
        if (
            dense
            and not isinstance(matrix, np.ndarray)
            and matrix.nnz > 0.4 * np.prod(matrix.shape)
            and matrix.shape[1] > 4
        ):
            matrix = matrix.toarray()
        if isinstance(matrix, np.ndarray):
            rows = np.ascontiguousarray(np.atleast_2d(matrix), float)
            self.emit(program.COMBINE if transposed else program.DOTS, source, target, rows.shape[1], len(rows), rows)
            return
        if id(matrix) not in self._matrices or not dense:
            self._matrices[id(matrix)] = matrix if dense else None, pyamg_matrix(matrix.copy())
        own, operation = self._matrices[id(matrix)][1], program.SCATTER if transposed else program.GATHER
        self.emit(operation, source, target, own.shape[0], own.indptr, own.indices, own.data)

    def gather(self, place: Place, formulas: Sequence[Expression]) -> Place:
        """The same place, once the names that these formulas read are at its points."""
        sources = dict(place.sources)
        for name in sorted(frozenset().union(*map(names, formulas)) & sources.keys()):
            if sources[name].matrix is not None:
                self.product(sources[name].matrix, sources[name].buffer, target := self.zero(buffer(place.size)))
                sources[name] = Source(target)
        return place._replace(sources=sources)

    def evaluate(self, place: Place, formulas: Sequence[Expression]) -> list[Floats]:
        """Buffers that get the formulas' values at the place's points. What never changes is worked out now."""
        formulas = [_within_tables(whole, place) for whole in formulas]
        place, outputs = self.gather(place, formulas), [buffer(place.size) for _ in formulas]
        constant = (part for whole in formulas for part in largest_parts(whole, place.constant.keys().__ge__))
        fixed: dict[Expression, Any] = {part: f"row {k}" for k, part in enumerate(dict.fromkeys(constant))}
        rows = {name: buffer(place.size) for name in fixed.values()}
        for part, name in fixed.items():
            rows[name][:] = evaluate(part, place.constant)
        formulas = [with_parts(whole, fixed) for whole in formulas]
        used = sorted(frozenset().union(*map(names, formulas)) & place.sources.keys())
        rows |= {name: place.sources[name].buffer for name in used}
        self._kept += [*rows.values(), *outputs]
        table = np.array([row.ctypes.data for row in (*rows.values(), *outputs)], np.int64)
        number = self._functions.setdefault(Pointwise(tuple(rows), tuple(formulas)), len(self._functions))
        self.emit(program.CALL, number, table, place.size)
        return outputs

    def finish(self, routines: int, cells: Cells) -> Program:
        self._native = native = compile_pointwise(list(self._functions), self.slots)
        code = np.array([line for k in range(routines) for line in self._lines[k]], np.int64).reshape(-1, 7)
        calls = code[:, 0] == program.CALL
        code[calls, 1] = np.array(native.addresses, np.int64)[code[calls, 1]]
        return Program(code, np.cumsum([0, *(len(self._lines[k]) for k in range(routines))]), native.constants, cells)
