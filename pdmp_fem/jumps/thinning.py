"""Births and deaths coupled to a density: exact jump times by thinning (Lewis and Shedler, 1979).

Candidates come at a rate that bounds the true one until the next jump. One that falls among the constant rates is a
jump, and needs no evaluation of the flow. The others are deaths by predation, with the chance that the flow gives.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers, new_record
from pdmp_fem.compiled.kernels import implements, inline, kernel
from pdmp_fem.flows import interface
from pdmp_fem.flows.handle import Handle, handle_of
from pdmp_fem.flows.recorder import SERIES, add_event
from pdmp_fem.jumps.birth_death import BirthDeath, pick, steady_rates
from pdmp_fem.jumps.outcomes import FINISHED, PAUSED, RESTART_POINT, RUNNING, UNTRUSTED
from pdmp_fem.jumps.sampler import Limits, Sampler, advance, detach, initialise, observe, pauses, wait_for
from pdmp_fem.jumps.streams import Stream, exponential, new_stream, uniform

# After this many rejections the flow is advanced and bounded afresh.
_REJECTIONS = 16
_NO_JUMP = -1


class Model(NamedTuple):
    """A `strict` path returns `UNTRUSTED` once its flow is, and `RESTART_POINT` after every `spacing` jumps."""

    chain: BirthDeath
    initial: Integers
    limits: Limits
    strict: bool = False
    spacing: int = 1  # A power of two.


class State(NamedTuple):
    """The prey. The rest of a path's state is its flow's."""

    now: Any
    stream: Stream
    tallies: Floats  # The flow's.
    counts: Integers


class Work(NamedTuple):
    """The flow, the partial sums of the constant rates, and the pressures."""

    flow: Handle
    cumulative: Floats
    pressures: Floats


class Thinning(Sampler):
    """It saves the counts, the flow's observables, and then any coordinates of the density that there is room for."""


def allocate(flow: Any, types: int) -> tuple[State, Work]:
    """A state and a workspace. The caller must keep the flow alive."""
    tallies, counts = np.zeros(interface.TALLIES + 2 * types), np.zeros(types, np.int64)
    work = Work(handle_of(flow), np.zeros(2 * types), np.zeros(types))
    return State(new_record("time", "jumps"), new_stream(), tallies, counts), work


@inline
def _predation(work: Work, counts: Integers, wait: float, level: float) -> tuple[int, float]:
    """The death that a candidate at this level is, if any; and the whole rate of predation."""
    interface.pressures(work.flow, wait, work.pressures)
    channel, rate, types = _NO_JUMP, 0.0, len(counts)
    for i in range(types):
        rate += counts[i] * max(work.pressures[i], 0.0)
        channel = types + i if channel == _NO_JUMP and level < rate else channel
    return channel, rate


@inline
def _next_jump(model: Model, state: State, work: Work) -> tuple[float, int]:
    """The wait for the next jump, and its channel; or how far there is no jump."""
    mortal, horizon = steady_rates(model.chain, state.counts, work.cumulative), model.limits.horizon
    bound = interface.predation_bound(work.flow, state.counts) if mortal else 0.0
    steady, wait, channel = work.cumulative[len(work.cumulative) - 1], 0.0, _NO_JUMP
    for _ in range(_REJECTIONS):
        wait += exponential(state.stream) / (steady + bound)
        level = uniform(state.stream) * (steady + bound)
        if not state.now.time + wait <= horizon:
            break
        if level < steady:
            return wait, pick(work.cumulative, level)
        channel, rate = _predation(work, state.counts, wait, level - steady)
        state.tallies[interface.BOUND_PASSED] += rate > bound
        if channel != _NO_JUMP:
            break
    return wait, channel


@kernel
def _run(sampler: Sampler) -> int:
    model = sampler.model
    state = sampler.state
    flow = sampler.work.flow
    now = sampler.state.now
    counts = sampler.state.counts
    types, status = len(counts), RUNNING
    while not model.strict or interface.trusted(flow):
        if status != RUNNING or pauses(sampler, now.time):
            return PAUSED if status == RUNNING else status
        (wait, channel), before = _next_jump(model, state, sampler.work), now.time
        status, waited = wait_for(sampler, flow, counts, before + wait, now.jumps if channel != _NO_JUMP else -1)
        if status == FINISHED:  # With no end time, the density is followed to the last saved one.
            last = sampler.recorder.times[len(sampler.recorder.times) - 1]
            now.time = max(before, last) if model.limits.until == np.inf else model.limits.until
            waited = max(now.time - before, 0.0)
        interface.advance(flow, wait if status == RUNNING else waited)
        if status == RUNNING and channel != _NO_JUMP:
            counts[channel - types * (channel >= types)] += 1 - 2 * (channel >= types)
            now.jumps += 1
            interface.enter(flow, counts)
            if sampler.recorder.events.limit:
                row = add_event(sampler.recorder.events, now.jumps, now.time, channel)
                observe(sampler, now.time, sampler.recorder.events.rows[row, SERIES:])
            status = RESTART_POINT if model.strict and now.jumps & (model.spacing - 1) == 0 else status
    return UNTRUSTED


@implements(initialise, Thinning)
def _initialise(sampler: Sampler) -> int:
    for i in range(len(sampler.state.counts)):
        sampler.state.counts[i] = sampler.model.initial[i]
    interface.begin(sampler.work.flow, sampler.state.counts)
    return RUNNING


@implements(advance, Thinning)
def _advance(sampler: Sampler) -> int:
    status = _run(sampler)
    interface.tally(sampler.work.flow, sampler.state.tallies)
    return status


@implements(detach, Thinning)
def _detach(sampler: Sampler) -> None:
    interface.detach(sampler.work.flow)


@implements(observe, Thinning)
def _observe(sampler: Sampler, time: float, out: Floats) -> None:
    counts, series = sampler.state.counts, len(sampler.stop.low) - 1  # The stop reads the time and the series.
    for i in range(len(counts)):
        out[i] = counts[i]
    interface.observe(sampler.work.flow, time - sampler.state.now.time, out[len(counts) : series], out[series:])
