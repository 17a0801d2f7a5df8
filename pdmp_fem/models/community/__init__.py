"""Jumping prey, and a density of predators over their traits (Costa 2015, chapter 4)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.models import Method
from pdmp_fem.models.community.description import Community
from pdmp_fem.models.community.reading import Point, read
from pdmp_fem.models.job import Job

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

__all__ = ["DESCRIPTION", "METHODS", "draw", "make_job", "read", "restore"]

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
    from pdmp_fem.models.community.job import CommunityJob

    return CommunityJob(points)


def restore(study: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    if arrays:
        study["domain"]["mesh"] = Mesh(**arrays)


def draw(result: "xr.Dataset", figure: "Figure") -> None:
    from pdmp_fem.models.community import plots

    plots.draw(result, figure)
