"""The log of a likelihood's mean over a normal, however narrow or distant the likelihood is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from .._compile import Array
from .normal import LOG_ROOT_TWO_PI

_POINTS = 65  # Even a grid that is half filled then has a step of 0.4 sd.
_REACH = 9.0  # Of the first grid, in sds.
_NEGLIGIBLE = 20.0  # A fall in the log integrand.
_MAX_ROUNDS = 40  # Each moves an end by a factor of four, or at least halves the grid.


def log_mean(log_likelihood: Callable[[Array, Array], Array], loc: Array, sd: Array) -> Array:
    """Give log E[likelihood(x)] for each normal x, where that product has one peak.

    `log_likelihood(which, x)` takes some of the normals, and their points as (those, points). The
    trapezoid rule's grid grows until it holds the peak, and then shrinks until the peak fills it.
    """
    out, which = np.empty(len(loc)), np.arange(len(loc))
    low, width = np.full(len(loc), -_REACH), np.full(len(loc), 2 * _REACH)
    for _ in range(_MAX_ROUNDS):
        step = width / (_POINTS - 1)
        z = low[:, None] + step[:, None] * np.arange(_POINTS)
        with np.errstate(all="ignore"):
            logs = log_likelihood(which, loc[which, None] + sd[which, None] * z) - z * z / 2
            logs[np.isnan(logs)] = -np.inf
            out[which] = special.logsumexp(logs, axis=1) + np.log(step) - LOG_ROOT_TWO_PI
        matters = logs >= logs.max(axis=1, keepdims=True) - _NEGLIGIBLE
        first, last = matters.argmax(axis=1), _POINTS - 1 - matters[:, ::-1].argmax(axis=1)
        going = matters[:, 0] | matters[:, -1] | (last - first < _POINTS // 2 - 2)
        if not going.any():
            break
        start = np.where(matters[:, 0], -3 * width, (first - 1) * step)
        end = np.where(matters[:, -1], 4 * width, (last + 1) * step)
        which, low, width = which[going], (low + start)[going], (end - start)[going]
    return out
