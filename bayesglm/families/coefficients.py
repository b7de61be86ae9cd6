"""How a family's coefficients map to the design's columns, and what a user sees of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._compile import Array


class Combinations(NamedTuple):
    """Some labelled values, each a constant plus a linear combination of the coefficients."""

    labels: list[str]
    constant: Array  # (values,)
    weights: Array  # (coefficients, values)


class Coefficients:
    """Each column in turn has `per_column` coefficients, and `extra` ones come last.

    Here, as in most families, each column has one. "Columns" includes any intercept, as the first.
    """

    per_column, extra = 1, 0
    shows_intercept = True  # Otherwise the intercept is reported only through `thresholds`.

    def count(self, columns: int) -> int:
        return columns * self.per_column + self.extra

    def places(self, columns: Array) -> Array:
        """Give the places of some columns' coefficients."""
        return (columns[:, None] * self.per_column + np.arange(self.per_column)).ravel()

    def names(self, columns: Sequence[str]) -> list[str]:
        """Name every coefficient."""
        return list(columns)

    def reported(self, columns: Sequence[str]) -> tuple[Array, pd.Index]:
        """Give the places and labels of the coefficients in a user's tables."""
        return np.arange(len(columns)), pd.Index(columns)

    def labelled(self, values: Array, columns: Sequence[str]) -> Any:
        """Arrange a value for each coefficient as `params` is arranged."""
        places, index = self.reported(columns)
        return pd.Series(values[places], index)

    def thresholds(self, columns: int) -> Combinations | None:
        return None

    def mean(self, link_mean: Callable[[Array], Array], beta: Array, X: Array, rest: Any) -> Array:
        """Give the mean of `Response.y`. X is (columns, rows), and `rest` is added to X'beta."""
        return link_mean(beta @ X + rest)


class ClassCoefficients(Coefficients):
    """The coefficients of a response that is one of K classes, and the probabilities they give.

    Arrays have a first axis for d draws of the coefficients, and a last for n rows. `beta` is
    (d, coefficients), and X is (columns, n). Both may leave out columns whose coefficients are 0.
    `y` has each row's class, counted from 0.
    """

    def __init__(self, classes: Sequence[Any], counts: Array) -> None:
        self.classes, self.shares = (
            pd.Index(list(classes), tupleize_cols=False),
            counts / counts.sum(),
        )

    def linear(self, beta: Array, X: Array) -> Array:
        """Give the linear predictors that a user sees, as (d, any, n). It is linear in both."""
        raise NotImplementedError

    @property
    def linear_labels(self) -> pd.Index | None:
        """The labels of those predictors, unless there is only one."""
        return None

    def predictors(self, beta: Array, X: Array) -> Array:
        """Give the (d, K - 1, n) values on which the probabilities depend."""
        raise NotImplementedError

    def probabilities(self, predictors: Array, sd: Array | None = None) -> Array:
        """Give (d, K, n). With `sd`, average over a normal effect that all the predictors share."""
        raise NotImplementedError

    def observed(self, beta: Array, X: Array, offset: Array, y: Array) -> Array:
        """Give the (d, any, n) values on which the likelihood depends. It is affine in `beta`."""
        raise NotImplementedError

    def log_likelihood(self, observed: Array, y: Array) -> Array:
        """Give each row's, as (d, n), or NaN where the coefficients are impossible."""
        raise NotImplementedError

    def expansion(self, observed: Array, y: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Give each row's score in `observed`, and a function to multiply by its information."""
        raise NotImplementedError

    def mean(self, link_mean: Callable[[Array], Array], beta: Array, X: Array, rest: Any) -> Array:
        (probabilities,) = self.probabilities(self.predictors(beta[None], X) + rest)
        return np.arange(len(self.classes)) @ probabilities
