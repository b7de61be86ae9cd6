"""The statistics of Maruyama and George's criterion, from singular values.

With nu = d^2 / d_min^2, their marginal likelihood is that of a g-prior whose explained sum of
squares is the sum of (u'y)^2 / nu, times a constant in g. So the prior's table applies.
"""

from __future__ import annotations

import math

import numpy as np

from ..._compile import Array, Bound, Box
from ...numerics.linalg import backward
from ...numerics.vector import add_multiple, copy, dot
from ..base import Fitter
from ..squares import Squares
from ..statistics import CONVERGED, EXACT, FIT, Given, report, signal_and_loglik
from .least_squares import least_squares_seconds

_COST = 12  # The time of a singular value decomposition, in least-squares fits.


class MaruyamaGeorgeFitter(Fitter):
    """Least squares do not track this criterion, so the surrogate is neither exact nor local."""

    def __init__(self, least_squares: Fitter) -> None:
        self.layout, self.squares = least_squares.layout, least_squares.squares
        self.fit_one = Bound(fit_singular, self.squares)
        self.base_dof = least_squares.base_dof

    def seconds(self, columns: float) -> float:
        return _COST * least_squares_seconds(self.squares, columns)

    def interpreted_seconds(self, columns: float) -> float:
        return 2e-4 + 5e-5 * columns + 3e-6 * columns**2 + self.seconds(columns)


@FIT.implementation(allocates=True)
def fit_singular(
    box: Box[Squares],
    columns: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    squares = box[0]
    n_base, size, y = len(squares.base), squares.columns.shape[1], squares.columns[-1]
    count = len(columns)
    Z, inverse_length = np.zeros((max(count, 1), size)), np.zeros(count)
    tolerance = 0.0
    for j in range(count):
        column = squares.columns[columns[j]]
        length = math.sqrt(dot(column, column, size))
        tolerance = max(tolerance, squares.tolerance[columns[j]])
        if length > squares.tolerance[columns[j]]:
            inverse_length[j] = 1.0 / length
            add_multiple(Z[j], inverse_length[j], column, size)
    W, d, U = np.linalg.svd(Z, full_matrices=False)
    rank = 0
    while rank < min(len(d), squares.max_rank) and d[rank] > tolerance:
        rank += 1

    residual, coordinates, shares = y.copy(), np.empty(rank), np.empty(rank)
    explained = loglik = 0.0
    for i in range(rank):
        coordinates[i], shares[i] = dot(U[i], residual, size), (d[rank - 1] / d[i]) ** 2
        add_multiple(residual, -coordinates[i], U[i], size)
        explained += shares[i] * coordinates[i] ** 2
        loglik += 0.5 * math.log(shares[i])
    rss, tss = dot(residual, residual, size), dot(y, y, size)
    if rank >= squares.m:
        # A saturated model says nothing about g, which they fix at d_min^2 / d_max^2.
        loglik += 0.5 * squares.m * math.log(tss / explained)
        report(stats, given, rank, 0.0, loglik, 0.0, CONVERGED)
        fixed = 1.0 / (1.0 + shares[0])
    else:
        status = EXACT if rss <= squares.floor else CONVERGED
        rss, fixed = max(rss, squares.floor), 1.0
        signal, ratio = signal_and_loglik(explained, rss, squares.m)
        loglik += ratio + 0.5 * squares.m * math.log(tss / (rss + explained))
        report(stats, given, rank, signal, loglik, rss, status)
    if not len(theta):
        return loglik

    copy(theta, squares.cross[-1], n_base)
    for i in range(n_base + rank):
        top = np.zeros(n_base)
        if i < n_base:
            top[i] = 1.0
        else:
            theta[i], share[i] = coordinates[i - n_base], fixed * shares[i - n_base]
            for j in range(count):
                cov_root[n_base + j, i] = W[j, i - n_base] * inverse_length[j] / d[i - n_base]
                add_multiple(top, -cov_root[n_base + j, i], squares.cross[columns[j]], n_base)
        backward(squares.base, top, n_base)
        for j in range(n_base):
            cov_root[j, i] = top[j]
    return loglik
