"""The rates of the random jumps at an instant, and the choice of one by them."""

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, on_demand
from pdmp_fem.flows.ode import state as fields
from pdmp_fem.flows.ode.state import copy, operate, sliding_weights
from pdmp_fem.formulas.native import call
from pdmp_fem.jumps.hybrid import rate_tree
from pdmp_fem.jumps.hybrid import system as codes
from pdmp_fem.jumps.hybrid.events import fail
from pdmp_fem.jumps.hybrid.system import State, System, Work


@on_demand
def _clip_rates(system: System, state: State, work: Work) -> bool:
    """Clip to 0 the rates that are negative by rounding, within a field's error, or only between two whole counts.

    Returns False if another is bad.
    """
    channels, values, sizes = system.channels, work.flow.values, work.flow.spare
    if system.tree.slot:
        bad = rate_tree.rebuild(system.tree, work.sums, values)
        if bad:
            fail(state, codes.BAD_RATE, system.tree.first + bad - system.tree.leaves, work.sums[bad])
            return False
        work.rates[system.tree.first] = work.sums[0]
    slack = system.equations.accuracy if len(system.equations.moving) else 1e-12
    call(channels.magnitudes, values, channels.constants, sizes)
    for k in range(len(work.rates)):
        if -slack * sizes[k] - 1e-12 * state.now.total <= work.rates[k] < 0 and np.isfinite(sizes[k]):
            work.rates[k] = 0.0
    for side in range(2 if system.equations.fields or system.threshold < np.inf else 0):
        copy(values, work.kept, len(values))
        for slot in range(1, 1 + channels.counts):
            work.kept[slot] = np.ceil(values[slot]) if side else np.floor(values[slot])
        if system.equations.fields:
            operate(work.flow, fields.SHIFTED, 2.0 * side - 1, work.kept)
        call(channels.rates, work.kept, channels.constants, sizes)
        for k in range(len(work.rates)):
            work.rates[k] = 0.0 if work.rates[k] < 0 <= sizes[k] else work.rates[k]
    for k in range(len(work.rates)):
        if not 0 <= work.rates[k] < 1e300:
            fail(state, codes.BAD_RATE, k, work.rates[k])
            return False
    return True


@inline
def total_rate(system: System, state: State, work: Work) -> float:
    """Fill in the rates. Their sum is NaN if one is negative or not finite."""
    channels, flow, rates = system.channels, work.flow, work.rates
    if len(rates) and flow.now.sliding:
        copy(flow.values, flow.trial, len(flow.values))
        sliding_weights(system.equations, flow)
        call(channels.rates, flow.trial, channels.constants, rates)
    elif len(rates):
        call(channels.rates, flow.values, channels.constants, rates)
    total, sound = 0.0, True
    for k in range(len(rates)):
        total += rates[k]
        sound &= rates[k] >= 0
    if not (sound and total < 1e300):
        if not _clip_rates(system, state, work):
            return np.nan
        total = 0.0
        for k in range(len(rates)):
            total += rates[k]
    state.now.total = total
    return total


@inline
def pick(rates: Floats, level: float) -> int:
    """Choose the jump by counting, not by searching: a branch on a random rate cannot be predicted."""
    channel, running = 0, 0.0
    for k in range(len(rates) - 1):
        running += rates[k]
        channel += int(running <= level)
    return channel


@inline
def choose_jump(system: System, work: Work, level: float) -> int:
    """The channel in whose part of the total rate this level lies."""
    channel = pick(work.rates, level)
    if system.tree.slot and channel == system.tree.first and work.sums[0] > 0:
        for k in range(channel):
            level -= work.rates[k]
        return rate_tree.descend(system.tree, work.sums, max(level, 0.0))
    return channel
