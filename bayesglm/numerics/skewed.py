"""Quantiles of mixtures of log-gamma distributions, with any location, scale and skew.

A standardised component has the log density -(exp(skew y) - skew y - 1) / skew^2, with mode 0,
curvature 1 there, and third derivative -skew. A positive skew gives a long left tail, and 0 gives
the normal. The *signed root* is sign(y) sqrt(-2 log density). Adding about skew / 3 to it gives a
nearly standard normal variable, which is treated as exactly so.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from .._compile import Array, inline, loop
from .._compile.lanes import across, blocks, each, minimum, summed, where
from .elementary import exp, exp_excess
from .mixtures import CACHE_CELLS, cdf_table, look_up, solve

_MAX_SKEW = 3.0  # A gamma of shape 1/9. Past it the signed root is far from normal.
_OVERFLOW = 100.0  # A cap on skew * y, against overflow. Above it, the signed root exceeds 1e19.


class Skewed(NamedTuple):
    """The parameters of the components. Each is (mixtures, components)."""

    mode: Array
    scale: Array
    skew: Array

    @classmethod
    def matching(cls, loc: Array, sd: Array, skew: Array) -> Skewed:
        """Give the skewed distributions whose variational approximations are these normals.

        With a skew above `_MAX_SKEW`, the density drops almost vertically on one side. Such a
        component is replaced by one with skew `_MAX_SKEW` that drops at the same place and as
        steeply. This puts more mass near the drop, which errs towards a wide interval.
        """
        limit = np.maximum(sd, _MAX_SKEW)  # No log likelihood falls faster than -exp(x).
        skew = np.clip(skew, -limit, limit)
        excess = np.maximum(np.abs(skew) / _MAX_SKEW, 1)
        drop_shift = 2 * np.log(excess) * sd * skew / (excess * _MAX_SKEW) ** 2
        return cls(loc + skew * sd / 2 + drop_shift, sd / excess, skew / excess)

    def at(self, z: float) -> Array:
        """Give each component's quantile at the probability Phi(z)."""
        root = z - _shift(self.skew)
        return self.mode + self.scale * root * np.interp(self.skew * root, *_INVERSE)


@inline
def _shift(skew: Any) -> Any:
    """Give the signed root's shift: skew / 3, adjusted to fit the 2.5% tails up to `_MAX_SKEW`."""
    return skew / (3.0 + 0.01 * (skew * skew) ** 2)


@inline
def _stretch(w: Any) -> Any:
    """Give (signed root / y)^2, as a function of w = skew * y."""
    return where(abs(w) < 1e-100, 1.0, 2.0 * exp_excess(w, exp(w)) / (w * w + 1e-300))


def _inverse() -> tuple[Array, Array]:
    """Tabulate y / signed root, against skew * signed root."""
    w = np.sinh(np.linspace(-8, 3, 4000))
    ratio = _stretch(w) ** -0.5
    return w / ratio, ratio


_INVERSE = _inverse()


@loop
def _distribution(
    parts: Skewed, weights: Array, cubics: Array, rows: Array, x: Array, cdf: Array, density: Array
) -> None:
    """Fill `cdf` and `density` of the mixtures `rows`, each at its x. All four are (rows,)."""
    mode, scale, skew = parts
    for i in blocks(len(rows), 1 + CACHE_CELLS // len(weights)):
        row, total_cdf, total_density = rows[i], 0.0, 0.0
        for c in each(len(weights)):
            inverse = 1.0 / (scale[row, c] + 1e-100)
            y = (across(x[i]) - mode[row, c]) * inverse
            w = minimum(_OVERFLOW, skew[row, c] * y)
            square = _stretch(w)
            ratio = np.sqrt(square)
            value, slope = look_up(cubics, 0, y * ratio + _shift(skew[row, c]), 1.0)
            total_cdf += summed(weights[c] * value)
            total_density += summed(weights[c] * slope * inverse * (1.0 + 0.5 * w * square) / ratio)
        cdf[i], density[i] = total_cdf, total_density


def skewed_quantile(parts: Skewed, weights: Array, p: float, upper: bool) -> Array:
    """Give each mixture's point with probability p below it, or if `upper` above it."""
    sign, weights = -1.0 if upper else 1.0, weights / weights.sum()
    parts = Skewed(sign * parts.mode, parts.scale, sign * parts.skew)
    distribution = partial(_distribution, parts, weights, cdf_table(math.inf))
    return sign * solve(distribution, parts.at(special.ndtri(p)), parts.scale, weights, p)
