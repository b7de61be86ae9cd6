"""Check text columns before they become factors, as they may be misread numbers or dates."""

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
from ..._messages import Notice, backticked, listing
from .spelling import likely_typos

_MANY_LEVELS, _TYPOS_SHOWN = 100, 5
#: A categorical column with this many numeric levels is probably a measurement. The first threshold
#: applies if it also has text levels (value labels), and the second if it has none.
_NUMBERS_BESIDE_LABELS, _NUMBERS_ALONE = 5, 11
_MAX_INSPECTED = 2000  # Distinct values inspected in a column, which is plenty to judge it by.
_NUMBER = re.compile(
    r"[-+\u2212(']?\s?[$€£¥]?\s?[-+]?(\d[\d.,'\u2019\s]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥)-]?"
)
_DATE = re.compile(
    r"(\d{4}[-/.]\d{1,2}[-/.]\d{1,2}|\d{1,2}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4})"
    r"([ T]\d{1,2}:\d\d.*)?"
)
_MISSING_CODES = frozenset(["", ".", "..", "?", "-", "--", "\u2013", "\u2014", "na", "n/a", "n.a."])
_MISSING_CODES |= {"nan", "null"}
_MISSING_CODES |= {"#n/a", "#value!", "#div/0!", "#null!", "#ref!", "#num!", "#name?"}  # Excel's.


def date_error(label: str, is_response: bool) -> ValueError:
    if is_response:
        return ValueError(
            f"The response {label!r} holds dates or durations. Convert it to numbers in the unit "
            "that you want, as duration / pandas.Timedelta(days=1) does."
        )
    return ValueError(
        f"{label!r} holds dates or times. Leave it out ('y ~ . - {backticked(label)}'), convert "
        f"it to a number, as .dt.year or .dt.days does, or write C({backticked(label)}) to use it "
        "as a factor."
    )


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def _mostly(pattern: re.Pattern[str], texts: Sequence[str]) -> bool:
    return 2 * sum(bool(pattern.fullmatch(text)) for text in texts) > len(texts)


def _non_missing_texts(values: Array) -> list[str]:
    """List the distinct values as text, leaving out codes for a missing value."""
    distinct = (str(value).strip() for value in pd.unique(values)[:_MAX_INSPECTED])
    return [text for text in distinct if text.casefold() not in _MISSING_CODES]


def looks_numeric(values: Array) -> bool:
    return _mostly(_NUMBER, _non_missing_texts(values))


def refuse_misread_text(values: Array, label: str, index: pd.Index, role: str = "term") -> None:
    """Raise if a text column is mostly numbers or dates. The advice depends on its `role`."""
    texts, name, is_term = _non_missing_texts(values), backticked(label), role == "term"
    if not texts:
        raise ValueError(
            f"Column {label!r} holds only codes for missing values, such as {values[0]!r}. "
            + (f"Leave it out ('y ~ . - {name}')." if is_term else "Check how it was read.")
        )
    if _mostly(_DATE, texts):
        for_term = f"; leave it out ('y ~ . - {name}'); or write C({name}) to use it as a factor"
        raise ValueError(
            f"{label!r} holds dates or times, as text. Convert it with pandas.to_datetime and "
            f"extract a number, such as .dt.year{for_term if is_term else ''}."
        )
    if not _mostly(_NUMBER, texts):
        return
    # Quote a word if there is one: it shows the cause better than an oddly formatted number.
    unparsed = np.flatnonzero(pd.to_numeric(pd.Series(values), errors="coerce").isna())
    words = (i for i in unparsed[:_MAX_INSPECTED] if not _NUMBER.fullmatch(str(values[i]).strip()))
    row = next(words, unparsed[0] if len(unparsed) else None)
    if row is None:
        example = f": its numbers are strings, such as {values[0]!r}"
    else:
        example = f", such as {values[row]!r} in row {listing(index[row : row + 1])}"
    skip = "If that row holds units, skip it: pandas.read_csv(..., skiprows=[1]). Otherwise convert"
    advice = skip if row == 0 and not _NUMBER.fullmatch(values[0]) else "Convert"
    raise ValueError(
        f"Column {label!r} looks numeric but holds text{example}. {advice} it (pandas.to_numeric, "
        "or pandas.read_csv with decimal=, thousands= or na_values=)"
        + (f"; or if it is a factor, write C({name})." if role in ("term", "response") else ".")
    )


def refuse_identifier(levels: Sequence[Any], rows: int, label: str) -> None:
    if len(levels) == rows > 2:
        raise ValueError(
            f"Column {label!r} has a different value in each row, like an identifier, so as a "
            f"factor it would fit any response. Leave it out: 'y ~ . - {backticked(label)}'."
        )


def about_labelled_numbers(values: pd.Categorical, label: str) -> Iterator[Notice]:
    """Warn of a numeric variable that became categorical because of Stata or SPSS value labels."""
    levels = values.remove_unused_categories().categories
    texts = [level for level in levels if isinstance(level, str)]
    count = sum(isinstance(level, numbers.Real) for level in levels)
    # pandas gives ordered categories for Stata files, and float categories for SPSS files. Integer
    # codes that the user made categorical are neither.
    is_from_file = values.ordered or values.categories.dtype.kind != "i"
    if is_from_file and count >= (_NUMBERS_BESIDE_LABELS if texts else _NUMBERS_ALONE):
        codes = f"set to NaN the codes for {listing(texts, 3)} if they mean a missing value"
        yield Notice(
            f"{label!r} is a categorical column of numbers, so it became a factor of "
            f"{len(levels):,} levels. pandas.read_stata and read_spss make a numeric variable "
            "categorical if it has any value label. To use it as a number, read the file with "
            f"convert_categoricals=False{f', and {codes}' if texts else ''}. If a factor is "
            f"meant, write C({backticked(label)}).",
            ValueWarning,
        )


def suspect_levels(
    levels: Sequence[Any], counts: Array, label: str, declared: bool
) -> Iterator[Notice]:
    """Warn of a factor's levels that look like typos, or like mistakes in reading a file."""
    yield from suspect_labels(levels, label, declared)
    if pairs := likely_typos(levels, counts):
        found = ", ".join(f"{rare!r} beside {common!r}" for rare, common in pairs[:_TYPOS_SHOWN])
        yield Notice(
            f"{label!r} has a level that occurs in only one row and nearly matches another: "
            f"{found}. If that is a typo, apply .replace({pairs[0][0]!r}, {pairs[0][1]!r}) to the "
            "column.",
            ValueWarning,
        )
    if len(levels) > _MANY_LEVELS and not declared:
        yield Notice(
            f"The text column {label!r} became a factor of {len(levels):,} levels. Write "
            f"C({backticked(label)}) if that is meant, or leave it out.",
            ValueWarning,
        )


def suspect_labels(levels: Sequence[Any], label: str, declared: bool) -> Iterator[Notice]:
    """Warn of levels, or labels of groups, that differ only in case or look like missing values."""
    spellings = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            spellings[" ".join(level.split()).casefold()].append(level)
    if alike := [level for group in spellings.values() if len(group) > 1 for level in group]:
        yield Notice(
            f"Some levels of {label!r} differ only in case, and are treated as different levels: "
            f"{listing(alike)}. To merge them, apply .str.strip().str.lower() to the column.",
            ValueWarning,
        )
    codes = [level for key in spellings if key in _MISSING_CODES for level in spellings[key]]
    if codes and not declared:
        yield Notice(
            f"{label!r} has the level {listing(codes)}, which looks like a missing value. If it "
            f"is, use pandas.read_csv(..., na_values=); if not, write C({backticked(label)}).",
            ValueWarning,
        )
