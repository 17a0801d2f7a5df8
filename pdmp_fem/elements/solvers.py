"""Inverses of positive definite matrices: by factorising where that is cheap, else by multigrid."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.space import Space

Solve = Callable[[Floats], Floats]


def factorises(dimension: int, size: int) -> bool:
    return size <= {1: np.inf, 2: 60_000, 3: 6_000}[dimension]


def factorised(matrix: Any) -> Solve:
    factors = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return lambda loads: factors.solve(loads)


def pyamg_matrix(matrix: Any) -> Any:
    matrix = sparse.csr_array(matrix)
    return sparse.csr_array(
        (matrix.data, matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)), matrix.shape
    )


def _by_columns(solve: Solve) -> Solve:
    return lambda loads: solve(loads) if loads.ndim == 1 else np.column_stack([solve(load) for load in loads.T])


def linear_inverse(matrix: Any, dimension: int) -> Solve:
    """The exact inverse, or one cycle of algebraic multigrid, for a matrix of linear elements."""
    if factorises(dimension, matrix.shape[0]):
        return factorised(matrix)
    import pyamg

    # Local weights, as the default estimates a spectral radius from unseeded random numbers.
    smooth = ("jacobi", {"weighting": "local"})
    levels = pyamg.smoothed_aggregation_solver(
        pyamg_matrix(matrix), smooth=smooth, max_coarse=500, coarse_solver="splu"
    )
    return _by_columns(levels.aspreconditioner().matvec)


def approximate_inverse(matrix: Any, space: Space) -> Solve:
    """The exact inverse; or Gauss–Seidel sweeps around a correction by linear elements."""
    if space.degree == 1 or factorises(space.dimension, space.size):
        return linear_inverse(matrix, space.dimension)
    from pyamg.relaxation.relaxation import gauss_seidel

    matrix, prolongation = pyamg_matrix(matrix), space.prolongation
    coarse = linear_inverse(prolongation.T @ matrix @ prolongation, space.dimension)

    def cycle(load: Floats) -> Floats:
        load, solution = np.ascontiguousarray(load), np.zeros(len(load))
        gauss_seidel(matrix, solution, load, iterations=2, sweep="forward")
        solution += prolongation @ coarse(prolongation.T @ (load - matrix @ solution))
        gauss_seidel(matrix, solution, load, iterations=2, sweep="backward")
        return solution

    return _by_columns(cycle)


def solve(matrix: Any, load: Floats, inverse: Solve | None = None, accuracy: float = 1e-13) -> Floats:
    """Conjugate gradients. The diagonal is preconditioner enough for a mass matrix."""
    from scipy.sparse.linalg import LinearOperator, cg

    from pdmp_fem.errors import RunError

    preconditioner = LinearOperator(matrix.shape, inverse) if inverse else sparse.diags_array(1 / matrix.diagonal())
    size = np.abs(load).max() or 1.0
    solution, failed = cg(matrix, load / size, rtol=accuracy, maxiter=2000, M=preconditioner)
    if failed:
        raise RunError("A linear solve did not converge. Check the mesh for very flat cells.")
    return np.asarray(solution * size)
