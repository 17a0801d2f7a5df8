"""Abaqus input files, .inp: with their parts, each instance's placement, and the files that they include."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.elements.formats.raw import SAVE_AGAIN, InvalidMesh, RawMesh, by_labels, require_count, union, unsupported

# Keywords that make or move nodes and elements.
_REFUSED = ("SYSTEM", "NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "IMPORT", "SYMMETRICMODELGENERATION")
_PLANE = {3: "triangle", 4: "quad", 6: "triangle", 8: "quad", 9: "quad"}
_SOLID = {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge", 8: "hexahedron", 20: "hexahedron"}
# The digits after each of these are the number of nodes.
_FAMILIES = {
    r"(?:[A-Z]*C3D|SC|COH3D|CSS)(\d+)": _SOLID,
    r"(?:CPS|CPEG?|CG?AX|[A-Z]*C2D|[AD]CAX|COH2D|COHAX|D?S|STRI|S?F?M3D|R3D)(\d)": _PLANE,
    r"(?:T[23]D|[AD]C1D|R2D|RB[23]D|CONN[23]D)(\d)": {2: "line", 3: "line"},
}


@dataclass
class _Part:
    nodes: list[list[str]] = field(default_factory=list)
    blocks: list[tuple[str, Any]] = field(default_factory=list)

    def mesh(self) -> RawMesh:
        points = [[float(y.lower().replace("d", "e") or 0) for y in (*row[1:], "", "", "")[:3]] for row in self.nodes]
        return by_labels([row[0] for row in self.nodes], points, self.blocks)


def _lines(path: Path, depth: int = 0) -> Iterator[str]:
    """The file's lines, without comments, with included files in place, and with each keyword on one line."""
    text = re.sub(r"(?m)^\s*\*\*.*$", "", path.read_bytes().removeprefix(b"\xef\xbb\xbf").decode("latin-1"))
    for line in re.sub(r"(?m)^(\s*\*.*,)\s*\n(?=\s*[A-Za-z])", r"\1", text).splitlines():
        named = re.match(r'(?i)\s*\*\s*(include|node|element)\s*,.*\binput\s*=\s*"?([^",]+)', line)
        if line.strip() and not (named and named[1].lower() == "include"):
            yield line.strip()
        if named and depth < 9:
            yield from _lines(path.parent / named[2].strip(), depth + 1)


def _keywords(path: Path) -> list[tuple[str, dict[str, str], list[list[str]]]]:
    """Each keyword, with its options and the fields of its data lines."""
    found: list[tuple[str, dict[str, str], list[list[str]]]] = [("", {}, [])]
    for line in _lines(path):
        words = [word.strip() for word in line.rstrip(",").split(",")]
        if line.startswith("*"):
            keyword, *options = (word.upper().replace(" ", "") for word in words)
            found.append((keyword[1:], dict(option.partition("=")[::2] for option in options), []))
        else:
            found[-1][2].append(words)
    return found


def _elements(kind: str, rows: list[list[str]]) -> list[tuple[str, Any]]:
    if re.match(r"MASS|ROTARYI|SPRING|DASHPOT|DCOUP|HEATCAP|GAP", kind):  # They take up no room.
        return []
    beam = re.match(r"(?:B|PIPE)[23]([123])", kind)
    family, width = ("line", 3 if beam[1] == "2" else 2) if beam else (None, 0)
    for pattern, families in _FAMILIES.items():
        if family is None and (found := re.match(pattern, kind)):
            family, width = families.get(int(found[1])), int(found[1])
    if family is None:
        raise unsupported(kind)
    entries = np.array([word for row in rows for word in row if word], np.int64)
    require_count(f"numbers for its {kind} elements", -(-len(entries) // (1 + width)) * (1 + width), len(entries))
    nodes = [1, 3, 2] if (family, width) == ("line", 3) else slice(1, None)
    return [(family, entries.reshape(-1, 1 + width)[:, nodes])]


def _placed(points: Floats, rows: list[list[str]]) -> Floats:
    """An instance's nodes: translated by its first data line, then rotated by its second: an axis and degrees."""
    from scipy.spatial.transform import Rotation

    shift, turn = (np.array([float(y or 0) for y in (*row, *[""] * 7)[:7]]) for row in [*rows, [], []][:2])
    points = points + shift[:3]
    if not turn[6]:
        return points
    axis = (turn[3:6] - turn[:3]) / np.linalg.norm(turn[3:6] - turn[:3])
    return np.asarray(Rotation.from_rotvec(turn[6] * axis, degrees=True).apply(points - turn[:3]) + turn[:3])


def read(path: Path) -> RawMesh:
    current = loose = _Part()
    parts: dict[str, _Part] = {}
    instances: list[tuple[_Part, list[list[str]]]] = []
    for keyword, options, rows in _keywords(path):
        if (keyword in _REFUSED and (rows or keyword != "SYSTEM")) or options.get("SYSTEM", "R") != "R":
            construct = f"*{keyword}" + f", SYSTEM={options.get('SYSTEM')}" * ("SYSTEM" in options)
            raise InvalidMesh(f"it makes or moves nodes by {construct}. Save it with every node in its place.")
        if keyword == "PART":
            current = parts[options.get("NAME", "")] = _Part()
        elif keyword == "INSTANCE":
            if (part := parts.get(options.get("PART", ""))) is None:
                raise InvalidMesh(
                    f"the instance {options.get('NAME')} is of a part that it does not give. {SAVE_AGAIN}"
                )
            instances.append((current := _Part(list(part.nodes), list(part.blocks)), rows))
        elif keyword in ("ENDPART", "ENDINSTANCE"):
            current = loose
        elif keyword == "NODE":
            current.nodes += rows
        elif keyword == "ELEMENT" and current is loose and instances and any("." in "".join(row) for row in rows):
            if any(family != "line" for family, _ in _elements(options.get("TYPE", "none"), [])):  # Not connectors.
                raise InvalidMesh("an element of its assembly uses an instance's nodes. Save it with no parts.")
        elif keyword == "ELEMENT":
            current.blocks += _elements(options.get("TYPE", "none"), rows)
    placed = [*(instances or [(part, []) for part in parts.values()]), (loose, [])]
    return union([RawMesh(_placed(mesh.points, rows), mesh.blocks) for part, rows in placed for mesh in [part.mesh()]])
