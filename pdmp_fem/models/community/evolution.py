"""Reading `[evolution]`, and the lineages of prey that evolve."""

from collections.abc import Sequence

import numpy as np

from pdmp_fem.coupled.system import Evolution, PreyType
from pdmp_fem.errors import suggest
from pdmp_fem.formulas.expression import Expression, evaluate, names, substitute
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import OTHER
from pdmp_fem.models.coevolution.reading import read_bounds, read_traits, read_variance
from pdmp_fem.models.table import Table

MAX_LINEAGES = 30
RESULTS = ("prey_record", "prey_time", "prey_density", "prey_lineage")
_SAMPLES = {1: 4097, 2: 257, 3: 41, 4: 17}  # Along each trait that a rate has.


def prey_traits(study: Table, method: str) -> list[str]:
    """The names of the prey's traits, which are none if they do not evolve."""
    if "evolution" not in study.values:
        for entry in (entry for entry in study.values["prey"] if entry.get("traits")):
            study.refuse(
                f"prey.{entry['name']}.traits", "only prey that evolve have traits. Add [evolution], or drop this."
            )
        return []
    traits = read_traits(table := study.inner("evolution"))
    if not 1 <= len(traits) <= 2:
        table.refuse("traits", f'has {len(traits)} names. Give one or two, such as ["x"].')
    elif method not in ("exact", "averaged"):
        fix = "Use 'exact' or 'averaged'; or drop [evolution], and give each type as a [[prey]]."
        study.refuse("run.method", f"'{method}' needs fixed types of prey, and these evolve. {fix}")
    elif len(study.values["prey"]) > MAX_LINEAGES:
        study.refuse("prey", f"has {len(study.values['prey'])} lineages. With [evolution], give up to {MAX_LINEAGES}.")
    else:
        return traits
    study.finish()
    return traits


def read_evolution(
    study: Table, prey: Sequence[Table], traits: list[str], predators: tuple[str, ...]
) -> tuple[Evolution, tuple[PreyType, ...]]:
    """The lineages' formulas; and their founders, as fixed types."""
    table, mutation, others = (
        study.inner("evolution"),
        study.inner("evolution").inner("mutation"),
        [y + OTHER for y in traits],
    )
    bounds = read_bounds(table, traits)
    for trait in (trait for trait, ends in zip(traits, bounds.T, strict=True) if not np.isfinite(ends).all()):
        table.refuse("bounds", f"{trait} needs two finite ones, as in bounds = {{ {trait} = [0, 1] }}.")

    def formula(own: Table, key: str, known: Sequence[str], value: object = None) -> Expression:
        if callable(own.values[key]):
            own.refuse(key, "must be a formula where the prey evolve, and not a function.")
            return 0.0
        return own.formula(key, value, known) or 0.0

    def competition(own: Table) -> tuple[Expression, ...]:
        row = own.values["competition"]
        row = (
            own.listed("competition", len(prey), "one for each lineage (or one for all)")
            if isinstance(row, list)
            else [row] * len(prey)
        )
        return tuple(formula(own, "competition", [*traits, *others], entry) for entry in row or [0] * len(prey))

    evolution = Evolution(
        tuple(traits),
        bounds,
        np.array([_founders(own, traits, bounds) for own in prey]),
        formula(mutation, "probability", traits),
        read_variance(mutation, len(traits)),
        tuple(formula(own, "birth", traits) for own in prey),
        tuple(formula(own, "death", traits) for own in prey),
        tuple(map(competition, prey)),
        tuple(formula(own, "predation", [*traits, *predators]) for own in prey),
    )
    study.finish()
    _require_in_range(mutation, "probability", evolution.probability, evolution, 1.0)
    founders = []
    for k, own in enumerate(prey):
        for key, part in (
            ("birth", evolution.birth[k]),
            ("death", evolution.death[k]),
            *(("competition", x) for x in evolution.competition[k]),
        ):
            _require_in_range(own, key, part, evolution, np.finfo(float).max)
        at = dict(zip(traits, evolution.founders[k].tolist(), strict=True))
        predation = Field(substitute(evolution.predation[k], at), predators, f"{own.prefix}predation", "nonnegative")
        founders.append(
            PreyType(str(own.values["name"]), own.whole("count"), predation, 0, 0, own.number("immigration"), ())
        )
    return evolution, tuple(founders)


def _founders(prey: Table, traits: list[str], bounds: np.ndarray) -> list[float]:
    given = prey.section("traits", f"{traits[0]} = 0.3")
    for key in sorted(set(given.values) ^ set(traits)):
        missing = f"is missing. Give that of its first individuals, as in traits = {{ {key} = 0.3 }}."
        given.refuse(key, missing if key in traits else f"is not one of evolution.traits. {suggest(key, traits)}")
    values = [given.number(name, sign="any") if name in given.values else np.nan for name in traits]
    for name, value, low, high in zip(traits, values, *bounds, strict=True):
        if value < low or value > high:
            given.refuse(name, f"is {value:g}, outside its bounds [{low:g}, {high:g}]. Move one or the other.")
    return values


def _require_in_range(table: Table, key: str, formula: Expression, evolution: Evolution, most: float) -> None:
    used = sorted(names(formula))
    sides = [
        evolution.bounds[:, evolution.traits.index(name if name in evolution.traits else name.removesuffix(OTHER))]
        for name in used
    ]
    axes = np.meshgrid(*(np.linspace(low, high, _SAMPLES[len(used)]) for low, high in sides))
    values = np.atleast_1d(evaluate(formula, dict(zip(used, axes, strict=True))))
    if (bad := ~((values >= 0) & (values <= most))).any():
        place = ", ".join(f"{name} = {axis[bad][0]:.6g}" for name, axis in zip(used, axes, strict=True))
        needed = "from 0 to 1" if most == 1 else "finite, and not negative,"
        table.refuse(
            key,
            f"is {values[bad][0]:.6g}{f' at {place}' * bool(used)}, and must be {needed} within evolution.bounds. "
            "Narrow them, or write max(…, 0).",
        )
