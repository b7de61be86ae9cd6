"""Checks on values read from a saved file. Kernels do not check their input, so loading must."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np


def require(condition: Any, message: str) -> None:
    if not condition:
        raise ValueError(message)


def check_texts(name: str, texts: Iterable[Any]) -> None:
    require(all(isinstance(text, str) for text in texts), f"{name} must be text")


def check_array(
    name: str,
    value: Any,
    shape: tuple[int | None, ...],
    *,
    kind: str = "f",
    finite: bool = True,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
) -> None:
    """Check an array's shape, dtype kind and range. None in `shape` is any positive length."""
    is_array = isinstance(value, np.ndarray) and value.dtype.kind == kind
    require(is_array and (kind != "f" or value.itemsize == 8), f"{name} has the wrong type")
    fits = value.ndim == len(shape) and all(
        found > 0 if wanted is None else found == wanted
        for found, wanted in zip(value.shape, shape, strict=True)
    )
    require(fits, f"{name} has the shape {value.shape}")
    require(not finite or np.isfinite(value).all(), f"{name} is not finite")
    require(above is None or (value > above).all(), f"{name} must be above {above}")
    require(at_least is None or (value >= at_least).all(), f"{name} must be at least {at_least}")
    require(below is None or (value < below).all(), f"{name} must be below {below}")
