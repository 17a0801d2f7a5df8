"""Where the series of paths are saved. Every event loop, and every flow that saves within a step, writes to one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline

# A time is saved once the path is this much past it, so that it shows any jump that rounding has put just after it.
LATE = 1 + 1e-15
PATH, SAVED = range(2)


class Recorder(NamedTuple):
    """`cursor` holds the row of the path that is running, and how many of its times are saved."""

    times: Floats
    due: Floats  # Each time, a little late; and last, infinity.
    series: Floats  # (path, time, series)
    cursor: Integers
    function: int  # The compiled formulas of the series, with their `constants`, for a model that is made of formulas.
    constants: Floats


def new_recorder(times: Sequence[float], function: int = 0, constants: Floats | None = None) -> Recorder:
    """A recorder of these times, with no room for series yet."""
    saved, constants = np.array(times, float), np.zeros(0) if constants is None else constants
    due = np.append(saved * LATE, np.inf)
    return Recorder(saved, due, np.zeros((0, 0, 0)), np.zeros(2, np.int64), function, constants)


@inline
def next_due(recorder: Recorder) -> float:
    """The time past which a path must save again."""
    return recorder.due[recorder.cursor[SAVED]]
