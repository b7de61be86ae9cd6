"""What a prior must tell the rest of the package."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array, inline
from .._compile.lanes import maximum
from .._messages import check_number

#: The rows of a prior's *curves*, which are functions of the signal: the log Bayes factor without
#: the likelihood ratio; the u = 1/(1+g) that shrinks the estimates; E[u]; and Var[u].
LOG_G_INTEGRAL, MEAN_U, POSTERIOR_U, VARIANCE_U = range(4)


@dataclass(frozen=True)
class Setting:
    """The facts of a problem on which a prior may depend."""

    n: float
    n_base: int = 1
    m: float = math.inf  # n - n_base where the variance is unknown, and otherwise infinity.
    n_columns: int = 0
    rank: int = 0
    tss: float = math.nan
    full_signal: float = math.nan
    n_rows: float = math.nan  # Like n, but a row of binomial counts is one observation.
    n_variances: int = 0  # The dispersion, if it is estimated, and those of random effects.


class ErrorVariance(NamedTuple):
    """Given g, the error variance is (prior_ss + RSS + u ESS) / chi2(dof - per_rank * k)."""

    prior_ss: float
    dof: float
    per_rank: float


@inline
def variance_moments(
    noise: ErrorVariance, rank: Any, rss: Any, explained: Any, u: Any, variance_u: Any
) -> tuple[Any, Any]:
    """Give the posterior means of the error variance, and of it times u, for one model or many."""
    if noise.dof == math.inf:
        return 1.0, u
    # On two degrees of freedom the mean is infinite, so use the value for three.
    inverse = 1.0 / maximum(1.0, noise.dof - noise.per_rank * rank - 2.0)
    left = noise.prior_ss + rss
    return (left + u * explained) * inverse, (left * u + (variance_u + u * u) * explained) * inverse


#: (a number or a dict by term, its name, the default) -> a value for each of the design's terms.
ByTerm = Callable[[Any, str, float | None], Array]


class Traits(NamedTuple):
    """What the rest of the package may know of a prior without any data. See `traits_of`."""

    title: str
    #: A key of `search.independent.SAMPLERS`. Without one, each model has a Bayes factor.
    sampler: str | None = None
    #: A key of `fitting.by_name.PRIORS_FITTERS`, if the family's statistics are not enough for it.
    fitter: str | None = None
    #: Whether it is a g-prior, to which `intercept_prior` applies. AIC and BIC are not.
    is_g_prior: bool = False
    is_criterion: bool = False  # Whether it penalises the maximum likelihood, as they do.
    #: Its arguments, if any, that replace `intercept_prior` and `model_prior`.
    intercept_argument: str | None = None
    model_prior_argument: str | None = None
    allows_base: bool = True  # Whether the base model is among the models.
    needs_dof: bool = True  # Whether a model must leave residual degrees of freedom.
    needs_unknown_variance: bool = False  # Whether it needs the Gaussian family without `scale=`.
    needs_full_model: bool = False  # Whether it reads `Setting.full_signal`.
    #: Whether it is a proper prior on g, fixed before the data are seen.
    takes_null_information: bool = False
    estimates_g: bool = False  # Whether a search must first find one g for all models.
    mixes_g: bool = False  # Whether g has a distribution.
    has_groups: bool = False  # Whether it forms groups of coefficients with equal prior variance.
    #: The least share of the total sum of squares that it can detect among collinear columns.
    resolution: float = 0.0
    note: str | None = None  # For the summary.

    @property
    def takes_random_effects(self) -> bool:
        return self.takes_null_information or self.is_criterion

    @property
    def takes_imputation(self) -> bool:
        """Whether a model's Bayes factor needs nothing of the data but that model's statistics."""
        return not (self.sampler or self.fitter or self.estimates_g or self.needs_full_model)


@dataclass(frozen=True)
class Prior:
    """Subclasses are public, so their members are private. Other stages use `_interface`."""

    @property
    def _traits(self) -> Traits:
        raise NotImplementedError

    def _term_values(self, by_term: ByTerm, labels: Sequence[str], widths: Array) -> Array:
        """Check and give the hyperparameters that vary by term, as (values, terms)."""
        return np.empty((0, len(labels)))

    def _values(self, setting: Setting) -> dict[str, Any]:
        """List the hyperparameters as used."""
        return {item.name: getattr(self, item.name) for item in fields(self)}

    def _check(self, *names: str, optional: bool = False, **bounds: float) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None or not optional:
                check_number(f"{type(self).__name__}'s {name}", value, **bounds)


@dataclass(frozen=True)
class GPrior(Prior):
    """A prior whose integral over g depends only on a model's rank k and its SIGNAL statistic."""

    def _estimates(self, setting: Setting, k: int, signal: float) -> dict[str, float]:
        """Give the hyperparameters that it estimates within one model."""
        return {}

    def _curves(self, setting: Setting, k: int, signal: Array) -> Array:
        """Give the curves, LOG_G_INTEGRAL to VARIANCE_U, as (4, signals)."""
        raise NotImplementedError

    def _nodes(self, setting: Setting, k: int) -> Array:
        """Give rising values of log g and their log weights, for fitters that integrate over g."""
        raise NotImplementedError

    def _defined(self, setting: Setting, k: int) -> bool:
        return True

    def _pivot(self, setting: Setting, k: int) -> float:
        """Give the table's unit of signal. The curves may have a kink at 2^j - 1 units."""
        return k / (1 - k / setting.m) if 0 < k < setting.m else 1.0

    def _posterior_of_u(self, setting: Setting, k: int, signal: float) -> tuple[Array, Array]:
        """Give a few points and weights that approximate the posterior of u."""
        return self._curves(setting, k, np.array([signal]))[POSTERIOR_U], np.ones(1)

    def _noise(self, setting: Setting) -> ErrorVariance:
        return ErrorVariance(0.0, setting.m, 0.0)


def curves_at(log_factor: Any, u: Any, like: Array) -> Array:
    """Make the curves of a prior under which g is known."""
    zero = np.zeros_like(like)
    return np.array([log_factor + zero, u + zero, u + zero, zero])
