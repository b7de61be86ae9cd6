"""One generalised linear mixed model. At each point, g is integrated as in `posterior_mode`.

The modes of the coefficients and of the effects at one point are the start for the next.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, helper
from ...numerics.linalg import times_transposed
from ...numerics.vector import copy, dot, fill
from ..newton.solver import Basis, first_guess, set_up, without_aliases
from ..nodes import LOG_G
from ..objective import INFORMATION, Nuisance
from ..posterior_mode.integrate import (
    Average,
    ModeProblem,
    base_precision_in,
    first_node,
    new_average,
    prior_weights,
    quantile_of_log_g,
    sum_over_nodes,
)
from ..posterior_mode.maximum import maximise
from ..posterior_mode.mode import Mode, expand, new_mode, newton_step, one_predictor
from ..statistics import FITTED_G, SEPARATED, STATUS
from .parameters import Parameters, covariance_at, dispersion_of, roots_at
from .points import POINTS, Points, keep_basis, nodes_for
from .quadrature import COUNT, Plan, advance, is_lattice, is_negligible

_NOISE = 0.25  # Where the groups' variance is huge, quadrature errs by this in the log-likelihood.
#: A lattice point is dropped if a first guess puts it this far below the first, in the log.
_NEGLIGIBLE = 14.0


class MixedGLM(NamedTuple):
    rows: ModeProblem  # As if they were independent, except that its `quadratic` allows for groups.
    marginal: Bound  # An implementation of OBJECTIVE, from `marginal`.
    place_start: Array  # See `Structure`.
    modes: Array  # (effects,) A start for them.
    dispersion: float  # A typical value, at which the rows' relative prior weights are fixed.
    n: float
    mean_weight: float  # Of one observation.
    parameters: Parameters
    plan: Plan


@helper
def _integrate(
    data: MixedGLM, basis: Basis, mode: Mode, unit: float, table: Array, average: Average
) -> tuple[float, float]:
    """Give the log marginal likelihood, and the median of g."""
    free, summands = mode.at.point[len(mode.base) : -1], np.empty(table.shape[1])
    first = first_node(table, len(free), unit * dot(free, free, len(free)))
    fill(summands, -math.inf)
    ceiling = data.rows.ceiling
    total = sum_over_nodes(
        data.marginal, basis, mode, table, first, unit, ceiling, summands, average
    )
    return total, math.exp(min(quantile_of_log_g(table[LOG_G], summands, total, 0.5), ceiling))


@helper
def _at_point(
    data: MixedGLM, basis: Basis, mode: Mode, unit: float, table: Array, points: Points, j: int
) -> tuple[float, float]:
    """Give the log marginal likelihood, or NaN, and g. Fill point j, but for its dispersion."""
    size, is_shaped = len(mode.step), len(points.kept) > 0
    average = new_average(size if is_shaped or data.plan.maximises else 0)
    if data.plan.maximises:
        g = math.exp(data.rows.ceiling)
        value, is_separated = maximise(data.marginal, basis, mode, unit, g, data.n, average)
        g = data.n if is_separated else g
    else:
        value, g = _integrate(data, basis, mode, unit, table, average)
    points.precision[j] = unit / g
    for a in range(size if is_shaped else 0):
        points.mean[j, a] = average.mean[a]
        copy(points.covariance[j, a], average.covariance[a], a + 1)
    if math.isnan(value):  # So that the next attempt starts from the base model.
        fill(mode.at.point, 0.0)
        copy(mode.at.point, data.rows.likelihood.cold, len(mode.base))
        times_transposed(basis.T, mode.at.point, size)
        fill(basis.nuisance.modes, 0.0)
    return value, g


@POINTS.implementation(allocates=True)
def glm_points(box: Box[MixedGLM], free: Array, stats: Array, points: Points) -> float:
    data, search = box[0], points.search
    (rows, prior, nodes, _), q = data.rows, len(data.parameters.unit)
    original, work = set_up(rows, free, data.dispersion)
    unit, n_base = prior_weights(prior, original, work), len(rows.cold)
    first_guess(rows, free, work.beta)
    X, peak, columns, kept, T, plain = without_aliases(rows, original, work.rows[INFORMATION], work)
    size, modes, log_prior = len(kept), np.empty(len(data.modes)), np.empty(len(search.values))
    keep_basis(points, T, kept, size)
    base = base_precision_in(prior.base_roots, rows.base_prior.lead, T)
    mode = new_mode(base, True, _NOISE, size, X.shape[1], one_predictor())
    copy(mode.at.point, work.beta, size)
    copy(modes, data.modes, len(modes))
    table, central = nodes_for(nodes, size - n_base, search), 0.0
    while search.state[COUNT]:
        roots = np.zeros((q, q, search.state[COUNT]))
        roots_at(data.parameters, search.x, roots, log_prior)
        for j in range(search.state[COUNT]):
            if is_negligible(search, log_prior, j):
                continue
            at = covariance_at(data.parameters, data.place_start, roots, j)
            dispersion, added = dispersion_of(data.parameters, search.x[-1, j])
            if data.parameters.dispersion.saturated.shape[1]:  # It changes the null information.
                moved = Nuisance(dispersion, plain.precision, plain.modes)
                unit = prior_weights(
                    prior, Basis(rows.X, peak, original.columns, kept, T, moved), work
                )
            diluted = unit / (1.0 + unit * data.mean_weight * at.variance)
            basis = Basis(X, peak, columns, kept, T, Nuisance(dispersion, at.precision, modes))
            added += log_prior[j] - 0.5 * at.log_det
            expand(data.marginal, basis, mode.at, False)
            guess = added + mode.at.point[-1] + 0.5 * newton_step(mode, diluted / data.n)[0]
            central = guess if j == 0 else central
            if is_lattice(search) and guess < central - _NEGLIGIBLE:
                search.values[j] = -math.inf
                continue
            value, g = _at_point(data, basis, mode, diluted, table, points, j)
            if math.isnan(value):
                expand(data.marginal, basis, mode.at, False)
                value, g = _at_point(data, basis, mode, diluted, table, points, j)
            search.values[j] = value + added
            points.dispersion[j] = dispersion
            if j == 0:
                stats[FITTED_G] = g
        advance(data.plan, search)
    if data.plan.maximises and stats[FITTED_G] == data.n:
        stats[STATUS] = SEPARATED
    return size - n_base
