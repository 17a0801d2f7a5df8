"""Expressions as machine code, which compiled loops call by address.

LLVM takes milliseconds for this, where numba would take seconds. The code holds slot numbers, and none of the user's
text. Numbers are passed to it in an array, so the points of a sweep share it.
"""

import struct
import threading
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pdmp_fem.arrays import Floats
from pdmp_fem.formulas.expression import BLEND, CHOOSE, LIMIT, Expression
from pdmp_fem.formulas.lookup import Entry, Lookup, Tabulated

# Expressions in order, or by their place in the output. Other places are left as they are.
Outputs = Sequence[Expression] | Mapping[int, Expression]

_INSTRUCTIONS = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv"}
_TESTS = {"<": "olt", "<=": "ole", "==": "oeq"}
_LIBRARY = {name: f"llvm.{name}.f64" for name in ("exp", "log", "sqrt", "floor", "sin", "cos")}
_LIBRARY |= {"abs": "llvm.fabs.f64"} | {
    name: name for name in ("tan", "tanh", "asin", "acos", "atan", "erf", "erfc", "expm1")
}
_DECLARATIONS = "".join(f"declare double @{name}(double)\n" for name in _LIBRARY.values())
_DECLARATIONS += "declare double @llvm.pow.f64(double, double)\n"
# Both take a `Lookup`'s address, as a number, and its length n. Its knots start at index 3, and its values at n + 5.
_LOOKUPS = """
define double @entry(double %address, i64 %count, double %index) {
  %whole = fptoui double %address to i64
  %data = inttoptr i64 %whole to double*
  %size = sitofp i64 %count to double
  %above = fcmp oge double %index, 0.0
  %below = fcmp olt double %index, %size
  %within = and i1 %above, %below
  %safe = select i1 %within, double %index, double 0.0
  %number = fptosi double %safe to i64
  %first = add i64 %count, 5
  %offset = add i64 %first, %number
  %place = getelementptr double, double* %data, i64 %offset
  %value = load double, double* %place
  ret double %value
}
define double @rank(double %address, i64 %count, double %x) {
start:
  %whole = fptoui double %address to i64
  %data = inttoptr i64 %whole to double*
  %knots = getelementptr double, double* %data, i64 3
  %cells = sub i64 %count, 1
  br label %search
search:
  %low = phi i64 [0, %start], [%next, %search]
  %left = phi i64 [%cells, %start], [%rest, %search]
  %half = lshr i64 %left, 1
  %middle = add i64 %low, %half
  %at = getelementptr double, double* %knots, i64 %middle
  %knot = load double, double* %at
  %past = fcmp ole double %knot, %x
  %next = select i1 %past, i64 %middle, i64 %low
  %rest = sub i64 %left, %half
  %more = icmp ugt i64 %rest, 1
  br i1 %more, label %search, label %found
found:
  %at.a = getelementptr double, double* %knots, i64 %next
  %at.b = getelementptr double, double* %at.a, i64 1
  %a = load double, double* %at.a
  %b = load double, double* %at.b
  %rise = fsub double %x, %a
  %width = fsub double %b, %a
  %share = fdiv double %rise, %width
  %under = fcmp olt double %share, 0.0
  %raised = select i1 %under, double 0.0, double %share
  %over = fcmp ogt double %raised, 1.0
  %fraction = select i1 %over, double 1.0, double %raised
  %cell = sitofp i64 %next to double
  %rank = fadd double %cell, %fraction
  ret double %rank
}
"""
_ZERO, _ONE, _NAN = "0.0", "1.0", "0x7FF8000000000000"
_LONG = 3000  # Instructions in a function, past which optimising it takes seconds.
_LOADING = threading.Lock()


class Native(NamedTuple):
    addresses: list[int]  # 0 for a function with no output.
    constants: Floats
    engine: Any  # The code lives as long as this does.


def compile_functions(functions: Sequence[Outputs], slots: Mapping[str, int], relaxed: bool = False) -> Native:
    """Compile functions, each of which reads the names from their `slots` in one array, and writes to another.

    If `relaxed`, products may be reordered and fused with sums. That is quicker, and changes the last bits.
    """
    constants: dict[bytes, int] = {}
    texts = [Body(slots, constants, relaxed).text(f"f{k}", outputs) for k, outputs in enumerate(functions)]
    return linked("".join(texts), list(map(bool, functions)), constants)


def linked(text: str, wanted: Sequence[bool], constants: Mapping[bytes, int]) -> Native:
    """The machine code of LLVM's text, whose functions are called f0, f1 and so on."""
    with _LOADING:
        engine = _load(_DECLARATIONS + _LOOKUPS * ("@rank" in text or "@entry" in text) + text)
        addresses = [engine.get_function_address(f"f{k}") if flag else 0 for k, flag in enumerate(wanted)]
    return Native(addresses, np.frombuffer(b"".join(constants)).copy(), engine)


@lru_cache(maxsize=64)
def _load(text: str) -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    features = llvm.get_host_cpu_features().flatten()
    effort = 2 if max(part.count("\n") for part in text.split("define")) < _LONG else 0
    machine = llvm.Target.from_default_triple().create_target_machine(features=features, opt=effort, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, llvm.create_context()), machine)
    engine.finalize_object()
    return engine


class Body:
    """One function's instructions. None is written twice, and NaN passes through each as it does in `evaluate`."""

    def __init__(self, slots: Mapping[str, int], constants: dict[bytes, int], relaxed: bool) -> None:
        self.slots, self.constants, self.relaxed = slots, constants, relaxed
        self.registers: dict[str, str] = {}
        self.seen: dict[int, tuple[str, Expression]] = {}  # Each part is kept, so that its id stays its own.

    def text(self, name: str, outputs: Outputs) -> str:
        places = outputs.items() if isinstance(outputs, Mapping) else enumerate(outputs)
        stores = [f"store double {self.value(part)}, double* {self.place('out', k)}" for k, part in places]
        lines = [*(f"{register} = {instruction}" for instruction, register in self.registers.items()), *stores]
        head = f"define void @{name}(double* %values, double* %constants, double* %out) {{"
        return "\n".join([head, *lines, "ret void\n}\n"])

    def emit(self, instruction: str) -> str:
        return self.registers.setdefault(instruction, f"%r{len(self.registers)}")

    def place(self, array: str, index: int) -> str:
        return self.emit(f"getelementptr double, double* %{array}, i64 {index}")

    def value(self, part: Expression) -> str:
        if isinstance(part, str):
            return self.emit(f"load double, double* {self.place('values', self.slots[part])}")
        if not isinstance(part, tuple):
            if part in (0, 1):
                return _ONE if part else _ZERO
            index = self.constants.setdefault(struct.pack("d", part), len(self.constants))
            return self.emit(f"load double, double* {self.place('constants', index)}")
        if id(part) not in self.seen:
            if isinstance(part[0], Tabulated):
                result = self.value(part[0].lowered(part[1:], clamped=True))
            elif isinstance(lookup := part[0], Lookup):
                table = f"double {self.value(float(lookup.address))}, i64 {len(lookup.values)}"
                function = "entry" if isinstance(lookup, Entry) else "rank"
                result = self.emit(f"call double @{function}({table}, double {self.value(part[1])})")
            elif part[0] == "^" and isinstance(part[2], float) and part[2] in (2, 3, 4):
                result = base = self.value(part[1])
                for _ in range(1, int(part[2])):
                    result = self.apply("*", result, base)
            elif self.relaxed and part[0] == "/" and isinstance(part[2], float) and 1e-300 < abs(part[2]) < 1e300:
                result = self.apply("*", self.value(part[1]), self.value(1 / part[2]))
            else:
                result = self.apply(part[0], *map(self.value, part[1:]))
            self.seen[id(part)] = result, part
        return self.seen[id(part)][0]

    def choose(self, test: str, left: str, right: str, then: str, otherwise: str) -> str:
        holds = self.emit(f"fcmp {test} double {left}, {right}")
        return self.emit(f"select i1 {holds}, double {then}, double {otherwise}")

    def apply(self, operation: str, *arguments: str) -> str:
        a, b = arguments[0], arguments[-1]
        if operation in _INSTRUCTIONS:
            flags = ("contract reassoc nsz" if operation == "*" else "contract") * self.relaxed
            return self.emit(f"{_INSTRUCTIONS[operation]} {flags} double {a}, {b}")
        if operation in _LIBRARY:
            return self.emit(f"call double @{_LIBRARY[operation]}(double {a})")
        if operation == CHOOSE:
            return self.choose("olt", *arguments)
        if operation == LIMIT:
            return self.choose("olt", _ZERO, b, arguments[1], a)
        if operation == "^":
            return self.emit(f"call double @llvm.pow.f64(double {a}, double {b})")
        if operation == "negative":
            return self.emit(f"fneg double {a}")
        if operation in _TESTS:
            return self.choose("uno", a, b, _NAN, self.choose(_TESTS[operation], a, b, _ONE, _ZERO))
        if operation in ("min", "max"):
            return self.choose("uno", a, a, _NAN, self.choose("olt" if operation == "min" else "ogt", a, b, a, b))
        if operation == "where":
            return self.choose("uno", a, a, _NAN, self.choose("one", a, _ZERO, arguments[1], b))
        if operation == BLEND:
            mixed = self.apply("+", b, self.apply("*", a, self.apply("-", arguments[1], b)))
            between = self.apply("*", a, self.apply("-", _ONE, a))
            return self.choose("olt", _ZERO, between, mixed, self.apply("where", *arguments))
        if operation == "not":
            return self.apply("where", a, _ZERO, _ONE)
        truth = self.apply("where", b, _ONE, _ZERO)
        return self.apply("where", a, *((truth, _ZERO) if operation == "and" else (_ONE, truth)))


@intrinsic
def call(_: Any, address: Any, values: Any, constants: Any, out: Any) -> Any:
    """Run a compiled function, from a kernel. The arrays must be contiguous."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args[1:], arguments[1:], strict=True)
        starts = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        shape = ir.FunctionType(ir.VoidType(), [start.type for start in starts])
        builder.call(builder.inttoptr(arguments[0], shape.as_pointer()), starts)
        return context.get_dummy_value()

    return types.void(address, values, constants, out), emit
