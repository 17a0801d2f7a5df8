import os
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # The tests themselves run side by side.

import pytest
from hypothesis import settings
from support import MPIEXEC

from pdmp_fem.machine import has_fenicsx

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Those in slow.txt take many seconds each. `make test` leaves them to `make test-all`."""
    slow = set(Path(__file__).with_name("slow.txt").read_text("utf-8").splitlines())
    for item in items:
        if f"{item.path.name}::{item.name}" in slow:
            item.add_marker(pytest.mark.slow)


def require(present, what):
    if not present and os.environ.get("CI"):
        pytest.fail(f"{what} is not installed, and CI skips nothing.")
    if not present:
        pytest.skip(f"{what} is not installed.")


@pytest.fixture
def fenicsx():
    require(has_fenicsx(), "DOLFINx")


@pytest.fixture(params=["scipy", "fenicsx"])
def engine(request):
    require(request.param == "scipy" or has_fenicsx(), "DOLFINx")
    return request.param


@pytest.fixture
def mpi():
    require(MPIEXEC, "mpiexec")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
