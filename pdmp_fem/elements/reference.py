"""The reference simplex: Lagrange polynomials and quadrature."""

from functools import cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers


class Rule(NamedTuple):
    """Quadrature points, in barycentric coordinates, and positive weights."""

    points: Floats
    weights: Floats


@cache
def lattice(dimension: int, degree: int) -> Integers:
    """The nodes of a cell. Each is the mean of the `degree` vertices in its row."""
    return np.array(list(combinations_with_replacement(range(dimension + 1), degree)))


@cache
def lattice_points(dimension: int, degree: int) -> Floats:
    return np.eye(dimension + 1)[lattice(dimension, degree)].mean(axis=1)


def nearest_nodes(points: Floats, degree: int) -> Integers:
    """The row of `lattice` for each of an engine's reference points."""
    ours = lattice_points(points.shape[1], degree)[:, 1:]
    return np.abs(points[:, None] - ours).sum(axis=2).argmin(axis=1)


def tabulate(degree: int, points: Floats) -> tuple[Floats, Floats]:
    """Values (…, node) and reference gradients (…, node, axis) of the Lagrange basis at barycentric points."""
    dimension = points.shape[-1] - 1
    powers = np.rint(lattice_points(dimension, degree)[:, 1:] * degree)

    def monomials(at: Floats, exponents: Floats) -> Floats:
        return np.prod(at[..., None, 1:] ** np.maximum(exponents, 0), axis=-1)

    inverse = np.linalg.inv(monomials(lattice_points(dimension, degree), powers))
    slopes = [powers[:, k] * monomials(points, powers - step) @ inverse for k, step in enumerate(np.eye(dimension))]
    return monomials(points, powers) @ inverse, np.stack(slopes, axis=-1)


@cache
def gauss_rule(dimension: int, points_a_side: int) -> Rule:
    """Gauss–Jacobi points on the collapsed cube: exact to degree 2 × points_a_side − 1."""
    from scipy.special import roots_jacobi

    points, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        roots, masses = roots_jacobi(points_a_side, power, 0)
        heights = (roots + 1) / 2
        points = np.array([[*(1 - height) * point, height] for point, height in product(points, heights)])
        weights = np.outer(weights, masses / 2 ** (power + 1)).ravel()
    return Rule(points, weights)


@cache
def assembly_rule(dimension: int, degree: int) -> Rule:
    """The rule that both engines use: exact to 2 × degree + 2, but one less on tetrahedra of degree 1, 4 or 5."""
    from skfem.quadrature import get_quadrature_tet, get_quadrature_tri

    if dimension == 2:
        points, weights = get_quadrature_tri(2 * degree + 2)
    elif (dimension, degree) == (3, 2):
        points, weights = get_quadrature_tet(7)  # Exact to degree 6. Its neighbours have negative weights.
    else:
        return gauss_rule(dimension, degree + (1 if dimension == 3 and degree != 3 else 2))
    return Rule(np.column_stack([1 - points.sum(axis=0), points.T]), weights)


@cache
def subcells(dimension: int, degree: int) -> Integers:
    """The degree^dimension small simplices between a cell's nodes (Freudenthal's subdivision)."""
    index = {tuple(row): k for k, row in enumerate(lattice(dimension, degree))}
    # Raising one vertex of a node by one, for each of 0 … dimension − 1 in any order, walks round a small simplex.
    walks = [[node] for node in index]
    for _ in range(dimension):
        walks = [
            [*walk, tuple(sorted([*walk[-1][:k], vertex + 1, *walk[-1][k + 1 :]]))]
            for walk in walks
            for k, vertex in enumerate(walk[-1])
            if vertex < dimension
        ]
    corners = np.array(sorted({tuple(index[node] for node in walk) for walk in walks}))
    steps = np.rint(lattice_points(dimension, degree) * degree)[corners]
    around = (steps[:, -1] - steps[:, 0] == np.eye(dimension + 1)[-1] - np.eye(dimension + 1)[0]).all(axis=1)
    return corners[around]
