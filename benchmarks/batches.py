"""What ranks, checkpoints and many paths cost.  python batches.py [PART]..."""

import re
import sys
import tempfile
import time
from pathlib import Path

from common import PROGRAM, STUDIES, choose, measured, settings

STUDY = STUDIES / "community-1d.toml"
MPIEXEC = Path(sys.executable).with_name("mpiexec")


def run(overrides, *launcher):
    with tempfile.TemporaryDirectory() as folder:
        return measured(*launcher, *PROGRAM, "run", STUDY, *settings(overrides), "-o", f"{folder}/a.nc", "--threads", 1)


def ranks():
    """the whole command, on a run of about a minute; three pairs in turn, as the machine drifts"""
    seconds = []
    for count in (1, 2) * 3:
        whole, _, summary = run({"run.paths": 160_000, "run.save": 5}, MPIEXEC, "-n", count)
        jumps, each = (
            float(text.replace(",", "")) for text in re.search(r"([\d,]+) jumps, at (\S+)", summary).groups()
        )
        print(f"  {count}: {whole:.1f} s, {each} µs a jump, {jumps * each / 1e6 / count / whole:.0%} of it in paths")
        seconds.append(whole)
    ratios = (f"{one / two:.2f}" for one, two in zip(seconds[::2], seconds[1::2], strict=True))
    print(f"  two ranks are {', '.join(ratios)} times as fast")


def timing(owner, name, clock=time.perf_counter):
    """Wrap a method, and return the list to which each call adds its seconds."""
    method, seconds = getattr(owner, name), []

    def timed(*arguments, **keys):
        began = clock()
        value = method(*arguments, **keys)
        seconds.append(clock() - began)
        return value

    setattr(owner, name, timed)
    return seconds


def checkpoints():
    """the time in writing and syncing the checkpoint, with 201 saved times a path"""
    import pdmp_fem
    from pdmp_fem.batch import journal, run

    adding, finishing = timing(journal.Journal, "add"), timing(run._Run, "_finish")
    with tempfile.TemporaryDirectory() as folder:
        result = pdmp_fem.load(STUDY, {"run.paths": 25_000}).run(f"{folder}/a.nc", threads=1)
    whole = result.seconds_elapsed
    print(f"  checkpoints {sum(adding) / whole:.1%} of {whole:.0f} s; writing the result {sum(finishing) / whole:.1%}")


def memory():
    """peak memory of the command"""
    few, many = (run({"run.paths": paths, "run.until": 1, "run.save": 0.1})[1] for paths in (10**5, 10**6))
    print(f"  100,000 paths {few:.3f} GB, a million {many:.3f} GB: {many / few - 1:+.0%}")


def coordinator():
    """the processor time that rank 0 spends on a task of another rank"""
    print(measured(MPIEXEC, "-n", 2, sys.executable, __file__, "serve")[2], end="")


def serve():
    import numpy as np

    import pdmp_fem
    from pdmp_fem.batch import dispatch

    # Only the calls that had something to do count: the polling between them costs the same for any number of ranks.
    costs, lengths = [], []
    handing, collecting = (timing(dispatch.Coordinator, name, time.thread_time) for name in ("_hand_out", "_collect"))
    take = dispatch.Coordinator._take

    def noting(self, rank, report):
        if rank and report.receipt and report.receipt.paths:
            costs.append((len(collecting), len(handing)))
            lengths.append(report.receipt.seconds)
        take(self, rank, report)

    dispatch.Coordinator._take = noting
    path = Path(tempfile.gettempdir(), "pdmp-fem-coordinator.nc")
    pdmp_fem.load(STUDY, {"run.paths": 40_000}).run(path, overwrite=True)
    if costs:
        path.unlink()
        cost = np.median([collecting[c] + handing[h] for c, h in costs if h < len(handing)])
        length = np.median(lengths)
        print(f"  {1e6 * cost:.0f} µs for a task of {length:.2f} s: an estimated {length / cost:,.0f} ranks")


if __name__ == "__main__" and sys.argv[1:] == ["serve"]:
    serve()
elif __name__ == "__main__":
    choose({part.__name__: part for part in (ranks, checkpoints, memory, coordinator)})
