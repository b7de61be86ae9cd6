"""One model's posterior of a dispersion, along the line x of `families.base.Dispersion`.

The coefficients and the dispersion are orthogonal, so the linear predictor is held at one fit, the
*anchor*. A point of the line then costs one pass over the rows, or none if the dispersion is a
scale. That pass also says how the information has changed, and so how Laplace's approximation has.
With many columns that forecast is too rough, and each point gets a real fit instead.
The points are evenly spaced, as the midpoint rule is very accurate for a smooth peak.
"""

from __future__ import annotations

import math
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

MEAN, SQUARE, OWN_INFORMATION, N_ROWS = range(3, 7)  # More rows of `Anchor.rows`.
#: For each unit of x: the degree of the series, and the table's cubics. Both err by about 1e-10 n.
_DEGREE, _CUBICS = 8, 64
#: Of the second difference of the log density, times its share of the peak: the aim, which is a
#: step of 1.4 sds, and the most, at which the rule errs by under 0.01.
_BEND, _SHARPEST = 1.9, 2.9
#: Bends count so many times where a peak at the line's end is flat on top, or points are free.
_AT_END = 1.6
_SYMMETRIC = 0.15  # With a smaller step, a peak clear of the end is within 0.1 sd of the mean.
STEP_IN_SDS = 1.4  # About the root of _BEND, so that a survey starts at its aim.
WIDEST_STEP = 0.5  # The density is smooth only within pi / 2 of the line.
#: How far below the peak the points stop: before any fit, after one, and where they are free.
_FIRST_DEPTH, _DEPTH, _FREE_DEPTH = 1.5, 6.0, 20.0
#: Nodes are dropped, so many at a time, once log g is so far past the log of the signal.
_VECTOR, _PAST_SIGNAL = 8, 20.0
_SIDE, _MAX_TRIES = 48, 60  # Points on either side of the start; and moves of that start.
_FINE, _AT_SUMMIT = 0.01, 1e-5  # In steps: the difference that finds a maximum, and its error.
_HEIGHT, _INFORMATION, _SIGNAL, _DISPERSION = range(4)


class Line(NamedTuple):
    rows: Bound  # An implementation of ROWS for a scale, and otherwise of AT_MEANS.
    is_scale: bool
    unit: float
    low: float
    high: float
    saturated: Array  # (4, intervals) Cubics in x, as is the next.
    log_prior: Array
    n: float
    floor: float  # A deviance below this, at a scale of 1, counts as an exact fit.
    n_base: int
    nodes: Nodes  # Of the prior on g. With none, the coefficients' prior is flat.


class Refit(NamedTuple):
    """How to fit one model again, at another dispersion."""

    conditional: ConditionalFit
    free: Array  # The model's free columns.
    least_loglik: float  # As in `Given`.
    stats: Array  # (N_STATISTICS,) Receives each fit.
    no_shape: Array  # (0, 0)


class Anchor(NamedTuple):
    #: ETA, its MEAN, its SQUARE once centred, and OWN_INFORMATION; room for INFORMATION and SCORE.
    rows: Array
    dispersion: float
    loglik: float
    information: float  # Summed over the rows,
    spread: float  # and weighted by SQUARE.
    is_fitted: bool  # Or only guessed.
    rank: int
    signal: float
    #: What real fits add to the foreseen heights, by the log of the information and its square.
    residual: tuple[float, float]
    refit: Refit
    #: If every point is to get a real fit, the anchor's real height less its foreseen one; or NaN.
    shift: float


class GridIntegral(NamedTuple):
    """The posterior. Ratios are to the anchor."""

    log_total: float  # NaN on failure.
    mean: float
    variance: float
    centre: float  # Where the log of the information has its mean, and so the coefficients theirs.
    inflation: float  # The mean ratio of the coefficients' variances.
    inverse_dof: float
    signal: float  # Its mean.
    peak: float  # In x, as is the next.
    step: float


@inline
def dispersion_at(is_scale: bool, unit: float, x: float) -> float:
    return (unit * (math.exp(x) if is_scale else math.sinh(x))) ** 2


@inline
def place_of(line: Line, dispersion: float) -> float:
    root = math.sqrt(dispersion) / line.unit
    return max(line.low, min(np.log(root) if line.is_scale else math.asinh(root), line.high))


def tabulate(dispersion: Dispersion) -> tuple[Array, Array]:
    """Give the cubics of the saturated log-likelihood and of the log prior density."""
    is_scale, unit, (low, high), saturated, log_prior = dispersion
    at = np.vectorize(lambda x: dispersion_at(is_scale, unit, x))
    curves = (
        lambda x: np.array([saturated(value) for value in at(x)]),
        lambda x: log_prior(at(x)) - (0 if is_scale else np.log(np.tanh(x))),
    )
    grid = low + np.arange(math.ceil((high - low) * _CUBICS) + 2) / _CUBICS
    degree = math.ceil(_DEGREE * (high - low))
    series = [Chebyshev.interpolate(curve, degree, [low, grid[-1]]) for curve in curves]
    first, second = (cubics_through(own(grid), own.deriv()(grid) / _CUBICS) for own in series)
    return first, second


@routine
def log_factor(line: Line, rank: int, signal: float) -> float:
    """Give the log of the integral over g, to the accuracy of the prior's nodes."""
    start, end = span_of(line.nodes, rank)
    table, peak, total = line.nodes.table, -math.inf, 0.0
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
def sum_rows(line: Line, rows: Array, dispersion: float) -> tuple[float, float, float]:
    """Give the log-likelihood, and the two sums of the information that an `Anchor` has."""
    weight, square, information, spread = rows[INFORMATION], rows[SQUARE], 0.0, 0.0
    if line.is_scale:
        loglik = call_rows(line.rows, (0, True, dispersion, rows[ETA], weight, rows[SCORE]))
    else:
        loglik = call_at_means(line.rows, (dispersion, rows[MEAN], weight))
    for i in each(len(weight)):
        information += summed(weight[i])
        spread += summed(weight[i] * square[i])
    return loglik, information, spread


@routine
def _likelihood(line: Line, anchor: Anchor, dispersion: float, point: Array) -> float:
    """Give the rows' log-likelihood, and fill a point but for its height."""
    if line.is_scale:
        ratio = signal = anchor.dispersion / dispersion
        loglik = min(anchor.loglik * anchor.dispersion, -0.5 * line.floor) / dispersion
    else:
        loglik, information, spread = sum_rows(line, anchor.rows, dispersion)
        ratio, signal = information / anchor.information, spread / max(anchor.spread, 1e-300)
    point[_DISPERSION], point[_INFORMATION], point[_SIGNAL] = (
        dispersion,
        ratio,
        signal * anchor.signal,
    )
    return loglik


@routine
def _prior_part(line: Line, anchor: Anchor, point: Array) -> float:
    """Give what the priors on the coefficients add at a point, up to a constant."""
    start, end = span_of(line.nodes, anchor.rank)
    flat, change = line.n_base + anchor.rank * (start == end), np.log(point[_INFORMATION])
    slope, bend = anchor.residual
    tilt = (slope + bend * max(-1.0, min(change, 1.0)) - 0.5 * flat) * change
    return tilt + log_factor(line, anchor.rank, point[_SIGNAL])


@routine
def unevenness(line: Line, anchor: Anchor, dispersion: float) -> float:
    """Give the relative variance of the rows' changes in information, which would move a fit."""
    information, square = sum_rows(line, anchor.rows, dispersion)[1], 0.0
    weight, own = anchor.rows[INFORMATION], anchor.rows[OWN_INFORMATION]
    for i in each(len(own)):
        square += summed(weight[i] * weight[i] / (own[i] + 1e-300))
    return square * anchor.information / information**2 - 1.0


@helper
def foreseen(line: Line, anchor: Anchor, dispersion: float) -> tuple[float, float]:
    """Give the log marginal likelihood at a dispersion, and the log ratio of the information."""
    point = np.empty(4)
    height = _likelihood(line, anchor, dispersion, point) + _prior_part(line, anchor, point)
    return height, np.log(point[_INFORMATION])


@routine
def log_marginal(line: Line, part: int, stats: Array) -> float:
    """Give the log marginal likelihood at a fit's dispersion. For `part` see `ConditionalFit`."""
    if part == NO_PART:
        return stats[LOGLIK]
    return stats[LOGLIK] + stats[part] + log_factor(line, int(stats[RANK]), stats[SIGNAL])


@routine
def refitted(line: Line, refit: Refit, dispersion: float) -> float:
    """Give the log marginal likelihood at a dispersion, from a real fit, or NaN if that fails."""
    stats, none = refit.stats, refit.stats[:0]
    (fit, part), given = refit.conditional, Given(dispersion, refit.least_loglik, math.nan)
    call_fit(fit, (refit.free, given, stats, refit.no_shape, none, none))
    return math.nan if stats[STATUS] == FAILED else log_marginal(line, part, stats)


@routine
def _whole(line: Line, anchor: Anchor, x: float, point: Array) -> float:
    """Give the whole log-likelihood at x."""
    x = x if line.is_scale else abs(x)
    if not line.low <= x <= line.high:
        return -math.inf
    loglik = _likelihood(line, anchor, dispersion_at(line.is_scale, line.unit, x), point)
    return loglik + interpolate(line.saturated, 0, (x - line.low) * _CUBICS)[0]


@routine
def _height(line: Line, anchor: Anchor, x: float, point: Array) -> float:
    height = _whole(line, anchor, x, point)
    if height > -math.inf:
        if math.isnan(anchor.shift):
            height += _prior_part(line, anchor, point)
        else:
            height = interpolate(line.saturated, 0, (x - line.low) * _CUBICS)[0] - anchor.shift
            height += refitted(line, anchor.refit, point[_DISPERSION])
            if anchor.refit.conditional.part != NO_PART:
                point[_SIGNAL] = anchor.refit.stats[SIGNAL]
        height += interpolate(line.log_prior, 0, (x - line.low) * _CUBICS)[0]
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
def _stepped(step: float, bend: float) -> float:
    """Give the step at which a bend would be the one aimed at."""
    return min(step * max(1 / 3, min(math.sqrt(_BEND / max(bend, 1e-300)), 2.0)), WIDEST_STEP)


@routine
def _extend(line: Line, anchor: Anchor, x: float, step: float, points: Array, way: int) -> int:
    """Add points beyond the first on one side. Give the last one's place, or -1 for no room."""
    at, peak = _SIDE + way, points[_SIDE, _HEIGHT]
    is_free = line.is_scale and math.isnan(anchor.shift)
    depth = _FREE_DEPTH if is_free else _DEPTH if anchor.is_fitted else _FIRST_DEPTH
    while 0 < at < 2 * _SIDE:
        height, beyond = points[at, _HEIGHT], x + (at + way - _SIDE) * step
        peak = max(peak, height)
        if not (2.0 * height - points[at - way, _HEIGHT] > peak - depth and beyond > line.low):
            return at if height > -math.inf else at - way
        at += way
        _height(line, anchor, beyond, points[at])
    return -1


@routine
def _summarise(
    line: Line, anchor: Anchor, points: Array, first: float, step: float
) -> tuple[GridIntegral, float]:
    """Also give the sharpest bend. The points are (count, 4), from x = `first` on."""
    peak, best, sharpest = -math.inf, 0, 0.0
    for j in range(len(points)):
        if points[j, _HEIGHT] > peak:
            peak, best = points[j, _HEIGHT], j
    total = level = ratio = ratio2 = mean = mean2 = signal = 0.0
    for j in range(len(points)):
        point = points[j]
        mass = math.exp(point[_HEIGHT] - peak)
        if j + 1 < len(points) and (j or first < line.low + step):  # There it is mirrored.
            bend = 2.0 * point[_HEIGHT] - points[max(j - 1, 0), _HEIGHT] - points[j + 1, _HEIGHT]
            sharpest = max(sharpest, mass * bend)
        level += mass * np.log(point[_INFORMATION])
        total, signal = total + mass, signal + mass * point[_SIGNAL]
        ratio, ratio2 = ratio + mass * point[_INFORMATION], ratio2 + mass * point[_INFORMATION] ** 2
        mean, mean2 = mean + mass * point[_DISPERSION], mean2 + mass * point[_DISPERSION] ** 2
    # Take the information to be a chi-square, as it is for a scale, on at least 3 degrees.
    inverse_dof = min(max(0.5 * (ratio2 * total / ratio**2 - 1.0), 0.0), 1 / 3)
    inflation = total / ratio / (1.0 - 2.0 * inverse_dof)
    mean, variance = mean / total, max(mean2 / total - (mean / total) ** 2, 0.0)
    if line.is_scale:  # Its own moments may be infinite; a log-normal with these has its spread.
        mean = anchor.dispersion * inflation
        variance = mean**2 * math.expm1(2.0 * inverse_dof * (1.0 + inverse_dof))
    sharpest *= _AT_END if first < line.low + step or line.is_scale else 1.0
    centre = points[0, _DISPERSION]
    for j in range(1, len(points)):
        above, below = np.log(points[j - 1, _INFORMATION]), np.log(points[j, _INFORMATION])
        along = max(0.0, min((above - level / total) / max(above - below, 1e-300), 1.0))
        centre += along * (points[j, _DISPERSION] - points[j - 1, _DISPERSION])
    log_total, signal = peak + math.log(total * step), signal / total
    found = GridIntegral(
        log_total,
        mean,
        variance,
        centre,
        inflation,
        inverse_dof,
        signal,
        first + best * step,
        _stepped(step, sharpest),
    )
    return found, sharpest


@helper
def survey(line: Line, anchor: Anchor, x: float, step: float) -> GridIntegral:
    """Integrate, from a guess at the peak and at the step."""
    points, low, high = np.empty((2 * _SIDE + 1, 4)), line.low, line.high
    found, is_placed = (
        GridIntegral(math.nan, math.nan, 0.0, math.nan, 1.0, 0.0, 0.0, x, step),
        False,
    )
    for _ in range(_MAX_TRIES):
        # As midpoints from the end of the line, where the density may be highest.
        number = math.floor(max(min(x, line.high - 2.0 * step) - line.low, 0.0) / step)
        x = line.low + (number + 0.5) * step
        middle = _height(line, anchor, x, points[_SIDE])
        left = _height(line, anchor, x - step, points[_SIDE - 1]) if number else middle
        right = _height(line, anchor, x + step, points[_SIDE + 1])
        slope, bend = 0.5 * (right - left), 2.0 * middle - left - right
        if not math.isfinite(bend):
            break
        # Before any fit only the place matters, and a parabola misses it by about the move squared.
        move = step * slope / max(bend, 1e-300)
        is_clear = step < _SYMMETRIC and x + move - line.low > 3.0 * step
        if not anchor.is_fitted and is_clear and move * move < 0.5 * step:
            place = dispersion_at(line.is_scale, line.unit, x + move)
            return GridIntegral(
                0.0, place, 0.0, place, 1.0, 0.0, 0.0, x + move, _stepped(step, bend)
            )
        if not is_placed and abs(slope) > 1.5 * max(bend, _BEND) and high - low > 2.0 * step:
            x, low, high = _towards_peak(x, step, slope, bend, low, high)
            step = _stepped(step, abs(bend))
            continue
        first = _extend(line, anchor, x, step, points, -1) if number else _SIDE
        last = _extend(line, anchor, x, step, points, 1)
        if min(first, last) < 0:
            step, low, high = 3.0 * step, line.low, line.high
            continue
        own = points[first : last + 1]
        found, sharpest = _summarise(line, anchor, own, x + (first - _SIDE) * step, step)
        if sharpest <= _SHARPEST:
            break
        x, step, is_placed = found.peak, found.step, True
    return found


@helper
def summit(line: Line, anchor: Anchor, x: float, step: float) -> tuple[float, float]:
    """Give the x that maximises the likelihood alone, and that maximum."""
    point, low, high, nudge, middle = np.empty(4), line.low, line.high, _FINE * step, math.nan
    for _ in range(_MAX_TRIES):
        x = max(line.low + 0.5 * nudge, min(x, line.high - 2.0 * nudge))
        left = _whole(line, anchor, x - nudge, point)
        right = _whole(line, anchor, x + nudge, point)
        middle, before = _whole(line, anchor, x, point), x
        slope, bend = 0.5 * (right - left), 2.0 * middle - left - right
        if x < line.low + nudge and slope <= 0.0:  # The dispersion vanishes.
            x = line.low + _AT_SUMMIT * step
            return x, _whole(line, anchor, x, point)
        x, low, high = _towards_peak(x, nudge, slope, bend, low, high)
        if abs(x - before) < _AT_SUMMIT * step:
            break
    return x, middle
