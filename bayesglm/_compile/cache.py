"""A disk cache for compiled code that never stops a fit, and never returns the wrong code.

numba's own cache keeps one index for all of a function's signatures, and numbers their files. It
takes no lock, so two processes can give one number to different code. It also ignores a folder to
which it cannot write. Here each signature has one file, named by a digest, and the content carries
a checksum. Any failure to read counts as a cache miss. Any failure to write is ignored, and the
next process tries again.
"""

from __future__ import annotations

import glob
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

from .internals import has_all, internal

_DIGEST_LENGTH = 12
_RESULT, _dumps = internal("core.compiler", "CompileResult"), internal("core.serialize", "dumps")


def digest(*parts: str | bytes) -> str:
    joined = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(joined).hexdigest()[:_DIGEST_LENGTH]


@cache
def _target() -> str:
    """Hash what compiled code depends on besides its source: Python, numba and the processor."""
    config, features = numba.config, ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system.
        features = llvm.get_host_cpu_features().flatten()
    name = config.CPU_NAME or llvm.get_host_cpu_name()
    features = features if config.CPU_FEATURES is None else config.CPU_FEATURES
    tools = f"{sys.implementation.cache_tag} {numba.__version__} {llvm.get_process_triple()}"
    return digest(tools, name, features)


def _is_writable(folder: Path) -> bool:
    """Make the folder if need be."""
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        return os.access(folder, os.W_OK)
    return False


@cache
def _folders(source_folder: Path, chosen: str) -> list[Path]:
    """List the folders to read; the last is also written to. `chosen` is NUMBA_CACHE_DIR or ""."""
    first = Path(chosen, "bayesglm") if chosen else source_folder / "__pycache__"
    if _is_writable(first):
        return [first]
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    return [first, Path(home or os.path.expanduser("~/.cache"), "bayesglm")]


class Cache:
    """Replaces a dispatcher's cache. The function's name must change whenever its code could."""

    def __init__(self, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self._folders = _folders(source.parent, numba.config.CACHE_DIR)
        self.stem = f"{source.stem}.{function.__qualname__}-{_target()}"
        self.cache_path = str(self._folders[-1])

    @cached_property
    def was_filled(self) -> bool:
        """Whether the disk had the function, for this processor, when first asked."""
        stems = (glob.escape(str(folder / self.stem)) for folder in self._folders)
        return any(glob.glob(f"{stem}-*.nbc") for stem in stems)

    def is_writable(self) -> bool:
        return _is_writable(self._folders[-1])

    def _name(self, signature: Any, codegen: Any) -> str:
        return f"{self.stem}-{digest(repr(signature), repr(codegen.magic_tuple()))}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folders:
            with suppress(Exception):
                context.refresh()
                stored = (folder / self._name(signature, context.codegen())).read_bytes()
                checksum, content = stored[:_DIGEST_LENGTH], stored[_DIGEST_LENGTH:]
                if checksum.decode() == digest(content):
                    return _RESULT._rebuild(context, *pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        folder = self._folders[-1]
        temporary = folder / f"{secrets.token_hex(8)}.tmp"
        with suppress(Exception):
            if not result.library.has_dynamic_globals:  # Addresses are valid in only one process.
                content = _dumps(result._reduce())
                folder.mkdir(parents=True, exist_ok=True)
                temporary.write_bytes(digest(content).encode() + content)
                temporary.replace(folder / self._name(signature, result.codegen))
        with suppress(OSError):
            temporary.unlink()

    def attach(self, dispatcher: Any) -> None:
        """Make a dispatcher use this cache, or failing that numba's own."""
        protocol = getattr(dispatcher, "_cache", None)
        if _dumps and has_all(_RESULT, "_rebuild _reduce") and has_all(protocol, "load_overload"):
            dispatcher._cache = self
        else:
            with suppress(Exception):  # For example, if no folder is writable.
                dispatcher.enable_caching()
