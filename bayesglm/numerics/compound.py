"""Quantiles of a positive observation whose log mean and dispersion are both uncertain.

Each row's log mean is a mixture of normals. It is discretised on an evenly spaced grid, whose step
is small compared with the observation's noise. The dispersion is log-normal, with the same standard
deviation of its log in every row.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from .._compile import Array
from .counts import pooled
from .mixtures import solve

_HALF_WIDTH = 6.0  # Half the grid's width, in sds of the log mean. Its end points take the tails.
_MIN_POINTS, _MAX_POINTS = 33, 513  # With the most, a step is 0.02 sd however small the noise.
_HERMITE = np.polynomial.hermite_e.hermegauss(5)  # Gauss-Hermite rule for the log dispersion.
_ROWS_AT_A_TIME = 64  # Keeps the work in the processor's cache.
_DENSITY_STEP = 1e-5  # The finite-difference step for the density, in sds of the log observation.
_MAX_LOG = 700.0  # The log of about the largest float.


class ObservationModel(NamedTuple):
    """An observation's distribution about its mean. The functions' arguments broadcast."""

    cdf: Callable[[Array, Array, Array], Array]  # (y, mean, dispersion)
    relative_sd: Callable[[Array, Array], Array]  # (mean, dispersion)
    #: Whether the dispersion also scales the variance of the log mean, which is then like a t.
    is_scale: bool


def _on_grid(
    loc: Array, sd: Array, weights: Array, least_noise: Callable[[Array], Array]
) -> tuple[Array, Array, Array, Array]:
    """Discretise each row's mixture. Give its mean and sd, the grid, and the masses.

    The grid is (points,), in standard deviations from the mean, and the masses are (rows, points).
    """
    cells, mean, mixture_sd = pooled(loc, sd, weights)
    points = np.nan_to_num(2 * _HALF_WIDTH * mixture_sd / least_noise(mean), nan=0).max()
    grid = np.linspace(-_HALF_WIDTH, _HALF_WIDTH, int(np.clip(points, _MIN_POINTS, _MAX_POINTS)))
    step, unit = grid[1] - grid[0], mixture_sd[cells.row]
    # Splitting mass between two neighbouring points keeps the mean, but adds step^2 / 6 to the
    # variance, so subtract that first.
    component_sd = np.sqrt(np.maximum((cells.sd / unit) ** 2 - step**2 / 6, 1e-12))[:, None]
    z = (grid - ((cells.loc - mean[cells.row]) / unit)[:, None]) / component_sd
    ramp = component_sd * (z * special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi))
    mass = np.diff(np.diff(ramp) / step, prepend=0, append=1) * cells.weight[:, None]
    first_cells = np.searchsorted(cells.row, range(len(loc)))
    return mean, mixture_sd, grid, np.add.reduceat(mass, first_cells)


def _block(
    noise: ObservationModel, loc: Array, sd: Array, weights: Array, dispersion: Array, tail: float
) -> list[Array]:
    """Give the intervals of a block of rows. `dispersion` is (rows, quadrature nodes)."""
    node_weights = _HERMITE[1] / _HERMITE[1].sum() if dispersion.shape[1] > 1 else np.ones(1)
    typical = dispersion @ node_weights

    def relative_sd(log_mean: Array) -> Array:
        return noise.relative_sd(np.exp(np.clip(log_mean, -_MAX_LOG, _MAX_LOG)), typical)

    centre, mixture_sd, grid, mass = _on_grid(loc, sd, weights, relative_sd)
    stretch = np.sqrt(dispersion / typical[:, None]) if noise.is_scale else 1 + 0 * dispersion
    eta = centre[:, None, None] + (mixture_sd[:, None] * stretch)[..., None] * grid
    means = np.exp(np.clip(eta, -_MAX_LOG, _MAX_LOG))
    total_sd = np.hypot(mixture_sd, np.minimum(relative_sd(centre), 1))

    def cdf_at(rows: Array, x: Array) -> Array:
        conditional = noise.cdf(np.exp(x)[:, None, None], means[rows], dispersion[rows, :, None])
        return np.einsum("idg,d,ig->i", conditional, node_weights, mass[rows])

    def distribution(rows: Array, x: Array, cdf: Array, density: Array) -> None:
        cdf[:], step = cdf_at(rows, x), _DENSITY_STEP * total_sd[rows]
        density[:] = (cdf_at(rows, x + step) - cdf) / step

    def quantile(p: float) -> Array:
        guess = np.clip(centre + special.ndtri(p) * total_sd, -_MAX_LOG, _MAX_LOG)
        start = np.column_stack([0 * guess - _MAX_LOG, guess, 0 * guess + _MAX_LOG])
        return np.exp(solve(distribution, start, total_sd[:, None] + 0 * start, np.eye(3)[1], p))

    return [quantile(tail), quantile(1 - tail)]


def compound_interval(
    noise: ObservationModel,
    loc: Array,
    sd: Array,
    weights: Array,
    median: Array,
    log_sd: float,
    tail: float,
) -> Array:
    """Give each row's quantiles at the probabilities `tail` and 1 - `tail`, as (2, rows).

    `loc` and `sd` are (rows, components). Each row's dispersion has the given `median`, and its log
    has the standard deviation `log_sd`.
    """
    out = np.empty((2, len(loc)))
    dispersion = median[:, None] * np.exp(log_sd * _HERMITE[0] if log_sd else np.zeros(1))
    for start in range(0, len(loc), _ROWS_AT_A_TIME):
        rows = slice(start, start + _ROWS_AT_A_TIME)
        with np.errstate(all="ignore"):
            out[:, rows] = _block(noise, loc[rows], sd[rows], weights, dispersion[rows], tail)
    return out
