"""Find the combinations of coefficients that the fitted rows say nothing of."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.linalg import lower_factor
from ..design import Design

_APART = 1e-6  # Of the columns' ranges. A fitted row is off its own relation only by rounding.
#: Likewise for columns that differ only in the digits that a file kept: what is left of one, and
#: how far a new row must be off.
_NEARLY, _FAR_APART = 1e-5, 1e-3


class Relations(NamedTuple):
    """Linear relations among some columns, which every fitted row obeys."""

    columns: Array  # (k,) Rows of the design's X.
    centre: Array  # (k,)
    spread: Array  # (k,)
    weights: Array  # (relations, k)
    apart: float  # How far off a row must be to break one.

    def broken_by(self, X: Array) -> Array:
        """Mark the columns of X, which is laid out as the design's is, that do not obey."""
        own = X[self.columns] - self.centre[:, None]
        size = 1 + np.abs(self.weights) @ np.abs(own)
        return np.any(np.abs(self.weights @ own) > self.apart * size, axis=0)


def relations_among(
    design: Design, terms: Sequence[int], is_aliased: bool, tolerance: Array
) -> list[Relations]:
    """Look among the terms together, or with too few rows, in each crossing of a factor.

    `tolerance` has each coefficient's tolerance for aliasing.
    """
    if len(design.columns_of(terms)) < design.rows - 1:
        groups = [terms] * is_aliased
    else:
        groups = list(_crossings(design, terms))
    found = []
    for group in groups:
        least = tolerance[design.places_of(group)].max(initial=0)
        found.append(_relations(design, design.columns_of(group), least, max(least, _APART)))
    return [own for own in found if len(own.weights)]


def near_relations(design: Design, columns: Array) -> list[Relations]:
    """Look for those that hold only to about six digits, among fewer columns than rows."""
    found = [_relations(design, columns, _NEARLY, _FAR_APART)] if len(columns) > 1 else []
    return [own for own in found if len(own.weights)]


def _crossings(design: Design, terms: Sequence[int]) -> Iterator[Sequence[int]]:
    for term in terms:
        parts = design.encoding.products[term][-1]
        if len(parts) > 1 and any(part.contrasts is not None for part in parts):
            group = [term]
            for member in group:
                group += [parent for parent in design.parents[member] if parent not in group]
            if len(design.columns_of(group)) < design.rows - 1:
                yield group


def _relations(design: Design, columns: Array, least: float, apart: float) -> Relations:
    centre = design.X[columns].mean(axis=1) * design.has_level
    own = (design.X[columns] - centre[:, None]) * ~design.idle[columns, None]
    spread = np.abs(own).max(axis=1)
    spread[spread == 0] = 1
    directions, sizes, _ = np.linalg.svd(lower_factor(own / spread[:, None]))
    lost = sizes < least * sizes.max(initial=1)
    return Relations(columns, centre, spread, directions[:, lost].T / spread, apart)
