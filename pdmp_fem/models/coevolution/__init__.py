"""Prey and predators that both mutate (Costa 2015, chapter 2)."""

from collections.abc import Sequence

from pdmp_fem.models import Method
from pdmp_fem.models.coevolution.description import Coevolution
from pdmp_fem.models.coevolution.reading import Point, read
from pdmp_fem.models.job import Job
from pdmp_fem.results.piece import Piece

__all__ = ["DESCRIPTION", "METHODS", "make_job", "read"]

DESCRIPTION = Coevolution
METHODS = {
    "exact": Method(random=True),
    "mean-field": Method(random=False),
    "stationary": Method(random=False, timed=False),
    "substitution": Method(random=True),
    "canonical": Method(random=False),
}


def make_job(points: Sequence[Point]) -> Job:
    from pdmp_fem.models.coevolution.canonical import canonical
    from pdmp_fem.models.coevolution.limits import lotka_volterra
    from pdmp_fem.models.coevolution.paths import CoevolutionEnsemble
    from pdmp_fem.models.coevolution.stationary import stationary
    from pdmp_fem.models.plain import PlainJob

    point, settings = points[0], points[0].settings
    solve = {"stationary": stationary, "canonical": canonical}.get(settings.method, lotka_volterra)
    shared = Piece("shared", facts={f"{side.kind}_traits": " ".join(side.traits) for side in point.sides})
    types = " and ".join(f"{len(side.densities)} {side.kind}" for side in point.sides)
    numbers = max(len(settings.times), 1) * (len(point.series) * max(settings.paths, 1) + 3 * len(point.densities))
    description = f"coevolution, {settings.method}; {types} types at the start"
    return PlainJob(points, description, numbers, solve, CoevolutionEnsemble, shared)
