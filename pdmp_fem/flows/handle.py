"""Any flow behind one function pointer.

So the event loop is compiled once and each flow once, rather than the whole loop again for each flow.
"""

from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.handles import RECORD_WORDS, call_handle, floats_at, integers_at, pack
from pdmp_fem.compiled.kernels import entry, implements
from pdmp_fem.flows import interface

_BEGIN, _ENTER, _BOUND, _ADVANCE, _PRESSURES, _OBSERVE, _TRUSTED, _TALLY, _DETACH = range(9)


class Handle(NamedTuple):
    """Good for as long as its flow is alive."""

    function: int
    record: Integers


def handle_of(flow: Any) -> Handle:
    record = np.zeros(RECORD_WORDS, np.int64)
    return Handle(pack(_operate, flow, record), record)


@entry
def begin_flow(flow: Handle, counts: Integers) -> None:
    """`begin`, from Python."""
    interface.begin(flow, counts)


def _operate(flow: Any, operation: int, wait: float, first: Any, length: int, second: Any, width: int) -> float:
    counts, out = integers_at(first, length), floats_at(first, length)
    if operation == _ENTER:
        interface.enter(flow, counts)
    elif operation == _ADVANCE:
        interface.advance(flow, wait)
    elif operation == _BOUND:
        return interface.predation_bound(flow, counts)
    elif operation == _TRUSTED:
        return 1.0 if interface.trusted(flow) else 0.0
    elif operation == _PRESSURES:
        interface.pressures(flow, wait, out)
    elif operation == _OBSERVE:
        interface.observe(flow, wait, out, floats_at(second, width))
    elif operation == _BEGIN:
        interface.begin(flow, counts)
    elif operation == _DETACH:
        interface.detach(flow)
    else:
        interface.tally(flow, out)
    return 0.0


@implements(interface.begin, Handle)
def _begin(flow: Handle, counts: Integers) -> None:
    call_handle(flow.function, flow.record, _BEGIN, 0.0, counts, counts)


@implements(interface.enter, Handle)
def _enter(flow: Handle, counts: Integers) -> None:
    call_handle(flow.function, flow.record, _ENTER, 0.0, counts, counts)


@implements(interface.predation_bound, Handle)
def _predation_bound(flow: Handle, counts: Integers) -> float:
    return call_handle(flow.function, flow.record, _BOUND, 0.0, counts, counts)


@implements(interface.advance, Handle)
def _advance(flow: Handle, wait: float) -> None:
    call_handle(flow.function, flow.record, _ADVANCE, wait, flow.record, flow.record)


@implements(interface.pressures, Handle)
def _pressures(flow: Handle, wait: float, out: Floats) -> None:
    call_handle(flow.function, flow.record, _PRESSURES, wait, out, out)


@implements(interface.observe, Handle)
def _observe(flow: Handle, wait: float, out: Floats, state: Floats) -> None:
    call_handle(flow.function, flow.record, _OBSERVE, wait, out, state)


@implements(interface.detach, Handle)
def _detach(flow: Handle) -> None:
    call_handle(flow.function, flow.record, _DETACH, 0.0, flow.record, flow.record)


@implements(interface.trusted, Handle)
def _trusted(flow: Handle) -> bool:
    return call_handle(flow.function, flow.record, _TRUSTED, 0.0, flow.record, flow.record) > 0


@implements(interface.tally, Handle)
def _tally(flow: Handle, out: Floats) -> None:
    call_handle(flow.function, flow.record, _TALLY, 0.0, out, out)
