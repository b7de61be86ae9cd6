"""Hash the source of a kernel's module, and of every module that it could depend on.

numba checks a cached function only against the file that defines it. The sources are read at
import, because the files may be upgraded while a process still runs the old code.
"""

from __future__ import annotations

import sys
from functools import cache

import numba

from .cache import digest


@cache
def _source(name: str) -> str:
    module = sys.modules[name]
    return digest(module.__loader__.get_data(module.__file__))  # type: ignore[union-attr]


def _used_by(name: str) -> list[str]:
    """List the modules that define the kernels and named tuples that a module imports."""
    used = set()
    if not name.startswith(__package__):
        used = {f"{__package__}.kernels", f"{__package__}.callbacks"}
    for value in vars(sys.modules[name]).values():
        if hasattr(value, "_twin") or (isinstance(value, type) and issubclass(value, tuple)):
            used.add(value.__module__)
    return sorted(used - {name})


@cache
def read_sources(name: str) -> None:
    """Hash a module and its dependencies now. Call this during its import, after its imports."""
    _source(name)
    for used in _used_by(name):
        read_sources(used)


@cache
def module_digest(name: str) -> str:
    values = vars(sys.modules[name]).items()
    numbers = [f"{key}={value!r}" for key, value in values if isinstance(value, (int, float))]
    used = map(module_digest, _used_by(name))
    return digest(_source(name), str(numba.config.BOUNDSCHECK), *numbers, *used)
