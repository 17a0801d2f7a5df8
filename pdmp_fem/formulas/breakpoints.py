"""The values of one trait at which a formula has a step or a kink."""

from collections.abc import Iterator

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.expression import Expression, evaluate, names, operations
from pdmp_fem.formulas.lookup import Tabulated

_SAMPLES, _BISECTIONS = 4097, 60


def breakpoints(expression: Expression, trait: str, low: float, high: float) -> Floats:
    """Where a comparison, `abs`, `min`, `max`, `floor` or table of this trait alone changes branch, in rising order."""
    found = np.empty(0)
    for part in operations(expression):
        for k, argument in enumerate(part[1:] if isinstance(part[0], Tabulated) else ()):
            if names(argument) == {trait}:
                found = np.union1d(found, _crossings(argument, trait, part[0].axes[k], low, high))
    for branch in _branches(expression):
        if names(branch) == {trait}:
            # The kink of abs(x − c) shows a window around c that is narrower than the samples.
            at = np.union1d(np.linspace(low, high, _SAMPLES), found)
            found = np.union1d(found, _changes(branch, trait, at))
    return found


def _crossings(argument: Expression, trait: str, knots: Floats, low: float, high: float) -> Floats:
    """Where a table's argument passes its knots, of which there may be many between two samples."""
    if argument == trait:
        return knots[(low < knots) & (knots < high)]
    at = np.linspace(low, high, _SAMPLES)
    cells = np.searchsorted(knots, evaluate(argument, {trait: at}))
    counts = np.abs(np.diff(cells))
    gaps = np.repeat(np.arange(len(counts)), counts)
    levels = knots[np.minimum(cells[gaps], cells[gaps + 1]) + np.arange(len(gaps)) - np.searchsorted(gaps, gaps)]
    found = _bisected(("<", "the level", argument), trait, at[gaps], at[gaps + 1], {"the level": levels})
    return found[np.minimum(found - low, high - found) > 1e-12 * (high - low)]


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
    return _bisected(branch, trait, at[gaps], at[gaps + 1], {})


def _bisected(branch: Expression, trait: str, left: Floats, right: Floats, others: dict[str, Floats]) -> Floats:
    start = evaluate(branch, others | {trait: left})
    for _ in range(_BISECTIONS if len(left) else 0):
        middle = (left + right) / 2
        same = evaluate(branch, others | {trait: middle}) == start
        left, right = np.where(same, middle, left), np.where(same, right, middle)
    return right
