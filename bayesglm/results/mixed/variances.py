"""The posterior of the standard deviations and correlations, on the user's scale.

A model's few points are too coarse for quantiles. So they are smoothed by a normal kernel, after
being drawn towards their mean so that the mean and covariance stay the same (West, "Approximating
Posterior Distributions by Mixtures"). A maximum has only its normal approximation.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..._compile import Array
from ...design.random_effects import RandomPart
from ...fitting.mixed.fitter import MixedFitter, ModelPoints
from ...numerics.linalg import lower_factor
from ...numerics.mixtures import systematic
from .refits import Refits

_PAIRS = 20_000  # Of antithetic draws. A 2.5% point is then good to about 0.01 sd.
_LEAST_BANDWIDTH = 0.4  # In sds. It is about half the gap between points in the tails.


class VariancePosterior:
    """`residual` is the residual variance if it is known, NaN if estimated, and None if absent."""

    def __init__(
        self, random: RandomPart, fitter: MixedFitter, refits: Refits, residual: float | None
    ) -> None:
        self._random, self._fitter, self._residual = random, fitter, residual
        self._has_unknown_variance, rng = (
            residual is not None and np.isnan(residual),
            np.random.default_rng(0),
        )
        counts = np.bincount(systematic(refits.shares, _PAIRS), minlength=len(refits.models))
        drawn = [self._smoothed(*pair, rng) for pair in zip(refits.models, counts, strict=True)]
        self._draws = self._values(*map(np.concatenate, zip(*drawn, strict=True)))
        x, dispersion = (
            np.concatenate([getattr(p, name) for p in refits.models])
            for name in ("x", "dispersion")
        )
        if self._has_unknown_variance and not fitter.parameters.maximises:
            dof = fitter.base_dof  # The square of its root's mean is a little below its mean.
            dispersion = dispersion * (dof - 2) / 2 / special.poch((dof - 1) / 2, 0.5) ** 2
        weights = [share * p.weights for share, p in zip(refits.shares, refits.models, strict=True)]
        self._mean = np.concatenate(weights) @ self._values(x, dispersion)

    def _smoothed(
        self, points: ModelPoints, pairs: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw coordinates and dispersions."""
        (count, d), root = points.x.shape, points.root
        which, pull = np.tile(systematic(points.weights, pairs), 2), 0.0
        gaps = points.x - points.weights @ points.x
        if count > 1:
            bandwidth = max(count ** (-1 / (d + 1)), _LEAST_BANDWIDTH)
            root = bandwidth * lower_factor(gaps.T * np.sqrt(points.weights))
            pull = 1 - np.sqrt(1 - bandwidth**2)
        noise = rng.normal(size=(pairs, root.shape[1])) @ root.T
        moves = np.vstack([noise, -noise]) - pull * gaps[which]
        dispersion = points.dispersion[which] * np.exp(moves @ points.log_dispersion_slope)
        if self._has_unknown_variance:
            dof = self._fitter.base_dof
            dispersion *= (dof - 2) / rng.chisquare(dof, 2 * pairs)
        return points.x[which] + moves, dispersion

    def _values(self, x: Array, dispersion: Array) -> pd.DataFrame:
        random, values = self._random, dict[str, Array]()
        roots = random.scaling.T @ self._fitter.roots(x, dispersion)
        sd = np.linalg.norm(roots, axis=2)
        for number in range(len(random.groupings)):
            columns = np.flatnonzero(random.owners == number).tolist()
            values |= {f"sd({random.name_of(c)})": sd[:, c] for c in columns}
            for a, b in (
                (a, b) for a in columns for b in columns if random.columns[b].first <= a < b
            ):
                product = np.einsum("mc,mc->m", roots[:, a], roots[:, b])
                values[f"cor({random.name_of(a, b)})"] = product / (sd[:, a] * sd[:, b])
        if self._residual is not None:
            values["sd(Residual)"] = np.sqrt(dispersion * np.nan_to_num(self._residual, nan=1.0))
        return pd.DataFrame(values)

    def table(self, tail: float) -> pd.DataFrame:
        low, high = (self._draws.quantile(p) for p in (tail, 1 - tail))
        columns = {"mean": self._mean, "sd": self._draws.std(), "ci_lower": low, "ci_upper": high}
        return pd.DataFrame(columns)
