"""Named tuples passed by address.

numba passes a tuple of arrays as hundreds of separate words. With a flow's size, that makes compiling several
times slower, and every call that is not inlined too.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import infer_getattr, intrinsic, lower_getattr_generic, models, register_model


class _Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target, self.instance_class = target, target.instance_class
        super().__init__(name=f"&{target.name}")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        return self.instance_class.__name__, ()


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@intrinsic
def by_address(_: Any, record: Any) -> Any:
    """The same named tuple, to read from in the calling kernel and in those that it calls. See `keep_alive`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once_value(builder, values[0])

    return _Reference(record)(record), emit


@intrinsic
def keep_alive(_: Any, owner: Any) -> Any:
    """numba frees an array after its last use, and cannot see uses by address. This is a use."""
    return types.void(owner), lambda context, *_: context.get_dummy_value()


def _field_type(reference: _Reference, name: str) -> Any:
    kind = reference.target[reference.target.fields.index(name)]
    return _Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind


@infer_getattr
class _Fields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, reference: _Reference, name: str) -> Any:
        return _field_type(reference, name) if name in reference.target.fields else None


@lower_getattr_generic(_Reference)
def _read_field(context: Any, builder: Any, reference: _Reference, address: Any, name: str) -> Any:
    kind = _field_type(reference, name)
    field = cgutils.gep_inbounds(builder, address, 0, reference.target.fields.index(name))
    return field if isinstance(kind, _Reference) else impl_ret_borrowed(context, builder, kind, builder.load(field))
