import csv
import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import xarray as xr
from support import COMMUNITY, STARTERS, cli, command, settings, solve, study

import pdmp_fem
from pdmp_fem import Domain, Prey
from pdmp_fem.cli.main import main
from pdmp_fem.compiled.caching import _folder
from pdmp_fem.elements.nodal import NodalMesh

SMALL = settings(run__paths=6, run__until=1, run__engine="scipy", domain__cells=[40])


@pytest.fixture
def call(capsys):
    def run(*arguments):
        status = main(list(map(str, arguments)))
        return status, *capsys.readouterr()

    return run


def test_new_run_show_plot(call):
    assert all(path.stem in call("new")[1] for path in STARTERS.iterdir())
    assert call("new", "community")[0] == 0
    assert call("new", "community")[0] == 2
    status, printed, errors = call("run", "community.toml", *SMALL)
    assert status == 0
    assert all("remaining" in line for line in errors.splitlines())
    assert "pressure_N1" in printed
    assert "±" in printed
    assert call("show", "community.nc")[1] in printed
    assert call("plot", "community.nc")[0] == 0
    assert sorted(path.name for path in Path().iterdir()) == ["community.nc", "community.png", "community.toml"]


def test_a_result_is_replaced_only_when_asked(call):
    assert call("run", COMMUNITY, *SMALL, "--quiet") == (0, "", "")
    before = Path("community.nc").read_bytes()
    status, _, message = call("run", COMMUNITY, *SMALL)
    assert status == 2
    assert "--overwrite" in message
    assert call("run", COMMUNITY, *SMALL, "--overwrite", "--set", "predators.death=rho-1")[0] == 2
    assert Path("community.nc").read_bytes() == before
    assert call("run", COMMUNITY, *SMALL, "--overwrite", "--set", "m=0.1")[0] == 0
    assert Path("community.nc").read_bytes() != before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "none.toml"], "Cannot read none.toml"),
        (["run", "text.toml"], "not valid TOML"),
        (["run", COMMUNITY, "--set", "m"], "KEY=VALUE"),
        (["run", COMMUNITY, "--threads", "0"], "--threads"),
        (["run", COMMUNITY, "-o", "nowhere/a.nc"], "no folder"),
        (["run", COMMUNITY, "-o", "."], "is a folder"),
        (["run", COMMUNITY, "-o", "/proc/a.nc"], "cannot write in /proc"),
        (["run", "text.toml", "-o", "text.toml", "--overwrite"], "the file being read"),
        (["run", COMMUNITY, "-o", "text.toml", "--resume"], "not a result"),
        (["show", "text.toml"], "not a result"),
        (["plot", "none.nc"], "no result none.nc"),
        (["new", "comunity"], "Did you mean 'community'?"),
        (["walk"], "invalid choice"),
    ],
)
def test_refusals(call, arguments, message):
    Path("text.toml").write_text("not a study")
    status, printed, errors = call(*arguments)
    assert (status, printed) == (2, "")
    assert message in errors
    assert [path.name for path in Path().iterdir()] == ["text.toml"]


def test_check_estimates_the_size_and_writes_nothing(call):
    arguments = [COMMUNITY, *SMALL, "--set", "run.paths=2000", "--set", "run.save=0.01"]
    status, printed, _ = call("check", *arguments)
    assert status == 0
    assert not list(Path().iterdir())
    assert "Time    about" in printed
    call("run", *arguments)
    promised = float(printed.split("Result  about ")[1].split(" MB")[0])
    assert Path("community.nc").stat().st_size / 1e6 == pytest.approx(promised, rel=0.05)


def test_check_names_the_setting_that_makes_a_run_slow(call):
    printed = call("check", COMMUNITY, *SMALL, *settings(run__paths=10**6, run__save="[1]"))[1]
    assert "Cause   " in printed and "run.paths = 1,000,000" in printed


def test_export_to_csv(call):
    result = study(until=1, save=0.5, paths=3, predators={"mutation": "m"}, sweep={"m": [0.1, 0.2]}).run("a.nc")
    assert call("export", "a.nc", "-o", "a.csv")[0] == 0
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [float(row["mass"]) for row in rows] == result.mass.values.ravel().tolist()
    assert [rows[-1][name] for name in ("m", "path", "time", "status")] == ["0.2", "2", "1.0", "finished"]
    call("export", "a.nc", "-o", "a.csv", "--variable", "density_mean")
    table = np.genfromtxt("a.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(table["density_mean"], result.density_mean.values.ravel())
    np.testing.assert_array_equal(table["x"][:81], result.x)
    assert call("export", "a.nc", "-o", "a.doc")[0] == 2


def box_study(dimension, **keys):
    domain = Domain(traits=["x", "y", "z"][:dimension], box=[[0, 1]] * dimension, cells=[4] * dimension)
    return study([Prey(name="N", count=2, predation="x")], domain, {"mutation": 0.5}, **keys)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_export_for_paraview_and_plot(call, dimension):
    Path("out").mkdir()
    still, moving = (
        box_study(dimension, method="stationary").run("a.nc"),
        box_study(dimension, until=1, save=0.1).run("b.nc"),
    )
    for name in ("out/a.vtu", "out/a.xdmf"):
        assert call("export", "a.nc", "-o", name)[0] == 0
        mesh = meshio.read(name)
        np.testing.assert_array_equal(mesh.point_data["density"], still.density)
        assert len(np.unique(mesh.cells[0].data)) == len(mesh.points)
    call("export", "b.nc", "-o", "out/b.xdmf")
    with meshio.xdmf.TimeSeriesReader("out/b.xdmf") as reader:
        reader.read_points_cells()
        time, values, _ = reader.read_data(3)
    assert time == 0.3
    np.testing.assert_array_equal(values["density"], moving.density[0, 3])
    assert call("plot", "a.nc")[0] == call("plot", "b.nc", "-o", "b.pdf")[0] == 0


def test_marginals_and_peaks():
    mesh = NodalMesh.of(box_study(3, method="stationary").run())
    x, y, _ = mesh.nodes.T
    positions, marginal = mesh.marginal(x + 2 * y, 0)
    np.testing.assert_allclose(marginal, positions + 1, rtol=0.02)
    np.testing.assert_array_equal(mesh.peaks(2 - np.square(mesh.nodes - 0.25).sum(axis=1)), [[0.25] * 3])


def test_help_imports_nothing_heavy():
    code = "import sys, pdmp_fem.cli.main; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(name in cli("--help").stdout for name in ("run", "check", "new", "show", "plot", "export"))


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    arguments = command("run", COMMUNITY, *SMALL)
    with subprocess.Popen(
        arguments, stderr=theirs, stdout=subprocess.DEVNULL, env=os.environ | {"TERM": "xterm"}
    ) as run:
        os.close(theirs)
        seen = b""
        try:
            while chunk := os.read(ours, 4096):
                seen += chunk
        except OSError:
            os.close(ours)
    assert run.returncode == 0
    assert "━" in seen.decode()


def test_changing_a_parameter_or_a_formula_compiles_nothing(fenicsx):
    """In a copy of the cache, as other tests add to it meanwhile."""
    cache = Path("cache").resolve()
    if _folder().exists():
        shutil.copytree(_folder(), cache / _folder().name, ignore=shutil.ignore_patterns("*.draft"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}

    def entries():
        return {entry: entry.stat().st_mtime_ns for entry in cache.glob("*/*")}

    arguments = ["run", COMMUNITY, *SMALL, "--overwrite", "--set", "run.engine=fenicsx"]
    assert cli(*arguments, *settings(run__stop="mass > 9"), env=environment).returncode == 0
    before = entries()
    assert {entry.parent.name for entry in before} == {"forms", _folder().name}
    changes = settings(g=0.02, run__epsilon=0.1, predators__death="rho^2", run__stop="mass > 0.2", floor=0)
    assert cli(*arguments, *changes, env=environment).returncode == 0
    assert entries() == before


def test_results_can_be_written_after_dolfinx_is_imported(fenicsx):
    code = f"""
import contextlib
with contextlib.suppress(ImportError):
    import dolfinx_solver
import dolfinx.fem.petsc, pdmp_fem
pdmp_fem.load({str(COMMUNITY)!r}, {{"run.method": "stationary", "prey.N1.count": 20}}).run("a.nc")
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert xr.load_dataset("a.nc").eigenvalue == pytest.approx(24.0109, rel=1e-5)


def test_the_public_names():
    assert all(getattr(pdmp_fem, name) for name in pdmp_fem.__all__)
    assert isinstance(solve(until=1), xr.Dataset)
