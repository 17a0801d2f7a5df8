"""Removable singularities: a quotient that is 0/0 somewhere takes its limit there, by l'Hôpital's rule.

The quotient N/D becomes (LIMIT, N/D, L, test), with L = N′/D′. The test picks L wherever N = L × D to within their
rounding errors. So L also serves beside the singularity, where N/D has lost its digits.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.algebra import STEPWISE, combine, derivative, magnitude, times, total
from pdmp_fem.formulas.expression import CHOOSE, LIMIT, Expression, evaluate, names, operations, substitute

_ORDERS = 3  # How often the rule is applied.
_ROUNDING, _TINY = 2e-15, 1e-307
_KINKS = (*STEPWISE, "where", "abs", "min", "max")
_NAMES_TRIED = 8


def _factors(part: Expression) -> tuple[list[Expression], list[Expression]]:
    """The factors of a product's numerator, and those of its denominator."""
    if isinstance(part, tuple) and part[0] in ("*", "/"):
        (above, below), right = _factors(part[1]), _factors(part[2])[:: 1 if part[0] == "*" else -1]
        return above + right[0], below + right[1]
    if isinstance(part, tuple) and part[0] == "^":
        base, power = part[1], substitute(part[2], {})
        if isinstance(power, float) and power < 0:
            return [], [combine("^", base, -power)]
    if isinstance(part, tuple) and part[0] == "negative":
        above, below = _factors(part[1])
        return [-1.0, *above], below
    return [part], []


def _generic(used: Sequence[str], variant: int = 0) -> dict[str, float]:
    """Positive numbers with no simple relation between them."""
    return {name: 0.5 + ((k + 1) * (0.6180339887 + 0.1357 * variant)) % 1 for k, name in enumerate(used)}


def _derivative_along(expression: Expression, direction: Mapping[str, float]) -> Expression:
    return total([times(step, derivative(expression, name)) for name, step in direction.items()])


def _directions(used: Sequence[str]) -> list[dict[str, float]]:
    """Directions along which to take a limit. With several names there is one only if it is the same along two."""
    return [{used[0]: 1.0}] if len(used) == 1 else [_generic(used, 1), _generic(used, 2)]


def _vanishes(expression: Expression, at: Mapping[str, Floats], moved: Sequence[str]) -> NDArray[np.bool_]:
    """Whether the expression is 0 at each point, or negligible beside its value a little way off."""
    beside = {name: at[name] + 1e-3 * step * (1 + np.abs(at[name])) for name, step in _generic(moved).items()}
    here, there = evaluate(expression, at), evaluate(expression, {**at, **beside})
    return np.asarray((here == 0) | (np.abs(here) < 1e-9 * np.abs(there)))


def _have_common_zero(top: Expression, bottom: Expression) -> bool:
    """Whether both expressions are 0 at the origin; or where a name is a small integer, or a root of a sum in them."""
    below, used = sorted(names(bottom)), sorted(names(top) | names(bottom))
    generic = _generic(used)
    sums = {part for side in (top, bottom) for part in operations(side) if part[0] in "+-"}
    rows = [generic | dict.fromkeys(below, 0.0)]
    for name in below[:_NAMES_TRIED]:
        ends = (evaluate(part, generic | {name: np.arange(2.0)}) for part in sums if name in names(part))
        roots = [start / (start - end) for start, end in ends if start != end]
        rows += [generic | {name: value} for value in (*range(-4, 5), *roots)]
    at = {name: np.array([row[name] for row in rows], float) for name in used}
    return bool((_vanishes(bottom, at, below) & _vanishes(top, at, below)).any())


def _quotient(top: Expression, bottom: Expression, orders: int = _ORDERS) -> Expression:
    plain = combine("/", top, bottom)
    if not orders or not names(top) & names(bottom) or not _have_common_zero(top, bottom):
        return plain
    directions = _directions(sorted(names(bottom)))
    slopes = [(_derivative_along(top, way), _derivative_along(bottom, way)) for way in directions]
    limit, *others = (_quotient(*pair, orders - 1) for pair in slopes)
    rounding = times(_ROUNDING, combine("+", magnitude(top), times(combine("abs", limit), magnitude(bottom))))
    test = combine("-", combine("+", rounding, _TINY), combine("abs", combine("-", top, times(limit, bottom))))
    for other in others:
        allowed = combine("+", times(1e-6, combine("abs", limit)), _TINY)
        test = combine("min", test, combine("-", allowed, combine("abs", combine("-", limit, other))))
    return (LIMIT, plain, limit, test)


def _is_smooth(expression: Expression) -> bool:
    """Whether the expression has no kink. At one, as that of abs(x)/x, the two sides may have different limits."""
    return not any(part[0] in _KINKS for part in operations(expression))


@lru_cache(maxsize=4096)
def with_limits(expression: Expression) -> Expression:
    """The expression, made finite wherever it is 0/0 and has a limit. One with no such point is returned as it is."""
    if not isinstance(expression, tuple) or expression[0] in (LIMIT, CHOOSE):
        return expression
    above, below = _factors(expression)
    if any(map(names, below)):
        above, below, left = list(map(with_limits, above)), list(map(with_limits, below)), []
        with np.errstate(all="ignore"):
            for bottom in below:
                shared = [top for top in above if names(top) & names(bottom) and _is_smooth(top)]
                found = _quotient(times(*shared), bottom) if shared and _is_smooth(bottom) else None
                if isinstance(found, tuple) and found[0] == LIMIT:
                    above = [found, *(top for top in above if top not in shared)]
                else:
                    left.append(bottom)
        if len(left) < len(below):
            return combine("/", times(*above), times(1.0, *left))
    return (expression[0], *map(with_limits, expression[1:]))


@lru_cache(maxsize=1024)
def _denominators(expression: Expression) -> tuple[Expression, ...]:
    return tuple({bottom: None for part in operations(expression) for bottom in _factors(part)[1] if names(bottom)})


def substitute_with_limits(expression: Expression, values: Mapping[str, float]) -> Expression:
    """As `substitute`; but where these values make a quotient 0/0, as k = 0 does (1 − exp(−k t))/k, its limit."""
    if isinstance(expression, tuple) and any(substitute(bottom, values) == 0 for bottom in _denominators(expression)):
        above, below = _factors(expression)
        zeros = [bottom for bottom in below if names(bottom) and substitute(bottom, values) == 0]
        with np.errstate(all="ignore"):
            limit = _limit_at(times(1.0, *above), times(*zeros), values, _ORDERS) if zeros else None
        if limit is None:
            expression = (expression[0], *(substitute_with_limits(part, values) for part in expression[1:]))
        else:
            rest = times(1.0, *(bottom for bottom in below if bottom not in zeros))
            expression = combine("/", limit, substitute_with_limits(rest, values))
    elif isinstance(expression, tuple) and any(_is_tiny(bottom, values) for bottom in _denominators(expression)):
        expression = with_limits(expression)  # Its test tells rounding, as in 0.1*3 − 0.3, from a small parameter.
    return substitute(expression, values)


def _is_tiny(bottom: Expression, values: Mapping[str, float]) -> bool:
    if not names(bottom) <= values.keys():
        return False
    return bool(abs(evaluate(bottom, values)) < 1e-6 * max(1.0, evaluate(magnitude(bottom), values)))


def _limit_at(top: Expression, bottom: Expression, values: Mapping[str, float], orders: int) -> Expression | None:
    """The limit of top / bottom, as the names of the bottom go to their values; or None if it has none."""
    if substitute(bottom, values) != 0:
        return substitute(("/", top, bottom), values)
    below, used = sorted(names(bottom)), sorted(names(top) | names(bottom))
    at = {name: np.array([values.get(name, _generic(used, k)[name]) for k in range(3)]) for name in used}
    kinked = any(part[0] in _KINKS and names(part) & set(below) for side in (top, bottom) for part in operations(side))
    if not orders or not below or kinked or not _vanishes(top, at, below).all():
        return None
    limits = [
        _limit_at(_derivative_along(top, way), _derivative_along(bottom, way), values, orders - 1)
        for way in _directions(below)
    ]
    found = [np.nan if limit is None else evaluate(limit, at) for limit in limits]
    return limits[0] if np.allclose(found[0], found[-1], rtol=1e-9, atol=0) else None
