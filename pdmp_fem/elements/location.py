"""Finding the cell that holds a point."""

from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.mesh import Mesh, cofactors
from pdmp_fem.elements.reference import tabulate
from pdmp_fem.elements.space import Space

_CANDIDATES = (2, 8, 64, 1024)
_NEWTON = 3


class Locator:
    def __init__(self, mesh: Mesh) -> None:
        from scipy.spatial import KDTree  # Every study imports this module, and few use it.

        self.mesh, self._corners = mesh, (corners := mesh.points[mesh.cells])
        adjugates, determinants = cofactors((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        self._inverses = adjugates / determinants[:, None, None]
        steps = np.concatenate([corners[:, a] - corners[:, b] for a, b in combinations(range(mesh.dimension + 1), 2)])
        self._unit = np.abs(steps).mean(axis=0)
        self._tree = KDTree(corners.mean(axis=1) / self._unit)

    def __call__(self, at: Floats) -> tuple[Integers, Floats]:
        """For points (trait, point): a cell, and barycentric coordinates there. One is negative if no cell holds it."""
        points, count = at.T, len(self._corners)
        best, owners = np.full((len(points), self.mesh.dimension + 1), -np.inf), np.zeros(len(points), np.int64)
        lost, tried = np.arange(len(points)), 0
        for candidates in _CANDIDATES:  # The nearest centre need not be the right cell's.
            if not len(lost) or tried >= count or len(lost) * candidates > 3e7:
                break
            for cells in self._tree.query(points[lost] / self._unit, range(tried + 1, min(candidates, count) + 1))[1].T:
                inner = np.einsum("pij,pj->pi", self._inverses[cells], points[lost] - self._corners[cells, 0])
                weights = np.column_stack([1 - inner.sum(axis=1), inner])
                better = weights.min(axis=1) > best[lost].min(axis=1)
                best[lost[better]], owners[lost[better]] = weights[better], cells[better]
            # Past a curved side no straight cell holds the point, but one is near.
            slack = 0.05 if candidates >= 64 else 1e-9
            lost, tried = lost[best[lost].min(axis=1) < -slack], candidates
        for _ in range(0 if self.mesh.curved is None else _NEWTON):
            misses = points - self.mesh.locate(best[:, None], owners)[..., 0].T
            steps = np.einsum("pij,pj->pi", self._inverses[owners], misses) * (best.min(axis=1) > -1)[:, None]
            best += np.column_stack([-steps.sum(axis=1), steps])
        return owners, best


def interpolation(space: Space, at: Floats) -> Any:
    """The matrix from a function's nodal values to those at points (trait, point). In degree 1 none is negative."""
    owners, best = Locator(space.mesh)(at)
    best = np.where(best > 1e-9, best, 0)
    best /= best.sum(axis=1, keepdims=True)
    values = best if space.degree == 1 else tabulate(space.degree, best)[0]
    entries = values.ravel(), space.cell_nodes[owners].ravel(), np.arange(len(best) + 1) * values.shape[1]
    return sparse.csr_array(entries, shape=(len(best), space.size))
