"""The negative binomial family, whose variance is mu + alpha mu^2."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._compile import Array, Box, inline
from .._compile.lanes import each, kept, maximum, minimum, summed, where
from .._messages import check_number
from ..numerics.compound import ObservationModel
from ..numerics.elementary import exp, log
from ..numerics.stirling import stirling_error
from .base import AT_MEANS, FIRTH, LEAST_WEIGHT, ROWS, Dispersion, Fit, Predictive, RowLikelihood
from .links import LOG
from .poisson import CountFamily, Counts, counts_of
from .response import Left, Response, tallied

_MAX_ETA = 300.0  # Its product with alpha and a weight must not overflow.
_SERIES = 1e-3  # Below it, four terms of the series for log(1 + x) are exact to rounding.
_MAX_COUNT = 1e12  # Rounding in the likelihood of alpha is then about 0.001.
_MAX_ALPHA = 1e6  # Where the prior's density has fallen by exp(1000).
_LEAST_ALPHA = 1e-8  # Below it, statsmodels' likelihood loses its digits.
_POISSON = 1e-9  # The least alpha * mean. Below it the beta function is slow, and Poisson anyway.


@inline
def _precise(x: Any, rough: Any) -> Any:
    """Give log(1 + x), which is `rough` unless x is small."""
    return where(abs(x) < _SERIES, x * (1.0 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4)))), rough)


class RowData(NamedTuple):
    counts: Counts
    inverse_y: Array  # (rows,) 0 where y is.


@ROWS.implementation()
def _log_rows(
    box: Box[RowData],
    start: int,
    expected: bool,
    alpha: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    counts, inverse_y, total, shape = box[0].counts, box[0].inverse_y[start:], 0.0, 1.0 / alpha
    y, log_y, w = counts.y[start:], counts.log_y[start:], counts.weights[start:]
    for i in each(len(eta)):
        capped = minimum(eta[i], _MAX_ETA)
        mean = exp(capped)
        damping = 1.0 / (1.0 + alpha * mean)
        residual, ratio = (y[i] - mean) * damping, (1.0 + alpha * y[i]) * damping
        score[i] = w[i] * residual
        weight[i] = w[i] * (mean * damping * where(expected, 1.0, ratio) + LEAST_WEIGHT)
        # Each log is of a ratio that may be within rounding of 1, and multiplies a huge number.
        failures = _precise(alpha * residual, log(ratio))
        successes = _precise(-residual * inverse_y[i], capped - log_y[i] + failures)
        failures -= maximum(eta[i] - _MAX_ETA, 0.0)
        total += kept(w[i] * (y[i] * successes + shape * failures), by_row, eta, i)
    return total


@AT_MEANS.implementation()
def _at_means(box: Box[RowData], alpha: float, mean: Array, weight: Array) -> float:
    y, w, total, shape = box[0].counts.y, box[0].counts.weights, 0.0, 1.0 / alpha
    for i in each(len(mean)):
        damping = 1.0 / (1.0 + alpha * mean[i])
        weight[i] = w[i] * (mean[i] * damping + LEAST_WEIGHT)
        failures = _precise(alpha * (y[i] - mean[i]) * damping, log((1.0 + alpha * y[i]) * damping))
        total += summed(w[i] * (y[i] + shape) * failures)
    return total


@FIRTH.implementation()
def _log_firth(
    box: Box[RowData], alpha: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        damping = 1.0 / (1.0 + alpha * exp(minimum(eta[i], _MAX_ETA)))
        score[i] += 0.5 * leverage[i] * damping
        weight[i] += 0.5 * leverage[i] * damping * (1.0 - damping)
    return 0.0


_HUGE_ODDS = 1e8  # Beyond this, odds / (1 + odds) has lost half its digits, so use its complement.


def _cdf_of_next(above: Array, mean: Array, alpha: Array) -> Array:
    """Give P(Y + 1 <= above), interpolated smoothly between the whole numbers."""
    alpha = np.maximum(alpha, _POISSON / mean)
    odds, size = alpha * mean, 1 / alpha
    is_huge = odds > _HUGE_ODDS
    shapes = np.where(is_huge, size, above), np.where(is_huge, above, size)
    part = special.betainc(*shapes, np.where(is_huge, 1, odds) / (1 + odds))
    return np.where(is_huge, part, 1 - part)


_NOISE = ObservationModel(
    _cdf_of_next, lambda mean, alpha: np.sqrt(1 / mean + alpha), is_scale=False
)


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    alpha: float | None = None  # None to integrate it out.

    name, statsmodels_name = "negative-binomial", "NegativeBinomial"
    likelihoods = {
        LOG: RowLikelihood(_log_rows, _log_firth, False, nanoseconds=20, at_means=_at_means)
    }
    dispersion_name, predicts_observations, counts_zeros = "alpha", True, True
    without_random_effects = None
    if_overdispersed = ("To estimate alpha, pass the string family='negative-binomial'",) * 2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alpha is not None:
            check_number("NegativeBinomial's alpha", self.alpha, above=0)

    def fitter(self, scale: float | None) -> str:
        return "newton" if self.alpha else "dispersion"

    @property
    def fixed_dispersion(self) -> float:
        return self.alpha or 1.0

    def dispersion(self, response: Response) -> Dispersion:
        y, weights = tallied(response.y, response.weights)

        def saturated(alpha: float) -> float:
            errors = stirling_error(y + 1 / alpha) - stirling_error(np.array(1 / alpha))
            return float(weights @ (errors - np.log1p(alpha * y) / 2))

        # Below the unit, even the largest count is nearly Poisson.
        unit = 1 / math.sqrt(max(y.max(), 1))
        span = 0.0, math.asinh(math.sqrt(_MAX_ALPHA) / unit)
        return Dispersion(False, unit, span, saturated, lambda a: np.log(a) / 2 - np.sqrt(a))

    def read(self, left: Left) -> Response:
        y = super().read(left).y
        remedy = "For values this large use family='gamma', or with zeros sm.families.Tweedie"
        left.refuse(y > _MAX_COUNT, y, f"counts above {_MAX_COUNT:g}", self.name, remedy)
        remedy = "Model raw counts with exposure=, or use family='quasipoisson'"
        return left.plain(y, left.about_counts(y, self.name, remedy))

    def shows_dispersion(self, response: Response) -> bool:
        return self.alpha is not None

    def kurtosis(self, fit: Fit) -> Array:
        variance = np.maximum(self.variance(fit.mean, fit.dispersion), 1e-300)
        return (6 * fit.dispersion + 1 / variance) / fit.precision

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean + dispersion * mean**2

    def row_data(self, y: Array, weights: Array) -> RowData:
        return RowData(counts_of(y, weights), (y > 0) / np.where(y > 0, y, 1))

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        alpha = np.maximum(dispersion, _POISSON / np.maximum(y, 1))
        count, shape, log_odds = y * precision, precision / alpha, eta + np.log(alpha)
        ways = -np.log(count + shape) - special.betaln(count + 1, shape)
        return ways + count * log_odds - (count + shape) * np.logaddexp(0, log_odds)

    def observation_interval(self, eta: Predictive, precision: Array, tail: float) -> list[Array]:
        # A row of weight w is the mean of w counts.
        total = eta._replace(loc=eta.loc + np.log(precision)[:, None])
        above = total.interval(_NOISE, precision, tail)
        return list(np.maximum(np.ceil(above) - 1, 0) / precision)

    def _statsmodels_arguments(self, dispersion: float) -> dict[str, float]:
        return {"alpha": self.alpha or max(dispersion, _LEAST_ALPHA)}
