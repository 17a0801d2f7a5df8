"""Foraging's pictures."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdmp_fem.results import panels
from pdmp_fem.results.overview import arrange, draw_overview
from pdmp_fem.results.panels import Panel
from pdmp_fem.results.summary import swept


def draw(result: xr.Dataset, figure: Figure) -> None:
    if "equilibrium" not in result.dims:
        draw_overview(result, figure, own=_own_panels)
        return
    sweep = swept(result)
    first = result.isel(dict.fromkeys(sweep, 0))
    branches = [partial(_branches, result, name) for name in ("prey", "predators", "leading_eigenvalue") if sweep]
    arrange(figure, [*_own_panels(first), partial(_equilibria, first), *branches])
    if sweep:
        panels.sweep_title(figure, first, sweep)


def _own_panels(point: xr.Dataset) -> list[Panel]:
    responses: list[Panel] = [partial(_response, point, name) for name in ("phi", "psi") if name in point]
    return responses + [partial(_ages, point)] * ("age_density" in point)


def _response(point: xr.Dataset, name: str, axes: Any) -> None:
    axes.plot(point["prey_level"], point[name])
    axes.axhline(0, color="0.7", linewidth=0.6)
    title, symbol = ("Functional response", "φ") if name == "phi" else ("The predators' growth", "ψ")
    panels.finish(axes, title, "prey", symbol)


def _ages(point: xr.Dataset, axes: Any) -> None:
    density, ages = point["age_density"].isel(time=-1).fillna(0), point["age"].values
    for state in density["state"].values:
        if density.sel(state=state).any():
            axes.plot(ages, density.sel(state=state), label=state, linewidth=1)
    younger = np.cumsum(density.sum("state").values * np.gradient(ages))
    if younger[-1] > 0:
        axes.set_xlim(0, 1.2 * ages[np.searchsorted(younger, 0.99 * younger[-1])] or None)
    title = f"Ages at time {float(point['time'][-1]):g}" + ", over all paths" * ("path" in point.dims)
    panels.finish(axes, title, "age", "predators")


def _mark(axes: Any, across: Any, up: Any, stable: Any, labelled: bool = True) -> None:
    for flag, label, fill in ((1, "stable", "full"), (0, "not stable", "none")):
        chosen = stable == flag
        axes.plot(across[chosen], up[chosen], "o", color="C0", markersize=5, fillstyle=fill, label=label * labelled)


def _equilibria(point: xr.Dataset, axes: Any) -> None:
    _mark(axes, point["prey"].values, point["predators"].values, point["stable"].values)
    axes.margins(0.15)
    panels.finish(axes, "Equilibria", "prey", "predators")


def _branches(result: xr.Dataset, name: str, axes: Any) -> None:
    along = panels.main_parameter(result)
    for k, (_, line) in enumerate(panels.sweep_lines(result)):
        across, up, stable = (part.values for part in xr.broadcast(line[along], line[name], line["stable"]))
        _mark(axes, across, up, stable, k == 0)
    panels.finish(axes, "Equilibria", along, name)
