"""Predictions, averaged over models and coefficients, a few rows at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import (
    DomainWarning,
    EstimationWarning,
    ValueWarning,
)

from .._compile import Array, expect
from .._messages import Notice, check_choice, check_number, listing, warn
from ..design.newdata.new_rows import Chunk, NewRows
from ..families import Family
from ..families.base import Predictive
from ..families.links import IDENTITY, Link
from ..numerics.mixtures import quantile
from ..numerics.skewed import Skewed, skewed_quantile
from ..search.run import Options
from .imputed_rows import ImputedRows
from .mixture.linear import Mixture

_CELLS = 2**19  # Rows times components in one piece of work: 4 MB for each matrix.
CELL_SECONDS = 1e-7  # The extra time for one row and component when the code is not compiled.
_VAGUE_WEIGHT = 1e-3  # Components with a capped sd cannot move a mean if they weigh less.

_SLIGHT_SKEW = 0.003  # If skew times sd is below this, skew changes an sd by less than this share.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)  # Gauss-Hermite.

#: Computes values for some rows from the posterior of their linear predictors.
Measure = Callable[[Predictive, Chunk], list[Array]]


def split(chunks: Iterable[Chunk], components: int, cells: int = _CELLS) -> Iterator[Chunk]:
    size = max(cells // components, 16)
    for chunk in chunks:
        for at in range(0, len(chunk.positions), size):
            yield Chunk(*(part[..., at : at + size] for part in chunk))


@dataclass(frozen=True)
class Predictor:
    """Predicts for some rows. `mixture` is lazy, as the linear predictor's mean may need none."""

    rows: NewRows
    imputed: ImputedRows  # The same rows, with any gaps filled.
    family: Family
    which: str
    linear: Callable[[Chunk], Array]  # Gives the posterior mean of the linear predictor.
    dispersion: float  # Where it is known, and otherwise 1.
    observed_range: tuple[float, float]  # Of the response, on the link scale and minus the offset.
    mixture: Callable[[], Mixture]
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
        if not self.link.averages_linear:
            return self.moments(with_sd=False)[0]
        out, offset = np.full((2, len(self.rows.index)), np.nan)
        for chunk in self.imputed.chunks():
            out[chunk.positions] = self.link.mean(self.linear(chunk))
            offset[chunk.positions] = chunk.offset
        warn([*self.rows.notices, *self._about_extrapolation(out, offset, 0 * out)])
        return out

    def predicted(self) -> pd.Series:
        return pd.Series(self.mean(), self.rows.index)

    def with_uncertainty(self, labels: Any) -> PredictionResults:
        return PredictionResults(self, labels)

    def moments(self, with_sd: bool) -> tuple[Array, Array]:
        link, top = self.link, self.observed_range[1] if self.mixture().is_corrected else -np.inf
        warn(self.mixture().notices)
        measure = partial(_moments, IDENTITY if link.averages_linear else link, top, with_sd)
        mean, sd, offset, vague = self.by_row(measure, 4, with_skew=with_sd)
        if link.averages_linear:
            mean, sd = link.mean(mean), link.slope(mean) * sd
        warn([*self.rows.notices, *self._about_extrapolation(mean, offset, vague)])
        return mean, sd

    def log_score(self) -> Array:
        """Give each row's log predictive density. The rows must have been read with a response."""
        rows, (y, precision) = self.rows, np.full((2, len(self.rows.index)), np.nan)
        known = np.flatnonzero(rows.complete & ~np.isnan(rows.vectors.get("var_weights", 0.0)))
        if len(known):
            response = rows.response(known)
            y[known], precision[known] = response.y, response.weights
            warn(notice for notice in response.notices if notice.category is DomainWarning)
        (scores,) = self.by_row(partial(_log_score, self.family, y, precision), 1, with_skew=False)
        warn([*rows.notices, *self.mixture().notices])
        return scores

    def _about_extrapolation(self, mean: Array, offset: Array, vague: Array) -> Iterator[Notice]:
        """Give at most one warning of predictions that the data do not support."""
        index, far = self.rows.index, np.zeros(0, np.int64)
        if not self.rows.fitted and self.link == self.family.link:
            far = np.flatnonzero(self.link.is_far(mean, offset, *self.observed_range))
        parts, rows = [], np.flatnonzero(vague > _VAGUE_WEIGHT)
        if len(far):
            worst = far[np.argmax(np.abs(mean[far]))]
            low, high = self.link.mean(offset[worst] + np.array(self.observed_range))
            parts.append(
                f"{len(far):,} prediction(s) lie far outside anything fitted: at index "
                f"{listing(index[[worst]])} the mean is {mean[worst]:.4g}, where the data's "
                f"{self.family.predictions.observed}"
                f"{', at its offset or exposure,' * bool(offset[worst])} run from "
                f"{low:.4g} to {high:.4g}. Check those rows for extreme values; transforming "
                "skewed predictors, or dropping interactions, extrapolates less."
            )
        if len(rows):
            parts.append(
                f"The log mean of {len(rows):,} row(s), first at index {listing(index[rows[:1]])}, "
                "is extremely uncertain in some models, as happens far outside the data, or in a "
                "new group when groups differ greatly. Its standard deviation was capped to "
                "compute a mean. Use which='linear' for those rows."
            )
        if parts:
            yield Notice(" ".join(parts), EstimationWarning)

    def by_row(self, measure: Measure, count: int, with_skew: bool) -> Array:
        """Give the `count` values that `measure` finds for each row, as (count, rows)."""
        out, mixture = np.full((count, len(self.rows.index)), np.nan), self.mixture()
        size = self.imputed.size(mixture.size)
        expect(out.shape[1] * size * CELL_SECONDS)
        task = partial(_measure_chunk, mixture, self.imputed, self.dispersion, with_skew, measure)
        with self.options.local_schedule() as schedule:
            for positions, values in schedule.map(task, split(self.imputed.chunks(), size)):
                out[:, positions] = values
        return out


def _measure_chunk(
    mixture: Mixture,
    imputed: ImputedRows,
    dispersion: float,
    with_skew: bool,
    measure: Measure,
    chunk: Chunk,
) -> tuple[Array, list[Array]]:
    eta = imputed.widened(mixture.predictive(chunk, dispersion, with_skew), chunk)
    return chunk.positions, measure(eta, chunk)


def _moments(link: Link, top: float, with_sd: bool, eta: Predictive, chunk: Chunk) -> list[Array]:
    """Give the mean, its sd if asked, the offset, and the weight of components with a capped sd."""
    if with_sd and eta.between is not None:
        mean, _, *rest = _moments(link, top, False, eta, chunk)
        return [mean, _moments(link, top, True, eta.for_means(link), chunk)[1], *rest]
    eta = eta.for_observations()
    sd = link.trusted_sd(eta.loc, eta.sd, top + chunk.offset[:, None])
    each, within = link.moments(eta.loc, sd, with_sd)
    mean = np.einsum("ij,j->i", each, eta.weights)
    vague = np.zeros(len(mean)) if sd is eta.sd else np.einsum("ij,j->i", sd < eta.sd, eta.weights)
    if not with_sd:
        return [mean, mean, chunk.offset, vague]
    with np.errstate(over="ignore", invalid="ignore"):
        if eta.skew is not None and isinstance(within, np.ndarray):
            skewed = np.abs(eta.skew) * sd > _SLIGHT_SKEW
            shape = Skewed.matching(eta.loc[skewed], sd[skewed], eta.skew[skewed])
            within[skewed] = _variance(link, shape)
        variance = np.einsum("ij,j->i", within + (each - mean[:, None]) ** 2, eta.weights)
    return [mean, np.sqrt(np.maximum(variance, 0)), chunk.offset, vague]


def _variance(link: Link, eta: Skewed) -> Array:
    centre, (first, second) = link.mean(eta.mode), np.zeros((2, len(eta.mode)))
    for z, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        gap = link.mean(np.minimum(eta.at(z), 300)) - centre
        first, second = first + weight * gap, second + weight * gap**2
    return second - first**2


def _interval(link: Link, tail: float, eta: Predictive, _: Chunk) -> list[Array]:
    if (eta := eta.for_means(link)).skew is None:
        end = partial(quantile, eta.loc, eta.sd, eta.weights, eta.dof)
    else:
        end = partial(skewed_quantile, Skewed.matching(eta.loc, eta.sd, eta.skew), eta.weights)
    return [link.mean(end(tail, upper)) for upper in (False, True)]


def _obs_interval(family: Family, tail: float, eta: Predictive, chunk: Chunk) -> list[Array]:
    counted = chunk.weights > 0
    ends = family.observation_interval(
        eta.for_observations(), np.where(counted, chunk.weights, 1), tail
    )
    return [np.where(counted, end, np.nan) for end in ends]


def _log_score(
    family: Family, y: Array, precision: Array, eta: Predictive, chunk: Chunk
) -> list[Array]:
    """`y` and `precision` cover all rows, not only the chunk. A row of weight 0 gets NaN."""
    y, precision = y[chunk.positions], precision[chunk.positions]
    out, eta = np.full(len(eta.loc), np.nan), eta.for_observations()
    if (counted := precision > 0).any():
        counted_eta = eta._replace(loc=eta.loc[counted], sd=eta.sd[counted])
        out[counted] = family.log_predictive(y[counted], precision[counted], counted_eta)
    return [out]


def tail_of(alpha: Any) -> float:
    """Give the probability beyond each end of an interval."""
    if (alpha := check_number("alpha", alpha, above=0, below=1)) > 0.5:
        text = (
            f"alpha={alpha:g} gives a {100 * (1 - alpha):g}% interval, as alpha is the probability "
            f"outside it. For a {100 * alpha:g}% interval pass alpha={1 - alpha:g}."
        )
        warn([Notice(text, ValueWarning)])
    return alpha / 2


def labelled_rows(rows: NewRows, labels: Any) -> pd.Index:
    index = rows.index if labels is None else pd.Index(labels)
    if len(index) != len(rows.index):
        wanted, got = len(rows.index), len(index)
        raise ValueError(f"row_labels needs one label for each of {wanted} rows; got {got}.")
    return index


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
        self._predictor, self._index = predictor, labelled_rows(predictor.rows, labels)
        mean, sd = predictor.moments(with_sd=True)
        self.predicted_mean = pd.Series(mean, self._index, name="mean")
        self.se_mean = pd.Series(sd, self._index, name="mean_se")

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed credible intervals, or prediction intervals.

        Parameters
        ----------
        obs : bool, default False
            Give prediction intervals for a new observation, rather than intervals for its mean. Not
            available for binomial, Cox or quasi-likelihood models.
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            Columns 0 and 1 hold the lower and upper limits.
        """
        if not isinstance(obs, (bool, np.bool_)):
            raise TypeError(f"obs must be True or False; got {obs!r}. Pass alpha by keyword.")
        if obs and not self._predictor.has_observations:
            raise ValueError(
                "Intervals for a new observation need which='mean', and are not available for "
                "binomial, Cox or quasi-likelihood models; the family is "
                f"{self._predictor.family.name}. Use obs=False."
            )
        return pd.DataFrame(self._ends(["obs" if obs else "mean"], alpha).T, self._index)

    def _ends(self, kinds: list[str], alpha: float) -> Array:
        """Give the lower and upper ends of each kind of interval, in one pass over the rows."""
        predictor, tail = self._predictor, tail_of(alpha)
        measures = {
            "mean": partial(_interval, predictor.link, tail),
            "obs": partial(_obs_interval, predictor.family, tail),
        }

        def measure(eta: Predictive, chunk: Chunk) -> list[Array]:
            return [end for kind in kinds for end in measures[kind](eta, chunk)]

        return predictor.by_row(measure, 2 * len(kinds), with_skew="mean" in kinds)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. Where `conf_int` allows
            ``obs=True``, also ``obs_ci_lower`` and ``obs_ci_upper`` for a new observation.
        """
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        kinds = ["mean", "obs"] if self._predictor.has_observations else ["mean"]
        names = [f"{kind}_ci_{end}" for kind in kinds for end in ("lower", "upper")]
        columns |= dict(zip(names, self._ends(kinds, alpha), strict=True))
        return pd.DataFrame(columns, self._index)
