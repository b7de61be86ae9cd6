"""How much of each column of the design was lost when the data were stored."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compile import Array
from ..numerics.rounding import has_all_digits, rounding_errors
from .design import Design

_SAMPLED_ROWS = 32  # Enough to see how many digits a column has.


class Precision(NamedTuple):
    """Each has an entry for every column."""

    errors: Array  # The most that rounding can have changed it, as a share of its sd; or 0.
    is_plain: Array  # Whether it is a column of the data, untransformed.
    sources: Sequence[frozenset[str]]  # The rounded columns of the data from which it is made.

    def only(self, columns: Array) -> Precision:
        sources = [self.sources[column] for column in columns]
        return Precision(self.errors[columns], self.is_plain[columns], sources)

    def shares(self, column: int, others: Array) -> bool:
        """Say whether a column is made from the same rounded numbers as some others."""
        return any(self.sources[column] & self.sources[other] for other in others)


def precision_of(design: Design) -> Precision:
    """Describe every coefficient's column. A transform is taken to keep its input's error."""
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
    """Give the error of each rounded column of the data, over its standard deviation."""
    columns = {name: v for name, v in design.source.columns.items() if v.dtype == float}
    step = 1 + design.rows // _SAMPLED_ROWS
    if columns:  # Most columns of wide data can be ruled out from a few rows, which is quicker.
        is_full = has_all_digits(np.array([values[:3] for values in columns.values()]))
        columns = dict(
            item for item, full in zip(columns.items(), is_full, strict=True) if not full
        )
    if not columns:
        return {}
    samples = np.array([(*v[::step].tolist(), v.min(), v.max()) for v in columns.values()])
    errors = zip(columns.items(), rounding_errors(samples).tolist(), strict=True)
    return {name: error / (v.std() or np.inf) for (name, v), error in errors if error}
