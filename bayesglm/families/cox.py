"""Cox's proportional hazards, for times that are censored on the right, and may start late."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array
from .._messages import Notice, listing
from ..numerics.rounding import with_ties_restored
from .base import Family, Maximum, Parameters, Predictions
from .links import LOG_RATIO
from .response import Left, Response, are_whole
from .small_samples import about_small_groups, limit_for_events

#: A column such as CNSR or is_censored, standing alone in the place of the event.
_CENSORING = re.compile(
    r"(?:, |event=|\+ )((?:\w*[_.])?(?:cnsr|cens(?:or(?:ed|ing)?)?)(?:[_.\d][\w.]*)?)(?:[,)]|$)",
    re.IGNORECASE,
)


class Cox(Family):
    """Its response marks the events, whose mean is a row's cumulative hazard."""

    name, statsmodels_name = "cox", "PHReg"
    statsmodels_predictions = ("predict",)
    without_random_effects = (
        "its partial likelihood is not a sum over groups, so there are no frailty models. For "
        "terms that vary within groups, strata(group) gives each group its own baseline hazard"
    )
    likelihoods = {LOG_RATIO: None}
    parameters = Parameters(
        replace_intercept=True,
        differ_by_stratum=True,
        note="The coefficients are log hazard ratios.",
    )
    predictions = Predictions(
        kind="survival",
        label="Relative hazard",
        observed="relative hazards",
        is_relative=True,
        instead_of_mean="For hazard ratios use summary_frame(eform=True), and for risks "
        "predict_survival().",
    )
    reads_times, sample_size_name = True, "Events"

    @property
    def title(self) -> str:
        return "cox (Efron's ties)"

    def fitter(self, scale: float | None) -> str:
        return "cox"

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        """Give it up to a constant. `eta` is the log of the row's cumulative hazard."""
        return precision * (y * eta - np.exp(eta))

    def read(self, left: Left) -> Response:
        values = left.numbers(self.name, most_columns=3)
        if values.shape[1] < 2:
            raise ValueError(
                f"Cox's model needs a time and an event, but the response is {left.name!r}. Write "
                "Surv(time, event) ~ ..., or give endog those two columns."
            )
        (*entries, times, events), notices = np.ascontiguousarray(values.T), []
        if left.parts[0].levels and not (
            left.parts[-1].levels or entries
        ):  # As scikit-survival has them.
            times, events = events, times
        if named := _CENSORING.search(left.name):
            text = (
                f"The name {named[1]!r} suggests that 1 marks a censored row, but here 1 marks an "
                f"event. In its place write {named[1]} == 0 if 1 is censored, and "
                f"{named[1]} == 1 if it is an event."
            )
            notices.append(Notice(text, SpecificationWarning))
        remedy = "Correct those rows, or if the origin is arbitrary add a constant to every time"
        left.refuse(times < 0, times, "negative times", self.name, remedy)
        if events.max() == 2 and np.isin(events, (1, 2)).all():
            events = events - 1
            text = (
                f"The events of {left.name!r} are coded 1 and 2. As in R, 2 is taken as an event "
                "and 1 as censored. To choose, write the event as status == 2 or the like."
            )
            notices.append(Notice(text, SpecificationWarning))
        remedy = "Name the code that is an event, by writing status == <that code> in its place"
        wrong = ~np.isin(events, (0, 1))
        left.refuse(wrong, events, "event codes other than 0 and 1", self.name, remedy)
        if not events.any():
            raise ValueError(
                f"The response {left.name!r} has no events: all {len(events):,} rows used, at "
                f"index {listing(left.index, 5)}, are censored. Check that 1 marks an event."
            )
        response = left.plain(events, notices)
        if not entries:
            return replace(response, times=with_ties_restored(times))
        starts = np.maximum(entries[0], 0)  # Earlier ones are earlier than every event.
        starts, times = np.split(with_ties_restored(np.append(starts, times)), 2)
        starts = np.where(entries[0] < 0, entries[0], starts)
        remedy = (
            "A row is at risk after its start, up to and including its stop. Check that both are "
            "measured from one origin. For an event on the day of entry, move the start half a day "
            "earlier"
        )
        left.refuse(times <= starts, None, "a stop that is not after its start", self.name, remedy)
        return replace(response, times=times, entries=starts)

    def sample_size(self, response: Response) -> float:
        """The events (Volinsky and Raftery)."""
        return float(response.counts @ response.y)

    def size_limit(self, response: Response, null: bool) -> tuple[float, str]:
        return limit_for_events(self.sample_size(response), "events", null)

    def without_imputation(self, response: Response) -> str | None:
        reason = "the rows of one subject would be imputed as if they were different subjects"
        return None if response.entries is None else reason

    def about_base(self, response: Response, columns: int) -> list[Notice]:
        remedy = "Use strata() for such a grouping, which needs no coefficients"
        return about_small_groups(self.sample_size(response), "events", columns, remedy)

    def about_strata(self, response: Response) -> list[Notice]:
        assert response.times is not None and response.stratum is not None
        events = np.bincount(response.stratum, response.counts * response.y)
        if np.ptp(response.times) or not (count := np.sum(events >= 2)):
            return []
        text = (
            f"Every row has the same time, as for matched sets, but {count:,} set(s) have several "
            "cases. Efron's rule for ties then differs from the conditional likelihood, and biases "
            "the coefficients towards zero. For the exact likelihood, write "
            "'case ~ ... + strata(set)' with family='binomial'."
        )
        return [Notice(text, SpecificationWarning)]

    def is_constant(self, y: Array, offset: Array) -> bool:
        return False

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        if "var_weights" in vectors or not are_whole(response.counts):
            raise ValueError(
                "statsmodels' PHReg takes no weights, and only whole freq_weights can be expanded "
                "for it. Use this submodel's params and conf_int()."
            )
        from statsmodels.duration.hazard_regression import PHReg  # Slow to import.

        assert response.times is not None
        rows = np.arange(len(exog)).repeat(np.rint(response.counts).astype(np.int64))
        exog = exog.iloc[rows]
        times = pd.Series(response.times[rows], exog.index, name=response.name)
        given = {role: vectors[role][rows] for role in ("offset", "strata") if role in vectors}
        if response.entries is not None:  # PHReg has a row at risk at its entry time too.
            given["entry"] = np.maximum(np.nextafter(response.entries[rows], np.inf), 0)
        return PHReg(times, exog, response.y[rows], ties="efron", **given).fit()
