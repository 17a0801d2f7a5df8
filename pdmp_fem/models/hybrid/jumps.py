"""Reading a jump, and what stands in for it in each method."""

import math
from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

from pdmp_fem.errors import suggest
from pdmp_fem.formulas.draws import LAWS, Draw
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.moments import NoMoment
from pdmp_fem.formulas.parser import FormulaError, parse
from pdmp_fem.models.hybrid.channels import Channel, Effect, fractional_law, in_the_mean, with_two_moments
from pdmp_fem.models.hybrid.formulas import Formulas
from pdmp_fem.models.table import Table

# The methods whose counts need not be whole.
REAL_COUNTS = ("mean-field", "diffusion", "flow", "stationary")
_TRIGGERS = ("rate", "when", "every", "times")
_MOST_PERIODS = 1e10  # More could not be told apart in twelve digits.


def read_jump(
    study: Table, label: str, keys: Any, formulas: Formulas, variables: list[str], whole: Any, until: float
) -> Channel:
    jump, effects, draws = study.inner(f"jumps.{label}", keys), dict[str, Effect](), list[Draw]()
    if not isinstance(keys.get("name", ""), str):
        jump.refuse("name", "must be text, in quotes.")
    if len(kinds := [key for key in _TRIGGERS if key in keys]) != 1:
        others = "or `when`, `every` or `times`, for a forced one"
        jump.refuse("rate", f"give either this, for a random jump, {others}; and only one of them.")
        return Channel(label, False, 0.0, ())
    trigger = formulas.read(jump, kinds[0]) if kinds[0] in ("rate", "when") else 0.0
    if "rate" in keys and isinstance(trigger, float) and trigger < 0:
        jump.refuse("rate", f"is negative ({trigger:.10g}), and must be 0 or more.")
    named = _read_draws(jump.section("draw", '{ share = "beta(4, 2)" }'), formulas, draws) if keys.get("draw") else {}
    for key in ("change", "set"):
        table = jump.section(key, "{ N = 1 }")
        for name in table.values:
            amount = formulas.read(table, name, draws, named)
            if name not in variables:
                wanted = (
                    "a count, a continuous variable or a field"
                    if formulas.integrals
                    else "a count or a continuous variable"
                )
                table.refuse(name, f"is not {wanted}. {suggest(name, variables)}")
            elif name in effects:
                table.refuse(name, "is also in `change`. Keep one of the two.")
            elif name in whole and isinstance(amount, float) and math.isfinite(amount):
                amount = float(table.whole(name, amount, least=0 if key == "set" else -(2**53)))
            elif name in whole and draws:
                require_whole(table, name, amount, draws)
            effects[name] = Effect(name, amount, key == "set")
    every, times = _read_timetable(jump, until)
    called = str(keys.get("name") or label)
    return Channel(label, "rate" not in keys, trigger, tuple(effects.values()), tuple(draws), every, times, called)


def _read_timetable(jump: Table, until: float) -> tuple[float, tuple[float, ...]]:
    every = jump.number("every", sign="positive") if "every" in jump.values else 0.0
    given = jump.values.get("times", [])
    if every and _MOST_PERIODS * every < until < math.inf:
        jump.refuse("every", f"is {every:g}, which gives over {_MOST_PERIODS:g} jumps by run.until. Make it longer.")
    noted, listed = len(jump.mistakes), given if isinstance(given, list) else [given]
    times = sorted(jump.number("times", time, infinite=True) for time in listed)
    if len(jump.mistakes) == noted and (twice := [a for a, b in pairwise(times) if a == b < math.inf]):
        jump.refuse("times", f"lists {twice[0]:.10g} twice. List it once, or give the second time a jump of its own.")
    return every, tuple(times)


def _read_draws(section: Table, formulas: Formulas, draws: list[Draw]) -> dict[str, Expression]:
    """The expression of each name in a jump's `draw`. One may use another."""
    uses, named = dict.fromkeys(section.values, frozenset[str]()), dict[str, Expression]()
    taken = dict.fromkeys(formulas.known[1:], "a variable's") | dict.fromkeys(section.parameters, "a parameter's")
    for name, value in section.values.items():
        section.name(name, name, taken)
        with suppress(FormulaError):
            uses[name] = names(parse(str(value), section.tables)).intersection(section.values)
    for name in section.in_order(uses, "Break the circle.") or ():
        named[name] = formulas.read(section, name, draws, named)
    return dict.fromkeys(section.values, 0.0) | named


def require_whole(table: Table, key: str, amount: Expression, draws: Sequence[Draw]) -> None:
    if law := fractional_law(amount, draws):
        fix = "Round it with floor(…), draw from poisson, binomial or geometric, or make the variable continuous."
        table.refuse(key, f"{law}(…) is not a whole number, as a count must be. {fix}")


def for_method(table: Table, key: str, jump: Channel, method: str) -> list[Channel]:
    """The jump, or what stands in for it in a method that makes no draws."""
    if not jump.draws:
        return [jump]
    fix, real = "Use run.method = 'exact'.", [draw.law for draw in jump.draws if not LAWS[draw.law].whole]
    try:
        if method in REAL_COUNTS and (method != "diffusion" or not jump.forced):
            return with_two_moments(jump) if method == "diffusion" else [in_the_mean(jump)]
    except NoMoment as error:
        table.refuse(
            key,
            f"'{method}' needs the moments of this formula over its draw of {error}(…), and they are infinite or have "
            f"no closed form. {fix} Or write it as a polynomial in the draw, or keep the state out of the rest.",
        )
    if method == "switching" and not jump.forced:
        table.refuse(key, f"has a draw, which 'switching' cannot take. {fix[:-1]}, or 'diffusion'.")
    elif method == "law" and real:
        table.refuse(key, f"'law' takes draws of whole numbers only, and not {real[0]}(…). {fix}")
    elif method == "law" and jump.forced and jump.label:
        table.refuse(key, f"'law' takes draws in jumps with a rate, but not in forced ones. {fix}")
    elif method == "law" and any("t" in names(x) for draw in jump.draws for x in draw.arguments):
        table.refuse(key, f"'law' needs the arguments of a draw free of t. {fix}")
    return [jump]
