"""The fitter of a family whose dispersion is unknown, and is integrated out for each model."""

from __future__ import annotations

import copy
import math

import numpy as np

from ..._compile import Array, Bound
from ..base import Fitter, NodesByRank, Standardised, nothing_left
from ..batch import Fits, estimates
from ..newton.fitter import Prepared
from ..newton.glm import GLMFitter
from ..nodes import tabulated
from ..objective import ETA
from ..statistics import DISPERSION, DISPERSION_VARIANCE, EXACT, STATUS, ConditionalFit, Given
from .grid import N_ROWS, STEP_IN_SDS, WIDEST_STEP, Line, place_of, tabulate
from .integrate import Dispersed, dispersion_given, fit_dispersed

_EXACT = 1e-14  # A squared coefficient of variation that is only rounding error.
_LOG_G_RANGE = -8.0, 70.0  # Beyond it, a mixture on g has no weight at any signal that is met.
_EFFORT, _INTERPRETED_EFFORT = 2.0, 6.0  # In fits at a known dispersion.
_SURVEY_SECONDS = 1e-5  # What the surveys take, apart from their passes over the rows.


class DispersionFitter(GLMFitter):
    """Until it has a prior on g, it maximises over the dispersion."""

    integrates_dispersion, _pools_responses = True, False

    def _prepare(self, given: Standardised) -> Prepared:
        prepared, response = super()._prepare(given), given.design.response
        own = given.design.family.dispersion(response)
        if own.is_scale:
            self.spare_rows = given.spare_rows()
        rows, at_means = self._rows.likelihood, self._family.likelihood.at_means
        self._line = Line(
            Bound(at_means, rows.data) if at_means else rows,
            own.is_scale,
            own.unit,
            *own.span,
            *tabulate(own),
            response.nobs,
            _EXACT * own.unit**2 * response.nobs,
            given.layout.n_base,
            tabulated([np.zeros((2, 0))]),
        )
        self._name, self._maximises = response.name, True
        self._of_base = float(own.unit**2) if own.is_scale else 1.0
        self.given = Given(self._of_base)  # Each integral starts from a typical model's dispersion.
        self._step = min(math.sqrt(1 / response.nobs), WIDEST_STEP)
        return prepared

    def over_dispersion(self, fit: ConditionalFit) -> Bound:
        shared = self.data, self._rows.offset, self._line, self._of_base, self._step
        return Bound(fit_dispersed, Dispersed(fit, self._maximises, *shared))

    def with_priors(self, normal: bool, nodes: NodesByRank | None) -> DispersionFitter:
        other = copy.copy(self)
        if nodes:
            other._line = self._line._replace(nodes=tabulated(nodes(), _LOG_G_RANGE))
            other._maximises = False
        return super(DispersionFitter, other).with_priors(normal, nodes)

    def _start_from_base(self, base: Fits, guess: Array) -> None:
        if base.stats[0, STATUS] == EXACT:
            raise nothing_left(self._name)
        self._adopt(base)
        self._of_base = self.given.dispersion
        self._use(self._moved_to(guess)._replace(cold=self._standardised(estimates(base))))

    def _start_from_full(self, full: Fits) -> None:
        self._adopt(full)
        super()._start_from_full(full)

    def _adopt(self, fit: Fits) -> None:
        """Start each survey from one model's."""
        mean, variance = fit.stats[0, [DISPERSION, DISPERSION_VARIANCE]].tolist()
        ends = [place_of(self._line, value) for value in (mean, mean + math.sqrt(variance))]
        self.given, self._step = Given(mean), min(STEP_IN_SDS * (ends[1] - ends[0]), WIDEST_STEP)

    def near(self, coefficients: Array) -> Fitter:
        """Only the screen moves, as a fit depends a little on its start."""
        linear, rows = self._linear(coefficients), np.empty((N_ROWS, len(self._rows.offset)))
        rows[ETA], other = linear, copy.copy(self)
        best = dispersion_given(self.fit_one.data, self.given.dispersion, rows)
        other.given = self.given if math.isnan(best) else Given(best)
        other.squares, other.given = other._moved_to(linear).quadratic, self.given
        return other

    def seconds(self, columns: float) -> float:
        return _EFFORT * super().seconds(columns) + _SURVEY_SECONDS

    def interpreted_seconds(self, columns: float) -> float:
        return _INTERPRETED_EFFORT * super().interpreted_seconds(columns)
