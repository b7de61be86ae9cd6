"""Integrate one model over g, with a Laplace approximation at the posterior mode for each g.

The sum starts at the node of g that the score statistic suggests, and runs up the prior's nodes and
then down, each mode being the start for the next. Once the remaining nodes can add little, their
log marginal likelihoods are extrapolated linearly instead of fitted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, helper, inline, routine
from ..._compile.lanes import each
from ...numerics.linalg import backward, cholesky, forward, scatter_inverse
from ...numerics.vector import add_multiple, add_products, clear, copy, dot, fill
from ..newton.solver import Basis, Likelihood, Work, set_up, without_aliases
from ..nodes import ABOVE, BELOW, LOG1P_G, LOG_G, LOG_WEIGHT, SHRINKAGE, Nodes, span_of
from ..objective import INFORMATION
from ..statistics import (
    CONVERGED,
    FAILED,
    FIT,
    FITTED_G,
    LOG_G_MEAN,
    LOG_G_SD,
    SHRINK_SIGNAL,
    TABLE_RANK,
    Given,
    report,
)
from .mode import Mode, copy_expansion, expand, find_mode, new_expansion, new_mode, one_predictor
from .precision import PriorPrecision, call_prior_weights

_EXTRAPOLATED = math.log(2e-3)  # The share of the integral that may be extrapolated.
_RISE = 3.0  # The distance in log g over which a rising likelihood is assumed to keep rising.
#: Under separation the variance given g grows so fast that its mean is infinite. So it is held at
#: a ceiling on g: `ModeProblem.ceiling`, or this many times the g of the start.
_PAST_START = 100.0
_LEAST_VARIANCE = 1e-6  # Of log g, which keeps it positive for one node.
_BELOW_CEILING, _VAGUE_SD = 9.0, 2.0  # For log g in the base model: it is then near log n.


class ModeProblem(NamedTuple):
    likelihood: Likelihood
    precision: PriorPrecision
    nodes: Nodes
    ceiling: float  # Of log g.


class Average(NamedTuple):
    """The posterior's running moments over the nodes so far. k is 0 if no shape is wanted."""

    mean: Array  # (k,)
    last: Array  # (k,) The last mode that was fitted.
    covariance: Array  # (k + 3, k + 2) Its lower triangle.
    root: Array  # (k, k + 1) A root of one node's covariance, and its mode minus the mean.
    shares: Array  # (k + 1,) The weights of those columns.
    every: Array  # (k,) 0, 1, ...


@inline
def prior_weights(precision: PriorPrecision, basis: Basis, work: Work) -> float:
    """Leave the prior's row weights in `work`, and give their unit. See PRIOR_WEIGHTS."""
    arguments = basis.X, basis.columns, work.step, basis.nuisance, work.rows, work.H
    return call_prior_weights(precision.weights, arguments)


@helper
def base_precision_in(roots: Array, lead: int, T: Array) -> Array:
    """Give the prior precision of the base's orthonormal coordinates."""
    count = len(roots)
    precision, root = np.zeros((count, count)), np.empty(count)
    for j in range(count):
        copy(root, roots[j], count)
        forward(T, root, lead if j < lead else count)  # The intercept's prior is on it, centred.
        for i in range(count):
            add_multiple(precision[i], root[i], root, count)
    return precision


@routine
def first_node(table: Array, rank: int, score_statistic: float) -> int:
    best, height = 0, -math.inf
    for j in range(table.shape[1]):
        fit = table[SHRINKAGE, j] * score_statistic - rank * table[LOG1P_G, j]
        if table[LOG_WEIGHT, j] + 0.5 * fit > height:
            best, height = j, table[LOG_WEIGHT, j] + 0.5 * fit
    return best


@routine
def set_node(average: Average, mode: Mode, new_covariance: bool) -> None:
    """Make this mode the next to `include`. Its covariance is used only if `new_covariance`."""
    size = len(average.mean)
    for j in each(size):
        average.last[j] = mode.at.point[j] + mode.step[j]
    if new_covariance:
        clear(average.root)
        scatter_inverse(mode.L, size, average.every, average.root)


@routine
def include(average: Average, share: float) -> None:
    mean, last, covariance, root, shares, every = average
    size = len(mean)
    for j in each(size):
        root[j, size] = last[j] - mean[j]
        mean[j] += share * root[j, size]
    for i in each(size):
        for j in each(size):
            covariance[i, j] *= 1.0 - share
    fill(shares, share)
    shares[size] *= 1.0 - share
    add_products(root, every, 0, shares, shares, covariance)


@helper
def sum_over_nodes(
    objective: Bound,
    basis: Basis,
    mode: Mode,
    table: Array,
    first: int,
    unit: float,
    ceiling: float,
    summands: Array,
    average: Average,
) -> float:
    """Give the log marginal likelihood, and fill `summands` with each node's part of it."""
    total, count = -math.inf, len(summands)
    saved, first_value = new_expansion(len(mode.step), len(mode.move)), 0.0
    for way in (1, -1):
        node = first if way > 0 else first - 1
        log_g, value, slope, fitting = table[LOG_G, first], first_value, math.inf, True
        while 0 <= node < count:
            distance, weight = abs(table[LOG_G, node] - log_g), table[LOG_WEIGHT, node]
            ahead = value + table[ABOVE if way > 0 else BELOW, node] + _RISE * max(slope, 0.0)
            fitting = fitting and not ahead < total + _EXTRAPOLATED
            new = math.nan
            if fitting:
                tau = unit * math.exp(-table[LOG_G, node])
                new = find_mode(objective, basis, mode, tau, total - weight)
                if math.isnan(new) and (node == first or way < 0):
                    return math.nan
                fitting = not math.isnan(new)  # Under separation, a huge g loses all precision.
            if fitting:
                if distance > 1e-6:
                    slope = (new - value) / distance
                log_g, value = table[LOG_G, node], new
            else:
                new = value + min(slope, 0.0) * distance
            summands[node] = new + weight
            if not fitting and summands[node] < total + 3.0 * _EXTRAPOLATED:
                break
            total = max(total, summands[node]) + math.log1p(math.exp(-abs(total - summands[node])))
            if len(average.mean):
                if fitting:
                    set_node(average, mode, log_g <= ceiling)
                include(average, math.exp(summands[node] - total))
            if node == first:
                copy_expansion(saved, mode.at)
                first_value = value
            node += way
        copy_expansion(mode.at, saved)
    return total


@routine
def quantile_of_log_g(log_g: Array, summands: Array, total: float, q: float) -> float:
    """Give a posterior quantile of log g, placing each node at the middle of its mass."""
    below, last, last_middle = 0.0, -1, 0.0
    for node in range(len(summands)):
        if summands[node] > -math.inf:
            mass = math.exp(summands[node] - total)
            middle = below + 0.5 * mass
            if middle > q:
                if last < 0:
                    return log_g[node]
                along = (q - last_middle) / (middle - last_middle)
                return log_g[last] + along * (log_g[node] - log_g[last])
            below, last, last_middle = below + mass, node, middle
    return log_g[last]


@routine
def _report_log_g(log_g: Array, summands: Array, total: float, stats: Array) -> None:
    mean = square = 0.0
    for node in range(len(summands)):
        if summands[node] > -math.inf:
            mass = math.exp(summands[node] - total)
            mean, square = mean + mass * log_g[node], square + mass * log_g[node] ** 2
    stats[LOG_G_MEAN], stats[LOG_G_SD] = mean, math.sqrt(square - mean * mean + _LEAST_VARIANCE)


@routine
def describe_normal(T: Array, kept: Array, average: Average, cov_root: Array, theta: Array) -> bool:
    """Write the normal with the average's moments, in the original columns of a `Basis`."""
    mean, column, C, _, _, _ = average
    size = len(mean)
    if cholesky(C, size) == 0.0:
        return False
    copy(theta, mean, size)
    forward(C, theta, size)
    for j in range(size):
        fill(column, 0.0)
        for i in each(j, size):
            column[i] = C[i, j]
        backward(T, column, size)
        for i in each(size):
            cov_root[kept[i], j] = column[i]
    return True


@helper
def new_average(size: int) -> Average:
    mean, last, covariance = np.zeros(size), np.zeros(size), np.zeros((size + 3, size + 2))
    root, shares = np.zeros((size, size + 1)), np.zeros(size + 1)
    return Average(mean, last, covariance, root, shares, np.arange(size))


@helper
def integrate_from(
    objective: Bound,
    basis: Basis,
    mode: Mode,
    prior: tuple[Nodes, float, float],
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
) -> float:
    """Finish a FIT that has been expanded at the base model's coefficients.

    `prior` has the nodes, the ceiling of log g, and the unit of the precision. LOGLIK is the
    complete log marginal likelihood, and the shape is already shrunk.
    """
    (nodes, least_ceiling, unit), n_base, size = prior, len(mode.base), len(mode.step)
    rank, at_quantile = size - n_base, not math.isnan(given.quantile)
    start, end = span_of(nodes, rank)
    table = nodes.table[:, start:end]
    if not table.shape[1]:  # The prior is undefined at this rank.
        report(stats, given, rank, 0.0, -math.inf, 0.0, CONVERGED)
        return -math.inf
    score = mode.at.H[-1, n_base:]
    first = first_node(table, rank, dot(score, score, rank) / unit)
    ceiling = max(least_ceiling, table[LOG_G, first] + math.log(_PAST_START))
    summands, shaped = np.empty(table.shape[1]), size if len(theta) else 0
    fill(summands, -math.inf)
    average = new_average(0 if at_quantile else shaped)
    total = sum_over_nodes(objective, basis, mode, table, first, unit, ceiling, summands, average)
    good, log_g = not math.isnan(total), 0.0
    if good and at_quantile:
        log_g = min(quantile_of_log_g(table[LOG_G], summands, total, given.quantile), ceiling)
        average = new_average(shaped)
        tau = unit * math.exp(-log_g)
        good = not math.isnan(find_mode(objective, basis, mode, tau, -math.inf))
        set_node(average, mode, True)
        include(average, 1.0)
    if good and shaped:
        good = describe_normal(basis.T, basis.kept, average, cov_root, theta)
    # The prior's quadratic form at g = 1, from which a dispersion's effect on it is predicted.
    signal = unit * dot(average.mean[n_base:], average.mean[n_base:], max(shaped - n_base, 0))
    status = CONVERGED if good else FAILED
    report(stats, given, rank, signal, total if good else -math.inf, 0.0, status)
    stats[TABLE_RANK], stats[SHRINK_SIGNAL], stats[FITTED_G] = 0.0, 0.0, math.exp(log_g)
    _report_log_g(table[LOG_G], summands, total, stats)
    if not rank:  # Every g is then as good.
        stats[LOG_G_MEAN], stats[LOG_G_SD] = least_ceiling - _BELOW_CEILING, _VAGUE_SD
    return total


@helper
def at_base_model(
    problem: ModeProblem, free: Array, given: Given
) -> tuple[Array, Basis, Mode, float]:
    """Give a model's columns, their basis, a mode to be expanded, and the precision's unit."""
    data, precision = problem.likelihood, problem.precision
    n_base, (initial, work) = len(data.cold), set_up(data, free, given.dispersion)
    unit = prior_weights(precision, initial, work)
    fill(work.beta, 0.0)
    copy(work.beta, data.cold, n_base)
    basis = without_aliases(data, initial, work.rows[INFORMATION], work)
    base = base_precision_in(precision.base_roots, data.base_prior.lead, basis.T)
    size, n = len(basis.columns), len(data.weights)
    mode = new_mode(base, data.kind.concave, 0.0, size, n, one_predictor())
    copy(mode.at.point, work.beta, n_base)
    return initial.columns, basis, mode, unit


@FIT.implementation(allocates=True)
def fit_over_g(
    box: Box[ModeProblem],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    problem, (_, basis, mode, unit) = box[0], at_base_model(box[0], free, given)
    objective, prior = problem.likelihood.objective, (problem.nodes, problem.ceiling, unit)
    expand(objective, basis, mode.at, False)
    return integrate_from(objective, basis, mode, prior, given, stats, cov_root, theta)
