"""The limit ε → 0: predators that sit at the stationary profile of the present prey, λ₁ u / ∫ C u."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.dense import dot
from pdmp_fem.compiled.kernels import implements, kernel
from pdmp_fem.compiled.lanes import aligned, in_lanes, padded
from pdmp_fem.compiled.symmetric import Eigenproblem, new_eigenproblem
from pdmp_fem.elements.spectra import ROUNDING
from pdmp_fem.flows import interface
from pdmp_fem.flows.basis import Basis
from pdmp_fem.flows.handle import begin_flow, handle_of
from pdmp_fem.flows.reduced import describe, leading_first
from pdmp_fem.flows.states import Range, StateCache, find, make_cache, note_counts, pin, report_range, restart_range

# The entries of `now`.
_ROW, _STRAYED, _NOT_VIABLE, _WAITED = range(4)


class SettledFlow(NamedTuple):
    """A state's row in the cache holds the profile's coordinates, then its observables."""

    parts: Floats
    loads: Floats
    span: Range
    cache: StateCache
    eigenproblem: Eigenproblem
    now: Floats
    values: Floats
    modes: Floats

    def state(self) -> dict[str, Any]:
        self.now[_ROW] = self.cache.pin(int(self.now[_ROW]))
        return {"now": self.now, "range": self.span.seen, "profile": self.cache.rows[-1]}

    def take_over(self, other: "SettledFlow", counts: Integers) -> None:
        """Go on from another basis, just after a jump to these counts. Only its tally has any memory."""
        begin_flow(handle_of(self), counts)
        self.now[_NOT_VIABLE] = other.now[_NOT_VIABLE]


def settled_flow(basis: Basis) -> SettledFlow:
    types, size = len(basis.parts) - 1, padded(basis.parts.shape[1])
    span = Range(np.array(basis.covered), np.zeros((2, types)))
    cache = make_cache(types, size + len(basis.loads))
    scratch = new_eigenproblem(basis.parts.shape[1]), np.zeros(4), np.zeros(2), aligned(2 * size)
    return SettledFlow(np.array(basis.parts), in_lanes(basis.loads), span, cache, *scratch)


@kernel
def _fill(flow: SettledFlow, counts: Integers, row: Floats) -> None:
    size = flow.loads.shape[1]
    leading_first(flow, counts, flow.values, flow.modes)
    shape = flow.modes[:size]
    if flow.values[0] - flow.values[1] <= ROUNDING * abs(flow.values[0]):  # Tied: take the mixture nearest a constant.
        first, second = dot(flow.modes, 0, flow.loads[1]), dot(flow.modes, size, flow.loads[1])
        for k in range(size):
            shape[k] = first * shape[k] + second * flow.modes[size + k]
    # An eigenvalue of exactly 0, as with no prey and no death, may come out just above it.
    growth = flow.values[0] if flow.values[0] > ROUNDING * abs(flow.values[1]) else 0.0
    describe(flow.loads, shape, growth / dot(flow.loads, 0, shape), row[size : size + len(flow.loads) - 1], row[:size])


@implements(interface.begin, SettledFlow)
def _begin(flow: SettledFlow, counts: Integers) -> None:
    flow.now[:] = 0
    restart_range(flow.span)
    interface.enter(flow, counts)


@implements(interface.enter, SettledFlow)
def _enter(flow: SettledFlow, counts: Integers) -> None:
    row, new = find(flow.cache, counts)
    if new:
        _fill(flow, counts, flow.cache.rows[row])
    # Time counts once a jump ends it: a state with no way out does no harm, as nothing can come back.
    flow.now[_NOT_VIABLE] += flow.now[_WAITED]
    flow.now[_ROW], flow.now[_WAITED] = row, 0.0
    if not note_counts(flow.span, counts):
        flow.now[_STRAYED] = 1


@implements(interface.advance, SettledFlow)
def _advance(flow: SettledFlow, wait: float) -> None:
    if flow.cache.rows[int(flow.now[_ROW]), flow.loads.shape[1]] == 0:
        flow.now[_WAITED] += wait


@implements(interface.predation_bound, SettledFlow)
def _predation_bound(flow: SettledFlow, counts: Integers) -> float:
    observed, rate = flow.cache.rows[int(flow.now[_ROW]), flow.loads.shape[1] :], 0.0
    for i in range(len(counts)):
        rate += counts[i] * max(observed[0] * observed[1 + i], 0.0)
    return rate


@implements(interface.pressures, SettledFlow)
def _pressures(flow: SettledFlow, wait: float, out: Floats) -> None:
    observed = flow.cache.rows[int(flow.now[_ROW]), flow.loads.shape[1] :]
    for i in range(len(out)):
        out[i] = observed[0] * observed[1 + i]


@implements(interface.observe, SettledFlow)
def _observe(flow: SettledFlow, wait: float, out: Floats, state: Floats) -> None:
    row = flow.cache.rows[int(flow.now[_ROW])]
    for k in range(len(out)):
        out[k] = row[flow.loads.shape[1] + k]
    for k in range(len(state)):
        state[k] = row[k]


@implements(interface.trusted, SettledFlow)
def _trusted(flow: SettledFlow) -> bool:
    return flow.now[_STRAYED] == 0


@implements(interface.detach, SettledFlow)
def _detach(flow: SettledFlow) -> None:
    flow.now[_ROW] = pin(flow.cache, int(flow.now[_ROW]))


@implements(interface.tally, SettledFlow)
def _tally(flow: SettledFlow, out: Floats) -> None:
    out[interface.TIME_NOT_VIABLE] = flow.now[_NOT_VIABLE]
    report_range(flow.span, out)
