"""Find linear dependencies among the fitted columns, to detect non-estimable predictions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.linalg import lower_factor
from ..design import Design

#: A row violates a relation if it is off by more than this fraction of the columns' ranges. Fitted
#: rows are off only by rounding.
_VIOLATION = 1e-6
#: For columns that are aliased except for rounding in a file: the relative singular value below
#: which they count as aliased, and how far off a new row must then be.
_NEAR_CUTOFF, _NEAR_VIOLATION = 1e-5, 1e-3


class Relations(NamedTuple):
    """Linear relations among some columns, which every fitted row obeys."""

    columns: Array  # (k,) Rows of the design's X.
    centre: Array  # (k,)
    deviation: Array  # (k,) Each column's largest absolute deviation from its centre.
    weights: Array  # (relations, k)
    tolerance: float  # How far off a row must be to violate one.

    def broken_by(self, X: Array) -> Array:
        """Mark the observations that violate a relation. X is (design columns, observations)."""
        centred = X[self.columns] - self.centre[:, None]
        size = 1 + np.abs(self.weights) @ np.abs(centred)
        return np.any(np.abs(self.weights @ centred) > self.tolerance * size, axis=0)


def relations_among(
    design: Design, terms: Sequence[int], is_aliased: bool, tolerance: Array
) -> list[Relations]:
    """Find the linear relations among the columns of `terms`.

    With too few rows to check all the terms together, check each interaction that involves a
    factor, with its lower-order terms. `tolerance` has each column's tolerance for aliasing.
    """
    if len(design.columns_of(terms)) < design.rows - 1:
        groups = [terms] * is_aliased
    else:
        groups = list(_factor_interactions(design, terms))
    found = []
    for group in groups:
        cutoff = tolerance[design.intercept + design.columns_of(group)].max(initial=0)
        found.append(_relations(design, design.columns_of(group), cutoff, max(cutoff, _VIOLATION)))
    return [relations for relations in found if len(relations.weights)]


def near_relations(design: Design, columns: Array) -> list[Relations]:
    """Find relations that hold only to about six digits. There must be fewer columns than rows."""
    found = [_relations(design, columns, _NEAR_CUTOFF, _NEAR_VIOLATION)] if len(columns) > 1 else []
    return [relations for relations in found if len(relations.weights)]


def _factor_interactions(design: Design, terms: Sequence[int]) -> Iterator[Sequence[int]]:
    for term in terms:
        parts = design.encoding.products[term][-1]
        if len(parts) > 1 and any(part.contrasts is not None for part in parts):
            group = [term]
            for member in group:
                group += [parent for parent in design.parents[member] if parent not in group]
            if len(design.columns_of(group)) < design.rows - 1:
                yield group


def _relations(design: Design, columns: Array, cutoff: float, tolerance: float) -> Relations:
    centre = design.X[columns].mean(axis=1) * design.has_constant
    centred = (design.X[columns] - centre[:, None]) * ~design.idle[columns, None]
    scale = np.abs(centred).max(axis=1)
    scale[scale == 0] = 1
    directions, singular_values, _ = np.linalg.svd(lower_factor(centred / scale[:, None]))
    is_null = singular_values < cutoff * singular_values.max(initial=1)
    return Relations(columns, centre, scale, directions[:, is_null].T / scale, tolerance)
