"""Prey that evolve, for the loop of `thinning`. They are coevolution's types, with their lineage as one more trait.

Each type keeps its load ∫ B(x, y) φ(y) dy on the flow's nodes. The flow sees a lineage as one prey, whose predation is
the sum over its individuals, so nothing is interpolated in the prey's traits.
Channel 2i is a birth in type i, and 2i + 1 a death. After those of the living types come the lineages' immigrants.
"""

from collections import namedtuple
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import implements, inline, kernel
from pdmp_fem.flows import interface
from pdmp_fem.flows.envelope import Envelope
from pdmp_fem.flows.fields.program import Program, add_multiple, clear, inner_product, run
from pdmp_fem.flows.handle import Handle
from pdmp_fem.jumps import thinning
from pdmp_fem.jumps.birth_death import pick
from pdmp_fem.jumps.coevolution import types as living
from pdmp_fem.jumps.coevolution.types import KEYS, NO_FAULT, PREY, Types
from pdmp_fem.jumps.coevolution.waiting import BIRTH, DEATH, MUTANT, interruption, record_types
from pdmp_fem.jumps.outcomes import RUNNING
from pdmp_fem.jumps.sampler import Limits, Sampler, initialise, observe
from pdmp_fem.jumps.streams import uniform

BAD_PREDATION = KEYS.index("predators.predation")
_RECOMPUTE = 256  # Sums are updated by differences. Every so many events for each type, their rounding is cleared.


class Model(NamedTuple):
    prey: living.Model  # Its initial types are the lineages' founders, of which some may have no individuals.
    immigration: Floats
    floor: float
    conversion: float
    limits: Limits
    strict: bool = False
    spacing: int = 1


# Coevolution's living types; each one's load; each lineage's sum of those, which is its row of the flow's loads;
# and the prey's series, of which the lineages' counts come first.
Population = namedtuple("Population", [*Types._fields, "loads", "totals", "counts"])  # type: ignore[misc]


class Work(NamedTuple):
    flow: Handle
    types: living.Work
    program: Program  # Routine l leaves in `load` that of a prey of lineage l, whose traits are its values.
    load: Floats
    rates: Floats  # The flow's rows for the lineages.
    inverse_masses: Floats
    envelope: Envelope  # The flow's. It has a group for each node, and the first lineage stands for all.
    inverse_competition: Floats
    density: Floats  # Where the flow leaves it, but for a factor, when it is asked for the pressures.
    ones: Integers
    pressures: Floats


class Lineages(thinning.Thinning):
    """Its series are each lineage's count, the number of types, and each trait's mean and standard deviation."""


@inline
def _lineage(prey: Any, who: int) -> int:
    return int(prey.traits[who, prey.traits.shape[1] - 1])


@kernel
def _find_load(prey: Any, work: Work, who: int) -> None:
    if prey.now.fault == NO_FAULT:
        run(work.program, _lineage(prey, who), prey.traits[who], 0)
        clear(prey.loads[who])
        add_multiple(1.0, work.load, prey.loads[who])
        if not np.isfinite(inner_product(work.load, work.inverse_masses)):
            prey.now.fault, prey.now.value = BAD_PREDATION, who


@kernel
def _add_up(prey: Any) -> None:
    living.recompute_rates(prey)
    for lineage in range(len(prey.totals)):
        clear(prey.totals[lineage])
    for who in range(prey.now.types):
        add_multiple(prey.amounts[who], prey.loads[who], prey.totals[_lineage(prey, who)])
    prey.now.countdown = _RECOMPUTE * prey.now.types


@kernel
def _tell_flow(prey: Any, sampler: Sampler) -> None:
    """Set the flow's rates, and its bounds on predation and on growth."""
    work, conversion = sampler.work, sampler.model.conversion
    predation = work.envelope.predation[0]
    clear(predation)
    for lineage in range(len(prey.totals)):
        for k in range(len(predation)):
            own = prey.totals[lineage, k] * work.inverse_masses[k]
            work.rates[lineage, k], predation[k] = conversion * own, predation[k] + own
    for k in range(len(predation)):
        work.envelope.growth[0, k] = conversion * predation[k] * work.inverse_competition[k]


@kernel
def _founder(prey: Any, sampler: Sampler, lineage: int) -> int:
    """The type with the traits of the lineage's founders, which is added if none of them is alive."""
    traits = sampler.model.prey.initial_traits[lineage]
    for who in range(prey.now.types):
        same = True
        for k in range(len(traits)):
            same &= prey.traits[who, k] == traits[k]
        if same:
            return who
    for k in range(len(traits)):
        prey.traits[prey.now.types, k] = traits[k]
    new = living.add_type(sampler.model.prey, prey, sampler.work.types, PREY)
    _find_load(prey, sampler.work, new)
    return new


@implements(thinning.interrupted, Population)
def _interrupted(prey: Any, sampler: Sampler) -> int:
    return interruption(sampler)


@implements(thinning.bounds, Population)
def _bounds(prey: Any, sampler: Sampler) -> tuple[float, float]:
    running, everyone, total = sampler.work.types.running, 0.0, 0.0
    for count in prey.counts[: len(prey.totals)]:
        everyone += count
    mortal = everyone > sampler.model.floor
    for who in range(prey.now.types):
        total += prey.amounts[who] * (prey.fixed[who] + (max(prey.varying[who], 0.0) if mortal else 0.0))
        running[who] = total
    for rate in sampler.model.immigration:
        total += rate
    return total, interface.predation_bound(sampler.work.flow, sampler.work.ones) if mortal else 0.0


@implements(thinning.steady_channel, Population)
def _steady_channel(prey: Any, sampler: Sampler, level: float) -> int:
    running, count = sampler.work.types.running, prey.now.types
    who = pick(running[:count], level)
    if who < count:
        return 2 * who + int(level - (running[who - 1] if who else 0.0) >= prey.amounts[who] * prey.fixed[who])
    level, chosen = level - (running[count - 1] if count else 0.0), 0
    for lineage, rate in enumerate(sampler.model.immigration):
        chosen, level = lineage if level >= 0 and rate > 0 else chosen, level - rate
    return 2 * count + chosen


@implements(thinning.predation, Population)
def _predation(prey: Any, sampler: Sampler, wait: float, level: float) -> tuple[int, float]:
    work, rate, whole, channel = sampler.work, 0.0, 0.0, thinning.NO_JUMP
    interface.pressures(work.flow, wait, work.pressures)
    for lineage in range(len(prey.totals)):
        rate += max(work.pressures[lineage], 0.0)
    if level >= rate:
        return channel, rate
    for lineage in range(len(prey.totals)):
        whole += inner_product(prey.totals[lineage], work.density)
    level *= whole / rate
    for who in range(prey.now.types):
        share = prey.amounts[who] * inner_product(prey.loads[who], work.density)
        channel, level = 2 * who + 1 if share > 0 else channel, level - share
        if level < 0:
            break
    return channel, rate


@kernel
def _change(prey: Any, who: int, change: float) -> None:
    lineage = _lineage(prey, who)
    prey.amounts[who], prey.counts[lineage] = prey.amounts[who] + change, prey.counts[lineage] + change
    add_multiple(change, prey.effects[who, : prey.now.types], prey.varying)
    add_multiple(change, prey.loads[who], prey.totals[lineage])
    prey.now.countdown -= 1
    if prey.amounts[who] == 0:
        living.remove_type(prey, who)
        for k in range(prey.loads.shape[1]):
            prey.loads[who, k] = prey.loads[prey.now.types, k]
    if prey.now.countdown < 0 or prey.counts[lineage] == 0:
        _add_up(prey)


@implements(thinning.jump, Population)
def _jump(prey: Any, sampler: Sampler, channel: int) -> int:
    who, kind = channel // 2, DEATH if channel % 2 else BIRTH
    if channel >= 2 * prey.now.types:
        who, kind = _founder(prey, sampler, channel - 2 * prey.now.types), BIRTH
    elif kind == BIRTH and uniform(prey.stream) < prey.chances[who]:
        parent, who = who, living.mutant_of(sampler.model.prey, prey, sampler.work.types, who)
        if who != parent:
            kind = MUTANT
            _find_load(prey, sampler.work, who)
    code = 3 * _lineage(prey, who) + kind
    if prey.now.fault == NO_FAULT:
        _change(prey, who, -1.0 if kind == DEATH else 1.0)
        _tell_flow(prey, sampler)
        interface.enter(sampler.work.flow, sampler.work.ones)
    return code


@kernel
def _take_census(prey: Any, sampler: Sampler) -> None:
    own, found, lineages = prey.counts, sampler.work.types.series, len(prey.totals)
    living.summarise(sampler.model.prey, prey, found)
    for k in range(lineages, len(own)):
        own[k] = found[2] if k == lineages else found[3 + k - lineages]


@implements(thinning.census, Population)
def _census(prey: Any, sampler: Sampler) -> None:
    if len(sampler.stop.program.codes) or sampler.recorder.events.limit:  # Else only `observe` needs it.
        _take_census(prey, sampler)


@implements(initialise, Lineages)
def _initialise(sampler: Sampler) -> int:
    prey, now = sampler.state, sampler.state.now
    now.types, now.rows, now.fault = 0, 0, NO_FAULT
    for lineage, count in enumerate(sampler.model.prey.initial_amounts):
        prey.counts[lineage] = count
        if count:
            prey.amounts[_founder(prey, sampler, lineage)] = count
    _add_up(prey)
    if now.fault == NO_FAULT:
        _tell_flow(prey, sampler)
        interface.begin(sampler.work.flow, sampler.work.ones)
    return RUNNING


@implements(observe, Lineages)
def _observe(sampler: Sampler, time: float, out: Floats) -> None:
    _take_census(sampler.state, sampler)
    thinning.fill_row(sampler, time, out)
    record_types(sampler, 1.0)
