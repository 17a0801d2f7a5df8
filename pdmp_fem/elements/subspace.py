"""A small space that grows where the residuals of its own solutions point (Davidson's method)."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.solvers import Solve
from pdmp_fem.elements.tensor import TensorAssembly

SKETCH = 24


class Snapshots(NamedTuple):
    """Reduced solutions of L u = M w, one a row, with L = Σ weights × parts. For an eigenpair, w = λ u."""

    weights: Floats
    u: Floats
    w: Floats

    def stacked(self) -> Floats:
        """(snapshot, matrix, vector): what multiplies each part, and last the mass matrix, in the residual."""
        return np.concatenate([self.weights[:, :, None] * self.u[:, None], -self.w[:, None]], axis=1)


class Subspace:
    """Vectors orthonormal in the mass matrix, and the parts of an operator projected on them.

    A residual r is turned into an error K⁻¹ r by one of the `correctors` K⁻¹, for a definite K. The L² norm of that
    error is estimated from its products with a few fixed random vectors, at a cost that is free of the mesh.
    """

    def __init__(
        self, assembly: Assembly | TensorAssembly, parts: Sequence[Operator], correctors: Sequence[Solve]
    ) -> None:
        self.mass = assembly.mass
        self._matrices = [*map(assembly.matrix, parts), self.mass]
        self._inverses = correctors
        noise = np.random.default_rng(1).standard_normal((assembly.space.size, SKETCH))
        noise *= np.sqrt(self.mass.diagonal() / SKETCH)[:, None]
        self._testers = np.stack([inverse(noise).T for inverse in self._inverses])
        self._store = np.empty((0, assembly.space.size))
        self.parts = np.empty((len(parts), 0, 0))
        self.sketches = np.empty((len(correctors), SKETCH, len(self._matrices), 0))

    @property
    def size(self) -> int:
        return self.parts.shape[1]

    @property
    def vectors(self) -> Floats:
        """The orthonormal vectors, one a row."""
        return self._store[: self.size]

    def copy(self) -> "Subspace":
        twin = copy.copy(self)
        twin._store = self.vectors  # Full, so that its first new vector moves it elsewhere.
        return twin

    def keep(self, directions: Floats) -> None:
        """Shrink to these orthonormal rows of coordinates."""
        self._store = directions @ self.vectors
        self.parts, self.sketches = directions @ self.parts @ directions.T, self.sketches @ directions.T

    def coordinates(self, vector: Floats) -> Floats:
        return np.asarray(self.vectors @ (self.mass @ vector))

    def add(self, columns: Floats) -> int:
        """Take in what is new in these vectors, and say how many that is."""
        columns = columns / np.maximum(np.sqrt(np.einsum("ij,ij->j", columns, self.mass @ columns)), 1e-300)
        for least in (1e-22, 0.1):
            columns = columns - self.vectors.T @ self.coordinates(columns)
            squares, directions = np.linalg.eigh(columns.T @ (self.mass @ columns))
            kept = squares > max(least, 1e-13 * squares[-1])
            if not kept.any():
                return 0
            columns = columns @ (directions[:, kept] / np.sqrt(squares[kept]))
        old, size = self.size, self.size + columns.shape[1]
        if size > len(self._store):
            self._store = np.vstack([self.vectors, np.empty((size + 32, len(columns)))])
        self._store[old:size] = columns.T
        parts = np.pad(self.parts, [(0, 0), (0, size - old), (0, size - old)])
        sketches = np.pad(self.sketches, [(0, 0)] * 3 + [(0, size - old)])
        for k, matrix in enumerate(self._matrices):
            images = matrix @ columns
            sketches[:, :, k, old:] = self._testers @ images
            if k < len(parts):
                parts[k, :, old:] = self._store[:size] @ images
                parts[k, old:, :old] = parts[k, :old, old:].T
        self.parts, self.sketches = (parts + parts.transpose(0, 2, 1)) / 2, sketches
        return size - old

    def smoothed(self, loads: Floats) -> Floats:
        """K⁻¹ of each column, with the first corrector K."""
        return self._inverses[0](loads)

    def sketch(self, snapshots: Snapshots, corrector: int = 0) -> Floats:
        """For each snapshot, a short row whose norm estimates that of its error."""
        return snapshots.stacked().reshape(len(snapshots.u), -1) @ self.sketches[corrector].reshape(SKETCH, -1).T

    def corrections(self, snapshots: Snapshots, count: int, corrector: int = 0) -> Floats:
        """As columns, the `count` vectors that explain most of the snapshots' errors, scaled by what they explain."""
        mixtures = np.linalg.svd(self.sketch(snapshots, corrector), full_matrices=False)[0][:, :count]
        combined = np.tensordot(snapshots.stacked(), mixtures, (0, 0))
        residuals = sum(matrix @ (self.vectors.T @ part) for matrix, part in zip(self._matrices, combined, strict=True))
        return self._inverses[corrector](np.asarray(residuals))


def farthest_points(points: Floats, count: int) -> list[int]:
    """Rows far from each other: the most central first, then each as far as can be from those before."""
    scaled = (points - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    chosen = [int(np.square(scaled - scaled.mean(axis=0)).sum(axis=1).argmin())]
    distances = np.full(len(points), np.inf)
    while len(chosen) < count:
        distances = np.minimum(distances, np.square(scaled - scaled[chosen[-1]]).sum(axis=1))
        if distances.max() == 0:
            break
        chosen.append(int(distances.argmax()))
    return chosen
