"""`mean-field`: Bansaye and Cloez's limit as the scales grow, in logarithms, so that no density underflows."""

import math
from functools import partial

import numpy as np
from scipy.integrate import LSODA

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import RunError
from pdmp_fem.flows.lsoda import using_lsoda
from pdmp_fem.jumps.deterministic import LARGEST_LOG, LATEST, Integration
from pdmp_fem.jumps.outcomes import RUNNING
from pdmp_fem.jumps.stopping import stop_condition
from pdmp_fem.models.foraging.reading import SERIES, Point
from pdmp_fem.models.foraging.responses import Responses
from pdmp_fem.models.plain import solution_piece
from pdmp_fem.results.piece import Piece, of_point

_STEPS = 300_000
_LEAST_LOG = -60.0  # Of the prey, relative to their start. Under it, φ/x and ψ are taken to have reached their limits.
_SUDDEN = 1e-10  # Prey that would all be eaten in this share of the time so far are gone.


class _Limit:
    def __init__(self, point: Point) -> None:
        self.point, self.responses = point, Responses(point)
        self.present = np.array([point.prey, point.predators]) > 0
        self.floor = _LEAST_LOG + math.log(point.prey or 1)

    def level(self, logs: Floats) -> float:
        return math.exp(min(max(logs[0], self.floor), LARGEST_LOG)) * bool(self.present[0])

    def rhs(self, _: float, logs: Floats) -> Floats:
        prey, predators = self.level(logs), math.exp(min(logs[1], LARGEST_LOG)) * self.present[1]
        response = self.responses.required(prey) if self.present[1] else None
        eaten = predators * response.phi / prey if response and prey else 0.0
        growth = [self.point.birth - self.point.death - eaten, response.psi if response else 0.0]
        return np.asarray(np.clip(growth, -1e30, 1e30) * self.present)

    def series(self, logs: Floats, shares: bool = True) -> Floats:
        densities = np.exp(logs) * self.present
        needed = shares and self.present[1]
        searching = [self.responses.required(self.level(row)).searching if needed else 0.0 for row in logs]
        return np.column_stack([densities, densities[:, 1] * searching])


@using_lsoda()
def mean_field(point: Point, number: int, ages: Floats, levels: Floats) -> Piece:
    limit, settings = _Limit(point), point.settings
    limit.responses.required(point.prey or 1.0)
    accuracy, end = max(settings.tolerance / 1000, 1e-12), min(settings.until, LATEST)
    begin, saved = partial(LSODA, limit.rhs, t_bound=end, rtol=1e-13, atol=accuracy), list[Floats]()
    solver = begin(0.0, np.log(np.array([point.prey, point.predators]) + ~limit.present))
    watched = partial(limit.series, shares="searching" in str(point.stop))
    run = Integration(solver, settings, stop_condition(point.stop, [], list(SERIES)), watched)
    for _ in range(_STEPS):
        saved += list(limit.series(run.step(limit.present)))
        if run.status != RUNNING:
            break
        if _about_to_vanish(limit, run.solver.y, run.time):
            limit.present[0] = False
            run.solver = begin(run.time, run.solver.y)
    else:
        raise RunError(f"The limit took {_STEPS:,} steps to reach t = {run.time:.6g}. Give an earlier run.until.")
    piece = solution_piece(number, SERIES, np.array(saved), run.status, run.time)
    density = [limit.responses.age_density(max(x, 1e-26 * point.prey) * (x > 0), y, ages) for x, y, _ in saved]
    piece.variables["age_density"] = of_point(density, "The predators' density by age", "time", "state", "age")
    piece.variables |= limit.responses.table(levels)
    return piece


def _about_to_vanish(limit: _Limit, logs: Floats, time: float) -> bool:
    """Whether the prey are all but gone, as they are in a finite time if captures do not slow as they fall."""
    if not limit.present.all() or (fall := -limit.rhs(time, logs)[0]) * time * _SUDDEN < 1:
        return False
    return bool(-limit.rhs(time, logs - [1, 0])[0] > 1.01 * fall or (logs[0] < limit.floor + 1 and fall > 1e20))
