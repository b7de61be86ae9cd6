"""Find each term's parents: the largest other terms that it contains, as a and b for a:b."""

from __future__ import annotations

import ast
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any

from .syntax import Term
from .tokens import Factor

_Base = tuple[Any, ...]  # Equal for two spellings of one expression.
_Powers = frozenset[tuple[_Base, int]]


def _flattened(tree: ast.AST) -> tuple[Any, ...]:
    """Flatten a syntax tree for comparison. ast.dump would overflow the stack on a long sum."""

    def describe(value: Any) -> Any:
        if isinstance(value, list):
            return len(value)
        return None if isinstance(value, ast.AST) else repr(value)

    return tuple(
        (type(node), *(describe(value) for _, value in ast.iter_fields(node)))
        for node in ast.walk(tree)
    )


_COLUMN = _flattened(Factor.of_column("").tree())


def _as_power(factor: Factor) -> tuple[_Base, int]:
    """Give an expression's base and degree: x and 3 for I(x**3), and itself and 1 by default."""
    if factor.is_column:
        return (factor.columns,), 1
    tree, degree = factor.tree(), 1
    if factor.calls("I") and isinstance(tree, ast.Call) and len(tree.args) == 1:
        tree = tree.args[0]
        if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Pow):
            power = tree.right.value if isinstance(tree.right, ast.Constant) else None
            if isinstance(power, (int, float)) and power >= 1 and float(power).is_integer():
                tree, degree = tree.left, int(power)
    shape = _flattened(tree)
    return (factor.columns, *(() if shape == _COLUMN else shape)), degree


def parents(terms: Sequence[Term]) -> list[tuple[int, ...]]:
    """List, for each term, the positions of its parents."""
    if all(len(term) == 1 and term[0].is_column for term in terms):
        return [()] * len(terms)
    as_power = cache(_as_power)
    powers: list[Counter[_Base]] = []
    positions: dict[_Powers, list[int]] = {}
    for position, term in enumerate(terms):
        powers.append(Counter())
        for base, degree in map(as_power, term):
            powers[-1][base] += degree
        positions.setdefault(frozenset(powers[-1].items()), []).append(position)

    def contained(degrees: Counter[_Base]) -> list[int]:
        if math.prod(degree + 1 for degree in degrees.values()) > max(len(terms), 16):
            return [i for i, other in enumerate(powers) if other < degrees]
        choices = itertools.product(*(range(degree + 1) for degree in degrees.values()))
        keys = [frozenset((f, d) for f, d in zip(degrees, c, strict=True) if d) for c in choices]
        return [i for key in keys[1:-1] for i in positions.get(key, ())]

    lower = [contained(degrees) for degrees in powers]
    return [tuple(sorted(set(found).difference(*(lower[i] for i in found)))) for found in lower]
