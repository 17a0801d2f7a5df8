"""VTK's XML files: .vtu and its kin, with all their pieces, and the files that list others, such as .pvtu and .pvd."""

import base64
import lzma
import re
import zlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from pdmp_fem.elements.formats.raw import SAVE_AGAIN, InvalidMesh, RawMesh, grid, product_grid, require_count, union
from pdmp_fem.elements.formats.vtk_cells import POLY_LINE, POLYGON, STRIP, vtk_mesh

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def _from_base64(text: bytes) -> bytes:
    """Decode base64, in which a header and its data may have been encoded apart, each with its padding."""
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


def _extent(element: Element, key: str) -> Any:
    return np.array(element.get(key, "0 0").split(), int).reshape(-1, 2)


class _File:
    def __init__(self, content: bytes) -> None:
        self._appended, self._raw = b"", False
        if found := re.search(rb"<AppendedData([^>]*)>\s*_", content):  # Raw bytes are not XML.
            self._appended, self._raw = content[found.end() : content.rfind(b"</AppendedData")], b"raw" in found[1]
            content = content[: found.start()] + b"</VTKFile>"
        self.root = ElementTree.fromstring(content.removeprefix(b"\xef\xbb\xbf").lstrip())
        self._order: Any = ">" if self.root.get("byte_order") == "BigEndian" else "<"

    def _dtype(self, name: str) -> Any:
        return np.dtype(name.lower()).newbyteorder(self._order)

    def array(self, parent: Element, query: str) -> Any:
        if (array := parent.find(query)) is None:
            raise InvalidMesh(f"a piece has no {query}. {SAVE_AGAIN}")
        dtype, form = self._dtype(array.attrib["type"]), array.get("format", "ascii")
        text = "".join([array.text or "", *(child.tail or "" for child in array)])
        if form == "ascii":
            values = np.array(text.split(), float).astype(dtype)
        else:
            values = np.frombuffer(self._unpacked(self._stored(array, text)), dtype)
        return values.astype(float if dtype.kind == "f" or query.startswith(("Points", "Coordinates")) else np.int64)

    def _stored(self, array: Element, text: str) -> bytes:
        if array.get("format") != "appended":
            return _from_base64(text.encode())
        start = int(array.attrib["offset"])
        later = [offset for other in self.root.iter("DataArray") if (offset := int(other.get("offset", 0))) > start]
        stored = self._appended[start : min(later, default=None)]
        return stored if self._raw else _from_base64(stored)

    def _unpacked(self, stored: bytes) -> bytes:
        word, compressor = self._dtype(self.root.get("header_type", "UInt32")), self.root.get("compressor")
        first = int(np.frombuffer(stored, word, 1)[0])
        if not compressor:
            return stored[word.itemsize :][:first]
        if compressor not in _DECOMPRESSORS:
            raise InvalidMesh(f"it is compressed by {compressor}. Save it again, with zlib or with no compression.")
        ends = word.itemsize * (3 + first) + np.cumsum([0, *np.frombuffer(stored, word, 3 + first)[3:].tolist()])
        return b"".join(_DECOMPRESSORS[compressor](stored[a:b]) for a, b in pairwise(ends))

    def piece(self, dataset: Element, piece: Element) -> RawMesh:
        extent = _extent(piece, "Extent")
        for kind, hidden in (("Cell", 32), ("Point", 2)):
            ghosts = f"{kind}Data/DataArray[@Name='vtkGhostType']"
            if piece.find(ghosts) is not None and (self.array(piece, ghosts) & hidden).any():
                raise InvalidMesh("some of its cells are hidden, by vtkGhostType. Extract the others to a .vtu.")
        if dataset.tag == "RectilinearGrid":
            return product_grid([self.array(piece, f"Coordinates/DataArray[{k}]") for k in (1, 2, 3)])
        if dataset.tag == "ImageData":
            origin, steps = (np.array(dataset.attrib[key].split(), float) for key in ("Origin", "Spacing"))
            turn = np.array(dataset.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
            mesh = product_grid([step * np.arange(a, b + 1) for step, (a, b) in zip(steps, extent, strict=True)])
            return mesh._replace(points=origin + mesh.points @ turn.T)
        if piece.get("NumberOfPoints", "1").strip() == "0":
            return RawMesh(np.empty((0, 3)), [])
        points = self.array(piece, "Points/DataArray")
        points = points.reshape(-1, int(piece.findall("Points/DataArray")[0].get("NumberOfComponents") or 3))
        if dataset.tag == "StructuredGrid":
            return grid(points, (np.ptp(extent, axis=1) + 1).tolist())
        require_count("nodes in a piece", int(piece.attrib["NumberOfPoints"]), len(points))
        parts = []
        for name, code in (("Cells", None), ("Lines", POLY_LINE), ("Polys", POLYGON), ("Strips", STRIP)):
            if count := int(piece.get(f"NumberOf{name}", 0)):
                query = f"{name}/DataArray[@Name='{{}}']".format
                ends, nodes = self.array(piece, query("offsets")), self.array(piece, query("connectivity"))
                require_count("cells in a piece", count, len(ends))
                codes = self.array(piece, query("types")) if code is None else np.full(count, code)
                parts.append(vtk_mesh(points, codes, ends, nodes))
        return union(parts)


def read(path: Path, listed: bool = False) -> RawMesh:
    # DOLFINx and DOLFIN write one file for each rank.
    ranks = re.fullmatch(r"(.*)_p\d+_(\d+)\.vtu", path.name)
    if ranks and not listed and all(path.with_name(f"{ranks[1]}_p{k}_{ranks[2]}.vtu").exists() for k in (0, 1)):
        raise InvalidMesh("it is one rank's piece of a mesh. Give the .pvtu or the .pvd that lists them all.")
    file = _File(path.read_bytes())
    if (dataset := file.root.find(kind := file.root.get("type", ""))) is None:
        raise InvalidMesh(f"it has no {kind or 'type'} element. {SAVE_AGAIN}")
    if others := [entry for entry in dataset.iter() if entry.get("Source") or entry.get("file")]:
        start = float(others[0].get("timestep") or 0)
        first = [entry for entry in others if float(entry.get("timestep") or 0) == start]
        return union([read(path.parent / (entry.get("Source") or entry.attrib["file"]), True) for entry in first])
    if kind not in ("UnstructuredGrid", "PolyData", "StructuredGrid", "RectilinearGrid", "ImageData"):
        raise InvalidMesh(f"it is VTK's {kind}, and lists no cells that can be read. {SAVE_AGAIN}")
    if "WholeExtent" in dataset.attrib and not listed:
        extents = [_extent(dataset, "WholeExtent"), *(_extent(piece, "Extent") for piece in dataset.findall("Piece"))]
        declared, *held = (int(np.ptp(extent, axis=1).clip(1).prod()) for extent in extents)
        require_count("cells", declared, min(sum(held), declared))  # Pieces may overlap.
    return union([file.piece(dataset, piece) for piece in dataset.findall("Piece")])
