"""Proposals that flip a few terms, shared by every Metropolis step over models.

A term is offered in proportion to its odds where those are low, and put up for removal in
proportion to their inverse where they are high. If terms were independent, every birth, death and
swap would then be accepted, however many terms there are (as in Griffin, Latuszynski and Steel,
"In Search of Lost Mixing Time"). The other kinds reach what dependence hides. `learning` sets the
odds, which affect speed and never the answer. No step costs more as the terms grow.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..._compile import Array, inline, routine
from ...numerics.bits import has
from ...numerics.lists import NONE
from ...numerics.ridge import Cholesky, Products, append, copy_rows, remove, row_of
from ...numerics.vector import copy
from ...space.rules import SIZE, Cursor, Space, flip, new_cursor, parents_of, sizes_allowed

MAX_FLIPS = 8  # In one proposal. Larger sets are hardly ever accepted.
#: The kinds of proposal. A trade swaps a term for a partner. From SET on, each picks its terms
#: without looking at the model, so it is its own reverse.
BIRTH, DEATH, SWAP, TRADE, SET, PAIR, WITH_PARENTS, WITH_CHILDREN = range(8)
_PARENT_CHANCE, _MOST_CHILDREN = 0.6, 3
_NEVER = -37.0  # The log of the least uniform number that a generator gives.


class Moves(NamedTuple):
    kinds: Array  # Kinds, each repeated in proportion to its share. BIRTH and DEATH have the same.
    pick: Array  # Terms, likewise.
    leave: Array  # (terms,) The chance that a member, once picked, is put up for removal.
    log_odds: Array  # (terms,) The log of a term's share of `pick`, over its `leave`.
    partner_start: Array  # (terms + 1,) Where each term's begin in `partners`.
    partners: Array  # Terms with correlated columns. Each is among its partners' partners.
    set_start: Array  # (sets + 1,) Where each begins in `set_terms`.
    set_terms: Array
    hashes: Array  # (terms,) A model's key is the XOR of its terms' hashes.


class Walker(NamedTuple):
    """A cursor that can also name its terms, and has a key."""

    cursor: Cursor
    members: Array  # (terms,) The first SIZE count.
    place: Array  # (terms,) Of each member among them.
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
    """`model` lists terms in any order, and may be padded."""
    size = walker.cursor.totals[SIZE]
    for at in range(size + len(model)):  # All the old terms leave, and then the new ones enter.
        walker.flipped[0] = walker.members[0] if at < size else model[at - size]
        toggle(space, moves, walker, int(walker.flipped[0] != NONE))


@inline
def _also(flipped: Array, count: int, term: int) -> int:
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
    """Give `count`, or 0 by a chance that grows with the terms' columns, as their cost does."""
    columns = 0
    for term in flipped[:count]:
        columns += space.starts[term + 1] - space.starts[term]
    return count if columns == count or rng.random() * columns * columns < count * count else 0


@inline
def _propose_blindly(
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
            return _also(flipped, 1, _partner(moves, term, rng))
        return _also(flipped, 1, moves.pick[below(rng, len(moves.pick))])
    if kind == WITH_PARENTS:  # Some of them, which an interaction may need in order to enter.
        for at in range(space.parent_start[term], space.parent_start[term + 1]):
            if count < MAX_FLIPS and rng.random() < _PARENT_CHANCE:
                count = _also(flipped, count, space.parents[at])
    else:  # A few of its children, which hold a main effect in.
        first, children = space.child_start[term], space.child_start[term + 1]
        for _ in range(1 + below(rng, _MOST_CHILDREN) if children > first else 0):
            count = _also(flipped, count, space.children[first + below(rng, children - first)])
    return count


@inline
def propose(
    space: Space, moves: Moves, walker: Walker, rng: np.random.Generator
) -> tuple[int, float]:
    """List some terms in `walker.flipped`. Return how many, and the log Hastings ratio."""
    kind, flipped = moves.kinds[below(rng, len(moves.kinds))], walker.flipped
    model, size = walker.cursor.model, walker.cursor.totals[SIZE]
    if kind >= SET:
        return _propose_blindly(space, moves, kind, flipped, rng), 0.0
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
) -> tuple[int, int]:
    """Bring a factor up to date with the terms just toggled.

    Return the new size, and the first row that changed. From there on, `spare` has the old rows.
    """
    touched = size
    for at in range(count):
        term = walker.flipped[at]
        if not has(walker.cursor.model, term):
            touched = min(touched, row_of(factor, space.starts[term]))
    copy_rows(spare, factor, touched, size)
    for at in range(count):
        term = walker.flipped[at]
        if not has(walker.cursor.model, term):
            for column in range(space.starts[term + 1] - 1, space.starts[term] - 1, -1):
                remove(factor, size, column)
                size -= 1
    for at in range(count):
        term = walker.flipped[at]
        if has(walker.cursor.model, term):
            for column in range(space.starts[term], space.starts[term + 1]):
                append(factor, size, products, column, ridge[column], target[column])
                size += 1
    return size, touched


@inline
def accepts(rng: np.random.Generator, log_ratio: float) -> bool:
    return log_ratio >= 0.0 or (log_ratio > _NEVER and rng.random() < math.exp(log_ratio))


def walker_at(space: Space, moves: Moves, terms: Array, most_columns: int) -> Walker:
    """Start at those of `terms` that can enter, taken in order, and any that the prior forces."""
    chosen: dict[int, None] = {}
    room, widths = min(most_columns, space.max_columns), np.diff(space.starts)
    (least, most), by_level = sizes_allowed(space)[[0, -1]], Counter[int]()
    for term, width in zip(terms.tolist(), widths[terms].tolist(), strict=True):
        has_room = len(chosen) < space.max_terms and by_level[space.level[term]] < most
        if width <= room and has_room and term not in chosen:
            if sum(p in chosen for p in parents_of(space, term).tolist()) >= space.need[term]:
                chosen[term], room = None, room - width
                by_level[space.level[term]] += 1
    if len(chosen) < least:  # The narrowest are sure to fit, and none has parents.
        is_given = np.isin(np.arange(len(widths)), terms)
        chosen = dict.fromkeys(np.lexsort((~is_given, widths))[:least].tolist())
    (members, place), own = np.zeros((2, len(space.need)), np.int64), list(chosen)
    members[: len(own)], place[own] = own, range(len(own))
    key = np.bitwise_xor.reduce(moves.hashes[own], keepdims=True)
    return Walker(new_cursor(space, own), members, place, key, np.zeros(MAX_FLIPS, np.int64))
