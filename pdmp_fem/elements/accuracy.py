"""How far the mesh is from the truth, in total and cell by cell."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.operator import Family, Operator
from pdmp_fem.elements.quadrature import QuadratureErrors
from pdmp_fem.elements.rough import rough_load
from pdmp_fem.elements.solvers import approximate_inverse, solve
from pdmp_fem.elements.space import Space, Weight
from pdmp_fem.elements.spectra import Modes
from pdmp_fem.elements.subspace import farthest_points
from pdmp_fem.elements.surplus import Surplus

# The next degree finds 0.7 to 1 times the true error, in the tests against closed forms.
# At a corner, degree 5 finds less of what degree 4 misses.
SATURATION = {1: 0.8, 2: 0.8, 3: 0.8, 4: 0.3}


class Estimate(NamedTuple):
    """An error, and each cell's part in it."""

    error: float
    cells: Floats


class ModeErrors:
    """The mesh's errors in the leading modes of a family."""

    def __init__(self, space: Space, family: Family, modes: Modes, comm: Any = None) -> None:
        self.space, self.family, self.modes = space, family, modes
        self._surplus = Surplus(space, comm)
        self._residuals = self._surplus.residuals(family, modes.basis)
        self._defects = QuadratureErrors(space, family, modes.basis, comm)
        size = max(1, 2**18 // self._surplus.size, min(32, 2**23 // self._surplus.size))
        self._batches = [slice(start, start + size) for start in range(0, len(family.weights), size)]
        ratios = [1e-3]
        for k in farthest_points(family.weights, 3):
            residual, energies = self._at(slice(k, k + 1), 0)
            whole = self._surplus.energy(family.member(k), modes.values[k, 0], residual[:, 0])
            ratios.append(whole / max((residual**2 / energies).sum(), 1e-300))
        self._boost = max(ratios) / SATURATION[space.degree]

    def _at(self, members: slice, mode: int) -> tuple[Floats, Floats]:
        values, coordinates = self.modes.values[members, mode], self.modes.coordinates[members, mode]
        return self._residuals.at(self.family.weights[members], values, coordinates)

    def _quadrature(self, members: slice, mode: int, other: int) -> Floats:
        coordinates = self.modes.coordinates[members]
        return self._defects.between(self.family.weights[members], coordinates[:, mode], coordinates[:, other])

    def eigenvalue(self, mode: int = 0) -> Floats:
        """The error of one eigenvalue of each member."""
        quadrature = []
        for members in self._batches:
            defects = self._quadrature(members, mode, mode)
            quadrature.append(np.maximum(np.abs(defects.sum(axis=0)), np.sqrt(np.einsum("cm,cm->m", defects, defects))))
        return self._boost * self._diagonal_totals(mode) + np.concatenate(quadrature)

    def _diagonal_totals(self, mode: int) -> Floats:
        weights, values = self.family.weights, self.modes.values[:, mode]
        if len(weights) > 10 * self.modes.basis.shape[1]:
            extremes = farthest_points(weights, 12)
            energies = self._residuals.energies(weights[extremes], values[extremes])
            if (energies.max(axis=1) < 1.2 * energies.min(axis=1)).all():
                return self._residuals.totals(weights, values, self.modes.coordinates[:, mode], energies.min(axis=1))
        pairs = (self._at(members, mode) for members in self._batches)
        return np.concatenate([np.einsum("bm,bm->m", residuals, residuals / energies) for residuals, energies in pairs])

    def rounding(self) -> Floats:
        """What rounding adds to each eigenvalue's error. It grows with m / h², so no finer mesh helps."""
        # Weighted by volume: a few tiny cells, as at a step, hold too little of the mode to matter.
        fastest = self._residuals.mutation[:, :-1].sum(axis=0) / self._residuals.growth[:, -1].sum()
        return 2e-17 * np.abs(self.family.weights @ fastest)

    def coupling(self) -> Floats:
        """How strongly the mesh couples each member's two modes. Over the gap, it is the profile's error."""
        couplings = []
        for members in self._batches:
            (first, energies), (second, _) = self._at(members, 0), self._at(members, 1)
            through_bubbles = self._boost * (first * second / energies).sum(axis=0)
            couplings.append(np.abs(through_bubbles) + np.abs(self._quadrature(members, 0, 1).sum(axis=0)))
        return np.concatenate(couplings)

    def cells(self, emphasis: Floats) -> Floats:
        """Each cell's part in Σ emphasis[member, mode] × the eigenvalue's error."""
        bubbles, cells = np.zeros(self._surplus.size), np.zeros(len(self.space.mesh.cells))
        for members in self._batches:
            for mode in np.flatnonzero(emphasis[members].any(axis=0)).tolist():
                residuals, energies = self._at(members, mode)
                bubbles += self._boost * (residuals**2 / energies) @ emphasis[members, mode]
                cells += np.abs(self._quadrature(members, mode, mode)) @ emphasis[members, mode]
        return cells + self._surplus.by_cell(bubbles)


def average_error(assembly: Assembly, operator: Operator, values: Floats, mode: Floats, weight: Weight) -> Estimate:
    """The relative error in ∫ f u / ∫ u, for the leading mode u: Becker and Rannacher's dual weighted residual.

    `values` are the two leading eigenvalues, and `weight` is f.
    """
    space, one, shift = assembly.space, np.ones((1, 1)), 2 * values[0] - values[1] + 1e-6 * abs(values[0])
    loads = np.array([rough_load(space, weight, 1e-6)[0], assembly.mass @ np.ones(space.size)])
    factors, matrix = [1, -1] / (loads @ mode), shift * assembly.mass - assembly.matrix(operator)
    dual = solve(matrix, factors @ loads, approximate_inverse(matrix, space), 1e-6)
    surplus = Surplus(space)
    residuals, energies = surplus.residuals(Family([operator], one), np.column_stack([mode, dual])).at(
        np.ones((2, 1)), np.array([values[0], shift]), np.eye(2)
    )
    source = surplus.load(lambda at: factors[0] * weight(at) + factors[1])
    cells = (
        surplus.by_cell(np.abs(residuals[:, 0] * (residuals[:, 1] + source)) / energies[:, 0])
        / SATURATION[space.degree]
    )
    return Estimate(float(cells.sum()), cells)


def hidden_peaks(space: Space, operator: Operator, eigenvalue: float) -> Floats:
    """For each cell, (R − λ) h² / m: above a few, a mode that beats λ could be too narrow for the mesh to show."""
    steepness = []
    for batch in space.batches():
        mutation = operator.mutation(batch.points.mean(axis=2))
        inverses = batch.inverses[:, 0]
        mixing = np.linalg.eigvalsh(inverses @ mutation @ inverses.swapaxes(1, 2))[:, 0] * space.degree**2
        at_vertices = operator.growth(space.mesh.points[space.mesh.cells[batch.cells]].transpose(2, 0, 1))
        highest = np.maximum(operator.growth(batch.points).max(axis=1), at_vertices.max(axis=1))
        steepness.append((highest - eigenvalue) / np.maximum(mixing, 1e-300))
    return np.concatenate(steepness)


def source_error(assembly: Assembly, operator: Operator, shift: float, source: Weight, load: Floats) -> Estimate:
    """The relative error in the energy of u, where (shift − L) u = source: what the mesh loses of a rough start."""
    matrix = shift * assembly.mass - assembly.matrix(operator)
    solution = solve(matrix, load, approximate_inverse(matrix, assembly.space), 1e-10)
    surplus, one = Surplus(assembly.space), np.ones((1, 1))
    residuals, energies = surplus.residuals(Family([operator], one), solution[:, None]).at(one, np.array([shift]), one)
    residual, energy = residuals[:, 0] + surplus.load(source), float(solution @ load)
    cells = surplus.by_cell(residual**2 / energies[:, 0])
    error = surplus.energy(operator, shift, residual) / SATURATION[assembly.space.degree] / energy
    return Estimate(error, cells * error / max(cells.sum(), 1e-300))
