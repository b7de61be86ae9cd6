"""Give the columns of new rows the types and spellings that they had in the fit."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import listing
from ..data.frames import Column, plain
from ..data.gaps import fill_missing
from ..data.spelling import known_spellings, recoded, texts_of
from ..variables import positions_among, unseen_error

_KINDS = {"b": "booleans", "O": "text", "M": "dates", "m": "durations"}


def respelled(values: Column, gaps: Array, fitted: Column, name: str) -> Column:
    """Fill the missing rows, and match the fitted column's spellings and integer type.

    A column that is used untransformed needs no other conversion.
    """
    if gaps.all():
        return fitted[np.zeros(len(gaps), np.int64)]
    values, kind = fill_missing(values, gaps), getattr(fitted.dtype, "kind", "")
    if kind in ("i", "u") and values.dtype == float and (np.abs(values) >= 2.0**53).any():
        raise ValueError(
            f"{name!r} has integers too large for a float to hold exactly, but the new rows give "
            "them as floats. Pass the rows as a data frame, with that column as integers."
        )
    if kind == "f" and values.dtype.kind in "iu":
        return values.astype(float)
    texts = texts_of(values)
    return recoded(values, known_spellings(texts_of(fitted), texts)) if texts else values


def needs_known_levels(fitted: Column, uses_codes: bool) -> bool:
    """Say whether an expression may use the order of the levels, so that a new one is unusable."""
    return isinstance(fitted, pd.Categorical) and (fitted.ordered or uses_codes)


def without_unseen(values: Column, fitted: pd.Categorical) -> tuple[Column, Array]:
    """Put the commonest fitted level in place of any new one, and mark those rows."""
    found = pd.Categorical(values)
    places = positions_among(found.categories, tuple(fitted.categories))
    codes = np.array([-1 if at is None else at for at in places])[found.codes]
    known = np.where(codes < 0, np.bincount(fitted.codes).argmax(), codes)
    return pd.Categorical.from_codes(known, dtype=fitted.dtype), codes < 0


def conformed(values: Column, fitted: Column, name: str, uses_codes: bool) -> Column:
    """Convert a column that an expression will read to its fitted type, or raise."""
    if isinstance(fitted, pd.Categorical):
        return _as_category(values, fitted, name, needs_known_levels(fitted, uses_codes))
    if isinstance(values, pd.Categorical):
        values = plain(pd.Series(np.asarray(values)), name)[0]
    kind, found = fitted.dtype.kind, values.dtype.kind
    if kind == found or (kind in "iu" and found in "fiu"):
        return values
    if kind in "fiu" and found == "b":
        return values.astype(float)
    if kind == "b" and found == "f" and np.isin(values, (0, 1)).all():
        return values.astype(bool)
    if kind == "M" and found == "O":
        with suppress(ValueError):  # Only ISO dates, in which day and month are unambiguous.
            return plain(pd.Series(pd.to_datetime(values, format="ISO8601")), name)[0]
    raise ValueError(
        f"{name!r} held {_KINDS.get(kind, 'numbers')} when the model was fitted, but now holds "
        f"{listing(values[:3])}. Convert it to the same type."
    )


def _as_category(values: Column, fitted: pd.Categorical, name: str, closed: bool) -> Column:
    """Recode to the fitted categories. New levels are appended, or refused if `closed`."""
    found, levels = pd.Categorical(values).remove_unused_categories(), fitted.categories
    places: list[Any] = positions_among(found.categories, tuple(levels))
    if unseen := [level for level, at in zip(found.categories, places, strict=True) if at is None]:
        if closed:
            raise unseen_error(name, unseen, levels)
        more = iter(range(len(levels), len(levels) + len(unseen)))
        places = [next(more) if at is None else at for at in places]
        levels = pd.Index([*levels, *unseen])
    return pd.Categorical.from_codes(np.array(places)[found.codes], levels, fitted.ordered)
