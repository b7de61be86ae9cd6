"""The event times of a survival model, its baseline hazard, and the case with no start times."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box
from ...design.design import Design
from ..objective import ETA, INFORMATION, SCORE
from .comparisons import COMPARE, Comparisons
from .risk_sets import RiskSets, SortedRows, running_log_sums
from .running_sums import contrast, weigh


class Baseline(NamedTuple):
    """Logs of baseline hazards, as (event times + 1, models). The last row is minus infinity."""

    cumulative: Array
    tie_correction: Array  # The hazard that a tied event avoids by leaving the risk set early.


class Timeline(Comparisons):
    """The distinct event times are in order of stratum, and then of time."""

    if_constant = (
        "No event has another row at risk at its time in its stratum, so the partial likelihood is "
        "constant. Check the times, or use fewer strata."
    )

    def __init__(self, design: Design) -> None:
        super().__init__(stratum := design.cells[1], design.offset)
        response, self._is_event = design.response, design.response.y > 0
        assert response.times is not None
        # NumPy orders complex numbers by their real parts first.
        self._events = np.unique((stratum + 1j * response.times)[self._is_event])
        self._exits = self.place(stratum, response.times)
        self._entries = None if response.entries is None else self.place(stratum, response.entries)
        #: (event times,) The weight of the events at each.
        self.events = np.bincount(self._exits[self._is_event], response.weights[self._is_event])

    @property
    def times(self) -> Array:
        return self._events.imag

    @property
    def spans(self) -> tuple[Array, Array]:
        """Each row's first and last event time at risk. The first is greater if it has none."""
        first = np.searchsorted(self._events.real, self._stratum)
        if self._entries is not None:
            first = np.maximum(self._entries + 1, first)
        return first, np.maximum(self._exits, first - 1)

    def place(self, stratum: Array, times: Array) -> Array:
        """Give the last event time up to each time, or -1 for none. The arguments broadcast."""
        at = np.searchsorted(self._events, stratum + 1j * times, "right") - 1
        return np.where(self._events.real[at] == stratum, at, -1)

    def _log_jumps(self, eta: Array) -> Array:
        """As `SortedRows.log_jumps`, but from the design's rows, and in order of event time."""
        raise NotImplementedError

    def baseline(self, eta: Array, rng: np.random.Generator | None = None) -> Baseline:
        """`eta` is (the design's rows, models). With `rng`, draw each jump from its posterior.

        That is a gamma distribution, in the limit of a vague gamma process prior (Kalbfleisch,
        "Non-Parametric Bayesian Analysis of Survival Time Data").
        """
        jumps, correction = self._log_jumps(eta)
        if rng is not None:
            events = self.events[:, None]
            jumps += np.log(np.maximum(rng.gamma(events, 1 / events, jumps.shape), 1e-300))
        cumulative = running_log_sums(jumps, np.diff(self._events.real, prepend=-1) == 0)
        none = np.full(eta.shape[1], -np.inf)
        return Baseline(np.vstack([cumulative, none]), np.vstack([correction, none]))

    def accumulated(self, baseline: Baseline, rows: Array | slice, eta: Array | float) -> Array:
        """Give the hazards of the design's `rows` over their time at risk, as (rows, models)."""
        total = baseline.cumulative[exits := self._exits[rows]]
        avoided = baseline.tie_correction[np.where(self._is_event[rows], exits, -1)]
        if self._entries is not None:
            avoided = np.logaddexp(avoided, baseline.cumulative[self._entries[rows]])
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.exp(eta + total + np.log(-np.expm1(np.fmin(avoided - total, 0))))


@COMPARE.implementation(allocates=True)
def _compare(box: Box[RiskSets], X: Array, columns: Array, work: Array, contrasts: Array) -> float:
    loglik, totals = weigh(box[0], work[ETA], work[INFORMATION], work[SCORE])
    contrast(box[0], X, columns, totals.share, contrasts)
    return loglik


class RightCensored(Timeline):
    """Its places are the sorted rows, and then one for each group of ties."""

    def __init__(self, design: Design) -> None:
        super().__init__(design)
        response = design.response
        assert response.times is not None
        about = self._is_event, response.weights, response.counts
        self._sorted = rows = SortedRows(self._stratum, response.times, *about)
        self.compare, self.is_contrast = Bound(_compare, rows.sets), rows.is_contrast
        self.rows = np.pad(rows.order, (0, len(rows.sets.ties.first)), constant_values=-1)
        self.rank = self.spanning = int(rows.sets.goes_on.sum())  # Ties add no rank.
        self._by_time = np.argsort(self._exits[rows.order[rows.last]])

    def _log_jumps(self, eta: Array) -> Array:
        return self._sorted.log_jumps(eta[self._sorted.order])[:, self._by_time]
