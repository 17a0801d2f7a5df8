"""What the benchmarks share. Import it first: it keeps BLAS to one thread."""

import os
import subprocess
import sys
import time
from pathlib import Path

for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ[name] = "1"

STUDIES = Path(__file__).parent / "studies"
PROGRAM = [sys.executable, "-m", "pdmp_fem"]


def measured(*command):
    """A command's seconds, its peak memory in GB, and what it printed."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as process:
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {command}")
    return time.perf_counter() - began, usage.ru_maxrss / 1e6, printed


def settings(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def choose(parts):
    """Run the parts named on the command line, or all."""
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
