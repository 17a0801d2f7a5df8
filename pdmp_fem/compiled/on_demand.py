"""Kernels that are compiled, or read from the cache, only when a running kernel first calls them.

Most runs use a small part of their event loop: no stiff solver, no conditions, no stop. They do not wait for the rest.
The caller holds a null pointer and the callee's pickled name and signature, and asks Python for its address once.
"""

import ctypes
import pickle
from collections.abc import Callable
from typing import Any, get_args, get_type_hints

import llvmlite.binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_SYMBOL = "pdmp_fem_address_of_kernel"
_TYPES = {float: types.float64, int: types.int64, bool: types.boolean, type(None): types.none}
_dispatchers: dict[str, Any] = {}
failures: list[BaseException] = []


class NotCompiled(RuntimeError):
    """A kernel could not be compiled when it was needed. Its cause is the last of `failures`."""

    def __init__(self) -> None:
        super().__init__(f"A kernel could not be compiled: {failures[-1]!r}")
        self.__cause__ = failures[-1]


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
def _address_of_kernel(text: int, length: int) -> int:
    try:
        name, signature = pickle.loads(ctypes.string_at(text, length))
        _dispatchers[name].compile(signature)
        result = _dispatchers[name].overloads[signature.args]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))
    except BaseException as error:  # No exception can cross the compiled frames, so the caller raises another.
        failures.append(error)
        return 0


llvm.add_symbol(_SYMBOL, ctypes.cast(_address_of_kernel, ctypes.c_void_p).value)


def _returned(annotation: Any) -> Any:
    parts = get_args(annotation)
    return types.BaseTuple.from_types([_TYPES[part] for part in parts]) if parts else _TYPES[annotation]


def called_on_demand(function: Callable[..., Any], dispatcher: Any) -> Any:
    """What kernels call in place of the dispatcher. The function's annotation gives the type that it returns."""
    name, returned = f"{function.__module__}.{function.__name__}", _returned(get_type_hints(function)["return"])
    _dispatchers[name] = dispatcher

    @intrinsic
    def call(_: Any, *arguments: Any) -> Any:
        signature = returned(*map(types.unliteral, arguments))

        def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
            pointer, request = cgutils.voidptr_t, pickle.dumps((name, signature))
            slot = ir.GlobalVariable(builder.module, pointer, builder.module.get_unique_name("kernel's address"))
            slot.linkage, slot.initializer = "internal", pointer(None)
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
                shape = ir.FunctionType(pointer, [pointer, ir.IntType(64)])
                text = context.insert_const_bytes(builder.module, request, f"{slot.name} {name} {hash(signature)}")
                ask = cgutils.get_or_insert_function(builder.module, shape, _SYMBOL)
                builder.store(builder.call(ask, [text, ir.IntType(64)(len(request))]), slot)
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
                    context.call_conv.return_user_exc(builder, NotCompiled, ())
            shape = context.call_conv.get_function_type(returned, signature.args)
            callee, given = (
                builder.bitcast(builder.load(slot), shape.as_pointer()),
                cgutils.unpack_tuple(builder, *values),
            )
            status, result = context.call_conv.call_function(builder, callee, returned, signature.args, given)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        return returned(types.StarArgTuple.from_types(signature.args)), emit

    return call
