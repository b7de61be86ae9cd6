"""Warn of an offset that the data contradict, as they do a size given without its log."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._compile import Array
from ..._messages import Notice
from ...fitting.batch import estimates
from ...fitting.regression import Regression
from ...fitting.statistics import FAILED, STATUS
from ...numerics.bits import set_of
from ...problem import Problem

_Finding = tuple[float, float, str]  # A slope, its standard error, and the remedy.

_LEAST_RANGE = 1.0  # An offset that varies less does little harm, whether or not it lacks its log.
#: An offset's coefficient is 1. It is suspected if the estimate is below the first number, and
#: more standard errors from 1 than the second.
_LOW_SLOPE, _ERRORS = 0.5, 4.0
#: A size that acts through its log has a slope of about one over its mean. Under the identity link
#: the slope must also be within this factor of that, as a baseline value often has a low one.
_AS_FOR_A_LOG = 3.0
#: A size whose log was taken twice has a slope of about its mean log. It is suspected if the
#: estimate is above the first number, and what was given is small enough to be a log.
_HIGH_SLOPE, _LARGEST_LOG = 2.0, 30.0
_SAME = 1e-3  # Two parts whose difference varies by less than this share of theirs are one size.


def about_offset(problem: Problem, model: Array) -> Iterator[Notice]:
    """Free each offset's coefficient within a model, and compare its estimate with 1."""
    parts = problem.design.offset_parts
    for (first, a), (second, b) in combinations(parts.items(), 2):
        if np.std(a.values - b.values) < _SAME * np.std(a.values):
            yield Notice(
                f"{first!r} and {second!r} add the same values to the linear predictor, so that "
                "size is counted twice and the results are unreliable. Remove one of them.",
                SpecificationWarning,
            )
            return
    for name, (values, is_log) in parts.items():
        check = _logged_twice if is_log else _not_logged
        if found := check(problem, model, name, values):
            (slope, error, remedy), given = found, np.exp(values) if is_log else values
            yield Notice(
                f"The data contradict {name!r}, {'whose size' if is_log else 'which'} runs from "
                f"{given.min():.3g} to {given.max():.3g}. An offset is added to the linear "
                f"predictor with a coefficient of 1, but its estimate would be {slope:.2g} "
                f"(standard error {error:.2g}), so the results are unreliable. {remedy}. Otherwise "
                f"make {'its log' if is_log else 'it'} a term, and put that in always=.",
                SpecificationWarning,
            )


def _not_logged(problem: Problem, model: Array, name: str, values: Array) -> _Finding | None:
    if values.min() < 0 or np.ptp(values) < _LEAST_RANGE:
        return None
    (slope, error), link = _slope(problem, model, name), problem.design.family.link
    if not slope < min(_LOW_SLOPE, 1 - _ERRORS * error):
        return None
    if link.ratio_name or not link.averages_linear:
        remedy = "If it is a size, such as a time at risk, and not yet a log, it needs its log"
    elif slope * values.mean() < _AS_FOR_A_LOG:
        remedy = "For the log of a response, a size needs its log too"
    else:
        return None
    return slope, error, f"{remedy}: write offset(log(size))"


def _logged_twice(problem: Problem, model: Array, name: str, values: Array) -> _Finding | None:
    if values.max() > np.log(_LARGEST_LOG) or not np.ptp(values):
        return None
    slope, error = _slope(problem, model, name)
    remedy = "If that size is already a log, pass it as offset= instead"
    return (slope, error, remedy) if slope > max(_HIGH_SLOPE, 1 + _ERRORS * error) else None


def _slope(problem: Problem, model: Array, name: str) -> tuple[float, float]:
    """Estimate an offset's coefficient, with its standard error. Give NaN if that fails."""
    terms = [*problem.terms.always, *problem.design.find_all(problem.terms.labels_of(model[0]), "")]
    design, count = problem.design.with_offset_freed(terms, name), len(terms) + 1
    everything, family = set_of(range(count), count), design.family
    # Pearson's scale would have grown to absorb the offset's error.
    scale = 1.0 if family.is_quasi else problem.regression.scale
    with suppress(ValueError):
        regression = Regression(design, [], range(count), scale)
        fit = regression.fitter.maximise(everything)
        at = int(np.argmax(fit.position == design.intercept))
        if fit.stats[0, STATUS] != FAILED:
            variance = (fit.cov_root.reshape(len(fit.theta), -1)[at] ** 2).sum()
            if family.is_quasi or regression.fitter.squares.m < np.inf:
                residuals = regression.maximum(everything)
                variance *= residuals.pearson / residuals.dof if residuals.dof else np.nan
            return estimates(fit)[at], np.sqrt(variance)
    return np.nan, np.nan
