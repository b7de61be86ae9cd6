"""Run the Python code of factors."""

from __future__ import annotations

import ast
import builtins
import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from .._compile import Array
from .frames import Column, missing_column
from .limits import TooLarge
from .text import refuse_disguised
from .tokens import Factor, placeholder
from .transforms import BUILT_IN, RESERVED


def free_names(factor: Factor) -> set[str]:
    """Find the names in a factor that are neither columns nor bound within it."""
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
    home = str(getattr(value, "__module__", "")).split(".")[0]
    ours = home in ("math", "numpy", "patsy") or isinstance(value, np.ufunc)
    return name not in RESERVED and callable(value) and not ours


def capture(
    factors: Iterable[Factor], scope: Mapping[str, Any], columns: Iterable[str]
) -> dict[str, Any]:
    """Take the caller's variables that the factors use, as they are now."""
    captured = {}
    for factor in factors:
        for name in sorted(free_names(factor)):
            called = f"{name}(" in factor.code or f"{name}." in factor.code
            if name in scope and (
                name not in BUILT_IN or not called or _replaces_built_in(name, scope[name])
            ):
                value = scope[name]
                if isinstance(value, pd.DataFrame):
                    raise ValueError(
                        f"{factor.label!r} reaches into the frame {name!r}, which new rows "
                        "could not replace. Pass it as data= and name its columns directly."
                    )
                mutable = isinstance(value, (list, dict, set, np.ndarray, pd.Series))
                captured[name] = copy.deepcopy(value) if mutable else value
            elif name not in BUILT_IN and not hasattr(builtins, name):
                if f"{name}(" in factor.code:
                    raise ValueError(
                        f"{factor.label!r} calls {name}(), which is not defined. Define it "
                        f"before the call, or use one of: {', '.join(BUILT_IN)}."
                    )
                raise missing_column(name, columns)
    return captured


def inputs_of(
    factor: Factor, columns: Mapping[str, Column], repeats: Array | None = None
) -> dict[str, pd.Series]:
    """Copy a factor's columns, under the names that its code has for them."""
    inputs = {}
    for position, name in enumerate(factor.columns):
        values = columns[name] if repeats is None else columns[name].repeat(repeats)
        inputs[placeholder(position)] = pd.Series(values, dtype=values.dtype, copy=True)
    return inputs


class Expression:
    """A factor, with what its transforms (means, knots) learnt from the fitted rows."""

    def __init__(
        self,
        factor: Factor,
        variables: Mapping[str, Any],
        columns: Mapping[str, Column],
        index: pd.Index,
        repeats: Array | None = None,
    ) -> None:
        self.factor = factor
        self._arguments = factor, variables, columns, index, repeats
        if factor.is_column:
            return
        self._code = patsy.EvalFactor(factor.code)
        self._state: dict[str, Any] = {}
        environment = patsy.EvalEnvironment([dict(variables), BUILT_IN])
        try:
            for number in range(self._code.memorize_passes_needed(self._state, environment)):
                inputs = inputs_of(factor, columns, repeats)
                with np.errstate(all="ignore"):
                    self._code.memorize_chunk(self._state, number, inputs)
                    self._code.memorize_finish(self._state, number)
        except Exception as error:
            raise self._failure(error, columns, index) from error

    def __reduce__(self) -> tuple[Any, ...]:
        return Expression, self._arguments  # patsy's state cannot be pickled.

    def __call__(self, columns: Mapping[str, Column], index: pd.Index) -> Any:
        if self.factor.is_column:
            return columns[self.factor.columns[0]]
        try:
            with np.errstate(all="ignore"):  # The NaN is reported later, with its row.
                return self._code.eval(self._state, inputs_of(self.factor, columns))
        except Exception as error:
            raise self._failure(error, columns, index) from error

    def _failure(
        self, error: Exception, columns: Mapping[str, Column], index: pd.Index
    ) -> Exception:
        cause = error.__cause__ or error
        if isinstance(cause, MemoryError):
            return MemoryError(f"Evaluating {self.factor.label!r} ran out of memory. {cause}")
        if isinstance(cause, TooLarge):
            return TooLarge(f"{self.factor.label!r} is too large. {cause}")
        for name in self.factor.columns:
            if columns[name].dtype == object:
                refuse_disguised(columns[name], name, index)
        return ValueError(
            f"{self.factor.label!r} could not be evaluated ({type(cause).__name__}: {cause}). "
            "Check its arguments and the values in its columns."
        )
