"""For `law`: every likely outcome of a jump's whole-number draws, with its chance."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.draws import LAWS, Draw
from pdmp_fem.formulas.expression import evaluate
from pdmp_fem.formulas.moments import distribution, likely_range

_NEGLIGIBLE, _MOST = 1e-18, 3 * 10**7


class Outcomes(NamedTuple):
    """Each outcome's state, in rising order; its chance there; and a column of values for each draw."""

    owners: Integers
    chances: Floats
    values: Floats


def outcomes(draws: Sequence[Draw], states: Mapping[str, Floats], count: int) -> Outcomes:
    """The outcomes in each of `count` states. A draw with impossible arguments has the one value NaN."""
    found = Outcomes(np.arange(count), np.ones(count), np.zeros((count, 0)))
    for draw in draws:
        known = {name: values[found.owners] for name, values in states.items()}
        known |= dict(zip((each.name for each in draws), found.values.T, strict=False))
        arguments = [np.broadcast_to(evaluate(x, known), found.owners.shape) for x in draw.arguments]
        possible = LAWS[draw.law].allows(*arguments)
        arguments = [np.where(possible, x, 0.0) for x in arguments]
        low, high = likely_range(draw.law, *arguments)
        if (high - low + 1).sum() > _MOST:
            raise StudyError(
                f"run.method: the draws of {draw.law}(…) have over {_MOST:,} outcomes in all, too many for 'law'. Use "
                "run.method = 'exact'."
            )
        rows = np.repeat(np.arange(len(low)), (high - low + 1).astype(np.int64))
        values = low[rows] + places(rows)
        with np.errstate(all="ignore"):
            chances = found.chances[rows] * distribution(draw.law, *(x[rows] for x in arguments)).pmf(values)
        rows, values, chances = (part[chances > _NEGLIGIBLE] for part in (rows, values, chances))
        drawn = np.column_stack([found.values[rows], np.where(possible[rows], values, np.nan)])
        found = Outcomes(found.owners[rows], chances, drawn)
    return found


def places(owners: Integers) -> Integers:
    """For each of these rising numbers, how many that are equal come before it."""
    return np.arange(len(owners)) - np.searchsorted(owners, owners)
