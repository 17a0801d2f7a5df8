"""Coevolution's pictures."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.results import panels
from pdmp_fem.results.overview import draw_overview
from pdmp_fem.results.panels import Panel

_KINDS = ("prey", "predator")


def draw(result: xr.Dataset, figure: Figure) -> None:
    traits = [(kind, trait) for kind in _KINDS for trait in result.attrs[f"{kind}_traits"].split()]
    varied = [(kind, trait) for kind, trait in traits if trait in result and result[trait].max() > result[trait].min()]
    evolving = result.attrs["method"] in ("exact", "substitution") and result.sizes.get("path", 1) > 1
    names = ["prey", "predators"][: 1 + bool(result["predators"].any())]
    names += [f"mean_{trait}" for _, trait in varied[:2] if evolving]

    def own_panels(point: xr.Dataset) -> list[Panel]:
        if "time" not in point.dims:
            return [partial(_equilibrium, point, kind) for kind in _KINDS if f"{kind}_type" in point.dims]
        if point.attrs["method"] == "mean-field":
            return [partial(_by_type, point, kind) for kind in _KINDS if point[f"{kind}_density"].notnull().any()]
        # The types are recorded for path 0 alone.
        recorded = "path" not in point.dims or 0 in point["path"]
        return [partial(panels.living_types, point, *pair, "density") for pair in varied[:4] if recorded]

    draw_overview(result, figure, names, own_panels)


def _label(traits: list[str], values: Any) -> str:
    return ", ".join(f"{trait} = {value:.3g}" for trait, value in zip(traits, values, strict=True))


def _equilibrium(point: xr.Dataset, kind: str, axes: Any) -> None:
    """Draw the densities at equilibrium, along the trait in which the types differ most."""
    traits, density = point.attrs[f"{kind}_traits"].split(), point[f"{kind}_density"].values
    across = max(traits, key=lambda trait: len(np.unique(point[trait])), default=f"{kind}_type")
    axes.vlines(point[across], 0, density)
    axes.plot(point[across], density, "o", markersize=4)
    axes.margins(x=0.15)
    panels.finish(axes, f"The {kind} types at equilibrium", across, "density")


def _by_type(point: xr.Dataset, kind: str, axes: Any) -> None:
    traits, alive = point.attrs[f"{kind}_traits"].split(), point[f"{kind}_density"].notnull().values
    times, density = (point[f"{kind}_{part}"].values[alive] for part in ("time", "density"))
    rows = np.column_stack([0 * times, *(point[trait].values[alive] for trait in traits)])
    kinds, which = np.unique(rows, axis=0, return_inverse=True)
    for k, values in enumerate(kinds):
        axes.plot(times[which == k], density[which == k], label=_label(traits, values[1:]), linewidth=1.2)
    panels.finish(axes, f"Each {kind} type", "time", "density")
