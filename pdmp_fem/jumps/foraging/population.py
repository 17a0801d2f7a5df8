"""A foraging model as its kernels see it: the model, a path's state, and a thread's workspace."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.formulas.intervals import Programs
from pdmp_fem.jumps.foraging.durations import Specials
from pdmp_fem.jumps.priority_queue import PriorityQueue, new_queue
from pdmp_fem.jumps.sampler import Limits
from pdmp_fem.jumps.streams import Stream, new_stream

SEARCHING = 0  # The last state is handling, if there is any.
# How the end of a state follows the prey: not at all; through a bound over a band of counts; or count by count.
INDEPENDENT, BANDED, EVERY_COUNT = range(3)
# What was out of range.
KEYS = ("", "mean", "shape", "hazard", "birth", "death")
NO_FAULT, BAD_MEAN, BAD_SHAPE, BAD_HAZARD, BAD_BIRTH, BAD_DEATH = range(6)


class Model(NamedTuple):
    """The constants of foraging. Arrays are indexed by state. Formulas read the age, then the prey's density."""

    laws: Integers
    dependence: Integers
    ageless: NDArray[np.bool_]  # Whether births and deaths have constant rates.
    constants: Floats
    endings: Integers  # The mean and the shape, or the hazard.
    vitals: Integers  # The birth and the death rate.
    programs: Programs  # On intervals, for each state: the mean or the hazard; then births plus deaths.
    functions: Specials
    prey_scale: float
    predator_scale: float
    prey_birth: float
    prey_death: float
    prey: int
    predators: int
    limits: Limits
    edges: Floats  # Of the bins for ages.


# `ending` and `vital` are the ages of its next candidates. Each has the bound that it was drawn with: a rate, which
# is 0 if the bound merely runs out there, or a law's mean. One with a `narrowing` has its own band of prey counts.
_PREDATOR = np.dtype(
    [
        *((name, float) for name in ("since", "ending", "ending_bound", "vital", "vital_bound")),
        *((name, np.int64) for name in ("low", "high")),
        ("listed_at", np.int32),
        *((name, np.int16) for name in ("state", "narrowing")),
    ],
    align=True,
)
PREDATOR_BYTES = _PREDATOR.itemsize + 32


class Population(NamedTuple):
    """The state of a path."""

    now: Any
    stream: Stream
    tallies: Floats
    predators: Any
    queue: PriorityQueue
    listed: Integers  # Those with bands of their own.
    bands: Integers  # (state, low and high): the prey counts for which the others' bounds hold.
    least_means: Floats  # Over those bands.
    ages: Floats  # (time, state, bin): this path's predators.


class Work(NamedTuple):
    """The arguments and values of formulas; the series; and the `ages` of the paths that have ended, added up."""

    low: Floats
    high: Floats
    out: Floats
    series: Floats
    ages: Floats


def new_population(ages: Floats, capacity: int) -> Population:
    """An empty state, with capacity for this many predators, and for a histogram like `ages`."""
    now = new_record("time value age", "jumps prey searching listed fault state")
    individuals = np.zeros(capacity, _PREDATOR), new_queue(capacity), np.zeros(capacity, np.int64)
    bounds = np.zeros((2, 2), np.int64), np.zeros(2)
    return Population(now, new_stream(), np.zeros(0), *individuals, *bounds, np.zeros_like(ages))
