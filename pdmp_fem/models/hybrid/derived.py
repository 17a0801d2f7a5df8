"""Formulas that the kernels need, derived from the user's."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

from pdmp_fem.formulas.algebra import combine, derivative, times, total, vanishes
from pdmp_fem.formulas.expression import CHOOSE, Expression, names
from pdmp_fem.models.hybrid.channels import Channel

_FEW = 40
_DRAWN = "the jump with draws"


def event(counts: Sequence[str], jumps: Sequence[Channel]) -> list[Expression]:
    """One step of Gillespie's direct method as formulas with no branch; or none, if there are too many jumps.

    They read a uniform number in the time's slot, and must choose as `pick` does. They give the total rate, the new
    counts, a number that is negative if any rate or new count is, and the old counts. A jump with draws changes nothing
    here: if there is any, one more formula gives 1 + its number where it is chosen, and else 0.
    """
    changes: list[dict[str, Any]] = [
        {_DRAWN: k + 1.0} if jump.draws else {effect.variable: effect.amount for effect in jump.effects}
        for k, jump in enumerate(jumps)
    ]
    largest = max((abs(change) for each in changes for change in each.values()), default=0)
    if not 0 < len(jumps) <= _FEW or len(counts) > _FEW or largest > 2**20:
        return []
    sums: list[Any] = list(accumulate([jump.trigger for jump in jumps], lambda a, b: combine("+", a, b)))
    level, after = ("*", "t", sums[-1]), list[Expression]()
    for name in [*counts, *[_DRAWN] * any(jump.draws for jump in jumps)]:
        change = changes[-1].get(name, 0.0)
        for k in reversed(range(len(jumps) - 1)):
            if changes[k].get(name, 0.0) != changes[k + 1].get(name, 0.0):
                change = (CHOOSE, level, sums[k], changes[k].get(name, 0.0), change)
        after.append(change if name == _DRAWN else ("+", name, change))
    after, drawn = after[: len(counts)], after[len(counts) :]
    least = reduce(lambda a, b: (CHOOSE, a, b, a, b), [*(jump.trigger for jump in jumps), *after])
    return [sums[-1], *after, least, *counts, *drawn]


def stiffness(drift: Mapping[str, Expression]) -> Expression:
    """An estimate of the drift's spectral radius, max_i Σ_j √|J_ij J_ji|, which the variables' units do not change."""
    entries = {(i, j): derivative(drift[i], j) for i in drift for j in drift if j in names(drift[i])}
    rows: dict[str, list[Expression]] = {name: [] for name in drift}
    for (i, j), entry in entries.items():
        size = combine("abs", entry if i == j else times(entry, entries.get((j, i), 0.0)))
        rows[i].append(size if i == j else combine("sqrt", size))
    return total([total(row) for row in rows.values()], "max")


def extinct(slopes: Mapping[str, Expression], initial: Mapping[str, float]) -> list[Expression]:
    """The extinction test, if any: variables that did not start at 0 are at a 0 that is invariant for all counts."""

    def closed(group: list[str]) -> list[str]:
        kept = [name for name in group if vanishes(slopes[name], group)]
        return group if kept == group else closed(kept)

    largest, tests = closed(list(slopes)), list[Expression]()
    for name in (name for name in largest if initial[name]):
        group = closed([name]) or largest
        for other in list(group):
            smaller = closed([each for each in group if each != other])
            group = smaller if name in smaller else group
        tests.append(total([("==", each, 0.0) for each in group], "and"))
    return [total(tests, "or")] if tests else []
