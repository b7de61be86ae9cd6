"""One mixed model's posterior, as weighted points in its variance parameters, and their average."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, Interface, helper, kernel, routine
from ...numerics.vector import add_multiple, copy
from ..nodes import Nodes, span_of
from ..posterior_mode.integrate import describe_normal, new_average
from ..statistics import (
    CONVERGED,
    DISPERSION,
    DISPERSION_VARIANCE,
    FAILED,
    FIT,
    FITTED_DISPERSION,
    INVERSE_DOF,
    LOGLIK,
    RANK,
    STATUS,
    TABLE_RANK,
    Given,
    report,
)
from .quadrature import COUNT, USED, Plan, Search, new_search, start_search
from .rules import Rule


class Points(NamedTuple):
    """Room for m points of a model of k columns, or of 0 if only its statistics are wanted.

    Coefficients are in a basis that is orthonormal under the null information, in which the free
    ones have independent priors. Aliased columns leave the last rows and columns unused.
    """

    search: Search
    dispersion: Array  # (m,) Or the posterior mean of a Gaussian error variance.
    precision: Array  # (m,) The free coefficients' prior precision, at the median of g.
    mean: Array  # (m, k)
    covariance: Array  # (m, k, k) Its lower triangle.
    T: Array  # (k, k) As in `newton.solver.Basis`, as is `kept`.
    kept: Array


@helper
def new_points(plan: Plan, k: int) -> Points:
    most = max(len(plan.stencil.weights), len(plan.lattice.weights))
    search, kept = new_search(len(plan.centre), most), np.empty(k, np.int64)
    moments = np.empty((most, k)), np.empty((most, k, k))
    return Points(search, np.empty(most), np.empty(most), *moments, np.empty((k, k)), kept)


_NO_RULE = Rule(np.empty((0, 0)), np.empty(0))
_EXAMPLE = new_points(
    Plan(False, np.empty(0), np.empty((0, 0)), _NO_RULE, np.empty((0, 0)), _NO_RULE, 1.0), 0
)
#: (free columns, stats, points) -> the rank that the model adds. It runs the search in `points`,
#: which has been started, and may set the STATUS and FITTED_G of `stats`.
POINTS = Interface("int64[::1], float64[::1], Points", _EXAMPLE)
call_points = POINTS.call


@routine
def keep_basis(points: Points, T: Array, kept: Array, size: int) -> None:
    for j in range(size if len(points.kept) else 0):
        points.kept[j] = kept[j]
        copy(points.T[j], T[j], j + 1)


@helper
def nodes_for(nodes: Nodes, rank: int, search: Search) -> Array:
    """Give the prior's nodes for a rank. If it is undefined there, end the search."""
    start, end = span_of(nodes, rank)
    if start == end:
        search.best[-1], search.state[COUNT], search.state[USED] = -math.inf, 0, 0
    return nodes.table[:, start:end]


class MixedFit(NamedTuple):
    model: Bound  # An implementation of POINTS.
    plan: Plan
    n_base: int
    estimates_dispersion: bool
    inverse_dof: float  # Of the t distribution that an unknown scale gives the coefficients.


@helper
def _integrate(data: MixedFit, free: Array, stats: Array, points: Points) -> int:
    """Fill `points` and `stats`, and give the model's rank, with the base model's."""
    search = points.search
    start_search(data.plan, search)
    report(stats, Given(1.0, -math.inf, math.nan), 0, 0.0, 0.0, 0.0, CONVERGED)
    rank = int(call_points(data.model, (free, stats, points)))
    stats[RANK] = rank
    stats[TABLE_RANK] = rank * data.plan.maximises
    stats[LOGLIK] = search.best[-1]
    if math.isnan(stats[LOGLIK]):
        stats[LOGLIK], stats[STATUS] = -math.inf, FAILED
    mean = square = 0.0
    for j in range(search.state[USED]):
        if search.values[j] > 0.0:
            mean += search.values[j] * points.dispersion[j]
            square += search.values[j] * points.dispersion[j] ** 2
    stats[FITTED_DISPERSION], stats[INVERSE_DOF] = mean, data.inverse_dof
    stats[DISPERSION] = mean * data.estimates_dispersion
    stats[DISPERSION_VARIANCE] = max(square - mean * mean, 0.0) * data.estimates_dispersion
    return data.n_base + rank


@FIT.implementation(allocates=True)
def fit_mixed(
    box: Box[MixedFit],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    """The shape is the normal with the posterior's mean and covariance, and is already shrunk."""
    points = new_points(box[0].plan, len(theta))
    size, weights = _integrate(box[0], free, stats, points), points.search.values
    if len(theta) and stats[LOGLIK] > -math.inf:
        average, count = new_average(size), points.search.state[USED]
        mean, gap, covariance = average.mean, average.last, average.covariance
        for j in range(count):
            add_multiple(mean, weights[j], points.mean[j], size if weights[j] > 0.0 else 0)
        for j in range(count):
            copy(gap, points.mean[j], size)
            add_multiple(gap, -1.0, mean, size)
            for a in range(size if weights[j] > 0.0 else 0):
                add_multiple(covariance[a], weights[j], points.covariance[j, a], a + 1)
                add_multiple(covariance[a], weights[j] * gap[a], gap, a + 1)
        if not describe_normal(points.T, points.kept, average, cov_root, theta):
            stats[LOGLIK], stats[STATUS] = -math.inf, FAILED
    return stats[LOGLIK]


@kernel
def fill_points(data: MixedFit, free: Array, stats: Array, points: Points) -> int:
    return _integrate(data, free, stats, points)
