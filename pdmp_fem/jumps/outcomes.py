"""What is asked of an event loop, and what comes of it."""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers

STATUSES = ("finished", "stopped", "absorbed", "max_jumps")
RUNNING = -1
# A path ends with one of the first four. With the others it is in mid-course, and returns to Python.
FINISHED, STOPPED, ABSORBED, TOO_MANY_JUMPS, PAUSED, FAILED, NEEDS_CAPACITY, UNTRUSTED, RESTART_POINT = range(9)
BAD_SCORE = 9
# How a request's first path begins: at time 0, as a new path or for a second time; or from the present state, with
# that state's random stream or with a new one.
NEW, REPLAY, RESUME, BRANCH = range(4)


class Request(NamedTuple):
    """The paths from number `first` on.

    A path pauses at its first event or step that ends at `until` or later; or once another thread sets halt[0] to 1.
    """

    seed: int = 0
    first: int = 0
    halt: Integers = np.zeros(1, np.int64)
    until: float = math.inf


class Paths(NamedTuple):
    """Paths that have ended, one a row."""

    series: Floats  # (path, time, series)
    jumps: Integers
    status: Integers
    end_time: Floats
    tallies: Floats  # Whatever the model adds up over the paths.
    coordinates: Floats = np.zeros((0, 0, 0))  # Of a density, in its flow's basis: (path, time, coordinate).

    def select(self, rows: slice) -> "Paths":
        return Paths._make(part[rows] for part in self)
