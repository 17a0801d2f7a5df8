"""What quadrature misses of an operator's coefficients, where they have a step or a spike inside a cell."""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.cut_cells import has_fitted_steps
from pdmp_fem.elements.mesh import cofactors
from pdmp_fem.elements.operator import Family, Operator
from pdmp_fem.elements.reference import gauss_rule
from pdmp_fem.elements.rough import Roughness
from pdmp_fem.elements.space import Space, summed

_CONTRAST = 1e3  # The most by which m counts as rising or falling within a cell.


class QuadratureErrors:
    """Quadrature's errors in ∫ u L v, for the members L of a family and functions in the columns of a `basis`."""

    def __init__(self, space: Space, family: Family, basis: Floats, comm: Any = None) -> None:
        self._growth = _growth_defects(space, family, comm)
        self._means = sum(basis[nodes] for nodes in space.cell_nodes.T) / space.cell_nodes.shape[1]
        mutation = _mutation_defects(space, family.member(0), comm)
        self._rough = np.flatnonzero(mutation)
        corners, values = space.mesh.points[space.mesh.cells[self._rough]], basis[space.cell_vertices[self._rough]]
        adjugates, determinants = cofactors(corners[:, 1:] - corners[:, :1])
        self._gradients = adjugates / determinants[:, None, None] @ (values[:, 1:] - values[:, :1])
        matrices = np.array([part.mutation(corners.mean(axis=1).T) for part in family.parts])
        self._mutation = matrices * mutation[self._rough, None, None]

    def between(self, weights: Floats, first: Floats, second: Floats) -> Floats:
        """(cell, member): the error in ∫ u L v. Each member has a row of weights, and of coordinates for u and v."""
        errors = np.asarray(self._growth @ weights.T * (self._means @ first.T) * (self._means @ second.T))
        if len(self._rough):
            slopes = self._gradients @ first.T, self._gradients @ second.T
            fluxes = np.einsum("mq,qcij,cim,cjm->cm", weights, self._mutation, *slopes, optimize=True)
            errors[self._rough] += np.copysign(fluxes, errors[self._rough])
        return errors


def _growth_defects(space: Space, family: Family, comm: Any) -> Floats:
    """(cell, part): how far a second rule moves the cell's ∫ R."""
    rule = gauss_rule(space.dimension, space.degree + (3 if space.dimension == 1 else 2 if space.degree != 2 else 1))
    if len(rule.weights) == len(space.rule.weights):
        rule = gauss_rule(space.dimension, space.degree + 3)
    defects, roughness = np.zeros((len(space.mesh.cells), len(family.parts))), Roughness(space)
    for first, second in zip(space.batches(comm=comm), space.batches(rule, comm), strict=True):
        for k, part in enumerate(family.parts):
            integrals = [(batch.values(part) * batch.weights).sum(axis=1) for batch in (first, second)]
            moved = integrals[1] - integrals[0]
            if not all(term.shape.smooth or has_fitted_steps(term.shape) for term, _ in part.terms if not term.entry):
                # Both rules miss a step near a cell's side.
                values = part.growth(space.mesh.locate(roughness.samples, first.cells))
                feared = roughness.errors(values, first.weights) / 2
                moved = np.where(np.abs(feared) > np.abs(moved), feared, moved)
            defects[first.cells, k] = moved
    return summed(defects, comm)


def _mutation_defects(space: Space, operator: Operator, comm: Any) -> Floats:
    """For each cell, the error to fear in ∫ m or in ∫ 1/m, over the cell's mean of it: a thin barrier counts too."""
    defects, roughness = np.zeros(len(space.mesh.cells)), Roughness(space)
    if all(shape.smooth for shape in operator.mutations()):
        return defects
    for batch in space.batches(comm=comm):
        matrices = operator.mutation(space.mesh.locate(roughness.samples, batch.cells))
        for along in np.einsum("cpii->icp", matrices):
            ratios = np.clip(along / np.median(along, axis=1, keepdims=True), 1 / _CONTRAST, _CONTRAST)
            for values in (ratios, 1 / ratios):
                feared = np.abs(roughness.errors(values, batch.weights)) / 2
                defects[batch.cells] = np.maximum(defects[batch.cells], feared)
    return summed(defects, comm)
