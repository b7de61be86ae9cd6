"""Priors on how many of a level's eligible terms are in the model."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy import special

from .rules import Space, parents_of, sizes_allowed, with_ancestors

_MAX_ANCESTORS = 14  # Those of a four-way interaction. Under weak heredity each subset is tried.
_LOG_B = -40.0, 40.0  # Past these, the mean size is that at an end to within rounding.

#: For a term's ancestors and then itself: each one's need, level, and parents among them.
_Line = tuple[tuple[int, int, tuple[int, ...]], ...]
#: The levels of those of them that are in a model, and of those that are eligible but out.
_Way = tuple[tuple[int, ...], tuple[int, ...]]


def largest_level(space: Space) -> int:
    return int(np.bincount(space.level, minlength=1).max())


def with_beta_binomial(space: Space, a: float, b: float) -> Space:
    steps = np.log(np.add.outer([a, b, a + b], np.arange(len(space.need) + 1.0)))
    urn = np.pad(np.cumsum(steps[:, :-1], axis=1), [(0, 0), (1, 0)])
    return space._replace(urn_steps=steps, urn=urn)


def with_size_weights(space: Space, weights: Sequence[float]) -> Space:
    """A level with s of e terms gets weights[s] / choose(e, s) / sum(weights[: e + 1])."""
    if not any(weights):
        raise ValueError("BySize's weight is 0 for every size. Give some size a positive weight.")
    if len(space.parents) and not weights[0]:
        raise ValueError(
            "BySize's weight applies within each level of interaction, and a level may have no "
            "eligible term, so size 0 needs a positive weight. Give it one, or use heredity='none'."
        )
    count = len(space.need)
    factorials = special.gammaln(np.arange(count + 1) + 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.pad(np.array(weights, float), (0, count + 1 - len(weights))))
        urn = factorials + np.array([logs, 0 * factorials, np.logaddexp.accumulate(logs)])
        steps = np.diff(urn, append=urn[:, -1:])
    steps[np.isnan(steps)] = -np.inf  # From one size without weight to another.
    space = space._replace(urn=urn, urn_steps=steps)
    return space if len(space.parents) else space._replace(max_terms=int(sizes_allowed(space)[-1]))


def has_gaps(space: Space) -> bool:
    """Say whether a size with no weight lies between two that have some."""
    return bool((np.diff(sizes_allowed(space)) > 1).any())


def b_for_mean_size(space: Space, a: float, mean: float) -> float:
    """Find the beta-binomial under which a model has so many terms on average."""
    count = len(space.need)
    if mean >= count:
        raise ValueError(
            f"BetaBinomial's mean_size must be below the number of free terms, {count:,}; got "
            f"{mean:g}. Terms in always= do not count."
        )
    if not len(space.parents):
        return a * (count - mean) / mean
    from scipy.optimize import brentq  # Slow to import.

    ways: Counter[_Way] = Counter()
    for line, terms in Counter(_line_of(space, term) for term in range(count)).items():
        ways.update({way: terms * times for way, times in _ways_in(line).items()})
    depth, times = space.level.max() + 1, np.array(list(ways.values()))
    present, absent = np.swapaxes(
        [[np.bincount(np.array(side, np.int64), minlength=depth) for side in way] for way in ways],
        0,
        1,
    )

    def excess(log_b: float) -> float:
        urn = with_beta_binomial(space, a, np.exp(log_b)).urn
        each = urn[0, present] + urn[1, absent] - urn[2, present + absent]
        return float(times @ np.exp(each.sum(axis=1))) - mean

    return float(np.exp(brentq(excess, *np.add(np.log(a), _LOG_B), xtol=1e-12)))


def _line_of(space: Space, term: int) -> _Line:
    line = with_ancestors(space, [term])
    return tuple(
        (int(space.need[j]), int(space.level[j]), tuple(map(line.index, parents_of(space, j))))
        for j in line
    )


def _ways_in(line: _Line) -> Counter[_Way]:
    """Count the choices among a term's ancestors after which it enters."""
    is_strong = all(need == len(parents) for need, _, parents in line)
    if not is_strong and len(line) > _MAX_ANCESTORS + 1:
        raise ValueError(
            "Under heredity='weak', BetaBinomial's mean_size cannot be found with interactions of "
            "more than four factors. Give b in its place."
        )
    ways: list[tuple[tuple[int, ...], tuple[int, ...]]] = [((), ())]  # By place in the line.
    for at, (need, _, parents) in enumerate(line):
        eligible = [sum(parent in present for parent in parents) >= need for present, _ in ways]
        grown = [((*i, at), o) for (i, o), may in zip(ways, eligible, strict=True) if may]
        if not is_strong and at < len(line) - 1:
            grown += [(i, o + (at,) * may) for (i, o), may in zip(ways, eligible, strict=True)]
        ways = grown
    return Counter(
        (tuple(sorted(line[at][1] for at in i)), tuple(sorted(line[at][1] for at in o)))
        for i, o in ways
    )
