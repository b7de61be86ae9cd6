"""The functions that every formula may call."""

from __future__ import annotations

import inspect
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import patsy.builtins

from .._compile import Array
from .._messages import check_count
from .limits import check_basis, check_size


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
        check_basis(1, degree)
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
        check_size(len(x), degree)
        if raw:
            return x[:, None] ** np.arange(1, degree + 1)
        columns = [np.zeros_like(x), np.full_like(x, self.constant)]
        for shift, back, norm in self.steps:
            columns.append(((x - self.centre - shift) * columns[-1] - back * columns[-2]) / norm)
        return np.column_stack(columns[2:])


def _limited_spline(spline: Any) -> Any:
    """Make one of patsy's splines check its size first."""

    base: Any = spline.__patsy_stateful_transform__

    class Limited(base):
        def memorize_chunk(self, x: Any, *arguments: Any, **options: Any) -> None:
            given = inspect.signature(base.transform).bind(self, x, *arguments, **options).arguments
            asked = (given.get("df"), np.size(given.get("knots", ())), given.get("degree"))
            self.width = max(int(size) for size in asked if size is not None)
            # To centre a basis, patsy builds it already while learning.
            check_basis(1 if given.get("constraints") is None else np.size(x), self.width)
            super().memorize_chunk(x, *arguments, **options)

        def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
            check_size(np.size(x), self.width)
            return super().transform(x, *arguments, **options)

    return patsy.stateful_transform(Limited)


class _Tensor(patsy.builtins.te.__patsy_stateful_transform__):
    """patsy's te(), which checks its size first."""

    def memorize_chunk(self, *bases: Any, **options: Any) -> None:
        self.width = math.prod(math.prod(np.shape(basis)[1:]) for basis in bases)
        if options.get("constraints") is not None:
            check_basis(len(bases[0]), self.width)
        super().memorize_chunk(*bases, **options)

    def transform(self, *bases: Any, **options: Any) -> Any:
        check_size(len(bases[0]), self.width)
        return super().transform(*bases, **options)


#: Part of the formula language: a caller's variable of the same name never replaces these.
RESERVED: dict[str, Any] = {
    "C": _declare,
    "I": patsy.builtins.I,
    "offset": patsy.builtins.I,
    "cbind": lambda *columns: np.column_stack(columns),
}

_FROM_PATSY = "center standardize scale Treatment Sum Helmert Diff Poly ContrastMatrix"
_FROM_NUMPY = "log log2 log10 log1p exp expm1 sqrt abs sin cos tan floor"

BUILT_IN: dict[str, Any] = {
    **RESERVED,
    **{name: getattr(patsy.builtins, name) for name in _FROM_PATSY.split()},
    **{name: getattr(np, name) for name in _FROM_NUMPY.split()},
    **{name: _limited_spline(getattr(patsy.builtins, name)) for name in ("bs", "cr", "cc")},
    "te": patsy.stateful_transform(_Tensor),
    "factor": _factor,
    "poly": patsy.stateful_transform(_Polynomial),
    "np": np,
    "TRUE": True,
    "FALSE": False,
}
