"""The event loop: the next event is the prey's, or that of the predator who heads the agenda."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.jumps.foraging.clocks import (
    age_of,
    centre_band,
    draw_ending,
    draw_vital,
    ends_now,
    follow_prey,
    schedule,
    unlist,
    vital_rates,
)
from pdmp_fem.jumps.foraging.population import SEARCHING, Model, Population
from pdmp_fem.jumps.outcomes import (
    FAILED,
    HALTED,
    OUT_OF_ROOM,
    RUNNING,
    TOO_MANY_JUMPS,
    Ends,
    Request,
    halted,
    note_end,
)
from pdmp_fem.jumps.priority_queue import clear, dismiss, enrol
from pdmp_fem.jumps.stopping import Watch, next_instant
from pdmp_fem.jumps.streams import open_stream, quick_exponential, uniform


@kernel
def _enter(model: Model, population: Population, who: int, state: int) -> None:
    predator = population.predators[who]
    predator.state, predator.since = state, population.now.time
    population.now.searching += state == SEARCHING
    draw_ending(model, population, who, 0.0)
    draw_vital(model, population, who, 0.0)
    schedule(model, population, who)


@inline
def _add(model: Model, population: Population, state: int) -> None:
    who = enrol(population.agenda)
    population.predators[who].narrowing = 0
    _enter(model, population, who, state)


@inline
def _leave(population: Population, who: int) -> None:
    population.now.searching -= population.predators[who].state == SEARCHING
    unlist(population, who)


@kernel
def _predator_event(model: Model, population: Population) -> bool:
    """Whether the candidate was a true event."""
    who, last_state = population.agenda.owners[0], len(model.laws) - 1
    predator = population.predators[who]
    if predator.ending <= predator.vital:
        if ends_now(model, population, who):
            caught = predator.state == SEARCHING
            _leave(population, who)
            if caught:
                predator.state = -1  # It is in neither state while the others follow the prey.
                population.now.prey -= 1
                follow_prey(model, population)
            _enter(model, population, who, last_state if caught else SEARCHING)
            return True
        draw_ending(model, population, who, predator.ending)
        schedule(model, population, who)
        return False
    birth, death = vital_rates(model, population, predator.state, predator.vital)
    level = uniform(population.stream) * predator.vital_bound if predator.vital_bound else np.inf
    if level < death or predator.vital_bound == np.inf:
        _leave(population, who)
        dismiss(population.agenda, who)
        return True
    draw_vital(model, population, who, predator.vital)
    schedule(model, population, who)
    if level < death + birth:
        _add(model, population, last_state)
    return bool(level < death + birth)


@inline
def _observe(model: Model, population: Population) -> None:
    series, now = population.series, population.now
    series[0], series[1] = now.prey / model.prey_scale, population.agenda.size[0] / model.predator_scale
    series[2] = now.searching / model.predator_scale


@kernel
def _save(model: Model, population: Population, series: Floats, saved: int, time: float) -> None:
    _observe(model, population)
    ages, edges = population.ages[saved], model.edges
    for k in range(len(population.series)):
        series[saved, k] = population.series[k]
    for k in range(ages.shape[1]):
        ages[0, k] = ages[1, k] = 0.0
    for who in population.agenda.owners[: population.agenda.size[0]]:
        age, low, high = age_of(model, population, who, time), 0, len(edges) - 1
        while high - low > 1:
            middle = (low + high) >> 1
            low, high = (middle, high) if edges[middle] <= age else (low, middle)
        ages[population.predators[who].state, low] += edges[0] <= age < edges[len(edges) - 1]


@kernel
def _path(
    model: Model, population: Population, watch: Watch, request: Request, series: Floats, ends: Ends, row: int
) -> None:
    now, agenda, table = population.now, population.agenda, model.timetable
    open_stream(population.stream, request.seed, request.first + row)
    now.time, now.prey, now.searching, now.listed, now.fault = 0.0, model.prey, 0, 0, 0
    clear(agenda)
    for state in range(len(model.laws)):
        centre_band(model, population, state)
    for _ in range(model.predators):
        _add(model, population, SEARCHING)
    status, saved, jumps, turnover = RUNNING, 0, 0, model.prey_birth + model.prey_death
    while True:
        if now.fault or agenda.size[0] == len(agenda.times) or halted(request, row):
            status = FAILED if now.fault else HALTED if halted(request, row) else OUT_OF_ROOM
            break
        preys = now.time + quick_exponential(population.stream) / (turnover * now.prey)
        if len(watch.program.codes):
            _observe(model, population)
        time, status = next_instant(table, watch, population.series, now.time, min(preys, agenda.times[0]), jumps)
        while table.due[saved] < time:
            _save(model, population, series, saved, table.times[saved])
            saved += 1
        now.time = time
        if status != RUNNING:
            break
        if time == preys:
            now.prey += 1 if uniform(population.stream) * turnover < model.prey_birth else -1
            follow_prey(model, population)
            jumps += 1
        else:
            jumps += _predator_event(model, population)
    note_end(table, ends, row, status, now.time, jumps)
    for later in range(saved, len(table.times) if status <= TOO_MANY_JUMPS else 0):
        _save(model, population, series, later, now.time)
        for k in range(series.shape[1] if status == TOO_MANY_JUMPS else 0):
            series[later, k] = population.ages[later, 0, 0] = np.nan


@scalar_entry
def sample(
    model: Model,
    population: Population,
    watch: Watch,
    request: Request,
    series: Floats,
    ends: Ends,
    ages: Floats,
    row: int,
) -> int:
    """Fill the rows from this one on, add their predators to `ages`, and return the first that was not finished."""
    while row < len(series):
        _path(by_address(model), by_address(population), by_address(watch), request, series[row], ends, row)
        if ends.status[row] > TOO_MANY_JUMPS:
            break
        for k in range(ages.size):
            ages.flat[k] += population.ages.flat[k]
        row += 1
    keep_alive((model, population, watch))
    return row
