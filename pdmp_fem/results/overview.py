"""The picture of a result that is made of series: paths, bands, a phase portrait, laws and survival."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.errors import option
from pdmp_fem.results import panels
from pdmp_fem.results.panels import Panel, is_whole
from pdmp_fem.results.rare_panels import particle_panels, rare_chance
from pdmp_fem.results.summary import (
    count_names,
    expectation,
    has_particles,
    has_stop_time,
    is_law,
    mean_with_error,
    series_names,
    swept,
)

OwnPanels = Callable[[xr.Dataset], list[Panel]]  # From one point of a sweep.
ROW, COLUMN = 2.7, 3.5  # In inches. A journal's column is this wide.
_SERIES, _PATHS, _SAMPLE = 9, 4, 100_000
_HISTOGRAM = 20  # Fewer paths than this show no law.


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
    names = within_limit(figure, [*counts, *names])
    shown = [*(law_panels(point, names) if counts else _path_panels(point, names, brief)), *own(point)]
    if sweep and (shown or brief):
        panels.sweep_title(figure, point, sweep)
    return [*shown, *sweep_panels(result, names[:2])]


def within_limit(figure: Figure, names: Sequence[str], most: int = _SERIES) -> list[str]:
    """The first few names. The figure says which are left out."""
    if rest := list(names[most:]):
        listed = ", ".join(rest[:6]) + f" and {len(rest) - 6} more" * (len(rest) > 6)
        footnote(figure, f"Not drawn: {listed}. Choose with {option('series')}.")
    return list(names[:most])


def footnote(figure: Figure, text: str) -> None:
    figure.supxlabel("\n".join(filter(None, [figure.get_supxlabel(), text])), size="small")


def sweep_panels(result: xr.Dataset, names: Sequence[str]) -> list[Panel]:
    """These series over time and at the end, and how the paths stop, across a sweep."""
    if not swept(result):
        return []
    only_start = "time" in result.dims and result["time"][-1] == 0
    names = [] if only_start and _stops(result) else names
    ends = [rare_chance(result), "decay_rate"] if has_particles(result) else ["stop_time"] * _stops(result)
    shown: list[Panel] = [partial(in_time, result, name) for name in names if result.sizes.get("time", 0) > 1]
    return shown + [partial(against_sweep, result, name) for name in (*names, *ends)]


def arrange(figure: Figure, shown: Sequence[Panel], above: Panel | None = None, rows_above: int = 1) -> None:
    """Lay the panels out in rows. `above` draws on a subfigure of the whole width, over them."""
    if not shown:
        raise KeyError("a variable to draw")
    columns = 3 if above else 2 if len(shown) == 4 else min(len(shown), 3)
    rows, extra = math.ceil(len(shown) / columns), rows_above * bool(above)
    figure.set_size_inches(COLUMN * columns, ROW * (rows + extra) + 0.2)
    below: Any = figure
    if above:
        top, below = figure.subfigures(2, 1, height_ratios=[extra, rows], squeeze=False)[:, 0]
        above(top)
    for k, panel in enumerate(shown):
        panel(below.add_subplot(rows, min(columns, len(shown)), k + 1))


def _stops(result: xr.Dataset) -> bool:
    return has_stop_time(result) and bool(result["stop_time"].notnull().any())


def against_sweep(result: xr.Dataset, name: str, axes: Any) -> None:
    if name == "stop_time" and _stops(result) and "path" in result.dims and result[name].isnull().any():
        share = result[[name]].notnull().astype(float).rename(stop_time="share that stopped")
        result, name = share.assign_attrs(result.attrs), "share that stopped"
    panels.against_sweep(axes, result, name, "")
    if has_particles(result) and name in ("stop_probability", "survival", "decay_rate") and (result[name] > 0).any():
        axes.set_yscale("log")


def ending_panels(point: xr.Dataset, names: list[str]) -> list[Panel]:
    """What there is to see of how the paths stop."""
    if has_particles(point):
        return particle_panels(point, names)
    return [partial(survival, point)] if point.sizes.get("path", 1) > 1 and _stops(point) else []


def _path_panels(point: xr.Dataset, names: list[str], brief: bool) -> list[Panel]:
    if "time" not in point.dims:
        return []
    paths, times = point.sizes.get("path", 1), point.sizes["time"]
    shown: list[Panel] = [partial(in_time, point, name) for name in names if times > 1 or paths < _HISTOGRAM]
    if has_particles(point) or (brief and shown):
        return shown + ending_panels(point, names)
    if len(names) > 1 and (times > 20 or paths > 1) and point["time"][-1] > 0:
        shown.append(partial(_phase_portrait, point, *names[:2]))
    if paths >= _HISTOGRAM and (point["time"][-1] > 0 or not _stops(point)):
        shown += [partial(_histogram, point, name) for name in names[: 2 if times > 1 else 4]]
    return shown + ending_panels(point, names)


def in_time(point: xr.Dataset, name: str, axes: Any) -> None:
    """Draw one series: of each point of a sweep; or its mean under a law; or one path; or the band of many."""
    if swept(point):
        panels.courses_over_sweep(axes, point, name)
    elif is_law(point):
        panels.curves(axes, xr.Dataset({name: expectation(point, name)}), [name], "Mean", name)
    elif point.sizes.get("path", 1) == 1:
        one = point.isel(path=0, missing_dims="ignore")
        if _stops(one):
            axes.axvline(float(one["stop_time"]), color="0.4", linestyle=":", linewidth=1, label="stopped")
        panels.curves(axes, one, [name], "", name, steps="path" in point.dims and is_whole(one[name].values))
    else:
        if point.sizes["time"] >= panels.FEW_TIMES:
            first = point[name].isel(path=slice(_PATHS)).values
            axes.plot(point["time"], first.T, "-", color="0.55", linewidth=0.5)[0].set_label(f"{len(first)} paths")
        panels.bands(axes, point, [name], name)


def _phase_portrait(point: xr.Dataset, across: str, up: str, axes: Any) -> None:
    axes.set_gid("along a path")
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
    some = point[name].isel(path=slice(_SAMPLE), time=panels.snapshots(point, [-1]))
    times = some["time"].values
    for time, values in zip(times, some.transpose("time", ...).values, strict=True):
        if len(known := values[np.isfinite(values)]):
            panels.histogram(axes, known, np.ones(len(known)) / len(values), f"t = {time:g}" * (len(times) > 1))
    when = f" at time {times[0]:g}" * (len(times) == 1)
    panels.finish(axes, f"Histogram of {some.sizes['path']:,} paths{when}", name, "share of paths")


def survival(point: xr.Dataset, axes: Any) -> None:
    """Draw the share of paths not yet stopped, against time, and their mean time to the stop."""
    stops = point["stop_time"].isel(path=slice(_SAMPLE)).values
    times, until = np.sort(stops[np.isfinite(stops)]), point.attrs.get("until", math.inf)
    end = until if until < math.inf and len(times) < len(stops) else times.max(initial=0)
    title = f"Survival: {len(stops) - len(times):,} of {len(stops):,} paths had not stopped"
    if len(times) == len(stops):
        title = f"Survival: the mean time is {mean_with_error(times)}"
        axes.axvline(times.mean(), color="0.3", linestyle=":", linewidth=1, label="mean time")
    elif len(times):  # The mean of those that stopped would be too low, and no more can be said.
        title += f",\nso the mean time is over {np.where(np.isfinite(stops), stops, end).mean():.3g}"
    alive = 1 - np.append(np.arange(len(times) + 1), len(times)) / len(stops)
    times, error = np.concatenate([[0], times, [end]]), np.sqrt(alive * (1 - alive) / len(stops))
    axes.plot(times, alive, drawstyle="steps-post")
    low, high = np.clip([alive - error, alive + error], 0, 1)
    axes.fill_between(times, low, high, step="post", alpha=0.25, lw=0, rasterized=True, label="± 1 standard error")
    axes.set(ylim=(0, 1.03), gid="along a path")
    panels.finish(axes, title, "time", "survival")


def law_panels(point: xr.Dataset, names: list[str]) -> list[Panel]:
    law = point["probability"].load()
    shown: list[Panel] = [partial(in_time, point, name) for name in names[:3] if len(law) > 1]
    for k in panels.snapshots(point, [-1]):
        shown.append(
            partial(panels.law_of_counts, law=law.isel(time=k), title=f"Law at time {float(law['time'][k]):g}")
        )
    for name, title in (("quasi_stationary", "Quasi-stationary law"), ("limit", "Long-run law")):
        if name in point and point[name].sum() > 0:
            return [*shown, partial(panels.law_of_counts, law=point[name], title=title)]
    return shown
