"""Signs, in the models that are known, that chains which agree have still missed a mode.

Each function gives how far every inclusion probability may be off on that account.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array
from ...numerics.lists import NONE, members_of, occurrences, sums_over
from .chains import Run
from .known import BestModels

_OVERDUE = 20  # A model that should have had this many draws and had none was out of reach.
_DOMINANT = 0.1  # With less, the best model is one of a crowd, and no single peak matters much.
_FAR = 4  # Flips from the best model, from which another is a peak of its own.
_LEAST_RIVALS, _MOST_RIVALS = 3, 12  # Fewer say nothing of a rate, and more are too far down.


def for_undrawn(known: BestModels, log_total: float, run: Run) -> Array:
    """Allow for heavy models that were found, but that no chain drew."""
    overdue = known.log_weights > log_total + np.log(_OVERDUE / len(run.draws["keys"]))
    overdue &= ~np.isin(known.keys, run.draws["keys"])
    log_weights, models = known.log_weights[overdue], known.models[overdue]
    shares = np.exp(log_weights - logsumexp(np.append(log_weights, log_total)))
    owners, places = np.nonzero(models != NONE)
    held = np.bincount(models[owners, places], shares[owners], len(run.inclusion))
    return np.abs(held - shares.sum() * run.inclusion)


def for_unfound(
    known: BestModels, groups: Sequence[BestModels], log_total: float, run: Run
) -> Array:
    """Allow for a peak as high as the best, where peaks are isolated and are found by luck.

    That is so with hardly more rows than terms. The share of the rival peaks that both groups
    found then gives the chance that neither finds one, as when animals are caught and caught again.
    """
    count = len(run.inclusion)
    best = np.zeros(count, np.int64)
    best[members_of(known.models[:1].ravel())] = 1
    flips = best.sum() + sums_over(known.models, 1 - 2 * best)
    # The models are in order, so these stand above every neighbour of the best.
    rivals = np.flatnonzero((flips >= _FAR) & (np.cumsum(flips == 1) == 0))[:_MOST_RIVALS]
    share = np.exp(min(known.log_weights[:1].sum() - log_total, 0))
    if len(rivals) < _LEAST_RIVALS or share < _DOMINANT:
        return np.zeros(count)
    shared = np.all([np.isin(known.keys[rivals], own.keys) for own in groups], axis=0).mean()
    # One group's chance of missing a peak. It is the root of both's, as a standard error needs.
    unfound = (1 - shared) / (1 + shared)
    held = occurrences(known.models[rivals], count) / len(rivals)
    return unfound * share * np.abs(held - run.inclusion)
