"""The XML meshes of legacy DOLFIN, plain or gzipped."""

import gzip
from pathlib import Path
from xml.etree import ElementTree

from pdmp_fem.elements.formats.raw import PIXEL, VOXEL, InvalidMesh, RawMesh, by_labels, require_count, unsupported

_CELLS = {
    "interval": ("line", [0, 1]),
    "triangle": ("triangle", [0, 1, 2]),
    "tetrahedron": ("tetra", [0, 1, 2, 3]),
    "quadrilateral": ("quad", PIXEL),
    "hexahedron": ("hexahedron", VOXEL),
}


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    root = ElementTree.fromstring((gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content).lstrip())
    vertices, cells = root.find(".//{*}vertices"), root.find(".//{*}cells")
    if vertices is None or cells is None:
        held = ", ".join(f"<{part.tag}>" for part in root[:3]) or "nothing"
        raise InvalidMesh(f"it holds {held}, with no <vertices> and <cells>. Give the mesh's own file.")
    for what, part in (("vertices", vertices), ("cells", cells)):
        require_count(what, int(part.get("size", len(part))), len(part))
    blocks: dict[str, list[list[str]]] = {}
    # The oldest files have name for index, and n0 for v0.
    for cell in sorted(cells, key=lambda cell: int(cell.get("index", 0))):
        if (tag := cell.tag.rpartition("}")[2]) not in _CELLS:
            raise unsupported(tag)
        family, order = _CELLS[tag]
        blocks.setdefault(family, []).append([cell.get(f"v{k}") or cell.attrib[f"n{k}"] for k in order])
    rows = sorted((int(v.get("index") or v.attrib["name"]), *(float(v.get(y, 0)) for y in "xyz")) for v in vertices)
    return by_labels([row[0] for row in rows], [row[1:] for row in rows], blocks.items())
