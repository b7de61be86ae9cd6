"""Tweedie's quasi-likelihood, whose variance is phi times a power of mu."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array, Box, inline
from .._compile.lanes import each, kept, minimum, where
from .._messages import check_number
from ..numerics.elementary import exp, exp_excess
from .base import FIRTH, LEAST_WEIGHT, NO_LIKELIHOOD, ROWS, Family, RowLikelihood
from .links import LOG
from .response import Left, Response

_MAX_EXPONENT = 300.0  # Far short of overflow.


class Powers(NamedTuple):
    """Each row is measured from a reference: its response, or for a zero the mean response."""

    log_reference: Array  # (rows,)
    is_positive: Array  # (rows,) As 0 or 1.
    weights: Array  # (rows,) Times the reference to the power 2 - p.
    power: float


@inline
def _grown(rate: float, gap: Any) -> tuple[Any, Any]:
    """Give exp(rate * gap), and expm1(rate * gap) / rate - gap, which is 0 if the rate is."""
    exponent = minimum(rate * gap, _MAX_EXPONENT)
    growth = exp(exponent)
    return growth, exp_excess(exponent, growth) * (1.0 / rate if rate else 0.0)


@ROWS.implementation()
def _log_rows(
    box: Box[Powers],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    log_reference, is_positive = box[0].log_reference[start:], box[0].is_positive[start:]
    w, power, total = box[0].weights[start:], box[0].power, 0.0
    at_zero = 1.0 / (2.0 - power) if power < 2.0 else 0.0
    for i in each(len(eta)):
        gap = eta[i] - log_reference[i]
        (pull, gained), (push, lost) = _grown(1.0 - power, gap), _grown(2.0 - power, gap)
        observed = (2.0 - power) * push + (power - 1.0) * pull * is_positive[i]
        score[i] = w[i] * (pull * is_positive[i] - push)
        weight[i] = w[i] * (where(expected, push, observed) + LEAST_WEIGHT)
        total += kept(
            w[i] * where(is_positive[i] > 0.0, gained - lost, -push * at_zero), by_row, eta, i
        )
    return total


@FIRTH.implementation()
def _log_firth(
    box: Box[Powers], _: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        score[i] += 0.5 * (2.0 - box[0].power) * leverage[i]
    return 0.0


@dataclass(frozen=True)
class Tweedie(Family):
    var_power: float = 1.5

    name, statsmodels_name = "tweedie", "Tweedie"
    likelihoods = {LOG: RowLikelihood(_log_rows, _log_firth, canonical=False, nanoseconds=30)}
    has_scale = is_quasi = takes_exposure = True
    without_random_effects = f"{NO_LIKELIHOOD}. For positive amounts use family='gamma'"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("Tweedie's var_power", self.var_power, at_least=1)

    @property
    def title(self) -> str:
        return f"{super().title}, power {self.var_power:g}"

    @property
    def likelihood(self) -> RowLikelihood:
        """A power of 2 or more allows no zeros, so no separation. Above 2, concavity is lost."""
        spec, power = super().likelihood, self.var_power
        return spec if power < 2 else spec._replace(firth=None, concave=power == 2)

    def read(self, left: Left) -> Response:
        if self.var_power >= 2:
            return left.plain(left.positive(f"{self.name} (power {self.var_power:g})"))
        return left.plain(left.numbers(self.name, signed=False)[:, 0])

    def is_constant(self, y: Array, offset: Array) -> bool:
        return super().is_constant(y, offset) or not y.any()

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean**self.var_power

    def row_data(self, y: Array, weights: Array) -> Powers:
        reference = np.where(y > 0, y, np.average(y, weights=weights))
        scaled = weights * reference ** (2 - self.var_power)
        return Powers(np.log(reference), (y > 0).astype(float), scaled, float(self.var_power))
