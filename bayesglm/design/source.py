"""Cut the user's data down to what one model reads: its columns, and their complete rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import check_choice, listing, spelled
from .evaluate import capture
from .frames import (
    Column,
    aligned,
    as_frame,
    check_finite,
    missing_column,
    numeric,
    plain,
    read_column,
)
from .limits import check_size
from .syntax import Formula, columns_of, parse
from .text import refuse_disguised
from .tokens import scan


@dataclass(frozen=True)
class Source:
    """The formula, and the data that it reads."""

    formula: str
    dot: tuple[str, ...]
    columns: dict[str, Column]
    vectors: dict[str, Array]  # The offset, exposure and weights that were given.
    named: dict[str, str]  # Those of them that were given as the name of a column.
    variables: dict[str, Any]  # The caller's functions and constants.
    index: pd.Index
    n_missing: int = 0
    n_weightless: int = 0
    array_columns: tuple[str, ...] = ()  # The order of `exog`, for a model made from arrays.

    def parse(self) -> Formula:
        return parse(self.formula, self.columns, self.dot)

    def rows(self, keep: Array) -> Source:
        return replace(
            self,
            columns={name: values[keep] for name, values in self.columns.items()},
            vectors={role: values[keep] for role, values in self.vectors.items()},
            index=self.index[keep],
        )

    def without_weightless(self, keep: Array) -> Source:
        if keep.all():
            return self
        if not keep.any():
            raise ValueError("Every row has weight zero or no trials. Check the weights.")
        return replace(self.rows(keep), n_weightless=self.n_weightless + int((~keep).sum()))


def read_vector(role: str, value: Any, frame: pd.DataFrame) -> Array:
    """Read an offset, exposure or weights, given by name or by value. NaN marks a gap."""
    if isinstance(value, str):
        if value not in frame.columns:
            raise missing_column(value, frame.columns, f"the data, for {role}")
        values, gaps = read_column(frame, value)
    else:
        value = np.full(len(frame), value) if np.ndim(value) == 0 else value
        values, gaps = plain(aligned(value, frame.index, role), role)
    vector = np.full(len(frame), np.nan)
    if gaps.all():
        return vector
    if values.dtype == object:
        refuse_disguised(
            values[~gaps], value if isinstance(value, str) else role, frame.index[~gaps]
        )
    vector[~gaps] = numeric(values[~gaps], role)
    return vector


def check_vector(role: str, vector: Array, index: pd.Index) -> None:
    check_finite(vector, role, index)
    wrong = vector <= 0 if role == "exposure" else vector < 0
    if role != "offset" and wrong.any():
        raise ValueError(
            f"{role} must be {'positive' if role == 'exposure' else 'zero or more'}, but is "
            f"{vector[wrong][0]:g} at index {listing(index[wrong][:1])}. Correct or drop such rows."
        )


def gather(
    formula: str,
    data: Any,
    given: Mapping[str, Any],
    missing: str,
    scope: Mapping[str, Any],
    array_columns: tuple[str, ...],
) -> tuple[Source, Formula]:
    """Read `formula` against `data`. `scope` holds the caller's variables."""
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string like 'y ~ a + b'; got {type(formula).__name__}.")
    check_choice("missing", missing, ("drop", "raise"))
    frame = as_frame(data)
    given = {role: value for role, value in given.items() if value is not None}
    for role, value in given.items():
        if np.ndim(value) == 0 and not isinstance(value, str) and str(value) in frame.columns:
            given[role] = str(value)
    vectors = {role: read_vector(role, value, frame) for role, value in given.items()}
    dot = _dot(frame, given, vectors)
    outside = _row_variables(formula, frame, scope)
    parsed = parse(formula, {*frame.columns, *outside}, dot)
    for name in columns_of(parsed.mentioned):
        if name not in frame.columns and name not in outside:
            raise missing_column(name, frame.columns)
    variables = capture([*parsed.response, *parsed.factors, *parsed.offsets], scope, frame.columns)
    check_size(len(frame), len(parsed.terms))

    columns, gaps = {}, {}
    for name in parsed.columns:
        if name in outside:
            columns[name], gaps[name] = plain(aligned(outside[name], frame.index, name), name)
        else:
            columns[name], gaps[name] = read_column(frame, name)
    gaps |= {f"{role}=": np.isnan(vector) for role, vector in vectors.items()}
    complete = _complete_rows(gaps, len(frame), missing)
    source = Source(
        formula,
        tuple(name for name in parsed.dot if name in columns),
        columns,
        vectors,
        {role: value for role, value in given.items() if isinstance(value, str)},
        variables,
        frame.index.copy(),
        n_missing=int((~complete).sum()),
        array_columns=array_columns,
    )
    if not complete.all():
        source = source.rows(complete)
    weighty = np.ones(len(source.index), dtype=bool)
    for role, vector in source.vectors.items():
        check_vector(role, vector, source.index)
        if role.endswith("weights"):
            weighty &= vector > 0
    return source.without_weightless(weighty), parsed


def _dot(frame: pd.DataFrame, given: Mapping[str, Any], vectors: Mapping[str, Array]) -> list[str]:
    """List the columns that are not in use as weights or the like, by name or as a Series."""
    taken = {value for value in given.values() if isinstance(value, str)}
    for role, value in given.items():
        if isinstance(value, pd.Series) and (name := str(value.name)) in frame.columns:
            if pd.Series(read_column(frame, name)[0]).equals(pd.Series(vectors[role])):
                taken.add(name)
    return [name for name in frame.columns if name not in taken]


def _row_variables(formula: str, frame: pd.DataFrame, scope: Mapping[str, Any]) -> dict[str, Any]:
    """Find the caller's arrays that the formula uses as columns. They then count as data."""
    tokens, found = scan(formula), {}
    for before, token in zip([None, *tokens], tokens, strict=False):
        if token.kind != "name" or token.text in frame.columns:
            continue
        value = scope.get(token.text)
        is_argument = before is not None and before.text == "="
        if isinstance(value, (pd.Series, np.ndarray, pd.Categorical, list)) and not is_argument:
            if getattr(value, "ndim", 1) == 1 and len(value) == len(frame):
                found[token.text] = value
    return found


def _complete_rows(gaps: Mapping[str, Array], rows: int, missing: str) -> Array:
    if rows == 0:
        raise ValueError("The data has no rows. Check how it was read or filtered.")
    complete, counts = np.ones(rows, dtype=bool), {}
    for name, gap in gaps.items():
        if count := int(gap.sum()):
            complete &= ~gap
            counts[name] = count
        if count == rows:
            raise ValueError(
                f"Column {name!r} is empty: every value is missing. Fill it, or leave it out "
                f"('y ~ . - {spelled(name)}')."
            )
    worst = listing(sorted(counts, key=lambda name: -counts[name]))
    if counts and missing == "raise":
        raise ValueError(
            f"{int((~complete).sum()):,} row(s) have missing values, in {worst}. Fill them, or "
            "use missing='drop'."
        )
    if not complete.any():
        raise ValueError(f"No row is complete. Leave out or fill some of {worst}.")
    return complete
