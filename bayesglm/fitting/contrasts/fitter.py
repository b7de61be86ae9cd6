"""The fitters of Cox's model, and of conditional logistic regression."""

from __future__ import annotations

import numpy as np

from ..._compile import Array, Bound
from ...design.design import Design
from ..base import Standardised
from ..newton.firth import fit_firth_by_differences
from ..newton.fitter import NewtonFitter, Prepared
from ..newton.solver import Kind, Likelihood
from .comparisons import Comparisons
from .matched import MatchedSets
from .start_stop import StartStop
from .timeline import RightCensored, Timeline

_CALLS = 3  # Interpreted, a pass makes this many times the calls of one over independent rows.


def timeline_of(design: Design) -> Timeline:
    return RightCensored(design) if design.response.entries is None else StartStop(design)


class _ContrastFitter(NewtonFitter):
    has_extreme_rows, _row_nanoseconds = True, 60

    @staticmethod
    def _comparisons_of(design: Design) -> Comparisons:
        raise NotImplementedError

    @classmethod
    def geometry(cls, design: Design, X: Array, weights: Array) -> tuple[Array, Array, Array]:
        if not (places := cls._comparisons_of(design)).rank:
            raise ValueError(places.if_constant)
        columns, working, weight = places.expansion(places.arranged(X), np.zeros(len(places.rows)))
        enough = slice(places.spanning)
        return columns[:, enough], working[enough], weight[enough]

    def _prepare(self, given: Standardised) -> Prepared:
        self._places = places = self._comparisons_of(given.design)
        self._n_rows, weights = places.rank, given.weights[places.rows] * (places.rows >= 0)
        kind = Kind(canonical=True, concave=True, separable=True, contrasts=True)
        return Prepared(places.objective, kind, places.arranged(given.X), weights, 0.0, 0 * weights)

    def _expansion(self, X: Array, w: Array, linear: Array) -> tuple[Array, Array, Array]:
        return self._places.expansion(X, linear)

    def in_our_rows(self, values: Array) -> Array:
        return self._places.arranged(values)

    def _firth_fit(self, data: Likelihood) -> Bound | None:
        return Bound(fit_firth_by_differences, data)

    def interpreted_seconds(self, columns: float) -> float:
        return _CALLS * super().interpreted_seconds(columns)


class CoxFitter(_ContrastFitter):
    _places: Timeline

    @staticmethod
    def _comparisons_of(design: Design) -> Timeline:
        return timeline_of(design)

    def baseline(self, eta: Array) -> Array:
        """Give the log of the baseline hazard that each row accumulates."""
        hazards = self._places.accumulated(self._places.baseline(eta[:, None]), slice(None), 0.0)
        return np.log(np.maximum(hazards[:, 0], 1e-300))


class MatchedFitter(_ContrastFitter):
    @staticmethod
    def _comparisons_of(design: Design) -> MatchedSets:
        return MatchedSets(design)
