"""`exact`: Gillespie's method over the living types. An event costs one pass through them."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.jumps.coevolution.types import Model, Types, drop, mutant_of, populate, recount
from pdmp_fem.jumps.coevolution.waiting import close, wait_for
from pdmp_fem.jumps.outcomes import RUNNING, Ends, Request
from pdmp_fem.jumps.stopping import Watch
from pdmp_fem.jumps.streams import open_stream, quick_exponential, uniform

# Rates are updated by differences. Every so many events for each type, their rounding errors are cleared.
_RECOUNT = 256


@inline
def _change(types: Types, who: int | np.uint64, change: float) -> float:
    """Update the rates for this change in a count, add them up, and return the total."""
    amounts, varying, fixed, running, row = types.amounts, types.varying, types.fixed, types.running, types.effects[who]
    amounts[who] += change
    total = 0.0
    for i in range(np.uint64(types.now.types)):
        varying[i] += change * row[i]
        total += amounts[i] * (fixed[i] + varying[i])
        running[i] = total
    return total


@inline
def _pick(types: Types, level: float) -> tuple[np.uint64, float, float]:
    """The type; +1 for a birth and −1 for a death; and a number that is negative for the birth of a mutant."""
    who = np.uint64(0)
    for i in range(np.uint64(types.now.types - 1)):
        who += np.uint64(types.running[i] <= level)
    fixed, varying = types.fixed[who], types.varying[who]
    births = types.amounts[who] * (varying if types.sides[who] else fixed)
    depth = types.running[who] - level
    return who, np.copysign(1.0, births - depth), depth - births * types.chances[who]


@kernel
def _path(model: Model, types: Types, watch: Watch, request: Request, series: Floats, ends: Ends, row: int) -> None:
    open_stream(types.stream, request.seed, request.first + row)
    populate(model, types)
    now, table, stream = types.now, model.timetable, types.stream
    total, status, saved, jumps, countdown = _change(types, 0, 0.0), RUNNING, 0, 0, 0
    due = -1.0  # Until this time, an event needs no care.
    while True:
        time = now.time + quick_exponential(stream) / total
        if not time <= due or countdown <= 0 or jumps == table.max_jumps:
            status, saved = wait_for(model, types, watch, request, series, row, (time, jumps, saved))
            if status != RUNNING:
                break
            due = -1.0 if len(watch.program.codes) else min(table.due[saved], table.horizon)
        now.time, jumps, countdown = time, jumps + 1, countdown - 1
        who, change, past_mutants = _pick(types, uniform(stream) * total)
        if past_mutants < 0:
            who, due = np.uint64(mutant_of(model, types, int(np.int64(who)))), -1.0
        total = _change(types, who, change)
        if types.amounts[who] == 0 or countdown < 0:
            if types.amounts[who] == 0:
                drop(types, int(np.int64(who)))
            # With few types it is cheap, and so a rate that should now be 0 is exactly that.
            if countdown < 0 or now.types <= 16:
                recount(types)
                countdown = _RECOUNT * now.types
            total = _change(types, 0, 0.0)
    close(model, types, request, series, ends, row, (status, jumps, saved))


@scalar_entry
def sample_individuals(
    model: Model, types: Types, watch: Watch, request: Request, series: Floats, ends: Ends, row: int
) -> None:
    """One path."""
    _path(by_address(model), by_address(types), by_address(watch), request, series, ends, row)
    keep_alive((model, types, watch))
