"""Checks on text that is about to become a factor without the user having said so."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from .._compile import Array
from .._messages import Notice, listing, spelled

_MANY_LEVELS = 100
_NUMBER = re.compile(
    r"[-+\u2212(']?\s?[$€£¥]?\s?[-+]?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥)-]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4})"
    r"([ T]\d{1,2}:\d\d.*)?"
)
_MARKERS = frozenset(["", ".", "..", "?", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a."])
_MARKERS |= {"nan", "null", "#n/a", "#value!", "#div/0!", "#null!", "#ref!", "#num!", "#name?"}


def date_error(label: str) -> ValueError:
    return ValueError(
        f"{label!r} holds dates or times. Leave it out ('y ~ . - {spelled(label)}'), convert "
        f"it to a number, or write C({spelled(label)}) to use it as a factor."
    )


def refuse_disguised(values: Array, label: str, index: pd.Index) -> None:
    """Refuse text that is mostly numbers or dates."""
    distinct = [str(value) for value in pd.unique(values)[:2000]]
    telling = [text.strip() for text in distinct if text.strip().casefold() not in _MARKERS]
    if not telling:
        raise ValueError(
            f"Column {label!r} holds only marks for missing values, such as {distinct[0]!r}. "
            f"Leave it out ('y ~ . - {spelled(label)}')."
        )
    if 2 * sum(bool(_DATE.fullmatch(text)) for text in telling) > len(telling):
        raise date_error(label)
    if 2 * sum(bool(_NUMBER.fullmatch(text)) for text in telling) > len(telling):
        row = int(np.argmax(pd.to_numeric(pd.Series(values), errors="coerce").isna()))
        raise ValueError(
            f"Column {label!r} looks numeric but holds text, such as {values[row]!r} in row "
            f"{listing(index[row : row + 1])}. Convert it (pandas.to_numeric, or pandas.read_csv "
            f"with decimal=, thousands= or na_values=), or write C({spelled(label)}) to use it "
            "as a factor."
        )


def refuse_identifier(levels: Sequence[Any], rows: int, label: str) -> None:
    if len(levels) == rows > 2:
        raise ValueError(
            f"Column {label!r} has a different text in each row, like an identifier, and would "
            f"fit any response. Leave it out: 'y ~ . - {spelled(label)}'."
        )


def suspect_levels(levels: Sequence[Any], label: str, declared: bool) -> Iterator[Notice]:
    """Warn of levels that look like slips of typing or of reading a file."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[" ".join(level.split()).casefold()].append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    if alike:
        yield Notice(
            f"Levels of {label!r} differ only in case or padding, and count as different: "
            f"{listing(alike)}. To merge them, use .str.strip().str.lower().",
            ValueWarning,
        )
    marks = [level for key in spellings if key in _MARKERS for level in spellings[key]]
    if marks and not declared:
        yield Notice(
            f"{label!r} has the level {listing(marks)}, which looks like a missing value. If it "
            f"is, use pandas.read_csv(..., na_values=); if not, write C({spelled(label)}).",
            ValueWarning,
        )
    if len(levels) > _MANY_LEVELS and not declared:
        yield Notice(
            f"The text column {label!r} became a factor of {len(levels):,} levels. Write "
            f"C({spelled(label)}) if that is meant, or leave it out.",
            ValueWarning,
        )
