"""Proposals that flip a few terms, shared by every Metropolis step over models.

Each but the swap picks its set of terms without looking at the current model, so it is its own
reverse and needs no correction. Which sets are worth trying is learnt from earlier draws.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, inline, routine
from ...numerics.bits import differing, has, unpack
from ...numerics.ridge import Cholesky, Products, append, remove
from ...numerics.vector import copy
from ...space.rules import SIZE, Cursor, Space, flip, new_cursor, parents_of, ragged

MAX_FLIPS = 8  # In one proposal. Larger sets are hardly ever accepted.
#: Where each kind of proposal ends on (0, 1). The rest flip one term.
_SWAP, _SET, _PAIR, _WITH_PARENTS, _WITH_CHILDREN = 0.2, 0.45, 0.5, 0.57, 0.64
_PARENT_CHANCE, _MOST_CHILDREN = 0.6, 3
_NEVER = -37.0  # The log of the least uniform number that a generator gives.
_MAX_START = 64  # Terms in a chain's first model. Larger ones only lengthen the warm-up.
# Learning costs the square of the terms that it looks at, so it takes the most probable.
_MAX_ACTIVE, _ACTIVE_SHARE, _MAX_DRAWS = 200, 0.01, 2048
_PARTNERS = 4
#: The correlation from which terms are worth flipping together: of their columns, and in draws.
_ALIKE, _CO_MOVING = 0.3, 0.25


class Moves(NamedTuple):
    pick: Array  # Terms, each repeated in proportion to its weight.
    log_weight: Array  # (terms,)
    set_start: Array  # (sets + 1,) Where each begins in `set_terms`.
    set_terms: Array
    hashes: Array  # (terms,) A model's key is the XOR of its terms' hashes.


class Walker(NamedTuple):
    """A cursor that can also name its terms, and has a key."""

    cursor: Cursor
    members: Array  # (terms + MAX_FLIPS,), as are `place` and `flipped`.
    place: Array  # Of each term among the members.
    key: Array  # (1,)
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
    if kind < _SWAP:
        if size == 0 or has(walker.cursor.model, term):
            return 0, 0.0
        flipped[1] = walker.members[below(rng, size)]
        return 2, moves.log_weight[flipped[1]] - moves.log_weight[term]
    if kind < _SET and len(moves.set_terms):
        chosen = below(rng, len(moves.set_start) - 1)
        count = moves.set_start[chosen + 1] - moves.set_start[chosen]
        copy(flipped, moves.set_terms[moves.set_start[chosen] :], count)
        return count, 0.0
    if kind < _PAIR:
        return _also(flipped, 1, moves.pick[below(rng, len(moves.pick))]), 0.0
    count = 1
    if kind < _WITH_PARENTS:  # With some of its parents, which an interaction may need to enter.
        for at in range(space.parent_start[term], space.parent_start[term + 1]):
            if count < MAX_FLIPS and rng.random() < _PARENT_CHANCE:
                count = _also(flipped, count, space.parents[at])
    elif kind < _WITH_CHILDREN:  # With a few of its children, which hold a main effect in.
        first, children = space.child_start[term], space.child_start[term + 1]
        for _ in range(1 + below(rng, _MOST_CHILDREN) if children > first else 0):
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
    factor: Cholesky,
    spare: Cholesky,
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
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or (log_ratio > _NEVER and rng.random() < math.exp(log_ratio))


def walker_at(space: Space, moves: Moves, terms: Array, most_columns: int) -> Walker:
    """Start at those of `terms` that can enter, taken in order."""
    chosen: dict[int, None] = {}
    room = min(most_columns, space.max_columns)
    for term, width in zip(terms.tolist(), np.diff(space.starts)[terms].tolist(), strict=True):
        if width <= room and len(chosen) < space.max_terms:
            if sum(p in chosen for p in parents_of(space, term).tolist()) >= space.need[term]:
                chosen[term], room = None, room - width
    members, place, flipped = np.zeros((3, len(space.need) + MAX_FLIPS), np.int64)
    own = list(chosen)
    members[: len(own)], place[own] = own, range(len(own))
    key = np.bitwise_xor.reduce(moves.hashes[own], keepdims=True)
    return Walker(new_cursor(space, own), members, place, key, flipped)


def dispersed(space: Space, chain: int, chains: int, rng: np.random.Generator) -> Array:
    """Choose the terms from which a chain starts: none for the first, up to many for the last."""
    count, share = len(space.need), chain / (chains - 1)
    size = math.ceil(share * min(count, _MAX_START))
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
            if closeness[other] > _ALIKE:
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
        included = unpack(draws[:: 1 + len(draws) // _MAX_DRAWS], count)
        share = included.mean(axis=0)
        doubt = share * (1 - share) + 0.05 * share
        repeats += np.rint(count * doubt / max(doubt.sum(), 0.25)).astype(np.int64)
        active = np.argsort(-share, kind="stable")[
            : min(_MAX_ACTIVE, (share > _ACTIVE_SHARE).sum())
        ]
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
        for size in range(2, int((row[order] > _CO_MOVING).sum()) + 1):
            sets.add(tuple(sorted(terms[order[:size]].tolist())))
    return sorted(sets)
