"""Pool the posteriors in completed data sets that were imputed under the full model.

Given such draws, a model's Bayes factor against the full model is the mean of those in the
completions. So each completion's posterior is weighted by the sum, over models, of the prior times
that Bayes factor.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.bits import distinct, set_of
from ...numerics.mixtures import thinned
from ...posterior import Completions, Posterior
from ...problem import Problem
from ...scoring.scorer import Scorer
from ...space.rules import log_priors
from ..tally import MAX_STORED, highest_first, normalised


def pool(
    problem: Problem, search: Callable[[Scorer, int], Posterior], keep: int, mcse_tol: float
) -> Posterior:
    """`search` gives the posterior in one completion, from its scorer and its number."""
    cells, parts, full = problem.cells.given(), [], []
    for number, completion in enumerate(cells):
        parts.append(search(scorer := problem.scorer_at(completion), number))
        full.append(_full_log_bf(problem, scorer))
    log_totals = np.array([_log_total(problem, part) for part in parts])
    is_weighted = bool(np.isfinite(full).all())
    _, weights = normalised(log_totals - full if is_weighted else np.zeros(len(parts)))
    # A model's pooled probability is its prior times the sum of its Bayes factors times these.
    with np.errstate(divide="ignore"):
        log_shares = np.log(weights) - log_totals

    def mean(name: str) -> Array:
        return np.tensordot(weights, [getattr(part, name) for part in parts], 1)

    gaps, first = np.array([part.mean for part in parts]) - mean("mean"), parts[0]
    between = None if first.covariance is None else (gaps.T * weights) @ gaps
    mcse = _standard_errors(parts, weights)
    sums: dict[str, Any] = {
        name: mean(name) for name in ("inclusion", "exclusion", "sizes", "mean")
    }
    sums |= {name: float(mean(name)) for name in ("scale", "separated_mass")}
    for name in ("n_models", "n_failed", "iterations"):
        sums[name] = sum(getattr(part, name) for part in parts)
    pooled = replace(
        first,
        **sums,
        **_top(problem, cells, parts, weights, log_shares, keep),
        variance=mean("variance") + weights @ gaps**2,
        covariance=None if between is None else mean("covariance") + between,
        mcse=mcse,
        converged=bool(mcse.max(initial=0) < mcse_tol) and all(part.converged for part in parts),
        may_miss_modes=any(part.may_miss_modes for part in parts),
        rough_top_prob=any(part.rough_top_prob for part in parts),
        chain_inclusion=None,
        estimates={},
    )
    every = np.concatenate(
        [w * part.stored_weights for w, part in zip(weights, parts, strict=True)]
    )
    order = np.random.default_rng(0).permutation(len(every))  # Or each would yield the same ranks.
    chosen, shares = thinned(every[order], MAX_STORED)
    chosen = order[chosen]
    owners = np.repeat(np.arange(len(parts)), [len(part.stored) for part in parts])[chosen]
    completions = Completions(
        cells, owners, log_shares, float(1 / (weights @ weights)), is_weighted
    )
    return pooled.with_stored(
        np.concatenate([p.stored for p in parts])[chosen], shares, completions
    )


def _full_log_bf(problem: Problem, scorer: Scorer) -> float:
    """Give NaN or minus infinity if the full model has no Bayes factor."""
    regression, count = problem.regression, scorer.n_terms
    most = min(regression.fitter.squares.max_rank - 1, regression.fitter.base_dof - 2)
    if regression.rank > most or not scorer.prior.is_defined(regression.rank):
        return np.nan
    stats = scorer.fit(set_of(range(count), count), shapes=False).stats
    return float(scorer.log_bf(stats, regression.rank)[0])


def _log_priors(problem: Problem, models: Array, method: str) -> Array:
    return np.zeros(1) if method == "single" else log_priors(problem.space, models)


def _log_total(problem: Problem, part: Posterior) -> float:
    """Give the log of the sum, over models, of the prior times the Bayes factor."""
    (log_prior,) = _log_priors(problem, part.top[:1], part.method)
    return float(log_prior + part.top_log_bf[0] - np.log(part.top_prob[0]))


def pooled_log_bf(log_shares: Array, log_bf: Array) -> Array:
    """Pool log Bayes factors against the base model, which are (completions, models)."""
    return logsumexp(log_shares[:, None] + log_bf, axis=0) - logsumexp(log_shares)


def _top(
    problem: Problem,
    cells: Array,
    parts: Sequence[Posterior],
    weights: Array,
    log_shares: Array,
    keep: int,
) -> dict[str, Any]:
    """Score, in every completion, the models that seem best from the completions' lists."""
    models, _, which = distinct(np.concatenate([part.top for part in parts]))
    listed = np.concatenate([w * part.top_prob for w, part in zip(weights, parts, strict=True)])
    is_all = all(part.top_is_all for part in parts) and len(models) <= keep
    models = models[highest_first(np.bincount(which, listed), 2 * keep)]
    each = []
    for scorer in map(problem.scorer_at, cells):
        each.append(scorer.log_bf(scorer.fit(models, shapes=False).stats, problem.regression.rank))
    log_bf = pooled_log_bf(log_shares, np.array(each))
    log_probs = log_bf + logsumexp(log_shares) + _log_priors(problem, models, parts[0].method)
    best = highest_first(log_probs, keep)
    found = {"top": models[best], "top_log_bf": log_bf[best], "top_is_all": is_all}
    return found | {"top_prob": np.exp(np.minimum(log_probs[best], 0))}


def _standard_errors(parts: Sequence[Posterior], weights: Array) -> Array:
    """Use the jackknife over completions, which includes the error of the search in each.

    It is too small in the usual run, which lacks the rare completions of great weight. So the error
    is at least the spread between completions over the root of their effective number.
    """
    inclusion, count = np.array([part.inclusion for part in parts]), len(parts)
    others = np.maximum(weights, 1e-300) * (1 - np.eye(count))
    without = others @ inclusion / others.sum(axis=1, keepdims=True)
    within = weights**2 @ np.array([part.mcse for part in parts]) ** 2
    by_spread = ((inclusion - weights @ inclusion) ** 2).mean(axis=0) * (weights @ weights)
    return np.sqrt(np.max([(count - 1) * without.var(axis=0), by_spread, within], axis=0))
