"""The posterior of one coefficient or effect: a spike at zero, and a slab."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.mixtures import log_densities, quantile


class Marginal(NamedTuple):
    """`mass` is the probability of the slab, and the arrays describe the slab's components."""

    mass: float
    loc: Array
    sd: Array
    weights: Array
    dof: Array

    @classmethod
    def of(cls, loc: Array, sd: Array, weights: Array, dof: Array, total: float = 1.0) -> Marginal:
        """Build it from components, rescaling their weights to the more accurate `total`."""
        # An aliased column is in the model, but at zero.
        real = ((loc != 0) | (sd != 0)) & (weights > 0)
        mass = total * weights[real].sum() / weights.sum() if real.any() else 0.0
        return cls(mass, loc[real], sd[real], weights[real], dof[real])

    @classmethod
    def of_draws(cls, draws: Array) -> Marginal:
        ones = np.ones(len(draws))
        return cls.of(draws, 0 * ones, ones, np.inf * ones)

    def times(self, multiplier: float) -> Marginal:
        return self._replace(loc=multiplier * self.loc, sd=abs(multiplier) * self.sd)

    def moments(self) -> tuple[float, float]:
        """Give the mean and the standard deviation."""
        return self._pooled(self.loc, self.sd**2, 0.0)

    def moments_of_exp(self) -> tuple[float, float]:
        """Give the mean and sd of exp(x). Under a t neither exists, so a normal replaces the t."""
        with np.errstate(over="ignore", invalid="ignore"):
            each = np.exp(self.loc + self.sd**2 / 2)
            mean, sd = self._pooled(each, each**2 * np.expm1(self.sd**2), 1.0)
        return mean, np.inf if np.isnan(sd) else sd

    def _pooled(self, means: Array, variances: Array, spike: float) -> tuple[float, float]:
        shares, rest = self.mass * self.weights / (self.weights.sum() or 1), max(1 - self.mass, 0)
        mean = shares @ means + rest * spike
        variance = shares @ (variances + (means - mean) ** 2) + rest * (spike - mean) ** 2
        return float(mean), float(np.sqrt(variance))

    def interval(self, tail: float) -> tuple[float, float]:
        return self.quantile(tail), self.quantile(tail, True)

    def slab_quantile(self, p: float, upper: bool) -> float:
        return float(quantile(self.loc[None], self.sd[None], self.weights, self.dof, p, upper)[0])

    def quantile(self, p: float, upper: bool = False) -> float:
        """Give the value with probability p below it, or above it if `upper`."""
        for share, from_above in ((p, upper), (1 - p, not upper)):
            if share < self.mass:
                value = self.slab_quantile(share / self.mass, from_above)
                if value > 0 if from_above else value < 0:
                    return value
        return 0.0

    def density(self, grid: Array) -> Array:
        """Give the slab's density, which integrates to its mass."""
        if not self.sd.any():
            step = grid[1] - grid[0]
            counts = np.histogram(self.loc, np.append(grid, grid[-1] + step) - step / 2)[0]
            return self.mass * counts / (len(self.loc) * step)
        each = np.exp(log_densities(grid[:, None] - self.loc, self.sd, self.dof))
        return self.mass * each @ self.weights / self.weights.sum()
