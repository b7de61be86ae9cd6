"""The result of C() and factor(): values that the user has declared to be categorical."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from ..._messages import ArgumentError


@dataclass(frozen=True)
class DeclaredFactor:
    data: Any
    contrast: Any = None
    levels: Any = None
    reference: Any = None  # As R's relevel() takes it: a level's text, or its position from 1.


def declare(
    data: Any, contrast: Any = None, levels: Any = None, *, contr: Any = None
) -> DeclaredFactor:
    """Implement C(). `contr` is R's name for `contrast`."""
    contrast = contrast if contr is None else contr
    if isinstance(levels, numbers.Number):
        raise ArgumentError(
            f"levels must be a list; got {levels!r}. R's argument how.many is not supported"
        )
    if not isinstance(data, DeclaredFactor):
        return DeclaredFactor(data, contrast, levels)
    contrast = data.contrast if contrast is None else contrast
    levels = data.levels if levels is None else levels
    return DeclaredFactor(data.data, contrast, levels, data.reference)


def unwrap(value: Any) -> Any:
    """Unwrap a declared factor. Any other value is returned as it is."""
    return value.data if isinstance(value, DeclaredFactor) else value
