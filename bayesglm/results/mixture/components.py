"""The posterior of the coefficients as a finite mixture, for intervals, draws and prediction.

Under a g-type prior each sampled model is refitted. A model with real weight gets a component
for each point of a Gauss rule over g, and a light one gets a single component with the right
mean and covariance, or under the null model's information one at some quantile of g. Under an
independent prior each draw is a component with no spread.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._compile import Array, inline, loop
from ..._compile.lanes import across, blocks, each, maximum
from ...fitting.batch import Fits, shape_of, stacks, taken
from ...fitting.statistics import DISPERSION_VARIANCE, INVERSE_DOF, RANK, SHRINK_SIGNAL
from ...numerics.mixtures import CACHE_CELLS
from ...posterior import Posterior
from ...scoring.integration import is_heavy
from ...scoring.scorer import (
    S2,
    S2_U,
    SPREAD_U,
    Scorer,
    U,
    dispersions,
    explained_by,
    shrinkage_given,
)
from ...search.cost import batches_of
from ...search.moments import moments
from ...search.schedule import Schedule
from ...search.tally import SAMPLE_SIZE

_STACK_COLUMNS = 512  # Of the models projected at a time, which keeps them in cache.
#: Degrees of freedom are rounded to so many steps an octave, and past so many a t is normal. With
#: the variance kept, either moves a 95% interval by under half a per cent.
_DOF_STEPS, _NORMAL_DOF = 4, 200


class Components(Protocol):
    """Each of the arrays is (components,)."""

    weights: Array
    dof: Array
    noise: Array  # Each component's mean dispersion, over any that is known.
    noise_variance: Array  # Of a dispersion that the fitter integrated out.

    def project(self, X: Array) -> tuple[Array, Array]:
        """Give the mean and sd of x'beta, by column x of X and by component."""

    def marginal(self, column: int) -> tuple[Array, Array, Array, Array]:
        """Give the mean, sd, weight and dof of each component that has a column, even at zero."""

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> Array:
        """Draw the coefficients of some distinct columns, as (size, columns)."""

    def covariance(self, columns: Array) -> Array:
        """Give it for some distinct columns."""


class _Group(NamedTuple):
    """Some models of k columns each, and their components."""

    position: Array  # (models, k)
    directions: Array  # (models, k, k) The transposed factors.
    means: Array  # (models, 2, k) theta, and theta times share.
    shares: Array  # (models, 2, k) 1, and share.
    components: Array  # (components,)
    owners: Array  # (components,) Each one's place among these models.


def _sums(group: _Group, along: Array) -> Array:
    """Sum over the directions of each model, for some linear combinations x'beta.

    `along`, which is overwritten, is x times each direction: (models, k, combinations). The result
    is (models, 4, combinations): the unshrunk mean, what u = 1 takes from it, and likewise for
    the variance.
    """
    sums = np.empty((len(along), 4, along.shape[2]))
    np.matmul(group.means, along, out=sums[:, :2])
    np.matmul(group.shares, np.square(along, out=along), out=sums[:, 2:])
    return sums


@inline
def _given(shrinkage: Array, c: Any, sums: Array, owner: Any, i: Any) -> tuple[Any, Any]:
    """Give the mean and sd of combination i in component c, for one of each or many."""
    pull = sums[owner, 1, i]
    variance = (
        across(shrinkage[c, S2]) * sums[owner, 2, i]
        - across(shrinkage[c, S2_U]) * sums[owner, 3, i]
    )
    variance += across(shrinkage[c, SPREAD_U]) * pull * pull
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
            loc[c, i], sd[c, i] = _given(shrinkage, c, sums, owners[at], i)


def _joined(parts: list[Fits]) -> Fits:
    joined = Fits(*map(np.concatenate, zip(*parts, strict=True)))
    sizes = np.concatenate([np.diff(part.start) for part in parts])
    return joined._replace(
        start=np.append(0, sizes.cumsum()), corner=np.append(0, (sizes**2).cumsum())
    )


def _dof(stats: Array) -> Array:
    """Give the degrees of freedom that a fitter left, rounded, as each value needs its table."""
    with np.errstate(divide="ignore"):
        dof = 2 ** (np.rint(-_DOF_STEPS * np.log2(stats[:, INVERSE_DOF])) / _DOF_STEPS)
    return np.where(dof < _NORMAL_DOF, dof, np.inf)


def components_of(
    scorer: Scorer, models: Array, weights: Array, schedule: Schedule, detailed: bool = True
) -> ModelComponents:
    """Refit some weighted models. Unless `detailed`, each gets one component, in order."""
    fitter, mixes_g = scorer.fitter, scorer.prior.traits.mixes_g
    owners, quantiles, weights = scorer.integration.points(weights, detailed and mixes_g)
    models = models[owners]

    def fit(batch: slice) -> Fits:
        return fitter.fit_at(models[batch], quantiles[batch])

    parts = list(schedule.map(fit, batches_of(scorer, models), fitter.is_compiled))
    return ModelComponents(scorer, _joined(parts), weights, detailed)


class ModelComponents:
    def __init__(self, scorer: Scorer, fits: Fits, weights: Array, detailed: bool) -> None:
        self._scorer, self._fits, self._model_weights = scorer, fits, weights
        plain, noise = scorer.shrinkage(fits), scorer.noise
        explained = explained_by(fits)
        # Where g is as good as known, its spread cannot bend an interval.
        blur = plain[:, SPREAD_U] * explained / plain[:, S2]
        blur *= 1 + explained / plain[:, S2] / noise.dof
        heavy = is_heavy(weights) & (blur > 1e-4)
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
        self.dof = np.minimum(noise.dof - noise.per_rank * stats[:, RANK], _dof(stats))
        self.noise = dispersions(stats, self._shrinkage)
        self.noise_variance = stats[:, DISPERSION_VARIANCE]

    def given_g(self, chosen: Array) -> tuple[Fits, Array]:
        """Give a copy of some components' fits, and the g of each."""
        fits = taken(self._fits, self._owner[chosen])
        return fits, self._scorer.integration.g_of(fits.stats, self._shrinkage[chosen, U])

    def mean(self) -> Array:
        (columns, components), (loc, _) = self._entries
        return np.bincount(columns, self.weights[components] * loc, self._scorer.n_columns)

    @cached_property
    def _groups(self) -> list[_Group]:
        first, groups = np.searchsorted(self._owner, np.arange(len(self._model_weights) + 1)), []
        for models, position, factor, theta, share in stacks(self._fits, _STACK_COLUMNS):
            counts = first[models + 1] - first[models]
            owners = np.repeat(np.arange(len(models)), counts)
            components = np.arange(len(owners)) + (first[models + 1] - counts.cumsum())[owners]
            means, shares = np.stack([theta, theta * share], 1), np.stack([share**0, share], 1)
            groups.append(
                _Group(position, factor.swapaxes(1, 2), means, shares, components, owners)
            )
        return groups

    def project(self, X: Array) -> tuple[Array, Array]:
        loc, sd = np.empty((2, X.shape[1], len(self._owner)))
        for group in self._groups:
            sums = _sums(group, group.directions @ X[group.position])
            _fill(group.components, group.owners, self._shrinkage, sums, loc, sd)
        return loc, sd

    @cached_property
    def _entries(self) -> tuple[Array, Array]:
        """List the column and component, and the mean and sd, of every coefficient."""
        links, values = [], []
        for group in self._groups:
            sums, position = _sums(group, group.directions.copy()), group.position[group.owners]
            links.append([position.ravel(), np.repeat(group.components, position.shape[1])])
            found = _given(self._shrinkage, group.components, sums, group.owners, slice(None))
            values.append(np.reshape(found, (2, position.size)))
        joined = np.hstack(links)
        order = np.argsort(joined[0], kind="stable")
        return np.ascontiguousarray(joined[:, order]), np.hstack(values)[:, order]

    def marginal(
        self, column: int, among: range | None = None
    ) -> tuple[Array, Array, Array, Array]:
        """`among` limits it to some components."""
        (columns, components), (loc, sd) = self._entries
        own = np.arange(*np.searchsorted(columns, [column, column + 1]))
        if among is not None:
            own = own[(among.start <= components[own]) & (components[own] < among.stop)]
        return loc[own], sd[own], self.weights[components[own]], self.dof[components[own]]

    def _places(self, columns: Array) -> Array:
        """Give each column's place among some. The others share a last one."""
        place = np.full(self._scorer.n_columns, len(columns))
        place[columns] = np.arange(len(columns))
        return place

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> Array:
        chosen = rng.choice(len(self.weights), size, p=self.weights / self.weights.sum())
        out, place = np.zeros((size, len(columns) + 1)), self._places(columns)
        order = np.argsort(chosen, kind="stable")
        components, first = np.unique(chosen[order], return_index=True)
        for c, rows in zip(components, np.split(order, first[1:]), strict=False):
            position, factor, theta, share = shape_of(self._fits, self._owner[c])
            own, dof = self._shrinkage[c], self.dof[c]
            noise = rng.normal(size=(len(rows), len(theta))) * np.sqrt(own[S2] - share * own[S2_U])
            if dof < np.inf:
                noise *= np.sqrt(max(dof - 2, 1) / rng.chisquare(dof, (len(rows), 1)))
            u = rng.normal(own[U], np.sqrt(own[SPREAD_U]), (len(rows), 1))
            square = factor.reshape(len(theta), len(theta))
            out[np.ix_(rows, place[position])] = (theta * (1 - share * u) + noise) @ square.T
        return out[:, :-1]

    def covariance(self, columns: Array) -> Array:
        fits = self._fits._replace(position=self._places(columns)[self._fits.position])
        zeros = np.zeros((len(columns) + 1,) * 2)
        return moments(self._scorer, fits, self._model_weights, zeros)[1][:-1, :-1]


class DrawComponents:
    def __init__(self, posterior: Posterior) -> None:
        assert posterior.coefficients is not None and posterior.variances is not None
        self._draws = posterior.coefficients
        few = np.random.default_rng(0).permutation(len(self._draws))[: 2 * SAMPLE_SIZE]
        self._few, self.noise = self._draws[few], posterior.variances[few]
        self.weights, self.dof = np.full(len(few), 1 / len(few)), np.full(len(few), np.inf)
        self.noise_variance = np.zeros(len(few))

    def project(self, X: Array) -> tuple[Array, Array]:
        loc = X.T @ self._few.T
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
