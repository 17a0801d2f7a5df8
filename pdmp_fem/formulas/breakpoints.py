"""The values of one trait at which a formula has a step or a kink."""

from collections.abc import Iterator

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.expression import Expression, evaluate, names, operations

_SAMPLES, _BISECTIONS = 4097, 60


def breakpoints(expression: Expression, trait: str, low: float, high: float) -> Floats:
    """Where a comparison, `abs`, `min`, `max` or `floor` of this trait alone changes branch, in rising order."""
    found = np.empty(0)
    for branch in _branches(expression):
        if names(branch) == {trait}:
            # The kink of abs(x − c) shows a window around c that is narrower than the samples.
            at = np.union1d(np.linspace(low, high, _SAMPLES), found)
            found = np.union1d(found, _changes(branch, trait, at))
    return found


def _branches(expression: Expression) -> Iterator[Expression]:
    """For each operation with branches, innermost first: an expression that is constant on each branch."""
    for part in operations(expression):
        if part[0] in ("<", "<=", "floor"):
            yield part
        elif part[0] in ("min", "max", "abs"):
            yield ("<", part[1], part[2] if len(part) > 2 else 0.0)


def _changes(branch: Expression, trait: str, at: Floats) -> Floats:
    """One point, found by bisection, between each two neighbours of `at` that lie on different branches."""
    values = evaluate(branch, {trait: at})
    (gaps,) = np.nonzero(np.abs(np.diff(values)) > 0)
    left, right = at[gaps], at[gaps + 1]
    for _ in range(_BISECTIONS if len(gaps) else 0):
        middle = (left + right) / 2
        same = evaluate(branch, {trait: middle}) == values[gaps]
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
