"""Splitting and merging weighted particles, so that some are kept at every distance from the stop.

A particle's *depth* is −log of the weight whose score is higher. Bins are equal steps of depth, so they follow the
particles, whatever the score's scale. Each bin keeps its weight, and each particle its expected weight: that makes the
estimates unbiased for any bins and any intervals, however they were chosen from the past (Zhang and others, 2010).
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.compiled.kernels import inline, on_demand
from pdmp_fem.jumps.streams import Stream, new_stream, uniform

_NARROWEST = 0.7  # Of a bin, in depth.
_LEAST = 12  # Particles in a bin, on average.
_BY_WEIGHT = 0.2  # The share of the particles that goes to the bins by their weight, and not equally.
_MOST_LOST = 0.15  # The share of the weight, or of the particles, that one interval should stop.


class Particles(NamedTuple):
    """One system. Particle i of the next interval is a copy of parents[i]. One that has stopped has the weight 0."""

    now: Any
    stream: Stream
    weights: Floats
    scores: Floats
    depths: Floats  # When it was last resampled.
    parents: Integers
    extremes: Floats  # The least and the greatest of each tally.
    flagged: Floats  # For each tally, the chance of having stopped with it out of its bounds.


class Scratch(NamedTuple):
    order: Integers  # (copy, place)
    numbers: Floats  # (depth or weight, place)
    bins: Floats  # (first place or weight, bin)


def new_particles(size: int, tallies: int) -> tuple[Particles, Scratch]:
    """`survival` is a logarithm, and `decay` is what it has fallen by since that was last set to 0.

    An interval runs from `time` to `end`. Its particles from `next` on are yet to go, and that one may be `midway`.
    """
    floats, flags = "time end interval longest survival decay stopped lost", "started planned midway"
    now = new_record(floats, "count next side key opened jumps", flags)
    particles = Particles(
        now, new_stream(), *np.zeros((3, size)), np.zeros(size, np.int64), np.zeros((2, tallies)), np.zeros(tallies)
    )  # type: ignore[call-arg]
    return particles, Scratch(np.zeros((2, size), np.int64), np.zeros((2, size)), np.zeros((2, size + 1)))


@inline
def _sort(scores: Floats, order: Integers, count: int) -> int:
    """Merge sort of the particles in order[0], by falling score. Returns the row that holds them."""
    side, width = 0, 1
    while width < count:
        source, target = order[side], order[1 - side]
        for start in range(0, count, 2 * width):
            i, j = start, min(start + width, count)
            middle, end = j, min(start + 2 * width, count)
            for k in range(start, end):
                left = j == end or (i < middle and scores[source[i]] >= scores[source[j]])
                target[k], i, j = source[i if left else j], i + left, j + (not left)
        side, width = 1 - side, 2 * width
    return side


@inline
def _depths(particles: Particles, order: Integers, count: int, depths: Floats) -> None:
    """Each place's depth, at the middle of those with its score."""
    first, above = 0, 0.0
    while first < count:
        last, weight = first, 0.0
        while last < count and particles.scores[order[last]] == particles.scores[order[first]]:
            last, weight = last + 1, weight + particles.weights[order[last]]
        depth = -np.log(above + weight / 2)
        for k in range(first, last):
            depths[k] = depth
        first, above = last, above + weight


@inline
def _adapt_interval(particles: Particles, order: Integers, count: int, depths: Floats, width: float) -> None:
    """Aim at intervals in which a particle moves by about one bin, and few stop."""
    now, moved = particles.now, 0.0
    for k in range(count):
        moved += min((depths[k] - particles.depths[order[k]]) ** 2, 9 * width**2)
    excess = max(moved / count / (1.3 * width) ** 2, max(now.lost, 1 - count / now.count) / _MOST_LOST)
    now.interval = min(max(now.interval * min(max(excess**-0.5, 0.5), 1.5), 1e-6 * now.longest), now.longest)


@on_demand
def resample(particles: Particles, scratch: Scratch) -> None:
    """Choose the next interval, and its particles' parents and weights: systematically, in each bin, by score."""
    size, count, depths, weights = len(particles.weights), 0, scratch.numbers[0], scratch.numbers[1]
    for i in range(particles.now.count):
        scratch.order[0, count], count = i, count + (particles.weights[i] > 0)
    order = scratch.order[_sort(particles.scores, scratch.order, count)]
    _depths(particles, order, count, depths)
    width, bins = max(_NARROWEST, depths[0] / max(size // _LEAST, 2)), 0
    _adapt_interval(particles, order, count, depths, width)
    for k in range(count):
        weights[k] = particles.weights[order[k]]
        if k == 0 or (np.floor(depths[k] / width) != np.floor(depths[k - 1] / width) and bins < size):
            scratch.bins[0, bins], scratch.bins[1, bins], bins = k, 0.0, bins + 1
        scratch.bins[1, bins - 1] += weights[k]
    scratch.bins[0, bins], made, due = count, 0, 0.0
    for b in range(bins):
        first, last, weight = int(scratch.bins[0, b]), int(scratch.bins[0, b + 1]) - 1, scratch.bins[1, b]
        due += 1 + (size - bins) * ((1 - _BY_WEIGHT) / bins + _BY_WEIGHT * weight)
        copies = min(max(int(due + 0.5) - made, 1), size - made - (bins - 1 - b))
        level = uniform(particles.stream) * weight / copies - weights[first]
        for i in range(made, made + copies):
            while level > 0 and first < last:
                first, level = first + 1, level - weights[first + 1]
            particles.parents[i], particles.weights[i], particles.depths[i] = (
                order[first],
                weight / copies,
                depths[first],
            )
            level += weight / copies
        made += copies
    particles.now.count = made
