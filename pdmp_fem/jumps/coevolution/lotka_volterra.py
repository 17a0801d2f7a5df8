"""Where a Lotka–Volterra system z′ = z (growth − matrix z) comes to rest: by Lemke's method, or by integration.

An equilibrium that no absent type can invade solves a linear complementarity problem:
z ≥ 0, w = matrix z − growth ≥ 0, and z · w = 0.
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import factorise, solve
from pdmp_fem.compiled.kernels import kernel, on_demand, scalar_entry
from pdmp_fem.flows.ode.tableaux import RODAS4_A, RODAS4_C, RODAS4_GAMMA, stage_sum

_STEPS = 20_000


class LotkaVolterra(NamedTuple):
    """A system and its workspace, of which the first `size` rows are in use. `densities` holds the equilibrium."""

    growth: Floats
    matrix: Floats
    densities: Floats
    tableau: Floats
    basis: Integers
    factors: Floats
    powers: Floats
    pivots: Integers
    vectors: Floats


def new_lotka_volterra(capacity: int) -> LotkaVolterra:
    growth, densities = np.zeros((2, capacity))
    matrix, factors = np.zeros((2, capacity, capacity))
    basis, pivots = np.zeros((2, capacity), np.int64)
    tableau, powers = np.zeros((capacity, 2 * capacity + 2)), np.zeros((2, capacity, capacity))
    return LotkaVolterra(growth, matrix, densities, tableau, basis, factors, powers, pivots, np.zeros((10, capacity)))


@kernel
def _pivot(tableau: Floats, size: int, row: int, column: int) -> None:
    entry = tableau[row, column]
    for j in range(2 * size + 2):
        tableau[row, j] /= entry
    for i in range(size):
        factor = tableau[i, column]
        if i != row and factor != 0:
            for j in range(2 * size + 2):
                tableau[i, j] -= factor * tableau[row, j]


@kernel
def _blocking_row(system: LotkaVolterra, size: int, column: int) -> int:
    """The minimum ratio test. Ties go to the artificial variable, or else are broken lexicographically."""
    tableau, best = system.tableau, -1
    for i in range(size):
        if tableau[i, column] > 1e-13:
            better = best < 0
            for j in range(-1, size if best >= 0 else -1):
                at = 2 * size + 1 if j < 0 else j
                ours, theirs = tableau[i, at] / tableau[i, column], tableau[best, at] / tableau[best, column]
                tied = abs(ours - theirs) <= 1e-14 * (abs(ours) + abs(theirs)) + 1e-300
                if not tied or 2 * size in (system.basis[i], system.basis[best]):
                    better = system.basis[i] == 2 * size if tied else ours < theirs
                    break
            best = i if better else best
    return best


@kernel
def lemke(system: LotkaVolterra, size: int) -> bool:
    """Lemke's method, which finds a solution if each prey competes with itself and each predator dies."""
    tableau, basis, scales, row = system.tableau, system.basis, system.vectors[0], 0
    # Rows and columns are scaled to entries of order 1. The columns are w, z, the artificial variable, and −growth.
    for j in range(size):
        scales[j] = 1e-300
        for i in range(size):
            scales[j] = max(scales[j], abs(system.matrix[i, j]))
    for i in range(size):
        weight = 1e-300 + abs(system.growth[i])
        for j in range(size):
            weight = max(weight, abs(system.matrix[i, j]) / scales[j])
        for j in range(size):
            tableau[i, j], tableau[i, size + j] = i == j, -system.matrix[i, j] / scales[j] / weight
        tableau[i, 2 * size], tableau[i, 2 * size + 1], basis[i] = -1 / weight, -system.growth[i] / weight, i
        row = i if system.growth[i] >= system.growth[row] else row
    entering = 2 * size
    for _ in range(100 * size + 1000 if size and system.growth[row] > 0 else 0):
        _pivot(tableau, size, row, entering)
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * size:
            break
        entering = leaving + size if leaving < size else leaving - size
        row = _blocking_row(system, size, entering)
        if row < 0:
            return False
    for i in range(size):
        system.densities[i] = 0.0
    for i in range(size):
        if size <= basis[i] < 2 * size:
            system.densities[basis[i] - size] = max(tableau[i, 2 * size + 1], 0.0) / scales[basis[i] - size]
    return _is_saturated(system, size, system.densities)


@kernel
def _is_saturated(system: LotkaVolterra, size: int, densities: Floats) -> bool:
    """Whether the densities are a saturated equilibrium: each type's growth rate is 0 if present, else at most 0."""
    saturated = True
    for i in range(size):
        rate, terms = system.growth[i], abs(system.growth[i])
        for j in range(size):
            rate -= system.matrix[i, j] * densities[j]
            terms += abs(system.matrix[i, j]) * densities[j]
        saturated &= (abs(rate) if densities[i] > 0 else rate) <= 1e-9 * terms
    return saturated


@kernel
def is_monotone(system: LotkaVolterra, size: int) -> bool:
    """Whether matrix + matrixᵀ has no negative eigenvalue. Then the system has a Lyapunov function."""
    factors = system.factors
    for i in range(size):
        for j in range(i + 1):
            entry = system.matrix[i, j] + system.matrix[j, i]
            if abs(entry) < 1e-14 * abs(system.matrix[i, j]):
                entry = 0.0
            entry = entry * (1 + 1e-10) + 1e-300 if i == j else entry
            for k in range(j):
                entry -= factors[i, k] * factors[j, k]
            if i == j and not entry > 0:
                return False
            factors[i, j] = np.sqrt(entry) if i == j else entry / factors[j, j]
    return True


@kernel
def _is_stable(system: LotkaVolterra, size: int, densities: Floats) -> bool:
    """Whether the equilibrium is stable among the types present: the Jacobian's Cayley transform has powers → 0."""
    now, squared, pace = system.powers[0], system.powers[1], 1e-300
    for i in range(size):
        pace = max(pace, abs(system.growth[i]))
    for i in range(size):
        for j in range(size):
            entry = system.matrix[i, j] * densities[j] / pace if densities[i] > 0 else 1.0 * (i == j)
            system.factors[i, j], now[j, i] = (i == j) + entry, (i == j) - entry
    factorise(system.factors, system.pivots[:size])
    for j in range(size):
        solve(system.factors, system.pivots[:size], now[j])
    for _ in range(40):
        largest = 0.0
        for i in range(size):
            for j in range(size):
                squared[i, j] = 0.0
                for k in range(size):
                    squared[i, j] += now[i, k] * now[k, j]
                largest = max(largest, abs(squared[i, j]))
        now, squared = squared, now
        if not 1e-6 < largest < 1e50:
            break
    return bool(largest <= 1e-6)


@kernel
def _has_settled(system: LotkaVolterra, size: int, logs: Floats) -> bool:
    """Whether the state is within 1% of a stable, saturated equilibrium. If so, that is put in `densities`."""
    found, top = system.vectors[9], -np.inf
    for i in range(size):
        top = max(top, logs[i])
    for i in range(size):
        present = logs[i] > max(top - 20, -200)
        found[i] = system.growth[i] * present
        for j in range(size):
            system.factors[i, j] = system.matrix[i, j] if present else 1.0 * (i == j)
    factorise(system.factors, system.pivots[:size])
    solve(system.factors, system.pivots[:size], found)
    near = True
    for i in range(size):
        found[i] *= logs[i] > max(top - 20, -200)
        near &= abs(np.exp(logs[i]) - found[i]) < 0.01 * found[i] or not logs[i] > max(top - 20, -200)
    if near and _is_saturated(system, size, found) and _is_stable(system, size, found):
        for i in range(size):
            system.densities[i] = found[i]
        return True
    return False


@on_demand
def integrate_to_rest(system: LotkaVolterra, size: int) -> bool:
    """Integrate from `densities` by Hairer and Wanner's RODAS4, in logarithms, and return whether they settle."""
    stages, logs, trial, step = system.vectors, system.vectors[7], system.vectors[8], 1e-6
    for i in range(size):
        logs[i] = np.log(max(system.densities[i], 1e-300))
    for count in range(_STEPS):
        if count % 8 == 0 and _has_settled(system, size, logs):
            return True
        for j in range(size):
            density = np.exp(logs[j])
            for i in range(size):
                system.factors[i, j] = (i == j) / (RODAS4_GAMMA * step) + system.matrix[i, j] * density
        factorise(system.factors, system.pivots[:size])
        for stage in range(6):
            for i in range(size):
                trial[i] = np.exp(logs[i] + stage_sum(RODAS4_A[stage], stages, stage, i))
            for i in range(size):
                stages[stage, i] = system.growth[i] + stage_sum(RODAS4_C[stage], stages, stage, i) / step
                for j in range(size):
                    stages[stage, i] -= system.matrix[i, j] * trial[j]
            solve(system.factors, system.pivots[:size], stages[stage])
        error = 1e-10
        for i in range(size):
            ratio = abs(stages[5, i]) / (1e-6 * (1 + abs(logs[i])))
            error = max(error, ratio) if ratio == ratio else np.inf
        for i in range(size if error <= 1 else 0):
            logs[i] += stage_sum(RODAS4_A[5], stages, 5, i) + stages[5, i]
        step = min(step * min(5.0, max(0.1, 0.9 * error**-0.25)), 1e15)
    return False


@scalar_entry
def find_equilibrium(system: LotkaVolterra, by_flow: bool) -> bool:
    """Put a saturated equilibrium in `densities`, by integration or by Lemke's method. Returns whether one is found."""
    return integrate_to_rest(system, len(system.growth)) if by_flow else lemke(system, len(system.growth))
