"""What is asked of an event loop, and how a path can end."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline

STATUSES = ("finished", "stopped", "absorbed", "max_jumps")
RUNNING = -1
FINISHED, STOPPED, ABSORBED, TOO_MANY_JUMPS, UNTRUSTED, HALTED, FAILED, OUT_OF_ROOM = range(8)


class Request(NamedTuple):
    """Another thread can set halt[0] to 1, to end as soon as there is a path to show, or to 2, to end at once."""

    seed: int
    first: int
    shown: int  # Paths that the caller already has.
    halt: Integers


@inline
def halted(request: Request, row: int) -> bool:
    return bool(request.halt[0] > (request.shown + row == 0))


class Ends(NamedTuple):
    """A row for each path."""

    jumps: Integers
    status: Integers
    end_time: Floats
    tallies: Floats  # Whatever the model adds up over the paths.


class Timetable(NamedTuple):
    """A time is saved once the path is past its `due` time, a few rounding errors later: so after any jump there."""

    times: Floats
    due: Floats  # With an infinite one last.
    until: float
    horizon: float  # `until` when it is due, and finite.
    max_jumps: int


@inline
def note_end(timetable: Timetable, ends: Ends, row: int, status: int, time: float, jumps: int) -> None:
    ends.status[row] = ABSORBED if status == FINISHED and timetable.until == np.inf else status
    ends.end_time[row], ends.jumps[row] = min(time, timetable.until), jumps


def new_ends(paths: int, tallies: int = 0) -> Ends:
    return Ends(np.zeros(paths, np.int64), np.zeros(paths, np.int64), np.zeros(paths), np.zeros((paths, tallies)))
