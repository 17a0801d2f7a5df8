"""The types' differential equations, written as formulas for the hybrid solver; and `mean-field`."""

import math
from collections.abc import Sequence

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.algebra import combine, replace, times, total
from pdmp_fem.formulas.expression import Expression
from pdmp_fem.jumps.outcomes import STOPPED
from pdmp_fem.models.coevolution.equilibria import system_of
from pdmp_fem.models.coevolution.reading import Point
from pdmp_fem.models.coevolution.records import record_variables
from pdmp_fem.models.hybrid.channels import Channel
from pdmp_fem.models.hybrid.paths import HybridEnsemble, ode
from pdmp_fem.models.plain import solution_piece
from pdmp_fem.results.piece import Piece

# A living type: its density, and its traits.
Living = tuple[Expression, Sequence[Expression]]


def _series(point: Point, living: Sequence[Sequence[Living]]) -> dict[str, Expression]:
    series: dict[str, Expression] = {}
    for side, types in zip(point.sides, living, strict=True):
        whole = total([density for density, _ in types])
        series[side.key] = whole
        series[f"{side.kind}_types"] = total([combine("<", 0.0, density) for density, _ in types])
        for k, trait in enumerate(side.traits):
            origin = types[0][1][k] if types else math.nan
            shares = [(combine("/", density, whole), combine("-", traits[k], origin)) for density, traits in types]
            shift = total([("*", share, offset) for share, offset in shares] or [math.nan])
            spread = total([("*", share, combine("^", offset, 2.0)) for share, offset in shares] or [math.nan])
            series[f"mean_{trait}"] = combine("+", origin, shift)
            series[f"sd_{trait}"] = ("sqrt", ("abs", ("-", spread, ("^", shift, 2.0))))
    return {name: series[name] for name in point.series}


def solve(
    point: Point,
    number: int,
    initial: dict[str, float],
    derivatives: dict[str, Expression],
    living: Sequence[Sequence[Living]],
    forced: tuple[Channel, ...] = (),
    ends: Sequence[Expression] = (),
) -> tuple[Piece, float, dict[str, Floats]]:
    """The solution's piece; the time at which `run.stop` or one of `ends` was met, or NaN; and the variables."""
    series, settings = _series(point, living), point.settings
    columns = [part for types in living for density, traits in types for part in (density, *traits)]
    shown = series | {f"column {k}": part for k, part in enumerate(columns)}
    conditions = [*ends, *([] if point.stop is None else [replace(point.stop, series)])]

    def path(times: Sequence[float]) -> tuple[Floats, int, float, int]:
        stop = total(conditions, "or") if conditions else None
        process = ode(settings._replace(times=tuple(times)), initial, derivatives, shown, stop, forced)
        return HybridEnsemble(process, number).only_path()

    values, status, end, _ = path(settings.times)
    after = path([end])[0] if ends and status == STOPPED and end > settings.times[-1] else values[:0]
    variables, values = dict(zip(initial, np.vstack([values, after]).T, strict=False)), values[:, len(initial) :]
    piece, at = solution_piece(number, point.series, values[:, : len(series)], status, end), len(series)
    for side, types in zip(point.sides, living, strict=True):
        width = 1 + len(side.traits)
        rows = values[:, at : at + len(types) * width].reshape(-1, width)
        rows, at = np.column_stack([np.repeat(settings.times, len(types)), rows]), at + len(types) * width
        piece.variables |= record_variables(side, rows[rows[:, 1] > 0])
    return piece, end if status == STOPPED else math.nan, variables


def lotka_volterra(point: Point, number: int) -> Piece:
    growth, matrix, prey = system_of(point, *(side.types for side in point.sides))
    labels = [f"{side.kind} type {k + 1}" for side in point.sides for k in range(len(side.types))]
    derivatives: dict[str, Expression] = {
        label: ("*", label, combine("-", rate, total([times(*pair) for pair in zip(row, labels, strict=True)])))
        for label, rate, row in zip(labels, growth.tolist(), matrix.tolist(), strict=True)
    }
    living: list[list[Living]] = [
        list(zip(own, side.types.tolist(), strict=True))
        for own, side in zip((labels[:prey], labels[prey:]), point.sides, strict=True)
    ]
    return solve(point, number, dict(zip(labels, point.densities.tolist(), strict=True)), derivatives, living)[0]
