"""Any finite-dimensional piecewise deterministic Markov process: counts that jump, and variables that flow."""

from collections.abc import Sequence

from pdmp_fem.models import Method
from pdmp_fem.models.hybrid.description import Hybrid
from pdmp_fem.models.hybrid.reading import Point, read
from pdmp_fem.models.job import Job

__all__ = ["DESCRIPTION", "METHODS", "make_job", "read"]

DESCRIPTION = Hybrid
METHODS = {
    "exact": Method(random=True),
    "averaged": Method(random=True),
    "law": Method(random=False),
    "mean-field": Method(random=False),
    "diffusion": Method(random=True),
    "switching": Method(random=True),
}


def make_job(points: Sequence[Point]) -> Job:
    from pdmp_fem.models.hybrid.paths import HybridEnsemble, mean_field
    from pdmp_fem.models.plain import PlainJob

    point, solve = points[0], mean_field
    if point.settings.method == "law":
        from pdmp_fem.models.hybrid import law

        solve = law.solve
    sizes = f"counts: {len(point.counts)}, continuous variables: {len(point.derivatives)}, jumps: {len(point.jumps)}"
    numbers = len(point.settings.times) * len(point.series) * max(point.settings.paths, 1)
    return PlainJob(points, f"hybrid, {point.settings.method}; {sizes}", numbers, solve, HybridEnsemble)
