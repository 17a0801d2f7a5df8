"""A rare mutant's fitness: its birth rate less its death rate, among residents at their equilibrium."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError, suggest
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.models.coevolution.equilibria import chosen_equilibrium, equilibrium, system_of
from pdmp_fem.models.coevolution.reading import OTHER, Point


def side_of(point: Point, traits: Mapping[str, Any]) -> int:
    known = [trait for side in point.sides for trait in side.traits]
    for trait in traits:
        if trait not in known:
            raise StudyError(f"{trait}: is not a trait. {suggest(trait, known)}")
    for k, side in enumerate(point.sides):
        if traits and set(traits) <= set(side.traits) and len(side.types):
            return k
    raise StudyError("Give the mutant's traits: some of the prey's or some of the predators', who must have a type.")


def _fitness(point: Point, residents: list[Floats], densities: Floats, mutant: Mapping[str, Any]) -> Floats:
    k, (x, y), rates = side_of(point, mutant), (side.traits for side in point.sides), point.rates
    given = dict(zip(point.sides[k].traits, residents[k][0], strict=True)) | dict(mutant)
    values = {name: np.asarray(value, float)[..., None] for name, value in given.items()}
    n, h = np.split(densities, [len(residents[0])])

    def summed(formula: Any, names: Any = (), types: Any = None, weights: Any = (1.0,)) -> Floats:
        others = {name: types[:, j] for j, name in enumerate(names)}
        zeros = np.zeros(np.broadcast_shapes(*(value.shape for value in values.values())))
        return np.asarray(((evaluate(formula, values | others) + zeros) * np.asarray(weights)).sum(axis=-1))

    if k:
        gain = ("*", rates["predators.conversion"], rates["predators.predation"])
        return np.asarray(summed(gain, x, residents[0], n) - summed(rates["predators.death"]))
    crowding = summed(rates["prey.competition"], [trait + OTHER for trait in x], residents[0], n)
    predation = summed(rates["predators.predation"], y, residents[1], h)
    return np.asarray(summed(("-", rates["prey.birth"], rates["prey.death"])) - crowding - predation)


def fitness_among_initial_types(point: Point, mutant: Mapping[str, Any]) -> tuple[Floats, str]:
    """A mutant's fitness among the initial types; and a warning, if their equilibrium is in doubt."""
    residents = [side.types for side in point.sides]
    system = system_of(point, *residents)
    densities, _, doubt = chosen_equilibrium(system, point.densities)
    unstable = "The residents' equilibrium is not stable." * (system.leading_eigenvalue(densities) > 0)
    return _fitness(point, residents, densities, mutant), doubt or unstable


def pairwise_fitness(point: Point, trait: str, values: Floats) -> Floats:
    """Fitness by resident, then mutant. The resident is the side's first type; where it cannot live, it is NaN."""
    k, table = side_of(point, {trait: 0}), np.full((len(values), len(values)), np.nan)
    residents = [side.types[:1].copy() if j == k else side.types for j, side in enumerate(point.sides)]
    for row, value in zip(table, values, strict=True):
        residents[k][0, point.sides[k].traits.index(trait)] = value
        system = system_of(point, *residents)
        if np.isfinite(system.matrix).all() and np.isfinite(system.growth).all():
            densities = equilibrium(system)
            if densities[k * system.prey] > 0:
                row[:] = _fitness(point, residents, densities, {trait: values})
    return table
