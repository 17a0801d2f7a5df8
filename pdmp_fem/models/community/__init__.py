"""Jumping prey, and a density of predators over their traits (Costa 2015, chapter 4)."""

from collections.abc import Sequence

from pdmp_fem.coupled.system import Point
from pdmp_fem.models import Method
from pdmp_fem.models.community.description import Community
from pdmp_fem.models.community.reading import read
from pdmp_fem.models.job import Job
from pdmp_fem.models.stored import annotate, restore

__all__ = ["DESCRIPTION", "METHODS", "annotate", "make_job", "read", "restore"]

DESCRIPTION = Community
METHODS = {
    "exact": Method(random=True),
    "averaged": Method(random=True),
    "law": Method(random=False),
    "mean-field": Method(random=False),
    "flow": Method(random=False),
    "stationary": Method(random=False, timed=False),
}


def make_job(points: Sequence[Point]) -> Job:
    if points[0].evolution:
        from pdmp_fem.models.community.lineage_job import LineageJob

        return LineageJob(points)
    from pdmp_fem.models.community.job import CommunityJob

    return CommunityJob(points)
