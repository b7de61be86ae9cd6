"""The posterior of the coefficients as a finite mixture, for intervals, draws and prediction.

Under a g-type prior each sampled model is refitted. A model with real weight gets a component
for each point of a Gauss rule over g, and a light one gets a single component with the right
mean and covariance. Under an independent prior each draw is a component with no spread.
"""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from .._compile import Array, inline, kernel
from ..fitting.batch import Fits, shape_of
from ..fitting.statistics import RANK, SHRINK_SIGNAL
from ..fitting.vector import add_multiple, fill
from ..posterior import Posterior
from ..scoring import S2, S2_U, SPREAD_U, Scorer, U, shrinkage_given
from ..search.cost import batch_size
from ..search.schedule import Schedule
from ..search.tally import SAMPLE_SIZE, moments

_MAX_HEAVY, _HEAVY = 128, 2e-4


class Mixture(Protocol):
    weights: Array
    dof: Array
    noise: Array  # Each component's mean error variance.

    def project(self, X: Array) -> tuple[Array, Array]:
        """Give the mean and sd of x'beta, by column x of X and by component."""

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        """Give the mean, sd, weight and dof of each component that has a column, even at zero."""

    def draw(self, size: int, rng: np.random.Generator) -> Array: ...

    def covariance(self) -> Array: ...


@inline
def _given(
    own: Array, fit: float, pull: float, square: float, shrunk: float
) -> tuple[float, float]:
    variance = own[S2] * square - own[S2_U] * shrunk + own[SPREAD_U] * pull * pull
    return fit - own[U] * pull, np.sqrt(max(variance, 0.0))


@kernel
def _project(fits: Fits, owner: Array, shrinkage: Array, X: Array) -> tuple[Array, Array]:
    rows = X.shape[1]
    loc, sd = np.empty((rows, len(owner))), np.empty((rows, len(owner)))
    sums, along = np.empty((4, rows)), np.empty(rows)
    for c in range(len(owner)):
        if c == 0 or owner[c] != owner[c - 1]:
            position, factor, theta, share = shape_of(fits, owner[c])
            fill(sums.reshape(-1), 0.0)
            for j in range(len(theta)):
                fill(along, 0.0)
                for a in range(len(theta)):
                    if factor[a * len(theta) + j] != 0.0:
                        add_multiple(along, factor[a * len(theta) + j], X[position[a]], rows)
                add_multiple(sums[0], theta[j], along, rows)
                add_multiple(sums[1], theta[j] * share[j], along, rows)
                for i in range(rows):
                    along[i] *= along[i]
                add_multiple(sums[2], 1.0, along, rows)
                add_multiple(sums[3], share[j], along, rows)
        own = shrinkage[c]
        for i in range(rows):
            loc[i, c], sd[i, c] = _given(own, sums[0, i], sums[1, i], sums[2, i], sums[3, i])
    return loc, sd


@kernel
def _marginals(fits: Fits, owner: Array, shrinkage: Array, links: Array, values: Array) -> None:
    """List the column and component, and the mean and sd, of every coefficient."""
    at = 0
    for c in range(len(owner)):
        position, factor, theta, share = shape_of(fits, owner[c])
        for a in range(len(theta)):
            fit = pull = square = shrunk = 0.0
            for j in range(len(theta)):
                entry = factor[a * len(theta) + j]
                fit, pull = fit + entry * theta[j], pull + entry * theta[j] * share[j]
                square, shrunk = square + entry * entry, shrunk + entry * entry * share[j]
            links[0, at], links[1, at] = position[a], c
            values[0, at], values[1, at] = _given(shrinkage[c], fit, pull, square, shrunk)
            at += 1


def refit(scorer: Scorer, models: Array, schedule: Schedule) -> Fits:
    """Fit models in parallel, and join the results."""
    size = batch_size(scorer, float(scorer.widths(models).mean()))
    parts = list(schedule.map(scorer.fit, np.array_split(models, 1 + (len(models) - 1) // size)))
    joined = Fits(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = np.concatenate([np.diff(part.start) for part in parts])
    return joined._replace(
        start=np.append(0, sizes.cumsum()), corner=np.append(0, (sizes**2).cumsum())
    )


class ModelMixture:
    """With `detailed=False` there is one component for each model, in order."""

    def __init__(self, scorer: Scorer, fits: Fits, weights: Array, detailed: bool = True) -> None:
        self._scorer, self._fits, self._model_weights = scorer, fits, weights
        plain, noise = scorer.shrinkage(fits), scorer.noise
        explained = np.add.reduceat(fits.share * fits.theta**2, fits.start[:-1])
        # Where g is as good as known, its spread cannot bend an interval.
        blur = plain[:, SPREAD_U] * explained / plain[:, S2]
        blur *= 1 + explained / plain[:, S2] / noise.dof
        heavy = (weights > _HEAVY) & (np.arange(len(weights)) < _MAX_HEAVY) & (blur > 1e-4)
        shrinkage, shares = list(plain[:, None]), [np.ones(1)] * len(weights)
        for i in np.flatnonzero(heavy & detailed):
            rank, signal = fits.stats[i, [RANK, SHRINK_SIGNAL]]
            u, shares[i] = scorer.prior._posterior_of_u(scorer.setting, int(rank), signal)
            curves = np.array([0 * u, u, u, 0 * u])
            shrinkage[i] = shrinkage_given(noise, fits, np.full(len(u), i), curves)
        self._owner = np.repeat(np.arange(len(weights)), [len(share) for share in shares])
        self._shrinkage = np.concatenate(shrinkage)
        self.weights = weights[self._owner] * np.concatenate(shares)
        self.dof = noise.dof - noise.per_rank * fits.stats[self._owner, RANK]
        self.noise = self._shrinkage[:, S2]

    def project(self, X: Array) -> tuple[Array, Array]:
        return _project(self._fits, self._owner, self._shrinkage, np.ascontiguousarray(X))

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        count = int(np.diff(self._fits.start)[self._owner].sum())
        links, values = np.empty((2, count), np.int64), np.empty((2, count))
        _marginals(self._fits, self._owner, self._shrinkage, links, values)
        order = np.argsort(links[0], kind="stable")
        return np.ascontiguousarray(links[:, order]), values[:, order]

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        (columns, components), (loc, sd) = self._entries
        own = slice(*np.searchsorted(columns, [column, column + 1]))
        return loc[own], sd[own], self.weights[components[own]], self.dof[components[own]]

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.weights), size, p=self.weights / self.weights.sum())
        out, order = np.zeros((size, self._scorer.n_columns)), np.argsort(chosen, kind="stable")
        components, first = np.unique(chosen[order], return_index=True)
        for c, rows in zip(components, np.split(order, first[1:]), strict=False):
            position, factor, theta, share = shape_of(self._fits, self._owner[c])
            own, dof = self._shrinkage[c], self.dof[c]
            noise = rng.normal(size=(len(rows), len(theta))) * np.sqrt(own[S2] - share * own[S2_U])
            if dof < np.inf:
                noise *= np.sqrt(max(dof - 2, 1) / rng.chisquare(dof, (len(rows), 1)))
            u = rng.normal(own[U], np.sqrt(own[SPREAD_U]), (len(rows), 1))
            square = factor.reshape(len(theta), len(theta))
            out[np.ix_(rows, position)] = (theta * (1 - share * u) + noise) @ square.T
        return out

    def covariance(self) -> Array:
        zeros = np.zeros((self._scorer.n_columns,) * 2)
        return moments(self._scorer, self._fits, self._model_weights, zeros)[1]


class DrawMixture:
    def __init__(self, posterior: Posterior) -> None:
        assert posterior.coefficients is not None and posterior.variances is not None
        self._draws = posterior.coefficients
        few = np.random.default_rng(0).permutation(len(self._draws))[: 2 * SAMPLE_SIZE]
        self._few, self.noise = self._draws[few], posterior.variances[few]
        self.weights, self.dof = np.full(len(few), 1 / len(few)), np.full(len(few), np.inf)

    def project(self, X: Array) -> tuple[Array, Array]:
        loc = X.T @ self._few.T
        return loc, np.zeros_like(loc)

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        draws = self._draws[self._draws[:, column] != 0, column]
        ones = np.ones(len(draws))
        return draws, 0 * ones, ones / len(self._draws), np.inf * ones

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self._draws[rng.choice(len(self._draws), size, replace=size > len(self._draws))]

    def covariance(self) -> Array:
        return np.cov(self._draws.T)
