"""A DOPRI5 step (Dormand and Prince) of a small system as one formula, which runs about three times as fast."""

from collections.abc import Mapping, Sequence

from pdmp_fem.arrays import Floats
from pdmp_fem.flows.ode.tableaux import DOPRI5_A, DOPRI5_C, DOPRI5_D, DOPRI5_E
from pdmp_fem.formulas.algebra import combine, replace, total
from pdmp_fem.formulas.expression import CHOOSE, Expression
from pdmp_fem.formulas.parser import too_large

LENGTH = "step length"
_VARIABLES, _PARTS, _DEPTH = 12, 600, 30


def _increment(weights: Floats, slopes: Sequence[Expression]) -> Expression:
    """h Σ weight × stage, with the newest stage added last, as all else is ready before it."""
    increment: Expression = 0.0
    for weight, slope in zip(weights.tolist(), slopes, strict=False):
        increment = combine("+", increment, combine("*", combine("*", weight, LENGTH), slope))
    return increment


def unrolled_step(rows: Sequence[Expression], log_scale: Mapping[str, bool]) -> dict[int, Expression]:
    """A table with a column for each of the `rows`, which are the right-hand sides and the total rate.

    Its rows 1 to 7 are the increment, the error, the dense output's term, the last two stages' difference in increment
    and in slope, the slope at the end, and a number that is finite only if all is well.
    """
    if len(rows) > _VARIABLES or too_large(*rows, depth=_DEPTH, size=_PARTS):
        return {}
    stages: list[list[Expression]] = [[] for _ in rows]
    for time, weights in zip(DOPRI5_C.tolist(), DOPRI5_A, strict=True):
        at: dict[str, Expression] = {"t": combine("+", "t", combine("*", time, LENGTH))}
        for (name, by_factor), slopes in zip(log_scale.items(), stages, strict=False):
            increment = _increment(weights, slopes)
            at[name] = combine("*", name, combine("exp", increment)) if by_factor else combine("+", name, increment)
        for row, slopes, name in zip(rows, stages, [*log_scale, ""], strict=True):
            slope = replace(row, at)
            slopes.append((CHOOSE, 0.0, ("abs", name), slope, 0.0) if log_scale.get(name) else slope)
    table: dict[int, Expression] = {}
    for i, slopes in enumerate(stages):
        increment = _increment(DOPRI5_A[6], slopes)
        differences = combine("-", increment, _increment(DOPRI5_A[5], slopes)), combine("-", slopes[6], slopes[5])
        column = increment, _increment(DOPRI5_E, slopes), _increment(DOPRI5_D, slopes), *differences, slopes[6]
        table |= {k * len(rows) + i: part for k, part in enumerate(column, 1)}
    checked = [*(slope for slopes in stages for slope in slopes), *(("*", 1e8, at[name]) for name in log_scale)]
    return table | {7 * len(rows): total(checked)}
