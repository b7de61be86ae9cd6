"""Decorators that compile kernels with numba, with a disk cache that cannot go stale.

numba checks a cached function only against its own file, so a caller keeps the old code of
a callee that was edited elsewhere. Each kernel's cache name therefore carries a digest of
its module and of the kernel modules that it imports from.
"""

from __future__ import annotations

import hashlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

Array = np.ndarray[Any, np.dtype[Any]]
F = TypeVar("F", bound=Callable[..., Any])

_digests: dict[str, str] = {}
# Full fastmath would break the tests for NaN and infinity.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def _digest(function: Callable[..., Any]) -> str:
    module, scope = function.__module__, function.__globals__
    if module not in _digests:
        used = {str(getattr(value, "__module__", "")) for value in scope.values()}
        inherited = "".join(_digests[name] for name in sorted(used & _digests.keys()))
        source = b"".join(s["__loader__"].get_data(s["__file__"]) for s in (scope, globals()))
        _digests[module] = hashlib.sha256(source + inherited.encode()).hexdigest()[:10]
    return _digests[module]


def _decorator(**options: Any) -> Callable[[F], F]:
    options = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS, **options}

    def decorate(function: F) -> F:
        function.__qualname__ += "_" + _digest(function)
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Nowhere to write: a read-only installation.
            compiled = numba.njit(**options)(function)
        if resolve := getattr(compiled, "get_call_template", None):
            # Otherwise numba compiles a kernel anew for each constant that it is called with.
            compiled.get_call_template = lambda types, named: resolve(
                tuple(map(numba.types.unliteral, types)), named
            )
        return cast(F, compiled)

    return decorate


# Only the first two can be called from Python, as that entry takes long to compile. Those that
# allocate nothing skip reference counting, which would dominate short loops.
#: May allocate.
kernel = _decorator(_nrt=True)
#: Allocates nothing.
loop = _decorator(_nrt=False)
#: A `kernel` for other kernels.
helper = _decorator(_nrt=True, no_cpython_wrapper=True)
#: A `loop` for other kernels.
routine = _decorator(_nrt=False, no_cpython_wrapper=True)
#: A small `routine`, merged into its callers.
inline = _decorator(_nrt=False, no_cpython_wrapper=True, forceinline=True)
#: An `inline` whose arithmetic must stay in the order written.
ordered = _decorator(_nrt=False, no_cpython_wrapper=True, forceinline=True, fastmath={"contract"})


@cache
def compiled_apart(function: Callable[..., Any], *types: Any) -> Any:
    """Compile a `helper` on its own, as a value that a kernel can take and call.

    numba optimises a callee again inside each of its callers, which for a large one takes many
    seconds. Passed this way it is compiled once, and its callers are still cached. It cannot
    raise an exception.
    """
    body, signature = cast(Any, function).py_func, numba.void(*types)
    try:
        return numba.cfunc(signature, cache=True, **_OPTIONS)(body)
    except RuntimeError:
        return numba.cfunc(signature, **_OPTIONS)(body)


class _Announcer(event.Listener):
    said = threading.Event()

    def on_start(self, happening: Any) -> None:
        ours = happening.data["dispatcher"].py_func.__module__.startswith("bayesglm.")
        if ours and not self.said.is_set():
            self.said.set()
            print("bayesglm: compiling for this machine; later runs reuse it.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Explain the wait, once, if a kernel is not in the disk cache."""
    with event.install_listener("numba:compile", _Announcer()):
        yield
