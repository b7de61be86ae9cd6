"""Integrate the dispersion out of one model, using any fit that takes the dispersion as given.

A grid integral at the starting coefficients suggests a dispersion at which to fit. That fit anchors
a new integral (see `grid`), and the two alternate until the fit is near the posterior mean. The
result has the form that every prior reads: a log-likelihood, and the posterior mean of the signal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Box, helper, inline, kernel, routine
from ..._compile.lanes import each, minimum, summed
from ...numerics.elementary import exp
from ...numerics.vector import add_combination, clear, dot, fill
from ...numerics.vector import copy as copy_values
from ..batch import call_fit
from ..newton.solver import Likelihood, first_guess
from ..objective import ETA, INFORMATION
from ..statistics import (
    DISPERSION,
    DISPERSION_VARIANCE,
    EXACT,
    FAILED,
    FIT,
    FLAT_PART,
    INVERSE_DOF,
    LOGLIK,
    N_STATISTICS,
    NO_PART,
    RANK,
    SEPARATED,
    SHRINK_SIGNAL,
    SIGNAL,
    STATUS,
    ConditionalFit,
    Given,
)
from .grid import (
    ANCHOR_WEIGHT,
    MEAN,
    N_ROWS,
    SQUARE,
    Anchor,
    Axis,
    GridIntegral,
    Refit,
    dispersion_at,
    extrapolated,
    integrate_grid,
    log_g_integral,
    log_marginal,
    maximise_loglik,
    refitted,
    sum_rows,
    weight_variation,
    x_of,
)

_MAX_ROUNDS = 20  # One or two are usual, and five to find a maximum.
#: A fit is close enough if its information is within the fraction _NEAR of the posterior mean. That
#: tolerance is clipped to between _LEAST_SDS and _MOST_SDS posterior standard deviations.
_NEAR, _LEAST_SDS, _MOST_SDS = 0.03, 0.1, 1.5
#: Extrapolation errs by about columns * `weight_variation`, plus _PRIOR_ERROR * columns / dof if
#: the prior depends on the dispersion. Above _SMALL_ERROR, refits _PROBE_SDS away on each side
#: correct it.
_PRIOR_ERROR, _SMALL_ERROR, _PROBE_SDS = 0.4, 0.015, 1.5
#: Above this error two refits are not enough, and the model is refitted at every grid point.
_LARGE_ERROR = 0.15
_WORSE = 1.05  # A dispersion this many times the base model's shows a poor start, not just priors.
_LOOSE = 1e-3  # Refit if the scale is below this fraction of the one that the fit assumed.
_MAX_ETA = 300.0  # A mean times a dispersion and a weight must not overflow.
_AT_MAXIMUM = 1e-4  # In grid steps. The log-likelihood is then within about 1e-8 of its maximum.


class Dispersed(NamedTuple):
    conditional: ConditionalFit
    maximises: bool  # Whether to report the likelihood's maximum, as a criterion needs.
    likelihood: Likelihood
    offset: Array  # (rows,)
    axis: Axis
    base_dispersion: float  # No model's dispersion is much above the base model's.
    step: float  # The grid spacing of a typical model.


@inline
def _is_marginal(data: Dispersed) -> bool:
    """Say whether the conditional fit's LOGLIK is already the log marginal likelihood."""
    return data.conditional.part == NO_PART


@helper
def _refit(data: Dispersed, free: Array, least: float) -> Refit:
    return Refit(data.conditional, free, least, np.empty(N_STATISTICS), np.empty((0, 0)))


@helper
def _make_anchor(
    data: Dispersed,
    refit: Refit,
    rows: Array,
    dispersion: float,
    is_fitted: bool,
    rank: int,
    signal: float,
) -> Anchor:
    """`rows[ETA]` has the linear predictor without the offset. A negative `signal` is estimated."""
    eta, weight, square, offset = rows[ETA], rows[INFORMATION], rows[SQUARE], data.offset
    for i in each(len(eta)):
        square[i] = eta[i]
        eta[i] += offset[i]
    for i in each(0 if data.axis.is_scale else len(eta)):
        rows[MEAN, i] = exp(minimum(eta[i], _MAX_ETA))
    loglik, information, centre = sum_rows(data.axis, rows, dispersion)
    centre, wald = data.likelihood.base_prior.lead * centre / information, 0.0
    for i in each(len(eta)):
        square[i] = (square[i] - centre) ** 2
        wald += summed(weight[i] * square[i])
    copy_values(rows[ANCHOR_WEIGHT], weight, len(weight))
    signal = wald * (rank > 0) if signal < 0.0 else signal
    sums, correction = (loglik, information, wald), (0.0, 0.0)
    return Anchor(rows, dispersion, *sums, is_fitted, rank, signal, correction, refit, math.nan)


@helper
def _integrate_guess(
    data: Dispersed, free: Array, rows: Array, start: float, signal: float
) -> GridIntegral:
    """Integrate from a linear predictor that was not fitted."""
    refit = _refit(data, free, -math.inf)
    anchor = _make_anchor(data, refit, rows, start, False, len(free), signal)
    return _integrate(data, anchor, x_of(data.axis, start), data.step)


@routine
def _predict(data: Dispersed, columns: Array, beta: Array, rows: Array) -> None:
    fill(rows[ETA], 0.0)
    add_combination(data.likelihood.X, columns, 0, beta, rows[ETA])


@helper
def _integrate(data: Dispersed, anchor: Anchor, x: float, step: float) -> GridIntegral:
    axis = data.axis
    if axis.is_scale:  # Start at the estimate deviance / n.
        x = x_of(axis, max(-2.0 * anchor.loglik * anchor.dispersion, axis.floor) / axis.n)
    return integrate_grid(axis, anchor, x, step)


@routine
def _is_near(grid: GridIntegral, dispersion: float) -> bool:
    sds = max(_LEAST_SDS, min(_NEAR / math.sqrt(2.0 * grid.inverse_dof + 1e-300), _MOST_SDS))
    return (grid.centre - dispersion) ** 2 <= grid.variance * sds**2


@routine
def _probe_dispersion(anchor: Anchor, grid: GridIntegral, side: int) -> float:
    """Give a dispersion at which to refit: above the anchor's for side 0, and below for side 1."""
    stretch = 1.0 + _PROBE_SDS * math.sqrt(grid.variance) / anchor.dispersion
    return anchor.dispersion * (stretch**-1.3 if side else stretch)


@helper
def _corrected(
    axis: Axis, anchor: Anchor, grid: GridIntegral, stats: Array, error: float
) -> Anchor:
    """Correct the extrapolation by refits: above the anchor, on both sides, or at every point."""
    rows, dispersion, loglik, information, wald, _, rank, signal, correction, refit, _shift = anchor
    shift = log_marginal(axis, refit.conditional.part, stats)
    shift -= extrapolated(axis, anchor, dispersion)[0]
    if error <= _LARGE_ERROR:
        slopes, changes, sides = np.zeros(2), np.zeros(2), 2 if error > _SMALL_ERROR else 1
        for side in range(sides):
            further = _probe_dispersion(anchor, grid, side)
            height, changes[side] = extrapolated(axis, anchor, further)
            slopes[side] = (refitted(axis, refit, further) - height - shift) / changes[side]
        bend = (slopes[0] - slopes[1]) / (changes[0] - changes[1]) if sides == 2 else 0.0
        if math.isfinite(slopes[0] + bend):
            correction = (slopes[0] - bend * changes[0], bend)
        shift = math.nan
    sums = loglik, information, wald
    return Anchor(rows, dispersion, *sums, True, rank, signal, correction, refit, shift)


@routine
def _estimate_error(data: Dispersed, anchor: Anchor, grid: GridIntegral, status: float) -> float:
    """Estimate the error of extrapolating from one fit. Give 0 where refits would not reduce it."""
    axis = data.axis
    # Under a flat prior a separated fit's determinant depends on where it stopped.
    is_arbitrary = status == SEPARATED and data.conditional.part == FLAT_PART
    if data.maximises or is_arbitrary or (axis.is_scale and not _is_marginal(data)):
        return 0.0
    error = _PRIOR_ERROR * grid.inverse_dof * _is_marginal(data)
    if not axis.is_scale:
        error += weight_variation(axis, anchor, _probe_dispersion(anchor, grid, 1)) / _PROBE_SDS**2
    error *= axis.n_base + anchor.rank
    if _is_marginal(data):  # The prior's width depends on the dispersion, so always refit.
        return max(error, 1e-300)
    return error if error > _SMALL_ERROR else 0.0


@FIT.implementation(allocates=True)
def fit_dispersed(
    box: Box[Dispersed],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    data, axis = box[0], box[0].axis
    size = axis.n_base + len(free)
    if len(theta) < size:  # The shape is needed anyway, for the linear predictor.
        cov_root, theta, share = np.empty((size, size)), np.empty(size), np.empty(size)
    columns, beta, rows = np.arange(size), np.empty(size), np.empty((N_ROWS, len(data.offset)))
    for j in range(len(free)):
        columns[axis.n_base + j] = axis.n_base + free[j]
    first_guess(data.likelihood, free, beta)
    _predict(data, columns, beta, rows)
    grid = _integrate_guess(data, free, rows, given.dispersion, -1.0)
    # A guess that fits worse than the base model is no start for a fit, or for the dispersion.
    is_poor = not grid.centre < _WORSE * data.base_dispersion
    dispersion, least = (data.base_dispersion, math.inf) if is_poor else (grid.centre, -math.inf)

    refit = _refit(data, free, least)
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        clear(cov_root)
        for j in each(size):
            theta[j] = share[j] = 0.0
        conditions = Given(dispersion, least, math.nan)
        call_fit(data.conditional.fit, (free, conditions, stats, cov_root, theta, share))
        if not stats[LOGLIK] > -math.inf:
            break
        for j in range(size):
            beta[j] = dot(cov_root[j], theta, size)
        _predict(data, columns, beta, rows)
        anchor = _make_anchor(data, refit, rows, dispersion, True, int(stats[RANK]), stats[SIGNAL])
        grid = _integrate(data, anchor, grid.peak, grid.step)
        error = _estimate_error(data, anchor, grid, stats[STATUS])
        if error > 0.0 and (_is_near(grid, dispersion) or rounds_left < _MAX_ROUNDS):
            anchor = _corrected(axis, anchor, grid, stats, error)
            grid = _integrate(data, anchor, grid.peak, grid.step)
        if data.maximises:
            x, height = maximise_loglik(axis, anchor, grid.peak, grid.step)
            done = abs(x - x_of(axis, dispersion)) < _AT_MAXIMUM * grid.step
            dispersion = dispersion_at(axis.is_scale, axis.unit, x)
        else:
            signal = anchor.signal if _is_marginal(data) else grid.signal
            height = grid.log_total - log_g_integral(axis, anchor.rank, signal)
            done, dispersion = _is_near(grid, dispersion), grid.centre
        # The estimates do not depend on a scale, but one far too large makes the fit stop early.
        done |= axis.is_scale and not _is_marginal(data) and grid.inflation > _LOOSE
        if done or math.isnan(height) or not rounds_left:
            _report(data, anchor, grid, height, stats)
            break
    stretch = math.sqrt(grid.inflation)
    for j in range(size):
        theta[j] /= stretch
        for i in each(size):
            cov_root[j, i] *= stretch
    return stats[LOGLIK]


@routine
def _report(
    data: Dispersed, anchor: Anchor, grid: GridIntegral, height: float, stats: Array
) -> None:
    stats[LOGLIK] += height - anchor.loglik
    stats[DISPERSION], stats[DISPERSION_VARIANCE] = grid.mean, grid.variance
    stats[INVERSE_DOF] = grid.inverse_dof
    if not _is_marginal(data):
        stats[SIGNAL] = stats[SHRINK_SIGNAL] = grid.signal
    if math.isnan(height + grid.mean):
        stats[LOGLIK], stats[STATUS], stats[DISPERSION] = -math.inf, FAILED, 0.0
    elif data.axis.is_scale and -2.0 * anchor.loglik * anchor.dispersion <= data.axis.floor:
        stats[STATUS] = EXACT


@kernel
def dispersion_given(data: Dispersed, start: float, rows: Array) -> float:
    """Estimate the dispersion from `rows[ETA]`, a linear predictor without the offset."""
    return _integrate_guess(data, np.empty(0, np.int64), rows, start, 0.0).mean
