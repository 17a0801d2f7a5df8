"""Rows of numbers from a text file, as spreadsheets and data loggers save them."""

import csv
import math
import re
from pathlib import Path
from typing import NamedTuple

from pdmp_fem.errors import StudyError
from pdmp_fem.study.text import decode

MAX_BYTES = 10**8
_SEPARATORS = ";\t|, "  # A comma may also be a decimal sign, and a space may pad, so those two are tried last.
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?P<group>[ ',.])\d{3}((?P=group)\d{3})*(?P<rest>(?!(?P=group))[.,]\d+)?")
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "−": "-", "’": "'"})


class Row(NamedTuple):
    line: int  # As a spreadsheet numbers it.
    cells: list[str]


def read_rows(file: Path, one_column: bool = False) -> tuple[list[int], list[list[float]]]:
    """The line of each row of numbers in the file, and its numbers. A title, a header and empty rows are left out."""
    try:
        with file.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise StudyError(f"cannot read {file}: {getattr(error, 'strerror', error)}. Check the name.") from None
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise StudyError(f"{file.name} is a workbook. Save its sheet as CSV.")
    if len(content) > MAX_BYTES:
        raise StudyError(f"{file.name} is over {MAX_BYTES // 10**6} MB. Keep fewer rows.")
    lines = _text(content, file.name).translate(_SPACES).split("\n")
    try:
        separator = max(_SEPARATORS, key=lambda separator: _fit(_split(lines[:2000], separator)))
        if one_column:  # A comma is then a decimal sign, or ends the row.
            separator, lines = ";", [line.rstrip(",\t\r ") for line in lines]
        rows = _body(_split(lines, separator), 2 - one_column)
    except csv.Error as error:
        raise StudyError(f"{file.name} is not CSV ({error}). Check its quotes.") from None
    decimal = _decimal_sign(rows, separator, file.name)
    return [row.line for row in rows], [[_number(c, decimal, row, file.name) for c in row.cells] for row in rows]


def _text(content: bytes, source: str) -> str:
    try:
        return decode(content, source)
    except StudyError:
        if b"\0" in content:
            raise
        return re.sub(r"\r\n?", "\n", content.decode("latin-1"))  # Only a header is in that unknown code page.


def _split(lines: list[str], separator: str) -> list[Row]:
    """The rows that are neither empty nor comments. A spreadsheet's error, such as #N/A, is no comment."""
    lines = ["" if re.match(r"\s*#(?![A-Z/0]+[!?]|N/A)", line) else line for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    kept = [row._replace(cells=list(filter(None, row.cells))) if separator == " " else row for row in rows]
    return [row for row in kept if any(row.cells)]


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def _fit(rows: list[Row], least: int = 2) -> int:
    """How many of the rows are this many numbers, or more."""
    filled = (list(filter(None, row.cells)) for row in rows)
    return sum(len(cells) >= least and all(map(_is_number, cells)) for cells in filled)


def _body(rows: list[Row], least: int) -> list[Row]:
    """The rows from the first that holds data, without the columns that are empty throughout."""
    start = next((k for k, row in enumerate(rows) if _fit([row], least)), None)
    if start is None:
        return rows[-1:]
    # A first row with a bad cell must not pass for a header.
    while start and len(cells := rows[start - 1].cells) > 1 and _is_number(next(filter(None, cells))):
        start -= 1
    used = sorted({k for row in rows[start:] for k, cell in enumerate(row.cells) if cell})
    return [row._replace(cells=[row.cells[k] if k < len(row.cells) else "" for k in used]) for row in rows[start:]]


def _decimal_sign(rows: list[Row], separator: str, source: str) -> str:
    """The file's decimal sign, from the cells that can be read in one way only."""
    sure, unsure = dict[str, Row](), dict[str, tuple[Row, str]]()
    for row in rows:
        for cell in filter(_is_number, row.cells):
            signs, grouped = re.findall("[.,]", cell), _GROUPED.fullmatch(cell)
            if grouped and not grouped["rest"] and len(signs) == 1:
                unsure.setdefault(signs[0], (row, cell))
            elif signs:
                sure.setdefault(signs[-1] if not grouped or grouped["rest"] else ".,"[signs[0] == "."], row)
    if len(sure) > 1:
        first, second = sorted(row.line for row in sure.values())
        raise StudyError(f"rows {first} and {second} of {source} have different decimal signs. Use one throughout.")
    if not sure and "," in unsure and (separator != ";" or "." in unsure):
        row, cell = unsure[","]
        raise StudyError(
            f"row {row.line} of {source} has {cell!r}, whose comma may mark decimals or thousands. Save the numbers "
            "with a decimal point, and no separator of thousands."
        )
    return next(iter(sure or unsure), ".")


def _number(cell: str, decimal: str, row: Row, source: str) -> float:
    plain = cell
    if (grouped := _GROUPED.fullmatch(cell)) and grouped["group"] != decimal:
        plain = cell.replace(grouped["group"], "")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(number := float(plain.replace(",", "."))):
        shown = f"has {cell[:40]!r}, which is not a number" if cell else "has an empty cell"
        raise StudyError(f"row {row.line} of {source} {shown}. Put a number there, or delete the row.")
    return number
