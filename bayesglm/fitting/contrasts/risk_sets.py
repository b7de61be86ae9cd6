"""Sort survival times once, so that a row's risk set is the rows up to it in its stratum."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..._compile import Array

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
    """Each array is (rows,), in the order of `SortedRows`."""

    weights: Array
    events: Array  # The row's weight if it is an event, and otherwise 0.
    hazard: Array  # The weight of all the events at a time, in the last of their rows.
    goes_on: Array  # 0 in the first row of a stratum, and otherwise 1.
    ties: Ties


class SortedRows:
    """The rows by stratum, latest first, with events after the rows censored at their time.

    `order` leaves out the rows that are in no risk set. `last` has the last event at each time.
    """

    def __init__(
        self, stratum: Array, times: Array, is_event: Array, weights: Array, counts: Array
    ) -> None:
        earliest = np.full(stratum.max() + 1, np.inf)
        np.minimum.at(earliest, stratum[is_event], times[is_event])
        order = np.lexsort((is_event, -times, stratum))
        self.order = order = order[(times >= earliest[stratum])[order]]
        is_event, weights = is_event[order], weights[order]
        goes_on = np.append(False, np.diff(stratum[order]) == 0)

        is_tied = goes_on & np.append(False, (np.diff(times[order]) == 0) & is_event[:-1])
        first = np.flatnonzero(is_event & ~is_tied)
        self.last = last = np.flatnonzero(is_event & ~np.append(is_tied[1:], False))
        events, hazard = weights * is_event, np.zeros(len(order))
        hazard[last] = np.add.reduceat(events, first)
        counts = np.add.reduceat(np.maximum(np.rint(counts[order]), 1) * is_event, first)
        ties = _ties(first[counts > 1], last[counts > 1], counts[counts > 1], events, hazard)
        self.sets = RiskSets(weights, events, hazard, 1.0 * goes_on, ties)

    @property
    def is_contrast(self) -> Array:
        """For each row, and then each group of ties."""
        return np.append(self.sets.goes_on > 0, np.ones(len(self.sets.ties.first), bool))

    def log_jumps(self, eta: Array) -> Array:
        """Estimate the baseline hazard with Efron's rule for ties, as R's survfit does.

        `eta` is (sorted rows, models). The result is (2, `last`, models): the log of the hazard at
        each time, and of the part that a tied event avoids by leaving the risk set early.
        """
        sets, ties = self.sets, self.sets.ties
        log_risk = running_log_sums(eta + np.log(sets.weights)[:, None], sets.goes_on)
        # Each summand divides by the risk set less a fraction of the tied events.
        fall = np.minimum(log_risk[ties.first - 1] - log_risk[ties.last], 0)
        others, fraction = sets.goes_on[ties.first, None] * np.exp(fall), ties.fraction[:, None]
        terms = ties.weight[:, None] / (1 - fraction + fraction * others[ties.owner])
        jumps = np.zeros((2, len(self.last), eta.shape[1]))
        jumps[0] = sets.hazard[self.last, None]
        if len(ties.first):
            first_terms, tied = (
                np.append(0, ties.ends[:-1] + 1),
                np.searchsorted(self.last, ties.last),
            )
            jumps[:, tied] = np.add.reduceat([terms, fraction * terms], first_terms, axis=1)
        with np.errstate(divide="ignore"):
            return np.log(jumps) - log_risk[self.last]


def running_log_sums(logs: Array, goes_on: Array) -> Array:
    """Accumulate (rows, models) down the rows, in place, restarting wherever `goes_on` is 0."""
    for start, end in pairwise([*np.flatnonzero(goes_on == 0).tolist(), len(logs)]):
        np.logaddexp.accumulate(logs[start:end], out=logs[start:end])
    return logs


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
