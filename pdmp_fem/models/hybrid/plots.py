"""A hybrid process's picture: its fields and its sites, if it has any, and the overview of its series."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdmp_fem.elements.nodal import NodalMesh
from pdmp_fem.models.mesh_plots import colours, over_time, plane
from pdmp_fem.results import panels
from pdmp_fem.results.overview import Panel, arrange, overview_panels
from pdmp_fem.results.summary import has_mesh, series_names, swept

_FIELDS, _SNAPSHOTS = 3, 3


def draw(result: xr.Dataset, figure: Figure) -> None:
    point = result.isel(dict.fromkeys(swept(result), 0))
    own = [*_field_panels(point), *_site_panels(point)] if has_mesh(result) else []
    arrange(figure, [*own, *overview_panels(result, figure, series_names(result), brief=bool(own))])


def _one_path(values: xr.DataArray) -> tuple[xr.DataArray, str]:
    if "kept_path" not in values.dims:
        return values, ""
    return values.isel(kept_path=0), f", path {int(values['kept_path'][0])}"


def _field_panels(point: xr.Dataset) -> list[Panel]:
    mesh, shown = NodalMesh.of(point), list[Panel]()
    for name in [name for name in point.attrs["fields"].split() if name in point or f"{name}_mean" in point][:_FIELDS]:
        field, whose = _one_path(point[name]) if name in point else (point[f"{name}_mean"], ", mean over the paths")
        values, times = np.atleast_2d(field.values), field["time"].values if "time" in field.dims else None
        if mesh.dimension == 2:
            chosen = panels.evenly(len(values), _SNAPSHOTS + 1)[-_SNAPSHOTS:]
            titles = [f"{name} at rest" if times is None else f"{name} at time {times[k]:g}{whose}" for k in chosen]
            scale = colours(values[chosen])
            shown += [partial(_snapshot, point, mesh, values[k], scale, titles[j], name) for j, k in enumerate(chosen)]
        elif times is None:
            shown += [partial(_profile, mesh, axis, values[0], name) for axis in range(mesh.dimension)]
        else:
            title = name + ", summed over the other traits" * (mesh.dimension == 3) + whose
            keys = {"mesh": mesh, "times": times, "values": values, "title": title, "name": name}
            shown += [partial(over_time, axis=axis, **keys) for axis in range(mesh.dimension)]
    return shown


def _counts(point: xr.Dataset) -> list[str]:
    return [name for name in series_names(point) if f"{name}_sites" in point]


def _snapshot(point: xr.Dataset, mesh: NodalMesh, values: Any, scale: Any, title: str, name: str, axes: Any) -> None:
    axes.figure.colorbar(plane(axes, mesh, values, scale, title), ax=axes, label=name, shrink=0.8)
    for sites in {str(point[f"{count}_sites"].dims[-1]) for count in _counts(point)}:
        if point.sizes[sites] <= 100:
            axes.plot(*(point[f"{sites}_{trait}"] for trait in mesh.traits), "+", color="C0", markersize=5)


def _profile(mesh: NodalMesh, axis: int, values: Any, name: str, axes: Any) -> None:
    axes.plot(*mesh.marginal(values, axis))
    panels.finish(
        axes, f"{name} at rest" + ", summed over the other traits" * (mesh.dimension == 3), mesh.traits[axis], name
    )


def _site_panels(point: xr.Dataset) -> list[Panel]:
    return [partial(_raster, point, count) for count in _counts(point)[:2] if point.sizes.get("time", 0) > 1]


def _raster(point: xr.Dataset, count: str, axes: Any) -> None:
    """Draw a count over time, with a row for each site. On one trait, the rows are at the sites' places."""
    (values, whose), traits = _one_path(point[f"{count}_sites"]), point.attrs["traits"].split()
    sites = str(values.dims[-1])
    places = point[f"{sites}_{traits[0]}"].values
    rows, up = (
        (places, traits[0])
        if len(traits) == 1 and len(set(places)) == len(places) > 1
        else (np.arange(len(places)), "site")
    )
    order = np.argsort(rows)
    image = axes.pcolormesh(
        point["time"], rows[order], values.values.T[order], cmap="Greys", vmin=0, shading="nearest", rasterized=True
    )
    bar = axes.figure.colorbar(image, ax=axes, label=count, pad=0.01)
    if (values == np.rint(values)).all():
        bar.set_ticks(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=up == "site"))
    panels.finish(axes, f"{count} at each site{whose}", "time", up)
