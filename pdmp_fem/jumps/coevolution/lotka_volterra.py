"""Where a Lotka–Volterra system z′ = z (growth − matrix z) comes to rest.

An equilibrium that no absent type can invade solves a linear complementarity problem:
z ≥ 0, w = matrix z − growth ≥ 0, and z · w = 0.
"""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import factorise, solve
from pdmp_fem.compiled.kernels import kernel, scalar_entry
from pdmp_fem.flows.ode.tableaux import COUPLING, DIAGONAL, STIFF_WEIGHTS, stage_sum

_STEPS = 20_000


class Ecology(NamedTuple):
    """Room for a system, of which the first `size` rows are in use. `densities` holds the answer."""

    growth: Floats
    matrix: Floats
    densities: Floats
    tableau: Floats
    basis: Integers
    factors: Floats
    powers: Floats
    pivots: Integers
    vectors: Floats


def new_ecology(room: int) -> Ecology:
    return Ecology(
        np.zeros(room),
        np.zeros((room, room)),
        np.zeros(room),
        np.zeros((room, 2 * room + 2)),
        np.zeros(room, np.int64),
        np.zeros((room, room)),
        np.zeros((2, room, room)),
        np.zeros(room, np.int64),
        np.zeros((10, room)),
    )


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
def _blocking_row(ecology: Ecology, size: int, column: int) -> int:
    """The least ratio. Ties go to the artificial variable, or else are broken lexically, so that it cannot cycle."""
    tableau, best = ecology.tableau, -1
    for i in range(size):
        if tableau[i, column] > 1e-13:
            better = best < 0
            for j in range(-1, size if best >= 0 else -1):
                at = 2 * size + 1 if j < 0 else j
                ours, theirs = tableau[i, at] / tableau[i, column], tableau[best, at] / tableau[best, column]
                tied = abs(ours - theirs) <= 1e-14 * (abs(ours) + abs(theirs)) + 1e-300
                if not tied or 2 * size in (ecology.basis[i], ecology.basis[best]):
                    better = ecology.basis[i] == 2 * size if tied else ours < theirs
                    break
            best = i if better else best
    return best


@kernel
def lemke(ecology: Ecology, size: int) -> bool:
    """Lemke's method, which finds a solution if each prey competes with itself and each predator dies."""
    tableau, basis, scales, row = ecology.tableau, ecology.basis, ecology.vectors[0], 0
    # Rows and columns are scaled to entries of order 1. The columns are w, z, the artificial variable, and −growth.
    for j in range(size):
        scales[j] = 1e-300
        for i in range(size):
            scales[j] = max(scales[j], abs(ecology.matrix[i, j]))
    for i in range(size):
        weight = 1e-300 + abs(ecology.growth[i])
        for j in range(size):
            weight = max(weight, abs(ecology.matrix[i, j]) / scales[j])
        for j in range(size):
            tableau[i, j], tableau[i, size + j] = i == j, -ecology.matrix[i, j] / scales[j] / weight
        tableau[i, 2 * size], tableau[i, 2 * size + 1], basis[i] = -1 / weight, -ecology.growth[i] / weight, i
        row = i if ecology.growth[i] >= ecology.growth[row] else row
    entering = 2 * size
    for _ in range(100 * size + 1000 if size and ecology.growth[row] > 0 else 0):
        _pivot(tableau, size, row, entering)
        leaving, basis[row] = basis[row], entering
        if leaving == 2 * size:
            break
        entering = leaving + size if leaving < size else leaving - size
        row = _blocking_row(ecology, size, entering)
        if row < 0:
            return False
    for i in range(size):
        ecology.densities[i] = 0.0
    for i in range(size):
        if size <= basis[i] < 2 * size:
            ecology.densities[basis[i] - size] = max(tableau[i, 2 * size + 1], 0.0) / scales[basis[i] - size]
    return _is_saturated(ecology, size, ecology.densities)


@kernel
def _is_saturated(ecology: Ecology, size: int, densities: Floats) -> bool:
    saturated = True
    for i in range(size):
        rate, terms = ecology.growth[i], abs(ecology.growth[i])
        for j in range(size):
            rate -= ecology.matrix[i, j] * densities[j]
            terms += abs(ecology.matrix[i, j]) * densities[j]
        saturated &= (abs(rate) if densities[i] > 0 else rate) <= 1e-9 * terms
    return saturated


@kernel
def is_monotone(ecology: Ecology, size: int) -> bool:
    """Whether matrix + matrixᵀ has no negative eigenvalue. Then the system has a Lyapunov function."""
    factors = ecology.factors
    for i in range(size):
        for j in range(i + 1):
            entry = ecology.matrix[i, j] + ecology.matrix[j, i]
            if abs(entry) < 1e-14 * abs(ecology.matrix[i, j]):
                entry = 0.0
            entry = entry * (1 + 1e-10) + 1e-300 if i == j else entry
            for k in range(j):
                entry -= factors[i, k] * factors[j, k]
            if i == j and not entry > 0:
                return False
            factors[i, j] = np.sqrt(entry) if i == j else entry / factors[j, j]
    return True


@kernel
def _is_stable(ecology: Ecology, size: int, densities: Floats) -> bool:
    """Among the types that are present: whether the powers of the Jacobian's Cayley transform vanish."""
    now, squared, pace = ecology.powers[0], ecology.powers[1], 1e-300
    for i in range(size):
        pace = max(pace, abs(ecology.growth[i]))
    for i in range(size):
        for j in range(size):
            entry = ecology.matrix[i, j] * densities[j] / pace if densities[i] > 0 else 1.0 * (i == j)
            ecology.factors[i, j], now[j, i] = (i == j) + entry, (i == j) - entry
    factorise(ecology.factors, ecology.pivots[:size])
    for j in range(size):
        solve(ecology.factors, ecology.pivots[:size], now[j])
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
def _has_settled(ecology: Ecology, size: int, logs: Floats) -> bool:
    """Whether it is within 1% of a stable equilibrium of the types that are not faint, which no other can invade."""
    found, top = ecology.vectors[9], -np.inf
    for i in range(size):
        top = max(top, logs[i])
    for i in range(size):
        present = logs[i] > max(top - 20, -200)
        found[i] = ecology.growth[i] * present
        for j in range(size):
            ecology.factors[i, j] = ecology.matrix[i, j] if present else 1.0 * (i == j)
    factorise(ecology.factors, ecology.pivots[:size])
    solve(ecology.factors, ecology.pivots[:size], found)
    near = True
    for i in range(size):
        found[i] *= logs[i] > max(top - 20, -200)
        near &= abs(np.exp(logs[i]) - found[i]) < 0.01 * found[i] or not logs[i] > max(top - 20, -200)
    if near and _is_saturated(ecology, size, found) and _is_stable(ecology, size, found):
        for i in range(size):
            ecology.densities[i] = found[i]
        return True
    return False


@kernel
def follow(ecology: Ecology, size: int) -> bool:
    """From `densities`, by RODAS in logarithms, until it settles. If it does not, `densities` is of no use."""
    stages, logs, trial, step = ecology.vectors, ecology.vectors[7], ecology.vectors[8], 1e-6
    for i in range(size):
        logs[i] = np.log(max(ecology.densities[i], 1e-300))
    for count in range(_STEPS):
        if count % 8 == 0 and _has_settled(ecology, size, logs):
            return True
        for j in range(size):
            density = np.exp(logs[j])
            for i in range(size):
                ecology.factors[i, j] = (i == j) / (DIAGONAL * step) + ecology.matrix[i, j] * density
        factorise(ecology.factors, ecology.pivots[:size])
        for stage in range(6):
            for i in range(size):
                trial[i] = np.exp(logs[i] + stage_sum(STIFF_WEIGHTS[stage], stages, stage, i))
            for i in range(size):
                stages[stage, i] = ecology.growth[i] + stage_sum(COUPLING[stage], stages, stage, i) / step
                for j in range(size):
                    stages[stage, i] -= ecology.matrix[i, j] * trial[j]
            solve(ecology.factors, ecology.pivots[:size], stages[stage])
        error = 1e-10
        for i in range(size):
            ratio = abs(stages[5, i]) / (1e-6 * (1 + abs(logs[i])))
            error = max(error, ratio) if ratio == ratio else np.inf
        for i in range(size if error <= 1 else 0):
            logs[i] += stage_sum(STIFF_WEIGHTS[5], stages, 5, i) + stages[5, i]
        step = min(step * min(5.0, max(0.1, 0.9 * error**-0.25)), 1e15)
    return False


@scalar_entry
def find_equilibrium(ecology: Ecology, by_flow: bool) -> bool:
    return follow(ecology, len(ecology.growth)) if by_flow else lemke(ecology, len(ecology.growth))
