"""How this process was started, and what it may use."""

import contextlib
import importlib.util
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# How launchers tell a process its rank, and the number of ranks where they do.
_LAUNCHERS = (
    ("PMI_RANK", "PMI_SIZE"),  # MPICH and Intel MPI
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    ("PMI_ID", "PMI_SIZE"),  # mpiexec -pmi-port
    ("PMIX_RANK", "SLURM_STEP_NUM_TASKS"),
    ("PALS_RANKID", "PMI_SIZE"),  # Cray
    ("ALPS_APP_PE", "PMI_SIZE"),
    ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
)
_RANKS_ON_NODE = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "MV2_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE")
_PROCESS = Path("/proc/self")
_counted_on_node = 0


class Launch(NamedTuple):
    rank: int
    size: int | None  # None where only MPI itself can tell.


def _number(variable: str) -> int | None:
    text = os.environ.get(variable, "").strip()
    return int(text) if text.isdecimal() else None


def launched() -> Launch | None:
    """This process's rank and the number of ranks, if a launcher started it."""
    for rank, size in _LAUNCHERS:
        # A batch script is Slurm's task 0 too, but is no step.
        if (found := _number(rank)) is not None and (rank != "SLURM_PROCID" or found or _number(size)):
            return Launch(found, _number(size))
    return None


def note_ranks_on_node(count: int) -> None:
    """Record how many ranks share this machine, as MPI has counted them."""
    global _counted_on_node
    _counted_on_node = count


def ranks_on_node() -> int:
    """How many ranks share this machine's memory and cores."""
    told = [_number(name) or 0 for name in _RANKS_ON_NODE] if launched() else []
    # Slurm writes 4(x2),3 for two nodes with four tasks and one with three.
    groups = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "") if told else "")
    by_node = [int(tasks) for tasks, nodes in groups for _ in range(int(nodes or 1))]
    return max([1, _counted_on_node, *told, *by_node[_number("SLURM_NODEID") or 0 :][:1]])


def has_fenicsx() -> bool:
    """Whether DOLFINx is installed. It is not imported, which takes a second."""
    found = importlib.util.find_spec
    return bool(found("dolfinx_solver") or (found("dolfinx") and found("slepc4py")))


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control group and of all those above it, in version 1 and in version 2."""
    try:
        groups = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_PROCESS / "mountinfo").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        for _, _, _, root, place, *_, kind, _, options in mounts:
            first = kind == "cgroup" and controller in controllers.split(",") and controller in options.split(",")
            if first or (kind == "cgroup2" and not controllers):
                # In a container, the mount's root may be the group itself.
                inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                yield from (Path(place) / part for part in (inner, *inner.parents))


def _shares(controller: str, *choices: tuple[str, ...]) -> Iterator[float]:
    """This rank's share of each limit. Some files hold a limit; or a quota, and its period. Others hold "max" or −1."""
    for folder in _control_groups(controller):
        for files in choices:
            with contextlib.suppress(OSError, ValueError):
                limit, *period = (int(word) for name in files for word in (folder / name).read_text().split())
                sharing = 1 if re.fullmatch(r"task_\d+", folder.name) else ranks_on_node()  # Slurm's, for one rank.
                yield limit / math.prod(period) / sharing if limit > 0 else math.inf


def usable_cores() -> int:
    """The cores that this process may use: its share, among the ranks on its machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = _shares("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return math.ceil(min(cores, (os.cpu_count() or cores) / ranks_on_node(), *quotas))


def usable_memory() -> float:
    """The bytes of memory that this process may use: its share, among the ranks on its machine."""
    memory = 8e9
    with contextlib.suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([memory / ranks_on_node(), *_shares("memory", ("memory.max",), ("memory.limit_in_bytes",))])
