"""Panels for functions on a mesh: over place and time, as profiles, or as maps."""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.results import panels

FEW_TIMES = 8  # Under this many, each is drawn as a profile.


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


def over_time(axes: Any, mesh: NodalMesh, axis: int, times: Floats, values: Floats, title: str, name: str) -> None:
    """Draw values (time, node) along one trait, integrated over any others: as profiles, or as a map over time."""
    positions, values = mesh.marginal(values, axis)
    if len(times) < FEW_TIMES:
        for time, profile in zip(times, values, strict=True):
            axes.plot(positions, profile, label=f"t = {time:g}")
        panels.finish(axes, title, mesh.traits[axis], name)
        return
    # A narrow start would leave all the rest pale.
    image = axes.pcolormesh(times, positions, values.T, shading="gouraud", rasterized=True, **colours(values[1:]))
    axes.figure.colorbar(image, ax=axes, label=name, pad=0.01)
    panels.finish(axes, title, "time", mesh.traits[axis])
