"""The start of a path: its initial values, some of which are drawn, and its first state."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import kernel, on_demand
from pdmp_fem.flows.ode import state as fields
from pdmp_fem.flows.ode.event_location import refresh
from pdmp_fem.flows.ode.state import copy, operate, reconcile, restart
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid import rate_tree
from pdmp_fem.jumps.hybrid import system as codes
from pdmp_fem.jumps.hybrid.draws import clear_draws, make_draws
from pdmp_fem.jumps.hybrid.events import checked, fail, go_to_rest
from pdmp_fem.jumps.hybrid.system import State, System, Work
from pdmp_fem.jumps.hybrid.timetable import mark_due
from pdmp_fem.jumps.outcomes import FAILED, RUNNING


@on_demand
def _draw_sites(system: System, state: State, work: Work, channel: int) -> bool:
    """Draw each site's first counts, and return whether they are sound."""
    channels, flow, values = system.channels, work.flow, work.flow.values
    flow.now.channel = channel
    for site in range(channels.sites[channel]):
        operate(flow, fields.ENTER, site, values)
        make_draws(system.draws, channel, values, state.stream, work.buffer)
        call(channels.effects[channel], values, channels.constants, work.amounts)
        for j, slot in enumerate(channels.targets[channel]):
            values[slot], sound = checked(system, slot, work.amounts[j])
            if not sound:
                state.now.slot = slot
                return fail(state, codes.BAD_START, 0, values[slot]) != FAILED
        operate(flow, fields.LEAVE, site, values)
    return True


@on_demand
def draw_start(system: System, state: State, work: Work) -> int:
    """Put in `work.buffer` the initial values, of which some are drawn, or are integrals of the fields."""
    values, last = work.flow.values, len(system.channels.effects)
    copy(system.initial, values, len(system.initial))
    if system.equations.fields:
        operate(work.flow, fields.CLEAR, 0.0, values)
        for channel in system.channels.site_starts:
            if not _draw_sites(system, state, work, channel):
                return FAILED
    make_draws(system.draws, last, values, state.stream, work.buffer)
    if system.channels.start:
        call(system.channels.start, values, system.channels.constants, values)
    for slot in range(1, system.draws.slot):
        values[slot], sound = checked(system, slot, values[slot])
        if not sound:
            state.now.slot = slot
            return fail(state, codes.BAD_START, 0, values[slot])
    if system.equations.fields and not operate(work.flow, fields.START, 0.0, values):
        return fail(state, codes.BAD_FIELD, last, np.nan)
    clear_draws(system.draws, last, values)
    copy(values, work.buffer, len(system.initial))
    return RUNNING


@kernel
def begin(system: System, state: State, work: Work, start: Floats) -> int:
    """Put the path in a state, with every forced jump armed."""
    flow, now = work.flow, state.now
    restart(flow)
    for slot in range(len(flow.values)):
        flow.values[slot], work.before[slot], state.peaks[slot] = start[slot] if slot < len(start) else 0.0, 0.0, 0.0
    reconcile(system.equations, flow, work.before)
    if system.tree.slot:
        rate_tree.rebuild(system.tree, work.sums, flow.values)
    now.total, now.since, now.level, now.jumps, now.steps, now.last_forced = 0.0, 0.0, np.nan, 0, 0, -1
    now.extinct = now.silent = False
    for k in range(len(state.armed)):
        state.armed[k], state.pending[k] = True, False
    now.scheduled = mark_due(system.timetable, state.pending, start[0]) if system.timetable.used else np.inf
    status = go_to_rest(system, state, work) if system.averaged else RUNNING
    if system.equations.switches:
        refresh(system.equations, flow, False)
    return status
