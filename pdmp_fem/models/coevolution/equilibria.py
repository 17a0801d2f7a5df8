"""Saturated equilibria of a Lotka–Volterra system (Hofbauer and Sigmund), which no type can invade; and uniqueness."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError
from pdmp_fem.jumps.coevolution.lotka_volterra import find_equilibrium, new_lotka_volterra
from pdmp_fem.models.coevolution.reading import Point, rates_of_types

_ZERO = 1e-9
_NODES, _CANDIDATES = 5000, 20


class System(NamedTuple):
    """The Lotka–Volterra system z′ = z (growth − matrix z). Its first `prey` types are the prey."""

    growth: Floats
    matrix: Floats
    prey: int

    def fitness(self, densities: Floats) -> Floats:
        """Each type's growth rate at these densities. One that is 0 but for rounding is exactly 0."""
        rates = self.growth - self.matrix @ densities
        return np.where(np.abs(rates) > _ZERO * (np.abs(self.growth) + np.abs(self.matrix) @ densities), rates, 0.0)

    def leading_eigenvalue(self, densities: Floats) -> float:
        """The largest real part of the Jacobian's eigenvalues, at this equilibrium."""
        present, fitness = densities > 0, self.fitness(densities)
        values = np.linalg.eigvals(-densities[present, None] * self.matrix[np.ix_(present, present)])
        parts = np.where(np.abs(values.real) > 1e-12 * np.abs(values).max(initial=0), values.real, 0.0)
        return float(max([*parts, *fitness[~present]]))


def system_of(point: Point, prey: Floats, predators: Floats) -> System:
    rates, d, m = rates_of_types(point, prey, predators), len(prey), len(predators)
    matrix, predation = np.zeros((d + m, d + m)), rates["predators.predation"][:, 0]
    matrix[:d, :d], matrix[:d, d:] = rates["prey.competition"][..., 0], predation
    matrix[d:, :d] = -(rates["predators.conversion"][:, 0] * predation).T
    growth = np.zeros(d + m)
    growth[:d], growth[d:] = (rates["prey.birth"] - rates["prey.death"])[:, 0, 0], -rates["predators.death"][0, 0]
    return System(growth, matrix, d)


def _solved(system: System, start: Floats | None = None) -> Floats | None:
    """An equilibrium that no type can invade, or None: by Lemke's method; or by the flow, from a start."""
    problem = new_lotka_volterra(len(system.growth))
    problem.growth[:] = system.growth
    problem.matrix[:] = system.matrix
    problem.densities[:] = 0 if start is None else start
    if not find_equilibrium(problem, start is not None):
        return None
    return np.where(problem.densities > 1e-14 * problem.densities.max(), problem.densities, 0.0)


def equilibrium(system: System) -> Floats:
    densities = _solved(system)
    if densities is None:
        densities = _solved(system, np.full(len(system.growth), 1e-3))
    if densities is None:
        raise StudyError(
            "prey.competition: no equilibrium was found, as some type can grow without bound. Let each prey compete "
            "with its own type, and each predator die."
        )
    return densities


def _is_monotone(system: System) -> bool:
    """Whether the complementarity problem is monotone, once the predators are scaled. Its solutions are then convex."""
    d, matrix = system.prey, system.matrix
    gained, eaten = -matrix[d:, :d].T, matrix[:d, d:]
    alike = np.allclose(gained * eaten.sum(axis=0), eaten * gained.sum(axis=0), rtol=1e-12, atol=0)
    values = np.linalg.eigvalsh(matrix[:d, :d] + matrix[:d, :d].T)
    return bool(alike and values[0] >= -1e-12 * values[-1])


def _is_in_continuum(system: System, densities: Floats) -> bool:
    """Whether this equilibrium is one of a continuum: the densities can move with no fitness of 0 changing."""
    from scipy.linalg import null_space
    from scipy.optimize import linprog

    level, present = system.fitness(densities) == 0, densities > 0
    block = system.matrix[np.ix_(level, level)]
    block = block / (np.abs(block).max(axis=1, keepdims=True, initial=0) + 1e-300)
    directions = null_space(block / (np.abs(block).max(axis=0, initial=0) + 1e-300), 1e-12)
    entering = directions[~present[level]]
    if not directions.size or not entering.size or np.linalg.matrix_rank(entering, 1e-9) < directions.shape[1]:
        return bool(directions.size)
    return bool(linprog(-entering.sum(axis=0), -entering, np.zeros(len(entering)), bounds=(-1, 1)).fun < -1e-6)


def _other_equilibrium(system: System, densities: Floats) -> tuple[Floats | None, bool]:
    """An equilibrium with other types, by branch and bound; and whether that search was complete."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    (growth, matrix, d), size = system, len(densities)
    with np.errstate(all="ignore"):
        # No prey outgrows its own competition, and no predator's deaths outrun what the prey can yield.
        most = np.maximum(growth[:d], 0) / np.diag(matrix)[:d]
        yields = np.nan_to_num(-matrix[d:, :d] / matrix[:d, d:].T).max(axis=1, initial=0)
        most = np.append(most, yields * (most @ np.maximum(growth[:d], 0)) / -growth[d:])
    if not np.isfinite(most).all():
        return None, False
    spans, one = np.abs(growth) + np.abs(matrix) @ most + 1e-300, np.eye(size)
    scaled, offsets = matrix * most / spans[:, None], growth / spans
    constraints = [
        LinearConstraint(np.hstack([scaled, 0 * one]), offsets, np.inf),
        LinearConstraint(np.hstack([scaled, one]), -np.inf, offsets + 1),
        LinearConstraint(np.hstack([one, -one]), -np.inf, 0),
    ]
    kinds, bounds, cost = np.repeat([0, 1], size), Bounds(0, 1), np.zeros(2 * size)
    present = densities > 0
    for _ in range(_CANDIDATES):
        constraints.append(LinearConstraint(np.append(np.zeros(size), 1 - 2 * present), 1 - present.sum(), np.inf))
        found = milp(cost, constraints=constraints, integrality=kinds, bounds=bounds, options={"node_limit": _NODES})
        if found.x is None:
            return None, found.status == 2
        present, other = found.x[size:] > 0.5, np.zeros(size)
        other[present] = np.linalg.lstsq(matrix[np.ix_(present, present)], growth[present])[0]
        rates = system.fitness(np.maximum(other, 0))
        solves = (rates <= 0).all() and not rates[other > 0].any()
        if solves and not np.allclose(other, densities, rtol=1e-6, atol=1e-9 * densities.max()):
            return np.maximum(other, 0), True
    return None, False


def chosen_equilibrium(system: System, start: Floats) -> tuple[Floats, float, str]:
    """An equilibrium; 1 if it is the only one, 0 if not and NaN if unknown; and what to tell the user."""
    densities = equilibrium(system)
    if _is_in_continuum(system, densities):
        text = "The equilibrium is not unique: it is one of a continuum, as some types are all but alike."
        return densities, 0.0, text
    other, complete = (None, True) if _is_monotone(system) else _other_equilibrium(system, densities)
    if other is None and complete:
        return densities, 1.0, ""
    reached = _solved(system, np.maximum(start, 1e-9 * max(start.max(), 1e-9)))
    which = "The one given is " + ("one of them." if reached is None else "the one that the initial densities reach.")
    distinct = other is not None or (reached is not None and not np.allclose(reached, densities, rtol=1e-6))
    text = f"The equilibrium is not unique. {which}" if distinct else "The equilibrium could not be shown to be unique."
    return densities if reached is None else reached, 0.0 if distinct else np.nan, text
