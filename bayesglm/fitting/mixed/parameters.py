"""The variance parameters of a mixed model, as functions of unconstrained coordinates x.

To integrate, a coordinate is mapped through the normal distribution function, so that its posterior
has normal tails even where it reaches a standard deviation of 0 or a correlation of 1. To maximise,
the coordinates are the entries of a Cholesky factor, as in lme4, so that those limits are ordinary
points. Either way sinh makes a standard deviation linear near zero and logarithmic far from it.

There is a coordinate for each entry of the factor, row by row, and then one for any dispersion.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, routine
from ..._compile.lanes import each, maximum, minimum
from ...numerics.linalg import scatter_inverse
from ...numerics.normal import log_normal_cdf
from ...numerics.vector import clear, dot, fill
from ..dispersion.grid import dispersion_at, tabulated_at

#: The limit on asinh(sd / unit). The data then resolve the effects to five digits, and the
#: cross-products, which lose ten, have few left.
MAX_ANGLE = 12.0
_FLOOR = 1e-8  # This share is added to each variance, so that the covariance has an inverse.


class DispersionAxis(NamedTuple):
    """See `families.base.Dispersion` and `dispersion.grid.Axis`."""

    is_scale: bool
    unit: float
    low: float
    high: float
    saturated: Array  # (4, 0) if the dispersion is no coordinate. It is then `unit`.
    log_prior: Array


class Parameters(NamedTuple):
    maximises: bool
    first: Array  # (q,) See `RandomColumn`.
    last: Array  # (q,) The last column with which each is correlated.
    scale: float  # Of the half-Cauchy prior on each standard deviation.
    unit: Array  # (q,) The standard error of one group's effect, or `scale` if that is less.
    moments: Array  # (q, q) The mean of z z' over the observations.
    dispersion: DispersionAxis


class Covariance(NamedTuple):
    """The effects' covariance at one point, and what follows from it."""

    precision: Array  # (q, q)
    log_det: float  # Of the covariance of all the effects.
    variance: float  # The variance of the random part, averaged over the observations.


@inline
def _angle(x: Any) -> Any:
    """Map a standard normal to a standard exponential."""
    return -log_normal_cdf(-x)


@helper
def roots_at(parameters: Parameters, x: Array, roots: Array, log_prior: Array) -> None:
    """Fill the Cholesky factors of the covariance, and the log prior density, at m points.

    `roots` is (q, q, m) of zeros. `x` is (coordinates, m or more), and `log_prior` (m or more,).
    """
    count, at = roots.shape[2], 0
    variance, left = np.empty(count), np.empty(count)
    fill(log_prior, 0.0)
    for c in range(len(roots)):
        first, unit, row = parameters.first[c], parameters.unit[c], roots[c]
        if parameters.maximises:
            fill(variance, 0.0)
            for b in range(first, c + 1):
                for j in each(count):
                    angle = maximum(-MAX_ANGLE, minimum(MAX_ANGLE, x[at + b - first, j]))
                    row[b, j] = unit * np.sinh(angle)
                    variance[j] += row[b, j] ** 2
        else:
            for j in each(count):
                z = x[at + c - first, j]
                angle = minimum(MAX_ANGLE, _angle(z))
                left[j] = unit * np.sinh(angle)
                variance[j] = left[j] ** 2
                half_cauchy = np.log(np.cosh(angle) / (parameters.scale**2 + variance[j]))
                log_prior[j] += half_cauchy + angle - 0.5 * z * z
            # Under a uniform correlation matrix, the partial correlations are independent betas
            # (Lewandowski, Kurowicka and Joe).
            for b in range(first, c):
                for j in each(count):
                    z = x[at + b - first, j]
                    below, above = log_normal_cdf(z), log_normal_cdf(-z)
                    row[b, j] = left[j] * (np.exp(below) - np.exp(above))
                    left[j] *= 2.0 * np.exp(0.5 * (below + above))
                    log_prior[j] += 0.5 * ((parameters.last[c] - b - 1) * (below + above) - z * z)
            for j in each(count):
                row[c, j] = left[j]
        for j in each(count):
            row[c, j] = np.sqrt(row[c, j] ** 2 + _FLOOR * (unit * unit + variance[j]))
        at += c + 1 - first


@routine
def dispersion_of(parameters: Parameters, x: float) -> tuple[float, float]:
    """Give the dispersion, and what it adds to the log density, from the last coordinate."""
    is_scale, unit, low, high, saturated, log_prior = parameters.dispersion
    if not saturated.shape[1]:
        return unit, 0.0
    at, added = x, 0.0
    if not is_scale:  # It may vanish, as a standard deviation may.
        at = abs(x) if parameters.maximises else _angle(x)
        added = 0.0 if parameters.maximises else at - 0.5 * x * x
    at = max(low + math.sqrt(_FLOOR), min(at, high))
    if not parameters.maximises:
        added += tabulated_at(log_prior, low, at)
    return dispersion_at(is_scale, unit, at), added + tabulated_at(saturated, low, at)


@helper
def covariance_at(parameters: Parameters, place_start: Array, roots: Array, j: int) -> Covariance:
    """Describe point j of `roots`. `place_start` is the `Structure`'s."""
    q, log_det, variance = len(roots), 0.0, 0.0
    root, inverse, precision = np.empty((q, q)), np.empty((q, q)), np.empty((q, q))
    for a in range(q):
        for b in each(q):
            root[a, b] = roots[a, b, j]
        log_det += 2.0 * (place_start[a + 1] - place_start[a]) * math.log(root[a, a])
    clear(inverse)
    scatter_inverse(root, q, np.arange(q), inverse)
    for a in range(q):
        for b in range(q):
            precision[a, b] = dot(inverse[a], inverse[b], q)
            variance += parameters.moments[a, b] * dot(root[a], root[b], q)
    return Covariance(precision, log_det, variance)
