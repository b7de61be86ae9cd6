"""The functions that every formula may call."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from .._compile import Array
from .._messages import check_count


@dataclass(frozen=True)
class DeclaredFactor:
    """What C() returns: values that the user has asked to treat as a factor."""

    data: Any
    contrast: Any = None
    levels: Any = None


def _declare(data: Any, contrast: Any = None, levels: Any = None) -> DeclaredFactor:
    if isinstance(data, DeclaredFactor):
        contrast = data.contrast if contrast is None else contrast
        data, levels = data.data, data.levels if levels is None else levels
    return DeclaredFactor(data, contrast, levels)


def _factor(data: Any, levels: Any = None) -> DeclaredFactor:
    return _declare(data, levels=levels)


class _Polynomial:
    """R's poly(): orthonormal polynomials of the fitted rows, by their three-term recurrence."""

    def memorize_chunk(self, x: Any, degree: int = 1, raw: bool = False) -> None:
        x, degree = np.asarray(x, dtype=float), check_count("the degree of poly()", degree, 1)
        if degree >= len(np.unique(x)):
            raise ValueError(f"poly() of degree {degree} needs more distinct values than that")
        self.centre, self.steps = x.mean(), []
        x = x - self.centre
        previous, current, back = np.zeros_like(x), np.full_like(x, len(x) ** -0.5), 0.0
        self.constant = current[0]
        for _ in range(degree):
            shift = np.sum(x * current**2)
            following = (x - shift) * current - back * previous
            norm = np.linalg.norm(following)
            self.steps.append((shift, back, norm))
            previous, current, back = current, following / norm, float(norm)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, degree: int = 1, raw: bool = False) -> Array:
        x = np.asarray(x, dtype=float)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros_like(x), np.full_like(x, self.constant)]
        for shift, back, norm in self.steps:
            columns.append(((x - self.centre - shift) * columns[-1] - back * columns[-2]) / norm)
        return np.column_stack(columns[2:])


#: Part of the formula language: a caller's variable of the same name never replaces these.
RESERVED: dict[str, Any] = {
    "C": _declare,
    "I": patsy.builtins.I,
    "offset": patsy.builtins.I,
    "cbind": lambda *columns: np.column_stack(columns),
}

_FROM_PATSY = "center standardize scale bs cr cc te Treatment Sum Helmert Diff Poly ContrastMatrix"
_FROM_NUMPY = "log log2 log10 log1p exp expm1 sqrt abs sin cos tan floor"

BUILT_IN: dict[str, Any] = {
    **RESERVED,
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY.split()},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    "factor": _factor,
    "poly": patsy.stateful_transform(_Polynomial),
    "np": np,
    "TRUE": True,
    "FALSE": False,
}
