"""Compile a large kernel in a second process, while this one compiles the others.

numba holds one lock while it compiles, so threads would not help. The second process gets only the
types of the kernel's arguments, and hands its code over through the disk cache. If it cannot be
started, or fails, this process compiles the kernel when it first calls it, as usual.
"""

from __future__ import annotations

import gc
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

import numba

from .callbacks import calls_by_address
from .kernels import Kernel, compiled
from .route import may_compile

_PATIENCE_SECONDS = 120.0  # Ten times what the sampler takes, so a longer wait means a fault.
#: It imports from the same folders as this process, which are its arguments.
_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


@contextmanager
def compiling_in_background(
    kernel: Kernel[Any, Any], example: Callable[[], tuple[Any, ...]]
) -> Iterator[bool]:
    """Compile `kernel` during the block, and then wait for it. Give whether that is happening.

    `example` gives arguments of the right types, with NEVER for any callback.
    """
    process = None
    if _would_help(kernel):
        with suppress(OSError):
            process = _start(kernel, tuple(map(numba.typeof, example())))
    if process is None:
        yield False
        return
    try:
        yield True
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE_SECONDS)
    finally:
        process.kill()
        process.wait()


def _would_help(kernel: Kernel[Any, Any]) -> bool:
    if not may_compile() or kernel.cache.was_filled or compiled(kernel).signatures:
        return False
    # In a frozen or embedded Python, the executable is the application itself.
    is_python = Path(sys.executable or "").name.lower().startswith("python")
    can_start = is_python and not hasattr(sys, "frozen")
    return can_start and calls_by_address() and kernel.cache.is_writable()


def _start(kernel: Kernel[Any, Any], signature: tuple[Any, ...]) -> subprocess.Popen[bytes]:
    function = kernel.function
    request = pickle.dumps((function.__module__, function.__name__, kernel.cache.stem, signature))
    with tempfile.TemporaryFile() as file:  # Writing to a pipe would wait for its imports.
        file.write(request)
        file.seek(0)
        return subprocess.Popen(
            [sys.executable, "-c", _PROGRAM, *map(str, sys.path)],
            stdin=file,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"NUMBA_CACHE_DIR": numba.config.CACHE_DIR},
        )


def serve() -> None:
    """Be the second process. It is short-lived, so it skips collecting garbage and cleaning up."""
    gc.disable()
    module, name, stem, signature = pickle.load(sys.stdin.buffer)
    kernel = getattr(import_module(module), name)
    if kernel.cache.stem == stem:  # Otherwise the source or the settings differ.
        compiled(kernel).compile(signature)
    os._exit(0)
