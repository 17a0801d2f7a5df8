"""The rows of a process's generator, by the very events that its paths have."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import kernel, scalar_entry
from pdmp_fem.compiled.references import by_address, keep_alive
from pdmp_fem.flows.ode.borders import settle_on_borders
from pdmp_fem.flows.ode.state import copy
from pdmp_fem.flows.ode.stepping import plan, take
from pdmp_fem.flows.ode.watching import refresh
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid.events import begin, jump, notice, react, react_to_flips, total_rate
from pdmp_fem.jumps.hybrid.system import System, Work
from pdmp_fem.jumps.outcomes import FAILED, RUNNING


class Rows(NamedTuple):
    """For each state. After the random jumps' `moves` comes the one that forced jumps make at a later time."""

    rates: Floats
    moves: Integers  # (state, channel, count), with the forced jumps that follow.
    series: Floats
    stopped: NDArray[np.bool_]
    barren: NDArray[np.bool_]


@kernel
def _enter(system: System, work: Work, start: Floats) -> int:
    """As a path that has been there for a while: the conditions that hold have already fired.

    So have those that turn true just after, but for time 0, where a law has yet to meet them.
    """
    status = begin(system, work, start)
    if status == RUNNING and system.channels.conditions and system.equations.switches and start[0] > 0:
        settle_on_borders(system.equations, work.flow, True)
    for k in range(len(work.armed)):
        work.armed[k] = False
    return notice(system, work) if status == RUNNING and system.channels.conditions else status


@scalar_entry
def fill_rows(whole_system: System, whole_work: Work, states: Integers, time: float, later: float, rows: Rows) -> bool:
    """False if a state fails. With `later` under 0, the last move is that of the forced jumps at a path's start."""
    system, work, start = by_address(whole_system), by_address(whole_work), whole_system.initial.copy()
    channels, values, start[0] = system.channels, work.flow.values, time
    for row in range(len(states)):
        for i in range(channels.counts):
            start[1 + i] = states[row, i]
        if _enter(system, work, start) == FAILED:
            return False
        call(channels.series, values, channels.constants, rows.series[row])
        rows.stopped[row], rows.barren[row] = work.truths[len(work.armed)] != 0, work.tally.barren
        if not rows.stopped[row] and later >= 0:
            if np.isnan(total_rate(system, work)):
                return False
            copy(work.rates, rows.rates[row], channels.random)
        for k in range(channels.random + 1):
            if k < channels.random and rows.rates[row, k] > 0:
                _enter(system, work, start)
                status = jump(system, work, k)
                status = react(system, work) if status == RUNNING else status
            elif k == channels.random and later < 0:
                begin(system, work, start)
                status = react(system, work)
            elif k == channels.random and later > time and not rows.stopped[row]:
                _enter(system, work, start)
                values[0] = later
                status = react_to_flips(system, work) if refresh(system.equations, work.flow, True) else RUNNING
            else:
                continue
            if status == FAILED:
                return False
            for i in range(channels.counts):
                rows.moves[row, k, i] = np.int64(values[1 + i]) - states[row, i]
    keep_alive((whole_system, whole_work, start))
    return True


@scalar_entry
def next_break(whole_system: System, whole_work: Work, time: float) -> float:
    """How far from this time the rates are smooth, and can hide no pulse. Calls go in order, from time 0."""
    system, work = by_address(whole_system), by_address(whole_work)
    flow = work.flow
    if time == 0:
        begin(system, work, system.initial)
    while flow.values[0] <= time and not flow.now.failure:
        take(system.equations, flow, plan(system.equations, flow, system.timetable.horizon, np.inf)[0])
    reached = np.nan if flow.now.failure else flow.values[0]
    keep_alive((whole_system, whole_work))
    return reached
