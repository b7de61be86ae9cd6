"""The interface of a fit: what it is given, and what it reports about a model.

A fit fills one row of statistics and, on request, the *shape* of its posterior: the arrays
`cov_root`, `theta` and `share`. With u = 1/(1+g) and standard normal e, the coefficients given g
and the error variance s2 are

    cov_root @ (theta * (1 - share * u) + sqrt(s2 * (1 - share * u)) * e)

`share` is 1 for a direction that the g-prior is still to shrink, and 0 for any other.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from .._compile import Array, Bound, Interface, inline
from ..numerics.elementary import log1p


class Given(NamedTuple):
    """The conditions under which one model is fitted. All are floats."""

    dispersion: float = 1.0
    #: A starting point with a lower log-likelihood is replaced by the base model's coefficients.
    least_loglik: float = -math.inf
    #: For a fit that integrates over g: the quantile of g's posterior at which to give the shape.
    #: NaN asks for the average over g.
    quantile: float = math.nan


# The statistics. A fit only writes them.
RANK = 0  # What the model adds to the rank of the base model.
TABLE_RANK = 1  # The rank at which to read the prior's table: 0 if the fit has integrated over g.
SIGNAL = 2  # The Wald statistic Q, or m R2 / (1 - R2). The Bayes factor given g depends on it.
SHRINK_SIGNAL = 3  # The signal that sets the shrinkage. Under separation it is from Firth's fit.
LOGLIK = 4  # The log marginal likelihood, without the next part or the integral over g.
#: What the base model's coefficients add, under each prior on them. 0 if all models share it.
NORMAL_PART, FLAT_PART = 5, 6
NO_PART = -1  # In place of either, where there is none to add.
RSS = 7
STATUS = 8
FITTED_DISPERSION, FITTED_G = 9, 10  # At which the shape was computed. g needs a `quantile`.
#: Where a fitter integrates over a dispersion: its posterior mean and variance, and one over the
#: degrees of freedom of the t distribution that its uncertainty gives the coefficients.
DISPERSION, DISPERSION_VARIANCE, INVERSE_DOF = 11, 12, 13
LOG_G_MEAN, LOG_G_SD = 14, 15  # Of its posterior. Only a fitter with a `fit_at_g` need fill them.
N_STATISTICS = 16

CONVERGED, SEPARATED, FAILED, EXACT = 0, 1, 2, 3

#: (columns, given, stats, factor, theta, share): fit the model with these free columns. With the
#: base model's they number k; `cov_root` is (k, k) of zeros and the last two are (k,), or all three
#: are empty.
FIT = Interface(
    "int64[::1], Given, float64[::1], float64[:, ::1], float64[::1], float64[::1]", Given()
)

#: (columns, given, log g, start, found) -> the log marginal likelihood at that g plus the log prior
#: density of log g, up to a constant; or NaN on failure. `start` lists columns, counting the base
#: model's, beside their coefficients in a similar model, and ends with the column infinity. It is
#: (any, 2), as is `found`, which receives this model's.
FIT_AT_G = Interface("int64[::1], Given, float64, float64[:, ::1], float64[:, ::1]", Given())


class ConditionalFit(NamedTuple):
    """A fit at a given dispersion, and how to complete its log marginal likelihood."""

    fit: Bound  # An implementation of FIT.
    #: NORMAL_PART or FLAT_PART, to add with the integral over g; or NO_PART if LOGLIK has both.
    part: int


@inline
def signal_and_loglik(explained: float, residual: float, m: float) -> tuple[float, float]:
    """Turn sums of squares into SIGNAL and LOGLIK. m is n - p0, or infinite for unit variance."""
    if m == math.inf:
        return explained, -0.5 * residual
    odds = explained / residual
    return m * odds, 0.5 * m * log1p(odds)


@inline
def report(
    stats: Array, given: Given, rank: int, signal: float, loglik: float, rss: float, status: int
) -> None:
    stats[RANK] = stats[TABLE_RANK] = rank
    stats[SIGNAL] = stats[SHRINK_SIGNAL] = signal
    stats[LOGLIK], stats[RSS], stats[STATUS] = loglik, rss, status
    stats[NORMAL_PART] = stats[FLAT_PART] = 0.0
    stats[FITTED_DISPERSION] = given.dispersion
