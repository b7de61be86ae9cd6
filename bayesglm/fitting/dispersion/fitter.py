"""The fitter of a family whose dispersion is unknown, and is integrated out for each model."""

from __future__ import annotations

import copy
import math

import numpy as np

from ..._compile import Array, Bound
from ..base import Fitter, NodesByRank, Standardised, nothing_left
from ..batch import Fits, estimates, standardised
from ..newton.fitter import Prepared
from ..newton.glm import GLMFitter
from ..nodes import LOG_G_RANGE, tabulated
from ..objective import ETA
from ..statistics import DISPERSION, DISPERSION_VARIANCE, EXACT, STATUS, ConditionalFit, Given
from .grid import N_ROWS, STEP_IN_SDS, WIDEST_STEP, Axis, tabulate, x_of
from .integrate import Dispersed, dispersion_given, fit_dispersed

_EXACT = 1e-14  # A squared coefficient of variation that is only rounding error.
_COST, _INTERPRETED_COST = 2.0, 6.0  # Multiples of the time of a fit at a known dispersion.
_GRID_SECONDS = 1e-5  # For the grid integrals, apart from their passes over the rows.


class DispersionFitter(GLMFitter):
    """It maximises over the dispersion, until `with_priors` supplies a prior on g."""

    integrates_dispersion, _pools_responses = True, False

    def _prepare(self, given: Standardised) -> Prepared:
        prepared, response = super()._prepare(given), given.design.response
        spec = given.design.family.dispersion(response)
        if spec.is_scale:
            self.base_dof = given.base_dof()
        rows, at_means = self.rows.likelihood, self._family.likelihood.at_means
        self.axis = Axis(
            Bound(at_means, rows.data) if at_means else rows,
            spec.is_scale,
            spec.unit,
            *spec.span,
            *tabulate(spec),
            response.nobs,
            _EXACT * spec.unit**2 * response.nobs,
            given.layout.n_base,
            tabulated([np.zeros((2, 0))]),
        )
        self._name, self._maximises = response.name, True
        self._at_base = float(spec.unit**2) if spec.is_scale else 1.0
        self.given = Given(self._at_base)  # Each integral starts from a typical model's dispersion.
        self._step = min(math.sqrt(1 / response.nobs), WIDEST_STEP)
        return prepared

    def over_dispersion(self, fit: ConditionalFit) -> Bound:
        shared = self.data, self.rows.offset, self.axis, self._at_base, self._step
        return Bound(fit_dispersed, Dispersed(fit, self._maximises, *shared))

    def with_priors(self, normal: bool, nodes: NodesByRank | None) -> DispersionFitter:
        other = copy.copy(self)
        if nodes:
            other.axis = self.axis._replace(nodes=tabulated(nodes(), LOG_G_RANGE))
            other._maximises = False
        return super(DispersionFitter, other).with_priors(normal, nodes)

    def _start_from_base(self, base: Fits, guess: Array) -> None:
        if base.stats[0, STATUS] == EXACT:
            raise nothing_left(self._name)
        self._start_grid_from(base)
        self._at_base = self.given.dispersion
        self._use(self._moved_to(guess)._replace(cold=standardised(self.layout, estimates(base))))

    def _start_from_full(self, full: Fits) -> None:
        self._start_grid_from(full)
        super()._start_from_full(full)

    def _start_grid_from(self, fit: Fits) -> None:
        """Start every model's grid at the dispersion and spacing that suit this fit."""
        mean, variance = fit.stats[0, [DISPERSION, DISPERSION_VARIANCE]].tolist()
        ends = [x_of(self.axis, value) for value in (mean, mean + math.sqrt(variance))]
        self.given, self._step = Given(mean), min(STEP_IN_SDS * (ends[1] - ends[0]), WIDEST_STEP)

    def near(self, coefficients: Array, best: Array) -> Fitter:
        """Move only the surrogate, since a fit depends slightly on its starting values."""
        linear, rows = self._linear(coefficients), np.empty((N_ROWS, len(self.rows.offset)))
        rows[ETA], other = linear, copy.copy(self)
        value = dispersion_given(self.fit_one.data, self.given.dispersion, rows)
        other.given = self.given if math.isnan(value) else Given(value)
        other.squares, other.given = other._moved_to(linear).quadratic, self.given
        return other

    def seconds(self, columns: float) -> float:
        return _COST * super().seconds(columns) + _GRID_SECONDS

    def interpreted_seconds(self, columns: float) -> float:
        return _INTERPRETED_COST * super().interpreted_seconds(columns)
