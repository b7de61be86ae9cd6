"""The posterior of one coefficient: a spike at zero, and a slab."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compile import Array
from ..numerics.mixtures import log_t_density, quantile
from .components import Components


class Marginal(NamedTuple):
    """`mass` is the slab's. The arrays describe its components."""

    mass: float
    loc: Array
    sd: Array
    weights: Array
    dof: Array

    @classmethod
    def of(cls, mixture: Components, column: int, inclusion: float) -> Marginal:
        """The term's inclusion probability is known better than the sample knows it."""
        loc, sd, weights, dof = mixture.marginal(column)
        real = (loc != 0) | (sd != 0)  # An aliased column is in the model, but at zero.
        mass = inclusion * weights[real].sum() / weights.sum() if real.any() else 0.0
        return cls(mass, loc[real], sd[real], weights[real], dof[real])

    def slab_point(self, p: float, upper: bool) -> float:
        return float(quantile(self.loc[None], self.sd[None], self.weights, self.dof, p, upper)[0])

    def point(self, p: float, upper: bool = False) -> float:
        """Give the point with probability p below it, or above."""
        for share, from_above in ((p, upper), (1 - p, not upper)):
            if share < self.mass:
                value = self.slab_point(share / self.mass, from_above)
                if value > 0 if from_above else value < 0:
                    return value
        return 0.0

    def density(self, grid: Array) -> Array:
        """Give the slab's density, which integrates to its mass."""
        if not self.sd.any():
            step = grid[1] - grid[0]
            counts = np.histogram(self.loc, np.append(grid, grid[-1] + step) - step / 2)[0]
            return self.mass * counts / (len(self.loc) * step)
        dof = np.minimum(self.dof, 1e9)
        scale = np.maximum(self.sd, 1e-300) * np.sqrt(np.maximum(dof - 2, 1) / dof)
        with np.errstate(over="ignore"):
            each = np.exp(log_t_density((grid[:, None] - self.loc) / scale, dof)) / scale
        return self.mass * each @ self.weights / self.weights.sum()
