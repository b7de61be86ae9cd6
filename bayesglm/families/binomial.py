"""The binomial family, with three links, and its quasi-likelihood."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import SpecificationWarning

from .._compile import Array, Box, inline
from .._compile.lanes import each, kept, maximum, minimum, multiplied, summed, where
from .._messages import Notice, backticked, listing
from ..numerics.elementary import exp, log, log1p
from ..numerics.normal import LOG_ROOT_TWO_PI, mills_ratio
from .base import FIRTH, LEAST_WEIGHT, NO_LIKELIHOOD, ROWS, Family, Fit, Predictive, RowLikelihood
from .links import CLOGLOG, LOGIT, PROBIT, prob_of_any
from .response import Left, Observed, Response, constant_response
from .small_samples import CASES_PER_COLUMN, LEAST_LIMIT, about_small_groups

_SUCCESS_FOR = {"no": "yes", "false": "true", "0": "1"}
#: Pairs whose second word is plainly the success.
_PLAIN_PAIRS = {
    tuple(pair.split("/"))
    for pair in "n/y f/t neg/pos negative/positive absent/present failure/success fail/pass".split()
}
_MATCHED_SETS = "Use strata() for such a grouping, which gives conditional logistic regression"
_ROW_EFFECT = "a random effect for each row, (1 | row), where the column row numbers the rows"
_INFLATED = 0.05  # A relative bias in a probability worth correcting. Ten cases give about this.
_MAX_LOG_RATE = 200.0  # Far past where a mean rounds to 1, and far short of overflow.
_FACTORS = 512  # So many numbers up to 2 have a product that is far short of overflow.
_TINY = 1e-6  # A predicted probability is good to 1e-10, so a smaller one loses digits.


class Trials(NamedTuple):
    y: Array  # (rows,) The proportion of successes.
    weights: Array  # (rows,) The number of trials, times any other weights.
    is_binary: bool  # Whether every weight is 0 or 1.


@ROWS.implementation()
def _logit_rows(
    box: Box[Trials],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    # Several short loops are faster than one, whose steps would each wait for the last.
    y, w, total, n = box[0].y[start:], box[0].weights[start:], 0.0, len(eta)
    for i in each(n):  # For now, keep the odds of the less likely outcome, and the predictor.
        weight[i], score[i] = exp(-abs(eta[i])), eta[i]
    if box[0].is_binary and not by_row:  # One logarithm then serves many rows.
        for first in range(0, n, _FACTORS):
            product, odds, some = 1.0, weight[first:], w[first:]
            for i in each(min(_FACTORS, n - first)):
                product *= multiplied(1.0 + some[i] * odds[i])
            total -= np.log(product)
        for i in each(n):
            total -= summed(w[i] * where(eta[i] > 0.0, 1.0 - y[i], y[i]) * abs(eta[i]))
    else:
        for i in each(n):
            against = where(eta[i] > 0.0, 1.0 - y[i], y[i])
            total += kept(-w[i] * (log(1.0 + weight[i]) + against * abs(eta[i])), by_row, eta, i)
    for i in each(n):  # The smaller of the two probabilities keeps its relative accuracy.
        positive, large = score[i] > 0.0, 1.0 / (1.0 + weight[i])
        small = weight[i] * large
        excess = w[i] * (small - where(positive, 1.0 - y[i], y[i]))
        score[i], weight[i] = (
            where(positive, excess, -excess),
            w[i] * (small * large + LEAST_WEIGHT),
        )
    return total


@FIRTH.implementation()
def _logit_firth(
    box: Box[Trials], _: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        slope = np.tanh(0.5 * eta[i])
        score[i] -= 0.5 * slope * leverage[i]
        weight[i] += 0.25 * (1.0 - slope * slope) * leverage[i]
    return 0.0


@ROWS.implementation()
def _probit_rows(
    box: Box[Trials],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    y, w, total = box[0].y[start:], box[0].weights[start:], 0.0
    for i in each(len(eta)):
        # As for the logit. `steep` and `gentle` are the slopes of the two log probabilities.
        size, positive = abs(eta[i]), eta[i] > 0.0
        log_density, ratio = -0.5 * size * size - LOG_ROOT_TWO_PI, mills_ratio(size)
        density, against = exp(log_density), where(positive, 1.0 - y[i], y[i])
        small = density * ratio
        both = 1.0 / (ratio * (1.0 - small))
        steep, gentle = both * (1.0 - small), both * small
        observed = against * steep * (steep - size) + (1.0 - against) * gentle * (gentle + size)
        weight[i] = w[i] * (where(expected, steep * gentle, observed) + LEAST_WEIGHT)
        excess = w[i] * ((1.0 - against) * gentle - against * steep)
        score[i] = where(positive, excess, -excess)
        logs = against * (log_density + log(ratio)) + (1.0 - against) * log(1.0 - small)
        total += kept(w[i] * logs, by_row, eta, i)
    return total


@FIRTH.implementation()
def _probit_firth(
    box: Box[Trials], _: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        score[i] -= 0.5 * eta[i] * leverage[i]
        weight[i] += 0.5 * leverage[i]
    return 0.0


@inline
def _gumbel(eta: Any) -> tuple[Any, Any, Any]:
    """Give the rate exp(eta), the log of the mean, and that log's slope."""
    rate = exp(minimum(eta, _MAX_LOG_RATE))
    none = exp(-rate)
    some = prob_of_any(rate, none)
    return rate, where(none < 0.5, log1p(-minimum(none, 0.5)), log(some)), rate * none / some


@ROWS.implementation()
def _cloglog_rows(
    box: Box[Trials],
    start: int,
    expected: bool,
    _: float,
    eta: Array,
    weight: Array,
    score: Array,
    by_row: bool,
) -> float:
    y, w, total = box[0].y[start:], box[0].weights[start:], 0.0
    for i in each(len(eta)):
        rate, log_mean, rise = _gumbel(eta[i])
        observed = y[i] * rise * maximum(rise + rate - 1.0, 0.0) + (1.0 - y[i]) * rate
        weight[i] = w[i] * (where(expected, rise * rate, observed) + LEAST_WEIGHT)
        score[i] = w[i] * (y[i] * rise - (1.0 - y[i]) * rate)
        total += kept(w[i] * (y[i] * log_mean - (1.0 - y[i]) * rate), by_row, eta, i)
    return total


@FIRTH.implementation()
def _cloglog_firth(
    box: Box[Trials], _: float, eta: Array, leverage: Array, weight: Array, score: Array
) -> float:
    for i in each(len(eta)):
        rate, _log_mean, rise = _gumbel(eta[i])
        score[i] += 0.5 * leverage[i] * (2.0 - rate - rise)
        weight[i] += 0.5 * leverage[i] * rate
    return 0.0


class Binomial(Family):
    name, statsmodels_name = "binomial", "Binomial"
    likelihoods = {
        LOGIT: RowLikelihood(_logit_rows, _logit_firth, canonical=True, nanoseconds=10),
        PROBIT: RowLikelihood(_probit_rows, _probit_firth, canonical=False, nanoseconds=20),
        CLOGLOG: RowLikelihood(_cloglog_rows, _cloglog_firth, canonical=False, nanoseconds=30),
    }
    intercept_c, classifies = 4.0, True
    if_overdispersed: ClassVar[tuple[str, ...]] = (
        "Use family='quasibinomial' (the same as scale='X2')",
        f"Add {_ROW_EFFECT}",
    )
    without_random_effects: ClassVar[str | None] = None

    def scaled(self) -> Family:
        return QuasiBinomial(self.link)

    def read(self, left: Left) -> Response:
        first, precision = left.parts[0], left.weights("var_weights")
        success, trials = None, np.ones(len(precision))
        if len(left.parts) == 1 and first.levels is not None:
            code, notices = _success(first, first.levels)
            y, success = (first.values == code).astype(float), str(first.levels[code])
        else:
            counts = left.numbers(self.name, most_columns=2, signed=False)
            if counts.shape[1] == 2:
                trials = counts.sum(axis=1)
                y = counts[:, 0] / np.where(trials > 0, trials, 1)
            else:
                y = _proportions(counts[:, 0], left.name)
                success, counts = ("1", y) if _is_binary(y) else (None, y * precision)
            remedy = "Give the trials as var_weights, or use family='quasibinomial'"
            notices = [] if self.is_quasi else left.about_counts(counts, self.name, remedy)
        weights = left.weights("freq_weights") * precision * trials
        about_frequency = left.about_frequency("freq_weights", weights)
        notices += about_frequency or left.about_frequency("var_weights", weights)
        return Response(left.name, y, weights, weights, success, tuple(notices))

    def is_constant(self, y: Array, offset: Array) -> bool:
        return super().is_constant(y, offset) or bool(y.max() == 0 or y.min() == 1)

    def fits_any_row(self, response: Response) -> bool:
        return _is_binary(response.y)

    def shows_dispersion(self, response: Response) -> bool:
        return not _is_binary(response.y)

    def kurtosis(self, fit: Fit) -> Array:
        variance = np.maximum(fit.mean * (1 - fit.mean), 1e-300)
        return (1 / variance - 6) / fit.precision

    def about_base(self, response: Response, columns: int) -> list[Notice]:
        return about_small_groups(response.nobs, "observations", columns, _MATCHED_SETS)

    def size_limit(self, response: Response, null: bool) -> tuple[float, str]:
        if null:
            return super().size_limit(response, null)
        successes = float(response.weights @ response.y)
        rarer = min(successes, response.nobs - successes)
        return max(LEAST_LIMIT, rarer / CASES_PER_COLUMN), (
            "one for every five cases of the rarer outcome, as larger models can fit pure noise "
            "perfectly; max_terms replaces this limit"
        )

    def skew_matters(
        self, response: Response, levels: Iterable[Array], columns: int, separated: bool
    ) -> bool:
        """Correct only where cases are few.

        Elsewhere the exact posterior under `information="model"`, a wide prior, overstates strong
        effects, and the normal at the mode, or at Firth's estimate, predicts better.
        """
        counts = response.weights * np.array([response.y, 1 - response.y])

        def is_inflated(codes: Array, width: int) -> bool:
            # The normal adds about half a case of the rarer outcome for each column.
            rarer, commoner = np.sort([np.bincount(codes, side) for side in counts], axis=0)
            scaled_bias = width / 2 * (commoner - rarer)
            return bool((scaled_bias > _INFLATED * rarer * (commoner + rarer)).any())

        everyone = np.zeros(len(response.y), np.int64)
        return not separated and (
            is_inflated(everyone, columns) or any(is_inflated(codes, 1) for codes in levels)
        )

    def variance(self, mean: Array, dispersion: float) -> Array:
        return mean * (1 - mean)

    def row_data(self, y: Array, weights: Array) -> Trials:
        return Trials(y, weights, bool(((weights == 0) | (weights == 1)).all()))

    def log_likelihood(self, y: Array, precision: Array, eta: Array, dispersion: Array) -> Array:
        successes, failures = y * precision, (1 - y) * precision
        ways = -np.log1p(precision) - special.betaln(successes + 1, failures + 1)
        success, failure = self.link.log_probabilities(eta)
        return ways + successes * success + failures * failure

    def log_predictive(self, y: Array, precision: Array, eta: Predictive) -> Array:
        """For a single trial use the predicted probability, unless it is too small to trust."""
        prob = np.einsum("ij,j->i", self.link.moments(eta.loc, eta.sd, False)[0], eta.weights)
        prob = np.where(y == 1, prob, 1 - prob)
        rest = (precision != 1) | (y % 1 != 0) | (prob < _TINY)
        out = np.log(np.maximum(prob, _TINY))
        if rest.any():
            remaining = eta._replace(loc=eta.loc[rest], sd=eta.sd[rest])
            out[rest] = super().log_predictive(y[rest], precision[rest], remaining)
        return out

    def _endog(self, response: Response, index: pd.Index, vectors: Mapping[str, Array]) -> Any:
        trials = response.weights / (vectors.get("freq_weights", 1) * vectors.get("var_weights", 1))
        if np.allclose(trials, 1):
            return super()._endog(response, index, vectors)
        counts = {"successes": trials * response.y, "failures": trials * (1 - response.y)}
        return pd.DataFrame(counts, index).round(9)


class QuasiBinomial(Binomial):
    name, has_scale, is_quasi, if_overdispersed = "quasibinomial", True, True, ()
    without_random_effects = f"{NO_LIKELIHOOD}. Use family='binomial', with {_ROW_EFFECT}"


def _is_binary(y: Array) -> bool:
    return bool(np.isin(y, (0, 1)).all())


def _proportions(y: Array, name: str) -> Array:
    if y.max() > 1:
        raise ValueError(
            f"The binomial response {name!r} must lie in [0, 1]; it reaches {y.max():g}. Write "
            f"I({backticked(name)} == ...) to choose the value that is a success, or "
            "'successes + failures ~' for counts. For several classes use family='ordinal' or "
            "'multinomial'."
        )
    return y


def has_plain_success(levels: tuple[Any, ...]) -> bool:
    """Say whether there are two levels, such as no and yes, and the second is plainly higher."""
    words = tuple(str(level).strip().casefold() for level in levels)
    return words in {*_PLAIN_PAIRS, *_SUCCESS_FOR.items()}


def _success(part: Observed, levels: tuple[Any, ...]) -> tuple[int, list[Notice]]:
    """Choose the level that counts as a success."""
    name = part.label
    if len(levels) == 1:
        raise constant_response(name)
    words = [str(level).strip().casefold() for level in levels]
    if len(levels) > 2 or words[0] == words[1]:
        raise ValueError(
            f"A binomial response needs two distinct levels, but {name!r} has {listing(levels)}. "
            f"Merge them, pick the success with I({backticked(name)} == {levels[-1]!r}), or use "
            "family='multinomial' or 'ordinal'."
        )
    for failure in (0, 1):
        if _SUCCESS_FOR.get(words[failure]) == words[1 - failure]:
            return 1 - failure, []
    text = (
        f"{levels[1]!r} is taken as the success for {name!r}, as it is second in sorted order. "
        f'To choose the other level, write I({backticked(name)} == "{levels[0]}").'
    )
    is_ambiguous = part.is_alphabetical and tuple(words) not in _PLAIN_PAIRS
    return 1, [Notice(text, SpecificationWarning)] * is_ambiguous
