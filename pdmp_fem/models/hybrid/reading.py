"""From a study's tables to one point of its sweep, with the defined names written out in every formula."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from pdmp_fem.errors import suggest
from pdmp_fem.formulas.algebra import replace
from pdmp_fem.formulas.draws import LAWS, Draw
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.formulas.moments import NoMoment
from pdmp_fem.formulas.parser import MAX_DEPTH, MAX_PARTS, FormulaError, parse, too_large
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.hybrid.channels import Channel, Effect, fractional_law, in_the_mean, with_two_moments
from pdmp_fem.models.settings import ENDINGS
from pdmp_fem.models.table import Table, entry_labels

MAX_VARIABLES, MAX_JUMPS = 1000, 10_000
_THRESHOLD = 1000
_NO_JUMP = Channel("", True, 0.0, ())
_TRIGGERS = ("rate", "when", "every", "times")
_MOST_PERIODS = 1e10  # More could not be told apart in twelve digits.
_LAW_RESULTS = ("probability", "limit", "quasi_stationary", "decay_rate", "mean_stop_time")


@dataclass(frozen=True, eq=False)
class Point:
    settings: Settings
    counts: tuple[str, ...]
    initial: dict[str, float]  # The counts come first.
    derivatives: dict[str, Expression]
    defined: dict[str, Expression]
    jumps: tuple[Channel, ...]
    stop: Expression | None
    epsilon: float
    step: float
    threshold: float
    start: Channel = _NO_JUMP  # It sets the initial values that are drawn, which are 0 in `initial`.

    @property
    def watched(self) -> dict[str, Expression]:
        """By its key, each formula that has a value all the time, and not only at a jump."""
        found = {f"continuous.{name}.derivative": slope for name, slope in self.derivatives.items()}
        found |= {f"jumps.{jump.label}.{'when' if jump.forced else 'rate'}": jump.trigger for jump in self.jumps}
        return {f"define.{name}": part for name, part in self.defined.items()} | found | {"run.stop": self.stop or 0.0}

    @property
    def averaged(self) -> bool:
        """Whether the method takes the limit as ε → 0."""
        return self.settings.method in ("averaged", "law") and any(slope != 0 for slope in self.derivatives.values())

    @property
    def series(self) -> dict[str, str]:
        """The name of each series, and what it is."""
        variables = {name: "A count" if name in self.counts else "A continuous variable" for name in self.initial}
        return variables | dict.fromkeys(self.defined, "A defined formula")


class _Formulas:
    def __init__(self, define: Table, variables: list[str]) -> None:
        self.known, self.defined = ["t", *variables, *define.values], dict[str, Expression]()
        given = {name: define.formula(name, variables=self.known, limits=False) or 0.0 for name in define.values}
        for name in define.in_order({key: names(given[key]) & set(given) for key in given}, "Break the circle.") or ():
            self.defined[name] = self._written_out(define, name, given[name])
        self.defined = {name: self.defined.get(name, 0.0) for name in given}

    def _written_out(
        self, table: Table, key: str, expression: Expression, named: dict[str, Expression] | None = None
    ) -> Expression:
        parts = self.defined | named if named else self.defined
        whole = replace(expression, parts) if names(expression) & parts.keys() else expression
        if too_large(whole):
            limits = f"{MAX_PARTS:,} operations, or {MAX_DEPTH} levels"
            table.refuse(key, f"with the defined names written out, it has more than {limits}. Simplify it.")
            return 0.0
        return whole

    def read(
        self, table: Table, key: str, draws: list[Draw] | None = None, named: dict[str, Expression] | None = None
    ) -> Expression:
        """A key's formula. In a jump, it may add to the jump's `draws`, and use those that are `named`."""
        earlier, known = len(draws or ()), [*self.known, *named] if named else self.known
        given = table.formula(key, variables=known, limits=False, draws=draws)
        for k, draw in list(enumerate(draws or ()))[earlier:]:
            arguments = (with_limits(self._written_out(table, key, x, named)) for x in draw.arguments)
            draws[k] = draw._replace(arguments=tuple(arguments))  # type: ignore[index]
        expression = self._written_out(table, key, given or 0.0, named)
        if isinstance(expression, float) and not math.isfinite(expression):
            table.refuse(key, f"is {expression}, and must be finite.")
        return with_limits(expression)


def read(study: Table, settings: Settings) -> Point:
    run, method = study.inner("run"), settings.method
    counts, define = study.section("counts", "N = 10"), study.section("define", 'name = "formula"')
    continuous = {name: study.inner(f"continuous.{name}", keys) for name, keys in study.values["continuous"].items()}
    variables = [*counts.values, *continuous]
    named, jumps = len(variables) + len(define.values), len(study.values["jumps"])
    if not variables or named > MAX_VARIABLES:
        problem = f"with [continuous] and [define], there are {named:,} names"
        study.refuse("counts", f"{problem}. Give at least one variable, and at most {MAX_VARIABLES:,} names.")
    if jumps > MAX_JUMPS:
        study.refuse("jumps", f"there are {jumps:,}, and the limit is {MAX_JUMPS:,}.")
    if not variables or named > MAX_VARIABLES or jumps > MAX_JUMPS:
        study.finish()
    owners = {"counts": "a count's", "continuous": "a continuous variable's", "define": "a defined formula's"}
    parts = zip(owners.items(), (counts.values, continuous, define.values), strict=True)
    introduced = [(f"{key}.{name}", name, owner) for (key, owner), given in parts for name in given]
    study.claim_names(_LAW_RESULTS if method == "law" else ENDINGS, introduced)

    formulas, whole = _Formulas(define, variables), method not in ("mean-field", "diffusion")
    initial, start = _read_start(counts, continuous, method)
    entries = zip(entry_labels(study.values["jumps"]), study.values["jumps"], strict=True)
    whole_names = counts.values if whole else ()
    given = [_read_jump(study, *entry, formulas, variables, whole_names, settings.until) for entry in entries]
    stepped, averaged = method in ("diffusion", "switching"), method in ("averaged", "law")
    point = Point(
        settings,
        tuple(counts.values),
        initial,
        {name: formulas.read(table, "derivative") for name, table in continuous.items()},
        {name: with_limits(formula) for name, formula in formulas.defined.items()},
        tuple(part for jump in given for part in _for_method(study, f"jumps.{jump.label}", jump, method)),
        formulas.read(run, "stop") if "stop" in run.values else None,
        1.0 if averaged else run.number("epsilon", sign="positive"),
        run.number("step", sign="positive") if stepped and "step" in run.values else 0.0,
        run.whole("threshold", least=1) if method == "switching" and "threshold" in run.values else _THRESHOLD,
        start,
    )
    for key, formula in point.watched.items() if study.tables and point.stop is None else ():
        study.foresee(key, formula, settings.until)
    if averaged:
        _check_averaging(study, point)
    return point


def _read_start(counts: Table, continuous: dict[str, Table], method: str) -> tuple[dict[str, float], Channel]:
    """The initial values; and a jump that sets those which are drawn."""
    places = {name: (counts, name) for name in counts.values} | {name: (t, "initial") for name, t in continuous.items()}
    initial, draws, effects = dict.fromkeys(places, 0.0), list[Draw](), list[Effect]()
    for name, (table, key) in places.items():
        whole, noted = table is counts and method not in ("mean-field", "diffusion"), len(table.mistakes)
        earlier = len(draws)
        amount, given, own = table.formula(key, draws=draws), None, tuple(draws[earlier:])
        if len(table.mistakes) > noted:
            continue
        if amount is not None and not isinstance(amount, float):
            if whole:
                _require_whole(table, key, amount, own)
            elif method in ("averaged", "law"):
                table.refuse(key, f"is drawn, but '{method}' seeks the rest point from it. Give it a number.")
            start = Channel("", True, 0.0, (Effect(name, amount, True),), own)
            (effect,) = _for_method(table, key, start, method)[0].effects
            if not isinstance(given := effect.amount, float):
                effects.append(effect)
                continue
        sign: Any = "nonnegative" if table is counts else "any"
        initial[name] = float(table.whole(key, given) if whole else table.number(key, given, sign))
    return initial, Channel("", True, 0.0, tuple(effects), tuple(draws) if effects else ())


def _read_jump(
    study: Table, label: str, keys: Any, formulas: _Formulas, variables: list[str], whole: Any, until: float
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
                table.refuse(name, f"is not a count or a continuous variable. {suggest(name, variables)}")
            elif name in effects:
                table.refuse(name, "is also in `change`. Keep one of the two.")
            elif name in whole and isinstance(amount, float) and math.isfinite(amount):
                amount = float(table.whole(name, amount, least=0 if key == "set" else -(2**53)))
            elif name in whole and draws:
                _require_whole(table, name, amount, draws)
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


def _read_draws(section: Table, formulas: _Formulas, draws: list[Draw]) -> dict[str, Expression]:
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


def _require_whole(table: Table, key: str, amount: Expression, draws: Sequence[Draw]) -> None:
    if law := fractional_law(amount, draws):
        fix = "Round it with floor(…), draw from poisson, binomial or geometric, or make the variable continuous."
        table.refuse(key, f"{law}(…) is not a whole number, as a count must be. {fix}")


def _for_method(table: Table, key: str, jump: Channel, method: str) -> list[Channel]:
    """The jump, or what stands in for it in a method that makes no draws."""
    if not jump.draws:
        return [jump]
    fix, real = "Use run.method = 'exact'.", [draw.law for draw in jump.draws if not LAWS[draw.law].whole]
    try:
        if method == "mean-field" or (method == "diffusion" and not jump.forced):
            return [in_the_mean(jump)] if method == "mean-field" else with_two_moments(jump)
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


def _check_averaging(study: Table, point: Point) -> None:
    method = point.settings.method
    if method == "law" and not point.counts:
        study.refuse("run.method", "'law' is the law of the counts, and there are none. Use 'exact'.")
    moved = {effect.variable for jump in point.jumps for effect in jump.effects}
    for name, derivative in point.derivatives.items():
        if derivative == 0 and name in moved:
            problem = f"is 0, so after a jump nothing brings {name} back to a stable rest point, as '{method}' needs"
            study.refuse(f"continuous.{name}.derivative", f"{problem}. Use 'exact', or make {name} a count.")
