"""Maximum likelihood for binomial and Poisson models, by Newton's method with step-halving.

A fit starts from the least-squares solution of a quadratic approximation that all models
share. That is about as close as a neighbour's fit, and makes the result a function of the
model alone, whatever was fitted before it and on whichever thread.

Cross-products square the condition number. So when a pivot gets small, from collinear columns
or from the vanishing weights of separated rows, the fit moves to an orthogonal basis.

Separation is told from the shape of Newton's steps. Near a finite maximum they vanish; along
a separating direction the likelihood stops rising while the linear predictor keeps moving by
about one unit a step. No tolerance lies between the two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, helper, loop, routine
from .families import PROBIT, likelihood_rows
from .least_squares import LeastSquares, regress
from .linalg import (
    ALIAS_TOLERANCE,
    backward,
    cholesky,
    forward,
    orthogonalise,
    scatter_inverse,
    times_lower,
    times_transposed,
)
from .statistics import CONVERGED, FAILED, FLAT_PART, NORMAL_PART, SEPARATED, report
from .vector import add_multiple, copy, dot, fill

BLOCK = 1024  # Rows at a time, so that a model's columns stay in cache.
_SMALL_PIVOT = 1e-7
_ILL_CONDITIONED = -1


class Rows(NamedTuple):
    """The response. Rows of weight zero pad it to a whole number of vectors."""

    link: int
    y: Array
    log_y: Array
    w: Array
    offset: Array


class Likelihood(NamedTuple):
    rows: Rows
    X: Array  # A row for each column, the base's first.
    peak: Array  # Each column's largest magnitude.
    quadratic: LeastSquares  # The approximation, in which coefficients are divided by `gain`.
    gain: float
    cold: Array  # The base model's coefficients.
    cold_loglik: float
    intercept_variance: float
    base_prior: Array  # A lower factor of S0 / (n^2 c).
    normal: bool  # Whether the posterior's shape uses those two priors.
    max_steps: int


@loop
def add_cross_products(X: Array, columns: Array, start: int, weight: Array, H: Array) -> None:
    """Add X W X' to the lower triangle of H, for the rows from `start` that `weight` covers.

    Three columns meet three at a time, so each value loaded is used thrice. H needs two spare
    rows and columns.
    """
    last, size = len(columns) - 1, len(weight)
    for a in range(0, last + 1, 3):
        a0, a1 = X[columns[a], start:], X[columns[min(a + 1, last)], start:]
        a2 = X[columns[min(a + 2, last)], start:]
        for b in range(0, a + 1, 3):
            b0, b1 = X[columns[b], start:], X[columns[min(b + 1, last)], start:]
            b2 = X[columns[min(b + 2, last)], start:]
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = 0.0
            for i in range(size):
                w0, w1, w2 = weight[i] * a0[i], weight[i] * a1[i], weight[i] * a2[i]
                s00, s01, s02 = s00 + w0 * b0[i], s01 + w0 * b1[i], s02 + w0 * b2[i]
                s10, s11, s12 = s10 + w1 * b0[i], s11 + w1 * b1[i], s12 + w1 * b2[i]
                s20, s21, s22 = s20 + w2 * b0[i], s21 + w2 * b1[i], s22 + w2 * b2[i]
            sums = (s00, s01, s02, s10, s11, s12, s20, s21, s22)
            for cell in range(9):
                H[a + cell // 3, b + cell % 3] += sums[cell]


@routine
def evaluate(
    rows: Rows, X: Array, columns: Array, beta: Array, expected: bool, work: Array, H: Array
) -> float:
    """Return the log-likelihood, with the information in H and the score in its last row.

    The rows of `work` receive each row's linear predictor, information and score.
    """
    size, n, total = len(columns), len(rows.y), 0.0
    for j in range(len(H)):
        fill(H[j], 0.0)
    for start in range(0, n, BLOCK):
        end = min(start + BLOCK, n)
        eta, weight, score = work[0, start:end], work[1, start:end], work[2, start:end]
        copy(eta, rows.offset[start:], end - start)
        for j in range(size):
            add_multiple(eta, beta[j], X[columns[j], start:], end - start)
        y, log_y, w = rows.y[start:], rows.log_y[start:], rows.w[start:]
        total += likelihood_rows(rows.link, eta, y, log_y, w, expected, weight, score)
        for j in range(size):
            H[-1, j] += dot(X[columns[j], start:], score, end - start)
        add_cross_products(X, columns, start, weight, H)
    return total


@routine
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@routine
def _climb(
    rows: Rows,
    X: Array,
    columns: Array,
    peak: Array,
    beta: Array,
    step: Array,
    work: Array,
    H: Array,
    least: float,
    max_steps: int,
) -> tuple[int, float]:
    """Run Newton's method, leaving the information's factor in H. Fail if below `least`."""
    size, best, flat_steps = len(columns), least, 0
    for attempt in range(max_steps):
        loglik = evaluate(rows, X, columns, beta, False, work, H)
        if not loglik >= best - 1e-9 * (1.0 + abs(best)):
            if attempt == 0:
                break
            for j in range(size):
                step[j] *= 0.5
                beta[j] -= step[j]
            continue
        best, information = loglik, _total(work[1])
        if cholesky(H, size) < _SMALL_PIVOT:
            return _ILL_CONDITIONED, best
        copy(step, H[-1], size)
        forward(H, step, size)
        decrement = dot(step, step, size)
        flat_steps = flat_steps + 1 if decrement < 1e-13 else 0
        backward(H, step, size)
        move = reach = 0.0  # Bounds on the change in the linear predictor, and on its size.
        for j in range(size):
            move += abs(step[j]) * peak[columns[j]]
            reach += abs(beta[j]) * peak[columns[j]]
        if move > 0.02 and flat_steps == 3:
            return SEPARATED, best
        for j in range(size):
            step[j] *= min(1.0, (30.0 + reach) / move) if move > 0.0 else 0.0
            beta[j] += step[j]
        # The weights are those from before this step, so it must be too small to matter.
        if (move < 1e-5 and decrement < 1e-16 * information) or flat_steps == 3:
            return CONVERGED, best
    return FAILED, best


@helper
def rebase(
    X: Array, columns: Array, weight: Array, tolerance: float, max_rank: int
) -> tuple[Array, Array, Array, Array]:
    """Make columns orthonormal under `weight`.

    Return them, their peaks, the positions kept, and the factor T with X = T Z.
    """
    count, n = len(columns), len(weight)
    root, Z = np.empty(n), np.zeros((count, n))
    for i in range(n):
        root[i] = math.sqrt(weight[i])
    for j in range(count):
        for i in range(n):
            Z[j, i] = X[columns[j], i] * root[i]
    T, kept, peak = np.zeros((count, count)), np.empty(count, np.int64), np.zeros(count)
    rank = orthogonalise(Z, count, tolerance, max_rank, T, kept)
    for i in range(n):
        root[i] = 1.0 / root[i] if root[i] > 0.0 else 0.0
    for j in range(rank):
        for i in range(n):
            Z[j, i] *= root[i]
            peak[j] = max(peak[j], abs(Z[j, i]))
    return Z, peak, kept[:rank], T


@helper
def with_base(n_base: int, columns: Array) -> Array:
    """Number the base's columns and then some free ones, as the rows of X."""
    every = np.empty(n_base + len(columns), np.int64)
    for j in range(len(every)):
        every[j] = j if j < n_base else n_base + columns[j - n_base]
    return every


@helper
def describe(
    data: Likelihood, L: Array, kept: Array, stats: Array, factor: Array, theta: Array, share: Array
) -> None:
    """Fill the base parts and the posterior's shape.

    L is the information's factor, and its last row is L' beta. Entry 0 of that is the
    weighted mean of the linear predictor, and the free entries give Q, because a triangular
    factor centres each column on the earlier ones.
    """
    n_base, size, coordinates = len(data.cold), len(kept), L[-1]
    information = L[0, 0] ** 2
    inflation = 1.0 + information * data.intercept_variance
    stats[FLAT_PART] = -math.log(L[0, 0])
    stats[NORMAL_PART] = -0.5 * (math.log(inflation) + coordinates[0] ** 2 / inflation)

    # The factor C of I0 + S0 / (n^2 c), from the two factors side by side.
    extra = n_base - 1
    both, C = np.zeros((extra, 2 * extra)), np.zeros((extra, extra))
    for j in range(extra):
        copy(both[j], L[j + 1, 1:], j + 1)
        copy(both[j, extra:], data.base_prior[j], j + 1)
    orthogonalise(both, extra, 0.0, extra, C, np.empty(extra, np.int64))
    for j in range(extra):
        stats[FLAT_PART] -= math.log(L[j + 1, j + 1])
        stats[NORMAL_PART] -= math.log(C[j, j])
    if not len(theta):
        return

    scatter_inverse(L, size, kept, factor)
    for j in range(size):
        theta[j], share[j] = coordinates[j], j >= n_base
    if data.normal:
        shrink = math.sqrt(1.0 - 1.0 / inflation)
        factor[0, 0] *= shrink
        theta[0] *= shrink
        for j in range(extra):
            copy(both[j], L[j + 1, 1:], j + 1)
        backward(both, theta[1:], extra)
        times_transposed(C, theta[1:], extra)
        for j in range(n_base):
            row = factor[j, 1:]
            for i in range(extra - 1, -1, -1):
                row[i] = dot(both[i], row, i + 1)
            forward(C, row, extra)


@helper
def fit_likelihood(
    data: Likelihood, free: Array, stats: Array, factor: Array, theta: Array, share: Array
) -> None:
    n_base, rows, every = len(data.cold), data.rows, with_base(len(data.cold), free)
    count = len(every)
    rank, solved, start, _ = regress(data.quadratic, free)
    backward(start, start[rank], rank)
    collinear = rank < count
    for j in range(n_base, rank):
        collinear |= start[j, j] ** 2 < _SMALL_PIVOT
    work, H = np.empty((3, len(rows.y))), np.empty((count + 3, count + 2))
    beta, step, in_order = np.empty(count), np.empty(count), with_base(count, free[:0])
    status, loglik, kept, T, rebased = FAILED, -math.inf, in_order, H, False

    for cold in range(2):
        X, columns, peak, kept, rebased = data.X, every, data.peak, in_order, False
        fill(beta, 0.0)
        for j in range(n_base if cold else rank):
            beta[solved[j]] = data.cold[j] if cold else data.gain * start[rank, j]
        if collinear:
            most = n_base + data.quadratic.max_rank
            X, peak, kept, T = rebase(X, columns, rows.w, ALIAS_TOLERANCE, most)
            columns, rebased = in_order[: len(kept)], True
            for j in range(len(kept)):
                beta[j] = beta[kept[j]]
            times_transposed(T, beta, len(kept))
        least = -math.inf if cold else data.cold_loglik
        for _ in range(50):
            status, loglik = _climb(
                rows, X, columns, peak, beta, step, work, H, least, data.max_steps
            )
            if status != _ILL_CONDITIONED:
                break
            X, peak, again, further = rebase(X, columns, work[1], 0.0, count)
            if len(again) < len(kept):
                break
            times_transposed(further, beta, len(kept))
            if rebased:
                times_lower(T, further, len(kept))
            else:
                T = further
            columns, rebased = in_order[: len(kept)], True
        if status >= 0 and status != FAILED and rows.link == PROBIT:
            evaluate(rows, X, columns, beta, True, work, H)
            if cholesky(H, len(kept)) == 0.0:
                status = FAILED
        if status >= 0 and status != FAILED:
            break

    size = len(kept)
    if status < 0 or status == FAILED:
        report(stats, size - n_base, 0.0, -math.inf, 0.0, FAILED)
        return
    times_transposed(H, beta, size)
    if rebased:
        times_lower(T, H, size)
        for j in range(size):
            copy(H[j], T[j], j + 1)
    copy(H[-1], beta, size)
    signal = dot(beta[n_base:], beta[n_base:], size - n_base)
    report(stats, size - n_base, signal, loglik, 0.0, status)
    describe(data, H, kept, stats, factor, theta, share)
