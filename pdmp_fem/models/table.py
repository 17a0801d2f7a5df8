"""Reading a study's values, and noting every mistake with its key."""

import dataclasses
import inspect
import math
import numbers
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import lru_cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np

from pdmp_fem.elements.interpolant import Interpolant
from pdmp_fem.errors import StudyError, suggest
from pdmp_fem.formulas.draws import Draw, calls, hoisted, impossible
from pdmp_fem.formulas.expression import Expression, names, substitute
from pdmp_fem.formulas.field import Call, Field, Sign
from pdmp_fem.formulas.limits import substitute_with_limits, with_limits
from pdmp_fem.formulas.lookup import Tabulated, extrapolation, table_arguments
from pdmp_fem.formulas.parser import CONSTANTS, DOMAIN, NAME, WORDS, FormulaError, parse

RESERVED = ("t", "time", "path", *WORDS)
_ONLY_NUMBERS = "Only numbers can be used here."


@dataclasses.dataclass(eq=False)
class Table:
    """A table of a study, at one point of its sweep. After a mistake, a reader returns a harmless stand-in."""

    values: Mapping[str, Any]
    parameters: Mapping[str, float]
    prefix: str = ""
    mistakes: list[str] = dataclasses.field(default_factory=list)
    called_with: set[str] = dataclasses.field(default_factory=set)  # The parameters that functions take.
    tables: tuple[Tabulated, ...] = ()  # Those of [tables], which formulas may call.

    def inner(self, label: str, values: Any = None) -> "Table":
        values = self.values.get(label, {}) if values is None else values
        return Table(values, self.parameters, f"{self.prefix}{label}.", self.mistakes, self.called_with, self.tables)

    def refuse(self, key: str, problem: str) -> None:
        self.mistakes.append(f"{self.prefix}{key}: {problem}")

    def section(self, label: str, example: str) -> "Table":
        """An inner table whose keys are the user's own names."""
        if not isinstance(self.values.get(label, {}), Mapping):
            self.refuse(label, f"must be a table, with entries such as {example}.")
            return self.inner(label, {})
        return self.inner(label)

    def finish(self) -> None:
        if self.mistakes:
            raise StudyError("\n".join(dict.fromkeys(self.mistakes)))

    def _given(self, key: str, value: Any) -> Any:
        return self.values.get(key) if value is None else value

    def formula(
        self,
        key: str,
        value: Any = None,
        variables: Collection[str] = (),
        limits: bool = True,
        draws: list[Draw] | None = None,
    ) -> Expression | None:
        """A key's formula, with the parameters filled in, and by default its `limits` where it is 0/0.

        `value` is an entry of the key's list, if it has one. Given a list of `draws`, the formula may make some, which
        are added to it.
        """
        value = self._given(key, value)
        if not isinstance(value, bool | str) and isinstance(value, int | float | numbers.Real):
            return math.inf if isinstance(value, int) and value.bit_length() > 1000 else float(value)
        if not isinstance(value, str):
            self.refuse(key, f"must be a number, or a formula in quotes, not {_shown(value)}.")
            return None
        try:
            parsed = parse(value, self.tables)
        except FormulaError as error:
            self.refuse(key, str(error))
            return None
        if not (law := _first_law(parsed)):
            return self._filled_in(key, parsed, variables, limits)
        if draws is None:
            places = "a jump's change, set or draw, or in an initial value of a hybrid model"
            self.refuse(key, f"{law}(…) is a draw, which may stand only in {places}. Let a jump set a variable to it.")
            return None
        parsed, own = hoisted(parsed, len(draws))
        known = [*variables, *(draw.name for draw in own)]
        for draw in own:
            noted, arguments = len(self.mistakes), [self._filled_in(key, x, known, limits) for x in draw.arguments]
            numbers_given = [x for x in arguments if isinstance(x, float)]
            sure = len(numbers_given) == len(arguments) and not draw.guarded and noted == len(self.mistakes)
            if sure and (problem := impossible(draw.law, *numbers_given)):
                self.refuse(key, problem)
            draws.append(draw._replace(arguments=tuple(1.0 if x is None else x for x in arguments)))
        return self._filled_in(key, parsed, known, limits)

    def _filled_in(self, key: str, parsed: Expression, variables: Collection[str], limits: bool) -> Expression | None:
        if DOMAIN in names(parsed) and DOMAIN not in variables:
            self.refuse(key, "integral(…) and at(…) need the fields of a hybrid model, and cannot stand here.")
            return None
        if self.tables and (beyond := extrapolation(parsed, self.parameters)):
            self.refuse(key, beyond)
            return None
        expression = substitute_with_limits(parsed, self.parameters)
        spelt = {name: CONSTANTS.get(name.lower()) for name in names(expression).difference(variables)}
        expression = substitute(expression, {name: number for name, number in spelt.items() if number})
        for name in sorted(unknown := names(expression).difference(variables)):
            hint = suggest(name, [*filter(NAME.fullmatch, variables), *self.parameters]) or _ONLY_NUMBERS
            hint = f"It is a table: write {name}(…)." if any(table.name == name for table in self.tables) else hint
            self.refuse(key, f"unknown name '{name}'. {hint}")
        return None if unknown else with_limits(expression) if limits else expression

    def number(self, key: str, value: Any = None, sign: Sign = "nonnegative", infinite: bool = False) -> float:
        value = self._given(key, value)
        if type(value) in (int, float) and 0 < value < 1e300:  # Most are, and a sweep reads each many times.
            return float(value)
        number = self.formula(key, value)
        if not isinstance(number, float):
            return 1.0
        if math.isnan(number) or (math.isinf(number) and not infinite):
            self.refuse(key, f"is {number}, and must be a finite number.")
        elif (sign != "any" and number < 0) or (sign == "positive" and number == 0):
            self.refuse(key, f"is {number:.10g}, and must be {'positive' if sign == 'positive' else '0 or more'}.")
        else:
            return number
        return 1.0

    def whole(self, key: str, value: Any = None, least: int = 0, most: int = 2**53) -> int:
        value = self._given(key, value)
        digits = isinstance(value, str) and value.strip().isdecimal() and len(value) < 30
        if digits or (isinstance(value, numbers.Integral) and not isinstance(value, bool)):
            number: float = int(value)
        else:
            noted = len(self.mistakes)
            number = self.number(key, value, "any")
            if len(self.mistakes) > noted:
                return least
        if abs(number - round(number)) > 1e-9 + 1e-15 * abs(number) or not least <= round(number) <= most:
            limits = f"from {least} to {most:,}" if most < 2**53 or number > most else f"of {least} or more"
            self.refuse(key, f"is {number}, and must be a whole number {limits}.")
            return least
        return round(number)

    def word(self, key: str, choices: Collection[str]) -> str:
        value = self.values.get(key)
        if isinstance(value, str) and value.strip().lower() in choices:
            return value.strip().lower()
        self.refuse(key, f"{_shown(value)} is not known. {suggest(str(value), choices)}")
        return next(iter(choices))

    def listed(self, key: str, length: int, what: str, value: Any = None) -> Sequence[Any] | None:
        value = self._given(key, value)
        if isinstance(value, list) and len(value) == length:
            return value
        self.refuse(key, f"must be a list of {length}, {what}, not {_shown(value)}.")
        return None

    def field(self, key: str, traits: tuple[str, ...], sign: Sign, value: Any = None) -> Field:
        """A function of the traits. Unless it is constant, its values are checked later, on the mesh."""
        value = self._given(key, value)
        source = self._call(key, value, traits) if callable(value) else self.formula(key, value, traits)
        if source is None or isinstance(source, float):
            source = self.number(key, 1.0 if source is None else source, sign)
        return Field(source, traits, self.prefix + key, sign)

    def _call(self, key: str, function: Callable[..., Any], traits: tuple[str, ...]) -> Call:
        """A user's function. It gets the traits by name if it names them, else in order; and its parameters."""
        if isinstance(function, Interpolant):
            if set(own := function.nodal.traits) != set(traits):
                self.refuse(key, f"is a density over {', '.join(own)}. Give domain.traits those names.")
            return Call(function, id(function), traits, ())
        try:
            signature = list(inspect.signature(getattr(function, "pyfunc", function)).parameters.values())
        except (TypeError, ValueError):
            signature = []
        needed = {a.name for a in signature if a.default is a.empty and a.kind not in (a.VAR_POSITIONAL, a.VAR_KEYWORD)}
        keywords = [a.name for a in signature if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
        named = tuple(name for name in keywords if name in traits)
        by_name = named and needed <= {*traits, *self.parameters}.intersection(keywords)
        in_order = [] if by_name else [a.name for a in signature[: len(traits)] if a.kind != a.KEYWORD_ONLY]
        parameters = tuple((k, self.parameters[k]) for k in keywords if k in self.parameters and k not in in_order)
        self.called_with.update(name for name, _ in parameters)
        return Call(function, id(function), named if by_name else None, parameters)

    def stop(self, series: Iterable[str], timed: bool) -> Expression | None:
        """`run.stop`, as a formula of the time and the series; or None, if there is none or the method has no time."""
        run = self.inner("run")
        stop = run.formula("stop", variables=["t", *series]) if timed and "stop" in run.values else None
        for argument in table_arguments(stop or 0.0):
            # Nothing watches the range of a series here, and a condition that is NaN would pass for false.
            if not argument.is_confined() and names(argument.outside()) != {"t"}:
                name, (low, high) = argument.table.name, argument.table.range_of(argument.number, 0)
                fix = f"Hold it in range, as in {name}(min(max(x, {low:.10g}), {high:.10g}))."
                run.refuse("stop", f"the argument of the table '{name}' could leave its range unseen. {fix}")
        if stop is not None and self.tables:
            run.foresee("stop", stop, run.number("until", infinite=True))
        return stop

    def foresee(self, key: str, expression: Expression, until: float) -> None:
        """Refuse a formula that would ask a table for a time that it does not hold, by `until`."""
        if beyond := extrapolation(expression, {"t": np.linspace(0, min(until, 1e300), 4097)}):
            self.refuse(key, beyond)

    def in_order(self, uses: Mapping[str, Collection[str]], fix: str) -> list[str] | None:
        """The keys in topological order, each after those that it `uses`; or None, after refusing a cycle."""
        try:
            return list(TopologicalSorter(uses).static_order())
        except CycleError as error:
            cycle = error.args[1]
            self.refuse(cycle[0], f"depends on itself, through {' → '.join(cycle)}. {fix}")
            return None

    def scale(self) -> float:
        """The number of individuals in one unit of density."""
        if "scale" in self.values:
            return self.number("scale", sign="positive")
        self.refuse("scale", "is missing. Give the number of individuals in one unit of density, as in scale = 1000.")
        return 1.0

    def name(self, key: str, value: Any, taken: Mapping[str, str]) -> str:
        """A name that the user brings in. `taken` says what each of the others already is."""
        if not isinstance(value, str) or not NAME.fullmatch(value) or value.startswith("_") or len(value) > 60:
            self.refuse(key, f"{_shown(value)} cannot be a name. Use up to 60 letters, digits and _, a letter first.")
        elif value in taken or value in RESERVED:
            self.refuse(key, f"the name '{value}' is {taken.get(value, 'reserved')}. Choose another.")
        return str(value)

    def claim_names(self, results: Collection[str], introduced: Iterable[tuple[str, Any, str]]) -> None:
        """Refuse any name that two things share, in formulas or the result. Each new one has a key and an owner.

        A parameter that is not swept is not in the result, so it may have the name of one of the `results`.
        """
        taken = dict.fromkeys([*results, "point"], "one of the model's results")
        introduced = list(introduced)
        if self.values["run"].get("events") not in (None, 0, "0"):
            series = ["path", "time", "jump", *results, *(name for _, name, _ in introduced)]
            taken |= dict.fromkeys(["event", "jump", *(f"event_{name}" for name in series)], "needed by run.events")
        series = [*results, *(name for _, name, _ in introduced)]
        if "burn_in" in self.values["run"]:
            taken |= {f"average_{name}": "needed by run.burn_in" for name in series}
        if self.values["run"].get("particles") not in (None, 0, "0"):
            own = [
                "stop_probability",
                "survival",
                "decay_rate",
                "particle",
                "weight",
                *(f"particle_{n}" for n in ("weight", *series)),
            ]
            taken |= dict.fromkeys(own, "needed by run.particles")
        for name in self.parameters:
            if name in self.values["sweep"]:
                self.name(f"sweep.{name}", name, taken)
            taken[name] = "a parameter's"
        for key, name, owner in introduced:
            taken[self.name(key, name, taken)] = owner

    def reserve(self, series: Collection[str]) -> None:
        """Refuse a parameter with the name of one of the model's own series, which `run.stop` can use."""
        for name in set(series) & set(self.parameters) - set(self.values["sweep"]):
            self.name(f"parameters.{name}", name, {name: "one of the model's results"})


@lru_cache(maxsize=1024)
def _first_law(parsed: Expression) -> str:
    return next((part[0] for part in calls(parsed)), "")


def entry_labels(entries: Sequence[Any]) -> list[str]:
    """How a dotted key calls the entries of a list of tables: by name if that is theirs alone, else by number."""
    given = [entry.get("name") if isinstance(entry, Mapping) else None for entry in entries]
    uses = Counter(name for name in given if isinstance(name, str) and not name.isdigit())
    return [name if isinstance(name, str) and uses[name] == 1 else str(k + 1) for k, name in enumerate(given)]


def _shown(value: Any) -> str:
    text = "nothing" if value is None else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."
