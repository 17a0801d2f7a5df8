"""A hybrid process's picture: its fields and its sites, if it has any, and the overview of its series."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pdmp_fem.models.mesh_plots import function_panels, one_path
from pdmp_fem.results import panels
from pdmp_fem.results.overview import arrange, overview_panels, within_limit
from pdmp_fem.results.panels import Panel
from pdmp_fem.results.summary import has_mesh, series_names, swept

_FIELDS = 3


def draw(result: xr.Dataset, figure: Figure) -> None:
    point, own = result.isel(dict.fromkeys(swept(result), 0)), []
    if has_mesh(result):
        fields = [name if name in point else f"{name}_mean" for name in point.attrs["fields"].split()]
        for name in within_limit(figure, [name for name in fields if name in point], _FIELDS):
            own += function_panels(point, name)
        own += _site_panels(point)
    arrange(figure, [*own, *overview_panels(result, figure, series_names(result), brief=bool(own))])


def _site_panels(point: xr.Dataset) -> list[Panel]:
    counts = [name for name in series_names(point) if f"{name}_sites" in point]
    return [partial(_raster, point, count) for count in counts[:2] if point.sizes.get("time", 0) > 1]


def _raster(point: xr.Dataset, count: str, axes: Any) -> None:
    """Draw a count over time, with a row for each site. On one trait, the rows are at the sites' places."""
    (values, whose), traits = one_path(point[f"{count}_sites"]), point.attrs["traits"].split()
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
