"""Matrices and eigenpairs on one space, from whichever engine is asked for."""

import threading
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from pdmp_fem.elements.engine import Eigenpairs, Engine, unit
from pdmp_fem.elements.enriched import NextDegree
from pdmp_fem.elements.operator import Operator, Term
from pdmp_fem.elements.solvers import Solve, approximate_inverse
from pdmp_fem.elements.space import Space
from pdmp_fem.formulas.field import Field

# In place of an engine's name: matrices alone, of any degree, for error estimates.
NEXT_DEGREE = "next degree"
_DENSE = 40
# PETSc and the form compiler are not made for threads.
ENGINE_LOCK = threading.RLock()


class Assembly:
    """The matrices and eigenpairs on a space. With a communicator they are spread, and only `eigenpairs` serves."""

    def __init__(self, space: Space, engine: str, comm: Any = None) -> None:
        self.space, self.engine_name, self.comm = space, engine, comm
        self._term = lru_cache(maxsize=64)(self._assemble)

    @cached_property
    def _engine(self) -> Engine | NextDegree:
        if self.engine_name == NEXT_DEGREE:
            return NextDegree(self.space)
        if self.engine_name == "fenicsx":
            from pdmp_fem.elements.fenicsx_engine import FenicsxEngine

            return FenicsxEngine(self.space, self.comm)
        from pdmp_fem.elements.scipy_engine import ScipyEngine

        return ScipyEngine(self.space)

    @cached_property
    def mass(self) -> Any:
        with ENGINE_LOCK:
            return self._engine.matrix(unit)

    def matrix(self, operator: Operator) -> Any:
        return sum((weight * self._term(term) for term, weight in operator.terms), sparse.csr_array(self.mass.shape))

    def transport(self, speed: Field, axis: int) -> Any:
        """∫ w u ∂v/∂y, for the speed w along this trait y, with a row for each v."""
        with ENGINE_LOCK:
            return self._engine.matrix(speed, np.eye(self.space.dimension)[axis])

    def _assemble(self, term: Term) -> Any:
        with ENGINE_LOCK:
            if term.entry is None:
                return self.mass if term.shape.constant == 1 else self._engine.matrix(term.shape)
            return -self._engine.matrix(term.shape, Operator(((term, 1.0),)).mutations()[term.shape])

    def resolvent(self, shift: float, operator: Operator) -> Solve:
        """The inverse of shift − L, or an approximation of it."""
        return approximate_inverse(shift * self.mass - self.matrix(operator), self.space)

    def ceiling(self, operator: Operator) -> float:
        """A number just above max R, and so above every eigenvalue."""
        rates = [batch.values(operator) for batch in self.space.batches()]
        highest, lowest = max(map(np.max, rates)), min(map(np.min, rates))
        margin = 0.1 * operator.slowest_mixing(self.space.nodes) + 1e-7 * (highest - lowest) + 1e-9 * abs(highest)
        return float(highest + margin)

    def eigenpairs(self, operator: Operator, accuracy: float = 1e-8) -> Eigenpairs:
        if self.space.size <= _DENSE:
            values, vectors = scipy.linalg.eigh(self.matrix(operator).toarray(), self.mass.toarray())
            return Eigenpairs(values[:-3:-1], vectors[:, :-3:-1])
        ceiling = self.ceiling(operator)
        with ENGINE_LOCK:
            assert not isinstance(self._engine, NextDegree)
            return self._engine.eigenpairs(operator, ceiling, accuracy)
