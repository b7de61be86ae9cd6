"""Which models are allowed, with what prior probability, and how many there are.

Free terms are numbered so that parents come before children. A `Cursor` stands at one model,
and keeps the counts from which its prior probability follows at once.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ._compile import Array, helper, inline, kernel, routine
from .fitting.batch import list_columns
from .fitting.linalg import ALIAS_TOLERANCE, orthogonalise
from .fitting.vector import copy

SIZE, COLUMNS, ORPHANS = range(3)
_MAX_COUNTING_WORK = 50_000_000  # About a tenth of a second.
_POPULATION = 2048  # Estimates a count to within a small factor, as a limit needs.


class Space(NamedTuple):
    starts: Array  # Where each term's columns begin.
    parent_start: Array
    parents: Array
    child_start: Array
    children: Array
    need: Array  # How many free parents make a term eligible.
    level: Array
    log_in: Array  # What an eligible term adds to the log prior, in the model and out of it.
    log_out: Array
    urn_steps: Array  # Logs of a + i, b + i and a + b + i; zeros if not beta-binomial.
    urn: Array  # Their running sums, from 0.
    max_terms: int
    max_rank: int
    # Aliased columns add no rank, and in a wide design not all of them are known beforehand.
    max_columns: int  # `max_rank` plus those that are known. Counts and estimates use this.
    column_bound: int  # Past this, a model surely exceeds `max_rank`.
    columns: Array  # To find the rank of a model below that bound; empty if never needed.


class Cursor(NamedTuple):
    model: Array
    have: Array  # Each term's free parents in the model.
    levels: Array  # By level: the eligible terms, and those of them in the model.
    totals: Array  # SIZE, COLUMNS and ORPHANS, which are terms that are in but not eligible.
    log_odds: Array  # One number: the sum of `log_in` and `log_out`.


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
    return Space(
        starts, *links, zeros, zeros, urn, urn, count, width, width, width, np.empty((0, 0))
    )


def with_bernoulli(space: Space, prob: Array) -> Space:
    urn = np.zeros_like(space.urn)
    return space._replace(log_in=np.log(prob), log_out=np.log1p(-prob), urn_steps=urn, urn=urn)


def with_beta_binomial(space: Space, a: float, b: float) -> Space:
    steps = np.log(np.add.outer([a, b, a + b], np.arange(len(space.need) + 1.0)))
    urn = np.pad(np.cumsum(steps[:, :-1], axis=1), [(0, 0), (1, 0)])
    return space._replace(urn_steps=steps, urn=urn)


def new_cursor(space: Space) -> Cursor:
    """Stand at the base model."""
    count, eligible = len(space.need), space.need == 0
    levels = np.zeros((space.level.max(initial=0) + 1, 2), np.int64)
    levels[:, 0] = np.bincount(space.level[eligible], minlength=len(levels))
    model, log_odds = np.zeros(count // 8 + 1, np.uint8), space.log_out[eligible].sum(keepdims=True)
    return Cursor(model, np.zeros(count, np.int64), levels, np.zeros(3, np.int64), log_odds)


@inline
def has(model: Array, term: int) -> bool:
    return model[term >> 3] >> (term & 7) & 1 == 1


@inline
def flip(space: Space, cursor: Cursor, term: int) -> None:
    """Add or drop a term, whether or not the result is admissible."""
    sign = -1 if has(cursor.model, term) else 1
    cursor.model[term >> 3] ^= 1 << (term & 7)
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


@inline
def can_add(space: Space, cursor: Cursor, term: int) -> bool:
    width = space.starts[term + 1] - space.starts[term]
    return (
        cursor.have[term] >= space.need[term]
        and cursor.totals[SIZE] < space.max_terms
        and cursor.totals[COLUMNS] + width <= space.max_columns
    )


@routine
def differing(model: Array, other: Array, out: Array) -> int:
    """List the terms that only one of two models has, and count them."""
    count = 0
    for byte in range(len(model)):
        if model[byte] != other[byte]:
            for bit in range(8):
                if (model[byte] ^ other[byte]) >> bit & 1:
                    out[count] = 8 * byte + bit
                    count += 1
    return count


@kernel
def _log_priors(space: Space, cursor: Cursor, models: Array) -> Array:
    out, terms = np.empty(len(models)), np.empty(len(space.need), np.int64)
    for i in range(len(models)):
        for at in range(differing(cursor.model, models[i], terms)):
            flip(space, cursor, terms[at])
        out[i] = log_prior(space, cursor)
    return out


def log_priors(space: Space, models: Array) -> Array:
    return _log_priors(space, new_cursor(space), models)


@helper
def _rank_with(space: Space, model: Array, term: int) -> int:
    chosen, size = np.empty(space.starts[-1], np.int64), space.columns.shape[1]
    count = list_columns(model, space.starts, chosen)
    for column in range(space.starts[term], space.starts[term + 1]):
        chosen[count], count = column, count + 1
    Z, most = np.empty((count, size)), space.max_rank + 1
    for j in range(count):
        copy(Z[j], space.columns[chosen[j]], size)
    L = np.empty((most + 1, most + 1))
    return orthogonalise(Z, count, ALIAS_TOLERANCE, most, L, chosen)


@kernel
def _walk(space: Space, cursor: Cursor, terms: Array, path: Array, out: Array) -> int:
    """Write out models made of `terms`, from the cursor's on, in lexicographic order.

    Return how many. `path` holds the model as positions in `terms`; its last entry is set
    when no model is left.
    """
    for written in range(len(out)):
        copy(out[written], cursor.model, len(cursor.model))
        depth = cursor.totals[SIZE]
        at = path[depth - 1] + 1 if depth else 0
        if depth == space.max_terms:
            at = len(terms)
        while True:
            if at < len(terms) and cursor.have[terms[at]] >= space.need[terms[at]]:
                term = terms[at]
                columns = cursor.totals[COLUMNS] + space.starts[term + 1] - space.starts[term]
                if columns <= space.max_rank or (
                    columns <= space.column_bound
                    and _rank_with(space, cursor.model, term) <= space.max_rank
                ):
                    break
            elif at == len(terms):
                if depth == 0:
                    path[-1] = 1
                    return written + 1
                depth -= 1
                at = path[depth]
                flip(space, cursor, terms[at])
            at += 1
        path[depth] = at
        flip(space, cursor, terms[at])
    return len(out)


def walk(space: Space, size: int, terms: Array | None = None) -> Iterator[Array]:
    """Yield the admissible models in batches. `terms`, closed under parents, restricts them."""
    terms = np.arange(len(space.need)) if terms is None else terms
    cursor, path = new_cursor(space), np.zeros(len(terms) + 1, np.int64)
    while not path[-1]:
        out = np.empty((size, len(cursor.model)), np.uint8)
        yield out[: _walk(space, cursor, terms, path, out)]


def subsets(total: Array | int, most: Array | int) -> Array:
    """Count the subsets of `total` things that have `most` or fewer, up to about 1e300."""
    share = special.bdtr(np.clip(most, 0, total), total, 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        few = special.comb(total, np.minimum(most, total // 2))
        return np.where(total < 1000, np.rint(share * 2.0 ** np.minimum(total, 1000)), few)


@kernel
def _room(space: Space, cursor: Cursor, models: Array, out: Array) -> None:
    """For each model of parents: the childless terms that are eligible, and how many may enter."""
    terms = np.empty(len(space.need), np.int64)
    for i in range(len(models)):
        for at in range(differing(cursor.model, models[i], terms)):
            flip(space, cursor, terms[at])
        eligible, narrowest = 0, space.starts[-1] + 1
        for term in range(len(space.need)):
            if space.child_start[term] == space.child_start[term + 1]:
                if can_add(space, cursor, term):
                    eligible += 1
                    narrowest = min(narrowest, space.starts[term + 1] - space.starts[term])
        by_width = (space.max_columns - cursor.totals[COLUMNS]) // narrowest
        out[0, i] = eligible
        out[1, i] = max(min(space.max_terms - cursor.totals[SIZE], by_width), 0)


def count_models(space: Space, enough: float) -> tuple[float, bool]:
    """Count the models, and say whether the count was finished. It stops once past `enough`.

    Only the terms with children are walked; the choices among the rest are counted. Where a
    limit on columns meets terms of unequal width, the count is somewhat high.
    """
    widths = np.diff(space.starts)
    roots = widths[space.need == 0]
    most = min(space.max_terms, space.max_columns // roots.max(initial=1))
    least, total, work = float(subsets(len(roots), most)), 0.0, 0
    if least > enough:
        return least, False
    cursor = new_cursor(space)
    for models in walk(space, 4096, np.flatnonzero(np.diff(space.child_start))):
        if total > enough or work > _MAX_COUNTING_WORK:
            return max(total, least), False
        room = np.empty((2, len(models)), np.int64)
        _room(space, cursor, models, room)
        total += float(subsets(*room).sum())
        work += len(models) * (len(widths) + 300)
    return total, True


def estimate_count(space: Space, enough: float) -> float:
    """Estimate a count that `count_models` could not finish. It stops once past `enough`.

    Terms are decided one at a time for a weighted population of partial models, which is thinned
    within each size (Chen's heuristic sampling). Children follow their parents at once, so a
    choice has shown its worth before it can be thinned away.
    """
    rng, widths = np.random.default_rng(0), np.diff(space.starts)
    slot = np.cumsum(np.diff(space.child_start) > 0) - 1  # Only parents need remembering.
    included = np.zeros((1, slot[-1] + 1), dtype=bool)
    sizes, columns, weights = np.zeros(1, np.int64), np.zeros(1, np.int64), np.ones(1)
    for term in _children_first(space):
        parents = space.parents[space.parent_start[term] : space.parent_start[term + 1]]
        grows = included[:, slot[parents]].sum(axis=1) >= space.need[term]
        grows &= (sizes < space.max_terms) & (columns + widths[term] <= space.max_columns)
        new = included[grows]
        if space.child_start[term] < space.child_start[term + 1]:
            new[:, slot[term]] = True
        included, weights = np.vstack([included, new]), np.append(weights, weights[grows])
        sizes = np.append(sizes, sizes[grows] + 1)
        columns = np.append(columns, columns[grows] + widths[term])
        if weights.sum() > enough:
            break
        if len(weights) > 2 * _POPULATION:
            totals = np.bincount(sizes, weights)
            chance = np.minimum(weights / totals[sizes] * _POPULATION / np.count_nonzero(totals), 1)
            kept = rng.random(len(weights)) < chance
            included, sizes, columns = included[kept], sizes[kept], columns[kept]
            weights = weights[kept] / chance[kept]
            weights *= totals[sizes] / np.bincount(sizes, weights)[sizes]
    return float(weights.sum())


def _children_first(space: Space) -> Iterator[int]:
    """Order the terms so that each comes as soon as all its parents have."""
    waiting = np.diff(space.parent_start)
    pending = np.flatnonzero(waiting == 0)[::-1].tolist()
    while pending:
        yield (term := pending.pop())
        children = space.children[space.child_start[term] : space.child_start[term + 1]]
        waiting[children] -= 1
        pending += children[waiting[children] == 0].tolist()
