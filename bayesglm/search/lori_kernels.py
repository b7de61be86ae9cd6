"""One chain for Li's LoRI prior.

With the coefficients and the error variance integrated out, whole groups move: their variance
changes or drops to zero, they split and merge, and correlated terms trade places. The
coefficients are then drawn together, which makes sweeps over single terms cheap (Neal's
algorithm 8). The response has length 1, and the columns of each term are orthogonal.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, helper, inline, kernel, routine
from ..fitting.linalg import backward, cholesky, forward
from ..fitting.ridge import Products, product
from ..fitting.vector import add_multiple, copy, dot, fill
from ..space import Cursor, Space, flip, has, log_prior
from .moves import accepts, below

_FRESH = 2  # Non-zero candidates for a new group, in each step of a sweep.
_CANCELLATION = 1e-6  # One minus a sum that is this near 1 has lost too many digits.
RHO, ALPHA, GROUPS = range(3)


class Model(NamedTuple):
    products: Products
    y: Array
    target: Array  # Each column's product with y.
    m: float
    floor: float  # The share of y's sum of squares below which a fit counts as exact.
    rho_b: float
    shape: float
    rate: float
    pairs: Array  # Of correlated terms.
    movable: bool  # False holds each term in or out.
    sweeps: int
    trades: int


class Partition(NamedTuple):
    """Groups are numbered from 0. A group's kappa is psi^2 / lambda, or zero."""

    label: Array
    members: Array
    kappa: Array
    chi2: Array  # Each group's lambda.
    scalars: Array  # RHO, ALPHA and GROUPS.


class _Solved(NamedTuple):
    L: Array
    solution: Array
    columns: Array
    root: Array  # The square root of each listed column's kappa.
    beta: Array
    residual: Array


@routine
def _left_by_residual(model: Model, work: _Solved, count: int) -> float:
    """Give y'(I + XKX')^-1 y as the ridge fit's own sum of squares, in which nothing cancels."""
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
    """Give the log likelihood of the terms' variances, y'(I + XKX')^-1 y, and the column count.

    The factor is over the columns, or over the rows where those are fewer.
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
    if cholesky(L, size) < 1e-14:
        return -math.inf, 1.0, count
    forward(L, work.solution, size)
    left = dot(work.solution, work.solution, size)
    if count <= rows:
        left = 1.0 - left if left < 1.0 - _CANCELLATION else _left_by_residual(model, work, count)
    left = max(left, model.floor)
    total = -0.5 * model.m * math.log(left)
    for i in range(size):
        total -= math.log(L[i, i])
    return total, left, count


@routine
def _admits(model: Model, space: Space, cursor: Cursor, kappas: Array) -> bool:
    """Move the cursor to the terms with a variance, and say whether that is allowed."""
    changed = False
    for term in range(len(kappas)):
        if has(cursor.model, term) != (kappas[term] > 0.0):
            flip(space, cursor, term)
            changed = True
    return not changed or (model.movable and log_prior(space, cursor) > -math.inf)


@helper
def _fresh(rng: np.random.Generator) -> tuple[float, float]:
    """Draw a non-zero kappa, and its lambda, from the base measure."""
    chi2 = rng.standard_normal() ** 2
    return min(math.tan(0.5 * math.pi * rng.random()) ** 2 / chi2, 1e200) + 1e-200, chi2


@inline
def _log_base(kappa: float, chi2: float) -> float:
    """Give the base measure's log density of log kappa and log lambda."""
    return 0.5 * math.log(kappa * chi2) - math.log1p(kappa * chi2) + 0.5 * (math.log(chi2) - chi2)


@routine
def _assign(source: Partition, target: Partition) -> None:
    count = int(source.scalars[GROUPS])
    copy(target.label, source.label, len(source.label))
    copy(target.members, source.members, count)
    copy(target.kappa, source.kappa, count)
    copy(target.chi2, source.chi2, count)
    copy(target.scalars, source.scalars, len(source.scalars))


@inline
def _open(state: Partition, kappa: float, chi2: float) -> int:
    group = int(state.scalars[GROUPS])
    state.members[group], state.kappa[group], state.chi2[group] = 0, kappa, chi2
    state.scalars[GROUPS] += 1
    return group


@inline
def _relabel(state: Partition, term: int, group: int) -> None:
    state.members[state.label[term]] -= 1
    state.members[group] += 1
    state.label[term] = group


@routine
def _close_if_empty(state: Partition, group: int) -> None:
    if state.members[group] == 0:
        last = int(state.scalars[GROUPS]) - 1
        state.members[group], state.kappa[group] = state.members[last], state.kappa[last]
        state.chi2[group], state.scalars[GROUPS] = state.chi2[last], last
        for term in range(len(state.label)):
            if state.label[term] == last:
                state.label[term] = group


@helper
def _propose(model: Model, state: Partition, step: int, rng: np.random.Generator) -> float:
    """Change `state` in place, and return the log ratio of prior and proposal terms."""
    n_terms, rho, alpha = len(state.label), state.scalars[RHO], state.scalars[ALPHA]
    term, other = below(rng, n_terms), below(rng, n_terms)
    fresh, fresh_chi2 = _fresh(rng)
    if step < 6:
        # Large groups matter most, but a small one must get its turn.
        group = state.label[term] if step % 2 else below(rng, int(state.scalars[GROUPS]))
        kappa, chi2 = state.kappa[group], state.chi2[group]
        if step < 3:
            state.kappa[group] = 0.0 if kappa and rng.random() < 0.5 else fresh
            state.chi2[group] = fresh_chi2
            turned_on = (state.kappa[group] > 0.0) - (kappa > 0.0)
            return turned_on * math.log(0.5 * rho / (1.0 - rho)) if turned_on else 0.0
        if kappa == 0.0:
            return 0.0
        width = 0.3 + 2.5 / math.sqrt(state.members[group])
        state.kappa[group] *= math.exp(width * rng.standard_normal())
        return _log_base(state.kappa[group], chi2) - _log_base(kappa, chi2)
    own, theirs = state.label[term], state.label[other]
    fresh = fresh if rng.random() < rho else 0.0
    if term == other:
        return 0.0
    if step < 10:
        # A uniform share of the rest goes with `other`, which cancels the process's factorials.
        group, share = (
            (_open(state, fresh, fresh_chi2), rng.random()) if own == theirs else (own, 1.0)
        )
        for j in range(n_terms):
            if state.label[j] == theirs and j != term and (j == other or rng.random() < share):
                _relabel(state, j, group)
        _close_if_empty(state, theirs)
        return math.log(alpha) if own == theirs else -math.log(alpha)
    if step % 2:
        if len(model.pairs) and rng.random() < 0.8:
            pair = model.pairs[below(rng, len(model.pairs))]
            term, other = pair[0], pair[1]
        state.label[term], state.label[other] = state.label[other], state.label[term]
        return 0.0
    alone = rng.random() * (n_terms - 1 + alpha) < alpha
    _relabel(state, term, _open(state, fresh, fresh_chi2) if alone else theirs)
    _close_if_empty(state, own)
    return 0.0


@helper
def _draw_hyperparameters(model: Model, state: Partition, rng: np.random.Generator) -> None:
    count, n_terms, active = int(state.scalars[GROUPS]), len(state.label), 0
    for group in range(count):
        kappa, chi2 = state.kappa[group], state.chi2[group]
        if kappa > 0.0:
            active += 1
            new = chi2 * math.exp(2.0 * rng.standard_normal())
            if accepts(rng, _log_base(kappa, new) - _log_base(kappa, chi2)):
                state.chi2[group] = new
    on, off = rng.standard_gamma(1.0 + active), rng.standard_gamma(model.rho_b + count - active)
    state.scalars[RHO] = on / (on + off)
    # Escobar and West's auxiliary variable.
    on, off = rng.standard_gamma(state.scalars[ALPHA] + 1.0), rng.standard_gamma(float(n_terms))
    rate, shape = model.rate - math.log(on / (on + off)), model.shape + count - 1.0
    extra = rng.random() * (shape + n_terms * rate) < shape
    state.scalars[ALPHA] = max(rng.standard_gamma(shape + extra) / rate, 1e-300)


@helper
def _draw_coefficients(
    model: Model,
    work: _Solved,
    count: int,
    sd: float,
    rng: np.random.Generator,
    beta: Array,
    residual: Array,
) -> None:
    """Draw from the factor that `_marginal` left, over rows by Bhattacharya's construction."""
    rows, columns, solution = len(residual), model.products.columns, work.solution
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
    copy(residual, model.y, rows)
    for at in range(count):
        add_multiple(residual, -beta[work.columns[at]], columns[work.columns[at]], rows)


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
    chances: Array,
) -> None:
    columns, square, rows = model.products.columns, model.products.square, len(residual)
    rho, alpha = state.scalars[RHO], state.scalars[ALPHA]
    weights, fits, signal = (
        np.empty(len(state.kappa)),
        np.empty(len(state.kappa)),
        np.empty(len(beta)),
    )
    for term in range(len(state.label)):
        first, end = space.starts[term], space.starts[term + 1]
        own, count = state.label[term], int(state.scalars[GROUPS])
        for column in range(first, end):
            signal[column] = dot(columns[column], residual, rows) + square[column] * beta[column]
        was_in = state.kappa[own] > 0.0
        flip(space, cursor, term)
        may_flip = model.movable and log_prior(space, cursor) > -math.inf

        # Candidates: the groups as they stand, a new one at zero, and fresh non-zero ones.
        for group in range(count):
            weights[group] = state.members[group] - (group == own)
        weights[count], state.kappa[count], state.chi2[count] = alpha * (1.0 - rho), 0.0, 1.0
        options = count + 1 + _FRESH
        for group in range(count + 1, options):
            weights[group] = alpha * rho / _FRESH
            state.kappa[group], state.chi2[group] = _fresh(rng)
        if state.members[own] == 1 and was_in:
            state.kappa[count + 1], state.chi2[count + 1] = state.kappa[own], state.chi2[own]
        best = -math.inf
        for group in range(options):
            kappa, fits[group] = state.kappa[group], 0.0
            if weights[group] == 0.0 or not (may_flip or (kappa > 0.0) == was_in):
                fits[group] = -math.inf
            else:
                # Measured from an unshrunk fit, as near an exact one its huge gain would drown
                # the differences between groups.
                for column in range(first, end):
                    swell = 1.0 + kappa * square[column]
                    gain = signal[column] ** 2 / (s2 * square[column]) if square[column] else 0.0
                    fits[group] -= 0.5 * (gain / swell + (math.log(swell) if kappa else 0.0))
            best = max(best, fits[group])
        total = inside = 0.0
        for group in range(options):
            weights[group] *= math.exp(fits[group] - best)
            total += weights[group]
            inside += weights[group] * (state.kappa[group] > 0.0)
        chances[term] += inside / total / model.sweeps
        left, chosen = rng.random() * total, own
        for group in range(options):
            if weights[group] > 0.0 and left >= 0.0:
                left, chosen = left - weights[group], group

        kappa = state.kappa[chosen]
        _relabel(state, term, chosen if chosen < count else _open(state, kappa, state.chi2[chosen]))
        _close_if_empty(state, own)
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
    models: Array,
    chances: Array,
    groups: Array,
    coefficients: Array,
    variances: Array,
) -> None:
    width, rows, n_terms = len(model.target), len(model.y), len(state.label)
    most = min(width, rows)
    work = _Solved(
        np.empty((most, most)),
        np.empty(rows),
        np.empty(width, np.int64),
        np.empty(width),
        np.empty(most),
        np.empty(rows),
    )
    kappas, residual = np.zeros(n_terms), np.empty(rows)
    for iteration in range(len(models)):
        _kappas(state, kappas)
        value = _marginal(model, space, kappas, work)[0]
        for step in range(10 + model.trades if n_terms else 0):
            _assign(state, trial)
            ratio, new = _propose(model, trial, step, rng), value
            if _kappas(trial, kappas):
                allowed = _admits(model, space, cursor, kappas)
                new = _marginal(model, space, kappas, work)[0] if allowed else -math.inf
            if accepts(rng, new - value + ratio):
                _assign(trial, state)
                value = new
            elif _kappas(state, kappas):
                _admits(model, space, cursor, kappas)
        value, left, count = _marginal(model, space, kappas, work)
        s2, beta = left / (2.0 * rng.standard_gamma(0.5 * model.m)), coefficients[iteration]
        if value > -math.inf:
            _draw_coefficients(model, work, count, math.sqrt(s2), rng, beta, residual)
        else:  # Rounding defeated the factor; a sweep from zero brings the variances down.
            fill(beta, 0.0)
            copy(residual, model.y, rows)
        fill(chances[iteration], 0.0)
        for _ in range(model.sweeps if n_terms else 0):
            _sweep(model, space, state, cursor, s2, beta, residual, rng, chances[iteration])
            _draw_hyperparameters(model, state, rng)
        variances[iteration] = s2
        copy(models[iteration], cursor.model, len(cursor.model))
        copy(groups[iteration], state.label, n_terms)
