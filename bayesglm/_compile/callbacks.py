"""Let a kernel call a function, with that function's data, without being compiled for either.

numba optimises a callee again inside each of its callers, and compiles a caller again for each type
of argument. So a sampler that called a fitter directly would be compiled, fitter and all, once for
every family. A `Bound` is compiled separately, and reaches a kernel as two addresses: one for its
code, and one for a copy of the tuple of its data.

That needs numba's internal calling convention. If this version of numba does not expose it, a
`Bound` is passed as a compiled function and its data instead. The results are the same, but the
disk cache cannot be used, so every process compiles.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic, overload

from .internals import has_all, internal, supported
from .kernels import (
    LOCK,
    Array,
    Lazy,
    Lowerable,
    Twin,
    compiled,
    compiled_as,
    is_cached,
    loop,
    lowered,
)

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
#: How an implementation receives its data: as item 0. Compiled, this is a pointer.
Box = tuple[T]

#: Stands for a callback that will not be called, and so need not be compiled.
NEVER: Any = (0, 0)
_LAYOUT_FLAGS = 0x503  # NumPy's bits for C and Fortran order, alignment, and being writable.
_BOX_BYTES = 4096  # Enough for a tuple of about fifty arrays.


class Interface:
    """The argument types of a kind of callback, in numba's notation. A callback returns a float.

    An implementation takes an extra first argument: a `Box` with its data.
    """

    def __init__(self, arguments: str, *records: Any) -> None:
        """`records` has an example of each named tuple that `arguments` mentions."""
        names = {type(record).__name__: numba.typeof(record) for record in records}
        self.arguments = kinds = eval(f"({arguments},)", vars(types) | names)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            code, box = (builder.extract_value(values[0], i) for i in range(2))
            given = [builder.inttoptr(box, context.get_value_type(types.voidptr))]
            given += [builder.extract_value(values[1], i) for i in range(len(kinds))]
            # Use numba's calling convention: C's would lose an exception, and leave half a fit.
            convention, shape = context.call_conv, (types.float64, (types.voidptr, *kinds))
            callee = builder.inttoptr(code, convention.get_function_type(*shape).as_pointer())
            status, result = convention.call_function(builder, callee, *shape, given)
            with builder.if_then(status.is_error, likely=False):
                convention.return_status_propagate(builder, status)
            return result

        def typed(context: Any, bound: Any, given: Any) -> Any:
            return types.float64(bound, types.Tuple(kinds)), lower

        def call(bound: Bound, given: tuple[Any, ...]) -> float:
            return bound.function((bound.data,), *given)

        twin = Lazy(lambda: intrinsic(typed) if calls_by_address() else _call_directly)
        self.call = compiled_as(twin)(call)  # call(bound, arguments), for use in kernels.

    def implementation(self, allocates: bool = False) -> Callable[[F], F]:
        def mark(function: Any) -> Any:
            function._twin = Twin(function, _nrt=allocates, no_cpython_wrapper=True)
            function._interface = self
            return function

        return mark


def _call_directly(bound: Any, given: Any) -> float:
    raise NotImplementedError("Only compiled code calls this.")


@overload(_call_directly)
def _(bound, given):  # type: ignore[no-untyped-def]
    if isinstance(bound, types.UniTuple):  # NEVER.
        return lambda bound, given: 0.0
    return lambda bound, given: bound[0](bound[1], *given)


@cache
def calls_by_address() -> bool:
    """Say whether this version of numba has the internals that a call by address needs."""
    context = internal("core.registry", "cpu_target", "target_context")
    convention = "get_function_type call_function return_status_propagate"
    return (
        has_all(context, "call_conv get_abi_sizeof get_data_type pack_value")
        and has_all(context.call_conv, convention)
        and has_all(internal("core.compiler", "CompileResult"), "library fndesc")
        and has_all(internal("core.codegen", "JITCodeLibrary"), "get_pointer_to_function")
        and has_all(internal("core.funcdesc", "FunctionDescriptor"), "llvm_func_name")
        and "_nrt" in supported({"_nrt": False})
    )


@cache
def _compiled_apart(function: Any, data: Any) -> tuple[Any, int]:
    """Compile for the numba type `data`. Give the box-filling code and `function`'s address."""
    # Compile by explicit signature, because numba 0.60 reads uninitialised memory when it
    # dispatches on long tuples.
    fill = compiled(_fill_box).compile((types.float64[::1], data))
    dispatcher = compiled(function)
    arguments = (types.CPointer(data), *function._interface.arguments)
    dispatcher.compile(types.float64(*arguments))
    code = dispatcher.overloads[arguments]
    return fill, code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


@intrinsic
def _store(context: Any, box: Any, data: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        assert context.get_abi_sizeof(context.get_data_type(data)) <= _BOX_BYTES
        memory = context.make_array(box)(context, builder, values[0]).data
        pointer = builder.bitcast(memory, context.get_data_type(data).as_pointer())
        context.pack_value(builder, data, values[1], pointer)

    return types.void(box, data), lower


@loop  # Without reference counts, the stored arrays point straight at NumPy's memory.
def _fill_box(box: Array, data: Any) -> None:
    _store(box, data)


def _boxable(value: Any) -> Any:
    """Convert booleans to integers, as numba cannot read a boolean through a pointer."""
    if hasattr(value, "_make"):
        return value._make(map(_boxable, value))
    return int(value) if isinstance(value, (bool, np.bool_)) else value


_TYPES: dict[Any, Any] = {}


def _type_of(data: Any) -> Any:
    """Remember numba's types, as finding that of a long tuple takes longer than a small fit."""
    if (key := _form_of(data)) not in _TYPES:
        _TYPES[key] = numba.typeof(data)
    return _TYPES[key]


def _form_of(value: Any) -> Any:
    """Describe all that decides a value's numba type."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num & _LAYOUT_FLAGS
    return (type(value), *map(_form_of, value)) if isinstance(value, tuple) else type(value)


class Bound(Lowerable):
    """An implementation with its data, a named tuple whose fields may be `Bound` too."""

    def __init__(self, function: Callable[..., float], data: Any) -> None:
        self.function, self.data = function, data
        self._made: dict[str, tuple[Any, ...]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Bound, (self.function, self.data)

    def is_cached(self) -> bool:
        return self.function._twin.cache.was_filled and is_cached(self.data)  # type: ignore[attr-defined]

    def lowered(self) -> tuple[Any, Any]:
        if not calls_by_address():
            return compiled(self.function), (lowered(self.data),)
        if not self._made:
            data, box = _boxable(lowered(self.data)), np.zeros(_BOX_BYTES // 8)
            with LOCK:
                fill, address = _compiled_apart(self.function, _type_of(data))
            fill(box, data)
            # If two threads get here, one box wins, and is never freed while in use.
            self._made.setdefault("addresses", ((address, box.ctypes.data), box))
        return self._made["addresses"][0]
