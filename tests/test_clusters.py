"""What clusters do to a run: signals at any moment, no locks, other launchers, nested limits and damaged caches."""

import fcntl
import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import COMMUNITY, MPIEXEC, STARTERS, assert_same_data, cli, command, hybrid, settings, starter, step

from pdmp_fem import RunError, machine
from pdmp_fem.batch import run as batch
from pdmp_fem.batch.journal import Journal, mark_of
from pdmp_fem.flows import lsoda

STATIONARY = ["run", COMMUNITY, *settings(run__method="stationary", domain__cells=[60]), "-o", "a.nc", "--overwrite"]
LONG = ["run", STARTERS / "neuron.toml", *settings(run__paths=10**7, run__save=[1]), "-o", "a.nc", "--overwrite"]


def python(code, *arguments, ranks=None, **keys):
    launcher = [MPIEXEC, "-n", str(ranks)] if ranks else []
    words = [*launcher, sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=150, **keys)


SIGNAL_AT = """
import os, signal, sys, time
from pdmp_fem.batch import run, team
from pdmp_fem.cli.main import console
from pdmp_fem.models.plain import PlainJob
owner, name, ranks, stuck = eval(sys.argv.pop(1))
plain = getattr(owner, name)
def signalled(*arguments):
    if int(os.environ["PMI_RANK"]) in ranks:
        open("signalled", "w").close()
        os.kill(os.getpid(), signal.SIGTERM)
    time.sleep(stuck)
    return plain(*arguments)
setattr(owner, name, signalled)
console()
"""


@pytest.mark.parametrize(
    "moment",
    [
        "team.Team, '__init__', [1], 0",
        "PlainJob, 'adopt', [0], 0",
        "PlainJob, 'adopt', [1], 0",
        "team.Team, 'lead', [0, 1], 0",
        "run._Run, '_ledger', [0], 0",
        "PlainJob, 'join', [1], 100",
    ],
)
def test_a_signal_at_any_moment_ends_every_rank(moment, mpi):
    done = python(SIGNAL_AT, moment, *LONG, ranks=2)
    assert time.time() - Path("signalled").stat().st_mtime < 20
    assert done.returncode and "Interrupted" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(("number", "delay"), [(signal.SIGINT, 0.2), (signal.SIGINT, 1), (signal.SIGTERM, 1.5)])
def test_a_signal_to_mpiexec_during_start_up(number, delay, mpi):
    process = subprocess.Popen(command(*LONG, ranks=2), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        time.sleep(delay)
        process.send_signal(number)
        process.wait(20)
        assert not Path("a.nc").exists()
    finally:
        process.kill()


def test_a_file_system_with_no_locks():
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    Path("locks.c").write_text("#include <errno.h>\nint flock(int file, int how) { errno = 524; return -1; }")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "locks.so", "locks.c"], check=True)
    environment = os.environ | {"LD_PRELOAD": str(Path("locks.so").resolve())}
    for arguments in (STATIONARY, ["show", "a.nc"], ["export", "a.nc", "-o", "a.xdmf"], ["check", "a.nc"]):
        done = cli(*arguments, env=environment)
        assert done.returncode == 0, done.stderr


def test_a_locked_result_is_shown():
    assert cli(*STATIONARY).returncode == 0
    with open("a.nc") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert cli("show", "a.nc").returncode == 0


def test_ranks_that_are_not_told_their_number(mpi):
    words = [MPIEXEC, "-pmi-port", *command(*STATIONARY, ranks=2)[1:]]
    done = subprocess.run(words, capture_output=True, text=True, timeout=150)
    assert done.returncode == 0 and done.stdout.count("The result is in") == 1
    alone = cli(*STATIONARY, env=os.environ | {"PALS_RANKID": "1"})
    assert alone.returncode == 2 and "each is alone" in alone.stderr


def test_a_batch_script_is_no_launcher(monkeypatch):
    monkeypatch.setenv("SLURM_PROCID", "0")
    assert machine.launched() is None


def test_repeated_and_foreign_work_in_a_checkpoint(monkeypatch):
    def arrivals(seed):
        return hybrid({"n": 0}, jumps=[step(1, n=1)], until=5, save=[5], paths=40, seed=seed)

    def failing(*_):
        raise RunError("killed")

    with monkeypatch.context() as patch, pytest.raises(RunError):
        patch.setattr(batch, "write", failing)
        arrivals(1).run("a.nc")
    journal = Journal(Path("a.nc.partial"))
    study, setup = journal.study(), next(saved.load() for saved in journal.scan() if saved.outline.kind == "solved")
    for file in journal.folder.glob("*-*.log"):
        file.unlink()
    job, halt = arrivals(1)._order().job, np.zeros(1, int)
    for seed, spans in ((1, [(0, 8), (4, 12), (0, 3), (20, 31), (30, 32)]), (2, [(0, 40)])):
        other = Journal(journal.folder, mark=mark_of(study) if seed == 1 else "another-")
        for piece in (setup, setup, *(job.sample(setup, seed, range(*span), halt) for span in spans)):
            other.add(piece)
        other.close()
    assert_same_data(arrivals(1).run("a.nc", resume=True), arrivals(1).run())


@pytest.mark.parametrize("version", [1, 2])
def test_nested_limits_are_shared_by_a_nodes_ranks(version, monkeypatch, tmp_path):
    job = Path("groups/slurm/job_1")
    (job / "step_0/task_1").mkdir(parents=True)
    if version == 2:
        files = {"memory.max": 4 * 10**9, "cpu.max": "300000 100000", "step_0/memory.max": "max"}
        group, mount = "0:", "cgroup2 cgroup2 rw"
    else:
        files = {"memory.limit_in_bytes": 4 * 10**9, "cpu.cfs_quota_us": 300000, "cpu.cfs_period_us": 100000}
        group, mount = "4:cpu,memory", "cgroup cgroup rw,cpu,memory"
    for name, text in files.items():
        (job / name).write_text(f"{text}\n")
    Path("cgroup").write_text(f"{group}:/slurm/job_1/step_0/task_1\n")
    Path("mountinfo").write_text(
        f"25 1 0:5 / /proc rw - proc proc rw\n30 25 0:6 / {tmp_path}/groups rw a:1 - {mount}\n"
    )
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    assert (machine.usable_memory(), machine.usable_cores()) == (4e9, 3)
    for name, value in {"PROCID": "5", "STEP_NUM_TASKS": "10", "STEP_TASKS_PER_NODE": "4(x2),2", "NODEID": "1"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert (machine.usable_memory(), machine.usable_cores()) == (1e9, 1)


KERNEL = """
import numpy as np
from pdmp_fem.jumps.elimination import _eliminate
_eliminate(band := np.array([[0.0, 0, 2], [1, 0, 0]]), np.ones(2))
print(band[0, 1], sum(_eliminate.stats.cache_hits.values()))
"""


def test_a_damaged_full_or_unwritable_kernel_cache_is_a_miss(tmp_path):
    def run(folder="cache", **keys):
        done = python(KERNEL, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder)}, **keys)
        assert done.stderr == ""
        return done.stdout.split()

    assert (run(), run()) == (["3.0", "0"], ["3.0", "1"])
    (entry,) = (file for file in Path("cache").rglob("*") if file.is_file())
    entry.write_bytes(entry.read_bytes()[:1000])
    assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))) == ["3.0", "0"]
    assert (run(), run()) == (["3.0", "0"], ["3.0", "1"])
    Path("file").touch()
    assert (run("file/cache"), run("file/cache")) == (["3.0", "0"], ["3.0", "0"])


def test_the_form_cache_and_a_missing_compiler(fenicsx, tmp_path):
    def run(folder="cache", **more):
        return cli(*STATIONARY, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / folder), **more})

    failed = run(CC="no-such-compiler")
    assert failed.returncode == 1 and "C compiler" in failed.stderr and "run.engine = 'scipy'" in failed.stderr
    assert run().returncode == run(CC="no-such-compiler").returncode == 0
    (entry,) = Path("cache/forms").iterdir()
    entry.write_bytes(entry.read_bytes()[:-10])
    Path("file").touch()
    assert run().returncode == run("file/cache").returncode == 0
    assert xr.load_dataset("a.nc").eigenvalue > 0


def test_solvers_take_turns_where_lsoda_has_one_state(monkeypatch):
    from pdmp_fem.models.foraging import limit

    owners = []

    class Watched(limit.LSODA):
        def step(self):
            owners.append(id(self))
            time.sleep(1e-4)
            return super().step()

    monkeypatch.setattr(lsoda, "_SHARED", True)
    monkeypatch.setattr(limit, "LSODA", Watched)
    keys = {"run__method": "mean-field", "run__until": 1, "run__save": 1, "prey__initial": "x", "sweep__x": [1, 2]}
    starter("foraging", **keys).run(threads=2)
    assert len(owners) > 10 and sum(a != b for a, b in pairwise(owners)) <= 1
