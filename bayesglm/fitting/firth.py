"""Firth's bias-reduced fit, which stands in for an infinite maximum-likelihood estimate."""

from __future__ import annotations

import numpy as np

from .._compile import Array, kernel
from .families import firth_terms
from .irls import Likelihood, add_cross_products, describe, evaluate, rebase, with_base
from .linalg import ALIAS_TOLERANCE, backward, cholesky, forward, times_lower, times_transposed
from .statistics import FAILED, N_STATISTICS, SHRINK_SIGNAL, STATUS
from .vector import add_multiple, copy, dot, fill

_MAX_STEPS = 2000


@kernel
def fit_firth(
    data: Likelihood, free: Array, stats: Array, factor: Array, theta: Array, share: Array
) -> None:
    """Replace a separated model's posterior shape. Its Bayes factor is left alone."""
    n_base, rows, n = len(data.cold), data.rows, len(data.rows.y)
    most = n_base + data.quadratic.max_rank
    Z, _, kept, T = rebase(data.X, with_base(n_base, free), rows.w, ALIAS_TOLERANCE, most)
    size = len(kept)
    columns, beta, step = with_base(size, free[:0]), np.zeros(size), np.empty(size)
    beta[0] = data.cold[0] * T[0, 0]
    work, H = np.empty((3, n)), np.empty((size + 3, size + 2))
    damped, whitened, move = np.empty((size + 2, size + 2)), np.empty((size, n)), np.empty(n)
    eta, weight, score = work[0], work[1], work[2]
    largest = 1.0
    for _ in range(_MAX_STEPS):
        evaluate(rows, Z, columns, beta, True, work, H)
        if cholesky(H, size) == 0.0:
            largest = 1.0
            break
        if largest < 1e-9:
            break
        fill(move, 0.0)
        for j in range(size):
            copy(whitened[j], Z[j], n)
            for i in range(j):
                add_multiple(whitened[j], -H[j, i], whitened[i], n)
            for i in range(n):
                whitened[j, i] /= H[j, j]
                move[i] += whitened[j, i] ** 2
        for i in range(n):
            leverage = weight[i] * move[i]
            pull, curvature = firth_terms(rows.link, eta[i])
            score[i] += leverage * pull
            # Plain scoring overshoots for ever where leverages are near 1.
            weight[i] += leverage * curvature
        for j in range(size):
            fill(damped[j], 0.0)
            step[j] = dot(Z[j], score, n)
        add_cross_products(Z, columns, 0, weight, damped)
        cholesky(damped, size)
        forward(damped, step, size)
        backward(damped, step, size)
        fill(move, 0.0)
        for j in range(size):
            add_multiple(move, step[j], Z[j], n)
        largest = 0.0
        for i in range(n):
            largest = max(largest, abs(move[i]) / (1.0 + 0.25 * abs(eta[i])))
        add_multiple(beta, 1.0 / max(largest, 1.0), step, size)
    if not largest < 1e-3:
        stats[STATUS] = FAILED
        return

    times_transposed(H, beta, size)
    times_lower(T, H, size)
    for j in range(size):
        copy(H[j], T[j], j + 1)
    copy(H[-1], beta, size)
    stats[SHRINK_SIGNAL] = dot(beta[n_base:], beta[n_base:], size - n_base)
    for j in range(len(factor)):
        fill(factor[j], 0.0)
    describe(data, H, kept, np.empty(N_STATISTICS), factor, theta, share)
