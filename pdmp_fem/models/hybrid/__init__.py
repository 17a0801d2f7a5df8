"""Any piecewise deterministic Markov process: counts that jump, and variables and fields that flow."""

from collections.abc import Sequence

from pdmp_fem.models import Method
from pdmp_fem.models.hybrid.description import Hybrid
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.reading import read
from pdmp_fem.models.job import Job
from pdmp_fem.models.stored import annotate, restore

__all__ = ["DESCRIPTION", "METHODS", "annotate", "make_job", "read", "restore"]

DESCRIPTION = Hybrid
METHODS = {
    "exact": Method(random=True),
    "averaged": Method(random=True),
    "law": Method(random=False),
    "mean-field": Method(random=False),
    "flow": Method(random=False),
    "stationary": Method(random=False, timed=False),
    "diffusion": Method(random=True),
    "switching": Method(random=True),
}


def make_job(points: Sequence[Point]) -> Job:
    from pdmp_fem.models.hybrid.paths import HybridEnsemble, mean_field
    from pdmp_fem.models.plain import PlainJob

    point, solve = points[0], mean_field
    if point.spatial:
        from pdmp_fem.models.hybrid.fields.job import fields_job

        return fields_job(points)
    if point.settings.method == "stationary":
        from pdmp_fem.models.hybrid.rest import stationary as solve
    if point.settings.method == "law":
        from pdmp_fem.models.hybrid import law

        solve = law.solve
    sizes = f"counts: {len(point.counts)}, continuous variables: {len(point.derivatives)}, jumps: {len(point.jumps)}"
    numbers = len(point.settings.times) * len(point.series) * max(point.settings.paths, 1)
    return PlainJob(points, f"hybrid, {point.settings.method}; {sizes}", numbers, solve, HybridEnsemble)
