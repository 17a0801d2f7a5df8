from itertools import product
from pathlib import Path

import meshio
import numpy as np
import pytest
from support import ROOT, solve, study

import pdmp_fem
from pdmp_fem import Domain, Prey, StudyError
from pdmp_fem.elements.cells import SHAPES

TRAITS = ["x", "y", "z"]


def flat(mesh, dimension, engine="scipy", **keys):
    """No selection: the profile is 1 / volume, and the gap is the first Neumann eigenvalue."""
    domain, prey = Domain(traits=TRAITS[:dimension], mesh=mesh, **keys), [Prey(name="N", count=1, predation=1)]
    result = solve(prey, domain, {"mutation": 1, "competition": 1}, method="stationary", engine=engine)
    return 1 / float(result.density.mean()), float(result.gap)


def grid(kind, count):
    """The unit square or cube, in cells of a kind that fills it, with its nodes shuffled."""
    nodes = SHAPES[kind].nodes
    corners = np.array(list(product(range(count), repeat=nodes.shape[1])))
    points, cells = np.unique(
        ((corners[:, None] + nodes) / count).reshape(-1, nodes.shape[1]), axis=0, return_inverse=True
    )
    order = np.random.default_rng(0).permutation(len(points))
    return points[order], np.argsort(order)[cells].reshape(len(corners), -1)


@pytest.mark.parametrize(
    "kind", ["line", "line3", "quad", "quad8", "quad9", "hexahedron", "hexahedron20", "hexahedron27"]
)
def test_kinds_of_cell(kind, engine):
    points, cells = grid(kind, 4)
    assert flat(meshio.Mesh(points, [(kind, cells)]), points.shape[1], engine) == pytest.approx((1, np.pi**2), rel=1e-3)


@pytest.mark.parametrize("kind", ["quad8", "quad9", "hexahedron20", "hexahedron27"])
def test_curved_boxes_keep_their_volume(kind, engine):
    points, cells = grid(kind, 4)
    points[:, 1] *= 1 + points[:, 0] * (1 - points[:, 0])
    assert flat(meshio.Mesh(points, [(kind, cells)]), points.shape[1], engine)[0] == pytest.approx(7 / 6)


@pytest.mark.parametrize(
    ("name", "dimension", "volume", "gap"),
    [
        ("rectangle", 2, 1, np.pi**2),
        ("triangle", 2, 0.5, np.pi**2),
        ("disc", 2, np.pi, 1.8411838**2),  # The first zero of J₁′.
        ("ell", 2, 3, 1.47562182),  # Dauge's benchmark for the L.
        ("ball", 3, 4 * np.pi / 3, 2.0815760**2),  # The first zero of j₁′.
    ],
)
def test_our_meshes(name, dimension, volume, gap, engine):
    found = flat(ROOT / f"meshes/{name}.msh", dimension, engine)
    assert found[0] == pytest.approx(volume, rel=1e-4)
    assert found[1] == pytest.approx(gap, rel=3e-3 if name == "ell" else 1e-3)


def test_refinement_follows_curved_cells_and_finds_a_corner():
    disc = ROOT / "meshes/disc.msh"
    assert flat(disc, 2, refine=1)[0] == pytest.approx(flat(disc, 2)[0], rel=1e-12)
    assert flat(ROOT / "meshes/ell.msh", 2, refine="auto")[1] == pytest.approx(1.47562182, rel=1.5e-4)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {"file_format": "gmsh22", "binary": False}),
        ("a.msh", {"file_format": "gmsh22", "binary": True}),
        ("my mésh.vtu", {}),
        ("a.vtk", {"binary": False}),
        ("a.xdmf", {}),
    ],
)
def test_files_as_people_save_them(name, options):
    points, quads = grid("quad", 6)
    points = np.vstack([np.pad(points, [(0, 0), (0, 1)]), [[9, 9, 9]]])  # A z of 0, and a node that no cell uses.
    triangles = np.vstack([quads[:10, [0, 1, 2]], quads[:10, [3, 2, 0]], quads[:2, [2, 1, 0]]])
    blocks = [("line", quads[:5, :2]), ("triangle", triangles), ("quad", quads[10:]), ("quad", quads[-3:, ::-1])]
    meshio.write(name, meshio.Mesh(points, blocks), **options)
    assert flat(name, 2) == pytest.approx((1, np.pi**2), rel=1e-3)


SQUARE = [[0, 0], [1, 0], [0, 1], [1, 1], [2, 0], [3, 0], [2, 1], [0.3, 0.3]]


@pytest.mark.parametrize(
    ("cells", "dimension", "cause"),
    [
        ([[0, 1, 2], [4, 5, 6]], 2, "2 pieces"),
        ([[0, 1, 2], [1, 4, 6]], 2, "2 pieces"),
        ([[0, 1, 2], [0, 1, 4]], 2, "flat"),
        ([[0, 1, 2], [0, 1, 7]], 2, "overlap"),
        ([[0, 1, 2]], 3, "dimension 2.*traits"),
        ([[0, 1, 2]], 1, "dimension 2.*traits"),
    ],
)
def test_refusals(cells, dimension, cause):
    with pytest.raises(StudyError, match=rf"domain\.mesh: .*{cause}"):
        flat(meshio.Mesh(SQUARE, [("triangle", cells)]), dimension)


@pytest.mark.parametrize("text", ["", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1", "not a mesh"])
def test_a_damaged_file(text, capfd):
    Path("bad.msh").write_text(text)
    with pytest.raises(StudyError, match=r"cannot read .*bad\.msh"):
        flat("bad.msh", 2)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", ["triangle", "quadrilateral"])
def test_to_and_from_dolfinx(kind, fenicsx):
    from pdmp_fem.elements.fenicsx_mesh import MPI, dolfinx, ufl

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 8, 8, getattr(dolfinx.mesh.CellType, kind))
    prey = [Prey(name="N", count=3, predation="x + y^2")]
    result = solve(prey, Domain(traits=["x", "y"], mesh=mesh, degree=3), {"mutation": 0.1}, method="stationary")
    profile = pdmp_fem.to_function(result)
    x = ufl.SpatialCoordinate(profile.function_space.mesh)
    pressure = dolfinx.fem.assemble_scalar(dolfinx.fem.form((x[0] + x[1] ** 2) * profile * ufl.dx))
    assert pressure == pytest.approx(float(result.pressure_N), rel=1e-10)


def test_every_method_runs_on_a_mesh_and_a_result_keeps_it():
    Path("disc.msh").write_bytes((ROOT / "meshes/disc.msh").read_bytes())
    prey = [Prey(name="N", count=5, birth=1, competition=0.1, predation="1 + x/2")]
    domain = Domain(traits=["x", "y"], mesh="disc.msh")
    first = study(prey, domain, {"mutation": 0.2}, until=2, save=[2], paths=8).run("first.nc")
    Path("disc.msh").unlink()
    np.testing.assert_array_equal(pdmp_fem.load("first.nc").run().mass, first.mass)
    for method in ("flow", "mean-field", "averaged", "law"):
        assert pdmp_fem.load("first.nc", {"run.method": method}).run().mass.max() > 0.03
