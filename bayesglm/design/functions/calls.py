"""Call a formula's function, where Python alone would read its arguments otherwise than R does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import ArgumentError

_COLUMNS = (pd.Series, np.ndarray)


def check_logical(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ArgumentError(f"The argument in the place of {name} must be TRUE or FALSE")
    return bool(value)


def flags_as_numbers(value: Any) -> Any:
    return value.astype(float) if str(getattr(value, "dtype", "")) == "bool" else value


def negative(value: Any) -> Any:
    """pandas would take the minus of a flag for its negation."""
    return -flags_as_numbers(value)


def call(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    is_ufunc = isinstance(function, np.ufunc)
    is_python = any(function is known for known in (abs, max, min, round, sum))
    if "x" in keywords and (is_ufunc or is_python):  # R's name for the first argument.
        arguments = [keywords.pop("x"), *arguments]
    if is_python and arguments and isinstance(arguments[0], _COLUMNS):
        return _built_in(function, arguments, keywords)
    if is_ufunc:
        return _elementwise(function, arguments, keywords)  # type: ignore[arg-type]
    return function(*arguments, **keywords)


def _elementwise(function: np.ufunc, arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if len(arguments) > function.nin:  # NumPy would overwrite the next one, and not read it.
        way = {"maximum": " For more write pmax()", "minimum": " For more write pmin()"}
        raise ArgumentError(
            f"This function takes {function.nin} argument(s), and was given {len(arguments)}."
            + way.get(function.__name__, " Remove the rest")
        )
    if function is np.sign or function.types[0].startswith("e"):
        # NumPy refuses flags here, or computes with them to only three digits.
        arguments = list(map(flags_as_numbers, arguments))
    return function(*arguments, **keywords)


def _built_in(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if function is round:
        digits = [
            *arguments[1:],
            *(keywords.pop(k) for k in ("digits", "ndigits") if k in keywords),
        ]
        if len(digits) > 1 or any(map(np.ndim, digits)):
            raise ArgumentError("round() takes a column, and one number of digits")
        return np.round(flags_as_numbers(arguments[0]), *map(round, digits), **keywords)
    if function is not abs:
        check_logical("na.rm", keywords.pop("na__rm", True))
    if function is sum and any(map(np.ndim, arguments[1:])):
        raise ArgumentError(
            "sum() takes one column, and gives its total. To add columns row by row write a + b"
        )
    return function(*arguments, **keywords)
