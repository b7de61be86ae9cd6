"""Draws of the class probabilities of some rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._compile import Array
from ...design.design import Design
from ...design.newdata.new_rows import Chunk
from ...design.random_effects import POPULATION
from ...families.coefficients import ClassCoefficients
from ...fitting.mixed.joint import times_effects
from ...fitting.mixed.structure import rows_at
from ..coefficients import CoefficientPosterior
from ..mixed.groups import GroupDraws
from ..mixture.components import ModelComponents
from .sampling import draw_coefficients

#: With random effects, the draws are as many as these limits allow. The first counts the effects.
_MOST_CELLS, _LEAST_DRAWS, _MOST_DRAWS = 2**24, 400, 4096


@dataclass(frozen=True)
class ClassDraws:
    """Results are (draws, classes or predictors, rows). Any first few draws are a fair sample."""

    model: ClassCoefficients
    columns: Array  # The design's columns that are not always zero, the intercept first.
    beta: Array  # (draws, their coefficients)
    groups: GroupDraws | None
    new_effect: Array  # (draws,) Standard normals, for a group that was not fitted.

    @classmethod
    def of(cls, design: Design, posterior: CoefficientPosterior, variance: Array) -> ClassDraws:
        model, rng, groups = design.coefficients, np.random.default_rng(0), None
        assert isinstance(model, ClassCoefficients)
        if random := design.random:
            effects = sum(random.groupings[owner].size for owner in random.owners)
            count = int(np.clip(_MOST_CELLS // effects, _LEAST_DRAWS, _MOST_DRAWS))
            beta, groups = posterior.for_means.draw(count, rng, used := np.flatnonzero(variance))
            columns, order = used[used < len(design.names)], rng.permutation(count)
        else:
            assert isinstance(posterior.mixture, ModelComponents)
            columns, beta = draw_coefficients(design, posterior.mixture)
            # Keep antithetic draws together.
            order = rng.permutation(np.arange(len(beta)).reshape(-1, 2)).ravel()
        normals = special.ndtri((rng.permutation(len(beta)) + 0.5) / len(beta))
        return cls(model, columns, beta, groups, normals).take(order)

    def take(self, chosen: Array | slice) -> ClassDraws:
        groups = self.groups and self.groups._replace(
            effects=self.groups.effects[chosen], component=self.groups.component[chosen]
        )
        return replace(
            self, beta=self.beta[chosen], groups=groups, new_effect=self.new_effect[chosen]
        )

    def _rest(self, chunk: Chunk, averages: bool) -> tuple[Array, Array | None]:
        """Give the offset and random effects, and the sd of any effects that are to be averaged."""
        if self.groups is None:
            return chunk.offset, None
        structure, effects, roots, component = self.groups
        rest = chunk.offset + times_effects(rows_at(structure, chunk.Z, chunk.groups), effects)
        if not (is_new := (chunk.groups < 0)[structure.owners]).any():
            return rest[:, None], None
        sd = np.linalg.norm(roots.swapaxes(1, 2) @ (chunk.Z * is_new), axis=1)[component]
        if averages or (chunk.groups == POPULATION).all():
            return rest[:, None], sd
        return (rest + sd * self.new_effect[:, None])[:, None], None

    def linear(self, chunk: Chunk) -> Array:
        return self.model.linear(self.beta, chunk.X[self.columns]) + self._rest(chunk, False)[0]

    def probabilities(self, chunk: Chunk, averages: bool = False) -> Array:
        """A new group has one effect in each draw, unless `averages`."""
        rest, sd = self._rest(chunk, averages)
        predictors = self.model.predictors(self.beta, chunk.X[self.columns])
        return self.model.probabilities(predictors + rest, sd)
