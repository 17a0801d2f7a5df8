"""A sweep of foraging as a job. Its points share their ages and their levels of prey."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError
from pdmp_fem.models.foraging.quadrature import typical_duration
from pdmp_fem.models.foraging.reading import SERIES, STATES, Point
from pdmp_fem.models.foraging.responses import Responses
from pdmp_fem.models.plain import PlainEnsemble, PlainJob
from pdmp_fem.results.piece import Piece, Variable, words

_SAMPLED_POINTS, _LEVELS = 9, 401


def _ages(points: Sequence[Point]) -> Floats:
    """The default ages of the age density: evenly spaced up to the shortest typical duration, and ever wider after."""

    def durations(*factors: float) -> list[float]:
        found = [typical_duration(phase, (p.prey or 1) * f) for p in points for phase in p.phases for f in factors]
        return [duration for duration in found if 0 < duration < math.inf] or [1.0]

    unit = float(f"{min(durations(1)):.1g}")
    span = math.log1p(20 * max(durations(0.1, 1, 10)) / unit)
    return np.asarray(unit * np.expm1(np.linspace(0, span, min(400, round(40 * span)))).round(9))


def _levels(points: Sequence[Point]) -> Floats:
    """The prey densities at which φ and ψ are tabulated: round numbers, past the start and the first root of ψ."""
    reach = max(point.prey for point in points) or 1.0
    for point in points[:: max(1, len(points) - 1)]:
        responses, tried = Responses(point), reach * 2.0 ** np.arange(8)
        turns = np.flatnonzero(np.diff(np.sign([responses(level).psi for level in tried])) ** 2 == 4)
        reach = max([reach, *tried[turns[:1] + 1] / 2])
    top = 4 * float(f"{reach:.1g}")
    return np.array([float(f"{level:.12g}") for level in np.linspace(0, top, _LEVELS)])


def _solve(ages: Floats, levels: Floats, point: Point, number: int) -> Piece:
    from pdmp_fem.models.foraging import equilibria, limit

    if point.settings.times:
        return limit.mean_field(point, number, ages, levels)
    return equilibria.stationary(point, number, levels)


def _sampler(ages: Floats, point: Point, number: int) -> PlainEnsemble:
    from pdmp_fem.models.foraging.paths import ForagingEnsemble

    return ForagingEnsemble(point, number, ages)


def foraging_job(points: Sequence[Point]) -> PlainJob:
    first, settings, shared = points[0], points[0].settings, Piece("shared")
    if any(point.ages != first.ages for point in points):
        raise StudyError("sweep: would change run.ages, but all points share the result's ages. Give them as numbers.")
    sampled = [points[k] for k in np.unique(np.linspace(0, len(points) - 1, _SAMPLED_POINTS).astype(int))]
    ages = np.array(first.ages) if first.ages else _ages(sampled)
    levels = np.zeros(0) if settings.paths else _levels(sampled)
    if settings.times:
        shared.variables["age"] = Variable(("age",), ages, "The time in a state, in units of age", "coordinate")
        shared.variables["state"] = Variable(("state",), words(STATES, [0, 1]), role="coordinate")
    if len(levels):
        shared.variables["prey_level"] = Variable(("prey_level",), levels, "A density of prey", "coordinate")
    numbers = len(settings.times) * (len(SERIES) * max(settings.paths, 1) + 2 * len(ages)) + 2 * len(levels)
    description = f"foraging, {settings.method}; " + ", ".join(f"{phase.name}: {phase.law}" for phase in first.phases)
    return PlainJob(points, description, numbers, partial(_solve, ages, levels), partial(_sampler, ages), shared)
