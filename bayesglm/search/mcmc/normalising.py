"""Estimate the posterior's normalising constant, which turns weights into model probabilities."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.lists import as_bits
from ...space.rules import Space, exclusive_lists, log_priors, with_bernoulli
from .chains import CHAINS, Draws, evenly
from .known import BestModels

_ENOUGH_ARRIVALS, _ENOUGH_SHARE = 30, 0.25  # Either gives a relative error under about 20%.
_ROUGH_HITS = 200  # Fewer leave an error of over 7%, even if independent.
_MAX_RATIOS = 8192  # More draws do little for an estimate that is rough anyway.


def log_total_weight(
    space: Space, early: BestModels, draws: Draws, inclusion: Array
) -> tuple[float, bool]:
    """Return the log of the total weight of all models, and whether the estimate is rough.

    The models visited in burn-in (`early`) or in one half of the run have a known total weight, and
    the other half estimates their posterior probability. If hardly any model recurs, reciprocal
    importance sampling is used instead, with independent Bernoulli indicators as the density.
    """
    keys = np.concatenate([early.keys, draws["keys"]])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    log_weights = np.concatenate([early.log_weights, draws["log_weights"]])[first]
    before, which = np.split(which, [len(early.models)])
    halves, weight, hits, arrivals = np.array_split(which, 2), [], 0, 0
    for half, other in (halves, halves[::-1]):
        visited = np.union1d(before, half)
        weight.append(logsumexp(log_weights[visited]))
        inside = np.isin(other, visited)
        hits += int(inside.sum())
        # A chain that is stuck on one model says little, however long it stays.
        arrivals += int((inside[CHAINS:] & (other[CHAINS:] != other[:-CHAINS])).sum())
    if arrivals >= _ENOUGH_ARRIVALS or hits >= _ENOUGH_SHARE * len(which):
        return float(logsumexp(weight) - np.log(2 * hits / len(which))), hits < _ROUGH_HITS
    eligible = np.ones(len(space.parents_needed))
    np.minimum.at(eligible, space.children, np.repeat(inclusion, np.diff(space.child_start)))
    prob = np.clip(inclusion / eligible.clip(1e-3), 1 / len(which), 1 - 1 / len(which))
    some = evenly(len(which), _MAX_RATIOS)
    models = as_bits(draws["models"][some], len(prob))
    ratios = log_priors(with_bernoulli(space, prob), models) - draws["log_weights"][some]
    for terms, taken in zip(exclusive_lists(space), space.taken, strict=True):
        odds = prob[terms] / (1 - prob[terms])  # Normalise over the models with at most one.
        ratios += np.log1p(odds).sum() - np.log1p(odds.sum() * (1 - taken))
    return float(np.log(len(some)) - logsumexp(ratios)), True
