"""The elements of the next degree on the same mesh, against which a solution in time is checked."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.reference import lattice, lattice_points, tabulate
from pdmp_fem.elements.space import Batch, Space, Weight
from pdmp_fem.elements.surplus import Products

# Entries of the cells' own matrices, past which the next degree would take gigabytes.
_ENTRIES = 4e7


def can_enrich(space: Space) -> bool:
    return len(space.mesh.cells) * len(lattice(space.dimension, space.degree + 1)) ** 2 <= _ENTRIES


class NextDegree:
    """The matrices of a space of any degree, by the products that the hierarchical estimate uses.

    The engines stop at degree 2 or 3, and DOLFINx would have more forms to compile.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        basis = tabulate(space.degree, space.rule.points)
        self._products = Products.of(basis, basis)

    @cached_property
    def _pattern(self) -> tuple[Any, Any, Any]:
        """Where each entry of each cell's matrix goes; and the columns and row starts of the sparse matrix."""
        nodes, size = self.space.cell_nodes, self.space.size
        keys, places = np.unique((nodes[:, :, None] * size + nodes[:, None]).ravel(), return_inverse=True)
        return (
            places,
            (keys % size).astype(np.int32),
            np.searchsorted(keys, size * np.arange(size + 1)).astype(np.int32),
        )

    def _transport(self, weight: Weight, direction: Floats, batch: Batch) -> Floats:
        values, slopes = tabulate(self.space.degree, self.space.rule.points)
        weights = (weight(batch.points) * batch.weights)[..., None] * (batch.inverses @ direction)
        return np.tensordot(weights, np.einsum("qbi,qn->qibn", slopes, values), 2).reshape(len(weights), -1)

    def matrix(self, weight: Weight, direction: Floats | None = None) -> Any:
        local = [
            self._products.mass(weight, batch)
            if direction is None
            else self._transport(weight, direction, batch)
            if direction.ndim == 1
            else self._products.stiffness(weight, direction, batch)
            for batch in self.space.batches()
        ]
        places, columns, starts = self._pattern
        return sparse.csr_array((np.bincount(places, np.concatenate(local).ravel()), columns, starts))


def lifted(vectors: Floats, space: Space, enriched: Space) -> Floats:
    """Functions of `space`, one a column, by their values at the nodes of the next degree."""
    values = tabulate(space.degree, lattice_points(space.dimension, enriched.degree))[0]
    cells, local = np.divmod(np.unique(enriched.cell_nodes, return_index=True)[1], len(values))
    starts = np.arange(enriched.size + 1) * values.shape[1]
    return np.asarray(sparse.csr_array((values[local].ravel(), space.cell_nodes[cells].ravel(), starts)) @ vectors)


def surplus_energies(enriched: Space, operator: Operator, shift: float, vectors: Floats) -> Floats:
    """(cell, column): ∫ m ∇e · ∇e + shift e², where e is what interpolation of one degree less loses of a column."""
    dimension, degree = enriched.dimension, enriched.degree
    down = tabulate(degree, lattice_points(dimension, degree - 1))[0]
    lost = np.eye(down.shape[1]) - tabulate(degree - 1, lattice_points(dimension, degree))[0] @ down
    values, slopes = tabulate(degree, enriched.rule.points)
    surplus = values @ lost, np.einsum("qna,nb->qba", slopes, lost)
    products, energies = Products.of(surplus, surplus), []
    for batch in enriched.batches():
        local = products.mutation(operator, batch) + shift * batch.weights @ products.values
        nodal = lost @ vectors[enriched.cell_nodes[batch.cells]]
        energies.append(np.abs((nodal * (local.reshape(-1, *lost.shape) @ nodal)).sum(axis=1)))
    return np.concatenate(energies)
