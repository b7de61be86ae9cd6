"""Score models: their Bayes factors, and how much each one's estimates are shrunk."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array, inline
from ..fitting.batch import Fits, shape_of
from ..fitting.regression import Regression
from ..fitting.statistics import (
    DISPERSION,
    FAILED,
    FLAT_PART,
    INVERSE_DOF,
    LOGLIK,
    NO_PART,
    NORMAL_PART,
    RANK,
    RSS,
    SHRINK_SIGNAL,
    SIGNAL,
    STATUS,
    TABLE_RANK,
)
from ..numerics.bits import set_of
from ..priors._base import (
    LOG_G_INTEGRAL,
    MEAN_U,
    POSTERIOR_U,
    VARIANCE_U,
    ErrorVariance,
    variance_moments,
)
from ..priors._interface import PriorOnG
from ..space.rules import Space, log_priors
from .integration import Integration

#: The columns of a model's shrinkage, for u = 1/(1+g) and the error variance s2: the u that shrinks
#: its estimates, Var[u], E[s2] and E[s2 u].
U, VAR_U, S2, S2_U = range(4)
#: Degrees of freedom are rounded to this many values for each doubling, and above this limit a t is
#: treated as normal. The variance is kept, so either moves a 95% interval by under 0.5%.
_DOF_STEPS, _NORMAL_DOF = 4, 200


class BaseModelScore(NamedTuple):
    """What is needed to turn a fit's statistics into a ratio against the base model."""

    part: int  # NORMAL_PART, FLAT_PART or NO_PART.
    value: float  # The base model's LOGLIK and that part.


@inline
def log_ratio(base: BaseModelScore, stats: Array) -> Any:
    """Give a log Bayes factor, without the integral over g. `stats` is (N_STATISTICS, ...)."""
    if base.part == NO_PART:
        return stats[LOGLIK] - base.value
    return stats[LOGLIK] + stats[base.part] - base.value


def explained_by(fits: Fits) -> Array:
    """Give each model's sum of squares along the directions that the prior shrinks."""
    owner = np.repeat(np.arange(len(fits.stats)), np.diff(fits.start))
    return np.bincount(owner, fits.share * fits.theta**2, len(fits.stats))


def shrinkage_given(noise: ErrorVariance, stats: Array, explained: Array, curves: Array) -> Array:
    """Turn (4, models) curves into (models, 4) shrinkage. One model's statistics may serve all."""
    u, variance = np.minimum(curves[POSTERIOR_U], 1), np.maximum(curves[VARIANCE_U], 0)
    s2, s2_u = variance_moments(noise, stats[..., RANK], stats[..., RSS], explained, u, variance)
    out = np.empty((len(u), 4))
    out[:, U], out[:, VAR_U] = np.minimum(curves[MEAN_U], 1), variance
    out[:, S2], out[:, S2_U] = s2, np.minimum(s2_u, s2)
    return out


def dispersions(stats: Array, shrinkage: Array) -> Array:
    """Give each fit's posterior mean dispersion, relative to the known scale if there is one."""
    return np.where(stats[:, DISPERSION] > 0, stats[:, DISPERSION], shrinkage[:, S2])


def rounded_dof(inverse: Array) -> Array:
    """Give degrees of freedom from their inverses, rounded as each distinct value needs a table."""
    with np.errstate(divide="ignore"):
        dof = 2 ** (np.rint(-_DOF_STEPS * np.log2(inverse)) / _DOF_STEPS)
    return np.where(dof < _NORMAL_DOF, dof, np.inf)


def draw_coefficients(
    fits: Fits, i: int, shrinkage: Array, dof: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw from fit i, as (count, its columns). Also give each draw's scale, over its mean."""
    _, cov_root, theta, share = shape_of(fits, i)
    noise = rng.normal(size=(count, len(theta))) * np.sqrt(shrinkage[S2] - share * shrinkage[S2_U])
    stretch = max(dof - 2, 1) / rng.chisquare(dof, count) if dof < np.inf else np.ones(count)
    u = rng.normal(shrinkage[U], np.sqrt(shrinkage[VAR_U]), (count, 1))
    drawn = theta * (1 - share * u) + noise * np.sqrt(stretch)[:, None]
    return drawn @ cov_root.reshape(len(theta), len(theta)).T, stretch


class Scorer:
    """All that a search needs to weigh a model. It can be sent to another process."""

    def __init__(
        self,
        regression: Regression,
        space: Space,
        prior: PriorOnG,
        integration: Integration,
        normal: bool,
    ) -> None:
        """`normal` says whether the base model's coefficients have normal priors, or flat ones."""
        self.layout, self.space, self.integration = regression.layout, space, integration
        self.prior, self.setting, self.noise = prior, prior.setting, prior.noise
        self.fitter, self.table = integration.fitter(regression, prior, normal), prior.new_table()
        self.shares_fits = integration.shares_fits(regression, prior)
        self.n_terms, self.n_columns = len(space.parents_needed), regression.n_columns
        # Only a search that can reach the limit on rank needs the columns.
        is_read = space.column_bound > space.max_rank
        self.columns = regression.columns if is_read else np.empty((0, 1))
        part = (NORMAL_PART if normal else FLAT_PART) if prior.traits.is_g_prior else NO_PART
        self.base = self._base_score(part)

    def _base_score(self, part: int) -> BaseModelScore:
        base = self.fit(set_of([], self.n_terms), shapes=False).stats[0]
        if base[STATUS] == FAILED:
            raise ValueError(
                "The base model (the intercept, the terms in always= and any random terms) could "
                "not be fitted, so no model has a Bayes factor. Check for extreme values, or for "
                "groups that nearly all have the same response in every row."
            )
        return BaseModelScore(part, float(log_ratio(BaseModelScore(part, 0.0), base)))

    def with_columns(self, columns: Array, values: Array) -> Scorer:
        """See `Fitter.with_columns`. The prior's table is shared."""
        other = copy.copy(self)
        other.fitter = self.fitter.with_columns(columns, values)
        if (columns < self.layout.n_base).any():
            other.base = other._base_score(self.base.part)
        return other

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        return self.fitter.fit(models, shapes)

    def log_bf(self, stats: Array, max_rank: int | None = None) -> Array:
        """Give minus infinity for a fit that failed, or that exceeds the limit on rank."""
        most = self.space.max_rank if max_rank is None else max_rank
        good = (stats[:, STATUS] != FAILED) & (stats[:, RANK] <= most)
        out = np.full(len(stats), -np.inf)
        scored = stats[good].T
        log_factor = self.table(scored[TABLE_RANK], scored[SIGNAL], LOG_G_INTEGRAL)
        out[good] = log_ratio(self.base, scored) + log_factor
        return out

    def score(self, models: Array) -> Array:
        """Fit some models for their log Bayes factors alone."""
        return self.log_bf(self.fit(models, shapes=False).stats)

    def log_weights(self, models: Array, stats: Array) -> Array:
        return self.log_bf(stats) + log_priors(self.space, models)

    def shrinkage(self, fits: Fits) -> Array:
        ranks = np.minimum(fits.stats[:, TABLE_RANK], self.setting.rank)
        curves = self.table(ranks, fits.stats[:, SHRINK_SIGNAL])
        return shrinkage_given(self.noise, fits.stats, explained_by(fits), curves)

    def dof(self, stats: Array) -> Array:
        """Give the degrees of freedom of the t distribution of each fit's coefficients."""
        exact = self.noise.dof - self.noise.per_rank * stats[:, RANK]
        return np.minimum(exact, rounded_dof(stats[:, INVERSE_DOF]))

    def log_bf_of(self, stats: Array, terms: tuple[str, ...]) -> float:
        """Score a model that the user named, admissible or not, or say why it has no score."""
        rank, most = int(stats[0, RANK]), self.fitter.base_dof - 2
        if stats[0, STATUS] == FAILED:
            raise ValueError(f"The fit of {terms} did not converge. Check for extreme values.")
        if rank > most and self.prior.traits.needs_dof:
            raise ValueError(
                f"The model {terms} has rank {rank}, but estimating the scale from this many "
                f"observations allows at most {most:g}. Remove terms"
                + (", or use prior='maruyama-george'." if self.fitter.is_exact else ".")
            )
        if not self.prior.is_defined(rank):
            raise ValueError(
                f"The {self.prior.traits.title} prior gives no Bayes factor for the model "
                f"{terms}, of rank {rank}. Choose another model or prior."
            )
        return float(self.log_bf(stats, rank)[0])
