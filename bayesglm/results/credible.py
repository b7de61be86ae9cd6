"""Small sets of correlated terms, of which the model very probably has at least one.

A set grows from one term, by the term that covers most of the sample's models still without a
member. So it takes in the terms that stand in for each other, and not those that merely come along.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array
from ..design.correlation import term_correlations
from .analysis import Analysis

_MAX_TERMS = 200  # A larger set would say next to nothing of any of its terms.
_MAX_COLUMNS = 2000  # Of the most probable terms, which are compared in pairs.
_COPIES = 1 - 1e-9  # The data cannot tell such columns apart, so a set has all of them or none.
#: Close sets are sought first, with min_corr these shares of the way to 1. Otherwise a probable
#: term that is only loosely related would take a member from them.
_TIGHTER = 0.8, 0.5, 0.0


class CredibleSet(NamedTuple):
    terms: Array  # The design's, in order.
    prob: float
    min_corr: float


class _Candidates(NamedTuple):
    """The terms that are not sets on their own, the most probable first."""

    inclusion: Array  # (terms,)
    correlation: Array  # (terms, terms)
    presence: Any  # (terms, models) Sparse.
    weights: Array  # (models,)
    level: float

    def reach(self, members: list[int]) -> bool:
        held = self.weights @ (np.ones(len(members)) @ self.presence[members] > 0)
        return bool(min(held, self.inclusion[members].sum()) >= self.level)

    def grown(self, seed: int, spare: Array, min_corr: float) -> list[int] | None:
        """Grow a set from `seed` among the `spare` terms, until it reaches the level."""
        near = np.flatnonzero(spare & (self.correlation[seed] >= min_corr))
        if self.inclusion[near].sum() < self.level:
            return None
        members: list[int] = []
        presence, left = self.presence[near], self.weights.copy()
        allowed, best = np.ones(len(near), bool), int(np.searchsorted(near, seed))
        while len(members) < _MAX_TERMS:
            members.append(int(near[best]))
            left[presence.indices[presence.indptr[best] : presence.indptr[best + 1]]] = 0
            allowed &= self.correlation[near[best], near] >= min_corr
            allowed[best], lacking = False, self.level - 1 + left.sum()
            if lacking <= 0 and self.reach(members):
                return members
            gains = np.where(allowed, presence @ left, 0)
            if not gains.any() or gains.sum() < lacking:
                return None
            best = int(gains.argmax())
        return None

    def trimmed(self, members: list[int], spare: Array, min_corr: float) -> list[int]:
        """Drop the members that later ones made needless, and add the copies of the rest."""
        for member in sorted(members, reverse=True):
            if self.reach(rest := [other for other in members if other != member]):
                members = rest
        own = self.correlation[members]
        is_copy = spare & (own.max(axis=0) > _COPIES) & (own.min(axis=0) >= min_corr)
        return np.union1d(members, np.flatnonzero(is_copy)).tolist()

    def purity(self, members: list[int]) -> float:
        return float(self.correlation[np.ix_(members, members)].min())

    def take_sets(self, spare: Array, min_corr: float) -> Iterator[list[int]]:
        """Take sets out of `spare`, the smallest first. One that loses a member is grown again."""
        seeds = np.flatnonzero(spare & (self.inclusion >= self.level / _MAX_TERMS)).tolist()
        while seeds:
            found: list[list[int]] = []
            for seed in seeds:
                is_new = not any(seed in members for members in found)
                if is_new and (members := self.grown(seed, spare, min_corr)):
                    found.append(self.trimmed(members, spare, min_corr))
            for members in sorted(found, key=lambda own: (len(own), -self.purity(own))):
                if spare[members].all():
                    spare[members] = False
                    yield members
            seeds = [seed for seed in seeds if spare[seed] and any(seed in own for own in found)]


def credible_sets(analysis: Analysis, level: float, min_corr: float) -> list[CredibleSet]:
    """Give disjoint sets of free terms, the most probable first."""
    free, inclusion = (
        np.array(sorted(analysis.terms.roles.free), np.int64),
        analysis.terms.inclusion,
    )
    sets = [CredibleSet(own[None], inclusion[own], 1.0) for own in free[inclusion[free] >= level]]
    terms = free[(inclusion[free] < level) & (np.diff(analysis.terms.presence.indptr)[free] > 0)]
    terms = terms[np.argsort(-inclusion[terms], kind="stable")]
    widths = np.diff(analysis.design.starts)
    terms = terms[widths[terms] <= _MAX_COLUMNS // 2]
    terms = terms[np.cumsum(widths[terms]) <= _MAX_COLUMNS]
    if inclusion[terms].sum() >= level:
        correlation = term_correlations(analysis.design, terms)
        presence, weights = (
            analysis.terms.presence[:, terms].T.tocsr(),
            analysis.posterior.stored_weights,
        )
        candidates = _Candidates(inclusion[terms], correlation, presence, weights, level)
        spare = np.ones(len(terms), bool)
        for share in _TIGHTER:
            least = min(min_corr + share * (1 - min_corr), _COPIES)
            for members in candidates.take_sets(spare, least):
                own = np.sort(terms[members])
                sets.append(
                    CredibleSet(
                        own, analysis.terms.probability_of_any(own), candidates.purity(members)
                    )
                )
    return sorted(sets, key=lambda own: -own.prob)
