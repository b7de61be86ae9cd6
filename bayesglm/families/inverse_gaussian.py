"""The inverse Gaussian family, whose variance is phi mu^3."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._compile import Array, Box
from .._compile.lanes import each, kept, minimum, where
from ..numerics.compound import ObservationModel
from ..numerics.elementary import exp
from ..numerics.normal import LOG_ROOT_TWO_PI
from .base import LEAST_WEIGHT, ROWS, RowLikelihood
from .gamma import AmountFamily, Amounts
from .links import LOG

_MAX_GAP = 200.0  # Between the logs of a response and its mean. The ratio is squared.


@ROWS.implementation()
def _log_rows(
    box: Box[Amounts],
    start: int,
    expected: bool,
    phi: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    log_y, w, total, inverse = box[0].log_y[start:], box[0].weights[start:], 0.0, 1.0 / phi
    for i in each(len(eta)):
        ratio, scaled = exp(minimum(log_y[i] - eta[i], _MAX_GAP)), w[i] * inverse
        score[i] = scaled * ratio * (ratio - 1.0)
        weight[i] = scaled * (ratio * where(expected, 1.0, 2.0 * ratio - 1.0) + LEAST_WEIGHT)
        total += kept(-0.5 * scaled * (ratio - 1.0) ** 2, by_row, eta, i)
    return total


def _cdf(y: Array, mean: Array, phi: Array) -> Array:
    root = 1 / np.sqrt(2 * phi * y)
    near, far = root * (y / mean - 1), root * (y / mean + 1)
    return (special.erfc(-near) + np.exp(-(near**2)) * special.erfcx(far)) / 2


class InverseGaussian(AmountFamily):
    name, statsmodels_name, power = "inverse-gaussian", "InverseGaussian", 3
    without_random_effects = (
        "its log-likelihood is not concave, so a group's effect can have several modes. Use "
        "family='gamma'"
    )
    likelihoods = {LOG: RowLikelihood(_log_rows, None, False, nanoseconds=15, concave=False)}
    noise = ObservationModel(_cdf, lambda mean, phi: np.sqrt(phi * mean), is_scale=True)

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        shape = precision / (dispersion * y)
        peak = self._log_peak(shape) - LOG_ROOT_TWO_PI - np.log(y)
        return peak - shape * np.expm1(np.log(y) - eta) ** 2 / 2

    def row_data(self, y: Array, weights: Array) -> Amounts:
        """Divide the weights by y."""
        return super().row_data(y, weights / np.where(y > 0, y, 1))
