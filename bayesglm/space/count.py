"""Count the admissible models without listing them.

Only the terms that have children, or are in an exclusive list, are branched on. Taking them one at
a time grows a weighted population of partial models. The ways to add the other terms are then
counted by formula. A population that grows too large is subsampled within each model size (Chen's
heuristic sampling), and the count is then an estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._compile import Array
from .rules import Space, exclusive_lists, lists_of, parents_of

#: A limit on partial models times terms, which takes a few tenths of a second.
_MAX_WORK = 50_000_000
_SUBSAMPLE = 8192  # Enough partial models to estimate a count to within a few per cent.
_BLOCK_CELLS = 2**20


class _Population(NamedTuple):
    included: Array  # (models, terms with children)
    sizes: Array  # (models,), as are the rest.
    columns: Array
    weights: Array


def subsets(total: Array | int, most: Array | int) -> Array:
    """Count the subsets of `total` items that have at most `most`. Valid up to about 1e300."""
    fraction = special.bdtr(np.clip(most, 0, total), total, 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        largest_binomial = special.comb(total, np.minimum(most, total // 2))
        count = np.rint(fraction * 2.0 ** np.minimum(total, 1000))
    return np.where(total < 1000, count, largest_binomial)


def count_models(space: Space, enough: float) -> tuple[float, bool]:
    """Count the models, and say whether the count is exact (not an estimate or a lower bound).

    Counting may stop early once it passes `enough`. If columns are limited and the terms have
    unequal numbers of columns, the count is somewhat too high.
    """
    widths = np.diff(space.starts)
    is_listed = np.diff(space.list_start) > 0
    roots = widths[(space.parents_needed == 0) & ~is_listed]
    max_roots = min(space.max_terms, space.max_columns // roots.max(initial=1))
    lower_bound = float(subsets(len(roots), max_roots))
    if lower_bound > enough or not len(widths):
        return lower_bound, lower_bound <= enough
    is_branched, lists = (np.diff(space.child_start) > 0) | is_listed, exclusive_lists(space)
    slot, rng = np.cumsum(is_branched) - 1, np.random.default_rng(0)
    zero = np.zeros(1, np.int64)
    models = _Population(np.zeros((1, is_branched.sum()), bool), zero, zero, np.ones(1))
    exact, capacity = True, _MAX_WORK // (len(widths) + 300)
    for term in _depth_first(space, is_branched):
        grows = (
            models.included[:, slot[parents_of(space, term)]].sum(axis=1)
            >= space.parents_needed[term]
        )
        for number in lists_of(space, term):
            grows &= models.included[:, slot[lists[number]]].sum(axis=1) + space.taken[number] == 0
        grows &= models.sizes < space.max_terms
        grows &= models.columns + widths[term] <= space.max_columns
        included, sizes, columns, weights = (part[grows] for part in models)
        included[:, slot[term]] = True
        grown = included, sizes + 1, columns + widths[term], weights
        models = _Population(*map(np.concatenate, zip(models, grown, strict=True)))
        if (so_far := float(models.weights.sum())) > enough:
            return max(so_far, lower_bound), False
        if len(models.weights) > capacity:
            capacity = min(capacity, 2 * _SUBSAMPLE)
            models, exact = _thinned(models, capacity // 2, rng), False
    return max(_completed(space, models, is_branched), lower_bound), exact


def _depth_first(space: Space, is_branched: Array) -> Iterator[int]:
    """List the terms that are branched on, depth first, each after its parents.

    A partial model that makes many children eligible then multiplies before it can be thinned out.
    """
    waiting = np.diff(space.parent_start)
    pending = np.flatnonzero((waiting == 0) & is_branched)[::-1].tolist()
    while pending:
        yield (term := pending.pop())
        children = space.children[space.child_start[term] : space.child_start[term + 1]]
        waiting[children] -= 1
        pending += children[(waiting[children] == 0) & is_branched[children]].tolist()


def _thinned(models: _Population, count: int, rng: np.random.Generator) -> _Population:
    """Subsample about `count` models, equally many of each size, keeping each size's weight."""
    totals = np.bincount(models.sizes, models.weights)
    probability = models.weights / totals[models.sizes] * count / np.count_nonzero(totals)
    kept = rng.random(len(probability)) < probability
    included, sizes, columns, weights = (part[kept] for part in models)
    weights /= np.minimum(probability[kept], 1)
    weights *= totals[sizes] / np.bincount(sizes, weights)[sizes]
    return _Population(included, sizes, columns, weights)


def _completed(space: Space, models: _Population, is_branched: Array) -> float:
    """Count the ways to add the other terms to each partial model, and sum them by weight."""
    shape, ones = (len(is_branched), len(is_branched)), np.ones(len(space.parents), np.int32)
    links = sparse.csr_array((ones, space.parents, space.parent_start), shape)
    links = links[np.flatnonzero(~is_branched)][:, np.flatnonzero(is_branched)]
    parents_needed = space.parents_needed[~is_branched, None]
    widths = np.diff(space.starts)[~is_branched, None]
    total, step = 0.0, max(_BLOCK_CELLS // len(is_branched), 1)
    for start in range(0, len(models.weights), step):
        included, sizes, columns, weights = (part[start : start + step] for part in models)
        columns_left = space.max_columns - columns
        eligible = (links @ included.T >= parents_needed) & (widths <= columns_left)
        narrowest = np.where(eligible, widths, space.max_columns + 1)
        narrowest = narrowest.min(axis=0, initial=space.max_columns + 1)
        most = np.minimum(space.max_terms - sizes, columns_left // narrowest)
        total += float(weights @ subsets(eligible.sum(axis=0), most))
    return total
