"""Jumps at set times. Steps end there, so the times are hit exactly."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, kernel, on_demand

# A step that was aimed at a time may end this much short of it, by rounding.
EARLY = 1 - 5e-16
_POWERS = np.array([float(f"1e{power}") for power in range(309)])


class Timetable(NamedTuple):
    """For each forced jump, its period or 0; and its rising `times`, from starts[k] to starts[k + 1]."""

    periods: Floats
    starts: Integers
    times: Floats
    until: float
    used: bool


def timetable(periods: Sequence[float], times: Sequence[Sequence[float]], until: float) -> Timetable:
    starts, listed = np.cumsum([0, *map(len, times)]), np.concatenate([[], *times])
    return Timetable(np.array(periods, float), starts, listed, float(until), bool(any(periods) or len(listed)))


@inline
def _twelve_digits(time: float) -> float:
    places = 11 - int(np.floor(np.log10(time)))
    scale = _POWERS[min(abs(places), 308)]
    return np.rint(time * scale) / scale if places >= 0 else np.rint(time / scale) * scale


@kernel
def _following(table: Timetable, k: int, time: float) -> float:
    """The jump's first time after this one, or infinity."""
    period, low, high = table.periods[k], table.starts[k], table.starts[k + 1]
    if period:
        first = max(np.floor(time / period) - 1, 1.0)
        for later in range(4):
            multiple = (first + later) * period
            # The last saved time is not rounded either.
            due = table.until if abs(multiple / table.until - 1) < 1e-14 else _twelve_digits(multiple)
            if due > time:
                return due
        return (first + 4) * period
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if table.times[middle] <= time else (low, middle)
    return table.times[low] if low < table.starts[k + 1] else np.inf


@on_demand
def mark_due(table: Timetable, pending: NDArray[np.bool_], time: float) -> float:
    """Mark the jumps whose time this is, and return the next time of any."""
    following = np.inf
    for k in range(len(pending)):
        if table.periods[k] or table.starts[k] < table.starts[k + 1]:
            pending[k] |= _following(table, k, np.nextafter(time, -1.0)) == time
            following = min(following, _following(table, k, time))
    return following
