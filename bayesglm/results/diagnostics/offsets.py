"""Warn of an offset that the data contradict, as they do a size given without its log."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from statsmodels.tools.sm_exceptions import SpecificationWarning

from ..._compile import Array
from ..._messages import Notice
from ...fitting.batch import estimates
from ...fitting.regression import Regression
from ...fitting.statistics import FAILED, STATUS
from ...numerics.bits import set_of
from ...problem import Problem

_LEAST_RANGE = 1.0  # An offset that varies less does little harm, whether or not it lacks its log.
#: An offset's coefficient is 1. It is doubted if the estimate is below this, and so many standard
#: errors below 1.
_LOW_SLOPE, _ERRORS = 0.5, 4.0
#: A size that acts through its log has a slope of about one over its mean. Under the identity link
#: the slope must also be within this factor of that, as a baseline value often has a low one.
_AS_FOR_A_LOG = 3.0


def about_offset(problem: Problem, model: Array) -> Iterator[Notice]:
    """Free each offset's coefficient within a model, and compare its estimate with 1."""
    design, link = problem.design, problem.design.family.link
    for name, values in design.raw_offsets.items():
        if values.min() < 0 or np.ptp(values) < _LEAST_RANGE:
            continue
        slope, error = _slope(problem, model, name)
        is_low = slope < min(_LOW_SLOPE, 1 - _ERRORS * error)
        if is_low and (link.ratio_name or not link.averages_linear):
            remedy = "A size, such as a time at risk, needs its log: write offset(log(size))"
        elif is_low and slope * values.mean() < _AS_FOR_A_LOG:
            remedy = "For the log of a response, a size needs its log too: write offset(log(size))"
        else:
            continue
        yield Notice(
            f"The data contradict {name!r}, which runs from {values.min():.3g} to "
            f"{values.max():.3g}. An offset is added to the linear predictor with a coefficient "
            f"of 1, but its estimate would be {slope:.2g} (standard error {error:.2g}), so the "
            f"results are unreliable. {remedy}. Otherwise make it a term, and put that in always=.",
            SpecificationWarning,
        )


def _slope(problem: Problem, model: Array, name: str) -> tuple[float, float]:
    """Estimate an offset's coefficient, with its standard error. Give NaN if that fails."""
    terms = [*problem.terms.always, *problem.design.find_all(problem.terms.labels_of(model[0]), "")]
    design, count = problem.design.with_offset_freed(terms, name), len(terms) + 1
    everything, family = set_of(range(count), count), design.family
    # Pearson's scale would have grown to absorb the offset's error.
    scale = 1.0 if family.is_quasi else problem.regression.scale
    with suppress(ValueError):
        regression = Regression(design, [], range(count), scale)
        fit, at = regression.fitter.maximise(everything), int(design.intercept)
        if fit.stats[0, STATUS] != FAILED:
            variance = (fit.factor.reshape(len(fit.theta), -1)[at] ** 2).sum()
            if family.is_quasi or (family.is_conjugate and scale is None):
                residuals = regression.maximum(everything)
                variance *= residuals.pearson / residuals.dof if residuals.dof else np.nan
            return estimates(fit)[at], np.sqrt(variance)
    return np.nan, np.nan
