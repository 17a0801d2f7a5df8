"""The community's pictures."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.models.mesh_plots import colours, one_path, over_time, plane
from pdmp_fem.results import panels
from pdmp_fem.results.overview import ROW, arrange, ending_panels, in_time, law_panels, sweep_panels, within_limit
from pdmp_fem.results.panels import Panel
from pdmp_fem.results.summary import count_names, has_particles, is_law, series_names, swept


def draw(result: xr.Dataset, figure: Figure) -> None:
    if result.attrs["method"] == "stationary":
        _stationary(result, figure)
        return
    sweep, prey = swept(result), result.attrs["prey"].split()
    first, across = result.isel(dict.fromkeys(sweep, 0)), sweep_panels(result, [prey[0], "mass"])
    if sweep:
        panels.sweep_title(figure, first, sweep)
    if is_law(result):
        arrange(figure, [*law_panels(first, [*count_names(first)[:2], "mass"]), *across])
        return
    first = _with_one_path_first(first)
    recorded = "prey_time" in first and int(first["path"][0]) == 0  # The types are recorded for path 0 alone.
    evolving = first.attrs["prey_traits"].split() if recorded else []
    shown = [*_series(first, prey, figure), *ending_panels(first, prey), *across]
    arrange(figure, shown, partial(_over_the_traits, first, evolving), 1 + bool(evolving))


def _with_one_path_first(point: xr.Dataset) -> xr.Dataset:
    """The first path, or the first that kept its density, so that the predators and the prey drawn are one path's."""
    if "path" not in point.dims:
        return point
    kept = np.intersect1d(point["path"], point["kept_path"]) if "density" in point else np.empty(0)
    if not len(kept):
        return point.drop_vars("density", errors="ignore")
    point, place = point.sel(kept_path=kept[:1]), int((point["path"] == kept[0]).argmax("path"))
    return point.roll(path=-place, roll_coords=True) if place else point


def _over_the_traits(point: xr.Dataset, evolving: list[str], part: Any) -> None:
    """Draw the prey's traits, if they evolve, above the predators' density."""
    mesh, row = NodalMesh.of(point), part
    density, whose = one_path(point["density" if "density" in point else "density_mean"])
    if evolving and mesh.dimension == len(evolving) == 1:  # In one grid, so that their times are in line.
        top, bottom = part.subplots(2, 1)
        panels.living_types(point, "prey", evolving[0], "individuals", top)
        over_time(mesh, 0, density, f"Predators{whose}", "density", bottom)
        top.set_xlim(bottom.get_xlim() if bottom.get_xlabel() == "time" else top.get_xlim())
        return
    if evolving:
        top, row = part.subfigures(2, 1)
        for trait, axes in zip(evolving, top.subplots(1, len(evolving), squeeze=False)[0], strict=True):
            panels.living_types(point, "prey", trait, "individuals", axes)
    if mesh.dimension != 2:
        for axis, axes in enumerate(row.subplots(1, mesh.dimension, squeeze=False)[0]):
            over_time(mesh, axis, density, f"Predators{whose}", "density", axes)
        return
    times = point["time"].values
    chosen = panels.snapshots(point, panels.evenly(len(times), 5)[len(times) > 4 :])
    values, grid = density.isel(time=chosen).values, row.subplots(1, len(chosen), sharey=True, squeeze=False)[0]
    for axes, time, snapshot in zip(grid, times[chosen], values, strict=True):
        image = plane(axes, mesh, snapshot, colours(values), f"Predators at t = {time:g}")
        axes.label_outer()
        axes.locator_params(axis="x", nbins=2)
    row.colorbar(image, ax=grid, label=f"density{whose}")


def _series(point: xr.Dataset, prey: list[str], figure: Figure) -> list[Panel]:
    """The prey, the predators' mass, the mean traits, and the user's own series."""
    first, random = point.isel(path=0, missing_dims="ignore"), "path" in point.dims
    traits = [*point.attrs["traits"].split(), *point.attrs.get("prey_traits", "").split()]
    pressures = [f"pressure_{name}" for name in prey]
    usual = [*prey, *pressures, "prey_types", *(f"sd_{trait}" for trait in traits)]
    title = f"Prey, path {int(first['path'])}" if random else "Prey"
    shown: list[Panel] = [partial(panels.curves, point=first, names=prey, title=title, up="count", steps=random)]
    if point.sizes.get("path", 1) > 1:
        shown = [*shown[has_particles(point) :], partial(panels.bands, point=point, names=prey, up="count")]
    else:
        shown.append(partial(panels.curves, point=first, names=pressures, title="Predation", up="pressure"))
    others = within_limit(figure, [name for name in series_names(point) if name not in usual], 7)
    return shown + [partial(in_time, point, name) for name in others]


def _profile(axes: Any, point: xr.Dataset, title: str) -> None:
    mesh, density = NodalMesh.of(point), point["density"].values
    axes.set_gid("on a mesh")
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
    behind.set_gid("on a mesh")
    behind.plot(*mesh.marginal(point["growth_rate"].values, 0), color="0.45", linestyle="--", linewidth=1)
    behind.set_ylabel("growth rate R (dashed)", color="0.35")
    behind.set_ylim(bottom=min(0, float(point["growth_rate"].min())))
    behind.spines["top"].set_visible(False)


def _stationary(result: xr.Dataset, figure: Figure) -> None:
    sweep, traits = swept(result), result.attrs["traits"].split()
    if not sweep:
        figure.set_size_inches(4.2, 3.0)
        _profile(figure.subplots(), result, f"Stationary profile, λ₁ = {float(result['eigenvalue']):.6g}")
        return
    along, lines = panels.main_parameter(result), panels.sweep_lines(result)
    columns, shown = panels.evenly(result.sizes[along], 4), [lines[k][1] for k in panels.evenly(len(lines), 4)]
    figure.set_size_inches(max(10, 3.3 * len(columns)), 2.5 * len(shown) + ROW)
    top, bottom = figure.subfigures(2, 1, height_ratios=[2.5 * len(shown), ROW], squeeze=False)[:, 0]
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
        panels.finish(axes, "Peaks of the profile", along, trait)
