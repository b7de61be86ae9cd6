"""Test whether hazards are proportional, as R's cox.zph does.

It is the score test for adding each term times g(t), where g is one minus the Kaplan-Meier curve
(Grambsch and Therneau, "Proportional Hazards Tests and Diagnostics Based on Weighted Residuals").
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..._compile import Array
from ..._messages import Notice
from ...design.design import Design
from ...fitting.batch import estimates
from ...fitting.contrasts.timeline import Timeline
from ...fitting.statistics import CONVERGED, STATUS
from ...problem import Problem

_LEVEL = 0.05  # For all the model's terms together.
_MOST_FRACTIONS = 256  # Of Efron's rule, for one time. Frequency weights could call for millions.
_SINGULAR = 1e-9  # Relative to the largest eigenvalue of the information.


def _time_scale(design: Design, times: Array) -> Array:
    """Give one minus the Kaplan-Meier curve of all the rows, just before some times."""
    response = design.response
    assert response.times is not None
    distinct, at = np.unique(response.times, return_inverse=True)
    entries = np.full(design.rows, -1.0) if response.entries is None else response.entries
    first, size = np.searchsorted(distinct, entries, "right"), len(distinct) + 1
    changes = np.bincount(first, response.counts, size) - np.bincount(at + 1, response.counts, size)
    hazard = np.bincount(at, response.counts * response.y) / changes.cumsum()[:-1]
    return 1 - np.append(1, np.cumprod(1 - hazard))[np.searchsorted(distinct, times)]


def _score_and_information(design: Design, X: Array, eta: Array) -> tuple[Array, Array]:
    """Give the score of X times g(t), and the information weighted by 1, g and g^2: (3, k, k)."""
    timeline, response, is_event = Timeline(design), design.response, design.response.y > 0
    (first, last), count = timeline.spans, len(timeline.events)
    risk = response.weights * np.exp(eta - eta.max()) * (first <= last)
    values, own = np.vstack([risk, X * risk]), last[is_event]
    steps = (np.bincount(first, v, count + 1) - np.bincount(last + 1, v, count + 1) for v in values)
    at_risk = np.array([each.cumsum()[:-1] for each in steps])
    leaving = np.array([np.bincount(own, v[is_event], count) for v in values])

    # Efron's rule has a summand for each of the events that are tied at a time.
    tied = np.bincount(own, np.maximum(np.rint(response.counts[is_event]), 1))
    ties = np.minimum(tied, _MOST_FRACTIONS).astype(np.int64)
    time = np.arange(count).repeat(ties)
    fraction = (np.arange(len(time)) - (ties.cumsum() - ties)[time]) / ties[time]
    sums, weight = at_risk[:, time] - fraction * leaving[:, time], (timeline.events / ties)[time]
    means, g = sums[1:] / sums[0], _time_scale(design, timeline.times)
    g -= np.average(g, weights=timeline.events)

    information = []
    for power in range(3):
        jumps = (weighted := weight * g[time] ** power) / sums[0]
        cumulative = np.append(0, np.bincount(time, jumps).cumsum())
        avoided = is_event * np.bincount(time, jumps * fraction)[last]
        expected = risk * (cumulative[last + 1] - cumulative[first] - avoided)
        information.append((X * expected) @ X.T - (means * weighted) @ means.T)
    score = X[:, is_event] @ (response.weights[is_event] * g[own]) - means @ (weight * g[time])
    return score, np.array(information)


def p_values(problem: Problem, model: Array) -> dict[int, float]:
    """Give one for each term of a model, or none if its likelihood has no finite maximum."""
    design, fit = problem.design, problem.regression.fitter.maximise(model)
    if fit.stats[0, STATUS] != CONVERGED or not len(fit.position):
        return {}
    X = design.X[fit.position] - design.reference[fit.position, None]
    eta, terms = estimates(fit) @ X + design.offset, design.coefficient_terms[fit.position]
    with np.errstate(all="ignore"):
        score, (plain, cross, square) = _score_and_information(design, X / X.std(1)[:, None], eta)
    if not np.isfinite(square).all():
        return {}
    left, found = square - cross @ np.linalg.pinv(plain, _SINGULAR, True) @ cross, {}
    for term in np.unique(terms).tolist():
        values, vectors = np.linalg.eigh(left[np.ix_(terms == term, terms == term)])
        if (kept := values > _SINGULAR * np.abs(plain).max()).any():
            statistic = ((score[terms == term] @ vectors[:, kept]) ** 2 / values[kept]).sum()
            found[term] = float(special.chdtrc(kept.sum(), statistic))
    return found


def about_hazards(problem: Problem, best: Array) -> Iterator[Notice]:
    if not problem.design.family.reads_times:
        return
    found, labels = p_values(problem, best), problem.design.labels
    if failed := [
        f"{labels[t]!r} (p = {p:.2g})" for t, p in found.items() if p * len(found) < _LEVEL
    ]:
        yield Notice(
            f"The hazards do not seem to be proportional for {', '.join(failed)}, by the test of "
            "R's cox.zph in the best model. Such a term's hazard ratio is an average over time. "
            "Put a factor in strata(), or split the follow-up into periods with Surv(start, stop, "
            "event) and let the term interact with the period."
        )
