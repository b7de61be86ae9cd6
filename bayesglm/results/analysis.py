"""A problem with its posterior, from which terms, coefficients and predictions derive lazily."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

from ..design.design import Design
from ..families import Family
from ..numerics.mixtures import thinned
from ..posterior import Posterior
from ..problem import Problem
from ..search.run import Options
from .coefficients import CoefficientPosterior
from .diagnostics.findings import Findings
from .fitted import KINDS, MeanPredictions, SurvivalPredictions
from .mixed.posterior import MixedPosterior
from .terms import TermPosterior


@dataclass(frozen=True)
class Analysis:
    problem: Problem
    posterior: Posterior
    options: Options
    findings: Findings
    #: False for a file saved before predictions were corrected for skew, to keep its numbers.
    corrects_skew: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Analysis, tuple(getattr(self, item.name) for item in fields(self))

    def with_fewer_models(self, count: int) -> Analysis:
        """Let at most `count` stored models stand for the rest. There must be no completions."""
        posterior = self.posterior
        if len(posterior.stored) <= count:
            return self
        chosen, weights = thinned(posterior.stored_weights, count)
        fewer = replace(posterior, stored=posterior.stored[chosen], stored_weights=weights)
        return replace(self, posterior=fewer)

    @property
    def design(self) -> Design:
        return self.problem.design

    @property
    def family(self) -> Family:
        return self.design.family

    @cached_property
    def terms(self) -> TermPosterior:
        return TermPosterior(self.problem, self.posterior, self.options)

    @cached_property
    def coefficients(self) -> CoefficientPosterior:
        inclusion = self.terms.by_coefficient(self.terms.inclusion, 1)
        kind = MixedPosterior if self.design.random else CoefficientPosterior
        return kind(self.problem, self.posterior, self.options, inclusion, self.corrects_skew)

    @property
    def survival(self) -> SurvivalPredictions:
        if not isinstance(self.predictions, SurvivalPredictions):
            raise ValueError(
                "A survival curve needs a fit of 'Surv(time, event) ~ ...' with family='cox'. For "
                "this family use predict()."
            )
        return self.predictions

    @cached_property
    def predictions(self) -> MeanPredictions:
        return KINDS[self.family.predictions.kind](
            self.problem, self.posterior, self.options, self.coefficients, self.terms.inclusion
        )
