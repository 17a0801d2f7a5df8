"""Spectral elements on a box: products of polynomials of degree 8, with their nodes at the Gauss–Lobatto points."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.solvers import Solve
from pdmp_fem.elements.space import Weight

DEGREE = 8
_LOBATTO = np.array([-1, *legendre.legroots(legendre.legder(np.eye(DEGREE + 1)[-1])).real, 1])
_TO_MODES = np.linalg.inv(legendre.legvander(_LOBATTO, DEGREE))
_GAUSS, _WEIGHTS = legendre.leggauss(13)
_VALUES = legendre.legvander(_GAUSS, DEGREE) @ _TO_MODES
_SLOPES = legendre.legvander(_GAUSS, DEGREE - 1) @ legendre.legder(_TO_MODES)
_MASSES = _WEIGHTS @ _VALUES
# From values at the Gauss points to the coefficients of the orthonormal polynomials above our degree.
_SURPLUS = (legendre.legvander(_GAUSS, 12) * np.sqrt(np.arange(13) + 0.5) * _WEIGHTS[:, None])[:, DEGREE + 1 :]
_ENTRIES = 2**21  # Of the matrices that interpolate, at one time.
_PARTS = {2: 4, 3: 2}  # Of a cut element, along each trait.
_LATTICE = (np.outer([1, 89, 53], np.arange(233)) % 233 + 0.5) / 233  # A rank-1 lattice rule on the unit cube.


class Axis:
    """The elements of one trait, between these edges. `points` and `weights` are those of Gauss quadrature."""

    def __init__(self, edges: Floats) -> None:
        self.edges, self.halves = edges, np.diff(edges)[:, None] / 2
        self.points, self.weights = edges[:-1, None] + self.halves * (_GAUSS + 1), self.halves * _WEIGHTS
        self.size = DEGREE * len(self.halves) + 1
        self._cell_nodes = DEGREE * np.arange(len(self.halves))[:, None] + np.arange(DEGREE + 1)
        self.masses: Floats = np.bincount(self._cell_nodes.ravel(), (self.halves * _MASSES).ravel())

    @property
    def nodes(self) -> Floats:
        return np.append(self.edges[:-1, None] + self.halves * (_LOBATTO[:-1] + 1), self.edges[-1])

    @cached_property
    def loading(self) -> Any:
        """The matrix from a function's values at the quadrature points to its integrals against the basis."""
        return self.loading_from(self)

    def loading_from(self, finer: "Axis") -> Any:
        """As `loading`, with the quadrature of an axis whose elements are parts of these."""
        cells, values = self.basis_at(finer.points.ravel())
        starts = np.arange(len(values) + 1) * (DEGREE + 1)
        return sparse.csr_array(((values * finer.weights.reshape(-1, 1)).ravel(), cells.ravel(), starts)).T

    def divided(self, parts: int) -> Floats:
        """The edges of this many equal parts of each element."""
        marks = np.arange(len(self.halves) * parts + 1) / parts
        return np.asarray(np.interp(marks, np.arange(len(self.edges)), self.edges))

    def basis_at(self, at: Floats) -> tuple[Any, Floats]:
        """For each point, the nodes of its element, and their basis functions' values."""
        cells = np.searchsorted(self.edges[1:-1], at)
        local = (at - self.edges[cells]) / self.halves[cells, 0] - 1
        return self._cell_nodes[cells], legendre.legvander(local, DEGREE) @ _TO_MODES

    def stiffness(self, mutation: Floats) -> Floats:
        """Each element's matrix of ∫ m u′ v′, from m at the quadrature points."""
        return np.asarray(np.einsum("eq,qi,qj->eij", mutation * self.weights / self.halves**2, _SLOPES, _SLOPES))

    def fastest(self, stiffness: Floats) -> float:
        """A close upper bound on the eigenvalues of the stiffness over the mass: the largest of any one element."""
        roots = np.sqrt(self.halves * _MASSES)
        return float(np.linalg.eigvalsh(stiffness / roots[:, None] / roots[..., None]).max())

    def diffusion(self, stiffness: Floats) -> Any:
        """The matrix of u ↦ (m u′)′."""
        rows, columns = np.broadcast_arrays(self._cell_nodes[..., None], self._cell_nodes[:, None])
        return sparse.csr_array(((-stiffness / self.masses[rows]).ravel(), (rows.ravel(), columns.ravel())))


class TensorSpace:
    """The product of some axes. Values at its nodes, or at its quadrature `points`, have one dimension for each.

    It is `cut` if a coefficient has steps inside its elements.
    """

    def __init__(self, edges: Sequence[Floats], cut: bool = False) -> None:
        self.axes, self.cut = [Axis(own) for own in edges], cut
        self.shape = tuple(axis.size for axis in self.axes)
        self.size, self.dimension = math.prod(self.shape), len(self.axes)

    @property
    def points(self) -> Floats:
        return np.array(np.meshgrid(*(axis.points.ravel() for axis in self.axes), indexing="ij"))

    @property
    def nodes(self) -> Floats:
        """(trait, node)"""
        return np.array(np.meshgrid(*(axis.nodes for axis in self.axes), indexing="ij")).reshape(self.dimension, -1)

    def mutation(self, operator: Operator, k: int) -> Floats:
        """The k-th trait's m, at its axis' quadrature points."""
        at = np.broadcast_arrays(*(axis.points if j == k else axis.points[0, 0] for j, axis in enumerate(self.axes)))
        return operator.mutation(np.array(at))[..., k, k]

    def load(self, values: Floats) -> Floats:
        """∫ f φ for each basis function φ."""
        return _loaded(values, (axis.loading for axis in self.axes))

    def cut_load(self, weight: Weight) -> Floats:
        """∫ f φ for an f with steps inside the elements, by the quadrature of their parts. It is of the second order.

        Next to a step, a point's value gives way to the mean of f over the box that the point's weight stands for.
        """
        parts = _PARTS[self.dimension]
        finer = TensorSpace([axis.divided(parts) for axis in self.axes])
        points = finer.points
        values = np.array(weight(points.reshape(self.dimension, -1)).reshape(points.shape[1:]))
        near = np.argwhere(_beside_steps(values))
        for chunk in np.array_split(near, 1 + len(near) * _LATTICE.shape[1] // _ENTRIES):
            at = [
                (axis.edges[0] + np.cumsum(axis.weights))[own, None] - axis.weights.ravel()[own, None] * offsets
                for axis, own, offsets in zip(finer.axes, chunk.T, _LATTICE, strict=False)
            ]
            values[tuple(chunk.T)] = weight(np.reshape(at, (len(at), -1))).reshape(at[0].shape).mean(axis=1)
        return _loaded(values, map(Axis.loading_from, self.axes, finer.axes))

    def surplus(self, values: Floats) -> list[Floats]:
        """For each element of each axis: the share of ∫ f² that lies in higher degrees along that axis."""
        weights = [axis.weights.ravel() for axis in self.axes]
        values = values / max(np.abs(values).max(), 1e-300)
        whole, shares = max((values**2 * reduce(np.multiply.outer, weights)).sum(), 1e-300), []
        for k, axis in enumerate(self.axes):
            others = reduce(np.multiply.outer, weights[:k] + weights[k + 1 :], np.ones(1)).ravel()
            modes = np.moveaxis(values, k, -1).reshape(len(others), *axis.points.shape) @ _SURPLUS
            shares.append(others @ np.square(modes).sum(axis=2) * axis.halves[:, 0] / whole)
        return shares

    def evaluate(self, values: Floats, at: Floats) -> Floats:
        """Functions with these values (function, node), at the points (trait, point)."""
        parts, columns = [], np.ascontiguousarray(values.T)
        for chunk in np.array_split(at, 1 + at.shape[1] * (DEGREE + 1) ** len(at) // _ENTRIES, axis=1):
            nodes, weights = np.zeros((chunk.shape[1], 1), int), np.ones((chunk.shape[1], 1))
            for axis, along in zip(self.axes, chunk, strict=True):
                own, basis = axis.basis_at(along)
                nodes = (nodes[..., None] * axis.size + own[:, None]).reshape(len(own), -1)
                weights = (weights[..., None] * basis[:, None]).reshape(len(own), -1)
            entries = weights.ravel(), nodes.ravel(), np.arange(len(nodes) + 1) * nodes.shape[1]
            parts.append(sparse.csr_array(entries, shape=(len(nodes), len(columns))) @ columns)
        return np.concatenate(parts).T


def _loaded(values: Floats, loadings: Iterable[Any]) -> Floats:
    for loading in loadings:
        values = (loading @ values.reshape(len(values), -1)).T.reshape(*values.shape[1:], -1)
    return values


def _beside_steps(values: Floats) -> Any:
    """Where the difference from a neighbour, along some axis, is far larger than the next difference."""
    from scipy import ndimage  # Few runs need it, so the others do not wait for it.

    near, least = np.zeros(values.shape, bool), 1e-9 * np.abs(values).max()
    for k in range(values.ndim):
        rises = np.abs(np.diff(values, axis=k))
        steps = rises > 4 * ndimage.minimum_filter1d(rises, 3, k) + least
        for side in ((0, 1), (1, 0)):
            near |= np.pad(steps, [side if j == k else (0, 0) for j in range(values.ndim)])
    return near


class TensorAssembly:
    """The matrices on a tensor space, with a diagonal mass. Each trait's mutation must depend on that trait alone."""

    def __init__(self, space: TensorSpace) -> None:
        self.space, self._points = space, space.points
        self.masses = reduce(np.multiply.outer, [axis.masses for axis in space.axes])
        self.mass = sparse.diags_array(self.masses.ravel()).tocsr()

    def load(self, weight: Weight, smooth: bool = True) -> Floats:
        """∫ f φ for each basis function φ. An f that is not `smooth` may have steps."""
        if self.space.cut and not smooth:
            return self.space.cut_load(weight)
        return self.space.load(weight(self._points.reshape(len(self._points), -1)).reshape(self._points.shape[1:]))

    def stiffness(self, operator: Operator) -> list[Floats]:
        """The elements' matrices of mutation, for each axis."""
        return [axis.stiffness(self.space.mutation(operator, k)) for k, axis in enumerate(self.space.axes)]

    def matrix(self, operator: Operator) -> Any:
        matrix = sparse.diags_array(self.load(operator.growth).ravel())
        if operator.mutations():
            matrix += self.mass @ kronecker_sum(map(Axis.diffusion, self.space.axes, self.stiffness(operator)))
        return matrix.tocsr()

    def resolvent(self, shift: float, operator: Operator) -> Solve:
        """The inverse of shift − L, where R ≤ 0, with R replaced by the nearest sum of functions of one trait each.

        That is separable, and is diagonalised axis by axis (Lynch, Rice and Thomas, 1964).
        """
        axes, rates, values, transforms = self.space.axes, self.load(operator.growth), list[Floats](), list[Floats]()
        for k, (axis, stiffness) in enumerate(zip(axes, self.stiffness(operator), strict=True)):
            sums, masses = (np.moveaxis(part, k, 0).reshape(axis.size, -1).sum(axis=1) for part in (rates, self.masses))
            roots = np.sqrt(axis.masses)
            own, modes = np.linalg.eigh(
                roots[:, None] * axis.diffusion(stiffness).toarray() / roots + np.diag(sums / masses)
            )
            values.append(own)
            transforms.append(modes / roots[:, None])
        spectrum = reduce(np.add.outer, values) - (len(axes) - 1) * rates.sum() / self.masses.sum()
        inverses = 1 / (shift - spectrum.clip(max=0))

        def solve(loads: Floats) -> Floats:
            parts = loads.reshape(*self.space.shape, -1)
            for k, transform in enumerate(transforms):
                parts = np.moveaxis(np.tensordot(transform, parts, (0, k)), 0, k)
            parts = parts * inverses[..., None]
            for k, transform in enumerate(transforms):
                parts = np.moveaxis(np.tensordot(transform, parts, (1, k)), 0, k)
            return parts.reshape(loads.shape)

        return solve


def kronecker_sum(operators: Iterable[Any]) -> Any:
    """The operator that is the sum of these, each along its own axis."""
    return reduce(lambda outer, inner: sparse.kronsum(inner, outer, format="csr"), operators, sparse.csr_array((1, 1)))
