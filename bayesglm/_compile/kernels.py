"""The decorators that mark kernels, and the compiled version, or *twin*, of each.

A marked function stays plain Python, and calls other marked functions as plain Python. Its twin,
made on first use, is a copy whose globals refer to the other twins. The twin's name includes a hash
of the source that it depends on, so that a stale cache is never used.
"""

from __future__ import annotations

import threading
import types
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, cached_property, update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar, get_type_hints

import numba
import numpy as np
from numba.extending import intrinsic

from .cache import Cache
from .internals import supported
from .linking import FOR_LINKING
from .route import is_compiling, may_compile
from .sources import module_digest, read_sources

Array = np.ndarray[Any, np.dtype[Any]]
F = TypeVar("F", bound=Callable[..., Any])
P = ParamSpec("P")
T = TypeVar("T")

#: Full fastmath would break the tests for NaN and infinity.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
LOCK = threading.RLock()  # So that two threads never make two twins of one function.


class Twin:
    """The compiled version of a marked function, built on first use."""

    def __init__(self, function: Any, stands_alone: bool = True, **options: Any) -> None:
        self.function, self.stands_alone, self.options = function, stands_alone, OPTIONS | options
        read_sources(function.__module__)

    @cached_property
    def _copy(self) -> Any:
        function = self.function
        copy = types.FunctionType(function.__code__, {"__name__": function.__module__})
        copy.__qualname__ = f"{function.__name__}_{module_digest(function.__module__)}"
        return copy

    @cached_property
    def cache(self) -> Cache:
        return Cache(self._copy)

    @cached_property
    def linked(self) -> Any:
        """The copy of the function that numba compiles. Hold LOCK while accessing it."""
        scope = {"min": smaller, "max": larger, **self.function.__globals__}
        copy, names = self._copy, scope.keys() & self.function.__code__.co_names
        copy.__globals__.update({name: compiled(scope[name]) for name in names})
        return copy

    @cached_property
    def dispatcher(self) -> Any:
        options = supported({"nogil": True, "no_cfunc_wrapper": True, **self.options})
        made = numba.njit(**options)(self.linked)
        if self.stands_alone:  # A helper is cached as part of its callers.
            self.cache.attach(made)
        # Otherwise numba compiles a kernel anew for each constant that it is called with.
        if resolve := getattr(made, "get_call_template", None):
            made.get_call_template = lambda kinds, named: resolve(
                tuple(map(numba.types.unliteral, kinds)), named
            )
        return made


class Lazy:
    """A twin that is chosen on first use, as the choice needs numba's compiler to be loaded."""

    def __init__(self, choose: Callable[[], Any]) -> None:
        self.choice = cache(choose)


def compiled(value: Any) -> Any:
    """Give the twin of a marked function. Any other value is returned as it is."""
    twin = getattr(value, "_twin", None) if callable(value) else None
    if isinstance(twin, Lazy):
        return twin.choice()
    if not isinstance(twin, Twin):
        return value if twin is None else compiled(twin)
    with nullcontext() if "dispatcher" in vars(twin) else LOCK:
        return twin.dispatcher


def _min_or_max(keep_second: str) -> Any:
    def typed(context: Any, first: Any, second: Any) -> Any:
        common = context.unify_pairs(*map(numba.types.unliteral, (first, second)))

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            is_real = isinstance(common, numba.types.Float)
            compare = builder.fcmp_ordered if is_real else builder.icmp_signed
            return builder.select(compare(keep_second, values[1], values[0]), *values[::-1])

        return common(common, common), lower

    return intrinsic(typed)


#: min and max of two numbers. numba would compile its versions again for each pair of types.
smaller, larger = _min_or_max("<"), _min_or_max(">")


class Kernel(Generic[P, T]):
    """A function that Python calls. It runs compiled if it is cached, or if compiling now pays."""

    def __init__(self, function: Callable[P, T], **options: Any) -> None:
        update_wrapper(self, function)
        self.function, self._twin = function, Twin(function, **options)

    @property
    def cache(self) -> Cache:
        return self._twin.cache

    def __call__(self, *arguments: P.args, **named: P.kwargs) -> T:
        if self.runs_compiled(*arguments):
            return compiled(self)(*map(lowered, arguments), **named)
        return self.interpreted(*arguments, **named)

    def interpreted(self, *arguments: P.args, **named: P.kwargs) -> T:
        """Run as plain Python. For one large matrix this is faster, and Ctrl-C interrupts it."""
        with np.errstate(all="ignore"):  # As in compiled code.
            return self.function(*arguments, **named)

    def runs_compiled(self, *arguments: Any) -> bool:
        """Say whether a call would run compiled. Only callbacks matter among `arguments`."""
        return is_compiling() or (
            may_compile() and self.cache.was_filled and all(map(is_cached, arguments))
        )


class Lowerable:
    """An argument that compiled code takes in another form."""

    def lowered(self) -> Any:
        raise NotImplementedError

    def is_cached(self) -> bool:
        raise NotImplementedError


def lowered(value: Any) -> Any:
    """Convert an argument to the form that compiled code takes, within named tuples too."""
    if isinstance(value, Lowerable):
        return value.lowered()
    return value._make(map(lowered, value)) if _holds_callbacks(value.__class__) else value


def is_cached(value: Any) -> bool:
    if isinstance(value, Lowerable):
        return value.is_cached()
    return not _holds_callbacks(value.__class__) or all(map(is_cached, value))


@cache
def _holds_callbacks(kind: Any) -> bool:
    """Say whether a named tuple's class has callback fields, so that no call need inspect it."""
    fields = get_type_hints(kind).values() if hasattr(kind, "_make") else ()
    classes: list[Any] = [field for field in fields if type(field) is type]
    return any(issubclass(field, Lowerable) or _holds_callbacks(field) for field in classes)


def kernel(function: Callable[P, T]) -> Kernel[P, T]:
    """Mark a function that Python calls, and that may allocate."""
    return Kernel(function, _nrt=True)


def loop(function: Callable[P, T]) -> Kernel[P, T]:
    """Mark a `kernel` that allocates nothing. Reference counting would dominate short loops."""
    return Kernel(function, _nrt=False)


def _inner(**options: Any) -> Callable[[F], F]:
    def mark(function: F) -> F:
        function._twin = Twin(function, False, **FOR_LINKING, **options)  # type: ignore[attr-defined]
        return function

    return mark


# These are compiled only as part of a kernel, because a wrapper for Python is slow to compile.
#: Mark a function that only kernels call, and that may allocate.
helper = _inner(_nrt=True)
#: A `helper` that allocates nothing. It must not return an array: it counts no references, so its
#: caller would free the memory.
routine = _inner(_nrt=False)
#: A small `routine`, merged into its callers.
inline = _inner(_nrt=False, forceinline=True)
#: An `inline` whose arithmetic must stay in the order written.
ordered = _inner(_nrt=False, forceinline=True, fastmath={"contract"})


def compiled_as(twin: Any) -> Callable[[F], F]:
    """Mark a function with a NumPy body, and name the `twin` that compiled code calls instead."""

    def mark(function: F) -> F:
        function._twin = twin  # type: ignore[attr-defined]
        return function

    return mark
