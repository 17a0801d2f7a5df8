"""From a study's tables to one point of its sweep."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import suggest
from pdmp_fem.formulas.algebra import derivative
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.formulas.integrals import OTHER
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.settings import ENDINGS, with_score
from pdmp_fem.models.table import Table

MAX_TRAITS, MAX_TYPES, MAX_EQUATIONS = 100, 5000, 500
_MAX_CORNER = 5
_KINDS = ("prey", "predator")
_RESULTS = [
    *(*ENDINGS, "density", "leading_eigenvalue", "stable", "unique"),
    *(f"{kind}_{part}" for kind in _KINDS for part in ("type", "record", "time", "density", "fitness")),
]


class Side(NamedTuple):
    """The traits, initial types and mutation of the prey, or of the predators."""

    kind: str
    traits: tuple[str, ...]
    bounds: Floats  # (low and high, trait)
    types: Floats  # (type, trait)
    densities: Floats
    probability: Expression
    covariance: Floats

    @property
    def key(self) -> str:
        return "prey" if self.kind == "prey" else "predators"

    def bounded_with(self, trait: int) -> list[int]:
        """The bounded traits among this one and those that mutate with it, however indirectly."""
        group = np.arange(len(self.traits)) == trait
        while (wider := group | self.covariance[group].any(axis=0)).sum() > group.sum():
            group = wider
        return list(map(int, np.flatnonzero(group & np.isfinite(self.bounds).any(axis=0))))


@dataclass(frozen=True, eq=False)
class Point:
    settings: Settings
    scale: float
    sides: tuple[Side, Side]
    rates: dict[str, Expression]  # By the study's key.
    stop: Expression | None

    @property
    def densities(self) -> Floats:
        return np.concatenate([side.densities for side in self.sides])

    @property
    def formulas(self) -> dict[str, Expression]:
        """The rates and the chances of mutation, by the study's key."""
        return self.rates | {f"{side.key}.mutation.probability": side.probability for side in self.sides}

    @property
    def series(self) -> dict[str, str]:
        return _series([trait for side in self.sides for trait in side.traits])


def _series(traits: list[str]) -> dict[str, str]:
    totals = {"prey": "The prey's total density", "predators": "The predators' total density"}
    totals |= {f"{kind}_types": "The number of living types" for kind in _KINDS}
    kinds = {"mean": "mean", "sd": "standard deviation"}
    return totals | {f"{k}_{trait}": f"The {what} of {trait}" for trait in traits for k, what in kinds.items()}


def read(study: Table, settings: Settings) -> Point:
    method = settings.method
    nobody = {"traits": [], "bounds": {}, "initial": [], "death": 0, "predation": 0, "conversion": 0}
    prey, predators = study.inner("prey"), study.inner("predators", study.values.get("predators", nobody))
    x, y = read_traits(prey), read_traits(predators)
    others, series = [trait + OTHER for trait in x], _series([*x, *y])
    study.reserve([*series, *others])
    traits = [(f"{t.prefix}traits", trait, "a trait's") for t, own in ((prey, x), (predators, y)) for trait in own]
    study.claim_names([*_RESULTS, *series, *others], traits)
    scaled = method in ("exact", "substitution", "canonical")
    formulas = {
        prey: {"birth": x, "death": x, "competition": [*x, *others]},
        predators: {"predation": [*x, *y], "conversion": [*x, *y], "death": y},
    }
    scale = study.scale() if scaled else 1.0
    sides = _read_side(prey, "prey", x, scaled), _read_side(predators, "predator", y, scaled)
    rates = {t.prefix + k: t.formula(k, variables=known) or 0.0 for t in formulas for k, known in formulas[t].items()}
    stop = study.stop(series, bool(settings.times))
    point = Point(with_score(study, settings, stop, series), scale, sides, rates, stop)
    if not study.mistakes:
        _check_start(study, point)
    return point


def read_traits(table: Table) -> list[str]:
    traits = table.values["traits"]
    traits = [traits] if isinstance(traits, str) else traits
    if not isinstance(traits, list) or len(traits) > MAX_TRAITS or not all(isinstance(name, str) for name in traits):
        table.refuse("traits", f'must be a list of up to {MAX_TRAITS} names, such as ["size", "speed"].')
        table.finish()
    return list(traits)


def read_bounds(table: Table, traits: list[str]) -> Floats:
    bounds = np.array([[-math.inf], [math.inf]]).repeat(len(traits), axis=1)
    given = table.section("bounds", "x = [0, 1]")
    for name in given.values:
        if name not in traits:
            given.refuse(name, f"is not one of the traits. {suggest(name, traits)}")
        elif ends := given.listed(name, 2, "low and high"):
            bounds[:, traits.index(name)] = low, high = [given.number(name, end, "any", infinite=True) for end in ends]
            if not low < high:
                given.refuse(name, f"is [{low:g}, {high:g}]. Put the lower bound first, and under the upper.")
    return bounds


def _read_side(table: Table, kind: str, traits: list[str], mutates: bool) -> Side:
    bounds, entries = read_bounds(table, traits), table.values["initial"]
    entries = [entries] if isinstance(entries, Mapping) else entries
    if not isinstance(entries, list) or not all(isinstance(entry, Mapping) for entry in entries):
        table.refuse("initial", "must be a list of types, such as [{ size = 0.5, density = 1 }].")
        entries = []
    elif not (kind == "prey") <= len(entries) <= MAX_TYPES:
        table.refuse("initial", f"has {len(entries):,} types. Give from 1 to {MAX_TYPES:,}.")
        entries = []
    rows = [_read_type(table.inner(f"initial.{k + 1}", entry), traits, bounds) for k, entry in enumerate(entries)]
    types, probability = np.array(rows).reshape(len(rows), len(traits) + 1), None
    covariance = np.zeros((len(traits), len(traits)))
    if mutates and "mutation" in table.values:
        mutation = table.inner("mutation")
        probability = mutation.formula("probability", variables=traits)
        covariance = read_variance(mutation, len(traits))
    return Side(kind, tuple(traits), bounds, types[:, :-1], types[:, -1], probability or 0.0, covariance)


def _read_type(entry: Table, traits: list[str], bounds: Floats) -> list[float]:
    keys = [*traits, "density"]
    if "density" not in entry.values:  # The format's own key, in any letter case.
        entry.values = {
            "density" if k.lower() == "density" and k not in traits else k: v for k, v in entry.values.items()
        }
    for key in sorted(set(entry.values) ^ set(keys)):
        entry.refuse(key, "is missing. Add it." if key in keys else f"unknown key. {suggest(key, keys)}")
    values = [
        entry.number(key, sign="any" if key in traits else "nonnegative") if key in entry.values else 1 for key in keys
    ]
    for name, value, low, high in zip(traits, values, *bounds, strict=False):
        if name in entry.values and low < high and not low <= value <= high:
            entry.refuse(name, f"is {value:g}, outside its bounds [{low:g}, {high:g}]. Move one or the other.")
    return values


def read_variance(mutation: Table, size: int) -> Floats:
    given: Any = mutation.values["variance"]
    rows = mutation.listed("variance", size, "one for each trait") if isinstance(given, list) else [given] * size
    if not rows or not any(isinstance(row, list) for row in rows):
        return np.diag([mutation.number("variance", entry) for entry in rows or [0] * size])
    rows = [mutation.listed("variance", size, "in each row of the matrix", row) or [0] * size for row in rows]
    matrix = np.array([[mutation.number("variance", entry, "any") for entry in row] for row in rows])
    scales = np.sqrt(np.abs(np.diag(matrix))) + 1e-150
    correlations = matrix / np.outer(scales, scales)
    if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-9) or np.linalg.eigvalsh(correlations)[0] < -1e-9:
        mutation.refuse("variance", "must be symmetric, with no negative eigenvalue, as a covariance is.")
    return matrix


def rates_of_types(point: Point, prey: Floats, predators: Floats) -> dict[str, Floats]:
    """The rates by the study's key, with axes for the prey, their competitors and the predators."""
    x, y = point.sides[0].traits, point.sides[1].traits
    values = {name: prey[:, k, None, None] for k, name in enumerate(x)}
    values |= {name + OTHER: prey[None, :, k, None] for k, name in enumerate(x)}
    values |= {name: predators[None, None, :, k] for k, name in enumerate(y)}
    return {key: evaluate(formula, values) + np.zeros((1, 1, 1)) for key, formula in point.formulas.items()}


def _check_start(study: Table, point: Point) -> None:
    method, (prey, predators) = point.settings.method, point.sides
    for key, values in rates_of_types(point, prey.types, predators.types).items():
        most, needed = (1, "from 0 to 1") if key.endswith("probability") else (1e300, "finite, and 0 or more")
        if len(bad := values[~((values >= 0) & (values <= most))]):
            study.refuse(key, f"is {bad[0]:.6g} for the initial types, and must be {needed}.")
    if method == "exact" and point.scale * point.densities.sum() > 2**53:
        study.refuse("scale", "gives too many individuals to count. Lower it, or use another method.")
    if method == "mean-field" and len(point.densities) > MAX_EQUATIONS:
        study.refuse("prey.initial", f"'mean-field' takes up to {MAX_EQUATIONS} types in all. Give fewer.")
    if method == "canonical":
        _check_canonical(study, point)


def _check_canonical(study: Table, point: Point) -> None:
    prey, instead = point.sides[0], "or use 'substitution'."
    for side in point.sides:
        if len(side.densities) > 1:
            study.refuse(f"{side.key}.initial", f"'canonical' follows one type on each side. Keep one, {instead}")
        if any(len(side.bounded_with(k)) > _MAX_CORNER for k in range(len(side.traits))):
            problem = f"'canonical' keeps those of up to {_MAX_CORNER} traits that mutate together"
            study.refuse(f"{side.key}.bounds", f"{problem}. Give fewer, {instead}")
    if not prey.densities.any():
        study.refuse("prey.initial", "has the density 0, so there is no resident to follow. Give a positive one.")
    competition, resident = point.rates["prey.competition"], dict(zip(prey.traits, prey.types[0], strict=True))
    resident |= {trait + OTHER: value for trait, value in resident.items()}
    for trait, variance in zip(prey.traits, np.diag(prey.covariance), strict=True):
        # Where there is a derivative, a tangent's error falls faster than the step.
        mutants = resident[trait] + np.sqrt(variance) * np.array([[1e-3], [1e-5]]) * [1, -1]
        value, slope = (evaluate(part, resident) for part in (competition, derivative(competition, trait)))
        tangent = value + slope * (mutants - resident[trait])
        far, near = np.fmax.reduce(np.abs(evaluate(competition, resident | {trait: mutants}) - tangent), axis=1)
        if variance and trait + OTHER in names(competition) and not near <= 0.008 * far + 1e-13 * value:
            problem = f"has a kink or a step where {trait} = {trait}{OTHER}, but 'canonical' needs its derivative there"
            study.refuse("prey.competition", f"{problem}. Smooth it, {instead}")
