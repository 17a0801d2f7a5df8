"""A finite part of a Markov chain on counts, which can grow."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers

_HUGE = 2**62


class TooManyStates(Exception):
    """Its argument is the number of states in the box around them."""


class Truncation:
    """`rates(states)` gives each move's rate in each state, and is asked once for each. States keep their order."""

    def __init__(self, start: Integers, moves: Integers, rates: Callable[[Integers], Floats], room: float) -> None:
        self.moves, self._rates_of, self.room = moves, rates, room
        self.states, self.rates = start[None], rates(start[None])
        self._link()

    def _keys(self, states: Integers, low: Integers, high: Integers) -> Integers:
        if np.prod(high - low + 1, dtype=float) > _HUGE:
            raise TooManyStates(np.prod(high - low + 1, dtype=float))
        return np.ravel_multi_index(tuple(np.moveaxis(states - low, -1, 0)), tuple(high - low + 1))

    def _find(self, wanted: Integers) -> Integers:
        """The number of each wanted state, or −1."""
        both = np.vstack([self.states, wanted])
        own, keys = (self._keys(states, both.min(axis=0), both.max(axis=0)) for states in (self.states, wanted))
        order = np.argsort(own)
        places = order[np.searchsorted(own, keys, sorter=order).clip(max=len(own) - 1)]
        return np.where(own[places] == keys, places, -1)

    def _link(self) -> None:
        """Set `inner`, the rates between states; and `leaks`, the rate at which each leaves them all."""
        sources, moves = np.nonzero(self.rates)
        targets, rates = self._find(self.states[sources] + self.moves[moves]), self.rates[sources, moves]
        inside, size = targets >= 0, len(self.states)
        self.inner: Any = sparse.csr_array((rates[inside], (sources[inside], targets[inside])), shape=(size, size))
        self.leaks = np.bincount(sources[~inside], rates[~inside], size).astype(float)

    def grow(self, edge: Integers, depth: int) -> None:
        """Add what these states reach within so many jumps."""
        for _ in range(depth):
            sources, moves = np.nonzero(self.rates[edge])
            reached = self.states[edge[sources]] + self.moves[moves]
            new = np.unique(reached[self._find(reached) < 0], axis=0)
            if not len(new):
                break
            box = np.prod(np.ptp(np.vstack([self.states, new]), axis=0) + 1, dtype=float)
            if box > self.room:
                self._link()
                raise TooManyStates(box)
            edge = len(self.states) + np.arange(len(new))
            self.states, self.rates = np.vstack([self.states, new]), np.vstack([self.rates, self._rates_of(new)])
        self._link()
