"""A mesh as a file gives it, before it is checked."""

import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers

SAVE_AGAIN = "Save the mesh again, as Gmsh .msh, .vtu or .xdmf."
# For each family of cells: its dimension and its corners. A kind is a family, and its number of nodes if that is more.
FAMILIES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 0),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# From corners in the order of a tensor product, to corners that go round each face.
PIXEL, VOXEL = [0, 1, 3, 2], [0, 1, 3, 2, 4, 5, 7, 6]


class InvalidMesh(ValueError):
    """What is wrong with a mesh, and the fix. The caller adds the key."""


class Block(NamedTuple):
    """Cells of one family. Their nodes are in VTK's order, which has the corners first."""

    family: str
    cells: Integers


class RawMesh(NamedTuple):
    points: Floats
    blocks: list[Block]


def family_of(kind: str) -> str:
    """The family of a kind of cell, from its name in meshio, such as triangle6."""
    family = kind.rstrip("0123456789")
    if family not in FAMILIES:
        raise unsupported(kind)
    return family


def unsupported(kind: str) -> InvalidMesh:
    return InvalidMesh(
        f"it has cells of type {kind}. Mesh it with lines, triangles, quadrilaterals, tetrahedra or hexahedra."
    )


def require_count(what: str, declared: int, found: int) -> None:
    if declared != found:
        raise InvalidMesh(f"it declares {declared:,} {what}, but holds {found:,}. {SAVE_AGAIN}")


def in_three_dimensions(points: Any) -> Floats:
    points = np.asarray(points, float)
    points = points.reshape(len(points), -1) if points.size else points.reshape(0, 3)
    return np.pad(points, [(0, 0), (0, max(0, 3 - points.shape[1]))])


def union(pieces: Sequence[RawMesh]) -> RawMesh:
    """One mesh from several pieces. Nodes that they share are merged later."""
    for points, blocks in pieces:
        if any(cells.size and not 0 <= cells.min() <= cells.max() < len(points) for _, cells in blocks):
            raise InvalidMesh(f"a cell names a node that the mesh does not have. {SAVE_AGAIN}")
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    placed = zip(pieces, starts, strict=False)
    blocks = [Block(family, cells + start) for piece, start in placed for family, cells in piece.blocks]
    return RawMesh(np.vstack([np.empty((0, 3)), *(in_three_dimensions(piece.points) for piece in pieces)]), blocks)


def gathered(blocks: Iterable[Block]) -> list[Block]:
    """One block for each kind of cell that there is. A file may have one for each cell."""
    kinds: dict[tuple[str, int], list[Integers]] = {}
    for family, cells in blocks:
        if cells.size:
            kinds.setdefault((family, cells.shape[1]), []).append(cells)
    return [Block(family, np.concatenate(parts)) for (family, _), parts in kinds.items()]


def by_labels(labels: Any, points: Any, blocks: Iterable[tuple[str, Any]]) -> RawMesh:
    """A mesh whose cells name their nodes by these labels."""
    labels = np.asarray(labels, np.int64)
    order, numbered = np.argsort(labels, kind="stable"), []
    for family, cells in gathered(Block(family, np.asarray(named, np.int64)) for family, named in blocks):
        if len(missing := np.setdiff1d(cells, labels)):
            raise InvalidMesh(f"a cell names the node {missing[0]}, which the file does not give. {SAVE_AGAIN}")
        numbered.append(Block(family, order[np.searchsorted(labels, cells, "right", order) - 1]))
    return RawMesh(in_three_dimensions(points), numbered)


def grid(points: Floats, sizes: Sequence[int]) -> RawMesh:
    """A structured grid with these numbers of points, of which the first varies fastest."""
    require_count("nodes", int(np.prod(sizes)), len(points))
    numbers = np.arange(len(points)).reshape([size for size in sizes[::-1] if size > 1])
    ends = slice(-1), slice(1, None)
    corners = np.column_stack([numbers[tuple(ends[k] for k in at)].ravel() for at in np.ndindex(*[2] * numbers.ndim)])
    family, order = (("vertex", [0]), ("line", [0, 1]), ("quad", PIXEL), ("hexahedron", VOXEL))[numbers.ndim]
    return RawMesh(points, [Block(family, corners[:, order])])


def product_grid(axes: Sequence[Floats]) -> RawMesh:
    points = np.column_stack([part.ravel() for part in np.meshgrid(*axes[::-1], indexing="ij")[::-1]])
    return grid(points, [len(axis) for axis in axes])


class Numbers:
    """Numbers to be taken in turn: from text, or from binary data in the byte order "<" or ">"."""

    def __init__(self, content: bytes, section: str, order: str | None = None) -> None:
        self._section, self._order, self._content, self._place = section, order, content, 0
        if order is None:
            words = re.split(rb"(?<!\S)(?!(?i:nan|inf))[A-Za-z_$]", content, maxsplit=1)[0].split()
            self._values = np.array(words, float)

    def take(self, kind: str, count: int = 1) -> Any:
        """The next `count` numbers. `kind` is NumPy's code for how binary data holds them, such as "f8"."""
        count, start, values = int(count), self._place, None
        if self._order is None:
            values, self._place = self._values[start : start + count], start + count
        elif 0 <= count * np.dtype(kind).itemsize <= len(self._content) - start:
            values = np.frombuffer(self._content, self._order + kind, count, start)
            self._place += values.nbytes
        if values is None or len(values) != count:
            raise InvalidMesh(f"its {self._section} section holds less than it declares. {SAVE_AGAIN}")
        return values.astype(float if kind[0] == "f" else np.int64)

    def require_end(self) -> None:
        if self._content[self._place :].strip() if self._order else self._place < len(self._values):
            raise InvalidMesh(f"its {self._section} section holds more than it declares. {SAVE_AGAIN}")
