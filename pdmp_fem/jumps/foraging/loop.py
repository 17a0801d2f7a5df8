"""The next reaction method (Gibson and Bruck): the next event is the prey's, or the first predator's in the queue."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import implements, inline, kernel
from pdmp_fem.flows.recorder import SAVED, SERIES, add_event
from pdmp_fem.jumps.foraging import clocks
from pdmp_fem.jumps.foraging.durations import FIXED
from pdmp_fem.jumps.foraging.population import SEARCHING, Model, Population, Work
from pdmp_fem.jumps.outcomes import FAILED, NEEDS_CAPACITY, PAUSED, RUNNING
from pdmp_fem.jumps.priority_queue import clear, insert, remove
from pdmp_fem.jumps.sampler import Sampler, advance, finish, initialise, observe, pauses, redraw, wait_for
from pdmp_fem.jumps.stopping import NoFlow
from pdmp_fem.jumps.streams import quick_exponential, uniform

EVENTS = ("birth of prey", "death of prey", "capture", "end of handling", "birth of a predator", "death of a predator")
_PREY_BIRTH, _PREY_DEATH, _CAPTURE, _HANDLED, _BIRTH, _DEATH, _REJECTED = range(7)


@kernel
def _enter(model: Model, population: Population, work: Work, who: int, state: int) -> None:
    predator = population.predators[who]
    predator.state, predator.since = state, population.now.time
    population.now.searching += state == SEARCHING
    clocks.draw_ending(model, population, work, who, 0.0)
    clocks.draw_vital(model, population, work, who, 0.0)
    clocks.schedule(model, population, who)


@inline
def _add(model: Model, population: Population, work: Work, state: int) -> None:
    who = insert(population.queue)
    population.predators[who].narrowing = 0
    _enter(model, population, work, who, state)


@inline
def _leave(population: Population, who: int) -> None:
    population.now.searching -= population.predators[who].state == SEARCHING
    clocks.unlist(population, who)


@kernel
def _predator_event(model: Model, population: Population, work: Work) -> int:
    """Accept or reject the first candidate in the queue, and return what it was."""
    who, last_state = population.queue.owners[0], len(model.laws) - 1
    predator = population.predators[who]
    if predator.ending <= predator.vital:
        if clocks.ends_now(model, population, work, who):
            caught = predator.state == SEARCHING
            _leave(population, who)
            if caught:
                predator.state = -1  # It is in neither state while the others follow the prey.
                population.now.prey -= 1
                clocks.follow_prey(model, population, work)
            _enter(model, population, work, who, last_state if caught else SEARCHING)
            return _CAPTURE if caught else _HANDLED
        clocks.draw_ending(model, population, work, who, predator.ending)
        clocks.schedule(model, population, who)
        return _REJECTED
    birth, death = clocks.vital_rates(model, population, work, predator.state, predator.vital)
    level = uniform(population.stream) * predator.vital_bound if predator.vital_bound else np.inf
    if level < death or predator.vital_bound == np.inf:
        _leave(population, who)
        remove(population.queue, who)
        return _DEATH
    clocks.draw_vital(model, population, work, who, predator.vital)
    clocks.schedule(model, population, who)
    if level < death + birth:
        _add(model, population, work, last_state)
    return _BIRTH if level < death + birth else _REJECTED


@inline
def _densities(model: Model, population: Population, series: Floats) -> None:
    now = population.now
    series[0], series[1] = now.prey / model.prey_scale, population.queue.size[0] / model.predator_scale
    series[2] = now.searching / model.predator_scale


class Foraging(Sampler):
    """The individuals of a foraging model: a `Model`, a `Population` and a `Work`."""


@implements(initialise, Foraging)
def _initialise(sampler: Sampler) -> int:
    model, population, work, now = sampler.model, sampler.state, sampler.work, sampler.state.now
    now.prey, now.searching, now.listed, now.fault = model.prey, 0, 0, 0
    clear(population.queue)
    for state in range(len(model.laws)):
        clocks.centre_band(model, population, work, state)
    for _ in range(model.predators):
        _add(model, population, work, SEARCHING)
    return RUNNING


@implements(advance, Foraging)
def _advance(sampler: Sampler) -> int:
    model, population, work, now = sampler.model, sampler.state, sampler.work, sampler.state.now
    queue, turnover = population.queue, model.prey_birth + model.prey_death
    while not (now.fault or queue.size[0] == len(queue.times) or pauses(sampler, now.time)):
        preys = now.time + quick_exponential(population.stream) / (turnover * now.prey)
        if len(sampler.stop.program.codes):
            _densities(model, population, work.series)
        status = wait_for(sampler, NoFlow(0), work.series, min(preys, queue.times[0]), now.jumps)[0]
        if status != RUNNING:
            return status
        if now.time == preys:
            kind = _PREY_BIRTH if uniform(population.stream) * turnover < model.prey_birth else _PREY_DEATH
            now.prey += 1 if kind == _PREY_BIRTH else -1
            clocks.follow_prey(model, population, work)
        else:
            kind = _predator_event(model, population, work)
        now.jumps += kind != _REJECTED
        if sampler.recorder.events.limit and kind != _REJECTED:
            row = add_event(sampler.recorder.events, now.jumps, now.time, kind)
            _densities(model, population, sampler.recorder.events.rows[row, SERIES:])
    return FAILED if now.fault else NEEDS_CAPACITY if queue.size[0] == len(queue.times) else PAUSED


@implements(observe, Foraging)
def _observe(sampler: Sampler, time: float, out: Floats) -> None:
    """The series; and the histogram of ages, at the time that is being saved."""
    model, population = sampler.model, sampler.state
    _densities(model, population, out)
    ages, edges = population.ages[sampler.recorder.cursor[SAVED]], model.edges
    for k in range(ages.shape[1]):
        ages[0, k] = ages[1, k] = 0.0
    for who in population.queue.owners[: population.queue.size[0]]:
        age, low, high = clocks.age_of(model, population, who, time), 0, len(edges) - 1
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if edges[middle] <= age else (low, middle)
        ages[population.predators[who].state, low] += edges[0] <= age < edges[len(edges) - 1]


@implements(redraw, Foraging)
def _redraw(sampler: Sampler) -> None:
    """Draw each predator's candidates again, given its age. A fixed duration was set on entry, and stays."""
    model, population = sampler.model, sampler.state
    for who in range(len(population.predators)):
        if population.queue.places[who] < population.queue.size[0]:
            age = clocks.age_of(model, population, who, population.now.time)
            if model.laws[population.predators[who].state] != FIXED:
                clocks.draw_ending(model, population, sampler.work, who, age)
            clocks.draw_vital(model, population, sampler.work, who, age)
            clocks.schedule(model, population, who)


@implements(finish, Foraging)
def _finish(sampler: Sampler) -> None:
    own, total = sampler.state.ages, sampler.work.ages
    known = sampler.recorder.cursor[SAVED] * own.shape[1] * own.shape[2]
    for k in range(total.size):
        total.flat[k] += own.flat[k] if k < known else np.nan
