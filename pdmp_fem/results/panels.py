"""Panels that any model's picture may use."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap

from pdmp_fem.results.summary import expectation, has_events, is_law, swept

Panel = Callable[[Any], None]  # It draws on the axes that it is given.
FEW_TIMES = 15  # Under this many, each is marked, and no band is drawn between them.
_BAND_PATHS = 20_000
_EVENTS = 200_000  # More cannot be told apart.


def finish(axes: Any, title: str, across: str, up: str) -> None:
    axes.set(xlabel=across, ylabel=up)
    axes.set_title(title, fontsize="medium")
    axes.spines[["top", "right"]].set_visible(False)


def snapshots(point: xr.Dataset | xr.DataArray, otherwise: Sequence[int]) -> list[int]:
    """Which of the saved times the user chose to see; or else these."""
    return list(np.flatnonzero(point["is snapshot"]) if "is snapshot" in point.coords else otherwise)


def is_whole(values: Any) -> bool:
    return bool((values == np.round(values))[np.isfinite(values)].all())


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
    marker = "o" if point.sizes["time"] < FEW_TIMES else None
    for name in names:
        if (corners := true_steps(point, name)) is not None:
            axes.plot(*corners, label=name, linewidth=1.2 if len(corners[0]) < 2000 else 0.6)
            continue
        style = "steps-post" if steps and not marker else "default"
        axes.plot(point["time"], point[name], label=name, drawstyle=style, marker=marker, markersize=3, linewidth=1.2)
    finish(axes, title, "time", up)


def band(axes: Any, times: Any, low: Any, high: Any, colour: Any, label: str | None) -> None:
    """Shade a range over time. At few times it is bars, as nothing is known between them."""
    if len(times) < FEW_TIMES:
        axes.vlines(times, low, high, color=colour, alpha=0.35, linewidth=4, label=label)
    else:
        axes.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0, label=label)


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
        marker, label = "o" if len(times) < FEW_TIMES else None, name if len(names) > 1 else "mean"
        (line,) = axes.plot(at, np.nanmean(kept, axis=0), label=label, marker=marker, markersize=3)
        low, high = np.nanquantile(kept, [0.05, 0.95], axis=0).reshape(2, -1) if shown.any() else (at, at)
        band(axes, at, low, high, line.get_color(), "5% to 95%" if name == names[-1] else None)
    whose = "the paths that have it" if whole and partial else f"{count:,} paths"
    whose = f"{count:,} systems, given no stop" if "particles" in point.attrs else whose
    finish(axes, f"Over {whose}" if len(names) == 1 else f"Means over {whose}", "time", up)


def histogram(axes: Any, values: Any, weights: Any, label: str | None = None) -> None:
    """Draw the weight in each bin: as bars; or with a label, as an outline that others may cross."""
    size, style = np.abs(values).max(), {"histtype": "step", "label": label} if label else {"rwidth": 0.85}
    gaps = np.diff(np.unique(values))
    unit = 1 if is_whole(values) or not len(gaps) else gaps.min()  # Bins that ignore a lattice would be uneven.
    if is_whole(values) or (len(gaps) and np.ptp(values) < 1e4 * unit and is_whole((gaps / unit).round(6))):
        width = unit * math.ceil((np.ptp(values) / unit + 1) / 60)
        axes.hist(values, np.arange(values.min() - unit / 2, values.max() + width, width), weights=weights, **style)
        axes.locator_params("x", integer=unit == 1, min_n_ticks=1)
        axes.margins(x=2.0 if np.ptp(values) == 0 else 0.05)
    else:
        span = None if np.ptp(values) > 1e-9 * size else (values[0] - size, values[0] + size)
        axes.hist(values, int(np.clip(np.sqrt(len(values)), 5, 40)), range=span, weights=weights, **style)


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Over the paths. The error is the standard one, as in the summary."""
    unit = abs(values).max("path").where(lambda size: size > 0, 1)  # The square of a tiny chance would underflow.
    spread = unit * (values / unit).std("path", skipna=False)
    return values.mean("path", skipna=False), spread / np.sqrt(max(1, values.sizes["path"] - 1))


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


def against_sweep(axes: Any, result: xr.Dataset, name: str, title: str) -> None:
    """Draw a variable against the sweep, at the last time."""
    along, bars = main_parameter(result), None
    last = result.isel(time=snapshots(result, [-1])[-1]) if "time" in result.dims else result
    for (label, line), marker in zip(sweep_lines(last), "os^Dv<", strict=False):
        values, order = line[name], np.argsort(line[along].values)
        if is_law(line) and set(values.dims) - {along}:
            values = expectation(line, name)
        elif "path" in values.dims:
            values, error = mean_and_error(values)
            bars = error.values[order] if line.sizes["path"] > 1 else None
        across, up = line[along].values[order], values.values[order]
        (curve,) = axes.plot(across, up, marker=marker, markersize=3, label=label or None)
        if bars is not None:
            axes.vlines(across, up - bars, up + bars, color=curve.get_color())
    when = f"At time {float(last['time']):g}" if "time" in result[name].dims else ""
    title = ", ".join(filter(None, [title, when, "mean ± 1 standard error" * (bars is not None)]))
    finish(axes, title[:1].upper() + title[1:], along, name)


def courses_over_sweep(axes: Any, result: xr.Dataset, name: str) -> None:
    """Draw a series over time, or its mean, at a few of the sweep's points."""
    sweep = swept(result)
    points = list(np.ndindex(*(result.sizes[own] for own in sweep)))
    for k, marker in zip(evenly(len(points), 6), "os^Dv<", strict=False):
        point = result.isel(dict(zip(sweep, points[k], strict=True)))
        values = expectation(point, name) if is_law(point) else point[name]
        values = values.isel(path=slice(_BAND_PATHS)).mean("path") if "path" in values.dims else values
        style = {"marker": marker if point.sizes["time"] < FEW_TIMES else None, "markersize": 3}
        axes.plot(point["time"], values, label=point_label(point, sweep), **style)
    title = "Mean" if result.sizes.get("path", 1) > 1 or is_law(result) else "Path"
    finish(axes, f"{title} at {'each' if len(points) <= 6 else 6} of the {len(points)} points", "time", name)


def living_types(point: xr.Dataset, kind: str, trait: str, unit: str, axes: Any) -> None:
    """Draw a dot for each living type at each saved time. The palest shade still shows on white."""
    amounts, shades = point[f"{kind}_density"].values, ListedColormap(colormaps["viridis"](np.linspace(0.75, 0, 256)))
    order = np.argsort(amounts)
    times, values = point[f"{kind}_time"].values[order], point[trait].values[order]
    dots = axes.scatter(times, values, 6, amounts[order], cmap=shades, vmin=0, linewidths=0, rasterized=True)
    axes.figure.colorbar(dots, ax=axes, label=unit, pad=0.01)
    finish(axes, f"Living {kind} types" + ", path 0" * ("path" in point.dims), "time", trait)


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
