"""`stationary`: the origin, and a point for each root of ψ, with their stability."""

from itertools import pairwise

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from pdmp_fem.arrays import Floats
from pdmp_fem.models.foraging.reading import Point
from pdmp_fem.models.foraging.responses import Responses
from pdmp_fem.results.piece import Note, Piece, of_point

_DECADES, _LEVELS = 9, 1501
_NEUTRAL = 1e-6  # What differences can tell from 0.
_ABOUT = {
    "prey": "The prey's density",
    "predators": "The predators' density",
    "searching": "That of those who search",
    "leading_eigenvalue": "The largest real part of the Jacobian's eigenvalues",
    "frequency": "Its imaginary part",
}


def prey_at_balance(point: Point, responses: Responses) -> tuple[list[float], list[str]]:
    """The roots of ψ, with any doubts. A dip towards 0 between two levels is searched for a close pair."""
    levels = (point.prey or 1.0) * np.logspace(-_DECADES, _DECADES, _LEVELS)
    found = [responses(level) for level in levels]
    psi, doubts = np.array([response.psi for response in found]), []
    if problem := next((response.problem for response in found if response.problem), None):
        doubts.append(f"Equilibria were not sought at all prey densities. {problem}")

    def value(level: float) -> float:
        return responses(level).psi

    size = np.abs([value(levels[_LEVELS // 2] * factor) for factor in (0.1, 1, 10)])
    noise = 1e-11 * np.fmax.reduce(size)
    signs = np.where(np.abs(psi) > noise, np.sign(psi), 0 * psi)
    clear = np.flatnonzero(signs != 0)
    if not len(clear) or np.diff(clear).max(initial=0) > 4:
        doubts.append(
            "ψ is 0 over a whole range of prey, where every density has an equilibrium. Those are not listed."
        )
    brackets = [(levels[a], levels[b]) for a, b in pairwise(clear) if signs[a] * signs[b] < 0]
    roots = []
    for k in range(1, _LEVELS - 1):
        side, (before, here, after) = signs[k - 1], signs[k - 1] * psi[k - 1 : k + 2]
        is_minimum = -noise <= here < before - noise and here <= after
        if side * signs[k + 1] > 0 and is_minimum and here < before + after - 2 * here:
            span = levels[k - 1], levels[k + 1]
            dip = minimize_scalar(lambda x, side=side: side * value(x), bounds=span, options={"xatol": 1e-12 * span[0]})
            brackets += [(span[0], dip.x), (dip.x, span[1])] * bool(dip.fun < -noise)
            roots += [dip.x] * bool(abs(dip.fun) <= noise)
    for low, high in brackets:
        root = brentq(value, low, high, xtol=1e-15 * low, rtol=1e-14)
        if abs(value(root)) <= 1e-4 * max(abs(value(low)), abs(value(high))):
            roots.append(root)
        else:
            doubts.append(f"ψ jumps across 0 at prey = {root:.6g}, which is not listed as an equilibrium.")
    return sorted(roots), doubts


def _elasticities(responses: Responses, prey: float) -> Floats:
    """x φ′ and x ψ′, by differences of order 4."""
    values = np.array([responses(prey * (1 + 1e-3 * k))[:2] for k in (-2, -1, 1, 2)])
    return np.asarray(np.array([1, -8, 8, -1]) @ values / 12e-3)


def stationary(point: Point, number: int, levels: Floats) -> Piece:
    responses, growth = Responses(point), point.birth - point.death
    responses.required(point.prey or 1.0)
    roots, doubts = prey_at_balance(point, responses)
    alone = responses(0).psi
    rows = [[0.0, 0.0, 0.0, max(growth, alone), 0.0]]
    if growth == 0:
        doubts.append("The prey's births balance their deaths, so every density of prey alone is an equilibrium.")
    if alone == 0:
        doubts.append(
            "Predators neither grow nor decline without prey, so every density of them alone is an equilibrium."
        )
    for prey in roots if growth > 0 else []:
        response, (capture, gain) = responses(prey), _elasticities(responses, prey)
        if response.phi > 0:
            damping = 1 - capture / response.phi
            trace = growth * damping * (abs(damping) > _NEUTRAL)
            gain *= abs(gain) > _NEUTRAL * abs(responses(2 * prey).psi)
            leading = trace / 2 + np.sqrt(complex(trace**2 / 4 - growth * gain))
            predators = growth * prey / response.phi
            rows.append([prey, predators, predators * response.searching, leading.real + 0.0, abs(leading.imag)])
    table = np.array(rows).T
    variables = {name: of_point(table[k], about, "equilibrium") for k, (name, about) in enumerate(_ABOUT.items())}
    variables["stable"] = of_point((table[3] < 0).astype(np.int8), "1 if that real part is below 0", "equilibrium")
    notes = [Note(number, doubt[:20], doubt) for doubt in doubts]
    return Piece("solved", [number], variables | responses.table(levels), {"equilibrium": 0}, notes=notes)
