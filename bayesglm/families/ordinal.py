"""The cumulative logit and probit, for ordered classes.

A row in an inner class has the probability F(upper) - F(lower), where `upper` and `lower` are the
linear predictor less the thresholds on each side of its class. Their 2 x 2 information is a weight
on each of them, plus a weight on their difference, which is the gap between two thresholds. So with
two rows for such an observation, and a row for each gap, the information is X'WX for a diagonal W.
Newton's method and the integration of random effects then need no change.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._compile import Array, Bound, Box, routine
from .._compile.lanes import each, highest, kept, maximum, where
from .._messages import backticked, listing
from ..numerics.elementary import exp, log
from ..numerics.normal import LOG_ROOT_TWO_PI, mills_ratio
from ..numerics.vector import fill, scatter_add
from .base import LEAST_WEIGHT, ROWS, Maximum, Parameters, RowLikelihood
from .binomial import Binomial, has_plain_success
from .classes import ClassFamily
from .coefficients import ClassCoefficients, Combinations
from .links import LOGIT, PROBIT, Link, prob_of_any
from .response import Observed, Response

_ROOT_TWO_PI = math.exp(LOG_ROOT_TWO_PI)
_NO_THRESHOLD = 600.0  # Stands for an infinite distance, beyond the first or the last class.

call_rows = ROWS.call


class OrdinalRows(NamedTuple):
    """The rows are those of the end classes, the inner ones' upper and lower rows, and the gaps."""

    binary: Bound  # The binomial ROWS, for all but the gaps.
    ends: int
    weights: Array  # (inner observations,)
    gap: Array  # (inner observations,) Each one's place among the gaps.
    gap_weights: Array  # (gaps,) The total weight of those that share each.


@routine
def _are_ordered(data: OrdinalRows, eta: Array, weight: Array, score: Array) -> bool:
    """Say whether every gap is positive. Also clear the outputs for the gaps and any padding."""
    first, worst = data.ends + 2 * len(data.weights), -1.0
    fill(weight[first:], 0.0)
    fill(score[first:], 0.0)
    if len(data.gap_weights):
        for j in each(first, first + len(data.gap_weights)):
            worst = max(worst, highest(-eta[j]))
    return worst < 0.0


@ROWS.implementation()
def _logit_rows(
    box: Box[OrdinalRows],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    """The probability is F(upper) (1 - F(lower)) (1 - exp(-gap)), so the rows are independent."""
    data = box[0]
    first, w = data.ends + 2 * len(data.weights), data.gap_weights
    if not _are_ordered(data, eta, weight, score):
        return math.nan
    total = call_rows(data.binary, (0, False, 1.0, eta[:first], weight, score, by_row))
    gap, weight, score = eta[first:], weight[first:], score[first:]
    for j in each(len(w)):
        rest = exp(-gap[j])
        share = prob_of_any(gap[j], rest)
        score[j] = w[j] * rest / share
        weight[j] = score[j] / share + w[j] * LEAST_WEIGHT
        total += kept(w[j] * log(share), by_row, gap, j)
    if by_row:
        fill(gap[len(w) :], 0.0)
    return total


@ROWS.implementation(allocates=True)
def _probit_rows(
    box: Box[OrdinalRows],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    binary, ends, w, gap, gap_weights = data = box[0]
    if not _are_ordered(data, eta, weight, score):
        return math.nan
    total, n = call_rows(binary, (0, False, 1.0, eta[:ends], weight, score, by_row)), len(w)
    upper, upper_weight, upper_score = eta[ends:], weight[ends:], score[ends:]
    lower, lower_weight, lower_score = upper[n:], upper_weight[n:], upper_score[n:]
    shared, gap_weight = np.empty(n), lower_weight[n:]
    for i in each(n):
        # Reflect the interval into the upper tail, and divide by the highest density within it.
        is_high = upper[i] + lower[i] > 0.0
        near, far = where(is_high, lower[i], -upper[i]), where(is_high, upper[i], -lower[i])
        top = 0.5 * maximum(near, 0.0) ** 2
        at_near, at_far = exp(top - 0.5 * near * near), exp(top - 0.5 * far * far)
        tail = at_near * mills_ratio(abs(near))
        mass = where(near > 0.0, tail, _ROOT_TWO_PI - tail) - at_far * mills_ratio(far)
        mass = maximum(1e-300, mass)
        up, down = where(is_high, at_far, at_near) / mass, where(is_high, at_near, at_far) / mass
        upper_score[i], lower_score[i], shared[i] = w[i] * up, -w[i] * down, up * down
        upper_weight[i] = w[i] * (up * maximum(0.0, upper[i] + up - down) + LEAST_WEIGHT)
        lower_weight[i] = w[i] * (down * maximum(0.0, down - up - lower[i]) + LEAST_WEIGHT)
        total += kept(w[i] * (log(mass) - top - LOG_ROOT_TWO_PI), by_row, upper, i)
    if by_row:
        fill(lower, 0.0)
    for j in each(len(gap_weights)):
        gap_weight[j] = gap_weights[j] * LEAST_WEIGHT
    scatter_add(gap_weight, gap, w, shared)
    return total


class OrdinalCoefficients(ClassCoefficients):
    """The intercept is minus the first threshold. An `extra` coefficient is the distance from that
    to a later threshold, less the same distance in the model with no terms. So all zeros are valid.
    """

    shows_intercept = False

    def __init__(self, classes: Sequence[Any], counts: Array, link: Link) -> None:
        super().__init__(classes, counts)
        self.extra, self._link = len(classes) - 2, link
        null = link.linear(self.shares.cumsum()[:-1])
        self.null_intercept, self.null_distances = float(-null[0]), null - null[0]

    @property
    def _labels(self) -> list[str]:
        return [f"{below}|{above}" for below, above in pairwise(self.classes)]

    def names(self, columns: Sequence[str]) -> list[str]:
        return [self._labels[0], *columns[1:], *self._labels[1:]]

    def reported(self, columns: Sequence[str]) -> tuple[Array, pd.Index]:
        return np.arange(1, len(columns)), pd.Index(columns[1:], dtype=None if columns[1:] else str)

    def thresholds(self, columns: int) -> Combinations:
        weights = np.zeros((self.count(columns), self.extra + 1))
        weights[0], weights[columns:, 1:] = -1, np.eye(self.extra)
        return Combinations(self._labels, self.null_distances, weights)

    def _distances(self, beta: Array) -> Array:
        """Give each threshold's distance from the first, as (d, K - 1)."""
        return self.null_distances + np.pad(beta[:, beta.shape[1] - self.extra :], [(0, 0), (1, 0)])

    def linear(self, beta: Array, X: Array) -> Array:
        return (beta[:, 1 : len(X)] @ X[1:])[:, None]

    def predictors(self, beta: Array, X: Array) -> Array:
        """A draw from a normal approximation may have crossed thresholds, which are sorted."""
        return (beta[:, : len(X)] @ X)[:, None] - np.sort(self._distances(beta))[..., None]

    def probabilities(self, predictors: Array, sd: Array | None = None) -> Array:
        tails = -np.abs(predictors)  # The smaller side of each threshold keeps its digits.
        if sd is None:
            tails = self._link.mean(tails)
        else:
            sd = np.broadcast_to(sd[:, None], tails.shape).reshape(-1, tails.shape[2])
            tails = self._link.moments(tails.reshape(sd.shape), sd, False)[0].reshape(tails.shape)
        is_high, both_ends = predictors > 0, [(0, 0), (1, 1), (0, 0)]
        steps = np.pad(is_high, both_ends, constant_values=[(0, 0), (1, 0), (0, 0)])
        signed = np.pad(np.where(is_high, -tails, tails), both_ends)
        return np.maximum(np.diff(steps, axis=1) - np.diff(signed, axis=1), 0)

    def observed(self, beta: Array, X: Array, offset: Array, y: Array) -> Array:
        return self.around(beta, beta[:, : len(X)] @ X + offset, y)

    def around(self, beta: Array, eta: Array, y: Array) -> Array:
        """Give `upper` and `lower`, as (d, 2, n), from predictors that have the intercept."""
        distances, last = self._distances(beta), self.extra + 1
        upper = np.where(y > 0, eta - distances[:, y - 1], _NO_THRESHOLD)
        lower = np.where(y < last, eta - distances[:, y % last], -_NO_THRESHOLD)
        return np.stack([upper, lower], axis=1)

    def log_likelihood(self, observed: Array, y: Array) -> Array:
        upper, lower = observed[:, 0], observed[:, 1]
        sign = np.where(upper + lower > 0, -1, 1)  # Reflect the interval into the lower tail.
        upper, lower = sign * upper, sign * lower
        high, low = (self._link.log_mean(f(upper, lower)) for f in (np.maximum, np.minimum))
        with np.errstate(divide="ignore"):
            return np.where(
                sign * (upper - lower) > 0, high + np.log(-np.expm1(low - high)), np.nan
            )

    def expansion(self, observed: Array, y: Array) -> tuple[Array, Callable[[Array], Array]]:
        log_density, slope = self._link.log_slope(observed)
        score = np.exp(log_density - self.log_likelihood(observed, y)[:, None]) * [[1], [-1]]

        def times_information(change: Array) -> Array:
            return score * ((score * change).sum(axis=1, keepdims=True) - slope * change)

        return score, times_information

    def null_information(self, predictors: Array) -> Array:
        """Give the expected information about each row's linear predictor, as (d, n)."""
        slopes = np.diff(np.pad(self._link.slope(predictors), [(0, 0), (1, 1), (0, 0)]), axis=1)
        return (slopes**2 / np.maximum(self.probabilities(predictors), 1e-300)).sum(axis=1)


class Ordinal(ClassFamily):
    name, statsmodels_name = "ordinal", "OrderedModel"
    #: Laplace's method takes the observed information, as for a canonical link.
    likelihoods = {
        LOGIT: RowLikelihood(_logit_rows, None, canonical=True, nanoseconds=10),
        PROBIT: RowLikelihood(_probit_rows, None, canonical=True, nanoseconds=20),
    }
    parameters = Parameters(
        implies_intercept=True,
        note="A positive coefficient makes the higher classes more likely: P(y <= class) = "
        "F(threshold - linear predictor).",
    )
    without_random_effects = None

    def fitter(self, scale: float | None) -> str:
        return "ordinal"

    def coefficients(self, response: Response) -> OrdinalCoefficients:
        assert response.classes is not None
        return OrdinalCoefficients(response.classes, response.class_counts, self.link)

    def _check_levels(self, part: Observed, levels: tuple[Any, ...]) -> None:
        are_numbers = all(isinstance(level, (int, float)) for level in levels)
        if part.is_ordered or (are_numbers and list(levels) == sorted(levels)):
            return
        if len(levels) == 1 or has_plain_success(levels):
            return
        name = "column" if "(" in part.label else backticked(part.label)
        raise ValueError(
            f"The ordinal response {part.label!r} has the classes {listing(levels)}, but no order "
            f"for them. List them from the lowest to the highest, as in C({name}, levels=[...]) in "
            "the formula, or pandas.Categorical(column, categories=[...], ordered=True). cut() "
            "needs ordered_result=TRUE. If they have no order, use family='multinomial'."
        )

    def about_response(self, response: Response) -> dict[str, str]:
        assert response.classes is not None
        return {"Classes": str(len(response.classes))}

    def bind_rows(self, is_last: Array, ends: Array, inner: Array, gap: Array) -> Bound:
        """Give the row likelihood. `ends` and `inner` are weights. See `OrdinalRows`."""
        successes = np.concatenate([is_last, np.ones(len(inner)), np.zeros(len(inner))])
        binary, _ = Binomial(self.link).bind(successes, np.concatenate([ends, inner, inner]))
        totals = np.bincount(gap, inner).astype(float)
        return Bound(self.likelihood.rows, OrdinalRows(binary, len(ends), inner, gap, totals))

    def likelihood_at(
        self, response: Response, beta: Array, dispersion: float
    ) -> Callable[[Array, Array], Array]:
        coefficients, y = self.coefficients(response), response.y.astype(np.int64)

        def log_likelihood(rows: Array, eta: Array) -> Array:
            observed = coefficients.around(beta[None], eta, y[rows])
            return response.weights[rows] * coefficients.log_likelihood(observed, y[rows])

        return log_likelihood

    def fit_in_statsmodels(
        self, response: Response, exog: pd.DataFrame, vectors: Mapping[str, Array], maximum: Maximum
    ) -> Any:
        from statsmodels.miscmodels.ordinal_model import OrderedModel  # Slow to import.

        endog, exog, rows = self._repeated(response, exog, vectors)
        offset = vectors["offset"][rows] if "offset" in vectors else None
        model, start = OrderedModel(endog, exog, offset, self.link.name.lower()), None
        if maximum.params is not None:
            _, constant, weights = self.coefficients(response).thresholds(
                count := 1 + exog.shape[1]
            )
            thresholds = constant + maximum.params @ weights
            start = np.r_[maximum.params[1:count], thresholds[0], np.log(np.diff(thresholds))]
        return model.fit(start, method="bfgs", maxiter=1000, disp=False)
