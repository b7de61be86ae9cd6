"""Convert `endog` and `exog` arrays to the equivalent formula and data frame."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .frames import aligned, as_frame, to_pandas


def is_labelled(table: Any) -> bool:
    is_records = bool(getattr(getattr(table, "dtype", None), "names", None))
    is_pandas = isinstance(table, (pd.DataFrame, pd.Series, dict))
    return is_pandas or is_records or hasattr(table, "to_pandas")


def _table(table: Any, argument: str, prefix: str) -> pd.DataFrame:
    if hasattr(table, "to_pandas"):
        table = to_pandas(table)
    if isinstance(table, pd.Series):
        table = table.to_frame(name=table.name if table.name not in (None, "") else prefix)
    if is_labelled(table):
        return as_frame(table, argument)
    matrix = np.ma.filled(table.astype(float), np.nan) if np.ma.isMA(table) else np.asarray(table)
    if matrix.ndim not in (1, 2):
        raise ValueError(f"{argument} must have one or two dimensions; got {matrix.ndim}.")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    names = [f"{prefix}{i + 1}" for i in range(matrix.shape[1])]
    return pd.DataFrame(matrix, columns=["y"] if names == ["y1"] else names)


def as_formula(endog: Any, exog: Any) -> tuple[str, pd.DataFrame, tuple[str, ...]]:
    """Return the formula, the frame and the names of `exog`'s columns."""
    left, frame = _table(endog, "endog", "y"), _table(exog, "exog", "x")
    predictors = tuple(frame.columns)
    if len(left) != len(frame):
        raise ValueError(
            f"endog has {len(left):,} rows but exog has {len(frame):,}. They must have one row "
            "for each observation."
        )
    if not isinstance(exog, (pd.DataFrame, pd.Series)):
        frame.index = left.index
    if not isinstance(endog, (pd.DataFrame, pd.Series)):
        left.index = frame.index
    response = {}
    for name in left.columns:
        values = aligned(left[name], frame.index, "endog").set_axis(frame.index)
        if name in predictors and values.equals(frame[name]):
            raise ValueError(f"exog contains the response {name!r}. Drop that column from it.")
        while name in predictors:
            name += "_"
        response[name] = values
    formula = " + ".join("`" + name.replace("`", "``") + "`" for name in response) + " ~ ."
    return formula, pd.concat([frame, pd.DataFrame(response)], axis=1), predictors


def new_frame(exog: Any, array_columns: Sequence[str]) -> pd.DataFrame:
    """Read rows to predict: a table, one row as a Series or dict, or a matrix like `exog`."""
    if isinstance(exog, pd.Series):
        if len(array_columns) == 1 and array_columns[0] not in exog.index:
            exog = exog.to_frame(name=array_columns[0])
        elif isinstance(exog.name, str) and not any(isinstance(i, str) for i in exog.index):
            exog = exog.to_frame()
        else:
            exog = pd.DataFrame([exog.to_dict()], index=[0 if exog.name is None else exog.name])
    elif isinstance(exog, dict) and all(np.ndim(value) == 0 for value in exog.values()):
        exog = pd.DataFrame([exog])
    elif array_columns and not is_labelled(exog):
        matrix, width = np.asarray(exog), len(array_columns)
        if matrix.ndim < 2:
            matrix = matrix.reshape((-1, 1) if width == 1 else (1, -1))
        if matrix.ndim != 2 or matrix.shape[1] != width:
            raise ValueError(
                f"exog must have the {width} column(s) that the model was given, with no "
                f"intercept added; got the shape {matrix.shape}."
            )
        exog = pd.DataFrame(matrix, columns=list(array_columns))
    return as_frame(exog, "exog")


def with_response(
    exog: Any, endog: Any, array_columns: Sequence[str], names: Sequence[str]
) -> pd.DataFrame:
    """Add a response to some new rows, under the `names` that its columns had in the fit."""
    frame, left = new_frame(exog, array_columns), _table(endog, "endog", "y")
    if left.shape != (len(frame), len(names)):
        raise ValueError(
            f"endog must have {len(frame):,} row(s) and {len(names)} column(s); got the shape "
            f"{left.shape}."
        )
    if not all(isinstance(side, (pd.DataFrame, pd.Series)) for side in (exog, endog)):
        left.index = frame.index
    columns = (aligned(values, frame.index, "endog").array for _, values in left.items())
    response = pd.DataFrame(dict(zip(names, columns, strict=True)), frame.index)
    return pd.concat([frame.drop(columns=list(names), errors="ignore"), response], axis=1)
