"""Named tuples passed by address.

numba passes a tuple of arrays as hundreds of separate words. With a flow's size, that makes compiling several
times slower, and every call that is not inlined too.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target, self.instance_class = target, target.instance_class
        super().__init__(name=f"&{target.name}")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.instance_class.__name__, ()


@register_model(Reference)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@intrinsic
def by_address(_: Any, record: Any) -> Any:
    """The same named tuple, to read from in the calling kernel and in those that it calls. See `keep_alive`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return Reference(record)(record), emit


@intrinsic
def store_record(_: Any, record: Any, memory: Any) -> Any:
    """Lay a named tuple out in an array, which must be large enough, where a `Reference` can point to it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = context.make_array(memory)(context, builder, values[1]).data
        builder.store(values[0], builder.bitcast(start, values[0].type.as_pointer()), align=8)

    return types.void(record, memory), emit


@intrinsic
def keep_alive(_: Any, owner: Any) -> Any:
    """numba frees an array after its last use, and cannot see uses by address. This is a use."""
    return types.void(owner), lambda context, *_: context.get_dummy_value()


@intrinsic
def overwrite(_: Any, reference: Any, field: Any, number: Any) -> Any:
    """Change one field of a named tuple that is passed by address, given its place. It and those before are floats."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], builder.gep(builder.bitcast(values[0], values[2].type.as_pointer()), [values[1]]))
        return context.get_dummy_value()

    return types.void(reference, types.int64, types.float64), emit


def _field_type(reference: Reference, name: str) -> Any:
    kind = reference.target[reference.target.fields.index(name)]
    return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@infer_getattr
class _Fields(AttributeTemplate):
    key = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:
        return _field_type(reference, name) if name in reference.target.fields else None


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, reference: Reference, address: Any, name: str) -> Any:
    kind = _field_type(reference, name)
    field = cgutils.gep_inbounds(builder, address, 0, reference.target.fields.index(name))
    if isinstance(kind, Reference):
        return field
    if not isinstance(kind, types.Array):
        return builder.load(field)
    # Only lent: the owner's reference count is not ours to touch, and may be gone.
    array = context.make_array(kind)(context, builder, builder.load(field))
    array.meminfo = cgutils.get_null_value(array.meminfo.type)
    return array._getvalue()
