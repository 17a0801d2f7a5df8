"""From a study's tables to one point of its sweep."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pdmp_fem.formulas.algebra import replace, without_cancellation
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.settings import ENDINGS, with_score
from pdmp_fem.models.table import Table

LAWS = ("exponential", "gamma", "weibull", "lognormal", "pareto", "uniform", "fixed")
HAZARD = "hazard"
# What the shape must exceed, for the laws that have one.
LEAST_SHAPE = {"gamma": 0.0, "weibull": 0.0, "lognormal": 0.0, "pareto": 1.0}
STATES = ("searching", "handling")
SERIES = {"prey": "The prey's density", "predators": "The predators' density", "searching": "That of those who search"}
_RESULTS = "state age age_density phi psi prey_level equilibrium leading_eigenvalue frequency stable"
_MAX_PREDATORS, _MAX_AGES = 10**8, 100_000
_YOUNG = np.geomspace(1e-300, 1e-6, 600)


class Phase(NamedTuple):
    """Searching or handling, as read. Its `law` is one of `LAWS`, or `HAZARD`."""

    name: str
    law: str
    mean: Expression
    shape: Expression
    hazard: Expression
    birth: Expression
    death: Expression

    @property
    def ages_matter(self) -> bool:
        return bool(names(self.birth) | names(self.death))


@dataclass(frozen=True, eq=False)
class Point:
    settings: Settings
    prey: float
    predators: float
    scales: tuple[float, float]
    birth: float
    death: float
    phases: tuple[Phase, ...]
    stop: Expression | None
    ages: tuple[float, ...] | None


def read(study: Table, settings: Settings) -> Point:
    prey, predators, run = study.inner("prey"), study.inner("predators"), study.inner("run")
    study.reserve([*SERIES, "age"])
    study.claim_names([*SERIES, *ENDINGS, *_RESULTS.split()], [])
    densities = prey.number("initial"), predators.number("initial")
    scales = (prey.scale(), predators.scale()) if settings.paths else (1.0, 1.0)
    birth, death = prey.number("birth"), prey.number("death")
    phases = tuple(_read_phase(study.inner(name), name, densities[0]) for name in STATES if name in study.values)
    stop = study.stop(SERIES, bool(settings.times))
    ages = _read_ages(run) if settings.times and "ages" in run.values else None
    for table, scale, most in zip((prey, predators), scales, (2**53, _MAX_PREDATORS), strict=True):
        if settings.paths and scale * table.number("initial") > most:
            fix = "Lower it, or use run.method = 'mean-field'."
            table.refuse("scale", f"gives more than {most:.0e} individuals. {fix}")
    return Point(with_score(study, settings, stop, SERIES), *densities, scales, birth, death, phases, stop, ages)


def _read_ages(run: Table) -> tuple[float, ...]:
    given = run.values["ages"]
    ages = sorted({run.number("ages", age) for age in given}) if isinstance(given, list) else []
    if not 2 <= len(ages) <= _MAX_AGES:
        run.refuse("ages", f"must list from 2 to {_MAX_AGES:,} different ages.")
    return tuple(ages)


@lru_cache(maxsize=64)  # The points of a sweep mostly share their formulas.
def _at_any_age(formula: Expression, prey: float) -> Expression:
    """A formula of the age, rewritten so that it stays finite at very small and very great ages.

    A density over a survival is 0/0 or x/0 in floating point long before it is in fact, at either end.
    """
    formula, levels = without_cancellation(formula), prey * np.array([[1e-6], [1e-3], [1], [1e3]])
    sound = np.isfinite(evaluate(formula, {"prey": levels, "age": _YOUNG}) + 0 * levels)
    lost = _YOUNG[(~sound & sound[:, -1:]).any(axis=0)]
    return replace(formula, {"age": ("max", "age", 100 * float(lost[-1]))}) if len(lost) else formula


def _read_phase(table: Table, name: str, prey: float) -> Phase:
    def formula(key: str, *variables: str, least: float | None = None) -> Expression:
        """A key's formula. Its value at the start is checked here, and the others as they are met."""
        if key not in table.values:
            table.refuse(key, f"is missing. The law '{table.values.get('law')}' needs it.")
            return 2.0
        found = table.formula(key, variables=variables)
        if found is None:
            return 2.0
        found = _at_any_age(found, prey or 1.0) if "age" in names(found) else found
        if prey or "prey" not in names(found):
            value = float(evaluate(found, {"prey": prey, "age": 1e-100}))
            in_range = value >= 0 if least is None else least < value < math.inf
            if not in_range or (key == "birth" and found == math.inf):
                needed = "0 or more" if least is None else f"finite, and above {least:g}"
                table.refuse(key, f"is {value:.6g}{' at the start' * bool(names(found))}, and must be {needed}.")
            elif key in ("birth", "death") and "age" in names(found) and 1e94 < value < math.inf:
                table.refuse(key, "grows like 1/age or faster at age 0, so its sum is infinite. Write age + 0.01, say.")
        return found

    rates = formula("birth", "age"), formula("death", "age")
    if ("law" in table.values) == (HAZARD in table.values):
        table.refuse("law", "give either this, with a mean, or a hazard; and not both.")
        return Phase(name, LAWS[0], 1.0, 1.0, 0.0, *rates)
    if HAZARD in table.values:
        return Phase(name, HAZARD, 1.0, 1.0, formula(HAZARD, "age", "prey"), *rates)
    law = table.word("law", LAWS)
    shape = formula("shape", "prey", least=LEAST_SHAPE[law]) if law in LEAST_SHAPE else 1.0
    return Phase(name, law, formula("mean", "prey"), shape, 0.0, *rates)
