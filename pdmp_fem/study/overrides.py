"""`--set`: changing one value of a study."""

import dataclasses
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pdmp_fem.errors import StudyError, option, suggest
from pdmp_fem.formulas.parser import as_typed
from pdmp_fem.models.settings import Run
from pdmp_fem.models.table import entry_labels
from pdmp_fem.study.tables import flattened, own_key, parameter_names, respelt_path, section
from pdmp_fem.study.text import read_toml

# Setting one of these drops those that say the same thing another way.
_ALTERNATIVES = {"domain.mesh": ("box", "cells"), "domain.box": ("mesh",)}

# A parameter may have one of these names, in a study that has no such table.
_NEWER_TABLES = ("tables", "domain", "fields", "sites", "evolution", "labels")


def split_setting(setting: str) -> tuple[str, Any]:
    """KEY=VALUE, with the value read as TOML, and failing that as text."""
    key, equals, text = setting.partition("=")
    if not equals or not key.strip():
        raise StudyError(f"--set {setting}: write KEY=VALUE, as in --set run.paths=100.")
    try:
        (value,) = read_toml(f"value = {text}", key).values()
    except ValueError:
        value = text.strip()
    return key.strip(), value


def override(study: dict[str, Any], key: str, value: Any, description: type, common: Collection[str]) -> None:
    top_keys = [*common, *(field.name for field in dataclasses.fields(description))]
    parameters = parameter_names(study)
    path, setting = key.split("."), f"{option('set')} {key}"
    if len(path) == 1 and key in parameters:
        if key in top_keys and (study.get(key) or key not in _NEWER_TABLES):
            raise StudyError(f"{setting}: is both a parameter and a key. Write parameters.{key} or study.{key}.")
        path = ["parameters", key]
    elif path[0].lower() == "study" and len(path) > 1:
        path = path[1:]
    elif path[0].lower() not in top_keys:
        inner = [full for full in (*flattened(study), *top_keys) if full.endswith(f".{key}")]
        hint = f"Did you mean '{inner[0]}'?" if inner else suggest(path[0], [*parameters, *top_keys])
        raise StudyError(f"{setting}: is neither a parameter nor a key of the study. {hint}")
    path[0] = own_key(path[0], top_keys)
    path = ["run", *respelt_path(Run, path[1:])] if path[0] == "run" else respelt_path(description, path)
    if path[0] == "parameters" and len(path) == 2:
        section(study, "sweep").pop(path[1], None)
    if (
        (path == ["domain", "mesh"] or path[0] == "tables" or path[::2] == ["sites", "at"])
        and isinstance(value, str)
        and Path(value).is_file()
    ):
        value = str(Path(value).resolve())

    table: Any = study
    for depth, part in enumerate(path):
        place: Any = part
        if isinstance(table, list) and all(isinstance(entry, dict) for entry in table):
            labels = entry_labels(table)
            places = {label: k for k, name in enumerate(labels) for label in (name, str(k + 1))}
            if part not in places:
                raise StudyError(f"{setting}: {path[depth - 1]} has no entry '{part}'. {suggest(part, labels)}")
            place = places[part]
        elif not isinstance(table, dict):
            raise StudyError(f"{setting}: {'.'.join(path[:depth])} is a value, with no keys. Set it whole.")
        if depth < len(path) - 1:
            table = table[place] if isinstance(table, list) else table.setdefault(place, {})
    table[place] = value
    for alternative in _ALTERNATIVES.get(".".join(path), ()):
        table.pop(alternative, None)


def unused(study: dict[str, Any], names: Collection[str], used: Collection[str] = ()) -> list[str]:
    """The parameters, among these, that no key's formula mentions, not even through other parameters.

    The names that are `used` in some other way count as mentioned.
    """

    def words(*values: Any) -> set[str]:
        return {word for value in values for word in re.findall(r"\w+", as_typed(str(value)))}

    formulas, sweep = section(study, "parameters"), section(study, "sweep")
    keys = flattened(
        {key: value for key, value in study.items() if key not in ("parameters", "sweep", "tables", "labels")}
    )
    found = new = words(*keys.values(), *used)
    while new := words(*(formulas[name] for name in new if name in formulas and name not in sweep)) - found:
        found = found | new
    return [name for name in names if name not in found]
