"""Estimate the rounding error in each design column, for data stored with few digits."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement, compress
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compile import Array
from ..numerics.rounding import has_all_digits, rounding_errors
from ..numerics.slices import slices
from .design import Design

_INSPECTED_ROWS = 32  # Enough to see how many digits a column has.
_BLOCK_CELLS = 2**16  # Of the columns that are summarised at a time, which stay in cache.
#: The F test for curvature: the most rows and columns, which bound its cost, and its level.
_TESTED_ROWS, _MAX_INPUTS, _CURVED_P_VALUE = 2000, 8, 1e-4


class Precision(NamedTuple):
    """The rounding of the design's columns. Each sequence has one entry for each column."""

    errors: Array  # A bound on its rounding error, over its standard deviation; 0 if exact.
    is_plain: Array  # Whether it is a column of the data, untransformed.
    sources: Sequence[frozenset[str]]  # The rounded columns of the data from which it is made.
    places: Array  # Among the coefficients of the design.
    design: Design

    def only(self, columns: Array) -> Precision:
        sources = [self.sources[column] for column in columns]
        errors, is_plain = self.errors[columns], self.is_plain[columns]
        return Precision(errors, is_plain, sources, self.places[columns], self.design)

    def shares(self, column: int, others: Array) -> bool:
        """Say whether a column is computed from the same rounded data as any of `others`."""
        return any(self.sources[column] & self.sources[other] for other in others)

    def is_curved(self, column: int, others: Array) -> bool:
        """Say whether squares and products of `others` explain what they leave of a column.

        That is so for a square, a product or a log that was computed beforehand, however small
        its curvature. Rounding leaves noise.
        """
        rows = self.places[[*others, column]] - self.design.intercept
        if len(rows := rows[rows >= 0]) > 1 + _MAX_INPUTS:
            return False
        # Repeated rows repeat their rounding. Thinning first could keep only one unit of a panel.
        distinct = np.unique(self.design.X[rows], axis=1)
        *inputs, y = distinct[:, :: 1 + distinct.shape[1] // _TESTED_ROWS]
        inputs = [(x - x.mean()) / (x.std() or 1) for x in inputs]
        linear = np.column_stack([np.ones(len(y)), *inputs])
        squares = (a * b for a, b in combinations_with_replacement(inputs, 2))
        (before, rank), (after, full_rank) = (
            _residual(X, y - y.mean()) for X in (linear, np.column_stack([linear, *squares]))
        )
        if not (rank < full_rank < len(y) and after < before / 2):
            return False
        p_value = special.betainc((len(y) - full_rank) / 2, (full_rank - rank) / 2, after / before)
        return bool(p_value < _CURVED_P_VALUE)


def _residual(X: Array, y: Array) -> tuple[float, int]:
    """Give the residual sum of squares, and the rank."""
    beta, _, rank, _ = np.linalg.lstsq(X, y, rcond=1e-9)
    return float(np.sum((y - X @ beta) ** 2)), int(rank)


def precision_of(design: Design) -> Precision:
    """Describe each coefficient's column. A transform is assumed to keep its input's error."""
    in_data, count = _errors_in_data(design), len(design.names)
    errors, is_plain, sources = np.zeros(count), np.zeros(count, bool), [frozenset[str]()] * count
    for term, products in enumerate(design.encoding.products if in_data else ()):
        factors = [part.factor for part in products[-1] if part.contrasts is None]
        if names := frozenset(n for factor in factors for n in factor.columns if n in in_data):
            first, end = design.intercept + design.starts[term : term + 2]
            errors[first:end] = max(in_data[name] for name in names)
            is_plain[first:end] = len(products[-1]) == 1 and factors[0].is_column
            sources[first:end] = [names] * (end - first)
    return Precision(errors, is_plain, sources, np.arange(count), design)


def _errors_in_data(design: Design) -> dict[str, float]:
    """Bound the error of each rounded data column, as a fraction of its standard deviation."""
    columns = {name: v for name, v in design.source.columns.items() if v.dtype == float}
    step = 1 + design.rows // _INSPECTED_ROWS
    if columns:  # Most columns of wide data can be ruled out from a few rows, which is quicker.
        is_full = has_all_digits(np.array([values[:3] for values in columns.values()]))
        columns = dict(compress(columns.items(), ~is_full))
    if not columns:
        return {}
    inspected = np.array([(*v[::step].tolist(), v.min(), v.max()) for v in columns.values()])
    errors = rounding_errors(inspected)
    columns, errors = dict(compress(columns.items(), errors)), errors[errors != 0]
    vectors = list(columns.values())
    for block in slices(len(vectors), 1 + _BLOCK_CELLS // design.rows):
        spread = np.std(vectors[block], axis=1)
        errors[block] /= np.where(spread, spread, np.inf)
    return dict(zip(columns, errors.tolist(), strict=True))
