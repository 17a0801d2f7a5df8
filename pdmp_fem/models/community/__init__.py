"""Jumping prey, and a density of predators over their traits (Costa 2015, chapter 4)."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from pdmp_fem.coupled.system import Point
from pdmp_fem.elements.interpolant import Interpolant
from pdmp_fem.elements.mesh import Mesh
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.models import NOT_STORED, Method
from pdmp_fem.models.community.description import Community
from pdmp_fem.models.community.reading import START, read
from pdmp_fem.models.job import Job

if TYPE_CHECKING:
    import xarray as xr

__all__ = ["DESCRIPTION", "METHODS", "annotate", "make_job", "read", "restore"]

_LOST = f"{NOT_STORED}mesh>"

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


def restore(study: dict[str, Any], arrays: Mapping[str, Any], result: "xr.Dataset") -> None:
    """Put back in a result's study what its text does not hold: from the job's `inputs`, or else from its variables."""
    if start := {name.removeprefix(START): array for name, array in arrays.items() if name.startswith(START)}:
        study["predators"]["initial"] = Interpolant.from_arrays(start)
    domain = study["domain"]
    if mesh := {name: array for name, array in arrays.items() if not name.startswith(START)}:
        domain["mesh"] = Mesh(**mesh)
    elif "mesh" in domain:
        try:  # The result's mesh has been refined already.
            if result["cell_nodes"].ndim > 2:
                raise KeyError("one mesh")
            domain["mesh"] = NodalMesh.of(result).mesh().in_rising_order()
            domain["refine"] = "auto" if str(domain["refine"]).lower() == "auto" else 0
        except KeyError:
            domain["mesh"] = _LOST


def annotate(result: "xr.Dataset") -> None:
    """Keep the mesh with the result's coordinates, so that a density selected from it can start another run."""
    traits = result.attrs["traits"].split()
    mesh = result[["cell_nodes"]].assign_coords({trait: result[trait].variable.copy() for trait in traits}).load()
    for trait in traits:
        result.variables[trait].encoding["mesh"] = mesh
