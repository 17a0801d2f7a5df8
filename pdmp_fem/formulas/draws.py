"""Draws in formulas: their laws, and taking them out of an expression."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.formulas.expression import Expression, guarded_operations


class Law(NamedTuple):
    """A law's arguments; the test that they are possible; that test in words; and whether its values are whole."""

    arguments: tuple[str, ...]
    allows: Callable[..., Any]
    needs: str
    whole: bool = False


MOST = 2.0**52  # Of a whole number that is drawn.
LAWS = {
    "uniform": Law(("low", "high"), np.less_equal, "low must not pass high"),
    "normal": Law(("mean", "sd"), lambda _, sd: sd >= 0, "sd must be 0 or more"),
    "lognormal": Law(("mu", "sigma"), lambda _, sigma: sigma >= 0, "sigma must be 0 or more"),
    "exponential": Law(("mean",), lambda mean: mean >= 0, "the mean must be 0 or more"),
    "gamma": Law(("shape", "scale"), lambda a, b: (a >= 0) & (b >= 0), "the shape and the scale must be 0 or more"),
    "beta": Law(("a", "b"), lambda a, b: (a > 0) & (b > 0), "a and b must be positive"),
    "poisson": Law(("mean",), lambda mean: (mean >= 0) & (mean <= MOST), "the mean must be from 0 to 4e15", True),
    "binomial": Law(
        ("n", "p"),
        lambda n, p: (np.abs(n - np.rint(n)) < 1e-9) & (n > -0.5) & (n <= MOST) & (p >= 0) & (p <= 1),
        "n must be a whole number from 0 to 4e15, and p from 0 to 1",
        True,
    ),
    "geometric": Law(("mean",), lambda mean: (mean >= 0) & (mean <= MOST), "the mean must be from 0 to 4e15", True),
}


class Draw(NamedTuple):
    """One call of a law, whose value has this `name`. Its arguments may use earlier draws.

    One that is `guarded` stands in a branch, so its arguments need be possible only where that branch is taken.
    """

    name: str
    law: str
    arguments: tuple[Expression, ...]
    guarded: bool = False


def impossible(law: str, *arguments: float) -> str:
    """Why the law cannot have these arguments; or nothing."""
    called = f"{law}({', '.join(f'{argument:.10g}' for argument in arguments)}) cannot be drawn"
    if not np.isfinite(arguments).all():
        return f"{called}: its arguments must be finite."
    return "" if LAWS[law].allows(*arguments) else f"{called}: {LAWS[law].needs}."


def calls(expression: Expression) -> Iterator[tuple[Any, ...]]:
    """The draws of a parsed formula: each is a law, the place of its call in the text, and its arguments."""
    return (part for part, _ in guarded_operations(expression) if part[0] in LAWS)


def hoisted(expression: Expression, first: int) -> tuple[Expression, list[Draw]]:
    """The parsed formula with a name for each draw; and the draws, innermost first, numbered from `first`."""
    sure = {part for part, guard in guarded_operations(expression) if part[0] in LAWS and guard == 1.0}
    found: dict[Expression, Draw] = {}

    def named(part: Expression) -> Expression:
        if not isinstance(part, tuple):
            return part
        if part[0] not in LAWS:
            return (part[0], *map(named, part[1:]))
        if part not in found:
            arguments = tuple(map(named, part[2:]))
            found[part] = Draw(f"draw {first + len(found)}", part[0], arguments, part not in sure)
        return found[part].name

    return named(expression), list(found.values())
