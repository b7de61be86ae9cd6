"""The posterior of the coefficients and of the dispersion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from ..design.newdata.new_rows import Chunk
from ..numerics.mixtures import quantile
from ..posterior import Posterior
from ..priors._interface import hyperparameters
from ..problem import Problem
from ..scoring.scorer import Scorer
from ..search.run import Options
from .diagnostics.separation import MUCH_MASS
from .mixture.components import Components, DrawComponents, ModelComponents, components_of
from .mixture.linear import Mixture
from .mixture.marginals import Marginal
from .mixture.skew import SkewedComponents
from .mixture.weighted import WeightedModels

_CORRECTED_COMPLETIONS = 128  # The correction for skew has a fixed cost in each.


@dataclass(eq=False)
class CoefficientPosterior:
    _problem: Problem
    _posterior: Posterior
    _options: Options
    _inclusion: Array  # By coefficient: the probability of its term.
    _corrects_skew: bool

    @cached_property
    def names(self) -> pd.Index:
        """A name in one piece of text for every coefficient."""
        design = self._problem.design
        return pd.Index(design.coefficients.names(design.names))

    @cached_property
    def reported(self) -> tuple[Array, pd.Index]:
        """The places and labels of the coefficients in a user's tables."""
        design = self._problem.design
        return design.coefficients.reported(design.names)

    def labelled(self, values: Array) -> Any:
        design = self._problem.design
        return design.coefficients.labelled(values, design.names)

    def thresholds(self, tail: float | None = None) -> pd.DataFrame | None:
        """Tabulate any thresholds' means and, with a `tail`, their sds and intervals."""
        design = self._problem.design
        if (found := design.coefficients.thresholds(len(design.names))) is None:
            return None
        labels, constant, weights = found
        table = pd.DataFrame({"mean": constant + self._posterior.mean @ weights}, labels)
        if tail is not None:
            (loc, sd), parts = self.mixture.project(weights), self.mixture
            loc -= (loc @ parts.weights)[:, None]
            table["sd"] = np.sqrt((loc**2 + sd**2) @ parts.weights)
            for name, upper in ("ci_lower", False), ("ci_upper", True):
                table[name] = table["mean"] + quantile(
                    loc, sd, parts.weights, parts.dof, tail, upper
                )
        return table

    @cached_property
    def scorer(self) -> Scorer | None:
        """The scorer that refits models, or None if the coefficients were sampled by MCMC."""
        traits = self._problem.traits
        if traits.sampler:
            return None
        return self._problem.scorer(self._posterior.estimates["g"] if traits.estimates_g else None)

    @cached_property
    def stored(self) -> WeightedModels:
        assert self.scorer is not None
        return WeightedModels.stored(self._problem, self.scorer, self._posterior)

    def _components(self, models: WeightedModels) -> ModelComponents:
        with self._options.local_schedule() as schedule:
            return components_of(models, schedule)

    @cached_property
    def mixture(self) -> Components:
        return self._components(self.stored) if self.scorer else DrawComponents(self._posterior)

    def marginal(self, column: int) -> Marginal:
        return Marginal.of(*self.mixture.marginal(column), self._inclusion[column])

    @cached_property
    def is_skewed(self) -> bool:
        """Whether predictions of the mean need the correction for skew."""
        regression, design = self._problem.regression, self._problem.design
        if regression.fitter.correction is None:
            return False
        separated = self._posterior.separated_mass > MUCH_MASS
        # information="null" is used under separation or rare outcomes, where skew is greatest.
        return self._problem.integration.handles_separation or design.family.skew_matters(
            design.response, design.groupings(), regression.n_base + regression.rank, separated
        )

    def corrected(self, plain: ModelComponents) -> ModelComponents:
        if not (self._corrects_skew and self.is_skewed):
            return plain
        with self._options.local_schedule() as schedule:
            return SkewedComponents(plain, schedule)

    def linear(self, chunk: Chunk) -> Array:
        """Give the posterior mean of some rows' linear predictors."""
        return self._posterior.mean @ chunk.X + chunk.offset

    @cached_property
    def for_linear(self) -> Mixture:
        """The mixture behind predictions of the linear predictor."""
        return Mixture(self.mixture, self._posterior.mean)

    @cached_property
    def for_means(self) -> Mixture:
        """The mixture behind predictions of the mean."""
        if not (self._corrects_skew and self.is_skewed):
            return self.for_linear
        fewer = self.stored.with_completions(_CORRECTED_COMPLETIONS)
        plain = self.mixture if fewer is self.stored else self._components(fewer)
        assert isinstance(plain, ModelComponents)
        skewed = self.corrected(plain)
        is_comparable = self._problem.integration.reproduces_means or fewer is not self.stored
        # Add back the part of the mean over all models that the stored models miss.
        missed = self._posterior.mean - plain.mean() if is_comparable else 0
        return Mixture(skewed, skewed.mean() + missed)

    @property
    def dispersion(self) -> float:
        return float(self._problem.known_dispersion or self._posterior.scale)

    @property
    def scale(self) -> float:
        return self.dispersion if self._problem.design.family.has_scale else 1.0

    @property
    def prior_values(self) -> dict[str, Any]:
        problem = self._problem
        return hyperparameters(problem.choices.prior, problem.setting) | self._posterior.estimates

    @property
    def hyperparameters(self) -> dict[str, Any]:
        name = self._problem.design.family.dispersion_name
        return self.prior_values | ({name: self.dispersion} if name else {})
