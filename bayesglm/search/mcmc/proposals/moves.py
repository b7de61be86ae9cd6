"""Proposals that flip a few terms in or out, shared by every Metropolis step over models.

A term with low posterior odds is proposed for entry in proportion to them, and one with high odds
is proposed for removal in proportion to their inverse. If terms were independent, every birth,
death and swap would then be accepted (Griffin, Latuszynski and Steel, "In Search of Lost Mixing
Time"). The other kinds of proposal handle dependent terms. `adaptation` estimates the odds, which
affect only the speed. The cost of a step does not grow with the number of candidate terms.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ...._compile import Array, inline, routine
from ....numerics.bits import has
from ....numerics.lists import NONE
from ....numerics.ridge import Cholesky, Products, append, copy_rows, remove, row_of
from ....numerics.vector import copy
from ....space.rules import (
    SIZE,
    Cursor,
    Space,
    flip,
    lists_of,
    new_cursor,
    parents_of,
    sizes_allowed,
)

MAX_FLIPS = 8  # In one proposal. Larger sets are hardly ever accepted.
#: The kinds of proposal. TRADE swaps a term for a correlated one. From SET on, each picks its terms
#: without looking at the model, so it is symmetric.
BIRTH, DEATH, SWAP, TRADE, SET, PAIR, WITH_PARENTS, WITH_CHILDREN = range(8)
_PARENT_PROB, _MOST_CHILDREN = 0.6, 3
_LOG_MIN_UNIFORM = -37.0  # The log of the smallest positive uniform that a generator gives.


class Moves(NamedTuple):
    kinds: Array  # Kinds, repeated in proportion to their probability (equal for BIRTH and DEATH).
    pick: Array  # Terms, repeated in the same way.
    leave: Array  # (terms,) The probability of proposing to remove a term, once it is picked.
    log_odds: Array  # (terms,) The log of a term's share of `pick`, over its `leave`.
    partner_start: Array  # (terms + 1,) Where each term's entries begin in `partners`.
    partners: Array  # Terms with correlated columns. The relation is symmetric.
    set_start: Array  # (sets + 1,) Where each begins in `set_terms`.
    set_terms: Array
    hashes: Array  # (terms,) A model's key is the XOR of its terms' hashes.


class Walker(NamedTuple):
    """A chain's current model: a cursor, a list of its terms, and a hash key."""

    cursor: Cursor
    members: Array  # (terms,) The model's terms, in the first `cursor.totals[SIZE]` entries.
    place: Array  # (terms,) Each included term's index in `members`.
    key: Array  # (1,)
    flipped: Array  # (MAX_FLIPS,) The last proposal.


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


@routine
def move_to(space: Space, moves: Moves, walker: Walker, model: Array) -> None:
    """Set the walker to `model`, a list of terms in any order, which may be padded."""
    size = walker.cursor.totals[SIZE]
    for at in range(size + len(model)):  # All the old terms leave, and then the new ones enter.
        walker.flipped[0] = walker.members[0] if at < size else model[at - size]
        toggle(space, moves, walker, int(walker.flipped[0] != NONE))


@inline
def _add_flip(flipped: Array, count: int, term: int) -> int:
    for at in range(count):
        if flipped[at] == term:
            return count
    flipped[count] = term
    return count + 1


@inline
def _degree(moves: Moves, term: int) -> int:
    return moves.partner_start[term + 1] - moves.partner_start[term]


@inline
def _partner(moves: Moves, term: int, rng: np.random.Generator) -> int:
    return moves.partners[moves.partner_start[term] + below(rng, _degree(moves, term))]


@inline
def _thinned(space: Space, flipped: Array, count: int, rng: np.random.Generator) -> int:
    """Return `count`, or at random 0: terms with many columns are costly, so are proposed less."""
    columns = 0
    for term in flipped[:count]:
        columns += space.starts[term + 1] - space.starts[term]
    return count if columns == count or rng.random() * columns * columns < count * count else 0


@inline
def _propose_symmetric(
    space: Space, moves: Moves, kind: int, flipped: Array, rng: np.random.Generator
) -> int:
    if kind == SET:
        chosen = below(rng, len(moves.set_start) - 1)
        count = moves.set_start[chosen + 1] - moves.set_start[chosen]
        copy(flipped, moves.set_terms[moves.set_start[chosen] :], count)
        return _thinned(space, flipped, count, rng)
    term = flipped[0] = moves.pick[below(rng, len(moves.pick))]
    if rng.random() > moves.leave[term]:
        return 0
    count = 1
    if kind == PAIR:
        if _degree(moves, term) and rng.random() < 0.5:
            return _add_flip(flipped, 1, _partner(moves, term, rng))
        return _add_flip(flipped, 1, moves.pick[below(rng, len(moves.pick))])
    if kind == WITH_PARENTS:  # Some parents, which an interaction may need in order to enter.
        for at in range(space.parent_start[term], space.parent_start[term + 1]):
            if count < MAX_FLIPS and rng.random() < _PARENT_PROB:
                count = _add_flip(flipped, count, space.parents[at])
    else:  # A few children, which prevent a main effect from leaving.
        first, children = space.child_start[term], space.child_start[term + 1]
        for _ in range(1 + below(rng, _MOST_CHILDREN) if children > first else 0):
            count = _add_flip(flipped, count, space.children[first + below(rng, children - first)])
    return count


@inline
def draw_kind(moves: Moves, rng: np.random.Generator) -> int:
    return moves.kinds[below(rng, len(moves.kinds))]


@inline
def propose(
    space: Space, moves: Moves, walker: Walker, kind: int, rng: np.random.Generator
) -> tuple[int, float]:
    """List some terms in `walker.flipped`. Return how many, and the log Hastings ratio."""
    flipped, model, size = walker.flipped, walker.cursor.model, walker.cursor.totals[SIZE]
    if kind >= SET:
        return _propose_symmetric(space, moves, kind, flipped, rng), 0.0
    if kind == BIRTH:
        new = flipped[0] = moves.pick[below(rng, len(moves.pick))]
        return int(not has(model, new)), -moves.log_odds[new] - math.log(size + 1)
    if size == 0:
        return 0, 0.0
    old = flipped[0] = walker.members[below(rng, size)]
    if kind == TRADE:
        if not _degree(moves, old):
            return 0, 0.0
        new = flipped[1] = _partner(moves, old, rng)
        count = _thinned(space, flipped, 2 * (not has(model, new)), rng)
        return count, math.log(_degree(moves, old) / _degree(moves, new))
    if rng.random() > moves.leave[old]:
        return 0, 0.0
    if kind == DEATH:
        return 1, moves.log_odds[old] + math.log(size)
    new = flipped[1] = moves.pick[below(rng, len(moves.pick))]
    return 2 * (not has(model, new)), moves.log_odds[old] - moves.log_odds[new]


@inline
def update_cholesky(
    space: Space,
    walker: Walker,
    count: int,
    products: Products,
    ridge: Array,
    target: Array,
    chol: Cholesky,
    spare: Cholesky,
    size: int,
) -> tuple[int, int]:
    """Update the Cholesky factor for the terms just toggled.

    Return the new size, and the first row that changed. From there on, `spare` has the old rows.
    """
    touched = size
    for at in range(count):
        term = walker.flipped[at]
        if not has(walker.cursor.model, term):
            touched = min(touched, row_of(chol, space.starts[term]))
    copy_rows(spare, chol, touched, size)
    for at in range(count):
        term = walker.flipped[at]
        if not has(walker.cursor.model, term):
            for column in range(space.starts[term + 1] - 1, space.starts[term] - 1, -1):
                remove(chol, size, column)
                size -= 1
    for at in range(count):
        term = walker.flipped[at]
        if has(walker.cursor.model, term):
            for column in range(space.starts[term], space.starts[term + 1]):
                append(chol, size, products, column, ridge[column], target[column])
                size += 1
    return size, touched


@inline
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or (log_ratio > _LOG_MIN_UNIFORM and rng.random() < math.exp(log_ratio))


def walker_at(space: Space, moves: Moves, terms: Array, most_columns: int) -> Walker:
    """Start at those of `terms` that can enter, taken in order, and any that the prior forces."""
    chosen, in_list = dict[int, None](), space.taken.copy()
    capacity, widths = min(most_columns, space.max_columns), np.diff(space.starts)
    (least, most), by_depth = sizes_allowed(space)[[0, -1]], Counter[int]()
    for term, width in zip(terms.tolist(), widths[terms].tolist(), strict=True):
        may_add = len(chosen) < space.max_terms and by_depth[space.depth[term]] < most
        may_add &= not in_list[lists := lists_of(space, term)].any()
        if width <= capacity and may_add and term not in chosen:
            if (
                sum(p in chosen for p in parents_of(space, term).tolist())
                >= space.parents_needed[term]
            ):
                chosen[term], capacity = None, capacity - width
                by_depth[space.depth[term]] += 1
                in_list[lists] = 1
    if len(chosen) < least:  # The narrowest are sure to fit, and none has parents.
        is_given = np.isin(np.arange(len(widths)), terms)
        chosen = dict.fromkeys(np.lexsort((~is_given, widths))[:least].tolist())
    (members, place), start = np.zeros((2, len(space.parents_needed)), np.int64), list(chosen)
    members[: len(start)], place[start] = start, range(len(start))
    key = np.bitwise_xor.reduce(moves.hashes[start], keepdims=True)
    return Walker(new_cursor(space, start), members, place, key, np.zeros(MAX_FLIPS, np.int64))
