"""Call a function in a formula, adapting the arguments where Python and R read them differently."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import ArgumentError

_COLUMNS = (pd.Series, np.ndarray)


def check_logical(name: str, value: Any) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ArgumentError(
            f"The argument {name} must be TRUE or FALSE. Check the order of the arguments, or "
            "name them"
        )
    return bool(value)


def booleans_as_numbers(value: Any) -> Any:
    return value.astype(float) if str(getattr(value, "dtype", "")) == "bool" else value


def negative(value: Any) -> Any:
    """Negate as R does. pandas would treat the minus of a boolean as logical not."""
    return -booleans_as_numbers(value)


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
    if len(arguments) > function.nin:  # NumPy would take the extra one as `out`.
        advice = {"maximum": " For more write pmax()", "minimum": " For more write pmin()"}
        raise ArgumentError(
            f"This function takes {function.nin} argument(s), and was given {len(arguments)}."
            + advice.get(function.__name__, " Remove the rest")
        )
    if function is np.sign or function.types[0].startswith("e"):
        # NumPy refuses booleans here, or computes with them in half precision.
        arguments = list(map(booleans_as_numbers, arguments))
    return function(*arguments, **keywords)


def _built_in(function: Callable[..., Any], arguments: list[Any], keywords: dict[str, Any]) -> Any:
    if function is round:
        digits = arguments[1:] + [keywords.pop(k) for k in ("digits", "ndigits") if k in keywords]
        if len(digits) > 1 or any(map(np.ndim, digits)):
            raise ArgumentError("round() takes a column, and one number of digits")
        return np.round(booleans_as_numbers(arguments[0]), *map(round, digits), **keywords)
    if function is not abs:
        check_logical("na.rm", keywords.pop("na__rm", True))
    if function is sum and any(map(np.ndim, arguments[1:])):
        raise ArgumentError(
            "sum() takes one column, and gives its total. To add columns row by row write a + b"
        )
    return function(*arguments, **keywords)
