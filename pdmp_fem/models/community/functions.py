"""A density of a result, as a DOLFINx function."""

from typing import TYPE_CHECKING, Any

from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.errors import StudyError
from pdmp_fem.machine import has_fenicsx

if TYPE_CHECKING:
    import xarray as xr


def to_function(result: "xr.Dataset", variable: str = "density", comm: Any = None) -> Any:
    """One density, as a `dolfinx.fem.Function` on a mesh of its own.

    First select a single one, as in `to_function(result.sel(time=50, kept_path=0))`. With a communicator the
    mesh is spread over its ranks, which must all make this call.
    """
    if not has_fenicsx():
        raise StudyError("to_function needs DOLFINx. Install the fenicsx extra.")
    if variable not in result or "node" not in result[variable].dims:
        raise StudyError(f"variable: the result has no '{variable}' on its nodes.")
    if others := [str(dim) for dim, size in result[variable].sizes.items() if dim != "node" and size > 1]:
        raise StudyError(f"'{variable}' holds many densities. Select one {' and one '.join(others)} with result.sel().")
    from pdmp_fem.elements import fenicsx_mesh

    single = result.squeeze([dim for dim in result[variable].dims if dim != "node"])
    nodal = NodalMesh.of(single)
    return fenicsx_mesh.to_function(nodal.mesh(), nodal.cell_nodes, nodal.degree, single[variable].values, comm)
