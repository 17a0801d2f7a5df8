"""The two leading modes of many operators that share their parts."""

import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.operator import Family
from pdmp_fem.elements.subspace import Snapshots, Subspace, farthest_points

FEW = 4
_LARGEST = 400
_TRAINING, _CLUSTER = 48, 200
_RESOLVENT = 1e-2
# Relative to the eigenvalues, what rounding leaves of a gap, or of an eigenvalue that is truly 0.
ROUNDING = 1e-11


class Modes(NamedTuple):
    """Eigenfunction j of member k is basis @ coordinates[k, j]. `errors` is what a reduced basis adds to the first."""

    basis: Floats
    values: Floats
    coordinates: Floats
    errors: Floats

    def select(self, members: list[int] | slice) -> "Modes":
        return Modes(self.basis, *(part[members] for part in self[1:]))


def solved_modes(assembly: Assembly, family: Family, tolerance: float) -> Modes:
    """The two leading modes, by one full solve for each member."""
    count = len(family.weights)
    pairs = [assembly.eigenpairs(family.member(k), tolerance) for k in range(count)]
    basis, values = np.hstack([pair.vectors for pair in pairs]), np.array([pair.values for pair in pairs])
    return Modes(basis, values, np.eye(2 * count).reshape(count, 2, -1), np.zeros(count))


def leading_modes(assembly: Assembly, family: Family, tolerance: float) -> Modes:
    if len(family.weights) <= FEW or assembly.comm is not None:
        return solved_modes(assembly, family, tolerance)
    return EigenBasis(assembly, family, tolerance).modes(family.weights)


class EigenBasis:
    """A reduced basis for the leading modes of a family.

    A basis can lack a whole peak of R and still have small residuals. So it must also solve (λ₁ + δ − L) x = 1,
    whose solution is large in every peak that has an eigenvalue near λ₁ or above it.
    """

    def __init__(self, assembly: Assembly, family: Family, tolerance: float) -> None:
        self.tolerance = tolerance
        training = farthest_points(family.weights, _TRAINING)
        central = family.member(training[0])
        pairs, ceiling = assembly.eigenpairs(central, tolerance), assembly.ceiling(central)
        nodes = assembly.space.nodes
        rates = np.array([part.growth(nodes) for part in family.parts])
        self.scale = float(max(ceiling - pairs.values[1], np.ptp(family.weights[training] @ rates, axis=1).mean() / 4))
        corrector = assembly.resolvent(ceiling + self.scale / 10, central)
        self.space = Subspace(assembly, family.parts, [corrector])
        # The corrector has the central member's mutation, and understates the errors of members with less.
        sample = nodes[:, :: 1 + nodes.shape[1] // 100]
        strengths = np.array([np.einsum("pii->i", part.mutation(sample)) for part in family.parts])
        self._strengths = strengths / (family.weights[training[0]] @ strengths)
        self._masses = assembly.mass.sum(axis=1)
        self.space.add(np.column_stack([pairs.vectors, np.ones(len(pairs.vectors))]))
        self._train(family.weights[training])
        if len(family.weights) > 8 * _TRAINING:
            # Drop the vectors that only led the way: each member costs the cube of their number.
            self.space.keep(self._directions(family.weights[farthest_points(family.weights, 2 * _TRAINING)], 0.2))

    def _directions(self, weights: Floats, share: float) -> Floats:
        """Orthonormal rows of coordinates that hold these members' snapshots, to this share of the error allowed."""
        allowed = np.tile([self.tolerance, np.sqrt(self.tolerance) / 10, _RESOLVENT], len(weights))
        snapshots = self._solve(weights)[-1].u / allowed[:, None]
        one = self.space.vectors @ self._masses
        _, sizes, directions = np.linalg.svd(
            np.vstack([snapshots, 1e12 * one / np.linalg.norm(one)]), full_matrices=False
        )
        return np.asarray(directions[sizes > share])

    def copy(self) -> "EigenBasis":
        """A copy that can grow without changing this basis."""
        twin = copy.copy(self)
        twin.space = self.space.copy()
        return twin

    def modes(self, weights: Floats) -> Modes:
        """The modes of these members. The basis grows if it does not serve them all."""
        while True:
            clusters = _clusters(weights, np.arange(len(weights)))
            solved, order = (
                [self._solve_cluster(weights[rows]) for rows in clusters],
                np.argsort(np.concatenate(clusters)),
            )
            values, coordinates, errors, excess = (
                np.concatenate([part[k] for part in solved])[order] for k in range(4)
            )
            failing = np.flatnonzero(excess.max(axis=1) > 1)
            if not len(failing) or not self._train(weights[failing[farthest_points(weights[failing], _TRAINING)]]):
                return Modes(self.space.vectors.T, values, coordinates, errors)

    def _train(self, weights: Floats) -> bool:
        """Grow until these members are well within the tolerance, so that their neighbours are within it."""
        before = self.space.size
        while self.space.size < _LARGEST:
            *_, excess, snapshots = self._solve(weights)
            if excess.max() <= 0.2:
                break
            emphasis = excess.reshape(-1, 1) / (np.linalg.norm(self.space.sketch(snapshots), axis=1)[:, None] + 1e-300)
            emphasised = Snapshots(snapshots.weights, snapshots.u * emphasis, snapshots.w * emphasis)
            if not self.space.add(self.space.corrections(emphasised, min(16, 3 + self.space.size // 12))):
                break
        return self.space.size > before

    def _solve_cluster(self, weights: Floats) -> list[Floats]:
        """As `_solve`, for neighbours. A few of them give a far smaller basis, and the residuals say whom it fails."""
        if len(weights) < _CLUSTER // 2:
            return list(self._solve(weights)[:4])
        directions = self._directions(weights[farthest_points(weights, _CLUSTER // 10)], 0.01)
        solved = list(self._solve(weights, directions)[:4])
        if len(failing := np.flatnonzero(solved[3].max(axis=1) > 1)):
            for part, again in zip(solved, self._solve(weights[failing])[:4], strict=True):
                part[failing] = again
        return solved

    def _solve(self, weights: Floats, directions: Any = None) -> tuple[Floats, Floats, Floats, Floats, Snapshots]:
        """Values, coordinates, errors; the errors of three snapshots a member, over what is allowed; and those.

        They are sought in the span of the `directions`, if any are given.
        """
        space, one = self.space, self.space.vectors @ self._masses
        parts, load = (
            (space.parts, one) if directions is None else (directions @ space.parts @ directions.T, directions @ one)
        )
        solved = [_two_modes(operator, load, self.scale / 10) for operator in np.tensordot(weights, parts, 1)]
        leading, coordinates, resolvent = map(np.array, zip(*solved, strict=True))
        if directions is not None:
            coordinates, resolvent = coordinates @ directions, resolvent @ directions
        shift = leading[:, :1] + self.scale / 10
        norms = np.linalg.norm(resolvent, axis=1, keepdims=True)
        u = np.concatenate([coordinates, (resolvent / norms)[:, None]], axis=1)
        w = np.concatenate([coordinates * leading[..., None], ((shift * resolvent - one) / norms)[:, None]], axis=1)
        snapshots = Snapshots(np.repeat(weights, 3, axis=0), u.reshape(-1, space.size), w.reshape(-1, space.size))
        sizes = np.linalg.norm(space.sketch(snapshots), axis=1).reshape(-1, 3)
        first, second, third = sizes.T / np.minimum(1, (weights @ self._strengths).min(axis=1))
        # The product of the two modes' errors couples them, and a small gap magnifies that.
        mixing = self.scale * first * second / np.maximum(leading[:, 0] - leading[:, 1], ROUNDING * self.scale)
        errors = first + mixing
        excess = np.column_stack(
            [
                errors / self.tolerance,
                np.maximum(mixing / self.tolerance, second / np.sqrt(self.tolerance)),
                third / _RESOLVENT,
            ]
        )
        return leading, coordinates, errors, np.where(sizes > ROUNDING, excess, 0), snapshots


def _clusters(weights: Floats, rows: Integers) -> list[Integers]:
    """The rows in small groups of neighbours, as the leaves of a k-d tree."""
    if len(rows) <= _CLUSTER:
        return [rows]
    spans = np.ptp(weights[rows], axis=0) / np.maximum(np.ptp(weights, axis=0), 1e-300)
    rising = rows[np.argsort(weights[rows, spans.argmax()], kind="stable")]
    return [cluster for half in np.array_split(rising, 2) for cluster in _clusters(weights, half)]


def _two_modes(operator: Floats, load: Floats, margin: float) -> tuple[Floats, Floats, Floats]:
    """The two leading eigenvalues and modes, and (λ₁ + margin − L)⁻¹ load. All the modes would be slower."""
    size = len(operator)
    values, vectors, _, _, failed = lapack.dsyevr(operator, range="I", il=size - 1, iu=size)
    if failed:
        raise np.linalg.LinAlgError("a small eigenproblem did not converge")
    resolvent = lapack.dposv((values[1] + margin) * np.eye(size) - operator, load)[1]
    return values[1::-1], vectors[:, 1::-1].T, resolvent
