"""Parameters, and the points of a sweep."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from pdmp_fem.errors import suggest
from pdmp_fem.formulas.expression import names
from pdmp_fem.formulas.lookup import Tabulated
from pdmp_fem.formulas.parser import FormulaError, parse
from pdmp_fem.models.table import Table
from pdmp_fem.study.tables import own_keys

MAX_POINTS = 100_000
_RANGE = ("from", "to", "points", "log")


def read_sweep(study: Table) -> dict[str, list[float]]:
    """Each swept parameter's values. Mistakes are noted in the table."""
    sweep, values = study.inner("sweep"), dict[str, list[float]]()
    for name, given in sweep.values.items():
        if isinstance(given, dict):
            given = own_keys(given, _RANGE, f"sweep.{name}.", study.mistakes)
        values[name] = [1.0]
        if "." in name or (isinstance(given, dict) and not set(given) & set(_RANGE)):
            sweep.refuse(
                name, 'only parameters can be swept. Name one here, and use it as the key\'s value: key = "name".'
            )
        elif isinstance(given, dict):
            values[sweep.name(name, name, {})] = _read_range(sweep.inner(name, given))
        elif isinstance(given, list) and given:
            values[sweep.name(name, name, {})] = [sweep.number(name, value, "any") for value in given]
        else:
            sweep.refuse(name, "must be a list of values, or a range such as { from = 0, to = 1, points = 11 }.")
        if (points := math.prod(map(len, values.values()))) > MAX_POINTS:
            study.refuse("sweep", f"has {points:,} points or more, and the limit is {MAX_POINTS:,}. Use fewer values.")
            study.finish()
    sound = not study.mistakes
    for name, found in values.items():
        if sound and len(set(found)) < len(found):
            sweep.refuse(name, "has a value twice. List each once.")
        if all(value.is_integer() and abs(value) < 2**53 for value in found):
            values[name] = [int(value) for value in found]
    return values


def _read_range(span: Table) -> list[float]:
    for key in span.values:
        if key not in _RANGE:
            span.refuse(key, f"unknown key. {suggest(key, _RANGE)}")
    log = span.values.get("log", False)
    log = {"true": True, "false": False}.get(log.lower(), log) if isinstance(log, str) else log
    if not isinstance(log, bool):
        span.refuse("log", "must be true or false.")
    low, high = (span.number(key, sign="positive" if log is True else "any") for key in ("from", "to"))
    values = (np.geomspace if log is True else np.linspace)(low, high, span.whole("points", least=1, most=MAX_POINTS))
    # Rounded, so that `.sel` finds 0.3.
    noise = 0 if log else 1e-14 * max(abs(low), abs(high))
    return [float(f"{value:.13g}") if abs(value) > noise else 0.0 for value in values]


def sweep_points(
    given: Mapping[str, Any], sweep: Mapping[str, list[float]], tables: tuple[Tabulated, ...], mistakes: list[str]
) -> Iterator[dict[str, float]]:
    """The value of every parameter at each point. The last swept one varies fastest. One with a mistake counts as 1."""
    order = _in_order({**given, **dict.fromkeys(sweep, 0)}, tables, mistakes)
    for values in product(*sweep.values()):
        known = dict.fromkeys(given, 1.0) | dict(zip(sweep, map(float, values), strict=True))
        table = Table(given, known, "parameters.", mistakes, tables=tables)
        for name in order:
            if name not in sweep:
                known[name] = table.number(name, sign="any", infinite=True)
        yield known


def _in_order(given: Mapping[str, Any], tables: tuple[Tabulated, ...], mistakes: list[str]) -> list[str]:
    """The parameters' names, each after those that its formula uses."""
    table, uses = Table(given, {}, "parameters.", mistakes), {name: frozenset[str]() for name in given}
    for name, value in given.items():
        table.name(name, name, {})
        with suppress(FormulaError):
            uses[name] = names(parse(value, tables)).intersection(given) if isinstance(value, str) else frozenset()
    return table.in_order(uses, "Give one of them a number.") or list(given)
