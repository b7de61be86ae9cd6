"""Decide whether a formula that came from a file may be evaluated.

Only what is listed here passes: anything that Python gains later is refused by default.
"""

from __future__ import annotations

import ast
from collections.abc import Collection

import numpy as np

from .tokens import Factor, placeholder
from .transforms import BUILT_IN

_NUMPY = {name for name, value in vars(np).items() if isinstance(value, np.ufunc)}
_NUMPY |= {"where", "clip", "round", "around", "isin", "nan_to_num", "sinc", "pi", "e", "inf"}
_METHODS = {"abs", "astype", "between", "clip", "isin", "round"}
_TYPES = {"bool", "float", "int", "str"}
_PLAIN = (ast.Constant, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare, ast.BinOp)
_GLUE = (ast.keyword, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)


def untrusted_part(factor: Factor, values: Collection[str], own: Collection[str]) -> str | None:
    """Name the first part of `factor` that is not allowed, if there is one.

    `values` are stored constants. `own` are names that the caller vouches for, with their
    public attributes.
    """
    if factor.is_column:
        return None
    columns = {placeholder(i): name for i, name in enumerate(factor.columns)}
    pending: list[ast.AST] = [factor.tree()]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Attribute):
            root = node.value.id if isinstance(node.value, ast.Name) else ""
            allowed = node.attr in (_NUMPY if root == "np" else _METHODS)
            if not allowed and (root not in own or node.attr.startswith("_")):
                return f"{columns.get(root, root)}.{node.attr}"
        elif isinstance(node, ast.Name):
            if not any(node.id in names for names in (columns, values, own, BUILT_IN, _TYPES)):
                return node.id
        elif isinstance(node, ast.Call):
            if not isinstance(node.func, (ast.Name, ast.Attribute)):
                return "a call of a computed function"
        elif not isinstance(node, _PLAIN + _GLUE):
            return f"Python's {type(node).__name__}"
        elif isinstance(node, ast.BinOp) and _may_explode(node, columns):
            return "a huge constant"
        pending.extend(ast.iter_child_nodes(node))
    return None


def _may_explode(node: ast.BinOp, columns: Collection[str]) -> bool:
    """Spot 9**9**9 and [0] * 10**10, which would hang rather than fail."""
    sides = (node.left, node.right)
    if isinstance(node.op, ast.Mult):
        return any(
            isinstance(side, (ast.List, ast.Tuple))
            or (isinstance(side, ast.Constant) and isinstance(side.value, str))
            for side in sides
        )
    if not isinstance(node.op, (ast.Pow, ast.LShift)):
        return False
    if any(isinstance(part, ast.Name) and part.id in columns for part in ast.walk(node)):
        return False
    inner = [part for side in sides for part in ast.walk(side)]
    return any(isinstance(part, (ast.Pow, ast.LShift)) for part in inner) or any(
        isinstance(part, ast.Constant) and isinstance(part.value, int) and part.value > 1000
        for part in ast.walk(node.right)
    )
