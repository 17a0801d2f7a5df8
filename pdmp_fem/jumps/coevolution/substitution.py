"""`substitution`: rare mutants, each of which fails, or takes the community to a new equilibrium."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.jumps.coevolution.lotka_volterra import Ecology, follow, is_monotone, lemke
from pdmp_fem.jumps.coevolution.types import (
    KEYS,
    PREY,
    SOUND,
    Model,
    Types,
    birth_rate,
    drop,
    fitness,
    mutant_of,
    populate,
    recount,
)
from pdmp_fem.jumps.coevolution.waiting import close, wait_for
from pdmp_fem.jumps.outcomes import RUNNING, Ends, Request
from pdmp_fem.jumps.stopping import Watch
from pdmp_fem.jumps.streams import open_stream, quick_exponential, uniform

NO_EQUILIBRIUM = len(KEYS)


@kernel
def _pose(types: Types, ecology: Ecology, conversion: float) -> None:
    """With the predators' rows divided by this."""
    for i in range(types.now.types):
        weight = 1.0 if types.sides[i] == PREY else -1 / conversion
        ecology.growth[i], ecology.densities[i] = (types.fixed[i] - types.base[i]) * weight, types.amounts[i]
        for j in range(types.now.types):
            ecology.matrix[i, j] = types.effects[j, i] * weight


@kernel
def _settle(types: Types, ecology: Ecology) -> bool:
    """Where a Lyapunov function vouches for the equilibrium, it is solved for. Else the flow decides, if it settles."""
    size, gained, eaten = types.now.types, 1e-300, 1e-300
    for i in range(size):
        for j in range(size):
            if types.sides[i] == PREY != types.sides[j]:
                gained, eaten = gained + types.effects[i, j], eaten + types.effects[j, i]
    _pose(types, ecology, max(gained / eaten, 1e-100))
    settled = is_monotone(ecology, size) and lemke(ecology, size)
    if not settled:
        _pose(types, ecology, 1.0)
        settled = follow(ecology, size)
    if not settled and not lemke(ecology, size):
        types.now.fault = NO_EQUILIBRIUM
    for who in range(size - 1, -1, -1):
        types.amounts[who] = ecology.densities[who]
        if not types.amounts[who] > 0:
            drop(types, who)
    recount(types)
    return settled


@kernel
def _path(
    model: Model, types: Types, ecology: Ecology, watch: Watch, request: Request, series: Floats, ends: Ends, row: int
) -> None:
    open_stream(types.stream, request.seed, request.first + row)
    populate(model, types)
    now, status, saved, jumps, failures = types.now, RUNNING, 0, 0, 0
    unsettled = now.fault == SOUND and not _settle(types, ecology)
    while True:
        total = 0.0
        for who in range(now.types):
            total += model.scale * types.amounts[who] * birth_rate(types, who) * types.chances[who]
            types.running[who] = total
        time = now.time + quick_exponential(types.stream) / total
        # With no end time, mutants that all fail would never end.
        counted = jumps + failures * (model.timetable.until == np.inf) * 100
        status, saved = wait_for(model, types, watch, request, series, row, (time, counted, saved))
        if status != RUNNING:
            break
        level, parent = uniform(types.stream) * total, 0
        while parent < now.types - 1 and types.running[parent] <= level:
            parent += 1
        mutant, failures = mutant_of(model, types, parent), failures + 1
        if mutant != parent and now.fault == SOUND:
            if uniform(types.stream) * birth_rate(types, mutant) < fitness(types, mutant):
                types.amounts[mutant], jumps, failures = (
                    min(1 / model.scale, 1e-3 * types.amounts[parent]),
                    jumps + 1,
                    0,
                )
                unsettled |= not _settle(types, ecology)
            else:
                drop(types, mutant)
    ends.tallies[row, 0] = unsettled
    close(model, types, request, series, ends, row, (status, jumps, saved))


@scalar_entry
def sample_substitutions(
    model: Model, types: Types, ecology: Ecology, watch: Watch, request: Request, series: Floats, ends: Ends, row: int
) -> None:
    """One path."""
    _path(by_address(model), by_address(types), by_address(ecology), by_address(watch), request, series, ends, row)
    keep_alive((model, types, ecology, watch))
