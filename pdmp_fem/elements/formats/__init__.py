"""Mesh files, each read whole or refused by its cause.

meshio reads the formats that are not named here. Of those that are, it drops pieces, parts, placements or kinds of
cell with no error, or refuses what their own programs write. Only nodes and cells are read, so no other data can fail.
"""

import re
from collections.abc import Callable
from pathlib import Path

from pdmp_fem.elements.formats import abaqus, dolfin, gmsh, nastran, others, triangle, vtk_legacy, vtk_xml, xdmf
from pdmp_fem.elements.formats.raw import InvalidMesh, RawMesh

_Reader = Callable[[Path], RawMesh]
_BY_CONTENT: dict[bytes, _Reader] = {
    rb"\$MeshFormat|\$NOD\s": gmsh.read,
    rb"(?i)# *vtk DataFile": vtk_legacy.read,
    rb"<VTKFile": vtk_xml.read,
    rb"<Xdmf": xdmf.read,
    rb"<dolfin": dolfin.read,
}
_BY_NAME: dict[str, _Reader] = {
    **dict.fromkeys((".node", ".ele"), triangle.read),
    **dict.fromkeys((".bdf", ".nas", ".fem"), nastran.read),
    ".inp": abaqus.read,
    ".xml.gz": dolfin.read,
}
_OUTLINES = {".geo": "gmsh -2 or gmsh -3", ".poly": "triangle -p or tetgen -p"}


def read_mesh(path: Path) -> RawMesh:
    if not path.is_file():
        raise InvalidMesh(f"there is no file {path}. A name in a study is relative to the study's folder.")
    if mesher := _OUTLINES.get(path.suffix.lower()):
        raise InvalidMesh(f"{path} is the outline of a domain, with no cells. Mesh it first, with {mesher}.")
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        readers = [reader for pattern, reader in _BY_CONTENT.items() if re.search(pattern, head)]
        readers += [reader for ending, reader in _BY_NAME.items() if path.name.lower().endswith(ending)]
        return [*readers, others.read][0](path)
    except InvalidMesh as error:
        raise InvalidMesh(f"cannot read {path}: {error}") from None
    except OSError as error:
        raise InvalidMesh(f"cannot read {error.filename or path}: {error.strerror or error}.") from None
    except Exception as error:
        raise InvalidMesh(
            f"cannot read {path}: it is damaged, or not laid out as its format is ({type(error).__name__}: "
            f"{str(error)[:150]}). Save it again."
        ) from error
