"""The methods of integrating a model over g."""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from .._compile import Array
from ..fitting.base import Fitter
from ..fitting.by_name import PRIORS_FITTERS
from ..fitting.newton.fitter import NewtonFitter
from ..fitting.posterior_mode.fitter import CEILING, PosteriorModeFitter
from ..fitting.posterior_mode.precision import null_information
from ..fitting.regression import Regression
from ..fitting.statistics import FITTED_G
from ..priors._interface import PriorOnG

#: Only this many models, each with at least this probability, get a quadrature rule over g.
_MAX_HEAVY, _HEAVY = 128, 2e-4
_RULE_FOR_G = np.polynomial.hermite_e.hermegauss(9)  # In the normal scores of its posterior.
_GOLDEN = (5**0.5 - 1) / 2  # Its multiples give the other models evenly spaced quantiles of g.
_PAST_LIMIT = 4.0  # In log g. The cut has then lowered the prior by a factor of 1e23.


def is_heavy(weights: Array) -> Array:
    """Mark the models that are worth a quadrature rule over g. `weights` must be decreasing."""
    return (weights > _HEAVY) & (np.arange(len(weights)) < _MAX_HEAVY)


def _nodes(regression: Regression, prior: PriorOnG) -> list[Array]:
    """Give the prior's nodes, with its tail cut off smoothly if the family needs that.

    If all the classes can be separated, the marginal likelihood under flat intercepts grows as a
    power of g, and its integral diverges. Otherwise the cut moves a Bayes factor by about 1e-4.
    """
    nodes = prior.nodes()
    if not (regression.limits_g and prior.traits.mixes_g):
        return nodes
    limit, cut = math.log(CEILING * regression.n), {id(nodes[0]): nodes[0]}
    for of_rank in nodes:
        if id(of_rank) not in cut:
            log_g, log_weight = of_rank[:, of_rank[0] < limit + _PAST_LIMIT]
            cut[id(of_rank)] = np.array([log_g, log_weight - np.exp(log_g - limit)])
    return [cut[id(of_rank)] for of_rank in nodes]


class Integration:
    """A method of integrating over g: one of the constants below. It has no state."""

    #: Whether the prior's penalty on large coefficients holds under separation too.
    handles_separation: bool
    #: Whether the fits from `points` average exactly to their models' posterior means.
    reproduces_means: bool

    def fitter(self, regression: Regression, prior: PriorOnG, normal: bool) -> Fitter:
        """`normal` says whether the base model's coefficients have normal priors, or flat ones."""
        raise NotImplementedError

    def shares_fits(self, regression: Regression, prior: PriorOnG) -> bool:
        """Say whether the fits are independent of the prior, so that other priors can use them."""
        return False

    def points(self, weights: Array, detailed: bool) -> tuple[Array, Array, Array]:
        """Choose the fits that describe some weighted models: their models, quantiles and weights.

        Unless `detailed`, each model gets one fit.
        """
        return np.arange(len(weights)), np.full(len(weights), 0.5), weights

    def g_of(self, stats: Array, u: Array) -> Array:
        """Give the g of each fit, whose shrinkage is u = 1/(1+g)."""
        raise NotImplementedError


class _ByTable(Integration):
    """Fit by maximum likelihood, and look the integral up by the fit's rank and signal.

    This is exact for the Gaussian family. For others it needs a prior whose precision comes from
    each model's information at its maximum, which vanishes under separation.
    """

    handles_separation, reproduces_means = False, True

    def fitter(self, regression: Regression, prior: PriorOnG, normal: bool) -> Fitter:
        nodes = prior.nodes if prior.traits.is_g_prior else None
        fitter = regression.fitter.with_priors(normal, nodes)
        return PRIORS_FITTERS[prior.traits.fitter](fitter) if prior.traits.fitter else fitter

    def shares_fits(self, regression: Regression, prior: PriorOnG) -> bool:
        return not (regression.fitter.integrates_dispersion or prior.traits.fitter)

    def g_of(self, stats: Array, u: Array) -> Array:
        return 1 / np.maximum(u, 1e-300) - 1


class _AtPosteriorMode(Integration):
    """Sum Laplace approximations over a grid of g, under the null model's information."""

    handles_separation, reproduces_means = True, False

    def fitter(self, regression: Regression, prior: PriorOnG, normal: bool) -> Fitter:
        nodes = _nodes(regression, prior)
        newton = regression.fitter.with_priors(normal, lambda: nodes)
        if not isinstance(newton, NewtonFitter):  # It has its own way to the posterior mode.
            return newton
        precision = null_information(newton, regression.null_estimates)
        return PosteriorModeFitter(newton, nodes, precision, regression.n)

    def points(self, weights: Array, detailed: bool) -> tuple[Array, Array, Array]:
        if not detailed:
            return super().points(weights, detailed)
        heavy, (z, shares) = np.count_nonzero(is_heavy(weights)), _RULE_FOR_G
        light = np.arange(heavy, len(weights))
        return (
            np.append(np.repeat(np.arange(heavy), len(z)), light),
            np.append(np.tile(special.ndtr(z), heavy), light * _GOLDEN % 1),
            np.append(np.outer(weights[:heavy], shares / shares.sum()), weights[light]),
        )

    def g_of(self, stats: Array, u: Array) -> Array:
        return stats[:, FITTED_G]


class _WithVariances(Integration):
    """Leave it to the fitter of a mixed model, which integrates over g at each set of variances."""

    handles_separation, reproduces_means = True, True

    def fitter(self, regression: Regression, prior: PriorOnG, normal: bool) -> Fitter:
        return regression.fitter.with_priors(normal, lambda: _nodes(regression, prior))


BY_TABLE, AT_POSTERIOR_MODE, WITH_VARIANCES = _ByTable(), _AtPosteriorMode(), _WithVariances()
