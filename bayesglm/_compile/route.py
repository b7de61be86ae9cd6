"""Decide when compiling starts to pay, and tell the user when it happens.

Work is interpreted until its predicted time, summed over the whole process, exceeds the time that
compiling would take. From then on everything is compiled. This costs at most twice as much as the
better choice in hindsight, for one large problem or for a loop of small ones. Times are predicted,
never measured, so the choice is reproducible, and it changes only between two pieces of work.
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

_COMPILE_SECONDS = 6.0  # About the time to compile one family's fit and predictions.
_predicted_seconds = 0.0
_event = internal("core.event")


def expect(seconds: float) -> None:
    """Declare work that is about to start, with the time that it would take if interpreted."""
    global _predicted_seconds
    _predicted_seconds += seconds


def compile_from_now() -> None:
    """Declare work that would be far too slow if interpreted."""
    expect(math.inf)


def may_compile() -> bool:
    return not config.DISABLE_JIT


def is_compiling() -> bool:
    return _predicted_seconds > _COMPILE_SECONDS and may_compile()


class _Announcer(getattr(_event, "Listener", object)):  # type: ignore[misc]
    said = threading.Event()

    def on_start(self, event: Any) -> None:
        # Events also come from other threads, and a function made by exec has no module.
        function = getattr(event.data["dispatcher"], "py_func", None)
        ours = str(getattr(function, "__module__", "")).startswith("bayesglm.")
        if ours and sys.stderr is not None and not self.said.is_set():
            self.said.set()
            print("bayesglm: compiling for this machine; later runs reuse it.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


@contextmanager
def announce_compiling() -> Iterator[None]:
    """Explain the wait, once, if a kernel is not in the disk cache."""
    listen = getattr(_event, "install_listener", None)
    with listen("numba:compile", _Announcer()) if listen else nullcontext():
        yield
