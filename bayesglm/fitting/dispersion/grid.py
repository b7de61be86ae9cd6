"""Integrate one model's posterior of the dispersion on an evenly spaced grid.

The grid is in x, the transformed dispersion of `families.base.Dispersion`, and uses the midpoint
rule, which is very accurate for a smooth peak. The coefficients and the dispersion are orthogonal,
so the linear predictor is held at one fit, the *anchor*, and the marginal likelihood is
extrapolated from it. That costs one pass over the rows for each grid point, or none for a scale.
With many columns extrapolation is too rough, and the model is refitted at each point.

A *height* is a log density, and a *bend* is minus its second difference between grid points.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev

from ..._compile import Array, Bound, helper, inline, routine
from ..._compile.lanes import each, highest, summed
from ...families.base import AT_MEANS, Dispersion
from ...numerics.elementary import exp
from ...numerics.mixtures import cubics_through, interpolate
from ..batch import call_fit
from ..nodes import LOG1P_G, LOG_WEIGHT, SHARE_LEFT, Nodes, span_of
from ..objective import ETA, INFORMATION, SCORE, call_rows
from ..statistics import FAILED, LOGLIK, NO_PART, RANK, SIGNAL, STATUS, ConditionalFit, Given

call_at_means = AT_MEANS.call

MEAN, SQUARE, ANCHOR_WEIGHT, N_ROWS = range(3, 7)  # More rows of `Anchor.rows`.
#: Per unit of x: the Chebyshev degree, and the number of cubics. Each errs by about 1e-10 n.
_DEGREE, _CUBICS = 8, 64
#: The target bend, a step of 1.4 standard deviations; and the largest, at which the rule errs by
#: under 0.01. Each bend is first weighted by its point's density relative to the peak.
_BEND, _SHARPEST = 1.9, 2.9
#: Inflates the bend, for a finer grid, at the lower end of x (a flat peak) or for a scale (cheap).
_AT_END = 1.6
_SYMMETRIC = 0.15  # Below this step, a peak far from the end of x is within 0.1 sd of the mean.
STEP_IN_SDS = 1.4  # About sqrt(_BEND), so that the first grid has the target spacing.
WIDEST_STEP = 0.5  # The density is analytic only within pi / 2 of the real axis.
#: The fall in height at which the grid ends: before any fit, after one, and if points are cheap.
_FIRST_DEPTH, _DEPTH, _CHEAP_DEPTH = 1.5, 6.0, 20.0
#: Nodes of g are dropped, _VECTOR at a time, where log g exceeds the log signal by _PAST_SIGNAL.
_VECTOR, _PAST_SIGNAL = 8, 20.0
_MIDDLE, _MAX_TRIES = 48, 60  # Most grid points on each side of the start; most restarts.
_FINE, _X_TOLERANCE = 0.01, 1e-5  # For a maximum, in grid steps: the difference, and the error.
_HEIGHT, _INFORMATION, _SIGNAL, _DISPERSION = range(4)  # The entries of a grid point.


class Axis(NamedTuple):
    """The range of x, and the parts of its posterior that all the models share."""

    rows: Bound  # An implementation of ROWS for a scale, and otherwise of AT_MEANS.
    is_scale: bool
    unit: float
    low: float
    high: float
    saturated: Array  # (4, intervals) The saturated log-likelihood, as cubics in x.
    log_prior: Array  # (4, intervals) Likewise.
    n: float
    floor: float  # A deviance below this, at a scale of 1, counts as an exact fit.
    n_base: int
    nodes: Nodes  # Quadrature nodes of the prior on g. With none, the coefficients' prior is flat.


class Refit(NamedTuple):
    """How to fit one model again, at another dispersion."""

    conditional: ConditionalFit
    free: Array  # The model's free columns.
    least_loglik: float  # As in `Given`.
    stats: Array  # (N_STATISTICS,) Receives each fit.
    no_shape: Array  # (0, 0)


class Anchor(NamedTuple):
    #: (N_ROWS, rows) ETA, its MEAN and centred SQUARE, the information ANCHOR_WEIGHT, workspace.
    rows: Array
    dispersion: float
    loglik: float
    information: float  # The sum of the rows' information.
    wald: float  # That sum weighted by SQUARE, to which the signal is taken to be proportional.
    is_fitted: bool  # False if the linear predictor is only the starting guess.
    rank: int
    signal: float
    #: Added to extrapolated heights: coefficients of the log information ratio and its square.
    correction: tuple[float, float]
    refit: Refit
    #: The anchor's fitted less its extrapolated height, if every point is refitted; otherwise NaN.
    shift: float


class GridIntegral(NamedTuple):
    """A summary of the dispersion's posterior. Ratios are relative to the anchor."""

    log_total: float  # The log of the integral, or NaN on failure.
    mean: float
    variance: float
    centre: float  # The dispersion at which the log information equals its posterior mean.
    inflation: float  # The mean ratio of the coefficients' variances.
    inverse_dof: float
    signal: float  # The posterior mean of the signal.
    peak: float  # The x of the highest point.
    step: float  # The spacing in x to use next time.


@inline
def dispersion_at(is_scale: bool, unit: float, x: float) -> float:
    return (unit * (math.exp(x) if is_scale else math.sinh(x))) ** 2


@inline
def x_of(axis: Axis, dispersion: float) -> float:
    root = math.sqrt(dispersion) / axis.unit
    return max(axis.low, min(np.log(root) if axis.is_scale else math.asinh(root), axis.high))


def tabulate(dispersion: Dispersion) -> tuple[Array, Array]:
    """Give the cubics of the saturated log-likelihood and of the log prior density."""
    is_scale, unit, (low, high), saturated, log_prior = dispersion
    at = np.vectorize(lambda x: dispersion_at(is_scale, unit, x))
    grid = low + np.arange(math.ceil((high - low) * _CUBICS) + 2) / _CUBICS

    def cubics(curve: Callable[[Array], Array]) -> Array:
        series = Chebyshev.interpolate(curve, math.ceil(_DEGREE * (high - low)), [low, grid[-1]])
        return cubics_through(series(grid), series.deriv()(grid) / _CUBICS)

    return (
        cubics(lambda x: np.array([saturated(value) for value in at(x)])),
        cubics(lambda x: log_prior(at(x)) - (0 if is_scale else np.log(np.tanh(x)))),
    )


@inline
def tabulated_at(cubics: Array, low: float, x: float) -> float:
    """Read one of the curves from `tabulate`, whose span starts at `low`."""
    return interpolate(cubics, 0, (x - low) * _CUBICS)[0]


@routine
def log_g_integral(axis: Axis, rank: int, signal: float) -> float:
    """Give the log of the integral over g, to the accuracy of the prior's nodes."""
    start, end = span_of(axis.nodes, rank)
    table, peak, total = axis.nodes.table, -math.inf, 0.0
    if start == end:
        return 0.0
    weight, log1p_g = table[LOG_WEIGHT, start:], table[LOG1P_G, start:]
    left, top = table[SHARE_LEFT, start:], log1p_g[0] + math.log1p(signal) + _PAST_SIGNAL
    while end - start > _VECTOR and log1p_g[end - start - _VECTOR] > top:
        end -= _VECTOR
    for j in each(end - start):
        peak = max(peak, highest(weight[j] - 0.5 * (rank * log1p_g[j] + signal * left[j])))
    for j in each(end - start):
        total += summed(exp(weight[j] - 0.5 * (rank * log1p_g[j] + signal * left[j]) - peak))
    return peak + np.log(total)


@routine
def sum_rows(axis: Axis, rows: Array, dispersion: float) -> tuple[float, float, float]:
    """Give the log-likelihood, and the `information` and `wald` of an `Anchor`."""
    weight, square, information, wald = rows[INFORMATION], rows[SQUARE], 0.0, 0.0
    if axis.is_scale:
        arguments = 0, True, dispersion, rows[ETA], weight, rows[SCORE], False
        loglik = call_rows(axis.rows, arguments)
    else:
        loglik = call_at_means(axis.rows, (dispersion, rows[MEAN], weight))
    for i in each(len(weight)):
        information += summed(weight[i])
        wald += summed(weight[i] * square[i])
    return loglik, information, wald


@routine
def _likelihood(axis: Axis, anchor: Anchor, dispersion: float, point: Array) -> float:
    """Give the log-likelihood less the saturated one, and fill `point` except for its height."""
    if axis.is_scale:
        ratio = signal = anchor.dispersion / dispersion
        loglik = min(anchor.loglik * anchor.dispersion, -0.5 * axis.floor) / dispersion
    else:
        loglik, information, wald = sum_rows(axis, anchor.rows, dispersion)
        ratio, signal = information / anchor.information, wald / max(anchor.wald, 1e-300)
    point[_DISPERSION], point[_INFORMATION] = dispersion, ratio
    point[_SIGNAL] = signal * anchor.signal
    return loglik


@routine
def _prior_part(axis: Axis, anchor: Anchor, point: Array) -> float:
    """Give what integrating out the coefficients adds to a point's height, up to a constant."""
    start, end = span_of(axis.nodes, anchor.rank)
    n_flat, change = axis.n_base + anchor.rank * (start == end), np.log(point[_INFORMATION])
    slope, bend = anchor.correction
    tilt = (slope + bend * max(-1.0, min(change, 1.0)) - 0.5 * n_flat) * change
    return tilt + log_g_integral(axis, anchor.rank, point[_SIGNAL])


@routine
def weight_variation(axis: Axis, anchor: Anchor, dispersion: float) -> float:
    """Give the relative variance of the rows' information ratios. At 0 a refit changes nothing."""
    information, square = sum_rows(axis, anchor.rows, dispersion)[1], 0.0
    weight, at_anchor = anchor.rows[INFORMATION], anchor.rows[ANCHOR_WEIGHT]
    for i in each(len(at_anchor)):
        square += summed(weight[i] * weight[i] / (at_anchor[i] + 1e-300))
    return square * anchor.information / information**2 - 1.0


@helper
def extrapolated(axis: Axis, anchor: Anchor, dispersion: float) -> tuple[float, float]:
    """Give the log marginal likelihood at a dispersion, and the log ratio of the information."""
    point = np.empty(4)
    height = _likelihood(axis, anchor, dispersion, point) + _prior_part(axis, anchor, point)
    return height, np.log(point[_INFORMATION])


@routine
def log_marginal(axis: Axis, part: int, stats: Array) -> float:
    """Give the log marginal likelihood at a fit's dispersion. For `part` see `ConditionalFit`."""
    if part == NO_PART:
        return stats[LOGLIK]
    return stats[LOGLIK] + stats[part] + log_g_integral(axis, int(stats[RANK]), stats[SIGNAL])


@routine
def refitted(axis: Axis, refit: Refit, dispersion: float) -> float:
    """Refit the model at a dispersion, and give its log marginal likelihood, or NaN on failure."""
    stats, none = refit.stats, refit.stats[:0]
    (fit, part), given = refit.conditional, Given(dispersion, refit.least_loglik, math.nan)
    call_fit(fit, (refit.free, given, stats, refit.no_shape, none, none))
    return math.nan if stats[STATUS] == FAILED else log_marginal(axis, part, stats)


@routine
def _full_loglik(axis: Axis, anchor: Anchor, x: float, point: Array) -> float:
    """Give the log-likelihood at x, including that of the saturated model."""
    x = x if axis.is_scale else abs(x)
    if not axis.low <= x <= axis.high:
        return -math.inf
    loglik = _likelihood(axis, anchor, dispersion_at(axis.is_scale, axis.unit, x), point)
    return loglik + tabulated_at(axis.saturated, axis.low, x)


@routine
def _log_posterior(axis: Axis, anchor: Anchor, x: float, point: Array) -> float:
    height = _full_loglik(axis, anchor, x, point)
    if height > -math.inf:
        if math.isnan(anchor.shift):
            height += _prior_part(axis, anchor, point)
        else:
            height = tabulated_at(axis.saturated, axis.low, x) - anchor.shift
            height += refitted(axis, anchor.refit, point[_DISPERSION])
            if anchor.refit.conditional.part != NO_PART:
                point[_SIGNAL] = anchor.refit.stats[SIGNAL]
        height += tabulated_at(axis.log_prior, axis.low, x)
    point[_HEIGHT] = height
    return height


@inline
def _towards_peak(
    x: float, step: float, slope: float, bend: float, low: float, high: float
) -> tuple[float, float, float]:
    """Take Newton's step from differences, within a bracket. Give x and the new bracket."""
    low, high = (x, high) if slope > 0.0 else (low, x)
    x += max(-1.0, min(step * slope / max(bend, 1e-300), 1.0))
    return x if low < x < high else 0.5 * (low + high), low, high


@inline
def _adapted_step(step: float, bend: float) -> float:
    """Give the step that would make the bend _BEND, changing it by a bounded ratio."""
    return min(step * max(1 / 3, min(math.sqrt(_BEND / max(bend, 1e-300)), 2.0)), WIDEST_STEP)


@routine
def _extend(axis: Axis, anchor: Anchor, x: float, step: float, points: Array, way: int) -> int:
    """Extend the grid in direction `way` (1 or -1). Give the last index, or -1 if it overflows."""
    at, peak = _MIDDLE + way, points[_MIDDLE, _HEIGHT]
    is_cheap = axis.is_scale and math.isnan(anchor.shift)
    depth = _CHEAP_DEPTH if is_cheap else _DEPTH if anchor.is_fitted else _FIRST_DEPTH
    while 0 < at < 2 * _MIDDLE:
        height, beyond = points[at, _HEIGHT], x + (at + way - _MIDDLE) * step
        peak = max(peak, height)
        if not (2.0 * height - points[at - way, _HEIGHT] > peak - depth and beyond > axis.low):
            return at if height > -math.inf else at - way
        at += way
        _log_posterior(axis, anchor, beyond, points[at])
    return -1


@routine
def _summarise(
    axis: Axis, anchor: Anchor, points: Array, first: float, step: float
) -> tuple[GridIntegral, float]:
    """Summarise (count, 4) points that start at x = `first`, and give their largest bend."""
    peak, best, sharpest = -math.inf, 0, 0.0
    for j in range(len(points)):
        if points[j, _HEIGHT] > peak:
            peak, best = points[j, _HEIGHT], j
    total = log_ratio = ratio = ratio2 = mean = mean2 = signal = 0.0
    for j in range(len(points)):
        point = points[j]
        mass = math.exp(point[_HEIGHT] - peak)
        if j + 1 < len(points) and (j or first < axis.low + step):  # Even about the lower end.
            bend = 2.0 * point[_HEIGHT] - points[max(j - 1, 0), _HEIGHT] - points[j + 1, _HEIGHT]
            sharpest = max(sharpest, mass * bend)
        log_ratio += mass * np.log(point[_INFORMATION])
        total, signal = total + mass, signal + mass * point[_SIGNAL]
        ratio, ratio2 = ratio + mass * point[_INFORMATION], ratio2 + mass * point[_INFORMATION] ** 2
        mean, mean2 = mean + mass * point[_DISPERSION], mean2 + mass * point[_DISPERSION] ** 2
    # Match the information to a chi-square (exact for a scale) with at least 3 degrees of freedom.
    inverse_dof = min(max(0.5 * (ratio2 * total / ratio**2 - 1.0), 0.0), 1 / 3)
    inflation = total / ratio / (1.0 - 2.0 * inverse_dof)
    mean, variance = mean / total, max(mean2 / total - (mean / total) ** 2, 0.0)
    if axis.is_scale:  # The exact moments may be infinite, so use those of a matching log-normal.
        mean = anchor.dispersion * inflation
        variance = mean**2 * math.expm1(2.0 * inverse_dof * (1.0 + inverse_dof))
    sharpest *= _AT_END if first < axis.low + step or axis.is_scale else 1.0
    centre = points[0, _DISPERSION]
    for j in range(1, len(points)):
        above, below = np.log(points[j - 1, _INFORMATION]), np.log(points[j, _INFORMATION])
        along = max(0.0, min((above - log_ratio / total) / max(above - below, 1e-300), 1.0))
        centre += along * (points[j, _DISPERSION] - points[j - 1, _DISPERSION])
    log_total, signal = peak + math.log(total * step), signal / total
    x_peak, next_step = first + best * step, _adapted_step(step, sharpest)
    grid = GridIntegral(
        log_total, mean, variance, centre, inflation, inverse_dof, signal, x_peak, next_step
    )
    return grid, sharpest


@helper
def integrate_grid(axis: Axis, anchor: Anchor, x: float, step: float) -> GridIntegral:
    """Integrate over x, moving and refining the grid from a guess at the peak and the step."""
    points, low, high = np.empty((2 * _MIDDLE + 1, 4)), axis.low, axis.high
    grid = GridIntegral(math.nan, math.nan, 0.0, math.nan, 1.0, 0.0, 0.0, x, step)
    has_peak = False
    for _ in range(_MAX_TRIES):
        # Align the cells with the lower end of x, where the density may be highest.
        cell = math.floor(max(min(x, axis.high - 2.0 * step) - axis.low, 0.0) / step)
        x = axis.low + (cell + 0.5) * step
        middle = _log_posterior(axis, anchor, x, points[_MIDDLE])
        left = _log_posterior(axis, anchor, x - step, points[_MIDDLE - 1]) if cell else middle
        right = _log_posterior(axis, anchor, x + step, points[_MIDDLE + 1])
        slope, bend = 0.5 * (right - left), 2.0 * middle - left - right
        if not math.isfinite(bend):
            break
        # Before any fit only the peak is needed, and a parabola misses it by about `move` squared.
        move = step * slope / max(bend, 1e-300)
        is_interior = step < _SYMMETRIC and x + move - axis.low > 3.0 * step
        if not anchor.is_fitted and is_interior and move * move < 0.5 * step:
            place = dispersion_at(axis.is_scale, axis.unit, x + move)
            next_step = _adapted_step(step, bend)
            return GridIntegral(0.0, place, 0.0, place, 1.0, 0.0, 0.0, x + move, next_step)
        if not has_peak and abs(slope) > 1.5 * max(bend, _BEND) and high - low > 2.0 * step:
            x, low, high = _towards_peak(x, step, slope, bend, low, high)
            step = _adapted_step(step, abs(bend))
            continue
        first = _extend(axis, anchor, x, step, points, -1) if cell else _MIDDLE
        last = _extend(axis, anchor, x, step, points, 1)
        if min(first, last) < 0:
            step, low, high = 3.0 * step, axis.low, axis.high
            continue
        used = points[first : last + 1]
        grid, sharpest = _summarise(axis, anchor, used, x + (first - _MIDDLE) * step, step)
        if sharpest <= _SHARPEST:
            break
        x, step, has_peak = grid.peak, grid.step, True
    return grid


@helper
def maximise_loglik(axis: Axis, anchor: Anchor, x: float, step: float) -> tuple[float, float]:
    """Give the x that maximises the likelihood alone, and that maximum."""
    point, low, high, delta, middle = np.empty(4), axis.low, axis.high, _FINE * step, math.nan
    for _ in range(_MAX_TRIES):
        x = max(axis.low + 0.5 * delta, min(x, axis.high - 2.0 * delta))
        left = _full_loglik(axis, anchor, x - delta, point)
        right = _full_loglik(axis, anchor, x + delta, point)
        middle, before = _full_loglik(axis, anchor, x, point), x
        slope, bend = 0.5 * (right - left), 2.0 * middle - left - right
        if x < axis.low + delta and slope <= 0.0:  # The dispersion vanishes.
            x = axis.low + _X_TOLERANCE * step
            return x, _full_loglik(axis, anchor, x, point)
        x, low, high = _towards_peak(x, delta, slope, bend, low, high)
        if abs(x - before) < _X_TOLERANCE * step:
            break
    return x, middle
