"""`canonical`: Dieckmann and Law's canonical equation of adaptive dynamics, for one prey and one predator.

x′ = ½ K p γ n ∇s and y′ = ½ K P Γ h ∇F, where n and h are the two resident types' equilibrium densities.
"""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.formulas.algebra import combine, derivative, replace, times, total
from pdmp_fem.formulas.expression import Expression, evaluate, names
from pdmp_fem.models.coevolution.limits import Living, solve
from pdmp_fem.models.coevolution.reading import OTHER, Point, Side
from pdmp_fem.models.hybrid.channels import Channel, Effect
from pdmp_fem.results.piece import Note, Piece

# Predators may dwindle for ever. They are lost once the prey are within this share of too few.
_LOST = 1e-7
_SLACK = 1e-12
_PREY, _PREDATORS = "resident prey", "resident predators"


class Residents(NamedTuple):
    """The residents' equilibrium densities. The predators, or the prey if alone, persist while supply > need."""

    prey: Expression
    predators: Expression
    supply: Expression
    need: Expression


def _residents(rates: dict[str, Expression], hunted: bool) -> Residents:
    birth, death, crowding = (rates[f"prey.{key}"] for key in ("birth", "death", "competition"))
    net = combine("-", birth, death)
    if not hunted:
        return Residents(("/", net, crowding), 0.0, birth, death)
    predation, loss = rates["predators.predation"], rates["predators.death"]
    gain = times(rates["predators.conversion"], predation)
    supply, need, level = times(gain, net), times(1 + _LOST, crowding, loss), ("/", loss, gain)
    predators = ("/", ("-", net, times(crowding, level)), predation)
    alive = ("<", need, supply)
    return Residents(("where", alive, level, ("/", net, crowding)), ("where", alive, predators, 0.0), supply, need)


def _clipped_traits(point: Point) -> dict[str, Expression]:
    """The residents' traits, kept just inside their bounds, on which a formula's derivative may be infinite."""
    seen: dict[str, Expression] = {}
    for side in point.sides:
        steps = np.sqrt(np.diag(side.covariance)).tolist()
        for trait, low, high, step in zip(side.traits, *side.bounds.tolist(), steps, strict=True):
            seen[trait] = trait
            for bound, operation, inwards in ((low, "max", _SLACK), (high, "min", -_SLACK)):
                if step and math.isfinite(bound):
                    seen[trait] = (operation, seen[trait], bound + inwards * (abs(bound) + step))
    return seen | {trait + OTHER: seen[trait] for trait in point.sides[0].traits}


def _projected_velocity(side: Side, velocity: list[Expression], k: int) -> Expression:
    """Trait k's part of the nearest velocity that keeps the bounds, in the metric of the mutants' covariance.

    If the nearest one that ignores a bound crosses it, then that bound holds its trait. So they are tried in turn.
    """

    def nearest(bounded: list[int], velocity: list[Expression], covariance: Floats) -> list[Expression]:
        if not bounded:
            return velocity
        j, *rest = bounded
        free = nearest(rest, velocity, covariance)
        if covariance[j, j] <= 1e-12 * side.covariance[j, j]:
            return free
        slopes, (low, high), trait = covariance[j] / covariance[j, j], side.bounds[:, j].tolist(), side.traits[j]
        given = [combine("-", v, times(slope, velocity[j])) for v, slope in zip(velocity, slopes.tolist(), strict=True)]
        given[j] = 0.0
        left = covariance - np.outer(slopes, covariance[j])
        left[:, j] = 0.0
        held = nearest(rest, given, left)
        at_high, at_low = ("<=", high, trait), ("<=", trait, low)
        outwards = combine("-", at_high if high < math.inf else 0.0, at_low if low > -math.inf else 0.0)
        crosses = combine("<", 0.0, times(outwards, free[j]))
        return [combine("where", crosses, *pair) for pair in zip(held, free, strict=True)]

    return nearest(side.bounded_with(k), velocity, side.covariance)[k]


def _returns_to_bounds(side: Side) -> list[Channel]:
    return [
        Channel("bound", True, outside, (Effect(trait, bound, True),))
        for trait, low, high in zip(side.traits, *side.bounds.tolist(), strict=True)
        for bound, outside in ((low, ("<", trait, low)), (high, ("<", high, trait)))
        if math.isfinite(bound)
    ]


def _fitnesses(rates: dict[str, Expression]) -> tuple[Expression, Expression]:
    predation = rates["predators.predation"]
    losses = total([rates["prey.death"], times(rates["prey.competition"], _PREY), times(predation, _PREDATORS)])
    gains = times(rates["predators.conversion"], predation, _PREY)
    return combine("-", rates["prey.birth"], losses), combine("-", gains, rates["predators.death"])


def canonical(point: Point, number: int) -> Piece:
    hunted, seen = bool(point.sides[1].densities.any()), _clipped_traits(point)
    sides = point.sides[: 1 + hunted]
    formulas = {key: formula for key, formula in point.formulas.items() if hunted or key.startswith("prey")}
    rates = {key: replace(formula, seen) for key, formula in formulas.items()}
    residents = _residents(rates, hunted)
    seen |= {_PREY: residents.prey, _PREDATORS: residents.predators}
    initial, derivatives = dict[str, float](), dict[str, Expression]()
    for side, fitness, density in zip(sides, _fitnesses(point.rates), residents, strict=False):
        gradient = [replace(derivative(fitness, trait), seen, simplify=not hunted) for trait in side.traits]
        pace = times(point.scale / 2, rates[f"{side.key}.mutation.probability"], density)
        velocity = [
            times(pace, total([times(*pair) for pair in zip(row, gradient, strict=True)]))
            for row in side.covariance.tolist()
        ]
        initial |= dict(zip(side.traits, side.types[0].tolist(), strict=True))
        derivatives |= {trait: _projected_velocity(side, velocity, k) for k, trait in enumerate(side.traits)}
    # Each is positive where its key is out of range.
    excesses: dict[str, Expression] = {
        key: ("*", rate, ("-", rate, 1.0)) if key.endswith("probability") else ("negative", rate)
        for key, rate in rates.items()
        if names(rate)
    }
    ends: list[Expression] = [("<=", residents.supply, residents.need), *(("<", _SLACK, e) for e in excesses.values())]
    prey: Living = ("max", residents.prey, 0.0), sides[0].traits
    living: list[list[Living]] = [[prey], [(residents.predators, sides[-1].traits)] * hunted]
    forced = tuple(channel for side in sides for channel in _returns_to_bounds(side))
    try:
        piece, end, traits = solve(point, number, initial or {"nothing": 0.0}, derivatives, living, forced, ends)
    except RunError as error:
        raise RunError(f"The canonical equation cannot be followed. {error}") from None
    last = {name: values[-1] for name, values in traits.items()}
    _require_in_range(excesses, last, end)
    if end >= 0 and evaluate(residents.supply, last) <= evaluate(residents.need, last) * (1 + 1e-9) + 1e-300:
        text = f"The canonical equation stops at t = {end:.6g}, as the {sides[-1].key} can no longer live."
        piece.notes.append(Note(number, "lost", f"{text} The series keep that state."))
    traits |= {trait + OTHER: traits[trait] for trait in sides[0].traits}
    if poles := [key for key, formula in formulas.items() if not np.isfinite(evaluate(formula, traits)).all()]:
        text = f"{poles[0]} is not finite at a bound that the traits reach, so the densities there mean nothing."
        piece.notes.append(Note(number, "pole", f"{text} Move that bound inwards."))
    piece.notes += [
        Note(number, f"bound {side.key}", text) for side in sides if (text := _boundary_warning(side, traits))
    ]
    return piece


def _require_in_range(excesses: dict[str, Expression], last: dict[str, float], end: float) -> None:
    for key, excess in excesses.items():
        if evaluate(excess, last) > _SLACK / 2:
            where = ", ".join(f"{name} = {last[name]:.6g}" for name in sorted(names(excess)))
            raise RunError(
                f"{key} {'leaves 0 to 1' if key.endswith('probability') else 'turns negative'} at t = {end:.6g}, with "
                f"{where}. Give the traits bounds, or guard the formula."
            )


def _boundary_warning(side: Side, traits: dict[str, Floats]) -> str:
    """A warning, if a trait is held at its bound while others move; or "".

    Every mutant of a type at a bound steps inwards, against selection, and so fewer take hold.
    """
    for k, trait in enumerate(side.traits):
        held = np.isin(traits[trait], side.bounds[:, k])
        held = held[1:] & held[:-1]
        if side.covariance[k, k] and any(np.diff(traits[other])[held].any() for other in side.traits):
            return (
                f"{trait} waits at its bound while other traits move. There, rare mutants move them more slowly than "
                "the canonical equation does, however small their steps. Compare with method = 'substitution'."
            )
    return ""
