"""The posterior of a mixed model's coefficients, variance components and random effects."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import pandas as pd

from ..._compile import Array
from ...design.newdata.new_rows import Chunk
from ...design.random_effects import NEW, RandomPart
from ...fitting.mixed.fitter import MixedFitter
from ...numerics.mixtures import quantile
from ..coefficients import CoefficientPosterior
from ..mixture.components import Components
from ..mixture.linear import Mixture
from ..prediction import split
from .groups import GroupComponents, GroupMixture
from .refits import Refits, refit
from .variances import VariancePosterior


class MixedPosterior(CoefficientPosterior):
    @property
    def random(self) -> RandomPart:
        assert self._problem.design.random is not None
        return self._problem.design.random

    @property
    def _fitter(self) -> MixedFitter:
        fitter = self._problem.scorer().fitter
        assert isinstance(fitter, MixedFitter)
        return fitter

    @cached_property
    def _refits(self) -> Refits:
        with self._options.local_schedule() as schedule:
            return refit(self.stored, schedule)

    @cached_property
    def mixture(self) -> Components:
        return self._refits.coefficients

    @cached_property
    def variances(self) -> VariancePosterior:
        is_gaussian = self._problem.design.family.is_conjugate
        residual = (self._problem.known_dispersion or math.nan) if is_gaussian else None
        return VariancePosterior(self.random, self._fitter, self._refits, residual)

    @cached_property
    def _groups(self) -> GroupComponents:
        trims = not self._problem.design.family.link.has_finite_mean
        with self._options.local_schedule() as schedule:
            return GroupComponents(self._fitter, self._refits, trims, schedule)

    @cached_property
    def for_linear(self) -> GroupMixture:
        return GroupMixture(self._groups, self._posterior.mean, is_corrected=False)

    @cached_property
    def for_means(self) -> Mixture:
        if self._problem.design.family.link.averages_linear:
            return self.for_linear
        return GroupMixture(self._groups, self._posterior.mean, is_corrected=True)

    def linear(self, chunk: Chunk) -> Array:
        return self.for_linear.linear(chunk) if (chunk.groups >= 0).any() else super().linear(chunk)

    def effects_table(self, column: int, tail: float | None = None) -> Array:
        """Give one effect's mean and, with a `tail`, its interval, as (1 or 3, groups)."""
        random, mixture, owner = self.random, self.for_linear, self.random.columns[column].grouping
        count = random.groupings[owner].size
        # The effect is the linear predictor of a row that has nothing else.
        groups, zeros = np.full((len(random.groupings), count), NEW), np.zeros(count)
        groups[owner], Z = np.arange(count), np.repeat(random.scaling[:, [column]], count, axis=1)
        X = np.broadcast_to(zeros, (len(self.names), count))
        chunk = Chunk(np.arange(count), X, zeros, zeros, zeros, Z, groups)
        if tail is None:
            return mixture.linear(chunk)[None]
        ends = [
            [
                quantile(eta.loc, eta.sd, eta.weights, eta.dof, tail, upper)
                for upper in (False, True)
            ]
            for eta in (
                mixture.predictive(part, 1.0, False) for part in split([chunk], mixture.size)
            )
        ]
        return np.vstack([mixture.linear(chunk), np.hstack(ends)])

    def random_effects(self) -> dict[str, pd.DataFrame]:
        random, found = self.random, {}
        for number, grouping in enumerate(random.groupings):
            columns = np.flatnonzero(random.owners == number).tolist()
            means = np.vstack([self.effects_table(column) for column in columns]).T
            names = [random.columns[column].slope or "Intercept" for column in columns]
            found[grouping.label] = pd.DataFrame(means, grouping.index(), names)
        return found
