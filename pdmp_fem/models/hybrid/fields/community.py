"""A study with a field that is a community written out, run as one: its flows are in closed form, and far quicker.

That is one field with the reaction u (r Σ Nᵢ Bᵢ − D − ∫ C u), and counts that are born and die as prey do.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from pdmp_fem.coupled import system as community
from pdmp_fem.coupled.fields.system import FieldSystem
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.algebra import combine, derivative, divided_by, replace, times, total
from pdmp_fem.formulas.expression import Expression, evaluate, linear_terms, names
from pdmp_fem.formulas.field import Field
from pdmp_fem.formulas.integrals import is_affine, without
from pdmp_fem.models.community.job import CommunityJob
from pdmp_fem.models.hybrid.point import SCORE, Point
from pdmp_fem.models.job import Events, Extent, Halt, Lender, Pilot
from pdmp_fem.results.piece import POINT, Piece, Variable
from pdmp_fem.results.sums import Sums


class _Differs(Exception):
    """The study is not a community."""


def _require(holds: Any) -> None:
    if not holds:
        raise _Differs


def _coefficients(formula: Expression | None, variables: Sequence[str]) -> list[Expression]:
    """Of an affine formula: its constant, then its factor for each variable."""
    _require(formula is not None and is_affine(formula, variables))
    assert formula is not None
    return [without(formula, variables), *(derivative(formula, name) for name in variables)]


def _numbers(parts: Sequence[Expression]) -> list[float]:
    _require(all(isinstance(part, float) for part in parts))
    return list(parts)  # type: ignore[arg-type]


def _ratio(first: Expression, second: Expression) -> float:
    """The number by which the second formula must be multiplied to give the first; NaN if both are 0."""
    ours, theirs = (dict[Expression, float](), dict[Expression, float]())
    for terms, formula in ((ours, first), (theirs, second)):
        for factor, shape in (term for term in linear_terms(formula) if term[0]):
            terms[shape] = terms.get(shape, 0.0) + factor
    _require(ours.keys() == theirs.keys() and all(theirs.values()))
    ratios = [ours[shape] / theirs[shape] for shape in ours]
    _require(np.allclose(ratios, ratios[:1], rtol=1e-13, atol=0))
    return ratios[0] if ratios else np.nan


def _weights(system: FieldSystem, field: str) -> dict[str, Expression]:
    """For each integral, the function of the traits that it integrates the field against."""
    _require(all(integral.kind == "integral" for integral in system.integrals.values()))
    found = {name: _coefficients(integral.formula, [field]) for name, integral in system.integrals.items()}
    _require(all(rest == 0 and names(weight) <= set(system.domain.traits) for rest, weight in found.values()))
    return {name: weight for name, (_, weight) in found.items()}


def _translated(point: Point) -> tuple[community.Point, dict[str, Expression]]:
    """The community; and the point's counts and integrals, in terms of its series."""
    system, counts, epsilon = point.spatial, list(point.counts), point.epsilon
    assert system
    _require(len(system.fields) == 1 and counts and not (system.sites or point.derivatives or point.start.draws))
    ((name, equation),), traits = system.fields.items(), system.domain.traits
    _require(isinstance(equation.initial, Field) and not equation.boundary and all(x == 0 for x in equation.velocity))
    weights = _weights(system, name)

    def field(formula: Expression, key: str, sign: Any = "nonnegative") -> Field:
        _require(
            names(formula) <= set(traits)
            and (names(formula) or sign == "any" or formula >= (sign == "positive") * 1e-300)
        )
        return Field(formula, traits, f"fields.{name}.{key}", sign)

    def integrand(factors: Sequence[Expression]) -> Expression:
        return total(
            [times(factor, weight) for factor, weight in zip(_numbers(factors), weights.values(), strict=True)]
        )

    growth, *parts = (
        times(epsilon, x) for x in _coefficients(divided_by(equation.reaction, name), [*counts, *weights])
    )
    rates = {(effect.variable, effect.amount): jump.trigger for jump in point.jumps for effect in jump.effects}
    _require(
        all(not (j.forced or j.draws or j.action.changes or j.effects[0].replaces) for j in point.jumps if j.effects)
    )
    _require(all(len(jump.effects) == 1 for jump in point.jumps) and len(rates) == len(point.jumps))
    _require(all(step in (1, -1) for _, step in rates))
    prey, ratios = [], []
    for k, count in enumerate(counts):
        immigration, birth = _numbers(_coefficients(rates.get((count, 1.0), 0.0), [count]))
        death, *rest = _numbers(_coefficients(divided_by(rates.get((count, -1.0), 0.0), count), [*counts, *weights]))
        _require(min(immigration, birth, death, *rest[: len(counts)]) >= 0)
        predation = field(integrand(rest[len(counts) :]), "reaction")
        ratios.append(_ratio(parts[k], predation.source))  # type: ignore[arg-type]
        competition = tuple(rest[: len(counts)])
        prey.append(
            community.PreyType(f"prey {k}", point.initial[count], predation, birth, death, immigration, competition)
        )
    conversion = float(np.nanmax([0.0, *ratios]))
    _require(conversion > 0 and np.allclose(np.nan_to_num(ratios, nan=conversion), conversion, rtol=1e-13, atol=0))
    series: dict[str, Expression] = {count: own.name for count, own in zip(counts, prey, strict=True)}
    known = {own.predation.source: f"pressure_{own.name}" for own in prey}
    series |= {n: times(w, "mass") if isinstance(w, float) else known.get(w, n) for n, w in weights.items()}
    assert isinstance(equation.initial, Field)
    translated = community.Point(
        point.settings._replace(score=replace(point.defined.get(SCORE, 0.0), series)),
        system.domain,
        system.engine,
        {
            ij: field(times(epsilon, x), "diffusion", "nonnegative" if ij[0] == ij[1] else "any")
            for ij, x in equation.diffusion.items()
        },
        conversion,
        field(combine("-", 0.0, growth), "reaction"),
        field(times(-1.0, integrand(parts[len(counts) :])), "reaction", "positive"),
        None if point.averaged else Field(equation.initial.source, traits, equation.initial.key, "nonnegative"),
        tuple(prey),
        0,
        {n: Field(weight, traits, system.keys[n]) for n, weight in weights.items() if series[n] == n},
        epsilon,
        None if point.stop is None else replace(point.stop, series),
        "auto",
        system.densities,
    )
    return translated, series


def as_community(points: Sequence[Point]) -> "FieldsAsCommunity | None":
    """The job, if every point is a community whose coefficients have the signs of one."""
    assert points[0].spatial
    if points[0].settings.method not in ("exact", "averaged") or hasattr(points[0].spatial.domain.mesh, "topology"):
        return None
    try:
        job = FieldsAsCommunity(points)
        job.check()
    except (_Differs, StudyError):
        return None
    return job


class FieldsAsCommunity(CommunityJob):
    """The community's job, with the hybrid study's own names and series in its result."""

    def __init__(self, points: Sequence[Point]) -> None:
        translated, self._series = zip(*map(_translated, points), strict=True)
        super().__init__(translated)
        self._own, self._field = points, next(iter(points[0].spatial.fields))  # type: ignore[union-attr]

    def _evaluated(self, number: int, values: Mapping[str, Any], times: Any) -> dict[str, Any]:
        point, shape = self._own[number], values["mass"].shape
        formulas = {name: replace(point.defined.get(name, name), self._series[number]) for name in point.series}
        return {
            name: np.array(np.broadcast_to(evaluate(part, {**values, "t": times}), shape))
            for name, part in formulas.items()
        }

    def check(self) -> Extent:
        extent = super().check()
        return extent._replace(description=f"hybrid, with the structure of a {extent.description}")

    def share(self, comm: Any) -> Piece:
        piece = super().share(comm)
        piece.facts = {name: fact for name, fact in piece.facts.items() if name != "prey"} | {"fields": self._field}
        return piece

    def sample(self, setup: Piece, seed: int, paths: range, halt: Halt, state: Piece | None = None) -> Piece:
        piece, point = super().sample(setup, seed, paths, halt, state), self._own[setup.points[0]]
        if piece.kind == "paths":
            given = piece.variables
            times = np.fmin(point.settings.times, given["stop_time"].values[..., None])
            series = self._evaluated(setup.points[0], {name: own.values for name, own in given.items()}, times)
            piece.variables = {
                n: Variable((POINT, "path", "time"), series[n], about, "series") for n, about in point.series.items()
            }
            piece.variables |= {name: given[name] for name in ("jumps", "stop_time", "status")}
            if "density" in given:
                piece.variables[self._field] = given["density"]._replace(about="A field, in the first paths")
        return piece

    def events(self, setup: Piece, seed: int, paths: int) -> Iterator[Events]:
        point = self._own[setup.points[0]]
        kinds = {
            f"{'birth' if effect.amount == 1 else 'death'} of prey {point.counts.index(effect.variable)}": jump.name
            for jump in point.jumps
            for effect in jump.effects[:1]
        }
        ours, theirs = (
            np.array([kinds[kind].encode() for kind in sorted(kinds)] or [b" "]),
            np.array(sorted(kinds), "S"),
        )
        for part in super().events(setup, seed, paths):
            given = {name.removeprefix("event_"): values for name, (values, _) in part.columns.items()}
            columns = {name: part.columns[name] for name in ("event_path", "event_time", "event_jump")}
            columns["event_jump"] = ours[np.searchsorted(theirs, given["jump"])], columns["event_jump"][1]
            for name, values in self._evaluated(setup.points[0], given, given["time"]).items():
                columns[f"event_{name}"] = values, f"{name}, just after the event"
            yield part._replace(columns=columns)

    def lend(self, setup: Piece, pilot: Pilot | None) -> Lender:
        theirs, number = super().lend(setup, pilot), setup.points[0]
        about = {name: text for name, text in self._own[number].series.items() if name != SCORE}

        def series(rows: Any, time: float) -> dict[str, Any]:
            found = self._evaluated(number, theirs.host.series(rows, time), time)
            return {name: found[name] for name in about}

        def densities(rows: Any) -> dict[str, Variable]:
            return {self._field: theirs.densities(rows)["density"]._replace(about="A field")}

        return theirs._replace(host=theirs.host._replace(series=series), about=about, densities=densities)

    def conclude(self, setup: Piece, sums: Sums) -> Piece:
        piece = super().conclude(setup, sums)
        mean = piece.variables.pop("density_mean")
        piece.variables[f"{self._field}_mean"] = mean._replace(about="A field, averaged over all paths")
        return piece
