"""The fitter under `information="null"`: Laplace's method at the posterior mode, for each g."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._compile import Array, Bound, kernel
from ...numerics.bits import distinct
from ...numerics.vector import copy as copy_values
from ..base import Fitter
from ..batch import Fits, Stack, empty_fits, fit_each, for_each_model
from ..newton.fitter import NewtonFitter
from ..newton.solver import Likelihood, set_up
from ..nodes import tabulated
from ..objective import INFORMATION
from ..skew.correction import Correction
from ..statistics import DISPERSION, NO_PART, ConditionalFit
from .fixed_g import fit_at_g
from .integrate import ModeProblem, fit_over_g, prior_weights
from .precision import PriorPrecision

#: A cap on g / n. There a linear predictor's prior sd is over 100: as good as infinite.
CEILING = 1e4
_COST, _INTERPRETED_COST = 3.5, 8.0  # Multiples of the time of a maximum-likelihood fit.


@kernel
def _prior_weights(problem: ModeProblem, dispersions: Array, weights: Array, units: Array) -> None:
    """Fill `weights`, as (dispersions, rows), and `units`. See PRIOR_WEIGHTS."""
    for at in range(len(dispersions)):
        basis, work = set_up(problem.likelihood, np.empty(0, np.int64), dispersions[at])
        units[at] = prior_weights(problem.precision, basis, work)
        copy_values(weights[at], work.rows[INFORMATION], weights.shape[1])


def _likelihood(newton: NewtonFitter) -> Likelihood:
    return newton.data._replace(objective=newton.for_laplace(newton.data.objective))


class PosteriorModeFitter(Fitter):
    """`nodes` has each rank's values of log g and their log weights."""

    is_local = True

    def __init__(
        self, newton: NewtonFitter, nodes: Sequence[Array], precision: PriorPrecision, n: float
    ) -> None:
        self._newton, self.layout, self.squares = newton, newton.layout, newton.squares
        self.given, self.base_dof = newton.given, newton.base_dof
        self.integrates_dispersion = newton.integrates_dispersion
        ceiling = math.log(CEILING * n)
        self._use(ModeProblem(_likelihood(newton), precision, tabulated(nodes), ceiling))

    def _use(self, problem: ModeProblem) -> None:
        self._problem, self._at_dispersion = problem, Bound(fit_over_g, problem)
        self.fit_one = self._newton.over_dispersion(ConditionalFit(self._at_dispersion, NO_PART))
        if not self.integrates_dispersion and np.ptp(problem.nodes.span, axis=1).max() > 1:
            self.fit_at_g = Bound(fit_at_g, problem)

    def with_columns(self, columns: Array, values: Array) -> Fitter:
        other = copy.copy(self)
        other._newton = self._newton.with_columns(columns, values)
        other._use(self._problem._replace(likelihood=_likelihood(other._newton)))
        return other

    def baseline(self, eta: Array) -> Array | float:
        return self._newton.baseline(eta)

    def fit_at(self, models: Array, quantiles: Array) -> Fits:
        fits, varying = empty_fits(self.widths(models)), {"quantile": quantiles}
        if self.integrates_dispersion:  # Fix each model's dispersion at its posterior mean.
            different, _, which = distinct(models)
            fits.stats[:] = self.fit(different, shapes=False).stats[which]
            varying["dispersion"] = fits.stats[:, DISPERSION]
        inputs = for_each_model(self.given, len(models), **varying)
        fit_each(self._at_dispersion, self.layout, models, np.arange(len(models)), inputs, fits)
        return fits

    @property
    def correction(self) -> Correction | None:
        plain = self._newton.correction
        return plain and replace(plain, prior_precision=self._prior_precision)

    def _prior_precision(
        self, stack: Stack, cov_root: Array, Z: Array, g: Array, dispersion: Array
    ) -> Array:
        same = (dispersion == dispersion[0]).all()
        dispersion, X = dispersion[: 1 if same else None], self._problem.likelihood.X
        weights, units = np.empty((len(dispersion), X.shape[1])), np.empty(len(dispersion))
        _prior_weights(self._problem, dispersion, weights, units)
        root = np.sqrt(weights)[:, None]
        basis, upper = np.linalg.qr((X[: self.layout.n_base] * root).swapaxes(1, 2))
        free = Z * root
        base = free @ basis
        free -= base @ basis.swapaxes(1, 2)
        precision = self._newton.base_precision(np.linalg.inv(upper))
        tau = (units / g)[:, None, None]
        return base @ precision @ base.swapaxes(1, 2) + tau * (free @ free.swapaxes(1, 2))

    def near(self, coefficients: Array, best: Array) -> Fitter:
        other = copy.copy(self)  # Only the surrogate moves, so a fit never depends on the search.
        other.squares = self._newton.near(coefficients, best).squares
        return other

    def seconds(self, columns: float) -> float:
        return _COST * self._newton.seconds(columns)

    def interpreted_seconds(self, columns: float) -> float:
        return _INTERPRETED_COST * self._newton.interpreted_seconds(columns)
