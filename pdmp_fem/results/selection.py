"""Pictures of whatever a user has selected from a result."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.errors import StudyError
from pdmp_fem.results import panels
from pdmp_fem.results.overview import arrange, overview_panels, within_limit
from pdmp_fem.results.summary import is_law, series_names, swept

# Beside the series, the variables that have each dimension.
_ON = {
    "time": ("density", "density_mean", "probability", "age_density"),
    "path": ("jumps", "status", "stop_time", "flow"),
    "kept_path": ("density",),
}
_MOST = 6


def as_result(selection: Any) -> xr.Dataset:
    """A dataset with a result's attributes, in which a single time or path is a dimension again."""
    if isinstance(selection, xr.DataArray):
        name = "value" if selection.name is None or selection.name in selection.coords else selection.name
        selection = selection.astype(float if selection.dtype == bool else selection.dtype, copy=False)
        selection = selection.to_dataset(name=name).drop_attrs(deep=False)
    if not isinstance(selection, xr.Dataset):
        raise StudyError(f"result: must be a result, a selection from one or a file, not {type(selection).__name__}.")
    if not selection.data_vars or 0 in (selection.sizes.get(dim) for dim in ("time", "path")):
        raise StudyError("result: this selection is empty. Check the values given to .sel().")
    result = selection.copy() if "series" in selection.attrs else selection.assign_attrs(_guessed(selection))
    result = result.transpose(*dict.fromkeys((*swept(result), "path", "kept_path", "time", ...)), missing_dims="ignore")
    if "kept_path" in result.coords and "path" not in result.coords and series_names(result):
        result = result.drop_vars("density", errors="ignore")  # Whose it is can no longer be told.
    for dim, others in _ON.items():
        if dim in result.coords and not result[dim].dims and dim not in result.attrs["sweep"].split():
            names = [*(series_names(result) if dim != "kept_path" else ()), *others]
            at, result = np.atleast_1d(result[dim].values), result.drop_vars(dim)
            order = dict.fromkeys((*swept(result), "path", "kept_path", "time", ...))
            present = [name for name in names if name in result.data_vars]
            expanded = {name: result[name].compute().expand_dims({dim: at}) for name in present}
            result = result.assign({k: v.transpose(*order, missing_dims="ignore") for k, v in expanded.items()})
    return result


def _guessed(selection: xr.Dataset) -> dict[str, str]:
    """The attributes that arithmetic, or taking one variable, has dropped. A sweep's dimensions come first."""
    dims, timed = tuple(next(iter(selection.data_vars.values())).dims), "time" in selection.coords
    ours = [dims.index(dim) for dim in ("path", "kept_path", "time") if dim in dims]
    sweep = [str(dim) for dim in dims[: min(ours, default=0)]]
    plain = [name for name, values in selection.data_vars.items() if set(values.dims) <= {*sweep, "path", "time"}]
    series = [str(name) for name in plain if timed and name not in _ON["path"]]
    law = "probability" in selection.data_vars and "probability" not in plain and "time" in dims
    return {"method": "law" if law else "", "series": " ".join(series), "sweep": " ".join(sweep)}


def draw_selection(result: xr.Dataset, figure: Figure) -> None:
    """The series as in any overview, and a plain panel for each other variable."""
    own = {*swept(result), "path", "time"}
    series = [name for name in series_names(result) if is_law(result) or "time" in result[name].dims]
    series = [name for name in series if is_law(result) or set(result[name].dims) <= own]
    counted = [name for name in _ON["path"] if name in result and not set(result[name].dims) <= own - {"time"}]
    shown = overview_panels(result.drop_vars(counted), figure, series) if series or is_law(result) else []
    others = [name for name in result.data_vars if name not in ("cells", "cell_nodes")] or list(result.data_vars)
    arrange(
        figure,
        shown or [partial(plain_panel, result[name]) for name in within_limit(figure, list(map(str, others)), _MOST)],
    )


def plain_panel(array: xr.DataArray, axes: Any) -> None:
    """Draw a variable along its last dimensions: at the last time, and at the first of whatever else there is."""
    nodal = [name for name, values in array.coords.items() if "node" in values.dims and name != "node"]
    varying: list[Hashable] = [dim for dim in array.dims if array.sizes[dim] > 1]
    drawn = varying[-1:] if nodal or "path" in array.dims else varying[-2:]
    array = array.isel({dim: -1 if dim == "time" else 0 for dim in array.dims if dim not in drawn})
    fixed = [str(name) for name, values in array.coords.items() if not values.dims and values.dtype.kind in "if"]
    name, title = str(array.name), panels.point_label(array, fixed)
    if array.dtype.kind not in "fiub":
        axes.bar(*np.unique(array.values.astype(str), return_counts=True))
        panels.finish(axes, title, name, "how many")
    elif drawn == ["path"]:
        axes.hist(array.values[np.isfinite(array.values)], 30)
        panels.finish(axes, title, name, "paths")
    elif len(drawn) == 2 or (len(nodal) > 1 and drawn == ["node"]):
        across, up = (drawn if len(drawn) == 2 else nodal)[:2]
        if len(drawn) == 2:
            image = axes.pcolormesh(array[across], array[up], array.T, cmap="magma_r", rasterized=True)
        else:
            array = array.sortby(array)
            image = axes.scatter(array[across], array[up], 6, array, cmap="magma_r", linewidths=0, rasterized=True)
        axes.figure.colorbar(image, ax=axes, label=name)
        panels.finish(axes, title, str(across), str(up))
    elif drawn:
        across = nodal[0] if nodal and drawn == ["node"] else drawn[0]
        axes.plot(array[across], array, marker="o" if len(array) < 30 else None, markersize=3)
        panels.finish(axes, title, str(across), name)
    else:
        axes.bar_label(axes.bar([name], [float(array)], width=0.3))
        axes.set_xlim(-1, 1)
        panels.finish(axes, title, "", name)
