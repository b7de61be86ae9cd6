"""One variable's marginal effects, summed over rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array
from ..design.newdata.estimable import Relations
from ..design.newdata.new_rows import Chunk, NewRows
from ..design.newdata.variations import Variation
from ..families.links import Link
from .analysis import Analysis
from .classes.draws import ClassDraws
from .mixed.groups import GroupDraws
from .mixture.marginals import Marginal

_CANCELLATION = 1e-8  # A variance below this share of its summands has lost too many digits.
_INVOLVED = 1e-6  # A smaller weight of a column in a linear relation is only rounding error.
_DIFFERENCE = 1e-4  # The largest change in a linear predictor, for a derivative.


class Effect(NamedTuple):
    mean: float
    sd: float
    marginal: Marginal | None


NO_EFFECT = Effect(0.0, 0.0, Marginal.of_draws(np.zeros(0)))
UNKNOWN = Effect(np.nan, np.nan, None)


class Draws(NamedTuple):
    columns: Array  # (live,) The coefficients that are not always zero.
    place: Array  # (coefficients,) Each one's row of `values`; the last for the others.
    values: Array  # (live + 1, draws) The last row is zeros.
    groups: GroupDraws | None


class RowDraws:
    """Draws of some rows' linear predictors. Arrays are (rows, draws)."""

    def __init__(self, link: Link, eta: Array) -> None:
        self._link, self._eta, self.slope = link, eta, link.slope(eta)

    def mean(self, change: Array, Z: None, active: Array) -> Array:
        """Give the means in the `active` draws, after a change in the linear predictor."""
        return self._link.mean(self._eta[:, active] + change)


class EffectSums:
    """One variable's effects, summed over rows. `linear` is the effect on the linear predictor."""

    def __init__(self, variation: Variation, draws: Draws | None) -> None:
        self.variation, self._draws, count = variation, draws, len(variation.labels)
        self.rows_of_X = variation.design.columns_of(variation.terms)
        self.columns = variation.design.intercept + self.rows_of_X
        self.linear = np.zeros((count, len(self.columns)))  # By effect and coefficient.
        self.undetermined = np.zeros(count, bool)
        if draws is not None:
            beta = draws.values[draws.place[self.columns]]
            # In the other draws it has no effect.
            self._active = np.flatnonzero(beta.any(axis=0) | variation.in_random_slope)
            self._beta, self.drawn = beta[:, self._active], np.zeros((count, len(self._active)))

    def add(self, rows: NewRows, chunk: Chunk, shares: Array, drawn: Any) -> None:
        """`drawn` is `RowDraws` or `GroupedRowDraws`, if this effect is found from draws."""
        variation, part, drawn = self.variation, chunk.positions, self._draws and drawn
        blocks = zip(
            variation.blocks(rows, part), variation.random_blocks(rows, part), strict=False
        )
        first, first_Z = next(blocks)
        if variation.is_slope:
            self.linear[0] += first @ shares
            if drawn:
                slopes = (first * shares) @ drawn.slope
                self.drawn[0] += np.einsum("jd,jd->d", slopes[:, self._active], self._beta)
                self.drawn[0] += 0 if first_Z is None else shares @ drawn.through_groups(first_Z)
            return
        if drawn:
            change = self._eta_change(first - chunk.X[self.columns])
            reference = drawn.mean(change, first_Z, self._active)
        for at, (block, Z) in enumerate(blocks):
            self.linear[at] += (block - first) @ shares
            if drawn:
                changed = drawn.mean(change + self._eta_change(block - first), Z, self._active)
                self.drawn[at] += shares @ (changed - reference)

    def _eta_change(self, change: Array) -> Array:
        changed = change.any(axis=1)  # One level has few of a factor's columns.
        return change[changed].T @ self._beta[changed]

    def check(self, rows: NewRows, chunk: Chunk, relations: Sequence[Relations]) -> None:
        """Mark the effects that need predictions at rows which the data cannot determine."""
        design = self.variation.design
        if not (involved := [relation for relation in relations if self._is_in(relation)]):
            return
        X, broken = chunk.X[design.intercept :].copy(), []
        for block in self.variation.blocks(rows, chunk.positions):
            if self.variation.is_slope:  # Take a step as large as the columns' ranges.
                ranges = np.ptp(design.X[self.rows_of_X], axis=1)
                far = (np.abs(block).max(axis=1) / np.where(ranges > 0, ranges, np.inf)).max()
                block = chunk.X[self.columns] + block / (far or 1)
            X[self.rows_of_X] = block
            broken.append(any(relation.broken_by(X).any() for relation in involved))
        self.undetermined |= np.array(broken[-len(self.undetermined) :]) | broken[0]

    def _is_in(self, relations: Relations) -> bool:
        sizes = np.abs(relations.weights) * relations.deviation
        return bool((sizes[:, np.isin(relations.columns, self.rows_of_X)] > _INVOLVED).any())

    def effects(self, analysis: Analysis) -> Iterator[Effect]:
        for at, linear in enumerate(self.linear):
            if not np.isfinite(linear).all():
                yield UNKNOWN
            elif self._draws is None:
                yield _linear_effect(analysis, self.columns[linear != 0], linear[linear != 0])
            else:
                values, control = np.zeros((2, self._draws.values.shape[1]))
                values[self._active], control[self._active] = self.drawn[at], linear @ self._beta
                expected = linear @ analysis.coefficients.for_means.mean[self.columns]
                yield _drawn_effect(values, control - expected)


def _linear_effect(analysis: Analysis, columns: Array, weights: Array) -> Effect:
    if not len(columns):
        return NO_EFFECT
    posterior, mixture = analysis.posterior, analysis.coefficients.mixture
    mean = float(weights @ posterior.mean[columns])
    if len(columns) == 1:
        sd = abs(weights[0]) * np.sqrt(posterior.variance[columns[0]])
        return Effect(mean, sd, analysis.coefficients.marginal(columns[0]).times(weights[0]))
    contrast = np.zeros((len(analysis.coefficients.names), 1))
    contrast[columns, 0] = weights
    (loc,), (scale,) = mixture.project(contrast)
    marginal = Marginal.of(loc, scale, mixture.weights, mixture.dof)
    if posterior.covariance is not None:
        parts = np.outer(weights, weights) * posterior.covariance[np.ix_(columns, columns)]
        if parts.sum() > _CANCELLATION * np.abs(parts).sum():
            return Effect(mean, np.sqrt(parts.sum()), marginal)
    return Effect(mean, marginal.moments()[1], marginal)


def _drawn_effect(values: Array, control: Array) -> Effect:
    """Summarise draws, using `control`, whose true mean is 0, as a control variate."""
    if not np.isfinite(values).all():
        return UNKNOWN
    centred = control - control.mean()
    slope = float(centred @ values / (centred @ centred or 1))
    return Effect(values.mean() - slope * control.mean(), values.std(), Marginal.of_draws(values))


class ClassEffectSums(EffectSums):
    """Its `effects` are those on each class in turn."""

    def __init__(self, variation: Variation, draws: ClassDraws) -> None:
        super().__init__(variation, None)
        is_own = np.isin(draws.columns, self.columns)
        beta = draws.beta[:, draws.model.places(np.flatnonzero(is_own))]
        self._active = np.flatnonzero(beta.any(axis=1) | variation.in_random_slope)
        self._classes, self._count = draws.take(self._active), len(draws.beta)
        self._sums = np.zeros((len(self._active), len(draws.model.classes), len(variation.labels)))

    def add(self, rows: NewRows, chunk: Chunk, shares: Array, drawn: Any) -> None:
        if not len(self._active):
            return
        variation, part = self.variation, chunk.positions
        blocks = zip(
            variation.blocks(rows, part), variation.random_blocks(rows, part), strict=False
        )
        first, first_Z = next(blocks)
        if not variation.is_slope:
            reference = self._total(chunk, first, first_Z, shares)
            for at, (block, Z) in enumerate(blocks):
                self._sums[..., at] += self._total(chunk, block, Z, shares) - reference
            return
        present, dZ = chunk.X[self.columns], 0 * chunk.Z if first_Z is None else first_Z
        change = self._with(chunk._replace(X=0 * chunk.X, offset=0 * chunk.offset), first, dZ)
        step = _DIFFERENCE / max(
            np.abs(self._classes.linear(change)).max(), np.abs(dZ).max(initial=1e-200)
        )
        for way in (-step, step):
            total = self._total(chunk, present + way * first, chunk.Z + way * dZ, shares)
            self._sums[..., 0] += total / (2 * way)

    def _with(self, chunk: Chunk, block: Array, Z: Array | None) -> Chunk:
        X = chunk.X.copy()
        X[self.columns] = block
        return chunk._replace(X=X, Z=chunk.Z if Z is None else Z)

    def _total(self, chunk: Chunk, block: Array, Z: Array | None, shares: Array) -> Array:
        return self._classes.probabilities(self._with(chunk, block, Z), averages=True) @ shares

    def effects(self, analysis: Analysis) -> Iterator[Effect]:
        draws = np.zeros((self._count, *self._sums.shape[1:]))
        draws[self._active] = self._sums
        for values in draws.reshape(self._count, -1).T:
            yield _drawn_effect(values, np.zeros(self._count))
