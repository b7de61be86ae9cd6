"""The fitter of an ordinal response, in the rows that `families.ordinal` describes."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..._compile import Array, Bound
from ...families.links import LOGIT, PROBIT
from ...families.ordinal import Ordinal, OrdinalCoefficients
from ...numerics.linalg import lower_factor
from ..base import Standardised
from ..newton.firth import fit_firth_by_differences
from ..newton.fitter import Prepared
from ..newton.glm import GLMFitter, merge_repeats, padded, pooling_keys
from ..newton.solver import Kind, Likelihood
from ..objective import IndependentRows, sum_over_rows
from .wide_gaps import Thresholds, Widened, with_wide_gaps

#: The prior centres a column on the intercept, but not on the thresholds. So under its weights the
#: rows of the gaps are this much heavier than the rest, which leaves nothing to project out.
_HEAVY_GAP = 1e12
_LEAST_WIDTHS = {LOGIT: 4.0, PROBIT: 4 / math.sqrt(math.pi)}  # The integral of 4 F (1 - F).


class OrdinalFitter(GLMFitter):
    """Its base model has a column for each threshold after the first, following the intercept."""

    has_extreme_rows = True

    def __init__(self, given: Standardised) -> None:
        coefficients, layout = given.design.coefficients, given.layout
        assert isinstance(coefficients, OrdinalCoefficients)
        self._coefficients, after_intercept = coefficients, [1] * coefficients.extra
        last_places = len(given.design.names) + np.arange(coefficients.extra)
        layout = layout._replace(
            n_base=layout.n_base + coefficients.extra,
            position=np.insert(layout.position, after_intercept, last_places),
            centre=np.insert(layout.centre, after_intercept, 0),
            length=np.insert(layout.length, after_intercept, 1),
        )
        X = np.insert(given.X, after_intercept, 0, axis=0)
        always = given.X[1 : given.layout.n_base] * np.sqrt(given.weights)
        self._always_factor, self._n = lower_factor(always), given.design.response.nobs
        super().__init__(given._replace(layout=layout, X=X))

    def _prepare(self, given: Standardised) -> Prepared:
        design, coefficients = given.design, self._coefficients
        family = cast(Ordinal, design.family)
        y, last = design.response.y, coefficients.extra + 1
        kept, _, w = merge_repeats([*pooling_keys(given), y], y, given.weights, design.offset)
        y = y[kept].astype(np.int64)
        ends, inner = np.flatnonzero(y % last == 0), np.flatnonzero(y % last)
        # Quadrature needs each group's likelihood, so only rows of one group may share a gap.
        group = design.random.groups[0, kept[inner]] if design.random else 0
        _, example, gap = np.unique(y[inner] + last * group, return_index=True, return_inverse=True)
        likelihood = family.bind_rows(y[ends] > 0, w[ends], w[inner], gap)

        rows = np.concatenate([ends, inner, inner, inner[example]])
        self.kept, self._gaps = kept[rows], slice(len(rows) - len(example), len(rows))
        # Each row has minus one threshold in its predictor, and a gap adds the one above that.
        below = np.concatenate(
            [np.maximum(y[ends] - 1, 0), y[inner] - 1, y[inner], y[inner[example]] - 1]
        )
        signs = -1.0 * (below == np.arange(last)[:, None])
        signs[:, self._gaps] += y[inner[example]] == np.arange(last)[:, None]
        sides = np.r_[np.where(y[ends], 1, -1), np.repeat([1, -1], len(inner)), 0 * example]
        by_row = padded(-signs), padded(np.abs(signs)), padded(np.abs(signs) * sides)
        self.thresholds = Thresholds(*by_row, _LEAST_WIDTHS[family.link])
        X, offset = self.in_our_rows(given.X), self.in_our_rows(design.offset[None])[0]
        X[1:last, : len(rows)] = signs[1:]
        offset[: len(rows)] += coefficients.null_distances @ signs
        self.rows, self._offset = IndependentRows(likelihood, offset, len(offset)), design.offset

        (weights,) = padded(
            np.r_[w[ends], w[inner] / 2, w[inner] / 2, np.bincount(gap, w[inner])][None]
        )
        self._family, self._row_nanoseconds = family, family.likelihood.nanoseconds
        self._n_rows, self._n_filled = len(y) + coefficients.extra, len(rows)
        intercept = coefficients.null_intercept - np.average(design.offset, weights=given.weights)
        kind = Kind(canonical=True, concave=True, separable=True, contrasts=False)
        return Prepared(
            Bound(sum_over_rows, self.rows), kind, X, weights, intercept, intercept * X[0]
        )

    def in_our_rows(self, values: Array) -> Array:
        arranged = super().in_our_rows(values)
        arranged[:, self._gaps] = 0
        return arranged

    def _within_reach(self, eta: Array) -> Array:
        return eta  # To cut it off could close the interval between two thresholds.

    def with_columns(self, columns: Array, values: Array) -> OrdinalFitter:
        return super().with_columns(columns + self._coefficients.extra, values)

    def for_laplace(self, objective: Bound) -> Bound:
        return Bound(with_wide_gaps, Widened(objective, self.thresholds))

    def _firth_fit(self, data: Likelihood) -> Bound:
        return Bound(fit_firth_by_differences, data)

    @property
    def correction(self) -> None:
        return None

    def null_weights(self, null: Array) -> tuple[Array, float]:
        offset = self.in_our_rows(self._offset[None])
        predictors = self._coefficients.predictors(null[None], np.ones_like(offset)) + offset
        weights = self.data.weights * self._coefficients.null_information(predictors)[0]
        weights[self._gaps] = 0
        weights /= (unit := weights.sum() / self._n)
        weights[self._gaps] = _HEAVY_GAP * self.data.weights[self._gaps]
        return weights, unit

    @property
    def base_roots(self) -> Array:
        """The thresholds are flat, and the terms in always= have the g-prior with g = n^2."""
        coefficients, first = self._coefficients, self._coefficients.extra + 1
        null = (coefficients.null_intercept - coefficients.null_distances)[None, :, None]
        roots = np.zeros((self.layout.n_base,) * 2)
        roots[first:, first:] = self._always_factor.T
        return roots * math.sqrt(coefficients.null_information(null).item()) / self._n
