"""Any flow behind one function pointer.

So the event loop is compiled once and each flow once, rather than the whole loop again for each flow.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import entry, implements, pointer_to
from pdmp_fem.compiled.references import Reference, store_record
from pdmp_fem.flows import interface

_BEGIN, _ENTER, _BOUND, _ADVANCE, _PRESSURES, _OBSERVE, _TRUSTED, _TALLY = range(8)
# After the flow: the operation, a wait, and two arrays as addresses with their lengths.
_ARGUMENTS = (types.int64, types.float64, types.voidptr, types.int64, types.voidptr, types.int64)


class Handle(NamedTuple):
    """Good for as long as its flow is alive."""

    function: int
    record: Integers


def handle_of(flow: Any) -> Handle:
    operate = _operations(numba.typeof(flow))
    record = np.zeros(1024, np.int64)
    _pack(flow, record)
    return Handle(operate.address, record)


@entry
def _pack(flow: Any, record: Integers) -> None:
    store_record(flow, record)


@entry
def begin_flow(flow: Handle, counts: Integers) -> None:
    """`begin`, from Python."""
    interface.begin(flow, counts)


@cache
def _operations(kind: Any) -> Any:
    return pointer_to(_operate, types.float64(Reference(kind), *_ARGUMENTS))


def _viewer(entries: Any) -> Any:
    """What makes an array of such entries from an address and a length, with no reference count."""

    @intrinsic
    def view(_: Any, address: Any, length: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            array, width = context.make_array(signature.return_type)(context, builder), cgutils.intp_t(8)
            start = builder.bitcast(values[0], array.data.type)
            context.populate_array(array, data=start, shape=values[1:], strides=[width], itemsize=width, meminfo=None)
            return array._getvalue()

        return entries[::1](address, length), emit

    return view


_integers, _floats = _viewer(types.int64), _viewer(types.float64)


def _operate(flow: Any, operation: int, wait: float, first: Any, length: int, second: Any, width: int) -> float:
    counts, out = _integers(first, length), _floats(first, length)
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
        interface.observe(flow, wait, out, _floats(second, width))
    elif operation == _BEGIN:
        interface.begin(flow, counts)
    else:
        interface.tally(flow, out)
    return 0.0


@intrinsic
def _call(_: Any, function: Any, record: Any, operation: Any, wait: Any, first: Any, second: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address_and_length(place: int) -> list[Any]:
            array = context.make_array(signature.args[place])(context, builder, values[place])
            return [builder.bitcast(array.data, cgutils.voidptr_t), array.nitems]

        arguments = [address_and_length(1)[0], *values[2:4], *address_and_length(4), *address_and_length(5)]
        shape = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), arguments)

    return types.float64(types.int64, record, types.int64, types.float64, first, second), emit


@implements(interface.begin, Handle)
def _begin(flow: Handle, counts: Integers) -> None:
    _call(flow.function, flow.record, _BEGIN, 0.0, counts, counts)


@implements(interface.enter, Handle)
def _enter(flow: Handle, counts: Integers) -> None:
    _call(flow.function, flow.record, _ENTER, 0.0, counts, counts)


@implements(interface.predation_bound, Handle)
def _predation_bound(flow: Handle, counts: Integers) -> float:
    return _call(flow.function, flow.record, _BOUND, 0.0, counts, counts)


@implements(interface.advance, Handle)
def _advance(flow: Handle, wait: float) -> None:
    _call(flow.function, flow.record, _ADVANCE, wait, flow.record, flow.record)


@implements(interface.pressures, Handle)
def _pressures(flow: Handle, wait: float, out: Floats) -> None:
    _call(flow.function, flow.record, _PRESSURES, wait, out, out)


@implements(interface.observe, Handle)
def _observe(flow: Handle, wait: float, out: Floats, state: Floats) -> None:
    _call(flow.function, flow.record, _OBSERVE, wait, out, state)


@implements(interface.trusted, Handle)
def _trusted(flow: Handle) -> bool:
    return _call(flow.function, flow.record, _TRUSTED, 0.0, flow.record, flow.record) > 0


@implements(interface.tally, Handle)
def _tally(flow: Handle, out: Floats) -> None:
    _call(flow.function, flow.record, _TALLY, 0.0, out, out)
