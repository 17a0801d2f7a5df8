"""Results for other programs: CSV, and VTU or XDMF for ParaView."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element, ElementTree, SubElement

import numpy as np

from pdmp_fem.drafts import replacing
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.errors import RunError, StudyError, suggest
from pdmp_fem.hdf5 import h5py
from pdmp_fem.results.summary import has_events, has_mesh
from pdmp_fem.results.table import write_csv

if TYPE_CHECKING:
    import xarray as xr

_FAMILIES, _TOPOLOGIES = ("line", "triangle", "tetra"), ("Polyline", "Triangle", "Tetrahedron")


def export_result(result: "xr.Dataset", output: Path, variable: str | None = None) -> list[Path]:
    """Export a result in the format of the output's suffix, and return the files written."""
    suffix = output.suffix.lower()
    if suffix not in (".csv", ".vtu", ".xdmf"):
        raise StudyError(f"-o: cannot export to '{output.name}'. End the name with .csv, .vtu or .xdmf.")
    known = [*map(str, result.data_vars), *["events"] * has_events(result)]
    if variable is not None and variable not in known:
        fix = "Run it again with run.events." if variable == "events" else suggest(variable, known)
        raise StudyError(f"--variable: the result has no '{variable}'. {fix}")
    if suffix == ".csv":
        with _replacing(output) as draft, draft.open("w", encoding="utf-8", newline="") as file:
            write_csv(result, file, variable)
        return [output]
    nodal_names = (str(name) for name, values in result.data_vars.items() if "node" in values.dims)
    names = [name for name in nodal_names if variable in (None, name)]
    if not names or not has_mesh(result):
        raise StudyError(f"-o: {variable or 'this result'} has no values on the mesh. Export it to .csv.")
    if result["cells"].ndim > 2:
        raise StudyError("-o: the sweep changes the mesh, and one file holds one. Use .csv, with --variable density.")
    nodal = NodalMesh.of(result)
    points, family = np.pad(nodal.nodes, [(0, 0), (0, 3 - nodal.dimension)]), _FAMILIES[nodal.dimension - 1]
    if suffix == ".xdmf":
        _write_xdmf(result[names], output, points, nodal.simplices)
        return [output, output.with_suffix(".h5")]
    import meshio

    last = dict(_fields(result[names].isel(time=-1, missing_dims="ignore")))
    with _replacing(output) as draft:
        meshio.write(draft, meshio.Mesh(points, [(family, nodal.simplices)], point_data=last), "vtu")
    return [output]


@contextlib.contextmanager
def _replacing(file: Path) -> Iterator[Path]:
    """As `replacing`, with a failure to write reported as a `RunError`."""
    try:
        with replacing(file) as draft:
            yield draft
    except OSError as error:
        raise RunError(f"Cannot write {file}: {os.strerror(error.errno) if error.errno else error}.") from error


def _fields(data: "xr.Dataset") -> Iterator[tuple[str, Any]]:
    """The nodal fields: one for each sweep point and kept path, named as "density g=0.08" if there are several."""
    for name, array in data.data_vars.items():
        dims, values = array.dims[:-1], array.values
        for index in np.ndindex(values.shape[:-1]):
            places = zip(dims, index, strict=True)
            labels = [f"{dim}={array[dim].values[k]:.10g}" for dim, k in places if array.sizes[dim] > 1]
            yield " ".join([str(name), *labels]), values[index]


def _write_xdmf(data: "xr.Dataset", output: Path, points: Any, cells: Any) -> None:
    """Write XDMF with one grid at the top, which may be a collection in time: ParaView shows each grid there."""
    heavy, root = output.with_suffix(".h5"), Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if "time" in data.dims:
        parent = SubElement(parent, "Grid", Name="result", GridType="Collection", CollectionType="Temporal")
    with _replacing(output) as text, _replacing(heavy) as draft, h5py.File(draft, "w", locking=False) as file:

        def refer(element: Element, name: str, values: Any) -> None:
            stored = file[name] if name in file else file.create_dataset(name, data=values)
            kind, shape = "Float" if stored.dtype.kind == "f" else "Int", " ".join(map(str, stored.shape))
            item = SubElement(element, "DataItem", Dimensions=shape, NumberType=kind, Precision="8", Format="HDF")
            item.text = f"{heavy.name}:/{name}"

        for k in range(data.sizes.get("time", 1)):
            grid = SubElement(parent, "Grid", Name="mesh", GridType="Uniform")
            now = data.isel(time=k, missing_dims="ignore")
            sizes = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(cells.shape[1])}
            refer(SubElement(grid, "Topology", sizes, TopologyType=_TOPOLOGIES[cells.shape[1] - 2]), "cells", cells)
            refer(SubElement(grid, "Geometry", GeometryType="XYZ"), "points", points)
            if "time" in data.dims:
                SubElement(grid, "Time", Value=repr(float(now["time"])))
            for j, (name, values) in enumerate(_fields(now)):
                attribute = SubElement(grid, "Attribute", Name=name, AttributeType="Scalar", Center="Node")
                refer(attribute, f"field_{j}_at_{k}", values)
        ElementTree(root).write(text, "utf-8", xml_declaration=True)
