"""Join the fits to a prior: Bayes factors, and each model's shrinkage."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ._compile import Array, inline, kernel
from .fitting.batch import Fits, count_columns, fit_models, model_of, shape_of
from .fitting.irls import Likelihood
from .fitting.regression import Regression
from .fitting.singular import Singular
from .fitting.statistics import (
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
from .priors import LocalEB, MaruyamaGeorge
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
from .priors._table import Pieces, Table, curve, locate
from .space import Space, log_priors

#: The columns of a model's shrinkage: the u of its estimates, Var[u], E[s2] and E[s2 u].
U, SPREAD_U, S2, S2_U = range(4)


class Origin(NamedTuple):
    """How statistics become a log Bayes factor against the base model."""

    part: int  # The column of the base part, or -1 for none.
    base: float


@inline
def log_bayes_factor(origin: Origin, pieces: Pieces, stats: Array, gap: Array) -> float:
    if stats[STATUS] == FAILED:
        return -math.inf
    panel, place = locate(pieces, int(stats[RANK]), stats[SIGNAL], gap)
    part = stats[origin.part] if origin.part >= 0 else 0.0
    return (stats[LOGLIK] + part - origin.base) + curve(pieces, panel, LOG_FACTOR, place)


@kernel
def _log_bayes_factors(
    origin: Origin, pieces: Pieces, stats: Array, most: int, gap: Array
) -> Array:
    out = np.empty(len(stats))
    for i in range(len(stats)):
        allowed = stats[i, RANK] <= most
        out[i] = log_bayes_factor(origin, pieces, stats[i], gap) if allowed else -math.inf
    return out


@kernel
def shrinkage_given(noise: Noise, fits: Fits, owner: Array, curves: Array) -> Array:
    """Turn the moments of u, in columns of `curves`, into the shrinkage of the models `owner`."""
    out = np.empty((len(owner), 4))
    for row in range(len(owner)):
        stats = fits.stats[owner[row]]
        _, _, theta, share = shape_of(fits, owner[row])
        explained = 0.0
        for j in range(len(theta)):
            explained += share[j] * theta[j] ** 2
        u, spread = min(curves[POSTERIOR_U, row], 1.0), max(curves[VARIANCE_U, row], 0.0)
        s2, s2_u = noise_moments(noise, stats[RANK], stats[RSS], explained, u, spread)
        out[row, U], out[row, SPREAD_U] = min(curves[MEAN_U, row], 1.0), spread
        out[row, S2], out[row, S2_U] = s2, min(s2_u, s2)
    return out


class Scorer:
    """All that a search needs to weigh a model. It can be sent to another process."""

    def __init__(
        self, regression: Regression, space: Space, prior: GPrior, setting: Setting, normal: bool
    ) -> None:
        self.layout, self.space, self.prior, self.setting = regression.layout, space, prior, setting
        self.table, self.noise = Table(prior, setting), prior._noise(setting)
        self.n_terms, self.n_columns = len(space.need), regression.n_columns
        self.data: Any = regression.data
        part = -1
        if isinstance(prior, MaruyamaGeorge):
            self.data = Singular(self.data)
        elif isinstance(self.data, Likelihood) and prior._has_base_part:
            self.data = self.data._replace(normal=normal)
            part = NORMAL_PART if normal else FLAT_PART
        base = self.fit(model_of([], self.n_terms), shapes=False).stats[0]
        self.origin = Origin(part, base[LOGLIK] + (base[part] if part >= 0 else 0.0))

    def fit(self, models: Array, shapes: bool = True) -> Fits:
        return fit_models(self.data, self.layout, models, shapes)

    def widths(self, models: Array) -> Array:
        """Count each model's columns, the base's among them."""
        return self.layout.n_base + count_columns(models, self.layout.starts)

    def log_bf(self, stats: Array, max_rank: int | None = None) -> Array:
        """Give minus infinity for a fit that failed, or that passes the limit on rank."""
        most = self.space.max_rank if max_rank is None else max_rank
        return self.table.run(
            lambda pieces, gap: _log_bayes_factors(self.origin, pieces, stats, most, gap)
        )

    def log_weights(self, models: Array, stats: Array) -> Array:
        return self.log_bf(stats) + log_priors(self.space, models)

    def shrinkage(self, fits: Fits) -> Array:
        ranks = np.minimum(fits.stats[:, RANK], self.setting.rank)
        curves = self.table(ranks, fits.stats[:, SHRINK_SIGNAL])
        return shrinkage_given(self.noise, fits, np.arange(len(ranks)), curves)

    def log_bf_of(self, stats: Array, terms: tuple[str, ...]) -> float:
        """Score a model that the user named, admissible or not, or say why it has no score."""
        rank, most = int(stats[0, RANK]), self.setting.m - 2
        if stats[0, STATUS] == FAILED:
            raise ValueError(f"The fit of {terms} did not converge. Check for extreme values.")
        if rank > most and not isinstance(self.data, Singular):
            raise ValueError(
                f"The model {terms} has rank {rank}, and these rows allow at most {most:g}. "
                "Remove terms, or use prior='maruyama-george'."
            )
        if not self.prior._defined(self.setting, rank):
            raise ValueError(
                f"The {self.prior._title} prior gives no Bayes factor for the model {terms}, of "
                f"rank {rank}. Choose another model or prior."
            )
        return float(self.log_bf(stats, rank)[0])

    def own_g(self, stats: Array) -> dict[str, float]:
        """Give the g that local empirical Bayes takes for one model."""
        if not isinstance(self.prior, LocalEB):
            return {}
        pivot = self.prior._pivot(self.setting, int(stats[RANK]))
        return {"g": max(float(stats[SIGNAL]) / pivot - 1, 0.0)}
