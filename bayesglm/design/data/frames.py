"""Convert tables and columns from any library to pandas, and to a few plain types.

A column becomes float64, bool, datetime64, an object array of str, or a Categorical. Integers stay
integers only if a float would lose their last digits.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from ..._compile import Array
from ..._messages import did_you_mean, listing
from ...numerics.slices import slices

Column = Any  # An Array or a pandas Categorical.

_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}
_BLOCK_CELLS = 2**20  # Cells that are converted at a time: 8 MB.


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """View `data` as a pandas frame whose columns are named by strings."""
    if not isinstance(data, pd.DataFrame):
        if hasattr(data, "to_pandas"):
            data = to_pandas(data)
        elif isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
            try:
                data = pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
            except ValueError as error:
                raise ValueError(
                    f"The columns of {argument} must all have the same length: {error}."
                ) from None
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"{argument} must be a data frame, an Arrow table or a dict of columns; got "
            f"{type(data).__name__}. Convert it to one of those; for a lazy frame, call .collect()."
        )
    frame = data.copy(deep=False)
    frame.columns = pd.Index([str(name) for name in data.columns], dtype=object)
    return frame


def to_pandas(table: Any) -> Any:
    """Convert a table or a column of polars or Arrow."""
    converted = table.to_pandas()
    if not type(table).__module__.startswith("polars"):
        return converted

    def ordered(series: pd.Series, dtype: Any) -> pd.Series:
        # polars sorts a Categorical as text, but exports its levels in the order that it met them.
        if not str(dtype).startswith("Categorical"):
            return series
        return series.cat.reorder_categories(series.cat.categories.sort_values())

    if isinstance(converted, pd.Series):
        return ordered(converted, table.dtype)
    for position, dtype in enumerate(table.dtypes):
        if not dtype.is_numeric():
            converted.isetitem(position, ordered(converted.iloc[:, position], dtype))
    return converted


def missing_column(name: str, columns: Iterable[str], where: str = "the data") -> ValueError:
    """Make the error for an absent column, with a hint if the file seems to have been misread."""
    names = list(columns)
    hint = did_you_mean(name, names)
    separators = [s for s in ";\t|," if len(names) < 3 and any(s in column for column in names)]
    n_unnamed = sum(column.startswith("Unnamed: ") for column in names)
    if separators:
        hint = (
            " The header does not seem to have been split into columns: read the file with "
            f"pandas.read_csv(..., sep={separators[0]!r}), and add decimal=',' if its numbers "
            "have decimal commas."
        )
    elif "sep=" in names or len(names) == 1 or n_unnamed > max(1, len(names) / 2):
        hint += " If the file has a title above its header, use pandas.read_csv(..., skiprows=)."
    return ValueError(
        f"There is no column {name!r} in {where}.{hint} The columns are {listing(names)}."
    )


def series_of(frame: pd.DataFrame, name: str) -> pd.Series:
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise ValueError(f"The data has {series.shape[1]} columns named {name!r}. Rename one.")
    return series


def read_column(frame: pd.DataFrame, name: str) -> tuple[Column, Array]:
    """Copy out one column, with the mask of its missing values."""
    return plain(series_of(frame, name), name)


def read_numbers(frame: pd.DataFrame, names: Iterable[str]) -> dict[str, tuple[Array, bool]]:
    """Copy the complete, finite, numeric columns among `names` into the rows of one matrix.

    Give each one's row, and whether it held integers. Other columns are left for `plain`.
    Converting in blocks is far faster in pandas than converting one column at a time.
    """
    kinds = [dtype.kind if isinstance(dtype, np.dtype) else "O" for dtype in frame.dtypes]
    is_unique = ~frame.columns.duplicated(keep=False)
    places = {n: at for at, n in enumerate(frame.columns) if is_unique[at] and kinds[at] in "fiu"}
    names = [name for name in names if name in places]
    matrix, is_exact = np.empty((len(names), len(frame))), np.empty(len(names), bool)
    for block in slices(len(names), 1 + _BLOCK_CELLS // max(len(frame), 1)):
        matrix[block] = frame.iloc[:, [places[name] for name in names[block]]].to_numpy(float).T
        is_exact[block] = (np.abs(matrix[block]) < 2.0**53).all(axis=1)  # False for NaN too.
    found = zip(names, matrix, is_exact.tolist(), strict=True)
    return {name: (row, kinds[places[name]] != "f") for name, row, exact in found if exact}


def as_one_matrix(vectors: Sequence[Array]) -> Array | None:
    """If the vectors are consecutive rows of one matrix, give a view of them; otherwise None."""
    matrix = vectors[0].base if len(vectors) else None
    if not isinstance(matrix, np.ndarray) or matrix.ndim != 2 or not matrix.flags.c_contiguous:
        return None
    size, origin = matrix.strides[0], vectors[0].ctypes.data
    for at, vector in enumerate(vectors):
        is_row = vector.base is matrix and vector.nbytes == size and vector.flags.c_contiguous
        if not (is_row and vector.__array_interface__["data"][0] == origin + at * size):
            return None
    first, rest = divmod(origin - matrix.ctypes.data, size)
    return None if rest else matrix[first : first + len(vectors)]


def plain(series: pd.Series, name: str) -> tuple[Column, Array]:
    """Convert a Series to one of the plain types, and give the mask of its missing values."""
    dtype = series.dtype
    if dtype == np.float64:
        values = series.to_numpy(copy=True)
        return values, np.isnan(values)
    missing = series.isna().to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        return series.array.copy(), missing
    if str(dtype).startswith("dictionary<"):
        if dtype.pyarrow_dtype.ordered:
            return series.array.__arrow_array__().to_pandas().array, missing
        return pd.Categorical(series.astype(object)), missing
    if types.is_complex_dtype(dtype):
        raise TypeError(f"{name!r} holds complex numbers. Use its real part or its modulus.")
    if types.is_bool_dtype(dtype):
        kind = "boolean"
    elif types.is_numeric_dtype(dtype):
        kind = "floating"
    else:
        series = series.astype(object)
        kind = types.infer_dtype(series[~missing], skipna=False)
    if kind == "boolean":
        return series.to_numpy(dtype=object, na_value=False).astype(bool), missing
    if kind in _NUMBERS:
        if is_integer(series) and (series[~missing].astype(float).abs() >= 2.0**53).any():
            with suppress(OverflowError):
                kept = np.uint64 if series[~missing].max() >= 2**63 else np.int64
                return np.array(series.astype(object).where(~missing, 0).tolist(), kept), missing
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return values, np.isnan(values)
    if kind in ("datetime", "datetime64", "date", "period"):
        dates = series.astype(str).where(~missing) if kind == "period" else series
        stamps = pd.to_datetime(dates, utc=not types.is_datetime64_any_dtype(dtype))
        return stamps.dt.tz_localize(None).to_numpy(), missing
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(series).to_numpy(), missing
    text = series if kind == "string" else series.map(str)
    return text.to_numpy(dtype=object, copy=True), missing


def is_integer(series: pd.Series) -> bool:
    return types.infer_dtype(series, skipna=True) == "integer"


def as_text(series: pd.Series) -> pd.Series:
    """Convert each value to text, writing 2.0 as "2"."""
    texts = [str(int(x) if isinstance(x, float) and x.is_integer() else x) for x in series.tolist()]
    return pd.Series(texts, dtype=object)


def aligned(value: Any, index: pd.Index, argument: str) -> pd.Series:
    """Match a Series (by index) or an array (by position) to the rows of the data."""
    if not isinstance(value, pd.Series):
        shape = np.shape(value)
        if shape not in [(len(index),), (len(index), 1)]:
            raise ValueError(
                f"{argument} must have one value for each of the {len(index):,} rows; "
                f"got the shape {shape}."
            )
        return pd.Series(np.asarray(value).ravel() if len(shape) > 1 else value)
    if value.index.equals(index):
        return value
    if len(value) == len(index) and index.is_unique and value.index.is_unique:
        order = value.index.get_indexer(index) if value.index.nlevels == index.nlevels else [-1]
        if np.min(order) >= 0:
            return value.iloc[order]
    raise ValueError(
        f"The index of {argument} does not match the data's. Make it a column of the data, or "
        "pass .to_numpy() if its rows are already in the same order."
    )


def numeric(values: Column, name: str) -> Array:
    """Return a column of weights or offsets as floats."""
    if isinstance(values, pd.Categorical):
        values = plain(pd.Series(np.asarray(values)), name)[0]
    if values.dtype.kind not in "fbiu":
        raise ValueError(f"{name} must be numeric; it holds {listing(values[:3])}. Convert it.")
    return np.asarray(values, dtype=float)


def check_finite(values: Array, name: str, index: pd.Index) -> None:
    if not np.isfinite(values).all():
        rows = np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
        raise ValueError(
            f"{name!r} is infinite or undefined in {len(rows):,} row(s), first at index "
            f"{listing(index[rows[:1]])}. Correct those rows, or set them to NaN to drop them."
        )
