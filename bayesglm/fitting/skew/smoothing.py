"""Derivatives of a row likelihood, averaged over normal linear predictors.

Stein's identity gives them from the score alone, and holds up where an sd is huge.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array, Bound, inline, kernel
from ..._compile.lanes import each, highest, where
from ...numerics.elementary import exp, log
from ...numerics.normal import LOG_ROOT_TWO_PI
from ..objective import call_rows

_NARROW = 0.5  # Where every row's sd is below this, Gauss's three points serve.
#: Otherwise the nodes span so many sds each way. They are evenly spaced in asinh(eta / _BEND), as
#: a row's likelihood bends within a few units of 0 however wide its predictor's sd.
_NODES, _REACH, _BEND = 24, 7.0, 3.0
LEAST_SD = 1e-3  # Derivatives are differences across the sd, and need that much of one.


class Smoothed(NamedTuple):
    """Each is (m, n), for m posteriors on n rows."""

    score: Array
    information: Array
    third: Array
    variance: Array  # What the family left of the predictor's variance to average over.


@inline
def _asinh(x: Any) -> Any:
    size = log(abs(x) + np.sqrt(x * x + 1.0))
    return where(x < 0.0, -size, size)


@kernel
def _average_rows(likelihood: Bound, dispersion: Array, loc: Array, sd: Array, sums: Array) -> None:
    """Average, as (3, m, n), the score times 1, z and z^2 - 1."""
    n = loc.shape[1]
    room = np.empty((8, n))
    eta, weight, score, centre = room[0], room[1], room[2], room[3]
    z, share, power, step = room[4], room[5], room[6], room[7]
    for c in range(len(loc)):
        mean, spread, widest = loc[c], sd[c], 0.0
        plain, first, second = sums[0, c], sums[1, c], sums[2, c]
        call_rows(likelihood, (0, False, dispersion[c], mean, weight, centre))
        for i in each(n):
            plain[i], first[i], second[i] = centre[i], 0.0, 0.0
            widest = max(widest, highest(spread[i]))
        for i in each(n if widest > _NARROW else 0):
            low = _asinh((mean[i] - _REACH * spread[i]) / _BEND)
            step[i] = (_asinh((mean[i] + _REACH * spread[i]) / _BEND) - low) / _NODES
            power[i] = low + 0.5 * step[i]
        for node in range(_NODES if widest > _NARROW else 2):
            if widest > _NARROW:
                for i in each(n):
                    rising = exp(power[i] + node * step[i])
                    eta[i] = 0.5 * _BEND * (rising - 1.0 / rising)
                    z[i] = (eta[i] - mean[i]) / spread[i]
                    width = 0.5 * _BEND * (rising + 1.0 / rising) * step[i] / spread[i]
                    share[i] = width * exp(-0.5 * z[i] * z[i] - LOG_ROOT_TWO_PI)
            else:
                for i in each(n):
                    z[i], share[i] = (2 * node - 1) * math.sqrt(3.0), 1 / 6
                    eta[i] = mean[i] + z[i] * spread[i]
            call_rows(likelihood, (0, False, dispersion[c], eta, weight, score))
            for i in each(n):
                change = share[i] * (score[i] - centre[i])
                plain[i] += change
                first[i] += change * z[i]
                second[i] += change * (z[i] * z[i] - 1.0)


def smoothed(likelihood: Bound, dispersion: Array, loc: Array, variance: Array) -> Smoothed:
    sd, sums = np.sqrt(np.maximum(variance, LEAST_SD**2)), np.empty((3, *loc.shape))
    _average_rows(likelihood, dispersion, loc, sd, sums)
    return Smoothed(sums[0], np.maximum(-sums[1] / sd, 0), sums[2] / sd**2, variance)
