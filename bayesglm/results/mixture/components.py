"""The posterior of the coefficients as a finite mixture, for intervals, draws and prediction.

Under a g-type prior each stored model is refitted. A model of high weight gets a component for each
point of a Gauss rule over g. Any other gets one component with the right mean and covariance or,
under information="null", one at some quantile of g. Under an independent prior each MCMC draw is a
component with zero variance.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._compile import Array, inline, loop
from ..._compile.lanes import across, blocks, each, maximum
from ...fitting.batch import Fits, shape_of, stacks, taken
from ...fitting.statistics import DISPERSION_VARIANCE, RANK, SHRINK_SIGNAL
from ...numerics.mixtures import CACHE_CELLS
from ...posterior import Posterior
from ...scoring.integration import is_heavy
from ...scoring.scorer import (
    S2,
    S2_U,
    VAR_U,
    U,
    dispersions,
    draw_coefficients,
    explained_by,
    shrinkage_given,
)
from ...search.moments import moments
from ...search.schedule import Schedule
from ...search.tally import MAX_STORED
from .weighted import WeightedModels

_STACK_COLUMNS = 512  # Of the models projected at a time, which keeps them in cache.


class Components(Protocol):
    """Each of the arrays is (components,)."""

    weights: Array
    dof: Array
    noise: Array  # Each component's mean dispersion, divided by the known one if there is one.
    noise_variance: Array  # Of a dispersion that the fitter integrated out.

    def project(self, X: Array) -> tuple[Array, Array]:
        """Give the mean and sd of x'beta, by column x of X and by component."""

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        """Give the mean, sd, weight and dof of each component that has a column, even at zero."""

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> Array:
        """Draw the coefficients of some distinct columns, as (size, columns)."""

    def covariance(self, columns: Array) -> Array:
        """Give the covariance of some distinct columns' coefficients."""


class _SameWidth(NamedTuple):
    """Some models of k columns each, and their components."""

    position: Array  # (models, k)
    directions: Array  # (models, k, k) The transposed square roots of the unshrunk covariances.
    means: Array  # (models, 2, k) theta, and theta times share.
    shares: Array  # (models, 2, k) 1, and share.
    components: Array  # (components,)
    owners: Array  # (components,) Each one's place among these models.


def _sums(batch: _SameWidth, along: Array) -> Array:
    """Sum over the directions of each model, for some linear combinations x'beta.

    `along`, which is overwritten, is x times each direction: (models, k, combinations). The result
    is (models, 4, combinations): the unshrunk mean, what full shrinkage (u = 1) would subtract from
    it, and the same two for the variance.
    """
    sums = np.empty((len(along), 4, along.shape[2]))
    np.matmul(batch.means, along, out=sums[:, :2])
    np.matmul(batch.shares, np.square(along, out=along), out=sums[:, 2:])
    return sums


@inline
def _mean_and_sd(shrinkage: Array, c: Any, sums: Array, owner: Any, i: Any) -> tuple[Any, Any]:
    """Give the mean and sd of combination i in component c, for single indices or arrays."""
    pull = sums[owner, 1, i]
    variance = across(shrinkage[c, S2]) * sums[owner, 2, i]
    variance -= across(shrinkage[c, S2_U]) * sums[owner, 3, i]
    variance += across(shrinkage[c, VAR_U]) * pull * pull
    return sums[owner, 0, i] - across(shrinkage[c, U]) * pull, np.sqrt(maximum(0.0, variance))


@loop
def _fill(
    components: Array, owners: Array, shrinkage: Array, sums: Array, loc: Array, sd: Array
) -> None:
    """`loc` and `sd` are (combinations, all components)."""
    loc, sd = loc.T, sd.T
    for at in blocks(len(components), 1 + CACHE_CELLS // max(sums.shape[2], 1)):
        c = components[at]
        for i in each(sums.shape[2]):
            loc[c, i], sd[c, i] = _mean_and_sd(shrinkage, c, sums, owners[at], i)


def components_of(
    given: WeightedModels, schedule: Schedule, detailed: bool = True
) -> ModelComponents:
    """Refit some weighted models. Unless `detailed`, each gets one component, in order."""
    scorer = given.scorer
    points = scorer.integration.points(given.weights, detailed and scorer.prior.traits.mixes_g)
    owners, quantiles, weights = points
    models = given.take(owners, weights)
    return ModelComponents(models, models.fit_at(quantiles, schedule), detailed)


class ModelComponents:
    def __init__(self, models: WeightedModels, fits: Fits, detailed: bool) -> None:
        scorer, weights = models.scorer, models.weights
        self._models, self._scorer, self._fits, self._model_weights = models, scorer, fits, weights
        plain, noise = scorer.shrinkage(fits), scorer.noise
        explained = explained_by(fits)
        # One component is enough if the uncertainty in g hardly affects a model's intervals.
        g_effect = plain[:, VAR_U] * explained / plain[:, S2]
        g_effect *= 1 + explained / plain[:, S2] / noise.dof
        heavy = is_heavy(weights) & (g_effect > 1e-4)
        shrinkage, shares = list(plain[:, None]), [np.ones(1)] * len(weights)
        for i in np.flatnonzero(heavy & detailed):
            rank, signal = fits.stats[i, [RANK, SHRINK_SIGNAL]]
            u, shares[i] = scorer.prior.posterior_of_u(int(rank), signal)
            curves = np.array([0 * u, u, u, 0 * u])
            shrinkage[i] = shrinkage_given(noise, fits.stats[i], explained[i], curves)
        self._owner = np.repeat(np.arange(len(weights)), [len(share) for share in shares])
        self._shrinkage = np.concatenate(shrinkage)
        self.weights = weights[self._owner] * np.concatenate(shares)
        stats = fits.stats[self._owner]
        self.dof = scorer.dof(stats)
        self.noise = dispersions(stats, self._shrinkage)
        self.noise_variance = stats[:, DISPERSION_VARIANCE]

    def given_g(self, chosen: Array) -> tuple[WeightedModels, Fits, Array]:
        """Give some components' models, a copy of their fits, and the g of each."""
        models = self._models.take(self._owner[chosen], self.weights[chosen])
        fits = taken(self._fits, self._owner[chosen])
        return models, fits, self._scorer.integration.g_of(fits.stats, self._shrinkage[chosen, U])

    def mean(self) -> Array:
        (columns, components), (loc, _) = self._entries
        return np.bincount(columns, self.weights[components] * loc, self._scorer.n_columns)

    @cached_property
    def _by_width(self) -> list[_SameWidth]:
        first, batches = np.searchsorted(self._owner, np.arange(len(self._model_weights) + 1)), []
        for models, position, cov_root, theta, share in stacks(self._fits, _STACK_COLUMNS):
            counts = first[models + 1] - first[models]
            owners = np.repeat(np.arange(len(models)), counts)
            components = np.arange(len(owners)) + (first[models + 1] - counts.cumsum())[owners]
            means, shares = np.stack([theta, theta * share], 1), np.stack([share**0, share], 1)
            directions = cov_root.swapaxes(1, 2)
            batches.append(_SameWidth(position, directions, means, shares, components, owners))
        return batches

    def project(self, X: Array) -> tuple[Array, Array]:
        loc, sd = np.empty((2, X.shape[1], len(self._owner)))
        for batch in self._by_width:
            sums = _sums(batch, batch.directions @ X[batch.position])
            _fill(batch.components, batch.owners, self._shrinkage, sums, loc, sd)
        return loc, sd

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """List the column and component, and the mean and sd, of every coefficient."""
        links, values = [], []
        for batch in self._by_width:
            sums, position = _sums(batch, batch.directions.copy()), batch.position[batch.owners]
            links.append([position.ravel(), np.repeat(batch.components, position.shape[1])])
            found = _mean_and_sd(self._shrinkage, batch.components, sums, batch.owners, slice(None))
            values.append(np.reshape(found, (2, position.size)))
        joined = np.hstack(links)
        order = np.argsort(joined[0], kind="stable")
        return np.ascontiguousarray(joined[:, order]), np.hstack(values)[:, order]

    def marginal(
        self, column: int, among: range | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """As in `Components`, but only for the components in `among`, if it is given."""
        (columns, components), (loc, sd) = self._entries
        at = np.arange(*np.searchsorted(columns, [column, column + 1]))
        if among is not None:
            at = at[(among.start <= components[at]) & (components[at] < among.stop)]
        return loc[at], sd[at], self.weights[components[at]], self.dof[components[at]]

    def _places(self, columns: Array) -> Array:
        """Map each column to its index in `columns`, or to len(columns) if it is not there."""
        place = np.full(self._scorer.n_columns, len(columns))
        place[columns] = np.arange(len(columns))
        return place

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> Array:
        chosen = rng.choice(len(self.weights), size, p=self.weights / self.weights.sum())
        out, place = np.zeros((size, len(columns) + 1)), self._places(columns)
        order = np.argsort(chosen, kind="stable")
        components, first = np.unique(chosen[order], return_index=True)
        for c, rows in zip(components, np.split(order, first[1:]), strict=False):
            about = self._owner[c], self._shrinkage[c], self.dof[c]
            drawn, _ = draw_coefficients(self._fits, *about, len(rows), rng)
            out[np.ix_(rows, place[shape_of(self._fits, self._owner[c])[0]])] = drawn
        return out[:, :-1]

    def covariance(self, columns: Array) -> Array:
        fits = self._fits._replace(position=self._places(columns)[self._fits.position])
        zeros = np.zeros((len(columns) + 1,) * 2)
        return moments(self._scorer, fits, self._model_weights, zeros)[1][:-1, :-1]


class DrawComponents:
    def __init__(self, posterior: Posterior) -> None:
        assert posterior.coefficients is not None and posterior.variances is not None
        self._draws = posterior.coefficients
        subset = np.random.default_rng(0).permutation(len(self._draws))[: 2 * MAX_STORED]
        self._subset, self.noise = self._draws[subset], posterior.variances[subset]
        self.weights, self.dof = np.full(len(subset), 1 / len(subset)), np.full(len(subset), np.inf)
        self.noise_variance = np.zeros(len(subset))

    def project(self, X: Array) -> tuple[Array, Array]:
        loc = X.T @ self._subset.T
        return loc, np.zeros_like(loc)

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        draws = self._draws[self._draws[:, column] != 0, column]
        ones = np.ones(len(draws))
        return draws, 0 * ones, ones / len(self._draws), np.inf * ones

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> Array:
        rows = rng.choice(len(self._draws), size, replace=size > len(self._draws))
        return self._draws[np.ix_(rows, columns)]

    def covariance(self, columns: Array) -> Array:
        return np.atleast_2d(np.cov(self._draws[:, columns].T))
