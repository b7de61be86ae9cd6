"""Priors on model size: how many of the eligible terms at each depth are in the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import special

from .rules import Space, parents_of, sizes_allowed, with_ancestors

#: As many as a four-way interaction has. Under weak heredity every subset of them is tried.
_MAX_ANCESTORS = 14
#: The range searched for log(b / a). Beyond it the mean size no longer changes.
_LOG_B = -40.0, 40.0

#: For each of a term's ancestors, and then the term itself: its `parents_needed`, its depth, and
#: the positions of its parents in this tuple.
_Ancestry = tuple[tuple[int, int, tuple[int, ...]], ...]
#: The depths of those that are in a model, and the depths of those that are eligible but not in it.
_Configuration = tuple[tuple[int, ...], tuple[int, ...]]


def most_at_one_depth(space: Space) -> int:
    """Give the largest number of terms at any one depth."""
    return int(np.bincount(space.depth, minlength=1).max())


def with_beta_binomial(space: Space, a: float, b: float) -> Space:
    steps = np.log(np.add.outer([a, b, a + b], np.arange(len(space.parents_needed) + 1.0)))
    size_prior = np.pad(np.cumsum(steps[:, :-1], axis=1), [(0, 0), (1, 0)])
    return space._replace(size_steps=steps, size_prior=size_prior)


def with_size_weights(space: Space, weights: Sequence[float]) -> Space:
    """Give s of e eligible terms the probability weights[s] / choose(e, s) / sum(weights[:e+1])."""
    if not any(weights):
        raise ValueError("BySize's weight is 0 for every size. Give some size a positive weight.")
    if len(space.parents) and not weights[0]:
        raise ValueError(
            "Under heredity, BySize's weight applies separately to main effects and to each order "
            "of interaction. An order may have no eligible term, so size 0 needs a positive "
            "weight. Give it one, or use heredity='none'."
        )
    count = len(space.parents_needed)
    factorials = special.gammaln(np.arange(count + 1) + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.pad(np.array(weights, float), (0, count + 1 - len(weights))))
        size_prior = factorials + np.array([logs, 0 * factorials, np.logaddexp.accumulate(logs)])
        steps = np.diff(size_prior, append=size_prior[:, -1:])
    steps[np.isnan(steps)] = -np.inf  # Between two sizes that both have zero weight.
    space = space._replace(size_prior=size_prior, size_steps=steps)
    return space if len(space.parents) else space._replace(max_terms=int(sizes_allowed(space)[-1]))


def skips_sizes(space: Space) -> bool:
    """Say whether a size with no weight lies between two that have some."""
    return bool((np.diff(sizes_allowed(space)) > 1).any())


def b_for_mean_size(space: Space, a: float, mean: float) -> float:
    """Find the beta-binomial's b for which the prior mean number of terms is `mean`."""
    count = len(space.parents_needed)
    if mean >= count:
        raise ValueError(
            f"BetaBinomial's mean_size must be below the number of free terms, {count:,}; got "
            f"{mean:g}. Terms in always= do not count."
        )
    if not len(space.parents):
        return a * (count - mean) / mean
    from scipy.optimize import brentq  # Slow to import.

    ways: Counter[_Configuration] = Counter()
    for ancestry, terms in Counter(_ancestry_of(space, term) for term in range(count)).items():
        for way, repeats in _configurations_including(ancestry).items():
            ways[way] += terms * repeats
    depths, times = space.depth.max() + 1, np.array(list(ways.values()))
    present, absent = (
        np.array([np.bincount(np.array(way[side], np.int64), minlength=depths) for way in ways])
        for side in range(2)
    )

    def excess(log_b: float) -> float:
        size_prior = with_beta_binomial(space, a, np.exp(log_b)).size_prior
        log_probs = size_prior[0, present] + size_prior[1, absent] - size_prior[2, present + absent]
        return float(times @ np.exp(log_probs.sum(axis=1))) - mean

    return float(np.exp(brentq(excess, *np.add(np.log(a), _LOG_B), xtol=1e-12)))


def _ancestry_of(space: Space, term: int) -> _Ancestry:
    ancestry = with_ancestors(space, [term])
    return tuple(
        (
            int(space.parents_needed[j]),
            int(space.depth[j]),
            tuple(map(ancestry.index, parents_of(space, j))),
        )
        for j in ancestry
    )


def _configurations_including(ancestry: _Ancestry) -> Counter[_Configuration]:
    """Count the ways to include or leave out a term's ancestors, and then include the term."""
    is_strong = all(parents_needed == len(parents) for parents_needed, _, parents in ancestry)
    if not is_strong and len(ancestry) > _MAX_ANCESTORS + 1:
        raise ValueError(
            "Under heredity='weak', BetaBinomial's mean_size is not supported with interactions "
            "of more than four variables. Give b in its place."
        )
    ways: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), ())]  # Positions in `ancestry`.
    for at, (parents_needed, _, parents) in enumerate(ancestry):
        with_it, without_it = [], []
        for inside, outside in ways:
            is_eligible = sum(parent in inside for parent in parents) >= parents_needed
            if is_eligible:
                with_it.append(((*inside, at), outside))
            if not is_strong and at < len(ancestry) - 1:
                without_it.append((inside, (*outside, at) if is_eligible else outside))
        ways = with_it + without_it

    def depths(positions: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted(ancestry[at][1] for at in positions))

    return Counter((depths(inside), depths(outside)) for inside, outside in ways)
