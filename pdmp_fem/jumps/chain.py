"""A growing truncation of a Markov chain on counts (Munsky and Khammash's finite state projection)."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pdmp_fem.arrays import Floats, Integers

_HUGE = 2**62


class TooManyStates(Exception):
    """A truncation has outgrown its capacity. The argument is the number of states."""


def find(states: Integers, wanted: Integers) -> Integers:
    """The row in `states` of each wanted state, or −1 if it is not there."""
    both = np.vstack([states, wanted])
    low, sides = both.min(axis=0), np.ptp(both, axis=0) + 1
    if np.prod(sides, dtype=float) < _HUGE:
        numbers = (both - low) @ np.cumprod([1, *sides[:-1]])
    else:
        numbers = np.unique(both, axis=0, return_inverse=True)[1].ravel()
    own, keys = numbers[: len(states)], numbers[len(states) :]
    order = np.argsort(own)
    places = order[np.searchsorted(own, keys, sorter=order).clip(max=len(own) - 1)]
    return np.where(own[places] == keys, places, -1)


def _stacked(layers: Sequence[Any]) -> Any:
    """The layers one under another, with zeros for the jumps that some lack."""
    width = max(layer.shape[1] for layer in layers)
    return np.vstack([np.pad(x, [(0, 0), (0, width - x.shape[1]), (0, 0)][: x.ndim]) for x in layers])


class Truncation:
    """A finite set of a chain's states, with the transition rates among them and out of them.

    `rows(states)` gives each jump's rate in each state, and its move: by state too, or one for all. It is asked once
    for each state, and may give more jumps for some than for others. States keep their order. The chain starts in the
    first, or in the first few with these `chances`.
    """

    def __init__(
        self,
        states: Integers,
        rows: Callable[[Integers], tuple[Floats, Integers]],
        capacity: float,
        chances: Any = (1,),
    ) -> None:
        self.states, self._rows, self.capacity, self._chances = states, rows, capacity, np.array(chances, float)
        self.rates, self._moves = rows(states)
        self._known = {state.tobytes() for state in states}
        self._link()

    @property
    def initial_law(self) -> Floats:
        return np.pad(self._chances, (0, len(self.states) - len(self._chances)))

    @property
    def moves(self) -> Integers:
        """Each jump's change in the counts, with the axes (state, jump, count)."""
        return np.broadcast_to(self._moves, (*self.rates.shape, self.states.shape[1]))

    def _link(self) -> None:
        """Set `inner`, the rates between states; and `leaks`, the rate at which each leaves them all."""
        sources, moves = np.nonzero(self.rates)
        targets = find(self.states, self.states[sources] + self.moves[sources, moves])
        rates = self.rates[sources, moves]
        inside, size = targets >= 0, len(self.states)
        self.inner: Any = sparse.csr_array((rates[inside], (sources[inside], targets[inside])), shape=(size, size))
        self.leaks = np.bincount(sources[~inside], rates[~inside], size).astype(float)

    def grow(self, edge: Integers, depth: int) -> None:
        """Add the states that those numbered in `edge` reach within `depth` jumps."""
        layers = [(self.states, self.rates, self._moves)]
        states, rates, moves = self.states[edge], self.rates[edge], self.moves[edge]
        for _ in range(depth):
            sources, jumps = np.nonzero(rates)
            reached = np.unique(states[sources] + (moves[sources, jumps] if moves.ndim == 3 else moves[jumps]), axis=0)
            states = reached[[state.tobytes() not in self._known for state in reached]]
            if not len(states) or len(self._known) + len(states) > self.capacity:
                break
            self._known.update(state.tobytes() for state in states)
            rates, moves = self._rows(states)
            layers.append((states, rates, moves))
        else:
            states = states[:0]
        all_states, all_rates, all_moves = zip(*layers, strict=True)
        self.states, self.rates = np.vstack(all_states), _stacked(all_rates)
        self._moves = _stacked(all_moves) if self._moves.ndim == 3 else self._moves
        self._link()
        if len(states):
            raise TooManyStates(len(self.states) + len(states))
