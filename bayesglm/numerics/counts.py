"""Quantiles of a Poisson count whose log mean is a mixture of normals.

`loc` and `sd` are (mixtures, components), and all the mixtures share their weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compile import Array
from .mixtures import cubics_through, interpolate

_GAMMA_POINTS = 129  # Points in the table of log G in `_cdf`, which is then good to about 1e-6.
#: Similar components are merged on a grid. Its bins are a sixth of the mixture's standard deviation
#: wide in location, and 0.25 wide in the log of the component's standard deviation.
_LOC_BINS, _SD_BINS = 48, 8
_NODES = 0.75 * np.arange(-8, 9)  # The trapezoid rule for a standard normal.
_NODE_WEIGHTS = 0.75 * np.exp(-0.5 * _NODES**2) / math.sqrt(2 * math.pi)
_ROWS_AT_A_TIME = 64  # Keeps the work in the processor's cache.


class Cells(NamedTuple):
    """The merged components of all the mixtures, in one list."""

    row: Array
    weight: Array
    loc: Array
    sd: Array


def pooled(loc: Array, sd: Array, weights: Array) -> tuple[Cells, Array, Array]:
    """Merge similar components, matching two moments. Also give each mixture's mean and sd."""
    mean = np.einsum("ij,j->i", loc, weights)
    deviation = loc - mean[:, None]
    square = deviation**2 + sd**2
    mixture_sd = np.sqrt(np.einsum("ij,j->i", square, weights))[:, None] + 1e-300
    loc_bin = np.clip(6 * deviation / mixture_sd + _LOC_BINS / 2, 0, _LOC_BINS - 1).astype(np.int64)
    sd_bin = np.clip(4 * np.log(sd / mixture_sd + 1e-9) + 5, 0, _SD_BINS - 1).astype(np.int64)
    cell = ((np.arange(len(loc))[:, None] * _LOC_BINS + loc_bin) * _SD_BINS + sd_bin).ravel()
    mass, shift, second = (
        np.bincount(cell, np.broadcast_to(weights * values, loc.shape).ravel())
        for values in (1, deviation, square)
    )
    used = np.flatnonzero(mass)
    row, centre = used // (_LOC_BINS * _SD_BINS), shift[used] / mass[used]
    cell_sd = np.sqrt(np.maximum(second[used] / mass[used] - centre**2, 0))
    return Cells(row, mass[used], mean[row] + centre, cell_sd), mean, mixture_sd[:, 0]


def _cdf(count: Array, cells: Cells) -> Array:
    """Give P(Y <= count), which is P(log G > eta) for G ~ Gamma(count + 1) and log mean eta.

    The integral is taken over whichever of log G and eta has the narrower distribution.
    """
    a = count[:, None] + 1.0
    low, high = -(16 / a + 6 / np.sqrt(a)), np.log1p(16 / a + 6.5 / np.sqrt(a))  # Of log(G / a).
    step = (high - low) / (_GAMMA_POINTS - 1)
    w = low + np.arange(_GAMMA_POINTS + 1) * step
    density = np.exp(a * (w - np.expm1(w)))
    # The trapezoid rule, with its end correction.
    below = np.cumsum(density, axis=1) - density / 2 + a * np.expm1(w) * step * density / 12
    density, below = density / below[:, -1:], below / below[:, -1:]

    row, by_cell = cells.row, np.empty(len(cells.row))
    centre, sd = (cells.loc[:, None] - np.log(a)[row] - low[row]) / step[row], cells.sd[:, None]
    narrow, sd = (sd**2 * a[row] < 0.5)[:, 0], sd / step[row]
    place = np.clip(centre[narrow] + sd[narrow] * _NODES, 0, _GAMMA_POINTS - 1)
    cubics = cubics_through(below, density).reshape(4, -1)
    value, _ = interpolate(cubics, _GAMMA_POINTS * row[narrow, None], place)
    by_cell[narrow] = np.einsum("ij,j->i", 1 - value, _NODE_WEIGHTS)
    passed = special.ndtr((np.arange(0, _GAMMA_POINTS, 2) - centre[~narrow]) / sd[~narrow])
    by_cell[~narrow] = 2 * np.einsum("ij,ij->i", density[row[~narrow], :_GAMMA_POINTS:2], passed)
    return np.bincount(row, cells.weight * by_cell, len(count))


def _search(cells: Cells, centre: Array, mixture_sd: Array, p: float) -> Array:
    """Find each p-quantile: bracket it in (low, high] from a normal guess, then bisect."""
    mean = np.exp(np.minimum(centre, 600))
    sd = np.sqrt(mean + (mean * np.minimum(mixture_sd, 1)) ** 2)
    guess = np.floor(np.maximum(mean + special.ndtri(p) * sd, 0))
    low, high = np.full(len(mean), -1.0), np.full(len(mean), np.inf)
    stride = np.maximum(1, 1e-12 * guess)
    while (active := (high - low > np.maximum(1, 1e-12 * low)) & (guess < 1e300)).any():
        cells = Cells(*(part[active[cells.row]] for part in cells))
        enough, renumbered = np.zeros(len(mean), bool), (np.cumsum(active) - 1)[cells.row]
        enough[active] = _cdf(guess[active], cells._replace(row=renumbered)) >= p
        low, high = np.where(active & ~enough, guess, low), np.where(enough, guess, high)
        guess, stride = np.where(enough, guess - stride, guess + active * stride), 4 * stride
        outside = active & ~((low < guess) & (guess < high))
        guess = np.where(outside, np.floor(0.5 * (low + high)), guess)
    return high


def count_quantiles(loc: Array, sd: Array, weights: Array, levels: Sequence[float]) -> Array:
    """Give the quantiles at the probabilities `levels`, as (probabilities, mixtures)."""
    out = np.empty((len(levels), len(loc)))
    for start in range(0, len(loc), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        with np.errstate(all="ignore"):
            merged = pooled(loc[rows], sd[rows], weights)
            out[:, rows] = [_search(*merged, p) for p in levels]
    return out
