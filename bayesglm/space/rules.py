"""The rules of a space of models: heredity, the limits on size, and the prior.

Free terms are numbered so that parents come before children. A `Cursor` stands at one model,
and keeps the counts from which its prior probability follows at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, loop
from ..numerics.bits import differing, has, set_of, unpack

SIZE, COLUMNS, ORPHANS = range(3)


class Space(NamedTuple):
    starts: Array  # (terms + 1,) Where each term's columns begin.
    parent_start: Array  # (terms + 1,) Where each term's free parents begin in `parents`.
    parents: Array
    child_start: Array  # (terms + 1,) Likewise, for `children`.
    children: Array
    need: Array  # (terms,) How many free parents make a term eligible.
    level: Array  # (terms,)
    log_in: Array  # (terms,) What an eligible term adds to the log prior, in the model
    log_out: Array  # (terms,) and out of it.
    #: (3, terms + 1) A level with s of its e eligible terms adds urn[0, s] + urn[1, e - s] -
    #: urn[2, e]. For a beta-binomial those are sums of the logs of a + i, b + i and a + b + i.
    urn: Array
    urn_steps: Array  # (3, terms + 1) From each entry of `urn` to the next.
    max_terms: int
    max_rank: int
    # Aliased columns add no rank, and in a wide design not all of them are known beforehand.
    max_columns: int  # `max_rank` plus those that are known. Counts and estimates use this.
    column_bound: int  # Past this, a model surely exceeds `max_rank`.


class Cursor(NamedTuple):
    model: Array  # (terms // 8 + 1,) As bits.
    have: Array  # (terms,) Each term's free parents in the model.
    levels: Array  # (levels, 2) The eligible terms, and those of them in the model.
    totals: Array  # (3,) SIZE, COLUMNS and ORPHANS, which are terms that are in but not eligible.
    log_odds: Array  # (1,) The sum of `log_in` and `log_out`.


def ragged(lists: Sequence[Sequence[int]]) -> tuple[Array, Array]:
    starts = np.cumsum([0, *map(len, lists)], dtype=np.int64)
    return starts, np.array([item for items in lists for item in items], dtype=np.int64)


def build_space(starts: Array, parents: Sequence[Sequence[int]], need: Sequence[int]) -> Space:
    """Make a space with a uniform prior and no limit on size."""
    count = len(parents)
    children: list[list[int]] = [[] for _ in parents]
    level = np.zeros(count, np.int64)
    for term, own in enumerate(parents):
        for parent in own:
            children[parent].append(term)
            level[term] = max(level[term], level[parent] + 1)
    zeros, width = np.zeros(count), int(starts[-1])
    links = (*ragged(parents), *ragged(children), np.array(need, dtype=np.int64), level)
    urn = np.zeros((3, count + 1))
    return Space(starts, *links, zeros, zeros, urn, urn, count, width, width, width)


def with_bernoulli(space: Space, prob: Array) -> Space:
    urn = np.zeros_like(space.urn)
    return space._replace(log_in=np.log(prob), log_out=np.log1p(-prob), urn_steps=urn, urn=urn)


def unconstrained(space: Space) -> Space:
    """Admit any model, as one that the user names may break heredity or the prior on sizes."""
    urn = np.zeros_like(space.urn)
    return space._replace(need=0 * space.need, max_terms=len(space.need), urn=urn, urn_steps=urn)


def sizes_allowed(space: Space) -> Array:
    """List the numbers of terms in a level to which the prior gives any weight."""
    return np.flatnonzero(space.urn[0] > -np.inf)


def new_cursor(space: Space, terms: Sequence[int] = ()) -> Cursor:
    """Stand at an admissible model, by default the base."""
    model = set_of(terms, len(space.need))
    included = unpack(model, len(space.need))[0]
    freed = space.children[np.repeat(included, np.diff(space.child_start))]
    have = np.bincount(freed, minlength=len(included)).astype(np.int64)
    eligible, depth = have >= space.need, space.level.max(initial=0) + 1
    levels = np.column_stack(
        [np.bincount(space.level[own], minlength=depth) for own in (eligible, included)]
    )
    totals = np.array([len(terms), np.diff(space.starts)[included].sum(), 0], np.int64)
    log_odds = np.where(included, space.log_in, space.log_out)[eligible].sum(keepdims=True)
    return Cursor(model[0], have, levels.astype(np.int64), totals, log_odds)


@inline
def flip(space: Space, cursor: Cursor, term: int) -> None:
    """Add or drop a term, whether or not the result is admissible."""
    sign = -1 if has(cursor.model, term) else 1
    cursor.model[term >> 3] ^= np.uint8(1 << (term & 7))
    cursor.totals[SIZE] += sign
    cursor.totals[COLUMNS] += sign * (space.starts[term + 1] - space.starts[term])
    if cursor.have[term] >= space.need[term]:
        cursor.levels[space.level[term], 1] += sign
        cursor.log_odds[0] += sign * (space.log_in[term] - space.log_out[term])
    else:
        cursor.totals[ORPHANS] += sign
    for at in range(space.child_start[term], space.child_start[term + 1]):
        child = space.children[at]
        before = cursor.have[child] >= space.need[child]
        cursor.have[child] += sign
        if before != (cursor.have[child] >= space.need[child]):
            cursor.levels[space.level[child], 0] += sign
            if has(cursor.model, child):
                cursor.levels[space.level[child], 1] += sign
                cursor.totals[ORPHANS] -= sign
                cursor.log_odds[0] += sign * space.log_in[child]
            else:
                cursor.log_odds[0] += sign * space.log_out[child]


@inline
def log_prior(space: Space, cursor: Cursor) -> float:
    """Give the log prior up to a constant, or minus infinity for an inadmissible model."""
    totals = cursor.totals
    if totals[ORPHANS] or totals[SIZE] > space.max_terms or totals[COLUMNS] > space.column_bound:
        return -math.inf
    total = cursor.log_odds[0]
    for level in range(len(cursor.levels)):
        eligible, present = cursor.levels[level, 0], cursor.levels[level, 1]
        total += space.urn[0, present] + space.urn[1, eligible - present] - space.urn[2, eligible]
    return total


@inline
def log_prior_step(space: Space, term: int, included: bool, eligible: int, present: int) -> float:
    """Give what one more eligible term adds to `log_prior`, after those counted in its level."""
    row = 0 if included else 1
    own, seen = np.uint64(present if included else eligible - present), np.uint64(eligible)
    odds = space.log_in[term] if included else space.log_out[term]
    return odds + space.urn_steps[row, own] - space.urn_steps[2, seen]


@loop
def _log_priors(space: Space, cursor: Cursor, models: Array, terms: Array, out: Array) -> None:
    """`terms` is room to list what changes from one model to the next."""
    for i in range(len(models)):
        for at in range(differing(cursor.model, models[i], terms)):
            flip(space, cursor, terms[at])
        out[i] = log_prior(space, cursor)


def log_priors(space: Space, models: Array) -> Array:
    out, terms = np.empty(len(models)), np.empty(len(space.need), np.int64)
    _log_priors(space, new_cursor(space), np.ascontiguousarray(models), terms, out)
    return out


def columns_of(space: Space, terms: Sequence[int]) -> Array:
    """List the free columns of one or more terms."""
    return np.concatenate([np.arange(*space.starts[j : j + 2]) for j in terms])


def parents_of(space: Space, term: int) -> Array:
    return space.parents[space.parent_start[term] : space.parent_start[term + 1]]


def with_ancestors(space: Space, terms: Iterable[int]) -> tuple[int, ...]:
    """Add what heredity may require. Parents have lower numbers, so they come first."""
    line = list(terms)
    for term in line:
        line += [parent for parent in parents_of(space, term).tolist() if parent not in line]
    return tuple(sorted(line))
