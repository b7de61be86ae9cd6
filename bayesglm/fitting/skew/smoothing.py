"""Derivatives of a row likelihood, averaged over normal linear predictors.

Stein's identity gives them from the score alone, and holds up where an sd is huge.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array, Bound, inline, kernel
from ..._compile.lanes import each, highest, where
from ...families import Family
from ...numerics.elementary import exp, log
from ...numerics.normal import LOG_ROOT_TWO_PI
from ..objective import IndependentRows, call_rows

_NARROW = 0.5  # If every row's sd is below this, three Gauss-Hermite points are enough.
#: Otherwise the nodes span so many sds each way. They are evenly spaced in asinh(eta / _BEND), as
#: a row's likelihood bends within a few units of 0 however wide its predictor's sd.
_NODES, _REACH, _BEND = 24, 7.0, 3.0
_LEAST_SD = 1e-3  # Derivatives are differences over one sd, so it must not be smaller.


class Smoothed(NamedTuple):
    """Each is (m, n), for m posteriors on n rows."""

    score: Array
    information: Array
    third: Array
    variance: Array  # The linear predictor's variance, after `Family.narrowed`.


@inline
def _asinh(x: Any) -> Any:
    size = log(abs(x) + np.sqrt(x * x + 1.0))
    return where(x < 0.0, -size, size)


@kernel
def _average_rows(likelihood: Bound, dispersion: Array, loc: Array, sd: Array, sums: Array) -> None:
    """Average, as (3, m, n), the score times 1, z and z^2 - 1."""
    n = loc.shape[1]
    workspace = np.empty((8, n))
    eta, weight, score, centre = workspace[0], workspace[1], workspace[2], workspace[3]
    z, share, power, step = workspace[4], workspace[5], workspace[6], workspace[7]
    for c in range(len(loc)):
        mean, row_sd, widest = loc[c], sd[c], 0.0
        plain, first, second = sums[0, c], sums[1, c], sums[2, c]
        call_rows(likelihood, (0, False, dispersion[c], mean, weight, centre, False))
        for i in each(n):
            plain[i], first[i], second[i] = centre[i], 0.0, 0.0
            widest = max(widest, highest(row_sd[i]))
        for i in each(n if widest > _NARROW else 0):
            low = _asinh((mean[i] - _REACH * row_sd[i]) / _BEND)
            step[i] = (_asinh((mean[i] + _REACH * row_sd[i]) / _BEND) - low) / _NODES
            power[i] = low + 0.5 * step[i]
        for node in range(_NODES if widest > _NARROW else 2):
            if widest > _NARROW:
                for i in each(n):
                    rising = exp(power[i] + node * step[i])
                    eta[i] = 0.5 * _BEND * (rising - 1.0 / rising)
                    z[i] = (eta[i] - mean[i]) / row_sd[i]
                    width = 0.5 * _BEND * (rising + 1.0 / rising) * step[i] / row_sd[i]
                    share[i] = width * exp(-0.5 * z[i] * z[i] - LOG_ROOT_TWO_PI)
            else:
                for i in each(n):
                    z[i], share[i] = (2 * node - 1) * math.sqrt(3.0), 1 / 6
                    eta[i] = mean[i] + z[i] * row_sd[i]
            call_rows(likelihood, (0, False, dispersion[c], eta, weight, score, False))
            for i in each(n):
                change = share[i] * (score[i] - centre[i])
                plain[i] += change
                first[i] += change * z[i]
                second[i] += change * (z[i] * z[i] - 1.0)


def smoothed_rows(
    family: Family, rows: IndependentRows, dispersion: Array, loc: Array, variance: Array
) -> Smoothed:
    """`loc`, which lacks the offset, and `variance` are (m, n). `dispersion` is (m,)."""
    loc, left = family.narrowed(loc + rows.offset, variance, _LEAST_SD**2)
    sd, sums = np.sqrt(np.maximum(left, _LEAST_SD**2)), np.empty((3, *loc.shape))
    _average_rows(rows.likelihood, dispersion, loc, sd, sums)
    information = np.maximum(-sums[1] / sd, 0)
    # Where the variance is capped, any more shifts the mean, and acts on the score likewise.
    third = np.where(left < variance, -information, sums[2] / sd**2)
    return Smoothed(sums[0], information, third, left)
