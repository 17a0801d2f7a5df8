"""Where the series of paths are saved. Every event loop, and every flow that saves within a step, writes to one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline

# A time is saved once the path is this much past it, so that it shows any jump that rounding has put just after it.
LATE = 1 + 1e-15
PATH, SAVED = range(2)
# An event's row starts with these. Its `NUMBER` counts its path's jumps from 0, and its `KIND` is the model's own code.
EVENT_PATH, NUMBER, TIME, KIND, SERIES = range(5)


class EventLog(NamedTuple):
    """Rows for events, of which there are none unless a run is recording.

    `cursor` holds the number of the path that is running, and how many rows are filled. Once `limit` are, `full` is
    set to 1: as a request's `halt`, it pauses the path. The other rows are for the jumps that come before the pause.
    """

    rows: Floats
    cursor: Integers
    full: Integers
    limit: int


def new_event_log(limit: int = 0, spare: int = 0, series: int = 0) -> EventLog:
    return EventLog(np.empty((limit + spare, SERIES + series)), np.zeros(2, np.int64), np.zeros(1, np.int64), limit)


@inline
def add_event(log: EventLog, jumps: int, time: float, kind: int) -> int:
    """Add the event that has brought its path to this many jumps, and return its row, whose series are to be filled."""
    number = min(log.cursor[SAVED], len(log.rows) - 1)
    row = log.rows[number]
    row[EVENT_PATH], row[NUMBER], row[TIME], row[KIND] = log.cursor[PATH], jumps - 1, time, kind
    log.cursor[SAVED] += 1
    log.full[0] = log.cursor[SAVED] >= log.limit
    return int(number)


class Recorder(NamedTuple):
    """`cursor` holds the row of the path that is running, and how many of its times are saved."""

    times: Floats
    due: Floats  # Each time, a little late; and last, infinity.
    series: Floats  # (path, time, series)
    cursor: Integers
    function: int  # The compiled formulas of the series, with their `constants`, for a model that is made of formulas.
    constants: Floats
    events: EventLog


def new_recorder(times: Sequence[float], function: int = 0, constants: Floats | None = None) -> Recorder:
    """A recorder of these times, with no room for series yet."""
    saved, constants = np.array(times, float), np.zeros(0) if constants is None else constants
    due = np.append(saved * LATE, np.inf)
    return Recorder(saved, due, np.zeros((0, 0, 0)), np.zeros(2, np.int64), function, constants, new_event_log())


@inline
def next_due(recorder: Recorder) -> float:
    """The time past which a path must save again."""
    return recorder.due[recorder.cursor[SAVED]]
