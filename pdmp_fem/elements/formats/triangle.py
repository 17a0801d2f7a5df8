"""The pair of files, .node and .ele, that Triangle and TetGen write."""

from pathlib import Path

from pdmp_fem.elements.formats.raw import InvalidMesh, RawMesh, by_labels, require_count


def _rows(path: Path, what: str) -> tuple[list[str], list[list[str]]]:
    """The header, and the rows under it."""
    if not path.is_file():
        raise InvalidMesh(f"its {what} are in {path.name}, which is not beside it. Keep the two files together.")
    lines = (line.partition("#")[0].replace(",", " ").split() for line in path.read_text("latin-1").splitlines())
    header, *rows = filter(None, lines)
    require_count(what, int(header[0]), len(rows))
    return header, rows


def read(path: Path) -> RawMesh:
    """Read the pair of files. Cells of the second order are straight, so their corners are enough."""
    header, nodes = _rows(path.with_suffix(".node"), "nodes")
    dimension = int(header[1]) if len(header) > 1 else 2
    header, cells = _rows(path.with_suffix(".ele"), "cells")
    family, corners = ("triangle", 3) if dimension == 2 or header[1:2] in (["3"], ["6"]) else ("tetra", 4)
    points = [list(map(float, row[1 : 1 + dimension])) for row in nodes]
    return by_labels([row[0] for row in nodes], points, [(family, [row[1 : 1 + corners] for row in cells])])
