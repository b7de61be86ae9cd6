"""The posterior behind predictions of a mean, corrected for the skew of the real likelihood.

Each component is replaced by its variational normal approximation, which corrects the means.
Standard deviations and intervals also use the third derivative along each row. That is computed for
a few components, and extrapolated to the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._compile import Array, expect
from ...fitting.batch import Fits, Stack, put_back, shape_of, stacks, taken
from ...fitting.objective import BLOCK
from ...fitting.skew.correction import CELLS, Correction, Cubic
from ...fitting.statistics import SEPARATED, STATUS
from ...numerics.mixtures import systematic
from ...search.schedule import Schedule
from .components import ModelComponents
from .weighted import WeightedModels

_NEGLIGIBLE = 1e-5  # Weight that is left out, being far below the correction's own error.
_LEAST_G = 1e-30  # Replaces an estimate of g = 0.
_INTERPRETED_SECONDS = 2e-4  # For one component, and again for each block of rows.
#: The skew is computed for this many of the heaviest components, and as many chosen in proportion
#: to weight. Together they may hold this many numbers, which is 128 MB.
_EXACT_SKEWS, _SKEW_CELLS = 24, 2**24


def _pieces(models: WeightedModels, fits: Fits) -> Iterator[tuple[Correction, Stack]]:
    for completion, places in models.by_completion():
        correction = models.scorer_at(completion).fitter.correction
        assert correction is not None
        for stack in stacks(taken(fits, places), 1 + CELLS // correction.X.shape[1]):
            if stack.theta.size:
                yield correction, stack._replace(models=places[stack.models])


class SkewedComponents(ModelComponents):
    """`failed_weight` is the weight of the components whose correction did not converge."""

    def __init__(self, plain: ModelComponents, schedule: Schedule) -> None:
        lightest = np.argsort(plain.weights, kind="stable")
        kept = np.sort(lightest[np.cumsum(plain.weights[lightest]) > _NEGLIGIBLE])
        weights = plain.weights[kept] * (plain.weights.sum() / plain.weights[kept].sum())
        models, fits, g = plain.given_g(kept)
        scorer, correction = models.scorer, models.scorer.fitter.correction
        assert correction is not None
        self._correction, self.failed_weight = correction, 0.0
        if not scorer.prior.traits.is_g_prior:  # Without shrinkage, separation leaves no posterior.
            g[fits.stats[:, STATUS] == SEPARATED] = scorer.setting.n
        g = np.maximum(g, _LEAST_G)
        expect(len(g) * _INTERPRETED_SECONDS * (1 + correction.X.shape[1] / BLOCK))
        self._dispersion = dispersion = correction.dispersions(fits.stats)

        def corrected(piece: tuple[Correction, Stack]) -> tuple[Stack, Array]:
            correction, stack = piece
            return correction.corrected(stack, g[stack.models], dispersion[stack.models])

        for stack, failed in schedule.map(corrected, _pieces(models, fits)):
            put_back(fits, stack)
            self.failed_weight += weights[stack.models[failed]].sum()
        super().__init__(replace(models, weights=weights), fits, detailed=False)

    @cached_property
    def _cubics(self) -> tuple[Array, Array, list[Cubic]]:
        """Give the components whose skew is computed, their weights, and their cubic terms."""
        widest = int(np.diff(self._fits.start).max(initial=1))
        cells = widest * min(widest**2, self._correction.X.shape[1])
        count = int(np.clip(_SKEW_CELLS // (2 * cells), 1, _EXACT_SKEWS))
        order = np.argsort(-self.weights, kind="stable")
        picked = order[systematic(self.weights[order], count)]
        chosen, cubics = np.union1d(order[:count], picked), []
        for c in chosen.tolist():
            position, cov_root, theta, _ = shape_of(self._fits, c)
            square = cov_root.reshape(len(theta), len(theta))
            cubics.append(self._correction.cubic(position, square, theta, self._dispersion[c]))
        return chosen, (chosen[:, None] == picked).mean(axis=1), cubics

    def skew(self, X: Array, sd: Array) -> Array:
        """Give the skew of x'beta, as in `numerics.skewed`, by column x of X and by component."""
        chosen, weights, cubics = self._cubics
        computed = -np.transpose([cubic.along(X) for cubic in cubics])
        # For one level of a factor, the skew is the sd times a constant.
        ratio = (computed * sd[:, chosen]) @ weights / (sd[:, chosen] ** 2 @ weights + 1e-300)
        most = np.abs(computed).max(axis=1, keepdims=True)
        skew = np.clip(ratio[:, None] * sd, -most, most)
        skew[:, chosen] = computed
        return skew
