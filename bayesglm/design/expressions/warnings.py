"""Warn of an operation that runs, but may not do what the user intended."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning, ValueWarning

from ..._messages import Notice, did_you_mean, listing
from ..data.declared import DeclaredFactor
from ..data.text import is_date
from ..formula.tokens import bar_message, scan
from .steps import Kind, Step


def kind_of(data: Any) -> str:
    """Name the type of a column's values, for messages. Give "" for anything but a column."""
    dtype = getattr(data, "dtype", None)
    if isinstance(data, DeclaredFactor):
        return "declared"
    if isinstance(dtype, pd.CategoricalDtype):
        return "ordered" if dtype.ordered else "category"
    if dtype is None or not np.ndim(data):
        return ""
    kinds = {"b": "boolean", "O": "text", "U": "text", "M": "date", "m": "duration"}
    return kinds.get(getattr(dtype, "kind", ""), "number")


def bracket_advice(step: Step) -> str | None:
    """If & or | binds before a comparison, as in a > 0 & b > 0, advise where to add brackets."""
    if not isinstance(step.node, ast.Compare):
        return None
    text, depth, cuts = step.text, 0, []
    for token in scan(text):
        depth += (token.text in ("(", "[")) - (token.text in (")", "]"))
        cuts += [token.start] * (depth == 0 and token.text in ("&", "|"))
    if not cuts:
        return None
    sides = [text[a + 1 : b].strip() for a, b in pairwise([-1, *cuts, len(text)])]
    first, *rest = [side if side.isidentifier() else f"({side})" for side in sides]
    joined = first + "".join(f" {text[at]} {side}" for at, side in zip(cuts, rest, strict=True))
    return f"Python evaluates & and | before the comparisons in {text}. Write {joined}."


def pitfalls(step: Step, operands: Sequence[Any]) -> Iterator[Notice]:
    """Warn of code that runs, but means something else in Python than in R."""
    label, kinds = step.factor.label, [kind_of(data) for data in operands]
    if step.name == "bitwise_or" and step.parent is None and kinds != ["boolean", "boolean"]:
        is_continuous = kinds[1] == "number" and bool((np.asarray(operands[1]) % 1).any())
        raise ValueError(bar_message("" if is_continuous else step.operands[1].text))
    if step.name == "te" and step.kind is Kind.STATEFUL and max(map(np.ndim, operands)) < 2:
        yield Notice(
            f"{step.text} is only the product of its columns, not a tensor smooth as in mgcv. For "
            "a smooth surface write te(cr(x, df=4), cr(z, df=4)).",
            SpecificationWarning,
        )
    if step.name == "add" and isinstance(step.node, ast.BinOp) and kinds == ["boolean", "boolean"]:
        if step.operands[0].name != "add":  # Warn only once for a + b + c.
            yield Notice(
                f"In {label!r}, Python reads + between two booleans as 'or'. To count them, as R "
                f"does, write 1 * {step.text}. For 'or', write |.",
                SpecificationWarning,
            )
    if advice := bracket_advice(step):
        yield Notice(advice, SpecificationWarning)
    comparisons = {type(op) for op in getattr(step.node, "ops", ())}
    is_inequality = comparisons & {ast.Lt, ast.LtE, ast.Gt, ast.GtE}
    words = (data for data in operands if isinstance(data, str))
    if is_inequality and "text" in kinds and not all(map(is_date, words)):
        yield Notice(
            f"{step.text} compares text in alphabetical order. List the levels that you mean with "
            ".isin([...]), or make the column an ordered pandas.Categorical.",
            SpecificationWarning,
        )
    if comparisons & {ast.Eq, ast.NotEq}:
        yield from _about_absent_level(step, operands)


def _about_absent_level(step: Step, operands: Sequence[Any]) -> Iterator[Notice]:
    for column, level in (operands[:2], operands[1::-1]):
        if isinstance(level, str) and kind_of(column) in ("text", "category", "ordered"):
            if level not in (levels := list(pd.unique(np.ravel(column)))):
                hint = did_you_mean(level, map(str, levels))
                hint = hint or f" The levels are {listing(levels)}."
                yield Notice(f"In {step.text}, no row has {level!r}.{hint}", SpecificationWarning)


def extrapolation(step: Step, labels: pd.Index) -> Iterator[Notice]:
    if len(labels):
        yield Notice(
            f"{step.text} is extrapolated beyond its boundary knots in {len(labels):,} row(s), "
            f"first at index {listing(labels[:1])}. Polynomial extrapolation can be far off; ns() "
            "extrapolates linearly.",
            ValueWarning,
        )
