"""Parameters, and the points of a sweep."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import Any

import numpy as np

from pdmp_fem.errors import StudyError, suggest
from pdmp_fem.formulas.expression import names
from pdmp_fem.formulas.parser import FormulaError, parse
from pdmp_fem.models.table import Table

MAX_POINTS = 100_000
_RANGE = ("from", "to", "points", "log")


def read_sweep(study: Table) -> dict[str, list[float]]:
    sweep, values = study.inner("sweep"), {}
    for name, given in sweep.values.items():
        if "." in name or (isinstance(given, dict) and not set(given) & set(_RANGE)):
            sweep.refuse(
                name, 'only parameters can be swept. Name one here, and use it as the key\'s value: key = "name".'
            )
        elif isinstance(given, dict):
            values[sweep.name(name, name, {})] = _read_range(sweep.inner(name))
        elif isinstance(given, list) and given:
            values[sweep.name(name, name, {})] = [sweep.number(name, value, "any") for value in given]
        else:
            sweep.refuse(name, "must be a list of values, or a range such as { from = 0, to = 1, points = 11 }.")
    study.finish()
    for name, found in values.items():
        if len(set(found)) < len(found):
            sweep.refuse(name, "has a value twice. List each once.")
        if all(value.is_integer() and abs(value) < 2**53 for value in found):
            values[name] = [int(value) for value in found]
    if (points := math.prod(map(len, values.values()))) > MAX_POINTS:
        study.refuse("sweep", f"has {points:,} points, and the limit is {MAX_POINTS:,}. Use fewer values.")
    study.finish()
    return values


def _read_range(span: Table) -> list[float]:
    for key in span.values:
        if key not in _RANGE:
            span.refuse(key, f"unknown key. {suggest(key, _RANGE)}")
    log = span.values.get("log", False)
    if not isinstance(log, bool):
        span.refuse("log", "must be true or false, without quotes.")
    low, high = (span.number(key, sign="positive" if log is True else "any") for key in ("from", "to"))
    values = (np.geomspace if log is True else np.linspace)(low, high, span.whole("points", least=1, most=MAX_POINTS))
    # Rounded, so that `.sel` finds 0.3.
    noise = 0 if log else 1e-14 * max(abs(low), abs(high))
    return [float(f"{value:.13g}") if abs(value) > noise else 0.0 for value in values]


def sweep_points(given: Mapping[str, Any], sweep: Mapping[str, list[float]]) -> Iterator[dict[str, float]]:
    """The value of every parameter at each point. The last swept one varies fastest."""
    order = [name for name in _in_order({**given, **dict.fromkeys(sweep, 0)}) if name in given and name not in sweep]
    for values in product(*sweep.values()):
        known = dict(zip(sweep, map(float, values), strict=True))
        table = Table(given, known, "parameters.")
        for name in order:
            known[name] = table.number(name, sign="any", infinite=True)
        table.finish()
        yield known


def _in_order(given: Mapping[str, Any]) -> list[str]:
    """Each parameter after those that its formula uses."""
    table, uses = Table(given, {}, "parameters."), {name: frozenset[str]() for name in given}
    for name, value in given.items():
        table.name(name, name, {})
        table.formula(name, variables=given)
        with suppress(FormulaError):
            uses[name] = names(parse(value)) if isinstance(value, str) else frozenset()
    table.finish()
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        cycle = error.args[1]
        raise StudyError(
            f"parameters.{cycle[0]}: depends on itself, through {' → '.join(cycle)}. Give one of them a number."
        ) from None
