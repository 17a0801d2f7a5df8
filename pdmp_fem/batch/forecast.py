"""What a run would take, from a short trial of it."""

import threading
import time
from collections.abc import Iterator, Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from pdmp_fem.batch.progress import readable_time
from pdmp_fem.batch.run import Order
from pdmp_fem.errors import readable_size
from pdmp_fem.machine import usable_cores
from pdmp_fem.models.job import Job
from pdmp_fem.results.piece import Piece

_TRIAL_SECONDS = 2.0
_POINTS_TRIED = 3


def forecast(order: Order, threads: int | None) -> Iterator[str]:
    """Lines to print as they come: the first need no computing."""
    job = order.job
    extent, points = job.check(), sum(map(len, job.blocks))
    swept = f" at each of {points:,} points of {', '.join(order.sweep)}" if order.sweep else ""
    yield f"The study is valid: {extent.description}"
    yield from (f"warning: {note.text}" for note in order.notes)
    yield f"Runs    {f'{job.paths:,} paths' if job.paths else 'one solution'}{swept}"
    if extent.trial_is_cheap:
        with threadpool_limits(1):
            began = time.monotonic()
            job.adopt(job.share(None))
            serial = time.monotonic() - began
        extent = job.check()
    size = readable_size(extent.result_bytes)
    yield f"Result  {'about' if extent.exact else 'at least'} {size}, and as much again for the checkpoint"
    if not extent.trial_is_cheap:
        rough = readable_time(extent.rough_seconds * points)
        yield f"Time    roughly {rough} on one core before any path, judging by the mesh's size alone"
        return
    tried = np.unique(np.linspace(0, len(job.blocks) - 1, _POINTS_TRIED).round().astype(int))
    with threadpool_limits(1):
        trials = [_try(job, job.blocks[k], order.identity.seed or 0) for k in tried]
    cores = threads or usable_cores()
    # The first trial also pays for imports and compiling, once.
    solving = float(np.mean([trial[0] for trial in trials[len(trials) > 1 :]])) * len(job.blocks)
    sampling = float(np.mean([trial[1] for trial in trials])) * job.paths * points
    seconds = serial + solving / min(cores, len(job.blocks)) + sampling / min(cores, max(1, job.paths * points))
    bound = "about" if all(trial[2] for trial in trials) else "more than"
    yield (
        f"Time    {bound} {readable_time(seconds)} on {cores} core{'s' * (cores > 1)} like this one; "
        f"{readable_time(serial + solving + sampling)} of computing in all"
    )


def _try(job: Job, block: Sequence[int], seed: int) -> tuple[float, float, bool]:
    """The seconds for the block and for a path, and whether the trial got far enough to tell."""
    began = time.monotonic()
    setup = job.solve(block, None)
    solving = time.monotonic() - began
    if not job.paths:
        return solving, 0.0, True
    # The first paths fill the caches, so the pace is that of the last range to finish.
    done, pace, deadline = 0, None, time.monotonic() + _TRIAL_SECONDS
    while done < job.paths and (left := deadline - time.monotonic()) > 0:
        began = time.monotonic()
        piece = _sample_within(job, setup, seed, range(done, min(2 * done + 1, job.paths)), left)
        if piece.paths:
            done, pace = piece.paths.stop, (time.monotonic() - began) / len(piece.paths)
        elif pace is None and piece.facts["progress"]:
            pace = (time.monotonic() - began) / piece.facts["progress"]
    return solving, pace or _TRIAL_SECONDS, pace is not None


def _sample_within(job: Job, setup: Piece, seed: int, paths: range, seconds: float) -> Piece:
    halt = np.zeros(1, np.int64)
    timer = threading.Timer(seconds, halt.fill, [1])
    timer.start()
    try:
        return job.sample(setup, seed, paths, halt)
    finally:
        timer.cancel()
