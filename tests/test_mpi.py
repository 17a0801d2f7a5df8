"""With a real mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from support import COMMUNITY, MPIEXEC, STARTERS, assert_same_data, cli, settings

pytestmark = pytest.mark.usefixtures("mpi", "fenicsx")
SMALL = settings(domain__cells=[40], run__until=2)
STATIONARY = [STARTERS / "two-traits.toml", *settings(run__method="stationary", prey__N1__count=20)]


def script(text, ranks):
    Path("script.py").write_text(text)
    return subprocess.run(
        [MPIEXEC, "-n", str(ranks), sys.executable, "script.py"], capture_output=True, text=True, timeout=200
    )


@pytest.mark.parametrize(
    ("arguments", "ranks", "threads"),
    [
        ([COMMUNITY, *SMALL, *settings(run__paths=301, sweep__m=[0.02, 0.1, 1])], 2, 2),
        ([COMMUNITY, *SMALL, *settings(run__paths=1)], 4, 1),
        # A set-up of megabytes, which MPI sends in several parts.
        ([COMMUNITY, *settings(domain__cells=[5000], run__until=1, run__save=[1], run__paths=40)], 2, 1),
        ([STARTERS / "profiles.toml"], 3, 1),
        ([*STATIONARY, *settings(domain__cells=[1, 1])], 3, 1),
    ],
)
def test_the_same_bits_on_any_ranks(arguments, ranks, threads):
    assert cli("run", *arguments, "-o", "one.nc", "--threads", 1).returncode == 0
    done = cli("run", *arguments, "-o", "many.nc", "--threads", threads, ranks=ranks)
    assert done.returncode == 0
    assert done.stdout.count("The result is in") == 1
    assert_same_data("one.nc", "many.nc")


@pytest.mark.parametrize(
    "mesh", [settings(domain__cells=[300, 40]), settings(domain__refine="auto", run__tolerance=1e-8)]
)
def test_one_large_problem_is_spread_over_the_ranks(mesh):
    assert cli("run", *STATIONARY, *mesh, "-o", "one.nc").returncode == 0
    assert cli("run", *STATIONARY, *mesh, "-o", "many.nc", ranks=2).returncode == 0
    one, many = xr.load_dataset("one.nc"), xr.load_dataset("many.nc")
    assert (one.attrs["ranks_in_one_solve"], many.attrs["ranks_in_one_solve"]) == (1, 2)
    xr.testing.assert_equal(one.cells, many.cells)
    assert abs(one.density - many.density).max() < 1e-6 * one.density.max()
    assert float(many.eigenvalue) == pytest.approx(15.34359162, rel=2e-7)
    assert float(many.eigenvalue_error) == pytest.approx(float(one.eigenvalue_error), rel=1e-2)


@pytest.mark.parametrize("mistake", ["run.paths=0", "predators.competition=rho-0.5", "nonsense"])
def test_a_refusal_is_printed_once(mistake):
    done = cli("run", COMMUNITY, "--set", mistake, ranks=3)
    assert done.returncode == 2
    assert done.stderr.count("error:") == len(done.stderr.splitlines()) == 1
    assert not list(Path().iterdir())


def test_an_error_on_one_rank_ends_them_all():
    arguments = ["run", str(COMMUNITY), *SMALL, *settings(run__paths=10**6, run__save=[2], sweep__m=[0.5, 1])]
    done = script(
        f"""
import os, sys
from pdmp_fem.cli.main import console
from pdmp_fem.models.community.job import CommunityJob
if os.environ["PMI_RANK"] == "2":
    sample = CommunityJob.sample
    CommunityJob.sample = lambda *a: 1 / 0 if any(k % 1000 == 777 for k in a[3]) else sample(*a)
sys.argv[1:] = {arguments!r}
console()
""",
        3,
    )
    (message,) = (line for line in done.stderr.splitlines() if "done (" not in line)
    assert done.returncode == 1
    assert all(words in message for words in ("ZeroDivisionError", "at m = ", "in path ", "777."))


def test_without_mpi4py_nothing_runs():
    Path("mpi4py.py").write_text("raise ImportError('not here')")
    done = cli("run", COMMUNITY, ranks=2, env=os.environ | {"PYTHONPATH": os.getcwd()})
    assert done.returncode == 2
    assert done.stderr.count("mpi4py cannot be loaded") == 1
    assert not list(Path().glob("*.nc*"))


def test_with_another_mpis_launcher_nothing_runs():
    done = cli("run", COMMUNITY, env=os.environ | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "2"})
    assert done.returncode == 2
    assert "another MPI" in done.stderr


def test_a_script_with_its_own_communicators():
    done = script(
        f"""
import pdmp_fem
from mpi4py import MPI
study = pdmp_fem.load({str(COMMUNITY)!r}, {{"run.paths": 50, "run.until": 1, "domain.cells": [40]}})
everyone = study.run()
in_groups = study.run(f"group{{MPI.COMM_WORLD.rank % 2}}.nc", comm=MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank % 2))
assert everyone.equals(in_groups) and everyone.sizes["path"] == 50
""",
        3,
    )
    assert done.returncode == 0, done.stderr
    assert_same_data("group0.nc", "group1.nc")
