"""One chain for LoRI (Li, "Bayesian Hierarchical Models for Model Choice", chapter 3).

A Dirichlet process clusters the terms by their prior variance kappa, which may be zero. With the
coefficients and error variance integrated out, clusters change variance, split, merge and trade
terms. The coefficients are then drawn jointly, which makes Gibbs sweeps over single terms cheap
(Neal's algorithm 8). The response has length 1, and the columns of each term are orthogonal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, kernel, routine
from ...numerics.bits import has
from ...numerics.linalg import backward, cholesky, forward
from ...numerics.ridge import Products, product
from ...numerics.vector import add_multiple, copy, dot, fill
from ...space.rules import Cursor, Space, flip, log_prior
from ..mcmc.proposals.moves import accepts
from .lori_partition import (
    ALPHA,
    CLUSTERS,
    N_FIXED_MOVES,
    RHO,
    Partition,
    assign,
    close_if_empty,
    draw_fresh,
    log_base,
    open_cluster,
    propose,
    relabel,
)

_FRESH = 2  # Non-zero candidates for a new cluster, in each step of a sweep.
_CANCELLATION = 1e-6  # One minus a sum that is this near 1 has lost too many digits.
_LEAST_PIVOT = 1e-14  # Of a squared pivot over its diagonal. Less is only rounding.


class Model(NamedTuple):
    products: Products
    y: Array  # (dimensions,)
    target: Array  # (columns,) Each one's product with y.
    m: float
    floor: float  # The share of y's sum of squares below which a fit counts as exact.
    rho_b: float
    shape: float
    rate: float
    pairs: Array  # (pairs, 2) Of correlated terms.
    movable: bool  # False holds each term in or out.
    sweeps: int
    trades: int


class Record(NamedTuple):
    """Each has a row for each iteration."""

    models: Array  # (bytes,)
    inclusion: Array  # (terms,) Conditional probabilities.
    groups: Array  # (terms,)
    coefficients: Array  # (columns,)
    variances: Array


class _Solved(NamedTuple):
    L: Array  # (k, k), for k the fewer of the columns and the dimensions.
    solution: Array  # (dimensions,)
    columns: Array  # (columns,) Those that are in.
    root: Array  # (columns,) The square root of each listed column's kappa.
    beta: Array  # (k,)
    residual: Array  # (dimensions,) Of the last coefficients that were solved for or drawn.


@routine
def _penalised_rss(model: Model, work: _Solved, count: int) -> float:
    """Return y'(I + XKX')^-1 y as the ridge fit's penalised RSS, which avoids cancellation."""
    beta, residual = work.beta, work.residual
    copy(beta, work.solution, count)
    backward(work.L, beta, count)
    copy(residual, model.y, len(residual))
    for at in range(count):
        column = model.products.columns[work.columns[at]]
        add_multiple(residual, -work.root[at] * beta[at], column, len(residual))
    return dot(residual, residual, len(residual)) + dot(beta, beta, count)


@routine
def _marginal(model: Model, space: Space, kappas: Array, work: _Solved) -> tuple[float, float, int]:
    """Return the log likelihood of the terms' variances, y'(I + XKX')^-1 y, and the column count.

    The Cholesky factor is over the columns, or over the rows where those are fewer.
    """
    count, rows, L = 0, len(model.y), work.L
    for term in range(len(kappas)):
        for column in range(space.starts[term], space.starts[term + 1] if kappas[term] else 0):
            work.columns[count], work.root[count] = column, math.sqrt(kappas[term])
            count += 1
    size = min(count, rows)
    for i in range(size):
        if count <= rows:
            for j in range(i + 1):
                cross = product(model.products, work.columns[i], work.columns[j])
                L[i, j] = work.root[i] * work.root[j] * cross
            work.solution[i] = work.root[i] * model.target[work.columns[i]]
        else:
            fill(L[i], 0.0)
            for at in range(count):
                x = model.products.columns[work.columns[at]]
                add_multiple(L[i], work.root[at] ** 2 * x[i], x, i + 1)
            work.solution[i] = model.y[i]
        L[i, i] += 1.0
    if cholesky(L, size) < _LEAST_PIVOT:
        return -math.inf, 1.0, count
    forward(L, work.solution, size)
    rss = dot(work.solution, work.solution, size)
    if count <= rows:
        rss = 1.0 - rss if rss < 1.0 - _CANCELLATION else _penalised_rss(model, work, count)
    rss = max(rss, model.floor)
    total = -0.5 * model.m * math.log(rss)
    for i in range(size):
        total -= math.log(L[i, i])
    return total, rss, count


@routine
def _admits(model: Model, space: Space, cursor: Cursor, kappas: Array) -> bool:
    """Move the cursor to the terms with non-zero variance, and return whether that is allowed."""
    changed = False
    for term in range(len(kappas)):
        if has(cursor.model, term) != (kappas[term] > 0.0):
            flip(space, cursor, term)
            changed = True
    return not changed or (model.movable and log_prior(space, cursor) > -math.inf)


@helper
def _draw_hyperparameters(model: Model, state: Partition, rng: np.random.Generator) -> None:
    count, n_terms, active = int(state.scalars[CLUSTERS]), len(state.label), 0
    for cluster in range(count):
        kappa, chi2 = state.kappa[cluster], state.chi2[cluster]
        if kappa > 0.0:
            active += 1
            new = chi2 * math.exp(2.0 * rng.standard_normal())
            if accepts(rng, log_base(kappa, new) - log_base(kappa, chi2)):
                state.chi2[cluster] = new
    on, off = rng.standard_gamma(1.0 + active), rng.standard_gamma(model.rho_b + count - active)
    state.scalars[RHO] = on / (on + off)
    # Escobar and West's auxiliary variable.
    on, off = rng.standard_gamma(state.scalars[ALPHA] + 1.0), rng.standard_gamma(float(n_terms))
    rate, shape = model.rate - math.log(on / (on + off)), model.shape + count - 1.0
    extra = rng.random() * (shape + n_terms * rate) < shape
    state.scalars[ALPHA] = max(rng.standard_gamma(shape + extra) / rate, 1e-300)


@helper
def _draw_coefficients(
    model: Model, work: _Solved, count: int, sd: float, rng: np.random.Generator, beta: Array
) -> None:
    """Draw using `_marginal`'s Cholesky factor; by Bhattacharya's method if columns exceed rows."""
    rows, columns, solution = len(model.y), model.products.columns, work.solution
    fill(beta, 0.0)
    if count <= rows:
        for at in range(count):
            solution[at] += sd * rng.standard_normal()
        backward(work.L, solution, count)
        for at in range(count):
            beta[work.columns[at]] = work.root[at] * solution[at]
    else:
        for i in range(rows):
            solution[i] = model.y[i] + sd * rng.standard_normal()
        for at in range(count):
            beta[work.columns[at]] = sd * work.root[at] * rng.standard_normal()
            add_multiple(solution, -beta[work.columns[at]], columns[work.columns[at]], rows)
        forward(work.L, solution, rows)
        backward(work.L, solution, rows)
        for at in range(count):
            column = work.columns[at]
            beta[column] += work.root[at] ** 2 * dot(columns[column], solution, rows)
    copy(work.residual, model.y, rows)
    for at in range(count):
        add_multiple(work.residual, -beta[work.columns[at]], columns[work.columns[at]], rows)


@helper
def _sweep(
    model: Model,
    space: Space,
    state: Partition,
    cursor: Cursor,
    s2: float,
    beta: Array,
    residual: Array,
    rng: np.random.Generator,
    probs: Array,
) -> None:
    columns, square, rows = model.products.columns, model.products.square, len(residual)
    rho, alpha = state.scalars[RHO], state.scalars[ALPHA]
    weights, fits = np.empty(len(state.kappa)), np.empty(len(state.kappa))
    signal = np.empty(len(beta))
    for term in range(len(state.label)):
        first, end = space.starts[term], space.starts[term + 1]
        old, count = state.label[term], int(state.scalars[CLUSTERS])
        for column in range(first, end):
            signal[column] = dot(columns[column], residual, rows) + square[column] * beta[column]
        was_in = state.kappa[old] > 0.0
        flip(space, cursor, term)
        may_flip = model.movable and log_prior(space, cursor) > -math.inf

        # Candidates: the existing clusters, a new one at zero, and new non-zero ones.
        for cluster in range(count):
            weights[cluster] = state.members[cluster] - (cluster == old)
        weights[count], state.kappa[count], state.chi2[count] = alpha * (1.0 - rho), 0.0, 1.0
        options = count + 1 + _FRESH
        for cluster in range(count + 1, options):
            weights[cluster] = alpha * rho / _FRESH
            state.kappa[cluster], state.chi2[cluster] = draw_fresh(rng)
        if state.members[old] == 1 and was_in:
            state.kappa[count + 1], state.chi2[count + 1] = state.kappa[old], state.chi2[old]
        best = -math.inf
        for cluster in range(options):
            kappa, fits[cluster] = state.kappa[cluster], 0.0
            if weights[cluster] == 0.0 or not (may_flip or (kappa > 0.0) == was_in):
                fits[cluster] = -math.inf
            else:
                # Measured from an unshrunk fit, as near an exact one its huge gain would drown
                # the differences between clusters.
                for column in range(first, end):
                    ratio = 1.0 + kappa * square[column]
                    gain = signal[column] ** 2 / (s2 * square[column]) if square[column] else 0.0
                    fits[cluster] -= 0.5 * (gain / ratio + (math.log(ratio) if kappa else 0.0))
            best = max(best, fits[cluster])
        total = inside = 0.0
        for cluster in range(options):
            weights[cluster] *= math.exp(fits[cluster] - best)
            total += weights[cluster]
            inside += weights[cluster] * (state.kappa[cluster] > 0.0)
        probs[term] += inside / total / model.sweeps
        left, chosen = rng.random() * total, old
        for cluster in range(options):
            if weights[cluster] > 0.0 and left >= 0.0:
                left, chosen = left - weights[cluster], cluster

        kappa = state.kappa[chosen]
        label = chosen if chosen < count else open_cluster(state, kappa, state.chi2[chosen])
        relabel(state, term, label)
        close_if_empty(state, old)
        if (kappa > 0.0) == was_in:
            flip(space, cursor, term)
        for column in range(first, end if was_in or kappa else first):
            shrunk = kappa / (1.0 + kappa * square[column])
            new = shrunk * signal[column] + math.sqrt(shrunk * s2) * rng.standard_normal()
            add_multiple(residual, beta[column] - new, columns[column], rows)
            beta[column] = new


@inline
def _kappas(state: Partition, out: Array) -> bool:
    """Write each term's kappa, and say whether any differs from what was there."""
    changed = False
    for term in range(len(out)):
        changed |= out[term] != state.kappa[state.label[term]]
        out[term] = state.kappa[state.label[term]]
    return changed


@kernel
def advance(
    model: Model,
    space: Space,
    state: Partition,
    trial: Partition,
    cursor: Cursor,
    rng: np.random.Generator,
    record: Record,
) -> None:
    models, probs, groups, coefficients, variances = record
    width, rows, n_terms = len(model.target), len(model.y), len(state.label)
    most, columns, kappas = min(width, rows), np.empty(width, np.int64), np.zeros(n_terms)
    L, solution, residual = np.empty((most, most)), np.empty(rows), np.empty(rows)
    work = _Solved(L, solution, columns, np.empty(width), np.empty(most), residual)
    for iteration in range(len(models)):
        _kappas(state, kappas)
        value = _marginal(model, space, kappas, work)[0]
        for step in range(N_FIXED_MOVES + model.trades if n_terms else 0):
            assign(state, trial)
            ratio, new = propose(trial, step, model.pairs, rng), value
            if _kappas(trial, kappas):
                allowed = _admits(model, space, cursor, kappas)
                new = _marginal(model, space, kappas, work)[0] if allowed else -math.inf
            if accepts(rng, new - value + ratio):
                assign(trial, state)
                value = new
            elif _kappas(state, kappas):
                _admits(model, space, cursor, kappas)
        value, rss, count = _marginal(model, space, kappas, work)
        s2, beta = rss / (2.0 * rng.standard_gamma(0.5 * model.m)), coefficients[iteration]
        if value > -math.inf:
            _draw_coefficients(model, work, count, math.sqrt(s2), rng, beta)
        else:  # Rounding broke the factorisation; a sweep from zero brings the variances down.
            fill(beta, 0.0)
            copy(residual, model.y, rows)
        fill(probs[iteration], 0.0)
        for _ in range(model.sweeps if n_terms else 0):
            _sweep(model, space, state, cursor, s2, beta, residual, rng, probs[iteration])
            _draw_hyperparameters(model, state, rng)
        variances[iteration] = s2
        copy(models[iteration], cursor.model, len(cursor.model))
        copy(groups[iteration], state.label, n_terms)
