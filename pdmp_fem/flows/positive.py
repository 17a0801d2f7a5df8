"""The flow that is never negative and keeps its tails, on linear elements with a lumped mass."""

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import entry, implements, kernel
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows import interface
from pdmp_fem.flows.envelope import ceilings
from pdmp_fem.flows.lumped import (
    CAPACITY,
    GROWTH,
    LOG_FLOOR_ERROR,
    LOG_SIZE,
    MASS,
    PEAK,
    SETTLED,
    WAIT,
    Cursor,
    PositiveFlow,
)
from pdmp_fem.flows.reduced import describe
from pdmp_fem.flows.uniformisation import copy_cursor, look, move, rewind, set_prey


@kernel
def restart(flow: PositiveFlow) -> None:
    peak = 0.0
    for value in flow.initial:
        peak = max(peak, value)
    for k in range(len(flow.initial)):
        flow.origin.vector[k] = flow.initial[k] / peak if peak > 0 else 1.0
    flow.origin.marks[LOG_SIZE], flow.origin.marks[LOG_FLOOR_ERROR] = np.log(peak), -np.inf
    flow.now[MASS] = dot(flow.loads, len(flow.initial), flow.initial)


@implements(interface.begin, PositiveFlow)
def _begin(flow: PositiveFlow, counts: Integers) -> None:
    restart(flow)
    interface.enter(flow, counts)


@implements(interface.enter, PositiveFlow)
def _enter(flow: PositiveFlow, counts: Integers) -> None:
    set_prey(flow, counts)
    flow.now[PEAK], flow.now[CAPACITY] = ceilings(flow.envelope, counts)


@implements(interface.advance, PositiveFlow)
def _advance(flow: PositiveFlow, wait: float) -> None:
    move(flow, flow.front, wait, False)
    copy_cursor(flow.front, flow.origin)
    flow.origin.marks[WAIT] = 0.0
    rewind(flow)
    flow.now[MASS] = np.exp(flow.origin.marks[LOG_SIZE]) * dot(flow.loads, len(flow.initial), flow.origin.vector)


@implements(interface.predation_bound, PositiveFlow)
def _predation_bound(flow: PositiveFlow, counts: Integers) -> float:
    marks = flow.origin.marks
    if not flow.now[MASS] > 0 and ((marks[SETTLED] and marks[GROWTH] <= 0) or not marks[LOG_SIZE] > -np.inf):
        return 0.0
    return flow.now[PEAK] * max(flow.now[MASS], flow.now[CAPACITY])


@implements(interface.pressures, PositiveFlow)
def _pressures(flow: PositiveFlow, wait: float, out: Floats) -> None:
    move(flow, flow.front, wait, False)
    for i in range(len(out)):
        out[i] = np.exp(flow.front.marks[LOG_SIZE]) * dot(flow.loads, (2 + i) * len(flow.initial), flow.front.vector)


@implements(interface.observe, PositiveFlow)
def _observe(flow: PositiveFlow, wait: float, out: Floats, state: Floats) -> None:
    look(flow, wait)
    factor, transfer = np.exp(flow.probe.marks[LOG_SIZE]), flow.transfer
    describe(flow.loads, flow.probe.vector, factor, out, state[:0])
    for row in range(len(state)):
        value = 0.0
        for k in range(transfer.starts[row], transfer.starts[row + 1]):
            value += transfer.values[k] * flow.probe.vector[transfer.columns[k]]
        state[row] = factor * value


@implements(interface.trusted, PositiveFlow)
def _trusted(flow: PositiveFlow) -> bool:
    return flow.origin.marks[LOG_FLOOR_ERROR] < 0


@implements(interface.tally, PositiveFlow)
def _tally(flow: PositiveFlow, out: Floats) -> None:
    out[interface.AMPLIFICATION] = 1.0 if interface.trusted(flow) else np.inf


@kernel
def _drive(flow: PositiveFlow, state: Cursor, counts: Floats, wait: float, out: Floats, density: Floats) -> bool:
    if np.isnan(state.marks[WAIT]):
        restart(flow)
    else:
        copy_cursor(state, flow.origin)
    set_prey(flow, counts)
    interface.advance(flow, wait)
    interface.observe(flow, 0.0, out, density)
    copy_cursor(flow.origin, state)
    return interface.trusted(flow)


@entry
def drive(flow: PositiveFlow, state: Cursor, counts: Floats, wait: float, out: Floats, density: Floats) -> bool:
    """Advance `state` in place at these counts, and observe it: for callers that move the prey themselves.

    A state whose marks are NaN is first set to the initial density. Returns whether it can be trusted.
    """
    trusted = _drive(by_address(flow), by_address(state), counts, wait, out, density)
    keep_alive((flow, state))
    return trusted


def new_state(flow: PositiveFlow) -> Cursor:
    return Cursor(np.zeros(len(flow.initial)), np.full(len(flow.origin.marks), np.nan))
