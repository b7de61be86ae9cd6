"""The two ways to weigh the model at which a walker stands: by its real fit, and on the screen."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, inline, loop, routine
from ...fitting.batch import call_fit
from ...fitting.statistics import (
    FAILED,
    N_STATISTICS,
    RANK,
    SIGNAL,
    STATUS,
    TABLE_RANK,
    Given,
    signal_and_loglik,
)
from ...numerics.lists import MEMBER, NONE
from ...numerics.ridge import Cholesky, Products, append, copy_rows, new_cholesky, rank_of
from ...numerics.vector import dot
from ...priors._base import LOG_FACTOR
from ...priors._table import Pieces, curves, locate
from ...scoring.scorer import BaseModelScore, log_ratio
from ...space.rules import COLUMNS, SIZE, Space, log_prior
from .moves import Moves, Walker, follow, move_to, toggle

EVALUATED, FAILURES = range(2)
RIDGE = 1e-9  # Far above the rounding of cross-products, and far below any real pivot.
_LEAST_RSS = 1e-13  # Of the total. The screen's subtraction cannot resolve less.
_SETTLED = 0.1  # A term with less chance than this of being put up for removal seldom leaves.


class KnownFits(NamedTuple):
    """Models whose Bayes factors are known to a group's chains, in order of their keys."""

    keys: Array  # (models,)
    models: Array  # (models, any) As lists.
    log_bf: Array  # (models,)
    cumulative: Array  # (models,) Of their shares of the posterior.


class Target(NamedTuple):
    """How to find a model's real Bayes factor."""

    catalogue: KnownFits
    fit: Bound
    given: Given
    base: BaseModelScore
    pieces: Pieces
    gap: Array


class Screen(NamedTuple):
    products: Products
    ridge: Array  # (columns,) RIDGE, which keeps the screen a smooth function of an aliased model.
    target: Array  # (columns,) Each one's product with the response.
    offsets: Array  # (terms,) or empty. What each adds, to make up for the screen's errors.
    tss: float
    m: float
    capacity: int  # The most columns that it follows.


class Memory(NamedTuple):
    """A chain's own record of fits, indexed by the low bits of the key, and its counters."""

    keys: Array  # (slots,), a power of two.
    log_bf: Array  # (slots,)
    counts: Array  # EVALUATED, FAILURES, and any that its owner keeps.


class Workspace(NamedTuple):
    factor: Cholesky
    spare: Cholesky
    departed: Array  # (terms,) Those of the model from which a step set out.
    fit: tuple[Array, Array, Array, Array]  # Columns, statistics, and an empty square and vector.


def room_for(space: Space, screen: Screen) -> Workspace:
    columns = np.empty(space.starts[-1], np.int64)
    fit = columns, np.empty(N_STATISTICS), np.empty((0, 0)), np.empty(0)
    departed = np.empty(len(space.need), MEMBER)
    return Workspace(new_cholesky(screen.capacity), new_cholesky(screen.capacity), departed, fit)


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
def _list_columns(starts: Array, walker: Walker, columns: Array) -> int:
    """List them in order, so that a fit does not depend on how the walker came by its terms."""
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
def log_bf_of(
    target: Target, space: Space, walker: Walker, memory: Memory, room: Workspace
) -> float:
    """Give the log Bayes factor from the catalogue, from memory, or from a fit."""
    key = walker.key[0]
    memory.counts[EVALUATED] += 1
    at, slot = place_of(target.catalogue.keys, key), key & (len(memory.keys) - 1)
    if at >= 0:
        return target.catalogue.log_bf[at]
    if memory.keys[slot] != key:
        columns, stats, no_square, no_vector = room.fit
        own, log_bf = columns[: _list_columns(space.starts, walker, columns)], -math.inf
        call_fit(target.fit, (own, target.given, stats, no_square, no_vector, no_vector))
        if stats[STATUS] == FAILED:
            memory.counts[FAILURES] += 1
        elif stats[RANK] <= space.max_rank:
            panel, place = locate(target.pieces, int(stats[TABLE_RANK]), stats[SIGNAL], target.gap)
            log_bf = log_ratio(target.base, stats) + curves(target.pieces, panel, place)[LOG_FACTOR]
        memory.keys[slot], memory.log_bf[slot] = key, log_bf
    return memory.log_bf[slot]


@inline
def _screened(
    target: Target,
    screen: Screen,
    most: int,
    walker: Walker,
    factor: Cholesky,
    first: int,
    size: int,
) -> float:
    """Give the screen's log Bayes factor. `most` caps the rank. Rows from `first` are new."""
    explained, tss = dot(factor.theta, factor.theta, size), screen.tss
    signal, loglik = signal_and_loglik(explained, max(tss - explained, _LEAST_RSS * tss), screen.m)
    for at in range(walker.cursor.totals[SIZE] if len(screen.offsets) else 0):
        loglik += screen.offsets[walker.members[at]]
    rank = min(rank_of(factor, first, size, RIDGE), most)
    panel, place = locate(target.pieces, rank, signal, target.gap)
    return loglik + curves(target.pieces, panel, place)[LOG_FACTOR]


@routine
def begin_screen(
    target: Target, screen: Screen, space: Space, moves: Moves, walker: Walker, room: Workspace
) -> tuple[float, int]:
    """Factor the walker's model afresh. Give its log weight on the screen, and its columns."""
    factor, size = room.factor, 0
    for last in range(2):  # Doubtful terms go last, where removing them is cheap.
        for term in walker.members[: walker.cursor.totals[SIZE]]:
            if (moves.leave[term] > _SETTLED) == last:
                for column in range(space.starts[term], space.starts[term + 1]):
                    append(factor, size, screen.products, column, RIDGE, screen.target[column])
                    size += 1
    value = _screened(target, screen, space.max_rank, walker, factor, 0, size)
    return value + log_prior(space, walker.cursor), size


@inline
def screen_flips(
    target: Target,
    screen: Screen,
    space: Space,
    walker: Walker,
    count: int,
    room: Workspace,
    size: int,
) -> tuple[float, int, int]:
    """Give the log weight on the screen after some flips, and then what `follow` gives."""
    prior, factor = log_prior(space, walker.cursor), room.factor
    if prior == -math.inf or walker.cursor.totals[COLUMNS] > screen.capacity:
        return -math.inf, size, size
    size, touched = follow(
        space, walker, count, screen.products, screen.ridge, screen.target, factor, room.spare, size
    )
    return (
        prior + _screened(target, screen, space.max_rank, walker, factor, touched, size),
        size,
        touched,
    )


@loop
def scan_screen(
    target: Target,
    screen: Screen,
    space: Space,
    moves: Moves,
    walker: Walker,
    room: Workspace,
    models: Array,
    terms: Array,
    values: Array,
) -> None:
    """Weigh models on the screen, with each of `terms` flipped: `values` is (models, terms).

    The term NONE flips nothing. A model past the screen's capacity is skipped.
    """
    for i in range(len(models)):
        move_to(space, moves, walker, models[i])
        if walker.cursor.totals[COLUMNS] <= screen.capacity:
            _, size = begin_screen(target, screen, space, moves, walker, room)
            for at in range(len(terms)):
                walker.flipped[0], count = terms[at], int(terms[at] != NONE)
                toggle(space, moves, walker, count)
                values[i, at], _, touched = screen_flips(
                    target, screen, space, walker, count, room, size
                )
                copy_rows(room.factor, room.spare, touched, size)
                toggle(space, moves, walker, count)
