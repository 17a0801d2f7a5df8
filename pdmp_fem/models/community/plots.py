"""The community's pictures."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.models.mesh_plots import colours, over_time, plane
from pdmp_fem.results import panels
from pdmp_fem.results.summary import count_names, expectation, is_law, swept

_ROW = 2.9


def draw(result: xr.Dataset, figure: Figure) -> None:
    sweep = swept(result)
    if result.attrs["method"] == "stationary":
        _stationary(result, figure)
        return
    first, prey = result.isel(dict.fromkeys(sweep, 0)), result.attrs["prey"].split()
    count = (1 if is_law(result) else 2) + bool(sweep)
    figure.set_size_inches(11, _ROW * count + 0.3)
    rows = list(figure.subfigures(count, 1, squeeze=False)[:, 0])
    if is_law(result):
        _law(first, rows[0])
    else:
        first = _with_one_path_first(first)
        _density_in_time(first, rows[0])
        _series(first, prey, rows[1])
    if sweep:
        rows[0].suptitle(f"At {panels.point_label(first, sweep)}")
        rows[-1].suptitle(f"Over the sweep, at time {float(result['time'][-1]):g}")
        names = [*prey[:3], "mass"]
        for axes, name in zip(rows[-1].subplots(1, len(names)), names, strict=True):
            panels.against_sweep(axes, result, name, "")


def _with_one_path_first(point: xr.Dataset) -> xr.Dataset:
    """The first path, or the first that kept its density, so that the predators and the prey drawn are one path's."""
    if "path" not in point.dims:
        return point
    kept = np.intersect1d(point["path"], point["kept_path"]) if "density" in point else np.empty(0)
    if not len(kept):
        return point.drop_vars("density", errors="ignore")
    point, place = point.sel(kept_path=kept[:1]), int((point["path"] == kept[0]).argmax("path"))
    return point.roll(path=-place, roll_coords=True) if place else point


def _density_in_time(point: xr.Dataset, row: Any) -> None:
    mesh = NodalMesh.of(point)
    if "density" in point:
        whose = f", path {int(point['kept_path'][0])}" if "kept_path" in point.dims else ""
        density = point["density"].isel(kept_path=0, missing_dims="ignore")
    else:
        density, whose = point["density_mean"], ", mean over all the paths"
    times = point["time"].values
    if mesh.dimension == 2:
        chosen = panels.evenly(len(times), 5)[len(times) > 4 :]
        values, grid = density.isel(time=chosen).values, row.subplots(1, len(chosen), sharey=True, squeeze=False)[0]
        for axes, time, snapshot in zip(grid, times[chosen], values, strict=True):
            image = plane(axes, mesh, snapshot, colours(values), f"t = {time:g}")
            axes.label_outer()
            axes.locator_params(axis="x", nbins=2)
        row.colorbar(image, ax=grid, label=f"predators{whose}")
        return
    for axis, axes in enumerate(row.subplots(1, mesh.dimension, squeeze=False)[0]):
        title = ("Predators' density" if mesh.dimension == 1 else "Marginal density") + whose
        over_time(axes, mesh, axis, times, density.values, title, "predators")


def _series(point: xr.Dataset, prey: list[str], row: Any) -> None:
    left, middle, right = row.subplots(1, 3)
    first, random = point.isel(path=0, missing_dims="ignore"), "path" in point.dims
    panels.curves(left, first, prey, f"Prey, path {int(first['path'])}" if random else "Prey", "count", steps=random)
    if point.sizes.get("path", 1) > 1:
        middle.sharey(left)
        panels.bands(middle, point, prey, "count")
        panels.bands(right, point, ["mass"], "predators' mass")
    else:
        panels.curves(middle, first, [f"pressure_{name}" for name in prey], "Predation", "pressure")
        panels.curves(right, first, ["mass"], "Predators", "mass")


def _law(point: xr.Dataset, row: Any) -> None:
    left, middle, right = row.subplots(1, 3)
    counts, law = count_names(point), point["probability"].load()
    panels.curves(left, xr.Dataset({n: expectation(point, n) for n in counts}), counts, "Mean of the prey", "count")
    panels.law_of_counts(middle, law.isel(time=-1), f"Law at time {float(point['time'][-1]):g}")
    if point["quasi_stationary"].sum() > 0:
        panels.law_of_counts(right, point["quasi_stationary"], "Quasi-stationary law")
    elif point["limit"].sum() > 0:
        panels.law_of_counts(right, point["limit"], "Long-run law")
    else:
        right.set_axis_off()


def _profile(axes: Any, point: xr.Dataset, title: str) -> None:
    mesh, density = NodalMesh.of(point), point["density"].values
    if mesh.dimension == 2:
        axes.figure.colorbar(plane(axes, mesh, density, colours(density), title), ax=axes, label="predators")
        return
    for axis, trait in enumerate(mesh.traits):
        axes.plot(*mesh.marginal(density, axis), label=trait if mesh.dimension == 3 else None)
    axes.set_ylim(bottom=0)
    if mesh.dimension == 3:
        panels.finish(axes, title, "trait", "marginal density")
        return
    panels.finish(axes, title, mesh.traits[0], "predators")
    axes.yaxis.label.set_color("C0")
    behind = axes.twinx()
    behind.plot(*mesh.marginal(point["growth_rate"].values, 0), color="0.45", linestyle="--", linewidth=1)
    behind.set_ylabel("growth rate R (dashed)", color="0.35")
    behind.set_ylim(bottom=min(0, float(point["growth_rate"].min())))
    behind.spines["top"].set_visible(False)


def _stationary(result: xr.Dataset, figure: Figure) -> None:
    sweep, traits = swept(result), result.attrs["traits"].split()
    if not sweep:
        figure.set_size_inches(6.4, 4.2)
        _profile(figure.subplots(), result, f"Stationary profile, λ₁ = {float(result['eigenvalue']):.6g}")
        return
    along, lines = panels.main_parameter(result), panels.sweep_lines(result)
    columns, shown = panels.evenly(result.sizes[along], 4), [lines[k][1] for k in panels.evenly(len(lines), 4)]
    figure.set_size_inches(max(10, 3.3 * len(columns)), 2.5 * len(shown) + _ROW)
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.5 * len(shown), _ROW], squeeze=False)[:, 0]
    for row, line in zip(top.subplots(len(shown), len(columns), squeeze=False), shown, strict=True):
        for axes, point in zip(row, (line.isel({along: k}) for k in columns), strict=True):
            _profile(axes, point, panels.point_label(point, sweep))
    first, *others = bottom.subplots(1, 1 + len(traits))
    panels.against_sweep(first, result, "eigenvalue", "Principal eigenvalue")
    for number, (_, line) in enumerate(lines):
        points = [line.isel({along: k}) for k in panels.evenly(line.sizes[along], 200)]
        peaks = [(float(p[along]), *peak) for p in points for peak in NodalMesh.of(p).peaks(p["density"].values)]
        values, *positions = np.array(peaks).reshape(-1, 1 + len(traits)).T
        for axes, position in zip(others, positions, strict=True):
            size = 3 + 2 * (len(lines) - 1 - number)  # Rings, so that peaks at one place all show.
            fill = "none" if size > 3 else "full"
            axes.plot(values, position, "o", markersize=size, fillstyle=fill, color=f"C{number}")
    for axes, trait in zip(others, traits, strict=True):
        low, high = float(result[trait].min()), float(result[trait].max())
        axes.set_ylim(low - (high - low) / 20, high + (high - low) / 20)
        panels.sweep_axis(axes, result, "Peaks of the profile", trait)
