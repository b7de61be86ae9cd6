"""The response families: their names, and their likelihoods row by row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .._compile import Array, inline, loop, routine
from .._messages import check_choice
from .vector import exp, log

IDENTITY, LOGIT, PROBIT, LOG = range(4)

# Keeps the information positive definite where fitted probabilities round to 0 or 1.
_LEAST_WEIGHT = 1e-22
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Family:
    name: str
    distribution: str
    link: int
    link_name: str  # statsmodels' class.
    intercept_c: float  # The normal prior on the intercept has variance n times this.

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return (np.positive, special.expit, special.ndtr, np.exp)[self.link](eta)

    def linear(self, mean: Array) -> Array:
        return (np.positive, special.logit, special.ndtri, np.log)[self.link](mean)

    def variance(self, mean: Array) -> Array:
        if self.distribution == "binomial":
            return mean * (1 - mean)
        return mean if self.distribution == "poisson" else np.ones_like(mean)


_BINOMIAL = Family("binomial", "binomial", LOGIT, "Logit", 4.0)
FAMILIES = {
    "gaussian": Family("gaussian", "gaussian", IDENTITY, "Identity", math.inf),
    "binomial": _BINOMIAL,
    "logistic": _BINOMIAL,
    "probit": Family("probit", "binomial", PROBIT, "Probit", 4.0),
    "poisson": Family("poisson", "poisson", LOG, "Log", 1.0),
}


def as_family(family: Any) -> Family:
    """Read a name or a statsmodels family."""
    if isinstance(family, str):
        return FAMILIES[check_choice("family", family.lower(), list(FAMILIES))]
    from statsmodels.genmod import families

    if isinstance(family, type) and issubclass(family, families.Family):
        family = family()
    if not isinstance(family, families.Family):
        raise TypeError(
            f"family must be one of {', '.join(map(repr, FAMILIES))} or a statsmodels family; "
            f"got {family!r}."
        )
    # statsmodels' links inherit from each other (probit from logit), so compare exact types.
    kind, link = type(family).__name__, type(family.link)
    for known in FAMILIES.values():
        if (kind.lower(), link.__name__.lower()) == (known.distribution, known.link_name.lower()):
            return known
    raise ValueError(
        f"The {kind} family with the {link.__name__} link is not supported. The choices are "
        "gaussian (identity link), binomial (logit), probit and poisson (log)."
    )


@routine
def log_normal_cdf(x: float) -> float:
    if x > 0.0:
        return math.log1p(-0.5 * math.erfc(x / math.sqrt(2.0)))
    if x > -35.0:
        return math.log(0.5 * math.erfc(-x / math.sqrt(2.0)))
    r = 1.0 / (x * x)
    series = 1.0 - r * (1.0 - 3.0 * r * (1.0 - 5.0 * r * (1.0 - 7.0 * r)))
    return -0.5 * x * x - LOG_ROOT_TWO_PI + math.log(series / -x)


@inline
def _logistic_rows(eta: Array, y: Array, w: Array, weight: Array, score: Array) -> float:
    total = 0.0
    for i in range(len(eta)):
        # Work with the smaller of the two probabilities, which keeps its relative accuracy.
        odds = exp(-abs(eta[i]))
        large = 1.0 / (1.0 + odds)
        small = odds * large
        against = 1.0 - y[i] if eta[i] > 0.0 else y[i]
        excess = w[i] * (small - against)
        score[i] = excess if eta[i] > 0.0 else -excess
        weight[i] = w[i] * (small * large + _LEAST_WEIGHT)
        total += w[i] * (log(large) - against * abs(eta[i]))
    return total


@inline
def _poisson_rows(
    eta: Array, y: Array, log_y: Array, w: Array, weight: Array, score: Array
) -> float:
    total = 0.0
    for i in range(len(eta)):
        mean = exp(eta[i])
        score[i], weight[i] = w[i] * (y[i] - mean), w[i] * (mean + _LEAST_WEIGHT)
        # Measured from the saturated model, or counts in the millions would drown it.
        total += w[i] * y[i] * (eta[i] - log_y[i]) + score[i]
    return total


@inline
def _probit_rows(
    eta: Array, y: Array, w: Array, expected: bool, weight: Array, score: Array
) -> float:
    total = 0.0
    for i in range(len(eta)):
        lower, upper = log_normal_cdf(eta[i]), log_normal_cdf(-eta[i])
        density = -0.5 * eta[i] * eta[i] - LOG_ROOT_TWO_PI
        rise, fall = math.exp(density - lower), math.exp(density - upper)
        observed = y[i] * rise * (rise + eta[i]) + (1.0 - y[i]) * fall * (fall - eta[i])
        weight[i] = w[i] * ((rise * fall if expected else observed) + _LEAST_WEIGHT)
        score[i] = w[i] * (y[i] * rise - (1.0 - y[i]) * fall)
        total += w[i] * (y[i] * lower + (1.0 - y[i]) * upper)
    return total


@loop
def likelihood_rows(
    link: int,
    eta: Array,
    y: Array,
    log_y: Array,
    w: Array,
    expected: bool,
    weight: Array,
    score: Array,
) -> float:
    """Fill each row's information and score, and return the log-likelihood up to a constant."""
    if link == LOGIT:
        return _logistic_rows(eta, y, w, weight, score)
    if link == LOG:
        return _poisson_rows(eta, y, log_y, w, weight, score)
    return _probit_rows(eta, y, w, expected, weight, score)


@inline
def firth_terms(link: int, eta: float) -> tuple[float, float]:
    """Give what a row adds, per unit of leverage, to Firth's score and to its curvature."""
    if link == LOGIT:
        slope = math.tanh(0.5 * eta)
        return -0.5 * slope, 0.25 * (1.0 - slope * slope)
    return (0.5, 0.0) if link == LOG else (-0.5 * eta, 0.5)
