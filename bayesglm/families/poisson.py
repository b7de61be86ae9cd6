"""The Poisson family, and its quasi-likelihood."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array, Box
from .._compile.lanes import each, kept
from .._messages import Notice
from ..numerics.counts import count_quantiles
from ..numerics.elementary import exp
from .base import FIRTH, LEAST_WEIGHT, NO_LIKELIHOOD, ROWS, Family, Fit, Predictive, RowLikelihood
from .links import LOG
from .response import Left, Response, are_whole

#: Zeros are in excess above this multiple of the expected number, and so many sds above it.
_EXCESS_ZEROS, _EXCESS_SDS = 1.25, 4.0


class Counts(NamedTuple):
    """Each is (rows,)."""

    y: Array
    log_y: Array  # 0 where y is.
    weights: Array


def counts_of(y: Array, weights: Array) -> Counts:
    return Counts(y, np.log(np.where(y > 0, y, 1)), weights)


@ROWS.implementation()
def _log_rows(
    box: Box[Counts],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    y, log_y, w = box[0].y[start:], box[0].log_y[start:], box[0].weights[start:]
    total = 0.0
    for i in each(len(eta)):
        mean = exp(eta[i])
        score[i], weight[i] = w[i] * (y[i] - mean), w[i] * (mean + LEAST_WEIGHT)
        # Measured from the saturated model, or counts in the millions would lose it to rounding.
        total += kept(w[i] * y[i] * (eta[i] - log_y[i]) + score[i], by_row, eta, i)
    return total


@FIRTH.implementation()
def _log_firth(
    box: Box[Counts], _: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        score[i] += 0.5 * leverage[i]
    return 0.0


class CountFamily(Family):
    """What the families of counts share."""

    intercept_c, takes_exposure = 1.0, True

    @property
    def ratio_name(self) -> str:
        return "rate ratio"

    def read(self, left: Left) -> Response:
        return left.plain(left.numbers(self.name, signed=False)[:, 0])

    def is_constant(self, y: Array, offset: Array) -> bool:
        return super().is_constant(y, offset) or not y.any()

    def fits_any_row(self, response: Response) -> bool:
        return False

    def about_zeros(self, fit: Fit) -> list[Notice]:
        eta = np.log(np.maximum(fit.mean, 1e-300))
        prob = np.exp(self.log_likelihood(0 * eta, fit.precision, eta, np.array(fit.dispersion)))
        found, expected = fit.frequency @ (fit.y == 0), fit.frequency @ prob
        sd = np.sqrt(fit.frequency @ (prob * (1 - prob)) + 1)
        if found <= max(_EXCESS_ZEROS * expected, expected + _EXCESS_SDS * sd):
            return []
        text = (
            f"The counts have far more zeros than the {self.name} family allows: {found:,.0f}, "
            f"where the best model expects {expected:,.0f}. The probabilities and intervals may "
            "then mislead, and there is no zero-inflated family. family='quasipoisson' models only "
            "the mean, and I(y > 0) with family='binomial' only whether a count is zero."
        )
        return [Notice(text, SpecificationWarning)]


class QuasiPoisson(CountFamily):
    name, statsmodels_name = "quasipoisson", "Poisson"
    likelihoods = {LOG: RowLikelihood(_log_rows, _log_firth, canonical=True, nanoseconds=10)}
    has_scale = is_quasi = True
    without_random_effects: ClassVar[str | None] = (
        f"{NO_LIKELIHOOD}. Use family='negative-binomial'"
    )

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean

    def row_data(self, y: Array, weights: Array) -> Counts:
        return counts_of(y, weights)

    def narrowed(self, loc: Array, variance: Array, least: float) -> tuple[Array, Array]:
        return self.link.narrowed(loc, variance, least)


class Poisson(QuasiPoisson):
    name, has_scale, is_quasi, predicts_observations = "poisson", False, False, True
    if_overdispersed = (
        "Use family='negative-binomial', or 'quasipoisson' (the same as scale='X2')",
        "Use family='negative-binomial'",
    )
    counts_zeros, without_random_effects = True, None

    def scaled(self) -> Family:
        return QuasiPoisson(self.link)

    def read(self, left: Left) -> Response:
        y = super().read(left).y
        # A fraction may be a rate, with its exposure as the weight.
        counts = y if are_whole(y) else y * left.weights("var_weights")
        remedy = "Model raw counts, or use family='quasipoisson'"
        return left.plain(y, left.about_counts(counts, self.name, remedy))

    def kurtosis(self, fit: Fit) -> Array:
        return 1 / np.maximum(fit.mean * fit.precision, 1e-300)

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        count, log_mean = y * precision, eta + np.log(precision)
        return count * log_mean - np.exp(log_mean) - special.gammaln(count + 1)

    def observation_interval(self, eta: Predictive, precision: Array, tail: float) -> list[Array]:
        loc = eta.loc + np.log(precision)[:, None]
        return list(count_quantiles(loc, eta.sd, eta.weights, (tail, 1 - tail)) / precision)
