"""Move a model's normal posterior to where its fitted means are right.

With few events the real posterior is skewed, and a normal at its mode puts too much weight on the
side that the likelihood rules out. The normal nearest the real posterior in Kullback and Leibler's
sense (Opper and Archambeau, "The Variational Gaussian Approximation Revisited") has the property
that matters: the expected score balances the prior, as it does in truth. So under a flat intercept
and a canonical link, the fitted means add up to the observed total.

Arrays hold m posteriors of k coordinates each, on n rows.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..._compile import Array
from .smoothing import Smoothed

_TOLERANCE = 0.1  # For `_step_size`. The error that remains is about its square.
#: After so many steps the tolerance widens, as only the quadrature's error is left.
_PATIENCE = 15
_MAX_DECREMENT = 1.0  # Per coordinate. A larger squared Newton decrement at the end is a failure.
#: How far a precision goes towards its target where variances are large, as the two then overshoot
#: each other. No variance can more than treble in a step, either.
_DAMPED = 2 / 3
_GAIN_ERROR = 0.02  # How far the quadrature and the trapezoid rule may understate a gain.
_BACKTRACK = 3.0  # What a failed step is divided by.
_MAX_STEPS = 120  # One is usual, and ten to twenty under separation.
_MAX_EXPONENT = 300.0  # Well short of overflow.


class _State(NamedTuple):
    mean: Array  # (m, k)
    precision: Array  # As from `Normals.precision`.
    divergence: Array  # (m,) From the prior, less a constant.
    eta: Array  # (m, n) The mean of each row's linear predictor.
    variance: Array  # (m, n) Its variance.
    score: Array  # (m, n) The rest are as in `Smoothed`.
    information: Array
    third: Array
    narrowed_variance: Array


class Normals(Protocol):
    """The linear algebra of some normal posteriors, whose prior is normal about 0."""

    def only(self, chosen: Array) -> Normals: ...

    def predictor(self, mean: Array) -> Array:
        """Multiply by the design: (m, k) to (m, n)."""

    def gradient(self, score: Array, mean: Array) -> Array:
        """Give the log posterior's gradient, from the rows' scores at `mean`."""

    def precision(self, information: Array) -> Array:
        """Give the precisions as (m, any, any), in a form that can be scaled and added."""

    def factorised(self, precision: Array) -> Array:
        """Give whatever the next three methods need, with an item for each posterior."""

    def variance(self, root: Array) -> Array:
        """Give the variance of each row's linear predictor."""

    def solve(self, root: Array, gradient: Array) -> Array: ...

    def divergence(self, root: Array, mean: Array) -> Array:
        """Give the Kullback-Leibler divergence from the prior, less a constant."""


class DenseNormals(NamedTuple):
    """`Normals` with a dense design. The root of a covariance R'R is R."""

    Z: Array  # (m, k, n)
    prior: Array  # (m, k, k) Its precision.

    def only(self, chosen: Array) -> DenseNormals:
        return DenseNormals(self.Z[chosen], self.prior[chosen])

    def predictor(self, mean: Array) -> Array:
        return _across(mean, self.Z)

    def gradient(self, score: Array, mean: Array) -> Array:
        return _times(self.Z, score) - _times(self.prior, mean)

    def precision(self, information: Array) -> Array:
        return (self.Z * information[:, None]) @ self.Z.swapaxes(1, 2) + self.prior

    def factorised(self, precision: Array) -> Array:
        return inverse_root(precision)

    def variance(self, root: Array) -> Array:
        whitened = root @ self.Z
        return np.einsum("mjn,mjn->mn", whitened, whitened)

    def solve(self, root: Array, gradient: Array) -> Array:
        return _across(_times(root, gradient), root)

    def divergence(self, root: Array, mean: Array) -> Array:
        trace = ((root @ self.prior) * root).sum(axis=(1, 2))
        quadratic = (_times(self.prior, mean) * mean).sum(axis=1)
        return (trace + quadratic) / 2 - np.log(np.einsum("mjj->mj", root)).sum(axis=1)


def inverse_root(precision: Array) -> Array:
    """Give R, with R'R the inverse."""
    lifted = precision.copy()
    diagonal = np.einsum("...jj->...j", lifted)
    diagonal += 1e-12 * (1 + diagonal)  # Or rounding could leave no factor.
    return np.linalg.inv(np.linalg.cholesky(lifted))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _across(vector: Array, matrix: Array) -> Array:
    return (vector[:, None] @ matrix)[:, 0]


def _step_size(state: _State, moved: Array, target: Array) -> Array:
    """Measure a step, as the sum over rows of leverage times squared change."""
    scale = 1 + state.narrowed_variance
    change = moved**2 / scale + ((target - state.variance) / scale) ** 2
    change *= np.exp(np.minimum(np.sqrt(change), _MAX_EXPONENT))  # As a row's weight may grow.
    return (state.information * target * change).sum(axis=1)


def _gain(old: _State, new: _State) -> Array:
    """Give the rise in the variational bound, taking the likelihood's by the trapezoid rule."""
    rows = (old.score + new.score) * (new.eta - old.eta) / 2
    rows -= (old.information + new.information) * (new.variance - old.variance) / 4
    return rows.sum(axis=1) - (new.divergence - old.divergence)


def nearest_normal(
    smooth: Callable[[Array, Array, Array], Smoothed], normals: Normals, start: Array
) -> tuple[Array, Array, Array]:
    """Give the means (m, k), the `factorised` precisions, and which posteriors failed.

    `smooth` takes the indices of some posteriors, and their rows' means and variances. The
    variances grow from zero, as Laplace's can be too large to average anything over. A step in the
    mean is Newton's, plus what offsets the variances' effect on the score. It is kept only if it
    raises the variational bound.
    """
    means, failed, active = start.copy(), np.zeros(len(start), bool), np.arange(len(start))
    eta, lengths = normals.predictor(start), np.ones((2, len(start)))
    rows = smooth(active, eta, 0 * eta)
    H = normals.precision(rows.information)
    state = _State(start, H, np.full(len(start), np.inf), eta, 0 * eta, *rows)
    roots = root = normals.factorised(H)
    for count in range(_MAX_STEPS):
        if count:
            root = normals.factorised(H := normals.precision(state.information))
        target = normals.variance(root)
        score = state.score + state.third * (target - state.variance) / 2
        step = normals.solve(root, normals.gradient(score, state.mean))
        tolerance = _TOLERANCE * max(1, count / _PATIENCE)
        done = _step_size(state, normals.predictor(step), target) < tolerance**2
        means[active[done]], roots[active[done]] = (state.mean + step)[done], root[done]
        if done.all():
            return means, roots, failed
        if done.any():
            active, H, root, target = (part[~done] for part in (active, H, root, target))
            state, lengths = _State(*(part[~done] for part in state)), lengths[:, ~done]
            normals = normals.only(~done)

        if count == 0:
            precision = H * np.maximum(target.max(axis=1), 1)[:, None, None]
        else:
            large = np.maximum(target / (2 + 2 * state.variance), state.information * target**2)
            pull = lengths[1] * np.where(large.max(axis=1) > 1, _DAMPED, 1)
            precision = state.precision + pull[:, None, None] * (H - state.precision)
        new_root, share = normals.factorised(precision), lengths[0, :, None] * (count > 0)
        variance = normals.variance(new_root)
        score = share * state.score + state.third * (variance - state.variance) / 2
        mean = state.mean + normals.solve(root, normals.gradient(score, share * state.mean))
        eta, divergence = normals.predictor(mean), normals.divergence(new_root, mean)
        new = _State(mean, precision, divergence, eta, variance, *smooth(active, eta, variance))
        worse = ~(_gain(state, new) > -_GAIN_ERROR)
        for kept, before in zip(new, state, strict=True):
            kept[worse] = before[worse]
        # Only Newton's part is sure to rise, so the precision's step is cut faster.
        ratios = [[_BACKTRACK], [2 * _BACKTRACK]]
        lengths = np.where(worse, lengths / ratios, np.minimum(lengths * ratios, 1))
        state = new
    means[active], roots[active] = state.mean, normals.factorised(state.precision)
    gradient = normals.gradient(state.score, state.mean)
    decrement = (gradient * normals.solve(root, gradient)).sum(axis=1)
    failed[active] = ~(decrement < _MAX_DECREMENT * start.shape[1])
    return means, roots, failed
