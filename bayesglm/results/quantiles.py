"""Quantiles of mixtures of normal or t distributions, and of Poisson counts mixed over them.

They are found by solving the distribution function, so they are the same on every call.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy import special

from .._compile import Array, inline, kernel, loop, routine
from ..fitting.vector import fill

_INTERVALS, _KNEE = 2048, 3.0
_GAMMA_POINTS = 129
_PLACES, _SPREADS = 48, 8


@lru_cache(maxsize=64)
def _cdf_table(dof: float) -> Array:
    """Tabulate the distribution function and its slope against v = x / (3 + |x|)."""
    v = np.linspace(-1, 1, _INTERVALS + 1)[1:-1]
    x = _KNEE * v / (1 - np.abs(v))
    if dof == math.inf:
        cdf, log_density = special.ndtr(x), -(x**2 + math.log(2 * math.pi)) / 2
    else:
        log_norm = math.log(special.poch(dof / 2, 0.5)) - math.log(dof * math.pi) / 2
        cdf, log_density = special.stdtr(dof, x), log_norm - (dof + 1) / 2 * np.log1p(x**2 / dof)
    slope = np.exp(log_density) * (_KNEE + np.abs(x)) ** 2 / _KNEE * (2 / _INTERVALS)
    return np.vstack([[0, 0], np.column_stack([cdf, slope]), [1, 0], [1, 0]])


@inline
def _hermite(table: Array, place: float) -> tuple[float, float]:
    """Interpolate values and slopes at whole places. Return the value and the slope."""
    at = int(place)
    s, rise = place - at, table[at + 1, 0] - table[at, 0]
    first, cubic = table[at, 1], table[at, 1] + table[at + 1, 1] - 2.0 * rise
    square = rise - first - cubic
    return table[at, 0] + s * (first + s * (square + s * cubic)), first + s * (
        2 * square + 3 * s * cubic
    )


@routine
def _solve(
    loc: Array, scale: Array, weights: Array, tables: Array, kind: Array, z: Array, p: float
) -> float:
    """Find one mixture's p-quantile. `z` is that quantile of each kind of component."""
    low, high, x, spread = math.inf, -math.inf, 0.0, 0.0
    for c in range(len(loc)):
        own = loc[c] + scale[c] * z[kind[c]]
        low, high, x = min(low, own), max(high, own), x + weights[c] * own
        spread += weights[c] * scale[c]
    tolerance = 1e-12 * (high - low) + 1e-15 * abs(x)
    for _ in range(200):
        cdf = density = 0.0
        for c in range(len(loc)):
            inverse = 1.0 / (_KNEE * scale[c] + abs(x - loc[c]) + 1e-300)
            place = (1.0 + (x - loc[c]) * inverse) * (_INTERVALS / 2)
            value, slope = _hermite(tables[kind[c]], min(max(place, 0.0), _INTERVALS))
            cdf += weights[c] * value
            density += weights[c] * slope * (scale[c] * inverse) * inverse
        low, high = (x, high) if cdf < p else (low, x)
        step = (p - cdf) / (density * _KNEE * (_INTERVALS / 2))
        if abs(p - cdf) < 1e-5 * min(p, 1.0 - p) and abs(step) < 1e-3 * spread:
            return x + step
        x = x + step if low < x + step < high else 0.5 * (low + high)
        if high - low <= tolerance:
            break
    return x


@loop
def _solve_rows(
    loc: Array,
    scale: Array,
    weights: Array,
    tables: Array,
    kind: Array,
    z: Array,
    p: float,
    out: Array,
) -> None:
    for row in range(len(loc)):
        out[row] = _solve(loc[row], scale[row], weights, tables, kind, z, p)


def quantile(loc: Array, sd: Array, weights: Array, dof: Array, p: float, upper: bool) -> Array:
    """Give, for each row of `loc` and `sd`, the point with probability p below it, or above."""
    sign = -1.0 if upper else 1.0
    if not sd.any():  # Equally weighted draws.
        return sign * np.quantile(sign * loc, p, axis=1)
    kinds, kind = np.unique(dof, return_inverse=True)
    finite = np.minimum(kinds, 1e300)
    z = np.where(kinds == math.inf, special.ndtri(p), special.stdtrit(np.minimum(finite, 1e15), p))
    scale = np.ascontiguousarray(sd * np.sqrt(np.maximum(finite - 2, 1) / finite)[kind])
    tables, out = np.array([_cdf_table(value) for value in kinds.tolist()]), np.empty(len(loc))
    _solve_rows(
        np.ascontiguousarray(sign * loc), scale, weights / weights.sum(), tables, kind, z, p, out
    )
    return sign * out


@routine
def _poisson_cdf(count: float, cells: Array, used: int, table: Array) -> float:
    """Give P(Y <= count) as P(log G > eta) for a gamma G, summing over the narrower of the two."""
    a = count + 1.0
    low, high = -(16.0 / a + 6.0 / math.sqrt(a)), math.log1p(16.0 / a + 6.5 / math.sqrt(a))
    step = (high - low) / (_GAMMA_POINTS - 1)
    total = before = before_slope = 0.0
    for i in range(_GAMMA_POINTS + 1):
        w = low + i * step
        density = math.exp(a * (w - math.expm1(w)))
        slope = -a * math.expm1(w) * step * density
        total += 0.5 * (before + density) + (before_slope - slope) / 12.0
        table[i, 0], table[i, 1], before, before_slope = total, density, density, slope
    cdf = 0.0
    for c in range(used):
        weight, centre, sd = cells[c, 0], cells[c, 1] - math.log(a), cells[c, 2]
        if sd * sd * a < 0.5:
            for node in range(-8, 9):
                place = (centre + sd * 0.75 * node - low) / step
                value = _hermite(table, min(max(place, 0.0), _GAMMA_POINTS - 1.0))[0]
                normal = 0.75 * math.exp(-0.5 * (0.75 * node) ** 2) / math.sqrt(2.0 * math.pi)
                cdf += weight * normal * (1.0 - value / total)
        else:
            for i in range(0, _GAMMA_POINTS, 2):
                below = math.erfc((centre - low - i * step) / (sd * math.sqrt(2.0)))
                cdf += weight * table[i, 1] / total * below
    return cdf


@routine
def _pool(loc: Array, sd: Array, weights: Array, cells: Array) -> tuple[int, float, float]:
    """Merge like components by their moments. Return their count, and the whole's mean and sd."""
    mean = variance = 0.0
    for c in range(len(loc)):
        mean += weights[c] * loc[c]
    for c in range(len(loc)):
        variance += weights[c] * ((loc[c] - mean) ** 2 + sd[c] ** 2)
    spread = math.sqrt(variance) + 1e-300
    fill(cells.reshape(-1), 0.0)
    for c in range(len(loc)):
        place = min(max(6.0 * (loc[c] - mean) / spread + _PLACES / 2, 0.0), _PLACES - 1.0)
        width = min(max(4.0 * math.log(sd[c] / spread + 1e-9) + 5.0, 0.0), _SPREADS - 1.0)
        cell = cells[int(place) * _SPREADS + int(width)]
        cell[0] += weights[c]
        cell[1] += weights[c] * (loc[c] - mean)
        cell[2] += weights[c] * ((loc[c] - mean) ** 2 + sd[c] ** 2)
    used = 0
    for c in range(len(cells)):
        weight = cells[c, 0]
        if weight > 0.0:
            shift, square = cells[c, 1] / weight, cells[c, 2] / weight
            cells[used, 0], cells[used, 1] = weight, mean + shift
            cells[used, 2] = math.sqrt(max(square - shift * shift, 0.0))
            used += 1
    return used, mean, spread


@kernel
def _count_quantiles(loc: Array, sd: Array, weights: Array, p: float, z: float) -> Array:
    out, cells = np.empty(len(loc)), np.empty((_PLACES * _SPREADS, 3))
    table = np.empty((_GAMMA_POINTS + 1, 2))
    for row in range(len(loc)):
        used, centre, spread = _pool(loc[row], sd[row], weights, cells)
        mean = math.exp(min(centre, 600.0))
        guess = np.floor(max(mean + z * math.sqrt(mean + (mean * min(spread, 1.0)) ** 2), 0.0))
        # Gallop to a bracket, then bisect. The answer lies in (low, high].
        low, high, stride = -1.0, math.inf, max(1.0, 1e-12 * guess)
        while high - low > max(1.0, 1e-12 * low) and guess < 1e300:
            if _poisson_cdf(guess, cells, used, table) >= p:
                high, guess = guess, guess - stride
            else:
                low, guess = guess, guess + stride
            stride *= 4.0
            if not low < guess < high:
                guess = np.floor(0.5 * (low + high))
        out[row] = high
    return out


def count_quantile(loc: Array, sd: Array, weights: Array, p: float) -> Array:
    """Give the p-quantile of a Poisson count whose log mean is a normal mixture, row by row."""
    return _count_quantiles(loc, sd, weights, p, float(special.ndtri(p)))
