"""Mixtures of skewed distributions: logs of gamma variables, with any place, scale and direction.

A component with mode 0, curvature 1 there and third derivative -skew has the log density
-(exp(skew y) - skew y - 1) / skew^2. A positive skew gives a long left tail, and 0 the normal.
Its signed root of twice that, plus about skew / 3, is nearly standard normal, and taken as such.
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
_OVERFLOW = 100.0  # Of skew y. Above it, z > 1e19.


class Skewed(NamedTuple):
    """Each is (mixtures, components)."""

    mode: Array
    scale: Array
    skew: Array

    @classmethod
    def like(cls, loc: Array, sd: Array, skew: Array) -> Skewed:
        """Give the distributions to which some normals are the variational approximations.

        A greater skew than the most is all but a wall. It keeps its place and steepness, and gets
        more weight beside it, which errs towards a wide interval.
        """
        most = np.maximum(sd, _MAX_SKEW)  # No likelihood's wall is steeper than an exponential.
        skew = np.clip(skew, -most, most)
        excess = np.maximum(np.abs(skew) / _MAX_SKEW, 1)
        to_wall = 2 * np.log(excess) * sd * skew / (excess * _MAX_SKEW) ** 2
        return cls(loc + skew * sd / 2 + to_wall, sd / excess, skew / excess)

    def at(self, z: float) -> Array:
        """Give each component's point with as much below it as a standard normal has below z."""
        root = z - _shift(self.skew)
        return self.mode + self.scale * root * np.interp(self.skew * root, *_INVERSE)


@inline
def _shift(skew: Any) -> Any:
    """The series gives skew / 3. The rest is fitted to the 2.5% tails, up to the greatest skew."""
    return skew / (3.0 + 0.01 * (skew * skew) ** 2)


@inline
def _stretch(w: Any) -> Any:
    """Give the square of the signed root over y, at w = skew y."""
    return where(abs(w) < 1e-100, 1.0, 2.0 * exp_excess(w, exp(w)) / (w * w + 1e-300))


def _inverse() -> tuple[Array, Array]:
    """Tabulate y over the signed root, against skew times that root."""
    w = np.sinh(np.linspace(-8, 3, 4000))
    ratio = _stretch(w) ** -0.5
    return w / ratio, ratio


_INVERSE = _inverse()


@loop
def _distribution(
    parts: Skewed, weights: Array, cubics: Array, rows: Array, x: Array, cdf: Array, density: Array
) -> None:
    mode, scale, skew = parts
    for i in blocks(len(rows), 1 + CACHE_CELLS // len(weights)):
        row, below, height = rows[i], 0.0, 0.0
        for c in each(len(weights)):
            inverse = 1.0 / (scale[row, c] + 1e-100)
            y = (across(x[i]) - mode[row, c]) * inverse
            w = minimum(_OVERFLOW, skew[row, c] * y)
            square = _stretch(w)
            ratio = np.sqrt(square)
            value, slope = look_up(cubics, 0, y * ratio + _shift(skew[row, c]), 1.0)
            below += summed(weights[c] * value)
            height += summed(weights[c] * slope * inverse * (1.0 + 0.5 * w * square) / ratio)
        cdf[i], density[i] = below, height


def skewed_quantile(parts: Skewed, weights: Array, p: float, upper: bool) -> Array:
    """Give, for each mixture, the point with probability p below it, or above."""
    sign, weights = -1.0 if upper else 1.0, weights / weights.sum()
    parts = Skewed(sign * parts.mode, parts.scale, sign * parts.skew)
    distribution = partial(_distribution, parts, weights, cdf_table(math.inf))
    return sign * solve(distribution, parts.at(special.ndtri(p)), parts.scale, weights, p)
