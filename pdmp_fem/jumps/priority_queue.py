"""Who is next: a heap of times, four to a node, in which anyone's time can be changed."""

from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline, kernel


class Agenda(NamedTuple):
    """`owners[0]` is next. Past the first `size[0]` owners come the numbers that are free."""

    times: Floats
    owners: Integers
    places: Integers
    size: Integers


def new_agenda(room: int) -> Agenda:
    return Agenda(np.zeros(room), np.arange(room), np.arange(room), np.zeros(1, np.int64))


@inline
def _put(agenda: Agenda, place: int, owner: int, time: float) -> None:
    agenda.times[place], agenda.owners[place], agenda.places[owner] = time, owner, place


@kernel
def clear(agenda: Agenda) -> None:
    agenda.size[0] = 0
    for place in range(len(agenda.times)):
        _put(agenda, place, place, np.inf)


@kernel
def reschedule(agenda: Agenda, owner: int, time: float) -> None:
    times, place, size = agenda.times, agenda.places[owner], agenda.size[0]
    while place > 0 and time < times[(place - 1) >> 2]:
        parent = (place - 1) >> 2
        _put(agenda, place, agenda.owners[parent], times[parent])
        place = parent
    while 4 * place + 1 < size:
        child = 4 * place + 1
        for other in range(child + 1, min(child + 4, size)):
            child = other if times[other] < times[child] else child
        if not times[child] < time:
            break
        _put(agenda, place, agenda.owners[child], times[child])
        place = child
    _put(agenda, place, owner, time)


@inline
def enrol(agenda: Agenda) -> int:
    """A free number, with no time yet. There must be room."""
    agenda.times[agenda.size[0]] = np.inf
    agenda.size[0] += 1
    return int(agenda.owners[agenda.size[0] - 1])


@kernel
def dismiss(agenda: Agenda, owner: int) -> None:
    agenda.size[0] -= 1
    last, place = agenda.size[0], agenda.places[owner]
    other, time = agenda.owners[last], agenda.times[last]
    _put(agenda, place, other, time)
    _put(agenda, last, owner, np.inf)
    if other != owner:
        reschedule(agenda, other, time)
