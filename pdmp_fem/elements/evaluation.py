"""A space's unknowns, their matrices, and the sparse products that take them to points of the domain."""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements import facets
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.location import Locator
from pdmp_fem.elements.mesh import cofactors
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.reference import Rule, lattice_points, tabulate
from pdmp_fem.elements.rough import rough_load
from pdmp_fem.elements.space import Space
from pdmp_fem.formulas.field import Field


class Points(NamedTuple):
    """Coordinates (trait, point); weights; and the matrix from unknowns to values there, or None at the nodes."""

    at: Floats
    weights: Floats
    values: Any


class Slopes(NamedTuple):
    """Points on facets, whose `values` are normal derivatives or their jumps; and the cells' heights there."""

    points: Points
    values: Any  # The matrix to the values themselves.
    normals: Floats  # (trait, point)
    heights: Floats


def lobatto_points(degree: int) -> Floats:
    """The Gauss–Lobatto points of a line, in barycentric coordinates."""
    along = (np.array([-1, *legendre.legroots(legendre.legder(np.eye(degree + 1)[-1])).real, 1]) + 1) / 2
    return np.column_stack([1 - along, along])


class Discretisation:
    """The unknowns of one field. `basis` takes them to the values at the space's nodes, or is None if they are those.

    On one trait they are the values at the Gauss–Lobatto points, and the mass is diagonal, as in spectral elements.
    With a `reduction`, whose columns are orthonormal in the mass, they are coordinates in it, and have no `nodes`.
    """

    def __init__(self, space: Space, engine: str, reduction: Floats | None = None) -> None:
        self.space, self.engine, self.assembly, self.reduction = space, engine, Assembly(space, engine), reduction
        self.local_nodes, self.nodes, self.basis = lattice_points(space.dimension, space.degree), space.nodes, None
        if space.dimension == 1 and space.degree > 2:
            equal, self.local_nodes, self.nodes = self.local_nodes, lobatto_points(space.degree), space.nodes.copy()
            self.nodes[:, space.cell_nodes[:, 1:-1]] = space.mesh.locate(self.local_nodes[1:-1])
            local = np.linalg.inv(tabulate(space.degree, self.local_nodes)[0])
            local[[0, -1]] = equal[[0, -1], :1] * np.eye(len(local))[0] + equal[[0, -1], 1:] * np.eye(len(local))[-1]
            cells, rows = np.divmod(np.unique(space.cell_nodes, return_index=True)[1], len(local))
            self.basis = self._rows(local[rows], space.cell_nodes[cells])
            self.basis.eliminate_zeros()
        self._nodal_basis = self.basis
        if reduction is not None:
            self.basis = sparse.csr_array(reduction if self.basis is None else self.basis @ reduction)
        self.size = space.size if reduction is None else reduction.shape[1]
        self.load, self.operator = lru_cache(maxsize=64)(self._load), lru_cache(maxsize=8)(self._operator)

    def _rows(self, entries: Floats, columns: Integers) -> Any:
        starts = np.arange(entries.size // entries.shape[-1] + 1) * entries.shape[-1]
        entries, columns = np.array(entries), np.array(np.broadcast_to(columns, entries.shape), np.int32)
        return sparse.csr_array((entries.ravel(), columns.ravel(), starts), shape=(len(starts) - 1, self.space.size))

    def of_unknowns(self, matrix: Any) -> Any:
        """A matrix that acts on the values at the space's nodes, made to act on the unknowns."""
        return matrix if self.basis is None else matrix @ self.basis

    def between(self, matrix: Any) -> Any:
        """The same, for a bilinear form."""
        return matrix if self.basis is None else sparse.csr_array(self.basis.T @ (matrix @ self.basis))

    def at_nodes(self, unknowns: Floats) -> Floats:
        """The values at the space's nodes, from unknowns along the last axis."""
        if self.basis is None:
            return unknowns
        return np.asarray(unknowns.reshape(-1, self.size) @ self.basis.T).reshape(*unknowns.shape[:-1], -1)

    @property
    def is_diagonal(self) -> bool:
        return self.space.dimension == 1 or self.reduction is not None

    @cached_property
    def mass(self) -> Any:
        if self.reduction is not None:
            return sparse.eye_array(self.size, format="csr")
        return self._lumped(self.assembly.mass) if self.is_diagonal else self.assembly.mass

    def _lumped(self, matrix: Any) -> Any:
        sums = matrix.sum(axis=1) if self._nodal_basis is None else self._nodal_basis.T @ matrix.sum(axis=1)
        diagonal = sparse.diags_array(sums, format="csr")
        return diagonal if self.reduction is None else sparse.csr_array(self.reduction.T @ diagonal @ self.reduction)

    def _operator(self, operator: Operator) -> Any:
        """The matrix of div(m ∇) + R. On one trait, R is lumped as the mass is."""
        parts = (Operator(tuple(pair for pair in operator.terms if (pair[0].entry is None) == k)) for k in range(2))
        mutation, growth = map(self.assembly.matrix, parts)
        return self.between(mutation) + (self._lumped(growth) if self.space.dimension == 1 else self.between(growth))

    def _load(self, field: Field) -> Floats:
        """∫ f φ, for each unknown's function φ."""
        return np.asarray(self.of_unknowns(self._nodal_load(field)))

    def _nodal_load(self, field: Field) -> Floats:
        return self.space.loads([field])[0] if field.smooth else rough_load(self.space, field, 1e-7)[0]

    def integral(self, field: Field) -> float:
        return float(self._nodal_load(field).sum())

    def values_in(self, cells: Integers, points: Floats) -> Any:
        """The matrix to the values at barycentric points: the same in each of these cells, or (cell, point, vertex)."""
        values = tabulate(self.space.degree, points)[0]
        values = np.broadcast_to(values, (len(cells), *values.shape[-2:]))
        return self.of_unknowns(self._rows(values, self.space.cell_nodes[cells, None]))

    def slopes_in(self, cells: Integers, points: Floats, directions: Floats) -> Any:
        """Likewise, to the derivatives along a direction, or along one for each cell and point."""
        adjugates, determinants = cofactors(self.space.mesh.jacobians(points, cells))
        along = (adjugates @ directions[..., None]) / determinants[..., None, None]
        slopes = (tabulate(self.space.degree, points)[1] @ along)[..., 0]
        return self.of_unknowns(self._rows(slopes, self.space.cell_nodes[cells, None]))

    def points_of(self, rule: Rule) -> Points:
        mesh = self.space.mesh
        weights = np.abs(cofactors(mesh.jacobians(rule.points))[1]) * rule.weights
        values = self.values_in(np.arange(len(mesh.cells)), rule.points)
        return Points(mesh.locate(rule.points).reshape(mesh.dimension, -1), weights.ravel(), values)

    @cached_property
    def quadrature(self) -> Points:
        return self.points_of(self.space.rule)

    @cached_property
    def gradients(self) -> list[Any]:
        """For each trait, the matrix to the derivative at the points of the quadrature."""
        cells = np.arange(len(self.space.mesh.cells))
        return [self.slopes_in(cells, self.space.rule.points, axis) for axis in np.eye(self.space.dimension)]

    @cached_property
    def facets(self) -> tuple[Integers, Integers]:
        return facets.facets(self.space.mesh)

    def on_facets(self, numbers: Integers) -> Points:
        rule = facets.quadrature(self.space.mesh, numbers, self.space.degree + 1)
        at = self.space.mesh.locate(rule.points, rule.cells).reshape(self.space.dimension, -1)
        return Points(at, rule.weights.ravel(), self.values_in(rule.cells, rule.points))

    def nodes_on(self, numbers: Integers) -> Integers:
        cells, opposite = np.divmod(numbers, self.space.dimension + 1)
        return np.unique(self.space.cell_nodes[cells][self.local_nodes.T[opposite] < 1e-12])

    @cached_property
    def kinks(self) -> Slopes:
        """The jumps of the derivative across the inner facets."""
        mesh = self.space.mesh
        first, second = (facets.quadrature(mesh, side, self.space.degree) for side in self.facets[1].T)
        jumps = sum(self.slopes_in(side.cells, side.points, side.normals) for side in (first, second))
        at = mesh.locate(first.points, first.cells).reshape(mesh.dimension, -1)
        normals, heights = first.normals.reshape(-1, mesh.dimension).T, np.minimum(first.heights, second.heights)
        values = self.values_in(first.cells, first.points)
        return Slopes(Points(at, first.weights.ravel(), jumps), values, normals, heights.ravel())

    def layers(self, walls: Integers) -> Slopes:
        """In each cell that touches one of these boundary facets, the derivative along the normal of one."""
        mesh, rule, size = self.space.mesh, self.space.rule, self.space.dimension + 1
        wall, touching = facets.quadrature(mesh, walls, 1), np.full(len(mesh.points), -1)
        touching[mesh.cells[wall.cells][np.arange(size) != (walls % size)[:, None]]] = np.arange(len(walls)).repeat(
            size - 1
        )
        nearest = touching[mesh.cells].max(axis=1)
        # A cell in a corner counts for each of its own walls.
        beside = np.setdiff1d(np.flatnonzero(nearest >= 0), wall.cells)
        cells, own = np.append(wall.cells, beside), np.append(np.arange(len(walls)), nearest[beside])
        weights = np.abs(cofactors(mesh.jacobians(rule.points, cells))[1]) * rule.weights
        at, count = mesh.locate(rule.points, cells).reshape(size - 1, -1), len(rule.weights)
        points = Points(at, weights.ravel(), self.slopes_in(cells, rule.points, wall.normals[own]))
        return Slopes(
            points,
            self.values_in(cells, rule.points),
            wall.normals[own, 0].repeat(count, 0).T,
            wall.heights[own, 0].repeat(count),
        )

    @cached_property
    def locate(self) -> Locator:
        return Locator(self.space.mesh)

    def at(self, coordinates: Floats) -> Points:
        """Points (trait, point) of the domain, each with the weight 1."""
        cells, points = self.locate(coordinates)
        points = np.where(np.abs(points) < 1e-12, 0, points)
        return Points(coordinates, np.ones(len(cells)), self.values_in(cells, points[:, None]))
