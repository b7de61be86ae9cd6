"""Let kernels pass a large named tuple to one another as a single pointer.

numba spreads a tuple over a call's arguments, with seven or more for each array. The sampler's
calls would each have hundreds, which are slow to compile. On a version of numba that has not been
checked, tuples are passed in the ordinary way, with the same results.
"""

from __future__ import annotations

from typing import Any, TypeVar

from numba import types
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from .cache import digest
from .internals import IS_CHECKED, supported
from .kernels import Lazy, compiled, compiled_as, inline

T = TypeVar("T")


class Reference(types.BaseNamedTuple):
    """A pointer to a named tuple. Its fields can be read by name, but it cannot be unpacked."""

    def __init__(self, target: Any) -> None:
        self.target, self.fields, self.instance_class = target, target.fields, target.instance_class
        super().__init__(f"Reference({self.instance_class.__name__}, {digest(str(target))})")

    def __len__(self) -> int:
        return len(self.fields)

    def __getitem__(self, index: int) -> Any:
        """Give a field's type. An inner named tuple is a reference too, unless it is numbers."""
        field = self.target[index]
        is_record = isinstance(field, types.BaseNamedTuple)
        is_large = is_record and not all(isinstance(part, types.Number) for part in field)
        return Reference(field) if is_large else field

    def can_convert_to(self, context: Any, other: Any) -> None:
        """Allow no conversion, as the base class would treat the pointer as a tuple."""


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@lower_getattr_generic(Reference)
def _read_field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    index, int32 = kind.fields.index(name), context.get_value_type(types.int32)
    field = builder.gep(pointer, [int32(0), int32(index)], inbounds=True)
    return field if isinstance(kind[index], Reference) else builder.load(field)


def _is_supported() -> bool:
    """Reading a field counts no reference to it, so counting must be switched off."""
    return IS_CHECKED and "_nrt" in supported({"_nrt": False})


@intrinsic
def _on_the_stack(context: Any, record: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        with builder.goto_entry_block():
            pointer = builder.alloca(values[0].type)
        builder.store(values[0], pointer)
        return pointer

    return Reference(record)(record), lower


@inline
def _by_value(record: T) -> T:
    return record


@compiled_as(Lazy(lambda: _on_the_stack if _is_supported() else compiled(_by_value)))
def by_reference(record: T) -> T:
    """Give a stand-in for a `loop`'s argument. Only code that allocates nothing may read it."""
    return record
