"""What an engine gives the assembly, and the steps of an eigensolver that the engines share."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.space import Space, Weight


class Eigenpairs(NamedTuple):
    """The largest eigenvalues, falling, and their vectors as columns, orthonormal in the mass matrix."""

    values: Floats
    vectors: Floats


class Engine(Protocol):
    def matrix(self, weight: Weight, direction: Floats | None = None) -> Any:
        """∫ w u v; or with a matrix A for the direction, ∫ w ∇u · A ∇v; or with a vector a, ∫ w u a · ∇v.

        It is in SciPy's form, on one rank, with a row for each v.
        """

    def eigenpairs(self, operator: Operator, ceiling: float, accuracy: float) -> Eigenpairs:
        """Two pairs of L, whose spectrum lies under `ceiling`. Every rank gets them whole."""


def ritz_pairs(vectors: Floats, images: Floats, masses: Floats) -> Eigenpairs:
    """The two best pairs in the span of the vectors V, from L V and M V."""
    squares, directions = np.linalg.eigh(vectors.T @ masses)
    independent = squares > 1e-6 * squares[-1]
    orthonormal = directions[:, independent] / np.sqrt(squares[independent])
    values, weights = np.linalg.eigh(orthonormal.T @ (vectors.T @ images) @ orthonormal)
    return Eigenpairs(values[:-3:-1], vectors @ (orthonormal @ weights[:, :-3:-1]))


def starting_vectors(space: Space, count: int) -> Floats:
    """A constant, which has weight on the principal mode, then noise, which has weight on every mode."""
    vectors = np.random.default_rng(0).standard_normal((space.size, count))
    vectors[:, 0] = 1
    return vectors


def nearer_shift(ceiling: float, estimates: Floats) -> float:
    """A shift for multigrid, safely above the eigenvalues that linear elements gave."""
    return float(min(ceiling, estimates[0] + max(0.1 * (ceiling - estimates[0]), np.ptp(estimates) / 2)))


def unit(points: Floats) -> Floats:
    return np.ones(points.shape[1:])
