"""Gmsh's .msh, in versions 1, 2, 4.0 and 4.1, as text or binary."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.elements.formats import raw
from pdmp_fem.elements.formats.raw import FAMILIES, SAVE_AGAIN, InvalidMesh, Numbers, RawMesh

_EDGES = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
_TO_VTK = {"tetra10": [*range(8), 9, 8], "hexahedron20": _EDGES, "hexahedron27": [*_EDGES, 22, 23, 21, 24, 20, 25, 26]}


def read(path: Path) -> RawMesh:
    content = path.read_bytes()
    header = re.search(rb"\$MeshFormat\s+([\d.]+)\s+([01])\s+(\d+)[^\n]*\n(.?)", content, re.DOTALL)
    version, size = (float(header[1]), f"u{int(header[3])}") if header else (1.0, "u8")
    order = None if header is None or header[2] == b"0" else "<" if header[4] == b"\x01" else ">"
    name, nodes = _section(content, "Nodes", "ParametricNodes", "NOD")
    elements = _section(content, "Elements", "ELM")[1]
    if version < 4:
        counts, rests = zip(*(part.split(b"\n", 1) for part in (nodes, elements)), strict=True)
        labels, points = _listed_nodes(Numbers(rests[0], name, order), int(counts[0]), name == "$ParametricNodes")
        blocks = list(_listed_elements(rests[1], int(counts[1]), version, order))
        raw.require_count("elements", int(counts[1]), sum(len(cells) for _, cells in blocks))
    else:
        labels, points = _nodes_by_entity(Numbers(nodes, name, order), version, size)
        blocks = list(_elements_by_entity(Numbers(elements, "$Elements", order), version, size))
    in_order = ((raw.family_of(kind), cells[:, _TO_VTK.get(kind, slice(None))]) for kind, cells in blocks)
    return raw.by_labels(labels, points, in_order)


def _section(content: bytes, *names: str) -> tuple[str, bytes]:
    starts = list(re.finditer(rb"(?m)^[^\S\n]*(?:\xef\xbb\xbf)?\$(%b)[^\S\n]*\n" % "|".join(names).encode(), content))
    if len(starts) != 1:
        raise InvalidMesh(f"it has {len(starts)} ${names[0]} sections, where a mesh has one. {SAVE_AGAIN}")
    name, start = starts[0][1], starts[0].end()
    ends = [end for mark in (b"$End", b"$END") if (end := content.find(mark + name, start)) >= 0]
    if not ends:
        raise InvalidMesh(f"its ${name.decode()} section is cut short. {SAVE_AGAIN}")
    return f"${name.decode()}", content[start : ends[0]]


def _kind(code: int) -> tuple[str, int]:
    """An element type's name, and its number of nodes."""
    from meshio.gmsh import gmsh_to_meshio_type

    if code not in gmsh_to_meshio_type:
        raise raw.unsupported(f"{code}, in Gmsh's numbering")
    kind = gmsh_to_meshio_type[code]
    return kind, int(kind.removeprefix(raw.family_of(kind)) or FAMILIES[kind][1])


def _listed_nodes(numbers: Numbers, count: int, parametric: bool) -> tuple[Integers, Floats]:
    labels, points = [], []
    for _ in range(count):
        labels.append(numbers.take("i4")[0])
        points.append(numbers.take("f8", 3))
        if parametric:  # The entity's dimension and tag; then, on a curve or a surface, the parameters.
            numbers.take("f8", numbers.take("i4", 2)[0] % 3)
    numbers.require_end()
    return np.array(labels), np.array(points)


def _listed_elements(content: bytes, count: int, version: float, order: str | None) -> Iterator[tuple[str, Integers]]:
    if order is None:  # A line holds a number, a type, some tags, and last the nodes.
        for code, rows in groupby(filter(None, map(bytes.split, content.splitlines())), lambda words: int(words[1])):
            kind, width = _kind(code)
            lines = list(rows)
            for words in lines:
                raw.require_count("nodes in an element", width, len(words) - (5 if version < 2 else 3 + int(words[2])))
            yield kind, np.array([words[-width:] for words in lines], np.int64)
        return
    numbers = Numbers(content, "$Elements", order)
    while count > 0:
        code, following, tags = numbers.take("i4", 3)
        (kind, width), count = _kind(code), count - max(following, 1)
        yield kind, numbers.take("i4", following * (1 + tags + width)).reshape(following, -1)[:, -width:]


def _nodes_by_entity(numbers: Numbers, version: float, size: str) -> tuple[Integers, Floats]:
    entities, total = numbers.take(size, 4 if version > 4 else 2)[:2]
    labels: list[Any] = [np.empty(0, np.int64)]
    points: list[Any] = [np.empty((0, 3))]
    for _ in range(entities):
        first, second, parametric = numbers.take("i4", 3)
        count, width = numbers.take(size)[0], 3 + parametric * (first if version > 4 else second % 3)
        for block in [count] if version > 4 else [1] * count:
            labels.append(numbers.take(size if version > 4 else "i4", block))
            points.append(numbers.take("f8", block * width).reshape(block, width)[:, :3])
    numbers.require_end()
    raw.require_count("nodes", total, sum(map(len, labels)))
    return np.concatenate(labels), np.vstack(points)


def _elements_by_entity(numbers: Numbers, version: float, size: str) -> Iterator[tuple[str, Integers]]:
    (entities, total), found = numbers.take(size, 4 if version > 4 else 2)[:2], 0
    for _ in range(entities):
        (kind, width), count = _kind(numbers.take("i4", 3)[2]), numbers.take(size)[0]
        found += count
        yield kind, numbers.take(size if version > 4 else "i4", count * (1 + width)).reshape(count, 1 + width)[:, 1:]
    numbers.require_end()
    raw.require_count("elements", total, found)
