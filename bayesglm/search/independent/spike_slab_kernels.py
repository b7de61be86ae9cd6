"""One chain for Geweke's spike and slab, integrating out whatever is not truncated.

Geweke's sampler draws one coefficient at a time, and mixes slowly under collinearity. Here, given
the error variance, an iteration makes:

1. Metropolis moves on the model with every coefficient integrated out as if unbounded. A move
   then draws the coefficients together, and is accepted only if they respect their bounds.
2. Geweke's Gibbs sweep, with the unbounded coefficients integrated out. It handles active bounds,
   and gives the conditional probabilities from which model probabilities are estimated.

The intercept is always integrated out, which adds one coordinate to each centred column.
Columns are numbered with the free ones first, then those always included, then the response.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, helper, inline, kernel, routine
from ...numerics.bits import has
from ...numerics.linalg import backward
from ...numerics.normal import draw_between, log_mass
from ...numerics.ridge import Cholesky, Products, append, copy_rows, product, remove
from ...numerics.vector import add_multiple, copy, dot
from ...space.rules import Space, log_prior
from ..mcmc.proposals.moves import (
    Moves,
    Walker,
    accepts,
    draw_kind,
    propose,
    toggle,
    update_cholesky,
)


class Slab(NamedTuple):
    """The prior of each standardised column, as (columns,), and the rest of the model."""

    sd: Array
    mean: Array
    lower: Array
    upper: Array
    bounded: Array
    log_mass: Array
    term: Array  # Each column's free term, or -1.
    centres: Array  # (columns + 1,) The weighted means of the columns and of the response.
    total_weight: float
    intercept_variance: float
    prior_ss: float
    dof: float
    moves: int  # Metropolis moves in an iteration; 0 holds the model fixed.


class Record(NamedTuple):
    """Each has a row for each iteration."""

    before: Array  # (bytes,) The model before the sweep,
    models: Array  # and after it.
    probs: Array  # (terms,) Each one's conditional probability in the sweep.
    coefficients: Array  # (1 + columns,)
    variances: Array


class _Given(NamedTuple):
    """What depends on the error variance."""

    variance: float
    products: Products
    ridge: Array
    target: Array


@inline
def _evidence(slab: Slab, given: _Given, chol: Cholesky, row: int, theta: float) -> float:
    """Return one Cholesky row's contribution to the log marginal likelihood, ignoring bounds."""
    column = chol.columns[row]
    occam = math.log(math.sqrt(given.ridge[column]) * chol.inverse[row]) - slab.log_mass[column]
    return occam + 0.5 * (theta**2 / given.variance - (slab.mean[column] / slab.sd[column]) ** 2)


@routine
def _total_evidence(slab: Slab, given: _Given, chol: Cholesky, first: int, size: int) -> float:
    total = 0.0
    for row in range(first, size):
        total += _evidence(slab, given, chol, row, chol.theta[row])
    return total


@inline
def _active(slab: Slab, model: Array, column: int) -> bool:
    return slab.term[column] < 0 or has(model, slab.term[column])


@routine
def _append_given(
    slab: Slab, given: _Given, beta: Array, held: Array, chol: Cholesky, size: int, column: int
) -> None:
    """Append a column, with the fit of the bounded columns `held` taken out of the response."""
    target = given.target[column]
    for other in held:
        if beta[other] != 0.0:
            target -= beta[other] * product(given.products, column, other)
    append(chol, size, given.products, column, given.ridge[column], target)


@helper
def _draw(chol: Cholesky, size: int, sd: float, rng: np.random.Generator, out: Array) -> None:
    for row in range(size):
        out[row] = chol.theta[row] + sd * rng.standard_normal()
    backward(chol.L, out, size)


@helper
def _block_moves(
    slab: Slab,
    given: _Given,
    space: Space,
    moves: Moves,
    walker: Walker,
    beta: Array,
    chol: Cholesky,
    spare: Cholesky,
    rng: np.random.Generator,
) -> None:
    size, products, draw = 0, given.products, np.empty(len(beta))
    for column in range(len(beta)):
        if _active(slab, walker.cursor.model, column):
            append(chol, size, products, column, given.ridge[column], given.target[column])
            size += 1
    value = _total_evidence(slab, given, chol, 0, size) + log_prior(space, walker.cursor)
    for step in range(slab.moves + 1):
        # The last move keeps the model, and only redraws its coefficients.
        count, hastings = 0, 0.0
        if step < slab.moves:
            count, hastings = propose(space, moves, walker, draw_kind(moves, rng), rng)
        if count == 0 and step < slab.moves:
            continue
        toggle(space, moves, walker, count)
        new = log_prior(space, walker.cursor)
        if new > -math.inf:
            new_size, touched = update_cholesky(
                space, walker, count, products, given.ridge, given.target, chol, spare, size
            )
            new += _total_evidence(slab, given, chol, 0, new_size)
            if accepts(rng, new - value + hastings):
                _draw(chol, new_size, math.sqrt(given.variance), rng, draw)
                inside = True
                for row in range(new_size):
                    column = chol.columns[row]
                    inside &= slab.lower[column] <= draw[row] <= slab.upper[column]
                if inside:
                    for row in range(touched, size):
                        beta[spare.columns[row]] = 0.0
                    for row in range(new_size):
                        beta[chol.columns[row]] = draw[row]
                    value, size = new, new_size
                    continue
            copy_rows(chol, spare, touched, size)
        toggle(space, moves, walker, count)


@helper
def _sweep(
    slab: Slab,
    given: _Given,
    space: Space,
    moves: Moves,
    walker: Walker,
    beta: Array,
    chol: Cholesky,
    rng: np.random.Generator,
    probs: Array,
) -> int:
    """Update each term in turn, and leave in `chol` the unbounded columns that are in."""
    size, model, sd = 0, walker.cursor.model, math.sqrt(given.variance)
    held, n_held = np.empty(len(beta), np.int64), 0  # Bounded columns that are or were in.
    for column in range(len(beta)):
        if slab.bounded[column] and beta[column] != 0.0:
            held[n_held], n_held = column, n_held + 1
    for column in range(len(beta)):
        if _active(slab, model, column) and not slab.bounded[column]:
            _append_given(slab, given, beta, held[:n_held], chol, size, column)
            size += 1
    first = 0
    while first < len(beta):
        term, was_in = slab.term[first], _active(slab, model, first)
        end = space.starts[term + 1] if term >= 0 else first + 1
        odds = math.inf if was_in else -math.inf
        if term >= 0 and slab.moves:
            walker.flipped[0], before = term, log_prior(space, walker.cursor)
            toggle(space, moves, walker, 1)
            odds = (log_prior(space, walker.cursor) - before) * (-1.0 if was_in else 1.0)
            toggle(space, moves, walker, 1)
        centre = scale = 0.0
        undecided = abs(odds) < math.inf
        if slab.bounded[first] and odds > -math.inf:
            _append_given(slab, given, beta, held[:n_held], chol, size, first)
            pivot = chol.L[size, size]
            theta = chol.theta[size] + beta[first] * (pivot - given.ridge[first] / pivot)
            centre, scale = theta / pivot, sd / pivot
            low, high = (slab.lower[first] - centre) / scale, (slab.upper[first] - centre) / scale
            odds += _evidence(slab, given, chol, size, theta) + log_mass(low, high)
        elif undecided:
            for column in range(first, end if was_in else first):
                remove(chol, size, column)
                size -= 1
            for column in range(first, end):
                _append_given(slab, given, beta, held[:n_held], chol, size + column - first, column)
            odds += _total_evidence(slab, given, chol, size, size + end - first)
        prob = 1.0 / (1.0 + np.exp(-odds))
        is_in = rng.random() < prob if undecided else was_in
        if term >= 0:
            probs[term] = prob
        if is_in != was_in:
            toggle(space, moves, walker, 1)
        if slab.bounded[first] and (is_in or was_in):
            new = 0.0
            if is_in:
                new = draw_between(rng, centre, scale, slab.lower[first], slab.upper[first])
            add_multiple(chol.theta, beta[first] - new, chol.L[size], size)
            if beta[first] == 0.0 and new != 0.0:
                held[n_held], n_held = first, n_held + 1
            beta[first] = new
        elif undecided and is_in:
            size += end - first
        first = end
    return size


@kernel
def advance_chain(
    slab: Slab,
    shared: Products,
    space: Space,
    moves: Moves,
    walker: Walker,
    beta: Array,
    variance: Array,
    rng: np.random.Generator,
    chols: tuple[Cholesky, Cholesky],
    record: Record,
) -> None:
    """`beta` is (columns,) and `variance` (1,). `chols` must hold any model and one more column."""
    before, models, probs, coefficients, variances = record
    width, columns = len(beta), shared.columns
    chol, spare = chols
    products = Products(columns, shared.gram, shared.stored, shared.square, np.empty(width + 1))
    ridge, target, residual = np.empty(width), np.empty(width), np.empty(columns.shape[1])
    draw = np.empty(width)
    for iteration in range(len(models)):
        s2 = variance[0]
        tail = 1.0 / math.sqrt(1.0 / slab.total_weight + slab.intercept_variance / s2)
        for column in range(width + 1):
            products.tail[column] = tail * slab.centres[column]
        for column in range(width):
            ridge[column] = s2 / slab.sd[column] ** 2
            target[column] = product(products, column, width) + ridge[column] * slab.mean[column]
        given = _Given(s2, products, ridge, target)
        _block_moves(slab, given, space, moves, walker, beta, chol, spare, rng)
        copy(before[iteration], walker.cursor.model, models.shape[1])
        size = _sweep(slab, given, space, moves, walker, beta, chol, rng, probs[iteration])
        copy(models[iteration], walker.cursor.model, models.shape[1])

        _draw(chol, size, math.sqrt(s2), rng, draw)
        for column in range(width):
            beta[column] *= slab.bounded[column]
        for row in range(size):
            beta[chol.columns[row]] = draw[row]
        copy(residual, columns[width], len(residual))
        for column in range(width):
            if beta[column] != 0.0:
                add_multiple(residual, -beta[column], columns[column], len(residual))
        gap = slab.centres[width] - dot(slab.centres, beta, width)
        precision = slab.total_weight / s2 + 1.0 / slab.intercept_variance
        intercept = gap * slab.total_weight / s2 / precision
        intercept += rng.standard_normal() / math.sqrt(precision)
        rss = dot(residual, residual, len(residual)) + slab.total_weight * (gap - intercept) ** 2
        variance[0] = variances[iteration] = (slab.prior_ss + rss) / rng.chisquare(slab.dof)
        coefficients[iteration, 0] = intercept
        copy(coefficients[iteration, 1:], beta, width)
