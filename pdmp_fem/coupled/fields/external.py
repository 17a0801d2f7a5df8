"""Linear systems that are not banded. SciPy or PETSc factorises them when the kernels ask, and keeps the factors.

SciPy's factors become instructions of the program, so that solving needs no Python. The others are called each time.
"""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.coupled.fields.writer import Writer, buffer
from pdmp_fem.elements.evaluation import Discretisation
from pdmp_fem.elements.shifted import Inverse, inverse
from pdmp_fem.flows.fields.program import Program
from pdmp_fem.flows.fields.right_hand_side import JACOBIAN
from pdmp_fem.flows.fields.state import MASS_SOLVE, SOLVE, Vectors

SOLVE_LINES = 10
_BYTES = 5e8  # Of the factors that one thread keeps.


class Coupling(NamedTuple):
    """A part testᵀ diag(slopes) trial of the Jacobian. Both matrices are (point, unknown)."""

    test: Any
    slopes: Floats
    trial: Any


class _Factorised(NamedTuple):
    rows: Integers
    inverse: Inverse
    writer: Writer  # Its instructions solve, if it has any.


class ExternalSolver:
    """A function that the kernels call. A failure makes the solutions NaN, and is kept as `error`."""

    def __init__(
        self,
        discrete: Discretisation,
        mass: Any,
        matrix: Any,
        couplings: Sequence[Coupling],
        rows: Sequence[Integers],
        fixed: Integers,
        vectors: Vectors,
    ) -> None:
        """`rows` are the unknowns of three systems: of the mass alone, the constant matrix, and the Jacobian."""
        self.discrete, self.matrix, self.couplings, self.rows, self.vectors = discrete, matrix, couplings, rows, vectors
        self.free = np.ones(mass.shape[0])
        self.free[fixed] = 0
        self.mass = sparse.csr_array(sparse.diags_array(self.free) @ mass)
        self.error: Exception | None = None
        self._kept: dict[tuple[int, float], _Factorised] = {}
        self._in_use: dict[int, _Factorised] = {}
        self._slopes = np.zeros(0)
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double)(self._answer)
        self.address = int(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)

    def attach(self, program: Program) -> None:
        self.program = program
        if not self.discrete.is_diagonal:
            self._use(MASS_SOLVE, self._factorise(0, 0.0))

    def _answer(self, request: int, multiple: float) -> None:
        update = self.vectors.update
        try:
            with np.errstate(all="ignore"):
                if request not in (MASS_SOLVE, SOLVE):
                    self._use(SOLVE, None)
                    self._use(SOLVE, self._factorised(request, multiple))
                    return
                rows, found, _ = self._in_use[request]
                update[rows] = found.solve((self.mass @ update + self.vectors.load)[rows])
        except Exception as error:  # No exception can cross the compiled frames.
            self.error, update[:] = self.error or error, np.nan

    def _use(self, routine: int, system: _Factorised | None) -> None:
        lines = self.program.code[self.program.routines[routine] :][:SOLVE_LINES]
        lines[:] = 0
        self._in_use.pop(routine, None)
        if system:
            self._in_use[routine], lines[: system.writer.length] = system, system.writer.lines()

    def _factorised(self, kind: int, multiple: float) -> _Factorised:
        if kind == JACOBIAN and not np.array_equal(
            slopes := np.concatenate([[], *(c.slopes for c in self.couplings)]), self._slopes
        ):
            self._slopes, self._kept = slopes, {key: kept for key, kept in self._kept.items() if key[0] != JACOBIAN}
        found = self._kept.pop((kind, multiple), None)
        while not found and self._kept and sum(kept.inverse.size for kept in self._kept.values()) > _BYTES:
            del self._kept[next(iter(self._kept))]
        self._kept[kind, multiple] = found = found or self._factorise(kind, multiple)
        return found

    def inverse(self, kind: int, multiple: float) -> Inverse:
        """Of M − multiple × W, on the rows of this kind of system."""
        parts = (
            each.test.T @ sparse.diags_array(each.slopes) @ each.trial for each in self.couplings if kind == JACOBIAN
        )
        system = sparse.csr_array(self.mass - multiple * (sparse.diags_array(self.free) @ sum(parts, self.matrix)))
        system += sparse.diags_array(1 - self.free)
        space, rows = self.discrete.space, self.rows[kind]
        if not len(rows):
            return Inverse(np.array, 0)
        return inverse(system[rows][:, rows], space.dimension, space.size, self.discrete.engine)

    def _factorise(self, kind: int, multiple: float) -> _Factorised:
        found, rows, writer = self.inverse(kind, multiple), self.rows[kind], Writer({})
        if (lu := found.factors) is None:
            return _Factorised(rows, found, writer)
        # With P A Q = L U, and U turned end over end, both triangular solves run forward.
        size, vectors, identity = len(rows), self.vectors, sparse.eye_array(len(self.free), format="csr")
        ordered, back, pivots = rows[np.argsort(lu.perm_r)], np.arange(size)[::-1], lu.U.diagonal()
        first, second = writer.zero(buffer(size)), writer.zero(buffer(size))
        upper = sparse.csr_array(sparse.diags_array(1 / pivots) @ sparse.triu(lu.U, 1))[back][:, back]
        steps = [
            (self.mass[ordered], vectors.update, first),
            (identity[ordered], vectors.load, first),
            (-sparse.tril(lu.L, -1), first, first),
            (sparse.csr_array(sparse.diags_array(1 / pivots))[back], first, second),
            (-upper, second, second),
        ]
        for matrix, source, target in steps:
            writer.product(sparse.csr_array(matrix).sorted_indices(), source, target, dense=False)
        # Adding −x to x leaves exactly 0.
        writer.product(
            -sparse.diags_array(1.0 * np.isin(np.arange(len(self.free)), rows), format="csr"),
            vectors.update,
            vectors.update,
            dense=False,
        )
        placed = sparse.csr_array((np.ones(size), (rows, size - 1 - lu.perm_c)), shape=(len(self.free), size))
        writer.product(placed, second, vectors.update, dense=False)
        return _Factorised(rows, found._replace(solve=np.array, factors=None), writer)
