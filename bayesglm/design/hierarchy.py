"""The parents of terms: the largest other terms that each one contains."""

from __future__ import annotations

import ast
import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cache

from .syntax import Term
from .tokens import Factor

_Powers = frozenset[tuple[Factor, int]]


def _as_power(factor: Factor) -> tuple[Factor, int]:
    """Read I(x**3) as three of x."""
    if not factor.calls("I"):
        return factor, 1
    call = factor.tree()
    assert isinstance(call, ast.Call)
    if len(call.args) != 1:
        return factor, 1
    inner, degree = call.args[0], 1
    if isinstance(inner, ast.BinOp) and isinstance(inner.op, ast.Pow):
        power = inner.right.value if isinstance(inner.right, ast.Constant) else None
        if isinstance(power, (int, float)) and power >= 1 and float(power).is_integer():
            inner, degree = inner.left, int(power)
    return Factor(ast.unparse(inner), factor.columns, ""), degree


def parents(terms: Sequence[Term]) -> list[tuple[int, ...]]:
    """List, for each term, the positions of its parents."""

    @cache
    def atom(factor: Factor) -> tuple[Factor, int]:
        base, degree = _as_power(factor)
        if base is factor and not factor.is_column:
            base = Factor(ast.unparse(factor.tree()), factor.columns, "")
        return base, degree

    powers: list[Counter[Factor]] = []
    where: dict[_Powers, list[int]] = {}
    for position, term in enumerate(terms):
        powers.append(Counter())
        for base, degree in map(atom, term):
            powers[-1][base] += degree
        where.setdefault(frozenset(powers[-1].items()), []).append(position)

    def contained(whole: Counter[Factor]) -> list[int]:
        if math.prod(degree + 1 for degree in whole.values()) > max(len(terms), 16):
            return [i for i, other in enumerate(powers) if other < whole]
        choices = itertools.product(*(range(degree + 1) for degree in whole.values()))
        keys = [frozenset((f, d) for f, d in zip(whole, c, strict=True) if d) for c in choices]
        return [i for key in keys[1:-1] for i in where.get(key, ())]

    below = [contained(whole) for whole in powers]
    return [tuple(sorted(set(own).difference(*(below[i] for i in own)))) for own in below]
