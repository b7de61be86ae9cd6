"""Small sets of correlated terms, of which the model very probably has at least one.

A set starts from one term, and repeatedly adds the term that covers the most weight among the
stored models with no member yet. So it collects terms that substitute for each other, rather than
terms that appear together.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array
from ...design.correlation import term_correlations
from ..analysis import Analysis

_MAX_TERMS = 200  # A larger set would say next to nothing of any of its terms.
_MAX_COLUMNS = 2000  # Correlations are computed for this many columns of the most probable terms.
_COPIES = 1 - 1e-9  # The data cannot tell such columns apart, so a set has all of them or none.
#: Highly correlated sets are sought first, by raising min_corr these fractions of the way to 1.
#: Otherwise a probable but weakly correlated term could take one of their members.
_TIGHTER = 0.8, 0.5, 0.0


class CredibleSet(NamedTuple):
    terms: Array  # Numbered as in the design, and sorted.
    prob: float
    min_corr: float


class _Candidates(NamedTuple):
    """The terms that do not reach the credible level alone, the most probable first."""

    inclusion: Array  # (terms,)
    correlation: Array  # (terms, terms)
    presence: Any  # (terms, models) Sparse.
    weights: Array  # (models,)
    level: float

    def reaches_level(self, members: list[int]) -> bool:
        held = self.weights @ (np.ones(len(members)) @ self.presence[members] > 0)
        return bool(min(held, self.inclusion[members].sum()) >= self.level)

    def grown(self, seed: int, unused: Array, min_corr: float) -> list[int] | None:
        """Grow a set from `seed` among the `unused` terms, until it reaches the credible level."""
        near = np.flatnonzero(unused & (self.correlation[seed] >= min_corr))
        if self.inclusion[near].sum() < self.level:
            return None
        members: list[int] = []
        presence, uncovered = self.presence[near], self.weights.copy()
        allowed, best = np.ones(len(near), bool), int(np.searchsorted(near, seed))
        while len(members) < _MAX_TERMS:
            members.append(int(near[best]))
            uncovered[presence.indices[presence.indptr[best] : presence.indptr[best + 1]]] = 0
            allowed &= self.correlation[near[best], near] >= min_corr
            allowed[best], shortfall = False, self.level - 1 + uncovered.sum()
            if shortfall <= 0 and self.reaches_level(members):
                return members
            gains = np.where(allowed, presence @ uncovered, 0)
            if not gains.any() or gains.sum() < shortfall:
                return None
            best = int(gains.argmax())
        return None

    def trimmed(self, members: list[int], unused: Array, min_corr: float) -> list[int]:
        """Drop the members that later ones made needless, and add the copies of the rest."""
        for member in sorted(members, reverse=True):
            if self.reaches_level(rest := [other for other in members if other != member]):
                members = rest
        corr = self.correlation[members]
        is_copy = unused & (corr.max(axis=0) > _COPIES) & (corr.min(axis=0) >= min_corr)
        return np.union1d(members, np.flatnonzero(is_copy)).tolist()

    def min_correlation(self, members: list[int]) -> float:
        return float(self.correlation[np.ix_(members, members)].min())

    def take_sets(self, unused: Array, min_corr: float) -> Iterator[list[int]]:
        """Take sets out of `unused`, the smallest first. One that loses a member is grown again."""
        seeds = np.flatnonzero(unused & (self.inclusion >= self.level / _MAX_TERMS)).tolist()
        while seeds:
            found: list[list[int]] = []
            for seed in seeds:
                is_new = not any(seed in members for members in found)
                if is_new and (members := self.grown(seed, unused, min_corr)):
                    found.append(self.trimmed(members, unused, min_corr))
            found.sort(key=lambda terms: (len(terms), -self.min_correlation(terms)))
            for members in found:
                if unused[members].all():
                    unused[members] = False
                    yield members
            seeds = [seed for seed in seeds if unused[seed] and any(seed in m for m in found)]


def credible_sets(analysis: Analysis, level: float, min_corr: float) -> list[CredibleSet]:
    """Give disjoint sets of free terms, the most probable first."""
    inclusion, presence = analysis.terms.inclusion, analysis.terms.presence
    free = np.array(sorted(analysis.terms.roles.free), np.int64)
    sets = [CredibleSet(t[None], inclusion[t], 1.0) for t in free[inclusion[free] >= level]]
    terms = free[(inclusion[free] < level) & (np.diff(presence.indptr)[free] > 0)]
    terms = terms[np.argsort(-inclusion[terms], kind="stable")]
    widths = np.diff(analysis.design.starts)
    terms = terms[widths[terms] <= _MAX_COLUMNS // 2]
    terms = terms[np.cumsum(widths[terms]) <= _MAX_COLUMNS]
    if inclusion[terms].sum() >= level:
        correlation = term_correlations(analysis.design, terms)
        presence, weights = presence[:, terms].T.tocsr(), analysis.posterior.stored_weights
        candidates = _Candidates(inclusion[terms], correlation, presence, weights, level)
        unused = np.ones(len(terms), bool)
        for share in _TIGHTER:
            least = min(min_corr + share * (1 - min_corr), _COPIES)
            for members in candidates.take_sets(unused, least):
                chosen = np.sort(terms[members])
                prob = analysis.terms.probability_of_any(chosen)
                sets.append(CredibleSet(chosen, prob, candidates.min_correlation(members)))
    return sorted(sets, key=lambda found: -found.prob)
