"""Predictions, averaged over models and coefficients, a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array, expect
from .._messages import Notice, check_choice, check_number, listing, warn
from ..design.new_rows import Chunk, NewRows
from ..families import Family
from ..families.base import Predictive
from ..families.links import IDENTITY, Link
from ..numerics.mixtures import quantile
from ..search.run import Options
from .components import Components

_CELLS = 2**19  # Rows times components in one piece of work: 4 MB for each matrix.
CELL_SECONDS = 1e-7  # What interpreting adds for one row and component.
_VAGUE_WEIGHT = 1e-3  # Less cannot move a mean, once its sd is capped.

#: From some rows' linear predictors and their var_weights, to some values for each row.
Measure = Callable[[Predictive, Array], list[Array]]


def split(chunks: Iterator[Chunk], components: int) -> Iterator[Chunk]:
    size = max(_CELLS // components, 16)
    for chunk in chunks:
        for at in range(0, len(chunk.positions), size):
            yield Chunk(*(part[..., at : at + size] for part in chunk))


@dataclass(frozen=True)
class Predictor:
    """`mixture` is a function, as the linear predictor's mean can do without it."""

    rows: NewRows
    family: Family
    which: str
    params: Array
    scale: float  # Where it is known, and otherwise 1.
    mixture: Callable[[], Components]
    options: Options

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("mean", "linear"))

    @property
    def link(self) -> Link:
        return IDENTITY if self.which == "linear" else self.family.link

    @property
    def has_observations(self) -> bool:
        return self.family.predicts_observations and self.link == self.family.link

    def mean(self) -> Array:
        if not self.link.is_identity:
            return self.moments(spread=False)[0]
        out = np.full(len(self.rows.index), np.nan)
        for chunk in self.rows.chunks():
            out[chunk.positions] = self.params @ chunk.X + chunk.offset
        return out

    def moments(self, spread: bool) -> tuple[Array, Array]:
        mean, sd, vague = self.by_row(partial(_moments, self.link, spread), 3)
        if len(rows := np.flatnonzero(vague > _VAGUE_WEIGHT)):
            text = (
                f"The log mean of {len(rows):,} row(s), first at index "
                f"{listing(self.rows.index[rows[:1]])}, is all but unknown in some models, as "
                "happens far outside the data or close to separation. Its standard deviation "
                f"was capped at {self.link.max_sd:g} to give a mean. Rely on which='linear' there."
            )
            warn([Notice(text, EstimationWarning)])
        return mean, sd

    def by_row(self, measure: Measure, count: int) -> Array:
        """Give the `count` values that `measure` finds for each row, as (count, rows)."""
        out, mixture = np.full((count, len(self.rows.index)), np.nan), self.mixture()
        expect(out.shape[1] * len(mixture.dof) * CELL_SECONDS)
        task = partial(_measure_chunk, mixture, self.params, self.scale, measure)
        with self.options.local_schedule() as schedule:
            for positions, values in schedule.map(
                task, split(self.rows.chunks(), len(mixture.dof))
            ):
                out[:, positions] = values
        return out


def _measure_chunk(
    mixture: Components, params: Array, scale: float, measure: Measure, chunk: Chunk
) -> tuple[Array, list[Array]]:
    loc, sd = mixture.project(chunk.X)
    # The linear predictor's mean is known for the whole posterior, so the sample is held to it.
    exact = np.einsum("j,ji->i", params, chunk.X) + chunk.offset
    loc += (exact - np.einsum("ij,j->i", loc, mixture.weights))[:, None]
    eta = Predictive(loc, sd, mixture.weights, mixture.dof, scale * mixture.noise)
    return chunk.positions, measure(eta, chunk.weights)


def _moments(link: Link, spread: bool, eta: Predictive, _: Array) -> list[Array]:
    """Give the mean, its sd if asked, and the weight of components too vague to trust."""
    each, within = link.moments(eta.loc, eta.sd, spread)
    mean = np.einsum("ij,j->i", each, eta.weights)
    vague = np.zeros(len(mean))
    if eta.sd.max() > link.max_sd:
        vague = np.einsum("ij,j->i", eta.sd > link.max_sd, eta.weights)
    if not spread:
        return [mean, mean, vague]
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.einsum("ij,j->i", within + (each - mean[:, None]) ** 2, eta.weights)
    return [mean, np.sqrt(np.maximum(variance, 0)), vague]


def _interval(link: Link, tail: float, eta: Predictive, _: Array) -> list[Array]:
    ends = (quantile(eta.loc, eta.sd, eta.weights, eta.dof, tail, upper) for upper in (False, True))
    return [link.mean(end) for end in ends]


def _observation_interval(
    family: Family, tail: float, eta: Predictive, weights: Array
) -> list[Array]:
    ends = family.observation_interval(eta, np.where(weights > 0, weights, 1), tail)
    return [np.where(weights > 0, end, np.nan) for end in ends]


def tail_of(alpha: Any) -> float:
    return check_number("alpha", alpha, above=0, below=1) / 2


class PredictionResults:
    """Predictions with their uncertainty, as returned by ``get_prediction``.

    Attributes
    ----------
    predicted_mean : Series
        The posterior mean.
    se_mean : Series
        The posterior standard deviation.
    """

    def __init__(self, predictor: Predictor, labels: Any) -> None:
        self._predictor = predictor
        self._index = predictor.rows.index if labels is None else pd.Index(labels)
        if len(self._index) != len(predictor.rows.index):
            raise ValueError(
                f"row_labels needs one label for each of {len(predictor.rows.index)} rows."
            )
        mean, sd = predictor.moments(spread=True)
        self.predicted_mean = pd.Series(mean, self._index, name="mean")
        self.se_mean = pd.Series(sd, self._index, name="mean_se")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed posterior intervals.

        Parameters
        ----------
        obs : bool, default False
            For a new observation rather than for its mean. Gaussian and Poisson only.
        alpha : float, default 0.05
            The probability outside the interval.

        Returns
        -------
        DataFrame
            Columns 0 and 1 hold the lower and upper ends.
        """
        if not isinstance(obs, (bool, np.bool_)):
            raise TypeError(f"obs must be True or False; got {obs!r}. Pass alpha by keyword.")
        if obs and not self._predictor.has_observations:
            raise ValueError(
                "Intervals for a new observation need the Gaussian family, or the Poisson with "
                "which='mean'. Use obs=False."
            )
        return pd.DataFrame(self._ends(["obs" if obs else "mean"], alpha).T, self._index)

    def _ends(self, kinds: list[str], alpha: float) -> Array:
        """Give the lower and upper ends of each kind of interval, in one pass over the rows."""
        predictor, tail = self._predictor, tail_of(alpha)
        measures = {
            "mean": partial(_interval, predictor.link, tail),
            "obs": partial(_observation_interval, predictor.family, tail),
        }

        def measure(eta: Predictive, weights: Array) -> list[Array]:
            return [end for kind in kinds for end in measures[kind](eta, weights)]

        return predictor.by_row(measure, 2 * len(kinds))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside each interval.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``; and for Gaussian and
            Poisson responses ``obs_ci_lower`` and ``obs_ci_upper``, for a new observation.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        kinds = ["mean", "obs"] if self._predictor.has_observations else ["mean"]
        names = [f"{kind}_ci_{end}" for kind in kinds for end in ("lower", "upper")]
        columns |= dict(zip(names, self._ends(kinds, alpha), strict=True))
        return pd.DataFrame(columns, self._index)
