"""R's summary functions, such as mean(). They are given only the non-missing rows."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._messages import ArgumentError, check_number
from .calls import booleans_as_numbers, check_logical

#: NumPy's names for R's types of quantile from 4 on.
_QUANTILE_TYPES = "interpolated_inverted_cdf hazen weibull linear median_unbiased normal_unbiased"


def mean(x: Any, trim: Any = 0, na__rm: Any = True) -> Any:
    check_logical("na.rm", na__rm)
    if np.ndim(trim) or isinstance(trim, bool):
        raise ArgumentError(
            "The second argument of mean() is trim, a number. For the mean of two columns in each "
            "row write (a + b) / 2"
        )
    if check_number("trim", trim) <= 0:
        return np.mean(x)
    values = np.sort(np.ravel(x).astype(float))
    cut = math.floor(len(values) * trim)
    return np.median(values) if trim >= 0.5 else values[cut : len(values) - cut].mean()


def median(x: Any, na__rm: Any = True) -> Any:
    check_logical("na.rm", na__rm)
    return np.median(booleans_as_numbers(x))


def quantile(
    x: Any,
    probs: Any = (0, 0.25, 0.5, 0.75, 1),
    na__rm: Any = True,
    names: Any = True,
    type: int = 7,
) -> Any:
    check_logical("na.rm", na__rm)
    check_logical("names", names)
    if type not in range(1, 10):
        raise ArgumentError(f"The type of quantile() must be from 1 to 9; got {type!r}")
    method: Any = _QUANTILE_TYPES.split()[max(int(type) - 4, 0)]
    continuous = np.quantile(booleans_as_numbers(x), probs, method=method)
    if type > 3:
        return continuous
    # NumPy's types 1 to 3 make no allowance for rounding in n * p, and its type 3 differs from R's
    # in some versions.
    values = np.sort(np.ravel(x).astype(float))
    place = np.round(len(values) * np.asarray(probs, float), 9)
    ranks = {1: [np.ceil(place)], 2: [np.ceil(place), np.floor(place) + 1], 3: [np.rint(place)]}
    return values[np.clip(ranks[type], 1, len(values)).astype(int) - 1].mean(axis=0)


def sd(x: Any, na__rm: Any = True) -> Any:
    check_logical("na.rm", na__rm)
    return np.std(x, ddof=1)


def var(x: Any, y: Any = None, na__rm: Any = True) -> Any:
    check_logical("na.rm", na__rm)
    y = x if y is None else y
    if np.ndim(x) != 1 or np.shape(y) != np.shape(x):
        raise ArgumentError("var() takes one column, or two for their covariance")
    return np.cov(np.asarray(x, float), np.asarray(y, float))[0, 1]


SUMMARIES: dict[str, Any] = {f.__name__: f for f in (mean, median, quantile, sd, var)}
