"""Fit one multinomial model, with K classes and m = K - 1 coefficients for each of k columns.

The columns are made orthonormal, and so are the classes under their information in the null model.
The prior's precision is then a multiple of the identity, as `posterior_mode` needs, and no step
depends on which class is the reference.

The score and the information are sums over pairs of classes, of the products of their
probabilities. Unlike p (1 - p), those keep their digits when a class is separated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, compiled_as, helper
from ..._compile.lanes import each, maximum, summed
from ...families.base import LEAST_WEIGHT
from ...numerics.elementary import exp, log
from ...numerics.linalg import times_transposed
from ...numerics.vector import add_multiple, add_products, clear, copy
from ..newton.solver import Basis, Work, rebased
from ..nodes import Nodes
from ..objective import ETA, INFORMATION, OBJECTIVE, SCORE, Nuisance, fill_predictors
from ..posterior_mode.integrate import describe_normal, integrate_from, new_average
from ..posterior_mode.maximum import maximise
from ..posterior_mode.mode import expand, new_mode
from ..statistics import CONVERGED, FAILED, FIT, SEPARATED, Given, report


class Counts(NamedTuple):
    counts: Array  # (K, rows) The weight of each class in each row.
    weights: Array  # (rows,) Their totals.
    mixing: Array  # (K, m) From a column's coefficients to its effect on each class's predictor.


@helper
def _add_pairs(pairs: Array, mixing: Array, H: Array) -> None:
    K, m = mixing.shape
    size, pulls = pairs.shape[3] - 2, np.empty((K, m))
    for j in range(size):
        for i in range(j + 1):
            clear(pulls)
            for c in range(K):
                for d in range(c):
                    for a in range(m):
                        pull = pairs[c, d, j, i] * (mixing[c, a] - mixing[d, a])
                        pulls[c, a] += pull
                        pulls[d, a] -= pull
            for a in range(m):
                for c in range(K):
                    add_multiple(H[j * m + a, i * m :], mixing[c, a], pulls[c], m)
        for c in range(K):
            for d in range(c):
                for a in range(m):
                    H[-1, j * m + a] += pairs[c, d, -1, j] * (mixing[c, a] - mixing[d, a])


@compiled_as(_add_pairs)
def add_pairs(pairs: Array, mixing: Array, H: Array) -> None:
    """Add to H the Kronecker products of each pair's information and its contrast's square.

    `pairs` is (K, K, k + 3, k + 2), and holds the H of classes c and d for d < c.
    """
    size, (c, d) = pairs.shape[3] - 2, np.tril_indices(len(mixing), -1)
    contrasts, count = mixing[c] - mixing[d], size * mixing.shape[1]
    products = np.tensordot(
        pairs[c, d, :size, :size], contrasts[:, None] * contrasts[..., None], (0, 0)
    )
    H[:count, :count] += products.transpose(0, 2, 1, 3).reshape(count, count)
    H[-1, :count] += (pairs[c, d, -1, :size].T @ contrasts).ravel()


@OBJECTIVE.implementation(allocates=True)
def multinomial_likelihood(
    box: Box[Counts],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    nuisance: Nuisance,
    work: Array,
    H: Array,
) -> float:
    """`beta` has k m values, and `work` has the rows once for each class."""
    counts, w, mixing = box[0]
    (K, n), size, loglik = counts.shape, len(columns), 0.0
    fill_predictors(X, columns, mixing, beta, np.empty(size), work[ETA])
    eta, p = work[ETA].reshape(K, n), work[SCORE].reshape(K, n)
    information, top, total = work[INFORMATION].reshape(K, n), np.empty(n), np.zeros(n)
    copy(top, eta[0], n)
    for c in range(1, K):
        for i in each(n):
            top[i] = maximum(eta[c, i], top[i])
    for c in range(K):
        for i in each(n):
            p[c, i] = exp(eta[c, i] - top[i])
            total[i] += p[c, i]
            loglik += summed(counts[c, i] * (eta[c, i] - top[i]))
    for i in each(n):
        loglik -= summed(w[i] * log(total[i]))
        total[i] = 1.0 / total[i]
    for c in range(K):
        for i in each(n):
            p[c, i] *= total[i]
            information[c, i] = w[i] * (p[c, i] * (1.0 - p[c, i]) + LEAST_WEIGHT)
    pairs, weight, score = np.zeros((K, K, size + 3, size + 2)), top, total
    for c in range(K):
        for d in range(c):
            for i in each(n):
                weight[i] = w[i] * (p[c, i] * p[d, i] + LEAST_WEIGHT)
                score[i] = counts[c, i] * p[d, i] - counts[d, i] * p[c, i]
            add_products(X, columns, 0, weight, score, pairs[c, d])
    clear(H)
    add_pairs(pairs, mixing, H)
    return loglik


class Softmax(NamedTuple):
    """What all the models share."""

    objective: Bound
    X: Array  # (columns, rows) The base model's come first.
    rows: Counts
    root: Array  # (m, m) The Cholesky factor of one row's information in the null model.
    tolerance: Array  # (columns,) For aliasing.
    cold: Array  # (base columns * m,) The base model's coefficients.
    base: Array  # Their prior precision, in the orthonormal basis.
    ceiling: float  # Of log g.
    nodes: Nodes
    maximises: bool
    g_if_separated: float


@helper
def _basis(data: Softmax, free: Array) -> Basis:
    """Give orthonormal columns, with the `kept` and `T` of their coefficients."""
    m, empty = len(data.root), np.empty((0, 0))
    n_base, size = len(data.cold) // m, (len(data.cold) + len(free)) // m
    columns, tolerance = np.arange(size), np.empty(size)
    for j in range(size):
        columns[j] = j if j < n_base else n_base + free[(j - n_base) * m] // m
        tolerance[j] = data.tolerance[columns[j]]
    unused, nuisance = np.zeros(size), Nuisance(1.0, empty, np.empty(0))
    given = Basis(data.X, unused, columns, np.arange(size), empty, nuisance)
    weights = data.rows.weights
    basis = rebased(given, weights, tolerance, len(weights), Work(unused, unused, empty, empty))
    count = len(basis.kept) * m
    T, kept = np.zeros((count, count)), np.empty(count, np.int64)
    for row in range(count):
        kept[row] = basis.kept[row // m] * m + row % m
        for j in range(row // m + 1):
            add_multiple(T[row, j * m :], basis.T[row // m, j], data.root[row % m], m)
    return Basis(basis.X, basis.peak, basis.columns, kept, T, nuisance)


@FIT.implementation(allocates=True)
def fit_softmax(
    box: Box[Softmax],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    data = box[0]
    basis, n_base = _basis(data, free), len(data.cold)
    size = len(basis.kept)
    mode = new_mode(data.base, True, 0.0, size, data.X.shape[1], data.rows.mixing)
    copy(mode.at.point, data.cold, n_base)
    times_transposed(basis.T, mode.at.point, size)
    expand(data.objective, basis, mode.at, False)
    if not data.maximises:
        prior = data.nodes, data.ceiling, 1.0
        return integrate_from(data.objective, basis, mode, prior, given, stats, cov_root, theta)
    average, g = new_average(size), math.exp(data.ceiling)
    loglik, is_separated = maximise(
        data.objective, basis, mode, 1.0, g, data.g_if_separated, average
    )
    status = SEPARATED if is_separated else CONVERGED
    if math.isnan(loglik) or (
        len(theta) > 0 and not describe_normal(basis.T, basis.kept, average, cov_root, theta)
    ):
        loglik, status = -math.inf, FAILED
    report(stats, given, size - n_base, 0.0, loglik, 0.0, status)
    return loglik
