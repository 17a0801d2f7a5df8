"""The predators' grid where the prey evolve. It must resolve the niche of any prey, and is judged where they go."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.lanes import in_lanes, padded
from pdmp_fem.coupled.discrete import Discrete
from pdmp_fem.coupled.discretised_flows import Nodal, Positive, Spectral
from pdmp_fem.coupled.grids import Grids, separable_box, tensor_problem
from pdmp_fem.coupled.spectral_mesh import grid_elements
from pdmp_fem.coupled.system import Evolution, Point
from pdmp_fem.coupled.tails import AIM, LumpedProblem
from pdmp_fem.elements.evaluation import Discretisation
from pdmp_fem.elements.location import interpolation
from pdmp_fem.elements.refine import refine_all
from pdmp_fem.elements.tensor import DEGREE, TensorSpace
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.nodal import Driver, Sparse
from pdmp_fem.formulas.expression import evaluate, substitute
from pdmp_fem.formulas.field import Field

_NODES = {1: 1600, 2: 12_000, 3: 40_000}
_STEEPNESS = {1: 7.0, 2: 14.0, 3: 18.0}  # See `grids`.
_NICHES = {1: 129, 2: 33, 3: 9}  # How many, spread over the prey's traits, the first grid must resolve.
_FINER, _ROUNDS = 1.4, 10


class Census(NamedTuple):
    """The living types of one path at some times: rows of a time, a count, the traits, and last the lineage."""

    times: Floats
    rows: Floats


class Grid(NamedTuple):
    """A nodal flow, with the points (trait, point) of its quadrature.

    Its matrices, in turn, take a function's values there to its loads. `recipe` is its edges, or how often its mesh
    was refined.
    """

    discretised: Nodal
    points: Floats
    loading: Sequence[Any]
    recipe: dict[str, Any]

    @property
    def size(self) -> int:
        return len(self.discretised.problem.initial)

    def flow(self, epsilon: float) -> Any:
        """Its envelope has a group for each node, for the prey to fill."""
        problem = self.discretised.problem
        competition, masses = in_lanes(problem.loads[:2])
        death = -in_lanes(problem.rates[0]) * masses / np.where(masses > 0, competition, 1)
        predation, growth = np.zeros((2, len(problem.rates) - 1, len(masses)))
        return self.discretised._replace(envelope=Envelope(predation, growth, death)).flow(epsilon)


def trait_grid(evolution: Evolution, count: int) -> Floats:
    """Prey traits (sample, trait): the founders', and about this many spread within the bounds of those that mutate."""
    moves = np.diag(evolution.covariance) > 0
    each = max(round(count ** (1 / max(int(moves.sum()), 1))), 2)
    axes = [
        np.linspace(ends[0], ends[1], each) if flag else np.unique(own)
        for ends, flag, own in zip(evolution.bounds.T, moves, evolution.founders.T, strict=True)
    ]
    return np.vstack([evolution.founders, list(product(*axes))])


def _niche(point: Point, lineage: int, traits: Floats) -> Field:
    assert point.evolution
    formula = substitute(
        point.evolution.predation[lineage], dict(zip(point.evolution.traits, traits.tolist(), strict=True))
    )
    return replace(point.prey[lineage].predation, source=formula)


def build_grid(study: Discrete, point: Point, recipe: dict[str, Any]) -> Grid:
    point, nowhere = (
        replace(point, initial=point.initial or Field(1.0, point.domain.traits)),
        Envelope(*np.zeros((3, 1, 8))),
    )
    if "refinements" in recipe:
        mesh = reduce(lambda own, _: refine_all(own).mesh, range(int(recipe["refinements"])), study.space.mesh)
        lumped = LumpedProblem(study, point, mesh)
        problem = lumped.problem._replace(transfer=Sparse.of(interpolation(lumped.space, study.space.nodes)))
        at, weights, values = Discretisation(lumped.space, point.engine).quadrature
        spare = sparse.csr_array((padded(lumped.space.size) - lumped.space.size, len(weights)))
        loading = sparse.vstack([values.T @ sparse.diags_array(weights), spare], "csr")
        return Grid(Positive(problem, nowhere, float(recipe["pace"]), 0.0, lumped.links.added), at, [loading], recipe)
    space = TensorSpace(np.split(recipe["edges"], np.cumsum(recipe["counts"])[:-1]))
    limits = 0.0, float(recipe["widest"]), point.settings.tolerance
    elements = grid_elements(tensor_problem(study, point, space))
    spectral = Spectral(
        elements, nowhere, float(recipe["pace"]), recipe["edges"], recipe["counts"], study.space.nodes, *limits
    )
    sizes, loading = [axis.points.size for axis in space.axes], []
    for k, axis in enumerate(space.axes):  # By sum factorisation. The last trait's lines are padded.
        own = sparse.vstack([axis.loading, sparse.csr_array(((DEGREE - 1) * (k == len(sizes) - 1), sizes[k]))])
        before, after = (sparse.eye_array(math.prod(part)) for part in (sizes[:k], sizes[k + 1 :]))
        loading, sizes[k] = [*loading, sparse.kron(sparse.kron(before, own, "csr"), after, "csr")], own.shape[0]
    return Grid(spectral, space.points.reshape(space.dimension, -1), loading, recipe)


def _on_edges(space: TensorSpace, pace: float, widest: float) -> dict[str, Any]:
    edges = [axis.edges for axis in space.axes]
    return {"edges": np.concatenate(edges), "counts": np.array(list(map(len, edges))), "pace": pace, "widest": widest}


def first_recipe(study: Discrete, point: Point, most: float) -> dict[str, Any]:
    """A grid for the tails under this many prey, all of any one type, on which every niche is resolved."""
    assert point.evolution
    dimension, lineages = len(point.domain.traits), range(len(point.prey))
    few = [_niche(point, lineage, traits) for lineage in lineages for traits in trait_grid(point.evolution, 5)][
        :: len(lineages)
    ]
    surrogate = replace(
        point, prey=tuple(replace(point.prey[0], predation=own, count=0) for own in few), evolution=None
    )
    growth = point.conversion * most * max(float(own(study.space.nodes).max()) for own in few)
    pace = max(growth, point.parts[0].slowest_mixing(study.space.nodes))
    if point.flow == "positive" or (box := separable_box(study, point)) is None:
        return {"refinements": 0, "pace": pace}
    # Each niche's kinks and steps move with the prey, so no edge is put on them.
    grids = Grids(
        study,
        surrogate,
        box,
        most * np.eye(len(few)),
        [point.death, point.competition, *point.mutation.values(), *filter(None, [point.initial])],
    )
    edges = [grids.edges(k, _STEEPNESS[dimension]) for k in range(dimension)]
    fields = [*(own for own in point.fields if own.constant is None)]
    fields += {
        _niche(point, lineage, traits)
        for lineage in lineages
        for traits in trait_grid(point.evolution, _NICHES[dimension])
    }
    for _ in range(12):
        at = (space := TensorSpace(edges)).points
        shares = np.array([np.concatenate(space.surplus(own(at))) for own in fields]).max(axis=0)
        rough = [
            np.flatnonzero(along > 1e-4) for along in np.split(shares, np.cumsum([len(own) - 1 for own in edges])[:-1])
        ]
        edges = [np.union1d(own, (own[k] + own[k + 1]) / 2) for own, k in zip(edges, rough, strict=True)]
        if not any(map(len, rough)) or TensorSpace(edges).size > _NODES[dimension] / 2:
            break
    return _on_edges(space, pace, 2 * (grids.spread + pace / 10))


def _finer(recipe: dict[str, Any]) -> dict[str, Any]:
    if "refinements" in recipe:
        return recipe | {"refinements": recipe["refinements"] + 1}
    edges = np.split(recipe["edges"], np.cumsum(recipe["counts"])[:-1])
    # Cutting every element keeps the edges that lie on steps. Few elements are halved; of many, those that are longest.
    longest = [
        np.argsort(-np.diff(own), kind="stable")[: math.ceil(len(own) * (1.0 if len(edges) == 1 else _FINER - 1))]
        for own in edges
    ]
    space = TensorSpace([np.union1d(own, (own[k] + own[k + 1]) / 2) for own, k in zip(edges, longest, strict=True)])
    return _on_edges(space, recipe["pace"], recipe["widest"] * (4 if len(edges) == 1 else 1))


def _observed(grid: Grid, point: Point, censuses: Sequence[Census]) -> Floats:
    """Rows of the mass, the whole predation and the predators' mean traits, as the prey go through these censuses."""
    assert point.evolution
    flow, rows, lineages = grid.flow(1.0), [], len(point.prey)
    driver, masses, pace = Driver(flow), np.where(flow.loads[1] > 0, flow.loads[1], np.inf), grid.discretised.pace
    places = dict(zip(point.domain.traits, grid.points, strict=True))
    longest = (1e6 if len(places) == 1 and isinstance(grid.discretised, Spectral) else 60) / pace
    for times, types in censuses:
        cursor = driver.start()
        for time, wait in zip(times, np.diff(times, append=times[-1]), strict=True):
            values, out = np.zeros((lineages, grid.points.shape[1])), np.zeros(len(flow.loads) - 1)
            for _, count, *traits, lineage in types[types[:, 0] == time]:
                own = places | dict(zip(point.evolution.traits, traits, strict=True))
                values[int(lineage)] += count * evaluate(point.evolution.predation[int(lineage)], own)
            flow.loads[2 : 2 + lineages] = loads = reduce(lambda part, matrix: matrix @ part, grid.loading, values.T).T
            flow.rates[1:] = point.conversion * loads / masses
            cursor.marks[1] = 0.0 if point.averaged else cursor.marks[1]
            driver.advance(
                cursor, np.ones(lineages), longest if point.averaged else min(wait / point.epsilon, longest), out
            )
            rows.append([out[0], out[0] * out[1 : 1 + lineages].sum(), *out[1 + lineages :][: len(places)]])
    return np.nan_to_num(rows)


def judged_grid(study: Discrete, point: Point, pilots: Callable[[Grid], Sequence[Census]]) -> tuple[Grid, float]:
    """The coarsest grid that meets the tolerance against a finer one, on the pilot paths; and its error."""
    most = 2 * sum(point.counts) + 10
    for _ in range(4):
        censuses = pilots(grid := build_grid(study, point, first_recipe(study, point, most)))
        totals = [
            np.bincount(np.searchsorted(times, rows[:, 0]), rows[:, 1], len(times)).max() for times, rows in censuses
        ]
        if max(totals) <= most / 1.3:
            break
        most = 2 * max(totals)
    sides, dimension = np.ptp(study.space.nodes, axis=1), len(point.domain.traits)
    aim = max(10 * point.settings.tolerance, AIM * isinstance(grid.discretised, Positive))
    ours, error = _observed(grid, point, censuses), math.inf
    for _ in range(_ROUNDS):
        theirs = _observed(finer := build_grid(study, point, _finer(grid.recipe)), point, censuses)
        scales = np.maximum([*np.abs(theirs[:, :2]).max(axis=0), *sides], 1e-300)
        error = 4 / 3 * float((np.abs(ours - theirs) / scales).max())
        if error <= aim or finer.size > _NODES[dimension] * (1 if error > AIM else 0.5):
            break
        grid, ours = finer, theirs
    return grid, error
