"""Predators that search and handle, for times of any law (Bansaye and Cloez)."""

from collections.abc import Sequence

from pdmp_fem.models import Method
from pdmp_fem.models.foraging.description import Foraging
from pdmp_fem.models.foraging.reading import Point, read
from pdmp_fem.models.job import Job

__all__ = ["DESCRIPTION", "METHODS", "make_job", "read"]

DESCRIPTION = Foraging
METHODS = {
    "exact": Method(random=True),
    "mean-field": Method(random=False),
    "stationary": Method(random=False, timed=False),
}


def make_job(points: Sequence[Point]) -> Job:
    from pdmp_fem.models.foraging.job import foraging_job

    return foraging_job(points)
