"""What the two random methods of coevolution share: waiting for the next event, and saving the living types."""

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import implements, inline, kernel, on_demand
from pdmp_fem.flows.recorder import PATH, SAVED, SERIES, add_event
from pdmp_fem.jumps.coevolution.types import NO_FAULT, summarise
from pdmp_fem.jumps.outcomes import FAILED, NEEDS_CAPACITY, PAUSED, RUNNING
from pdmp_fem.jumps.sampler import Sampler, observe, pauses, wait_for
from pdmp_fem.jumps.stopping import NoFlow

# An event's code is 3 × its side + what it is.
EVENTS = tuple(f"{kind} of {side}" for side in ("prey", "a predator") for kind in ("birth", "death", "mutant"))
BIRTH, DEATH, MUTANT = range(3)


class Coevolving(Sampler):
    """A sampler of coevolution, whose parts are a `Model`, its living `Types` and a `Work`."""


@inline
def _keeps_types(sampler: Sampler) -> bool:
    return bool(sampler.request.first + sampler.recorder.cursor[PATH] == 0)


@inline
def interruption(sampler: Sampler) -> int:
    """Why the path must return to Python before its next event; or `RUNNING`."""
    types, now, recorder = sampler.state, sampler.state.now, sampler.recorder
    if now.fault != NO_FAULT:
        return FAILED
    rows = now.rows + now.types * (len(recorder.times) - recorder.cursor[SAVED]) if _keeps_types(sampler) else 0
    if now.types == len(types.sides) or rows > len(types.records):
        return NEEDS_CAPACITY
    return PAUSED if pauses(sampler, now.time) else RUNNING


@kernel
def wait_until(sampler: Sampler, event: float, jumps: int) -> int:
    """`wait_for`, with the series of the living types. Returns the status."""
    if len(sampler.stop.program.codes):
        summarise(sampler.model, sampler.state, sampler.work.series)
    return wait_for(sampler, NoFlow(0), sampler.work.series, event, jumps)[0]


@on_demand
def log_event(sampler: Sampler, jumps: int, side: int, kind: int) -> None:
    row = add_event(sampler.recorder.events, jumps, sampler.state.now.time, 3 * side + kind)
    summarise(sampler.model, sampler.state, sampler.recorder.events.rows[row, SERIES:])


@implements(observe, Coevolving)
def _observe(sampler: Sampler, time: float, out: Floats) -> None:
    summarise(sampler.model, sampler.state, out)
    record_types(sampler, sampler.model.unit)


@inline
def record_types(sampler: Sampler, unit: float) -> None:
    """In the ensemble's first path, record each living type, with its amount in this unit."""
    types, recorder = sampler.state, sampler.recorder
    for who in range(types.now.types if _keeps_types(sampler) else 0):
        row = types.records[types.now.rows]
        row[0], row[1] = recorder.times[recorder.cursor[SAVED]], types.sides[who]
        row[2] = types.amounts[who] * unit
        for k in range(types.traits.shape[1]):
            row[3 + k] = types.traits[who, k]
        types.now.rows += 1
