"""The log-likelihood of the coefficients with the random effects integrated out, as an OBJECTIVE.

One effect for each group is integrated by adaptive quadrature, since Laplace's method
is biased in small groups of binary data. Anything else takes Laplace's method. Both leave out the
normalising constant of the effects' prior.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Box, helper
from ..._compile.lanes import each, highest, minimum
from ...numerics.elementary import exp, log
from ...numerics.vector import (
    add_combination,
    add_multiple,
    add_products,
    clear,
    copy,
    dot,
    fill,
    scatter_add,
)
from ..newton.solver import ROUNDING
from ..objective import ETA, INFORMATION, OBJECTIVE, SCORE, IndependentRows, Nuisance, call_rows
from .cholesky import (
    Blocks,
    backward_effects,
    cross_products,
    factorise,
    forward_effects,
    invert,
    new_blocks,
    row_variances,
)
from .structure import Rows, Structure, add_effects, sum_by_effect, times_precision

#: Changes in the linear predictor. Laplace's method corrects for its last step to first order, and
#: quadrature needs only a rough centre.
_LAST_STEP, _LAST_ROUGH_STEP, _LONGEST_STEP = 0.003, 0.03, 4.0
_MAX_STEPS = 200  # Two or three are usual.
_DIFFERENCE = 1e-5  # In the linear predictor, for the derivative of a row's information.
_MAX_LOG_RATIO = 300.0  # Far short of overflow.


class GroupedRows(NamedTuple):
    rows: IndependentRows
    structure: Structure
    rule: Array  # See `rules.effect_rule`.


class _Modes(NamedTuple):
    """The state of Newton's method for the effects, one short step from their modes."""

    value: float  # The log-likelihood less the prior's penalty, at the modes. NaN on failure.
    log_det: float  # Of H.
    L: Blocks
    fixed: Array  # (rows,) The linear predictor without the effects.
    move: Array  # (rows,) What the last step did to the linear predictor, after `work` was filled.


@helper
def _find_modes(
    data: GroupedRows, X: Array, columns: Array, beta: Array, at: Nuisance, work: Array, last: float
) -> _Modes:
    (likelihood, offset, _), structure, effects = data.rows, data.structure, at.modes
    eta = work[ETA]
    weight = work[INFORMATION]
    score = work[SCORE]
    n = len(offset)
    size = len(effects)
    fixed, move, pull, step = np.empty(n), np.empty(n), np.empty(size), np.zeros(size)
    L, best = new_blocks(structure), -math.inf
    copy(fixed, offset, n)
    add_combination(X, columns, 0, beta, fixed)
    for _step in range(_MAX_STEPS):
        copy(eta, fixed, n)
        add_effects(structure.rows, effects, eta)
        times_precision(structure, at.precision, effects, pull)
        value = call_rows(likelihood, (0, False, at.dispersion, eta, weight, score, False))
        value -= 0.5 * dot(effects, pull, size)
        if not value >= best - ROUNDING * (1.0 + abs(best)):
            if best == -math.inf:
                break
            for j in each(size):
                step[j] *= 0.5
                effects[j] -= step[j]
            continue
        best, longest = value, 1e-300
        cross_products(structure, weight, move, L)
        log_det = factorise(structure, L, at.precision, L)
        sum_by_effect(structure.rows, score, step)
        add_multiple(step, -1.0, pull, size)
        forward_effects(structure, L, step)
        value += 0.5 * dot(step, step, size)
        backward_effects(structure, L, step)
        fill(move, 0.0)
        add_effects(structure.rows, step, move)
        for i in each(n):
            longest = max(longest, highest(abs(move[i])))
        for j in each(size):
            step[j] *= min(1.0, _LONGEST_STEP / longest)
            effects[j] += step[j]
        if longest < last:
            return _Modes(value, log_det, L, fixed, move)
    fill(effects, 0.0)
    return _Modes(math.nan, 0.0, L, fixed, move)


@helper
def _subtract_products(rows: Array, weights: Array, vector: Array, H: Array) -> None:
    """Take the weighted products of some (k, any) rows from H, and add them times `vector`."""
    for j in each(len(weights)):
        weights[j] = -weights[j]
    add_products(rows, np.arange(len(rows)), 0, weights, vector, H)


@OBJECTIVE.implementation(allocates=True)
def by_laplace(
    box: Box[GroupedRows],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    at: Nuisance,
    work: Array,
    H: Array,
) -> float:
    """The score is exact. The information leaves out the second derivative of log det H."""
    data, structure = box[0], box[0].structure
    value, log_det, L, spare, move = _find_modes(data, X, columns, beta, at, work, _LAST_STEP)
    eta = work[ETA]
    weight = work[INFORMATION]
    score = work[SCORE]
    n = len(move)
    size = len(at.modes)
    inverse, slope, shift = new_blocks(structure), np.empty(n), np.empty(size)
    for i in each(n):
        eta[i] += _DIFFERENCE
    call_rows(data.rows.likelihood, (0, False, at.dispersion, eta, slope, spare, False))
    invert(structure, L, inverse)
    row_variances(structure, L, inverse, structure.rows, spare)
    for i in each(n):  # The derivative of log det H in each row's linear predictor.
        slope[i] = spare[i] * (slope[i] - weight[i]) / _DIFFERENCE
    value -= 0.5 * (log_det + dot(slope, move, n))

    sum_by_effect(structure.rows, slope, shift)
    forward_effects(structure, L, shift)
    F, ones = np.empty((len(columns), size)), np.empty(size)
    for j in range(len(columns)):
        column = X[columns[j]]
        for i in each(n):
            spare[i] = weight[i] * column[i]
        sum_by_effect(structure.rows, spare, F[j])
        forward_effects(structure, L, F[j])
    for i in each(n):
        score[i] -= weight[i] * move[i] + 0.5 * slope[i]
    for j in each(size):
        ones[j], shift[j] = 1.0, 0.5 * shift[j]
    clear(H)
    add_products(X, columns, 0, weight, score, H)
    _subtract_products(F, ones, shift, H)
    return value


@helper
def _follow_effects(
    rows: Rows, X: Array, columns: Array, weight: Array, prior: Array
) -> tuple[Array, Array]:
    """Give each effect's fall for a unit of each coefficient, and the columns net of that.

    They are (k, groups) and (k, rows). `prior` has each effect's prior precision.
    """
    k, n, z, group = len(columns), len(weight), rows.values[0], rows.effect[0]
    slopes, within, weighted = np.zeros((k, len(prior))), np.empty((k, n)), np.empty(n)
    precision = np.empty(len(prior))
    copy(precision, prior, len(prior))
    for i in each(n):
        weighted[i] = weight[i] * z[i]
    scatter_add(precision, group, weighted, z)
    for i in each(n):
        weighted[i] /= precision[group[i]]
    for j in range(k):
        column, slope = X[columns[j]], slopes[j]
        scatter_add(slope, group, column, weighted)
        for i in each(n):
            within[j, i] = column[i] - z[i] * slope[group[i]]
    return slopes, within


@OBJECTIVE.implementation(allocates=True)
def by_quadrature(
    box: Box[GroupedRows],
    X: Array,
    columns: Array,
    beta: Array,
    expected: bool,
    at: Nuisance,
    work: Array,
    H: Array,
) -> float:
    """By Louis's identity, the information is its posterior mean less the score's variance.

    The derivatives are taken with the nodes following the effects, by their regression on the
    coefficients under that mean information. At fixed nodes they would be mostly error where a
    group has no events and the variance is large.
    """
    data, rows, count = box[0], box[0].structure.rows, len(at.modes)
    value, log_det, L, fixed, _ = _find_modes(data, X, columns, beta, at, work, _LAST_ROUGH_STEP)
    eta, mean_weight, score, n = work[ETA], work[INFORMATION], work[SCORE], len(fixed)
    k, nodes, group = len(columns), data.rule.shape[1], rows.effect[0]
    scores, shares = np.zeros((k, nodes * count)), np.zeros(nodes * count)
    effects, central, total = np.empty(count), np.empty(count), np.zeros(count)
    weight, ones, effect_scores = np.empty(n), np.empty(n), np.empty(nodes * count)
    fill(ones, 1.0)
    precision = at.precision[0, 0]
    fill(mean_weight, 0.0)
    for node in range(nodes):
        block = slice(node * count, (node + 1) * count)
        share, effect_score = shares[block], effect_scores[block]
        for g in each(count):
            effects[g] = at.modes[g] + data.rule[0, node] / L.diagonal[0, g]
            share[g] = -0.5 * precision * effects[g] ** 2
            effect_score[g] = -precision * effects[g]
        copy(eta, fixed, n)
        add_effects(rows, effects, eta)
        call_rows(data.rows.likelihood, (0, False, at.dispersion, eta, weight, score, True))
        scatter_add(share, group, eta, ones)  # It now holds the log-likelihoods.
        copy(central, share, count * (node == 0))
        for g in each(count):
            share[g] = data.rule[1, node] * exp(minimum(_MAX_LOG_RATIO, share[g] - central[g]))
            total[g] += share[g]
        for i in each(n):
            mean_weight[i] += share[group[i]] * weight[i]
        scatter_add(effect_score, group, rows.values[0], score)
        for j in range(k):
            scatter_add(scores[j, block], group, X[columns[j]], score)

    for i in each(n):
        mean_weight[i] /= total[group[i]]
    fill(effects, precision)
    slopes, within = _follow_effects(rows, X, columns, mean_weight, effects)
    means = np.zeros((k, count))
    for node in range(nodes):
        share, effect_score = shares[node * count :], effect_scores[node * count :]
        for g in each(count):
            share[g] /= total[g]
        for j in range(k):
            at_node = scores[j, node * count :]
            for g in each(count):
                at_node[g] -= slopes[j, g] * effect_score[g]
                means[j, g] += share[g] * at_node[g]
    for j in range(k):
        for node in range(nodes):
            add_multiple(scores[j, node * count :], -1.0, means[j], count)
    copy(eta, fixed, n)  # Leave the predictor at the effects' modes, as `by_laplace` does.
    add_effects(rows, at.modes, eta)
    fill(score, 0.0)
    clear(H)
    add_products(within, np.arange(k), 0, mean_weight, score, H)
    add_products(slopes, np.arange(k), 0, effects, np.zeros(count), H)
    _subtract_products(scores, shares, np.zeros(len(shares)), H)
    for g in each(count):
        central[g] += log(total[g])
    fill(effects, 1.0)
    for j in range(k):
        H[-1, j] = dot(means[j], effects, count)
    return 0.0 * value + dot(central, effects, count) - 0.5 * log_det
