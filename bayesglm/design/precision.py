"""Estimate the rounding error in each design column, for data stored with few digits."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from .._compile import Array
from ..numerics.rounding import has_all_digits, rounding_errors
from .design import Design

_INSPECTED_ROWS = 32  # Enough to see how many digits a column has.


class Precision(NamedTuple):
    """The rounding of the design's columns. Each field has one entry for each column."""

    errors: Array  # A bound on its rounding error, over its standard deviation; 0 if exact.
    is_plain: Array  # Whether it is a column of the data, untransformed.
    sources: Sequence[frozenset[str]]  # The rounded columns of the data from which it is made.

    def only(self, columns: Array) -> Precision:
        sources = [self.sources[column] for column in columns]
        return Precision(self.errors[columns], self.is_plain[columns], sources)

    def shares(self, column: int, others: Array) -> bool:
        """Say whether a column is computed from the same rounded data as any of `others`."""
        return any(self.sources[column] & self.sources[other] for other in others)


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
    return Precision(errors, is_plain, sources)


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
    errors = zip(columns.items(), rounding_errors(inspected).tolist(), strict=True)
    return {name: error / (v.std() or np.inf) for (name, v), error in errors if error}
