"""Counts that rise and fall by one:

    N_i → N_i + 1   at rate  b_i N_i + immigration_i
    N_i → N_i − 1   at rate  N_i (d_i + Σ_j c_ij N_j + P_i),  while Σ N > floor

The pressures P come from a flow. Channel i is the birth of type i, and channel types + i its death.
"""

from typing import NamedTuple

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import inline


class BirthDeath(NamedTuple):
    birth: Floats
    immigration: Floats
    death: Floats
    competition: Floats
    floor: float

    def rates(self, counts: Floats | Integers, pressures: Floats) -> tuple[Floats, Floats]:
        """Births and deaths in many states at once, with the types along the last axis."""
        deaths = counts * (self.death + counts @ self.competition.T + pressures)
        return self.birth * counts + self.immigration, deaths * (counts.sum(axis=-1, keepdims=True) > self.floor)


@inline
def steady_rates(chain: BirthDeath, counts: Integers, cumulative: Floats) -> bool:
    """Fill `cumulative` with partial sums of the rates without predation, and return whether deaths can happen."""
    types, population, running = len(counts), 0, 0.0
    for i in range(types):
        population += counts[i]
        running += chain.birth[i] * counts[i] + chain.immigration[i]
        cumulative[i] = running
    mortal = population > chain.floor
    for i in range(types):
        rate = chain.death[i]
        for j in range(types):
            rate += chain.competition[i, j] * counts[j]
        running += rate * counts[i] if mortal else 0.0
        cumulative[types + i] = running
    return mortal


@inline
def pick(cumulative: Floats, level: float) -> int:
    """The first channel whose cumulative rate passes the level: by counting, as a search's branch is unpredictable."""
    channel = 0
    for k in range(len(cumulative)):
        channel += int(cumulative[k] <= level)
    return channel
