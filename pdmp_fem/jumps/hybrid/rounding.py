"""Stochastic rounding, without bias, of the counts that have fallen under the diffusion's threshold.

Each is moved by a fraction of a jump that changes it, so whatever the jumps conserve is still conserved.
"""

import numpy as np

from pdmp_fem.compiled.kernels import inline, kernel, on_demand
from pdmp_fem.jumps.hybrid.system import State, System, Work
from pdmp_fem.jumps.streams import uniform


@inline
def _is_small(system: System, work: Work, slot: int) -> bool:
    return bool(slot <= system.channels.counts and work.flow.values[slot] < system.threshold)


@kernel
def _rounding_channel(system: System, work: Work, slot: int) -> int:
    """The fastest jump that adds a constant to this count, and to no small one that is whole already; or −1."""
    channels, values, best = system.channels, work.flow.values, -1
    for k in range(channels.random):
        moves, free = False, channels.effects[k] == 0
        for j in range(channels.targets.shape[1]):
            other = channels.targets[k, j]
            moves |= other == slot and channels.amounts[k, j] != 0
            free &= not channels.replaces[k, j]
            free &= not (_is_small(system, work, other) and values[other] == np.floor(values[other]))
        if moves and free and (best < 0 or work.rates[k] > work.rates[best]):
            best = k
    return best


@kernel
def _round_along(system: System, state: State, work: Work, channel: int, pivot: int) -> None:
    """Round the count at place `pivot` of a jump's targets, by applying a random fraction of that jump."""
    channels, values = system.channels, work.flow.values
    value = values[channels.targets[channel, pivot]]
    extent = (np.floor(value + uniform(state.stream)) - value) / channels.amounts[channel, pivot]
    for j in range(channels.targets.shape[1]):
        slot = channels.targets[channel, j]
        value = values[slot] + extent * channels.amounts[channel, j]
        if slot <= channels.counts:
            whole = abs(value - np.rint(value)) < min(1e-6 + 1e-11 * value, 0.01)
            value = max(np.rint(value) if whole else value, 0.0)
        values[slot] = value


@on_demand
def round_counts(system: System, state: State, work: Work) -> None:
    """Make whole each count that is under the threshold."""
    channels, values, slot, turns = system.channels, work.flow.values, 1, 0
    while slot <= channels.counts:
        if not _is_small(system, work, slot) or values[slot] == np.floor(values[slot]):
            slot += 1
            continue
        channel, own, finest, turns = _rounding_channel(system, work, slot), 0, 0, turns + 1
        if channel < 0 or turns > 4 * channels.counts:
            values[slot] = np.floor(values[slot] + uniform(state.stream))
            continue
        least = np.inf
        for j in range(channels.targets.shape[1]):
            own = j if channels.targets[channel, j] == slot else own
            if channels.targets[channel, j] <= channels.counts and 0 < abs(channels.amounts[channel, j]) < least:
                finest, least = j, abs(channels.amounts[channel, j])
        # Where two make one, as in 2 P → D, it is D that says how many jumps there were.
        if least < abs(channels.amounts[channel, own]):
            _round_along(system, state, work, channel, finest)
        if values[slot] != np.floor(values[slot]):
            _round_along(system, state, work, channel, own)
        slot = 1  # Another may have fallen under the threshold.
