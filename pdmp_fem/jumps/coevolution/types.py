"""The living types and their interaction matrix, in kernels. Adding or dropping a type costs a row and a column."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.compiled.kernels import inline, kernel
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.coevolution.lotka_volterra import LotkaVolterra, new_lotka_volterra
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.streams import Stream, new_stream, normal_pair

PREY, PREDATOR = range(2)
# What was out of range, in the order of the functions' outputs.
KEYS = (
    *("prey.birth", "prey.mutation.probability", "prey.death"),
    *("predators.death", "predators.mutation.probability", ""),
    *("prey.competition", "predators.predation", "predators.conversion", "prey.bounds", "predators.bounds"),
)
_COMPETITION, _PREDATION, _BOUNDS, NO_FAULT = 6, 7, 9, -1
_REDRAWS = 1_000_000


class Model(NamedTuple):
    """The constants of coevolution. Formulas read a prey's traits, a competitor's and a predator's, in equal rows."""

    constants: Floats
    own: Integers  # For each side: the birth (prey) or death (predator), the chance of mutation, and a prey's death.
    competition: int
    predation: int  # And the conversion.
    traits: Integers  # How many each side has.
    bounds: Floats  # (side, low and high, trait)
    factors: Floats  # (side, trait, trait): a mutant's step is this times a standard normal vector.
    scale: float
    unit: float  # The density of an `amount` of 1.
    initial_sides: Integers
    initial_traits: Floats
    initial_amounts: Floats
    limits: Limits


class Types(NamedTuple):
    """A path's living types. A prey's birth rate and a predator's death rate are `fixed`; the other is `varying`."""

    now: Any
    stream: Stream
    tallies: Floats
    sides: Integers
    traits: Floats
    amounts: Floats  # Counts, or densities.
    fixed: Floats
    base: Floats
    chances: Floats  # Of mutation.
    effects: Floats  # varying[i] = base[i] + Σ_j amounts[j] effects[j, i]
    varying: Floats
    records: Floats  # The first path's types: the time, the side, the density, then the traits.


class Work(NamedTuple):
    """Partial sums of the rates; the formulas' arguments and values; the series; and the equilibrium's workspace."""

    running: Floats
    values: Floats
    out: Floats
    series: Floats
    system: LotkaVolterra


def allocate(model: Model, capacity: int, rows: int, equilibria: bool) -> tuple[Types, Work]:
    """A state and a workspace, with capacity for this many types and rows of records."""
    width, now = model.initial_traits.shape[1], new_record("time value", "jumps types rows fault countdown failures")
    own = np.zeros(capacity, np.int64), np.zeros((capacity, width)), *np.zeros((4, capacity))
    effects = np.zeros((capacity, capacity + 8))  # So that a column does not fall in one set of the cache.
    varying, records = np.zeros(capacity), np.zeros((rows, 3 + width))
    types = Types._make((now, new_stream(), np.zeros(1), *own, effects, varying, records))
    series, system = np.zeros(4 + 2 * model.traits.sum()), new_lotka_volterra(capacity * equilibria)
    return types, Work(np.zeros(capacity), np.zeros((3, width)), np.zeros(3), series, system)


@inline
def _load(types: Types, work: Work, row: int, who: int) -> None:
    for k in range(types.traits.shape[1]):
        work.values[row, k] = types.traits[who, k]


@inline
def _evaluate(model: Model, types: Types, work: Work, address: int, first_key: int, outputs: int) -> bool:
    call(address, work.values, model.constants, work.out)
    for k in range(outputs):
        if not 0 <= work.out[k] <= (1.0 if k == 1 and first_key < _COMPETITION else 1e300):
            types.now.fault, types.now.value = first_key + k, work.out[k]
    return bool(types.now.fault == NO_FAULT)


@kernel
def _set_interaction(model: Model, types: Types, work: Work, a: int, b: int) -> None:
    """Set the two entries of `effects` between types a and b: their competition, or predation and conversion."""
    effects = types.effects
    if types.sides[a] == types.sides[b] == PREDATOR:
        effects[a, b] = effects[b, a] = 0.0
    elif types.sides[a] == types.sides[b]:
        for victim, other in ((a, b), (b, a)):
            _load(types, work, 0, victim)
            _load(types, work, 1, other)
            if not _evaluate(model, types, work, model.competition, _COMPETITION, 1):
                return
            effects[other, victim] = work.out[0] * model.unit
    else:
        prey, predator = (a, b) if types.sides[a] == PREY else (b, a)
        _load(types, work, 0, prey)
        _load(types, work, 2, predator)
        _evaluate(model, types, work, model.predation, _PREDATION, 2)
        effects[predator, prey] = work.out[0] * model.unit
        effects[prey, predator] = work.out[0] * work.out[1] * model.unit


@kernel
def add_type(model: Model, types: Types, work: Work, side: int) -> int:
    """Add the type whose traits are in the first free row, with an amount of 0, and return its number."""
    new = types.now.types
    types.now.types, types.sides[new], types.amounts[new] = new + 1, side, 0.0
    _load(types, work, 2 * side, new)
    _evaluate(model, types, work, model.own[side], 3 * side, 3)
    types.fixed[new], types.chances[new], types.base[new] = work.out[0], work.out[1], work.out[2]
    types.varying[new] = types.base[new]
    for other in range(new + 1):
        if types.now.fault == NO_FAULT:
            _set_interaction(model, types, work, new, other)
            types.varying[new] += types.amounts[other] * types.effects[other, new]
    return int(new)


@kernel
def remove_type(types: Types, who: int) -> None:
    """Remove a type, and move the last one to its place."""
    types.now.types -= 1
    last = types.now.types
    types.sides[who], types.amounts[who], types.fixed[who] = types.sides[last], types.amounts[last], types.fixed[last]
    types.base[who], types.chances[who], types.varying[who] = types.base[last], types.chances[last], types.varying[last]
    for k in range(types.traits.shape[1]):
        types.traits[who, k] = types.traits[last, k]
    for other in range(last + 1):
        types.effects[who, other] = types.effects[last, other]
    for other in range(last):
        types.effects[other, who] = types.effects[other, last]


@kernel
def recompute_rates(types: Types) -> None:
    """Compute the `varying` rates from scratch, which clears the rounding errors of their updates."""
    count, varying = types.now.types, types.varying
    for i in range(count):
        varying[i] = types.base[i]
    for j in range(count):
        amount, row = types.amounts[j], types.effects[j]
        for i in range(count):
            varying[i] += amount * row[i]


@inline
def birth_rate(types: Types, who: int) -> float:
    return types.fixed[who] if types.sides[who] == PREY else types.varying[who]


@inline
def fitness(types: Types, who: int) -> float:
    return (types.fixed[who] - types.varying[who]) * (1 - 2 * types.sides[who])


@kernel
def mutant_of(model: Model, types: Types, work: Work, parent: int) -> int:
    """Add a mutant of this parent, drawn until it is within bounds, and return it; or the parent, if the step is 0."""
    side, mutant, normals = types.sides[parent], types.traits[types.now.types], work.values[1]
    for _ in range(_REDRAWS):
        for k in range(model.traits[side]):
            normals[k] = normal_pair(types.stream)[0]
        inside, moved = True, False
        for k in range(model.traits[side]):
            mutant[k] = types.traits[parent, k]
            for j in range(model.traits[side]):
                mutant[k] += model.factors[side, k, j] * normals[j]
            inside &= model.bounds[side, 0, k] <= mutant[k] <= model.bounds[side, 1, k]
            moved |= mutant[k] != types.traits[parent, k]
        if inside:
            return add_type(model, types, work, side) if moved else parent
    types.now.fault = _BOUNDS + side
    return parent


@kernel
def populate(model: Model, types: Types, work: Work) -> None:
    """Start a path from the model's initial types."""
    types.now.types, types.now.rows, types.now.countdown, types.now.failures, types.now.fault = 0, 0, 0, 0, NO_FAULT
    for k in range(len(model.initial_sides)):
        for j in range(types.traits.shape[1]):
            types.traits[k, j] = model.initial_traits[k, j]
        types.amounts[add_type(model, types, work, model.initial_sides[k])] = model.initial_amounts[k]
    recompute_rates(types)


@kernel
def summarise(model: Model, types: Types, series: Floats) -> None:
    """Fill `series`: each side's total density and number of types, then each trait's mean and standard deviation."""
    count, at = types.now.types, 4
    for side in range(2):
        total = kinds = 0.0
        for who in range(count):
            total += types.amounts[who] * (types.sides[who] == side)
            kinds += types.sides[who] == side
        series[side], series[2 + side] = total * model.unit, kinds
        for k in range(model.traits[side]):
            # From one type's value, so that a trait that all share has a deviation of exactly 0.
            origin, first, second = np.nan, 0.0, 0.0
            for who in range(count):
                if types.sides[who] == side:
                    origin = types.traits[who, k] if np.isnan(origin) else origin
                    first += types.amounts[who] * (types.traits[who, k] - origin)
                    second += types.amounts[who] * (types.traits[who, k] - origin) ** 2
            series[at], series[at + 1] = origin + first / total, np.sqrt(abs(second / total - (first / total) ** 2))
            at += 2
