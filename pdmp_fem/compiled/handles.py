"""A named tuple and its operations behind one function pointer, so that their caller is compiled without them."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pdmp_fem.arrays import Integers
from pdmp_fem.compiled.kernels import entry, pointer_to
from pdmp_fem.compiled.references import Reference, store_record

RECORD_WORDS = 1024
# After the tuple: the operation, a number, and two arrays as addresses with their lengths.
_ARGUMENTS = (types.int64, types.float64, types.voidptr, types.int64, types.voidptr, types.int64)


def pack(operations: Callable[..., float], owner: Any, record: Integers) -> int:
    """Lay the owner out in the record, which is good for as long as it is alive. Returns the operations' address."""
    _store(owner, record)
    return int(_compiled(operations, numba.typeof(owner)).address)


@entry
def _store(owner: Any, record: Integers) -> None:
    store_record(owner, record)


@cache
def _compiled(operations: Callable[..., float], kind: Any) -> Any:
    return pointer_to(operations, types.float64(Reference(kind), *_ARGUMENTS))


@intrinsic
def call_handle(_: Any, function: Any, record: Any, operation: Any, number: Any, first: Any, second: Any) -> Any:
    """Carry out an operation, given the address and the record from `pack`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address_and_length(place: int) -> list[Any]:
            array = context.make_array(signature.args[place])(context, builder, values[place])
            return [builder.bitcast(array.data, cgutils.voidptr_t), array.nitems]

        arguments = [address_and_length(1)[0], *values[2:4], *address_and_length(4), *address_and_length(5)]
        shape = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), arguments)

    return types.float64(types.int64, record, types.int64, types.float64, first, second), emit


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy from one address to another."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        cgutils.raw_memcpy(builder, *(builder.inttoptr(x, cgutils.voidptr_t) for x in values[:2]), values[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), emit


def _viewer(entries: Any) -> Any:
    """What makes an array of such entries from an address and a length, with no reference count."""

    @intrinsic
    def view(_: Any, address: Any, length: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            array = context.make_array(signature.return_type)(context, builder)
            cast, width = builder.inttoptr if address != types.voidptr else builder.bitcast, cgutils.intp_t(8)
            start = cast(values[0], array.data.type)
            context.populate_array(array, data=start, shape=values[1:], strides=[width], itemsize=width, meminfo=None)
            return array._getvalue()

        return entries[::1](address, types.int64), emit

    return view


def _pointer(entries: Any) -> Any:
    """What makes a pointer to such entries from an address. Indexing one makes no test for a negative index."""

    @intrinsic
    def point(_: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.inttoptr(values[0], context.get_value_type(signature.return_type))

        return types.CPointer(entries)(types.int64), emit

    return point


integers_at, floats_at = _viewer(types.int64), _viewer(types.float64)
to_floats, to_indices = _pointer(types.float64), _pointer(types.int32)
