"""Checkpoints, with processes that are really killed."""

import contextlib
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import COMMUNITY, assert_same_data, cli, command, settings, study

from pdmp_fem import RunError, StudyError, load
from pdmp_fem.batch import progress
from pdmp_fem.batch.journal import Journal
from pdmp_fem.batch.ledger import Ledger, Receipt
from pdmp_fem.models.community.job import CommunityJob
from pdmp_fem.results.sums import PairwiseSum

SWEEP = settings(
    run__engine="scipy",
    domain__cells=[40],
    run__paths=1500,
    run__until=25,
    run__save=0.125,
    run__densities=3,
    sweep__m=[0.02, 0.1],
)
RUN = ["run", COMMUNITY, *SWEEP, "-o", "a.nc", "--resume"]
FOLDER = Path("a.nc.partial")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    file = tmp_path_factory.mktemp("unbroken") / "whole.nc"
    assert cli("run", COMMUNITY, *SWEEP, "-o", file).returncode == 0
    return xr.load_dataset(file)


def saved_paths():
    with contextlib.suppress(OSError):
        return sum(len(saved.outline.paths) for saved in Journal(FOLDER).scan())
    return 0


@contextlib.contextmanager
def running(moment, ranks=None, arguments=RUN):
    """A run, at the first time that `moment` is true."""
    process = subprocess.Popen(command(*arguments, "--threads", 1, ranks=ranks), stderr=subprocess.PIPE, text=True)
    try:
        while not moment():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.002)
        yield process
    finally:
        process.kill()
        process.communicate()


def test_killed_again_and_again(unbroken):
    moments = [
        (FOLDER / "study.log").exists,
        lambda: saved_paths() > 100,
        lambda: saved_paths() > 1700,
        lambda: any(FOLDER.glob("result*.draft")),
    ]
    for moment in moments:
        with running(moment):
            before = saved_paths()
        assert not Path("a.nc").exists()
        assert saved_paths() >= before
    assert saved_paths() == 3000
    assert cli(*RUN).returncode == 0
    assert_same_data("a.nc", unbroken)
    assert not FOLDER.exists()


@pytest.mark.parametrize(
    ("number", "ranks", "then"), [(signal.SIGINT, None, 3), (signal.SIGTERM, 2, None), (signal.SIGKILL, 3, 2)]
)
def test_signals_and_other_rank_counts(number, ranks, then, unbroken, mpi):
    with running(lambda: saved_paths() > 100, ranks) as process:
        process.send_signal(number)
        message = process.communicate(timeout=20)[1]
    if number != signal.SIGKILL:
        assert process.returncode == 130
        assert message.count("go on with --resume") == 1
    shown = cli("show", "a.nc").stdout
    assert "unfinished" in shown
    assert "of 3,000 paths" in shown
    assert cli(*RUN, ranks=then).returncode == 0
    assert_same_data("a.nc", unbroken)


def test_damaged_records_are_computed_again(unbroken):
    with running(lambda: saved_paths() > 1000):
        pass
    log = max(FOLDER.glob("*.log"), key=lambda path: path.stat().st_size)
    data = bytearray(log.read_bytes())
    data[len(data) // 2] ^= 1
    log.write_bytes(data[:-1000])
    assert cli(*RUN).returncode == 0
    assert_same_data("a.nc", unbroken)


def test_a_full_disk(unbroken):
    """A limit on a file's size stops the checkpoint the first time, and the result itself the second."""
    for limit in (20e6, 35e6):
        done = cli(*RUN, preexec_fn=lambda limit=limit: resource.setrlimit(resource.RLIMIT_FSIZE, (int(limit),) * 2))
        assert done.returncode == 1
        assert done.stderr.count("error") == done.stderr.count("--resume") == 1
        assert "Traceback" not in done.stderr
        assert not Path("a.nc").exists()
    assert saved_paths() == 3000
    assert cli(*RUN).returncode == 0
    assert_same_data("a.nc", unbroken)


def test_a_second_run_is_refused_and_harms_nothing(unbroken):
    with running(lambda: saved_paths() > 0) as first:
        first.send_signal(signal.SIGSTOP)
        second = cli(*RUN, "--overwrite")
        first.send_signal(signal.SIGCONT)
        assert first.wait(120) == 0
    assert second.returncode == 2
    assert "another run" in second.stderr
    assert_same_data("a.nc", unbroken)


def small(**keys):
    return study(
        **{
            "until": 2,
            "save": 1,
            "paths": 21,
            "densities": 30,
            "predators": {"mutation": "m"},
            "sweep": {"m": [0.1, 1]},
        }
        | keys
    )


def test_extending_a_finished_result():
    seed = small(seed=None, paths=5).run("a.nc", resume=True).seed
    for paths in (21, 21, 100):
        extended = small(seed=None, paths=paths).run("a.nc", resume=True)
        whole = small(seed=seed, paths=paths).run()
        assert_same_data(extended, whole)
        assert extended.study == whole.study


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"until": 3}, "run.until was 2 and is now 3"),
        ({"seed": 2}, "run.seed was 1 and is now 2"),
        ({"paths": 20}, "run.paths was 21 and is now 20"),
        ({"sweep": {"m": [0.1, 2]}}, "sweep.m was"),
    ],
)
def test_resume_names_what_changed(change, message):
    small().run("a.nc")
    before = Path("a.nc").read_bytes()
    with pytest.raises(StudyError, match=message):
        small(**change).run("a.nc", resume=True)
    assert Path("a.nc").read_bytes() == before


@pytest.mark.parametrize("method", ["flow", "exact"])
def test_a_failure_names_its_point_and_keeps_the_rest(method, monkeypatch):
    solve, solved = CommunityJob.solve, []

    def failing(self, points, comm):
        solved.append(points[0])
        return 1 / 0 if solved == [0, 1] else solve(self, points, comm)

    monkeypatch.setattr(CommunityJob, "solve", failing)
    with pytest.raises(RunError, match="at m = 1"):
        small(method=method).run("a.nc", threads=1)
    with pytest.raises(StudyError, match="unfinished run"):
        small(method=method).run("a.nc")
    resumed = small(method=method).run("a.nc", resume=True)
    assert solved == [0, 1, 1]
    assert_same_data(resumed, small(method=method).run())


@pytest.mark.parametrize("model", ["hybrid", "foraging", "coevolution"])
def test_a_stored_result_of_each_other_model_opens_and_is_extended(model):
    shutil.copy(Path(__file__).parent / f"data/{model}.nc", "a.nc")
    stored = xr.load_dataset("a.nc")
    extended = load("a.nc", {"run.paths": 5}).run("a.nc", resume=True)
    assert set(extended.variables) == set(stored.variables) and extended.sizes["path"] == 5
    xr.testing.assert_equal(extended.jumps[:2], stored.jumps)


@pytest.mark.parametrize("name", ["format-2-spectral.nc", "format-2-tables.nc"])
def test_a_stored_result_of_format_2_is_extended(name):
    stored = xr.load_dataset(shutil.copy(Path(__file__).parent / "data" / name, "."))
    extended = load(name, {"run.paths": 5}).run(name, resume=True)
    assert set(extended.variables) == set(stored.variables) and extended.sizes["path"] == 5
    xr.testing.assert_equal(extended.jumps[:3], stored.jumps)


def test_a_stored_result_and_checkpoint_of_format_1_still_open():
    data = Path(__file__).parent / "data"
    shutil.copytree(data, ".", dirs_exist_ok=True)
    stored = xr.load_dataset("finished.nc")
    assert cli("show", "finished.nc").returncode == cli("plot", "finished.nc").returncode == 0
    for name, paths in (("finished.nc", 12), ("checkpoint.nc", 8)):
        result = load(data / "finished.nc", {"run.paths": paths}).run(name, resume=True)
        assert result.sizes["path"] == paths
        xr.testing.assert_equal(result.mass[:3], stored.mass[:3])


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8))
def test_sums_do_not_depend_on_the_tasks(sizes):
    values = np.random.default_rng(0).standard_normal((sum(sizes), 3)) * 1e8
    whole, merged = PairwiseSum(), PairwiseSum()
    whole.add_paths(range(len(values)), {"x": values.copy()})
    for start, size in zip(np.cumsum([0, *sizes]).tolist(), sizes, strict=False):
        part = PairwiseSum()
        part.add_paths(range(start, start + size), {"x": values[start : start + size].copy()})
        merged.add_arrays(part.arrays())
    np.testing.assert_array_equal(merged.total()["x"], whole.total()["x"])
    np.testing.assert_allclose(whole.total()["x"], values.sum(axis=0), atol=1e-4)


def test_tasks_grow_to_a_second_and_unfinished_paths_come_back():
    ledger, seen, sizes = Ledger([[0]], 100_000, []), [], []
    while task := ledger.next_task():
        done = task.paths[:3] if len(sizes) == 10 else task.paths
        ledger.settle(Receipt(task, done, 1e-3 * len(done), 0))
        seen += done
        sizes.append(len(done))
    assert sorted(seen) == list(range(100_000))
    assert ledger.left == 0
    assert np.median(sizes) == max(sizes) == 512


def test_progress_in_a_log(monkeypatch, capsys):
    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    with progress.reporting(True) as report:
        for second in range(3000):
            clock[0] = second
            report(second, 6000)
    lines = capsys.readouterr().err.splitlines()
    assert 10 < len(lines) < 40
    assert "of 6,000 done (4" in lines[-1]
    assert " min remaining" in lines[-1]
