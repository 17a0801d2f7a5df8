"""From a study's tables to one point of its sweep, with the defined names written out in every formula."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from pdmp_fem.errors import suggest
from pdmp_fem.formulas.algebra import replace
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.limits import with_limits
from pdmp_fem.formulas.parser import MAX_DEPTH, MAX_PARTS, too_large
from pdmp_fem.jumps.settings import Settings
from pdmp_fem.models.settings import ENDINGS
from pdmp_fem.models.table import Table, entry_labels

MAX_VARIABLES, MAX_JUMPS = 1000, 10_000
_THRESHOLD = 1000
_LAW_RESULTS = ("probability", "limit", "quasi_stationary", "decay_rate", "mean_stop_time")


class Effect(NamedTuple):
    variable: str
    amount: Expression
    replaces: bool

    @property
    def change(self) -> Expression:
        return ("-", self.amount, self.variable) if self.replaces else self.amount


class Channel(NamedTuple):
    """A jump. Its `trigger` is its rate, or its condition if it is forced."""

    label: str
    forced: bool
    trigger: Expression
    effects: tuple[Effect, ...]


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

    def _written_out(self, table: Table, key: str, expression: Expression) -> Expression:
        whole = replace(expression, self.defined) if names(expression) & set(self.defined) else expression
        if too_large(whole):
            limits = f"{MAX_PARTS:,} operations, or {MAX_DEPTH} levels"
            table.refuse(key, f"with the defined names written out, it has more than {limits}. Simplify it.")
            return 0.0
        return whole

    def read(self, table: Table, key: str) -> Expression:
        expression = self._written_out(table, key, table.formula(key, variables=self.known, limits=False) or 0.0)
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
    initial = {name: float(counts.whole(name) if whole else counts.number(name)) for name in counts.values}
    initial |= {name: table.number("initial", sign="any") for name, table in continuous.items()}
    entries = zip(entry_labels(study.values["jumps"]), study.values["jumps"], strict=True)
    stepped, averaged = method in ("diffusion", "switching"), method in ("averaged", "law")
    point = Point(
        settings,
        tuple(counts.values),
        initial,
        {name: formulas.read(table, "derivative") for name, table in continuous.items()},
        {name: with_limits(formula) for name, formula in formulas.defined.items()},
        tuple(_read_jump(study, *entry, formulas, variables, counts.values if whole else ()) for entry in entries),
        formulas.read(run, "stop") if "stop" in run.values else None,
        1.0 if averaged else run.number("epsilon", sign="positive"),
        run.number("step", sign="positive") if stepped and "step" in run.values else 0.0,
        run.whole("threshold", least=1) if method == "switching" and "threshold" in run.values else _THRESHOLD,
    )
    if averaged:
        _check_averaging(study, point)
    return point


def _read_jump(study: Table, label: str, keys: Any, formulas: _Formulas, variables: list[str], whole: Any) -> Channel:
    jump, forced, effects = study.inner(f"jumps.{label}", keys), "when" in keys, dict[str, Effect]()
    if not isinstance(keys.get("name", ""), str):
        jump.refuse("name", "must be text, in quotes.")
    if forced == ("rate" in keys):
        jump.refuse("rate", "give either this, for a random jump, or `when`, for a forced one; and not both.")
        return Channel(label, False, 0.0, ())
    trigger = formulas.read(jump, "when" if forced else "rate")
    if not forced and isinstance(trigger, float) and trigger < 0:
        jump.refuse("rate", f"is negative ({trigger:.10g}), and must be 0 or more.")
    for key in ("change", "set"):
        table = jump.section(key, "{ N = 1 }")
        for name in table.values:
            amount = formulas.read(table, name)
            if name not in variables:
                table.refuse(name, f"is not a count or a continuous variable. {suggest(name, variables)}")
            elif name in effects:
                table.refuse(name, "is also in `change`. Keep one of the two.")
            elif name in whole and isinstance(amount, float) and math.isfinite(amount):
                amount = float(table.whole(name, amount, least=0 if key == "set" else -(2**53)))
            effects[name] = Effect(name, amount, key == "set")
    return Channel(label, forced, trigger, tuple(effects.values()))


def _check_averaging(study: Table, point: Point) -> None:
    method = point.settings.method
    if method == "law" and not point.counts:
        study.refuse("run.method", "'law' is the law of the counts, and there are none. Use 'exact'.")
    moved = {effect.variable for jump in point.jumps for effect in jump.effects}
    for name, derivative in point.derivatives.items():
        if derivative == 0 and name in moved:
            problem = f"is 0, so after a jump nothing brings {name} back to a stable rest point, as '{method}' needs"
            study.refuse(f"continuous.{name}.derivative", f"{problem}. Use 'exact', or make {name} a count.")
