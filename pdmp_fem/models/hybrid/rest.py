"""`stationary`: where the flow settles from its initial values, and whether it is stable there."""

from collections.abc import Sequence

import numpy as np

from pdmp_fem.errors import RunError
from pdmp_fem.flows.ode.relaxation import settle
from pdmp_fem.formulas.algebra import derivative
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.models.hybrid.point import Point
from pdmp_fem.models.hybrid.process import Process
from pdmp_fem.models.plain import series_variables
from pdmp_fem.results.piece import Note, Piece, of_point


def rest_point(process: Process, counts: Sequence[float] | None = None) -> dict[str, float]:
    """The values at which the flow comes to rest, with these counts or the initial ones. Its fields are left there."""
    start, flow = np.append(process.system.initial, 0.0), process.work.relaxations.flow
    start[1 : 1 + len(counts if counts is not None else ())] = counts if counts is not None else ()
    if settle(process.work.relaxations, start):
        return dict(zip(process.fast.names, flow.values.tolist(), strict=False)) | {"t": 0.0}
    where = f"at t = {flow.values[0]:.6g}"
    if flow.now["failure"]:
        cause = process.coupling.stuck(where) if process.coupling else ""
        raise RunError(
            cause or f"The flow blows up, or is not defined, {where}, and so does not settle. 'flow' shows how."
        )
    raise RunError(
        f"The flow has not settled {where}, where the search ended: it may oscillate, or drift without end. Look at it "
        "with run.method = 'flow'."
    )


def _leading_eigenvalue(process: Process, values: dict[str, float]) -> float:
    rows = [
        [evaluate(derivative(slope, name), values) for name in process.flowing] for slope in process.flowing.values()
    ]
    jacobian = np.array(rows, float).reshape(len(rows), len(rows)) / process.point.epsilon
    if not rows or not np.isfinite(jacobian).all():
        return np.nan
    leading = float(np.linalg.eigvals(jacobian).real.max())
    return leading * (abs(leading) > 1e-12 * np.abs(jacobian).max())


def stationary_piece(point: Point, number: int, series: Sequence[float], leading: float) -> Piece:
    variables = series_variables(point.series, np.asarray(series, float), ())
    variables["leading_eigenvalue"] = of_point(leading, "The largest real part of an eigenvalue of the linearised flow")
    variables["stable"] = of_point(np.int8(leading < 0), "1 if the leading eigenvalue is negative, else 0")
    piece = Piece("solved", [number], variables)
    if np.isnan(leading):
        piece.notes.append(Note(number, "stable", "The flow has no finite Jacobian at rest, so `stable` says nothing."))
    return piece


def series_at(point: Point, values: dict[str, float]) -> list[float]:
    return [float(evaluate(point.defined.get(name, name), values)) for name in point.series]


def stationary(point: Point, number: int) -> Piece:
    values = rest_point(process := Process(point))
    return stationary_piece(point, number, series_at(point, values), _leading_eigenvalue(process, values))
