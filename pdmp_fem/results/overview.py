"""The picture of a result that is made of series: paths, bands, a phase portrait, laws and survival."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.results import panels
from pdmp_fem.results.summary import count_names, expectation, has_stop_time, is_law, series_names, swept

Panel = Callable[[Any], None]  # It draws on the axes that it is given.
OwnPanels = Callable[[xr.Dataset], list[Panel]]  # From one point of a sweep.
_SERIES, _PATHS, _SAMPLE = 6, 4, 100_000


def draw_overview(
    result: xr.Dataset, figure: Figure, names: Sequence[str] | None = None, own: OwnPanels = lambda point: []
) -> None:
    """Draw the series in `names`, by default all of them, and then the panels that `own` gives for the model."""
    arrange(figure, overview_panels(result, figure, series_names(result) if names is None else names, own))


def overview_panels(
    result: xr.Dataset, figure: Figure, names: Sequence[str], own: OwnPanels = lambda point: [], brief: bool = False
) -> list[Panel]:
    """The panels of a result's series; if `brief`, with no phase portrait or histogram beside those over time.

    A sweep shows its first point, then all; and the figure's title says so.
    """
    sweep = swept(result)
    point = result.isel(dict.fromkeys(sweep, 0))
    counts = count_names(result) if is_law(result) else []
    names = [*counts, *names][:_SERIES]
    shown = [*(_law_panels(point, names) if counts else _path_panels(point, names, brief)), *own(point)]
    when = f", at time {float(result['time'][-1]):g}" if "time" in result.dims else ""
    only_start = "time" in result.dims and result["time"][-1] == 0
    across = names[: 0 if only_start and _stops(result) else 2] + ["stop_time"] * _stops(result)
    swept_panels = [partial(_against_sweep, result, name, f"Over the sweep{when}") for name in across if sweep]
    if sweep and (shown or brief):
        panels.sweep_title(figure, point, sweep)
    return [*shown, *swept_panels]


def arrange(figure: Figure, shown: Sequence[Panel]) -> None:
    if not shown:
        raise KeyError("a variable to draw")
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows = math.ceil(len(shown) / columns)
    figure.set_size_inches(max(3.9 * columns, 5.5), 3.0 * rows + 0.3)
    for k, panel in enumerate(shown):
        panel(figure.add_subplot(rows, columns, k + 1))


def _stops(result: xr.Dataset) -> bool:
    return has_stop_time(result) and bool(result["stop_time"].notnull().any())


def _against_sweep(result: xr.Dataset, name: str, title: str, axes: Any) -> None:
    if name == "stop_time" and _stops(result) and "path" in result.dims and result[name].isnull().any():
        share = result[[name]].notnull().astype(float).rename(stop_time="share that stopped")
        result, name = share.assign_attrs(result.attrs), "share that stopped"
    panels.against_sweep(axes, result, name, "Over the sweep" if "time" not in result[name].dims else title)


def _path_panels(point: xr.Dataset, names: list[str], brief: bool) -> list[Panel]:
    if "time" not in point.dims:
        return []
    many, times = point.sizes.get("path", 1) > 1, point.sizes["time"]
    shown: list[Panel] = [partial(_in_time, point, name) for name in names if times > 1 or not many]
    if brief and shown:
        return shown + [partial(_survival, point)] * (many and _stops(point))
    if len(names) > 1 and (times > 20 or many) and point["time"][-1] > 0:
        shown.append(partial(_phase_portrait, point, *names[:2]))
    if many and (point["time"][-1] > 0 or not _stops(point)):
        shown += [partial(_histogram, point, name) for name in names[: 2 if times > 1 else 4]]
    return shown + [partial(_survival, point)] * (many and _stops(point))


def _in_time(point: xr.Dataset, name: str, axes: Any) -> None:
    if point.sizes.get("path", 1) == 1:
        one = point.isel(path=0, missing_dims="ignore")
        if _stops(one):
            axes.axvline(float(one["stop_time"]), color="0.4", linestyle=":", linewidth=1, label="stopped")
        panels.curves(axes, one, [name], "", name, steps="path" in point.dims and _whole(one[name].values))
        return
    if point.sizes["time"] >= 15:
        first = point[name].isel(path=slice(_PATHS)).values
        style = "steps-post" if _whole(first) else "default"
        axes.plot(point["time"], first.T, color="0.55", linewidth=0.5, drawstyle=style)
    panels.bands(axes, point, [name], name)


def _whole(values: Any) -> bool:
    return bool((values == np.round(values))[np.isfinite(values)].all())


def _phase_portrait(point: xr.Dataset, across: str, up: str, axes: Any) -> None:
    if point.sizes["time"] <= 20:
        last = point[[across, up]].isel(time=-1, path=slice(3000))
        axes.plot(last[across], last[up], ".", markersize=2.5, alpha=0.35, rasterized=True)
        panels.finish(axes, f"Paths at time {float(last['time']):g}", across, up)
        return
    few = point[[across, up]].isel(path=slice(_PATHS), missing_dims="ignore")
    x, y = (np.atleast_2d(few[name].values) for name in (across, up))
    axes.plot(x.T, y.T, linewidth=0.7 if len(x) > 1 else 1.2)
    axes.plot(x[0, 0], y[0, 0], "ko", markersize=4)
    panels.finish(axes, "Phase portrait, from the dot", across, up)


def _histogram(point: xr.Dataset, name: str, axes: Any) -> None:
    values = point[name].isel(time=-1, path=slice(_SAMPLE)).values
    values, bins = values[np.isfinite(values)], int(np.clip(np.sqrt(len(values)), 5, 40))
    if len(values) and _whole(values):
        width = math.ceil((np.ptp(values) + 1) / 60)
        axes.hist(values, np.arange(values.min() - 0.5, values.max() + width, width), density=True, rwidth=0.85)
        axes.locator_params("x", integer=True, min_n_ticks=1)
        axes.margins(x=2.0 if np.ptp(values) == 0 else 0.05)
    elif len(values):
        size = np.abs(values).max()
        span = None if np.ptp(values) > 1e-9 * size else (values[0] - size, values[0] + size)
        axes.hist(values, bins, range=span, density=True)
    kind = "probability" if _whole(values) else "density"
    panels.finish(axes, f"Law at time {float(point['time'][-1]):g}", name, kind)


def _survival(point: xr.Dataset, axes: Any) -> None:
    """Draw the share of paths not yet stopped, against time, with a band of two standard errors."""
    stops = point["stop_time"].isel(path=slice(_SAMPLE)).values
    times, until = np.sort(stops[np.isfinite(stops)]), point.attrs.get("until", math.inf)
    end = until if until < math.inf and len(times) < len(stops) else times.max(initial=0)
    alive = 1 - np.append(np.arange(len(times) + 1), len(times)) / len(stops)
    times, error = np.concatenate([[0], times, [end]]), 2 * np.sqrt(alive * (1 - alive) / len(stops))
    axes.plot(times, alive, drawstyle="steps-post")
    axes.fill_between(times, alive - error, alive + error, step="post", alpha=0.25, linewidth=0, rasterized=True)
    axes.set_ylim(0, 1.03)
    panels.finish(axes, "Survival", "time", "share not yet stopped")


def _law_panels(point: xr.Dataset, names: list[str]) -> list[Panel]:
    law = point["probability"].load()
    means = xr.Dataset({name: expectation(point, name) for name in names[:3] if len(law) > 1})
    shown: list[Panel] = [partial(panels.curves, point=means, names=[n], title="Mean", up=n) for n in map(str, means)]
    shown.append(partial(panels.law_of_counts, law=law.isel(time=-1), title=f"Law at time {float(law['time'][-1]):g}"))
    for name, title in (("quasi_stationary", "Quasi-stationary law"), ("limit", "Long-run law")):
        if name in point and point[name].sum() > 0:
            return [*shown, partial(panels.law_of_counts, law=point[name], title=title)]
    return shown
