"""The posterior of rows' linear predictors, from a mixture for the coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._compile import Array
from ..._messages import Notice
from ...design.newdata.new_rows import Chunk
from ...families.base import Predictive
from .components import Components
from .skew import SkewedComponents

_FAILED_WEIGHT = 0.01  # Failed corrections of less weight move a probability by less than this.


class Mixture:
    """`mean` is the coefficients' over all models, so more accurate than the components' mean."""

    def __init__(self, components: Components, mean: Array) -> None:
        self._components, self.mean, self.size = components, mean, len(components.weights)
        #: Whether it is corrected for skew, and the weight of components in which that failed.
        self.is_corrected, self.failed_weight = False, 0.0
        if isinstance(components, SkewedComponents):
            self.is_corrected, self.failed_weight = True, components.failed_weight

    @property
    def notices(self) -> list[Notice]:
        text = (
            "The correction for skew did not converge in models that hold "
            f"{self.failed_weight:.0%} of the posterior, so these predictions are rough. Check the "
            "data for extreme values, or use which='linear'."
        )
        is_rough = bool(self.is_corrected and self.failed_weight > _FAILED_WEIGHT)
        return [Notice(text, ConvergenceWarning)] * is_rough

    def linear(self, chunk: Chunk) -> Array:
        """Give each row's posterior mean."""
        return np.einsum("j,ji->i", self.mean, chunk.X) + chunk.offset

    def predictive(self, chunk: Chunk, dispersion: float, with_skew: bool) -> Predictive:
        """`dispersion` is the known one, or 1."""
        parts = self._components
        loc, sd = parts.project(chunk.X)
        loc += (self.linear(chunk) - np.einsum("ij,j->i", loc, parts.weights))[:, None]
        skew = (
            parts.skew(chunk.X, sd) if with_skew and isinstance(parts, SkewedComponents) else None
        )
        noise = dispersion * parts.noise, parts.noise_variance
        return Predictive(loc, sd, parts.weights, parts.dof, *noise, skew)

    def draw(self, size: int, rng: np.random.Generator, columns: Array) -> tuple[Array, Any]:
        """Draw some coefficients, as (size, columns), and with them any random effects."""
        return self._components.draw(size, rng, columns), None
