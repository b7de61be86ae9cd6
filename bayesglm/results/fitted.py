"""Predictions and residuals, with a class for each kind of prediction that a family makes."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import check_boolean, check_choice
from ..design.imputation.filling import Filler
from ..design.newdata.estimable import Relations, near_relations, relations_among
from ..design.newdata.new_rows import UNSEEN, NewRows
from ..posterior import Posterior
from ..problem import Problem
from ..search.run import Options
from .coefficients import CoefficientPosterior
from .imputed_rows import ImputedRows
from .prediction import Predictor
from .survival import Curves

_NEGLIGIBLE_PROBABILITY = 1e-6  # A less probable term changes no printed prediction.
_SURELY_DRAWN = 0.01  # A term this probable counts even with no variance, as when it is aliased.
_VAGUE_EFFECT = 10.0  # Limit on (a column's range times its coefficient's sd) / (response's range).


@dataclass(eq=False)
class MeanPredictions:
    """For a family that predicts the mean of its response."""

    _problem: Problem
    _posterior: Posterior
    _options: Options
    _coefficients: CoefficientPosterior
    _inclusion: Array  # By term.

    @cached_property
    def observed_range(self) -> tuple[float, float]:
        """The range of the response on the scale of the linear predictor, minus the offset."""
        linear = self._observed_linear()
        return float(linear.min()), float(linear.max())

    def _observed_linear(self) -> Array:
        design = self._problem.design
        with np.errstate(divide="ignore"):
            return design.family.link.linear(design.response.y) - design.offset

    @cached_property
    def relations(self) -> list[Relations]:
        """The linear relations among columns that a new row must obey to be estimable."""
        design, regression = self._problem.design, self._problem.regression
        # A term that was never drawn has a probability, but no part in any prediction.
        varying = np.append(0, np.cumsum(self._posterior.variance[design.intercept :] > 0))
        possible = self._inclusion > _NEGLIGIBLE_PROBABILITY
        likely = self._inclusion > _SURELY_DRAWN
        terms = np.flatnonzero(possible & (likely | (np.diff(varying[design.starts]) > 0))).tolist()
        exact = relations_among(design, terms, bool(regression.aliased), regression.tolerance)
        return [*exact, *near_relations(design, self._vague_columns()[: design.rows // 2])]

    def _vague_columns(self) -> Array:
        """List the columns whose effects are so large that they must cancel, the largest first."""
        design, variance = self._problem.design, self._posterior.variance
        varying = np.flatnonzero(variance[design.intercept :] > 0)
        effect = np.sqrt(variance[design.intercept + varying]) * np.ptp(design.X, axis=1)[varying]
        unit = np.ptp(self.observed_range) if design.family.link.averages_linear else 1.0
        count = np.count_nonzero(effect > _VAGUE_EFFECT * unit)
        return varying[np.argsort(-effect, kind="stable")[:count]]

    @cached_property
    def _filler(self) -> Filler | None:
        problem, posterior = self._problem, self._posterior
        if posterior.completions:
            return Filler(problem.cells, posterior.completions.cells, posterior.completion_weights)
        # Even if no fitted row had a gap, a new one may.
        has_none = np.zeros((1, 0), np.int64), np.ones(1)
        return Filler(problem.cells, *has_none) if problem.design.source.imputes else None

    def rows(self, exog: Any, vectors: dict[str, Any], unseen: str, **options: Any) -> NewRows:
        check_choice("unseen", unseen, UNSEEN)
        if not (
            check_boolean("random", options.get("random", True)) or self._problem.design.random
        ):
            raise ValueError(
                "random=False averages over random effects, but the formula has no term such as "
                "(1 | group). Remove it."
            )
        options["relations"] = () if exog is None else self.relations
        return NewRows(
            self._problem.design, exog, vectors, unseen=unseen, filler=self._filler, **options
        )

    def predictor(self, rows: NewRows, which: str = "mean") -> Predictor:
        coefficients = self._coefficients
        return Predictor(
            rows,
            ImputedRows(rows, self._posterior),
            self._problem.design.family,
            which,
            coefficients.linear,
            self._problem.known_dispersion or 1.0,
            self.observed_range,
            lambda: coefficients.for_linear if which == "linear" else coefficients.for_means,
            self._options,
        )

    def survival(self, exog: Any, times: Any, offset: Any, unseen: str) -> pd.DataFrame:
        raise ValueError(
            "predict_survival needs a fit of 'Surv(time, event) ~ ...' with family='cox'. For "
            "this family use predict()."
        )

    @cached_property
    def fitted(self) -> Array:
        return self.predictor(NewRows(self._problem.design, None, {}, filler=self._filler)).mean()

    @cached_property
    def without_groups(self) -> Array:
        """The fitted values that a model's coefficients alone are compared with."""
        design = self._problem.design
        if not design.random:
            return self.fitted
        return design.family.link.mean(
            self._posterior.mean @ design.with_intercept(design.X) + design.offset
        )

    @cached_property
    def expected(self) -> Array:
        """The mean of each fitted row's response."""
        return self.fitted

    @property
    def residuals(self) -> Array:
        return self._problem.design.response.y - self.expected

    @property
    def pearson(self) -> Array:
        design = self._problem.design
        precision = design.response.weights / design.source.vectors.get("freq_weights", 1)
        variance = design.family.variance(self.expected, self._coefficients.dispersion)
        return self.residuals * np.sqrt(precision / np.maximum(variance, 1e-300))

    def plotted_residuals(self) -> tuple[str, Array]:
        has_scale = self._problem.design.family.has_scale
        label = "Standardised residual" if has_scale else "Pearson residual"
        return label, self.pearson / math.sqrt(self._coefficients.scale)


class SurvivalPredictions(MeanPredictions):
    """For a family that predicts relative hazards, and survival curves."""

    def _observed_linear(self) -> Array:
        design, mean = self._problem.design, self._posterior.mean
        return mean @ design.X - mean @ design.reference

    def _curves(self) -> Curves:
        return Curves(self._coefficients.stored, self._filler, self._options)

    def survival(self, exog: Any, times: Any, offset: Any, unseen: str) -> pd.DataFrame:
        rows = self.rows(exog, {"offset": offset}, unseen, stratified=True)
        return self._curves().survival(rows, times)

    @cached_property
    def expected(self) -> Array:
        """The mean of an event indicator is the row's cumulative hazard."""
        return self._curves().cumulative_hazards()

    def plotted_residuals(self) -> tuple[str, Array]:
        # An early event has next to no variance, so its Pearson residual would be huge.
        return "Martingale residual", self.residuals


#: For a family's `Predictions.kind`.
KINDS = {"mean": MeanPredictions, "survival": SurvivalPredictions}
