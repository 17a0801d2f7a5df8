"""Between the classes that describe a study and plain nested tables, as TOML has them."""

import dataclasses
import numbers
import os
import typing
from collections.abc import Collection, Iterable, KeysView, Mapping, Sequence, ValuesView
from functools import cache
from typing import Any, NoReturn, cast

import numpy as np
import tomli_w

from pdmp_fem.elements.interpolant import interpolant
from pdmp_fem.errors import StudyError, nearest, suggest
from pdmp_fem.models import NOT_STORED
from pdmp_fem.models.table import entry_labels

_hints = cache(typing.get_type_hints)


def _nested(hint: Any) -> tuple[Any, Any]:
    """The class of a key's own tables, if it has one; and `Sequence` or `Mapping` if it has many."""
    kinds = [kind for kind in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(kind)]
    many = typing.get_origin(hint)
    return (kinds[0], many if many in (Sequence, Mapping) else None) if kinds else (None, None)


def section(study: Mapping[str, Any], key: str) -> dict[str, Any]:
    """The study's table under this key; or an empty one, if it is missing or is not a table."""
    return study[key] if isinstance(study.get(key), dict) else {}


def parameter_names(study: Mapping[str, Any]) -> list[str]:
    """The names of the study's parameters, fixed and then swept."""
    return [*section(study, "parameters"), *section(study, "sweep")]


def own_key(word: Any, keys: Iterable[str]) -> Any:
    """The word in lower case if it is one of the format's keys, which may be in any case; else the word as it is."""
    return word.lower() if isinstance(word, str) and word.lower() in keys else word


def own_keys(table: Mapping[str, Any], keys: Collection[str], prefix: str, mistakes: list[str]) -> dict[str, Any]:
    spelt: dict[str, Any] = {}
    for key, value in table.items():
        if own_key(key, keys) in spelt:
            mistakes.append(f"{prefix}{own_key(key, keys)}: is given twice, in different letter cases. Keep one.")
        spelt[own_key(key, keys)] = value
    return spelt


def _inner_tables(kind: Any) -> dict[str, tuple[Any, Any]]:
    return {key: _nested(hint) for key, hint in _hints(kind).items()}


def respelt(kind: Any, table: Any, prefix: str, mistakes: list[str]) -> Any:
    """The same table, with the class's keys in lower case at every depth."""
    if not isinstance(table, Mapping):
        return table
    spelt = own_keys(table, _hints(kind), prefix, mistakes)
    for key, (inner, many) in _inner_tables(kind).items():
        given, place = spelt.get(key), f"{prefix}{key}."
        if many is Sequence and isinstance(given, list):
            spelt[key] = [respelt(inner, entry, f"{place}{k + 1}.", mistakes) for k, entry in enumerate(given)]
        elif many is Mapping and isinstance(given, Mapping):
            spelt[key] = {name: respelt(inner, entry, f"{place}{name}.", mistakes) for name, entry in given.items()}
        elif inner and not many and key in spelt:
            spelt[key] = respelt(inner, given, place, mistakes)
    return spelt


def respelt_path(kind: Any, path: list[str]) -> list[str]:
    """The parts of a dotted key, with the class's own keys in lower case."""
    if not path or kind is None:
        return path
    key = own_key(path[0], _hints(kind))
    inner, many = _inner_tables(kind).get(key, (None, None))
    names = 1 + bool(many)
    return [key, *path[1:names], *respelt_path(inner, path[names:])]


def from_table(kind: Any, table: Any, prefix: str, mistakes: list[str], others: tuple[str, ...] = ()) -> Any:
    """An instance of the class, after noting the keys that are unknown or missing; or None if it cannot be made.

    A near miss is taken for the key that it resembles, and a missing number for 1, so that the rest can be checked.
    """
    fields = {field.name: field for field in dataclasses.fields(kind)}
    if not isinstance(table, Mapping):
        mistakes.append(f"{prefix[:-1]}: must be a table, as in [{prefix[:-1]}]. Its keys are {', '.join(fields)}.")
        return None
    table = own_keys(table, fields, prefix, mistakes)
    for key in [key for key in table if key not in fields]:
        mistakes.append(f"{prefix}{key}: unknown key. {suggest(key, [*fields, *others])}")
        if (meant := nearest(key, [*fields, *others])) and _required(fields.get(meant)):
            table.setdefault(meant, table[key])
    arguments: dict[str, Any] = {}
    for key, (inner, many) in _inner_tables(kind).items():
        given, place = table.get(key), prefix + key
        made: Any = None
        if key not in table and not _required(fields[key]):
            continue
        if key not in table:
            form = f"[[{place}]]" if many else f"[{place}]" if inner else f"{key} = …"
            mistakes.append(f"{place}: is missing. Add it, as {form}")
            made = 1 if float in typing.get_args(_hints(kind)[key]) else None
        elif many is Sequence and isinstance(given, list):
            entries = zip(entry_labels(given), given, strict=True)
            made = [from_table(inner, entry, f"{place}.{label}.", mistakes) for label, entry in entries]
            made = None if None in made else made
        elif many is Mapping and isinstance(given, Mapping):
            made = {name: from_table(inner, given[name], f"{place}.{name}.", mistakes) for name in given}
            made = None if None in made.values() else made
        elif many:
            form = f"[[{place}]], in double brackets" if many is Sequence else f"[{place}.NAME]"
            whole = "a list" if many is Sequence else "a table"
            mistakes.append(f"{place}: must be {whole} of tables. Head each with {form}.")
        elif _is_density(given):
            try:
                made = interpolant(given, signed=prefix.startswith("fields."))
            except StudyError as error:
                mistakes.append(f"{place}: {error}")
        else:
            made = from_table(inner, given, f"{place}.", mistakes) if inner else given
        arguments[key] = made
    return None if any(made is None for made in arguments.values()) else kind(**arguments)


def with_defaults(kind: Any, table: Any, prefix: str, mistakes: list[str], others: tuple[str, ...] = ()) -> Any:
    """The table, checked against the class's keys and completed by its defaults; or None if that cannot be done."""
    return to_table(from_table(kind, table, prefix, mistakes, others))


def _required(field: Any) -> bool:
    return field is not None and field.default is field.default_factory is dataclasses.MISSING


def _is_density(value: Any) -> bool:
    return hasattr(value, "coords") and "node" in getattr(value, "dims", ()) and "node" not in value.coords


def as_mapping(value: Any) -> Any:
    """A pandas series or frame as the dictionary that it resembles, where a table of names is wanted."""
    return dict(value.items()) if hasattr(value, "iloc") else value


def to_table(value: Any) -> Any:
    """Plain dictionaries, lists and numbers, without what is None. Functions, meshes and densities stay as they are."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("pdmp_fem.models"):
        named = {key for key, hint in _hints(cast(Any, type(value))).items() if typing.get_origin(hint) is Mapping}
        value = {key: as_mapping(entry) if key in named else entry for key, entry in vars(value).items()}
    if isinstance(value, Mapping):
        return {str(key): to_table(entry) for key, entry in value.items() if entry is not None}
    if hasattr(value, "__array__") and not _is_density(value):  # NumPy's, pandas' and xarray's.
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple | range | KeysView | ValuesView):
        return [to_table(entry) for entry in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class _Frozen(dict[str, Any]):
    """A dictionary that says so when it is changed, as the change would do nothing."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A study cannot be changed. Make a changed copy, with study.replace(…).")

    __setitem__ = __delitem__ = __ior__ = update = pop = popitem = clear = setdefault = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return _Frozen, (dict(self),)


def frozen(value: Any) -> Any:
    """A copy, down to its classes and tables, whose tables cannot be changed."""
    if dataclasses.is_dataclass(value) and type(value).__module__.startswith("pdmp_fem.models"):
        return cast(Any, type(value))(**frozen(vars(value)))
    if isinstance(value, dict):
        return _Frozen({key: frozen(entry) for key, entry in value.items()})
    return [frozen(entry) for entry in value] if isinstance(value, list) else value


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


def flattened(table: dict[str, Any], as_stored: bool = True) -> dict[str, Any]:
    """Each value by its dotted key. A list of tables also gives the order of its entries."""
    flat: dict[str, Any] = {}
    for key, value in (_storable(table) if as_stored else table).items():
        if isinstance(value, list) and value and all(isinstance(entry, dict) for entry in value):
            value = dict(zip(entry_labels(value), value, strict=True))
            flat[key] = list(value)
        if isinstance(value, dict):
            flat |= {f"{key}.{inner}": entry for inner, entry in flattened(value, as_stored).items()}
        else:
            flat[key] = value
    return flat
