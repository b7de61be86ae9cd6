"""Evaluate new rows only where a factor means on them what it did on the fitted ones.

Summaries such as x.mean() are remembered, so they need no care. That leaves operations that read
other rows, and functions of which nothing is known.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import pandas as pd

from ..._compile import Array
from ..data.frames import Column
from ..data.gaps import Rows, are_alike, is_rows, take
from ..expressions.evaluate import Expression, Result
from ..expressions.steps import Kind

_TRIED_ROWS = 100  # Enough that a rank or a mean among them differs from that among all.


def on_new_rows(expression: Expression, rows: Rows, wanted: Array) -> Result:
    """Evaluate all the rows, of which those `wanted` must be defined."""
    kinds, old = expression.kinds, expression.fitted.rows
    if kinds.isdisjoint([Kind.ORDERED, Kind.OPAQUE]) and expression.factor.columns:
        return expression(rows, wanted)
    count, size = len(rows.labels), len(old.labels)
    # The fitted data may be given again, and for a lag may go on.
    if (count == size or (count > size and Kind.OPAQUE not in kinds)) and _begins_with(rows, old):
        with suppress(ValueError):
            found = expression(rows, wanted)
            if _agree(found, np.arange(size), expression.on_all_rows()):
                return found
    if Kind.ORDERED not in kinds and (alone := _if_row_by_row(expression, rows, wanted)):
        return alone
    raise ValueError(
        f"{expression.factor.label!r} depends on which rows it is given, so it would mean "
        "something else on these. Compute it as a column and refit; or use center(), scale() or "
        "fixed constants. A lag can also be predicted from a frame that begins with the fitted "
        "data."
    )


def is_row_by_row(expression: Expression) -> bool:
    """Say whether each row's value depends on that row alone."""
    kinds, (rows, used) = expression.kinds, expression.fitted[:2]
    if Kind.OPAQUE not in kinds or Kind.ORDERED in kinds:
        return Kind.ORDERED not in kinds
    some = (np.arange(len(rows.labels)) if used is None else used)[::2][:_TRIED_ROWS]
    return _if_row_by_row(expression, rows.at(some), np.arange(len(some))) is not None


def _if_row_by_row(expression: Expression, rows: Rows, wanted: Array) -> Result | None:
    """Require the same values alone as on either side of the fitted rows, and those unchanged."""
    old, count = expression.fitted.rows, len(rows.labels)
    size = len(old.labels)
    try:
        together = expression(_joined([rows, old, rows]), wanted)
    except ValueError:
        if _takes_one_more_row(expression):
            expression(rows, wanted)  # The fault is then in the new values, and this names it.
        return None
    with suppress(ValueError):
        alone = expression(rows, wanted)
        parts = ((0, alone), (count, expression.on_all_rows()), (count + size, alone))
        if all(_agree(together, at + np.arange(len(own.gaps)), own) for at, own in parts):
            return alone
    return None


def _takes_one_more_row(expression: Expression) -> bool:
    old = expression.fitted.rows
    with suppress(ValueError):
        return bool(expression(_joined([old, old.at(np.arange(1))]), np.arange(0)))
    return False


def _agree(whole: Result, positions: Array, part: Result) -> bool:
    count, size = len(whole.gaps), len(part.gaps)
    if not (is_rows(whole.data, count) and is_rows(part.data, size)):
        return False
    present = np.flatnonzero(~part.gaps)
    one, other = take(whole.data, positions[present], count), take(part.data, present, size)
    return np.array_equal(whole.gaps[positions], part.gaps) and are_alike(one, other)


def _begins_with(rows: Rows, old: Rows) -> bool:
    size = len(old.labels)
    return all(
        np.array_equal(rows.gaps_in(name)[:size], gaps := old.gaps_in(name))
        and np.array_equal(rows.columns[name][:size][~gaps], values[~gaps])
        for name, values in old.columns.items()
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
