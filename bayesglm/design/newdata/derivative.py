"""The derivative of an expression with respect to one of its columns, by finite differences.

Each difference is taken to one side of the row's value, never across it, because data often lie
exactly on a threshold. Comparing two step sizes tells a finite slope from a jump or an infinite
slope.
"""

from __future__ import annotations

import numpy as np

from ..._compile import Array
from ..data.declared import unwrap
from ..data.gaps import Rows
from ..variables import Variable

#: The step, as a fraction of the column's standard deviation. For a non-negative column, whose log
#: may be taken, it is at most this fraction of the value. The error is about its square, or about
#: the fraction itself at an end of the range.
_STEP = 1e-5
_MIN_ULPS = 1024  # So that even the finer step is well above a value's rounding.
_STEP_RATIO = 8.0  # The ratio of the two step sizes.
#: A larger relative difference between the two slopes means a jump or a singularity.
_SLOPE_TOLERANCE = 0.1
#: Slopes below this fraction of (range of expression / range of column) are negligible.
_NEGLIGIBLE_SLOPE = 1e-3


def derivative(variable: Variable, name: str, rows: Rows) -> Array:
    """Give the derivative, as (rows, the expression's columns); NaN if infinite or undefined."""
    fitted = variable.expression.fitted.rows.columns[name].astype(float)
    x, low, high = rows.columns[name].astype(float), fitted.min(), fitted.max()
    step = np.full(len(x), _STEP * fitted.std())
    if low >= 0:
        step = np.where(x > 0, np.minimum(step, _STEP * x), step)
    step = np.maximum(step, _MIN_ULPS * np.spacing(np.abs(x)))

    def values(at: Array) -> Array:
        moved = rows._replace(columns={**rows.columns, name: at})
        data = variable.expression(moved, np.arange(0)).data
        return np.asarray(unwrap(data), float).reshape(len(x), -1)

    def one_sided(width: Array) -> Array:
        # A function of the user's may refuse what lies outside the fitted range.
        is_inside = (x < low) | (x > high) | ((low <= x + 2 * width) & (x + 2 * width <= high))
        near, far = (np.where(is_inside, x + times * width, x) for times in (1, 2))
        return (values(far) - values(near)) / (far - near)[:, None]

    with np.errstate(all="ignore"):
        negligible = _NEGLIGIBLE_SLOPE * np.ptp(variable.values, axis=0) / (high - low)
        pairs = [(one_sided(h), one_sided(h / _STEP_RATIO)) for h in (step, -step)]
        sides = np.array([_reconcile(coarse, fine, negligible) for coarse, fine in pairs])
        known = np.isfinite(sides)
        return np.where(known, sides, 0).sum(axis=0) / known.sum(axis=0)


def _reconcile(coarse: Array, fine: Array, negligible: Array) -> Array:
    """Choose between the slopes from two step sizes, or give NaN for an infinite slope.

    A jump inflates only the difference that spans it. An infinite slope grows as the step shrinks.
    """
    larger, growth = np.maximum(np.abs(coarse), np.abs(fine)), np.abs(fine / coarse)
    differ = (np.abs(coarse - fine) > _SLOPE_TOLERANCE * larger) & (larger > negligible)
    fallback = np.where(growth > _STEP_RATIO, coarse, np.where(growth > 1, np.nan, fine))
    return np.where(differ, fallback, coarse)
