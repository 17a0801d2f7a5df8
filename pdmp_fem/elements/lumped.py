"""Linear elements with a lumped mass, whose flow keeps a density positive if no link between nodes is negative."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.assembly import Assembly
from pdmp_fem.elements.mesh import Mesh, cofactors, number_rows
from pdmp_fem.elements.operator import Operator

_FLIP_ROUNDS = 100


class Links(NamedTuple):
    """Mutation as exchanges between nodes. Negative links are dropped, which adds the share `added` of diffusion."""

    weights: Any
    added: float


def links(assembly: Assembly, mutation: Operator) -> Links:
    """The rates of mutation between neighbouring nodes, on a space of degree 1."""
    entries = assembly.matrix(mutation).tocoo()
    rows, columns, weights = entries.row, entries.col, entries.data
    real = (rows != columns) & (np.abs(weights) > 1e-9 * np.abs(entries.diagonal())[rows])
    rows, columns, weights = rows[real], columns[real], weights[real]
    # A link carries the diffusion weight × step ⊗ step. The worst direction counts.
    steps = assembly.space.nodes[:, rows] - assembly.space.nodes[:, columns]
    whole, dropped = (steps * part @ steps.T for part in (weights, np.maximum(-weights, 0)))
    added = np.linalg.eigvals(np.linalg.solve(whole, dropped)).real.max()
    kept = weights > 0
    return Links(sparse.csr_array((weights[kept], (rows[kept], columns[kept])), shape=entries.shape), float(added))


def delaunay(mesh: Mesh, mutation: Operator) -> Mesh:
    """Flip each inner edge of a plane mesh whose link is negative (Lawson). Cells become straight."""
    cells = mesh.cells.copy()
    for _ in range(_FLIP_ROUNDS if mesh.dimension == 2 else 0):
        corners = mesh.points[cells]
        adjugates, determinants = cofactors((corners[:, 1:] - corners[:, :1]).swapaxes(1, 2))
        slopes = np.concatenate([-adjugates.sum(axis=1, keepdims=True), adjugates], axis=1)
        products = slopes @ mutation.mutation(corners.mean(axis=1).T) @ slopes.swapaxes(1, 2)
        # Side k lies opposite vertex k.
        weights = (-products[:, [1, 0, 0], [2, 2, 1]] / np.abs(determinants)[:, None]).ravel()
        edges, count = number_rows(cells[:, [[1, 2], [0, 2], [0, 1]]].reshape(-1, 2))
        negative = np.bincount(edges, weights) < -1e-9 * np.bincount(edges, np.abs(weights)) - 1e-12 * weights.max()
        sides = np.flatnonzero((negative & (np.bincount(edges, minlength=count) == 2))[edges])
        pairs = sides[np.argsort(edges[sides], kind="stable")].reshape(-1, 2)
        pairs = pairs[_convex(mesh.points, cells, pairs)]
        # No cell may be in two flips at once.
        claims = np.full(len(cells), -1)
        np.maximum.at(claims, pairs // 3, np.arange(len(pairs))[:, None])
        pairs = pairs[(claims[pairs // 3] == np.arange(len(pairs))[:, None]).all(axis=1)]
        if not len(pairs):
            break
        tips, ends = _quadrilaterals(cells, pairs)
        for k in range(2):
            cells[pairs[:, k] // 3] = np.sort(np.column_stack([tips, ends[:, k]]), axis=1)
    return Mesh(mesh.points, cells)


def _quadrilaterals(cells: Integers, pairs: Integers) -> tuple[Integers, Integers]:
    """For pairs of sides that are one edge: the two vertices across it, and its own two."""
    return cells.ravel()[pairs], cells[pairs[:, :1] // 3, (pairs[:, :1] + np.array([1, 2])) % 3]


def _convex(points: Floats, cells: Integers, pairs: Integers) -> Any:
    tips, ends = (points[part] for part in _quadrilaterals(cells, pairs))
    across, arms = tips[:, 1:] - tips[:, :1], ends - tips[:, :1]
    areas = across[..., 0] * arms[..., 1] - across[..., 1] * arms[..., 0]
    return areas.prod(axis=1) < -1e-6 * np.square(areas).sum(axis=1)
