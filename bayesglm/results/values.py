"""Write plain values as JSON, with their arrays set aside, and read them back.

Only the types named here can come out of a file, so reading one runs no code from it.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array


class Unstorable(TypeError):
    """A value that is not plain data."""


def encode(value: Any, arrays: list[Array]) -> Any:
    """Give JSON's own value, or a one-key object that names the type. Arrays join `arrays`."""

    def each(*items: Any) -> list[Any]:
        return [encode(item, arrays) for item in items]

    if isinstance(value, (np.number, np.bool_, np.str_)) and not isinstance(value, np.timedelta64):
        value = value.item()
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": [repr(value)]}
    if isinstance(value, (list, tuple)):
        return each(*value) if isinstance(value, list) else {"tuple": each(*value)}
    if isinstance(value, dict):
        return {"dict": [each(*pair) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        arrays.append(value)
        return {"array": [len(arrays) - 1]}
    if isinstance(value, np.ndarray) and value.ndim == 1:
        codes, distinct = pd.factorize(value.astype(object))
        return {"objects": each(codes, list(distinct))}
    if isinstance(value, pd.Categorical):
        return {"categorical": each(value.codes, value.categories, bool(value.ordered))}
    if isinstance(value, pd.Index):
        return _encode_index(value, each)
    if isinstance(value, pd.Interval):
        return {"interval": each(value.left, value.right, value.closed)}
    if isinstance(value, pd.Period):
        return {"period": [value.ordinal, value.freqstr]}
    if isinstance(value, datetime.timedelta):
        return {"timedelta": [pd.Timedelta(value).value]}
    if isinstance(value, datetime.date):
        return {
            "timestamp" if isinstance(value, datetime.datetime) else "date": [value.isoformat()]
        }
    if value is pd.NA:
        return None
    raise Unstorable(type(value).__name__)


def _encode_index(index: pd.Index, each: Callable[..., list[Any]]) -> Any:
    if isinstance(index, pd.RangeIndex):
        return {"range": each(index.start, index.stop, index.step, index.name)}
    if isinstance(index, pd.MultiIndex):
        return {"levels": each(*(index.get_level_values(i) for i in range(index.nlevels)))}
    if isinstance(index, pd.DatetimeIndex):
        naive = index if index.tz is None else index.tz_convert(None)
        zone = None if index.tz is None else str(index.tz)
        return {"times": each(naive.to_numpy(), zone, index.freqstr, index.name)}
    values = index.array if isinstance(index, pd.CategoricalIndex) else index.to_numpy()
    try:
        return {"index": each(values, index.name)}
    except Unstorable:  # Labels such as UUIDs keep their text.
        return {"index": each(index.map(str).to_numpy(), index.name)}


def _objects(codes: Array, distinct: list[Any]) -> Array:
    return np.fromiter([*distinct, np.nan], dtype=object)[codes]


def _times(values: Array, zone: str | None, frequency: str | None, name: Any) -> pd.Index:
    index = pd.DatetimeIndex(values, name=name)
    index = index if zone is None else index.tz_localize("UTC").tz_convert(zone)
    try:
        return pd.DatetimeIndex(index, freq=frequency) if frequency else index
    except ValueError:  # pandas renames its frequencies from time to time.
        return index


_READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "objects": _objects,
    "categorical": pd.Categorical.from_codes,
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "timedelta": pd.Timedelta,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "times": _times,
    "index": lambda values, name: pd.Index(
        list(values) if values.dtype == "object" else values, name=name, tupleize_cols=False
    ),
}


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    return (array if kind == "array" else _READERS[kind])(*decode(parts, array))
