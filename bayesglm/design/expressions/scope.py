"""Take from the caller the functions and constants that a formula uses."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..formula.tokens import Factor, placeholder
from ..functions.transforms import BUILT_IN, PREFERRED, RESERVED
from .errors import undefined_name


def free_names(factor: Factor) -> set[str]:
    """Find the names in an expression that are neither columns nor defined within it."""
    if factor.is_column:
        return set()
    used: set[str] = set()
    bound = {placeholder(i) for i in range(len(factor.columns))}
    for node in ast.walk(factor.tree()):
        if isinstance(node, ast.Name):
            (used if isinstance(node.ctx, ast.Load) else bound).add(node.id)
        elif isinstance(node, ast.arg):
            bound.add(node.arg)
    return used - bound


def _replaces_built_in(name: str, value: Any) -> bool:
    # `from math import log` and `scale = 2` are common, and are not meant for the formula.
    package = str(getattr(value, "__module__", "")).split(".")[0]
    is_standard = package in ("math", "numpy", "patsy") or isinstance(value, np.ufunc)
    return name not in RESERVED and callable(value) and not (is_standard and name in PREFERRED)


def capture(
    factors: Iterable[Factor], scope: Mapping[str, Any], columns: Iterable[str]
) -> dict[str, Any]:
    """Collect the caller's variables that the expressions use, copying the mutable ones."""
    captured = {}
    for factor in factors:
        for name in sorted(free_names(factor)):
            called = f"{name}(" in factor.code or f"{name}." in factor.code
            is_built_in_call = called and name in BUILT_IN
            if name in scope and (not is_built_in_call or _replaces_built_in(name, scope[name])):
                value = scope[name]
                if isinstance(value, pd.DataFrame):
                    raise ValueError(
                        f"{factor.label!r} refers to the data frame {name!r} directly, so it "
                        "could not be evaluated on new rows. Pass that frame as data=, and use "
                        "only its column names in the formula."
                    )
                mutable = isinstance(value, (list, dict, set, np.ndarray, pd.Series))
                captured[name] = copy.deepcopy(value) if mutable else value
            elif name not in BUILT_IN and not hasattr(builtins, name):
                raise undefined_name(factor, name, columns)
    return captured
