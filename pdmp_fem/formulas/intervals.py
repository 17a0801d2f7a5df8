"""Expressions in compiled loops: a stack machine for Moore's interval arithmetic.

Being interpreted, a new formula or parameter compiles nothing. Working on intervals, it can show that a
condition is false throughout a stretch of time. On single points it gives the ordinary value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdmp_fem.arrays import Floats, Integers
from pdmp_fem.compiled.kernels import entry, inline, kernel, on_demand
from pdmp_fem.formulas.expression import LIMIT, Expression
from pdmp_fem.formulas.lookup import Entry, Lookup, Rank
from pdmp_fem.formulas.lookup_bounds import enclose_lookup, enclose_rank

Interval = tuple[float, float]

_UNARY = ("negative", "not", "exp", "log", "sqrt", "abs", "floor", "sin", "cos", "tan", "tanh", "erf", "erfc", "expm1")
_ARCS = ("asin", "acos", "atan")
_BINARY = ("+", "-", "*", "/", "^", "min", "max", "<", "<=", "==", "and", "or")
_CODES = ("number", "name", "where", LIMIT, *_UNARY, *_ARCS, *_BINARY)
NUMBER, NAME, WHERE, QUOTIENT, NEGATIVE, NOT, EXP, LOG, SQRT, ABS, FLOOR, SIN, COS, TAN, TANH, ERF, ERFC = range(17)
EXPM1, ASIN, ACOS, ATAN, ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, MIN, MAX, LESS, AT_MOST, EQUAL, AND, OR = range(17, 33)
RANK, ENTRY = 33, 34  # Then a table's, by its number of arguments. The operand of each is its address.


class Program(NamedTuple):
    """An expression in postfix order, with a stack of intervals to evaluate it on."""

    codes: Integers
    operands: Floats
    stack: Floats


def translate(expression: Expression | None, names: Sequence[str]) -> Program:
    """A program worth 1 where the expression is true, else 0. It is empty if there is no expression."""
    return translate_value(None if expression is None else ("and", 1.0, expression), names)


def at_steps(program: Program) -> Program:
    """The program for an interval so short that a `floor` which steps within it has just its value at the step."""
    return program._replace(operands=np.where(program.codes == FLOOR, 1.0, program.operands))


def translate_value(expression: Expression | None, names: Sequence[str]) -> Program:
    """A program for the expression's value, which reads the names in this order. It is empty for None."""
    steps: list[tuple[int, float]] = []

    def emit(part: Expression) -> None:
        if isinstance(part, tuple):
            for argument in part[1:]:
                emit(argument)
            if isinstance(lookup := part[0], Lookup):
                steps.append(({Rank: RANK, Entry: ENTRY}.get(type(lookup), ENTRY + len(lookup.axes)), lookup.address))
            else:
                steps.append((_CODES.index(part[0]), 0))
        else:
            steps.append((NAME, names.index(part)) if isinstance(part, str) else (NUMBER, part))

    if expression is not None:
        emit(expression)
    codes, operands = np.array(steps, float).reshape(-1, 2).T
    return Program(codes.astype(np.int64), operands.copy(), np.zeros((len(steps), 2)))


class Programs(NamedTuple):
    """Several programs, end to end. Program k runs from starts[k] to starts[k + 1]."""

    codes: Integers
    operands: Floats
    stack: Floats
    starts: Integers


def translate_all(expressions: Sequence[Expression], names: Sequence[str]) -> Programs:
    parts = [translate_value(expression, names) for expression in (None, *expressions)]
    codes, operands, stack = (np.concatenate(column) for column in zip(*parts, strict=True))
    return Programs(codes, operands, stack, np.cumsum([len(part.codes) for part in parts]))


@inline
def enclose_one(programs: Programs, number: int, low: Floats, high: Floats) -> Interval:
    start, stop = programs.starts[number], programs.starts[number + 1]
    return enclose(Program(programs.codes[start:stop], programs.operands[start:stop], programs.stack), low, high)


@on_demand
def enclose(program: Program, low: Floats, high: Floats) -> Interval:
    """Bounds on the program's value while each name lies between `low` and `high`. NaN compares as false."""
    stack, top = program.stack, -1
    for step in range(len(program.codes)):
        code, operand = program.codes[step], program.operands[step]
        if code <= NAME:
            top += 1
            value = (operand, operand) if code == NUMBER else (low[int(operand)], high[int(operand)])
        elif code == WHERE:
            top -= 2
            value = _where(_at(stack, top), _at(stack, top + 1), _at(stack, top + 2))
        elif code == QUOTIENT:
            top -= 2
            value = _at(stack, top + 1 if stack[top + 2, 0] > 0 else top)
        elif code < ADD:
            value = _unary(code, stack[top, 1 if operand else 0], stack[top, 1])
        elif code < RANK:
            top -= 1
            value = _binary(code, _at(stack, top), _at(stack, top + 1))
        elif code == RANK:
            value = enclose_rank(int(operand), stack[top : top + 1])
        else:
            count = max(code - ENTRY, 1)
            top -= count - 1
            value = enclose_lookup(int(operand), stack[top : top + count], code > ENTRY)
        stack[top, 0], stack[top, 1] = value
    return _at(stack, 0)


@entry
def enclose_boxes(program: Program, lows: Floats, highs: Floats) -> tuple[Floats, Floats]:
    """Lower and upper bounds on the program's value over each box, whose corners are a row of `lows` and `highs`."""
    least, greatest = np.empty(len(lows)), np.empty(len(lows))
    for row in range(len(lows)):
        least[row], greatest[row] = enclose(program, lows[row], highs[row])
    return least, greatest


@inline
def _at(stack: Floats, row: int) -> Interval:
    return stack[row, 0], stack[row, 1]


@inline
def _verdict(surely: bool, possibly: bool) -> Interval:
    return (1.0 if surely else 0.0), (1.0 if possibly else 0.0)


@inline
def _truth(x: Interval) -> Interval:
    return _verdict(x[0] > 0 or x[1] < 0, x[0] < 0 or x[1] > 0)


@kernel
def _where(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    surely, possibly = _truth(condition)
    if surely == possibly:
        return then if surely else otherwise
    return np.fmin(then[0], otherwise[0]), np.fmax(then[1], otherwise[1])


@inline
def _reaches(low: float, high: float, phase: float, period: float) -> bool:
    return low < high and np.ceil((low - phase) / period) * period + phase <= high


@kernel
def _unary(code: int, low: float, high: float) -> Interval:
    if code == NEGATIVE:
        return -high, -low
    if code == NOT:
        surely, possibly = _truth((low, high))
        return 1 - possibly, 1 - surely
    if code == EXP:
        return np.exp(low), np.exp(high)
    if code in (LOG, SQRT):
        low = max(low, 0.0) if high >= 0 else low
        return (np.log(low), np.log(high)) if code == LOG else (np.sqrt(low), np.sqrt(high))
    if code == ABS:
        return max(low, -high, 0.0), max(-low, high)
    if code == FLOOR:
        return np.floor(low), np.floor(high)
    if code == TAN:
        return (-np.inf, np.inf) if _reaches(low, high, np.pi / 2, np.pi) else (np.tan(low), np.tan(high))
    if code == TANH:
        return np.tanh(low), np.tanh(high)
    if code == ERF:
        return math.erf(low), math.erf(high)
    if code == ERFC:
        return math.erfc(high), math.erfc(low)
    if code == EXPM1:
        return np.expm1(low), np.expm1(high)
    if code == ATAN:
        return np.arctan(low), np.arctan(high)
    if code in (ASIN, ACOS):
        low, high = max(low, -1.0) if high >= -1 else low, min(high, 1.0) if low <= 1 else high
        return (np.arcsin(low), np.arcsin(high)) if code == ASIN else (np.arccos(high), np.arccos(low))
    a, b, crest = (np.sin(low), np.sin(high), np.pi / 2) if code == SIN else (np.cos(low), np.cos(high), 0.0)
    least = -1.0 if _reaches(low, high, crest + np.pi, 2 * np.pi) else min(a, b)
    greatest = 1.0 if _reaches(low, high, crest, 2 * np.pi) else max(a, b)
    return least, greatest


@kernel
def _span(a: float, b: float, c: float, d: float) -> Interval:
    return np.fmin(np.fmin(a, b), np.fmin(c, d)), np.fmax(np.fmax(a, b), np.fmax(c, d))


@kernel
def _power(x: Interval, y: Interval) -> Interval:
    low, high = x
    if low < 0 <= high:
        whole = y[0] == y[1] == np.floor(y[0])
        if whole and y[0] < 0:
            return -np.inf, np.inf
        if not whole or y[0] % 2 == 0:
            low, high = 0.0, max(-low, high) if whole else high
    return _span(low ** y[0], low ** y[1], high ** y[0], high ** y[1])


@kernel
def _binary(code: int, x: Interval, y: Interval) -> Interval:
    if code == ADD:
        return x[0] + y[0], x[1] + y[1]
    if code == SUBTRACT:
        return x[0] - y[1], x[1] - y[0]
    if code == MULTIPLY:
        return _span(x[0] * y[0], x[0] * y[1], x[1] * y[0], x[1] * y[1])
    if code == DIVIDE:
        if y[0] < 0 <= y[1]:
            return -np.inf, np.inf
        return _span(x[0] / y[0], x[0] / y[1], x[1] / y[0], x[1] / y[1])
    if code == POWER:
        return _power(x, y)
    if code == MIN:
        return min(x[0], y[0]), min(x[1], y[1])
    if code == MAX:
        return max(x[0], y[0]), max(x[1], y[1])
    if code == LESS:
        return _verdict(x[1] < y[0], x[0] < y[1])
    if code == AT_MOST:
        return _verdict(x[1] <= y[0], x[0] <= y[1])
    if code == EQUAL:
        return _verdict(x[0] == x[1] == y[0] == y[1], x[0] <= y[1] and y[0] <= x[1])
    x, y = _truth(x), _truth(y)
    return (min(x[0], y[0]), min(x[1], y[1])) if code == AND else (max(x[0], y[0]), max(x[1], y[1]))
