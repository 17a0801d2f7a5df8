"""`[tables]`: from files and arrays to values on a full grid."""

import math
import os
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.errors import StudyError
from pdmp_fem.formulas.lookup import Tabulated
from pdmp_fem.formulas.parser import FUNCTION_NAMES
from pdmp_fem.models.table import Table
from pdmp_fem.study.spreadsheet import read_rows

_FORMS = 'a file\'s name, as in "rain.csv"; or rows of numbers, as in [[0, 1], [2, 4]]'


def read_tables(given: Mapping[str, Any], mistakes: list[str]) -> tuple[dict[str, Any], tuple[Tabulated, ...]]:
    """Each table's rows, in order, as a result stores them; and the tables as operations. Mistakes are noted."""
    section, rows, tables = Table(given, {}, "tables.", mistakes), {}, []
    for name, source in given.items():
        section.name(name, name, dict.fromkeys(FUNCTION_NAMES, "a function's"))
        try:
            if isinstance(source, str | os.PathLike):
                lines, numbers = read_rows(Path(source))
                found = _on_grid(np.array(numbers), lines, f" of {Path(source).name}")
            else:
                found = _on_grid(array := _as_rows(source), range(1, len(array) + 1), "")
        except StudyError as error:
            section.refuse(name, str(error))
            continue
        rows[name] = _grid_rows(*found).tolist()
        tables.append(Tabulated(*found, name))
    return rows, tuple(tables)


def is_file_name(value: Any) -> bool:
    return isinstance(value, str) and value.lower().endswith(".csv")


def read_sites(study: dict[str, Any], mistakes: list[str]) -> None:
    """Put in place of each file of sites its rows, as a result stores them. Mistakes are noted."""
    traits = study.get("domain", {}).get("traits", [])
    for name, sites in study.get("sites", {}).items():
        try:
            if is_file_name(sites["at"]):
                sites["at"] = read_rows(Path(sites["at"]), isinstance(traits, str) or len(traits) == 1)[1]
        except StudyError as error:
            mistakes.append(f"sites.{name}.at: {error}")


def _grid_rows(axes: Sequence[Any], values: Any) -> Floats:
    return np.column_stack([*(each.ravel() for each in np.meshgrid(*axes, indexing="ij")), np.ravel(values)])


def _as_rows(source: Any) -> Floats:
    """A table given in Python, or written out in a study, as rows."""
    if hasattr(source, "coords") and (missing := [dim for dim in source.dims if dim not in source.coords]):
        raise StudyError(f"its dimension '{missing[0]}' has no coordinate. Give it one, with assign_coords.")
    if hasattr(source, "coords"):
        source = (*(source[dim].values for dim in source.dims), source.values)
    elif hasattr(source, "iloc"):  # pandas' index is an argument, unless the columns are enough.
        source = (source if source.ndim == 2 and source.shape[1] > 1 else source.reset_index()).to_numpy()
    try:
        parts = [np.asarray(part) for part in source] if isinstance(source, tuple | list) else [np.asarray(source)]
        if any(part.dtype.kind in "mM" for part in parts):
            raise StudyError("it holds dates or durations. Give them as numbers, such as days from the start.")
        if not isinstance(source, tuple | list):
            return np.asarray(source, float).reshape(len(source), -1)
        columns = len(parts) <= 4 and (isinstance(source, tuple) or isinstance(source[0], np.ndarray))
        if parts[-1].ndim > 1 and parts[-1].shape == tuple(map(len, parts[:-1])):
            return _grid_rows(parts[:-1], parts[-1]).astype(float)
        rows = np.array(parts, float).reshape(len(parts), -1)
        return rows.T if columns or len(parts) <= 4 < rows.shape[1] else rows
    except StudyError:
        raise
    except (TypeError, ValueError, IndexError):
        raise StudyError(f"must be {_FORMS}, all of one length.") from None


def _on_grid(rows: Floats, lines: Sequence[int], source: str) -> tuple[list[Floats], Floats]:
    """The axes and the values of rows in any order. `lines` are the rows' numbers in their `source`."""
    if len(rows) < 2 or not 2 <= rows.shape[1] <= 4:
        size = f"{len(rows)} row{'s' * (len(rows) != 1)} of {rows.shape[-1]} numbers"
        raise StudyError(f"has {size}. Give two rows or more, each with one to three arguments and then the value.")
    if not (finite := np.isfinite(rows).all(axis=1)).all():
        raise StudyError(
            f"row {lines[int(finite.argmin())]}{source} is not finite. Put numbers there, or delete the row."
        )
    order = np.lexsort(rows[:, -2::-1].T)
    places = rows[order, :-1] + 0.0  # Without a −0.
    axes = [np.unique(column) for column in places.T]

    def shown(place: Any) -> str:
        return ", ".join(f"{x:.10g}" for x in place)

    if len(repeats := np.flatnonzero((places[1:] == places[:-1]).all(axis=1))):
        first, second = (lines[k] for k in order[repeats[0] :][:2])
        raise StudyError(f"rows {first} and {second}{source} are both at {shown(places[repeats[0]])}. Keep one.")
    if math.prod(map(len, axes)) > len(rows):
        pairs = enumerate(zip(product(*axes), [*map(tuple, places), None], strict=False))
        k, hole = next((k, wanted) for k, (wanted, given) in pairs if wanted != given)
        raise StudyError(
            f"the grid has a hole at {shown(hole)}, beside row {lines[order[max(k - 1, 0)]]}{source}. With "
            f"{len(axes) + 1} columns the first {len(axes)} are arguments: give every combination, or drop a column."
        )
    if (lengths := list(map(len, axes))).count(1):
        raise StudyError(f"column {lengths.index(1) + 1}{source} has one value throughout. Drop it.")
    return axes, rows[order, -1].reshape(lengths)
