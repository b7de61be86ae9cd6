"""The multinomial logit, for classes that have no order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .base import Maximum, Parameters
from .classes import ClassFamily
from .coefficients import ClassCoefficients
from .links import LOGIT
from .response import Response


class MultinomialCoefficients(ClassCoefficients):
    """A column has a coefficient for each class but the first: its log odds against that one."""

    def __init__(self, classes: Sequence[Any], counts: Array) -> None:
        super().__init__(classes, counts)
        self.per_column = len(classes) - 1

    def names(self, columns: Sequence[str]) -> list[str]:
        return [f"{column} ({label})" for column in columns for label in self.classes[1:]]

    def reported(self, columns: Sequence[str]) -> tuple[Array, pd.Index]:
        places = np.arange(self.count(len(columns))).reshape(len(columns), -1).T.ravel()
        return places, pd.MultiIndex.from_product([self.classes[1:], columns])

    def labelled(self, values: Array, columns: Sequence[str]) -> pd.DataFrame:
        return pd.DataFrame(values.reshape(len(columns), -1), columns, self.classes[1:], copy=True)

    def linear(self, beta: Array, X: Array) -> Array:
        by_class = beta.reshape(len(beta), len(X), self.per_column).swapaxes(1, 2)
        return (by_class.reshape(-1, len(X)) @ X).reshape(len(beta), self.per_column, X.shape[1])

    @property
    def linear_labels(self) -> pd.Index:
        return self.classes[1:]

    def predictors(self, beta: Array, X: Array) -> Array:
        return self.linear(beta, X)

    def probabilities(self, predictors: Array, sd: Array | None = None) -> Array:
        odds = np.concatenate([np.zeros_like(predictors[:, :1]), predictors], axis=1)
        odds -= odds.max(axis=1, keepdims=True)
        np.exp(odds, out=odds)
        return np.divide(odds, odds.sum(axis=1, keepdims=True), out=odds)

    def observed(self, beta: Array, X: Array, offset: Array, y: Array) -> Array:
        return self.linear(beta, X)

    def log_likelihood(self, observed: Array, y: Array) -> Array:
        top = observed.max(axis=1, initial=0)
        total = np.exp(observed - top[:, None]).sum(axis=1) + np.exp(-top)
        return observed[:, y - 1, np.arange(len(y))] * (y > 0) - top - np.log(total)

    def expansion(self, observed: Array, y: Array) -> tuple[Array, Callable[[Array], Array]]:
        p = self.probabilities(observed)[:, 1:]

        def times_information(change: Array) -> Array:
            return p * (change - (p * change).sum(axis=1, keepdims=True))

        return (y == np.arange(1, len(self.classes))[:, None]) - p, times_information


class Multinomial(ClassFamily):
    name, statsmodels_name = "multinomial", "MNLogit"
    likelihoods = {LOGIT: None}
    parameters = Parameters(
        needs_intercept=True,
        without_offset="it would have to be the same for every class against the first",
        note="Each coefficient is a log odds ratio, for its class against the reference class.",
    )
    without_random_effects = (
        "each class would need its own, which is not supported. For ordered classes use "
        "family='ordinal', and otherwise compare two classes at a time with family='binomial'"
    )

    def fitter(self, scale: float | None) -> str:
        return "multinomial"

    def coefficients(self, response: Response) -> MultinomialCoefficients:
        assert response.classes is not None
        return MultinomialCoefficients(response.classes, response.class_counts)

    def without_imputation(self, response: Response) -> str:
        return "it has not been built for several linear predictors"

    def about_response(self, response: Response) -> dict[str, str]:
        assert response.classes is not None
        return {"Classes": str(len(response.classes)), "Reference class": str(response.classes[0])}

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        from statsmodels.discrete.discrete_model import MNLogit  # Slow to import.

        model = MNLogit(*self._repeated(response, exog, vectors)[:2])
        if maximum.params is None:  # Newton's method would fail on a singular information.
            return model.fit(method="bfgs", maxiter=1000, disp=False)
        return model.fit(maximum.params.reshape(exog.shape[1], -1).ravel("F"), disp=False)
