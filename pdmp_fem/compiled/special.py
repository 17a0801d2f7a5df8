"""SciPy's special functions, in kernels. They are called by address, which a cached kernel cannot hold."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import get_cython_function_address, intrinsic
from scipy.special import cython_special


def address_of(name: str) -> int:
    """The version for doubles, of which a function with several has a prefix."""
    for exported, capsule in cython_special.__pyx_capi__.items():
        if exported.lstrip("_").removeprefix("pyx_fuse_").lstrip("0123456789_") == name and '"double (' in repr(
            capsule
        ):
            return int(get_cython_function_address(cython_special.__name__, exported))
    raise LookupError(f"SciPy does not export {name}")


@intrinsic
def special(_: Any, address: Any, arguments: Any) -> Any:
    """The function's value at a tuple of floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = [builder.extract_value(values[1], k) for k in range(len(arguments))] + [ir.IntType(32)(0)]
        shape = ir.FunctionType(ir.DoubleType(), [value.type for value in given])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), given)

    return types.float64(address, arguments), emit
