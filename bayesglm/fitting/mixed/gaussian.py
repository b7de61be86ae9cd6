"""One Gaussian mixed model, in which everything but the variance parameters integrates exactly.

The model's columns and its least-squares residual are made orthonormal, ignoring the groups. Their
cross-products under the inverse covariance are then I - F F', where F is their sums by effect with
the Cholesky factor of H divided out. So no step takes time in proportion to the rows.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Box, helper, routine
from ..._compile.lanes import each, highest, summed
from ...numerics.elementary import exp, log
from ...numerics.linalg import backward, cholesky, singular_rows
from ...numerics.vector import add_multiple, add_products, clear, copy, dot, fill
from ..nodes import LOG_G, LOG_WEIGHT, Nodes
from ..squares import Squares, regress
from ..statistics import EXACT, STATUS
from .cholesky import Blocks, factorise, forward_effects, new_blocks
from .parameters import MAX_ANGLE, Covariance, Parameters, covariance_at, roots_at
from .points import POINTS, Points, keep_basis, nodes_for
from .quadrature import COUNT, Plan, advance, is_negligible
from .structure import Structure

#: Below this share of the residual sum of squares, the groups leave only rounding error.
_EXACT_SHARE = 40 * math.exp(-2 * MAX_ANGLE)


class GaussianMixed(NamedTuple):
    squares: Squares  # Of the rows as if they were independent.
    structure: Structure
    products: Blocks  # Z'WZ.
    sums: Array  # (columns + 1, effects) Z'W times each column, and then the response.
    mean_weight: float  # Of one observation.
    n: float
    parameters: Parameters
    plan: Plan
    nodes: Nodes


class _Model(NamedTuple):
    """One model of rank k, with the base model's columns."""

    estimates: Array  # (k,) By ordinary least squares, in the orthonormal basis.
    rss: float
    sums: Array  # (k + 1, effects) Of the basis, and of the residual scaled to length 1.
    table: Array  # The prior's nodes for its rank.
    # The rest is workspace.
    L: Blocks
    F: Array  # (k + 1, effects)
    A: Array  # (k + 4, k + 3) The cross-products, and then their Cholesky factor.
    minus_ones: Array  # (effects,)
    every: Array  # (k + 1,) 0, 1, ...
    #: (free rank, free rank) Orthogonal rows, whose squared lengths are the eigenvalues of the
    #: information relative to the prior's precision.
    axes: Array
    by_axis: Array  # (2, free rank) Those eigenvalues, and the standardised estimates along them.
    by_node: Array  # (3, nodes) The prior variance, the sum of squares left, and the weight.


@helper
def _prepare(data: GaussianMixed, free: Array, points: Points) -> _Model:
    n_base, effects = len(data.squares.base), data.sums.shape[1]
    size, kept, T, rss = regress(data.squares, free)
    sums, rank = np.empty((size + 1, effects)), size - n_base
    rss = max(rss, data.squares.floor)
    T[size, size] = math.sqrt(rss)
    for j in range(size + 1):
        column = -1 if j == size else j if j < n_base else n_base + free[kept[j] - n_base]
        row = sums[j]
        copy(row, data.sums[column], effects)
        for earlier in range(j):
            add_multiple(row, -T[j, earlier], sums[earlier], effects)
        for i in each(effects):
            row[i] /= T[j, j]
    keep_basis(points, T, kept, size)
    table = nodes_for(data.nodes, rank, points.search)
    minus_ones = np.empty(effects)
    fill(minus_ones, -1.0)
    return _Model(
        T[size, :size],
        rss,
        sums,
        table,
        new_blocks(data.structure),
        np.empty((size + 1, effects)),
        np.empty((size + 4, size + 3)),
        minus_ones,
        np.arange(size + 1),
        np.empty((rank, rank)),
        np.empty((2, rank)),
        np.empty((3, table.shape[1])),
    )


@routine
def _least_squares(data: GaussianMixed, model: _Model, precision: Array) -> tuple[float, float]:
    """Fit by generalised least squares. Give log det H and the residual sum of squares, or NaN.

    Row k of A is left with the estimates, in the coordinates that its factor makes independent.
    """
    F, A, size = model.F, model.A, len(model.estimates)
    log_det = factorise(data.structure, data.products, precision, model.L)
    clear(A)
    for j in range(size + 1):
        copy(F[j], model.sums[j], F.shape[1])
        forward_effects(data.structure, model.L, F[j])
        A[j, j] = 1.0
    add_products(F, model.every, 0, model.minus_ones, model.minus_ones, A)
    if cholesky(A, size + 1) == 0.0:
        return log_det, math.nan
    for a in range(size):
        A[size, a] *= math.sqrt(model.rss)
        for b in each(a, size):
            A[size, a] += summed(A[b, a] * model.estimates[b])
    return log_det, model.rss * A[size, size] ** 2


@routine
def _diagonalise(model: _Model) -> None:
    A, axes, size = model.A, model.axes, len(model.estimates)
    rank = len(axes)
    clear(axes)
    for a in range(rank):
        copy(axes[a], A[size - rank + a, size - rank :], a + 1)
    singular_rows(axes, rank)
    for a in range(rank):
        eigenvalue = model.by_axis[0, a] = dot(axes[a], axes[a], rank)
        model.by_axis[1, a] = dot(axes[a], A[size, size - rank :], rank) / math.sqrt(eigenvalue)


@routine
def _integrate_g(model: _Model, log_inflation: float, rss: float, m: float) -> float:
    """Give the log of the integral over g, and fill `by_node`. m is infinite for a known scale."""
    table, by_node, count = model.table, model.by_node, model.table.shape[1]
    variance, left, weight = by_node[0], by_node[1], by_node[2]
    for j in each(count):
        variance[j], left[j] = exp(table[LOG_G, j] + log_inflation), rss
        weight[j] = table[LOG_WEIGHT, j]
    for a in range(len(model.axes)):
        eigenvalue, square = model.by_axis[0, a], model.by_axis[1, a] ** 2
        for j in each(count):
            ratio = 1.0 + eigenvalue * variance[j]
            left[j] += square / ratio
            weight[j] -= 0.5 * log(ratio)
    peak, total = -math.inf, 0.0
    for j in each(count):
        weight[j] -= 0.5 * (left[j] if m == math.inf else m * log(left[j]))
    for j in each(count):
        peak = max(peak, highest(weight[j]))
    for j in each(count):
        weight[j] = exp(weight[j] - peak)
        total += summed(weight[j])
    for j in each(count):
        weight[j] /= total
    return peak + np.log(total)


@helper
def _describe(model: _Model, noise: Array, mean: Array, covariance: Array) -> None:
    """Fill the coefficients' moments. `noise` has the error variance's mean at each node of g."""
    A, size, rank = model.A, len(model.estimates), len(model.axes)
    n_base, variance, weight = size - rank, model.by_node[0], model.by_node[2]
    count, directions = len(weight), np.zeros((size, size))
    # A column for each direction, and one for each node's deviation from the mean.
    root, shares = np.zeros((size, size + count)), np.empty(size + count)
    fill(mean, 0.0)
    copy(shares[size:], weight, count)
    shrinkage = np.empty(count)
    for a in range(size):
        direction, estimate = directions[a], A[size, a]
        if a < n_base:
            direction[a] = 1.0
            fill(shrinkage, 1.0)
        else:
            eigenvalue, estimate = model.by_axis[0, a - n_base], model.by_axis[1, a - n_base]
            add_multiple(direction[n_base:], eigenvalue**-0.5, model.axes[a - n_base], rank)
            for j in each(count):
                shrinkage[j] = 1.0 / (1.0 + 1.0 / (eigenvalue * variance[j]))
        backward(A, direction, size)
        average, shares[a] = dot(weight, shrinkage, count), 0.0
        for j in each(count):
            shares[a] += summed(weight[j] * noise[j] * shrinkage[j])
            shrinkage[j] -= average
        add_multiple(mean, estimate * average, direction, size)
        for b in range(size):
            root[b, a] = direction[b]
            add_multiple(root[b, size:], estimate * direction[b], shrinkage, count * (a >= n_base))
    products = np.zeros((size + 3, size + 2))
    add_products(root, model.every[:size], 0, shares, shares, products)
    for a in range(size):
        copy(covariance[a], products[a], a + 1)


@helper
def _at_point(
    data: GaussianMixed, model: _Model, at: Covariance, points: Points, j: int
) -> tuple[float, float]:
    """Give the log marginal likelihood, or NaN, and the residual sum of squares. Fill point j."""
    log_det, rss = _least_squares(data, model, at.precision)
    by_node, m, is_shaped = model.by_node, data.squares.m, len(points.kept) > 0
    value, noise = -0.5 * (log_det + at.log_det), np.empty(by_node.shape[1])
    points.dispersion[j] = 1.0
    if math.isnan(value + rss):
        return math.nan, rss
    fill(noise, 1.0)
    if is_shaped or not data.plan.maximises:
        _diagonalise(model)
    if data.plan.maximises:
        value -= 0.5 * (rss if m == math.inf else data.n * math.log(rss))
        by_node[0, 0], by_node[2, 0] = math.inf, 1.0  # Nothing is shrunk.
        noise[0] = 1.0 if m == math.inf else rss / data.n
    else:
        value += _integrate_g(model, math.log1p(data.mean_weight * at.variance), rss, m)
        for a in range(len(data.squares.base)):
            value -= math.log(model.A[a, a])
        for node in each(len(noise) if m < math.inf else 0):
            noise[node] = by_node[1, node] / (m - 2.0)
    points.dispersion[j] = dot(noise, by_node[2], len(noise))
    if is_shaped:
        _describe(model, noise, points.mean[j], points.covariance[j])
    return value, rss


@POINTS.implementation(allocates=True)
def gaussian_points(box: Box[GaussianMixed], free: Array, stats: Array, points: Points) -> float:
    data, search = box[0], points.search
    model, q = _prepare(data, free, points), len(data.parameters.unit)
    log_prior, least = np.empty(len(search.values)), math.inf
    while search.state[COUNT]:
        roots = np.zeros((q, q, search.state[COUNT]))
        roots_at(data.parameters, search.x, roots, log_prior)
        for j in range(search.state[COUNT]):
            if is_negligible(search, log_prior, j):
                continue
            at = covariance_at(data.parameters, data.structure.place_start, roots, j)
            value, rss = _at_point(data, model, at, points, j)
            search.values[j], least = value + log_prior[j], rss if j == 0 else least
        advance(data.plan, search)
    is_exact = model.rss <= data.squares.floor or least < _EXACT_SHARE * model.rss
    if is_exact and data.squares.m < math.inf:
        stats[STATUS] = EXACT
    return len(model.axes)
