"""The prey states that a thread has met, and those that a path has kept within."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline
from pdmp_fem.compiled.lanes import WIDTH, aligned, load, padded, store

_BYTES = 192 * 2**20


class StateCache(NamedTuple):
    """A hash table with one row of numbers for each state. When it is full it starts afresh."""

    places: Integers  # Row + 1, or 0 where empty.
    counts: Integers
    rows: Floats
    filled: Integers

    def pin(self, row: int) -> int:
        """Copy a row to the spare last one, and return that one's number.

        A stored state needs its own row: computed again on another machine, an eigenvector might change its sign.
        """
        self.rows[-1] = self.rows[row]
        return len(self.rows) - 1


def capacity(width: int) -> int:
    """How many rows of this length a cache holds."""
    return int(np.clip(_BYTES // (8 * width), 4, 2**17))


def make_cache(types: int, width: int) -> StateCache:
    rows = capacity(width + types)
    places, counts = np.zeros(2 ** (2 * rows).bit_length(), np.int64), np.zeros((rows, types), np.int64)
    return StateCache(places, counts, aligned(rows + 1, padded(width)), np.zeros(1, np.int64))


@inline
def find(cache: StateCache, counts: Integers) -> tuple[int, bool]:
    """The state's row, and whether it is new, so that the caller must fill it."""
    key = np.uint64(0)
    for i in range(len(counts)):
        key = (key + np.uint64(counts[i])) * np.uint64(0x9E3779B97F4A7C15)
    mask = len(cache.places) - 1
    place = home = np.int64(key >> np.uint64(40)) & mask
    while cache.places[place]:
        row, differs = cache.places[place] - 1, 0
        for i in range(len(counts)):
            differs |= cache.counts[row, i] ^ counts[i]
        if not differs:
            return row, False
        place = (place + 1) & mask
    if cache.filled[0] == len(cache.counts):
        cache.places[:] = 0
        cache.filled[0], place = 0, home
    row = cache.filled[0]
    cache.filled[0] = cache.places[place] = row + 1
    for i in range(len(counts)):
        cache.counts[row, i] = counts[i]
    return row, True


@inline
def pin(cache: StateCache, row: int) -> int:
    """`StateCache.pin`, in a kernel."""
    spare, width = len(cache.rows) - 1, cache.rows.shape[1]
    for k in range(0, width if row != spare else 0, WIDTH):
        store(cache.rows, spare * width + k, load(cache.rows, row * width + k))
    return spare


class Range(NamedTuple):
    """The least and greatest count of each type: as a basis covers them, and as the present path has had them."""

    covered: Floats
    seen: Floats


@inline
def restart_range(span: Range) -> None:
    span.seen[0] = np.inf
    span.seen[1] = -np.inf


@inline
def note_counts(span: Range, counts: Integers) -> bool:
    """Whether these counts are covered."""
    inside = True
    for i in range(len(counts)):
        span.seen[0, i], span.seen[1, i] = min(span.seen[0, i], counts[i]), max(span.seen[1, i], counts[i])
        inside &= span.covered[0, i] <= counts[i] <= span.covered[1, i]
    return inside


@inline
def report_range(span: Range, out: Floats) -> None:
    """Into the end of `out`: the least counts, then the greatest."""
    types = span.seen.shape[1]
    for i in range(types):
        out[len(out) - 2 * types + i], out[len(out) - types + i] = span.seen[0, i], span.seen[1, i]
