"""The fitter of Cox's partial likelihood, with Efron's rule for ties.

The information is a sum of covariances over risk sets. Each set adds one row to the previous one,
so by Welford's update the information is a weighted sum of squares of *contrasts*: each row minus
the mean of the rows before it. With contrasts in place of the columns, Newton's step is least
squares as in any other family, takes one pass, and subtracts no large numbers. Efron's rule adds
one contrast for each group of ties: the difference between the risk set's means before and after
it.
"""

from __future__ import annotations

import numpy as np

from ..._compile import Array, Bound, Box, helper, kernel, routine
from ..._compile.lanes import each, minimum, summed
from ...design.design import Design
from ...families.base import LEAST_WEIGHT
from ...numerics.elementary import exp, log
from ...numerics.running import accumulate, accumulate_back, departures, running_maximum
from ...numerics.vector import add_combination, add_products, clear, copy, fill
from ..base import Standardised
from ..newton.firth import fit_firth_by_differences
from ..newton.fitter import NewtonFitter, Prepared
from ..newton.solver import Kind, Likelihood
from ..objective import BLOCK, CONTRASTS, ETA, INFORMATION, OBJECTIVE, SCORE, Nuisance
from .risk_sets import RiskSets, Timeline

_MAX_RESIDUAL = 1e6  # Caps a working residual, which a vanishing weight would make huge.
_CALLS = 3  # Interpreted, a pass makes this many times the calls of one over independent rows.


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
def _weigh(sets: RiskSets, work: Array, share: Array) -> float:
    """From ETA, fill the contrasts' INFORMATION and SCORE, and each row's `share` of its set."""
    _, w, events, at_time, goes_on, ties = sets
    eta, weight, score, n, loglik = work[ETA], work[INFORMATION], work[SCORE], len(w), 0.0
    # Totals are divided by exp(top), the running maximum of eta, so that they cannot overflow.
    workspace, early = np.empty((5, n + 1)), np.zeros(len(ties.first) + 1)
    top, total, keep = workspace[0, 1:], workspace[1, 1:], workspace[2, :n]
    last_top, last_total, log_total, hazard = workspace[0], workspace[1], workspace[3], workspace[4]
    last_top[0] = last_total[0] = log_total[n] = hazard[n] = 0.0
    running_maximum(goes_on, eta, top)
    for i in each(n):
        share[i] = w[i] * exp(eta[i] - top[i])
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
        loglik += summed(events[i] * eta[i] - at_time[i] * log_total[i])
    copy(hazard, at_time, n)
    if len(ties.first):
        loglik += _split_ties(sets, log_total, hazard, early, weight[n:])
    accumulate_back(keep, hazard)
    for i in each(n):
        weight[i] = share[i] * keep[i] * hazard[i] + goes_on[i] * LEAST_WEIGHT
    for i in each(n):
        score[i] = events[i] * keep[i] + share[i] * (early[ties.group[i]] - ties.before[i])
    fill(score[n:], 0.0)
    return loglik


@routine
def _contrast(sets: RiskSets, X: Array, columns: Array, share: Array, out: Array) -> None:
    departures(X, columns, share, out)
    first, last = sets.ties.first, sets.ties.last
    for c in range(len(columns) if len(first) else 0):
        x, gap, of_groups = X[columns[c]], out[c], out[c, len(share) :]
        for j in each(len(first)):
            start, end = first[j], last[j]
            of_groups[j] = (x[end] - x[start]) + (gap[start] - (1.0 - share[end]) * gap[end])


@OBJECTIVE.implementation(allocates=True)
def partial_likelihood(
    box: Box[RiskSets],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    """X has a column of zeros for each group of ties, after the rows."""
    sets, size = box[0], work.shape[1]
    share, every = np.empty(len(sets.offset)), np.arange(len(columns))
    contrasts = work[CONTRASTS:] if len(work) > CONTRASTS else np.empty((len(columns), size))
    copy(work[ETA], sets.offset, len(share))
    add_combination(X, columns, 0, beta, work[ETA, : len(share)])
    loglik = _weigh(sets, work, share)
    _contrast(sets, X, columns, share, contrasts)
    clear(H)
    for start in range(0, size, BLOCK):
        block = slice(start, min(start + BLOCK, size))
        add_products(contrasts, every, start, work[INFORMATION, block], work[SCORE, block], H)
    return loglik


@kernel
def _linearise(sets: RiskSets, X: Array, work: Array, contrasts: Array) -> None:
    share = np.empty(len(sets.offset))
    _weigh(sets, work, share)
    _contrast(sets, X, np.arange(len(X)), share, contrasts)


def _expansion(sets: RiskSets, X: Array, linear: Array) -> tuple[Array, Array, Array]:
    """Give the contrasts, their working response and their weights. Those for ties are last."""
    n = len(sets.offset)
    work, contrasts = np.zeros((CONTRASTS, X.shape[1])), np.empty((len(X) + 1, X.shape[1]))
    work[ETA, :n] = linear[:n] + sets.offset
    _linearise(sets, np.vstack([X, linear]), work, contrasts)
    kept = np.append(sets.goes_on > 0, np.ones(X.shape[1] - n, bool))
    weight, score = np.maximum(work[INFORMATION, kept], LEAST_WEIGHT), work[SCORE, kept]
    weight = np.maximum(weight, np.abs(score) / _MAX_RESIDUAL)
    return contrasts[:-1].compress(kept, axis=1), contrasts[-1, kept] + score / weight, weight


def _arranged(timeline: Timeline, X: Array) -> Array:
    """Sort the rows, centre them within strata, and append a zero for each group of ties."""
    ordered, counts = X[:, timeline.order], np.diff([*timeline.starts, len(timeline.order)])
    ordered -= (np.add.reduceat(ordered, timeline.starts, axis=1) / counts).repeat(counts, axis=1)
    return np.ascontiguousarray(np.pad(ordered, [(0, 0), (0, len(timeline.sets.ties.first))]))


def _contrasts_in(timeline: Timeline) -> int:
    return len(timeline.order) - len(timeline.starts)


class CoxFitter(NewtonFitter):
    has_extreme_rows, _row_nanoseconds = True, 60

    @staticmethod
    def geometry(design: Design, X: Array, weights: Array) -> tuple[Array, Array, Array]:
        timeline = Timeline(design)
        if not (count := _contrasts_in(timeline)):
            raise ValueError(
                "No event has another row at risk at its time in its stratum, so the partial "
                "likelihood is constant. Check the times, or use fewer strata."
            )
        ordered = _arranged(timeline, X)
        columns, working, weight = _expansion(timeline.sets, ordered, np.zeros(ordered.shape[1]))
        return columns[:, :count], working[:count], weight[:count]  # Ties add no rank.

    def _prepare(self, given: Standardised) -> Prepared:
        self._timeline = timeline = Timeline(given.design)
        self._sets, self._n_rows = timeline.sets, _contrasts_in(timeline)
        X = _arranged(timeline, given.X)
        weights = np.pad(self._sets.weights, (0, len(self._sets.ties.first)))
        objective = Bound(partial_likelihood, self._sets)
        kind = Kind(canonical=True, concave=True, separable=True, contrasts=True)
        return Prepared(objective, kind, X, weights, 0.0, 0 * weights)

    def _expansion(self, X: Array, w: Array, linear: Array) -> tuple[Array, Array, Array]:
        return _expansion(self._sets, X, linear)

    def _in_our_rows(self, values: Array) -> Array:
        return _arranged(self._timeline, values)

    def baseline(self, eta: Array) -> Array:
        """Give the log of the baseline hazard that each row accumulates."""
        hazards = self._timeline.accumulated(
            self._timeline.baseline(eta[:, None]), slice(None), 0.0
        )
        return np.log(np.maximum(hazards[:, 0], 1e-300))

    def _firth_fit(self, data: Likelihood) -> Bound | None:
        return Bound(fit_firth_by_differences, data)

    def interpreted_seconds(self, columns: float) -> float:
        return _CALLS * super().interpreted_seconds(columns)
