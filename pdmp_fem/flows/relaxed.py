"""The limit as ε → 0 of a nodal flow, for prey whose states never repeat: after each jump it is run to rest."""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import implements, kernel
from pdmp_fem.flows import interface
from pdmp_fem.flows.handle import Handle, handle_of
from pdmp_fem.flows.nodal import GROWTH, LOG_FLOOR_ERROR, LOG_SIZE, SETTLED, Cursor, NodalFlow

_SEED = 1e-3  # Of the peak: what is added everywhere, so that the principal mode is there to grow.
_DOUBLINGS = 40
_VIABLE, _NOT_VIABLE = range(2)


class Relaxed(NamedTuple):
    """`inner` is a nodal flow whose ε is 1, and `origin` is its cursor."""

    inner: Handle
    origin: Cursor
    masses: Floats
    first_span: float
    tolerance: float
    now: Floats  # Whether the predators are viable, and the time for which they were not.
    seen: Floats  # The observables, before and after a span.


def relaxed_flow(flow: NodalFlow, first_span: float, tolerance: float) -> Any:
    """The caller must keep the flow alive."""
    seen = np.zeros((2, len(flow.loads) - 1))
    return Relaxed(handle_of(flow), flow.origin, flow.loads[1], first_span, tolerance, np.zeros(2), seen)


@kernel
def _relax(flow: Relaxed) -> None:
    """Advance by doubling spans, until the growth rate and the averages no longer change."""
    origin, span, before, after = flow.origin, flow.first_span, flow.seen[0], flow.seen[1]
    for k in range(len(origin.vector)):
        origin.vector[k] = max(origin.vector[k], 0.0) + _SEED if flow.masses[k] > 0 else 0.0
    origin.marks[LOG_FLOOR_ERROR] = -np.inf
    for doubling in range(_DOUBLINGS):
        origin.marks[LOG_SIZE] = origin.marks[LOG_SIZE] if doubling and origin.marks[LOG_SIZE] > -30 else 0.0
        interface.advance(flow.inner, span)
        interface.observe(flow.inner, 0.0, after, after[:0])
        still = doubling > 0
        for k in range(1, len(after)):
            still &= abs(after[k] - before[k]) <= flow.tolerance * abs(after[k]) + 1e-3 * flow.tolerance * abs(after[1])
            before[k] = after[k]
        if still or origin.marks[SETTLED]:
            break
        span *= 2
    flow.now[_VIABLE], origin.marks[SETTLED], origin.marks[LOG_SIZE] = origin.marks[GROWTH] > 0, 1.0, 0.0
    origin.marks[LOG_FLOOR_ERROR] = -np.inf
    interface.advance(flow.inner, 800 / (abs(origin.marks[GROWTH]) + 1e-100))  # Now only the size changes.


@implements(interface.begin, Relaxed)
def _begin(flow: Relaxed, counts: Integers) -> None:
    interface.begin(flow.inner, counts)
    flow.now[_NOT_VIABLE] = 0.0
    _relax(flow)


@implements(interface.enter, Relaxed)
def _enter(flow: Relaxed, counts: Integers) -> None:
    interface.enter(flow.inner, counts)
    _relax(flow)


@implements(interface.advance, Relaxed)
def _advance(flow: Relaxed, wait: float) -> None:
    flow.now[_NOT_VIABLE] += 0.0 if flow.now[_VIABLE] else wait


@implements(interface.predation_bound, Relaxed)
def _predation_bound(flow: Relaxed, counts: Integers) -> float:
    out, bound = flow.seen[0, : len(counts)], 0.0
    interface.pressures(flow.inner, 0.0, out)
    for i in range(len(counts)):
        bound += counts[i] * max(out[i], 0.0)
    return bound * (1 + 1e-12)


@implements(interface.pressures, Relaxed)
def _pressures(flow: Relaxed, wait: float, out: Floats) -> None:
    interface.pressures(flow.inner, 0.0, out)


@implements(interface.observe, Relaxed)
def _observe(flow: Relaxed, wait: float, out: Floats, state: Floats) -> None:
    interface.observe(flow.inner, 0.0, out, state)


@implements(interface.detach, Relaxed)
def _detach(flow: Relaxed) -> None:
    pass


@implements(interface.trusted, Relaxed)
def _trusted(flow: Relaxed) -> bool:
    return interface.trusted(flow.inner)


@implements(interface.tally, Relaxed)
def _tally(flow: Relaxed, out: Floats) -> None:
    interface.tally(flow.inner, out)
    out[interface.TIME_NOT_VIABLE] = flow.now[_NOT_VIABLE]
