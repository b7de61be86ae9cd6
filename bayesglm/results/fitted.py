"""Predictions and residuals, with a class for each kind of prediction that a family makes."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._compile import Array
from .._messages import check_boolean, check_choice
from ..design.imputation.filling import Filler
from ..design.newdata.estimable import Relations, near_relations, relations_among
from ..design.newdata.new_rows import UNSEEN, Chunk, NewRows
from ..families.coefficients import ClassCoefficients
from ..fitting.contrasts.matched import MatchedSets
from ..numerics.mixtures import thinned
from ..posterior import Posterior
from ..problem import Problem
from ..search.run import Options
from .classes.draws import ClassDraws
from .classes.predictor import ClassPredictor
from .coefficients import CoefficientPosterior
from .imputed_rows import ImputedRows
from .prediction import Predictor, split
from .survival import Curves
from .tabulated import TabulatedPredictions

_NEGLIGIBLE_PROBABILITY = 1e-6  # A less probable term changes no printed prediction.
_SURELY_DRAWN = 0.01  # A term this probable counts even with no variance, as when it is aliased.
_VAGUE_EFFECT = 10.0  # Limit on (a column's range times its coefficient's sd) / (response's range).
_MATCHED_COMPONENTS = 256  # So many stand for the posterior, in the residuals of matched sets.

#: From (coefficients, combinations) to their means and sds in some models: (combinations, models).
Projection = Callable[[Array], tuple[Array, Array]]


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
        varying = np.append(0, np.cumsum(self._column_variances > 0))
        possible = self._inclusion > _NEGLIGIBLE_PROBABILITY
        likely = self._inclusion > _SURELY_DRAWN
        terms = np.flatnonzero(possible & (likely | (np.diff(varying[design.starts]) > 0))).tolist()
        exact = relations_among(design, terms, bool(regression.aliased), regression.tolerance)
        return [*exact, *near_relations(design, self._vague_columns()[: design.rows // 2])]

    @property
    def _column_variances(self) -> Array:
        """For each row of the design's X, the largest variance among its coefficients."""
        design = self._problem.design
        variances = self._posterior.variance[design.coefficient_terms >= 0]
        return variances.reshape(-1, design.coefficients.per_column).max(axis=1)

    def _vague_columns(self) -> Array:
        """List the columns whose effects are so large that they must cancel, the largest first."""
        design, variance = self._problem.design, self._column_variances
        varying = np.flatnonzero(variance > 0)
        effect = np.sqrt(variance[varying]) * np.ptp(design.X, axis=1)[varying]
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

    def predictor(self, rows: NewRows, which: str = "mean") -> Predictor | ClassPredictor:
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

    @cached_property
    def fitted(self) -> Array:
        return self.predictor(NewRows(self._problem.design, None, {}, filler=self._filler)).mean()

    def at_mean(self, count: int) -> Iterator[Array]:
        """Give the fitted values at the mean coefficients, for each of `count` completions."""
        for rows in NewRows(self._problem.design, None, {}, filler=self._filler).variants(count):
            yield np.concatenate([self._at_mean(chunk) for chunk in rows.chunks()])

    def _at_mean(self, chunk: Chunk) -> Array:
        return self._problem.design.family.link.mean(self._coefficients.linear(chunk))

    def fitted_at_null(self) -> Array:
        """Give the fitted values of the model that has no terms."""
        design = self._problem.design
        return design.family.link.mean(
            self._problem.regression.null_estimates.sum() + design.offset
        )

    @property
    def class_draws(self) -> ClassDraws | None:
        return None

    def distances(self, project: Projection, count: int) -> Array:
        """Give the weighted sums of squares between some models' fitted values and the averaged."""
        design, total, target = self._problem.design, np.zeros(count), self.fitted
        link = design.family.link
        if design.random:  # The models' coefficients alone are compared.
            target = link.mean(
                self._posterior.mean @ design.with_intercept(design.X) + design.offset
            )
        for chunk in split(NewRows(design, None, {}).chunks(), count):
            (loc, sd), offset = project(chunk.X), chunk.offset[:, None]
            sd = link.trusted_sd(loc + offset, sd, self.observed_range[1] + offset)
            gap = link.moments(loc + offset, sd, False)[0] - target[chunk.positions, None]
            total += design.response.weights[chunk.positions] @ gap**2
        return total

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


class _RelativePredictions(MeanPredictions):
    """For a family that predicts relative to the average fitted row."""

    def _observed_linear(self) -> Array:
        design, mean = self._problem.design, self._posterior.mean
        return mean @ design.X - mean @ design.reference


class MatchedPredictions(_RelativePredictions):
    @cached_property
    def expected(self) -> Array:
        """Each row's chance of being a case, at each model's mean coefficients."""
        design, mixture = self._problem.design, self._coefficients.mixture
        sets, (chosen, weights) = MatchedSets(design), thinned(mixture.weights, _MATCHED_COMPONENTS)
        parts = split(NewRows(design, None, {}).chunks(), len(mixture.weights))
        eta = np.vstack([mixture.project(part.X)[0][:, chosen] for part in parts]).T + design.offset
        return weights @ np.array([sets.probabilities(each) for each in eta])


class SurvivalPredictions(_RelativePredictions):
    def _curves(self) -> Curves:
        return Curves(self._coefficients.stored, self._filler, self._options)

    def survival_rows(self, exog: Any, offset: Any, unseen: str) -> NewRows:
        return self.rows(exog, {"offset": offset}, unseen, stratified=True)

    def survival(self, rows: NewRows, times: Any) -> TabulatedPredictions:
        mean = (curves := self._curves()).survival(rows, times)
        return TabulatedPredictions(mean, partial(curves.draws, rows, mean.columns))

    def followed_until(self, rows: NewRows) -> Array:
        return self._curves().followed_until(rows)

    @cached_property
    def expected(self) -> Array:
        """The mean of an event indicator is the row's cumulative hazard."""
        return self._curves().cumulative_hazards()

    def plotted_residuals(self) -> tuple[str, Array]:
        # An early event has next to no variance, so its Pearson residual would be huge.
        return "Martingale residual", self.residuals


class ClassPredictions(MeanPredictions):
    """For a family that predicts classes. Its fitted values and residuals are (rows, classes)."""

    @property
    def _model(self) -> ClassCoefficients:
        model = self._problem.design.coefficients
        assert isinstance(model, ClassCoefficients)
        return model

    @cached_property
    def class_draws(self) -> ClassDraws:
        return ClassDraws.of(self._problem.design, self._coefficients, self._posterior.variance)

    def _rest(self, chunk: Chunk) -> Array:
        """Give the offset, plus the posterior mean of any random effects."""
        nothing = np.zeros((len(self._posterior.mean), len(chunk.positions)))
        return self._coefficients.linear(chunk._replace(X=nothing))

    def _linear(self, chunk: Chunk) -> Array:
        return self._model.linear(self._posterior.mean[None], chunk.X)[0] + self._rest(chunk)

    def _at_mean(self, chunk: Chunk) -> Array:
        predictors = self._model.predictors(self._posterior.mean[None], chunk.X)
        return self._model.probabilities(predictors + self._rest(chunk))[0].T

    def fitted_at_null(self) -> Array:
        design, null = self._problem.design, self._problem.regression.null_estimates
        predictors = self._model.predictors(null[None], np.ones((1, design.rows)))
        return self._model.probabilities(predictors + design.offset)[0].T

    def predictor(self, rows: NewRows, which: str = "mean") -> ClassPredictor:
        return ClassPredictor(
            rows, self._model, which, self._linear, lambda: self.class_draws, self._options
        )

    def distances(self, project: Projection, count: int) -> Array:
        """Compare the probabilities at each model's mean coefficients, and at their average."""
        design, model, total = self._problem.design, self._model, np.zeros(count)
        columns = np.flatnonzero(np.append(True, self._column_variances > 0))
        used = np.append(model.places(columns), np.arange(-model.extra, 0))
        selector = np.zeros((len(self._posterior.mean), len(used)))
        selector[used, np.arange(len(used))] = 1
        beta = np.vstack([self._posterior.mean[used], project(selector)[0].T])
        for chunk in split(NewRows(design, None, {}).chunks(), count * len(model.classes)):
            each = model.probabilities(model.predictors(beta, chunk.X[columns]) + chunk.offset)
            total += ((each[1:] - each[0]) ** 2).sum(axis=1) @ design.response.weights[
                chunk.positions
            ]
        return total

    @property
    def residuals(self) -> Array:
        is_observed = self._problem.design.response.y[:, None] == np.arange(self.fitted.shape[1])
        return is_observed - self.fitted

    @property
    def pearson(self) -> Array:
        return self.residuals / np.sqrt(np.maximum(self.fitted * (1 - self.fitted), 1e-300))


#: For a family's `Predictions.kind`.
KINDS = {
    "mean": MeanPredictions,
    "survival": SurvivalPredictions,
    "matched": MatchedPredictions,
    "classes": ClassPredictions,
}
