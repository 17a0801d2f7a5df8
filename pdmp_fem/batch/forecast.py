"""What a run would take, from a short trial of it."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from pdmp_fem.batch.progress import readable_time
from pdmp_fem.batch.run import Order
from pdmp_fem.batch.workers import sample_within
from pdmp_fem.compiling import clock
from pdmp_fem.errors import readable_size
from pdmp_fem.machine import usable_cores
from pdmp_fem.models.job import Job
from pdmp_fem.results.piece import Piece

_TRIAL_SECONDS, _LONGEST_TRIAL = 2.0, 8.0
_POINTS_TRIED = 3
_SLOW = 5.0  # Seconds. A shorter run needs no explaining.
_WRITING = 1e8  # Bytes a second, for the checkpoint and the result together.


class _Trial(NamedTuple):
    """One block's set-up and its seconds; the seconds for all its paths; and their mean number of jumps."""

    setup: Piece
    solving: float
    sampling: float = 0.0
    jumps: float = 0.0
    known: bool = True  # Else no path got far enough to tell, and `sampling` is a lower bound.


def forecast(order: Order, threads: int | None) -> Iterator[str]:
    """Lines to print as they come: the first need no computing. The times leave out compiling, which is then done."""
    job = order.job
    extent, points = job.check(), sum(map(len, job.blocks))
    swept = f" at each of {points:,} points of {', '.join(order.sweep)}" if order.sweep else ""
    yield f"The study is valid: {extent.description}"
    yield from (f"warning: {note.text}" for note in order.notes)
    yield f"Runs    {f'{job.paths:,} paths' if job.paths else 'one solution'}{swept}"
    serial = min(time.process_time(), 2.0)  # Starting up.
    if cheap := extent.trial_is_cheap:
        with threadpool_limits(1):
            began = clock()
            job.adopt(job.share(None))
            meshing = clock() - began
        extent = job.check()
    size = readable_size(extent.result_bytes)
    yield f"Result  {'about' if extent.exact else 'at least'} {size}, and as much again for the checkpoint"
    if not cheap or not extent.trial_is_cheap:
        rough = readable_time(extent.rough_seconds * points)
        yield f"Time    roughly {rough} on one core before any path, judging by the mesh's size alone"
        yield f"Cause   {job.slowness(None, False)}"
        return
    tried = np.unique(np.linspace(0, len(job.blocks) - 1, _POINTS_TRIED).round().astype(int))
    with threadpool_limits(1):
        trials = [_try(job, job.blocks[k], order.identity.seed or 0) for k in tried]
    cores, serial = threads or usable_cores(), serial + meshing + extent.result_bytes / _WRITING
    # The first trial also pays for imports, once.
    solving = float(np.mean([trial.solving for trial in trials[len(trials) > 1 :]])) * len(job.blocks)
    sampling = float(np.mean([trial.sampling for trial in trials])) * points
    seconds = serial + solving / min(cores, len(job.blocks)) + sampling / min(cores, max(1, job.paths * points))
    bound, computing = "about" if all(trial.known for trial in trials) else "more than", serial + solving + sampling
    yield (
        f"Time    {bound} {readable_time(seconds)} on {cores} core{'s' * (cores > 1)} like this one; "
        f"{readable_time(computing)} of computing in all"
    )
    if computing > _SLOW:
        each = f", at each of the sweep's {points:,} points" * (points > 1)
        yield f"Cause   {_cause(job, trials, sampling > meshing + solving)}{each}"


def _cause(job: Job, trials: Sequence[_Trial], sampling: bool) -> str:
    """Where most of the time goes, and the settings that decide it."""
    worst = max(trials, key=lambda trial: trial.sampling if sampling else trial.solving)
    reason = job.slowness(worst.setup, sampling)
    if not sampling:
        return reason
    text = f"run.paths = {job.paths:,}"
    if worst.jumps:
        each = 1e6 * worst.sampling / job.paths / worst.jumps
        text += f", each of {worst.jumps:,.0f} jumps by run.until, at {each:.2g} µs a jump"
    return f"{reason}; and {text}" if reason else text


def _try(job: Job, block: Sequence[int], seed: int) -> _Trial:
    began = clock()
    setup = job.solve(block, None)
    trial = _Trial(setup, clock() - began)
    # The first paths fill the caches, so the pace is that of the last range to finish. A long set-up has large caches.
    done, pace, began, jumps = 0, None, clock(), list[float]()
    allowed = float(np.clip(trial.solving / 2, _TRIAL_SECONDS, _LONGEST_TRIAL))
    while done < job.paths and (left := began + allowed - (start := clock())) > 0:
        piece = sample_within(job, setup, seed, range(done, min(2 * done + 1, job.paths)), left)
        if piece.paths:
            done, pace = piece.paths.stop, (clock() - start) / len(piece.paths)
            jumps += piece.variables["jumps"].values.ravel().tolist()
        elif pace is None and piece.facts["progress"]:
            pace = (clock() - start) / piece.facts["progress"]
    sampling = (clock() - began) * bool(done) + (job.paths - done) * (pace or allowed)
    return trial._replace(
        sampling=sampling, jumps=float(np.mean(jumps or [0])), known=pace is not None or not job.paths
    )
