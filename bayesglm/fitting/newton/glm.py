"""The fitter of any family whose log-likelihood is a sum over rows, at a known dispersion."""

from __future__ import annotations

import numpy as np

from ..._compile import Array, Bound, loop
from ...numerics.vector import SIMD_BLOCK, aligned_zeros
from ..base import Standardised
from ..batch import Stack
from ..objective import IndependentRows, call_rows, sum_over_rows
from ..skew.correction import Correction
from ..statistics import Given
from .firth import Penalised, fit_firth
from .fitter import NewtonFitter, Prepared
from .solver import Kind, Likelihood

_MAX_ETA = 100.0  # Distance from the mean linear predictor. Further out, working weights overflow.
_LEAST_SHARE = 1e-6  # The least relative working weight, which keeps working responses finite.


@loop
def evaluate_rows(
    likelihood: Bound, dispersion: float, eta: Array, weight: Array, score: Array
) -> None:
    call_rows(likelihood, (0, True, dispersion, eta, weight, score, False))


class GLMFitter(NewtonFitter):
    #: Whether rows with equal predictors may be merged even if their responses differ.
    _pools_responses = True
    _n_filled: int  # The number of our rows before the padding.

    def _prepare(self, given: Standardised) -> Prepared:
        design, family = given.design, given.design.family
        y, w, offset = design.response.y, given.weights, design.offset
        shared = [*pooling_keys(given), *[y] * (not self._pools_responses)]
        #: For each of our rows, a row of the design that it stands for.
        self.kept, y, w = merge_repeats(shared, y, w, offset)
        X, offset = given.X if len(y) == design.rows else given.X[:, self.kept], offset[self.kept]
        self._family, spec = family, family.likelihood
        self.given = Given(float(family.fixed_dispersion))
        self._n_rows = self._n_filled = len(y)
        self._row_nanoseconds = spec.nanoseconds
        mean = np.average(y, weights=w)
        self._centre = float(family.link.linear(mean))
        intercept = self._centre - np.average(offset, weights=w)
        # Shrink y to its mean by one observation. With a scale, that is a row of average weight.
        share = w / w.mean() if family.has_scale else w
        guess = family.link.linear((share * y + mean) / (share + 1)) - offset
        with np.errstate(divide="ignore"):
            self.has_extreme_rows = not np.isfinite(family.link.linear(y)).all()

        X, (y, w, offset, guess) = padded(X), padded(np.array([y, w, offset, guess]))
        likelihood, self._penalty = family.bind(y, w)
        self.rows = IndependentRows(likelihood, offset)
        kind = Kind(spec.canonical, spec.concave, self._penalty is not None, contrasts=False)
        objective = Bound(sum_over_rows, self.rows)
        return Prepared(objective, kind, X, w, intercept, guess)

    def in_our_rows(self, values: Array) -> Array:
        return padded(values[:, self.kept])

    def _expansion(self, X: Array, w: Array, linear: Array) -> tuple[Array, Array, Array]:
        offset, n = self.rows.offset, self._n_filled
        eta = self._within_reach(linear + offset)
        weight, score = np.empty_like(eta), np.empty_like(eta)
        evaluate_rows(self.rows.likelihood, self.given.dispersion, eta, weight, score)
        weight = np.maximum(weight, _LEAST_SHARE * weight.sum() / w.sum() * w)[:n]
        return X[:, :n], (eta - offset)[:n] + score[:n] / weight, weight

    def _within_reach(self, eta: Array) -> Array:
        return np.clip(eta, self._centre - _MAX_ETA, self._centre + _MAX_ETA)

    def information_at_base(self) -> Array:
        """Give each row's information in the base model."""
        data = self.data
        weight = self._expansion(data.X, data.weights, data.cold @ data.X[: len(data.cold)])[2]
        return np.pad(weight, (0, len(data.weights) - len(weight)))

    def _firth_fit(self, data: Likelihood) -> Bound | None:
        return self._penalty and Bound(fit_firth, Penalised(data, self._penalty))

    @property
    def correction(self) -> Correction | None:
        """Skewness matters only if a response can lie on the boundary, as a count of zero does."""
        if self._penalty is None:
            return None
        return Correction(self._family, self.layout, self.data.X, self.rows, self._prior_precision)

    def _prior_precision(
        self, stack: Stack, cov_root: Array, Z: Array, g: Array, dispersion: Array
    ) -> Array:
        n_base, precision = self.layout.n_base, np.zeros_like(cov_root)
        np.einsum("mjj->mj", precision)[:] = stack.share / g[:, None]
        precision[:, :n_base, :n_base] = self.base_precision(cov_root[:, :n_base, :n_base])
        return precision


def padded(rows: Array) -> Array:
    """Pad each row with zeros to a multiple of the SIMD width, and align it to a cache line."""
    count, length = rows.shape
    padded = aligned_zeros((count, length + -length % SIMD_BLOCK))
    padded[:, :length] = rows
    return padded


def pooling_keys(given: Standardised) -> list[Array]:
    """List what rows must share, besides the offset, if they are to be pooled."""
    design, random = given.design, given.design.random
    keys = [*given.X, *([*random.groups, *random.slopes] if random else [])]
    return keys + [np.arange(design.rows)] * bool(design.source.imputed)  # They may come to differ.


def merge_repeats(shared: list[Array], y: Array, w: Array, offset: Array) -> tuple[Array, ...]:
    """Pool rows with the same offset and `shared` values, which changes no likelihood ratio.

    Give a row of each pool, and the pools' responses and weights.
    """
    key, multipliers = offset.copy(), np.random.default_rng(0).uniform(1, 2, len(shared))
    for column, multiplier in zip(shared, multipliers, strict=True):
        key += multiplier * column
    _, first, pool = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > 0.8 * len(y) or any((v != v[first][pool]).any() for v in (*shared, offset)):
        return np.arange(len(y)), y, w
    total = np.bincount(pool, w)
    return first, np.bincount(pool, w * y) / total, total
