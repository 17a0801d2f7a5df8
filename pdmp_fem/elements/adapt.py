"""Refine a mesh where its error is."""

from collections.abc import Callable, Sequence

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.accuracy import Estimate
from pdmp_fem.elements.mesh import Mesh, box_mesh
from pdmp_fem.elements.refine import refine
from pdmp_fem.elements.space import Space

_FIRST_CELLS = {1: 64, 2: 256, 3: 216}
_ROUNDS = 60
# An excess under this that does not halve as the nodes grow eightfold is not the mesh's.
_STALL = 100
# The excess of a mesh that may be blind to something, so that its error cannot be estimated yet.
UNRESOLVED = 2.0


def first_mesh(box: Sequence[tuple[float, float]], mutation: Floats, breaks: Sequence[Floats], degree: int) -> Mesh:
    """A coarse mesh with grid lines on the `breaks`, whose cells are about square in the metric of mutation."""
    sides = np.ptp(box, axis=1) / np.sqrt(np.diag(mutation))
    counts = np.ones(len(box), int)
    while np.prod(2 * counts) < (64 if degree == 4 else _FIRST_CELLS[len(box)]):
        counts[np.argmax(sides / counts)] += 1
    return box_mesh(box, (2 * counts).tolist(), breaks)


def adapt(
    mesh: Mesh, degree: int, mutation: Floats, excess: Callable[[Space], Estimate], nodes: int
) -> tuple[Mesh, float]:
    """Refine until `excess`, the error over what is allowed, is 1 or less, or stalls, or the mesh would pass `nodes`.

    Returns the mesh and its excess.
    """
    metric = np.linalg.cholesky(np.linalg.inv(mutation))
    space = Space(mesh, degree)
    error, cells = excess(space)
    halved = error, space.size
    for _ in range(_ROUNDS):
        halved = (error, space.size) if error < halved[0] / 2 or error > _STALL else halved
        if error <= 1 or (space.size > 8 * halved[1] and error != UNRESOLVED):
            break
        threshold = _threshold(cells, spared=max(0.1, 0.6 / error))
        while True:
            finer = Space(refine(space.mesh, cells >= threshold, cells >= 4**degree * threshold, metric).mesh, degree)
            threshold *= 2
            if finer.size <= nodes or threshold > cells.max():
                break
        if finer.size > nodes or space.size > 0.9 * nodes:
            break
        space, (error, cells) = finer, excess(finer)
    return space.mesh, error


def _threshold(cells: Floats, spared: float) -> float:
    """The level under which the cells hold the fraction `spared` of the error.

    It is rounded down to a fixed ladder, so that rounding errors, which vary with the ranks, mark no other cells.
    """
    rising = np.sort(cells)
    level = rising[np.searchsorted(np.cumsum(rising), spared * rising.sum())]
    return float(2 ** (np.floor(2 * np.log2(level / 1.01)) / 2) * 1.01)
