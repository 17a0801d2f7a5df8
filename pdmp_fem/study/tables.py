"""Between the classes that describe a study and plain nested tables, as TOML has them."""

import dataclasses
import numbers
import os
import typing
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tomli_w

from pdmp_fem.errors import suggest
from pdmp_fem.models.table import entry_labels

NOT_STORED = "<not stored: "


def _nested(hint: Any) -> tuple[Any, Any]:
    """The class of a key's own tables, if it has one; and `Sequence` or `Mapping` if it has many."""
    kinds = [kind for kind in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(kind)]
    many = typing.get_origin(hint)
    return (kinds[0], many if many in (Sequence, Mapping) else None) if kinds else (None, None)


def from_table(kind: Any, table: Any, prefix: str, mistakes: list[str], others: tuple[str, ...] = ()) -> Any:
    """An instance of the class, or None after noting the keys that are unknown or missing."""
    if not isinstance(table, Mapping):
        keys = ", ".join(field.name for field in dataclasses.fields(kind))
        mistakes.append(f"{prefix[:-1]}: must be a table, as in [{prefix[:-1]}]. Its keys are {keys}.")
        return None
    fields, hints, noted = {f.name: f for f in dataclasses.fields(kind)}, typing.get_type_hints(kind), len(mistakes)
    mistakes += [
        f"{prefix}{key}: unknown key. {suggest(key, [*fields, *others])}" for key in table if key not in fields
    ]
    arguments: dict[str, Any] = {}
    for key, field in fields.items():
        (inner, many), given, place = _nested(hints[key]), table.get(key), prefix + key
        if key not in table:
            if field.default is field.default_factory is dataclasses.MISSING:
                form = f"[[{place}]]" if many else f"[{place}]" if inner else f"{key} = …"
                mistakes.append(f"{place}: is missing. Add it, as {form}")
        elif many is Sequence and isinstance(given, list):
            entries = zip(entry_labels(given), given, strict=True)
            arguments[key] = [from_table(inner, entry, f"{place}.{label}.", mistakes) for label, entry in entries]
        elif many is Mapping and isinstance(given, Mapping):
            arguments[key] = {name: from_table(inner, given[name], f"{place}.{name}.", mistakes) for name in given}
        elif many:
            form = f"[[{place}]], in double brackets" if many is Sequence else f"[{place}.NAME]"
            mistakes.append(
                f"{place}: must be {'a list' if many is Sequence else 'a table'} of tables. Head each with {form}."
            )
        else:
            arguments[key] = from_table(inner, given, f"{place}.", mistakes) if inner else given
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
            value = dict(zip(entry_labels(value), value, strict=True))
            flat[key] = list(value)
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": entry for inner, entry in flattened(value).items()}
        else:
            flat[key] = value
    return flat
