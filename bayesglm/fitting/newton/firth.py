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
from .solver import ROUNDING, Basis, Likelihood, Work, measure, set_up, to_model_columns, unaliased

_MAX_STEPS = 2000  # Convergence is linear, and slow where leverages are near 1.
#: Bounds on the largest relative change in a linear predictor: to stop, and to accept the fit.
_CONVERGED, _USABLE = 1e-9, 1e-3
#: For `fit_firth_by_differences`, in standard errors: the finite difference, which balances
#: rounding and curvature; the step at which to stop; and the longest step.
_DIFFERENCE, _TOLERANCE, _LONGEST_STEP = 1e-4, 1e-7, 2.0

add_penalty = FIRTH.call


class Penalised(NamedTuple):
    likelihood: Likelihood
    penalty: Bound  # An implementation of FIRTH.


@routine
def _leverages(Z: Array, L: Array, weight: Array, whitened: Array, out: Array) -> None:
    """Z and `whitened` are (k, rows), and L is the Cholesky factor of Z W Z'."""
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
def _start(data: Likelihood, free: Array, dispersion: float) -> tuple[Basis, Work]:
    """Start from the intercept alone, as the `always` terms may be separated too."""
    original, work = set_up(data, free, dispersion)
    fill(work.beta, 0.0)
    copy(work.beta, data.cold, data.base_prior.lead)
    return unaliased(data, original, work), work


@helper
def _finish(
    data: Likelihood, basis: Basis, work: Work, usable: bool, stats: Array, shape: tuple[Array, ...]
) -> None:
    cov_root, theta, share = shape
    if usable:
        stats[SHRINK_SIGNAL] = to_model_columns(basis, work, len(data.cold))
        describe(
            data.base_prior, work.H, basis.kept, np.zeros(N_STATISTICS), cov_root, theta, share
        )
    else:
        stats[STATUS] = FAILED


@FIT.implementation(allocates=True)
def fit_firth(
    box: Box[Penalised],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    """Replace a separated model's posterior shape. Its Bayes factor is left alone."""
    data, penalty = box[0]
    n, (basis, work) = len(data.weights), _start(data, free, given.dispersion)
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
        # Include the penalty's curvature, as Fisher scoring overshoots where leverages are near 1.
        _leverages(Z, H, weight, whitened, leverage)
        add_penalty(penalty, (basis.nuisance.dispersion, eta, leverage, weight, score))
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
    _finish(data, basis, work, largest < _USABLE, stats, (cov_root, theta, share))
    return largest


@routine
def _loglik_and_penalty(
    objective: Bound, basis: Basis, beta: Array, work: Work
) -> tuple[float, float]:
    """Give the log-likelihood and Firth's penalty, and leave the Cholesky factor in H."""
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
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    """Like `fit_firth`, for a penalty that is not a sum over rows (Heinze and Schemper)."""
    data = box[0]
    basis, work = _start(data, free, given.dispersion)
    beta, step, size, length = work.beta, work.step, len(basis.columns), np.inf
    probe = Work(np.empty(size), np.empty(size), work.rows, work.H.copy())
    loglik, penalty = _loglik_and_penalty(data.objective, basis, beta, work)
    for _ in range(_MAX_STEPS):
        copy(step, work.H[-1], size)
        forward(work.H, step, size)
        for j in range(size):
            fill(probe.step, 0.0)
            probe.step[j] = _DIFFERENCE
            backward(work.H, probe.step, size)
            for way in (-1.0, 1.0):
                copy(probe.beta, beta, size)
                add_multiple(probe.beta, way, probe.step, size)
                shifted = _loglik_and_penalty(data.objective, basis, probe.beta, probe)[1]
                step[j] += way * shifted / (2 * _DIFFERENCE)
        length = np.sqrt(dot(step, step, size))
        if not length > _TOLERANCE:
            break
        backward(work.H, step, size)
        # The penalty's curvature is at most about the likelihood's, so this cannot overshoot.
        along, before = min(0.5, _LONGEST_STEP / length), loglik + penalty
        add_multiple(beta, along, step, size)
        while along * length > _TOLERANCE**2:
            loglik, penalty = _loglik_and_penalty(data.objective, basis, beta, work)
            if loglik + penalty >= before - ROUNDING * (1.0 + abs(before)):
                break
            along *= 0.5
            add_multiple(beta, -along, step, size)
    _finish(data, basis, work, length < _USABLE, stats, (cov_root, theta, share))
    return length
