"""What the hybrid loop asks of its fields, behind one function pointer. `values` are the time and the variables.

STEP: leave an accepted step, with its dense output in the flow, and return the fraction of it that may be taken.
COMMIT: go along that fraction.
OBSERVE: put the integrals at that fraction in the flow's `trial`, and the fields at the end of the array.
CLEAR: forget the last path.
START: set the fields to their initial values, and return whether those are finite.
BEFORE_JUMP: choose the site of the flow's `channel`, by a uniform number, and put its values in their slots.
EFFECT: once the draws are made, find the jump's change to the fields, and return whether it is finite.
AFTER_JUMP: once the variables have jumped, apply that change.
ENTER, LEAVE: copy a site's values to their slots, or back.
SHIFTED: put in the array the integrals of the fields, raised (1) or lowered (−1) by the mesh's error.
PERTURB: with 1, disturb the fields; with 0, put them back, and return whether they had come back by themselves.
SLOPE: replace the unknowns in the array by their time derivative; with 1, linearise there too.
"""

from typing import Any

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.handles import floats_at, pack
from pdmp_fem.compiled.kernels import entry, inline, kernel, unrolled_on_demand
from pdmp_fem.flows.fields import state
from pdmp_fem.flows.fields.additive import linearise
from pdmp_fem.flows.fields.program import add_multiple, clear, inner_product, run
from pdmp_fem.flows.fields.right_hand_side import TINY, assign, block_size, to_nodes
from pdmp_fem.flows.fields.state import CHANNELS, PER_CHANNEL, Fields
from pdmp_fem.flows.fields.stepping import PATIENCE, choose_step, first_stage, interpolate
from pdmp_fem.flows.ode import state as asked
from pdmp_fem.flows.ode.state import Flow, copy, derivative_at

_RIPPLES = 0.05  # Of a field's peak. One that goes further under 0 is negative in earnest.


def attach(fields: Fields) -> None:
    """Make these the fields of their flow, for as long as they are alive."""
    fields.flow.fields[0] = pack(_operate_fields, fields, fields.flow.fields[1:])


@entry
def operate_from_python(flow: Flow, operation: int, number: float, array: Floats) -> float:
    return asked.operate(flow, operation, number, array)


@inline
def _run_channel(fields: Fields, routine: int, values: Floats, site: int) -> None:
    run(fields.program, CHANNELS + PER_CHANNEL * fields.flow.now.channel + routine, values, site)


@inline
def _clip_ripples(population: Floats) -> None:
    """Set to 0 the faint negative values in a tail too steep for the mesh, which selection would make grow."""
    least = greatest = 0.0
    for value in population:
        least, greatest = min(least, value), max(greatest, value)
    for i in range(len(population) if 0 > least > -_RIPPLES * greatest else 0):
        population[i] = 0.0 if 0 > population[i] > -1e-5 * greatest else population[i]


@inline
def _commit(fields: Fields, fraction: float) -> None:
    flow, moving, unknowns, trial = fields.flow, fields.equations.moving, fields.unknowns, fields.vectors.trial
    interpolate(fields, 0.0 if flow.now.resting else fraction)
    for i in range(unknowns.size):
        trial[i] = trial[i] if abs(trial[i]) > TINY else 0.0
    for block in unknowns.blocks:
        if block[2] == state.POSITIVE:
            _clip_ripples(trial[block[0] : block[1]])
    if abs(flow.values[0] - flow.now.horizon) < 5e-16 * flow.now.horizon:
        flow.values[0] = flow.now.horizon
    # Where a switch reads them, the integrals keep the values on which its flip was located.
    run(fields.program, state.NEEDED, flow.trial if fields.control.tracked else flow.values, 0)
    for i in range(unknowns.variables, len(moving) if fields.control.tracked else 0):
        slope = derivative_at(flow, i, fraction) / flow.now.length
        flow.values[fields.control.first_slope + i - unknowns.variables] = slope
    flow.now.due = fields.now.turns and fraction == fields.now.end
    run(fields.program, state.REARM, flow.values, 0)
    assign(trial, fields.y)


@kernel
def _before_jump(fields: Fields, share: float, values: Floats) -> None:
    jumps, weights, channel, site = fields.jumps, fields.vectors.weights, fields.flow.now.channel, -1
    before = fields.vectors.slots[0]
    assign(fields.y, fields.vectors.trial)
    copy(values, before, len(values))
    run(fields.program, state.OBSERVED, before, 0)
    _adopt_integrals(fields, before, before, values)
    for attempt in range(2 if jumps.sites[channel] else 0):
        _run_channel(fields, state.WEIGH, values, 0)
        level = 0.0
        for k in range(jumps.sites[channel]):
            level += weights[k]
        if level > 0 or attempt:
            level *= share
            for k in range(jumps.sites[channel]):
                site, level = k if weights[k] > 0 and level >= 0 else site, level - weights[k]
            break
        _run_channel(fields, state.ARM, values, 0)
    if jumps.cursors[channel] < jumps.ends[channel]:
        site = int(jumps.tape[jumps.cursors[channel], 2])
    fields.now.site, values[jumps.site_slot] = max(site, 0), site
    _run_channel(fields, state.ENTER_SITE, values, fields.now.site)


@inline
def _adopt_integrals(fields: Fields, before: Floats, after: Floats, values: Floats) -> None:
    """Copy `after` to the values; but a tracked integral that is as it was `before` keeps its own."""
    moving, kept = fields.equations.moving, fields.flow.spare
    for i in range(len(moving)):
        kept[i] = values[moving[i]] if fields.control.tracked and after[moving[i]] == before[moving[i]] else np.nan
    copy(after, values, len(values))
    for i in range(len(moving)):
        values[moving[i]] = values[moving[i]] if np.isnan(kept[i]) else kept[i]


@inline
def _use_tape(fields: Fields, values: Floats) -> None:
    jumps, channel = fields.jumps, fields.flow.now.channel
    if jumps.cursors[channel] < jumps.ends[channel]:
        copy(jumps.tape[jumps.cursors[channel], 3:], values[jumps.first_draw :], jumps.tape.shape[1] - 3)
        jumps.cursors[channel] += 1
    elif jumps.ends[channel] < 0 and fields.now.taped < len(jumps.tape):
        row, fields.now.taped = jumps.tape[fields.now.taped], fields.now.taped + 1
        row[0], row[1], row[2] = values[0], channel, values[jumps.site_slot]
        copy(values[jumps.first_draw :], row[3:], len(row) - 3)


@kernel
def _find_change(fields: Fields, values: Floats) -> bool:
    """Leave the channel's change to the fields in `known`, and return whether it is finite."""
    vectors, changed = fields.vectors, False
    for kind in fields.jumps.changes[fields.flow.now.channel]:
        changed |= kind > 0
    if changed:
        clear(vectors.rate)
        clear(vectors.load)
    _run_channel(fields, state.CHANGE, values, 0)
    if not changed:
        return True
    to_nodes(fields, vectors.known, inner_product(vectors.load, vectors.load) > 0)
    return bool(np.isfinite(inner_product(vectors.known, fields.solver.free)))


@kernel
def _apply_change(fields: Fields, values: Floats) -> None:
    vectors, nodes, now = fields.vectors, fields.unknowns.nodes, fields.now
    for field, kind in enumerate(fields.jumps.changes[fields.flow.now.channel]):
        own = vectors.trial[field * nodes : (field + 1) * nodes]
        clear(own[: nodes if kind == 2 else 0])
        add_multiple(1.0, vectors.known[field * nodes : (field + (kind > 0)) * nodes], own)
    after = vectors.slots[1]
    copy(values, after, len(values))
    run(fields.program, state.OBSERVED, after, 0)
    run(fields.program, state.REARM, after, 0)
    _adopt_integrals(fields, vectors.slots[0], after, values)
    assign(vectors.trial, fields.y)
    now.jumped, now.since, now.moved = True, values[0], values[0]


@inline
def _clear(fields: Fields) -> None:
    now = fields.now
    assign(fields.unknowns.initial, fields.y)
    assign(fields.y, fields.vectors.trial)
    clear(fields.noise)
    now.next = now.restart = now.additive = 0.0
    now.suspicion, now.patience, now.age, now.iterations, now.taped = 0, PATIENCE, 1, 1000, 0
    now.stiff, now.turns = fields.control.always_stiff, False


@unrolled_on_demand
def _shifted(fields: Fields, direction: float, values: Floats) -> None:
    trial, nodes, unit = fields.vectors.trial, fields.unknowns.nodes, fields.unknowns.unit
    assign(fields.y, trial)
    for field in range(fields.jumps.changes.shape[1]):
        own, least, greatest = trial[field * nodes : (field + 1) * nodes], 0.0, 0.0
        for value in own[: nodes if len(fields.unknowns.cell_nodes) else 0]:
            least, greatest = min(least, value), max(greatest, value)
        error = 3 * np.sqrt(fields.control.tolerance * inner_product(own, own) / inner_product(unit, unit))
        add_multiple(direction * max(error, -2 * least if least > -_RIPPLES * greatest else 0.0), unit, own)
    run(fields.program, state.NEEDED, values, 0)
    run(fields.program, state.REARM, values, 0)


@unrolled_on_demand
def _perturb(fields: Fields, disturbs: bool) -> bool:
    kept, near = fields.vectors.kept, True
    if disturbs:
        assign(fields.y, kept)
        for i in range(fields.unknowns.size):
            fields.y[i] *= 1 + 30 * fields.control.tolerance * (0.5 + np.sin(1.0 + i * (i + 2.0)) + np.cos(i / 9))
        for i in range(fields.unknowns.variables):
            fields.flow.values[fields.equations.moving[i]] *= 1 + 30 * fields.control.tolerance
        fields.now.next = fields.now.since = fields.now.moved = 0.0
        return True
    add_multiple(-1.0, kept, fields.y)
    for block in range(len(fields.noise)):
        near &= block_size(fields, fields.y, block) <= 0.02 * block_size(fields, kept, block) + 1e-20
    assign(kept, fields.y)
    return near


@unrolled_on_demand
def _slope(fields: Fields, unknowns: Floats, linearises: bool) -> None:
    flow, first = fields.flow, fields.unknowns.first_variable
    assign(unknowns, fields.y)
    assign(fields.y, fields.vectors.trial)
    for i in range(fields.unknowns.variables):
        flow.values[fields.equations.moving[i]] = unknowns[first + i]
    run(fields.program, state.NEEDED, flow.values, 0)
    first_stage(fields)
    assign(fields.vectors.explicit[0], unknowns)
    add_multiple(1.0, fields.vectors.implicit[0], unknowns)
    if linearises:
        linearise(fields)


def _operate_fields(fields: Fields, operation: int, number: float, address: Any, length: int, _: Any, __: int) -> float:
    array, flow, vectors = floats_at(address, length), fields.flow, fields.vectors
    if operation == asked.STEP:
        return choose_step(fields, number)
    if operation == asked.COMMIT:
        copy(flow.values, flow.trial, len(flow.values))
        _commit(fields, number)
    elif operation == asked.OBSERVE:
        interpolate(fields, 0.0 if flow.now.resting else number)
        run(fields.program, state.OBSERVED, flow.trial, 0)
        for k, unknown in enumerate(fields.unknowns.saved):
            array[length - len(fields.unknowns.saved) + k] = vectors.trial[unknown]
    elif operation == asked.BEFORE_JUMP:
        _before_jump(fields, number, array)
    elif operation == asked.EFFECT:
        _use_tape(fields, array)
        return 1.0 if _find_change(fields, array) else 0.0
    elif operation == asked.AFTER_JUMP:
        _run_channel(fields, state.LEAVE_SITE, array, fields.now.site)
        _apply_change(fields, array)
    elif operation == asked.CLEAR:
        _clear(fields)
    elif operation == asked.START:
        flow.now.channel = len(fields.jumps.sites) - 1
        if not _find_change(fields, array):
            return 0.0
        for slot in range(len(array)):
            vectors.slots[0, slot] = np.nan
        _apply_change(fields, array)
        fields.now.jumped, fields.now.since, fields.now.moved = False, 0.0, 0.0
    elif operation in (asked.ENTER, asked.LEAVE):
        _run_channel(fields, state.ENTER_SITE if operation == asked.ENTER else state.LEAVE_SITE, array, int(number))
    elif operation == asked.SHIFTED:
        _shifted(fields, number, array)
    elif operation == asked.PERTURB:
        return 1.0 if _perturb(fields, number > 0) else 0.0
    else:
        _slope(fields, array, number > 0)
    return 1.0
