"""Weighted sums over models, which take constant memory and can be merged across batches.

The stored models are chosen by priority sampling (Duffield, Lund and Thorup): each weight is
divided by a uniform number, and the highest are kept. Probable models keep their exact weights, the
others represent those dropped without bias, and batches can be merged in any order.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array
from ..fitting.batch import Fits
from ..fitting.statistics import FAILED, SEPARATED, STATUS
from ..numerics.bits import unpack
from ..numerics.lists import as_bits
from ..posterior import Posterior
from ..scoring.scorer import Scorer
from ..space.rules import log_priors
from .cost import batches_for, columns_in
from .moments import empty_cov, moments, square_like
from .schedule import Schedule

MAX_STORED = 4096
_TIE = 1e-11  # Log weights this close are tied: above rounding, and below any tolerance.
_MAX_STORED_CELLS = 2**25  # In the stored models' covariance square roots: 256 MB.
_MAX_STORED_BYTES = 2**24  # In the models themselves, which matters past 32,000 terms.


def highest_first(keys: Array, count: int) -> Array:
    """Return the indices of the `count` highest keys, leaving out minus infinity."""
    order = np.argsort(-keys, kind="stable")[:count]  # Stable, so that ties always fall one way.
    return order[keys[order] > -np.inf]


class Ranked(NamedTuple):
    """Models, their log weights, and a key by which the highest are kept."""

    models: Array
    log_weights: Array
    keys: Array

    def best(self, count: int) -> Ranked:
        order = highest_first(self.keys, count)
        return Ranked(*(part[order] for part in self))

    def merged(self, other: Ranked, count: int) -> Ranked:
        if len(self.keys) >= count and not (other.keys > self.keys[-1]).any():
            return self
        return Ranked(*map(np.concatenate, zip(self, other, strict=True))).best(count)


def _max_stored(models: Array) -> int:
    return min(MAX_STORED, _MAX_STORED_BYTES // models.shape[1])


@dataclass
class Tally:
    """Averages over some models. `means` holds those that are plain weighted means."""

    log_total: float
    means: dict[str, Any]
    cov: Array  # The covariance of means["mean"], or as one column only its diagonal.
    top: Ranked
    stored: Ranked
    n_scored: int
    n_failed: int

    def absorb(self, other: Tally, keep: int) -> None:
        self.n_scored += other.n_scored
        self.n_failed += other.n_failed
        if other.log_total == -np.inf:
            return
        log_total = float(np.logaddexp(self.log_total, other.log_total))
        old, new = np.exp(np.array([self.log_total, other.log_total]) - log_total)
        old, new = old / (old + new), new / (old + new)
        diff = other.means["mean"] - self.means["mean"]
        self.cov = old * self.cov + new * other.cov + old * new * square_like(diff, self.cov)
        self.means = {name: old * x + new * other.means[name] for name, x in self.means.items()}
        self.log_total = log_total
        self.top = self.top.merged(other.top, keep)
        self.stored = self.stored.merged(other.stored, _max_stored(other.stored.models) + 1)

    def stored_models(self, scorer: Scorer) -> tuple[Array, Array]:
        """Return the stored models that fit in memory, and their weights."""
        ranked, columns = self.stored, scorer.fitter.widths(self.stored.models)
        size = int(np.searchsorted(np.cumsum(columns**2), _MAX_STORED_CELLS))
        size = min(max(size, 16), _max_stored(ranked.models))
        weights = np.exp(ranked.log_weights[:size] - self.log_total)
        if size < len(ranked.keys):
            light = ranked.log_weights[:size] < ranked.keys[size]
            weights[light] = max(1 - weights[~light].sum(), 0) / max(light.sum(), 1)
        order = np.argsort(-weights, kind="stable")
        # A light model's position sets the quantile of g at which it is refitted, so rounding must
        # not decide the order of tied models.
        with np.errstate(divide="ignore", invalid="ignore"):
            order = order[np.lexsort((order, _tie_numbers(np.log(weights[order]))))]
        # The last billionth of the posterior is not worth refitting.
        order = order[: 1 + np.searchsorted(np.cumsum(weights[order]), 1 - 1e-9)]
        return ranked.models[order], weights[order] / weights[order].sum()

    def posterior(self, scorer: Scorer, method: str) -> Posterior:
        if self.log_total == -np.inf:
            raise ValueError(
                f"No model could be scored under {scorer.prior!r} ({self.n_failed} fits failed). "
                "Check the data for extreme values, or use another prior."
            )
        means, dense = self.means, self.cov.shape[1] == len(self.cov)
        stored, weights = self.stored_models(scorer)
        either = means["inclusion"] + means["exclusion"]
        top = _ties_in_order(self.top, scorer.n_terms)
        return Posterior(
            method=method,
            inclusion=means["inclusion"] / either,
            exclusion=means["exclusion"] / either,
            mcse=np.zeros(scorer.n_terms),
            sizes=means["sizes"] / means["sizes"].sum(),
            mean=means["mean"],
            variance=np.maximum(np.diag(self.cov) if dense else self.cov[:, 0], 0),
            covariance=(self.cov + self.cov.T) / 2 if dense else None,
            scale=float(means["scale"]),
            top=top,
            top_log_bf=self.top.log_weights - log_priors(scorer.space, top),
            top_prob=np.minimum(np.exp(self.top.log_weights - self.log_total), 1),
            top_is_all=len(self.top.models) == self.n_scored,
            stored=stored,
            stored_weights=weights,
            n_models=self.n_scored,
            n_failed=self.n_failed,
            separated_mass=float(means["separated"]),
        )


def _tie_numbers(log_weights: Array) -> Array:
    """Rank decreasing log weights, giving one rank to those that differ only by rounding."""
    return np.append(0, np.cumsum(-np.diff(log_weights) > _TIE))


def _ties_in_order(top: Ranked, n_terms: int) -> Array:
    """Order tied models, such as aliased ones, by their terms and not by rounding error."""
    ties = _tie_numbers(top.log_weights)
    if np.diff(ties).all():
        return top.models
    # The big-endian bytes of the absent terms put a model with an earlier term first.
    absent = np.packbits(~unpack(top.models, n_terms), axis=1)
    return top.models[np.lexsort((*absent.T[::-1], ties))]


def term_means(models: Array, weights: Array, n_terms: int) -> dict[str, Any]:
    used = np.flatnonzero(models.any(axis=0))  # Skip the bytes of terms that no model here has.
    included, terms = unpack(models[:, used], 8 * len(used)), (8 * used[:, None] + range(8)).ravel()
    inclusion, exclusion = np.outer([0, weights.sum()], np.ones(8 * models.shape[1]))
    inclusion[terms] = np.einsum("i,ij->j", weights, included)
    exclusion[terms] = np.einsum("i,ij->j", weights, ~included)
    return {
        "inclusion": inclusion[:n_terms],
        "exclusion": exclusion[:n_terms],
        "sizes": np.bincount(np.count_nonzero(included, axis=1), weights, n_terms + 1),
    }


def normalised(log_weights: Array) -> tuple[float, Array]:
    """Return the log of the total weight, and the weights scaled to sum to 1."""
    peak = log_weights.max(initial=-np.inf)
    if peak == -np.inf:
        return -np.inf, np.zeros(len(log_weights))
    weights = np.exp(log_weights - peak)
    return float(peak + np.log(weights.sum())), weights / weights.sum()


def tally_of(
    scorer: Scorer, models: Array, fits: Fits, log_weights: Array, keep: int, seed: int
) -> Tally:
    """Sum one batch of fitted models."""
    failed = fits.stats[:, STATUS] == FAILED
    log_weights = np.where(failed, -np.inf, log_weights)
    log_total, weights = normalised(log_weights)
    mean, cov, scale = moments(scorer, fits, weights, empty_cov(scorer.n_columns))
    means = term_means(models, weights, scorer.n_terms)
    separated = weights[fits.stats[:, STATUS] == SEPARATED].sum()
    priorities = log_weights + np.random.default_rng(seed).exponential(size=len(models))
    return Tally(
        log_total,
        {**means, "mean": mean, "scale": scale, "separated": separated},
        cov,
        Ranked(models, log_weights, log_weights).best(keep),
        Ranked(models, log_weights, priorities).best(_max_stored(models) + 1),
        int(np.isfinite(log_weights).sum()),
        int(failed.sum()),
    )


def merged(tallies: Iterable[Tally], keep: int, schedule: Schedule | None = None) -> Tally:
    """Add up some tallies in order, and show their progress on `schedule`."""
    total = None
    for tally in tallies:
        if schedule is not None:
            schedule.advance(tally.n_scored)
        if total is None:
            total = tally
        else:
            total.absorb(tally, keep)
    assert total is not None
    return total


def _fit_and_tally(scorer: Scorer, batch: tuple[int, Array, Array]) -> Tally:
    number, lists, log_weights = batch
    models = as_bits(lists, scorer.n_terms)
    return tally_of(scorer, models, scorer.fit(models), log_weights, 1, number)


def average(scorer: Scorer, models: Array, log_weights: Array, schedule: Schedule) -> Tally:
    """Fit models, given as lists of terms, and average them with the given weights."""
    cuts = batches_for(scorer, len(models), columns_in(scorer, models) + scorer.layout.n_base)
    batches = [(i, models[b], log_weights[b]) for i, b in enumerate(cuts)]
    return merged(schedule.map(partial(_fit_and_tally, scorer), batches), 1)
