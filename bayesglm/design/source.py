"""The formula, and the data that one model reads."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import listing
from .data.frames import Column, aligned, check_finite, missing_column, numeric, plain, read_column
from .data.gaps import Rows
from .data.spelling import as_among
from .data.text import refuse_misread_text
from .expressions.evaluate import Fitted
from .formula.syntax import Formula, parse
from .formula.tokens import Factor, pieces


@dataclass(frozen=True)
class Source:
    """`columns`, `vectors` and `index` have the rows that are used, and no missing values."""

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
    integers: tuple[str, ...] = ()  # The columns that were given as integers.
    #: The labels of the expressions, such as lags, that read the dropped rows too. `full_columns`
    #: has all the rows of their columns, `gaps` marks the missing ones, and `used` locates `index`.
    read_every_row: tuple[str, ...] = ()
    full_columns: dict[str, Column] = field(default_factory=dict)
    gaps: dict[str, Array] = field(default_factory=dict)
    used: Array | None = None
    positions: Array | None = None  # Of the rows, in the user's table. They are not saved.
    imputes: bool = False  # Whether it was asked to impute, which it then does for new rows too.
    auxiliary: tuple[str, ...] = ()  # Columns that only help to impute.
    #: For each incomplete column, the cells that were not observed. `columns` has one completion.
    imputed: dict[str, Array] = field(default_factory=dict)
    #: If the user gave completed copies: those cells' values, for one copy after another.
    copies: dict[str, Column] = field(default_factory=dict)

    def parse(self) -> Formula:
        """Parse as before there were random terms, which is how format 1 must be read."""
        return parse(self.formula, self.columns, self.dot, is_logical=_always)

    def response_factors(self) -> tuple[Factor, ...]:
        """Parse only the left of the formula, as the right may be huge."""

        def respell(names: Collection[str], text: str) -> str:
            return as_among((self.columns[name] for name in names), text)

        end = next((p.start for p in pieces(self.formula, self.columns) if p.value == "~"), 0)
        return parse(self.formula[:end] + "~ 1", self.columns, (), respell, True, _always).response

    def fitted(self, factor: Factor, repeats: Array | None = None) -> Fitted:
        """Give the rows on which to evaluate an expression."""
        if factor.is_column and self.columns[factor.columns[0]].dtype == float:
            return self._every_column
        if factor.label not in self.read_every_row or self.used is None:
            rows = Rows(self.columns, {}, self.index).only(factor.columns)
            imputed = {name: self.imputed[name] for name in rows.columns if name in self.imputed}
            return Fitted(rows, None, repeats, self.integers, imputed)
        count = len(self.full_columns[factor.columns[0]])
        # A dropped row is never named, so it can borrow a label.
        labels = self.index[np.searchsorted(self.used, np.arange(count)) % len(self.used)]
        used = self.used if len(self.used) < count else None
        rows = Rows(self.full_columns, self.gaps, labels).only(factor.columns)
        return Fitted(rows, used, repeats, self.integers)

    def recomputes(self, factor: Factor) -> bool:
        """Say whether an expression's values change with the imputed cells."""
        reads_imputed = any(name in self.imputed for name in factor.columns)
        return reads_imputed and factor.label not in self.read_every_row

    @cached_property
    def _every_column(self) -> Fitted:
        """Shared by all the plain numeric columns, which may be very many and learn nothing."""
        return Fitted(Rows(self.columns, {}, self.index))

    def rows(self, keep: Array) -> Source:
        return replace(
            self,
            columns={name: values[keep] for name, values in self.columns.items()},
            vectors={role: values[keep] for role, values in self.vectors.items()},
            index=self.index[keep],
            imputed={name: gaps[keep] for name, gaps in self.imputed.items() if gaps[keep].any()},
            copies={
                name: values[np.resize(keep[self.imputed[name]], len(values))]
                for name, values in self.copies.items()
                if self.imputed[name][keep].any()
            },
            used=None if self.used is None else self.used[keep],
            positions=None if self.positions is None else self.positions[keep],
        )

    def without_weightless(self, keep: Array) -> Source:
        if keep.all():
            return self
        if not keep.any():
            raise ValueError("Every row has weight zero or no trials. Check the weights.")
        return replace(self.rows(keep), n_weightless=self.n_weightless + int((~keep).sum()))


def _always(factor: Factor) -> bool:
    return True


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
        label = value if isinstance(value, str) else role
        refuse_misread_text(values[~gaps], label, frame.index[~gaps], role)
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
