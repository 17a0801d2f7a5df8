"""Expressions, and their values in NumPy.

An expression is a number, a name, or a tuple of an operation and its arguments. So it is hashable, and two
formulas that differ only in spacing are equal. An operation is a word; or a table, which can be called: see `lookup`.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache, partial, reduce
from typing import Any, TypeAlias

import numpy as np

Expression: TypeAlias = float | str | tuple[Any, ...]
# For generated code: (CHOOSE, a, b, c, d) is c where a < b, else d. It is quicker than `where`, which looks for NaN.
CHOOSE = "choose"
# As `where`, but a condition between 0 and 1 mixes the two branches.
BLEND = "blend"
# (LIMIT, quotient, limit, test) is the limit where the test is positive, else the quotient: see `limits`.
LIMIT = "limit"


def _special(name: str, x: Any) -> Any:
    from scipy import special

    return getattr(special, name)(x)


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    """A test worth 0 or 1, which passes NaN on rather than hiding it."""

    def apply(*arguments: Any) -> Any:
        return np.where(reduce(np.logical_or, map(np.isnan, arguments)), np.nan, test(*arguments))

    return apply


def _where(condition: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))


# Each with its number of arguments. `min` and `max` are written with two or more, and nested when parsed.
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "exp": (1, np.exp),
    "log": (1, np.log),
    "sqrt": (1, np.sqrt),
    "abs": (1, np.abs),
    "floor": (1, np.floor),
    "sin": (1, np.sin),
    "cos": (1, np.cos),
    "tan": (1, np.tan),
    "tanh": (1, np.tanh),
    "asin": (1, np.arcsin),
    "acos": (1, np.arccos),
    "atan": (1, np.arctan),
    "erf": (1, partial(_special, "erf")),
    "min": (2, np.minimum),
    "max": (2, np.maximum),
    "where": (3, _where),
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "erfc": partial(_special, "erfc"),
    "expm1": np.expm1,
    BLEND: lambda share, a, b: np.where(share * (1 - share) > 0, b + share * (a - b), _where(share, a, b)),
    CHOOSE: lambda a, b, then, otherwise: np.where(a < b, then, otherwise),
    LIMIT: lambda quotient, limit, test: np.where(test > 0, limit, quotient),
    "<": _truth(np.less),
    "<=": _truth(np.less_equal),
    "==": _truth(np.equal),
    "not": _truth(np.logical_not),
    # The left side guards the right one, as in `x > 0 and log(x) < 1`.
    "and": lambda left, right: _where(left, _truth(np.not_equal)(right, 0), 0.0),
    "or": lambda left, right: _where(left, 1.0, _truth(np.not_equal)(right, 0)),
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}


@lru_cache(maxsize=4096)
def names(expression: Expression) -> frozenset[str]:
    if isinstance(expression, tuple):
        return frozenset().union(*map(names, expression[1:]))
    return frozenset([expression] if isinstance(expression, str) else [])


def operations(expression: Expression) -> Iterator[tuple[Any, ...]]:
    """Each operation in the expression, innermost first. Those that only find a quotient's limit are left out."""
    if isinstance(expression, tuple):
        for argument in expression[1 : 2 if expression[0] == LIMIT else None]:
            yield from operations(argument)
        yield expression


def guarded_operations(expression: Expression, guard: Expression = 1.0) -> Iterator[tuple[tuple[Any, ...], Expression]]:
    """As `operations`, each with the condition under which its value is used: 1, unless it stands in a branch."""
    if isinstance(expression, tuple):
        operation, first = expression[:2]
        tests = {"where": [first, ("not", first)], "and": [first], "or": [("not", first)]}.get(operation, [])
        guards = [guard, *(test if guard == 1.0 else ("and", guard, test) for test in tests)]
        for k, argument in enumerate(expression[1 : 2 if operation == LIMIT else None]):
            yield from guarded_operations(argument, guards[k] if tests else guard)
        yield expression, guard


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """The expression's value, which may be NaN or infinite: callers check it, and know which key to name."""

    def value(part: Expression) -> Any:
        if isinstance(part, tuple):
            return (part[0] if callable(part[0]) else OPERATIONS[part[0]])(*map(value, part[1:]))
        return values[part] if isinstance(part, str) else part

    with np.errstate(all="ignore"):
        return value(expression)


def substitute(expression: Expression, values: Mapping[str, float]) -> Expression:
    """Put numbers in place of names, and work out whatever is then constant."""
    if isinstance(expression, tuple):
        return _substitute(expression, tuple((name, values[name]) for name in names(expression) if name in values))
    return values.get(expression, expression) if isinstance(expression, str) else expression


@lru_cache(maxsize=4096)
def _substitute(expression: tuple[Any, ...], pairs: tuple[tuple[str, float], ...]) -> Expression:
    values = dict(pairs)
    folded = (expression[0], *(substitute(argument, values) for argument in expression[1:]))
    return folded if names(folded) else float(evaluate(folded, {}))


@lru_cache(maxsize=4096)
def linear_terms(expression: Expression) -> tuple[tuple[float, Expression], ...]:
    """The expression as Σ factor × shape. Formulas that differ only in their factors share their shapes."""
    if not isinstance(expression, tuple):
        return ((1.0, expression),) if isinstance(expression, str) else ((expression, 1.0),)
    operation, *arguments = expression
    if operation not in ("+", "-", "negative", "*", "/"):
        return ((1.0, expression),)
    first, last = linear_terms(arguments[0]), linear_terms(arguments[-1])
    if operation == "+":
        return first + last
    if operation in ("-", "negative"):
        return (first if operation == "-" else ()) + tuple((-factor, shape) for factor, shape in last)
    # A sum is multiplied out by a number only: more would breed terms, which could cancel.
    if len(last) > 1 and not isinstance(arguments[0], float):
        last = ((1.0, arguments[1]),)
    if len(first) > 1 and not isinstance(arguments[1], float):
        first = ((1.0, arguments[0]),)
    if operation == "/":
        (divisor, under), *more = last
        if more or divisor == 0:
            divisor, under = 1.0, arguments[1]
        return tuple((factor / divisor, over if under == 1.0 else ("/", over, under)) for factor, over in first)
    return tuple(
        (a * b, right if left == 1.0 else left if right == 1.0 else ("*", left, right))
        for a, left in first
        for b, right in last
    )
