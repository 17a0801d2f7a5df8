"""An indexed priority queue (Gibson and Bruck): a heap of times, four to a node, any of which can be changed."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, kernel


class PriorityQueue(NamedTuple):
    """A heap of event times. `owners[0]` is next; past the first `size[0]` owners come the numbers that are free."""

    times: Floats
    owners: Integers
    places: Integers
    size: Integers


def new_queue(capacity: int) -> PriorityQueue:
    return PriorityQueue(np.zeros(capacity), np.arange(capacity), np.arange(capacity), np.zeros(1, np.int64))


@inline
def _put(queue: PriorityQueue, place: int, owner: int, time: float) -> None:
    queue.times[place], queue.owners[place], queue.places[owner] = time, owner, place


@kernel
def clear(queue: PriorityQueue) -> None:
    queue.size[0] = 0
    for place in range(len(queue.times)):
        _put(queue, place, place, np.inf)


@kernel
def reschedule(queue: PriorityQueue, owner: int, time: float) -> None:
    """Change an owner's time, and restore the heap's order."""
    times, place, size = queue.times, queue.places[owner], queue.size[0]
    while place > 0 and time < times[(place - 1) >> 2]:
        parent = (place - 1) >> 2
        _put(queue, place, queue.owners[parent], times[parent])
        place = parent
    while 4 * place + 1 < size:
        child = 4 * place + 1
        for other in range(child + 1, min(child + 4, size)):
            child = other if times[other] < times[child] else child
        if not times[child] < time:
            break
        _put(queue, place, queue.owners[child], times[child])
        place = child
    _put(queue, place, owner, time)


@inline
def insert(queue: PriorityQueue) -> int:
    """Add an owner with an infinite time, and return its number. The queue must not be full."""
    queue.times[queue.size[0]] = np.inf
    queue.size[0] += 1
    return int(queue.owners[queue.size[0] - 1])


@kernel
def remove(queue: PriorityQueue, owner: int) -> None:
    queue.size[0] -= 1
    last, place = queue.size[0], queue.places[owner]
    other, time = queue.owners[last], queue.times[last]
    _put(queue, place, other, time)
    _put(queue, last, owner, np.inf)
    if other != owner:
        reschedule(queue, other, time)
