"""Mesh files as other programs write them, read whole or refused by their cause; and our exports."""

import base64
import contextlib
import gzip
import subprocess
import sys
import zlib
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from support import MPIEXEC, solve, study
from test_meshes import grid

from pdmp_fem import Domain, Prey
from pdmp_fem.cli.main import main
from pdmp_fem.elements.engine import unit
from pdmp_fem.elements.files import import_mesh
from pdmp_fem.elements.formats.raw import InvalidMesh
from pdmp_fem.elements.space import Space

STRIP = [[0, 0], [1, 0], [2, 0], [0, 1], [1, 1], [2, 1]]


def measure(name, content=None, dimension=2):
    """The domain's volume, and the middle of its first coordinate."""
    if content is not None:
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    volume, moment = Space(import_mesh(Path(name), dimension), 2).loads([unit, lambda y: y[0]]).sum(axis=1)
    return pytest.approx((volume, moment / volume), rel=1e-6)


def words(values):
    return " ".join(map(str, np.ravel(values)))


def piece(points, cells, codes):
    points = np.pad(np.array(points, float), [(0, 0), (0, 3 - len(points[0]))])
    arrays = {"connectivity": np.concatenate(cells), "offsets": np.cumsum(list(map(len, cells))), "types": codes}
    listed = "".join(f'<DataArray type="Int32" Name="{k}">{words(v)}</DataArray>' for k, v in arrays.items())
    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}"><Points><DataArray type="Float64" '
        f'NumberOfComponents="3">{words(points)}</DataArray></Points><Cells>{listed}</Cells></Piece>'
    )


def vtu(*pieces):
    return f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{"".join(pieces)}</UnstructuredGrid></VTKFile>'


def image(width, data):
    return (
        f'<VTKFile type="ImageData"><ImageData WholeExtent="0 {width} 0 2 0 0" Origin="0 0 0" Spacing="1 1 1">'
        f'<Piece Extent="0 2 0 2 0 0">{data}</Piece></ImageData></VTKFile>'
    )


LEFT = piece(STRIP, [[0, 1, 3, 4]], [8])
CUBE = [[k & 1, k >> 1 & 1, k >> 2] for k in range(8)]


def test_vtk_pieces_and_kinds_of_cell():
    assert measure("a.vtu", vtu(LEFT, piece(STRIP, [[1, 4, 2, 5], [1, 2]], [6, 3]))) == (2, 1)
    assert measure("a.vtu", vtu(piece(STRIP, [[0, 1, 2, 5, 4, 3]], [7]))) == (2, 1)
    assert measure("a.vtu", vtu(piece(CUBE, [range(8)], [11])), 3) == (1, 0.5)
    assert measure("a.vtu", vtu(piece(STRIP, [[0, 1, 2]], [4])), 1) == (2, 1)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (vtu(LEFT, piece(STRIP, [[1, 2, 5, 4]], [42])), "polyhedron"),
        (vtu(LEFT.replace('NumberOfCells="1"', 'NumberOfCells="2"')), "declares 2 cells"),
        (vtu(LEFT, piece([[1, 0], [1, 0.5], [1, 1], [2, 0]], [[0, 1, 3], [1, 2, 3]], [5, 5])), "do not match"),
        (vtu(LEFT, piece([[0, 0], [1, 0], [0.5, 0.5]], [[0, 1, 2]], [5])), "overlap"),
        (vtu(piece(STRIP, [[0, 1, 9]], [5])), "a node that the mesh does not have"),
        (vtu(piece(STRIP, [[0]], [1])), "no cells"),
        (image(4, ""), "declares 8 cells, but holds 4"),
        (image(2, '<CellData><DataArray type="UInt8" Name="vtkGhostType">0 0 0 32</DataArray></CellData>'), "hidden"),
        (vtu(LEFT)[:200], "damaged.*line 1"),
    ],
)
def test_a_refusal_names_its_cause(content, cause):
    with pytest.raises(InvalidMesh, match=cause):
        measure("a.vtu", content)


@pytest.mark.parametrize("raw", [True, False])
def test_appended_data(raw):
    arrays = [np.pad(np.array(STRIP, "<f4"), [(0, 0), (0, 1)]), *(np.array(a, "<i4") for a in ([0, 2, 5, 3], [4], [9]))]
    packed = [zlib.compress(array.tobytes()) for array in arrays]
    heads = [np.array([1, a.nbytes, a.nbytes, len(p)], "<u8").tobytes() for a, p in zip(arrays, packed, strict=True)]
    stored = [h + p if raw else base64.b64encode(h) + base64.b64encode(p) for h, p in zip(heads, packed, strict=True)]
    names = (
        'type="Float32" NumberOfComponents="3"',
        *(f'type="Int32" Name="{n}"' for n in ("connectivity", "offsets", "types")),
    )
    offsets = np.cumsum([0, *map(len, stored)])
    points, *cells = (f'<DataArray {n} format="appended" offset="{k}"/>' for n, k in zip(names, offsets, strict=False))
    text = (
        '<VTKFile type="UnstructuredGrid" header_type="UInt64" compressor="vtkZLibDataCompressor"><UnstructuredGrid>'
        f'<Piece NumberOfPoints="6" NumberOfCells="1"><Points>{points}</Points><Cells>{"".join(cells)}</Cells></Piece>'
        f'</UnstructuredGrid><AppendedData encoding="{"raw" if raw else "base64"}">\n _'
    )
    assert measure("a.vtu", text.encode() + b"".join(stored) + b"\n</AppendedData></VTKFile>") == (2, 1)


NODES = "".join(f"{k + 1}, {x}., {y}.\n" for k, (x, y) in enumerate(STRIP))
PART = f"*Part, name=A\n*Node\n{NODES}*Element, type=CPE4R\n1, 1, 2,\n5, 4\n"
PART += "*ELEMENT,\ntype=dc2d3\n2, 2, 3, 6\n3, 2, 6, 5\n*End Part\n"
LEGACY = "# vtk DataFile Version 2.0\nCELLS 1 2\nASCII\nDATASET "
POINTS = f"POINTS 6 float\n{words(np.pad(STRIP, [(0, 0), (0, 1)]))}\n"
DOLFIN = (
    '<dolfin><mesh celltype="quadrilateral"><vertices size="6">'
    + "".join(f'<vertex index="{k}" x="{x}" y="{y}" z="0"/>' for k, (x, y) in enumerate(STRIP))
    + '</vertices><cells size="1"><quadrilateral index="0" v0="0" v1="2" v2="3" v3="5"/></cells>'
    '<data><array><triangle index="0"/></array></data></mesh></dolfin>'
)
GRIDS = "".join(f"GRID    {k + 1:<8}0       {x}.00    {10 * y:4}.-1 0.\n" for k, (x, y) in enumerate(STRIP))
WHOLE = {
    "a.vtk": LEGACY + f"UNSTRUCTURED_GRID\n{POINTS}CELLS 2 10\n4 0 1 3 4\n4 1 4 2 5\nCELL_TYPES 2\n8 6\nCELL_DATA 2\n?",
    "b.vtk": LEGACY + f"POLYDATA\n{POINTS}POLYGONS 1 5\n4 0 1 4 3\nTRIANGLE_STRIPS 1 5\n4 1 4 2 5\n",
    "c.vtk": LEGACY + "STRUCTURED_POINTS\nDIMENSIONS 5 3 1\nORIGIN 0 0 0\nSPACING 0.5 0.5 1\n",
    "d.vtk": LEGACY + f"STRUCTURED_GRID\nDIMENSIONS 3 1 2\n{POINTS}",
    "a.vti": '<VTKFile type="ImageData"><ImageData Origin="0 0 0" Spacing="1 .5 1"><Piece Extent="0 2 0 2 0 0"/>'
    "</ImageData></VTKFile>",
    "a.xml": DOLFIN,
    "a.xml.gz": gzip.compress(DOLFIN.encode()),
    "a.inp": PART + "*Assembly\n*Instance, part=a\n*End Instance\n*Node\n1, 9., 9., 0.\n*End Assembly\n",
    "a.bdf": GRIDS + "CQUAD4,1,1,1,2,5,4,30.\nCTRIA3  2       1       2       3       6\nCTRIA3*,3,1,2,6,+\n*,5\n",
    "old.msh": "$NOD\n6\n" + NODES.replace(",", "").replace(".\n", ". 0\n") + "$ENDNOD\n"
    "$ELM\n1\n1 3 1 1 4 1 3 6 4\n$ENDELM\n",
    "two.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$ParametricNodes\n4\n1 0 0 0 0 1\n3 2 0 0 1 1 .5\n"
    "6 2 1 0 2 1 .5 .5\n4 0 1 0 0 2\n$EndParametricNodes\n$Elements\n2\n1 15 0 1\n2 3 2 1 1 1 3 6 4\n$EndElements\n",
    "four.msh": "$MeshFormat\r\n4.1 0 8\r\n$EndMeshFormat\r\n$Nodes\r\n2 4 1 9\r\n1 1 1 2\r\n1\r\n3\r\n0 0 0 0\r\n"
    "2 0 0 1\r\n2 1 1 2\r\n9\r\n4\r\n2 1 0 1 1\r\n0 1 0 0 1\r\n$EndNodes\r\n"
    "$Elements\r\n1 1 1 1\r\n2 1 3 1\r\n1 1 3 9 4\r\n$EndElements",
}  # fmt: skip


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_is_read_whole(name):
    assert measure(name, WHOLE[name]) == (2, 1)


def test_triangles_own_files():
    Path("a.1.node").write_text("# nodes\n6 2 0 1\n" + NODES.replace(",", "").replace("\n", " 1 # on the boundary\n"))
    with pytest.raises(InvalidMesh, match=r"a\.1\.ele, which is not beside it"):
        measure("a.1.node")
    assert measure("a.1.ele", "4 3 0\n1 1 2 4\n2 2 5 4\n3 2 3 5\n4 3 6 5\n") == (2, 1)


def test_abaqus_instances_are_placed_and_joined():
    Path("part.txt").write_text(PART)
    first, second = "5., 0., 0.", "5., 0., 0.\n5., .5, 0., 5., .5, 1., 180."
    instances = "".join(
        f"*Instance, name=I{k}, part=A\n{rows}\n*End Instance\n" for k, rows in enumerate((first, second))
    )
    assert measure("a.inp", f"*Include, input=part.txt\n*Assembly\n{instances}*End Assembly\n") == (4, 5)
    for change, cause in ((("*Node", "*System\n1., 0., 0.\n*Node"), r"\*SYSTEM"), (("CPE4R", "U7"), "type U7")):
        with pytest.raises(InvalidMesh, match=cause):
            measure("a.inp", PART.replace(*change))


SAVED = {
    "gmsh22": "msh", "gmsh": "msh", "vtk": "vtk", "vtk42": "vtk", "vtu": "vtu", "xdmf": "xdmf", "abaqus": "inp",
    "nastran": "bdf",
}  # fmt: skip


@pytest.mark.parametrize("kind", ["quad", "quad8", "hexahedron", "hexahedron20", "hexahedron27"])
@pytest.mark.parametrize("form", SAVED)
def test_what_meshio_writes(form, kind):
    points, cells = grid(kind, 2)
    curved, dimension = kind[-1].isdigit(), points.shape[1]
    points[:, 1] *= 1 + curved * points[:, 0] * (1 - points[:, 0])
    mesh = meshio.Mesh(np.pad(points, [(0, 0), (0, 3 - dimension)]), [(kind, cells)])
    if kind == "hexahedron27" and form in ("abaqus", "nastran"):  # They have none.
        mesh = meshio.Mesh(mesh.points, [("hexahedron20", cells[:, :20])])
    for options in [{"binary": True}, {"binary": False}] if form[0] in "gv" and form != "vtk42" else [{}]:
        meshio.write(f"a.{SAVED[form]}", mesh, form, **options)
        assert measure(f"a.{SAVED[form]}", dimension=dimension) == (7 / 6 if curved else 1, 0.5)


@pytest.mark.parametrize("name", ["a.msh", "a.vtk", "a.vtu", "a.ply", "a.off", "a.mesh", "a.dat", "a.mdpa"])
def test_a_file_that_is_cut_short_is_refused_or_whole(name):
    points, quads = grid("quad", 2)
    points = np.pad(points, [(0, 0), (0, 1)])
    meshio.write(
        name,
        meshio.Mesh(points, [("triangle", np.vstack([quads[:, :3], quads[:, [0, 2, 3]]]))]),
        "gmsh" if name == "a.msh" else None,
    )
    content = Path(name).read_bytes()
    assert measure(name) == (1, 0.5)
    for length in range(0, len(content), len(content) // 40):
        with contextlib.suppress(InvalidMesh):
            assert measure(name, content[:length]) == (1, 0.5), length


SU2 = "NDIME= 2\nNPOIN= 3\n0 0 0\n1 0 1\n1 1 2\nNELEM= {}\n5 0 1 2 0\nNMARK= 0\n"
ASSEMBLY = "*Instance, name=I, part=A\n*End Instance\n*Element, type=CPS3\n1, I.1, I.2, I.4\n"


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.su2", "NZONE= 2\n" + 2 * SU2.format(1), "2 zones"),
        ("a.su2", SU2.format(2), "declares 2 cells, but holds 1"),
        ("a.inp", PART + ASSEMBLY, "an instance's nodes"),
        ("a.bdf", "CQPSTN,2,1,2,5,6,3\n", "CQPSTN"),
        ("a.bdf", "  INCLUDE 'absent.bdf'\n", "absent.bdf"),
    ],
)
def test_cells_are_never_left_out(name, content, cause):
    assert measure("whole.su2", SU2.format(1)) == (0.5, 2 / 3)
    with pytest.raises(InvalidMesh, match=cause):
        measure(name, content)


WRITER = """
from pdmp_fem.elements.fenicsx_mesh import MPI, dolfinx, np
import dolfinx.io
cells = dolfinx.mesh.CellType
meshes = {
    "line": dolfinx.mesh.create_interval(MPI.COMM_WORLD, 6, [0, 2]),
    **{k: dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [4, 3], getattr(cells, k)) for k in PLANE},
    **{k: dolfinx.mesh.create_box(MPI.COMM_WORLD, [[0] * 3, [2, 1, 1]], [3, 2, 2], getattr(cells, k)) for k in SOLID},
}
for name, mesh in meshes.items():
    with dolfinx.io.XDMFFile(mesh.comm, f"{name}.xdmf", "w") as file:
        file.write_mesh(mesh)
        for dim in (mesh.topology.dim - 1, mesh.topology.dim):
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
            tags = dolfinx.mesh.meshtags(mesh, dim, np.array([0], "i4"), 1)
            tags.name = f"tags{dim}"
            file.write_meshtags(tags, mesh.geometry) if dim else None
        for time in (0, 1):
            file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("P", 1))), time)
    for element in (("P", 1), ("P", 2), ("P", 3), ("DG", 1)):
        with dolfinx.io.VTKFile(mesh.comm, f"{name}-{element[0]}{element[1]}.pvd", "w") as file:
            file.write_function(dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element)), 0)
"""


def test_what_dolfinx_writes_on_two_ranks(fenicsx, mpi):
    kinds = {"PLANE": ["triangle", "quadrilateral"], "SOLID": ["tetrahedron", "hexahedron"]}
    Path("write.py").write_text(f"globals().update({kinds})\n{WRITER}")
    subprocess.run([MPIEXEC, "-n", "2", sys.executable, "write.py"], check=True, timeout=200)
    for kind, dimension in zip(["line", *kinds["PLANE"], *kinds["SOLID"]], (1, 2, 2, 3, 3), strict=True):
        files = [*Path().glob(f"{kind}*.pvd"), f"{kind}.xdmf"]
        assert len(files) == 5 and all(measure(file, dimension=dimension) == (2, 1) for file in files)
    with pytest.raises(InvalidMesh, match="one rank's piece"):
        measure(next(Path().rglob("triangle*_p0_*.vtu")))


@pytest.mark.parametrize("degree", [1, 2])
def test_exported_cells_have_positive_volumes(degree):
    domain = Domain(traits=["x", "y", "z"], box=[[0, 1]] * 3, cells=[2, 2, 2], degree=degree)
    study([Prey(name="N", count=1, predation=1)], domain, method="stationary").run("r.nc")
    for name in ("r.vtu", "r.xdmf"):
        assert main(["export", "r.nc", "-o", name]) == 0
        mesh = meshio.read(name)
        corners = mesh.points[mesh.cells[0].data]
        volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
        assert volumes.min() > 0 and volumes.sum() == pytest.approx(1)


def test_an_xdmf_export_has_one_grid_and_spares_an_open_file():
    result = solve(method="flow", until=1, save=0.5)
    result.to_netcdf("r.nc")
    assert main(["export", "r.nc", "-o", "r.xdmf"]) == 0
    with h5py.File("r.h5") as held:
        assert main(["export", "r.nc", "-o", "r.xdmf"]) == 0
        assert len(held["points"]) == 81
    assert len(ElementTree.parse("r.xdmf").findall("Domain/Grid")) == 1
    with meshio.xdmf.TimeSeriesReader("r.xdmf") as reader:
        reader.read_points_cells()
        time, fields, _ = reader.read_data(2)
    np.testing.assert_array_equal(fields["density"], result.density.sel(time=time))
    assert measure("r.xdmf", dimension=1) == (1, 0.5)
