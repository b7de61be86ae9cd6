"""The derivative of a factor with respect to one of its columns, by differences.

Each difference lies beside the row's value, never across it, since data often sit exactly on a
threshold. It is taken at two widths, which tells a slope from a jump and from an infinite slope.
"""

from __future__ import annotations

import numpy as np

from ..._compile import Array
from ..data.declared import bare
from ..data.gaps import Rows
from ..variables import Variable

#: A step is this share of the column's sd, or for the sake of logs of a smaller positive value. The
#: error is about its square; at an end of the range, about itself.
_STEP = 1e-5
_LEAST_ULPS = 1024  # So that even the finer step is well above a value's rounding.
_FINER = 8.0
_AGREE = 0.1  # Two widths that differ by more, over the larger, have met something.
_SLIGHT = 1e-3  # Of the factor's range over the column's. A smaller slope cannot matter.


def derivative(variable: Variable, name: str, rows: Rows) -> Array:
    """Give it as (rows, the factor's columns), with NaN where it is infinite or undefined."""
    fitted = variable.expression.fitted.rows.columns[name].astype(float)
    x, low, high = rows.columns[name].astype(float), fitted.min(), fitted.max()
    step = np.full(len(x), _STEP * fitted.std())
    if low >= 0:
        step = np.where(x > 0, np.minimum(step, _STEP * x), step)
    step = np.maximum(step, _LEAST_ULPS * np.spacing(np.abs(x)))

    def values(at: Array) -> Array:
        moved = rows._replace(columns={**rows.columns, name: at})
        data = variable.expression(moved, np.arange(0)).data
        return np.asarray(bare(data), float).reshape(len(x), -1)

    def beside(width: Array) -> Array:
        # A function of the user's may refuse what lies outside the fitted range.
        is_inside = (x < low) | (x > high) | ((low <= x + 2 * width) & (x + 2 * width <= high))
        near, far = (np.where(is_inside, x + times * width, x) for times in (1, 2))
        return (values(far) - values(near)) / (far - near)[:, None]

    with np.errstate(all="ignore"):
        slight = _SLIGHT * np.ptp(variable.values, axis=0) / (high - low)
        sides = np.array([_settled(beside(h), beside(h / _FINER), slight) for h in (step, -step)])
        known = np.isfinite(sides)
        return np.where(known, sides, 0).sum(axis=0) / known.sum(axis=0)


def _settled(coarse: Array, fine: Array, slight: Array) -> Array:
    """A jump inflates only the width that holds it. An infinite slope grows as the width falls."""
    larger, growth = np.maximum(np.abs(coarse), np.abs(fine)), np.abs(fine / coarse)
    differ = (np.abs(coarse - fine) > _AGREE * larger) & (larger > slight)
    doubtful = np.where(growth > _FINER, coarse, np.where(growth > 1, np.nan, fine))
    return np.where(differ, doubtful, coarse)
