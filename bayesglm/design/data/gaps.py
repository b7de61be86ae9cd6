"""Represent missing values by a mask, so that expressions never see them by accident.

A missing row is filled with a copy of an observed one, and marked in a boolean mask named `gaps`.
An operation that knows nothing of missing values then cannot fail on them, or silently turn them
into False as ``NaN > 0`` does.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._compile import Array
from .declared import DeclaredFactor, unwrap
from .frames import Column, plain

_TABLES = (pd.Series, pd.DataFrame)
_ARRAYS = (*_TABLES, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)


class Rows(NamedTuple):
    """Some columns of a table, with the masks of those that have missing values, and its index."""

    columns: Mapping[str, Column]
    gaps: Mapping[str, Array]
    labels: pd.Index

    def only(self, names: Sequence[str]) -> Rows:
        columns, gaps = ({n: part[n] for n in names if n in part} for part in self[:2])
        return Rows(columns, gaps, self.labels)

    def gaps_in(self, name: str) -> Array:
        return self.gaps[name] if name in self.gaps else np.zeros(len(self.labels), bool)

    def at(self, positions: Array) -> Rows:
        columns, gaps = ({k: v[positions] for k, v in part.items()} for part in self[:2])
        return Rows(columns, gaps, self.labels[positions])


class Value(NamedTuple):
    """The result of one step of an expression, with the mask of its missing rows."""

    data: Any
    gaps: Array | None = None
    #: Whether it differs by row, unlike a constant or a summary such as a mean.
    varies: bool = False


def union(masks: Iterable[Array | None]) -> Array | None:
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_or, given) if given else None


def is_rows(data: Any, count: int) -> bool:
    """Say whether `data` is an array or list with `count` rows."""
    data = unwrap(data)
    is_sequence = isinstance(data, (*_ARRAYS, list)) and getattr(data, "ndim", 1) > 0
    return is_sequence and len(data) == count


def take(data: Any, positions: Array, count: int) -> Any:
    """Select rows from anything that has `count` rows, even within a list or declared factor."""
    if isinstance(data, DeclaredFactor):
        return replace(data, data=take(data.data, positions, count))
    if isinstance(data, (list, tuple)) and any(isinstance(item, _ARRAYS) for item in data):
        return type(data)(take(item, positions, count) for item in data)
    if not is_rows(data, count):
        return data
    if isinstance(data, _TABLES):
        return data.iloc[positions].reset_index(drop=True)
    return [data[i] for i in positions] if isinstance(data, list) else data[positions]


def fill_missing(data: Any, gaps: Array) -> Any:
    """Replace the missing rows by copies of the first observed row."""
    if not gaps.any():
        return data
    return take(data, np.where(gaps, np.argmin(gaps), np.arange(len(gaps))), len(gaps))


def null_rows(data: Any, count: int) -> Array:
    """Mark the rows that hold NaN, None or the like. A scalar applies to every row."""
    data = unwrap(data)
    if not is_rows(data, count):
        return np.full(count, pd.api.types.is_scalar(data) and bool(pd.isna(data)))
    return np.asarray(np.reshape(np.asarray(pd.isna(data)), (count, -1)).any(axis=1))


def with_nan(value: Value) -> Any:
    """Put NaN back in the missing rows."""
    data, gaps = value.data, value.gaps
    if gaps is None or not gaps.any() or not is_rows(data, len(gaps)):
        return data
    data = unwrap(data)
    if np.ndim(data) == 2:
        return pd.DataFrame(data).mask(np.broadcast_to(gaps[:, None], data.shape))
    series = pd.Series(data)
    return (series.astype(object) if series.dtype == bool else series).mask(gaps)


def with_mask(data: Any, gaps: Array) -> Value:
    """Undo `with_nan`: fill and mask the missing rows, and restore a dtype that NaN made object."""
    data = fill_missing(data, gaps)
    if isinstance(data, (pd.Series, np.ndarray)) and data.ndim == 1 and data.dtype.kind == "O":
        values, blank = plain(pd.Series(data), "a value")
        if not blank.any():
            data = pd.Series(values, dtype=values.dtype)
    return Value(data, gaps if gaps.any() else None, True)


def are_alike(one: Any, other: Any) -> bool:
    """Say whether two values of an expression are equal, up to rounding."""
    one, other = (np.asarray(unwrap(value)) for value in (one, other))
    if one.shape != other.shape:
        return False
    if one.dtype.kind == other.dtype.kind == "f":
        size = np.abs(one[np.isfinite(one)]).max(initial=0)
        return bool(np.allclose(one, other, 1e-9, 1e-12 * size, equal_nan=True))
    return pd.Series(one.ravel(), dtype=object).equals(pd.Series(other.ravel(), dtype=object))
