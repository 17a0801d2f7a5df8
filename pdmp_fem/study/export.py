"""Results for other programs: CSV, and VTU or XDMF for ParaView."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.errors import StudyError, suggest
from pdmp_fem.hdf5 import h5py
from pdmp_fem.results.table import write_csv

if TYPE_CHECKING:
    import xarray as xr


def export_result(result: "xr.Dataset", output: Path, variable: str | None = None) -> list[Path]:
    """Returns the files written."""
    suffix = output.suffix.lower()
    if suffix not in (".csv", ".vtu", ".xdmf"):
        raise StudyError(f"-o: cannot export to '{output.name}'. End the name with .csv, .vtu or .xdmf.")
    if variable is not None and variable not in result.data_vars:
        raise StudyError(f"--variable: the result has no '{variable}'. {suggest(variable, map(str, result.data_vars))}")
    if suffix == ".csv":
        with output.open("w", encoding="utf-8", newline="") as file:
            write_csv(result, file, variable)
        return [output]
    names = [
        str(name) for name, values in result.data_vars.items() if "node" in values.dims and variable in (None, name)
    ]
    if not names:
        raise StudyError(f"-o: {variable or 'this result'} has no values on the mesh. Export it to .csv.")
    if result["cells"].ndim > 2:
        raise StudyError("-o: the sweep changes the mesh, and one file holds one. Use .csv, with --variable density.")
    import meshio

    nodal = NodalMesh(result)
    points = np.pad(nodal.nodes, [(0, 0), (0, 3 - nodal.dimension)])
    cells = [(("line", "triangle", "tetra")[nodal.dimension - 1], nodal.simplices)]
    if suffix == ".xdmf" and "time" in result.dims:
        _write_time_series(result[names], output, points, cells)
    else:
        last = result[names].isel(time=-1, missing_dims="ignore")
        meshio.write(output, meshio.Mesh(points, cells, point_data=dict(_fields(last))), suffix[1:])
    return [output] if suffix == ".vtu" else [output, output.with_suffix(".h5")]


def _fields(data: "xr.Dataset") -> Iterator[tuple[str, Any]]:
    """One for each point of the sweep and each kept path, named as "density g=0.08" where there are several."""
    for name, array in data.data_vars.items():
        dims, values = array.dims[:-1], array.values
        for index in np.ndindex(values.shape[:-1]):
            labels = [
                f"{dim}={array[dim].values[k]:.10g}" for dim, k in zip(dims, index, strict=True) if array.sizes[dim] > 1
            ]
            yield " ".join([str(name), *labels]), values[index]


def _write_time_series(data: "xr.Dataset", output: Path, points: Any, cells: Any) -> None:
    from meshio.xdmf import TimeSeriesWriter

    class Writer(TimeSeriesWriter):
        def __enter__(self) -> Any:
            # meshio would put the heavy data in the working directory, where the .xdmf does not look.
            self.h5_filename = str(output.with_suffix(".h5"))
            self.h5_file = h5py.File(self.h5_filename, "w")
            return self

    with Writer(output) as writer:
        writer.write_points_cells(points, cells)
        for k, time in enumerate(data["time"].values):
            writer.write_data(float(time), point_data=dict(_fields(data.isel(time=k))))
