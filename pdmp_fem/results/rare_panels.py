"""Panels for a run with particles: small chances, and the law of the particles that have not stopped."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pdmp_fem.results import panels
from pdmp_fem.results.panels import Panel


def rare_chance(result: xr.Dataset) -> str:
    """Whichever of the two chances is the smaller at the end."""
    both = [name for name in ("stop_probability", "survival") if name in result]
    return min(both, key=lambda name: float(result[name].isel(time=-1).mean()))


def particle_panels(point: xr.Dataset, names: list[str]) -> list[Panel]:
    shown: list[Panel] = [partial(chance, point, rare_chance(point))]
    return shown + [partial(_quasi_stationary, point, name) for name in names[:2] if f"particle_{name}" in point]


def chance(point: xr.Dataset, name: str, axes: Any) -> None:
    mean, error = (part.values for part in panels.mean_and_error(point[name]))
    shown = mean > 0
    times, mean, error = point["time"].values[shown], mean[shown], error[shown]
    axes.plot(times, mean, marker="o" if len(times) < panels.FEW_TIMES else None, markersize=3, label="mean")
    panels.band(axes, times, mean - error, np.minimum(mean + error, 1), "C0", "± 1 standard error")
    axes.set_yscale("log" if shown.any() else "linear")
    panels.finish(axes, "Chance of having stopped" if name != "survival" else "Chance of no stop yet", "time", name)


def _quasi_stationary(point: xr.Dataset, name: str, axes: Any) -> None:
    values, weights = (point[key].values.ravel() for key in (f"particle_{name}", "particle_weight"))
    known = np.isfinite(values) & (weights > 0)
    if known.any():
        panels.histogram(axes, values[known], weights[known] / weights[known].sum())
    panels.finish(axes, "Quasi-stationary law, at the end", name, "probability")
