"""A result as CSV: one column for each dimension, then one for each variable."""

import csv
import math
from collections.abc import Iterator
from typing import TextIO

import numpy as np
import xarray as xr

from pdmp_fem.results.piece import EVENT
from pdmp_fem.results.summary import has_events, is_law, series_names

_ROWS = 100_000
_TYPES = {"prey_type", "predator_type", "prey_record", "predator_record"}


def write_csv(result: xr.Dataset, file: TextIO, variable: str | None = None) -> None:
    """Write a variable: by default the series, a law or the equilibria, with all that has no other dimension.

    "events", or any variable of theirs, writes them all.
    """
    if has_events(result) and variable and (variable not in result or EVENT in result[variable].dims):
        _write_events(result, file)
        return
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


def _write_events(result: xr.Dataset, file: TextIO) -> None:
    """Write a row for each event, under its sweep point."""
    names = [str(name) for name, values in result.data_vars.items() if EVENT in values.dims]
    sweep, writer = result["event_time"].dims[:-1], csv.writer(file, lineterminator="\n")
    writer.writerow([*sweep, *names])
    for part in _parts(result[names], [*sweep, EVENT]):
        found = ~np.isnan(part["event_time"].values.ravel())
        sizes = part["event_time"].sizes
        columns = {name: part[name].variable.set_dims(sizes).values.ravel()[found] for name in (*sweep, *names)}
        columns["event_path"] = columns["event_path"].astype(np.int64)
        # A spreadsheet would take such a name for a formula.
        texts = {name: "'" * name.startswith(tuple("=+-@\t\r")) + name for name in set(columns["event_jump"])}
        columns["event_jump"] = np.array([texts[name] for name in columns["event_jump"]], object)
        writer.writerows(zip(*(column.tolist() for column in columns.values()), strict=True))


def _parts(table: xr.Dataset, dims: list) -> Iterator[xr.Dataset]:
    """Parts of the table, in the order of its rows, and small enough for memory."""
    if not dims:
        yield table
        return
    inner = max(1, math.prod(table.sizes[dim] for dim in dims[1:]))
    step = max(1, _ROWS // inner)
    for start in range(0, table.sizes[dims[0]], step):
        yield from _parts(table.isel({dims[0]: slice(start, start + step)}), dims[1:] if inner > _ROWS else [])
