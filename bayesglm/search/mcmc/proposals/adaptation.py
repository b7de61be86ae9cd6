"""Adapt the proposal distribution, and choose overdispersed starting models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np

from ...._compile import Array
from ....numerics.lists import MEMBER, NONE, indicators, occurrences
from ....numerics.ridge import Products
from ....space.rules import Space, exclusive_lists, ragged, with_ancestors
from ...schedule import Schedule
from ..chains import PER_GROUP
from .dependence import Paths, paths_of, predictive_sets
from .moves import MAX_FLIPS, Moves
from .neighbours import neighbours_of

#: Relative frequency of each kind of proposal, in the order in `moves`, where it applies.
_SHARES = np.array([22, 22, 24, 14, 6, 3, 6, 6])
#: Shares of birth proposals that choose a term by its odds, by their square root (which finds terms
#: that the draws missed), and uniformly.
_BY_ODDS, _BY_ROOT, _EVENLY = 0.85, 0.07, 0.08
_LEAST_PICKS = 4096  # Minimum length of `Moves.pick`, whose entries quantise the probabilities.
_LEAST_LEAVE = 0.03  # Floor on `Moves.leave` times a term's columns, as certainty may be false.
# Finding sets is quadratic in the number of terms, so only the most uncertain are considered.
_MAX_ACTIVE, _ACTIVE_SHARE, _MAX_DRAWS = 100, 0.01, 2048
#: Terms are flipped together above these correlations: of their columns, and of their indicators.
_MIN_COLUMN_CORR, _MIN_INDICATOR_CORR = 0.3, 0.25
_FEW_ACTIVE = 40  # Up to this many, avoid the BLAS, whose threads would spin on the chains' cores.
_MAX_START = 64  # Terms in a chain's first model. Larger ones only lengthen burn-in.
_FEW_COLUMNS = 12  # With so few, chains find every collinear set unaided.

Sets = Sequence[tuple[int, ...]]
_MOST_PAIRED = 200  # In a longer exclusive list, only correlated terms are proposed as a pair.


class CorrelatedTerms:
    """Which terms have correlated columns. This never adapts, so all chains can share it."""

    def __init__(self, space: Space, products: Products, threads: Schedule) -> None:
        width = int(space.starts[-1])
        self._space = space
        self._term_of = np.repeat(np.arange(len(space.parents_needed)), np.diff(space.starts))
        self._neighbours = neighbours_of(products.columns[:width], threads)
        self._paths: Paths | None = None
        if width > _FEW_COLUMNS:
            self._paths = paths_of(products, self._neighbours, threads)
        self.moves = plain_moves(space, self.pairs())

    def pairs(self, most: int | None = None) -> Array:
        """List the pairs of correlated terms, as (pairs, 2), from `most` neighbours per column."""
        nearest, strength = (part[:, :most] for part in self._neighbours)
        column, rank = np.nonzero((strength > _MIN_COLUMN_CORR) & (nearest != NONE))
        low, high = np.sort(self._term_of[[column, nearest[column, rank]]], axis=0)
        codes = np.unique((low * len(self._space.parents_needed) + high)[low != high])
        return np.column_stack(np.divmod(codes, max(len(self._space.parents_needed), 1)))

    def hidden_sets(self, columns: Array, residual: Array, dof: float) -> Sets:
        """Return sets of terms that jointly predict a residual, the strongest first.

        An infinite `dof` means that the residual variance is known to be 1.
        """
        variance = 1.0 if dof == math.inf else residual @ residual / max(dof, 1)
        if self._paths is None or variance == 0:
            return []
        scores = np.einsum("ij,j->i", columns, residual) / math.sqrt(variance)
        found = (self._term_of[chosen].tolist() for chosen in predictive_sets(self._paths, scores))
        return list(dict.fromkeys(tuple(sorted(set(terms))) for terms in found))


def plain_moves(space: Space, pairs: Array | None = None) -> Moves:
    """Return proposals that favour no term. `pairs` lists the correlated terms."""
    count = len(space.parents_needed)
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64)
    links = np.zeros((0, 2), np.int64) if pairs is None else np.vstack([pairs, pairs[:, ::-1]])
    if len(space.lists):  # Terms that exclude each other can only be swapped.
        each = (terms for terms in exclusive_lists(space) if len(terms) <= _MOST_PAIRED)
        rivals = np.array([pair for terms in each for pair in permutations(terms, 2)], np.int64)
        links = np.unique(np.vstack([links, rivals.reshape(-1, 2)]), axis=0)
    links = links[np.argsort(links[:, 0], kind="stable")]
    partners = np.searchsorted(links[:, 0], np.arange(count + 1)), links[:, 1].copy()
    log_odds = np.full(count, -math.log(max(count, 1)))
    uniform = np.arange(count, dtype=MEMBER), np.ones(count), log_odds
    return with_sets(space, Moves(_SHARES, *uniform, *partners, *ragged([]), hashes), [])


def with_sets(space: Space, moves: Moves, sets: Sets) -> Moves:
    sets = [flips for flips in dict.fromkeys(sets) if len(flips) <= MAX_FLIPS]
    nested = len(space.parents)
    useful = np.array([1, 1, 1, len(moves.partners), len(sets), 1, nested, nested]) > 0
    start, terms = ragged(sets)
    kinds = np.repeat(np.arange(len(_SHARES)), _SHARES * useful)
    return moves._replace(kinds=kinds, set_start=start, set_terms=terms)


def with_inclusion(space: Space, moves: Moves, probs: Array) -> Moves:
    """Tune the birth and death proposals to estimates of the inclusion probabilities."""
    odds = probs / np.maximum(1 - probs, 1e-12) + 1e-12
    enter, leave = np.minimum(odds, 1), np.clip(1 / odds, _LEAST_LEAVE / np.diff(space.starts), 1)
    # Where the base model has nearly all the weight, the odds say little of the rest.
    shares = _BY_ODDS * enter / max(enter.sum(), 0.5) + _EVENLY / len(odds)
    shares += _BY_ROOT * np.sqrt(enter) / np.sqrt(enter).sum()
    repeats = np.rint(shares * max(len(odds) / _EVENLY, _LEAST_PICKS)).astype(np.int64)
    pick = np.repeat(np.arange(len(odds), dtype=MEMBER), repeats)
    return moves._replace(pick=pick, leave=leave, log_odds=np.log(repeats / len(pick) / leave))


def co_moving(models: Array, count: int) -> Sets:
    """Find sets of terms whose indicators are correlated, as when one block replaces another."""
    models = models[:: 1 + len(models) // _MAX_DRAWS]
    share = occurrences(models, count) / len(models)
    uncertainty = np.minimum(share, 1 - share)
    active = min(_MAX_ACTIVE, (uncertainty > _ACTIVE_SHARE).sum())
    terms = np.argsort(-uncertainty, kind="stable")[:active]
    # Sums of zeros and ones are exact, so these choices cannot depend on the BLAS.
    ones = indicators(models, terms, count).astype(float)
    both = ones.T @ ones if len(terms) > _FEW_ACTIVE else np.einsum("ij,ik->jk", ones, ones)
    totals = ones.sum(axis=0)
    covariance = len(ones) * both - np.outer(totals, totals)
    sd = np.sqrt(np.diag(covariance)).clip(1)
    strength, sets = np.abs(covariance) / np.outer(sd, sd), set()
    order = np.argsort(-strength, axis=1, kind="stable")[:, :MAX_FLIPS]
    n_correlated = (strength > _MIN_INDICATOR_CORR).sum(axis=1)
    for row, most in zip(terms[order].tolist(), n_correlated, strict=True):
        sets |= {tuple(sorted(row[:size])) for size in range(2, min(most, MAX_FLIPS) + 1)}
    return sorted(sets)


def dispersed(space: Space, chain: int, rng: np.random.Generator, joint_sets: Sets = ()) -> Array:
    """Choose overdispersed starting terms: none for chain 0, and more for each later chain.

    Every chain but chain 0 also starts with one of `joint_sets`; chain 1 takes the strongest.
    """
    count, share = len(space.parents_needed), chain / (PER_GROUP - 1)
    size = count if len(space.parents) and share == 1 else math.ceil(share * min(count, _MAX_START))
    chosen = rng.choice(count, size, replace=False)
    # Parents first, and otherwise in random order, so that a limit on size favours no term.
    chosen = chosen[np.argsort(space.depth[chosen], kind="stable")]
    if not (joint_sets and chain):
        return chosen
    joint = joint_sets[0 if chain == 1 else int(rng.integers(len(joint_sets)))]
    return np.append(with_ancestors(space, joint), chosen)
