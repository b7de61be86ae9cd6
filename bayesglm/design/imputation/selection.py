"""Choose the regressors and the scale of a column's regression, from its observed values."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from .scores import Scores

_MOST_PREDICTORS, _UNITS_PER_PREDICTOR, _LEAST_PREDICTORS = 60, 4, 3
#: The most correlated regressors may bend at these normal scores, up to so many times in all.
_KNOTS, _MOST_BENT, _MOST_BENDS = np.arange(-2, 2.1, 0.5), 8, 10
_LEAST_BEYOND = 8  # Units on each side of a knot.


class Regressors(NamedTuple):
    features: Array  # Those that enter linearly, starting with the constant.
    bent: Array  # (bends,) A feature for each of the `knots`.
    knots: Array

    def of(self, features: Array) -> Array:
        """Give (regressors, units) from (features, units)."""
        if not len(self.bent):
            return features[self.features]
        hinges = np.maximum(features[self.bent] - self.knots[:, None], 0)
        return np.vstack([features[self.features], hinges])


def chosen_form(
    scores: Scores, codes: Array, features: Array, excluded: slice
) -> tuple[Regressors, Array]:
    """Give the regressors, and each value's place on the scale that is best by BIC.

    `codes` and `features` have the observed units. The `excluded` features are the column's own.
    """
    ranked = _most_correlated(scores.table[:, codes], features, excluded)
    linear = Regressors(np.sort(ranked), np.zeros(0, np.int64), np.zeros(0))
    if not scores.is_ordered:
        return linear, scores.table[0]
    bent = ranked[1 : 1 + _MOST_BENT]
    every = linear._replace(bent=bent.repeat(len(_KNOTS)), knots=np.tile(_KNOTS, len(bent)))
    X, forms = every.of(features), []
    for scale in scores.scales():
        chosen, bic = _bends(scale[codes], X[: len(ranked)], X[len(ranked) :])
        regressors = every._replace(bent=every.bent[chosen], knots=every.knots[chosen])
        forms.append(
            (bic - 2 * _log_jacobian(scores.table[0, codes], scale[codes]), regressors, scale)
        )
    return min(forms, key=lambda form: form[0])[1:]


def _most_correlated(own: Array, features: Array, excluded: slice) -> Array:
    """List the constant, and then as many other features as the observed units can support."""
    own, centred = (x - x.mean(axis=1, keepdims=True) for x in (own, features))
    lengths = np.outer(*(np.linalg.norm(x, axis=1) for x in (own, centred)))
    strength = (np.abs(own @ centred.T) / np.maximum(lengths, 1e-9)).max(axis=0)
    strength[0], strength[excluded] = np.inf, -np.inf
    most = np.clip(own.shape[1] // _UNITS_PER_PREDICTOR, _LEAST_PREDICTORS, _MOST_PREDICTORS)
    chosen = np.argsort(-strength.round(12), kind="stable")[: 1 + most]
    return chosen[strength[chosen] >= 0]


def _bends(y: Array, linear: Array, hinges: Array) -> tuple[list[int], float]:
    """Add hinges one at a time while they lower the BIC, which also charges for the search."""
    n, left, chosen = len(y), np.vstack([hinges, y]), list[int]()
    beyond, penalty = (hinges > 0).sum(axis=1), math.log(n * max(len(hinges), 1))
    is_supported = np.minimum(beyond, n - beyond) >= _LEAST_BEYOND
    left -= np.linalg.lstsq(linear.T, left.T, rcond=None)[0].T @ linear
    while (rss := left[-1] @ left[-1] + 1e-9) and len(hinges) and len(chosen) < _MOST_BENDS:
        squares = np.einsum("ij,ij->i", left[:-1], left[:-1])
        gains = is_supported * (left[:-1] @ left[-1]) ** 2 / np.maximum(squares, 1e-6)
        if gains[best := int(gains.argmax())] < -rss * math.expm1(-penalty / n):
            break
        chosen.append(best)
        left -= np.outer(left @ left[best] / squares[best], left[best])
    return chosen, n * math.log(rss) + penalty * len(chosen)


def _log_jacobian(scores: Array, scaled: Array) -> float:
    """Sum the log slope of a scale in the normal scores. It is taken over ranges, to be smooth."""
    quantiles = np.linspace(0, 1, 2 + math.isqrt(len(scores)))
    run, rise = (np.diff(np.quantile(x, quantiles)) + 1e-12 for x in (scores, scaled))
    return float(len(scores) * np.log(rise / run).mean())
