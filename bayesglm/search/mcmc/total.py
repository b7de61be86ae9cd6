"""Estimate the total weight of all models from the draws, to give models their probabilities."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.lists import as_bits
from ...space.rules import Space, log_priors, with_bernoulli
from .chains import CHAINS, Draws, evenly
from .known import BestModels

_ENOUGH_ARRIVALS, _ENOUGH_SHARE = 30, 0.25  # Either puts the share within about a fifth.
_ROUGH_HITS = 200  # Fewer leave an error of over 7%, even if independent.
_MAX_RATIOS = 8192  # More draws do little for an estimate that is rough anyway.


def log_total_weight(
    space: Space, early: BestModels, draws: Draws, inclusion: Array
) -> tuple[float, bool]:
    """Give the estimate, and say whether it is rough.

    The models met in warm-up (`early`) or in one half of the run have a known weight, and the
    other half shows what share of the posterior that is. Where hardly any model comes twice, a
    product of Bernoullis takes the place of that set.
    """
    keys = np.concatenate([early.keys, draws["keys"]])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    log_weights = np.concatenate([early.log_weights, draws["log_weights"]])[first]
    before, which = np.split(which, [len(early.models)])
    halves, weight, hits, arrivals = np.array_split(which, 2), [], 0, 0
    for own, other in (halves, halves[::-1]):
        met = np.union1d(before, own)
        weight.append(logsumexp(log_weights[met]))
        inside = np.isin(other, met)
        hits += int(inside.sum())
        # A chain that is stuck on one model says little, however long it stays.
        arrivals += int((inside[CHAINS:] & (other[CHAINS:] != other[:-CHAINS])).sum())
    if arrivals >= _ENOUGH_ARRIVALS or hits >= _ENOUGH_SHARE * len(which):
        return float(logsumexp(weight) - np.log(2 * hits / len(which))), hits < _ROUGH_HITS
    eligible = np.ones(len(space.need))
    np.minimum.at(eligible, space.children, np.repeat(inclusion, np.diff(space.child_start)))
    prob = np.clip(inclusion / eligible.clip(1e-3), 1 / len(which), 1 - 1 / len(which))
    some = evenly(len(which), _MAX_RATIOS)
    models = as_bits(draws["models"][some], len(prob))
    ratios = log_priors(with_bernoulli(space, prob), models) - draws["log_weights"][some]
    return float(np.log(len(some)) - logsumexp(ratios)), True
