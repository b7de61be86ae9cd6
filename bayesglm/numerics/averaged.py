"""Average a likelihood over a normal distribution, even if its peak is narrow or far out."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._compile import Array
from .normal import LOG_ROOT_TWO_PI

_POINTS = 65  # Even if the peak fills only half of the grid, the step is then 0.4 sd.
_HALF_WIDTH = 9.0  # Half the width of the first grid, in standard deviations.
_NEGLIGIBLE = 20.0  # Ignore points where the log integrand is this far below its maximum.
_MAX_ROUNDS = 40  # Each moves an end by a factor of four, or at least halves the grid.


def log_mean(log_likelihood: Callable[[Array, Array], Array], loc: Array, sd: Array) -> Array:
    """Give log E[likelihood(x)] for each x ~ N(loc, sd^2). The integrand must be unimodal.

    `log_likelihood(which, x)` takes the positions of some of the normals, and points for each, as
    (len(which), points). The trapezoid rule's grid grows until it contains the peak, and then
    shrinks until the peak fills it.
    """
    out, which = np.empty(len(loc)), np.arange(len(loc))
    low, width = np.full(len(loc), -_HALF_WIDTH), np.full(len(loc), 2 * _HALF_WIDTH)
    for _ in range(_MAX_ROUNDS):
        step = width / (_POINTS - 1)
        z = low[:, None] + step[:, None] * np.arange(_POINTS)
        with np.errstate(all="ignore"):
            logs = log_likelihood(which, loc[which, None] + sd[which, None] * z) - z * z / 2
            logs[np.isnan(logs)] = -np.inf
            out[which] = special.logsumexp(logs, axis=1) + np.log(step) - LOG_ROOT_TWO_PI
        is_in_peak = logs >= logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
        first, last = is_in_peak.argmax(axis=1), _POINTS - 1 - is_in_peak[:, ::-1].argmax(axis=1)
        active = is_in_peak[:, 0] | is_in_peak[:, -1] | (last - first < _POINTS // 2 - 2)
        if not active.any():
            break
        start = np.where(is_in_peak[:, 0], -3 * width, (first - 1) * step)
        end = np.where(is_in_peak[:, -1], 4 * width, (last + 1) * step)
        which, low, width = which[active], (low + start)[active], (end - start)[active]
    return out
