"""What the ordinal and multinomial families share: a response that is one of several classes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import listing
from .base import Family, Predictions
from .response import Left, Observed, Response, are_whole
from .small_samples import CASES_PER_COLUMN, LEAST_LIMIT

_MAX_CLASSES = 200  # More are a measurement or an identifier, and would take hours to fit.


class ClassFamily(Family):
    """`Response.y` has each row's place among `Response.classes`."""

    predictions = Predictions(kind="classes", label="Fitted probability")
    statsmodels_predictions = ("predict",)
    classifies = has_classes = True

    def read(self, left: Left) -> Response:
        part = left.parts[0]
        if len(left.parts) > 1 or part.values[0].size > 1:
            raise ValueError(
                f"The {self.name} response must be one column that holds each row's class; got "
                f"{left.name!r}. For a table of counts, give each class its own row (DataFrame."
                "melt does that), and pass the counts as freq_weights."
            )
        if "var_weights" in left.vectors:
            raise ValueError(
                f"The {self.name} family has no dispersion for var_weights to divide. For rows "
                "that stand for several observations, use freq_weights."
            )
        values = part.values.ravel()
        if left.fitted is not None and left.fitted.classes is not None:
            classes = left.fitted.classes
            if part.levels is None:  # A class that was not fitted is NaN.
                found = pd.Index(classes).get_indexer(values)
                values = np.where(found < 0, np.nan, found)
        elif part.levels is None:
            remedy = "Make classes with cut(y, ..., ordered_result=TRUE), or use 'gaussian'"
            left.refuse(values % 1 != 0, values, "numbers that are not whole", self.name, remedy)
            distinct, values = np.unique(values, return_inverse=True)
            classes = tuple(map(int, distinct))
        else:
            self._check_levels(part, classes := part.levels)
        if len(classes) > _MAX_CLASSES:
            raise ValueError(
                f"The response {left.name!r} has {len(classes):,} classes ({listing(classes, 3)}), "
                f"past the limit of {_MAX_CLASSES}. Merge some, or use a family such as 'gaussian'."
            )
        return replace(left.plain(values.astype(float)), classes=classes)

    def _check_levels(self, part: Observed, levels: tuple[Any, ...]) -> None:
        pass

    def is_constant(self, y: Array, offset: Array) -> bool:
        return bool(np.ptp(y) == 0)

    def size_limit(self, response: Response, null: bool) -> tuple[float, str]:
        if null:
            return super().size_limit(response, null)
        rarer = response.nobs - response.class_counts.max()
        return max(
            LEAST_LIMIT * self.coefficients(response).per_column, rarer / CASES_PER_COLUMN
        ), (
            "one for every five cases outside the largest class, as larger models can fit pure "
            "noise perfectly; max_terms replaces this limit"
        )

    def variance(self, mean: Array, dispersion: float) -> Array:
        """It does not follow from the mean, and only the test for undeclared groups asks."""
        return np.ones_like(mean)

    def _repeated(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array]
    ) -> tuple[pd.Series, pd.DataFrame, Array]:
        """Give statsmodels' `endog` and `exog`, and their rows among ours."""
        assert response.classes is not None
        if not are_whole(response.counts):
            raise ValueError(
                f"statsmodels' {self.statsmodels_name} takes no weights, and only whole "
                "freq_weights can be expanded for it. Use this submodel's params and conf_int()."
            )
        rows = np.arange(len(exog)).repeat(np.rint(response.counts).astype(np.int64))
        classes = pd.Categorical.from_codes(response.y[rows].astype(int), response.classes, True)
        return pd.Series(classes, exog.index[rows], name=response.name), exog.iloc[rows], rows
