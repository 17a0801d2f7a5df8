"""The events of a run's first paths, which are found by running those paths again once all have ended.

A path depends on its seed alone, so this cannot change it, and a checkpoint need hold no events. They pass to the
store a part at a time, so memory is bounded however long a path is.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pdmp_fem.arrays import Integers
from pdmp_fem.batch.workers import sample_within
from pdmp_fem.compiling import clock
from pdmp_fem.errors import RunError, option
from pdmp_fem.models.job import Job
from pdmp_fem.results.piece import EVENT, POINT, Piece, Saved, Variable

_TRIAL_SECONDS = 0.5


def event_pieces(job: Job, setup: Piece, seed: int, parts: Sequence[Saved], wanted: int) -> Iterator[Piece]:
    """The events of one point's first `wanted` paths. `parts` are the pieces of all its paths, in order."""
    first = (saved.load() for saved in parts if saved.outline.paths.start < wanted)
    jumps = np.concatenate([piece.variables["jumps"].values[0] for piece in first])[:wanted]
    starts, again, written = np.cumsum([0, *jumps.tolist()]), list[Integers](), 0
    for events in job.events(setup, seed, wanted):
        again.append(events.ended)
        # A path that goes back to a restart point gives some of its events a second time, and the later ones count.
        (kept,) = np.nonzero(events.numbers < jumps[events.paths])
        places = starts[events.paths[kept]] + events.numbers[kept]
        for run in np.split(np.arange(len(kept)), np.flatnonzero(np.diff(places) != 1) + 1):
            if len(run) or not (written or starts[-1]):
                variables = {
                    name: Variable((POINT, EVENT), values[kept[run]][None], about)
                    for name, (values, about) in events.columns.items()
                }
                yield Piece("events", setup.points, variables, {EVENT: int(places[run[0]]) if len(run) else 0})
                written += 1
    if not np.array_equal(np.concatenate(again), jumps):
        raise RunError(
            "run.events: a path did not repeat, as it was first run by another release or on another kind of machine. "
            f"Go on with {option('resume')} and run.events = 0, or start afresh with {option('overwrite')}."
        )


def event_bytes(job: Job, setup: Piece, seed: int, wanted: int, may_stop: bool) -> float:
    """The size of one point's events, estimated from a short trial. Paths that may stop count as far as it saw them."""
    row = sum(values.itemsize for values, _ in next(job.events(setup, seed, 0)).columns.values())
    done, jumps, began = 0, 0.0, clock()
    while done < wanted and (left := began + _TRIAL_SECONDS - clock()) > 0:
        piece = sample_within(job, setup, seed, range(done, min(2 * done + 1, wanted)), left)
        if piece.paths:
            done, jumps = piece.paths.stop, jumps + piece.variables["jumps"].values.sum()
        elif not done:
            share = 1.0 if may_stop else piece.facts["progress"] or 1.0
            return row * wanted * piece.facts["jumps"] / share
    return row * wanted * jumps / max(done, 1)
