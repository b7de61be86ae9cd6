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

_GAMMA_POINTS = 129  # Of the table of log G, which is then good to about 1e-6.
#: Like components are merged on a grid of sixths of the whole's sd, by quarters of a log sd.
_PLACES, _SPREADS = 48, 8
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
    """Merge like components by their moments. Also give each mixture's mean and sd."""
    mean = np.einsum("ij,j->i", loc, weights)
    gap = loc - mean[:, None]
    square = gap**2 + sd**2
    spread = np.sqrt(np.einsum("ij,j->i", square, weights))[:, None] + 1e-300
    place = np.clip(6 * gap / spread + _PLACES / 2, 0, _PLACES - 1).astype(np.int64)
    width = np.clip(4 * np.log(sd / spread + 1e-9) + 5, 0, _SPREADS - 1).astype(np.int64)
    cell = ((np.arange(len(loc))[:, None] * _PLACES + place) * _SPREADS + width).ravel()
    mass, shift, second = (
        np.bincount(cell, np.broadcast_to(weights * values, loc.shape).ravel())
        for values in (1, gap, square)
    )
    used = np.flatnonzero(mass)
    row, centre = used // (_PLACES * _SPREADS), shift[used] / mass[used]
    cell_sd = np.sqrt(np.maximum(second[used] / mass[used] - centre**2, 0))
    return Cells(row, mass[used], mean[row] + centre, cell_sd), mean, spread[:, 0]


def _cdf(count: Array, cells: Cells) -> Array:
    """Give P(Y <= count) as P(log G > eta) for a gamma G, summing over the narrower of the two."""
    a = count[:, None] + 1.0
    low, high = -(16 / a + 6 / np.sqrt(a)), np.log1p(16 / a + 6.5 / np.sqrt(a))  # Of log(G / a).
    step = (high - low) / (_GAMMA_POINTS - 1)
    w = low + np.arange(_GAMMA_POINTS + 1) * step
    density = np.exp(a * (w - np.expm1(w)))
    # The trapezoid rule, with its end correction.
    below = np.cumsum(density, axis=1) - density / 2 + a * np.expm1(w) * step * density / 12
    density, below = density / below[:, -1:], below / below[:, -1:]

    row, each = cells.row, np.empty(len(cells.row))
    centre, sd = (cells.loc[:, None] - np.log(a)[row] - low[row]) / step[row], cells.sd[:, None]
    narrow, sd = (sd**2 * a[row] < 0.5)[:, 0], sd / step[row]
    place = np.clip(centre[narrow] + sd[narrow] * _NODES, 0, _GAMMA_POINTS - 1)
    cubics = cubics_through(below, density).reshape(4, -1)
    value, _ = interpolate(cubics, _GAMMA_POINTS * row[narrow, None], place)
    each[narrow] = np.einsum("ij,j->i", 1 - value, _NODE_WEIGHTS)
    passed = special.ndtr((np.arange(0, _GAMMA_POINTS, 2) - centre[~narrow]) / sd[~narrow])
    each[~narrow] = 2 * np.einsum("ij,ij->i", density[row[~narrow], :_GAMMA_POINTS:2], passed)
    return np.bincount(row, cells.weight * each, len(count))


def _search(cells: Cells, centre: Array, spread: Array, p: float) -> Array:
    """Gallop from a normal guess to a bracket, then bisect. The answer lies in (low, high]."""
    mean = np.exp(np.minimum(centre, 600))
    sd = np.sqrt(mean + (mean * np.minimum(spread, 1)) ** 2)
    guess = np.floor(np.maximum(mean + special.ndtri(p) * sd, 0))
    low, high = np.full(len(mean), -1.0), np.full(len(mean), np.inf)
    stride = np.maximum(1, 1e-12 * guess)
    while (going := (high - low > np.maximum(1, 1e-12 * low)) & (guess < 1e300)).any():
        cells = Cells(*(part[going[cells.row]] for part in cells))
        enough, renumbered = np.zeros(len(mean), bool), (np.cumsum(going) - 1)[cells.row]
        enough[going] = _cdf(guess[going], cells._replace(row=renumbered)) >= p
        low, high = np.where(going & ~enough, guess, low), np.where(enough, guess, high)
        guess, stride = np.where(enough, guess - stride, guess + going * stride), 4 * stride
        outside = going & ~((low < guess) & (guess < high))
        guess = np.where(outside, np.floor(0.5 * (low + high)), guess)
    return high


def count_quantiles(loc: Array, sd: Array, weights: Array, levels: Sequence[float]) -> Array:
    """Give each mixture's quantiles, as (levels, mixtures)."""
    out = np.empty((len(levels), len(loc)))
    for start in range(0, len(loc), _ROWS_AT_A_TIME):
        own = slice(start, start + _ROWS_AT_A_TIME)
        with np.errstate(all="ignore"):
            merged = pooled(loc[own], sd[own], weights)
            out[:, own] = [_search(*merged, p) for p in levels]
    return out
