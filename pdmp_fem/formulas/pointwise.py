"""Expressions as machine code that runs over many points, in vector instructions.

Some names stand for *rows*, with a value at each point. What uses none of them is computed once, before the loop.
"""

import math
import re
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pdmp_fem.compiled.lanes import EXPONENTIAL, WIDTH
from pdmp_fem.formulas.expression import Expression, names
from pdmp_fem.formulas.native import Body, Native, linked

_VECTOR, _WORDS = f"<{WIDTH} x double>", f"<{WIDTH} x i64>"
_LITERAL = re.compile(r"(?<![\w.%])(0\.0|1\.0|0x[0-9A-F]{16})(?![\w.])")
_CALL = re.compile(r"@lanes\.([\w.]+)\(([^)]*)\)")


class Pointwise(NamedTuple):
    """A function's formulas, and the names of the rows that they read."""

    rows: Sequence[str]
    outputs: Sequence[Expression]


def compile_pointwise(functions: Sequence[Pointwise], slots: Mapping[str, int]) -> Native:
    """Compile functions for `call_pointwise`. Names that are not rows are read from their `slots`."""
    constants: dict[bytes, int] = {}
    text = "".join(_Loop(slots, constants, rows).text(f"f{k}", outputs) for k, (rows, outputs) in enumerate(functions))
    callees = {name: [a.startswith("i64") for a in given.split(",")] for name, given in _CALL.findall(text)}
    helpers = (_exponential() if name == "llvm.exp.f64" else _lane_by_lane(name, callees[name]) for name in callees)
    return linked("".join(helpers) + text, [True] * len(functions), constants)


def _repeated(literal: str, kind: str = "double") -> str:
    return "<" + ", ".join([f"{kind} {literal}"] * WIDTH) + ">"


class _Loop(Body):
    """One function's loop. Its instructions are those of `Body`, on vectors."""

    def __init__(self, slots: Mapping[str, int], constants: dict[bytes, int], rows: Sequence[str]) -> None:
        super().__init__(slots, constants, relaxed=True)
        self.rows, self.before = {name: k for k, name in enumerate(rows)}, Body(slots, constants, relaxed=True)

    def text(self, name: str, outputs: Any) -> str:
        results = [_LITERAL.sub(lambda found: _repeated(found[0]), self.value(part)) for part in outputs]
        stores = [f"store {_VECTOR} {x}, ptr {self._entry(len(self.rows) + k)}, align 8" for k, x in enumerate(results)]
        lines = [
            f"define void @{name}(ptr %values, ptr %constants, ptr %table, i64 %count) {{\nstart:",
            *(f"{register} = {instruction}" for instruction, register in self.before.registers.items()),
            "br label %loop\nloop:\n%point = phi i64 [0, %start], [%next, %loop]",
            *(f"{register} = {instruction}" for instruction, register in self.registers.items()),
            *stores,
            f"%next = add i64 %point, {WIDTH}\n%more = icmp slt i64 %next, %count",
            "br i1 %more, label %loop, label %end\nend:\nret void\n}\n",
        ]
        return "\n".join(lines)

    def _add(self, instruction: str) -> str:
        return self.registers.setdefault(instruction, f"%v{len(self.registers)}")

    def emit(self, instruction: str) -> str:
        instruction = instruction.replace("double", _VECTOR).replace("select i1", f"select <{WIDTH} x i1>")
        return self._add(_LITERAL.sub(lambda found: _repeated(found[0]), instruction.replace("@", "@lanes.")))

    def _entry(self, row: int) -> str:
        start = self.before.emit(f"load ptr, ptr {self.before.emit(f'getelementptr i64, ptr %table, i64 {row}')}")
        return self._add(f"getelementptr double, ptr {start}, i64 %point")

    def value(self, part: Expression) -> str:
        if isinstance(part, str) and part in self.rows:
            return self._add(f"load {_VECTOR}, ptr {self._entry(self.rows[part])}, align 8")
        if names(part) & self.rows.keys():
            return super().value(part)
        one = self.before.emit(f"insertelement {_VECTOR} undef, double {self.before.value(part)}, i32 0")
        return self.before.emit(f"shufflevector {_VECTOR} {one}, {_VECTOR} undef, <{WIDTH} x i32> zeroinitializer")


def _lane_by_lane(name: str, whole: Sequence[bool]) -> str:
    """A function of vectors that calls the scalar one. Its `whole` arguments are integers, the same in each lane."""
    given = ", ".join(f"{'i64' if flag else _VECTOR} %a{k}" for k, flag in enumerate(whole))
    lines, result = [f"define internal {_VECTOR} @lanes.{name}({given}) {{"], "undef"
    for lane in range(WIDTH):
        lines += [f"%a{k}.{lane} = extractelement {_VECTOR} %a{k}, i32 {lane}" for k, f in enumerate(whole) if not f]
        own = ", ".join(f"i64 %a{k}" if flag else f"double %a{k}.{lane}" for k, flag in enumerate(whole))
        lines.append(f"%s{lane} = call double @{name}({own})")
        lines.append(f"%r{lane} = insertelement {_VECTOR} {result}, double %s{lane}, i32 {lane}")
        result = f"%r{lane}"
    return "\n".join([*lines, f"ret {_VECTOR} {result}\n}}\n"])


def _exponential() -> str:
    """exp on vectors, as `lanes.decay` has it. It is 0 under −700, and infinite over 709."""
    lines: list[str] = []

    def add(instruction: str) -> str:
        lines.append(f"%e{len(lines)} = {instruction}")
        return f"%e{len(lines) - 1}"

    def number(x: float) -> str:
        return _repeated("0x" + struct.pack(">d", x).hex().upper())

    def fused(a: str, b: str, c: str) -> str:
        return add(f"fadd contract {_VECTOR} {add(f'fmul contract {_VECTOR} {a}, {b}')}, {c}")

    shifted = fused("%x", number(1 / math.log(2)), number(1.5 * 2.0**52))
    k = add(f"fsub {_VECTOR} {shifted}, {number(1.5 * 2.0**52)}")
    rest = fused(k, number(-1.90821492927058770002e-10), fused(k, number(-6.93147180369123816490e-01), "%x"))
    square, parts = add(f"fmul {_VECTOR} {rest}, {rest}"), []
    for terms in (EXPONENTIAL[::2], EXPONENTIAL[1::2]):
        parts.append(number(terms[-1]))
        for term in terms[-2::-1]:
            parts[-1] = fused(parts[-1], square, number(term))
    bits = add(f"bitcast {_VECTOR} {fused(parts[1], rest, parts[0])} to {_WORDS}")
    power = add(f"shl {_WORDS} {add(f'bitcast {_VECTOR} {shifted} to {_WORDS}')}, {_repeated('52', 'i64')}")
    result = add(f"bitcast {_WORDS} {add(f'add {_WORDS} {bits}, {power}')} to {_VECTOR}")
    for test, limit, beyond in (("olt", -700.0, number(0.0)), ("ogt", 709.0, number(math.inf)), ("uno", 0.0, "%x")):
        holds = add(f"fcmp {test} {_VECTOR} %x, {number(limit)}")
        result = add(f"select <{WIDTH} x i1> {holds}, {_VECTOR} {beyond}, {_VECTOR} {result}")
    head = f"define internal {_VECTOR} @lanes.llvm.exp.f64({_VECTOR} %x) {{"
    return "\n".join([head, *lines, f"ret {_VECTOR} {result}\n}}\n"])


@intrinsic
def call_pointwise(_: Any, address: Any, values: Any, constants: Any, table: Any, count: Any) -> Any:
    """Run a function on `count` points, from a kernel, and on up to `WIDTH` − 1 more, for which there must be room.

    `table` is the address of the rows' addresses: those that it reads, and then those that it writes.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        starts = [context.make_array(signature.args[k])(context, builder, arguments[k]).data for k in (1, 2)]
        given = [*starts, builder.inttoptr(arguments[3], starts[0].type), arguments[4]]
        shape = ir.FunctionType(ir.VoidType(), [argument.type for argument in given])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), given)
        return context.get_dummy_value()

    return types.void(types.int64, values, constants, types.int64, types.int64), emit
