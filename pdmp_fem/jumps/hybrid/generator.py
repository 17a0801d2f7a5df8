"""The rows of a hybrid process's generator, found by applying the event loop's own jumps to each state."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.ode.borders import settle_on_borders
from pdmp_fem.flows.ode.event_location import refresh
from pdmp_fem.flows.ode.state import copy
from pdmp_fem.flows.ode.stepping import plan, take
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.draws import count_draws
from pdmp_fem.jumps.hybrid.events import arrives, jump, notice, react, react_to_flips
from pdmp_fem.jumps.hybrid.rates import total_rate
from pdmp_fem.jumps.hybrid.start import begin
from pdmp_fem.jumps.hybrid.system import State, System, Work
from pdmp_fem.jumps.outcomes import FAILED, RUNNING
from pdmp_fem.jumps.sampler import Sampler


class Rows(NamedTuple):
    """The generator's rows. After the random jumps' `moves` comes the one that forced jumps make at a later time."""

    rates: Floats
    moves: Integers  # (state, channel, count), with the forced jumps that follow.
    series: Floats
    stopped: NDArray[np.bool_]
    extinct: NDArray[np.bool_]
    channel: int  # The one jump to make, with the values of its draws in each state; or −1, for all that have no draws.
    drawn: Floats


@kernel
def _enter(system: System, state: State, work: Work, start: Floats) -> int:
    """Put the path in a state as if it had been there a while: the conditions that hold have already fired.

    So have those that turn true just after, but for time 0, where a law has yet to meet them.
    """
    status = begin(system, state, work, start)
    if status == RUNNING and system.channels.conditions and system.equations.switches and start[0] > 0:
        settle_on_borders(system.equations, work.flow, True)
    for k in range(len(state.armed)):
        state.armed[k] = state.pending[k] = False
    return notice(system, state, work) if status == RUNNING and system.channels.conditions else status


@scalar_entry
def fill_rows(whole: Sampler, states: Integers, time: float, later: float, rows: Rows) -> bool:
    """Fill the states' rows, or return False. With `later` under 0, the last move is that at a path's start."""
    sampler, start = by_address(whole), whole.model.initial.copy()
    system, state, work = sampler.model, sampler.state, sampler.work
    channels, values, start[0] = system.channels, work.flow.values, time
    for row in range(len(states)):
        for i in range(channels.counts):
            start[1 + i] = states[row, i]
        if _enter(system, state, work, start) == FAILED:
            return False
        call(channels.series, values, channels.constants, rows.series[row])
        rows.stopped[row], rows.extinct[row] = work.truths[len(state.armed)] != 0, state.now.extinct
        if not rows.stopped[row] and later >= 0:
            if np.isnan(total_rate(system, state, work)):
                return False
            copy(work.rates, rows.rates[row], channels.random)
        for k in range(channels.random + 1):
            if k != rows.channel and (rows.channel >= 0 or (k < channels.random and count_draws(system.draws, k))):
                continue
            if k < channels.random and rows.rates[row, k] > 0:
                _enter(system, state, work, start)
                for j in range(rows.drawn.shape[1]):
                    values[system.draws.slot + j] = rows.drawn[row, j]
                status = jump(system, state, work, k)
                status = react(system, state, work) if status == RUNNING else status
            elif k == channels.random and later < 0:
                begin(system, state, work, start)
                status = react(system, state, work)
            elif k == channels.random and later > time and not rows.stopped[row]:
                _enter(system, state, work, start)
                values[0] = later
                scheduled = arrives(system, state, work)
                if refresh(system.equations, work.flow, True):
                    status = react_to_flips(system, state, work)
                else:
                    status = react(system, state, work) if scheduled else RUNNING
            else:
                continue
            if status == FAILED:
                return False
            for i in range(channels.counts):
                rows.moves[row, k, i] = np.int64(values[1 + i]) - states[row, i]
    keep_alive((whole, start))
    return True


@scalar_entry
def next_break(whole: Sampler, time: float) -> float:
    """The next time up to which the rates are smooth, and can hide no pulse. Calls must go in order, from time 0."""
    sampler = by_address(whole)
    system, state, work, flow = sampler.model, sampler.state, sampler.work, sampler.work.flow
    if time == 0:
        begin(system, state, work, system.initial)
    while flow.values[0] <= time and not flow.now.failure:
        end = min(state.now.scheduled, system.limits.horizon)
        take(system.equations, flow, plan(system.equations, flow, end, np.inf)[0])
        arrives(system, state, work)
    reached = np.nan if flow.now.failure else flow.values[0]
    keep_alive(whole)
    return reached
