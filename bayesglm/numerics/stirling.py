"""The error of Stirling's formula, for differences of log gammas without cancellation."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._compile import Array
from .normal import LOG_ROOT_TWO_PI

_SERIES_FROM = 30.0  # From here on, four terms are good to rounding.


def stirling_error(x: Array) -> Array:
    """Give log gamma(x) - ((x - 1/2) log x - x + log sqrt(2 pi)), for positive x."""
    small, r = np.minimum(x, _SERIES_FROM), 1 / np.maximum(x, _SERIES_FROM)
    direct = special.gammaln(small) - (small - 0.5) * np.log(small) + small - LOG_ROOT_TWO_PI
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    return np.where(x < _SERIES_FROM, direct, series)
