"""Survival curves: each model's curve at its mean coefficients, averaged over models."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array
from .._messages import Notice, listing, warn
from ..design.design import Design
from ..design.newdata.new_rows import Chunk, NewRows
from ..fitting.cox.risk_sets import Baseline, Timeline
from ..numerics.rounding import as_observed
from ..numerics.slices import slices
from ..posterior import Posterior
from ..scoring.scorer import Scorer
from ..search.run import Options
from .mixture.components import components_of
from .prediction import split

_CELLS = 2**21  # Rows times models at a time: 16 MB.
_ROUNDING = 1e-5  # A time may exceed the longest follow-up by this share without a warning.


class Curves:
    def __init__(
        self, design: Design, scorer: Scorer, posterior: Posterior, options: Options
    ) -> None:
        self._design, self._scorer, self._posterior = design, scorer, posterior
        self._options, self._timeline = options, Timeline(design)
        assert design.response.times is not None
        self._times = design.response.times

    def _pieces(self, rows: NewRows, width: int) -> Iterator[tuple[Chunk, Array, Baseline, Array]]:
        """Yield rows, their linear predictors in a batch of models, the baselines and weights."""
        models, weights = self._posterior.stored, self._posterior.stored_weights
        design = self._design
        size, X = max(1, _CELLS // design.rows), design.X - design.reference[:, None]
        for batch in slices(len(models), size):
            with self._options.local_schedule() as schedule:
                parts = components_of(self._scorer, models[batch], weights[batch], schedule, False)
            baselines = self._timeline.baseline(parts.project(X)[0] + design.offset[:, None])
            for chunk in split(rows.chunks(), len(parts.weights) * width):
                eta = parts.project(chunk.X)[0] + chunk.offset[:, None]
                yield chunk, eta, baselines, parts.weights

    def cumulative_hazards(self) -> Array:
        """Give each fitted row's cumulative hazard at its observed time."""
        out, rows = np.zeros(self._design.rows), NewRows(self._design, None, {}, stratified=True)
        for chunk, eta, baselines, weights in self._pieces(rows, 1):
            at = self._timeline.place(chunk.stratum, self._times[chunk.positions])
            tie_correction = np.exp(eta + baselines.tie_correction[chunk.positions])
            hazards = np.exp(eta + baselines.cumulative[at]) - tie_correction
            out[chunk.positions] += hazards @ weights
        return out

    def survival(self, rows: NewRows, given: Any) -> pd.DataFrame:
        times = self._checked(given)
        out, latest = np.zeros((len(rows.index), len(times))), np.zeros(len(self._design.cells[0]))
        np.maximum.at(latest, self._design.cells[1], self._times)
        followed, observed = np.inf, as_observed(times.to_numpy(float), self._times)
        for chunk, eta, baselines, weights in self._pieces(rows, len(times)):
            at = self._timeline.place(chunk.stratum[:, None], observed)
            with np.errstate(over="ignore"):
                hazards = np.exp(eta[:, None] + baselines.cumulative[at])
            out[chunk.positions] += np.exp(-hazards) @ weights
            followed = min(followed, latest[chunk.stratum].min())
        out[~rows.complete] = np.nan
        past = times[times.to_numpy(float) > followed * (1 + _ROUNDING)]
        text = (
            f"No fitted row{' in one of these strata' * bool(self._design.strata)} was followed "
            f"past {followed:g}, so the data cannot estimate survival at times {listing(past, 3)}. "
            "The curve is carried forward there, and is only an upper bound."
        )
        is_past = given is not None and len(past)
        warn([*rows.notices, *[Notice(text, EstimationWarning)] * bool(is_past)])
        return pd.DataFrame(np.minimum(out, 1), rows.index, times)

    def _checked(self, given: Any) -> pd.Index:
        if given is None:
            given = np.unique(self._times[self._design.response.y > 0])
        times = np.atleast_1d(given)
        if times.ndim > 1 or not len(times) or times.dtype.kind not in "fiu":
            raise TypeError(f"times must be a number or a list of numbers; got {given!r}.")
        if (wrong := ~np.isfinite(times) | (times < 0)).any():
            got = listing(times[wrong])
            raise ValueError(f"times must be finite, and zero or more; got {got}.")
        return pd.Index(times, name="time")
