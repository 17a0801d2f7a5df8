"""LAPACK's symmetric eigensolver, in kernels that may not allocate."""

from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from pdmp_fem.arrays import Floats

_SYMBOL = "pdmp_fem_dsyevd"
llvm.add_symbol(_SYMBOL, get_cython_function_address("scipy.linalg.cython_lapack", "dsyevd"))


class Eigenproblem(NamedTuple):
    """`diagonalise` puts the matrix's eigenvalues in `values`, rising, and overwrites it with a vector in each row."""

    matrix: Floats
    values: Floats
    work: Floats
    integers: Any  # LAPACK's arguments: two letters, the size, the lengths of its two workspaces, its verdict; and one.


def new_eigenproblem(size: int) -> Eigenproblem:
    work, integers = np.zeros(1 + 70 * size + 2 * size**2), np.zeros(9 + 5 * size, np.int32)
    integers[:5] = ord("V"), ord("L"), size, len(work), len(integers) - 6
    return Eigenproblem(np.zeros((size, size)), np.zeros(size), work, integers)


@intrinsic
def diagonalise(_: Any, matrix: Any, values: Any, work: Any, integers: Any) -> Any:
    """Solve an `Eigenproblem`, given its fields. Returns whether LAPACK converged."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pairs = zip(signature.args, given, strict=True)
        a, w, scratch, numbers = (context.make_array(kind)(context, builder, array).data for kind, array in pairs)
        job, triangle, n, length, count, verdict, more = (builder.gep(numbers, [cgutils.intp_t(k)]) for k in range(7))
        arguments = [job, triangle, n, a, n, w, scratch, length, more, count, verdict]
        shape = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(cgutils.get_or_insert_function(builder.module, shape, _SYMBOL), arguments)
        return cgutils.is_null(builder, builder.load(verdict))

    return types.boolean(matrix, values, work, integers), emit
