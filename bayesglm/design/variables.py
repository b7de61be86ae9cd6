"""Turn the value of a factor into numbers or into the codes of levels."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import listing
from .evaluate import Expression
from .frames import Column, check_finite, plain
from .text import date_error, refuse_disguised
from .transforms import DeclaredFactor


@dataclass(frozen=True)
class Variable:
    """A factor as it was found in the fitted rows: numeric, or categorical with `levels`."""

    expression: Expression
    values: Array  # In the fitted rows: (rows, columns) of floats, or each row's level.
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    from_text: bool = False  # Plain text, which the user did not declare to be a factor.

    @property
    def label(self) -> str:
        return self.expression.factor.label

    @property
    def size(self) -> int:
        return len(self.levels) if self.levels else self.values.shape[1]

    def encode(self, columns: Mapping[str, Column], index: pd.Index) -> Array:
        """Evaluate other rows: a float matrix, or the integer codes of the fitted levels."""
        value = self.expression(columns, index)
        value = _tidy(value.data if isinstance(value, DeclaredFactor) else value, self.label, index)
        if self.levels is not None:
            return _codes(value, self.levels, self.label)
        if isinstance(value, pd.Categorical):
            value = _tidy(np.asarray(value), self.label, index)
        if value.dtype.kind not in "fb":
            raise ValueError(
                f"{self.label!r} was numeric when the model was fitted, but now holds "
                f"{listing(value[:3])}. Convert it to numbers."
            )
        return _numbers(value, self.label, index)


def learn(expression: Expression, columns: Mapping[str, Column], index: pd.Index) -> Variable:
    """Find a factor's kind and levels from the fitted rows, and encode those rows."""
    label, value = expression.factor.label, expression(columns, index)
    declared = value if isinstance(value, DeclaredFactor) else None
    value = _tidy(declared.data if declared else value, label, index)
    from_text = False
    if declared is None and not isinstance(value, pd.Categorical):
        if value.dtype.kind == "f":
            return Variable(expression, _numbers(value, label, index))
        if value.dtype.kind in "mM":
            raise date_error(label)
        if from_text := value.dtype == object:
            refuse_disguised(value, label, index)
    if value.ndim > 1:
        raise ValueError(f"{label!r} has several columns, so it cannot be a factor.")
    found = pd.Categorical(value).remove_unused_categories()
    levels = [_whole(_native(level)) for level in found.categories]
    if declared and declared.levels is not None:
        wanted = list(dict.fromkeys(map(_native, declared.levels)))
        present = {*levels, *_matched_by_text(wanted, tuple(levels))}
        levels = [level for level in wanted if level in present]
    codes = _codes(found, tuple(levels), label)
    return Variable(expression, codes, tuple(levels), declared and declared.contrast, from_text)


def _native(level: Any) -> Any:
    """Unwrap NumPy's scalars, which would label a column as np.int64(2)."""
    if isinstance(level, (np.datetime64, np.timedelta64)):
        return pd.Timestamp(level) if isinstance(level, np.datetime64) else pd.Timedelta(level)
    if type(level) is tuple:
        return tuple(map(_native, level))
    return level.item() if isinstance(level, np.generic) else level


def _whole(level: Any) -> Any:
    # Whole numbers label their level alike whether they came as integers or as floats.
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _tidy(value: Any, label: str, index: pd.Index) -> Column:
    try:
        shape = np.shape(value)
    except ValueError:  # A ragged tuple or list.
        shape = ()
    if not 1 <= len(shape) <= 2 or shape[0] != len(index):
        raise ValueError(
            f"{label!r} must give one value for each of the {len(index):,} rows; it gave the "
            f"shape {shape}. Write it in terms of the data's columns."
        )
    if len(shape) == 2:
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{label!r} gives several columns, which must be numeric.") from None
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return value
    value, missing = plain(pd.Series(value), label)
    check_finite(np.where(missing, np.nan, 0), label, index)
    return value


def _numbers(value: Array, label: str, index: pd.Index) -> Array:
    check_finite(value, label, index)
    return np.asarray(value, dtype=float).reshape(len(value), -1)


def _codes(value: Column, levels: tuple[Any, ...], label: str) -> Array:
    found = pd.Categorical(value).remove_unused_categories()
    position = {level: i for i, level in enumerate(levels)}
    present = [_native(level) for level in found.categories]
    if strangers := [level for level in present if level not in position]:
        position |= _matched_by_text(strangers, levels)
    if unseen := [_whole(level) for level in present if level not in position]:
        raise ValueError(
            f"{label!r} has the level {listing(unseen)}, which is not among the model's: "
            f"{listing(levels)}. Recode or remove those rows."
        )
    return np.array([position[level] for level in present])[found.codes]


def _matched_by_text(strangers: list[Any], levels: tuple[Any, ...]) -> dict[Any, int]:
    """Match an object to its text, which is what a plain column or a saved file may keep of it.

    Numbers and text stay apart, so 1 is not "1".
    """
    texts = [str(level) for level in levels]
    position = {text: i for i, text in enumerate(texts)} if len({*texts}) == len(texts) else {}
    pairs = ((level, position[str(level)]) for level in strangers if str(level) in position)
    return {
        level: at
        for level, at in pairs
        if not all(isinstance(side, (str, int, float)) for side in (level, levels[at]))
    }
