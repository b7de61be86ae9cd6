"""Integrate one model over a dispersion, by way of any fit that takes it as given.

A survey from the quadratic approximation says where to fit. The fit there anchors a second survey,
and the two alternate until the fit is at the dispersion's posterior mean. The result takes the
form that every prior reads: a log-likelihood, and the mean signal at which its table applies.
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
    MEAN,
    N_ROWS,
    OWN_INFORMATION,
    SQUARE,
    Anchor,
    GridIntegral,
    Line,
    Refit,
    dispersion_at,
    foreseen,
    log_factor,
    log_marginal,
    place_of,
    refitted,
    sum_rows,
    summit,
    survey,
    unevenness,
)

_MAX_ROUNDS = 20  # One or two are usual, and five to find a maximum.
#: A fit is near enough the mean if its information is within this share, which is kept between
#: these numbers of posterior sds.
_NEAR, _LEAST_SDS, _MOST_SDS = 0.03, 0.1, 1.5
#: A survey errs by about the columns times their `unevenness`, and under a prior that moves with
#: the dispersion by about this times the columns over the degrees of freedom. Past a limit on that,
#: it is corrected by real fits, about so many sds away.
_CURVED, _DOUBTFUL, _PROBE_SDS = 0.4, 0.015, 1.5
#: Past this limit two such fits are not enough, and every point of the survey gets one.
_VERY_DOUBTFUL = 0.15
_WORSE = 1.05  # Of a dispersion over the base model's. A little more may be only the priors.
_LOOSE = 1e-3  # Of a scale over that of the fit. Above it the tolerance has digits to spare.
_MAX_ETA = 300.0  # A mean times a dispersion and a weight must not overflow.
_AT_MAXIMUM = 1e-4  # In steps. The log-likelihood is then within about 1e-8 of it.


class Dispersed(NamedTuple):
    conditional: ConditionalFit
    maximises: bool  # Whether to report the likelihood's maximum, as a criterion needs.
    likelihood: Likelihood
    offset: Array  # (rows,)
    line: Line
    of_base: float  # The base model's dispersion, which no model much exceeds.
    step: float  # Of a typical model's grid.


@inline
def _is_whole(data: Dispersed) -> bool:
    """Say whether the conditional fit's LOGLIK is its whole log marginal likelihood."""
    return data.conditional.part == NO_PART


@helper
def _refit(data: Dispersed, free: Array, least: float) -> Refit:
    return Refit(data.conditional, free, least, np.empty(N_STATISTICS), np.empty((0, 0)))


@helper
def _anchored(
    data: Dispersed,
    refit: Refit,
    rows: Array,
    dispersion: float,
    is_fitted: bool,
    rank: int,
    signal: float,
) -> Anchor:
    """Anchor at the linear predictor in `rows`, less the offset. A negative signal is guessed."""
    eta, weight, square, offset = rows[ETA], rows[INFORMATION], rows[SQUARE], data.offset
    for i in each(len(eta)):
        square[i] = eta[i]
        eta[i] += offset[i]
    for i in each(0 if data.line.is_scale else len(eta)):
        rows[MEAN, i] = exp(minimum(eta[i], _MAX_ETA))
    loglik, information, level = sum_rows(data.line, rows, dispersion)
    level, spread = data.likelihood.base_prior.lead * level / information, 0.0
    for i in each(len(eta)):
        square[i] = (square[i] - level) ** 2
        spread += summed(weight[i] * square[i])
    copy_values(rows[OWN_INFORMATION], weight, len(weight))
    signal = spread * (rank > 0) if signal < 0.0 else signal
    sums, residual = (loglik, information, spread), (0.0, 0.0)
    return Anchor(rows, dispersion, *sums, is_fitted, rank, signal, residual, refit, math.nan)


@helper
def _guessed(
    data: Dispersed, free: Array, rows: Array, start: float, signal: float
) -> GridIntegral:
    """Integrate from a linear predictor that was not fitted."""
    refit = _refit(data, free, -math.inf)
    anchor = _anchored(data, refit, rows, start, False, len(free), signal)
    return _surveyed(data, anchor, place_of(data.line, start), data.step)


@routine
def _predict(data: Dispersed, columns: Array, beta: Array, rows: Array) -> None:
    fill(rows[ETA], 0.0)
    add_combination(data.likelihood.X, columns, 0, beta, rows[ETA])


@helper
def _surveyed(data: Dispersed, anchor: Anchor, x: float, step: float) -> GridIntegral:
    line = data.line
    if line.is_scale:  # The deviance says where it is.
        x = place_of(line, max(-2.0 * anchor.loglik * anchor.dispersion, line.floor) / line.n)
    return survey(line, anchor, x, step)


@routine
def _is_near(found: GridIntegral, dispersion: float) -> bool:
    sds = max(_LEAST_SDS, min(_NEAR / math.sqrt(2.0 * found.inverse_dof + 1e-300), _MOST_SDS))
    return (found.centre - dispersion) ** 2 <= found.variance * sds**2


@routine
def _beside(anchor: Anchor, found: GridIntegral, side: int) -> float:
    """Give a dispersion above the anchor's, or on side 1 one about as far below it."""
    stretch = 1.0 + _PROBE_SDS * math.sqrt(found.variance) / anchor.dispersion
    return anchor.dispersion * (stretch**-1.3 if side else stretch)


@helper
def _corrected(
    line: Line, anchor: Anchor, found: GridIntegral, stats: Array, doubt: float
) -> Anchor:
    """Have a survey take real fits: above the anchor, on both sides of it, or at every point."""
    rows, dispersion, loglik, information, spread, _, rank, signal, residual, refit, _shift = anchor
    shift = (
        log_marginal(line, refit.conditional.part, stats) - foreseen(line, anchor, dispersion)[0]
    )
    if doubt <= _VERY_DOUBTFUL:
        slopes, changes, sides = np.zeros(2), np.zeros(2), 2 if doubt > _DOUBTFUL else 1
        for side in range(sides):
            further = _beside(anchor, found, side)
            height, changes[side] = foreseen(line, anchor, further)
            slopes[side] = (refitted(line, refit, further) - height - shift) / changes[side]
        bend = (slopes[0] - slopes[1]) / (changes[0] - changes[1]) if sides == 2 else 0.0
        if math.isfinite(slopes[0] + bend):
            residual = (slopes[0] - bend * changes[0], bend)
        shift = math.nan
    sums = loglik, information, spread
    return Anchor(rows, dispersion, *sums, True, rank, signal, residual, refit, shift)


@routine
def _doubt(data: Dispersed, anchor: Anchor, found: GridIntegral, status: float) -> float:
    """Estimate the error of a survey from one fit. Give 0 where real fits would not lessen it."""
    line = data.line
    # Under a flat prior a separated fit's determinant depends on where it stopped.
    is_arbitrary = status == SEPARATED and data.conditional.part == FLAT_PART
    if data.maximises or is_arbitrary or (line.is_scale and not _is_whole(data)):
        return 0.0
    doubt = _CURVED * found.inverse_dof * _is_whole(data)
    if not line.is_scale:
        doubt += unevenness(line, anchor, _beside(anchor, found, 1)) / _PROBE_SDS**2
    doubt *= line.n_base + anchor.rank
    if _is_whole(data):  # The prior's width moves with the dispersion, which no forecast follows.
        return max(doubt, 1e-300)
    return doubt if doubt > _DOUBTFUL else 0.0


@FIT.implementation(allocates=True)
def fit_dispersed(
    box: Box[Dispersed],
    free: Array,
    given: Given,
    stats: Array,
    factor: Array,
    theta: Array,
    share: Array,
) -> float:
    data, line = box[0], box[0].line
    size = line.n_base + len(free)
    if len(theta) < size:  # The shape is needed anyway, for the linear predictor.
        factor, theta, share = np.empty((size, size)), np.empty(size), np.empty(size)
    columns, beta, rows = np.arange(size), np.empty(size), np.empty((N_ROWS, len(data.offset)))
    for j in range(len(free)):
        columns[line.n_base + j] = line.n_base + free[j]
    first_guess(data.likelihood, free, beta)
    _predict(data, columns, beta, rows)
    found = _guessed(data, free, rows, given.dispersion, -1.0)
    # A guess that fits worse than the base model is no start for a fit, or for the dispersion.
    misled = not found.centre < _WORSE * data.of_base
    dispersion, least = (data.of_base, math.inf) if misled else (found.centre, -math.inf)

    refit = _refit(data, free, least)
    for rounds_left in range(_MAX_ROUNDS, -1, -1):
        clear(factor)
        for j in each(size):
            theta[j] = share[j] = 0.0
        call_fit(
            data.conditional.fit,
            (free, Given(dispersion, least, math.nan), stats, factor, theta, share),
        )
        if not stats[LOGLIK] > -math.inf:
            break
        for j in range(size):
            beta[j] = dot(factor[j], theta, size)
        _predict(data, columns, beta, rows)
        anchor = _anchored(data, refit, rows, dispersion, True, int(stats[RANK]), stats[SIGNAL])
        found = _surveyed(data, anchor, found.peak, found.step)
        doubt = _doubt(data, anchor, found, stats[STATUS])
        if doubt > 0.0 and (_is_near(found, dispersion) or rounds_left < _MAX_ROUNDS):
            anchor = _corrected(line, anchor, found, stats, doubt)
            found = _surveyed(data, anchor, found.peak, found.step)
        if data.maximises:
            x, height = summit(line, anchor, found.peak, found.step)
            done = abs(x - place_of(line, dispersion)) < _AT_MAXIMUM * found.step
            dispersion = dispersion_at(line.is_scale, line.unit, x)
        else:
            signal = anchor.signal if _is_whole(data) else found.signal
            height = found.log_total - log_factor(line, anchor.rank, signal)
            done, dispersion = _is_near(found, dispersion), found.centre
        # A scale moves no maximum, though one far too large loosens the fit's tolerance.
        done |= line.is_scale and not _is_whole(data) and found.inflation > _LOOSE
        if done or math.isnan(height) or not rounds_left:
            _report(data, anchor, found, height, stats)
            break
    stretch = math.sqrt(found.inflation)
    for j in range(size):
        theta[j] /= stretch
        for i in each(size):
            factor[j, i] *= stretch
    return stats[LOGLIK]


@routine
def _report(
    data: Dispersed, anchor: Anchor, found: GridIntegral, height: float, stats: Array
) -> None:
    stats[LOGLIK] += height - anchor.loglik
    stats[DISPERSION], stats[DISPERSION_VARIANCE] = found.mean, found.variance
    stats[INVERSE_DOF] = found.inverse_dof
    if not _is_whole(data):
        stats[SIGNAL] = stats[SHRINK_SIGNAL] = found.signal
    if math.isnan(height + found.mean):
        stats[LOGLIK], stats[STATUS], stats[DISPERSION] = -math.inf, FAILED, 0.0
    elif data.line.is_scale and -2.0 * anchor.loglik * anchor.dispersion <= data.line.floor:
        stats[STATUS] = EXACT


@kernel
def dispersion_given(data: Dispersed, start: float, rows: Array) -> float:
    """Estimate it from a linear predictor, less the offset, in the ETA of an anchor's rows."""
    return _guessed(data, np.empty(0, np.int64), rows, start, 0.0).mean
