"""Firth's bias-reduced fit, which stands in for an infinite maximum-likelihood estimate."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compile import Array, Bound, Box, routine
from .._compile.lanes import each, highest
from ..families.base import FIRTH
from ..numerics.linalg import ALIAS_TOLERANCE, backward, cholesky, forward
from ..numerics.vector import add_combination, add_multiple, add_products, clear, copy, fill
from .base_part import describe
from .newton import Likelihood, rebased, set_up, to_own_columns
from .objective import ETA, INFORMATION, SCORE, evaluate
from .statistics import FAILED, FIT, N_STATISTICS, SHRINK_SIGNAL, STATUS

_MAX_STEPS = 2000  # Convergence is linear, and slow where leverages are near 1.
#: Of the largest relative change in a linear predictor: where to stop, and what still serves.
_CONVERGED, _USABLE = 1e-9, 1e-3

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


@FIT.implementation(allocates=True)
def fit_firth(
    box: Box[Penalised], free: Array, stats: Array, factor: Array, theta: Array, share: Array
) -> float:
    """Replace a separated model's posterior shape. Its Bayes factor is left alone."""
    data, penalty = box[0]
    n_base, n, (own, work) = len(data.cold), len(data.weights), set_up(data, free)
    beta, step, rows, H = work
    fill(beta, 0.0)
    beta[0] = data.cold[0]
    basis = rebased(own, data.weights, ALIAS_TOLERANCE, n_base + data.quadratic.max_rank, beta)
    Z, columns, size = basis.X, basis.columns, len(basis.columns)
    eta, weight, score = rows[ETA], rows[INFORMATION], rows[SCORE]
    damped, whitened = np.empty((size + 3, size + 2)), np.empty((size, n))
    leverage, move, largest = np.empty(n), np.empty(n), 1.0
    for _ in range(_MAX_STEPS):
        evaluate(data.objective, (Z, columns, beta, True, rows, H))
        if cholesky(H, size) == 0.0:
            largest = 1.0
            break
        if largest < _CONVERGED:
            break
        # With the penalty's curvature, as plain scoring overshoots where leverages are near 1.
        _leverages(Z, H, weight, whitened, leverage)
        add_penalty(penalty, (eta, leverage, weight, score))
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
    if largest < _USABLE:
        stats[SHRINK_SIGNAL] = to_own_columns(basis, work, n_base)
        describe(data.base_prior, H, basis.kept, np.zeros(N_STATISTICS), factor, theta, share)
    else:
        stats[STATUS] = FAILED
    return largest
