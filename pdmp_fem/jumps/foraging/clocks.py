"""Each predator's next candidate event, by thinning (Lewis and Shedler).

A bound holds while the prey stay in a band, so a change in their count costs nothing until they leave it. A predator
whose bound is too loose, as near the end of a uniform law, gets a narrower band of its own.
"""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.formulas.intervals import Interval, enclose_one
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.foraging import population as codes
from pdmp_fem.jumps.foraging.durations import EXPONENTIAL, FIXED, OWN_HAZARD, PARETO, age_times_hazard, end_after
from pdmp_fem.jumps.foraging.population import BANDED, INDEPENDENT, SEARCHING, Model, Population, Work
from pdmp_fem.jumps.priority_queue import reschedule
from pdmp_fem.jumps.streams import quick_exponential, uniform

# A band's relative width; and the chance of accepting a candidate under which a bound is too loose.
_BAND, _ACCEPTANCE = 0.125, 0.1
_YOUNGEST = 1e-300  # A hazard may be infinite at age 0.
Band = tuple[int, int]  # The least and the greatest count of prey.


@inline
def _check(population: Population, sound: bool, fault: int, state: int, age: float, value: float) -> None:
    now = population.now
    if not sound and not now.fault:
        now.fault, now.state, now.age, now.value = fault, state, age, value


@inline
def _evaluate(model: Model, population: Population, work: Work, address: int, age: float) -> tuple[float, float]:
    work.low[0], work.low[1] = max(age, _YOUNGEST), population.now.prey / model.prey_scale
    call(address, work.low, model.constants, work.out)
    return work.out[0], work.out[1]


@kernel
def _ending(model: Model, population: Population, work: Work, state: int, age: float) -> tuple[float, float]:
    """The mean and the shape of a state's duration; or its hazard at this age. Either is checked."""
    first, shape = _evaluate(model, population, work, model.endings[state], age)
    fault = codes.BAD_HAZARD if model.laws[state] == OWN_HAZARD else codes.BAD_MEAN
    _check(population, first >= 0, fault, state, age, first)
    _check(population, (model.laws[state] == PARETO) < shape < np.inf, codes.BAD_SHAPE, state, age, shape)
    return first, shape


@inline
def vital_rates(model: Model, population: Population, work: Work, state: int, age: float) -> tuple[float, float]:
    """A predator's birth and death rates in this state and at this age, for each unit of age."""
    birth, death = _evaluate(model, population, work, model.vitals[state], age)
    _check(population, 0 <= birth < np.inf, codes.BAD_BIRTH, state, age, birth)
    _check(population, death >= 0, codes.BAD_DEATH, state, age, death)
    return birth * model.predator_scale / model.prey_scale, death * model.predator_scale / model.prey_scale


@kernel
def _enclose(model: Model, work: Work, program: int, ages: Interval, band: Band) -> Interval:
    """Bounds on one of the model's `programs`, over an interval of ages and a band of prey counts."""
    work.low[0], work.high[0] = ages
    work.low[1], work.high[1] = band[0] / model.prey_scale, band[1] / model.prey_scale
    return enclose_one(model.programs, program, work.low, work.high)


@on_demand
def _thin(
    model: Model, population: Population, work: Work, program: int, age: float, rate: float, band: Band, unit: float
) -> tuple[float, float]:
    """The next candidate's age, and the bound on the rate that it was drawn with.

    The bound holds over an interval of ages with few candidates. It is 0 if none falls there, and infinite at a pole.
    """
    age = max(age, _YOUNGEST)
    width = min(2 / rate, 1 + 4 * age)
    while width > 1e-14 * age + 1e-305:
        bound = max(unit * _enclose(model, work, program, (age, age + width), band)[1], 0.0)
        if bound * width <= 4:
            wait = quick_exponential(population.stream) / bound
            return (age + wait, bound) if wait < width else (age + width, 0.0)
        width = np.fmax(width / 4, 2 / bound)
    return age, np.inf


@inline
def _around(count: int, width: float) -> Band:
    return int(np.ceil(count / (1 + width))), int(count * (1 + width))


@inline
def _band_of(population: Population, who: int) -> Band:
    predator = population.predators[who]
    if predator.narrowing:
        return predator.low, predator.high
    return population.bands[predator.state, 0], population.bands[predator.state, 1]


@on_demand
def narrow(population: Population, who: int) -> None:
    """Give a predator its own band of prey counts, a quarter as wide as the one that it had."""
    predator, now = population.predators[who], population.now
    if not predator.narrowing:
        predator.listed_at, population.listed[now.listed] = now.listed, who
        now.listed += 1
    predator.narrowing = min(predator.narrowing + 1, 40)
    predator.low, predator.high = _around(now.prey, _BAND / 4.0**predator.narrowing)


@inline
def unlist(population: Population, who: int) -> None:
    """Return a predator with its own band of prey counts to its state's common band."""
    predator, now = population.predators[who], population.now
    if predator.narrowing:
        now.listed, predator.narrowing = now.listed - 1, 0
        last = population.listed[now.listed]
        population.listed[predator.listed_at], population.predators[last].listed_at = last, predator.listed_at


@kernel
def draw_ending(model: Model, population: Population, work: Work, who: int, age: float) -> None:
    """Draw the candidate age at which a predator's search or handling ends, given that it has lasted to `age`."""
    predator = population.predators[who]
    state, law, banded = predator.state, model.laws[predator.state], model.dependence[predator.state] == BANDED
    if state == SEARCHING and population.now.prey == 0:
        predator.ending = np.inf
        return
    value, shape = _ending(model, population, work, state, age)
    low, high = _band_of(population, who)
    if law == OWN_HAZARD:
        young = max(age, _YOUNGEST)
        while banded and low < high:
            if _enclose(model, work, 2 * state, (young, young), (low, high))[1] <= value / _ACCEPTANCE + 1 / (1 + age):
                predator.ending, predator.ending_bound = _thin(
                    model, population, work, 2 * state, age, value, (low, high), 1.0
                )
                if predator.ending_bound < np.inf:
                    return
            narrow(population, who)
            low, high = _band_of(population, who)
        exactly = population.now.prey, population.now.prey
        predator.ending, predator.ending_bound = _thin(model, population, work, 2 * state, age, value, exactly, 1.0)
        return
    least = value
    while banded and low < high:
        least = population.least_means[state]
        if predator.narrowing:
            least = _enclose(model, work, 2 * state, (age, age), (low, high))[0]
        if least > 0:
            break
        narrow(population, who)
        least, (low, high) = value, _band_of(population, who)
    predator.ending_bound, predator.ending = least, age if least == 0 else np.inf
    if 0 < least < np.inf:
        end = end_after(model.functions, law, shape, age / least, quick_exponential(population.stream))
        predator.ending = max(age, least * end) if end < np.inf or age < least else age


@kernel
def ends_now(model: Model, population: Population, work: Work, who: int) -> bool:
    """The acceptance test of thinning: whether a predator's candidate is the true end of its search or handling."""
    predator = population.predators[who]
    law, age, bound = model.laws[predator.state], predator.ending, predator.ending_bound
    if law != OWN_HAZARD and model.dependence[predator.state] != BANDED:
        return True
    value, shape = _ending(model, population, work, predator.state, age)
    if law == OWN_HAZARD:
        return bool(bound == np.inf or (bound > 0 and uniform(population.stream) * bound < value))
    if law == EXPONENTIAL or value <= bound:
        return bool(uniform(population.stream) * value <= bound)
    actual = age_times_hazard(model.functions, law, shape, age / value)
    chance = actual / age_times_hazard(model.functions, law, shape, age / bound * (1 + 4e-16))
    if actual == np.inf or age == 0 or uniform(population.stream) < chance:
        return True
    if not chance > _ACCEPTANCE:
        narrow(population, who)
    return False


@kernel
def draw_vital(model: Model, population: Population, work: Work, who: int, age: float) -> None:
    """Draw the candidate age of a predator's next birth or its death, after `age`."""
    predator = population.predators[who]
    birth, death = vital_rates(model, population, work, predator.state, age)
    if model.ageless[predator.state]:
        predator.vital = age + quick_exponential(population.stream) / (birth + death)
        predator.vital_bound = birth + death
    else:
        unit, program = model.predator_scale / model.prey_scale, 2 * predator.state + 1
        predator.vital, predator.vital_bound = _thin(model, population, work, program, age, birth + death, (0, 0), unit)


@inline
def schedule(model: Model, population: Population, who: int) -> None:
    """Move a predator in the queue to the time of its earlier candidate."""
    predator = population.predators[who]
    wait = min(predator.ending, predator.vital) * model.predator_scale / model.prey_scale
    reschedule(population.queue, who, max(predator.since + wait, population.now.time))


@inline
def age_of(model: Model, population: Population, who: int, time: float) -> float:
    return max(time - population.predators[who].since, 0.0) * model.prey_scale / model.predator_scale


@kernel
def centre_band(model: Model, population: Population, work: Work, state: int) -> None:
    """Centre a state's band of prey counts on the present one, as wide as keeps the mean duration within a tenth."""
    count, width = population.now.prey, _BAND if model.dependence[state] == BANDED else 0.0
    band = _around(count, width)
    if model.dependence[state] == INDEPENDENT:
        band = int(state == SEARCHING and count > 0), 2**62
    elif model.laws[state] < FIXED and band[0] < band[1]:
        mean = _ending(model, population, work, state, 0.0)[0]
        while band[0] < band[1]:
            population.least_means[state] = _enclose(model, work, 2 * state, (0.0, 0.0), band)[0]
            if 1.1 * population.least_means[state] >= mean:
                break
            width /= 2
            band = _around(count, width)
    population.bands[state, 0], population.bands[state, 1] = band


@kernel
def follow_prey(model: Model, population: Population, work: Work) -> None:
    """After the prey's count has changed, draw again the clocks of the predators whose bands it has left."""
    now, predators = population.now, population.predators
    for state in range(len(model.laws)):
        if not population.bands[state, 0] <= now.prey <= population.bands[state, 1]:
            centre_band(model, population, work, state)
            for who in range(len(predators)):
                if predators[who].state == state and population.queue.places[who] < population.queue.size[0]:
                    unlist(population, who)
                    draw_ending(model, population, work, who, age_of(model, population, who, now.time))
                    schedule(model, population, who)
    for who in population.listed[: now.listed]:
        if not predators[who].low <= now.prey <= predators[who].high:
            predators[who].low, predators[who].high = _around(now.prey, _BAND / 4.0 ** predators[who].narrowing)
            draw_ending(model, population, work, who, age_of(model, population, who, now.time))
            schedule(model, population, who)
