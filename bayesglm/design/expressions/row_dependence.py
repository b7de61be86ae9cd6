"""Evaluate an expression on new rows, unless its values depend on which rows it is given.

Summaries such as x.mean() keep their fitted values, so they are safe. What must be checked are
operations that read other rows, such as lags, and unknown functions.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from ..._compile import Array
from ..data.frames import Column
from ..data.gaps import Rows, are_alike, is_rows, take
from .evaluate import Expression, Result
from .steps import Kind

_TRIED_ROWS = 100  # Enough that a rank or a mean among them differs from that among all.


def on_new_rows(expression: Expression, rows: Rows, wanted: Array) -> Result:
    """Evaluate all the rows. An undefined value is an error only at the positions `wanted`."""
    kinds, fitted_rows = expression.kinds, expression.fitted.rows
    if kinds.isdisjoint([Kind.ORDERED, Kind.UNKNOWN]) and expression.factor.columns:
        return expression(rows, wanted)
    count, size = len(rows.labels), len(fitted_rows.labels)
    # The new rows may be the fitted data again, which for a lag may be followed by later rows.
    may_be_fitted = count == size or (count > size and Kind.UNKNOWN not in kinds)
    if may_be_fitted and _begins_with(rows, fitted_rows):
        with suppress(ValueError):
            found = expression(rows, wanted)
            if _agree(found, 0, expression.on_all_rows()):
                return found
    if Kind.ORDERED not in kinds and (alone := _if_row_by_row(expression, rows, wanted)):
        return alone
    raise ValueError(
        f"{expression.factor.label!r} depends on which rows it is given, so its values on the new "
        "rows would not be comparable with the fitted ones. Compute it as a column and refit, or "
        "use center(), scale() or fixed constants. To predict with a lag, you can also pass a "
        "data frame that begins with the fitted data."
    )


def is_row_by_row(expression: Expression) -> bool:
    """Say whether each row's value depends on that row alone."""
    kinds, (rows, used) = expression.kinds, expression.fitted[:2]
    if Kind.UNKNOWN not in kinds or Kind.ORDERED in kinds:
        return Kind.ORDERED not in kinds
    some = (np.arange(len(rows.labels)) if used is None else used)[::2][:_TRIED_ROWS]
    return _if_row_by_row(expression, rows.at(some), np.arange(len(some))) is not None


def _if_row_by_row(expression: Expression, rows: Rows, wanted: Array) -> Result | None:
    """Evaluate the rows, or give None if the values turn out to depend on other rows.

    The test stacks the new rows before and after the fitted rows. All three parts must then keep
    the values that they have separately.
    """
    fitted_rows, count = expression.fitted.rows, len(rows.labels)
    size = len(fitted_rows.labels)
    try:
        together = expression(_joined([rows, fitted_rows, rows]), wanted)
    except ValueError:
        if _takes_one_more_row(expression):
            expression(rows, wanted)  # If the new values are at fault, this raises and names them.
        return None
    with suppress(ValueError):
        alone = expression(rows, wanted)
        parts = ((0, alone), (count, expression.on_all_rows()), (count + size, alone))
        if all(_agree(together, start, part) for start, part in parts):
            return alone
    return None


def _takes_one_more_row(expression: Expression) -> bool:
    fitted_rows = expression.fitted.rows
    with suppress(ValueError):
        return bool(expression(_joined([fitted_rows, fitted_rows.at(np.arange(1))]), np.arange(0)))
    return False


def _agree(whole: Result, start: int, part: Result) -> bool:
    """Say whether the rows of `whole` from `start` on have the values of `part`."""
    count, size = len(whole.gaps), len(part.gaps)
    if not (is_rows(whole.data, count) and is_rows(part.data, size)):
        return False
    present = np.flatnonzero(~part.gaps)
    one, other = take(whole.data, start + present, count), take(part.data, present, size)
    return np.array_equal(whole.gaps[start : start + size], part.gaps) and are_alike(one, other)


def _begins_with(rows: Rows, fitted_rows: Rows) -> bool:
    size = len(fitted_rows.labels)
    return all(
        np.array_equal(rows.gaps_in(name)[:size], gaps := fitted_rows.gaps_in(name))
        and np.array_equal(rows.columns[name][:size][~gaps], values[~gaps])
        for name, values in fitted_rows.columns.items()
    )


def _stacked(parts: list[Column]) -> Column:
    if not isinstance(parts[0], pd.Categorical):
        return np.concatenate(parts)
    codes = np.concatenate([part.codes for part in parts])  # New levels come after the fitted ones.
    return pd.Categorical.from_codes(codes, dtype=parts[0].dtype)


def _joined(parts: list[Rows]) -> Rows:
    names, count = parts[0].columns, sum(len(part.labels) for part in parts)
    return Rows(
        {name: _stacked([part.columns[name] for part in parts]) for name in names},
        {name: np.concatenate([part.gaps_in(name) for part in parts]) for name in names},
        pd.RangeIndex(count),
    )
