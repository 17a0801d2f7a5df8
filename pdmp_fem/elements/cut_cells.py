"""Quadrature of a formula whose step cuts through cells, by moment fitting (Müller, Kummer and Oberlack, 2013).

In a cut cell the formula is replaced by the polynomial that has the same moments, which the ordinary rule integrates.
The moments are taken along lines that cross the step, each split where bisection finds it.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.reference import Rule, gauss_rule, lattice_points, subcells
from pdmp_fem.formulas.algebra import STEPWISE
from pdmp_fem.formulas.expression import evaluate, operations
from pdmp_fem.formulas.field import Call, Field

_INSIDE = 1e-8  # Samples are this far inside a cell, so that a step along its side does not cut it.
_BISECTIONS, _LINES, _POINTS = 26, {2: 7, 3: 4}, 4
_CELLS_AT_ONCE = 256


def has_fitted_steps(field: Field) -> bool:
    """Whether this module integrates the field. On one trait, bisecting the cells is as quick."""
    return not field.smooth and not isinstance(field.source, Call) and len(field.traits) > 1


def step_sides(field: Field) -> Callable[[Floats], Floats]:
    """A function that has one value on each side of the field's steps."""
    assert not isinstance(field.source, Call)
    steps = list(dict.fromkeys(part for part in operations(field.source) if part[0] in STEPWISE))

    def side(points: Floats) -> Floats:
        traits = dict(zip(field.traits, points, strict=True))
        values = (np.nan_to_num(evaluate(step, traits)) * np.sqrt(k + 2.1) for k, step in enumerate(steps))
        return sum(values, np.zeros(points.shape[1:]))

    return side


@cache
def _join(dimension: int, near: int) -> tuple[Floats, Floats, Floats]:
    """Lines from the face of a simplex' first `near` vertices to that of the others: starts, ends and weights."""
    first, second = (gauss_rule(count - 1, _LINES[dimension]) for count in (near, dimension + 1 - near))
    starts = np.repeat(np.pad(first.points, [(0, 0), (0, dimension + 1 - near)]), len(second.weights), axis=0)
    ends = np.tile(np.pad(second.points, [(0, 0), (near, 0)]), (len(first.weights), 1))
    return starts, ends, np.outer(first.weights, second.weights).ravel()


def _monomials(points: Floats, degree: int) -> Floats:
    """(…, monomial), at barycentric points: the Bernstein polynomials, but for constant factors."""
    exponents = np.rint(lattice_points(points.shape[-1] - 1, degree) * degree).astype(int)
    powers = np.cumprod(np.stack([np.ones_like(points), *[points] * degree], axis=-1), axis=-1)
    return np.asarray(np.prod([powers[..., k, own] for k, own in enumerate(exponents.T)], axis=0))


def _moments(mesh: Mesh, field: Field, cells: Integers, corners: Floats, degree: int) -> Floats:
    """The field's moments over a piece of each cell, which has these corners and is taken for a reference simplex."""
    side, size = step_sides(field), mesh.dimension + 1
    labels = side(mesh.locate((np.eye(size) * (1 - size * _INSIDE) + _INSIDE) @ corners, cells))
    # The vertices on the side that has fewest come first. In a piece that is not cut, any one will do.
    alike = (labels[..., None] == labels[:, None]).sum(axis=2)
    order = np.lexsort((labels, alike))
    corners, moments = np.take_along_axis(corners, order[..., None], axis=1), np.zeros((len(cells), 1))
    nears, line = np.where(alike.min(axis=1) == 2, 2, 1), gauss_rule(1, _POINTS)
    for near in np.unique(nears).tolist():
        own, (starts, ends, weights) = cells[nears == near], _join(mesh.dimension, near)
        starts, steps = starts @ corners[nears == near], (ends - starts) @ corners[nears == near]
        low, width = np.zeros(starts.shape[:2]), 1.0
        label = side(mesh.locate(starts + _INSIDE * steps, own))
        for _ in range(_BISECTIONS):
            width /= 2
            low += width * (side(mesh.locate(starts + (low + width)[..., None] * steps, own)) == label)
        cut = (low + width / 2)[..., None]
        along = np.concatenate([cut * line.points[:, 1], cut + (1 - cut) * line.points[:, 1]], axis=-1)
        lengths = np.concatenate([cut * line.weights, (1 - cut) * line.weights], axis=-1)
        volumes = weights[:, None] * lengths * (1 - along) ** (near - 1) * along ** (size - 1 - near)
        points = (starts[:, :, None] + along[..., None] * steps[:, :, None]).reshape(len(own), -1, size)
        found = (field(mesh.locate(points, own)) * volumes.reshape(len(own), -1))[:, None] @ _monomials(points, degree)
        moments = np.broadcast_to(moments, (len(cells), found.shape[-1])).copy()
        moments[nears == near] = found[:, 0]
    return moments


def fitted_values(mesh: Mesh, field: Field, cells: slice, rule: Rule, degree: int, halved: bool = True) -> Floats:
    """The field at the rule's points; but in cut cells, the polynomial of this degree that has its moments.

    They come from the cell's `halved` parts; or, for an estimate of that error, from the cell as a whole.
    """
    dimension, values = mesh.dimension, np.array(field(mesh.locate(rule.points, cells)))
    samples = lattice_points(dimension, 6) * (1 - (dimension + 1) * _INSIDE) + _INSIDE
    cut = np.flatnonzero(np.ptp(step_sides(field)(mesh.locate(samples, cells)), axis=1))
    pieces = lattice_points(dimension, 1 + halved)[subcells(dimension, 1 + halved)]
    basis = _monomials(rule.points, degree)
    projection = np.linalg.pinv(basis.T * np.sqrt(rule.weights)).T / np.sqrt(rule.weights) / len(pieces)
    for start in range(0, len(cut), _CELLS_AT_ONCE):
        rows = cut[start : start + _CELLS_AT_ONCE]
        own, corners = np.repeat(rows + (cells.start or 0), len(pieces)), np.tile(pieces, (len(rows), 1, 1))
        moments = _moments(mesh, field, own, corners, degree).reshape(len(rows), len(pieces), -1)
        values[rows] = moments.sum(axis=1) @ projection
    return values
