"""Decide when compiling starts to pay, and say when it happens.

Work is interpreted until the time that it is predicted to have taken, over the whole process,
passes the time that compiling would. From then on everything is compiled. That is never worse
than twice the better choice, for one large problem or for a loop of small ones. No clock is read,
and the route changes only between two pieces of work.
"""

from __future__ import annotations

import math
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

from numba import config

from .internals import internal

_PATIENCE = 6.0  # Seconds: about what compiling one family's fit and predictions takes.
_spent = 0.0
_event = internal("core.event")


def expect(seconds: float) -> None:
    """Declare work that is about to start, by the time that it would take interpreted."""
    global _spent
    _spent += seconds


def compile_from_now() -> None:
    """Declare work that only compiled code can do in time."""
    expect(math.inf)


def may_compile() -> bool:
    return not config.DISABLE_JIT


def is_compiling() -> bool:
    return _spent > _PATIENCE and may_compile()


class _Announcer(getattr(_event, "Listener", object)):  # type: ignore[misc]
    said = threading.Event()

    def on_start(self, happening: Any) -> None:
        # The listener also hears other threads, and a function made by exec has no module.
        function = getattr(happening.data["dispatcher"], "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith("bayesglm.")
        if ours and sys.stderr is not None and not self.said.is_set():
            self.said.set()
            print("bayesglm: compiling for this machine; later runs reuse it.", file=sys.stderr)

    def on_end(self, happening: Any) -> None:
        pass


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Explain the wait, once, if a kernel is not in the disk cache."""
    listen = getattr(_event, "install_listener", None)
    with listen("numba:compile", _Announcer()) if listen else nullcontext():
        yield
