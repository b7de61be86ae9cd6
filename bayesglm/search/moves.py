"""Proposals that flip a few terms, shared by every Metropolis step over models.

Each but the swap picks its set of terms without looking at the current model, so it is its own
reverse and needs no correction. Which sets are worth trying is learnt from earlier draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, loop, routine
from ..fitting.batch import unpack
from ..fitting.ridge import Factor, Products, append, remove
from ..fitting.vector import copy
from ..space import COLUMNS, SIZE, Cursor, Space, can_add, differing, flip, has, new_cursor, ragged

MAX_FLIPS = 8
_MAX_ACTIVE, _PARTNERS = 200, 4


class Moves(NamedTuple):
    pick: Array  # Terms, each repeated in proportion to its weight.
    log_weight: Array
    set_start: Array
    set_terms: Array
    hashes: Array  # A model's key is the XOR of its terms' hashes.


class Walker(NamedTuple):
    """A cursor that can also name its terms, and has a key."""

    cursor: Cursor
    members: Array
    place: Array  # Of each term among the members.
    key: Array  # One number.
    flipped: Array  # The last proposal.


@inline
def below(rng: np.random.Generator, count: int) -> int:
    return int(rng.random() * count)


@routine
def toggle(space: Space, moves: Moves, walker: Walker, count: int) -> None:
    """Flip the first `count` terms of `walker.flipped`. Doing so again undoes it."""
    for at in range(count):
        term, size = walker.flipped[at], walker.cursor.totals[SIZE]
        if has(walker.cursor.model, term):
            last = walker.members[size - 1]
            walker.members[walker.place[term]], walker.place[last] = last, walker.place[term]
        else:
            walker.members[size], walker.place[term] = term, size
        walker.key[0] ^= moves.hashes[term]
        flip(space, walker.cursor, term)


@inline
def move_to(space: Space, moves: Moves, walker: Walker, model: Array) -> None:
    toggle(space, moves, walker, differing(walker.cursor.model, model, walker.flipped))


@inline
def _also(flipped: Array, count: int, term: int) -> int:
    for at in range(count):
        if flipped[at] == term:
            return count
    flipped[count] = term
    return count + 1


@inline
def propose(
    space: Space, moves: Moves, walker: Walker, rng: np.random.Generator
) -> tuple[int, float]:
    """List some terms in `walker.flipped`. Return how many, and the log Hastings ratio."""
    kind, flipped, size = rng.random(), walker.flipped, walker.cursor.totals[SIZE]
    term = flipped[0] = moves.pick[below(rng, len(moves.pick))]
    if kind < 0.2:
        if size == 0 or has(walker.cursor.model, term):
            return 0, 0.0
        flipped[1] = walker.members[below(rng, size)]
        return 2, moves.log_weight[flipped[1]] - moves.log_weight[term]
    if kind < 0.45 and len(moves.set_terms):
        chosen = below(rng, len(moves.set_start) - 1)
        count = moves.set_start[chosen + 1] - moves.set_start[chosen]
        copy(flipped, moves.set_terms[moves.set_start[chosen] :], count)
        return count, 0.0
    if kind < 0.5:
        return _also(flipped, 1, moves.pick[below(rng, len(moves.pick))]), 0.0
    count = 1
    if kind < 0.57:  # With some of its parents, which an interaction may need to enter.
        for at in range(space.parent_start[term], space.parent_start[term + 1]):
            if count < MAX_FLIPS and rng.random() < 0.6:
                count = _also(flipped, count, space.parents[at])
    elif kind < 0.64:  # With a few of its children, which hold a main effect in.
        first, children = space.child_start[term], space.child_start[term + 1]
        for _ in range(1 + below(rng, 3) if children > first else 0):
            count = _also(flipped, count, space.children[first + below(rng, children - first)])
    return count, 0.0


@routine
def follow(
    space: Space,
    walker: Walker,
    count: int,
    products: Products,
    ridge: Array,
    target: Array,
    factor: Factor,
    spare: Factor,
    size: int,
) -> tuple[int, bool]:
    """Bring a factor up to date with the terms just toggled, without losing the old one.

    Return the new size, and whether the result is in `spare` rather than in `factor`.
    """
    moved = False
    for at in range(count):
        term = walker.flipped[at]
        if not has(walker.cursor.model, term):
            for column in range(space.starts[term], space.starts[term + 1]):
                if moved:
                    remove(spare, size, column, spare)
                else:
                    remove(factor, size, column, spare)
                size, moved = size - 1, True
    for at in range(count):
        term = walker.flipped[at]
        if has(walker.cursor.model, term):
            for column in range(space.starts[term], space.starts[term + 1]):
                if moved:
                    append(spare, size, products, column, ridge[column], target[column])
                else:
                    append(factor, size, products, column, ridge[column], target[column])
                size += 1
    return size, moved


@inline
def adopt(factor: Factor, spare: Factor, size: int) -> None:
    for i in range(size):
        copy(factor.L[i], spare.L[i], i + 1)
        factor.inverse[i], factor.theta[i] = spare.inverse[i], spare.theta[i]
        factor.columns[i] = spare.columns[i]


@inline
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or (log_ratio > -37.0 and rng.random() < math.exp(log_ratio))


@loop
def _enter(space: Space, moves: Moves, walker: Walker, terms: Array, most_columns: int) -> None:
    for term in terms:
        fits = (
            walker.cursor.totals[COLUMNS] + space.starts[term + 1] - space.starts[term]
            <= most_columns
        )
        if fits and can_add(space, walker.cursor, term):
            walker.flipped[0] = term
            toggle(space, moves, walker, 1)


def walker_at(space: Space, moves: Moves, terms: Array, most_columns: int) -> Walker:
    """Start at those of `terms` that can enter, taken in order."""
    count = len(space.need)
    members, place, flipped = np.zeros((3, count + MAX_FLIPS), np.int64)
    walker = Walker(new_cursor(space), members, place, np.zeros(1, np.int64), flipped)
    _enter(space, moves, walker, np.ascontiguousarray(terms, dtype=np.int64), most_columns)
    return walker


def dispersed(space: Space, chain: int, chains: int, rng: np.random.Generator) -> Array:
    """Choose the terms from which a chain starts: none for the first, up to many for the last."""
    count, share = len(space.need), chain / (chains - 1)
    size = math.ceil(share * min(count, 64))
    chosen = rng.permutation(count)[: count if len(space.parents) and share == 1 else size]
    # Parents first, and otherwise in random order, so that a limit on size favours no term.
    return chosen[np.argsort(space.level[chosen], kind="stable")]


def partners(columns: Array, starts: Array, terms: Array) -> list[tuple[int, ...]]:
    """Pair each of `terms` with the terms whose columns are most correlated with its own."""
    length = np.sqrt(np.einsum("ij,ij->i", columns, columns)).clip(1e-12)[: starts[-1]]
    pairs = set()
    for term in terms.tolist():
        own = slice(starts[term], min(starts[term + 1], starts[term] + 8))
        cosines = np.einsum("ij,kj->ik", columns[: starts[-1]], columns[own]) / length[own]
        closeness = np.maximum.reduceat(np.abs(cosines).max(axis=1) / length, starts[:-1])
        closeness[term] = 0
        for other in np.argsort(-closeness, kind="stable")[:_PARTNERS].tolist():
            if closeness[other] > 0.3:
                pairs.add((min(term, other), max(term, other)))
    return sorted(pairs)


def learn_moves(space: Space, columns: Array, draws: Array | None = None) -> Moves:
    """Favour the terms that were uncertain in `draws`, and the sets that moved together."""
    count = len(space.need)
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64)
    repeats, sets = np.ones(count, np.int64), []
    if draws is None:
        active = np.arange(count if count <= _MAX_ACTIVE else 0)
    else:
        included = unpack(draws[:: 1 + len(draws) // 2048], count)
        share = included.mean(axis=0)
        doubt = share * (1 - share) + 0.05 * share
        repeats += np.rint(count * doubt / max(doubt.sum(), 0.25)).astype(np.int64)
        active = np.argsort(-share, kind="stable")[: min(_MAX_ACTIVE, (share > 0.01).sum())]
        sets = _co_moving(included[:, active], active)
    sets += partners(columns, space.starts, active)
    return Moves(np.repeat(np.arange(count), repeats), np.log(repeats), *ragged(sets), hashes)


def _co_moving(included: Array, terms: Array) -> list[tuple[int, ...]]:
    """Find groups of terms whose indicators are correlated, as when one block replaces another."""
    # Sums of zeros and ones are exact, so these choices cannot depend on the BLAS.
    ones = included.astype(float)
    totals = ones.sum(axis=0)
    covariance = len(ones) * (ones.T @ ones) - np.outer(totals, totals)
    spread = np.sqrt(np.diag(covariance)).clip(1)
    strength, sets = np.abs(covariance) / np.outer(spread, spread), set()
    for row in strength:
        order = np.argsort(-row, kind="stable")[:MAX_FLIPS]
        for size in range(2, int((row[order] > 0.25).sum()) + 1):
            sets.add(tuple(sorted(terms[order[:size]].tolist())))
    return sorted(sets)
