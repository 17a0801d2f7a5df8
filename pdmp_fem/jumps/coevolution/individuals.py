"""`exact`: Gillespie's method over the living types. An event costs one pass through them."""

import numpy as np

from pdmp_fem.compiled.kernels import implements, inline
from pdmp_fem.flows.recorder import next_due
from pdmp_fem.jumps.coevolution.types import Types, Work, mutant_of, populate, recompute_rates, remove_type
from pdmp_fem.jumps.coevolution.waiting import BIRTH, DEATH, MUTANT, Coevolving, interruption, log_event, wait_until
from pdmp_fem.jumps.outcomes import RUNNING
from pdmp_fem.jumps.sampler import Sampler, advance, initialise
from pdmp_fem.jumps.streams import quick_exponential, uniform

# Rates are updated by differences. Every so many events for each type, their rounding errors are cleared.
_RECOMPUTE = 256


@inline
def _change(types: Types, work: Work, who: int | np.uint64, change: float) -> float:
    """Update the rates for this change in a count, add them up, and return the total."""
    amounts, varying, fixed, running, row = types.amounts, types.varying, types.fixed, work.running, types.effects[who]
    amounts[who] += change
    total = 0.0
    for i in range(np.uint64(types.now.types)):
        varying[i] += change * row[i]
        total += amounts[i] * (fixed[i] + varying[i])
        running[i] = total
    return total


@inline
def _pick(types: Types, work: Work, level: float) -> tuple[np.uint64, float, float]:
    """The event at this level of the total rate: its type; +1 for a birth or −1; and a number under 0 for a mutant."""
    who = np.uint64(0)
    for i in range(np.uint64(types.now.types - 1)):
        who += np.uint64(work.running[i] <= level)
    fixed, varying = types.fixed[who], types.varying[who]
    births = types.amounts[who] * (varying if types.sides[who] else fixed)
    depth = work.running[who] - level
    return who, np.copysign(1.0, births - depth), depth - births * types.chances[who]


class Individuals(Coevolving):
    """The sampler of every birth and death, by Gillespie's direct method."""


@implements(initialise, Individuals)
def _initialise(sampler: Sampler) -> int:
    populate(sampler.model, sampler.state, sampler.work)
    return RUNNING


@implements(advance, Individuals)
def _advance(sampler: Sampler) -> int:
    model, types, work, now = sampler.model, sampler.state, sampler.work, sampler.state.now
    total, stream, jumps, countdown = _change(types, work, 0, 0.0), types.stream, now.jumps, now.countdown
    due = -1.0  # Until this time an event needs no care. It is negative after one that may call for a pause.
    while True:
        if due < 0:
            status = interruption(sampler)
            if status != RUNNING:
                break
            due = min(next_due(sampler.recorder), model.limits.horizon, sampler.request.until)
            due = 0.0 if len(sampler.stop.program.codes) else due
        time = now.time + quick_exponential(stream) / total
        if not time <= due or jumps == model.limits.max_jumps:
            status, due = wait_until(sampler, time, jumps), -1.0
            if status != RUNNING:
                break
        now.time, jumps, countdown = time, jumps + 1, countdown - 1
        who, change, past_mutants = _pick(types, work, uniform(stream) * total)
        side = types.sides[who]
        if past_mutants < 0:
            who, due = np.uint64(mutant_of(model, types, work, int(np.int64(who)))), -1.0
        total = _change(types, work, who, change)
        if types.amounts[who] == 0 or countdown < 0:
            if types.amounts[who] == 0:
                remove_type(types, int(np.int64(who)))
            # With few types it is cheap, and so a rate that should now be 0 is exactly that.
            if countdown < 0 or now.types <= 16:
                recompute_rates(types)
                countdown = _RECOMPUTE * now.types
            total, due = _change(types, work, 0, 0.0), -1.0
        if sampler.recorder.events.limit:
            log_event(sampler, jumps, side, MUTANT if past_mutants < 0 else BIRTH if change > 0 else DEATH)
            due = -1.0
    now.jumps, now.countdown = jumps, countdown
    return status
