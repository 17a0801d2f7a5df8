"""Exact work on expressions: derivatives, factors, and the size of rounding errors."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence

from pdmp_fem.formulas.expression import BLEND, CHOOSE, LIMIT, Expression, evaluate, linear_terms
from pdmp_fem.formulas.lookup import Entry, Rank, Tabulated

STEPWISE = ("<", "<=", "==", "not", "and", "or", "floor")


def combine(operation: str, *arguments: Expression) -> Expression:
    """An operation on these arguments, simplified. A factor 0 hides a NaN, so this is not for a user's own formula."""
    first, last = arguments[0], arguments[-1]
    if all(isinstance(argument, float) for argument in arguments):
        return float(evaluate((operation, *arguments), {}))
    if (operation in ("*", "/", LIMIT) and first == 0) or (operation == "*" and last == 0):
        return 0.0
    if (operation in ("+", "-") and last == 0) or (operation in ("*", "/", "^") and last == 1):
        return first
    if (operation == "+" and first == 0) or (operation == "*" and first == 1):
        return last
    if operation == "where" and isinstance(first, float):
        return arguments[1] if first else last
    if operation in ("where", BLEND) and isinstance(last, float) and arguments[1] == last:
        return last
    return 1.0 if operation == "^" and last == 0 else (operation, *arguments)


def times(*factors: Expression) -> Expression:
    return factors[0] if len(factors) == 1 else combine("*", factors[0], times(*factors[1:]))


def total(terms: Sequence[Expression], operation: str = "+") -> Expression:
    """The sum of the terms, as a balanced tree, so that a thousand terms do not nest a thousand deep."""
    if len(terms) < 2:
        return terms[0] if terms else 0.0
    half = len(terms) // 2
    return combine(operation, total(terms[:half], operation), total(terms[half:], operation))


def replace(expression: Expression, parts: Mapping[str, Expression], simplify: bool = False) -> Expression:
    """Put expressions in place of names."""
    if not isinstance(expression, tuple):
        return parts.get(expression, expression) if isinstance(expression, str) else expression
    arguments = [replace(argument, parts, simplify) for argument in expression[1:]]
    if simplify or all(isinstance(argument, float) for argument in arguments):
        return combine(expression[0], *arguments)
    return (expression[0], *arguments)


def vanishes(expression: Expression, at_zero: Collection[str]) -> bool:
    """Whether the expression simplifies to 0 when these names are 0."""
    return replace(expression, dict.fromkeys(at_zero, 0.0), simplify=True) == 0


# The derivative of f(x), from x and f.
_OUTER: dict[str, Callable[[Expression, Expression], Expression]] = {
    "negative": lambda x, f: -1.0,
    "exp": lambda x, f: f,
    "log": lambda x, f: ("/", 1.0, x),
    "sqrt": lambda x, f: ("/", 0.5, f),
    "abs": lambda x, f: ("where", ("<", x, 0.0), -1.0, 1.0),
    "sin": lambda x, f: ("cos", x),
    "cos": lambda x, f: ("negative", ("sin", x)),
    "tan": lambda x, f: ("+", 1.0, ("^", f, 2.0)),
    "tanh": lambda x, f: ("-", 1.0, ("^", f, 2.0)),
    "asin": lambda x, f: ("/", 1.0, ("sqrt", ("-", 1.0, ("^", x, 2.0)))),
    "acos": lambda x, f: ("negative", _OUTER["asin"](x, f)),
    "atan": lambda x, f: ("/", 1.0, ("+", 1.0, ("^", x, 2.0))),
    "erf": lambda x, f: ("*", 2 / math.sqrt(math.pi), ("exp", ("negative", ("^", x, 2.0)))),
    "erfc": lambda x, f: ("negative", _OUTER["erf"](x, f)),
    "expm1": lambda x, f: ("exp", x),
}


def derivative(expression: Expression, name: str) -> Expression:
    """The expression's partial derivative by this name. That of a step function is taken as 0."""
    if not isinstance(expression, tuple):
        return float(expression == name)
    operation, *arguments = expression
    if operation in STEPWISE or isinstance(operation, Entry):
        return 0.0
    if operation == LIMIT:
        return combine(LIMIT, derivative(arguments[0], name), derivative(arguments[1], name), arguments[2])
    slopes = [derivative(argument, name) for argument in arguments]
    if all(slope == 0 for slope in slopes):
        return 0.0
    if isinstance(operation, Tabulated):
        return derivative(operation.lowered(arguments), name)
    if isinstance(operation, Rank):
        return times((operation.slopes, ("floor", expression)), slopes[0])
    if operation in _OUTER:
        return times(_OUTER[operation](arguments[0], expression), slopes[0])
    if operation in ("where", BLEND):
        return combine(operation, arguments[0], *slopes[1:])
    if operation == CHOOSE:
        return (CHOOSE, *arguments[:2], *slopes[2:])
    (a, b), (da, db) = arguments, slopes
    if operation in ("+", "-"):
        return combine(operation, da, db)
    if operation == "*":
        return combine("+", times(da, b), times(a, db))
    if operation == "/":
        return combine("/", combine("-", da, times(expression, db)), b)
    if operation == "^":
        by_base = times(b, combine("^", a, combine("-", b, 1.0)), da)
        return combine("+", by_base, times(expression, combine("log", a), db))
    return combine("where", ("<", b, a) if operation == "min" else ("<", a, b), db, da)


def divided_by(expression: Expression, name: str) -> Expression | None:
    """g, if the expression is plainly name × g and g is finite where the name is 0."""
    quotient = _quotient(expression, name)
    return None if quotient is None or _singular(quotient, name) else quotient


def _quotient(expression: Expression, name: str) -> Expression | None:
    if not isinstance(expression, tuple):
        return 1.0 if expression == name else 0.0 if expression == 0 else None
    operation, *arguments = expression
    if operation == LIMIT:
        return _quotient(arguments[0], name)
    if operation not in ("+", "-", "negative", "*", "/", "^", "where"):
        return None
    parts = [_quotient(argument, name) for argument in arguments]
    if operation == "*" and parts[1] is not None:
        return combine("*", arguments[0], parts[1])
    if operation in ("*", "/"):
        return None if parts[0] is None else combine(operation, parts[0], arguments[1])
    if operation == "^":
        base, power = arguments
        if parts[0] is None or not isinstance(power, float) or power < 1:
            return None
        return times(parts[0], combine("^", base, power - 1))
    known = [part for part in ([arguments[0], *parts[1:]] if operation == "where" else parts) if part is not None]
    return combine(operation, *known) if len(known) == len(parts) else None


def _singular(expression: Expression, name: str) -> bool:
    if not isinstance(expression, tuple):
        return False
    operation, first, last = expression[0], expression[1], expression[-1]
    if operation == LIMIT:
        return False
    if operation in ("/", "log") and vanishes(last, [name]):
        return True
    if operation == "^" and not (isinstance(last, float) and last >= 0) and vanishes(first, [name]):
        return True
    return any(_singular(argument, name) for argument in expression[1:])


def without_cancellation(expression: Expression) -> Expression:
    """The expression with 1 ± erf(z) and 1 − exp(z) written by erfc and expm1, which keep their digits near 0."""
    if not isinstance(expression, tuple):
        return expression
    terms = linear_terms(expression) if expression[0] in ("+", "-") else ()
    constant, varying = sum(factor for factor, shape in terms if shape == 1.0), [t for t in terms if t[1] != 1.0]
    if len(varying) == 1 and isinstance(shape := varying[0][1], tuple):
        factor, z = varying[0][0], without_cancellation(shape[1])
        if shape[0] == "erf" and abs(factor) == abs(constant):
            return times(constant, ("erfc", z if factor == -constant else ("negative", z)))
        if shape[0] == "exp" and factor == -constant:
            return times(factor, ("expm1", z))
    return (expression[0], *map(without_cancellation, expression[1:]))


def magnitude(expression: Expression) -> Expression:
    """The expression's size if no terms cancelled. Rounding errs by a few parts in 1e16 of that."""
    if not isinstance(expression, tuple) or expression[0] not in ("+", "-", "negative", "*", "/", "where", BLEND):
        return combine("abs", expression)
    operation, *arguments = expression
    if operation in ("where", BLEND):
        return combine(operation, arguments[0], *map(magnitude, arguments[1:]))
    if operation == "/":
        return combine("/", magnitude(arguments[0]), combine("abs", arguments[1]))
    return total([magnitude(argument) for argument in arguments], "*" if operation == "*" else "+")
