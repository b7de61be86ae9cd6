"""Access the parts of numba that are not public. Each use has a slower fallback."""

from __future__ import annotations

from contextlib import suppress
from functools import reduce
from importlib import import_module
from typing import Any

import numba

#: Whether the tests have passed on this version of numba, or a later one.
IS_CHECKED = numba.version_info.short <= (0, 68)
#: Undocumented options of the compiler. They affect only speed.
_PRIVATE_OPTIONS = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper")


def internal(module: str, *path: str) -> Any:
    """Give an attribute of one of numba's modules, or None if this numba lacks it."""
    with suppress(ImportError, AttributeError):
        return reduce(getattr, path, import_module(f"{numba.__name__}.{module}"))
    return None


def has_all(owner: Any, names: str) -> bool:
    return owner is not None and all(hasattr(owner, name) for name in names.split())


def supported(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the private options, unless this numba knows them all."""
    if has_all(internal("core.cpu", "CPUTargetOptions"), " ".join(_PRIVATE_OPTIONS)):
        return options
    return {name: value for name, value in options.items() if name not in _PRIVATE_OPTIONS}
