"""Shorter LLVM code for the commonest operations of a kernel. Writing and reading that code is most of compiling.

numba spells out `x[i]` in some forty instructions, for any kind of array and index. Each of these means the same.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import compiler_machinery, lowering, typed_passes

_DATA, _SHAPE = 4, 5  # The places of an array's fields.
_WORD = ir.IntType(64)


def _is_plain(array: Any, index: Any) -> bool:
    """Whether this indexes one entry of a contiguous array of numbers."""
    indices = index.types if isinstance(index, types.BaseTuple) else [index]
    if not isinstance(array, types.Array) or not isinstance(array.dtype, types.Number | types.Boolean):
        return False
    return array.layout == "C" and len(indices) == array.ndim and all(isinstance(i, types.Integer) for i in indices)


class _Lowering(lowering.Lower):
    def _address(self, array: Any, index: Any) -> Any:
        builder, value, kind, offset = self.builder, self.loadvar(array.name), self.typeof(index.name), None
        several, indices = isinstance(kind, types.BaseTuple), self.loadvar(index.name)
        for axis, own in enumerate(kind.types if several else [kind]):
            at = self.context.cast(
                builder, builder.extract_value(indices, axis) if several else indices, own, types.intp
            )
            length = builder.extract_value(value, [_SHAPE, axis])
            if own.signed and not (isinstance(own, types.IntegerLiteral) and own.literal_value >= 0):
                at = builder.select(builder.icmp_signed("<", at, _WORD(0)), builder.add(at, length), at)
            offset = at if offset is None else builder.add(builder.mul(offset, length), at)
        return builder.gep(builder.extract_value(value, _DATA), [offset])

    def lower_getitem(self, kind: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not _is_plain(self.typeof(array.name), self.typeof(index.name)):
            return super().lower_getitem(kind, expression, array, index, signature)
        entries = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, entries, self._address(array, index))
        return self.context.cast(self.builder, value, entries, kind)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> Any:
        given = self.typeof(value.name)
        if not _is_plain(self.typeof(array.name), self.typeof(index.name)):
            return super().lower_setitem(array, index, value, signature)
        entries = self.typeof(array.name).dtype
        stored = self.context.cast(self.builder, self.loadvar(value.name), given, entries)
        return self.context.pack_value(self.builder, entries, stored, self._address(array, index))

    def lower_call(self, kind: Any, expression: Any) -> Any:
        function = getattr(self.typeof(expression.func.name), "typing_key", None)
        if function is len and isinstance(self.typeof(name := expression.args[0].name), types.Array):
            length = self.builder.extract_value(self.loadvar(name), [_SHAPE, 0])
            return self.context.cast(self.builder, length, types.intp, kind)
        return super().lower_call(kind, expression)

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> Any:
        """numba first seeks three versions for constant operands, which only a power has."""
        signature = self.fndesc.calltypes[expression]
        if operation is operator.pow or any(isinstance(own, types.Literal | types.Array) for own in signature.args):
            return super().lower_binop(kind, expression, operation)
        operands = [
            self._cast_var(*pair) for pair in zip((expression.lhs, expression.rhs), signature.args, strict=True)
        ]
        function = self.context.typing_context.resolve_value_type(operation)
        signature = function.get_call_type(self.context.typing_context, signature.args, {})
        result = self.context.get_function(function, signature)(self.builder, operands)
        return self.context.cast(self.builder, result, signature.return_type, kind)

    def delvar(self, name: str) -> None:
        """With no reference counts, there is nothing to release."""
        if self.context.enable_nrt:
            super().delvar(name)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class ShortLowering(typed_passes.NativeLowering):
    _name = "pdmp_fem_lowering"
    lowering_class = _Lowering
