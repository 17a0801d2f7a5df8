"""Eight floats as one value, which LLVM maps to the processor's vector registers.

A reduced basis has a few dozen entries. On loops that short, automatic vectorisation spends its time in
prologues and remainders. Written by hand, sums also keep one fixed order.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike, NDArray

from pdmp_fem.arrays import Floats

WIDTH = 8
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def padded(size: int) -> int:
    return -(-size // WIDTH) * WIDTH


def aligned(*shape: int, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)


def in_lanes(values: Floats) -> Floats:
    """An aligned copy, with its last axis padded with zeros."""
    copy = aligned(*values.shape[:-1], padded(values.shape[-1]))
    copy[..., : values.shape[-1]] = values
    return copy


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    start = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(start, [offset]), _FLOATS.as_pointer())


def _constant(value: float) -> Any:
    return ir.Constant(_FLOATS, [value] * WIDTH)


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _multiply_add(builder: Any, *terms: Any) -> Any:
    shape = ir.FunctionType(_FLOATS, [_FLOATS] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, f"llvm.fmuladd.v{WIDTH}f64"), terms)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Eight entries of a contiguous array, from a flat offset."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _LANES(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _LANES), emit


def _spread(builder: Any, number: Any) -> Any:
    one = builder.insert_element(_constant(0.0), number, ir.Constant(ir.IntType(32), 0))
    return _shuffled(builder, one, one, [0] * WIDTH)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    return _LANES(types.float64), lambda context, builder, signature, values: _spread(builder, values[0])


@intrinsic
def repeat(_: Any, array: Any, offset: Any) -> Any:
    """splat(array[offset]), without the test for a negative index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(array)(context, builder, values[0]).data
        return _spread(builder, builder.load(builder.gep(start, [values[1]])))

    return _LANES(array, types.intp), emit


@intrinsic
def fma(_: Any, factor: Any, other: Any, term: Any) -> Any:
    """factor * other + term."""
    return _LANES(_LANES, _LANES, _LANES), lambda context, builder, signature, values: _multiply_add(builder, *values)


@intrinsic
def where_less(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *values[:2]), *values[2:])

    return _LANES(_LANES, _LANES, _LANES, _LANES), emit


def _folding(combine: Callable[[Any, Any, Any], Any]) -> Any:
    @intrinsic
    def fold(_: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            rest = values[0]
            for half in (4, 2, 1):
                halves = (_shuffled(builder, rest, rest, list(range(start, start + half))) for start in (0, half))
                rest = combine(builder, *halves)
            return builder.extract_element(rest, ir.Constant(ir.IntType(32), 0))

        return types.float64(_LANES), emit

    return fold


total = _folding(lambda builder, a, b: builder.fadd(a, b))
largest = _folding(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))


@intrinsic
def decay(_: Any, exponent: Any) -> Any:
    """exp(x) for x ≤ 0, to a few units in the last place; 0 under −300, so that no product is subnormal."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vanishes = builder.fcmp_ordered("<", values[0], _constant(-300.0))
        x = builder.select(vanishes, _constant(0.0), values[0])
        # x = k log 2 + rest. Adding 1.5 × 2⁵² rounds k into the low bits.
        magic = _constant(1.5 * 2.0**52)
        shifted = _multiply_add(builder, x, _constant(1 / math.log(2)), magic)
        k = builder.fsub(shifted, magic)
        rest = _multiply_add(builder, k, _constant(-6.93147180369123816490e-01), x)
        rest = _multiply_add(builder, k, _constant(-1.90821492927058770002e-10), rest)
        # Taylor's series to degree 13, by Estrin's scheme: its chain of dependent steps is short.
        terms = [_constant(1 / math.factorial(n)) for n in range(14)]
        while len(terms) > 1:
            pairs = [_multiply_add(builder, b, rest, a) for a, b in zip(terms[::2], terms[1::2], strict=False)]
            terms, rest = pairs + terms[2 * len(pairs) :], builder.fmul(rest, rest)
        power = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * WIDTH))
        scaled = builder.bitcast(builder.add(builder.bitcast(terms[0], _INTEGERS), power), _FLOATS)
        return builder.select(vanishes, _constant(0.0), scaled)

    return _LANES(_LANES), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values)

        return _LANES(_LANES, _LANES), emit

    @overload(operation, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        def on_lanes(left: Any, right: Any) -> Any:
            return apply(left, right)

        return on_lanes if left == right == _LANES else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
