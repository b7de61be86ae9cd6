"""Stop an expression from a saved file before a step that would hang or exhaust memory.

`allow_list` decides which operations may appear. Some of those still have unbounded cost: Python's
integers and strings grow without limit, and arrays broadcast. The syntax cannot reveal this, as the
operands may be computed or stored, so each step's actual operands are checked before it runs.
"""

from __future__ import annotations

import ast
import math
import numbers
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ..limits import MAX_CELLS, MAX_LEVELS
from .allow_list import Untrusted
from .steps import Step

_MAX_LENGTH = 10_000  # The bits of one integer, or the characters of one text.
_CONTRACTIONS = ("matmul", "matvec", "vecmat", "vecdot")
#: The position of the dtype among each function's arguments.
_DTYPE_AT = {"astype": 0, "array": 1, "asarray": 1}
#: Functions whose work grows with a number that they are given: bins, or digits.
_MAX_COUNT = {"cut": MAX_LEVELS, "qcut": MAX_LEVELS, "round": _MAX_LENGTH, "around": _MAX_LENGTH}


def refuse_huge(step: Step, operands: Sequence[Any]) -> None:
    """Raise `Untrusted` if a step that the allow list permits would hang or exhaust memory."""
    if step.is_call:
        function, arguments, keywords = step.call_of(operands)
        name = function.__name__ if isinstance(function, np.ufunc) else step.name
        huge = _grows_text(name, function, operands[0]) or _is_too_costly(name, arguments, keywords)
        # A method such as .map(f) calls f itself, which would bypass these checks.
        huge |= step.is_method and any(map(_is_unchecked, operands[1:]))
    else:
        is_operator = isinstance(step.node, (ast.BinOp, ast.Compare))
        huge = is_operator and _is_too_costly(step.name, list(operands), {})
    if huge:
        raise Untrusted(
            f"{step.factor.label!r} would compute something huge, which a formula from a real fit "
            "does not. The file may be damaged or edited: fit and save again."
        )


def _is_unchecked(argument: Any) -> bool:
    if not callable(argument) or isinstance(argument, (type, np.ufunc)):
        return False
    package = str(getattr(argument, "__module__", None)).split(".")[0]
    return package in ("bayesglm", "patsy", "pandas", "numpy", "None")


def _grows_text(name: str, function: Any, receiver: Any) -> bool:
    """Say whether it is .replace() or .cumsum() used in a way that could multiply text's length."""
    if name == "replace":
        return not isinstance(getattr(function, "__self__", None), pd.Series)
    held = getattr(receiver, "obj", receiver)  # The column inside a groupby or a rolling window.
    return name == "cumsum" and getattr(held, "dtype", np.dtype(float)).kind in "OUST"


def _is_too_costly(name: str, arguments: list[Any], keywords: dict[Any, Any]) -> bool:
    if keywords.keys() & {"signature", "sig"}:  # These could hide a dtype.
        return True
    dtype = arguments[_DTYPE_AT[name] :][:1] if name in _DTYPE_AT else []
    if any(map(_is_huge_dtype, [keywords.get("dtype"), *dtype])):
        return True
    if name in _MAX_COUNT:
        counts = [x for x in [*arguments[1:], *keywords.values()] if isinstance(x, numbers.Real)]
        return _largest(counts) > _MAX_COUNT[name]
    if name == "square":
        name, arguments = "power", [*arguments[:1], 2]
    if _cells(name, [*arguments, *keywords.values()]) > MAX_CELLS:
        return True
    return len(arguments) > 1 and _length(name, *arguments[:2]) > _MAX_LENGTH


def _is_huge_dtype(dtype: Any) -> bool:
    with suppress(TypeError):  # A pandas dtype, which NumPy does not know.
        return np.dtype(dtype).itemsize > _MAX_LENGTH
    return False


def _cells(name: str, operands: list[Any]) -> float:
    """Give the size that operands broadcast to, or 0 where they do not."""
    with suppress(ValueError, IndexError, ZeroDivisionError):
        shapes = [np.shape(operand) for operand in operands if not callable(operand)]
        if name in _CONTRACTIONS:
            return math.prod(map(math.prod, shapes[:2])) / shapes[0][-1] ** 2
        return math.prod(np.broadcast_shapes(*shapes))
    return 0


def _length(name: str, left: Any, right: Any) -> float:
    """Bound the length of the longest integer, text or list that an operation makes."""
    if name in ("multiply", *_CONTRACTIONS):
        for repeated, times in ((left, right), (right, left)):
            # Multiplying a list by an integer repeats it. Otherwise it acts as an array.
            operand = repeated if isinstance(times, numbers.Integral) else np.asarray(repeated)
            if longest := _longest(operand):
                return longest * _largest(times)
    if name == "remainder" and _longest(np.asarray(left)):
        return math.inf  # String formatting, which can ask for any width.
    if name in ("power", "left_shift") and not any(map(_is_float, (left, right))):
        bits = math.log2(max(_largest(left), 1)) if name == "power" else 1
        return bits * _largest(right)
    return 0


def _is_float(value: Any) -> bool:
    """Say whether it holds floats, which overflow where Python's integers would keep growing."""
    return bool(np.asarray(value).dtype.kind == "f")


def _longest(value: Any) -> int:
    """Give the length of a text or list, or of the longest in an array. Numbers give 0."""
    if isinstance(value, (str, bytes, list, tuple)):
        return len(value)
    if isinstance(value, (np.ndarray, pd.Series, pd.Index)) and value.dtype.kind in "OUST":
        return max(map(_longest, np.asarray(value, dtype=object).flat), default=0)
    return 0


def _largest(value: Any) -> float:
    try:
        return float(np.nanmax(np.abs(np.asarray(value, dtype=float)), initial=0))
    except (OverflowError, TypeError, ValueError):
        return math.inf
