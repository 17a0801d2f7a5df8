"""What the benchmarks share. Import it first: it keeps BLAS to one thread."""

import os
import subprocess
import sys
import time
from functools import partial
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


def in_turn(rounds, runs):
    """The least seconds that each took, and what it returned. They take turns, so that drift reaches them all."""
    best = {}
    for _ in range(rounds):
        for name, run in runs.items():
            began, value = time.perf_counter(), run()
            best[name] = min(time.perf_counter() - began, best.get(name, [1e9])[0]), value
    return best


def against_rebop(study, peer, counts, until):
    """rebop does not count its events, so they are taken to be as many as ours. It has its better storage."""
    runs = {sparse: partial(peer.run, counts, tmax=until, nb_steps=1, rng=1, sparse=sparse) for sparse in (False, True)}
    timed = in_turn(5, runs | {"ours": partial(study.run, threads=1)})
    (ours, result), theirs = timed["ours"], min(timed[False][0], timed[True][0])
    each = 1e9 / int(result.jumps.sum())
    return f"ours {ours * each:.1f} ns, rebop {theirs * each:.1f} ns; ours costs {ours / theirs:.2f} times as much"


def settings(overrides):
    return [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]


def choose(parts):
    """Run the parts named on the command line, or all."""
    for name in sys.argv[1:] or parts:
        print(f"\n{name}: {parts[name].__doc__}", flush=True)
        parts[name]()
