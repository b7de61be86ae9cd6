"""Learn which proposals are worth making, and where chains should start."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._compile import Array
from ...numerics.lists import MEMBER, NONE, indicators, occurrences
from ...numerics.ridge import Products
from ...space.rules import Space, ragged, with_ancestors
from ..schedule import Schedule
from .chains import PER_GROUP
from .dependence import Paths, neighbours_of, paths_of, telling_sets
from .moves import MAX_FLIPS, Moves

#: Each kind of proposal's share, in the order of `moves`, where the problem has a use for it.
_SHARES = np.array([22, 22, 24, 14, 6, 3, 6, 6])
#: Of the births: those offered by odds, by their root, which finds what the draws missed, and to
#: all terms alike.
_BY_ODDS, _BY_ROOT, _EVENLY = 0.85, 0.07, 0.08
_LEAST_PICKS = 4096  # In the table of terms, whose shares are whole numbers of its entries.
_LEAST_LEAVE = 0.03  # A term that looks certain may only seem so. A wide one gets less.
# Learning sets costs the square of the terms that it looks at, so it takes the most doubtful.
_MAX_ACTIVE, _ACTIVE_SHARE, _MAX_DRAWS = 100, 0.01, 2048
#: The correlation from which terms are worth flipping together: of their columns, and in draws.
_ALIKE, _CO_MOVING = 0.3, 0.25
_FEW_ACTIVE = 40  # These go without the BLAS, whose threads would then spin on the chains' cores.
_MAX_START = 64  # Terms in a chain's first model. Larger ones only lengthen the warm-up.
_FEW_COLUMNS = 12  # Among so few, chains come upon every set by themselves.

Sets = Sequence[tuple[int, ...]]


class CorrelatedTerms:
    """Which terms belong together, by their columns. It is never learnt, so groups share it."""

    def __init__(self, space: Space, products: Products, threads: Schedule) -> None:
        width = int(space.starts[-1])
        self._space = space
        self._owner = np.repeat(np.arange(len(space.need)), np.diff(space.starts))
        self._neighbours = neighbours_of(products.columns[:width])
        self._paths: Paths | None = None
        if width > _FEW_COLUMNS:
            self._paths = paths_of(products, self._neighbours, threads)
        self.moves = plain_moves(space, self.pairs())

    def pairs(self, most: int | None = None) -> Array:
        """Pair each term with those of its columns' `most` nearest, as (pairs, 2)."""
        nearest, closeness = (part[:, :most] for part in self._neighbours)
        column, rank = np.nonzero((closeness > _ALIKE) & (nearest != NONE))
        low, high = np.sort(self._owner[[column, nearest[column, rank]]], axis=0)
        codes = np.unique((low * len(self._space.need) + high)[low != high])
        return np.column_stack(np.divmod(codes, max(len(self._space.need), 1)))

    def hidden_sets(self, columns: Array, residual: Array, dof: float) -> Sets:
        """Give sets of terms that together explain a residual, the most telling first.

        An infinite `dof` says that its variance is known to be 1.
        """
        variance = 1.0 if dof == math.inf else residual @ residual / max(dof, 1)
        if self._paths is None or variance == 0:
            return []
        scores = np.einsum("ij,j->i", columns, residual) / math.sqrt(variance)
        found = (self._owner[own].tolist() for own in telling_sets(self._paths, scores))
        return list(dict.fromkeys(tuple(sorted(set(own))) for own in found))


def plain_moves(space: Space, pairs: Array | None = None) -> Moves:
    """Give moves that favour no term. `pairs` are partners."""
    count = len(space.need)
    hashes = np.random.default_rng(0).integers(-(2**63), 2**63, count, dtype=np.int64)
    links = np.zeros((0, 2), np.int64) if pairs is None else np.vstack([pairs, pairs[:, ::-1]])
    links = links[np.argsort(links[:, 0], kind="stable")]
    partners = np.searchsorted(links[:, 0], np.arange(count + 1)), links[:, 1].copy()
    offers = (
        np.arange(count, dtype=MEMBER),
        np.ones(count),
        np.full(count, -math.log(max(count, 1))),
    )
    return with_sets(space, Moves(_SHARES, *offers, *partners, *ragged([]), hashes), [])


def with_sets(space: Space, moves: Moves, sets: Sets) -> Moves:
    sets = [own for own in dict.fromkeys(sets) if len(own) <= MAX_FLIPS]
    nested = len(space.parents)
    useful = np.array([1, 1, 1, len(moves.partners), len(sets), 1, nested, nested]) > 0
    start, terms = ragged(sets)
    kinds = np.repeat(np.arange(len(_SHARES)), _SHARES * useful)
    return moves._replace(kinds=kinds, set_start=start, set_terms=terms)


def with_chances(space: Space, moves: Moves, chances: Array) -> Moves:
    """Fit the births and deaths to a guess at the inclusion probabilities."""
    odds = chances / np.maximum(1 - chances, 1e-12) + 1e-12
    enter, leave = np.minimum(odds, 1), np.clip(1 / odds, _LEAST_LEAVE / np.diff(space.starts), 1)
    # Where the base model has nearly all the weight, the odds say little of the rest.
    shares = _BY_ODDS * enter / max(enter.sum(), 0.5) + _EVENLY / len(odds)
    shares += _BY_ROOT * np.sqrt(enter) / np.sqrt(enter).sum()
    repeats = np.rint(shares * max(len(odds) / _EVENLY, _LEAST_PICKS)).astype(np.int64)
    pick = np.repeat(np.arange(len(odds), dtype=MEMBER), repeats)
    return moves._replace(pick=pick, leave=leave, log_odds=np.log(repeats / len(pick) / leave))


def co_moving(models: Array, count: int) -> Sets:
    """Find groups of terms whose indicators are correlated, as when one block replaces another."""
    models = models[:: 1 + len(models) // _MAX_DRAWS]
    share = occurrences(models, count) / len(models)
    doubt = np.minimum(share, 1 - share)
    terms = np.argsort(-doubt, kind="stable")[: min(_MAX_ACTIVE, (doubt > _ACTIVE_SHARE).sum())]
    # Sums of zeros and ones are exact, so these choices cannot depend on the BLAS.
    ones = indicators(models, terms, count).astype(float)
    both = ones.T @ ones if len(terms) > _FEW_ACTIVE else np.einsum("ij,ik->jk", ones, ones)
    totals = ones.sum(axis=0)
    covariance = len(ones) * both - np.outer(totals, totals)
    spread = np.sqrt(np.diag(covariance)).clip(1)
    strength, sets = np.abs(covariance) / np.outer(spread, spread), set()
    order = np.argsort(-strength, axis=1, kind="stable")[:, :MAX_FLIPS]
    for row, most in zip(terms[order].tolist(), (strength > _CO_MOVING).sum(axis=1), strict=True):
        sets |= {tuple(sorted(row[:size])) for size in range(2, min(most, MAX_FLIPS) + 1)}
    return sorted(sets)


def dispersed(space: Space, chain: int, rng: np.random.Generator, hints: Sets = ()) -> Array:
    """Choose the terms from which a group's chain starts: none for the first, many for the last.

    The others begin with one of the `hints`, the first of which is always taken.
    """
    count, share = len(space.need), chain / (PER_GROUP - 1)
    size = count if len(space.parents) and share == 1 else math.ceil(share * min(count, _MAX_START))
    chosen = rng.choice(count, size, replace=False)
    # Parents first, and otherwise in random order, so that a limit on size favours no term.
    chosen = chosen[np.argsort(space.level[chosen], kind="stable")]
    if not (hints and chain):
        return chosen
    hint = hints[0 if chain == 1 else int(rng.integers(len(hints)))]
    return np.append(with_ancestors(space, hint), chosen)
