"""Measures of how well the averaged fitted values match the response."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import xlogy

from ..._compile import Array
from ..._messages import silenced
from ...design.design import Design
from ..analysis import Analysis

#: The summary's header takes the fitted values at the mean coefficients if the rows times the
#: stored models are more than this. With so many rows, the two agree to the digits that it shows.
_MOST_CELLS = 2e7
#: Where each model needs a correction for skew, which is slow, the header averages over a sample of
#: them: at least this many, and enough to fill this many cells. It is then within about 0.001.
_LEAST_CORRECTED, _CORRECTED_CELLS = 512, 3e5
_COMPLETIONS = 32  # Of imputed data. One of them gives an R-squared to about 0.02.
TITLES = {
    "r_squared": "R-squared",
    "deviance_explained": "Deviance explained",
    "auc": "AUC",
    "accuracy": "Accuracy",
    "concordance": "Concordance",
}


def _weight_below(keys: Array, values: Array, weights: Array, ends: Array, limits: Array) -> Array:
    """For each query, add up the weights with a key below its end and a value below its limit.

    All but the weights are ranks. The rows up to an end are split into blocks whose sizes are
    powers of two, as in a Fenwick tree, and each block is sorted by value.
    """
    order = np.argsort(keys, kind="stable")
    values, weights, ends = values[order], weights[order], np.searchsorted(keys[order], ends)
    total, width = np.zeros(len(ends)), max(values.max(), limits.max()) + 1
    for level in range(len(keys).bit_length()):
        codes = (np.arange(len(keys)) >> level) * width + values
        order, has_block = np.argsort(codes), (ends >> level) % 2 == 1
        sums, block = np.append(0, weights[order].cumsum()), (ends[has_block] >> level) - 1
        stops = np.searchsorted(codes[order], block * width + limits[has_block])
        total[has_block] += sums[stops] - sums[block << level]
    return total


def _ranks(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _concordance(keys: Array, ends: Array, risks: Array, weights: Array, own: Array) -> float:
    """Give the share of pairs in which the first row has the higher risk, counting ties as half.

    `keys` and `ends` are (2, rows). Row i, of weight `own`, is paired with each row j, of weight
    `weights`, that has keys[0, j] < ends[0, i] but not keys[1, j] < ends[1, i].
    """
    ranks, is_first = _ranks(risks), own > 0
    limits = np.concatenate(
        [ranks[is_first], ranks[is_first] + 1, 0 * ranks[is_first] + len(ranks)]
    )
    sides = (
        _weight_below(k, ranks, weights, np.tile(e[is_first], 3), limits)
        for k, e in zip(keys, ends, strict=True)
    )
    lower, not_higher, every = np.subtract(*sides).reshape(3, -1) @ own[is_first]
    return float((lower + not_higher) / (2 * every)) if every > 0 else np.nan


def _auc(risks: Array, cases: Array, controls: Array) -> float:
    ranks = _ranks(risks)
    cases, controls = np.bincount(ranks, cases), np.bincount(ranks, controls)
    return float(cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum()))


def _share_explained(loss: Callable[[Array], float], fitted: Array, null: Array) -> float:
    return 1 - loss(fitted) / loss(null)


def _of_means(analysis: Analysis, fitted: Array) -> dict[str, float]:
    design, family = analysis.design, analysis.family
    y, w = design.response.y, design.response.weights
    has_trials, dispersion = (
        family.classifies and family.has_density,
        analysis.coefficients.dispersion,
    )

    def deviance(mean: Array) -> float:
        if has_trials:  # That of the single trials, so that grouping them changes nothing.
            return -2 * float(w @ (xlogy(y, mean) + xlogy(1 - y, 1 - mean)))
        return float(w @ family.deviance(y, mean, dispersion))

    explained = _share_explained(deviance, fitted, _null_means(analysis, deviance))
    if not has_trials:
        name = "r_squared" if family.is_conjugate else "deviance_explained"
        return {name: explained, "rmse": np.sqrt(np.average((y - fitted) ** 2, weights=w))}
    return {
        "auc": _auc(fitted, w * y, w * (1 - y)),
        "deviance_explained": explained,
        "brier": np.average(y * (1 - fitted) ** 2 + (1 - y) * fitted**2, weights=w),
        "accuracy": np.average(np.where(fitted > 0.5, y, 1 - y), weights=w),
    }


def _null_means(analysis: Analysis, deviance: Callable[[Array], float]) -> Array:
    """Fit an intercept and any offset, even if the formula has no intercept."""
    design, link = analysis.design, analysis.family.link
    if design.intercept:
        return analysis.predictions.fitted_at_null()
    y, w = design.response.y, design.response.weights
    start = link.linear(np.average(y, weights=w)) - np.average(design.offset, weights=w)
    if np.ptp(design.offset) and not link.averages_linear:
        found = minimize_scalar(
            lambda a: deviance(link.mean(a + design.offset)), (start, start + 0.1)
        )
        start = found.x
    return link.mean(start + design.offset)


def _of_classes(analysis: Analysis, fitted: Array) -> dict[str, float]:
    design, response = analysis.design, analysis.design.response
    w, is_own = response.weights, response.y[:, None] == np.arange(fitted.shape[1])
    null = analysis.predictions.fitted_at_null()
    explained = _share_explained(lambda p: w @ np.log(p[is_own].clip(1e-300)), fitted, null)
    found = {
        "deviance_explained": explained,
        "accuracy": np.average(fitted.argmax(axis=1) == response.y, weights=w),
        "brier": np.average(((is_own - fitted) ** 2).sum(axis=1), weights=w),
    }
    if design.coefficients.thresholds(len(design.names)):
        classes = np.array([response.y, 0 * response.y], np.int64)
        found["concordance"] = _concordance(
            classes, classes, fitted @ np.arange(fitted.shape[1]), w, w
        )
    return found


def _in_strata(design: Design, values: Array) -> Array:
    """Rank (any, rows) by stratum and then by value."""
    return _ranks(design.cells[1] + 1j * values)


def _of_survival(analysis: Analysis, fitted: Array) -> dict[str, float]:
    """Harrell's C pairs an event with the rows of its stratum that were at risk and outlived it."""
    design, response = analysis.design, analysis.design.response
    assert response.times is not None
    starts = np.full(design.rows, -1.0) if response.entries is None else response.entries
    starts, stops = 2 * _in_strata(design, np.array([starts, response.times]))
    keys, ends = np.array([starts, stops + (response.y == 0)]), np.array([stops, stops + 1])
    return {
        "concordance": _concordance(
            keys, ends, fitted, response.weights, response.weights * response.y
        )
    }


def _of_matched(analysis: Analysis, fitted: Array) -> dict[str, float]:
    response, sets = analysis.design.response, analysis.design.cells[1]
    cases, controls = response.weights * response.y, response.weights * (1 - response.y)
    keys, ends = np.array([sets, sets]), np.array([sets + 1, sets])
    return {"concordance": _concordance(keys, ends, fitted, controls, cases)}


#: For a family's `Predictions.kind`.
_KINDS: dict[str, Callable[[Analysis, Array], dict[str, float]]] = {
    "mean": _of_means,
    "classes": _of_classes,
    "survival": _of_survival,
    "matched": _of_matched,
}


def _statistics(analysis: Analysis, is_rough: bool) -> dict[str, float]:
    predictions, of_fitted = analysis.predictions, _KINDS[analysis.family.predictions.kind]
    if not analysis.posterior.completions:
        return of_fitted(analysis, *predictions.at_mean(1) if is_rough else [predictions.fitted])
    # A fitted value that is averaged over completions has seen the response, and would flatter.
    each = [of_fitted(analysis, fitted) for fitted in predictions.at_mean(_COMPLETIONS)]
    return {name: float(np.mean([found[name] for found in each])) for name in each[0]}


def fit_statistics(analysis: Analysis) -> dict[str, float]:
    return _statistics(analysis, False)


def leading_statistics(analysis: Analysis) -> dict[str, float]:
    """Give the first two that have a title, by their titles."""
    rows, posterior = analysis.design.rows, analysis.posterior
    is_large = rows * len(posterior.stored) > _MOST_CELLS
    if not (is_large or posterior.completions) and analysis.coefficients.is_skewed:
        analysis = analysis.with_fewer_models(max(_LEAST_CORRECTED, int(_CORRECTED_CELLS / rows)))
    with silenced():
        found = _statistics(analysis, is_large)
    return dict([(TITLES[name], value) for name, value in found.items() if name in TITLES][:2])
