"""A result as CSV: one column for each dimension, then one for each variable."""

import csv
import math
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import xarray as xr

from pdmp_fem.results.summary import is_law, series_names

_ROWS = 100_000
_TYPES = {"prey_type", "predator_type", "prey_record", "predator_record"}


def write_csv(result: xr.Dataset, file: TextIO, variable: str | None = None) -> None:
    """Write a variable: by default the series, a law or the equilibria, with all that has no other dimension."""
    lead = variable or ("probability" if is_law(result) else [*series_names(result), "prey"][0])
    dims = result[lead].dims
    names = [lead] if variable else [name for name, values in result.data_vars.items() if set(values.dims) <= set(dims)]
    if "prey_traits" in result.attrs and _TYPES & set(dims):  # With their traits and times.
        names = [name for name, values in result.data_vars.items() if values.dims == dims]
    positions = [name for name in result[lead].coords if name not in dims]
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow([*dims, *positions, *names])
    table = result[names].assign_coords({dim: np.arange(result.sizes[dim]) for dim in dims if dim not in result.coords})
    for part in _parts(table, list(dims)):
        sizes = {dim: part.sizes[dim] for dim in dims}
        columns = (part[name].variable.set_dims(sizes).values.ravel().tolist() for name in (*dims, *positions, *names))
        writer.writerows(zip(*columns, strict=True))


def _parts(table: xr.Dataset, dims: list) -> Iterator[xr.Dataset]:
    """Parts of the table, in the order of its rows, and small enough for memory."""
    if not dims:
        yield table
        return
    inner = math.prod(table.sizes[dim] for dim in dims[1:])
    step = max(1, _ROWS // inner)
    for start in range(0, table.sizes[dims[0]], step):
        yield from _parts(table.isel({dims[0]: slice(start, start + step)}), dims[1:] if inner > _ROWS else [])
