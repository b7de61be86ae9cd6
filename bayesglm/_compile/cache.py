"""A disk cache for compiled code that never stops a fit, and never returns the wrong code.

numba's own keeps one index for all of a function's signatures, and numbers their files. It takes
no lock, so two processes can give one number to different code. Here each signature has files of
its own, named by a digest, and the content carries a checksum. Whatever goes wrong in reading is
a miss, and whatever goes wrong in writing is left for the next process.
"""

from __future__ import annotations

import glob
import hashlib
import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numba
from numba.core import caching, serialize


def digest(*parts: str | bytes) -> str:
    joined = b"\0".join(part.encode() if isinstance(part, str) else part for part in parts)
    return hashlib.sha256(joined).hexdigest()[:12]


class _Files:
    """Stands in for numba's index and data files."""

    def __init__(self, folder: str, stem: str) -> None:
        self.folder, self.stem = folder, stem

    def _own(self, key: Any) -> Any:
        return caching.IndexDataCacheFile(self.folder, f"{self.stem}-{digest(repr(key))}", None)

    def load(self, key: Any) -> Any:
        checksum, content = self._own(key).load(repr(key)) or (None, b"")
        return pickle.loads(content) if checksum == digest(content) else None

    def save(self, key: Any, code: Any) -> None:
        files, content = self._own(key), serialize.dumps(code)
        files.flush()  # The index may be unreadable, and has no other entry.
        files.save(repr(key), (digest(content), content))


class Cache(caching.FunctionCache):
    """The function's name must change whenever its compiled code could."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(
            self.cache_path, f"{self._impl.filename_base}-{numba.__version__}"
        )

    @cached_property
    def was_filled(self) -> bool:
        """Whether the disk had the function when first asked. Other processes cannot change it."""
        stem = os.path.join(self._cache_file.folder, self._cache_file.stem)
        return bool(glob.glob(glob.escape(stem) + "-*.nbc"))

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


class _NoCache(caching.NullCache):
    was_filled = False


def cache_for(function: Callable[..., Any]) -> Cache | _NoCache:
    try:
        return Cache(function)
    except Exception:  # Nowhere to write, as in a read-only installation.
        return _NoCache()
