"""Join the fits to a prior: Bayes factors, and each model's shrinkage."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ._compile import Array, inline
from .fitting.batch import Fits
from .fitting.by_name import PRIORS_FITTERS
from .fitting.regression import Regression
from .fitting.statistics import (
    DISPERSION,
    FAILED,
    FLAT_PART,
    LOGLIK,
    NORMAL_PART,
    RANK,
    RSS,
    SHRINK_SIGNAL,
    SIGNAL,
    STATUS,
)
from .numerics.bits import set_of
from .priors._base import (
    LOG_FACTOR,
    MEAN_U,
    POSTERIOR_U,
    VARIANCE_U,
    GPrior,
    Noise,
    Setting,
    noise_moments,
)
from .priors._table import Table
from .space.rules import Space, log_priors

#: The columns of a model's shrinkage: the u of its estimates, Var[u], E[s2] and E[s2 u].
U, SPREAD_U, S2, S2_U = range(4)


class BaseModelScore(NamedTuple):
    """How statistics become a log Bayes factor against the base model."""

    part: int  # The column of the base part, or -1 for none.
    base: float
    tabulated: bool  # Whether the prior's table adds the integral over g, or the fit includes it.


@inline
def log_ratio(origin: BaseModelScore, stats: Array) -> Any:
    """Give a log Bayes factor, less the prior's log factor. `stats` has the statistics first."""
    if origin.part < 0:
        return stats[LOGLIK] - origin.base
    return stats[LOGLIK] + stats[origin.part] - origin.base


def explained_by(fits: Fits) -> Array:
    """Give each model's sum of squares along the directions that the prior shrinks."""
    owner = np.repeat(np.arange(len(fits.stats)), np.diff(fits.start))
    return np.bincount(owner, fits.share * fits.theta**2, len(fits.stats))


def shrinkage_given(noise: Noise, stats: Array, explained: Array, curves: Array) -> Array:
    """Turn (4, models) curves into (models, 4) shrinkage. One model's statistics may serve all."""
    u, spread = np.minimum(curves[POSTERIOR_U], 1), np.maximum(curves[VARIANCE_U], 0)
    s2, s2_u = noise_moments(noise, stats[..., RANK], stats[..., RSS], explained, u, spread)
    out = np.empty((len(u), 4))
    out[:, U], out[:, SPREAD_U] = np.minimum(curves[MEAN_U], 1), spread
    out[:, S2], out[:, S2_U] = s2, np.minimum(s2_u, s2)
    return out


def dispersions(stats: Array, shrinkage: Array) -> Array:
    """Give each fit's mean dispersion, over the one that is known, if any."""
    return np.where(stats[:, DISPERSION] > 0, stats[:, DISPERSION], shrinkage[:, S2])


def _nodes_by_rank(prior: GPrior, setting: Setting) -> list[Array]:
    """The base model has no use for g, so any one value serves it."""
    return [np.zeros((2, 1))] + [
        prior._nodes(setting, k) if prior._defined(setting, k) else np.zeros((2, 0))
        for k in range(1, setting.rank + 1)
    ]


class Scorer:
    """All that a search needs to weigh a model. It can be sent to another process."""

    def __init__(
        self,
        regression: Regression,
        space: Space,
        prior: GPrior,
        setting: Setting,
        normal: bool,
        null: bool,
    ) -> None:
        """`normal` is for the prior on the base, and `null` for the null model's information."""
        self.layout, self.space, self.prior, self.setting = regression.layout, space, prior, setting
        self.table, self.noise = Table(prior, setting), prior._noise(setting)
        self.n_terms, self.n_columns = len(space.need), regression.n_columns
        # Only a walk near the limit on rank reads these.
        is_read = space.column_bound > space.max_rank
        self.columns = regression.columns if is_read else np.empty((0, 1))
        self.fits_modes = null
        self.fitter = regression.fitter.with_intercept_prior(normal)
        reads_prior = self.fitter.reads_prior and prior._has_base_part
        nodes = _nodes_by_rank(prior, setting) if null or reads_prior else []
        if reads_prior:
            self.fitter = self.fitter.with_prior(nodes)
        if null:
            self.fitter = regression.null_fitter(self.fitter, nodes)
        if prior._fitter:
            self.fitter = PRIORS_FITTERS[prior._fitter](self.fitter)
        part = (NORMAL_PART if normal else FLAT_PART) if prior._has_base_part else -1
        base = self.fit(set_of([], self.n_terms), shapes=False).stats[0]
        self.origin = BaseModelScore(
            part, float(log_ratio(BaseModelScore(part, 0.0, True), base)), not null
        )

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        return self.fitter.fit(models, shapes)

    def log_bf(self, stats: Array, max_rank: int | None = None) -> Array:
        """Give minus infinity for a fit that failed, or that passes the limit on rank."""
        most = self.space.max_rank if max_rank is None else max_rank
        good = (stats[:, STATUS] != FAILED) & (stats[:, RANK] <= most)
        out = np.full(len(stats), -np.inf)
        own = stats[good].T
        out[good] = log_ratio(self.origin, own)
        if not self.fits_modes:
            out[good] += self.table(own[RANK], own[SIGNAL], LOG_FACTOR)
        return out

    def score(self, models: Array) -> Array:
        """Fit some models for their log Bayes factors alone."""
        return self.log_bf(self.fit(models, shapes=False).stats)

    def log_weights(self, models: Array, stats: Array) -> Array:
        return self.log_bf(stats) + log_priors(self.space, models)

    def shrinkage(self, fits: Fits) -> Array:
        ranks = np.minimum(fits.stats[:, RANK], self.setting.rank)
        curves = np.zeros((4, len(ranks)))
        if not self.fits_modes:
            curves = self.table(ranks, fits.stats[:, SHRINK_SIGNAL])
        return shrinkage_given(self.noise, fits.stats, explained_by(fits), curves)

    def log_bf_of(self, stats: Array, terms: tuple[str, ...]) -> float:
        """Score a model that the user named, admissible or not, or say why it has no score."""
        rank, most = int(stats[0, RANK]), self.fitter.spare_rows - 2
        if stats[0, STATUS] == FAILED:
            raise ValueError(f"The fit of {terms} did not converge. Check for extreme values.")
        if rank > most and self.prior._needs_spare_rows:
            raise ValueError(
                f"The model {terms} has rank {rank}, and these rows allow at most {most:g}. "
                "Remove terms"
                + (", or use prior='maruyama-george'." if self.fitter.is_exact else ".")
            )
        if not self.prior._defined(self.setting, rank):
            raise ValueError(
                f"The {self.prior._title} prior gives no Bayes factor for the model {terms}, of "
                f"rank {rank}. Choose another model or prior."
            )
        return float(self.log_bf(stats, rank)[0])
