"""The range of a table over a box, in compiled loops. A multilinear function has its extremes at corners."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pdmp_fem.arrays import Floats
from pdmp_fem.compiled.kernels import inline, kernel, on_demand

_SLACK = 1e-9


@intrinsic
def _read(_: Any, address: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.gep(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()), [arguments[1]]))

    return types.float64(types.int64, types.int64), emit


@kernel
def _rank(address: int, first: int, count: int, x: float) -> float:
    """The place of x, within the range, among the `count` knots from index `first`."""
    low, high = 0, count - 1
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if _read(address, first + middle) <= x else (low, middle)
    left = _read(address, first + low)
    return low + min(max((x - left) / (_read(address, first + high) - left), 0.0), 1.0)


@kernel
def _ranks(address: int, axis: int, box: Floats, strict: bool) -> tuple[float, float]:
    """The ranks of a side of the box. They are NaN if it is; or if it is `strict`, and all outside the table."""
    first, count = 3, int(_read(address, axis))
    if axis >= len(box):
        return 0.0, 0.0
    for k in range(axis):
        first += int(_read(address, k))
    low, high, least, greatest = box[axis, 0], box[axis, 1], _read(address, first), _read(address, first + count - 1)
    slack = _SLACK * max(abs(least), abs(greatest))
    if np.isnan(low) or np.isnan(high) or (strict and (high < least - slack or low > greatest + slack)):
        return np.nan, np.nan
    return _rank(address, first, count, low), _rank(address, first, count, high)


@kernel
def _value(address: int, x: float, y: float, z: float) -> float:
    """The interpolant, at these ranks."""
    rows, columns, layers = int(_read(address, 0)), int(_read(address, 1)), int(_read(address, 2))
    total = 0.0
    for corner in range(8):
        i, j, k = int(x) + (corner & 1), int(y) + (corner >> 1 & 1), int(z) + (corner >> 2)
        weight = (1 - abs(x - i)) * (1 - abs(y - j)) * (1 - abs(z - k))
        if weight > 0:
            total += weight * _read(address, 3 + rows + columns + layers + (i * columns + j) * layers + k)
    return total


@inline
def _corners(side: tuple[float, float]) -> int:
    return 1 if side[0] == side[1] else int(np.ceil(side[1]) - np.floor(side[0])) + 1


@inline
def _corner(side: tuple[float, float], number: int) -> float:
    return min(max(np.floor(side[0]) + number, side[0]), side[1])


@on_demand
def enclose_lookup(address: int, box: Floats, strict: bool) -> tuple[float, float]:
    """Bounds on the `Lookup` at this address. `box` has a row for each argument, with its two ends."""
    x, y, z = _ranks(address, 0, box, strict), _ranks(address, 1, box, strict), _ranks(address, 2, box, strict)
    if np.isnan(x[0] + y[0] + z[0]):
        return np.nan, np.nan
    least = greatest = np.nan
    for i in range(_corners(x)):
        for j in range(_corners(y)):
            for k in range(_corners(z)):
                value = _value(address, _corner(x, i), _corner(y, j), _corner(z, k))
                least, greatest = np.fmin(least, value), np.fmax(greatest, value)
    return least, greatest


@on_demand
def enclose_rank(address: int, box: Floats) -> tuple[float, float]:
    """The same for a `Rank`, which rises."""
    return _ranks(address, 0, box, False)
