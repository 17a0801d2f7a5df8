"""`mean-field` and `canonical`: differential equations, written as formulas for the hybrid solver."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.errors import RunError
from pdmp_fem.formulas.algebra import combine, derivative, replace, times, total
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.outcomes import STOPPED
from pdmp_fem.models.coevolution.equilibria import system_of
from pdmp_fem.models.coevolution.reading import OTHER, Point, Side
from pdmp_fem.models.coevolution.records import record_variables
from pdmp_fem.models.hybrid.paths import Paths, ode
from pdmp_fem.models.hybrid.reading import Channel, Effect
from pdmp_fem.models.plain import solution_piece
from pdmp_fem.results.piece import Note, Piece

# A living type: its density, and its traits.
Living = tuple[Expression, Sequence[Expression]]
# Predators that dwindle for ever may pass 0 by the solver's error. They are lost once this share short of prey.
_LOST = 1e-7
_PREY, _PREDATORS = "resident prey", "resident predators"


class Need(NamedTuple):
    """A side can live while the supply is over the least."""

    whose: str
    supply: Expression
    least: Expression


def _series(point: Point, living: Sequence[Sequence[Living]]) -> dict[str, Expression]:
    series: dict[str, Expression] = {}
    for side, types in zip(point.sides, living, strict=True):
        whole = total([density for density, _ in types])
        series[side.key], series[f"{side.kind}_types"] = (
            whole,
            total([combine("<", 0.0, density) for density, _ in types]),
        )
        for k, trait in enumerate(side.traits):
            origin = types[0][1][k] if types else math.nan
            shares = [(combine("/", density, whole), combine("-", traits[k], origin)) for density, traits in types]
            shift = total([("*", share, offset) for share, offset in shares] or [math.nan])
            spread = total([("*", share, combine("^", offset, 2.0)) for share, offset in shares] or [math.nan])
            series[f"mean_{trait}"] = combine("+", origin, shift)
            series[f"sd_{trait}"] = ("sqrt", ("abs", ("-", spread, ("^", shift, 2.0))))
    return {name: series[name] for name in point.series}


def _solve(
    point: Point,
    number: int,
    initial: dict[str, float],
    derivatives: dict[str, Expression],
    living: Sequence[Sequence[Living]],
    forced: tuple[Channel, ...] = (),
    need: Need | None = None,
) -> Piece:
    """It stops, with a warning, where the `need` is no longer met."""
    series = _series(point, living)
    columns = [part for types in living for density, traits in types for part in (density, *traits)]
    shown = series | {f"column {k}": part for k, part in enumerate([*columns, *(need or ())[1:]])}
    conditions = [
        *([("<=", need.supply, need.least)] if need else []),
        *([] if point.stop is None else [replace(point.stop, series)]),
    ]
    stop = total(conditions, "or") if conditions else None
    values, status, end, _ = Paths(ode(point.settings, initial, derivatives, shown, stop, forced), number).only_path()
    values = values[:, len(initial) :]
    piece = solution_piece(number, point.series, values[:, : len(series)], status, end)
    at = len(series)
    for side, types in zip(point.sides, living, strict=True):
        width = 1 + len(side.traits)
        rows = values[:, at : at + len(types) * width].reshape(-1, width)
        rows, at = np.column_stack([np.repeat(point.settings.times, len(types)), rows]), at + len(types) * width
        piece.variables |= record_variables(side, rows[rows[:, 1] > 0])
    if status == STOPPED and need and values[-1, -2] <= values[-1, -1] + 1e-9 * abs(values[-1, -1]) + 1e-300:
        text = f"The canonical equation stops at t = {end:.6g}, as the {need.whose} can no longer live."
        piece.notes.append(Note(number, "lost", f"{text} The series keep that state."))
    return piece


def lotka_volterra(point: Point, number: int) -> Piece:
    growth, matrix, prey = system_of(point, *(side.types for side in point.sides))
    labels = [f"{side.kind} type {k + 1}" for side in point.sides for k in range(len(side.types))]
    derivatives: dict[str, Expression] = {
        label: ("*", label, combine("-", rate, total([times(*pair) for pair in zip(row, labels, strict=True)])))
        for label, rate, row in zip(labels, growth.tolist(), matrix.tolist(), strict=True)
    }
    living: list[list[Living]] = [
        list(zip(own, side.types.tolist(), strict=True))
        for own, side in zip((labels[:prey], labels[prey:]), point.sides, strict=True)
    ]
    return _solve(point, number, dict(zip(labels, point.densities.tolist(), strict=True)), derivatives, living)


def _kept_within(side: Side, velocity: list[Expression]) -> list[Expression]:
    """At a bound, the velocity loses what would cross it, along the direction in which that trait's mutants vary."""
    covariance = side.covariance.tolist()

    def blocked(k: int) -> Expression:
        (low, high), trait = side.bounds[:, k].tolist(), side.traits[k]
        tests = [("and", ("<=", trait, low), ("<", velocity[k], 0.0))] * (low > -math.inf)
        return total([*tests, *[("and", ("<=", high, trait), ("<", 0.0, velocity[k]))] * (high < math.inf)], "or")

    moving = [k for k in range(len(velocity)) if velocity[k] != 0]
    for k in moving:
        lost = combine("where", blocked(k), velocity[k], 0.0)
        velocity = [
            v if j == k else combine("-", v, times(covariance[j][k] / covariance[k][k], lost))
            for j, v in enumerate(velocity)
        ]
    return [combine("where", blocked(k), 0.0, velocity[k]) for k in range(len(velocity))]


def canonical(point: Point, number: int) -> Piece:
    """x′ = ½ K p γ n ∇s and y′ = ½ K P Γ h ∇F, where n and h are the equilibrium of the two resident types."""
    (prey, predators), rates = point.sides, point.rates
    alike: dict[str, Expression] = {trait + OTHER: trait for trait in prey.traits}
    net, crowding = combine("-", rates["prey.birth"], rates["prey.death"]), replace(rates["prey.competition"], alike)
    predation, gain = rates["predators.predation"], times(rates["predators.conversion"], rates["predators.predation"])
    death, hunted = rates["predators.death"], bool(predators.densities.any())
    n: Expression = ("/", net, crowding)
    h: Expression = 0.0
    living_on = Need("prey", rates["prey.birth"], rates["prey.death"])
    if hunted:
        supply, need, hunted_level = times(gain, net), times(crowding, death), ("/", death, gain)
        living_on = Need("predators", supply, times(1 - _LOST, need))
        n = ("where", ("<", need, supply), hunted_level, n)
        h = ("where", ("<", need, supply), ("/", ("-", net, times(crowding, hunted_level)), predation), 0.0)
    s = combine("-", net, combine("+", times(rates["prey.competition"], _PREY), times(predation, _PREDATORS)))
    f = combine("-", times(gain, _PREY), death)
    initial, derivatives, forced = dict[str, float](), dict[str, Expression](), list[Channel]()
    for side, fitness, density in [(prey, s, n), (predators, f, h)][: 1 + hunted]:
        gradient = [replace(derivative(fitness, trait), alike | {_PREY: n, _PREDATORS: h}) for trait in side.traits]
        pace = times(point.scale / 2, side.probability, density)
        velocity = [
            times(pace, total([times(*pair) for pair in zip(row, gradient, strict=True)]))
            for row in side.covariance.tolist()
        ]
        initial |= dict(zip(side.traits, side.types[0].tolist(), strict=True))
        derivatives |= dict(zip(side.traits, _kept_within(side, velocity), strict=True))
        for trait, low, high in zip(side.traits, *side.bounds.tolist(), strict=True):
            for bound, outside in ((low, ("<", trait, low)), (high, ("<", high, trait))):
                forced += [Channel("bound", True, outside, (Effect(trait, bound, True),))] * math.isfinite(bound)
    living: list[list[Living]] = [[(("max", n, 0.0), prey.traits)], [(h, predators.traits)] * hunted]
    try:
        return _solve(point, number, initial or {"nothing": 0.0}, derivatives, living, tuple(forced), living_on)
    except RunError as error:
        raise RunError(f"The canonical equation cannot be followed. {error}") from None
