"""Quantiles of mixtures of normal or t distributions.

They are found by inverting the distribution function, so no random numbers are used. Matrices are
(mixtures, components), and all the mixtures share their weights.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._compile import Array, inline, loop
from .._compile.lanes import across, blocks, each, maximum, minimum, summed, whole

_INTERVALS = 2048  # Intervals in a `cdf_table`, whose cubics are then good to about 1e-12.
_KNEE = 3.0  # Half of the table lies within this many scales of the centre.
_NEARLY_NORMAL = 1e15  # Degrees of freedom are capped here, where a t is normal to rounding.
_MAX_STEPS = 200  # Enough to bisect any range of floats.
#: How many numbers NumPy should handle at a time, to stay in the processor's cache.
CACHE_CELLS = 2**13


class _Mixtures(NamedTuple):
    loc: Array
    scale: Array
    weights: Array  # (components,)
    first: Array  # (components,) Where each one's table starts in `cubics`.
    cubics: Array  # (4, all tables' intervals) As from `cubics_through`.


def cubics_through(values: Array, slopes: Array) -> Array:
    """Give the Hermite cubic on each unit interval of the last axis, as (4 rising powers, ...)."""
    rise, first = np.diff(values), slopes[..., :-1]
    cubic = first + slopes[..., 1:] - 2 * rise
    return np.array([values[..., :-1], first, rise - first - cubic, cubic])


@inline
def interpolate(cubics: Array, first: Any, place: Any) -> tuple[Any, Any]:
    """Give the value and slope at the fractional index `place` of the table starting at `first`."""
    at = whole(place)
    s, at = place - at, at + first
    linear, square, cubic = cubics[1][at], cubics[2][at], cubics[3][at]
    value = cubics[0][at] + s * (linear + s * (square + s * cubic))
    return value, linear + s * (2.0 * square + 3.0 * s * cubic)


def log_t_density(x: Array, dof: Any) -> Array:
    """scipy.stats has this too, but takes half a second to import."""
    log_norm = np.log(special.poch(dof / 2, 0.5)) - np.log(dof * math.pi) / 2
    return log_norm - (dof + 1) / 2 * np.log1p(x**2 / dof)


def log_densities(gap: Array, sd: Array, dof: Array) -> Array:
    """Give each component's log density at `gap` from its centre. `dof` is (components,)."""
    dof = np.minimum(dof, _NEARLY_NORMAL)
    scale = np.maximum(sd, 1e-300) * np.sqrt(np.maximum(dof - 2, 1) / dof)
    with np.errstate(over="ignore"):
        return log_t_density(gap / scale, dof) - np.log(scale)


@lru_cache(maxsize=64)
def cdf_table(dof: float) -> Array:
    """Tabulate the distribution function against v = x / (3 + |x|), with one spare interval."""
    v = np.linspace(-1, 1, _INTERVALS + 1)[1:-1]
    x = _KNEE * v / (1 - np.abs(v))
    if dof == math.inf:
        cdf, log_density = special.ndtr(x), -(x**2 + math.log(2 * math.pi)) / 2
    else:
        cdf, log_density = special.stdtr(dof, x), log_t_density(x, dof)
    slope = np.exp(log_density) * (_KNEE + np.abs(x)) ** 2 / _KNEE * (2 / _INTERVALS)
    return cubics_through(np.concatenate([[0], cdf, [1, 1]]), np.pad(slope, (1, 2)))


@inline
def look_up(cubics: Array, first: Any, gap: Any, scale: Any) -> tuple[Any, Any]:
    """Give the tabulated distribution function and density, at `gap` from the centre."""
    inverse = 1.0 / (_KNEE * scale + abs(gap) + 1e-300)
    place = minimum(maximum(0.0, (1.0 + gap * inverse) * (_INTERVALS / 2)), _INTERVALS)
    value, slope = interpolate(cubics, first, place)
    return value, slope * (scale * inverse) * inverse * (_KNEE * _INTERVALS / 2)


@loop
def _distribution(mixtures: _Mixtures, rows: Array, x: Array, cdf: Array, density: Array) -> None:
    """Fill `cdf` and `density` of the mixtures `rows`, each at its x. All four are (rows,)."""
    loc, scale, weights, first, cubics = mixtures
    for i in blocks(len(rows), 1 + CACHE_CELLS // len(weights)):
        row, total_cdf, total_density = rows[i], 0.0, 0.0
        for c in each(len(weights)):
            value, slope = look_up(cubics, first[c], across(x[i]) - loc[row, c], scale[row, c])
            total_cdf += summed(weights[c] * value)
            total_density += summed(weights[c] * slope)
        cdf[i], density[i] = total_cdf, total_density


def solve(
    distribution: Callable[..., None], quantiles: Array, scale: Array, weights: Array, p: float
) -> Array:
    """Find each mixture's p-quantile by Newton's method, safeguarded by bisection.

    `quantiles` has the p-quantile of each component, and these bracket the mixture's.
    `distribution(rows, x, cdf, density)` fills `cdf` and `density` for the mixtures `rows`.
    """
    low, high = quantiles.min(axis=1), quantiles.max(axis=1)
    x = np.einsum("ij,j->i", quantiles, weights)
    mean_scale = np.einsum("ij,j->i", scale, weights)
    out, rows, tolerance = x.copy(), np.arange(len(x)), 1e-12 * (high - low) + 1e-15 * np.abs(x)
    for _ in range(_MAX_STEPS):
        cdf, density = np.empty((2, len(rows)))
        distribution(rows, x, cdf, density)
        low, high = np.where(cdf < p, x, low), np.where(cdf < p, high, x)
        with np.errstate(all="ignore"):
            step = (p - cdf) / density
        # Convergence is quadratic, so after a step this small the error is negligible.
        close = (np.abs(p - cdf) < 1e-5 * min(p, 1 - p)) & (np.abs(step) < 1e-3 * mean_scale[rows])
        x = x + step
        out[rows] = x = np.where(close | ((low < x) & (x < high)), x, 0.5 * (low + high))
        active = ~close & (high - low > tolerance[rows])
        if not active.any():
            break
        rows, x, low, high = rows[active], x[active], low[active], high[active]
    return out


def quantile(loc: Array, sd: Array, weights: Array, dof: Array, p: float, upper: bool) -> Array:
    """Give each mixture's point with probability p below it, or if `upper` above it."""
    sign = -1.0 if upper else 1.0
    if not sd.any():  # Equally weighted draws.
        return sign * np.quantile(sign * loc, p, axis=1)
    kinds, kind = np.unique(dof, return_inverse=True)
    finite = np.minimum(kinds, 1e300)
    t = special.stdtrit(np.minimum(kinds, _NEARLY_NORMAL), p)
    z = np.where(kinds == math.inf, special.ndtri(p), t)
    loc = np.ascontiguousarray(sign * loc)
    scale = np.ascontiguousarray(sd * np.sqrt(np.maximum(finite - 2, 1) / finite)[kind])
    cubics = np.hstack([cdf_table(value) for value in kinds.tolist()])
    mixtures = _Mixtures(loc, scale, weights / weights.sum(), kind * (_INTERVALS + 1), cubics)
    quantiles = loc + scale * z[kind]
    return sign * solve(partial(_distribution, mixtures), quantiles, scale, mixtures.weights, p)


def systematic(weights: Array, count: int) -> Array:
    """Draw `count` indices in proportion to some weights, at evenly spaced quantiles."""
    return np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count * weights.sum())


def thinned(weights: Array, count: int) -> tuple[Array, Array]:
    """Choose at most `count` indices, and weights for them that add up to the same total.

    The heaviest keep their weights, and a `systematic` sample of the others shares the remainder.
    """
    if len(positive := np.flatnonzero(weights > 0)) <= count:
        return positive, weights[positive]
    order = np.argsort(-weights, kind="stable")
    left = np.cumsum(weights[order][::-1])[::-1][:count]
    heavy = int(np.argmax(weights[order[:count]] * (count - np.arange(count)) <= left))
    light = np.sort(order[heavy:])
    chosen = np.append(order[:heavy], light[systematic(weights[light], count - heavy)])
    return chosen, np.append(
        weights[order[:heavy]], np.full(count - heavy, left[heavy] / (count - heavy))
    )
