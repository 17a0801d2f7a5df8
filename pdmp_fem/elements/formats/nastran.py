"""Nastran's bulk data, in small, large or free fields."""

import re
from collections.abc import Iterator
from pathlib import Path

from pdmp_fem.elements.formats.raw import FAMILIES, InvalidMesh, RawMesh, by_labels, unsupported

# Each card's family, and the most nodes that it has.
_CARDS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), ("line", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR"), ("triangle", 3)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR"), ("quad", 4)),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 13)),
    "CTRIA6": ("triangle", 6),
    "CQUAD8": ("quad", 8),
    "CQUAD9": ("quad", 9),
    "CQUAD": ("quad", 9),
    "CTETRA": ("tetra", 10),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
}
_FILLS_SPACE = re.compile(
    r"C(TRI|TRAX|QUAD|TETRA|PENTA|PYR|HEX|WEDGE|PLST|IF|FLUID|CONEAX|RAC|TR[MPBS]|Q[DP]|[QT](PSTN|AXI))"
)


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    text = re.split(r"(?im)^\s*BEGIN\s+BULK.*$", path.read_text("latin-1"), maxsplit=1)[-1]
    for line in re.split(r"(?im)^ENDDATA", text)[0].splitlines():
        if (included := re.match(r"(?i)\s*INCLUDE\s+['\"]?([^'\"]+)", line)) and depth < 9:
            yield from _lines(path.parent / included[1].strip(), depth + 1)
        elif (line := line.partition("$")[0].expandtabs()).strip() and not line.startswith(("#", "//")):
            yield line


def _cards(path: Path) -> list[list[str]]:
    """Each card's name and fields, with its continuations."""
    cards: list[list[str]] = [[""]]
    for line in _lines(path):
        name = (line.partition(",")[0] if "," in line else line[:8]).strip().upper()
        width = 16 if "*" in name else 8
        fields = line.split(",")[1:] if "," in line else [line[k : k + width] for k in range(8, 72, width)]
        if name.startswith("="):
            raise InvalidMesh("it repeats cards by =. Save it with every card written out.")
        if name[:1].isalpha():
            cards.append([name.rstrip("*_")])
        # The field after a full line only marks its continuation; but a free line may run on.
        count = 64 // width if len(fields) <= 1 + 64 // width else len(fields)
        cards[-1] += [word.strip() for word in (*fields, *[""] * 8)[:count]]
    return cards


def _real(word: str) -> float:
    """A real number in Nastran's notation, where 1.5-3 is 1.5e-3."""
    return float(re.sub(r"(?<=[\d.])(?=[-+])", "e", word.lower().replace("d", "e")) or 0)


def read(path: Path) -> RawMesh:
    labels, points, blocks = [], [], dict[tuple[str, int], list[list[str]]]()
    for name, *fields in _cards(path):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise InvalidMesh(
                f"a {name} card has a coordinate system of its own, CP = {fields[1]}. Save it with CP = 0."
            )
        if name == "GRID":
            labels.append(fields[0])
            points.append(list(map(_real, fields[2:5])))
        elif name in _CARDS:
            family, most = _CARDS[name]
            nodes = [word for word in fields[2 : 2 + most] if word not in ("", "0")]
            if len(nodes) not in (FAMILIES[family][1], most, 8 * (family == "quad")):
                raise unsupported(f"{name} with {len(nodes)} nodes")
            nodes = [*nodes[:12], *nodes[16:], *nodes[12:16]] if len(nodes) == 20 else nodes
            blocks.setdefault((family, len(nodes)), []).append(nodes)
        elif _FILLS_SPACE.match(name):
            raise unsupported(name)
    return by_labels(labels, points, [(family, cells) for (family, _), cells in blocks.items()])
