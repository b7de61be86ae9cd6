"""Write plain values as JSON, with their arrays set aside, and read them back.

Only the types named here can be decoded, so decoding runs no code from the file.
"""

from __future__ import annotations

import datetime
import decimal
import math
import re
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from .times import read_frequency, read_zone, zone_name

#: The dtypes of an index that its values alone do not show.
_NAMED_DTYPES = r"U?Int\d+|Float\d+|boolean|string|object|\w+(\[[\w, =/+:-]+\])?\[pyarrow\]"


class Unstorable(TypeError):
    """A value that is not plain data."""


def is_storable(value: Any) -> bool:
    try:
        encode(value, [], strict=True)
    except Unstorable:
        return False
    return True


def encode(value: Any, arrays: list[Array], strict: bool = False) -> Any:
    """Give a native JSON value, or a one-key object that names the type. Arrays join `arrays`.

    Unless `strict`, a value of any other type is kept as its text. Only labels have such types.
    """
    if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
        value = float(value) if value.dtype.kind == "f" else value.item()
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        arrays.append(value)
        return {"array": [len(arrays) - 1]}
    if isinstance(value, list):
        return [encode(item, arrays, strict) for item in value]
    if taken_apart := _container(value) or _scalar(value):
        kind, *parts = taken_apart
        return {kind: encode(parts, arrays, strict)}
    if strict:
        raise Unstorable(type(value).__name__)
    return str(value)


def _scalar(value: Any) -> tuple[Any, ...] | None:
    """Give the name of a value's type, and the arguments of its reader."""
    if value is pd.NA or value is pd.NaT:
        return "missing", value is pd.NaT
    if isinstance(value, float):
        return "float", repr(value)
    if isinstance(value, pd.Interval):
        return "interval", value.left, value.right, value.closed
    if isinstance(value, pd.Period):
        return "period", value.ordinal, value.freqstr
    if isinstance(value, pd.Timedelta):
        return "timedelta", int(value.asm8.view("i8")), value.unit
    if isinstance(value, datetime.timedelta):
        return "duration", value.days, value.seconds, value.microseconds
    if isinstance(value, (np.datetime64, np.timedelta64)):
        return "element", np.array([value])
    if isinstance(value, datetime.datetime):
        stamp = pd.Timestamp(value)
        return "timestamp", stamp.isoformat(), zone_name(stamp.tzinfo)
    if isinstance(value, (datetime.date, datetime.time)):
        return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
    if isinstance(value, (decimal.Decimal, uuid.UUID)):
        return "decimal" if isinstance(value, decimal.Decimal) else "uuid", str(value)
    return ("bytes", value.hex()) if isinstance(value, bytes) else None


def _container(value: Any) -> tuple[Any, ...] | None:
    if isinstance(value, tuple):
        return "tuple", *value
    if isinstance(value, dict):
        return "dict", *map(list, value.items())
    if isinstance(value, np.ndarray) and value.ndim == 1:
        value = value.astype(object)
        if pd.api.types.infer_dtype(value, skipna=False) != "string":
            # Pooling would confuse 1 with True, and None with NaN.
            return "objects", np.arange(len(value)), list(value)
        number: dict[str, int] = {}  # pandas.factorize would cut text short at a NUL.
        codes = np.array([number.setdefault(text, len(number)) for text in value], dtype=np.int64)
        return "objects", codes, list(number)
    if isinstance(value, pd.Categorical):
        return "categorical", value.codes, value.categories, bool(value.ordered)
    return _index(value) if isinstance(value, pd.Index) else None


def _index(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi", list(index.levels), list(index.codes), list(index.names)
    if isinstance(index, (pd.DatetimeIndex, pd.TimedeltaIndex)):
        zone = getattr(index, "tz", None)
        naive = index if zone is None else index.tz_convert(None)
        return "times", naive.to_numpy(), zone_name(zone), index.freqstr, index.name
    if isinstance(index, pd.PeriodIndex):
        return "periods", index.asi8, index.freqstr, index.name
    if isinstance(index, pd.IntervalIndex):
        return "intervals", index.left, index.right, index.closed, index.name
    if isinstance(index, pd.CategoricalIndex):
        return "index", index.array, index.name
    # Use objects, as NumPy would turn large integers into floats if one is missing.
    values = index.to_numpy(None if isinstance(index.dtype, np.dtype) else object)
    return "index", values, index.name, str(index.dtype)


def _read_objects(codes: Array, distinct: list[Any]) -> Array:
    return np.fromiter([*distinct, np.nan], dtype=object)[codes]


def _read_index(values: Any, name: Any, dtype: str = "") -> pd.Index:
    if re.fullmatch(_NAMED_DTYPES, dtype):
        with suppress(ImportError, TypeError, ValueError, NotImplementedError):  # No such Arrow.
            return pd.Index(values, dtype, name=name, tupleize_cols=False)
    labels = list(values) if values.dtype == "object" else values
    return pd.Index(labels, name=name, tupleize_cols=False)


def _read_times(values: Array, zone: Any, frequency: str | None, name: Any) -> pd.Index:
    index = pd.Index(values, name=name)
    index = index if zone is None else index.tz_localize("UTC").tz_convert(read_zone(zone))
    with suppress(ValueError):  # Such as business days with holidays, which the name lacks.
        return type(index)(index, freq=read_frequency(frequency, False)) if frequency else index
    return index


def _read_timestamp(text: str, zone: Any = None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(read_zone(zone))


def _read_interval(left: Any, right: Any, closed: str) -> pd.Interval:
    # Format 1 has only each end's offset, and pandas refuses intervals whose offsets differ.
    if getattr(left, "tz", None) and left.tz.utcoffset(None) is not None:
        left, right = left.tz_convert("UTC"), right.tz_convert("UTC")
    return pd.Interval(left, right, closed)


def _read_periods(ordinals: Array, frequency: str, name: Any) -> pd.Index:
    dtype = pd.PeriodDtype(read_frequency(frequency, True))
    return pd.Index(pd.arrays.PeriodArray(ordinals, dtype=dtype), name=name)


_READERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timestamp": _read_timestamp,
    "timedelta": lambda count, unit="ns": pd.Timedelta(np.timedelta64(count, unit)),
    "duration": datetime.timedelta,
    "element": lambda array: array[0],
    "period": lambda ordinal, name: pd.Period(ordinal=ordinal, freq=read_frequency(name, True)),
    "interval": _read_interval,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "objects": _read_objects,
    "categorical": pd.Categorical.from_codes,
    "index": _read_index,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),  # Format 1's.
    "times": _read_times,
    "periods": _read_periods,
    "intervals": pd.IntervalIndex.from_arrays,
}


def decode(value: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, array) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    return (array if kind == "array" else _READERS[kind])(*decode(parts, array))
