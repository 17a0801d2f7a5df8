"""A result in a few lines."""

import math
from itertools import islice, product
from typing import TYPE_CHECKING

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.results.averages import batch_error

if TYPE_CHECKING:
    import xarray as xr

_POINTS_SHOWN, _TYPES_SHOWN = 24, 8
_STABILITY = ("leading_eigenvalue", "stable", "unique")
_SCALARS = ("eigenvalue", "gap", "eigenvalue_error", "decay_rate", "mean_stop_time", *_STABILITY)


def swept(result: "xr.Dataset") -> list[str]:
    """The swept parameters that the result, or this selection from it, still has."""
    return [name for name in result.attrs["sweep"].split() if name in result.dims]


def series_names(result: "xr.Dataset") -> list[str]:
    return [name for name in result.attrs["series"].split() if name in result]


def is_law(result: "xr.Dataset") -> bool:
    """Whether the result is a law. Its method decides, as a user's own variable may be called `probability`."""
    return result.attrs["method"] == "law" and "probability" in result


def has_stop_time(result: "xr.Dataset") -> bool:
    return "stop_time" in result.data_vars and "stop_time" not in series_names(result)


def has_events(result: "xr.Dataset") -> bool:
    return "event_time" in result.data_vars and "event" in result["event_time"].dims and "event" not in swept(result)


def has_particles(result: "xr.Dataset") -> bool:
    return "particles" in result.attrs


def has_mesh(result: "xr.Dataset") -> bool:
    return "traits" in result.attrs and "node" in result.dims


def _state_dims(law: "xr.DataArray", result: "xr.Dataset") -> list[str]:
    return [str(dim) for dim in law.dims if dim != "time" and dim not in swept(result)]


def count_names(result: "xr.Dataset") -> list[str]:
    """The counts of a law: each is a dimension, or a coordinate of its list of states."""
    law = result["probability"]
    return [str(name) for dim in _state_dims(law, result) for name in law.coords if law[name].dims == (dim,)]


def expectation(result: "xr.Dataset", name: str) -> "xr.DataArray":
    """The mean of a count or a series under a law, given that it is defined, as a mean trait may not be."""
    law, values = result["probability"], result[name]
    states = _state_dims(law, result)
    return (law * values).sum(states) / (law * values.notnull()).sum(states)


def mean_with_error(values: Floats) -> str:
    known = values[np.isfinite(values)]
    missing = f" ({len(values) - len(known):,} paths have no value)" * (len(known) < len(values))
    if len(known) < 2:
        return (f"{known[0]:.6g}" if len(known) else "nan") + missing
    unit = np.abs(known).max() or 1.0  # The square of a tiny chance would underflow.
    return with_error(known.mean(), unit * (known / unit).std(ddof=1) / math.sqrt(len(known))) + missing


def with_error(mean: float, error: float) -> str:
    if error <= 1e-12 * abs(mean):
        return f"{mean:.6g} ± 0"
    digits = max(2, math.floor(math.log10(max(abs(mean), error))) - math.floor(math.log10(error)) + 2)
    return f"{mean:#.{digits}g}".rstrip(".") + f" ± {error:.2g}"


def _values(point: "xr.Dataset") -> dict[str, str]:
    """One sweep point's figures, at the last time."""
    last = point.isel(time=-1) if "time" in point.dims else point
    if point.attrs["model"] == "foraging" and "equilibrium" in point.dims:
        return _equilibria(point)
    if is_law(point):
        last["probability"].load()
        shown = {name: f"{float(expectation(last, name)):.7g}" for name in [*count_names(point), *series_names(point)]}
    elif "path" in point.dims:
        shown = {name: mean_with_error(last[name].values) for name in series_names(point)}
    else:
        shown = {name: f"{float(last[name]):.7g}" for name in series_names(point)}
    scalars = [name for name in _SCALARS if name in point.data_vars and name not in shown and not point[name].dims]
    shown = {name: f"{float(point[name]):.{2 if 'error' in name else 9}g}" for name in scalars} | shown
    if "prey_traits" in point.attrs and "prey_type" in point.dims:
        for name in ("prey_density", "predator_density"):
            if name in point and 1 < len(point[name]) <= _TYPES_SHOWN:
                shown[name] = ", ".join(f"{value:.7g}" for value in point[name].values)
    if has_particles(point):
        shown = _rare(last) | shown
    return shown | (_stops(point) if has_stop_time(point) else {}) | _averages(point)


def _rare(last: "xr.Dataset") -> dict[str, str]:
    names = [name for name in ("stop_probability", "survival", "decay_rate") if name in last]
    shown = {name: mean_with_error(np.atleast_1d(last[name].values)) for name in names}
    if "decay_rate" in last and (rate := float(last["decay_rate"].mean())) > 0:
        error = (
            float(last["decay_rate"].std(ddof=1) / np.sqrt(last["decay_rate"].count()))
            if last["decay_rate"].size > 1
            else 0
        )
        shown["1 / decay_rate"] = f"{1 / rate:.4g}" + f" ± {error / rate / rate:.2g}" * bool(error)
    return shown


def _averages(point: "xr.Dataset") -> dict[str, str]:
    """The time averages. Their errors are from the spread over the paths; or with one path, by batch means."""
    shown = {}
    for name in (
        name
        for name in series_names(point)
        if f"average_{name}" in point and f"average_{name}" not in series_names(point)
    ):
        averages = np.atleast_1d(point[f"average_{name}"].values)
        shown[f"average_{name}"] = mean_with_error(averages)
        if len(averages) == 1 and "burn_in" in point.attrs and np.isfinite(averages[0]):
            error = batch_error(point[name].sel(time=slice(point.attrs["burn_in"] * (1 - 1e-12), None)).values.ravel())[
                0
            ]
            shown[f"average_{name}"] = with_error(averages[0], error) if error >= 0 else shown[f"average_{name}"]
    return shown


def _equilibria(point: "xr.Dataset") -> dict[str, str]:
    rows = zip(*(point[name].values for name in ("prey", "predators", "stable")), strict=True)
    return {
        f"equilibrium {k}": f"prey {prey:.7g}, predators {predators:.7g}: {'stable' if stable else 'not stable'}"
        for k, (prey, predators, stable) in enumerate(rows)
        if np.isfinite(prey)
    }


def _stops(point: "xr.Dataset") -> dict[str, str]:
    """Figures for the stopping time. If some paths had not stopped by the end, its mean has only a lower bound."""
    times = np.atleast_1d(point["stop_time"].values)
    stopped, until = np.isfinite(times), point.attrs.get("until", math.inf)
    if stopped.all() or not stopped.any():
        return {"stop_time": mean_with_error(times)} if stopped.all() else {}
    share, cut = stopped.mean(), int((point["status"] == "max_jumps").sum())
    error = math.sqrt(share * (1 - share) / (len(times) - 1))
    shown = {"stopped": f"{100 * share:.4g}% ± {100 * error:.2g}%" + f" ({cut:,} paths were cut off)" * bool(cut)}
    if until < math.inf and not cut:
        shown["stop_time"] = f"more than {mean_with_error(np.where(stopped, times, until))}"
    if share > 0.5 and not cut:
        shown["its median"] = f"{np.median(np.where(stopped, times, math.inf)):.4g}"
    return shown | {"mean if stopped": mean_with_error(times[stopped])}


def _aligned(rows: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  " + "   ".join(map(str.ljust, row, widths)).rstrip() for row in rows]


def summary(result: "xr.Dataset") -> str:
    facts, sweep = result.attrs, swept(result)
    title = [f"{facts['model']}, {facts['method']}"]
    if "path" in result.dims:
        title.append(f"{result.sizes['path']:,} path{'s' * (result.sizes['path'] > 1)}, seed {facts['seed']}")
    if has_particles(result):
        title.append(f"{facts['particles']:,} particles in each")
    if has_mesh(result):
        title.append(f"{result.sizes['node']:,} nodes on {facts['engine']}")
    lines = ["; ".join(title), *([facts["approximation"]] if "approximation" in facts else [])]
    if "time" in result.dims:
        kind = " (mean ± standard error)" * (result.sizes.get("path", 1) > 1) + " (means)" * is_law(result)
        lines.append(f"At time {float(result['time'][-1]):g}{kind}:")
    if sweep:
        points = list(islice(product(*(result[name].values for name in sweep)), _POINTS_SHOWN))
        values = [_values(result.sel(dict(zip(sweep, point, strict=True)))) for point in points]
        names = list(dict.fromkeys(name for row in values for name in row))
        rows = [
            [*(f"{x:g}" for x in point), *(row.get(name, "") for name in names)]
            for point, row in zip(points, values, strict=True)
        ]
        lines += _aligned([[*sweep, *names], *rows])
        if more := math.prod(result.sizes[name] for name in sweep) - len(points):
            lines.append(f"  … and {more:,} more points: 'pdmp-fem export' writes them all.")
    else:
        lines += _aligned([list(pair) for pair in _values(result).items()])
    if "error_positive" in facts:
        lines.append(f"The positive flow served {'where it was needed' if 'error_flow' in facts else 'throughout'}")
    errors = [f"{name.removeprefix('error_')} {facts[name]:.1g}" for name in facts if name.startswith("error_")]
    if errors:
        lines.append(f"Estimated relative errors: {', '.join(errors)}")
    timing = f"Took {facts['seconds_elapsed']:.1f} s"
    if "seconds_paths" in facts and (jumps := int(result["jumps"].sum())):
        timing += f"; {jumps:,} jumps, at {1e6 * facts['seconds_paths'] / jumps:.2f} µs each on one core"
    return "\n".join([*lines, timing])
