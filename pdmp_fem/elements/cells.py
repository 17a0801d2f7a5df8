"""Cells of any common kind, cut into simplices."""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.reference import lattice


class Shape(NamedTuple):
    """A kind of cell: its nodes' reference coordinates, corners first, and the corners of each face of a solid."""

    nodes: Floats
    corners: int
    faces: tuple[tuple[int, ...], ...] = ()

    @property
    def dimension(self) -> int:
        return int(self.nodes.shape[1])

    def enriched(self, *middles: str) -> "Shape":
        """The same shape, with one more node in the middle of each group of corners."""
        added = [self.nodes[[int(corner) for corner in group]].mean(axis=0) for group in " ".join(middles).split()]
        return self._replace(nodes=np.vstack([self.nodes, added]))

    def interpolation(self, at: Floats) -> Floats:
        """The weights of the nodes in the position of reference points, for a cell of the second order."""
        powers = np.array(list(product(range(3), repeat=self.dimension)))
        if self.corners == self.dimension + 1:
            powers = powers[powers.sum(axis=1) <= 2]
        elif len(powers) > len(self.nodes):  # Serendipity: no inner nodes.
            powers = powers[(powers == 2).sum(axis=1) <= 1]
        own, wanted = (np.prod(points[..., None, :] ** powers, axis=-1) for points in (self.nodes, at))
        return np.asarray(wanted @ np.linalg.inv(own))


def _shape(corners: str, faces: str = "") -> Shape:
    nodes = np.array([[float(digit) for digit in corner] for corner in corners.split()])
    return Shape(nodes, len(nodes), tuple(tuple(map(int, face)) for face in faces.split()))


# Names and orders of nodes are meshio's, which are VTK's.
SHAPES = {
    "line": _shape("0 1"),
    "triangle": _shape("00 10 01"),
    "quad": _shape("00 10 11 01"),
    "tetra": _shape("000 100 010 001"),
    "hexahedron": _shape("000 100 110 010 001 101 111 011", "0374 1265 0154 3267 0123 4567"),
    "wedge": _shape("000 100 010 001 101 011", "012 345 0143 1254 0253"),
    "pyramid": _shape("000 100 110 010 001", "0123 014 124 234 304"),
}
SHAPES["line3"] = SHAPES["line"].enriched("01")
SHAPES["triangle6"] = SHAPES["triangle"].enriched("01 12 20")
SHAPES["quad8"] = SHAPES["quad"].enriched("01 12 23 30")
SHAPES["quad9"] = SHAPES["quad8"].enriched("02")
SHAPES["tetra10"] = SHAPES["tetra"].enriched("01 12 02 03 13 23")
SHAPES["hexahedron20"] = SHAPES["hexahedron"].enriched("01 12 23 30 45 56 67 74 04 15 26 37")
SHAPES["hexahedron27"] = SHAPES["hexahedron20"].enriched("07 16 05 36 02 46 06")


def is_straight(shape: Shape, nodes: Floats) -> bool:
    """Whether cells (cell, node, axis) of a higher order, with their corners first, are just those of this shape.

    Their other nodes may be in any order: each one's place in the reference cell is found from the first cell.
    """
    powers = shape.nodes.astype(int)  # The first order has one monomial for each corner.
    corners, inverse = nodes[:, : shape.corners], np.linalg.inv(np.prod(shape.nodes[:, None] ** powers, axis=2))
    # Nodes are evenly spaced, or at the Gauss–Lobatto points.
    roots = np.concatenate([np.polynomial.Legendre.basis(order).deriv().roots() for order in range(3, 7)]).real
    fractions = np.unique([*(1 + roots) / 2, *(k / order for order in range(1, 7) for k in range(order + 1))])
    at = np.array(list(product(fractions, repeat=shape.dimension)))
    weights, scale = np.prod(at[:, None] ** powers, axis=2) @ inverse, np.ptp(nodes[0], axis=0) + 1e-300
    nearest = np.abs(((weights @ corners[0])[:, None] - nodes[0]) / scale).sum(axis=2).argmin(axis=0)
    sizes = np.ptp(corners, axis=1, keepdims=True)
    return bool((np.abs(weights[nearest] @ corners - nodes) <= 1e-4 * sizes + 1e-7 * np.abs(nodes).max()).all())


def simplices(shape: Shape, cells: Integers, points: Floats) -> tuple[Integers, Floats]:
    """The simplices' vertices in rising order, and their points of degree 2."""
    if shape.corners == shape.dimension + 1:
        owners, local = np.arange(len(cells)), np.tile(np.arange(shape.corners), (len(cells), 1))
    elif shape.dimension == 2:
        owners, local = _halves(cells, points)
    else:
        owners, local = _cones(shape, cells)
    local = np.take_along_axis(local, np.argsort(cells[owners[:, None], local], axis=1), axis=1)
    vertices, pairs = cells[owners[:, None], local], lattice(shape.dimension, 2)
    if len(shape.nodes) == shape.corners:
        return vertices, points[vertices[:, pairs]].mean(axis=2)
    weights = shape.interpolation((shape.nodes[: shape.corners, None] + shape.nodes[: shape.corners]) / 2)
    return vertices, weights[local[:, pairs[:, 0]], local[:, pairs[:, 1]]] @ points[cells[owners]]


def _halves(quadrilaterals: Integers, points: Floats) -> tuple[Integers, Integers]:
    """Cut each quadrilateral along the diagonal whose worse triangle is best: in a concave cell, the inner one."""
    cuts = np.array([[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]])
    corners = points[quadrilaterals[:, cuts]]
    areas = np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])
    perimeters = sum(np.square(corners[..., a, :] - corners[..., b, :]).sum(-1) for a, b in combinations(range(3), 2))
    quality = (areas * np.sign(areas.sum(axis=2, keepdims=True)) / np.maximum(perimeters, 1e-300)).min(axis=2)
    second = quality[:, 1] > quality[:, 0] + 1e-9
    return np.repeat(np.arange(len(quadrilaterals)), 2), cuts[second.astype(int)].reshape(-1, 3)


def _cones(shape: Shape, cells: Integers) -> tuple[Integers, Integers]:
    """Cut solids into tetrahedra, by a pulling triangulation. Returns each one's cell, and its corners in that cell.

    A cell's lowest-numbered corner is joined to the far faces. Each face is cut at its own lowest, so neighbours match.
    """
    apex = cells[:, : shape.corners].argmin(axis=1)
    owners, local = [], []
    for face in map(np.array, shape.faces):
        far = np.flatnonzero(~np.isin(apex, face))
        first = cells[far][:, face].argmin(axis=1)
        for turn in range(1, len(face) - 1):
            owners.append(far)
            local.append(np.column_stack([apex[far], *(face[(first + k) % len(face)] for k in (0, turn, turn + 1))]))
    return np.concatenate(owners), np.concatenate(local)
