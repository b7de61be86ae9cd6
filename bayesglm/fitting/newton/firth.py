"""Firth's bias-reduced fit, which stands in for an infinite maximum-likelihood estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, helper, routine
from ..._compile.lanes import each, highest
from ...families.base import FIRTH
from ...numerics.linalg import backward, cholesky, forward
from ...numerics.vector import add_combination, add_multiple, add_products, clear, copy, dot, fill
from ..objective import ETA, INFORMATION, SCORE
from ..statistics import FAILED, FIT, N_STATISTICS, SHRINK_SIGNAL, STATUS, Given
from .intercept_prior import describe
from .solver import ROUNDING, Basis, Likelihood, Work, measure, set_up, to_own_columns, unaliased

_MAX_STEPS = 2000  # Convergence is linear, and slow where leverages are near 1.
#: Of the largest relative change in a linear predictor: where to stop, and what still serves.
_CONVERGED, _USABLE = 1e-9, 1e-3
#: By differences, in standard errors: their step, which balances rounding and curvature; where to
#: stop; and the longest step of the fit.
_NUDGE, _SETTLED, _STRIDE = 1e-4, 1e-7, 2.0

add_penalty = FIRTH.call


class Penalised(NamedTuple):
    likelihood: Likelihood
    penalty: Bound  # An implementation of FIRTH.


@routine
def _leverages(Z: Array, L: Array, weight: Array, whitened: Array, out: Array) -> None:
    """Z and `whitened` are (k, rows), and L is the factor of Z W Z'."""
    fill(out, 0.0)
    for j in range(len(whitened)):
        row = whitened[j]
        copy(row, Z[j], len(row))
        for i in range(j):
            add_multiple(row, -L[j, i], whitened[i], len(row))
        for i in each(len(row)):
            row[i] /= L[j, j]
            out[i] += weight[i] * row[i] ** 2


@helper
def _started(data: Likelihood, free: Array, dispersion: float) -> tuple[Basis, Work]:
    """Start from the intercept alone, as the rest of the base may be separated too."""
    own, work = set_up(data, free, dispersion)
    fill(work.beta, 0.0)
    copy(work.beta, data.cold, data.base_prior.lead)
    return unaliased(data, own, work), work


@helper
def _finish(
    data: Likelihood,
    basis: Basis,
    work: Work,
    usable: bool,
    stats: Array,
    factor: Array,
    theta: Array,
    share: Array,
) -> None:
    if usable:
        stats[SHRINK_SIGNAL] = to_own_columns(basis, work, len(data.cold))
        describe(data.base_prior, work.H, basis.kept, np.zeros(N_STATISTICS), factor, theta, share)
    else:
        stats[STATUS] = FAILED


@FIT.implementation(allocates=True)
def fit_firth(
    box: Box[Penalised],
    free: Array,
    given: Given,
    stats: Array,
    factor: Array,
    theta: Array,
    share: Array,
) -> float:
    """Replace a separated model's posterior shape. Its Bayes factor is left alone."""
    data, penalty = box[0]
    n, (basis, work) = len(data.weights), _started(data, free, given.dispersion)
    beta, step, rows, H = work
    Z, columns, size = basis.X, basis.columns, len(basis.columns)
    eta, weight, score = rows[ETA], rows[INFORMATION], rows[SCORE]
    damped, whitened = np.empty((size + 3, size + 2)), np.empty((size, n))
    leverage, move, largest = np.empty(n), np.empty(n), 1.0
    for _ in range(_MAX_STEPS):
        measure(data.objective, basis, beta, True, work)
        if cholesky(H, size) == 0.0:
            largest = 1.0
            break
        if largest < _CONVERGED:
            break
        # With the penalty's curvature, as plain scoring overshoots where leverages are near 1.
        _leverages(Z, H, weight, whitened, leverage)
        add_penalty(penalty, (basis.dispersion, eta, leverage, weight, score))
        clear(damped)
        add_products(Z, columns, 0, weight, score, damped)
        copy(step, damped[-1], size)
        cholesky(damped, size)
        forward(damped, step, size)
        backward(damped, step, size)
        fill(move, 0.0)
        add_combination(Z, columns, 0, step, move)
        largest = 0.0
        for i in each(n):
            largest = max(largest, highest(abs(move[i]) / (1.0 + 0.25 * abs(eta[i]))))
        add_multiple(beta, 1.0 / max(largest, 1.0), step, size)
    _finish(data, basis, work, largest < _USABLE, stats, factor, theta, share)
    return largest


@routine
def _log_root(objective: Bound, basis: Basis, beta: Array, work: Work) -> tuple[float, float]:
    """Give the log-likelihood and Firth's penalty, and leave the information's factor in H."""
    loglik, penalty = measure(objective, basis, beta, True, work), 0.0
    if cholesky(work.H, len(basis.columns)) == 0.0:
        return loglik, -np.inf
    for j in range(len(basis.columns)):
        penalty += np.log(work.H[j, j])
    return loglik, penalty


@FIT.implementation(allocates=True)
def fit_firth_by_differences(
    box: Box[Likelihood],
    free: Array,
    given: Given,
    stats: Array,
    factor: Array,
    theta: Array,
    share: Array,
) -> float:
    """Likewise for a likelihood whose penalty is no sum over rows (Heinze and Schemper)."""
    data = box[0]
    basis, work = _started(data, free, given.dispersion)
    beta, step, size, length = work.beta, work.step, len(basis.columns), np.inf
    beside = Work(np.empty(size), np.empty(size), work.rows, work.H.copy())
    loglik, penalty = _log_root(data.objective, basis, beta, work)
    for _ in range(_MAX_STEPS):
        copy(step, work.H[-1], size)
        forward(work.H, step, size)
        for j in range(size):
            fill(beside.step, 0.0)
            beside.step[j] = _NUDGE
            backward(work.H, beside.step, size)
            for way in (-1.0, 1.0):
                copy(beside.beta, beta, size)
                add_multiple(beside.beta, way, beside.step, size)
                step[j] += (
                    way * _log_root(data.objective, basis, beside.beta, beside)[1] / (2 * _NUDGE)
                )
        length = np.sqrt(dot(step, step, size))
        if not length > _SETTLED:
            break
        backward(work.H, step, size)
        # The penalty's own curvature is at most about the likelihood's, so this cannot overshoot.
        along, before = min(0.5, _STRIDE / length), loglik + penalty
        add_multiple(beta, along, step, size)
        while along * length > _SETTLED**2:
            loglik, penalty = _log_root(data.objective, basis, beta, work)
            if loglik + penalty >= before - ROUNDING * (1.0 + abs(before)):
                break
            along *= 0.5
            add_multiple(beta, -along, step, size)
    _finish(data, basis, work, length < _USABLE, stats, factor, theta, share)
    return length
