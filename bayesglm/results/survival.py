"""Survival curves: the average of each model's curve at its mean coefficients, and draws."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array
from .._messages import Notice, listing, warn
from ..design.design import Design
from ..design.imputation.filling import Filler
from ..design.newdata.new_rows import Chunk, NewRows
from ..fitting.contrasts.fitter import timeline_of
from ..fitting.contrasts.timeline import Baseline
from ..numerics.mixtures import thinned
from ..numerics.rounding import as_observed
from ..numerics.slices import slices
from ..search.run import Options
from .mixture.components import components_of
from .mixture.weighted import WeightedModels
from .prediction import split

_CELLS = 2**21  # Rows times models at a time: 16 MB.
#: With missing predictors, each completion needs its own baseline hazards in each model.
_COMPLETIONS, _MODELS_IN_EACH = 64, 128
_ROUNDING = 1e-5  # A time may exceed the longest follow-up by this share without a warning.
#: Intervals take as many draws as this number of fitted rows times draws allows, within bounds.
_DRAWN_CELLS, _LEAST_DRAWS, _MOST_DRAWS = 2**24, 512, 4096
_MAX_LOG_HAZARD = 10.0  # Survival is 0 long before.


class Curves:
    def __init__(self, stored: WeightedModels, filler: Filler | None, options: Options) -> None:
        self._design, self._stored, self._filler = (design := stored.problem.design), stored, filler
        self._options, self._timeline = options, timeline_of(design)
        assert design.response.times is not None
        self._times = design.response.times

    def _completions(self, rows: NewRows) -> Iterator[tuple[WeightedModels, Design, NewRows]]:
        """Give the models of each of some completions, its design, and the rows completed too."""
        stored, filler = self._stored, self._filler
        if filler is None or (stored.cells is None and not rows.is_imputed.any()):
            yield stored, self._design, rows
            return
        each = (
            filler.chosen(_COMPLETIONS),
            filler.designs(_COMPLETIONS),
            rows.variants(_COMPLETIONS),
        )
        for completion, design, variant in zip(*each, strict=True):
            models = stored.take(stored.completion == completion)
            chosen, weights = thinned(models.weights / models.weights.sum(), _MODELS_IN_EACH)
            yield models.take(chosen, weights / _COMPLETIONS), design, variant

    def _pieces(self, given: NewRows, width: int) -> Iterator[tuple[Chunk, Array, Baseline, Array]]:
        """Yield rows, their linear predictors in a batch of models, the baselines and weights."""
        for models, design, rows in self._completions(given):
            X = design.X - self._design.reference[:, None]
            for batch in slices(len(models.weights), max(1, _CELLS // design.rows)):
                with self._options.local_schedule() as schedule:
                    parts = components_of(models.take(batch), schedule, False)
                baselines = self._timeline.baseline(parts.project(X)[0] + design.offset[:, None])
                for chunk in split(rows.chunks(), len(parts.weights) * width):
                    eta = parts.project(chunk.X)[0] + chunk.offset[:, None]
                    yield chunk, eta, baselines, parts.weights

    def cumulative_hazards(self) -> Array:
        """Give each fitted row's cumulative hazard at its observed time."""
        out = np.zeros(self._design.rows)
        rows = NewRows(self._design, None, {}, stratified=True, filler=self._filler)
        for chunk, eta, baselines, weights in self._pieces(rows, 1):
            out[chunk.positions] += (
                self._timeline.accumulated(baselines, chunk.positions, eta) @ weights
            )
        return out

    def followed_until(self, rows: NewRows) -> Array:
        """Give the longest follow-up in each row's stratum, or infinity if it has none."""
        latest, out = np.zeros(len(self._design.cells[0])), np.full(len(rows.index), np.inf)
        np.maximum.at(latest, self._design.cells[1], self._times)
        for chunk in rows.chunks():
            out[chunk.positions] = latest[chunk.stratum]
        return out

    def survival(self, rows: NewRows, given: Any) -> pd.DataFrame:
        times = self._checked(given)
        out, observed = (
            np.zeros((len(rows.index), len(times))),
            as_observed(times.to_numpy(float), self._times),
        )
        for chunk, eta, baselines, weights in self._pieces(rows, len(times)):
            at = self._timeline.place(chunk.stratum[:, None], observed)
            with np.errstate(over="ignore"):
                hazards = np.exp(eta[:, None] + baselines.cumulative[at])
            out[chunk.positions] += np.exp(-hazards) @ weights
        out[~rows.complete], followed = np.nan, self.followed_until(rows).min(initial=np.inf)
        past = times[times.to_numpy(float) > followed * (1 + _ROUNDING)]
        text = (
            f"No fitted row{' in one of these strata' * bool(self._design.strata)} was followed "
            f"past {followed:g}, so the data cannot estimate survival at times {listing(past, 3)}. "
            "The curve is carried forward there, and is only an upper bound."
        )
        is_past = given is not None and len(past)
        warn([*rows.notices, *[Notice(text, EstimationWarning)] * bool(is_past)])
        return pd.DataFrame(np.minimum(out, 1), rows.index, times)

    def draws(self, given: NewRows, times: pd.Index) -> Iterator[tuple[Array, Array]]:
        """Give some rows' positions, and draws of their curves as (draws, times, rows)."""
        observed, rng = as_observed(times.to_numpy(float), self._times), np.random.default_rng(0)
        strata = np.arange(len(self._design.cells[0]))
        places, at = np.unique(self._timeline.place(strata[:, None], observed), return_inverse=True)
        count = int(np.clip(_DRAWN_CELLS // self._design.rows, _LEAST_DRAWS, _MOST_DRAWS))
        at, each, chunks = at.reshape(len(strata), -1), [], []
        for models, design, rows in self._completions(given):
            each.append(
                self._drawn(models, design, round(count * models.weights.sum()), places, rng)
            )
            chunks.append(split(rows.chunks(), count * len(times), _CELLS))
        for parts in zip(*chunks, strict=True):
            logs = [
                (beta @ part.X[live] + part.offset)[:, None] + cumulative[:, at[part.stratum].T]
                for part, (live, beta, cumulative) in zip(parts, each, strict=True)
            ]
            yield (
                parts[0].positions,
                np.exp(-np.exp(np.minimum(np.concatenate(logs), _MAX_LOG_HAZARD))),
            )

    def _drawn(
        self,
        models: WeightedModels,
        design: Design,
        count: int,
        places: Array,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array]:
        """Give the columns in use, draws of their coefficients, and the log baselines."""
        live = design.columns_of(models.terms_used())
        with self._options.local_schedule() as schedule:
            beta = components_of(models, schedule).draw(count, rng, live)
        X, found = design.X[live] - self._design.reference[live, None], []
        for batch in slices(count, max(1, _CELLS // design.rows)):
            baseline = self._timeline.baseline((beta[batch] @ X + design.offset).T, rng)
            found.append(baseline.cumulative[places].T)
        return live, beta, np.concatenate(found)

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
