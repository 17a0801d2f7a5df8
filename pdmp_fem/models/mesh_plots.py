"""Panels for functions on a mesh: over place and time, as profiles, or as maps."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.results import panels

_PROFILES = 8  # Under this many times, each is drawn as a profile.
_SNAPSHOTS = 3


def colours(values: Floats) -> dict[str, Any]:
    """A colour scale: from 0 for a density; about 0 for a field of both signs; and else over its own range."""
    low, high = np.nanmin(values, initial=np.inf), np.nanmax(values, initial=-np.inf)
    if not low < high:
        return {"cmap": "magma_r", "vmin": min(low, 0), "vmax": max(high, 0) or 1}
    if -0.02 * high <= low <= high / 2:
        return {"cmap": "magma_r", "vmin": 0, "vmax": high}
    if low < 0 < high and 1 / 3 < -low / high < 3:
        return {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return {"cmap": "magma_r", "vmin": low, "vmax": high}


def plane(axes: Any, mesh: NodalMesh, values: Floats, scale: dict[str, Any], title: str) -> Any:
    """Draw a function of two traits. It is rasterised, or a fine mesh would make a PDF too heavy to open."""
    values = np.nan_to_num(values[: len(mesh.nodes)])
    image = axes.tripcolor(*mesh.nodes.T, mesh.simplices, values, shading="gouraud", rasterized=True, **scale)
    axes.margins(0)
    axes.locator_params(axis="x", nbins=4)
    if 1 / 2.1 < np.divide(*np.ptp(mesh.nodes, axis=0)) < 2.1:
        axes.set_aspect("equal")
    panels.finish(axes, title, *mesh.traits)
    return image


def one_path(values: xr.DataArray) -> tuple[xr.DataArray, str]:
    """The first path's values, and the words that say whose they are."""
    if "kept_path" in values.dims:
        return values.isel(kept_path=0), f", path {int(values['kept_path'][0])}"
    return values, ", mean over all the paths" * str(values.name).endswith("_mean")


def over_time(mesh: NodalMesh, axis: int, field: xr.DataArray, title: str, name: str, axes: Any) -> None:
    """Draw a function along one trait, integrated over any others: as profiles, or as a map over time."""
    times = field["time"].values if "time" in field.dims else np.zeros(1)
    chosen = panels.snapshots(field, range(len(times)) if len(times) < _PROFILES else [])
    title += ", summed over the other traits" * (mesh.dimension > 1)
    axes.set_gid("on a mesh")
    if chosen:
        positions, values = mesh.marginal(np.atleast_2d(field.values)[chosen], axis)
        for time, profile in zip(times[chosen], values, strict=True):
            axes.plot(positions, profile, label=f"t = {time:g}" if "time" in field.dims else None)
        panels.finish(axes, title, mesh.traits[axis], name)
        return
    positions, values = mesh.marginal(field.values, axis)
    # A narrow start would leave all the rest pale.
    image = axes.pcolormesh(times, positions, values.T, shading="gouraud", rasterized=True, **colours(values[1:]))
    axes.figure.colorbar(image, ax=axes, label=name, pad=0.01)
    panels.finish(axes, title, "time", mesh.traits[axis])


def function_panels(point: xr.Dataset, variable: str) -> list[panels.Panel]:
    """The panels of one variable on the mesh. On two traits they are snapshots, which mark any few sites."""
    mesh, (field, whose), name = NodalMesh.of(point), one_path(point[variable]), variable.removesuffix("_mean")
    timed = "time" in field.dims
    if mesh.dimension != 2:
        title = name + " at rest" * (not timed) + whose
        return [partial(over_time, mesh, axis, field, title, name) for axis in range(mesh.dimension)]
    chosen = panels.snapshots(field, panels.evenly(field.sizes.get("time", 1), _SNAPSHOTS + 1)[-_SNAPSHOTS:])
    values = np.atleast_2d((field.isel(time=chosen) if timed else field).values)
    titles = [f"{name} at time {float(field['time'][k]):g}{whose}" if timed else f"{name} at rest" for k in chosen]
    scale = colours(values)
    return [partial(_snapshot, point, own, scale, title, name) for own, title in zip(values, titles, strict=True)]


def _snapshot(point: xr.Dataset, values: Floats, scale: Any, title: str, name: str, axes: Any) -> None:
    mesh = NodalMesh.of(point)
    axes.figure.colorbar(plane(axes, mesh, values, scale, title), ax=axes, label=name, shrink=0.8)
    for sites in (dim for dim in point.dims if f"{dim}_{mesh.traits[0]}" in point and point.sizes[dim] <= 100):
        axes.plot(*(point[f"{sites}_{trait}"] for trait in mesh.traits), "+", color="C0", markersize=5)
