"""The results' methods for predictions, log scores, marginal effects and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ...design.data.arrays import is_labelled, with_response
from ...design.formula.syntax import columns_of
from ..analysis import Analysis
from ..classes.predictor import ClassPredictor
from ..effects import MarginalEffects, effects_at
from ..prediction import PredictionResults, Predictor
from ..tabulated import TabulatedPredictions


class PredictionMembers:
    _analysis: Analysis

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        unseen: str = "raise",
        random: bool = True,
    ) -> Any:
        """Predict the response by its posterior mean, averaged over models and coefficients.

        The linear predictor is the design matrix times `params`. Under a nonlinear link the mean is
        approximated from the stored models, allowing for the skew of the posterior. A prediction
        far outside the observed responses gives a warning. Cox's model predicts the hazard relative
        to the average fitted row, and averages it on the log scale; likewise the odds in
        conditional logistic regression. Ordinal and multinomial models predict each class's
        probability, from a few thousand posterior draws that are the same on every call.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict; by default those that were fitted.
        transform : bool, default True
            If False, `exog` is already the design matrix, with the columns of `params`.
        which : {"mean", "linear"}, default "mean"
            The mean response, or the linear predictor including any offset and log exposure.
        offset, exposure : str, Series or array_like, optional
            Read from `exog` if the fit named a column. Required if the fit was given an array.
        unseen : {"raise", "nan", "commonest"}, default "raise"
            What to do with a factor level that was not in the fitted data: raise an error, predict
            NaN, or warn and predict at the factor's most common level.
        random : bool, default True
            With random effects, whether a row in a fitted group takes that group's effects. A row
            in a new group is averaged over the population of groups. If False, every row is, and
            `exog` need not name the groups.

        Returns
        -------
        Series or DataFrame
            On the index of `exog`, with NaN where a row has a missing value. Probabilities of
            classes have a column for each class.
        """
        vectors = {"offset": offset, "exposure": exposure}
        return self._predictor(exog, which, transform, vectors, unseen, random).predicted()

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        row_labels: Any = None,
        unseen: str = "raise",
        random: bool = True,
    ) -> PredictionResults | TabulatedPredictions:
        """Predict with standard deviations and intervals, approximated from the stored models.

        For a row in a new group, they include the uncertainty about that group's effects. With
        ``random=False`` the mean is the population's, and only a new observation has that.

        Parameters
        ----------
        exog, transform, which, offset, exposure, unseen, random
            As for `predict`.
        weights : str, Series or array_like, optional
            The ``var_weights`` of new observations, for their intervals. By default the column
            that the fit named, if `exog` has it, and otherwise 1.
        row_labels : list, optional
            Labels for the predictions, in place of the index of `exog`.

        Returns
        -------
        PredictionResults or, for classes, TabulatedPredictions
            Call its ``summary_frame()``.
        """
        vectors = {"offset": offset, "exposure": exposure, "var_weights": weights}
        predictor = self._predictor(exog, which, transform, vectors, unseen, random)
        if weights is not None and not predictor.has_observations:
            raise ValueError(
                "weights affect only intervals for new observations, which need which='mean' and "
                "are not available for classes, Cox's model or a quasi-likelihood. Remove weights=."
            )
        return predictor.with_uncertainty(row_labels)

    def _predictor(
        self,
        exog: Any,
        which: str,
        transform: bool,
        vectors: dict[str, Any],
        unseen: str,
        random: bool,
    ) -> Predictor | ClassPredictor:
        if isinstance(transform, str) or np.ndim(transform):
            raise TypeError(
                f"The second argument is transform, which is True or False; got {transform!r}. "
                "For the linear predictor pass which='linear', and give an offset by keyword."
            )
        options = {"transform": transform, "relative": which != "linear", "random": random}
        predictions = self._analysis.predictions
        return predictions.predictor(predictions.rows(exog, vectors, unseen, **options), which)

    def log_score(
        self,
        data: Any,
        endog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        unseen: str = "raise",
        random: bool = True,
    ) -> pd.Series:
        """Give each row's log predictive density, averaged over models and coefficients.

        Higher is better. The density is that of the formula's left-hand side, such as ``log(y)``
        for ``log(y) ~ ...``; for a count it is a probability. It is approximated from the stored
        models, and is not defined for Cox's model or a quasi-likelihood.

        Parameters
        ----------
        data : DataFrame
            The rows, with their response. Scores of rows that were fitted are optimistic.
        endog : array_like, optional
            The response, for a model made from arrays. `data` then holds only the predictors.
        offset, exposure, unseen, random
            As for `predict`.
        weights : str, Series or array_like, optional
            The rows' ``var_weights``, such as binomial trials. Read from `data` if the fit named a
            column. Required if the fit was given an array.

        Returns
        -------
        Series
            On the index of `data`, with NaN where a row has a missing value or zero weight. Each
            score is for one observation, whatever the row's ``freq_weights``.
        """
        design = self._analysis.design
        if not design.family.has_density:
            raise ValueError(
                f"The {design.family.name} family gives no density for a row's response, so there "
                "is no log score. Compare predict() with the responses instead."
            )
        left = design.left.usable()
        if data is None:
            raise TypeError("log_score needs data: rows with their predictors and response.")
        if endog is not None or (design.source.array_columns and not is_labelled(data)):
            if endog is None or not design.source.array_columns:
                raise ValueError(
                    "A model made from arrays takes log_score(exog, endog), and one made from a "
                    "formula takes a frame that has the response."
                )
            names = columns_of(variable.expression.factor for variable in left)
            data = with_response(data, endog, design.source.array_columns, names)
        if weights is None and "var_weights" in design.source.vectors:
            if (weights := design.source.named.get("var_weights")) is None:
                raise ValueError(
                    "The model was fitted with an array of var_weights, so these rows need weights "
                    "too. Pass weights=."
                )
        vectors = {"offset": offset, "exposure": exposure, "var_weights": weights}
        rows = self._analysis.predictions.rows(data, vectors, unseen, left=left, random=random)
        scores = self._analysis.predictions.predictor(rows).log_score()
        return pd.Series(scores, rows.index, name="log_score")

    def get_margeff(
        self,
        exog: Any = None,
        *,
        at: Any = "overall",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        unseen: str = "raise",
        random: bool = True,
    ) -> MarginalEffects:
        """Compute each variable's average marginal effect on the mean, or on each class's chance.

        For a numeric variable this is the derivative, through every transform and interaction that
        uses it. For a factor it is the change from the reference to each other level. Offsets stay
        fixed. The effect is 0 in models without the variable, so the intervals include the
        uncertainty about its inclusion.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to average over; by default those that were fitted.
        at : {"overall", "mean", "median", "zero"} or dict, default "overall"
            Values to set in every row before averaging. The words set each numeric variable, and
            leave factors as they are. A dict names columns of the data. If it gives a list of
            values, the effects are computed at each.
        offset, exposure, unseen, random
            As for `predict`.
        weights : str, Series or array_like, optional
            How much each row counts in the average, such as its frequency or number of trials. By
            default the rows of `exog` count equally, and fitted rows by frequency or trials.

        Returns
        -------
        MarginalEffects
            Call its ``summary()`` or ``summary_frame()``. Under a nonlinear link it is computed
            from 2,000 to 40,000 draws from the stored models, which are the same on every call.
        """
        if (family := self._analysis.family).predictions.is_relative:
            raise ValueError(
                f"The {family.name} family has no mean response, so no marginal effects on it. "
                + family.predictions.instead_of_mean
            )
        vectors = {"offset": offset, "exposure": exposure, "weights": weights}
        if isinstance(exog, str):  # As in statsmodels, whose first argument is `at`.
            exog, at = None, exog
        return effects_at(self._analysis, exog, at, vectors, unseen, random)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Predict survival probabilities at given times, in Cox's model.

        The result is the average of the stored models' curves, each evaluated at that model's
        posterior mean coefficients, with Efron's method for ties as in R's ``survfit``.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict, with their strata; by default those that were fitted.
        times : float or array_like, optional
            By default the event times. A time beyond the longest follow-up gives a warning.
        offset, unseen
            As for `predict`. Under ``"nan"``, a new stratum gives NaN too.

        Returns
        -------
        DataFrame
            On the index of `exog`, with a column for each time. Its transpose plots as curves.
        """
        return self.get_survival(exog, times, offset=offset, unseen=unseen).predicted_mean

    def get_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None, unseen: str = "raise"
    ) -> TabulatedPredictions:
        """Predict survival curves with standard deviations and pointwise intervals, in Cox's model.

        They allow for the uncertainty about the model, its coefficients and the baseline hazard.

        Parameters
        ----------
        exog, times, offset, unseen
            As for `predict_survival`, whose result is the ``mean`` here.

        Returns
        -------
        TabulatedPredictions
            Call its ``summary_frame()``, which has a row for each row of `exog` at each time.
        """
        curves = self._analysis.survival
        return curves.survival(curves.survival_rows(exog, offset, unseen), times)

    def _on_rows(self, values: Array) -> Any:
        design = self._analysis.design
        if values.ndim == 1:
            return pd.Series(values, design.source.index, copy=True)
        return pd.DataFrame(values, design.source.index, design.response.classes, copy=True)

    @property
    def fittedvalues(self) -> Any:
        """The result of `predict` for the rows that were fitted."""
        return self._on_rows(self._analysis.predictions.fitted)

    @property
    def resid_response(self) -> Any:
        """The response minus `fittedvalues`. A grouped binomial response is a proportion.

        In Cox's model these are martingale residuals: event indicator minus cumulative hazard. In
        matched sets they are from the chance of being a case, given the set's number of cases. For
        classes there is a column for each: its indicator minus its probability.
        """
        return self._on_rows(self._analysis.predictions.residuals)

    @property
    def resid(self) -> Any:
        """The same as `resid_response`, as in statsmodels."""
        return self.resid_response

    @property
    def resid_pearson(self) -> Any:
        """Pearson residuals. As in a statsmodels GLM, they are not divided by ``sqrt(scale)``."""
        return self._on_rows(self._analysis.predictions.pearson)
