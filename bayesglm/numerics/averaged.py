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
_HERMITE = np.polynomial.hermite_e.hermegauss(7)
#: That rule is good to 1e-6 while the log-likelihood's slope and curvature, in sds, are below
#: these.
_GENTLE_SLOPE, _GENTLE_CURVATURE = 1.0, 0.25

_LogLikelihood = Callable[[Array, Array], Array]


def log_mean(log_likelihood: _LogLikelihood, loc: Array, sd: Array) -> Array:
    """Give log E[likelihood(x)] for each x ~ N(loc, sd^2). The integrand must be unimodal.

    `log_likelihood(which, x)` takes the positions of some of the normals, and points for each, as
    (len(which), points). It usually varies so little that a short Gauss-Hermite rule is enough.
    """
    (z, weights), middle = _HERMITE, len(_HERMITE[0]) // 2
    with np.errstate(all="ignore"):
        logs = log_likelihood(np.arange(len(loc)), loc[:, None] + sd[:, None] * z)
        rise = logs.T - logs[:, middle]
        out = logs[:, middle] + np.log(np.einsum("j,ji->i", weights / weights.sum(), np.exp(rise)))
        slope = np.maximum(np.abs(rise[0]), np.abs(rise[-1])) / z[-1]
        curvature = np.abs(rise[0] + rise[-1]) / z[-1] ** 2
    if len(rest := np.flatnonzero(~((slope < _GENTLE_SLOPE) & (curvature < _GENTLE_CURVATURE)))):
        _on_moving_grids(log_likelihood, loc, sd, rest, out)
    return out


def _on_moving_grids(
    log_likelihood: _LogLikelihood, loc: Array, sd: Array, which: Array, out: Array
) -> None:
    """Fill out[which]. A trapezoid rule grows until it holds the peak, and shrinks to fit it."""
    low, width = np.full(len(which), -_HALF_WIDTH), np.full(len(which), 2 * _HALF_WIDTH)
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
