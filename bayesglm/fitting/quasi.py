"""Pearson's estimate of a quasi-likelihood's scale, which all the models share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..design.design import Design
from ..numerics.bits import set_of
from .regression import Regression

_VANISHING = 1e-9  # Relative to the intercept-only statistic. Less is only convergence error.


def pearson_scale(design: Design, always: Sequence[int], free: Sequence[int]) -> float:
    """Estimate the scale from the model with every term."""
    family, response = design.family, design.response
    mean = np.average(response.y, weights=response.weights)
    rough = response.weights @ (response.y - mean) ** 2 / family.variance(mean, 1.0) / design.rows
    # Fitted at about the right scale, so that no tolerance depends on the response's units.
    regression = Regression(design, always, free, float(rough) or 1.0)
    full = regression.maximum(set_of(range(len(free)), len(free)))
    statistic, dof = full.pearson, full.dof
    if np.isnan(statistic):
        why = "could not be fitted"
    elif dof < 1:
        why = f"has as many columns as there are rows ({design.rows:,})"
    elif statistic <= _VANISHING * rough * design.rows:
        why = "fits every row perfectly"
    else:
        return statistic / dof
    raise ValueError(
        f"The scale of a {family.name} model is Pearson's estimate from the model with every term, "
        f"but that model {why}. Use fewer terms, or give scale= a number (such as a smaller "
        "model's results.scale), or use a family with a full likelihood, like 'negative-binomial'."
    )
