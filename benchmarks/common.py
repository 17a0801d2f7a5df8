"""What the benchmarks share. Import it first: it keeps BLAS to one thread."""

import os
import subprocess
import sys
import time
from pathlib import Path

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[name] = "1"

STUDIES = Path(__file__).parent / "studies"
STARTERS = Path(__file__).parents[1] / "pdmp_fem/study/starters"
PROGRAM = [sys.executable, "-m", "pdmp_fem"]


# A child's peak memory starts at its parent's, so a small process stands between.
WATCHER = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run(sys.argv[1:], check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6)
"""


def measured(*command):
    """A command's seconds, its peak memory in GB, and what it printed."""
    *lines, last = subprocess.check_output([sys.executable, "-c", WATCHER, *map(str, command)], text=True).splitlines(
        True
    )
    return *map(float, last.split()), "".join(lines)


def best_of(count, work):
    """The least seconds that it took, and what it returned."""
    seconds = []
    for _ in range(count):
        began, value = time.perf_counter(), work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), value


def settings(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def choose(parts):
    """Run the parts named on the command line, or all."""
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
