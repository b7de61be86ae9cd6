"""Sums over models, in constant memory, that merge.

Moments are kept about their mean, because E[b^2] - E[b]^2 has no digits left where a
coefficient is a million standard errors from zero.

The sample is a priority sample (Duffield, Lund and Thorup): each model's weight is divided by a
uniform number, and the highest are kept. Heavy models come through with their own weight, the
rest stand in for those dropped, without bias, and pieces merge in any order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array, kernel
from ..fitting.batch import Fits, shape_of
from ..fitting.statistics import FAILED, SEPARATED, STATUS
from ..posterior import Posterior
from ..scoring import S2, S2_U, SPREAD_U, Scorer, U
from ..space import has, log_priors

SAMPLE_SIZE = 4096
MAX_DENSE_COLUMNS = 512
_MAX_SAMPLE_CELLS = 2**25


class Ranked(NamedTuple):
    """Models, their log weights, and a key by which the highest are kept."""

    models: Array
    log_weights: Array
    keys: Array

    def best(self, count: int) -> Ranked:
        # Stable, so that ties fall the same way on every run.
        order = np.argsort(-self.keys, kind="stable")[:count]
        order = order[self.keys[order] > -np.inf]
        return Ranked(*(part[order] for part in self))

    def merged(self, other: Ranked, count: int) -> Ranked:
        if len(self.keys) >= count and not (other.keys > self.keys[-1]).any():
            return self
        return Ranked(*map(np.concatenate, zip(self, other, strict=True))).best(count)


def by_priority(models: Array, log_weights: Array, seed: int) -> Ranked:
    keys = log_weights + np.random.default_rng(seed).exponential(size=len(models))
    return Ranked(models, log_weights, keys).best(SAMPLE_SIZE + 1)


def weighted_sample(ranked: Ranked, log_total: float, columns: Array) -> tuple[Array, Array]:
    """Cut a priority sample to what memory allows, and weigh it. `columns` are its widths."""
    size = int(np.searchsorted(np.cumsum(columns**2), _MAX_SAMPLE_CELLS))
    size = min(max(size, 16), SAMPLE_SIZE)
    weights = np.exp(ranked.log_weights[:size] - log_total)
    if size < len(ranked.keys):
        light = ranked.log_weights[:size] < ranked.keys[size]
        weights[light] = max(1 - weights[~light].sum(), 0) / max(light.sum(), 1)
    order = np.argsort(-weights, kind="stable")
    # The last billionth of the posterior is not worth refitting.
    order = order[: 1 + np.searchsorted(np.cumsum(weights[order]), 1 - 1e-9)]
    return ranked.models[order], weights[order] / weights[order].sum()


@dataclass
class Tally:
    """Averages over some models. `means` holds those that are plain weighted means."""

    log_total: float
    means: dict[str, Any]
    spread: Array  # The covariance of means["mean"], or as one column only its diagonal.
    top: Ranked
    sample: Ranked
    n_scored: int
    n_failed: int

    def absorb(self, other: Tally, keep: int) -> None:
        self.n_scored += other.n_scored
        self.n_failed += other.n_failed
        if other.log_total == -np.inf:
            return
        log_total = float(np.logaddexp(self.log_total, other.log_total))
        own, new = np.exp(np.array([self.log_total, other.log_total]) - log_total)
        own, new = own / (own + new), new / (own + new)
        gap = other.means["mean"] - self.means["mean"]
        self.spread = own * self.spread + new * other.spread + own * new * _square(gap, self.spread)
        self.means = {name: own * x + new * other.means[name] for name, x in self.means.items()}
        self.log_total = log_total
        self.top = self.top.merged(other.top, keep)
        self.sample = self.sample.merged(other.sample, SAMPLE_SIZE + 1)

    def posterior(self, scorer: Scorer, method: str) -> Posterior:
        if self.log_total == -np.inf:
            raise ValueError(
                f"No model could be scored under {scorer.prior!r} ({self.n_failed} fits failed). "
                "Check the data for extreme values, or use another prior."
            )
        means, dense = self.means, self.spread.shape[1] == len(self.spread)
        widths = scorer.widths(self.sample.models)
        sample, weights = weighted_sample(self.sample, self.log_total, widths)
        either = means["inclusion"] + means["exclusion"]
        return Posterior(
            method=method,
            inclusion=means["inclusion"] / either,
            exclusion=means["exclusion"] / either,
            mcse=np.zeros(scorer.n_terms),
            sizes=means["sizes"] / means["sizes"].sum(),
            mean=means["mean"],
            variance=np.maximum(np.diag(self.spread) if dense else self.spread[:, 0], 0),
            covariance=(self.spread + self.spread.T) / 2 if dense else None,
            scale=float(means["scale"]),
            top=self.top.models,
            top_log_bf=self.top.log_weights - log_priors(scorer.space, self.top.models),
            top_prob=np.minimum(np.exp(self.top.log_weights - self.log_total), 1),
            top_is_all=len(self.top.models) == self.n_scored,
            sample=sample,
            sample_weights=weights,
            n_models=self.n_scored,
            n_failed=self.n_failed,
            separated_mass=float(means["separated"]),
        )


def _square(vector: Array, like: Array) -> Array:
    return np.outer(vector, vector) if like.shape[1] == len(like) else vector[:, None] ** 2


def empty_spread(n_columns: int) -> Array:
    return np.zeros((n_columns, n_columns if n_columns <= MAX_DENSE_COLUMNS else 1))


@kernel
def _add_terms(models: Array, weights: Array, inside: Array, outside: Array, sizes: Array) -> None:
    for i in range(len(models)):
        size = 0
        for term in range(len(inside)):
            present = has(models[i], term)
            inside[term] += weights[i] * present
            outside[term] += weights[i] * (not present)
            size += present
        sizes[size] += weights[i]


def term_means(models: Array, weights: Array, n_terms: int) -> dict[str, Any]:
    sums = np.zeros(n_terms), np.zeros(n_terms), np.zeros(n_terms + 1)
    _add_terms(models, weights, *sums)
    return dict(zip(("inclusion", "exclusion", "sizes"), sums, strict=True))


@kernel
def _add_moments(
    fits: Fits,
    shrinkage: Array,
    weights: Array,
    order: Array,
    centre: Array,
    sums: Array,
    spread: Array,
) -> None:
    """Sum moments about the mean of the first model in `order`, which is put in `centre`."""
    width, dense = len(centre), spread.shape[1] > 1
    change, moved = np.zeros(width), np.empty(width, np.int64)
    pull, scaled = np.empty(width), np.empty(width)
    central = shape_of(fits, order[0])[0]
    for i in order:
        position, factor, theta, share = shape_of(fits, i)
        size, weight, own = len(position), weights[i], shrinkage[i]
        for a in range(size):
            row, mean, pull[a] = factor[a * size :], 0.0, 0.0
            for j in range(size):
                mean += row[j] * theta[j] * (1.0 - share[j] * own[U])
                pull[a] += row[j] * theta[j] * share[j]
                scaled[j] = row[j] * (own[S2] - share[j] * own[S2_U])
            change[position[a]] = mean
            if i == order[0]:
                centre[position[a]] = mean
            for b in range(0 if dense else a, a + 1):
                other, within = factor[b * size :], own[SPREAD_U] * pull[a] * pull[b]
                for j in range(size):
                    within += scaled[j] * other[j]
                spread[position[a], position[b] if dense else 0] += weight * within
                if b < a:
                    spread[position[b], position[a]] += weight * within
        # Only the columns of this model and of the central one differ from the centre.
        count = 0
        for at in range(size + len(central)):
            column = position[at] if at < size else central[at - size]
            if change[column] != centre[column] and not np.isnan(change[column]):
                moved[count], pull[count] = column, change[column] - centre[column]
                count += 1
            change[column] = np.nan
        for at in range(size + len(central)):
            change[position[at] if at < size else central[at - size]] = 0.0
        for a in range(count):
            sums[moved[a]] += weight * pull[a]
            for b in range(0 if dense else a, count if dense else a + 1):
                spread[moved[a], moved[b] if dense else 0] += weight * pull[a] * pull[b]


def normalised(log_weights: Array) -> tuple[float, Array]:
    """Give the log of the total weight, and each one's share."""
    peak = log_weights.max(initial=-np.inf)
    if peak == -np.inf:
        return -np.inf, np.zeros(len(log_weights))
    weights = np.exp(log_weights - peak)
    return float(peak + np.log(weights.sum())), weights / weights.sum()


def moments(
    scorer: Scorer, fits: Fits, weights: Array, spread: Array
) -> tuple[Array, Array, float]:
    """Give the mean, the spread and the error variance. The zeros in `spread` set its shape."""
    centre, shift, scale = np.zeros(len(spread)), np.zeros(len(spread)), 0.0
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(order):
        shrinkage = scorer.shrinkage(fits)
        _add_moments(fits, shrinkage, weights, order, centre, shift, spread)
        scale = (weights[order] * shrinkage[order, S2]).sum()
    return centre + shift, spread - _square(shift, spread), scale


def tally_of(
    scorer: Scorer, models: Array, fits: Fits, log_weights: Array, keep: int, seed: int
) -> Tally:
    """Sum one batch of fitted models."""
    failed = fits.stats[:, STATUS] == FAILED
    log_weights = np.where(failed, -np.inf, log_weights)
    log_total, weights = normalised(log_weights)
    mean, spread, scale = moments(scorer, fits, weights, empty_spread(scorer.n_columns))
    means = term_means(models, weights, scorer.n_terms)
    separated = weights[fits.stats[:, STATUS] == SEPARATED].sum()
    return Tally(
        log_total,
        {**means, "mean": mean, "scale": scale, "separated": separated},
        spread,
        Ranked(models, log_weights, log_weights).best(keep),
        by_priority(models, log_weights, seed),
        int(np.isfinite(log_weights).sum()),
        int(failed.sum()),
    )
