"""Predictions, averaged over models and coefficients, a few rows at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import EstimationWarning

from .._compile import Array, kernel
from .._messages import Notice, check_choice, check_number, listing, warn
from ..design.new_rows import Chunk, NewRows
from ..fitting.families import IDENTITY, LOG, LOGIT, PROBIT, Family
from ..fitting.vector import exp
from ..search.run import Options
from .mixture import Mixture
from .quantiles import count_quantile, quantile

_CELLS = 2**19
# exp(sd^2 / 2) comes from the normal approximation's far tail, which means nothing past this.
_MAX_LOG_SD = 4.0


@kernel
def _logistic_moments(loc: Array, sd: Array) -> tuple[Array, Array]:
    """Give the mean and variance of expit(normal), by a trapezoid rule fine enough for the row."""
    mean, variance, middle = np.zeros(loc.shape), np.zeros(loc.shape), np.empty(loc.shape[1])
    for row in range(len(loc)):
        centre, spread, first, second, widest = loc[row], sd[row], mean[row], variance[row], 0.0
        for c in range(len(centre)):
            middle[c], widest = 1.0 / (1.0 + exp(-centre[c])), max(widest, spread[c])
        step = max(0.9 / max(widest, 1.0), 0.03)
        reach = int((6.5 + min(widest, 2.0)) / step)
        for node in range(-reach, reach + 1):
            z = node * step
            weight = step * math.exp(-0.5 * z * z) / math.sqrt(2.0 * math.pi)
            for c in range(len(centre)):
                change = 1.0 / (1.0 + exp(-centre[c] - z * spread[c])) - middle[c]
                first[c] += weight * change
                second[c] += weight * change * change
        for c in range(len(centre)):
            first[c], second[c] = middle[c] + first[c], second[c] - first[c] ** 2
    return mean, variance


def mean_moments(link: int, loc: Array, sd: Array, spread: bool = True) -> tuple[Array, Any]:
    """Give the mean of the inverse link of a normal, and if asked its variance."""
    if link == LOGIT:
        return _logistic_moments(loc, sd)
    if link == PROBIT:
        z = loc / np.sqrt(1 + sd**2)
        mean = special.ndtr(z)
        if not spread:
            return mean, 0.0
        return mean, mean * special.ndtr(-z) - 2 * special.owens_t(z, (1 + 2 * sd**2) ** -0.5)
    if link == LOG:
        sd = np.minimum(sd, _MAX_LOG_SD)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(loc + sd**2 / 2)
            return mean, mean**2 * np.expm1(sd**2) if spread else 0.0
    return loc, sd**2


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
    mixture: Callable[[], Mixture]
    options: Options

    def __post_init__(self) -> None:
        check_choice("which", self.which, ("mean", "linear"))

    @property
    def link(self) -> int:
        return IDENTITY if self.which == "linear" else self.family.link

    @property
    def has_observations(self) -> bool:
        return self.family.link == IDENTITY or self.link == LOG

    def mean(self) -> Array:
        if self.link != IDENTITY:
            return self.moments(spread=False)[0]
        out = np.full(len(self.rows.index), np.nan)
        for chunk in self.rows.chunks():
            out[chunk.positions] = self.params @ chunk.X + chunk.offset
        return out

    def moments(self, spread: bool) -> tuple[Array, Array]:
        mean, sd, vague = self.by_row(partial(_moments, self.link, spread), 3)
        if len(rows := np.flatnonzero(vague > 1e-3)):
            text = (
                f"The log mean of {len(rows):,} row(s), first at index "
                f"{listing(self.rows.index[rows[:1]])}, is all but unknown in some models, as "
                "happens far outside the data or close to separation. Its standard deviation "
                f"was capped at {_MAX_LOG_SD:g} to give a mean. Rely on which='linear' there."
            )
            warn([Notice(text, EstimationWarning)])
        return mean, sd

    def by_row(self, measure: Callable[..., list[Array]], count: int) -> Array:
        """Apply `measure(mixture, loc, sd, weights)` to the linear predictor of every row."""
        out, mixture = np.full((count, len(self.rows.index)), np.nan), self.mixture()
        task = partial(_measure_chunk, mixture, self.params, measure)
        with self.options.local_schedule() as schedule:
            for positions, values in schedule.map(
                task, split(self.rows.chunks(), len(mixture.dof))
            ):
                out[:, positions] = values
        return out


def _measure_chunk(
    mixture: Mixture, params: Array, measure: Callable[..., list[Array]], chunk: Chunk
) -> tuple[Array, list[Array]]:
    loc, sd = mixture.project(chunk.X)
    # The linear predictor's mean is known for the whole posterior, so the sample is held to it.
    exact = np.einsum("j,ji->i", params, chunk.X) + chunk.offset
    loc += (exact - np.einsum("ij,j->i", loc, mixture.weights))[:, None]
    return chunk.positions, measure(mixture, loc, sd, chunk.weights)


def _moments(
    link: int, spread: bool, mixture: Mixture, loc: Array, sd: Array, _: Array
) -> list[Array]:
    each, within = mean_moments(link, loc, sd, spread)
    mean = np.einsum("ij,j->i", each, mixture.weights)
    vague = np.einsum("ij,j->i", sd > _MAX_LOG_SD, mixture.weights) if link == LOG else 0 * mean
    if not spread:
        return [mean, mean, vague]
    with np.errstate(over="ignore", invalid="ignore"):
        variance = np.einsum("ij,j->i", within + (each - mean[:, None]) ** 2, mixture.weights)
    return [mean, np.sqrt(np.maximum(variance, 0)), vague]


def _interval(tail: float, mixture: Mixture, loc: Array, sd: Array, _: Array) -> list[Array]:
    return [quantile(loc, sd, mixture.weights, mixture.dof, tail, upper) for upper in (False, True)]


def _observation_interval(
    link: int, scale: float, tail: float, mixture: Mixture, loc: Array, sd: Array, weights: Array
) -> list[Array]:
    known = weights > 0
    weights = np.where(known, weights, 1)
    if link == LOG:
        loc = loc + np.log(weights)[:, None]
        ends = [count_quantile(loc, sd, mixture.weights, p) / weights for p in (tail, 1 - tail)]
    else:
        wider = np.sqrt(sd**2 + scale * mixture.noise / weights[:, None])
        ends = _interval(tail, mixture, loc, wider, weights)
    return [np.where(known, end, np.nan) for end in ends]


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

    def __init__(self, predictor: Predictor, scale: float, labels: Any) -> None:
        self._predictor, self._scale = predictor, scale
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
        predictor, tail = self._predictor, tail_of(alpha)
        if not isinstance(obs, (bool, np.bool_)):
            raise TypeError(f"obs must be True or False; got {obs!r}. Pass alpha by keyword.")
        if obs and not predictor.has_observations:
            raise ValueError(
                "Intervals for a new observation need the Gaussian family, or the Poisson with "
                "which='mean'. Use obs=False."
            )
        if obs:
            measure = partial(_observation_interval, predictor.link, self._scale, tail)
            return pd.DataFrame(predictor.by_row(measure, 2).T, self._index)
        ends = predictor.by_row(partial(_interval, tail), 2).T
        return pd.DataFrame(predictor.family.mean(ends) if predictor.link else ends, self._index)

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
        for name in ("mean", "obs") if self._predictor.has_observations else ("mean",):
            ends = self.conf_int(name == "obs", alpha).to_numpy().T
            columns |= {f"{name}_ci_lower": ends[0], f"{name}_ci_upper": ends[1]}
        return pd.DataFrame(columns, self._index)
