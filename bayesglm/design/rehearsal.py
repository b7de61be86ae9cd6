"""Evaluate a file's expression one step at a time, and stop before a step that would not end.

`trust` decides which operations may appear. Some of those are still unbounded: Python's integers
and strings grow without limit, and arrays broadcast. No reading of the syntax can tell, as the
operands may be computed or stored, so each step's real operands are checked before it runs.
"""

from __future__ import annotations

import ast
import math
import numbers
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from .evaluate import inputs_of
from .frames import Column
from .limits import MAX_CELLS, MAX_LEVELS
from .tokens import Factor
from .transforms import BUILT_IN
from .trust import TYPES, Untrusted

_MAX_LENGTH = 10_000  # The bits of one integer, or the characters of one text.
_UFUNC_OF = {
    ast.Pow: "power",
    ast.LShift: "left_shift",
    ast.Mult: "multiply",
    ast.MatMult: "matmul",
    ast.Mod: "remainder",
}
_CONTRACTIONS = ("matmul", "matvec", "vecmat", "vecdot")
#: The place of the dtype among the arguments.
_DTYPE_AT = {"astype": 0, "array": 1, "asarray": 1}
#: Functions whose work grows with a number that they are given: bins, or digits.
_MOST_COUNT = {"cut": MAX_LEVELS, "qcut": MAX_LEVELS, "round": _MAX_LENGTH, "around": _MAX_LENGTH}


class _Steps(ast.NodeTransformer):
    """Holds the values of the nodes done so far, and puts their names in their place."""

    def __init__(self) -> None:
        self.values: dict[str, Any] = {}

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.expr):
            return ast.Name(f"_{id(node)}", ast.Load())
        return self.generic_visit(node)

    def __getitem__(self, node: ast.AST) -> Any:
        return self.values[f"_{id(node)}"]

    def run(self, node: ast.expr, scope: dict[str, Any]) -> None:
        children = [f"_{id(child)}" for child in ast.iter_child_nodes(node)]
        step = ast.fix_missing_locations(ast.Expression(self.generic_visit(node)))  # type: ignore[arg-type]
        self.values[f"_{id(node)}"] = eval(compile(step, "<file>", "eval"), scope, self.values)
        for child in children:
            self.values.pop(child, None)


def rehearse(factor: Factor, variables: Mapping[str, Any], columns: Mapping[str, Column]) -> None:
    """Raise `Untrusted` if a factor, whose syntax is trusted, would hang or exhaust memory."""
    if factor.is_column:
        return
    scope = {**TYPES, **BUILT_IN, **variables, **inputs_of(factor, columns), "__builtins__": {}}
    nodes = [node for node in ast.walk(factor.tree()) if isinstance(node, ast.expr)]
    steps = _Steps()
    with np.errstate(all="ignore"):
        for node in reversed(nodes):  # Operands come first.
            if _explodes(*_operation(node, steps)):
                raise Untrusted(f"{factor.label!r} would compute something huge, as no fit does.")
            if node is not nodes[0]:
                steps.run(node, scope)


def _operation(node: ast.expr, steps: _Steps) -> tuple[str, list[Any], dict[Any, Any]]:
    """Give a step's name, as NumPy has it, with its arguments and keywords."""
    if isinstance(node, ast.BinOp):
        return _UFUNC_OF.get(type(node.op), ""), [steps[node.left], steps[node.right]], {}
    if isinstance(node, ast.Compare):
        return "", [steps[side] for side in (node.left, *node.comparators)], {}
    if isinstance(node, ast.Call):
        keywords = {keyword.arg: steps[keyword.value] for keyword in node.keywords}
        name = getattr(steps[node.func], "__name__", "")
        return name, [steps[argument] for argument in node.args], keywords
    return "", [], {}


def _explodes(name: str, arguments: list[Any], keywords: dict[Any, Any]) -> bool:
    if None in keywords or keywords.keys() & {"signature", "sig"}:  # These could hide a dtype.
        return True
    dtype = arguments[_DTYPE_AT[name] :][:1] if name in _DTYPE_AT else []
    if any(map(_is_wide, [keywords.get("dtype"), *dtype])):
        return True
    if name in _MOST_COUNT:
        counts = [x for x in [*arguments[1:], *keywords.values()] if isinstance(x, numbers.Real)]
        return _largest(counts) > _MOST_COUNT[name]
    if name == "square":
        name, arguments = "power", [*arguments[:1], 2]
    if _cells(name, [*arguments, *keywords.values()]) > MAX_CELLS:
        return True
    return len(arguments) > 1 and _length(name, *arguments[:2]) > _MAX_LENGTH


def _is_wide(dtype: Any) -> bool:
    with suppress(TypeError):  # One of pandas' own.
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
            # A list repeats when it meets an integer, and is an array when it meets anything else.
            as_met = repeated if isinstance(times, numbers.Integral) else np.asarray(repeated)
            if longest := _longest(as_met):
                return longest * _largest(times)
    if name == "remainder" and _longest(np.asarray(left)):
        return math.inf  # Formatting, whose width is inside the text.
    if name in ("power", "left_shift") and not any(map(_is_real, (left, right))):
        bits = math.log2(max(_largest(left), 1)) if name == "power" else 1
        return bits * _largest(right)
    return 0


def _is_real(value: Any) -> bool:
    """Floats overflow at once, where integers would grow."""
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
