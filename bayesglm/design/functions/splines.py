"""Polynomial and spline bases, which keep the state learnt from the fitted rows."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np
import patsy.builtins

from ..._compile import Array
from ..._messages import check_count
from ..limits import check_basis, check_size


class Polynomial:
    """R's poly(): orthonormal polynomials of the fitted rows, by their three-term recurrence."""

    def memorize_chunk(self, x: Any, *more: Any, **options: Any) -> None:
        if np.size(x) > len(x) or any(np.ndim(other) for other in more):
            raise ValueError(
                "poly() takes one variable. For R's poly(x, z, degree=2) write "
                "poly(x, 2) + poly(z, 2) + x:z"
            )
        self._learn(x, *more, **options)

    def _learn(self, x: Any, degree: int = 1, raw: bool = False, *, simple: bool = False) -> None:
        """Find the recurrence's coefficients. R's `simple` is ignored: it changes no values."""
        self.degree, self.raw = int(degree), raw
        x, degree = np.asarray(x, dtype=float), check_count("the degree of poly()", degree, 1)
        if degree >= len(np.unique(x)):
            raise ValueError(
                f"poly() of degree {degree} needs more distinct values than its degree; the "
                f"variable has {len(np.unique(x)):,}. Lower the degree"
            )
        check_basis(1, degree)
        self.centre, self.steps = x.mean(), []
        x = x - self.centre
        previous, current, previous_norm = np.zeros_like(x), np.full_like(x, len(x) ** -0.5), 0.0
        self.constant = current[0]
        for _ in range(degree):
            shift = np.sum(x * current**2)
            following = (x - shift) * current - previous_norm * previous
            norm = np.linalg.norm(following)
            self.steps.append((shift, previous_norm, norm))
            previous, current, previous_norm = current, following / norm, float(norm)

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Array:
        x = np.asarray(x, dtype=float)
        check_size(len(x), self.degree)
        if self.raw:
            return x[:, None] ** np.arange(1, self.degree + 1)
        columns = [np.zeros_like(x), np.full_like(x, self.constant)]
        for shift, previous_norm, norm in self.steps:
            following = (x - self.centre - shift) * columns[-1] - previous_norm * columns[-2]
            columns.append(following / norm)
        return np.column_stack(columns[2:])


def with_size_check(spline: Any) -> Any:
    """Subclass one of patsy's splines, to check its size before the basis is built."""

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

    return Limited


class Tensor(patsy.builtins.te.__patsy_stateful_transform__):
    """patsy's te(), which checks its size first."""

    def memorize_chunk(self, *bases: Any, **options: Any) -> None:
        self.width = math.prod(math.prod(np.shape(basis)[1:]) for basis in bases)
        if options.get("constraints") is not None:
            check_basis(len(bases[0]), self.width)
        super().memorize_chunk(*bases, **options)

    def transform(self, *bases: Any, **options: Any) -> Any:
        check_size(len(bases[0]), self.width)
        return super().transform(*bases, **options)


def _sorted_boundary(boundary_knots: Any) -> Array:
    if np.shape(boundary_knots) != (2,):
        raise ValueError("Boundary.knots must be two numbers, as in c(0, 10)")
    return np.sort(np.asarray(boundary_knots, dtype=float))


def _b_splines(knots: Array, degree: int, x: Array, derivative: int = 0) -> Array:
    """Give the basis, as (rows, columns). Beyond the knots, extend the end polynomials."""
    from scipy.interpolate import BSpline  # Slow to import.

    return BSpline(knots, np.eye(len(knots) - degree - 1), degree)(x, derivative)


class BSplines(with_size_check(patsy.builtins.bs)):  # type: ignore[misc]
    """patsy's bs(), which also takes R's arguments, and extrapolates as R's does."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: Any = None,
        upper_bound: Any = None,
        *,
        intercept: bool = False,
        Boundary__knots: Any = None,
    ) -> None:
        self.intercept = intercept or include_intercept
        if np.ndim(lower_bound):  # In R, this position is Boundary.knots.
            Boundary__knots = lower_bound
        if Boundary__knots is not None:
            lower_bound, upper_bound = _sorted_boundary(Boundary__knots)
            values = np.ravel(x).astype(float)  # R places knots using only the values in range.
            x = values[(lower_bound <= values) & (values <= upper_bound)]
        if knots is not None or df is None:
            knots = np.ravel(() if knots is None else knots).astype(float)
        super().memorize_chunk(x, df, knots, degree, self.intercept, lower_bound, upper_bound)

    def outside(self, x: Any) -> Array:
        x = np.ravel(x).astype(float)
        return (x < self._all_knots[0]) | (x > self._all_knots[-1])

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Any:
        values, knots = np.ravel(x).astype(float), self._all_knots
        inside = np.clip(np.nan_to_num(values), knots[0], knots[-1])
        basis = np.array(super().transform(inside, include_intercept=self.intercept))
        if (beyond := inside != values).any():
            # A knot repeated at an end gives a piece of no width, which cannot be extended.
            low, high = (np.sum(knots == end) - self._degree - 1 for end in knots[[0, -1]])
            extended = _b_splines(knots[low : len(knots) - high], self._degree, values[beyond])
            basis[beyond] = np.pad(extended, [(0, 0), (low, high)])[:, -basis.shape[1] :]
        return basis


class NaturalSplines:
    """R's ns(): cubic B-splines, constrained to be linear beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: Any,
        df: int | None = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary__knots: Any = None,
    ) -> None:
        x = np.asarray(x, dtype=float)
        ends = [x.min(), x.max()] if Boundary__knots is None else Boundary__knots
        self.ends = _sorted_boundary(ends)
        if knots is None:
            least_df = 1 + intercept
            count = 0 if df is None else check_count("the df of ns()", df, least_df) - least_df
            check_basis(1, count)
            within = x[(self.ends[0] <= x) & (x <= self.ends[1])]
            knots = np.quantile(within, np.linspace(0, 1, count + 2)[1:-1])
        knots = np.sort(np.ravel(knots)).astype(float)
        check_basis(1, len(knots))
        if not (np.diff([self.ends[0], *np.unique(knots), self.ends[1]]) > 0).all():
            raise ValueError(
                "ns() has an interior knot at or beyond a boundary knot, as happens when many "
                "values are tied. Lower df, or give knots= inside the range"
            )
        self.knots = np.concatenate([self.ends[[0] * 4], knots, self.ends[[1] * 4]])
        self.first = 1 - intercept
        second_derivatives = _b_splines(self.knots, 3, self.ends, 2)[:, self.first :]
        self.null_space = np.linalg.qr(second_derivatives.T, mode="complete")[0][:, 2:]

    def memorize_finish(self) -> None:
        pass

    def transform(self, x: Any, *arguments: Any, **options: Any) -> Array:
        x = np.asarray(x, dtype=float)
        check_size(len(x), len(self.knots))
        inside = np.clip(x, *self.ends)
        basis = _b_splines(self.knots, 3, inside)
        basis += (x - inside)[:, None] * _b_splines(self.knots, 3, inside, 1)
        return basis[:, self.first :] @ self.null_space
