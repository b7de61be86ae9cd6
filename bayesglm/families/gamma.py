"""The gamma family, whose variance is phi mu^2."""

from __future__ import annotations

import math
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from .._compile import Array, Box
from .._compile.lanes import each, kept
from ..numerics.compound import ObservationModel
from ..numerics.elementary import exp, exp_excess
from ..numerics.normal import LOG_ROOT_TWO_PI
from ..numerics.stirling import stirling_error
from .base import LEAST_WEIGHT, ROWS, Dispersion, Family, Predictive, RowLikelihood
from .links import LOG
from .response import Left, Response, tallied

#: The range of a row's log coefficient of variation: from rounding error to beyond any data.
_SPAN = -19.0, 21.0


class Amounts(NamedTuple):
    """Each is (rows,)."""

    log_y: Array
    weights: Array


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
    log_y, w, total, shape = box[0].log_y[start:], box[0].weights[start:], 0.0, 1.0 / phi
    for i in each(len(eta)):
        gap, nu = log_y[i] - eta[i], w[i] * shape
        ratio = exp(gap)
        score[i], weight[i] = nu * (ratio - 1.0), nu * (1.0 if expected else ratio + LEAST_WEIGHT)
        total += kept(-nu * exp_excess(gap, ratio), by_row, eta, i)
    return total


class AmountFamily(Family):
    """What the families of positive amounts share. The variance is phi times a power of mu."""

    power: ClassVar[int]
    noise: ClassVar[ObservationModel]
    has_scale = takes_exposure = predicts_observations = True
    allows_zero = False

    def fitter(self, scale: float | None) -> str:
        return "newton" if scale else "dispersion"

    def dispersion(self, response: Response) -> Dispersion:
        each_row = response.weights / response.counts
        precision, counts = tallied(each_row, response.counts)
        unit = math.sqrt(np.median(each_row * response.y ** (2.0 - self.power)))

        def saturated(phi: float) -> float:
            return float(counts @ self._log_peak(precision / phi))

        return Dispersion(True, unit, _SPAN, saturated, np.zeros_like)

    def _log_peak(self, precision: Array) -> Array:
        """Give a row's log density at mean = y, up to a constant, from its weight / phi."""
        return np.log(precision) / 2

    def read(self, left: Left) -> Response:
        return left.plain(left.positive(self.name))

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean**self.power

    def row_data(self, y: Array, weights: Array) -> Amounts:
        return Amounts(np.log(np.where(y > 0, y, 1)), weights)

    def observation_interval(self, eta: Predictive, precision: Array, tail: float) -> list[Array]:
        return list(eta.interval(self.noise, precision, tail))


class Gamma(AmountFamily):
    name, statsmodels_name, power = "gamma", "Gamma", 2
    without_random_effects = None
    likelihoods = {LOG: RowLikelihood(_log_rows, None, canonical=False, nanoseconds=12)}
    noise = ObservationModel(
        lambda y, mean, phi: special.gammainc(1 / phi, y / mean / phi),
        lambda mean, phi: np.sqrt(phi),
        is_scale=True,
    )

    def _log_peak(self, precision: Array) -> Array:
        return super()._log_peak(precision) - stirling_error(precision)

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        shape, gap = precision / dispersion, np.log(y) - eta
        return self._log_peak(shape) - LOG_ROOT_TWO_PI - np.log(y) - shape * (np.expm1(gap) - gap)
