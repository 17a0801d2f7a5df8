"""Births and deaths coupled to a density: exact jump times by thinning (Lewis and Shedler, 1979).

Candidates come at a rate that bounds the true one until the next jump. One that falls among the constant rates is a
jump, and needs no evaluation of the flow. The others are deaths by predation, with the chance that the flow gives.
The loop asks the prey for the operations below. Here they are of fixed types; in `lineages`, they evolve.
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
NO_JUMP = -1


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
    """It saves the prey's series, the flow's observables, and any coordinates of the density that there is room for."""


def allocate(flow: Any, types: int) -> tuple[State, Work]:
    """A state and a workspace. The caller must keep the flow alive."""
    tallies, counts = np.zeros(interface.TALLIES + 2 * types), np.zeros(types, np.int64)
    work = Work(handle_of(flow), np.zeros(2 * types), np.zeros(types))
    return State(new_record("time", "jumps"), new_stream(), tallies, counts), work


def interrupted(prey: Any, sampler: Sampler) -> int:
    """Why the path must return to Python before its next event; or `RUNNING`."""
    raise NotImplementedError


def bounds(prey: Any, sampler: Sampler) -> tuple[float, float]:
    """The total of the constant rates, and a bound on that of predation."""
    raise NotImplementedError


def steady_channel(prey: Any, sampler: Sampler, level: float) -> int:
    """The channel in whose part of the constant rates this level lies."""
    raise NotImplementedError


def predation(prey: Any, sampler: Sampler, wait: float, level: float) -> tuple[int, float]:
    """The death that a candidate at this level is, if any; and the whole rate of predation."""
    raise NotImplementedError


def jump(prey: Any, sampler: Sampler, channel: int) -> int:
    """Make the jump, tell the flow, and return the event's code."""
    raise NotImplementedError


def census(prey: Any, sampler: Sampler) -> None:
    """Bring the prey's series, which are their `counts`, up to date for a stop or an event."""
    raise NotImplementedError


@implements(interrupted, State)
def _interrupted(prey: State, sampler: Sampler) -> int:
    return PAUSED if pauses(sampler, prey.now.time) else RUNNING


@implements(bounds, State)
def _bounds(prey: State, sampler: Sampler) -> tuple[float, float]:
    work = sampler.work
    mortal = steady_rates(sampler.model.chain, prey.counts, work.cumulative)
    bound = interface.predation_bound(work.flow, prey.counts) if mortal else 0.0
    return work.cumulative[len(work.cumulative) - 1], bound


@implements(steady_channel, State)
def _steady_channel(prey: State, sampler: Sampler, level: float) -> int:
    return pick(sampler.work.cumulative, level)


@implements(predation, State)
def _predation(prey: State, sampler: Sampler, wait: float, level: float) -> tuple[int, float]:
    work, channel, rate, types = sampler.work, NO_JUMP, 0.0, len(prey.counts)
    interface.pressures(work.flow, wait, work.pressures)
    for i in range(types):
        rate += prey.counts[i] * max(work.pressures[i], 0.0)
        channel = types + i if channel == NO_JUMP and level < rate else channel
    return channel, rate


@implements(jump, State)
def _jump(prey: State, sampler: Sampler, channel: int) -> int:
    dies = channel >= len(prey.counts)
    prey.counts[channel - len(prey.counts) * dies] += 1 - 2 * dies
    interface.enter(sampler.work.flow, prey.counts)
    return channel


@implements(census, State)
def _census(prey: State, sampler: Sampler) -> None:
    pass


@inline
def _next_jump(sampler: Sampler) -> tuple[float, int]:
    """The wait for the next jump, and its channel; or how far there is no jump."""
    state, horizon, wait, channel = sampler.state, sampler.model.limits.horizon, 0.0, NO_JUMP
    steady, bound = bounds(state, sampler)
    for _ in range(_REJECTIONS):
        wait += exponential(state.stream) / (steady + bound)
        level = uniform(state.stream) * (steady + bound)
        if not state.now.time + wait <= horizon:
            break
        if level < steady:
            return wait, steady_channel(state, sampler, level)
        channel, rate = predation(state, sampler, wait, level - steady)
        state.tallies[interface.BOUND_PASSED] += rate > bound
        if channel != NO_JUMP:
            break
    return wait, channel


@kernel
def _run(sampler: Sampler) -> int:
    model = sampler.model
    state = sampler.state
    flow = sampler.work.flow
    now = sampler.state.now
    status = RUNNING
    while not model.strict or interface.trusted(flow):
        status = interrupted(state, sampler) if status == RUNNING else status
        if status != RUNNING:
            return status
        (wait, channel), before = _next_jump(sampler), now.time
        jumps = now.jumps if channel != NO_JUMP else -1
        census(state, sampler)
        status, waited = wait_for(sampler, flow, state.counts, before + wait, jumps)
        if status == FINISHED:  # With no end time, the density is followed to the last saved one.
            last = sampler.recorder.times[len(sampler.recorder.times) - 1]
            now.time = max(before, last) if model.limits.until == np.inf else model.limits.until
            waited = max(now.time - before, 0.0)
        interface.advance(flow, wait if status == RUNNING else waited)
        if status == RUNNING and channel != NO_JUMP:
            kind = jump(state, sampler, channel)
            now.jumps += 1
            if sampler.recorder.events.limit:
                row = add_event(sampler.recorder.events, now.jumps, now.time, kind)
                fill_row(sampler, now.time, sampler.recorder.events.rows[row, SERIES:])
            status = RESTART_POINT if model.strict and now.jumps & (model.spacing - 1) == 0 else status
    return UNTRUSTED


@inline
def fill_row(sampler: Sampler, time: float, out: Floats) -> None:
    census(sampler.state, sampler)
    own, series = sampler.state.counts, len(sampler.stop.low) - 1  # The stop reads the time and the series.
    for i in range(len(own)):
        out[i] = own[i]
    interface.observe(sampler.work.flow, time - sampler.state.now.time, out[len(own) : series], out[series:])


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
    fill_row(sampler, time, out)
