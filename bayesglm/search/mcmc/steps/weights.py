"""A model's unnormalised posterior weight: from a full fit, or on the least-squares surrogate."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._compile import Array, Bound, by_reference, inline, loop, routine
from ....fitting.batch import call_fit
from ....fitting.statistics import (
    FAILED,
    LOG_G_MEAN,
    LOG_G_SD,
    N_STATISTICS,
    RANK,
    SIGNAL,
    STATUS,
    TABLE_RANK,
    Given,
    signal_and_loglik,
)
from ....numerics.lists import MEMBER, NONE
from ....numerics.ridge import Cholesky, Products, append, copy_rows, new_cholesky, rank_of
from ....numerics.vector import dot
from ....priors._base import LOG_G_INTEGRAL
from ....priors._table import Pieces, curves, locate
from ....scoring.scorer import BaseModelScore, Scorer, log_ratio
from ....space.rules import COLUMNS, SIZE, Space, log_prior
from ..proposals.moves import Moves, Walker, move_to, toggle, update_cholesky

EVALUATED, FAILURES = range(2)
RIDGE = 1e-9  # Far above the rounding of cross-products, and far below any real pivot.
_LEAST_RSS = 1e-13  # As a share of the total sum of squares. Subtraction cannot resolve less.
_SETTLED = 0.1  # A term whose `Moves.leave` is below this seldom leaves the model.


class KnownFits(NamedTuple):
    """Models whose Bayes factors are known to a group of chains, in order of their keys."""

    keys: Array  # (models,)
    models: Array  # (models, any) Padded lists of terms.
    log_bf: Array  # (models,)
    cumulative: Array  # (models,) Cumulative sums of their normalised weights.


class Target(NamedTuple):
    """The posterior over models: their prior, and what gives a Bayes factor from a full fit."""

    space: Space
    known: KnownFits
    fit: Bound
    fit_at_g: Bound  # Or NEVER.
    given: Given
    base: BaseModelScore
    pieces: Pieces
    gap: Array


class Surrogate(NamedTuple):
    products: Products
    ridge: Array  # (columns,) RIDGE, which keeps the surrogate continuous for an aliased model.
    target: Array  # (columns,) Each column's inner product with the response.
    offsets: Array  # (terms,) or empty. Each term's correction to the surrogate's log weight.
    tss: float
    m: float
    capacity: int  # The most columns that a model on the surrogate may have.


class Memory(NamedTuple):
    """One chain's cache of Bayes factors, indexed by the key's low bits, and its counters."""

    keys: Array  # (slots,), a power of two.
    log_bf: Array  # (slots,)
    log_g: Array  # (slots, 2) Its posterior mean and sd. See `auxiliary_g`.
    counts: Array  # EVALUATED, FAILURES, and the counters of `metropolis`.


class Workspace(NamedTuple):
    chol: Cholesky
    spare: Cholesky
    saved: Array  # (terms,) The terms of the model at the start of a step.
    fit: tuple[Array, Array, Array, Array]  # Columns, statistics, and an empty square and vector.
    modes: Array  # (2, any, 2) The `start` and `found` of FIT_AT_G, in either order.


def new_workspace(scorer: Scorer, surrogate: Surrogate) -> Workspace:
    space, capacity = scorer.space, surrogate.capacity
    columns = np.empty(space.starts[-1], np.int64)
    fit = columns, np.zeros(N_STATISTICS), np.empty((0, 0)), np.empty(0)
    saved = np.empty(len(space.parents_needed), MEMBER)
    modes = np.empty((2, scorer.layout.n_base + capacity + 1, 2))
    return Workspace(new_cholesky(capacity), new_cholesky(capacity), saved, fit, modes)


@inline
def search_sorted(values: Array, wanted: float) -> int:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < wanted else (low, middle)
    return low


@inline
def place_of(keys: Array, key: int) -> int:
    at = search_sorted(keys, key)
    return at if len(keys) and keys[at] == key else -1


@inline
def list_columns(starts: Array, walker: Walker, columns: Array) -> int:
    """List the model's columns, sorted so that a fit does not depend on the order of entry."""
    count = 0
    for term in walker.members[: walker.cursor.totals[SIZE]]:
        first, width, at = starts[term], starts[term + 1] - starts[term], count
        while at and columns[at - 1] > first:
            columns[at - 1 + width], at = columns[at - 1], at - 1
        for j in range(width):
            columns[at + j] = first + j
        count += width
    return count


@routine
def slot_of(target: Target, walker: Walker, memory: Memory, work: Workspace) -> int:
    """Give the model's place in the chain's cache, fitting it if it is not there."""
    space, key = target.space, walker.key[0]
    slot = key & (len(memory.keys) - 1)
    if memory.keys[slot] != key:
        columns, stats, no_square, no_vector = work.fit
        used, log_bf = columns[: list_columns(space.starts, walker, columns)], -math.inf
        call_fit(target.fit, (used, target.given, stats, no_square, no_vector, no_vector))
        if stats[STATUS] == FAILED:
            memory.counts[FAILURES] += 1
        elif stats[RANK] <= space.max_rank:
            panel, place = locate(target.pieces, int(stats[TABLE_RANK]), stats[SIGNAL], target.gap)
            log_bf = (
                log_ratio(target.base, stats) + curves(target.pieces, panel, place)[LOG_G_INTEGRAL]
            )
        memory.keys[slot], memory.log_bf[slot] = key, log_bf
        memory.log_g[slot, 0], memory.log_g[slot, 1] = stats[LOG_G_MEAN], stats[LOG_G_SD]
    return slot


@inline
def log_bf_of(target: Target, walker: Walker, memory: Memory, work: Workspace) -> float:
    """Return the log Bayes factor from the known models, the chain's cache, or a new fit."""
    memory.counts[EVALUATED] += 1
    at = place_of(target.known.keys, walker.key[0])
    if at >= 0:
        return target.known.log_bf[at]
    return memory.log_bf[slot_of(target, walker, memory, work)]


@inline
def _surrogate_log_bf(
    target: Target, surrogate: Surrogate, walker: Walker, chol: Cholesky, first: int, size: int
) -> float:
    """Return the surrogate's log Bayes factor. The rows of `chol` from `first` on are new."""
    explained, tss = dot(chol.theta, chol.theta, size), surrogate.tss
    rss = max(tss - explained, _LEAST_RSS * tss)
    signal, loglik = signal_and_loglik(explained, rss, surrogate.m)
    for at in range(walker.cursor.totals[SIZE] if len(surrogate.offsets) else 0):
        loglik += surrogate.offsets[walker.members[at]]
    rank = min(rank_of(chol, first, size, RIDGE), target.space.max_rank)
    panel, place = locate(target.pieces, rank, signal, target.gap)
    return loglik + curves(target.pieces, panel, place)[LOG_G_INTEGRAL]


@routine
def begin_surrogate(
    target: Target, surrogate: Surrogate, moves: Moves, walker: Walker, work: Workspace
) -> tuple[float, int]:
    """Factorise the model afresh. Return its surrogate log weight, and its number of columns."""
    space, chol, size = target.space, work.chol, 0
    for last in range(2):  # Uncertain terms go last, where removing them is cheap.
        for term in walker.members[: walker.cursor.totals[SIZE]]:
            if (moves.leave[term] > _SETTLED) == last:
                for column in range(space.starts[term], space.starts[term + 1]):
                    append(chol, size, surrogate.products, column, RIDGE, surrogate.target[column])
                    size += 1
    value = _surrogate_log_bf(target, surrogate, walker, chol, 0, size)
    return value + log_prior(space, walker.cursor), size


@inline
def surrogate_flips(
    target: Target, surrogate: Surrogate, walker: Walker, count: int, work: Workspace, size: int
) -> tuple[float, int, int]:
    """Return the surrogate's log weight after some flips, then the results of `update_cholesky`."""
    space, chol, spare = target.space, work.chol, work.spare
    prior = log_prior(space, walker.cursor)
    if prior == -math.inf or walker.cursor.totals[COLUMNS] > surrogate.capacity:
        return -math.inf, size, size
    products, ridge, xy = surrogate.products, surrogate.ridge, surrogate.target
    size, touched = update_cholesky(space, walker, count, products, ridge, xy, chol, spare, size)
    log_bf = _surrogate_log_bf(target, surrogate, walker, chol, touched, size)
    return prior + log_bf, size, touched


@loop
def scan_surrogate(
    target: Target,
    surrogate: Surrogate,
    moves: Moves,
    walker: Walker,
    work: Workspace,
    models: Array,
    terms: Array,
    values: Array,
) -> None:
    """Fill `values` (models, terms) with the surrogate's log weight after flipping each term.

    The term NONE flips nothing. A model beyond the surrogate's capacity is skipped.
    """
    target, surrogate, moves = by_reference(target), by_reference(surrogate), by_reference(moves)
    walker, work = by_reference(walker), by_reference(work)
    space = target.space
    for i in range(len(models)):
        move_to(space, moves, walker, models[i])
        if walker.cursor.totals[COLUMNS] <= surrogate.capacity:
            _, size = begin_surrogate(target, surrogate, moves, walker, work)
            for at in range(len(terms)):
                walker.flipped[0], count = terms[at], int(terms[at] != NONE)
                toggle(space, moves, walker, count)
                value, _, touched = surrogate_flips(target, surrogate, walker, count, work, size)
                values[i, at] = value
                copy_rows(work.chol, work.spare, touched, size)
                toggle(space, moves, walker, count)
