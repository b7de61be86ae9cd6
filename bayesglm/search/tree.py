"""Enumerate Gaussian models depth first, in constant time for each.

A node holds the triangular factor of the response and of the columns still undecided, after
those already included. Including the next column drops its row, for free; excluding it takes
Givens rotations over the few columns left. All steps are orthogonal, so collinearity costs no
digits.

Coefficients come back up the same tree. Given those below it, an included column's coefficient
is a linear function of them plus noise, so one back-substitution extends the mean and covariance
of a whole subtree.

Columns are numbered backwards here: the next to be decided is the highest, and index 0 is the
response in a factor and minus the shrinkage z in the moments.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from .._compile import Array, inline, loop
from ..fitting.batch import unpack
from ..fitting.least_squares import LeastSquares
from ..fitting.linalg import ALIAS_TOLERANCE
from ..fitting.statistics import SIGNAL, signal_and_loglik
from ..fitting.vector import exp, to_bits
from ..priors._base import LOG_FACTOR, POSTERIOR_U, VARIANCE_U, Noise, noise_moments
from ..priors._table import Pieces, curve, locate
from ..scoring import Scorer
from ..space import (
    COLUMNS,
    SIZE,
    Cursor,
    Space,
    can_add,
    flip,
    has,
    log_prior,
    new_cursor,
    subsets,
    walk,
)
from .tally import SAMPLE_SIZE, Ranked, Tally

MAX_TERMS, MAX_COLUMNS = 62, 200
_PIECE_WORK = 3e7  # In squared columns over nodes; about a tenth of a second.
_WEIGHT, _NOISE, _SCALE = range(3)  # Sums of w, of w E[s2 z] and of w E[s2].
_INCLUDED, _EXCLUDED, _BOTH = range(3)
_PHASE, _MATRIX, _SUMS, _RANK = range(4)


class Heap(NamedTuple):
    """The highest keys seen, the least of them first."""

    keys: Array
    log_weights: Array
    masks: Array


class Work(NamedTuple):
    factors: Array  # Slot r receives a factor with r columns left; the last is the root's.
    source: Array  # By column: the slot that holds its row, or -1 if it is aliased.
    stack: Array  # By depth: _PHASE, _MATRIX, _SUMS and _RANK.
    squares: Array  # By depth: the explained sum of squares, and the residual one so far.
    sums: Array  # These three are by slot; the last slot is the total.
    means: Array
    spreads: Array
    terms: Array  # The weight with each term, without it, without it and all later, and by size.
    carry: Array
    level: Array  # One number: the log weight that counts as 1.


@loop
def _offer(heap: Heap, key: float, log_weight: float, mask: int) -> None:
    keys, at = heap.keys, 0
    while 2 * at + 1 < len(keys):
        child = 2 * at + 1
        child += child + 1 < len(keys) and keys[child + 1] < keys[child]
        if keys[child] >= key:
            break
        keys[at], heap.masks[at] = keys[child], heap.masks[child]
        heap.log_weights[at], at = heap.log_weights[child], child
    keys[at], heap.log_weights[at], heap.masks[at] = key, log_weight, mask


@inline
def _uniform(mask: int) -> float:
    """Hash a model to (0, 1], with SplitMix64's finaliser."""
    z = (np.uint64(mask) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((np.int64(z >> np.uint64(11)) + 1) * 2.0**-53)


@inline
def _drop_column(factors: Array, slot: int, r: int, carry: Array) -> float:
    """Write the factor without column r into slot r - 1. Return what the RSS gains."""
    old, new = factors[slot], factors[r - 1]
    for j in range(r):
        carry[j] = old[r, j]
    for i in range(r - 1, 0, -1):
        length = math.sqrt(old[i, i] * old[i, i] + carry[i] * carry[i])
        cosine, sine = (old[i, i] / length, carry[i] / length) if length > 0.0 else (1.0, 0.0)
        new[i, i] = length
        for j in range(i):
            new[i, j] = cosine * old[i, j] + sine * carry[j]
            carry[j] = cosine * carry[j] - sine * old[i, j]
    return carry[0] * carry[0]


@inline
def _extend(work: Work, slot: int, r: int, row: Array) -> None:
    """Add the moments of the included column r, whose row of the factor is `row`."""
    mean, spread, inverse = work.means[slot], work.spreads[slot], -1.0 / row[r]
    new, own, variance = spread[r], 0.0, 0.0
    for i in range(r):
        total = spread[i, i] * row[i]
        for j in range(i):
            total += spread[i, j] * row[j]
            new[j] += spread[i, j] * row[i]
        new[i] = total
        own += row[i] * mean[i]
    for i in range(r):
        variance += new[i] * row[i]
        new[i] *= inverse
    mean[r], new[r] = own * inverse, (variance + work.sums[slot, _NOISE]) * inverse * inverse


@inline
def _clear(work: Work, slot: int, low: int, high: int) -> None:
    """Give the columns above `low`, up to `high`, coefficients of zero."""
    for r in range(max(low, 0) + 1, high + 1):
        work.means[slot, r] = 0.0
        for j in range(r + 1):
            work.spreads[slot, r, j] = 0.0


@inline
def _merge(work: Work, into: int, other: int, r: int) -> None:
    own, new = work.sums[into, _WEIGHT], work.sums[other, _WEIGHT]
    if new > 0.0:
        share, gap = new / (own + new), work.carry
        for i in range(r + 1):
            gap[i] = work.means[other, i] - work.means[into, i]
            work.means[into, i] += share * gap[i]
            pull = own * share * gap[i]
            for j in range(i + 1):
                work.spreads[into, i, j] += work.spreads[other, i, j] + pull * gap[j]
        for i in range(3):
            work.sums[into, i] += work.sums[other, i]


@loop
def _rescale(work: Work, level: float) -> None:
    factor, work.level[0] = math.exp(work.level[0] - level), level
    for values in (work.sums.flat, work.terms.flat):
        for i in range(len(values)):
            values[i] *= factor
    spreads = work.spreads.flat
    for i in range(len(spreads)):
        spreads[i] *= factor


@loop
def _search(
    data: LeastSquares,
    space: Space,
    pieces: Pieces,
    noise: Noise,
    base: float,
    prefixes: Array,
    decided: int,
    cursor: Cursor,
    work: Work,
    top: Heap,
    sample: Heap,
    gap: Array,
) -> int:
    """Visit each model whose first `decided` terms are as in one of `prefixes`; count them."""
    n_terms, width, scored = len(space.need), space.starts[-1], 0
    stack, squares, factors, mask = work.stack, work.squares, work.factors, 0
    for p in range(len(prefixes)):
        depth, descending = 0, True
        while depth >= 0:
            slot, r = stack[depth, _SUMS], width - space.starts[depth]
            matrix, rank = stack[depth, _MATRIX], stack[depth, _RANK]
            explained, rss = squares[depth, 0], squares[depth, 1]
            full = cursor.totals[SIZE] == space.max_terms
            if descending and (r == 0 or full or cursor.totals[COLUMNS] == space.max_columns):
                for i in range(1, r + 1):
                    rss += factors[matrix, i, 0] ** 2
                rss = max(rss, data.floor)
                signal, loglik = signal_and_loglik(explained, rss, data.m)
                panel, place = locate(pieces, rank, signal, gap)
                log_weight = (loglik - base) + curve(pieces, panel, LOG_FACTOR, place)
                log_weight += log_prior(space, cursor)
                scored += log_weight > -math.inf
                if log_weight > work.level[0] + 100.0:
                    _rescale(work, log_weight)
                below = log_weight - work.level[0]
                weight = exp(below) if below > -600.0 else 0.0
                u = curve(pieces, panel, POSTERIOR_U, place)
                spread_u = curve(pieces, panel, VARIANCE_U, place)
                s2, s2_u = noise_moments(noise, rank, rss, explained, u, spread_u)
                work.sums[slot, _WEIGHT], work.sums[slot, _SCALE] = weight, weight * s2
                work.sums[slot, _NOISE] = weight * (s2 - s2_u)
                work.means[slot, 0], work.spreads[slot, 0, 0] = u - 1.0, weight * spread_u
                _clear(work, slot, 0, r)
                work.terms[2, depth] += weight
                work.terms[3, cursor.totals[SIZE]] += weight
                if log_weight > top.keys[0]:
                    _offer(top, log_weight, log_weight, mask)
                chance = _uniform(mask)
                # The exponent bits bound the logarithm, and spare nearly every call of it.
                if log_weight + 0.7 * (1023 - (to_bits(chance) >> 52)) > sample.keys[0]:
                    if log_weight - math.log(chance) > sample.keys[0]:
                        _offer(sample, log_weight - math.log(chance), log_weight, mask)
                depth, descending = depth - 1, False
                continue

            left = width - space.starts[depth + 1]
            must = depth < decided and has(prefixes[p], depth)
            if descending:
                include = (must or depth >= decided) and can_add(space, cursor, depth)
                if include:
                    for column in range(r, left, -1):
                        pivot = abs(factors[matrix, column, column])
                        if pivot > ALIAS_TOLERANCE and rank < data.max_rank:
                            work.source[column], rank = matrix, rank + 1
                            explained += factors[matrix, column, 0] ** 2
                        else:
                            rss += _drop_column(factors, matrix, column, work.carry)
                            work.source[column], matrix = -1, column - 1
                    include = rank <= space.max_rank
                if must and not include:
                    for i in range(3):
                        work.sums[slot, i] = 0.0
                    work.spreads[slot, 0, 0] = 0.0
                    _clear(work, slot, 0, r)
                    depth, descending = depth - 1, False
                    continue
                stack[depth, _PHASE] = _INCLUDED if include else _EXCLUDED
            elif stack[depth, _PHASE] == _INCLUDED:
                work.terms[0, depth] += work.sums[slot, _WEIGHT]
                for column in range(left + 1, r + 1):
                    if work.source[column] < 0:
                        _clear(work, slot, column - 1, column)
                    else:
                        _extend(work, slot, column, factors[work.source[column], column])
                stack[depth, _PHASE] = _BOTH
            else:
                other = stack[depth + 1, _SUMS]
                work.terms[1, depth] += work.sums[other, _WEIGHT]
                _clear(work, other, left, r)
                if other != slot:
                    _merge(work, slot, other, r)
                depth -= 1
                continue

            phase = stack[depth, _PHASE]
            if phase != _EXCLUDED:
                flip(space, cursor, depth)
                mask ^= 1 << depth
            if phase == _BOTH and must:
                depth -= 1
                continue
            if phase != _INCLUDED:
                matrix, rank = stack[depth, _MATRIX], stack[depth, _RANK]
                explained, rss = squares[depth, 0], squares[depth, 1]
                for column in range(r, left, -1):
                    rss += _drop_column(factors, matrix, column, work.carry)
                    matrix = column - 1
            depth, descending = depth + 1, True
            stack[depth, _SUMS] = depth if phase == _BOTH else slot
            stack[depth, _MATRIX], stack[depth, _RANK] = matrix, rank
            squares[depth, 0], squares[depth, 1] = explained, rss
        _merge(work, n_terms + 1, 0, width)
    return scored


def _work_below(space: Space) -> Array:
    """Bound, for each depth, the work in one subtree from there."""
    left, work = space.starts[-1] - space.starts, np.ones(len(space.starts))
    for depth in range(len(space.need) - 1, -1, -1):
        work[depth] = 2 * work[depth + 1] + (left[depth] - left[depth + 1]) * left[depth] ** 2
    return work


def split_depth(space: Space) -> int:
    """Choose how many terms a prefix decides, so that no subtree takes long."""
    work = _work_below(space)
    return int(np.argmax(work <= np.clip(work[0] / 16, 1e5, _PIECE_WORK)))


def work_per_model(space: Space) -> float:
    return float(_work_below(space)[0] / 2.0 ** len(space.need))


class Tree:
    """The root's factor, and the pieces into which the tree is cut."""

    def __init__(self, scorer: Scorer, keep: int) -> None:
        self.scorer, self.keep, self.decided = scorer, keep, split_depth(scorer.space)
        upper = np.linalg.qr(scorer.data.columns.T, mode="r")
        size = upper.shape[1]
        self.root = np.pad(upper, [(0, size - len(upper)), (0, 0)])[::-1, ::-1]
        # Fill the table first: a gap found in a piece would repeat that piece.
        reached = {0}
        for width in np.diff(scorer.space.starts).tolist():
            reached |= {rank + width for rank in reached}
        everything = np.full((1, scorer.n_terms // 8 + 1), 255, np.uint8)
        everything[0, -1] = 2 ** (scorer.n_terms % 8) - 1
        most = scorer.fit(everything, shapes=False).stats[0, SIGNAL]
        highest = min(scorer.space.max_rank, scorer.setting.rank)
        highest = min(highest, np.sort(np.diff(scorer.space.starts))[::-1][: scorer.space.max_terms].sum())
        scorer.table.fill(((k, most) for k in reached if k <= highest), from_zero=True)
        self(np.empty((0, everything.shape[1]), np.uint8))  # Compile where Ctrl-C is heard.

    def pieces(self, count: float) -> Iterator[Array]:
        space = self.scorer.space
        size = np.clip(count / 4, 2**15, _PIECE_WORK / work_per_model(space))
        for prefixes in walk(space, 4096, np.arange(self.decided)):
            room = space.max_terms - unpack(prefixes, self.decided).sum(axis=1)
            bound = subsets(len(space.need) - self.decided, room) + space.starts[-1] ** 2
            piece = (np.cumsum(bound) - bound) // size
            yield from np.split(prefixes, np.flatnonzero(np.diff(piece)) + 1)

    def __call__(self, prefixes: Array) -> Tally:
        return self.scorer.table.run(lambda pieces, gap: self._tally(prefixes, pieces, gap))

    def _tally(self, prefixes: Array, pieces: Pieces, gap: Array) -> Tally:
        scorer, size, depths = self.scorer, len(self.root), self.scorer.n_terms + 1
        work = Work(
            np.zeros((size, size, size)),
            np.zeros(size, np.int64),
            np.zeros((depths, 4), np.int64),
            np.zeros((depths, 2)),
            np.zeros((depths + 1, 3)),
            np.zeros((depths + 1, size)),
            np.zeros((depths + 1, size, size)),
            np.zeros((4, depths)),
            np.zeros(size),
            np.full(1, -1e300),
        )
        work.factors[-1], work.stack[0, _MATRIX] = self.root, size - 1
        work.squares[0, 1] = self.root[0, 0] ** 2
        most = max(1, len(prefixes) * 2 ** (scorer.n_terms - self.decided))
        top, sample = (
            Heap(np.full(count, -np.inf), np.zeros(count), np.zeros(count, np.int64))
            for count in (min(self.keep, most), min(SAMPLE_SIZE + 1, most))
        )
        scored = _search(
            *(scorer.data, scorer.space, pieces, scorer.noise, scorer.origin.base),
            *(prefixes, self.decided, new_cursor(scorer.space), work, top, sample, gap),
        )
        total = work.sums[-1, _WEIGHT]
        inside, outside, rest, sizes = work.terms / (total or 1)
        scale = work.sums[-1, _SCALE] / (total or 1)
        mean, spread = self._on_user_scale(work.means[-1], work.spreads[-1] / (total or 1), scale)
        means = {"inclusion": inside[:-1], "exclusion": (outside + np.cumsum(rest))[:-1]}
        means |= {"sizes": sizes, "mean": mean, "scale": scale, "separated": 0.0}
        top_models, sample_models = (self._ranked(heap) for heap in (top, sample))
        log_total = work.level[0] + math.log(total) if total > 0 else -np.inf
        return Tally(log_total, means, spread, top_models, sample_models, scored, 0)

    def _ranked(self, heap: Heap) -> Ranked:
        models = heap.masks.astype("<i8").view(np.uint8).reshape(-1, 8)
        models = models[:, : self.scorer.n_terms // 8 + 1]
        return Ranked(models, heap.log_weights, heap.keys).best(len(models))

    def _on_user_scale(self, mean: Array, spread: Array, scale: float) -> tuple[Array, Array]:
        """Add the base coefficients, which are linear in the free ones, and undo the scaling."""
        data, layout = self.scorer.data, self.scorer.layout
        n_base, spread = layout.n_base, np.tril(spread) + np.tril(spread, -1).T
        to_user = np.zeros((self.scorer.n_columns, len(layout.length)))
        to_user[layout.position, np.arange(len(layout.length))] = 1 / layout.length
        to_user[0, 1:] = -(layout.centre / layout.length)[1:]
        base = to_user[:, :n_base] @ solve_triangular(data.base.T, np.eye(n_base))
        free = to_user[:, n_base:] - base @ data.cross[:-1].T
        covariance = free @ spread[:0:-1, :0:-1] @ free.T + scale * base @ base.T
        return base @ data.cross[-1] + free @ mean[:0:-1], covariance
