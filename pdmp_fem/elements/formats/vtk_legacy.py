"""VTK's legacy files, .vtk."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem.arrays import Integers
from pdmp_fem.elements.formats.raw import SAVE_AGAIN, InvalidMesh, Numbers, RawMesh, grid, product_grid, union
from pdmp_fem.elements.formats.vtk_cells import POLY_LINE, POLYGON, STRIP, vtk_mesh

_KINDS = {"float": "f4", "double": "f8", "short": "i2", "long": "i8", "vtktypeint64": "i8", "vtktypeuint64": "u8"}


class _File:
    def __init__(self, content: bytes) -> None:
        header = re.match(rb"(?ims)[^\n]*\n.*?^\s*(ASCII|BINARY)\s+DATASET\s+(\w+)", content)
        if header is None:
            raise InvalidMesh(f"it has no DATASET. {SAVE_AGAIN}")
        self.dataset, self._order = header[2].decode().upper(), ">" if header[1].upper() == b"BINARY" else None
        self._content = content[header.end() :]

    def section(self, name: str, words: int, start: int = 0) -> tuple[list[str], int] | None:
        """The words after a keyword, and where its data begin."""
        pattern = rb"(?i)(?<![A-Z_])%b((?:\s+[-+.\w]+){%d})[^\S\n]*\n?" % (name.encode(), words)
        found = re.compile(pattern).search(self._content, start)
        return found and (found[1].decode().split(), found.end())

    def required(self, name: str, words: int, start: int = 0) -> tuple[list[str], int]:
        if (found := self.section(name, words, start)) is None:
            raise InvalidMesh(f"it has no {name} section. {SAVE_AGAIN}")
        return found

    def data(self, name: str, start: int, kind: str, count: int) -> Any:
        numbers = Numbers(self._content[start:], name, self._order)
        values = numbers.take(_KINDS.get(kind.lower(), "i4"), count)
        if self._order is None:
            numbers.require_end()
        return values

    def array(self, name: str, width: int = 1) -> Any:
        (count, kind), start = self.required(name, 2)
        # As a file of single precision means them, whether it is text or binary.
        return self.data(name, start, kind, int(count) * width).astype("f4" if kind.lower() == "float" else "f8")

    def cells(self, name: str) -> tuple[Integers, Integers]:
        """Where each cell ends, and all their nodes."""
        (count, size), start = self.required(name, 2)
        if re.compile(rb"\s*OFFSETS").match(self._content, start):
            parts = []
            for part, length in (("OFFSETS", count), ("CONNECTIVITY", size)):
                (kind,), start = self.required(part, 1, start)
                parts.append(self.data(part, start, kind, int(length)))
            return parts[0][1:], parts[1]
        entries, heads = self.data(name, start, "int", int(size)), [0]
        for _ in range(int(count)):
            heads.append(heads[-1] + 1 + int(entries[heads[-1]]))
        return np.array(heads[1:], np.int64) - np.arange(1, len(heads)), np.delete(entries, heads[:-1])


def read(path: Path) -> RawMesh:
    file = _File(path.read_bytes())
    if file.dataset == "UNSTRUCTURED_GRID":
        (count,), start = file.required("CELL_TYPES", 1)
        codes = file.data("CELL_TYPES", start, "int", int(count))
        return vtk_mesh(file.array("POINTS", 3).reshape(-1, 3), codes, *file.cells("CELLS"))
    if file.dataset == "POLYDATA":
        points, kinds = file.array("POINTS", 3).reshape(-1, 3), {"LINES": POLY_LINE, "POLYGONS": POLYGON}
        parts = {code: file.cells(k) for k, code in (kinds | {"TRIANGLE_STRIPS": STRIP}).items() if file.section(k, 2)}
        return union([vtk_mesh(points, np.full(len(ends), code), ends, nodes) for code, (ends, nodes) in parts.items()])
    if file.dataset == "RECTILINEAR_GRID":
        return product_grid([file.array(f"{axis}_COORDINATES") for axis in "XYZ"])
    if file.dataset not in ("STRUCTURED_GRID", "STRUCTURED_POINTS"):
        raise InvalidMesh(f"its DATASET is {file.dataset}, which has no cells. {SAVE_AGAIN}")
    sizes = list(map(int, file.required("DIMENSIONS", 3)[0]))
    if file.dataset == "STRUCTURED_GRID":
        return grid(file.array("POINTS", 3).reshape(-1, 3), sizes)
    origin, steps = file.required("ORIGIN", 3)[0], (file.section("ASPECT_RATIO", 3) or file.required("SPACING", 3))[0]
    return product_grid([float(a) + float(h) * np.arange(n) for a, h, n in zip(origin, steps, sizes, strict=True)])
