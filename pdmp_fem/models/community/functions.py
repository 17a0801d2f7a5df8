"""A density of a result, as a DOLFINx function."""

from typing import TYPE_CHECKING, Any

from pdmp_fem.elements.interpolant import other_dims
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.errors import StudyError
from pdmp_fem.machine import has_fenicsx

if TYPE_CHECKING:
    import xarray as xr


def to_function(result: "xr.Dataset", variable: str = "density", comm: Any = None) -> Any:
    """One density of a community's result, as a `dolfinx.fem.Function` on a mesh of its own. It needs DOLFINx.

    Args:
        result: A result, from which a single density is selected, as by `result.sel(time=50, kept_path=0)`.
        variable: The variable on the nodes to take. Default: "density".
        comm: An mpi4py communicator to spread the mesh over. All its ranks must make this call. Default: None, for
            this process alone.

    Examples:
        >>> line, prey = Domain(traits=["x"], box=[[0, 1]], cells=[10]), [Prey(name="N", count=3, predation=1)]
        >>> model = Community(domain=line, predators=Predators(mutation=1, competition=1), prey=prey)
        >>> density = to_function(Study(model, Run(method="stationary")).run())
        >>> print(density.x.array.size, f"{density.x.array.mean():.4f}")
        21 3.0000
    """
    if not has_fenicsx():
        raise StudyError("to_function needs DOLFINx. Install the fenicsx extra.")
    if variable not in result or "node" not in result[variable].dims:
        raise StudyError(f"variable: the result has no '{variable}' on its nodes.")
    single = result.squeeze(other_dims(result[variable], f"'{variable}' ", "result.sel()"))
    from pdmp_fem.elements import fenicsx_mesh

    nodal = NodalMesh.of(single)
    return fenicsx_mesh.to_function(nodal.mesh(), nodal.cell_nodes, nodal.degree, single[variable].values, comm)
