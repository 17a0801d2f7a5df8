"""Relaxations: how a flow goes from a state to the rest point that it reaches.

A fast flow comes to rest between jumps, so it sets out from the same few states again and again. Each one is
integrated once, and remembered. It depends on its start alone, so a path is the same whatever was remembered.
"""

import math
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, on_demand, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.ode.equations import Equations
from pdmp_fem.flows.ode.event_location import refresh
from pdmp_fem.flows.ode.state import CLEAR, PERTURB, UNDERFLOW, Flow, copy, increment_at, new_flow, operate, restart
from pdmp_fem.flows.ode.state import START as START_FIELDS
from pdmp_fem.flows.ode.stepping import plan, record, take
from pdmp_fem.flows.recorder import Recorder, new_recorder, next_due
from pdmp_fem.formulas.native import call

# What is known of a relaxation. A row of the memory holds this, its duration, its expected jumps, and its two ends.
UNKNOWN, RESTS, NO_REST, UNSTABLE = range(4)
DURATION, EXPECTED_JUMPS, START = 1, 2, 3
_BYTES = 2**25
_STEPS = 300_000


class Relaxations(NamedTuple):
    """A cache of relaxations. With `limit`, ε is 0: one may take any time and cross switches, and must end stably."""

    equations: Equations
    flow: Flow
    memory: Floats
    anchor: Floats
    limit: bool
    no_recorder: Recorder  # It has no times.


def new_relaxations(equations: Equations, limit: bool) -> Relaxations:
    width = START + 2 * equations.first_switch
    rows = 2 ** int(math.log2(_BYTES / 8 / width)) if len(equations.moving) or equations.fields else 1
    memory, anchor = np.zeros((rows, width)), np.zeros(equations.first_switch)
    return Relaxations(equations, new_flow(equations), memory, anchor, limit, new_recorder(()))


@on_demand
def round_off(equations: Equations, values: Floats) -> None:
    """Round the values well within the accuracy, so that all relaxations to one rest point end on the same bits."""
    grid = 2.0 ** min(48, 10 - math.frexp(equations.accuracy)[1])
    for slot in equations.moving:
        fraction, exponent = math.frexp(values[slot])
        values[slot] = math.ldexp(np.rint(fraction * grid) / grid, exponent)


@inline
def _near(equations: Equations, one: Floats, other: Floats, relative: float, absolute: float) -> bool:
    near = True
    for slot in equations.moving:
        near &= abs(one[slot] - other[slot]) <= relative * abs(other[slot]) + absolute
    return near


@kernel
def _relax(relaxations: Relaxations, recorder: Recorder, since: float, until: float) -> tuple[bool, float, float]:
    """Integrate to rest, saving up to `until`. Returns whether the flow rests, its duration and its expected jumps."""
    equations, flow = relaxations.equations, relaxations.flow
    restart(flow)
    flow.values[0] = duration = expected = jumps = 0.0
    refresh(equations, flow, False)
    copy(flow.values, relaxations.anchor, len(relaxations.anchor))
    for _ in range(_STEPS if relaxations.limit and not equations.fields else _STEPS // 10):
        fraction = plan(equations, flow, 1e305, np.inf if relaxations.limit else 20 - jumps)[0]
        if flow.now.resting or flow.now.failure or jumps > 10 or flow.values[0] > 1e304:
            break
        start = since + flow.values[0]
        record(equations, flow, recorder, start, min(until, start + fraction * flow.now.length))
        jumps += increment_at(flow, len(equations.moving), fraction)
        if take(equations, flow, fraction) and not relaxations.limit:
            break
        for i in range(len(equations.moving) if relaxations.limit else 0):
            if equations.log_scale[i] and abs(flow.values[equations.moving[i]]) == UNDERFLOW:
                flow.values[equations.moving[i]], flow.depth[i], flow.now.fresh = 0.0, 0.0, False
        # It ends where the flow last moved by more than its accuracy, long before rounding shows it at rest.
        if not _near(equations, flow.values, relaxations.anchor, equations.accuracy, 0.0):
            copy(flow.values, relaxations.anchor, len(relaxations.anchor))
            duration, expected = flow.values[0], jumps
        if flow.now.sliding and flow.values[0] > 1e12 * (duration or 1.0):
            return True, duration, expected
    return flow.now.resting, duration, expected


@kernel
def _relax_from(relaxations: Relaxations, values: Floats) -> tuple[bool, float, float]:
    """`_relax`, from these values, and from the initial fields."""
    copy(values, relaxations.flow.values, len(relaxations.anchor))
    if relaxations.equations.fields:
        operate(relaxations.flow, CLEAR, 0.0, relaxations.flow.values)
        operate(relaxations.flow, START_FIELDS, 0.0, relaxations.flow.values)
    return _relax(relaxations, relaxations.no_recorder, 0.0, 0.0)


@scalar_entry
def settle(relaxations: Relaxations, values: Floats) -> bool:
    """Leave the relaxations' flow where it goes from these values, and return whether it rests there."""
    rests = _relax_from(by_address(relaxations), values)[0]
    keep_alive(relaxations)
    return rests


@kernel
def _stable(relaxations: Relaxations, start: Floats, end: Floats) -> bool:
    """Whether the flow returns to `end` after a small perturbation. A log-transformed 0 at the `start` stays 0."""
    equations, flow = relaxations.equations, relaxations.flow
    call(equations.rhs, flow.values, equations.constants, flow.errors)
    if equations.fields:
        operate(flow, PERTURB, 1.0, flow.values)
        rests = _relax(relaxations, relaxations.no_recorder, 0.0, 0.0)[0]
        return rests and operate(flow, PERTURB, 0.0, flow.values) > 0
    for i in range(len(equations.moving)):
        slot = equations.moving[i]
        if equations.log_scale[i] and end[slot] == 0 and start[slot] != 0 and flow.errors[i] > 0:
            return False
        flow.values[slot] *= 1 + 1e-5 * np.sin(1.0 + 2.4 * i)
        flow.values[slot] += 1e-30 * (end[slot] == 0 and not equations.log_scale[i])
    return _relax(relaxations, relaxations.no_recorder, 0.0, 0.0)[0] and _near(equations, flow.values, end, 1e-2, 1e-20)


@on_demand
def find_relaxation(relaxations: Relaxations, values: Floats) -> int:
    """The row of the cache that holds the relaxation from these values. On a miss, it is integrated first."""
    size, key = len(relaxations.anchor), np.uint64(0)
    for slot in range(1, size):
        key = (key ^ np.float64(values[slot]).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    key *= np.uint64(0x9E3779B97F4A7C15)
    number = np.int64(key >> np.uint64(40)) & (len(relaxations.memory) - 1)
    row = relaxations.memory[number]
    known = row[0] != UNKNOWN
    for slot in range(1, size):
        known &= row[START + slot] == values[slot]
    if not known:
        start, end = row[START:], row[START + size :]
        copy(values, start, size)
        rests, row[DURATION], row[EXPECTED_JUMPS] = _relax_from(relaxations, values)
        copy(relaxations.flow.values, end, size)
        if rests and not relaxations.limit:
            round_off(relaxations.equations, end)
        unstable = rests and relaxations.limit and not _stable(relaxations, start, end)
        row[0] = UNSTABLE if unstable else RESTS if rests else NO_REST
    return int(number)


@on_demand
def skip_to_rest(relaxations: Relaxations, flow: Flow, recorder: Recorder, horizon: float, level: float) -> float:
    """Move the flow to its rest point, if it gets there before the next jump. Returns the expected jumps on the way."""
    row = relaxations.memory[find_relaxation(relaxations, flow.values)]
    size, since = len(relaxations.anchor), flow.values[0]
    if row[0] != RESTS or row[EXPECTED_JUMPS] >= level or since + row[DURATION] >= horizon:
        return 0.0
    if next_due(recorder) < since + row[DURATION]:
        copy(flow.values, relaxations.flow.values, size)
        _relax(relaxations, recorder, since, since + row[DURATION])
    copy(row[START + size :], flow.values, size)
    flow.values[0], flow.now.resting, flow.now.fresh = since + row[DURATION], True, False
    return row[EXPECTED_JUMPS]
