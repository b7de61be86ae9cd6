"""Cox's partial likelihood over nested risk sets, with Efron's rule for ties.

The information is a sum of covariances over risk sets. Each set adds one row to the previous one,
so by Welford's update the contrasts are each row minus the mean of the rows before it. Efron's rule
adds one contrast for each group of ties: the difference between the risk set's means before and
after it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, routine
from ..._compile.lanes import each, minimum, summed
from ...families.base import LEAST_WEIGHT
from ...numerics.elementary import exp, log
from ...numerics.running import accumulate, accumulate_back, departures, running_maximum
from ...numerics.vector import copy, fill
from .risk_sets import RiskSets


class Totals(NamedTuple):
    """The running sums of weight times exp(eta)."""

    share: Array  # (rows,) Each row's share of the sum that ends with it.
    keep: Array  # (rows,) The share of the rows before it.
    log_total: Array  # (rows + 1,) The last is 0, so that index -1 can be read.
    hazard: Array  # (rows + 1,) The events that each sum must account for.


@helper
def running_totals(weights: Array, goes_on: Array, eta: Array) -> Totals:
    n = len(weights)
    # Totals are divided by exp(top), the running maximum of eta, so that they cannot overflow.
    workspace = np.empty((6, n + 1))
    last_top, last_total, log_total, hazard = workspace[0], workspace[1], workspace[2], workspace[3]
    top, total, keep, share = last_top[1:], last_total[1:], workspace[4, :n], workspace[5, :n]
    last_top[0] = last_total[0] = log_total[n] = hazard[n] = 0.0
    running_maximum(goes_on, eta, top)
    for i in each(n):
        share[i] = weights[i] * exp(eta[i] - top[i])
    for i in each(n):
        keep[i] = goes_on[i] * exp(minimum(last_top[i] - top[i], 0.0))
    copy(total, share, n)
    accumulate(keep, total)
    for i in each(n):
        inverse = 1.0 / total[i]
        share[i] *= inverse
        keep[i] *= last_total[i] * inverse
    for i in each(n):
        log_total[i] = top[i] + log(total[i])
    return Totals(share, keep, log_total, hazard)


@routine
def spread_hazard(totals: Totals, goes_on: Array, weight: Array) -> None:
    """Pass each sum's `hazard` back to the earlier ones, and fill the contrasts' weights."""
    share, keep, _, hazard = totals
    accumulate_back(keep, hazard)
    for i in each(len(share)):
        weight[i] = share[i] * keep[i] * hazard[i] + goes_on[i] * LEAST_WEIGHT


@helper
def _split_ties(
    sets: RiskSets, log_total: Array, hazard: Array, early: Array, weight: Array
) -> float:
    """Apply Efron's rule: move the `early` part of each tied hazard to the preceding risk set.

    Fill the `weight` of its contrast, and give what the rule adds to the log-likelihood.
    """
    first, last, ends, _, _, owner, same, fraction, share = sets.ties
    ratio, moved, between = np.empty(len(first)), np.empty(len(owner)), np.empty(len(owner))
    loglik = 0.0
    for j in each(len(first)):
        fall = minimum(log_total[first[j] - 1] - log_total[last[j]], 0.0)
        ratio[j] = sets.goes_on[first[j]] * exp(fall)
    for t in each(len(owner)):
        moved[t] = fraction[t] * ratio[owner[t]]
    for t in each(len(owner)):
        left = moved[t] + (1.0 - fraction[t])
        loglik -= summed(share[t] * log(left))
        moved[t] *= share[t] / left
        between[t] = moved[t] * (1.0 - fraction[t]) / left
    accumulate(same, moved)
    accumulate(same, between)
    for j in each(len(first)):
        early[j], weight[j] = moved[ends[j]], between[ends[j]]
        hazard[last[j]] -= early[j]
        hazard[first[j] - 1] += early[j]
    return loglik


@helper
def weigh(sets: RiskSets, eta: Array, weight: Array, score: Array) -> tuple[float, Totals]:
    """Fill the contrasts' weights and scores, those of the ties last. Give the log-likelihood."""
    weights, events, at_time, goes_on, ties = sets
    totals, early = running_totals(weights, goes_on, eta), np.zeros(len(ties.first) + 1)
    (share, keep, log_total, hazard), n, loglik = totals, len(weights), 0.0
    for i in each(n):
        loglik += summed(events[i] * eta[i] - at_time[i] * log_total[i])
    copy(hazard, at_time, n)
    if len(ties.first):
        loglik += _split_ties(sets, log_total, hazard, early, weight[n:])
    spread_hazard(totals, goes_on, weight)
    for i in each(n):
        score[i] = events[i] * keep[i] + share[i] * (early[ties.group[i]] - ties.before[i])
    fill(score[n:], 0.0)
    return loglik, totals


@routine
def contrast(sets: RiskSets, X: Array, columns: Array, share: Array, out: Array) -> None:
    departures(X, columns, share, out)
    first, last = sets.ties.first, sets.ties.last
    for c in range(len(columns) if len(first) else 0):
        x, gap, of_groups = X[columns[c]], out[c], out[c, len(share) :]
        for j in each(len(first)):
            start, end = first[j], last[j]
            of_groups[j] = (x[end] - x[start]) + (gap[start] - (1.0 - share[end]) * gap[end])
