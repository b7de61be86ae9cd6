"""Quantiles of a positive observation whose log mean and dispersion are both uncertain.

Each row's log mean is a mixture of normals. It is discretised on an evenly spaced grid, whose step
is small compared with the observation's noise. Usually the noise is much the wider, and a few
points can stand for that grid. The dispersion is log-normal, with the same standard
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
_FEW_POINTS = np.polynomial.hermite_e.hermegauss(7)[0]
_FEW_POINTS_ERROR = 1e-4  # The relative error in a tail's probability that they may cause.
_ROWS_AT_A_TIME = 256  # Keeps the work in the processor's cache.
_DENSITY_STEP = 1e-5  # The finite-difference step for the density, in sds of the log observation.
_NEAR = 0.1  # In the same unit. Over a longer distance a secant is a poor estimate of it.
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


class _Rows(NamedTuple):
    """The discrete distributions of some rows' means and dispersions."""

    means: Array  # (rows, dispersions, points)
    dispersion: Array  # (rows, dispersions)
    mass: Array  # (rows, dispersions, points)
    total_sd: Array  # (rows,) Roughly that of the log observation.


def _log_quantile(noise: ObservationModel, given: _Rows, guess: Array, p: float) -> Array:
    def cdf_at(rows: Array, x: Array) -> Array:
        arguments = np.exp(x)[:, None, None], given.means[rows], given.dispersion[rows, :, None]
        return np.einsum("idg,idg->i", noise.cdf(*arguments), given.mass[rows])

    def distribution(rows: Array, x: Array, cdf: Array, density: Array) -> None:
        """Take the density from the last point if that is near, which saves an evaluation."""
        cdf[:], sd = cdf_at(rows, x), given.total_sd[rows]
        distance = np.abs(x - last_x[rows]) / sd
        if (far := ~((distance > _DENSITY_STEP / 10) & (distance < _NEAR))).any():
            last_x[rows[far]] = x[far] + _DENSITY_STEP * sd[far]
            last_cdf[rows[far]] = cdf_at(rows[far], last_x[rows[far]])
        density[:] = (cdf - last_cdf[rows]) / (x - last_x[rows])
        last_x[rows], last_cdf[rows] = x, cdf

    last_x, last_cdf = np.full((2, len(guess)), np.nan)
    guess = np.clip(guess, -_MAX_LOG, _MAX_LOG)
    start = np.column_stack([0 * guess - _MAX_LOG, guess, 0 * guess + _MAX_LOG])
    return solve(distribution, start, given.total_sd[:, None] + 0 * start, np.eye(3)[1], p)


def _on_few_points(grid: Array, mass: Array, rate: Array) -> tuple[Array, Array]:
    """Move the masses to `_FEW_POINTS`, keeping as many moments. Also say where that is accurate.

    It is tried on exponentials at `rate` (rows,), which is how fast a tail's probability changes.
    """
    powers = np.arange(len(_FEW_POINTS))[:, None]
    moved = np.einsum("ig,fg->if", mass, np.linalg.solve(_FEW_POINTS**powers, grid**powers))
    rates = np.multiply.outer([-1, 1], rate)[..., None]
    ratios = (moved * np.exp(rates * _FEW_POINTS)).sum(2) / (mass * np.exp(rates * grid)).sum(2)
    return moved, (np.abs(ratios - 1) < _FEW_POINTS_ERROR).all(axis=0)


def _block(
    noise: ObservationModel, loc: Array, sd: Array, weights: Array, dispersion: Array, tail: float
) -> Array:
    """Give the intervals of a block of rows. `dispersion` is (rows, quadrature nodes)."""
    node_weights = _HERMITE[1] / _HERMITE[1].sum() if dispersion.shape[1] > 1 else np.ones(1)
    typical = dispersion @ node_weights

    def relative_sd(log_mean: Array) -> Array:
        return noise.relative_sd(np.exp(np.clip(log_mean, -_MAX_LOG, _MAX_LOG)), typical)

    centre, mixture_sd, grid, mass = _on_grid(loc, sd, weights, relative_sd)
    stretch = np.sqrt(dispersion / typical[:, None]) if noise.is_scale else 1 + 0 * dispersion
    noise_sd, z = np.minimum(relative_sd(centre), 1), -special.ndtri(tail)
    total_sd, out = np.hypot(mixture_sd, noise_sd), np.empty((2, len(loc)))
    moved, is_accurate = _on_few_points(grid, mass, (1 + z) * mixture_sd / noise_sd)
    for chosen, points, masses in (is_accurate, _FEW_POINTS, moved), (~is_accurate, grid, mass):
        if not chosen.any():
            continue
        eta = centre[chosen, None, None] + (mixture_sd[:, None] * stretch)[chosen, :, None] * points
        means, sds = np.exp(np.clip(eta, -_MAX_LOG, _MAX_LOG)), total_sd[chosen]
        full = _Rows(means, dispersion[chosen], node_weights[:, None] * masses[chosen, None], sds)
        # The quantile at the central mean and dispersion is cheap, and leaves only a step or two.
        middle = np.exp(np.clip(centre[chosen, None, None], -_MAX_LOG, _MAX_LOG))
        central = _Rows(middle, typical[chosen, None], np.ones_like(middle), sds)
        for end, (sign, p) in enumerate([(-1, tail), (1, 1 - tail)]):
            guess = _log_quantile(noise, central, centre[chosen] + sign * z * noise_sd[chosen], p)
            guess += sign * z * (sds - noise_sd[chosen])
            out[end, chosen] = _log_quantile(noise, full, guess, p)
    return np.exp(out)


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
