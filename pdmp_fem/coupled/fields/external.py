"""The linear systems that are not banded, which the kernels hand to SciPy or PETSc."""

import ctypes
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.evaluation import Discretisation
from pdmp_fem.elements.shifted import Inverse, inverse
from pdmp_fem.flows.fields.state import Vectors

_BYTES = 1.2e9  # Of the factors that one thread keeps.


class Coupling(NamedTuple):
    """A part testᵀ diag(slopes) trial of the Jacobian. Both matrices have a row for each point, and a column for each
    unknown."""

    test: Any
    slopes: Floats
    trial: Any


class ExternalSolver:
    """`right_hand_side.solve`, as a function that the kernels call. A failure gives NaN, and is kept as `error`."""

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
        """`rows` are the unknowns of the systems with the mass alone, with the constant matrix, and with the Jacobian."""
        self.discrete, self.matrix, self.couplings, self.rows, self.vectors = discrete, matrix, couplings, rows, vectors
        self.free = np.ones(mass.shape[0])
        self.free[fixed] = 0
        self.mass = sparse.csr_array(sparse.diags_array(self.free) @ mass + sparse.diags_array(1 - self.free))
        self.error: Exception | None = None
        self._inverses: dict[tuple[int, float], Inverse] = {}
        self._slopes: list[Floats] = []
        self._callback = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_double)(self._solve)
        self.address = int(ctypes.cast(self._callback, ctypes.c_void_p).value or 0)

    def _solve(self, stiff: int, multiple: float) -> None:
        update, kind = self.vectors.update, 2 if stiff else int(multiple > 0)
        try:
            with np.errstate(all="ignore"):
                if len(rows := self.rows[kind]):
                    given = self.mass @ update + self.free * self.vectors.load
                    update[rows] = self.inverse(kind, multiple).solve(given[rows])
        except Exception as error:  # No exception can cross the compiled frames.
            self.error, update[:] = error, np.nan

    def inverse(self, kind: int, multiple: float) -> Inverse:
        if kind == 2 and not (self._slopes and all(map(_same, self._slopes, self.couplings))):
            self._slopes = [coupling.slopes.copy() for coupling in self.couplings]
            self._inverses = {key: kept for key, kept in self._inverses.items() if key[0] != 2 or not self.couplings}
        found = self._inverses.pop((kind, multiple), None)
        while not found and len(self._inverses) > 1 and sum(kept.size for kept in self._inverses.values()) > _BYTES:
            del self._inverses[next(iter(self._inverses))]
        if not found:
            parts = (each.test.T @ sparse.diags_array(each.slopes) @ each.trial for each in self.couplings if kind == 2)
            system = sparse.csr_array(self.mass - multiple * (sparse.diags_array(self.free) @ sum(parts, self.matrix)))
            space, rows = self.discrete.space, self.rows[kind]
            found = inverse(system[rows][:, rows], space.dimension, space.size, self.discrete.engine)
        self._inverses[kind, multiple] = found
        return found


def _same(slopes: Floats, coupling: Coupling) -> bool:
    return np.array_equal(slopes, coupling.slopes)
