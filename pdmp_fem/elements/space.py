"""Lagrange elements on a mesh. The nodes' order is fixed here, so it is the same for every engine and rank count."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.cut_cells import fitted_values, has_fitted_steps
from pdmp_fem.elements.mesh import Mesh, cofactors, number_rows
from pdmp_fem.elements.operator import Operator
from pdmp_fem.elements.reference import Rule, assembly_rule, lattice, lattice_points, nearest_nodes, subcells, tabulate
from pdmp_fem.formulas.field import Field

Weight = Callable[[Floats], Floats]
_POINTS_A_BATCH = 2**16
_TERMS_KEPT, _POINTS_KEPT = 3, 2**23  # On a large mesh, evaluating R again and again is a fifth of a solve.


class Batch(NamedTuple):
    """Quadrature on some cells: points (trait, cell, point), weights, and inverse Jacobians."""

    cells: slice
    points: Floats
    weights: Floats
    inverses: Floats
    term: Callable[[Field], Floats]  # One term of a formula, as the quadrature takes it.

    def values(self, weight: Weight | Operator) -> Floats:
        """A function's values at the points, or an operator's R. Where a step cuts a cell, they are fitted to it."""
        if isinstance(weight, Operator):
            terms = [(factor, term.shape) for term, factor in weight.terms if term.entry is None]
        elif isinstance(weight, Field):
            terms = list(weight.terms())
        else:
            return weight(self.points)
        return sum((factor * self.term(shape) for factor, shape in terms), np.zeros(self.points.shape[1:]))


class Space:
    def __init__(self, mesh: Mesh, degree: int) -> None:
        self.mesh, self.degree, self.dimension = mesh, degree, mesh.dimension
        self.rule = assembly_rule(self.dimension, degree)
        numbers, self.size = number_rows(mesh.cells[:, lattice(self.dimension, degree)])
        nodes = np.empty((self.dimension, self.size))
        nodes[:, numbers] = mesh.locate(lattice_points(self.dimension, degree))
        # Rounding must not put a node outside a box, where a formula may be undefined.
        if mesh.curved is None:
            nodes = np.clip(nodes, mesh.points.min(axis=0)[:, None], mesh.points.max(axis=0)[:, None])
        order = np.lexsort(nodes[::-1])
        rank = np.empty(self.size, np.int64)
        rank[order] = np.arange(self.size)
        self.nodes: Floats = nodes[:, order]
        self.cell_nodes: Integers = rank[numbers]
        self._known: dict[Field, dict[int, Floats]] = {}

    @cached_property
    def cell_vertices(self) -> Integers:
        return self.cell_nodes[:, lattice_points(self.dimension, self.degree).argmax(axis=0)]

    @cached_property
    def quadratic_cells(self) -> Integers:
        """The nodes of each cell; or in degree 4, of the quadratic cells of half its size that have the same nodes."""
        if self.degree != 4:
            return self.cell_nodes
        corners = lattice_points(self.dimension, 2)[subcells(self.dimension, 2)]
        at = (lattice_points(self.dimension, 2) @ corners).reshape(-1, self.dimension + 1)
        return self.cell_nodes[:, nearest_nodes(at[:, 1:], 4)].reshape(-1, len(at) // len(corners))

    @cached_property
    def prolongation(self) -> Any:
        """The matrix from values at the mesh's vertices to the linear function's values at the nodes."""
        vertices = np.empty((self.size, self.degree), np.int64)
        vertices[self.cell_nodes] = self.mesh.cells[:, lattice(self.dimension, self.degree)]
        rows = np.repeat(np.arange(self.size, dtype=np.int32), self.degree)
        return sparse.csr_array((np.full(rows.size, 1 / self.degree), (rows, vertices.ravel().astype(np.int32))))

    def batches(self, rule: Rule | None = None, comm: Any = None) -> Iterator[Batch]:
        """The cells, a few thousand at a time. Each rank of `comm` gets its share."""
        rule = rule or self.rule
        size = math.ceil(_POINTS_A_BATCH / len(self.rule.weights))
        starts = range(0, len(self.mesh.cells), size)
        for start in starts if comm is None else starts[comm.rank :: comm.size]:
            cells = slice(start, start + size)
            adjugates, determinants = cofactors(self.mesh.jacobians(rule.points, cells))
            weights = np.abs(determinants) * rule.weights
            points, inverses = self.mesh.locate(rule.points, cells), adjugates / determinants[..., None, None]
            yield Batch(cells, points, weights, inverses, partial(self._term, rule, cells, points))

    def _term(self, rule: Rule, cells: slice, points: Floats, shape: Field) -> Floats:
        own, fitted = rule is self.rule, has_fitted_steps(shape)
        if own and cells.start in self._known.get(shape, ()):
            return self._known[shape][cells.start]
        degree = self.degree + (self.dimension == 2) if own else 1
        values = fitted_values(self.mesh, shape, cells, rule, degree, own) if fitted else shape(points)
        room = shape in self._known or len(self._known) < _TERMS_KEPT * (1 + 3 * fitted)
        if own and room and isinstance(shape.source, tuple) and cells.start * len(rule.weights) < _POINTS_KEPT:
            self._known.setdefault(shape, {})[cells.start] = values
        return values

    def values(self, weight: Weight | Operator) -> Floats:
        """(cell, point): `Batch.values`, in all the cells."""
        return np.concatenate([batch.values(weight) for batch in self.batches()])

    def loads(self, weights: Sequence[Weight], comm: Any = None) -> Floats:
        """∫ f φ for each function f and each basis function φ."""
        values = tabulate(self.degree, self.rule.points)[0]
        loads = np.zeros((len(weights), self.size))
        for batch in self.batches(comm=comm):
            for load, weight in zip(loads, weights, strict=True):
                local = (batch.values(weight) * batch.weights) @ values
                np.add.at(load, self.cell_nodes[batch.cells].ravel(), local.ravel())
        return summed(loads, comm)


def summed(values: Floats, comm: Any) -> Floats:
    """The sum over the ranks of `comm`, if there is one."""
    if comm is None:
        return values
    total = np.empty_like(values)
    comm.Allreduce(values, total)
    return total
