"""Between the classes that describe a study and plain nested tables, as TOML has them."""

import dataclasses
import numbers
import os
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
import tomli_w

from pdmp_fem.errors import suggest

NOT_STORED = "<not stored: "


def _nested(hint: Any) -> tuple[Any, bool]:
    """The class of a key's own table, if it has one; and whether the key is a list of them."""
    inner = typing.get_args(hint)
    if len(inner) == 1 and dataclasses.is_dataclass(inner[0]):
        return inner[0], True
    return (hint if dataclasses.is_dataclass(hint) else None), False


def label_of(entry: Any, number: int) -> str:
    """How an entry of a list of tables is called in a dotted key."""
    name = entry.get("name") if isinstance(entry, Mapping) else None
    return name if isinstance(name, str) else str(number + 1)


def from_table(kind: Any, table: Any, prefix: str, mistakes: list[str], others: tuple[str, ...] = ()) -> Any:
    """An instance of the class, or None after noting the keys that are unknown or missing."""
    if not isinstance(table, Mapping):
        mistakes.append(f"{prefix[:-1]}: must be a table of keys, as in [{prefix[:-1]}].")
        return None
    fields, hints, noted = {f.name: f for f in dataclasses.fields(kind)}, typing.get_type_hints(kind), len(mistakes)
    mistakes += [
        f"{prefix}{key}: unknown key. {suggest(key, [*fields, *others])}" for key in table if key not in fields
    ]
    arguments = {}
    for key, field in fields.items():
        inner, many = _nested(hints[key])
        if key not in table:
            if field.default is field.default_factory is dataclasses.MISSING:
                form = f"[[{key}]]" if many else f"[{key}]" if inner else f"{key} = …"
                mistakes.append(f"{prefix}{key}: is missing. Add it, as {form}")
        elif many and not isinstance(table[key], list):
            mistakes.append(f"{prefix}{key}: must be a list of tables. Head each with [[{key}]], in double brackets.")
        elif many:
            labels = (f"{prefix}{key}.{label_of(entry, k)}." for k, entry in enumerate(table[key]))
            arguments[key] = [from_table(inner, *pair, mistakes) for pair in zip(table[key], labels, strict=True)]
        else:
            arguments[key] = from_table(inner, table[key], f"{prefix}{key}.", mistakes) if inner else table[key]
    return kind(**arguments) if len(mistakes) == noted else None


def to_table(value: Any) -> Any:
    """Plain dictionaries, lists and numbers, without what is None. Functions and meshes are left as they are."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("pdmp_fem.models"):
        value = vars(value)
    if isinstance(value, Mapping):
        return {str(key): to_table(entry) for key, entry in value.items() if entry is not None}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [to_table(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _storable(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _storable(entry) for key, entry in value.items() if not isinstance(entry, dict) or entry}
    if isinstance(value, list):
        return [_storable(entry) for entry in value]
    if isinstance(value, str | int):
        return value
    if isinstance(value, numbers.Real):
        return float(value)
    return f"{NOT_STORED}{getattr(value, '__name__', type(value).__name__)}>"


def to_toml(table: dict[str, Any]) -> str:
    return tomli_w.dumps(_storable(table))


def flattened(table: dict[str, Any]) -> dict[str, Any]:
    """Each value by its dotted key. A list of tables also gives the order of its entries."""
    flat: dict[str, Any] = {}
    for key, value in _storable(table).items():
        if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
            value = {label_of(entry, k): entry for k, entry in enumerate(value)}
            flat[key] = list(value)
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": entry for inner, entry in flattened(value).items()}
        else:
            flat[key] = value
    return flat
