"""Refining the fields' mesh until a finer one no longer changes the run."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.coupled.system import DomainKeys
from pdmp_fem.elements.assembly import NEXT_DEGREE
from pdmp_fem.elements.location import interpolation
from pdmp_fem.elements.mesh import box_mesh, cofactors
from pdmp_fem.elements.refine import refine, refine_all
from pdmp_fem.elements.space import Space
from pdmp_fem.errors import RunError

MOST_NODES = {1: 20_000, 2: 40_000, 3: 25_000}
_ENRICHED = {2: 60_000, 3: 30_000}  # Nodes past which the next degree would cost far more than the run.
_ROUNDS = 24


class Judgement(NamedTuple):
    """A mesh's `error` in the saved series, and the worst of them.

    `wanted` also counts the other times, and the fields. `shares` says where the fields are least resolved, by cell.
    """

    error: float
    culprit: str
    wanted: float
    shares: Floats

    def scaled(self, factor: float) -> "Judgement":
        return self._replace(error=factor * self.error, wanted=factor * self.wanted)


def reference_for(space: Space, keys: DomainKeys, engine: str) -> tuple[Space, str, float]:
    """A space to compare with, its engine, and the ratio of the error to the difference between the two.

    It has cells of half the size on one trait, and else the next degree. For a very fine mesh it is a coarser one.
    """
    if space.dimension == 1:
        return Space(refine_all(space.mesh).mesh, space.degree), engine, 4 / 3 if space.degree == 1 else 1.1
    if space.size > _ENRICHED[space.dimension] and keys.box and keys.cells and keys.refine is not None:
        cells = [-(-count * 2**keys.refine // 2) for count in keys.cells]
        return Space(box_mesh(keys.box, cells), space.degree), engine, 1 / (2 ** (space.degree + 1) - 1)
    if space.size > _ENRICHED[space.dimension] and space.degree > 1:
        return Space(space.mesh, space.degree - 1), engine, 1.0
    return Space(space.mesh, space.degree + 1), NEXT_DEGREE, 1.0 if space.degree == 1 else 1.3


def _volumes(space: Space) -> Floats:
    return np.abs(
        cofactors(space.mesh.jacobians(np.full((1, space.dimension + 1), 1 / (space.dimension + 1))))[1][:, 0]
    )


def _by_cell(space: Space, values: Floats) -> Floats:
    """(row, cell): roughly ∫ |f| over each cell."""
    return np.asarray(sum(np.abs(values[:, nodes]) for nodes in space.cell_nodes.T) * _volumes(space))


def _relative(space: Space, errors: Floats, values: Floats) -> Floats:
    """Each cell's errors over the whole field's size then, which counts as no less than a hundredth of its largest."""
    sizes = np.nan_to_num(_by_cell(space, values).sum(axis=1, keepdims=True))
    return np.nan_to_num(_by_cell(space, errors)) / np.maximum(sizes, sizes.max() / 100 or 1.0)


def field_error(coarse: Space, fine: Space, rough: Sequence[Floats], close: Sequence[Floats]) -> float:
    """The worst relative difference of the fields, (row, node) on the two spaces, in the mean over the domain."""
    lift = interpolation(coarse, fine.nodes).T
    errors = (
        _relative(fine, ours @ lift - theirs, theirs).sum(axis=1) for ours, theirs in zip(rough, close, strict=True)
    )
    # The worst row is left out, as it may fall between a forced jump's two times.
    return float(max((np.sort(each)[-2:][0] for each in errors), default=0.0))


def shares_of_error(coarse: Space, fine: Space, rough: Sequence[Floats], close: Sequence[Floats]) -> Floats:
    """For each coarse cell, the most that it loses of the finer solution when that is interpolated in it."""
    lift, sample = interpolation(coarse, fine.nodes).T, interpolation(fine, coarse.nodes).T
    losses = [_relative(fine, theirs @ sample @ lift - theirs, theirs).max(axis=0) for theirs in close]
    # A finer cell follows its parent in the order.
    return np.asarray(np.max(losses, axis=0).reshape(len(coarse.mesh.cells), -1).sum(axis=1))


def finer(space: Space, chosen: Floats, every_edge: bool) -> Space:
    """The space with these cells cut: along their longest edge, or along every one.

    Lengths are measured against the first mesh's cells.
    """
    corners = space.mesh.points[space.mesh.cells]
    metric = np.diag(1 / np.median(np.ptp(corners, axis=1), axis=0))
    return Space(refine(space.mesh, chosen > 0, (chosen > 0) & every_edge, metric).mesh, space.degree)


def adapted(space: Space, judge: Callable[[Space], Judgement], tolerance: float, evenly: bool) -> Space:
    """A refinement whose error is under the root of the tolerance; or the last, if that stalls or grows too large.

    The cells that are least resolved are cut (Dörfler, 1996). If that does not halve the error, as where a tail decides
    it, or if the fields may be rough anywhere, all are. A failure may be a coarse mesh's own, so it is tried again.
    """
    aim, before, stalls, failures = 0.7 * math.sqrt(tolerance), math.inf, 0, 0
    for _ in range(_ROUNDS):
        everywhere = np.ones(len(space.mesh.cells))
        try:
            judgement = judge(space)
        except RunError:
            if (failures := failures + 1) > (4 - space.dimension) or space.size * 2**space.dimension > MOST_NODES[
                space.dimension
            ]:
                break  # The run itself meets it, and keeps what comes before.
            space = finer(space, everywhere, True)
            continue
        if judgement.wanted <= aim:
            break
        slow = judgement.wanted > before / 2
        stalls = stalls + 1 if judgement.wanted > 0.9 * before else 0
        rising = np.sort(judgement.shares)
        level = rising[
            np.searchsorted(np.cumsum(rising), np.clip(0.3 * aim / judgement.wanted, 0.02, 0.2) * rising.sum())
        ]
        chosen = everywhere if evenly or slow else 1.0 * (judgement.shares >= level)
        refined = finer(space, chosen, judgement.wanted > 5 * aim and (slow or space.dimension < 3))
        if refined.size > MOST_NODES[space.dimension]:
            refined = finer(space, 1.0 * (judgement.shares >= level), False)
        if stalls > (4 if space.dimension == 1 else 2) or refined.size > MOST_NODES[space.dimension]:
            break
        space, before = refined, judgement.wanted
    return space
