"""XDMF: all its grids, at their first time. Those of tags and of functions only repeat cells of the mesh."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.formats import raw
from pdmp_fem.elements.formats.raw import FAMILIES, SAVE_AGAIN, Block, InvalidMesh, RawMesh
from pdmp_fem.hdf5 import read_hdf5

_NAMES = {"polyvertex": "vertex", "polyline": "line", "edge": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}
_NAMES |= {"tri": "triangle", "tet": "tetra", "hex": "hexahedron"}
# In a mixed topology. The number of nodes follows the code of the first three.
_CODES = dict(enumerate(("polyvertex", "polyline", "polygon", "tri", "quad", "tet", "pyramid", "wedge", "hex"), 1))
_CODES |= {34: "edge_3", 35: "quad_9", 36: "tri_6", 37: "quad_8", 38: "tet_10", 39: "pyramid_13", 40: "wedge_15"}
_CODES |= {41: "wedge_18", 48: "hex_20", 49: "hex_24", 50: "hex_27"}


def _kind(name: str) -> tuple[str, int]:
    """The family of cells and their number of nodes, from the name of an XDMF topology."""
    family, _, nodes = name.lower().partition("_")
    if (family := _NAMES.get(family, family)) not in FAMILIES or not (nodes or "0").isdecimal():
        raise raw.unsupported(name)
    return family, int(nodes or FAMILIES[family][1])


def _word(element: Element, key: str, default: str) -> str:
    """An element's attribute `key`; or else its `Type`, which version 2 has in that place."""
    return element.get(key) or element.get("Type") or default


class _File:
    def __init__(self, path: Path) -> None:
        self.folder, self.root = path.parent, ElementTree.fromstring(path.read_bytes().lstrip())

    def _referred(self, reference: str) -> list[Element]:
        """The element at a path from the root, such as xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)."""
        query = re.sub(r"^xpointer\((.*)\)$", r"\1", reference.strip(), flags=re.DOTALL)
        query = re.sub(r"\*\[self::.*\]$", "*", query)
        return self.root.findall(f".{query.removeprefix('/Xdmf')}") if query.startswith("/") else []

    def child(self, parent: Element, tag: str) -> Element | None:
        """The parent's element with this tag, or the one that it includes or refers to."""
        included = (self._referred(part.get("xpointer", "")) for part in parent if part.tag.endswith("}include"))
        found = parent.find(tag)
        if found is None:
            found = next((part for parts in included for part in parts if part.tag == tag), None)
        return None if found is None else self._resolved(found)

    def _resolved(self, element: Element) -> Element:
        if not (reference := element.get("Reference")):
            return element
        if not (found := self._referred(element.text or "" if reference == "XML" else reference)):
            raise InvalidMesh(f"a {element.tag} refers to another that is not there. {SAVE_AGAIN}")
        return found[0]

    def values(self, item: Element) -> Any:
        item = self._resolved(item)
        text, form = (item.text or "").strip(), item.get("Format", "XML").upper()
        if item.get("ItemType", "Uniform").lower() != "uniform":
            raise InvalidMesh(f"it has a DataItem of type {item.get('ItemType')}. {SAVE_AGAIN}")
        if form == "HDF":
            name, _, place = text.rpartition(":")
            with read_hdf5(self.folder / name) as file:
                values = file[place][...]
        elif form == "BINARY":
            kind = (item.get("NumberType") or item.get("DataType") or "Float")[0].lower().replace("c", "i")
            dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{kind}{item.get('Precision', 4)}"
            count = int(np.prod(list(map(int, item.attrib["Dimensions"].split()))))
            values = np.fromfile(self.folder / text, dtype, count, offset=int(item.get("Seek", 0)))
        else:
            values = np.array(text.split(), float)
        shape = list(map(int, item.get("Dimensions", str(values.size)).split()))
        raw.require_count("numbers in a DataItem", int(np.prod(shape)), values.size)
        return values.reshape(shape)

    def points(self, geometry: Element) -> Floats:
        kind = _word(geometry, "GeometryType", "XYZ").upper()
        arrays = list(map(self.values, geometry.findall("DataItem")))
        if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
            raise InvalidMesh(f"its geometry is of type {kind}. {SAVE_AGAIN}")
        return np.column_stack([a.ravel() for a in arrays]) if "_" in kind else arrays[0].reshape(-1, len(kind))

    def blocks(self, topology: Element) -> list[Block]:
        name = _word(topology, "TopologyType", "")
        family, width = ("", 0) if name.lower() == "mixed" else _kind(name)
        values, base = self.values(topology.findall("DataItem")[0]).astype(np.int64), int(topology.get("BaseOffset", 0))
        if not family:
            blocks = _mixed(values.ravel())
        else:
            width = values.shape[1] if values.ndim == 2 and values.shape[1] > 1 else width
            blocks = [Block(family, values.reshape(-1, int(topology.get("NodesPerElement", width)) or width))]
        if (declared := topology.get("NumberOfElements", "")).strip().isdecimal():
            raw.require_count("cells", int(declared), sum(len(block.cells) for block in blocks))
        return [Block(family, cells - base) for family, cells in blocks]


def _mixed(entries: Integers) -> list[Block]:
    cells: dict[tuple[str, int], list[Integers]] = {}
    place = 0
    while place < len(entries):
        code = int(entries[place])
        family, width = _kind(_CODES.get(code, f"{code}, in XDMF's numbering"))
        place, width = (place + 2, max(int(entries[place + 1]), 0)) if code <= 3 else (place + 1, width)
        cells.setdefault((family, width), []).append(entries[place : place + width])
        place += width
    return [Block(family, np.array(rows)) for (family, _), rows in cells.items()]


def _grids(parent: Element) -> Iterator[Element]:
    if any(part.tag.endswith("}include") and part.get("href") for part in parent):
        raise InvalidMesh("it includes another file, by xi:include. Give that file, or save the mesh as one.")
    for grid in parent.findall("Grid")[: 1 if parent.get("CollectionType", "").lower() == "temporal" else None]:
        yield from _grids(grid)
        yield grid


def read(path: Path) -> RawMesh:
    file, on_geometry = _File(path), dict[Element, list[Element]]()
    for grid in (grid for domain in file.root.findall("Domain") for grid in _grids(domain)):
        if (topology := file.child(grid, "Topology")) is not None:
            if (geometry := file.child(grid, "Geometry")) is None:
                raise InvalidMesh(f"the grid '{grid.get('Name', '')}' has cells, but no Geometry. {SAVE_AGAIN}")
            on_geometry.setdefault(geometry, []).append(topology)
    blocks = ([b for part in dict.fromkeys(parts) for b in file.blocks(part)] for parts in on_geometry.values())
    return raw.union([RawMesh(file.points(geometry), own) for own, geometry in zip(blocks, on_geometry, strict=True)])
