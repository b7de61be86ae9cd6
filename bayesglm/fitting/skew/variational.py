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
from typing import NamedTuple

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
    precision: Array  # (m, k, k)
    divergence: Array  # (m,) From the prior, less a constant.
    eta: Array  # (m, n) The mean of each row's linear predictor.
    variance: Array  # (m, n) Its variance.
    score: Array  # (m, n) The rest are as in `Smoothed`.
    information: Array
    third: Array
    narrowed_variance: Array


def _root(precision: Array) -> Array:
    """Give R, with R'R the inverse."""
    lifted = precision.copy()
    diagonal = np.einsum("mjj->mj", lifted)
    diagonal += 1e-12 * (1 + diagonal)  # Or rounding could leave no factor.
    return np.linalg.inv(np.linalg.cholesky(lifted))


def _times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _across(vector: Array, matrix: Array) -> Array:
    return (vector[:, None] @ matrix)[:, 0]


def _squares(columns: Array) -> Array:
    return np.einsum("mjn,mjn->mn", columns, columns)


def _divergence(prior: Array, mean: Array, R: Array) -> Array:
    quadratic = ((R @ prior) * R).sum(axis=(1, 2)) + (_times(prior, mean) * mean).sum(axis=1)
    return quadratic / 2 - np.log(np.einsum("mjj->mj", R)).sum(axis=1)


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
    smooth: Callable[[Array, Array, Array], Smoothed], Z: Array, prior: Array, start: Array
) -> tuple[Array, Array, Array]:
    """Give the means (m, k), the roots R (m, k, k) of the covariances R'R, and which failed.

    Z is (m, k, n), and `prior` is a precision about 0. `smooth` takes the indices of some
    posteriors, and their rows' means and variances. The variances grow from zero, as Laplace's
    can be too large to average anything over. A step in the mean is Newton's, plus what offsets the
    variances' effect on the score. It is kept only if it raises the variational bound.
    """
    means, roots, failed = start.copy(), np.empty_like(prior), np.zeros(len(Z), bool)
    active, eta, lengths = np.arange(len(Z)), _across(start, Z), np.ones((2, len(Z)))
    divergence, variance = np.full(len(Z), np.inf), 0 * eta
    state = _State(start, prior, divergence, eta, variance, *smooth(active, eta, 0 * eta))
    for count in range(_MAX_STEPS):
        H = (Z * state.information[:, None]) @ Z.swapaxes(1, 2) + prior
        R = _root(H)
        whitened = R @ Z
        target = _squares(whitened)
        newton = _times(R, _times(Z, state.score) - _times(prior, state.mean))
        step = newton + _times(whitened, state.third * (target - state.variance) / 2)
        tolerance = _TOLERANCE * max(1, count / _PATIENCE)
        done = _step_size(state, _across(step, whitened), target) < tolerance**2
        means[active[done]], roots[active[done]] = (state.mean + _across(step, R))[done], R[done]
        if done.all():
            return means, roots, failed
        if done.any():
            active, Z, prior, H, R, whitened, target, newton = (
                part[~done] for part in (active, Z, prior, H, R, whitened, target, newton)
            )
            state, lengths = _State(*(part[~done] for part in state)), lengths[:, ~done]

        if count == 0:
            precision, newton = H * np.maximum(target.max(axis=1), 1)[:, None, None], 0 * newton
        else:
            large = np.maximum(target / (2 + 2 * state.variance), state.information * target**2)
            pull = lengths[1] * np.where(large.max(axis=1) > 1, _DAMPED, 1)
            precision = state.precision + pull[:, None, None] * (H - state.precision)
        root = _root(precision)
        variance = _squares(root @ Z)
        step = _times(whitened, state.third * (variance - state.variance) / 2)
        mean = state.mean + _across(step + lengths[0, :, None] * newton, R)
        eta = _across(mean, Z)
        divergence = _divergence(prior, mean, root)
        new = _State(mean, precision, divergence, eta, variance, *smooth(active, eta, variance))
        worse = ~(_gain(state, new) > -_GAIN_ERROR)
        for kept, before in zip(new, state, strict=True):
            kept[worse] = before[worse]
        # Only Newton's part is sure to rise, so the precision's step is cut faster.
        ratios = [[_BACKTRACK], [2 * _BACKTRACK]]
        lengths = np.where(worse, lengths / ratios, np.minimum(lengths * ratios, 1))
        state = new
    means[active], roots[active] = state.mean, _root(state.precision)
    failed[active] = ~((newton**2).sum(axis=1) < _MAX_DECREMENT * Z.shape[1])
    return means, roots, failed
