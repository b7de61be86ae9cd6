"""Predict the probability of each class, a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array, expect
from ..._messages import check_choice, listing, warn
from ...design.newdata.new_rows import Chunk, NewRows
from ...families.coefficients import ClassCoefficients
from ...search.run import Options
from ..prediction import CELL_SECONDS, labelled_rows, split
from ..tabulated import TabulatedPredictions
from .draws import ClassDraws

_COMPLETIONS = 32  # Of an incomplete row. Each goes with a share of the draws.
_CELLS = 2**18  # Draws times classes times rows at a time, which stay in the processor's cache.

_Values = Callable[[ClassDraws, Chunk], Array]


@dataclass(frozen=True)
class ClassPredictor:
    """`draws` is lazy, as the mean of a linear predictor needs none."""

    rows: NewRows
    model: ClassCoefficients
    which: str
    linear: Callable[[Chunk], Array]  # Gives the posterior means, as (predictors, rows).
    draws: Callable[[], ClassDraws]
    options: Options
    has_observations = False

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("mean", "linear"))

    def _pieces(
        self, values: _Values, reduce: Callable[[Array], Array] = np.asarray
    ) -> Iterator[tuple[Array, Array]]:
        """Give some rows' positions, and their `values` as (draws, any, rows) after `reduce`."""
        draws, rows = self.draws(), self.rows
        size = len(draws.beta) * len(self.model.classes)
        expect(len(rows.index) * size * CELL_SECONDS * (draws.groups is not None))

        def piece(chunks: tuple[Chunk, ...]) -> tuple[Array, Array]:
            ends = np.linspace(0, len(draws.beta), len(chunks) + 1).astype(int)
            shares = (draws.take(part) for part in map(slice, ends, ends[1:]))
            return chunks[0].positions, reduce(np.concatenate(list(map(values, shares, chunks))))

        with self.options.local_schedule() as schedule:
            yield from schedule.map(piece, zip(split(rows.chunks(~rows.is_imputed), size, _CELLS)))
            if rows.is_imputed.any():
                each = (v.chunks(rows.is_imputed) for v in rows.variants(_COMPLETIONS))
                completed = zip(*(split(chunks, size, _CELLS) for chunks in each), strict=True)
                yield from schedule.map(piece, completed)

    def mean(self) -> Array:
        """Give (rows, classes or predictors)."""
        rows, is_linear = self.rows, self.which == "linear"
        out = np.zeros(
            (len(rows.index), self.model.per_column if is_linear else len(self.model.classes))
        )
        if is_linear:
            count = _COMPLETIONS if rows.is_imputed.any() else 1
            for chunk in (chunk for variant in rows.variants(count) for chunk in variant.chunks()):
                out[chunk.positions] += self.linear(chunk).T / count
        else:
            values = partial(ClassDraws.probabilities, averages=True)
            for positions, means in self._pieces(values, lambda draws: draws.mean(axis=0)):
                out[positions] = means.T
        out[~rows.complete] = np.nan
        warn(rows.notices)
        return out

    def predicted(self) -> pd.DataFrame | pd.Series:
        columns = self.model.linear_labels if self.which == "linear" else self.model.classes
        if columns is None:
            return pd.Series(self.mean()[:, 0], self.rows.index)
        return pd.DataFrame(self.mean(), self.rows.index, columns)

    def with_uncertainty(self, labels: Any) -> TabulatedPredictions:
        values: _Values = ClassDraws.linear if self.which == "linear" else ClassDraws.probabilities
        mean = self.predicted().set_axis(labelled_rows(self.rows, labels))
        return TabulatedPredictions(mean, partial(self._pieces, values))

    def log_score(self) -> Array:
        rows, out = self.rows, np.full(len(self.rows.index), np.nan)
        known = np.flatnonzero(rows.complete)
        y = rows.response(known).y if len(known) else np.zeros(0)
        if (is_new := np.isnan(y)).any() and rows.unseen != "nan":
            raise ValueError(
                f"The row(s) at index {listing(rows.index[known[is_new]], 5)} have a class that is "
                f"not among the model's: {listing(self.model.classes)}. Remove those rows, or pass "
                "unseen='nan'."
            )
        known, y = known[~is_new], y[~is_new].astype(np.int64)
        out[known] = np.log(np.maximum(self.mean()[known, y], np.finfo(float).tiny))
        return out
