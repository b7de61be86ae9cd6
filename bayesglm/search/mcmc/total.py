"""Estimate the total weight of all models from the draws, to give models their probabilities."""

from __future__ import annotations

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.bits import distinct
from ...space.rules import Space, log_priors, with_bernoulli
from .chains import CHAINS, Draws
from .known import Known

_ENOUGH_ARRIVALS, _ENOUGH_SHARE = 30, 0.25  # Either puts the share within about a fifth.
_ROUGH_HITS = 200  # Fewer leave an error of over 7%, even if independent.


def log_total_weight(
    space: Space, early: Known, draws: Draws, inclusion: Array
) -> tuple[float, bool]:
    """Give the estimate, and say whether it is rough.

    The models met in warm-up (`early`) or in one half of the run have a known weight, and the
    other half shows what share of the posterior that is. Where hardly any model comes twice, a
    product of Bernoullis takes the place of that set.
    """
    models, first, which = distinct(np.concatenate([early.models, draws["models"]]))
    log_weights = np.concatenate([early.log_bf, draws["log_bf"]])[first] + log_priors(space, models)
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
    ratios = (log_priors(with_bernoulli(space, prob), models) - log_weights)[which]
    return float(np.log(len(which)) - logsumexp(ratios)), True
