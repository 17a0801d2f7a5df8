"""Inverses of the matrices M − c W of implicit steps, which need not be symmetric."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.assembly import ENGINE_LOCK
from pdmp_fem.elements.solvers import factorises, pyamg_matrix

_DIRECT = {1: np.inf, 2: 1_000_000, 3: 4000}
_MULTIFRONTAL = 100_000  # From here on, MUMPS's quicker factorisation repays its slower solves.
_ACCURACY, _ITERATIONS = 1e-12, 3000


class Inverse(NamedTuple):
    """`solve` gives NaN where it fails."""

    solve: Callable[[Floats], Floats]
    size: float  # In bytes.
    factors: Any = None  # SuperLU's, if it made them.


def is_direct(dimension: int, nodes: int) -> bool:
    """Whether the systems are factorised. Iteration is accurate only relative to a solution's peak."""
    return nodes <= _DIRECT[dimension]


def inverse(matrix: Any, dimension: int, nodes: int, engine: str) -> Inverse:
    """SciPy factorises the small systems. The large ones go to PETSc, if DOLFINx is the engine."""
    direct = is_direct(dimension, nodes)
    if engine == "fenicsx" and not (direct and factorises(dimension, nodes)):
        return _by_petsc(pyamg_matrix(matrix), direct)
    if not direct:
        return _by_iteration(pyamg_matrix(matrix))
    try:
        options = {"SymmetricMode": True}
        factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options=options)
    except RuntimeError:  # It is singular.
        return Inverse(lambda load: load * np.nan, 0)
    return Inverse(factors.solve, 12 * factors.nnz, factors)


def _by_iteration(matrix: Any) -> Inverse:
    """BiCGSTAB, with symmetric Gauss–Seidel sweeps."""
    from pyamg.relaxation.relaxation import gauss_seidel

    def sweep(load: Floats) -> Floats:
        gauss_seidel(matrix, solution := np.zeros(len(load)), np.ascontiguousarray(load), sweep="symmetric")
        return solution

    def solve(load: Floats) -> Floats:
        size, smoother = np.abs(load).max() or 1.0, LinearOperator(matrix.shape, sweep, dtype=float)
        solution, failed = bicgstab(matrix, load / size, rtol=_ACCURACY, maxiter=_ITERATIONS, M=smoother)
        return np.asarray(solution * (np.nan if failed else size))

    return Inverse(solve, 12 * matrix.nnz)


def _by_petsc(matrix: Any, direct: bool) -> Inverse:
    """LU after nested dissection; or BiCGSTAB, with an incomplete LU."""
    from petsc4py import PETSc

    matrix.sort_indices()
    with ENGINE_LOCK:
        rows = (part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices))
        operator = PETSc.Mat().createAIJ(matrix.shape, csr=(*rows, matrix.data), comm=PETSc.COMM_SELF)
        solver = PETSc.KSP().create(PETSc.COMM_SELF)
        solver.setOperators(operator)
        solver.setType("preonly" if direct else "bcgs")
        solver.getPC().setType("lu" if direct else "ilu")
        if multifrontal := direct and matrix.shape[0] > _MULTIFRONTAL and PETSc.Sys.hasExternalPackage("mumps"):
            solver.getPC().setFactorSolverType("mumps")
        else:
            solver.getPC().setFactorOrdering("nd" if direct else "natural")
        solver.setTolerances(_ACCURACY, 1e-300, max_it=_ITERATIONS)
        solver.setUp()
        solution, given = operator.createVecs()
        size = (9 if multifrontal else 12) * (solver.getPC().getFactorMatrix().getInfo()["nz_used"] + matrix.nnz)

    def solve(load: Floats) -> Floats:
        with ENGINE_LOCK:
            given.array[:] = load / (unit := np.abs(load).max() or 1.0)
            solver.solve(given, solution)
            return np.asarray(solution.array_r * (unit if solver.getConvergedReason() > 0 else np.nan))

    return Inverse(solve, size)
