"""The trait substitution sequence (Metz and others; Champagnat): rare mutants fail, or move the equilibrium."""

import numpy as np

from pdmp_fem.compiled.kernels import implements, kernel
from pdmp_fem.jumps.birth_death import pick
from pdmp_fem.jumps.coevolution import types as living
from pdmp_fem.jumps.coevolution.lotka_volterra import LotkaVolterra, integrate_to_rest, is_monotone, lemke
from pdmp_fem.jumps.coevolution.types import KEYS, NO_FAULT, PREY, Types
from pdmp_fem.jumps.coevolution.waiting import MUTANT, Coevolving, interruption, log_event, wait_until
from pdmp_fem.jumps.outcomes import RUNNING
from pdmp_fem.jumps.sampler import Sampler, advance, initialise
from pdmp_fem.jumps.streams import quick_exponential, uniform

NO_EQUILIBRIUM = len(KEYS)


@kernel
def _set_system(types: Types, system: LotkaVolterra, conversion: float) -> None:
    """Set up the living types' Lotka–Volterra system, with the predators' rows divided by `conversion`."""
    for i in range(types.now.types):
        weight = 1.0 if types.sides[i] == PREY else -1 / conversion
        system.growth[i], system.densities[i] = (types.fixed[i] - types.base[i]) * weight, types.amounts[i]
        for j in range(types.now.types):
            system.matrix[i, j] = types.effects[j, i] * weight


@kernel
def _settle(types: Types, system: LotkaVolterra) -> None:
    """Move to the equilibrium: Lemke's, where a Lyapunov function vouches for it, or else the flow's if it settles."""
    size, gained, eaten = types.now.types, 1e-300, 1e-300
    for i in range(size):
        for j in range(size):
            if types.sides[i] == PREY != types.sides[j]:
                gained, eaten = gained + types.effects[i, j], eaten + types.effects[j, i]
    _set_system(types, system, max(gained / eaten, 1e-100))
    settled = is_monotone(system, size) and lemke(system, size)
    if not settled:
        _set_system(types, system, 1.0)
        settled = integrate_to_rest(system, size)
    if not settled and not lemke(system, size):
        types.now.fault = NO_EQUILIBRIUM
    for who in range(size - 1, -1, -1):
        types.amounts[who] = system.densities[who]
        if not types.amounts[who] > 0:
            living.remove_type(types, who)
    living.recompute_rates(types)
    types.tallies[0] = max(types.tallies[0], 0.0 if settled else 1.0)


class Substitution(Coevolving):
    """The sampler of successful mutants, one at a time. Its tally is 1 if the community has ever failed to settle."""


@implements(initialise, Substitution)
def _initialise(sampler: Sampler) -> int:
    living.populate(sampler.model, sampler.state, sampler.work)
    if sampler.state.now.fault == NO_FAULT:
        _settle(sampler.state, sampler.work.system)
    return RUNNING


@implements(advance, Substitution)
def _advance(sampler: Sampler) -> int:
    model, types, work, now = sampler.model, sampler.state, sampler.work, sampler.state.now
    while True:
        status, total = interruption(sampler), 0.0
        if status != RUNNING:
            break
        for who in range(now.types):
            total += model.scale * types.amounts[who] * living.birth_rate(types, who) * types.chances[who]
            work.running[who] = total
        # With no end time, mutants that all fail would never end.
        counted = now.jumps + now.failures * (model.limits.until == np.inf) * 100
        status = wait_until(sampler, now.time + quick_exponential(types.stream) / total, counted)
        if status != RUNNING:
            break
        parent = pick(work.running[: now.types - 1], uniform(types.stream) * total)
        mutant, now.failures = living.mutant_of(model, types, work, parent), now.failures + 1
        if mutant != parent and now.fault == NO_FAULT:
            if uniform(types.stream) * living.birth_rate(types, mutant) < living.fitness(types, mutant):
                types.amounts[mutant] = min(1 / model.scale, 1e-3 * types.amounts[parent])
                now.jumps, now.failures = now.jumps + 1, 0
                side = types.sides[mutant]
                _settle(types, work.system)
                if sampler.recorder.events.limit:
                    log_event(sampler, now.jumps, side, MUTANT)
            else:
                living.remove_type(types, mutant)
    return status
