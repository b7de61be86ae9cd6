"""Encode the value of an expression as numbers or, for a factor, as the codes of its levels."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from patsy.builtins import Poly
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array
from .._messages import Notice, listing
from ..families.response import Observed
from .data.declared import DeclaredFactor, unwrap
from .data.frames import Column, check_finite, plain
from .data.text import about_labelled_numbers, date_error, refuse_misread_text
from .expressions.evaluate import Expression
from .formula.tokens import Factor


@dataclass(frozen=True)
class Variable:
    """An expression evaluated on the fitted rows: numeric, or a factor with `levels`."""

    expression: Expression
    values: Array  # (rows, columns) of floats, or for a factor (rows,) of positions in `levels`.
    levels: tuple[Any, ...] | None = None
    contrast: Any = None
    from_text: bool = False  # Plain text, which the user did not declare to be a factor.
    has_given_order: bool = False  # Whether the formula gives the levels, or the reference level.
    is_ordered: bool = False  # As in `Observed`.

    def __reduce__(self) -> tuple[Any, ...]:
        # patsy's contrasts cannot be pickled, and the encoding already has their matrices.
        origin = self.from_text, self.has_given_order, self.is_ordered
        return Variable, (self.expression, self.values, self.levels, None, *origin)

    @property
    def factor(self) -> Factor:
        return self.expression.factor

    @property
    def label(self) -> str:
        return self.factor.label

    @property
    def size(self) -> int:
        return len(self.levels) if self.levels else self.values.shape[1]

    def observed(self, values: Array) -> Observed:
        """Wrap its encoded values for a family to read as a part of the response."""
        levels = self.levels or ()
        is_text = all(isinstance(level, str) for level in levels) and not self.has_given_order
        alphabetical = (sorted(levels, key=key) for key in (str, str.casefold))
        is_alphabetical = is_text and list(levels) in alphabetical
        return Observed(self.label, values, self.levels, is_alphabetical, self.is_ordered)

    def encode(self, value: Any, index: pd.Index, unseen: int | None = None) -> Array:
        """Encode its value on new rows, in the same form as `values`.

        A level that the fitted rows lack gets the code `unseen`, or is an error if that is None.
        """
        value = _as_plain_column(unwrap(value), self.label, index)
        if self.levels is not None:
            return _codes(value, self.levels, self.label, unseen)
        if isinstance(value, pd.Categorical):
            value = _as_plain_column(np.asarray(value), self.label, index)
        if value.dtype.kind not in "fbiu":
            raise ValueError(
                f"{self.label!r} was numeric when the model was fitted, but now holds "
                f"{listing(value[:3])}. Convert it to numbers."
            )
        return _numbers(value, self.label, index)


def learn(
    expression: Expression, index: pd.Index, is_response: bool = False
) -> tuple[Variable, list[Notice]]:
    """Evaluate an expression on the fitted rows, find its levels if any, and encode it."""
    label, (value, _, notices) = expression.factor.label, expression.on_used_rows()
    declared = value if isinstance(value, DeclaredFactor) else None
    value, from_text = _as_plain_column(unwrap(value), label, index), False
    if declared is None and not isinstance(value, pd.Categorical):
        if value.dtype.kind in "fiu":
            return Variable(expression, _numbers(value, label, index)), notices
        if value.dtype.kind in "mM":
            raise date_error(label, is_response)
        if from_text := value.dtype == object and not _makes_text(expression):
            refuse_misread_text(value, label, index)
    if value.ndim > 1:
        raise ValueError(
            f"{label!r} has several columns, so it cannot be a factor. Use one at a time."
        )
    found = pd.Categorical(value).remove_unused_categories()
    levels = [level_of(level) for level in found.categories]
    if declared and declared.levels is not None:
        wanted = list(dict.fromkeys(map(_native, declared.levels)))
        present = {*levels, *_matched_by_text(wanted, tuple(levels))}
        levels = [level for level in wanted if level in present]
    if declared and declared.reference is not None:
        levels.insert(0, levels.pop(_reference(declared.reference, levels, label)))
    if declared:
        notices = [*notices, *_about_position(declared.contrast, levels, label)]
    elif expression.factor.is_column and isinstance(value, pd.Categorical) and not is_response:
        notices = [*notices, *about_labelled_numbers(value, label)]
    is_given = bool(declared and (declared.levels is not None or declared.reference is not None))
    codes, contrast = _codes(found, tuple(levels), label), declared and declared.contrast
    is_ordered = bool(declared and declared.levels is not None) or (
        isinstance(value, pd.Categorical) and (value.ordered or contrast is Poly)
    )
    origin = from_text, is_given, is_ordered and not (declared and declared.reference is not None)
    return Variable(expression, codes, tuple(levels), contrast, *origin), notices


def learn_groups(expression: Expression, index: pd.Index) -> Variable:
    """Evaluate an expression whose distinct values label groups, whatever their type."""
    label = expression.factor.label
    value = _as_plain_column(unwrap(expression.on_used_rows().data), label, index)
    if value.ndim > 1:
        raise ValueError(f"{label!r} has several columns, so it cannot be a grouping. Use one.")
    if value.dtype == float:
        check_finite(value, label, index)
    found = pd.Categorical(value).remove_unused_categories()
    return Variable(
        expression, found.codes.astype(np.int64), tuple(map(level_of, found.categories))
    )


def _makes_text(expression: Expression) -> bool:
    """Say whether the expression creates text on purpose, so that it is not a misread column."""
    reads_text = any(values.dtype == object for values in expression.fitted.rows.columns.values())
    return not reads_text or any(s.name in ("astype", "as__character") for s in expression.steps)


def _reference(given: Any, levels: list[Any], label: str) -> int:
    """Find the index of relevel()'s `ref`. Refuse a number that is ambiguous as a position."""
    texts = [str(level) for level in levels]
    if isinstance(given, str) and given in texts:
        return texts.index(given)
    if isinstance(given, str) or given not in range(1, len(levels) + 1):
        is_level = str(given) in texts
        advice = f"Write ref={str(given)!r}" if is_level else f"The levels are {listing(texts)}"
        raise ValueError(f"In {label!r}, ref must be a level in quotes, or its position. {advice}.")
    if given in levels and levels.index(given) != given - 1:
        raise ValueError(
            f"In {label!r}, ref={given} is ambiguous: R reads it as a position, which is the "
            f"level {texts[int(given) - 1]}. Write the level that you mean in quotes, as "
            f"ref='{given}'."
        )
    return int(given) - 1


def _about_position(contrast: Any, levels: list[Any], label: str) -> Iterator[Notice]:
    """Warn if patsy will read a reference as a position from 0, where R would count from 1."""
    given = getattr(contrast, "reference", getattr(contrast, "omit", None))
    positions = range(1, len(levels))
    if isinstance(given, numbers.Integral) and given in positions and given not in levels:
        name, at = type(contrast).__name__, int(given)
        yield Notice(
            f"In {label!r}, {given} is not a level, so Python reads it as a position counted from "
            f"0: the level {levels[at]!r}. Write {name}({levels[at]!r}) for that, or "
            f"{name}({levels[at - 1]!r}) for R's position {given}.",
            SpecificationWarning,
        )


def _native(level: Any) -> Any:
    """Unwrap NumPy's scalars, which would label a column as np.int64(2)."""
    if isinstance(level, (np.datetime64, np.timedelta64)):
        return pd.Timestamp(level) if isinstance(level, np.datetime64) else pd.Timedelta(level)
    if type(level) is tuple:
        return tuple(map(_native, level))
    return level.item() if isinstance(level, np.generic) else level


def level_of(value: Any) -> Any:
    """Give a level in standard form, so that 2.0 and 2 have the same label."""
    level = _native(value)
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _as_plain_column(value: Any, label: str, index: pd.Index) -> Column:
    """Check that an expression gave one value for each row, and convert it to a plain type."""
    try:
        shape = np.shape(value)
    except ValueError:  # A ragged tuple or list.
        shape = ()
    if not 1 <= len(shape) <= 2 or shape[0] != len(index):
        raise ValueError(
            f"{label!r} must give one value for each of the {len(index):,} rows; it gave the "
            f"shape {shape}. Write it in terms of the data's columns, and check that each name in "
            "it refers to a column and not to a Python variable of yours."
        )
    if len(shape) == 2:
        try:
            return np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(
                f"{label!r} gives several columns, and not all are numeric. Add each factor to "
                "the formula separately."
            ) from None
    if isinstance(value, np.ndarray) and value.dtype == np.float64:
        return value
    value, missing = plain(pd.Series(value), label)
    check_finite(np.where(missing, np.nan, 0), label, index)
    return value


def _numbers(value: Array, label: str, index: pd.Index) -> Array:
    check_finite(value, label, index)
    return np.asarray(value, dtype=float).reshape(len(value), -1)


def _codes(
    value: Column, levels: tuple[Any, ...], label: str, unseen_code: int | None = None
) -> Array:
    found = pd.Categorical(value).remove_unused_categories()
    places = [unseen_code if at is None else at for at in positions_among(found.categories, levels)]
    if unseen := [x for x, at in zip(found.categories, places, strict=True) if at is None]:
        raise unseen_error(label, map(level_of, unseen), levels)
    return np.array(places)[found.codes]


class UnseenLevel(ValueError):
    """Some rows have a level that the fitted rows did not."""


def unseen_error(label: str, unseen: Iterable[Any], levels: Iterable[Any]) -> UnseenLevel:
    return UnseenLevel(
        f"{label!r} has the level {listing(unseen)}, which is not among the model's levels: "
        f"{listing(levels)}. Recode or remove those rows."
    )


def positions_among(values: Iterable[Any], levels: tuple[Any, ...]) -> list[int | None]:
    """Find the position of each value in `levels`, or None where it is not there."""
    position, present = {level: i for i, level in enumerate(levels)}, list(map(_native, values))
    if unmatched := [level for level in present if level not in position]:
        position |= _matched_by_text(unmatched, levels)
    return [position.get(level) for level in present]


def _matched_by_text(unmatched: list[Any], levels: tuple[Any, ...]) -> dict[Any, int]:
    """Match values such as dates or intervals to the levels that print the same.

    A plain column or a saved file may keep only the text of such an object. Numbers are never
    matched to text, so 1 is not "1".
    """
    texts = [str(level) for level in levels]
    position = {text: i for i, text in enumerate(texts)} if len({*texts}) == len(texts) else {}
    pairs = ((level, position[str(level)]) for level in unmatched if str(level) in position)
    return {
        level: at
        for level, at in pairs
        if not all(isinstance(side, (str, int, float)) for side in (level, levels[at]))
    }
