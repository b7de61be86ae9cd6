"""Sort survival times once, so that a row's risk set is the rows up to it in its stratum."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...design.design import Design

#: Efron's rule has a summand for each of d tied events. Frequency weights can make d huge, so past
#: this many they are summed in blocks that grow by this ratio, with two Gauss points each.
_EXACT_TERMS, _BLOCK_GROWTH = 256, 1.02


class Ties(NamedTuple):
    """The G groups of tied events, and their T summands in Efron's rule."""

    first: Array  # (G,) Each group's first row.
    last: Array  # (G,) Its last row.
    ends: Array  # (G,) Its last summand.
    group: Array  # (rows,) Each row's group of ties, or G if it has none.
    before: Array  # (rows,) The weight of the group's earlier rows.
    owner: Array  # (T,) Each summand's group.
    same: Array  # (T,) 1 if the previous summand has the same group, and otherwise 0.
    fraction: Array  # (T,) The share of the group that has left the risk set.
    weight: Array  # (T,)


class RiskSets(NamedTuple):
    """Each array is (rows,), in the order of a `Timeline`."""

    offset: Array
    weights: Array
    events: Array  # The row's weight if it is an event, and otherwise 0.
    hazard: Array  # The weight of all the events at a time, in the last of their rows.
    goes_on: Array  # 0 in the first row of a stratum, and otherwise 1.
    ties: Ties


class Baseline(NamedTuple):
    """Logs of baseline hazards, with a column for each model."""

    cumulative: Array  # (rows + 1, models) At each row's time, in a `Timeline`'s order; then -inf.
    #: (design rows, models) The hazard that a tied event avoids by leaving the risk set early.
    tie_correction: Array


class Timeline:
    """The rows by stratum, latest first, with events after the rows censored at their time.

    `order` leaves out the rows that are in no risk set.
    """

    def __init__(self, design: Design) -> None:
        response, stratum = design.response, design.cells[1]
        assert response.times is not None
        times, is_event = response.times, response.y > 0
        earliest = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(earliest, stratum[is_event], times[is_event])
        order = np.lexsort((is_event, -times, stratum))
        self.order = order = order[(times >= earliest[stratum])[order]]
        self.stratum, self.times, is_event = stratum[order], times[order], is_event[order]
        goes_on = np.append(False, np.diff(self.stratum) == 0)
        self.starts = np.flatnonzero(~goes_on)

        is_tied = goes_on & np.append(False, (np.diff(self.times) == 0) & is_event[:-1])
        first = np.flatnonzero(is_event & ~is_tied)
        last = np.flatnonzero(is_event & ~np.append(is_tied[1:], False))
        weights = response.weights[order]
        events, hazard = weights * is_event, np.zeros(len(order))
        hazard[last] = np.add.reduceat(events, first)
        counts = np.add.reduceat(np.maximum(np.rint(response.counts[order]), 1) * is_event, first)
        ties = _ties(first[counts > 1], last[counts > 1], counts[counts > 1], events, hazard)
        self.sets = RiskSets(design.offset[order], weights, events, hazard, 1.0 * goes_on, ties)
        self._exits = self.place(stratum, times)

    def baseline(self, eta: Array) -> Baseline:
        """Estimate the baseline hazard with Efron's rule for ties, as R's survfit does.

        `eta` is (the design's rows, models).
        """
        sets, ties, count = self.sets, self.sets.ties, len(self.order)
        strata = list(map(slice, self.starts, [*self.starts[1:], count]))
        log_risk = eta[self.order] + np.log(sets.weights)[:, None]
        for rows in strata:
            log_risk[rows] = np.logaddexp.accumulate(log_risk[rows])
        # Each summand divides by the risk set less a fraction of the tied events.
        fall = np.minimum(log_risk[ties.first - 1] - log_risk[ties.last], 0)
        others, fraction = sets.goes_on[ties.first, None] * np.exp(fall), ties.fraction[:, None]
        terms = ties.weight[:, None] / (1 - fraction + fraction * others[ties.owner])
        hazard, tie_correction = np.zeros((2, count, eta.shape[1]))
        hazard += sets.hazard[:, None]
        if len(ties.first):
            first_terms = np.append(0, ties.ends[:-1] + 1)
            hazard[ties.last] = np.add.reduceat(terms, first_terms)
            tie_correction[ties.last] = np.add.reduceat(fraction * terms, first_terms)
        cumulative = np.full((count + 1, eta.shape[1]), -np.inf)
        log_correction, is_tied = np.full(eta.shape, -np.inf), ties.group < len(ties.first)
        with np.errstate(divide="ignore"):
            jumps, last = np.log(hazard) - log_risk, ties.last[ties.group[is_tied]]
            log_correction[self.order[is_tied]] = np.log(tie_correction[last]) - log_risk[last]
        for rows in strata:
            cumulative[rows] = np.logaddexp.accumulate(jumps[rows][::-1])[::-1]
        return Baseline(cumulative, log_correction)

    def accumulated(self, baseline: Baseline, rows: Array | slice, eta: Array | float) -> Array:
        """Give the cumulative hazards of the design's `rows` at their times, as (rows, models)."""
        total = np.exp(eta + baseline.cumulative[self._exits[rows]])
        return total - np.exp(eta + baseline.tie_correction[rows])

    def place(self, stratum: Array, times: Array) -> Array:
        """Give the rows of `Baseline.cumulative` at some times. The arguments broadcast."""
        # NumPy orders complex numbers by their real parts first.
        at = np.searchsorted(self.stratum - 1j * self.times, stratum - 1j * times)
        return np.where(np.append(self.stratum, -1)[at] == stratum, at, len(self.order))


def _terms(count: int, rows: int) -> Array:
    """Give Efron's fractions for `count` tied events, and their weights, as (2, summands)."""
    exact = min(count, max(rows, _EXACT_TERMS))
    left, shares = np.arange(1.0, exact + 1), np.ones(exact)
    if exact < count:
        steps = math.ceil(math.log(count / exact, _BLOCK_GROWTH))
        edges = np.unique(np.rint(np.geomspace(exact, count, steps + 1)))
        sizes, middles = np.diff(edges), (edges[:-1] + edges[1:] + 1) / 2
        sd = np.sqrt((sizes**2 - 1) / 12)
        left, shares = np.r_[left, middles - sd, middles + sd], np.r_[shares, sizes / 2, sizes / 2]
    return np.array([1 - left / count, shares / count])


def _ties(first: Array, last: Array, counts: Array, events: Array, hazard: Array) -> Ties:
    sizes = last - first + 1
    terms = [_terms(int(count), size) for count, size in zip(counts, sizes.tolist(), strict=True)]
    lengths = np.array([part.shape[1] for part in terms], np.int64)
    fraction, shares = np.hstack([np.zeros((2, 0)), *terms])
    owner, group = np.arange(len(first)).repeat(lengths), np.full(len(events), len(first))
    tied = np.arange(sizes.sum()) + (first - sizes.cumsum() + sizes).repeat(sizes)
    group[tied], earlier = np.arange(len(first)).repeat(sizes), events.cumsum() - events
    before = np.zeros(len(events))
    before[tied] = earlier[tied] - earlier[first].repeat(sizes)
    same, weight = 1.0 * (np.diff(owner, prepend=-1) == 0), shares * hazard[last][owner]
    return Ties(first, last, lengths.cumsum() - 1, group, before, owner, same, fraction, weight)
