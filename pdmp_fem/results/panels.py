"""Panels that any model's picture may use."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import LogLocator

from pdmp_fem.results.summary import expectation, has_events, is_law, swept

_BAND_PATHS = 20_000
_LEGEND = 8
_EVENTS = 200_000  # More cannot be told apart.


def finish(axes: Any, title: str, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)
    if 1 < (entries := len(axes.get_legend_handles_labels()[1])) <= _LEGEND:
        axes.legend(frameon=False, fontsize="small", ncols=1 + entries // 4)


def point_label(point: xr.Dataset | xr.DataArray, names: Sequence[str]) -> str:
    return ", ".join(f"{name} = {float(point[name]):.4g}" for name in names)


def sweep_title(figure: Any, point: xr.Dataset, sweep: Sequence[str]) -> None:
    """Title a figure that shows one point of a sweep, and then the whole sweep."""
    figure.suptitle(f"At {point_label(point, sweep)}, and over the sweep", fontsize="medium")


def true_steps(path: xr.Dataset, name: str) -> tuple[Any, Any] | None:
    """The corners of one path's series, with each jump at its own time; or None, if its events were not kept.

    A series that flows between events is not known just before one, so its known values are joined by lines.
    """
    if not has_events(path) or f"event_{name}" not in path or "path" not in path.coords or path[name].ndim != 1:
        return None
    saved, count = path["time"].values, int(path["jumps"]) if "jumps" in path else 0
    own: Any = np.flatnonzero(path["event_path"].values == int(path["path"])) if 0 < count <= _EVENTS else []
    if path["event_time"].ndim != 1 or not len(own):
        return None
    times, after = (path[key][own[0] : own[-1] + 1].values for key in ("event_time", f"event_{name}"))
    within = (saved[0] < times) & (times <= saved[-1])
    times, after = times[within], after[within]
    order = np.argsort(np.concatenate([times, saved]), kind="stable")
    t, y, jumps = np.concatenate([times, saved])[order], np.append(after, path[name].values)[order], order < len(times)
    quiet = ~jumps[1:] & (np.diff(t) > 0)  # The stretches that end with no jump.
    if (np.abs(np.diff(y)) > 1e-12 * np.abs(y[1:]))[quiet].any():
        return t, y
    return np.repeat(t, 2)[1:], np.repeat(y, 2)[:-1]


def curves(axes: Any, point: xr.Dataset, names: Sequence[str], title: str, up: str, steps: bool = False) -> None:
    marker = "o" if point.sizes["time"] < 15 else None
    for name in names:
        if (corners := true_steps(point, name)) is not None:
            axes.plot(*corners, label=name, linewidth=1.2 if len(corners[0]) < 2000 else 0.6)
            continue
        style = "steps-post" if steps and not marker else "default"
        axes.plot(point["time"], point[name], label=name, drawstyle=style, marker=marker, markersize=3, linewidth=1.2)
    if len(names) > 1:  # Room for the legend.
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + (high - low) / 6)
    finish(axes, title, "time", up)


def bands(axes: Any, point: xr.Dataset, names: Sequence[str], up: str) -> None:
    """Draw each series' mean, and its 5% to 95% quantiles. Of a large ensemble, only the first paths count."""
    count, times = min(point.sizes["path"], _BAND_PATHS), point["time"].values
    # A mean trait has no value once its side has died out. But to leave out paths that were cut off would mislead.
    whole, partial = "status" not in point or not (point["status"][:count] == "max_jumps").any(), False
    for name in names:
        values = point[name].isel(path=slice(count)).values
        known = np.isfinite(values)
        shown, partial = known.any(axis=0) if whole else known.all(axis=0), partial or not known.all()
        kept, at = np.where(known, values, np.nan)[:, shown], times[shown]
        marker = "o" if len(times) < 15 else None
        (line,) = axes.plot(at, np.nanmean(kept, axis=0), label=name, marker=marker, markersize=3)
        low, high = np.nanquantile(kept, [0.05, 0.95], axis=0).reshape(2, -1) if shown.any() else (at, at)
        axes.fill_between(at, low, high, color=line.get_color(), alpha=0.18, linewidth=0)
        if len(times) == 1:
            axes.vlines(at, low, high, color=line.get_color())
    whose = "the paths that have it" if whole and partial else f"{count:,} paths"
    finish(axes, f"Mean and 90% band of {whose}", "time", up)


def main_parameter(result: xr.Dataset) -> str:
    """The swept parameter with the most values."""
    return max(swept(result), key=lambda name: result.sizes[name])


def sweep_lines(result: xr.Dataset) -> list[tuple[str, xr.Dataset]]:
    """The result along its main parameter, at a few of the others' combinations."""
    along = main_parameter(result)
    others = [name for name in swept(result) if name != along]
    combinations = list(np.ndindex(*(result.sizes[name] for name in others)))
    chosen = (combinations[k] for k in evenly(len(combinations), 6))
    lines = [result.isel(dict(zip(others, index, strict=True))) for index in chosen]
    return [(point_label(line, others), line) for line in lines]


def evenly(count: int, most: int) -> list[int]:
    return sorted(set(np.linspace(0, count - 1, most).round().astype(int).tolist()))


def sweep_axis(axes: Any, result: xr.Dataset, title: str, up: str) -> None:
    along = main_parameter(result)
    values = np.sort(result[along].values)
    if len(values) > 2 and values[0] > 0 and np.median(values) < (values[0] + values[-1]) / 4:
        axes.set_xscale("log")
        if values[-1] < 1000 * values[0]:
            axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    finish(axes, title, along, up)


def against_sweep(axes: Any, result: xr.Dataset, name: str, title: str) -> None:
    """Draw a variable against the sweep, at the last time. Means over paths have bars of two standard errors."""
    along = main_parameter(result)
    for label, line in sweep_lines(result.isel(time=-1, missing_dims="ignore")):
        values, bars, order = line[name], None, np.argsort(line[along].values)
        if is_law(line):
            values = expectation(line, name)
        elif "path" in values.dims:
            bars = 2 * values.std("path", skipna=False).values[order] / np.sqrt(max(1, values.sizes["path"] - 1))
            values = values.mean("path", skipna=False)
        across, up = line[along].values[order], values.values[order]
        axes.errorbar(across, up, bars, marker="o", markersize=3, label=label or None)
    sweep_axis(axes, result, title, name)


def law_of_counts(axes: Any, law: xr.DataArray, title: str) -> None:
    """Draw the law of one count, or of the first two."""
    if law.dims[0] not in law.coords:  # A list of states.
        counts = [name for name in law.coords if law[name].dims][:2]
        totals = law.to_dataframe("its share").groupby(counts)["its share"].sum().to_xarray().fillna(0)
        law = totals.reindex({n: np.arange(int(law[n].min()), int(law[n].max()) + 1) for n in counts}, fill_value=0)
    law = law.sum(law.dims[2:])
    for dim in law.dims:
        likely = np.flatnonzero(law.sum([other for other in law.dims if other != dim]).values > 1e-5)
        law = law.isel({dim: slice(max(likely[0] - 1, 0), likely[-1] + 2)}) if len(likely) else law
    if law.ndim == 1:
        axes.bar(law[law.dims[0]], law, width=0.85)
        finish(axes, title, str(law.dims[0]), "probability")
    else:
        image = axes.pcolormesh(*(law[dim] for dim in law.dims), law.T, cmap="Blues", rasterized=True)
        axes.figure.colorbar(image, ax=axes, label="probability")
        finish(axes, title, *map(str, law.dims))
