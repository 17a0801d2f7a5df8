"""What a user chooses of a picture: its point or path, its snapshots, and its variables."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.errors import StudyError, option, suggest
from pdmp_fem.models.mesh_plots import function_panels
from pdmp_fem.results import overview, panels
from pdmp_fem.results.panels import Panel
from pdmp_fem.results.rare_panels import chance
from pdmp_fem.results.selection import plain_panel
from pdmp_fem.results.summary import count_names, has_mesh, has_particles, has_stop_time, is_law, series_names, swept

_IN_A_COLUMN = 3


def listed(names: Any) -> list[str] | None:
    """Names, from a sequence or from text with commas."""
    if names is None:
        return None
    parts = names if isinstance(names, list | tuple | set) else str(names).split(",")
    return [str(name).strip() for name in parts if str(name).strip()]


def _place(result: xr.Dataset, name: str, value: Any, key: str) -> int:
    """Where a coordinate has this value, to the digits that a summary prints."""
    known = result[name].values
    try:
        distances = np.abs(known - float(value))
    except (TypeError, ValueError):
        raise StudyError(f"{option(key)}: {name} needs a number, and not {value!r}.") from None
    if not distances.min() <= (0 if name == "path" else 5e-4 * abs(float(value))):
        near = ", ".join(f"{own:.6g}" for own in np.sort(known[np.argsort(distances)[:6]]))
        raise StudyError(f"{option(key)}: the result has no {name} = {value}. The nearest are {near}.")
    return int(distances.argmin())


def selected(result: xr.Dataset, select: Any) -> xr.Dataset:
    """The result at some swept parameters' values, or on one path."""
    if not isinstance(select, Mapping):
        raise StudyError("select: must give names their values, as in {'k': 4, 'path': 7}.")
    known = [*swept(result), *["path"] * ("path" in result.dims)]
    for name, value in select.items():
        if name not in known:
            raise StudyError(f"{option('select')}: '{name}' is not swept, nor the path. {suggest(str(name), known)}")
        place = _place(result, name, value, "select")
        result = result.isel({name: [place] if name == "path" else place})
    if "path" in select and "kept_path" in result.dims:
        kept = np.intersect1d(result["kept_path"], result["path"])
        result = result.sel(kept_path=kept) if len(kept) else result.drop_dims("kept_path")
    return result


def with_snapshots(result: xr.Dataset, times: Any) -> xr.Dataset:
    """The result with a coordinate that marks the chosen times, for `panels.snapshots`."""
    if times is None:
        return result
    if "time" not in result.dims:
        raise StudyError(f"{option('times')}: this result has no times.")
    given = listed(times) if isinstance(times, str) else np.ravel(times).tolist()
    places = [_place(result, "time", time, "times") for time in given or ()]
    marks = np.isin(np.arange(result.sizes["time"]), places)
    return result.assign_coords({"is snapshot": ("time", marks)}) if places else result


def draw_chosen(result: xr.Dataset, names: list[str], figure: Figure) -> None:
    shown = [panel for name in names for panel in _panels(result, name, figure)]
    if len(shown) > _IN_A_COLUMN:
        overview.arrange(figure, shown)
        return
    figure.set_size_inches(overview.COLUMN, (overview.ROW - 0.2) * len(shown) + 0.2)
    for k, panel in enumerate(shown):
        panel(figure.add_subplot(len(shown), 1, k + 1))


def _panels(result: xr.Dataset, name: str, figure: Figure) -> list[Panel]:
    sweep, series = swept(result), [*series_names(result), *(count_names(result) if is_law(result) else ())]
    name = f"{name}_mean" if name not in result and f"{name}_mean" in result else name
    if has_stop_time(result) and "path" in result.dims and name not in series and name in ("stop_time", "survival"):
        return [partial(overview.against_sweep, result, "stop_time") if sweep else partial(overview.survival, result)]
    if name not in result.data_vars and name not in series:
        known = list(dict.fromkeys([*series, *map(str, result.data_vars)]))
        raise StudyError(f"{option('series')}: the result has no '{name}'. {suggest(name, known)}")
    rare = has_particles(result) and name in ("stop_probability", "survival")
    shown: list[Panel] = []
    if name in series and "time" in result.dims and (result.sizes["time"] > 1 or not sweep):
        shown.append(partial(overview.in_time, result, name))
    if sweep and (rare or name in series or set(result[name].dims) <= {*sweep, "path"}):
        shown.append(partial(overview.against_sweep, result, name))
    if shown:
        return shown
    point = result.isel(dict.fromkeys(sweep, 0))
    if sweep:
        figure.suptitle(f"At {panels.point_label(point, sweep)}", fontsize="medium")
    if rare:
        return [partial(chance, point, name)]
    if is_law(point) and name == "probability":
        return overview.law_panels(point, [])
    if has_mesh(point) and point[name].dims[-1:] == ("node",):
        return function_panels(point, name)
    return [partial(plain_panel, point[name])]
