"""Sub-grid features of a formula, which fall between a mesh's vertices, found by interval arithmetic (Moore)."""

from functools import reduce

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.interpolant import Interpolant
from pdmp_fem.elements.location import Locator
from pdmp_fem.elements.rough import halved
from pdmp_fem.elements.space import Space
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.formulas.field import Call, Field

_ROUNDS, _PIECES, _RUN = 20, 20_000, 16


def subgrid_features(space: Space, field: Field) -> Integers:
    """Cells in which the field passes its values at the vertices nearby, by more than their range over the mesh."""
    mesh, size = space.mesh, space.dimension + 1
    function = field.source.function if isinstance(field.source, Call) else None
    if (function is not None and not isinstance(function, Interpolant)) or field.constant is not None:
        return np.empty(0, np.int64)
    values = field(mesh.points.T)
    margin, limits = np.ptp(values) + 1e-6 * np.abs(values).max(), []
    for signed in (values, -values):
        nearby, highest = np.full(len(values), -np.inf), signed[mesh.cells].max(axis=1)
        np.maximum.at(nearby, mesh.cells.ravel(), np.repeat(highest, size))
        limits.append(nearby[mesh.cells].max(axis=1) + margin)

    def passes(low: Floats, high: Floats, cells: Integers) -> np.ndarray:
        return (high > limits[0][cells]) | (-low > limits[1][cells])

    if isinstance(function, Interpolant):  # Its own nodes show all that it has.
        nodes = function.nodal.nodes[:, [function.nodal.traits.index(trait) for trait in field.traits]]
        cells, weights = Locator(mesh)(nodes.T)
        return np.unique(cells[passes(function.values.clip(0), function.values, cells) & (weights.min(axis=1) > -1e-9)])
    from pdmp_fem.formulas.intervals import enclose_boxes, translate_value

    assert not isinstance(field.source, Call)
    program = translate_value(field.source, field.traits)
    # Cells with near numbers are mostly near in space, so one box clears a whole run of them.
    starts, points = np.arange(0, len(mesh.cells), _RUN), mesh.points[mesh.cells]
    boxes = (pick.reduceat(points.reshape(-1, space.dimension), starts * size) for pick in (np.minimum, np.maximum))
    cells, found = np.arange(len(mesh.cells)), np.zeros(len(mesh.cells), bool)
    low, high = (bound[cells // _RUN] for bound in enclose_boxes(program, *boxes))
    cells = cells[passes(low, high, cells)]
    corners, points = np.broadcast_to(np.eye(size), (len(cells), size, size)), points[cells]
    for _ in range(_ROUNDS * space.dimension):
        low, high = enclose_boxes(program, *(reduce(pick, points.swapaxes(0, 1)) for pick in (np.minimum, np.maximum)))
        suspect = np.flatnonzero(passes(low, high, cells) & ~found[cells])
        if not len(suspect) or len(suspect) > _PIECES:
            break
        centres = evaluate(field.source, dict(zip(field.traits, points[suspect].mean(axis=1).T, strict=True)))
        found[cells[suspect][passes(centres, centres, cells[suspect])]] = True
        cells, corners = np.tile(cells[suspect], 2), halved(space, cells[suspect], corners[suspect])
        points = corners @ mesh.points[mesh.cells[cells]]
    return np.flatnonzero(found)
