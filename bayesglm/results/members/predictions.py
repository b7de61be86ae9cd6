"""What the results say of rows: predictions, their scores, effects and residuals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...design.data.arrays import is_labelled, with_response
from ...design.formula.syntax import columns_of
from ..analysis import Analysis
from ..effects import MarginalEffects, marginal_effects
from ..prediction import PredictionResults, Predictor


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
    ) -> pd.Series:
        """Predict by the posterior mean, over models and coefficients.

        On the linear scale that is the design times `params`. The mean of an inverse link comes
        from the sample, and allows for the skew of the posterior. There is a warning for a mean
        far outside the responses that were fitted. In Cox's model the mean is the hazard relative
        to the average fitted row, and is averaged as a log.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict; by default those that were fitted.
        transform : bool, default True
            If False, `exog` is already the design, with the columns of `params`.
        which : {"mean", "linear"}, default "mean"
            The scale. The linear predictor includes any offset and log exposure.
        offset, exposure : str, Series or array_like, optional
            Taken from `exog` if the fit named a column, and required if it was given values.
        unseen : {"raise", "nan", "commonest"}, default "raise"
            For a row with a level that no fitted row has: an error, NaN, or, with a warning, the
            prediction at that factor's commonest level.

        Returns
        -------
        Series
            On the index of `exog`, with NaN where a row has a missing value.
        """
        vectors = {"offset": offset, "exposure": exposure}
        predictor = self._predictor(exog, which, transform, vectors, unseen)
        return pd.Series(predictor.mean(), predictor.rows.index)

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
    ) -> PredictionResults:
        """Predict with standard deviations and intervals, which come from the sample.

        Parameters
        ----------
        exog, transform, which, offset, exposure, unseen
            As for `predict`.
        weights : str, Series or array_like, optional
            The ``var_weights`` of new observations, for their intervals. By default the column
            that the fit named, if `exog` has it, and otherwise 1.
        row_labels : list, optional
            Replaces the index.

        Returns
        -------
        PredictionResults
            Call its ``summary_frame()``.
        """
        vectors = {"offset": offset, "exposure": exposure, "var_weights": weights}
        predictor = self._predictor(exog, which, transform, vectors, unseen)
        if weights is not None and not predictor.has_observations:
            raise ValueError(
                "weights affect only intervals for new observations, which need a distribution of "
                "counts or amounts, and which='mean'. Remove them."
            )
        return PredictionResults(predictor, row_labels)

    def _predictor(
        self, exog: Any, which: str, transform: bool, vectors: dict[str, Any], unseen: str
    ) -> Predictor:
        if isinstance(transform, str) or np.ndim(transform):
            raise TypeError(
                f"The second argument is transform, which is True or False; got {transform!r}. "
                "For the scale of the link pass which='linear', and give an offset by keyword."
            )
        options = {"transform": transform, "relative": which != "linear"}
        return self._analysis.predictions.predictor(
            self._analysis.predictions.rows(exog, vectors, unseen, **options), which
        )

    def log_score(
        self,
        data: Any,
        endog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        unseen: str = "raise",
    ) -> pd.Series:
        """Give each row's log predictive density, averaged over models and coefficients.

        Higher is better. It is the density of the response as the formula has it, so of
        ``log(y)`` for ``log(y) ~ ...``, and the probability of a count. Cox's model and the
        quasi-likelihoods have none. From the sample.

        Parameters
        ----------
        data : DataFrame
            The rows, with their response. Rows that were fitted score too well.
        endog : array_like, optional
            The response, for a model made from arrays. `data` is then like its ``exog``.
        offset, exposure, unseen
            As for `predict`.
        weights : str, Series or array_like, optional
            The rows' ``var_weights``, such as binomial trials. Taken from `data` if the fit named
            a column, and required if it was given values.

        Returns
        -------
        Series
            On the index of `data`, with NaN where a row has a missing value or no weight. Each is
            for one observation, whatever the row's ``freq_weights``.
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
                    "The model was fitted with var_weights= given by value, so these rows need "
                    "theirs too. Pass weights=."
                )
        vectors = {"offset": offset, "exposure": exposure, "var_weights": weights}
        rows = self._analysis.predictions.rows(data, vectors, unseen, left=left)
        return pd.Series(
            self._analysis.predictions.predictor(rows).log_score(), rows.index, name="log_score"
        )

    def get_margeff(
        self,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        unseen: str = "raise",
    ) -> MarginalEffects:
        """Give each variable's effect on the mean response, averaged over some rows.

        For a number that is the slope, through every transform and interaction that it is in. For
        a factor it is the change from the reference to each other level. Offsets stay fixed. Where
        a model lacks the variable the effect is 0, so the intervals carry the doubt about that.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows. By default, those that were fitted.
        offset, exposure, unseen
            As for `predict`.
        weights : str, Series or array_like, optional
            How much each row counts in the average, such as its frequency or number of trials. By
            default the rows of `exog` count equally, and fitted rows by their observations.

        Returns
        -------
        MarginalEffects
            Call its ``summary_frame()``. Outside the Gaussian family it rests on 2,000 to 40,000
            draws from the sample, which are the same on every call.
        """
        if (family := self._analysis.family).predictions.is_relative:
            raise ValueError(
                f"The {family.name} family has no mean response, so no marginal effects on it. "
                + family.predictions.instead_of_mean
            )
        vectors = {"offset": offset, "exposure": exposure, "weights": weights}
        rows = self._analysis.predictions.rows(exog, vectors, unseen)
        return marginal_effects(self._analysis, rows)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Give the probability of no event by some times, in Cox's model.

        Each model of the sample gives a curve at its own mean coefficients, with Efron's rule for
        tied times as in R's ``survfit``, and those curves are averaged.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict, with their strata; by default those that were fitted.
        times : float or array_like, optional
            By default, the times of the events. There is a warning past the longest follow-up.
        offset, unseen
            As for `predict`. Under ``"nan"``, a new stratum gives NaN too.

        Returns
        -------
        DataFrame
            On the index of `exog`, with a column for each time. Plot its transpose.
        """
        return self._analysis.predictions.survival(exog, times, offset, unseen)

    def _on_rows(self, values: Any) -> pd.Series:
        return pd.Series(values, self._analysis.design.source.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the rows used."""
        return self._on_rows(self._analysis.predictions.fitted)

    @property
    def resid_response(self) -> pd.Series:
        """The response less `fittedvalues`. A grouped binomial response is a proportion.

        In Cox's model these are martingale residuals: each event, less its cumulative hazard.
        """
        return self._on_rows(self._analysis.predictions.residuals)

    @property
    def resid(self) -> pd.Series:
        """The same as `resid_response`, as in statsmodels."""
        return self.resid_response

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over the root of the variance function. As in a statsmodels GLM, unscaled."""
        return self._on_rows(self._analysis.predictions.pearson)
