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
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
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


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start to bring the cache line at this flat offset towards the processor."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # To read; to keep in every level; data.
        shape = ir.FunctionType(ir.VoidType(), [argument.type for argument in (start, *hints)])
        builder.call(cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0"), [start, *hints])

    return types.void(array, types.intp), emit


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
def store_totals(_: Any, array: Any, offset: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Store the `total` of each of four lanes. Summed side by side, they take half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def added(first: Any, second: Any, left: list[int], right: list[int]) -> Any:
            return builder.fadd(*(_shuffled(builder, first, second, order) for order in (left, right)))

        a, b, c, d = (added(lanes, lanes, [0, 1, 2, 3], [4, 5, 6, 7]) for lanes in values[2:])
        first, second = (added(left, right, [0, 1, 4, 5], [2, 3, 6, 7]) for left, right in ((a, c), (b, d)))
        sums = added(first, second, [0, 4, 2, 6], [1, 5, 3, 7])
        start = _address(context, builder, array, *values[:2])
        builder.store(sums, builder.bitcast(start, sums.type.as_pointer()), align=8)

    return types.void(array, types.intp, *[_LANES] * 4), emit


def _economised_exponential(degree: int = 11) -> list[float]:
    """A polynomial's coefficients for exp on ±log(2) / 2: Taylor's series, with Lanczos' economisation."""
    reach, series = math.log(2) / 2, [1 / math.factorial(n) for n in range(18)]
    for n in range(len(series) - 1, degree, -1):
        chebyshev = np.polynomial.chebyshev.cheb2poly(np.eye(n + 1)[n])
        series = [
            term - series[n] * chebyshev[j] / chebyshev[n] * reach ** (n - j) for j, term in enumerate(series[:n])
        ]
    return [1.0, *map(float, series[1:])]


EXPONENTIAL = _economised_exponential()


@intrinsic
def decay(_: Any, exponent: Any) -> Any:
    """exp(x) for x ≤ 0, to a few units in the last place; 0 under −300, so that no product is subnormal."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vanishes = builder.fcmp_ordered("<", values[0], _constant(-300.0))
        x = values[0]
        # x = k log 2 + rest. Adding 1.5 × 2⁵² rounds k into the low bits.
        magic = _constant(1.5 * 2.0**52)
        shifted = _multiply_add(builder, x, _constant(1 / math.log(2)), magic)
        k = builder.fsub(shifted, magic)
        rest = _multiply_add(builder, k, _constant(-6.93147180369123816490e-01), x)
        rest = _multiply_add(builder, k, _constant(-1.90821492927058770002e-10), rest)
        # Horner's rule on the even and the odd terms: two short chains of steps, which need few registers.
        square, parts = builder.fmul(rest, rest), []
        for terms in (EXPONENTIAL[::2], EXPONENTIAL[1::2]):
            parts.append(_constant(terms[-1]))
            for term in terms[-2::-1]:
                parts[-1] = _multiply_add(builder, parts[-1], square, _constant(term))
        value = _multiply_add(builder, parts[1], rest, parts[0])
        power = builder.shl(builder.bitcast(shifted, _INTEGERS), ir.Constant(_INTEGERS, [52] * WIDTH))
        scaled = builder.bitcast(builder.add(builder.bitcast(value, _INTEGERS), power), _FLOATS)
        return builder.select(vanishes, _constant(0.0), scaled)

    return _LANES(_LANES), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(operation)
    def typer(_: Any) -> Any:
        return lambda left, right: _LANES if left == right == _LANES else None

    @lower_builtin(operation, _LanesType, _LanesType)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
