"""Links between a mean and its linear predictor. A link says nothing of the distribution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from .._compile import Array, inline, loop
from .._compile.lanes import across, blocks, each, highest, where
from ..numerics.elementary import exp, exp_excess
from ..numerics.mixtures import CACHE_CELLS
from ..numerics.normal import LOG_ROOT_TWO_PI

#: A prediction is extreme at this multiple of the largest response, or so many ranges outside them.
_FAR = 5.0
_MAX_LOG_SD = 4.0  # Past it, exp(sd^2 / 2) comes from the normal approximation's far tail.
#: A probability is linearised over so many sds each way, and is accurate down to this.
_REACH, _LEAST = 1.5, 1e-9


@dataclass(frozen=True)
class Link:
    name: ClassVar[str]  # Also that of statsmodels' class.
    #: Whether a prediction is the `mean` of the averaged linear predictor, with that `slope`.
    averages_linear: ClassVar[bool] = False
    ratio_name: ClassVar[str | None] = None  # What exp(coefficient) is.
    #: Whether the mean's expectation is finite if the linear predictor has a t-like tail.
    has_finite_mean: ClassVar[bool] = True

    def mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def linear(self, mean: Array) -> Array:
        raise NotImplementedError

    def slope(self, eta: Array) -> Array:
        raise NotImplementedError

    def log_mean(self, eta: Array) -> Array:
        raise NotImplementedError

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        """Give the log of `slope`, and that log's derivative."""
        raise NotImplementedError

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Give the logs of a probability and of its complement. The default suits symmetry."""
        return self.log_mean(eta), self.log_mean(-eta)

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        """Give the expectation of `mean` at a normal eta, and if asked its variance.

        All are (rows, components).
        """
        raise NotImplementedError

    def averaged(self, loc: Array, sd: Array, variance: Array) -> tuple[Array, Array]:
        """Give the normal predictor whose `mean` is that of this one, averaged over added noise."""
        means = (
            self.moments(loc + z * sd, np.sqrt(variance), False)[0] for z in (-_REACH, 0, _REACH)
        )
        low, middle, high = (self.linear(np.clip(mean, _LEAST, 1 - _LEAST)) for mean in means)
        return middle, (high - low) / (2 * _REACH)

    def trusted_sd(self, loc: Array, sd: Array, top: Array) -> Array:
        """Cap the sd where `moments` would mean nothing, unless the mean stays below `top`."""
        return sd

    def narrowed(self, loc: Array, variance: Array, most: float) -> tuple[Array, Array]:
        """Give a normal with the same mean response and at most that variance, if it can."""
        return loc, variance

    def is_far(self, mean: Array, offset: Array, low: float, high: float) -> Array:
        """Mark the means far outside a range of linear predictors that excludes the offset."""
        return np.zeros(len(mean), bool)


class Identity(Link):
    name, averages_linear = "Identity", True

    def mean(self, eta: Array) -> Array:
        return eta

    def linear(self, mean: Array) -> Array:
        return mean

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        return loc, sd**2

    def averaged(self, loc: Array, sd: Array, variance: Array) -> tuple[Array, Array]:
        return loc, sd

    def is_far(self, mean: Array, offset: Array, low: float, high: float) -> Array:
        return np.maximum(mean - offset - high, low - mean + offset) > _FAR * (high - low)


class Log(Link):
    name, ratio_name, has_finite_mean = "Log", "mean ratio", False

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def linear(self, mean: Array) -> Array:
        return np.log(mean)

    def slope(self, eta: Array) -> Array:
        return self.mean(eta)

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(loc + sd**2 / 2)
            return mean, mean**2 * np.expm1(
                np.minimum(sd, _MAX_LOG_SD) ** 2
            ) if with_variance else 0.0

    def averaged(self, loc: Array, sd: Array, variance: Array) -> tuple[Array, Array]:
        return loc + variance / 2, sd

    def trusted_sd(self, loc: Array, sd: Array, top: Array) -> Array:
        if sd.max() <= _MAX_LOG_SD:
            return sd
        return np.minimum(sd, np.sqrt(np.maximum(2 * (top - loc), _MAX_LOG_SD**2)))

    def narrowed(self, loc: Array, variance: Array, most: float) -> tuple[Array, Array]:
        return loc + np.maximum(variance - most, 0) / 2, np.minimum(variance, most)

    def is_far(self, mean: Array, offset: Array, low: float, high: float) -> Array:
        return mean > _FAR * self.mean(high + offset)


class LogRatio(Log):
    """For a mean that is known only up to a constant multiple.

    It is averaged as a log, or the ratio of two predictions would depend on that constant.
    """

    averages_linear, ratio_name = True, "hazard ratio"

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        return self.mean(loc), 0.0


class LogOddsRatio(LogRatio):
    ratio_name = "odds ratio"


class Probit(Link):
    name = "Probit"

    def mean(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def linear(self, mean: Array) -> Array:
        return special.ndtri(mean)

    def slope(self, eta: Array) -> Array:
        return np.exp(-eta * eta / 2 - LOG_ROOT_TWO_PI)

    def log_mean(self, eta: Array) -> Array:
        return special.log_ndtr(eta)

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return -eta * eta / 2 - LOG_ROOT_TWO_PI, -eta

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        z = loc / np.sqrt(1 + sd**2)
        mean = special.ndtr(z)
        if not with_variance:
            return mean, 0.0
        return mean, mean * special.ndtr(-z) - 2 * special.owens_t(z, (1 + 2 * sd**2) ** -0.5)


class _ByQuadrature(Link):
    """A link to a probability, whose moments have no closed form."""

    is_gumbel: ClassVar[bool]

    def moments(self, loc: Array, sd: Array, with_variance: bool) -> tuple[Array, Array | float]:
        loc, sd = (np.ascontiguousarray(part) for part in np.broadcast_arrays(loc, sd))
        widest = sd.max(axis=1)
        # The trapezoid rule's error falls as exp(-2 pi^2 / (sd step)), and 6.5 sd hold 1 - 1e-10.
        # The inverse cloglog is analytic in a strip half as wide as the logistic's.
        step = np.maximum(0.9 / np.maximum(widest * (1 + 2 * self.is_gumbel), 1), 0.03)
        reach = ((6.5 + np.minimum(widest, 2)) / step).astype(np.int64)
        middle, shift, square = out = np.zeros((3, *loc.shape))
        _sum_curve(self.is_gumbel, loc, sd, step, reach, out)
        return middle + shift, square - shift**2 if with_variance else 0.0


class Logit(_ByQuadrature):
    name, is_gumbel, ratio_name = "Logit", False, "odds ratio"

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def linear(self, mean: Array) -> Array:
        return special.logit(mean)

    def slope(self, eta: Array) -> Array:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def log_mean(self, eta: Array) -> Array:
        return np.minimum(eta, 0) - np.log1p(np.exp(-np.abs(eta)))

    def log_slope(self, eta: Array) -> tuple[Array, Array]:
        return 2 * self.log_mean(eta) - eta, -np.tanh(eta / 2)


class CLogLog(_ByQuadrature):
    name, is_gumbel, ratio_name = "CLogLog", True, "hazard ratio"

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-exp(eta))

    def linear(self, mean: Array) -> Array:
        return np.log(-np.log1p(-mean))

    def slope(self, eta: Array) -> Array:
        return exp(eta - exp(eta))

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        return np.log(self.mean(eta)), -exp(eta)


@inline
def prob_of_any(rate: Any, none: Any) -> Any:
    """Give 1 - exp(-rate) without cancellation, from the rate and exp(-rate)."""
    return where(rate < 1.0, rate - exp_excess(-rate, none), 1.0 - none)


@inline
def _curve(is_gumbel: bool, eta: Any) -> Any:
    if is_gumbel:
        rate = exp(eta)
        return prob_of_any(rate, exp(-rate))
    return 1.0 / (1.0 + exp(-eta))


@loop
def _sum_curve(
    is_gumbel: bool, loc: Array, sd: Array, step: Array, reach: Array, out: Array
) -> None:
    """Fill `out` with the median of the inverse link of a normal, and two moments about that.

    `out` is (3, rows, components). Each row has nodes from -reach to reach, `step` apart.
    """
    for row in blocks(len(loc), 1 + CACHE_CELLS // loc.shape[1]):
        centre, row_sd = loc[row], sd[row]
        median, first, second = out[0, row], out[1, row], out[2, row]
        for c in each(loc.shape[1]):
            median[..., c] = _curve(is_gumbel, centre[..., c])
        furthest = highest(reach[row])
        for node in range(-furthest, furthest + 1):
            z = across(node * step[row])
            width = across(step[row] * (abs(node) <= reach[row]))
            weight = width * exp(-0.5 * z * z - LOG_ROOT_TWO_PI)
            for c in each(loc.shape[1]):
                change = _curve(is_gumbel, centre[..., c] + z * row_sd[..., c]) - median[..., c]
                first[..., c] += weight * change
                second[..., c] += weight * change * change


IDENTITY, LOG, LOG_RATIO, LOG_ODDS = Identity(), Log(), LogRatio(), LogOddsRatio()
LOGIT, PROBIT, CLOGLOG = Logit(), Probit(), CLogLog()
