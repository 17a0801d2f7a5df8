"""Load vectors of functions that the mesh need not resolve: a step inside a cell, a narrow spike."""

from itertools import combinations

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.cut_cells import has_fitted_steps
from pdmp_fem.elements.mesh import cofactors
from pdmp_fem.elements.reference import gauss_rule, tabulate
from pdmp_fem.elements.space import Space, Weight
from pdmp_fem.formulas.field import Field

_POINTS = 3_000_000


class Roughness:
    """How far a polynomial through a function's quadrature points misses it, there and near the cell's corners."""

    def __init__(self, space: Space) -> None:
        size = space.dimension + 1
        # Just inside the corners, so that a step along the cells' sides costs nothing.
        self.samples = np.vstack([space.rule.points, np.eye(size) * (1 - 1e-8 * size) + 1e-8])
        fit = tabulate(space.degree + 1 - (space.dimension == 3), self.samples)[0]
        self._misfit = np.eye(len(self.samples)) - fit @ np.linalg.pinv(fit)

    def errors(self, values: Floats, weights: Floats) -> Floats:
        """What to fear in each cell's integral, with a sign. A misfit small beside the spread is of higher order."""
        misfits = values @ self._misfit
        worst = np.take_along_axis(misfits, np.abs(misfits).argmax(axis=1)[:, None], axis=1)[:, 0]
        damping = np.minimum(1, 10 * np.abs(worst) / np.maximum(np.ptp(values, axis=1), 1e-300)) ** 2
        return np.asarray(worst * damping * weights.sum(axis=1))


def rough_load(space: Space, weight: Weight, tolerance: float) -> tuple[Floats, float]:
    """∫ f φ, and its estimated error relative to ∫ |f|: by moment fitting or adaptive quadrature, as errs the less."""
    if not (isinstance(weight, Field) and has_fitted_steps(weight)):
        return _adaptive_load(space, weight, tolerance)
    pairs = zip(space.batches(), space.batches(gauss_rule(space.dimension, space.degree + 3)), strict=True)
    first, second = np.hstack([[(own.values(weight) * own.weights).sum(axis=1) for own in pair] for pair in pairs])
    error = float(np.linalg.norm(first - second) / max(np.abs(first).sum(), 1e-300))
    if error > 10 * tolerance and (adaptive := _adaptive_load(space, weight, tolerance))[1] < error:
        return adaptive
    return space.loads([weight])[0], error


def _adaptive_load(space: Space, weight: Weight, tolerance: float) -> tuple[Floats, float]:
    """The roughest pieces of the cells are halved, within a budget of points."""
    size, roughness = space.dimension + 1, Roughness(space)
    rule, load, samples = space.rule, space.loads([lambda at: weight(at)])[0], roughness.samples  # Not fitted.

    def measure(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Each piece's ∫ |f|, and its error."""
        return (np.abs(values[:, :-size]) * weights).sum(axis=1), np.abs(roughness.errors(values, weights))

    measures = [measure(weight(space.mesh.locate(samples, batch.cells)), batch.weights) for batch in space.batches()]
    amounts, errors = map(np.concatenate, zip(*measures, strict=True))
    cells = np.arange(len(errors))
    corners = np.broadcast_to(np.eye(size), (len(cells), size, size))
    shares = np.ones(len(cells))

    def integrate(cells: Integers, corners: Floats, shares: Floats, sign: int) -> tuple[Floats, Floats]:
        at = samples @ corners
        values = weight(space.mesh.locate(at, cells))
        weights = np.abs(cofactors(space.mesh.jacobians(at[:, :-size], cells))[1]) * rule.weights * shares[:, None]
        local = np.einsum("cq,cqn->cn", values[:, :-size] * weights, tabulate(space.degree, at[:, :-size])[0])
        np.add.at(load, space.cell_nodes[cells].ravel(), sign * local.ravel())
        return measure(values, weights)

    budget = _POINTS // len(samples) // space.cell_nodes.shape[1]
    while errors.sum() > tolerance * amounts.sum() and shares.min() > 1e-13**space.dimension:
        worst = errors >= errors.mean()
        budget -= 3 * worst.sum()
        if budget < 0:
            break
        integrate(cells[worst], corners[worst], shares[worst], -1)
        halves = np.tile(cells[worst], 2), halved(space, cells[worst], corners[worst]), np.tile(shares[worst] / 2, 2)
        old, new = (cells, corners, shares, amounts, errors), (*halves, *integrate(*halves, 1))
        cells, corners, shares, amounts, errors = (
            np.concatenate([a[~worst], b]) for a, b in zip(old, new, strict=True)
        )
    return load, float(errors.sum() / max(amounts.sum(), 1e-300))


def halved(space: Space, cells: Integers, corners: Floats) -> Floats:
    pairs = np.array(list(combinations(range(space.dimension + 1), 2)))
    points = corners @ space.mesh.points[space.mesh.cells[cells]]
    a, b = pairs[np.square(points[:, pairs[:, 0]] - points[:, pairs[:, 1]]).sum(axis=2).argmax(axis=1)].T
    rows, halves = np.arange(len(cells)), np.stack([corners, corners])
    halves[0, rows, a] = halves[1, rows, b] = (corners[rows, a] + corners[rows, b]) / 2
    return halves.reshape(-1, *corners.shape[1:])
