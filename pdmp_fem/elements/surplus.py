"""Discretisation errors, from the polynomials of the next degree (Bank and Smith's hierarchical estimate).

Let r be a solution's residuals against these bubbles, and A their own matrix. Then r · A⁻¹ r estimates the error's
energy, which for a normalised eigenfunction is the error of its eigenvalue. The diagonal of A says where the error
is. On stretched cells it gives far too little in all, so the total comes from A itself.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.mesh import number_rows
from pdmp_fem.elements.operator import Family, Operator
from pdmp_fem.elements.reference import lattice, lattice_points, tabulate
from pdmp_fem.elements.space import Batch, Space, Weight, summed


@cache
def _bubbles(dimension: int, degree: int) -> tuple[Integers, Floats]:
    """The new polynomials: the vertices that name each, and its values at the nodes of the next degree."""
    names, at = lattice(dimension, degree + 1), lattice_points(dimension, degree + 1)
    names = names[names[:, 0] < names[:, 1]]
    columns = []
    for first, *others in names:
        vertices = sorted({first, *others})
        repeated = [vertex for k, vertex in enumerate(others[1:]) if vertex == others[k]]
        factor = np.prod([at[:, vertex] - at[:, first] for vertex in repeated], axis=0)
        columns.append(at[:, vertices].prod(axis=1) * factor)
    # Less their interpolants: so they vanish at our nodes, and can depend on one trait alone.
    values = np.column_stack(columns)
    at_nodes = tabulate(degree + 1, lattice_points(dimension, degree))[0] @ values
    return names, values - tabulate(degree, at)[0] @ at_nodes


class Products(NamedTuple):
    """Products of test and trial functions at the quadrature points, and of their reference gradients."""

    values: Floats
    gradients: Floats

    @classmethod
    def of(cls, test: tuple[Floats, Floats], trial: tuple[Floats, Floats]) -> "Products":
        values = np.einsum("qb,qn->qbn", test[0], trial[0]).reshape(len(test[0]), -1)
        return cls(values, np.einsum("qbi,qnj->qijbn", test[1], trial[1]).reshape(len(values), -1, values.shape[1]))

    def mass(self, weight: Weight | Operator, batch: Batch) -> Floats:
        """Each cell's matrix of ∫ w u v, as a row. An operator's w is its R."""
        return np.asarray((batch.values(weight) * batch.weights) @ self.values)

    def stiffness(self, weight: Weight, direction: Floats, batch: Batch) -> Floats:
        """Each cell's matrix of ∫ w ∇u · A ∇v, as a row, where A is the `direction`."""
        metric = batch.inverses @ direction @ batch.inverses.swapaxes(-1, -2)
        weights = weight(batch.points) * batch.weights
        if getattr(weight, "constant", None) is not None and metric.shape[1] == 1:
            mean = np.tensordot(batch.weights[0] / batch.weights[0].sum(), self.gradients, 1)
            return np.asarray((metric[:, 0] * weights.sum(axis=1)[:, None, None]).reshape(len(weights), -1) @ mean)
        flat = self.gradients.reshape(-1, self.values.shape[1])
        return np.asarray((weights[..., None, None] * metric).reshape(len(weights), -1) @ flat)

    def mutation(self, operator: Operator, batch: Batch) -> Floats:
        parts = (self.stiffness(shape, direction, batch) for shape, direction in operator.mutations().items())
        return sum(parts, np.zeros((len(batch.weights), self.values.shape[1])))


class Residuals(NamedTuple):
    """For each part of a family, and last for the identity: the basis' residuals, and the bubbles' energies."""

    images: Floats  # (bubble, part, vector)
    mutation: Floats  # (bubble, part)
    growth: Floats

    def at(self, weights: Floats, shifts: Floats, coordinates: Floats) -> tuple[Floats, Floats]:
        """Residuals and energies (bubble, member) for (L − shift) u, with u given in the basis."""
        images = self.images.reshape(len(self.images), -1)
        return images @ _stacked(weights, shifts, coordinates).T, self.energies(weights, shifts)

    def energies(self, weights: Floats, shifts: Floats) -> Floats:
        weights = np.column_stack([weights, -shifts])
        stiffness = self.mutation @ weights.T
        return np.asarray(np.maximum(stiffness - self.growth @ weights.T, stiffness / 2))

    def totals(self, weights: Floats, shifts: Floats, coordinates: Floats, energies: Floats) -> Floats:
        """Σ r² / e for each member, if they all have these energies: the cost is then free of the mesh."""
        images, stacked = self.images.reshape(len(self.images), -1), _stacked(weights, shifts, coordinates)
        return np.abs(np.einsum("mk,mk->m", stacked @ (images.T / energies @ images), stacked))


def _stacked(weights: Floats, shifts: Floats, coordinates: Floats) -> Floats:
    return (np.column_stack([weights, -shifts])[:, :, None] * coordinates[:, None, :]).reshape(len(weights), -1)


class Surplus:
    def __init__(self, space: Space, comm: Any = None) -> None:
        self.space, self.comm = space, comm
        names, nodal = _bubbles(space.dimension, space.degree)
        self.cell_bubbles, self.size = number_rows(space.mesh.cells[:, names])
        values, slopes = tabulate(space.degree + 1, space.rule.points)
        bubbles = values @ nodal, np.einsum("qna,nb->qba", slopes, nodal)
        self._values, self._squares = bubbles[0], Products.of(bubbles, bubbles)
        # Each bubble against each basis function, then against itself.
        pairs = zip(Products.of(bubbles, tabulate(space.degree, space.rule.points)), self._squares, strict=True)
        self._products = Products(*(np.concatenate([a, b[..., :: len(names) + 1]], axis=-1) for a, b in pairs))

    def residuals(self, family: Family, basis: Floats) -> Residuals:
        parts, width, own = len(family.parts) + 1, basis.shape[1], self.cell_bubbles.shape[1]
        images, energies = np.zeros((self.size, parts, width)), np.zeros((self.size, 2, parts))
        basis = np.ascontiguousarray(basis)
        for batch in self.space.batches(comm=self.comm):
            identity = batch.weights @ self._products.values
            pairs = [(self._products.mutation(part, batch), self._products.mass(part, batch)) for part in family.parts]
            local = np.array([*pairs, (0 * identity, identity)])
            coupling = (local[:, 1, :, :-own] - local[:, 0, :, :-own]).reshape(parts, len(identity), own, -1)
            self._add_images(images, batch.cells, coupling, basis)
            self._scatter(energies, batch.cells, local[..., -own:].transpose(2, 3, 1, 0))
        energies = summed(energies, self.comm)
        return Residuals(summed(images, self.comm), energies[:, 0], energies[:, 1])

    def energy(self, operator: Operator, shift: float, residual: Floats) -> float:
        """r · A⁻¹ r with A = shift − L on the bubbles, to a few percent, by conjugate gradients."""
        own, blocks, diagonal = self.cell_bubbles.shape[1], [], np.zeros(self.size)
        for batch in self.space.batches(comm=self.comm):
            # Only R under the shift counts, which keeps A positive definite.
            reaction = np.maximum(shift - batch.values(operator), 0) * batch.weights
            block = self._squares.mutation(operator, batch) + reaction @ self._squares.values
            self._scatter(diagonal, batch.cells, block[:, :: own + 1])
            blocks.append((batch.cells, block.reshape(-1, own, own)))
        diagonal = summed(diagonal, self.comm)
        direction = residual / diagonal
        gains: list[float] = []
        size = residual @ direction
        while size > 0 and (len(gains) < 4 or sum(gains[len(gains) // 2 :]) > 0.05 * sum(gains)) and len(gains) < 500:
            image = np.zeros(self.size)
            for cells, block in blocks:
                self._scatter(image, cells, np.einsum("cab,cb->ca", block, direction[self.cell_bubbles[cells]]))
            image = summed(image, self.comm)
            step = size / (direction @ image)
            gains.append(float(step * size))
            residual = residual - step * image
            previous, size = size, residual @ (residual / diagonal)
            direction = residual / diagonal + size / previous * direction
        return float(sum(gains))

    def load(self, weight: Weight) -> Floats:
        load = np.zeros(self.size)
        for batch in self.space.batches():
            self._scatter(load, batch.cells, (weight(batch.points) * batch.weights) @ self._values)
        return load

    def _add_images(self, images: Floats, cells: slice, coupling: Floats, basis: Floats) -> None:
        """Add the products of these cells' matrices (part, cell, bubble, node) with the basis."""
        nodes = self.space.cell_nodes[cells]
        if basis.shape[1] <= 4:
            self._scatter(images, cells, (coupling @ basis[nodes]).transpose(1, 2, 0, 3))
            return
        bubbles, which = np.unique(self.cell_bubbles[cells], return_inverse=True)
        rows, columns = (part.ravel() for part in np.broadcast_arrays(which.reshape(len(nodes), -1, 1), nodes[:, None]))
        for k, entries in enumerate(coupling):
            images[bubbles, k] += (
                sparse.csr_array((entries.ravel(), (rows, columns)), (len(bubbles), len(basis))) @ basis
            )

    def _scatter(self, target: Floats, cells: slice, local: Floats) -> None:
        width, bubbles = target.size // self.size, self.cell_bubbles[cells].ravel()
        np.add.at(target.reshape(-1), (bubbles[:, None] * width + np.arange(width)).ravel(), local.ravel())

    def by_cell(self, errors: Floats) -> Floats:
        """Share each bubble's error among its cells."""
        return (errors / np.bincount(self.cell_bubbles.ravel()))[self.cell_bubbles].sum(axis=1)
