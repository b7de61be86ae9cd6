"""The rules of a model space: heredity, exclusion, limits on size, and the prior over models.

Only the free terms, those outside the base model, are numbered, and parents come before children. A
term is *eligible* when the model has as many of its parents as heredity requires. A term's `depth`
is its depth in the hierarchy: 0 with no free parent, and otherwise one more than its deepest
parent's. The prior on model size applies separately at each depth.

A `Cursor` holds one model, with running counts from which its prior probability follows quickly.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._compile import Array, by_reference, inline, loop
from ..numerics.bits import differing, has, set_of, unpack

SIZE, COLUMNS, ORPHANS, CLASHES = range(4)
_NONE = np.zeros(0, np.int64)


class Space(NamedTuple):
    starts: Array  # (terms + 1,) Where each term's columns begin.
    parent_start: Array  # (terms + 1,) Where each term's free parents begin in `parents`.
    parents: Array
    child_start: Array  # (terms + 1,) Likewise, for `children`.
    children: Array
    parents_needed: Array  # (terms,) How many of its free parents a term needs, to be eligible.
    depth: Array  # (terms,) Depth in the hierarchy.
    log_in: Array  # (terms,) What an eligible term adds to the log prior if it is in the model.
    log_out: Array  # (terms,) What it adds if it is not.
    #: (3, terms + 1) The prior on size. A depth with s of its e eligible terms in the model adds
    #: its entries [0, s] + [1, e - s] - [2, e] to the log prior. For a beta-binomial, the three
    #: rows are cumulative sums of the logs of a + i, b + i and a + b + i.
    size_prior: Array
    size_steps: Array  # (3, terms + 1) Differences between consecutive entries of `size_prior`.
    max_terms: int
    max_rank: int
    # Aliased columns add no rank, and in a wide design not all of them are known beforehand.
    max_columns: int  # `max_rank` plus the known aliased columns. Used in counts and estimates.
    column_bound: int  # A model with more columns than this certainly exceeds `max_rank`.
    # A model may have only one term from each *exclusive list*.
    list_start: Array  # (terms + 1,) Where each term's lists begin in `lists`.
    lists: Array
    taken: Array  # (lists,) 1 if the base model has one of its terms, and otherwise 0.


class Cursor(NamedTuple):
    model: Array  # (terms // 8 + 1,) As bits.
    parents_in: Array  # (terms,) How many of each term's free parents are in the model.
    by_depth: Array  # (depths, 2) The numbers of eligible terms, and of those in the model.
    #: (4,) SIZE; COLUMNS; ORPHANS, the terms in the model that are not eligible; and CLASHES, those
    #: that are beyond the first in an exclusive list.
    totals: Array
    in_list: Array  # (lists,) How many of each one's terms are in the model.
    log_odds: Array  # (1,) The sum of `log_in` or `log_out` over the eligible terms.


def ragged(lists: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    """Flatten some lists. Give where each one starts, and all their items."""
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return starts, np.array([item for items in lists for item in items], dtype=np.int64)


def build_space(
    starts: Array, parents: Sequence[Sequence[int]], parents_needed: Sequence[int]
) -> Space:
    """Make a space with a uniform prior and no limit on size."""
    count = len(parents)
    children: list[list[int]] = [[] for _ in parents]
    depth = np.zeros(count, np.int64)
    for term, term_parents in enumerate(parents):
        for parent in term_parents:
            children[parent].append(term)
            depth[term] = max(depth[term], depth[parent] + 1)
    zeros, width = np.zeros(count), int(starts[-1])
    links = (*ragged(parents), *ragged(children), np.array(parents_needed, dtype=np.int64), depth)
    size_prior = np.zeros((3, count + 1))
    limits, no_lists = (count, width, width, width), (np.zeros(count + 1, np.int64), _NONE, _NONE)
    return Space(starts, *links, zeros, zeros, size_prior, size_prior, *limits, *no_lists)


def with_exclusive(space: Space, lists: Sequence[Sequence[int]], taken: Sequence[int]) -> Space:
    of_term: list[list[int]] = [[] for _ in space.depth]
    for number, terms in enumerate(lists):
        for term in terms:
            of_term[term].append(number)
    start, numbers = ragged(of_term)
    return space._replace(list_start=start, lists=numbers, taken=np.array(taken, np.int64))


def lists_of(space: Space, term: int) -> Array:
    return space.lists[space.list_start[term] : space.list_start[term + 1]]


def exclusive_lists(space: Space) -> list[Array]:
    """Give each list's free terms."""
    terms = np.repeat(np.arange(len(space.depth)), np.diff(space.list_start))
    return [terms[space.lists == number] for number in range(len(space.taken))]


def with_bernoulli(space: Space, prob: Array) -> Space:
    size_prior = np.zeros_like(space.size_prior)
    return space._replace(
        log_in=np.log(prob), log_out=np.log1p(-prob), size_steps=size_prior, size_prior=size_prior
    )


def unconstrained(space: Space) -> Space:
    """Allow any model. One that the user names may break heredity, or have zero prior weight."""
    size_prior = np.zeros_like(space.size_prior)
    return space._replace(
        parents_needed=0 * space.parents_needed,
        max_terms=len(space.parents_needed),
        list_start=0 * space.list_start,
        lists=_NONE,
        size_prior=size_prior,
        size_steps=size_prior,
    )


def sizes_allowed(space: Space) -> Array:
    """List the sizes (numbers of terms at one depth) that have positive prior probability."""
    return np.flatnonzero(space.size_prior[0] > -np.inf)


def new_cursor(space: Space, terms: Sequence[int] = ()) -> Cursor:
    """Make a cursor at an admissible model, by default the base model."""
    model = set_of(terms, len(space.parents_needed))
    included = unpack(model, len(space.parents_needed))[0]
    children = space.children[np.repeat(included, np.diff(space.child_start))]
    parents_in = np.bincount(children, minlength=len(included)).astype(np.int64)
    eligible, count = parents_in >= space.parents_needed, space.depth.max(initial=0) + 1
    by_depth = np.column_stack(
        [np.bincount(space.depth[mask], minlength=count) for mask in (eligible, included)]
    )
    totals = np.array([len(terms), np.diff(space.starts)[included].sum(), 0, 0], np.int64)
    listed = space.lists[np.repeat(included, np.diff(space.list_start))]
    in_list = space.taken + np.bincount(listed, minlength=len(space.taken))
    log_odds = np.where(included, space.log_in, space.log_out)[eligible].sum(keepdims=True)
    return Cursor(model[0], parents_in, by_depth.astype(np.int64), totals, in_list, log_odds)


@inline
def flip(space: Space, cursor: Cursor, term: int) -> None:
    """Add or drop a term, whether or not the result is admissible."""
    sign = -1 if has(cursor.model, term) else 1
    cursor.model[term >> 3] ^= np.uint8(1 << (term & 7))
    cursor.totals[SIZE] += sign
    cursor.totals[COLUMNS] += sign * (space.starts[term + 1] - space.starts[term])
    if cursor.parents_in[term] >= space.parents_needed[term]:
        cursor.by_depth[space.depth[term], 1] += sign
        cursor.log_odds[0] += sign * (space.log_in[term] - space.log_out[term])
    else:
        cursor.totals[ORPHANS] += sign
    for at in range(space.list_start[term], space.list_start[term + 1]):
        others = cursor.in_list[space.lists[at]] - (sign < 0)
        cursor.totals[CLASHES] += sign * (others > 0)
        cursor.in_list[space.lists[at]] += sign
    for at in range(space.child_start[term], space.child_start[term + 1]):
        child = space.children[at]
        before = cursor.parents_in[child] >= space.parents_needed[child]
        cursor.parents_in[child] += sign
        if before != (cursor.parents_in[child] >= space.parents_needed[child]):
            cursor.by_depth[space.depth[child], 0] += sign
            if has(cursor.model, child):
                cursor.by_depth[space.depth[child], 1] += sign
                cursor.totals[ORPHANS] -= sign
                cursor.log_odds[0] += sign * space.log_in[child]
            else:
                cursor.log_odds[0] += sign * space.log_out[child]


@inline
def may_enter(space: Space, cursor: Cursor, term: int) -> bool:
    """Say whether heredity and the exclusive lists allow a term to be added."""
    for at in range(space.list_start[term], space.list_start[term + 1]):
        if cursor.in_list[space.lists[at]]:
            return False
    return cursor.parents_in[term] >= space.parents_needed[term]


@inline
def log_prior(space: Space, cursor: Cursor) -> float:
    """Give the log prior up to a constant, or minus infinity for an inadmissible model."""
    totals = cursor.totals
    is_too_large = totals[SIZE] > space.max_terms or totals[COLUMNS] > space.column_bound
    if totals[ORPHANS] or totals[CLASHES] or is_too_large:
        return -math.inf
    total = cursor.log_odds[0]
    for depth in range(len(cursor.by_depth)):
        eligible, present = cursor.by_depth[depth, 0], cursor.by_depth[depth, 1]
        total += (
            space.size_prior[0, present]
            + space.size_prior[1, eligible - present]
            - space.size_prior[2, eligible]
        )
    return total


@inline
def log_prior_step(space: Space, term: int, included: bool, eligible: int, present: int) -> float:
    """Give the change in `log_prior` from deciding one more eligible term.

    `eligible` and `present` count the terms at its depth that were decided before it.
    """
    row = 0 if included else 1
    alike, decided = np.uint64(present if included else eligible - present), np.uint64(eligible)
    odds = space.log_in[term] if included else space.log_out[term]
    return odds + space.size_steps[row, alike] - space.size_steps[2, decided]


@loop
def _log_priors(space: Space, cursor: Cursor, models: Array, terms: Array, out: Array) -> None:
    """Fill `out`, (models,), from `models`, (models, bytes). `terms`, (terms,), is workspace."""
    space, cursor = by_reference(space), by_reference(cursor)
    for i in range(len(models)):
        for at in range(differing(cursor.model, models[i], terms)):
            flip(space, cursor, terms[at])
        out[i] = log_prior(space, cursor)


def log_priors(space: Space, models: Array) -> Array:
    out, terms = np.empty(len(models)), np.empty(len(space.parents_needed), np.int64)
    _log_priors(space, new_cursor(space), np.ascontiguousarray(models), terms, out)
    return out


def columns_of(space: Space, terms: Sequence[int]) -> Array:
    """List the free columns of one or more terms."""
    return np.concatenate([np.arange(*space.starts[j : j + 2]) for j in terms])


def parents_of(space: Space, term: int) -> Array:
    return space.parents[space.parent_start[term] : space.parent_start[term + 1]]


def with_ancestors(space: Space, terms: Iterable[int]) -> tuple[int, ...]:
    """Add all the terms' ancestors, and sort, which puts parents before their children."""
    found = list(terms)
    for term in found:
        found += [parent for parent in parents_of(space, term).tolist() if parent not in found]
    return tuple(sorted(found))
