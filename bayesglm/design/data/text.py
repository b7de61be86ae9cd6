"""Checks on text that is about to become a factor without the user having said so."""

from __future__ import annotations

import numbers
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._compile import Array
from ..._messages import Notice, listing, spelled
from .spelling import slips

_MANY_LEVELS, _SLIPS_SHOWN = 100, 5
#: A category with this many numbers among its levels is probably a measurement: if it also has
#: labelled values, and if it has none.
_NUMBERS_BESIDE_LABELS, _NUMBERS_ALONE = 5, 11
_MOST_READ = 2000  # Of a column's distinct texts, which is plenty to judge it by.
_NUMBER = re.compile(
    r"[-+\u2212(']?\s?[$€£¥]?\s?[-+]?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥)-]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4})"
    r"([ T]\d{1,2}:\d\d.*)?"
)
_MARKERS = frozenset(["", ".", "..", "?", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a."])
_MARKERS |= {"nan", "null", "#n/a", "#value!", "#div/0!", "#null!", "#ref!", "#num!", "#name?"}


def date_error(label: str, is_response: bool) -> ValueError:
    if is_response:
        return ValueError(
            f"The response {label!r} holds dates or durations. Convert it to numbers in the unit "
            "that you want, as duration / pandas.Timedelta(days=1) does."
        )
    return ValueError(
        f"{label!r} holds dates or times. Leave it out ('y ~ . - {spelled(label)}'), convert "
        f"it to a number, as .dt.year or .dt.days does, or write C({spelled(label)}) to use it as "
        "a factor."
    )


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def _mostly(pattern: re.Pattern[str], texts: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts)


def _telling(values: Array) -> list[str]:
    distinct = (str(value).strip() for value in pd.unique(values)[:_MOST_READ])
    return [text for text in distinct if text.casefold() not in _MARKERS]


def looks_numeric(values: Array) -> bool:
    return _mostly(_NUMBER, _telling(values))


def refuse_disguised(values: Array, label: str, index: pd.Index, role: str = "term") -> None:
    """Refuse text that is mostly numbers or dates. The remedies depend on its role in the model."""
    telling, name, is_term = _telling(values), spelled(label), role == "term"
    if not telling:
        raise ValueError(
            f"Column {label!r} holds only marks for missing values, such as {values[0]!r}. "
            + (f"Leave it out ('y ~ . - {name}')." if is_term else "Check how it was read.")
        )
    if _mostly(_DATE, telling):
        raise ValueError(
            f"{label!r} holds dates or times, as text. Take a number from pandas.to_datetime, "
            "such as .dt.year"
            + (f", leave it out ('y ~ . - {name}'), or write C({name})." if is_term else ".")
        )
    if not _mostly(_NUMBER, telling):
        return
    # A word, such as a unit, says more of the cause than a number in another style.
    unread = np.flatnonzero(pd.to_numeric(pd.Series(values), errors="coerce").isna())
    words = (row for row in unread[:_MOST_READ] if not _NUMBER.fullmatch(str(values[row]).strip()))
    row = next(words, unread[0] if len(unread) else None)
    if row is None:
        problem = f"looks numeric but holds text: its numbers are strings, such as {values[0]!r}"
    else:
        problem = (
            f"looks numeric but holds text, such as {values[row]!r} in row "
            f"{listing(index[row : row + 1])}"
        )
    is_unit = row == 0 and not _NUMBER.fullmatch(values[0])
    way = (
        "If that row holds units, skip it: pandas.read_csv(..., skiprows=[1]). Otherwise convert"
        if is_unit
        else "Convert"
    )
    raise ValueError(
        f"Column {label!r} {problem}. {way} it (pandas.to_numeric, or pandas.read_csv with "
        "decimal=, thousands= or na_values=)"
        + (f"; or if it is a factor, write C({name})." if role in ("term", "response") else ".")
    )


def refuse_identifier(levels: Sequence[Any], rows: int, label: str) -> None:
    if len(levels) == rows > 2:
        raise ValueError(
            f"Column {label!r} has a different text in each row, like an identifier, and would "
            f"fit any response. Leave it out: 'y ~ . - {spelled(label)}'."
        )


def about_labelled_numbers(values: pd.Categorical, label: str) -> Iterator[Notice]:
    """Warn of a category that is a number with value labels, as Stata's and SPSS's files give."""
    levels = values.remove_unused_categories().categories
    texts = [level for level in levels if isinstance(level, str)]
    count = sum(isinstance(level, numbers.Real) for level in levels)
    # pandas orders what it reads from Stata, and reads floats from SPSS. Plain codes are neither.
    is_read = values.ordered or values.categories.dtype.kind != "i"
    if is_read and count >= (_NUMBERS_BESIDE_LABELS if texts else _NUMBERS_ALONE):
        codes = f"set to NaN any code of {listing(texts, 3)} that is no real value"
        yield Notice(
            f"{label!r} is a category of numbers, so it became a factor of {len(levels):,} levels. "
            "pandas.read_stata and read_spss do that to a number with any value label. To use the "
            "number, read the file with convert_categoricals=False"
            f"{f', and {codes}' if texts else ''}. If a factor is meant, write "
            f"C({spelled(label)}).",
            ValueWarning,
        )


def suspect_levels(
    levels: Sequence[Any], counts: Array, label: str, declared: bool
) -> Iterator[Notice]:
    """Warn of levels that look like slips of typing or of reading a file."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[" ".join(level.split()).casefold()].append(level)
    alike = [level for group in spellings.values() if len(group) > 1 for level in group]
    if alike:
        yield Notice(
            f"Levels of {label!r} differ only in case, and count as different: "
            f"{listing(alike)}. To merge them, apply .str.strip().str.lower() to the column.",
            ValueWarning,
        )
    if pairs := slips(levels, counts):
        found = ", ".join(f"{lone!r} beside {common!r}" for lone, common in pairs[:_SLIPS_SHOWN])
        yield Notice(
            f"{label!r} has a level in only one row that nearly matches another: {found}. If that "
            f"is a slip, apply .replace({pairs[0][0]!r}, {pairs[0][1]!r}) to the column.",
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
