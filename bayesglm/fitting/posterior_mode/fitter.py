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
from ..batch import Fits, Stack, empty_fits, fit_each
from ..newton.fitter import NewtonFitter
from ..newton.solver import set_up
from ..nodes import tabulated
from ..objective import INFORMATION
from ..skew.correction import Correction
from ..statistics import DISPERSION, GIVEN_DISPERSION, GIVEN_G, N_STATISTICS
from .integrate import NullPrior, fit_over_g, weigh_at_null

#: Of g / n: the prior sd of a linear predictor is then over a hundred, and as good as infinite.
CEILING = 1e4
_EFFORT, _INTERPRETED_EFFORT = 3.5, 8.0  # In maximum-likelihood fits.


@kernel
def _null_weights(prior: NullPrior, dispersions: Array, weights: Array, units: Array) -> None:
    """Fill `weights`, as (dispersions, rows), and their units."""
    stats = np.empty(N_STATISTICS)
    for at in range(len(dispersions)):
        stats[GIVEN_DISPERSION] = dispersions[at]
        basis, work = set_up(prior.likelihood, np.empty(0, np.int64), stats)
        units[at] = weigh_at_null(prior.likelihood, prior.intercept, basis, work)
        copy_values(weights[at], work.rows[INFORMATION], weights.shape[1])


class PosteriorModeFitter(Fitter):
    """`nodes` has each rank's log g and log weights, and `intercept` is that of the null model."""

    is_local = True

    def __init__(
        self, newton: NewtonFitter, nodes: Sequence[Array], intercept: float, n: float
    ) -> None:
        self._newton, self.layout, self.squares = newton, newton.layout, newton.squares
        self.reads_prior, self.spare_rows = newton.reads_prior, newton.spare_rows
        roots, ceiling = newton.base_roots, math.log(CEILING * n)
        self._prior = NullPrior(newton.data, intercept, roots, tabulated(nodes), ceiling, False)
        self.fit_one = newton.over_dispersion(Bound(fit_over_g, self._prior), includes_g=True)
        self._at_quantile = Bound(fit_over_g, self._prior._replace(at_quantile=True))

    def fit_at(self, models: Array, levels: Array) -> Fits:
        fits = empty_fits(self.widths(models))
        if not self._prior.likelihood.dispersion:  # Take each model at its own mean of that.
            own, _, which = distinct(models)
            fits.stats[:] = self.fit(own, shapes=False).stats[which]
            fits.stats[:, GIVEN_DISPERSION] = fits.stats[:, DISPERSION]
        fits.stats[:, GIVEN_G] = levels
        fit_each(self._at_quantile, self.layout, models, np.arange(len(models)), fits)
        return fits

    @property
    def correction(self) -> Correction | None:
        plain = self._newton.correction
        return plain and replace(plain, prior_precision=self._prior_precision)

    def _prior_precision(
        self, stack: Stack, factor: Array, Z: Array, g: Array, dispersion: Array
    ) -> Array:
        same = (dispersion == dispersion[0]).all()
        dispersion, X = dispersion[: 1 if same else None], self._prior.likelihood.X
        weights, units = np.empty((len(dispersion), X.shape[1])), np.empty(len(dispersion))
        _null_weights(self._prior, dispersion, weights, units)
        root = np.sqrt(weights)[:, None]
        basis, upper = np.linalg.qr((X[: self.layout.n_base] * root).swapaxes(1, 2))
        free = Z * root
        base = free @ basis
        free -= base @ basis.swapaxes(1, 2)
        precision = self._newton.base_precision(np.linalg.inv(upper))
        tau = (units / g)[:, None, None]
        return base @ precision @ base.swapaxes(1, 2) + tau * (free @ free.swapaxes(1, 2))

    def near(self, coefficients: Array) -> Fitter:
        other = copy.copy(self)  # Only the screen moves, so a fit never depends on the search.
        other.squares = self._newton.near(coefficients).squares
        return other

    def seconds(self, columns: float) -> float:
        return _EFFORT * self._newton.seconds(columns)

    def interpreted_seconds(self, columns: float) -> float:
        return _INTERPRETED_EFFORT * self._newton.interpreted_seconds(columns)
