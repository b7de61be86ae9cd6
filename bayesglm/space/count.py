"""Count the admissible models without listing them.

Only the terms with children are decided, one at a time, for a weighted population of partial
models; the choices among the rest are counted. A population that grows too large is thinned
within each size (Chen's heuristic sampling), and the count is then an estimate.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from .._compile import Array
from .rules import Space, parents_of

_MAX_WORK = 50_000_000  # Partial models times terms: a few tenths of a second.
_SAMPLE = 8192  # Partial models that estimate a count to within a few per cent.
_BLOCK_CELLS = 2**20


class _Population(NamedTuple):
    included: Array  # (models, terms with children)
    sizes: Array  # (models,), as are the rest.
    columns: Array
    weights: Array


def subsets(total: Array | int, most: Array | int) -> Array:
    """Count the subsets of `total` things that have `most` or fewer, up to about 1e300."""
    share = special.bdtr(np.clip(most, 0, total), total, 0.5)
    with np.errstate(over="ignore", invalid="ignore"):
        few = special.comb(total, np.minimum(most, total // 2))
        return np.where(total < 1000, np.rint(share * 2.0 ** np.minimum(total, 1000)), few)


def count_models(space: Space, enough: float) -> tuple[float, bool]:
    """Count the models, and say whether that is more than an estimate or a lower bound.

    It may stop once past `enough`. Where a limit on columns meets terms of unequal width, the
    count is somewhat high.
    """
    widths = np.diff(space.starts)
    roots = widths[space.need == 0]
    most = min(space.max_terms, space.max_columns // roots.max(initial=1))
    least = float(subsets(len(roots), most))
    if least > enough or not len(widths):
        return least, least <= enough
    is_parent = np.diff(space.child_start) > 0
    slot, rng = np.cumsum(is_parent) - 1, np.random.default_rng(0)
    zero = np.zeros(1, np.int64)
    models = _Population(np.zeros((1, is_parent.sum()), bool), zero, zero, np.ones(1))
    exact, room = True, _MAX_WORK // (len(widths) + 300)
    for term in _children_first(space, is_parent):
        grows = models.included[:, slot[parents_of(space, term)]].sum(axis=1) >= space.need[term]
        grows &= (models.sizes < space.max_terms) & (
            models.columns + widths[term] <= space.max_columns
        )
        included, sizes, columns, weights = (part[grows] for part in models)
        included[:, slot[term]] = True
        grown = included, sizes + 1, columns + widths[term], weights
        models = _Population(*map(np.concatenate, zip(models, grown, strict=True)))
        if (so_far := float(models.weights.sum())) > enough:
            return max(so_far, least), False
        if len(models.weights) > room:
            room = min(room, 2 * _SAMPLE)
            models, exact = _thinned(models, room // 2, rng), False
    return max(_completed(space, models, is_parent), least), exact


def _children_first(space: Space, is_parent: Array) -> Iterator[int]:
    """Order the parents so that a choice has shown its worth before it can be thinned away."""
    waiting = np.diff(space.parent_start)
    pending = np.flatnonzero((waiting == 0) & is_parent)[::-1].tolist()
    while pending:
        yield (term := pending.pop())
        children = space.children[space.child_start[term] : space.child_start[term + 1]]
        waiting[children] -= 1
        pending += children[(waiting[children] == 0) & is_parent[children]].tolist()


def _thinned(models: _Population, count: int, rng: np.random.Generator) -> _Population:
    """Keep about `count`, evenly over the sizes, and keep each size's total weight."""
    totals = np.bincount(models.sizes, models.weights)
    chance = models.weights / totals[models.sizes] * count / np.count_nonzero(totals)
    kept = rng.random(len(chance)) < chance
    included, sizes, columns, weights = (part[kept] for part in models)
    weights /= np.minimum(chance[kept], 1)
    weights *= totals[sizes] / np.bincount(sizes, weights)[sizes]
    return _Population(included, sizes, columns, weights)


def _completed(space: Space, models: _Population, is_parent: Array) -> float:
    """Count the ways to add childless terms to each partial model, and sum them by weight."""
    shape = (len(is_parent), len(is_parent))
    links = sparse.csr_array(
        (np.ones(len(space.parents), np.int32), space.parents, space.parent_start), shape
    )
    links = links[np.flatnonzero(~is_parent)][:, np.flatnonzero(is_parent)]
    need, widths = space.need[~is_parent, None], np.diff(space.starts)[~is_parent, None]
    total, step = 0.0, max(_BLOCK_CELLS // len(is_parent), 1)
    for start in range(0, len(models.weights), step):
        included, sizes, columns, weights = (part[start : start + step] for part in models)
        spare = space.max_columns - columns
        eligible = (links @ included.T >= need) & (widths <= spare)
        narrowest = np.where(eligible, widths, space.max_columns + 1).min(axis=0)
        most = np.minimum(space.max_terms - sizes, spare // narrowest)
        total += float(weights @ subsets(eligible.sum(axis=0), most))
    return total
