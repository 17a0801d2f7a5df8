"""Whatever meshio reads, watched for what it leaves out."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from pdmp_fem import hdf5  # noqa: F401
from pdmp_fem.elements.formats import raw
from pdmp_fem.elements.formats.raw import SAVE_AGAIN, Block, InvalidMesh, RawMesh
from pdmp_fem.elements.formats.vtk_cells import vtk_blocks

_LAGRANGE = ("CURVE", "TRIANGLE", "QUADRILATERAL", "TETRAHEDRON", "HEXAHEDRON", "WEDGE")
_VTK_CODES = {"empty": 0, "pixel": 8, "voxel": 11}
_VTK_CODES |= {f"VTK_LAGRANGE_{name}": code for code, name in enumerate(_LAGRANGE, 68)}
# These readers would look for ever past the end of a file that is cut short. They take bytes, or text.
_BINARY, _TEXT = ("ansys", "ply", "mdpa"), ("su2", "off", "tecplot", "permas", "avsucd")
# The formats of which meshio reads one zone only: the program's name, and how a zone begins.
_ZONES = {"tecplot": ("Tecplot", rb"(?im)^\s*ZONE\b"), "su2": ("SU2", rb"(?m)^\s*NDIME\s*=")}
_DROPPED = re.compile(r"cannot handle|Unsupported|Unknown geomtype|could not parse")


class _EofGuard(io.FileIO):
    """A file that objects to being read again and again at its end."""

    _ends = 0

    def readinto(self, buffer: Any) -> int | None:
        count = super().readinto(buffer)
        self._ends += not count
        if self._ends > 1000:
            raise InvalidMesh(f"it is cut short. {SAVE_AGAIN}")
        return count


def from_meshio(mesh: Any) -> RawMesh:
    points, blocks = np.asarray(mesh.points, float), list[Block]()
    for block in (block for block in mesh.cells if len(block.data)):
        if block.type in _VTK_CODES:
            blocks += vtk_blocks(points, _VTK_CODES[block.type], np.asarray(block.data, np.int64))
        else:
            blocks.append(Block(raw.family_of(block.type), np.asarray(block.data, np.int64)))
    return raw.union([RawMesh(points, blocks)])


def read(path: Path) -> RawMesh:
    import meshio

    endings = [ending for ending in meshio.extension_to_filetypes if path.name.lower().endswith(ending)]
    if not endings:
        raise InvalidMesh(f"no format that is known ends in '{path.suffix}'. {SAVE_AGAIN}")
    name = meshio.extension_to_filetypes[endings[0]][0]
    if name in ("vtk", "vtu", "xdmf", "dolfin-xml") or (name == "ansys" and path.read_bytes().lstrip()[:1] != b"("):
        raise InvalidMesh(f"it does not begin as a {path.suffix} file does, with its format's header. {SAVE_AGAIN}")
    if name in _ZONES and (zones := len(re.findall(_ZONES[name][1], path.read_bytes()))) > 1:
        raise InvalidMesh(f"it has {zones} zones, and only one of {_ZONES[name][0]}'s can be read. {SAVE_AGAIN}")
    if name == "su2" and (cells := re.search(rb"(?m)^\s*NELEM\s*=\s*(\d+).*\n([\d\s]*)", path.read_bytes())):
        raw.require_count("cells", int(cells[1]), sum(map(bool, map(bytes.strip, cells[2].splitlines()))))
    if name == "medit" and (curved := re.search(rb"(?m)^\s*([A-Z][a-z]+[PQ]\d)\s", path.read_bytes())):
        raise raw.unsupported(curved[1].decode())
    said = io.StringIO()  # meshio prints its failures, and then exits.
    with contextlib.ExitStack() as stack, contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        source: Any = path
        if name in (*_BINARY, *_TEXT) and path.suffix != ".gz":
            source = stack.enter_context(io.BufferedReader(_EofGuard(path)))
            source = io.TextIOWrapper(source, "latin-1") if name in _TEXT else source
        try:
            mesh = meshio.read(source, name)
        except KeyError as error:
            raise InvalidMesh(
                f"it has a cell type or a keyword, {error}, that meshio does not know. {SAVE_AGAIN}"
            ) from None
        except (meshio.ReadError, ImportError, SystemExit) as error:
            cause = " ".join((said.getvalue() if isinstance(error, SystemExit) else str(error)).split())[:200]
            raise InvalidMesh(f"meshio refuses it as {name} ({cause or 'it gives no cause'}). {SAVE_AGAIN}") from None
    if _DROPPED.search(said.getvalue()):
        cause = " ".join(said.getvalue().split())[:200]
        raise InvalidMesh(f"meshio would leave part of it out ({cause}). {SAVE_AGAIN}")
    return from_meshio(mesh)
