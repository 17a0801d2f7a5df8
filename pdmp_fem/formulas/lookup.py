"""Tables as operations: multilinear interpolation on a rectilinear grid.

A table's call is *lowered* to arithmetic on two simpler lookups: the rank of each argument among the grid's values, and
the entry of an array. The floor of a rank is the cell. So a row is a switch like any other floor, at which steps end.
"""

import hashlib
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.expression import Expression, evaluate, guarded_operations, names

_SLACK = 1e-11  # Of an argument's size. Rounding may take it this far past the table's end.
# Compiled code reads the numbers by address, so they are kept for good.
_KEPT: dict[str, Floats] = {}


class Lookup(str):
    """An operation that interpolates `values` on a grid. Its text is a digest of those, so equal tables are equal.

    At `address` are the lengths of three axes, then the axes, then the values.
    """

    name: str
    axes: Sequence[Floats]
    values: Floats
    address: int

    def __new__(cls, axes: Sequence[Floats], values: Floats, name: str = "") -> Any:
        three = [*axes, *[np.zeros(1)] * (3 - len(axes))]
        packed = np.concatenate([list(map(len, three)), *three, values.ravel()])
        self = super().__new__(cls, f"{cls.__name__} {name} {hashlib.sha256(packed.data).hexdigest()[:16]}")
        self.name, self.axes, self.values = name, axes, values
        self.address = _KEPT.setdefault(str(self), packed).ctypes.data
        return self


class Entry(Lookup):
    """The value with a whole index. One out of range gets any of the values: it comes with a weight that is NaN."""

    @classmethod
    def of(cls, values: Floats) -> "Entry":
        return cls([np.arange(float(values.size))], values.ravel())

    def __call__(self, index: Any) -> Any:
        return self.values[np.nan_to_num(index).clip(0, len(self.values) - 1).astype(np.int64)] + 0 * index


class Rank(Lookup):
    """The index of a number among rising knots, with a fraction between two. `slopes` are by the floor of that."""

    slopes: Entry

    @classmethod
    def of(cls, knots: Floats) -> "Rank":
        self = cls([knots], np.arange(float(len(knots))))
        self.slopes = Entry.of(np.append(1 / np.diff(knots), 0))
        return self

    def __call__(self, x: Any) -> Any:
        return np.interp(x, self.axes[0], self.values)


class _Axis(NamedTuple):
    """One argument's lookups. Its first cell and its last two lie outside the table, and their ends are NaN."""

    rank: Rank
    left: Entry
    width: Entry
    slack: float


class Tabulated(Lookup):
    """A user's table. It is NaN outside its grid."""

    def __init__(self, axes: Sequence[Floats], values: Floats, name: str = "") -> None:
        self._axes, self._entries = list[_Axis](), Entry.of(values)
        for axis in axes:
            span, slack = np.ptp(axis), _SLACK * float(np.abs(axis).max())
            knots = np.concatenate([axis[0] - slack - [span, 0], axis[1:-1], axis[-1] + slack + [0, span]])
            ends = (Entry.of(np.pad(part, (1, 2), constant_values=np.nan)) for part in (axis[:-1], np.diff(axis)))
            self._axes.append(_Axis(Rank.of(knots), next(ends), next(ends), slack))

    def __call__(self, *arguments: Any) -> Any:
        given = {str(k): argument for k, argument in enumerate(arguments)}
        return evaluate(self.lowered(list(given), clamped=True), given)

    def cells(self, arguments: Sequence[Expression]) -> list[Expression]:
        """For each argument, the number of its cell."""
        return [("floor", (axis.rank, x)) for axis, x in zip(self._axes, arguments, strict=True)]

    def lowered(self, arguments: Sequence[Expression], clamped: bool = False) -> Expression:
        """The call, written out. It is smooth while the cells are held, unless it is `clamped` to each cell's range."""
        cells, weights = self.cells(arguments), list[Expression]()
        for axis, x, cell in zip(self._axes, arguments, cells, strict=True):
            weight = ("/", ("-", x, (axis.left, cell)), (axis.width, cell))
            weights.append(("min", ("max", weight, 0.0), 1.0) if clamped else weight)
        strides = [float(math.prod(self.values.shape[k + 1 :])) for k in range(len(cells))]
        terms: list[Expression] = [("*", cell, stride) for cell, stride in zip(cells, strides, strict=True)]
        corner = reduce(lambda a, b: ("+", a, b), terms)

        def interpolated(k: int, offset: float) -> Expression:
            if k == len(cells):
                return (self._entries, ("+", corner, offset))
            low, high = interpolated(k + 1, offset - strides[k]), interpolated(k + 1, offset)
            return ("+", ("*", ("-", 1.0, weights[k]), low), ("*", weights[k], high))

        return interpolated(0, 0.0)

    def range_of(self, k: int, share: float) -> tuple[float, float]:
        """The range of an argument, with this share of the slack that rounding is allowed."""
        slack = share * self._axes[k].slack
        return float(self.axes[k][0] - slack), float(self.axes[k][-1] + slack)


class Argument(NamedTuple):
    """An argument of a table's call, which is made where `guard` is true."""

    table: Tabulated
    number: int
    value: Expression
    guard: Expression

    def outside(self, share: float = 1.0) -> Expression:
        """The condition that the call would extrapolate."""
        low, high = self.table.range_of(self.number, share)
        beyond = ("or", ("<", self.value, low), ("<", high, self.value))
        return beyond if self.guard == 1.0 else ("and", self.guard, beyond)

    def is_confined(self) -> bool:
        """Whether `min` and `max` plainly keep the argument in range."""
        (low, high), (least, greatest) = self.table.range_of(self.number, 1), _plain_range(self.value)
        return low <= least and greatest <= high


def _plain_range(part: Expression) -> tuple[float, float]:
    if isinstance(part, tuple) and part[0] in ("min", "max"):
        pick, (a, b) = min if part[0] == "min" else max, map(_plain_range, part[1:])
        return pick(a[0], b[0]), pick(a[1], b[1])
    return (part, part) if isinstance(part, float) else (-math.inf, math.inf)


def table_arguments(expression: Expression) -> Iterator[Argument]:
    for part, guard in guarded_operations(expression):
        if isinstance(part[0], Tabulated):
            yield from (Argument(part[0], k, value, guard) for k, value in enumerate(part[1:]))


def extrapolation(expression: Expression, values: Mapping[str, Any], share: float = 1.0) -> str:
    """A message, if at any of these values a table is asked for what it does not hold; else nothing.

    Calls that need other names are passed over.
    """
    for argument in table_arguments(expression):
        outside = argument.outside(share)
        if names(outside) <= values.keys() and np.any(beyond := evaluate(outside, values) > 0):
            table, (low, high) = argument.table, argument.table.range_of(argument.number, 0)
            asked = np.broadcast_to(evaluate(argument.value, values), np.shape(beyond))[beyond]
            furthest = float(asked[np.abs(asked - (low + high) / 2).argmax()])
            which = f" for argument {argument.number + 1}" * (len(table.axes) > 1)
            at = f"{furthest:.10g}" if not low <= float(f"{furthest:.10g}") <= high else f"just past {furthest:.10g}"
            return (
                f"the table '{table.name}' runs from {low:.10g} to {high:.10g}{which}, and is needed at {at}. It is "
                f"never extrapolated: add rows, or hold the argument in range, as in min(max(x, {low:g}), {high:g})."
            )
    return ""
