"""The posterior of the standard deviations and correlations, on the user's scale.

A model's few points are too coarse for quantiles. So they are smoothed by a normal kernel, after
being drawn towards their mean so that the mean and covariance stay the same (West, "Approximating
Posterior Distributions by Mixtures").

A maximum, as under AIC, is often at a variance of 0 or a correlation of 1, where its normal
approximation is useless. So its intervals are those of the posterior under g = n.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..._compile import Array
from ...design.random_effects import RandomPart
from ...fitting.mixed.fitter import MixedFitter, ModelPoints
from ...numerics.linalg import lower_factor
from ...numerics.mixtures import systematic, thinned
from .refits import Refits

_PAIRS = 20_000  # Of antithetic draws. A 2.5% point is then good to about 0.01 sd.
_INTEGRATED = 16  # So many models stand for the rest in the intervals about a maximum.
_LEAST_BANDWIDTH = 0.4  # In sds. It is about half the gap between points in the tails.


class VariancePosterior:
    """`residual` is the residual variance if it is known, NaN if estimated, and None if absent."""

    def __init__(
        self, random: RandomPart, fitter: MixedFitter, refits: Refits, residual: float | None
    ) -> None:
        self._random, self._residual, self._dof = random, residual, fitter.base_dof
        self._has_unknown_variance = residual is not None and np.isnan(residual)
        self._mean, self._is_maximum = self._mean_of(fitter, refits), fitter.parameters.maximises
        models, shares = refits.models, refits.detailed.weights
        if self._is_maximum:
            fitter, (chosen, shares) = fitter.with_unit_information(), thinned(shares, _INTEGRATED)
            models = [fitter.points(model) for model in refits.detailed.models[chosen, None]]
        counts, rng = np.bincount(systematic(shares, _PAIRS)), np.random.default_rng(0)
        drawn = [self._smoothed(models[i], counts[i], rng) for i in np.flatnonzero(counts)]
        self._draws = self._values(fitter, *map(np.concatenate, zip(*drawn, strict=True)))

    def _mean_of(self, fitter: MixedFitter, refits: Refits) -> pd.Series:
        x = np.concatenate([points.x for points in refits.models])
        dispersion, dof = np.concatenate([points.dispersion for points in refits.models]), self._dof
        if self._has_unknown_variance and not fitter.parameters.maximises:
            # The square of the mean of a standard deviation is a little below the variance's mean.
            dispersion = dispersion * (dof - 2) / 2 / special.poch((dof - 1) / 2, 0.5) ** 2
        weights = [
            share * p.weights
            for share, p in zip(refits.detailed.weights, refits.models, strict=True)
        ]
        return np.concatenate(weights) @ self._values(fitter, x, dispersion)

    def _smoothed(
        self, points: ModelPoints, pairs: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw coordinates and dispersions."""
        count, d = points.x.shape
        which = np.tile(systematic(points.weights, pairs), 2)
        gaps = points.x - points.weights @ points.x
        bandwidth = max(count ** (-1 / (d + 1)), _LEAST_BANDWIDTH)
        root = bandwidth * lower_factor(gaps.T * np.sqrt(points.weights))
        noise = rng.normal(size=(pairs, root.shape[1])) @ root.T
        moves = np.vstack([noise, -noise]) - (1 - np.sqrt(1 - bandwidth**2)) * gaps[which]
        dispersion = points.dispersion[which] * np.exp(moves @ points.log_dispersion_slope)
        if self._has_unknown_variance:
            dispersion *= (self._dof - 2) / rng.chisquare(self._dof, 2 * pairs)
        return points.x[which] + moves, dispersion

    def _values(self, fitter: MixedFitter, x: Array, dispersion: Array) -> pd.DataFrame:
        random, values = self._random, dict[str, Array]()
        roots = random.scaling.T @ fitter.roots(x, dispersion)
        sd = np.linalg.norm(roots, axis=2)
        for number in range(len(random.groupings)):
            columns = np.flatnonzero(random.owners == number).tolist()
            values |= {f"sd({random.name_of(c)})": sd[:, c] for c in columns}
            pairs = [(a, b) for a in columns for b in columns if random.columns[b].first <= a < b]
            for a, b in pairs:
                product = np.einsum("mc,mc->m", roots[:, a], roots[:, b])
                values[f"cor({random.name_of(a, b)})"] = product / (sd[:, a] * sd[:, b])
        if self._residual is not None:
            values["sd(Residual)"] = np.sqrt(dispersion * np.nan_to_num(self._residual, nan=1.0))
        return pd.DataFrame(values)

    def table(self, tail: float) -> pd.DataFrame:
        low, high = (self._draws.quantile(p) for p in (tail, 1 - tail))
        if self._is_maximum:
            low, high = np.minimum(low, self._mean), np.maximum(high, self._mean)
        columns = {"mean": self._mean, "sd": self._draws.std(), "ci_lower": low, "ci_upper": high}
        return pd.DataFrame(columns)
