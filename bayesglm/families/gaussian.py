"""The Gaussian family, which least squares fits exactly."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._compile import Array
from .._messages import Notice, listing
from ..numerics.mixtures import log_densities, quantile
from .base import Family, Maximum, Predictive
from .links import IDENTITY
from .response import Left, Response

_HIGHEST_RATING, _ROWS_PER_RATING = 10, 5  # A response within these limits may be a rating.


def _observation_sd(eta: Predictive, precision: Array) -> Array:
    return np.sqrt(eta.sd**2 + eta.dispersion / precision[:, None])


class Gaussian(Family):
    name, statsmodels_name = "gaussian", "Gaussian"
    likelihoods = {IDENTITY: None}
    has_scale = is_conjugate = predicts_observations = True
    without_random_effects = None

    def fitter(self, scale: float | None) -> str:
        return "least-squares"

    def read(self, left: Left) -> Response:
        y = left.numbers(self.name)[:, 0]
        values = np.unique(y) if y.min() in (0, 1) and y.max() <= _HIGHEST_RATING else y[:0]
        text = (
            f"{left.name!r} takes only the values {listing(values.astype(int), 11)}. If they are "
            "ratings or ordered classes, family='ordinal' does not assume equal steps between them."
        )
        are_ratings = 2 < len(values) < len(y) / _ROWS_PER_RATING and not (values % 1).any()
        return left.plain(y, [Notice(text)] * are_ratings)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, mean: Array, dispersion: float) -> Array:
        return (y - mean) ** 2

    def observation_interval(self, eta: Predictive, precision: Array, tail: float) -> list[Array]:
        sd = _observation_sd(eta, precision)
        return [quantile(eta.loc, sd, eta.weights, eta.dof, tail, upper) for upper in (False, True)]

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        variance = dispersion / precision
        return -0.5 * ((y - eta) ** 2 / variance + np.log(2 * np.pi * variance))

    def log_predictive(self, y: Array, precision: Array, eta: Predictive) -> Array:
        each = log_densities(y[:, None] - eta.loc, _observation_sd(eta, precision), eta.dof)
        return special.logsumexp(each, axis=1, b=eta.weights)

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        if maximum.scale is not None or not vectors.keys() <= {"var_weights"}:
            return super().fit_in_statsmodels(response, exog, vectors, maximum)
        import statsmodels.api as sm  # Slow to import.

        endog = self._endog(response, exog.index, vectors)
        model = sm.WLS(endog, exog, vectors["var_weights"]) if vectors else sm.OLS(endog, exog)
        return model.fit()
