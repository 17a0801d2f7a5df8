"""VTK's kinds of cell."""

from collections.abc import Iterator

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.formats.raw import PIXEL, VOXEL, Block, RawMesh, require_count, union, unsupported

POLY_VERTEX, POLY_LINE, STRIP, POLYGON, _PIXEL, _VOXEL, _LAGRANGE_HEXAHEDRON = 2, 4, 6, 7, 8, 11, 72
_CODES = {
    "vertex": (0, 1, POLY_VERTEX),
    "line": (3, POLY_LINE, 21, 35, 68),
    "triangle": (5, STRIP, 22, 34, 69),
    "polygon": (POLYGON,),
    "quad": (_PIXEL, 9, 23, 28, 30, 70),
    "tetra": (10, 24, 71),
    "hexahedron": (_VOXEL, 12, 25, 29, 33, _LAGRANGE_HEXAHEDRON),
    "wedge": (13, 26, 31, 32, 73),
    "pyramid": (14, 27, 37, 74),
}
_FAMILIES = {code: family for family, codes in _CODES.items() for code in codes}
_REFUSED = {15: "pentagonal prism", 16: "hexagonal prism", 36: "quadratic polygon", 41: "convex point set"}
_REFUSED |= {42: "polyhedron"} | dict.fromkeys(range(75, 82), "Bézier")


def vtk_mesh(points: Floats, codes: Integers, ends: Integers, nodes: Integers) -> RawMesh:
    """A mesh from VTK's arrays: each cell has a code for its type, and its nodes end at its entry of `ends`."""
    require_count("cell types", len(ends), len(codes))
    require_count("entries in its cells", int(ends.max(initial=0)), len(nodes))
    sizes, blocks = np.diff(ends, prepend=0), list[Block]()
    for code, size in dict.fromkeys(zip(codes.tolist(), sizes.tolist(), strict=True)):
        cells = nodes[ends[(codes == code) & (sizes == size), None] + np.arange(-size, 0)]
        blocks += vtk_blocks(points, code, cells)
    return union([RawMesh(points, blocks)])


def vtk_blocks(points: Floats, code: int, cells: Integers) -> Iterator[Block]:
    if code not in _FAMILIES:
        raise unsupported(f"{_REFUSED.get(code, 'unknown')} (VTK's type {code})")
    if code in (POLY_LINE, STRIP):
        width = 2 if code == POLY_LINE else 3
        cells = np.lib.stride_tricks.sliding_window_view(cells, width, axis=1).reshape(-1, width)
    elif code in (_PIXEL, _VOXEL):
        cells = cells[:, PIXEL if code == _PIXEL else VOXEL]
    elif code == _LAGRANGE_HEXAHEDRON and cells.shape[1] == 27:
        # Releases of VTK differ on the order of two edges.
        middles = points[cells[:, [2, 6]]].mean(axis=1)
        first, second = (np.abs(points[cells[:, k]] - middles).sum() for k in (18, 19))
        cells = cells if first < second else cells[:, [*range(18), 19, 18, *range(20, 27)]]
    yield Block(_FAMILIES[code], cells)
