"""Cox's partial likelihood for rows that are at risk from a start time to a stop time.

Subtracting each row from a running sum as it leaves would lose every digit once a row of high risk
had gone. So nothing is subtracted. Each row's span of event times is cut at the roundest binary
number within it. The pieces that run away from one cut, on one side, are nested like right-censored
times, and form a *segment* with its own running sum. The risk set at a time is then a few *parts*,
one from each segment that reaches it, and the events. A second stage treats each part as one row.

A row is in at most two segments, and a time has at most about log2(event times) parts.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box
from ..._compile.lanes import each
from ...design.design import Design
from ...numerics.running import departures
from ...numerics.vector import copy, fill, scatter_add
from ..objective import ETA, INFORMATION, SCORE
from .comparisons import COMPARE
from .risk_sets import RiskSets, SortedRows, running_log_sums
from .running_sums import contrast, running_totals, spread_hazard, weigh
from .timeline import Timeline


class _Stages(NamedTuple):
    weights: Array  # (pieces,) In order of segment, and then the longest first.
    goes_on: Array  # (pieces,) 0 in the first of a segment, and otherwise 1.
    ends: Array  # (parts,) The piece at which each one's running sum ends.
    places: Array  # (parts,) Each one's row in the second stage.
    second: RiskSets  # With a stratum for each event time.


@COMPARE.implementation(allocates=True)
def _compare(box: Box[_Stages], X: Array, columns: Array, work: Array, contrasts: Array) -> float:
    weights, goes_on, ends, places, second = box[0]
    n, size, count = len(weights), len(columns), len(ends)
    first, eta = running_totals(weights, goes_on, work[ETA]), work[ETA, n:]
    for j in each(count):
        eta[places[j]] = first.log_total[ends[j]]
    loglik, totals = weigh(second, eta, work[INFORMATION, n:], work[SCORE, n:])
    share, hazard = np.empty(count), np.empty(count)
    for j in each(count):
        share[j], hazard[j] = totals.share[places[j]], totals.hazard[places[j]]
    fill(first.hazard, 0.0)
    scatter_add(first.hazard, ends, share, hazard)
    spread_hazard(first, goes_on, work[INFORMATION])
    fill(work[SCORE, :n], 0.0)

    departures(X, columns, first.share, contrasts)
    means, later = np.empty((size, len(eta))), np.empty((size, len(eta)))
    for c in range(size):
        x, gap, mean = X[columns[c]], contrasts[c], means[c]
        copy(mean, x[n:], len(eta))
        for j in each(count):
            mean[places[j]] = x[ends[j]] - first.keep[ends[j]] * gap[ends[j]]
    contrast(second, means, np.arange(size), totals.share, later)
    for c in range(size):
        copy(contrasts[c, n:], later[c], len(eta))
    return loglik


def _pieces(first: Array, last: Array, is_from_origin: Array) -> tuple[Array, Array, Array]:
    """Cut spans of event times. Give each piece's span, segment, and how far it reaches.

    Segment 2 t runs up from time t, and 2 t + 1 runs down from time t - 1.
    """
    low_bits = np.maximum(np.frexp(first ^ last)[1] - 1, 0)
    cut = np.where(is_from_origin, first, last >> low_bits << low_bits)
    segment, reach = np.append(2 * cut, 2 * cut + 1), np.append(last - cut, cut - 1 - first)
    order = np.lexsort((-reach, segment))
    order = order[reach[order] >= 0]
    return order % max(len(first), 1), segment[order], reach[order]


class StartStop(Timeline):
    """Its places are the pieces, the rows of the second stage, and its groups of ties."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        response, count, events = design.response, len(self.events), np.flatnonzero(self._is_event)
        origin, (first, last) = np.searchsorted(self._events.real, self._stratum), self.spans
        last = last - self._is_event
        rows = np.flatnonzero(first <= last)  # An event is in its own risk set at the second stage.
        span, segment, reach = _pieces(first[rows], last[rows], (first == origin)[rows])
        rows, goes_on = rows[span], np.diff(segment, prepend=-1) == 0

        lengths = reach[~goes_on] + 1
        owner = segment[~goes_on].repeat(lengths)
        distance = np.arange(len(owner)) - (lengths.cumsum() - lengths).repeat(lengths)
        ends = np.searchsorted(segment * count - reach, owner * count - distance, "right") - 1
        time = np.append(
            owner // 2 + np.where(owner % 2, -1 - distance, distance), self._exits[events]
        )
        ones, is_event = np.ones(len(owner)), np.arange(len(time)) >= len(owner)
        about = (np.append(ones, values[events]) for values in (response.weights, response.counts))
        self._second = second = SortedRows(time, np.zeros(len(time)), is_event, *about)

        places = np.argsort(second.order)[: len(owner)].copy()
        self._stages = _Stages(response.weights[rows], 1.0 * goes_on, ends, places, second.sets)
        later = np.append(np.full(len(owner), -1), events)[second.order]
        self.rows = np.concatenate([rows, later, np.full(len(second.sets.ties.first), -1)])
        self.compare = Bound(_compare, self._stages)
        self.is_contrast = np.append(goes_on, second.is_contrast)
        self.rank = min(len(np.union1d(rows, events)) - 1, int(self.is_contrast.sum()))

    def _log_jumps(self, eta: Array) -> Array:
        weights, goes_on, ends, places, second = self._stages
        first, later = np.split(
            eta[self.rows[: len(weights) + len(second.weights)]], [len(weights)]
        )
        later[places] = running_log_sums(first + np.log(weights)[:, None], goes_on)[ends]
        return self._second.log_jumps(later)
