"""Encode rows to predict, exactly as the fitted rows were."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._compile import Array
from ..families import check_exposure
from .arrays import new_frame
from .design import Design
from .frames import Column, check_finite, missing_column, read_column
from .source import check_vector, read_vector
from .syntax import columns_of
from .variables import Variable

_CHUNK_CELLS = 2**20


class Chunk(NamedTuple):
    """Some complete rows: their positions, their design (by column, intercept first), and so on."""

    positions: Array
    X: Array
    offset: Array
    weights: Array


class NewRows:
    """Rows to predict, or with `exog=None` the fitted rows. The design is built in chunks."""

    def __init__(
        self, design: Design, exog: Any, given: Mapping[str, Any], transform: bool = True
    ) -> None:
        self.design, self.fitted = design, exog is None
        self.matrix = design.X if exog is None else None  # The design, if it is at hand.
        source = design.source
        variables = [*design.variables.values(), *design.offsets]
        if exog is None:
            frame = pd.DataFrame(index=source.index)
            self.columns, self.vectors = source.columns, dict(source.vectors)
            self.complete = np.ones(len(frame), dtype=bool)
        elif not transform:
            frame = self._read_matrix(exog)
        else:
            frame = new_frame(exog, source.array_columns)
            self.columns, self.vectors = {}, {}
            self.complete = np.ones(len(frame), dtype=bool)
            for name in columns_of(variable.expression.factor for variable in variables):
                if name not in frame.columns:
                    raise missing_column(name, frame.columns, "the rows to predict")
                self.columns[name], gaps = read_column(frame, name)
                self.complete &= ~gaps
            for variable in variables:
                _refuse_pooled(variable, source.columns, source.index)
        self.index = frame.index
        for role, value in given.items():
            self._read_vector(role, value, frame)

    def _read_matrix(self, exog: Any) -> pd.DataFrame:
        names = self.design.names
        frame = exog if isinstance(exog, pd.DataFrame) else pd.DataFrame(np.atleast_2d(exog))
        matrix = (frame[names] if set(frame.columns) == set(names) else frame).to_numpy(float).T
        if len(matrix) != len(names) or (matrix[0] != 1).any() or self.design.offsets:
            raise ValueError(
                f"With transform=False, exog must be the design: {len(names)} columns in the "
                "order of params, the first all ones, for a formula with no offset()."
            )
        self.matrix, self.columns, self.vectors = matrix[1:], {}, {}
        self.complete = ~np.isnan(matrix).any(axis=0)
        return pd.DataFrame(index=frame.index)

    def _read_vector(self, role: str, value: Any, frame: pd.DataFrame) -> None:
        design, source = self.design, self.design.source
        if value is None and not self.fitted:
            value = source.named.get(role)
            if role == "var_weights":
                value = value if value in frame.columns else None
            elif value is None and role in source.vectors:
                raise ValueError(
                    f"The model was fitted with {role}= given by value, so the new rows need "
                    f"theirs too. Pass {role}=."
                )
        if value is None:
            return
        if role == "exposure":
            check_exposure(design.family)
        if role == "offset" and design.offsets and role not in source.vectors:
            raise ValueError(
                "The formula's offset() is computed from the new rows, and offset= would add to "
                "it. Change its column instead."
            )
        vector = read_vector(role, value, frame)
        known = ~np.isnan(vector)
        check_vector(role, vector[known], frame.index[known])
        self.vectors[role] = vector
        if role != "var_weights":
            self.complete &= known

    def chunks(self) -> Iterator[Chunk]:
        design, rows = self.design, np.flatnonzero(self.complete)
        size = max(1, _CHUNK_CELLS // len(design.names))
        if self.matrix is not None:
            offsets = design.total_offset(None, self.index, self.vectors)
        for start in range(0, len(rows), size):
            part = rows[start : start + size]
            vectors = {role: vector[part] for role, vector in self.vectors.items()}
            X = np.ones((len(design.names), len(part)))
            index = self.index[part]
            if self.matrix is not None:
                X[1:] = self.matrix[:, part]
                offset = offsets[part]
            else:
                columns = {name: values[part] for name, values in self.columns.items()}
                values = {f: v.encode(columns, index) for f, v in design.variables.items()}
                X[1:] = design.encoding.columns(values, len(part))
                offset = design.total_offset(columns, index, vectors)
            check_finite(X.T, "the design", index)
            yield Chunk(part, X, offset, vectors.get("var_weights", np.ones(len(part))))


def _refuse_pooled(variable: Variable, columns: Mapping[str, Column], index: pd.Index) -> None:
    """Refuse a factor such as I(x - x.mean()), whose value in a row depends on the other rows."""
    factor = variable.expression.factor
    if factor.is_column:
        return
    whole = variable.values
    for rows in ([0], [len(index) - 1], np.arange(0, len(index), 2)[:1000][::-1]):
        try:
            alone = variable.encode({c: columns[c][rows] for c in factor.columns}, index[rows])
        except ValueError:
            alone = None
        if alone is None or not np.allclose(alone, whole[rows], 1e-9, 1e-12 * np.abs(whole).max()):
            raise ValueError(
                f"{factor.label!r} depends on which rows it is given, so it would mean something "
                "else on new ones. Refit with center(), scale() or fixed constants."
            )
