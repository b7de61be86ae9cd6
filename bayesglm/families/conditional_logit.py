"""Conditional logistic regression, for matched sets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import Notice
from .base import Family, Maximum, Parameters, Predictions
from .binomial import Binomial
from .links import LOG_ODDS, LOGIT
from .response import Left, Response, are_whole
from .small_samples import about_small_groups, limit_for_events


def set_counts(response: Response) -> Array:
    """Give each set's cases and controls, as (2, sets), or zeros if it lacks either."""
    assert response.stratum is not None
    sides = response.weights * np.array([response.y, 1 - response.y])
    counts = np.rint([np.bincount(response.stratum, side) for side in sides]).astype(np.int64)
    return counts * counts.all(axis=0)


def individuals(response: Response) -> tuple[Array, Array]:
    """Give the row of each case and control in the sets that have both, and mark the cases."""
    counts = np.rint(response.weights * np.array([response.y, 1 - response.y])).astype(np.int64)
    counts *= set_counts(response)[0, response.stratum] > 0
    places = np.arange(counts.size).repeat(counts.ravel())
    return places % len(response.y), places < len(response.y)


class ConditionalLogit(Family):
    """The likelihood of which members of each set are its cases, given how many are."""

    name, statsmodels_name = "conditional-logit", "ConditionalLogit"
    statsmodels_predictions = ()
    likelihoods = {LOG_ODDS: None}
    without_random_effects = (
        "its likelihood already conditions on the sets. Make another grouping a term, or in place "
        "of strata(set) write (1 | set)"
    )
    parameters = Parameters(
        replace_intercept=True,
        differ_by_stratum=True,
        needs_strata=True,
        note="The coefficients are log odds ratios within the matched sets.",
    )
    predictions = Predictions(
        kind="matched",
        label="Relative odds",
        observed="relative odds",
        is_relative=True,
        instead_of_mean="For odds ratios use summary_frame(eform=True).",
    )
    sample_size_name = "Cases in mixed sets"

    @property
    def title(self) -> str:
        return "conditional logistic"

    def fitter(self, scale: float | None) -> str:
        return "matched"

    def read(self, left: Left) -> Response:
        response = Binomial(LOGIT).read(left)
        if not (are_whole(response.weights) and are_whole(response.weights * response.y)):
            raise ValueError(
                "The conditional likelihood counts the ways to choose each set's cases, so the "
                f"response {left.name!r} and its weights must give whole numbers of cases and "
                "controls. Remove weights that are not counts."
            )
        return response

    def sample_size(self, response: Response) -> float:
        return float(set_counts(response)[0].sum())

    def size_limit(self, response: Response, null: bool) -> tuple[float, str]:
        return limit_for_events(set_counts(response).min(axis=0).sum(), "cases", null)

    def without_imputation(self, response: Response) -> str:
        return "an imputed value would change the likelihood of every row in its set"

    def about_base(self, response: Response, columns: int) -> list[Notice]:
        remedy = "Put such a grouping in strata(), which needs no coefficients"
        return about_small_groups(self.sample_size(response), "cases", columns, remedy)

    def about_strata(self, response: Response) -> list[Notice]:
        if not (count := np.count_nonzero((cases := set_counts(response)[0]) == 0)):
            return []
        text = (
            f"{count:,} of the {len(cases):,} sets have only cases or only controls, and so say "
            "nothing about the coefficients."
        )
        return [Notice(text)]

    def is_constant(self, y: Array, offset: Array) -> bool:
        return Binomial(LOGIT).is_constant(y, 0 * offset)

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        from statsmodels.discrete import conditional_models  # Slow to import.

        rows, is_case = individuals(response)
        offset = {"offset": vectors["offset"][rows]} if "offset" in vectors else {}
        endog = pd.Series(1 * is_case, exog.index[rows], name=response.name)
        model = conditional_models.ConditionalLogit(
            endog, exog.iloc[rows], groups=vectors["strata"][rows], **offset
        )
        return model.fit(maximum.params, disp=False)
