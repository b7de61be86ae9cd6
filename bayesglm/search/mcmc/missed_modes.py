"""Use the known models to detect modes that all the chains may have missed.

Each function returns the resulting error in every inclusion probability.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.lists import NONE, members_of, occurrences, sums_over
from .chains import Run
from .known import BestModels

_EXPECTED_DRAWS = 20  # A model with this many expected draws and none observed was out of reach.
_DOMINANT = 0.1  # If the best model is less probable than this, no single mode matters much.
_FAR = 4  # A model this many flips from the best counts as a separate mode.
_WEAK_TERMS = (
    1  # Even an isolated mode may have a term that it can spare, and so one close neighbour.
)
_LEAST_RIVALS, _MOST_RIVALS = 3, 12  # Fewer cannot estimate a rate; more are too improbable.


def for_undrawn(known: BestModels, log_total: float, run: Run) -> Array:
    """Return the error due to probable models that are known, but that no chain drew."""
    overdue = known.log_weights > log_total + np.log(_EXPECTED_DRAWS / len(run.draws["keys"]))
    overdue &= ~np.isin(known.keys, run.draws["keys"])
    log_weights, models = known.log_weights[overdue], known.models[overdue]
    shares = np.exp(log_weights - logsumexp(np.append(log_weights, log_total)))
    owners, places = np.nonzero(models != NONE)
    in_overdue = np.bincount(models[owners, places], shares[owners], len(run.inclusion))
    return np.abs(in_overdue - shares.sum() * run.inclusion)


def for_unfound(
    known: BestModels, groups: Sequence[BestModels], log_total: float, run: Run
) -> Array:
    """Return the error due to a possible undiscovered mode as high as the best.

    With hardly more rows than terms, modes are isolated and found by luck. As in capture-recapture,
    the share of rival modes found by both groups of chains estimates how often both miss one.
    """
    count = len(run.inclusion)
    best = np.zeros(count, np.int64)
    best[members_of(known.models[:1].ravel())] = 1
    flips = best.sum() + sums_over(known.models, 1 - 2 * best)
    # The models are in order, so these stand above nearly every neighbour of the best.
    is_high = np.cumsum(flips == 1) <= _WEAK_TERMS
    rivals = np.flatnonzero((flips >= _FAR) & is_high)[:_MOST_RIVALS]
    share = np.exp(min(known.log_weights[:1].sum() - log_total, 0))
    if len(rivals) < _LEAST_RIVALS or share < _DOMINANT:
        return np.zeros(count)
    shared = np.all([np.isin(known.keys[rivals], group.keys) for group in groups], axis=0).mean()
    # The probability that one group of chains misses a mode, used as a standard error.
    unfound = (1 - shared) / (1 + shared)
    in_rivals = occurrences(known.models[rivals], count) / len(rivals)
    return unfound * share * np.abs(in_rivals - run.inclusion)
