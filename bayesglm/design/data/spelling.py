"""Match column names and levels despite padding, Unicode variants and misspellings."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from ..._compile import Array
from ..._messages import Notice, listing
from .frames import Column

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff"))
#: Values that pandas.read_csv would have read as missing, if they had no leading space.
_MISSING = frozenset(["", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "None", "<NA>", "#N/A"])
#: In shorter words, such as codes, a difference of one letter is usually meant.
_MIN_WORD_LENGTH = 4
#: The rows that a level needs before a similar level in one row looks like a typo.
_MIN_COMMON_ROWS = 3


def key_of(text: str) -> str:
    """Normalise spaces, accents and full-width letters. Unlike NFKC, keep x² distinct from x2."""
    if not text.isascii():
        text = "".join(
            unicodedata.normalize("NFKC", letter)
            if unicodedata.decomposition(letter).startswith(("<wide>", "<narrow>"))
            else letter
            for letter in text.translate(_INVISIBLE)
        )
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


def renamed(frame: pd.DataFrame, wanted: Iterable[str]) -> pd.DataFrame:
    """Rename a column to a wanted name if it alone matches that name, ignoring padding or case."""
    wanted = set(wanted)
    if not (absent := wanted.difference(frame.columns)):
        return frame
    columns = defaultdict(list)
    names: dict[str, str] = {}
    for column in frame.columns:
        columns[key_of(column).casefold()].append(column)
    for name in sorted(absent):
        alike = columns.get(key_of(name).casefold(), [])
        alike = [column for column in alike if key_of(column) == key_of(name)] or alike
        if len(alike) == 1 and alike[0] not in wanted:
            names.setdefault(alike[0], name)
    frame = frame.copy(deep=False)
    frame.columns = pd.Index([names.get(column, column) for column in frame.columns], dtype=object)
    return frame


def unpadded(frame: pd.DataFrame) -> pd.DataFrame:
    """Strip and re-parse the text columns of a CSV file that had a space after each comma.

    They are recognised by the padding in their names.
    """
    padded = [j for j, name in enumerate(frame.columns) if name != name.strip()]
    frame = frame.copy(deep=False) if padded else frame
    for j in padded:
        if pd.api.types.infer_dtype(column := frame.iloc[:, j], skipna=True) != "string":
            continue
        text = column.astype(object).str.strip()
        if not (changed := (text != column.astype(object)) & column.notna()).any():
            continue
        text = text.mask(changed & text.isin(_MISSING))
        numbers = pd.to_numeric(text, errors="coerce")
        if numbers.notna().sum() == text.notna().sum():
            text = numbers
        elif text.dropna().str.lower().isin(["true", "false"]).all():
            text = text.str.lower().map({"true": True, "false": False})
        frame.isetitem(j, text)
    return frame


def texts_of(values: Column) -> list[str]:
    """List a column's distinct texts."""
    if isinstance(values, pd.Categorical):
        return [level for level in values.categories if isinstance(level, str)]
    return [x for x in pd.unique(values) if isinstance(x, str)] if values.dtype == object else []


def as_among(columns: Iterable[Column], text: str) -> str:
    """Respell a string from the formula to match a level of these columns, if there is one."""
    levels = (level for column in columns for level in texts_of(column))
    return known_spellings(levels, [text]).get(text, text)


def recoded(values: Column, names: Mapping[str, str]) -> Column:
    if not names:
        return values
    if not isinstance(values, pd.Categorical):
        return np.array([names.get(x, x) for x in values], dtype=object)
    renamed = pd.Index([names.get(x, x) for x in values.categories], dtype=object)
    codes, levels = pd.factorize(renamed)
    return pd.Categorical.from_codes(np.append(codes, -1)[values.codes], levels, values.ordered)


def merged(values: Column, name: str) -> tuple[Column, list[Notice]]:
    """Merge levels that have the same `key_of`, with a warning."""
    spellings = defaultdict(list)
    for text in texts_of(values):
        spellings[key_of(text)].append(text)
    names = {text: key for key, texts in spellings.items() if len(texts) > 1 for text in texts}
    if not names:
        return values, []
    text = (
        f"Some levels of {name!r} differ only in spaces or in Unicode encoding (of accents or "
        f"full-width letters), and were merged: {listing(map(str, names))}."
    )
    return recoded(values, names), [Notice(text, ValueWarning)]


def known_spellings(known: Iterable[str], texts: Iterable[str]) -> dict[str, str]:
    """Map each text that is not in `known` to the only known text with the same key, if any."""
    known = set(known)
    if not (unmatched := [text for text in texts if text not in known]):
        return {}
    keys = Counter(map(key_of, known))
    spellings = {key_of(text): text for text in known if keys[key_of(text)] == 1}
    return {text: spellings[key_of(text)] for text in unmatched if key_of(text) in spellings}


def _fuzzy_keys(level: str) -> Iterator[tuple[Any, ...]]:
    """Give keys, one of which two levels share if they differ by punctuation or by one letter."""
    words = re.sub(r"[.,;:!?'\"_*]|(?<=[^\W\d])-(?=[^\W\d])", " ", key_of(level).casefold()).split()
    if any(letter.isdigit() for letter in level):  # 1.5 is not 15.
        yield (key_of(level).casefold().rstrip(".,;"),)
        return
    yield ("".join(words),)
    for at, word in enumerate(words):
        if len(word) >= _MIN_WORD_LENGTH:
            rest = (*words[:at], "", *words[at + 1 :])
            yield from ((word[:i] + word[i + 1 :], *rest) for i in range(1, len(word) + 1))


def likely_typos(levels: Sequence[Any], counts: Array) -> list[tuple[str, str]]:
    """Find likely typos: pair a level that is in only one row with a similar, common level."""
    texts = [(level, n) for level, n in zip(levels, counts, strict=True) if isinstance(level, str)]
    if not (singletons := [level for level, count in texts if count == 1]):
        return []
    common = {k: level for level, n in texts if n >= _MIN_COMMON_ROWS for k in _fuzzy_keys(level)}
    pairs = []
    for rare in singletons:
        similar = next((common[key] for key in _fuzzy_keys(rare) if key in common), rare)
        if similar.casefold() != rare.casefold():
            pairs.append((rare, similar))
    return pairs
