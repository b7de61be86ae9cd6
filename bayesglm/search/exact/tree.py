"""Cut the tree of Gaussian models into pieces, and turn each piece's sums into a tally."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..._compile import Array, compiled
from ...fitting.base import NANOSECOND
from ...fitting.statistics import SIGNAL
from ...numerics.bits import bytes_for, set_of, unpack
from ...numerics.linalg import lower_factor
from ...numerics.vector import aligned_zeros
from ...priors._table import Pieces
from ...scoring.scorer import Scorer
from ...space.count import count_models, subsets
from ...space.rules import Space
from ...space.sizes import has_gaps
from ...space.walk import walk
from ..tally import SAMPLE_SIZE, Ranked, Tally
from . import tree_state as state
from .tree_kernels import search
from .tree_state import SCALE, WEIGHT, Heap, Moments

_MAX_TERMS = 62  # A model is the bits of one signed word.
_MAX_COLUMNS = 80  # The factors take the cube of this in each lane: 45 MB.
LANES = 64  # Enough independent work to hide the latency of a division.
_PIECE_WORK = 5e7  # In squared columns over nodes; about a tenth of a second.


def is_at_hand() -> bool:
    return search.runs_compiled()


def _work_below(space: Space) -> Array:
    """Bound, for each depth, the work in one subtree from there."""
    left, work = space.starts[-1] - space.starts, np.ones(len(space.starts))
    for depth in range(len(space.need) - 1, -1, -1):
        work[depth] = 2 * work[depth + 1] + (left[depth] - left[depth + 1]) * left[depth] ** 2
    return work


def _split_depth(space: Space) -> int:
    """Choose how many terms a prefix decides: enough to fill the lanes and keep a pass short."""
    work = _work_below(space)
    return int(np.argmax(work <= max(min(work[0] / 4, _PIECE_WORK) / LANES, 1)))


def _work_per_model(space: Space) -> float:
    return float(_work_below(space)[0] / 2.0 ** len(space.need))


def tree_seconds(scorer: Scorer, count: float) -> float:
    """Predict the tree's time on one core, which is infinite where it cannot serve."""
    space, width = scorer.space, int(scorer.space.starts[-1])
    fits = scorer.n_terms <= _MAX_TERMS and max(width, scorer.n_columns - 1) <= _MAX_COLUMNS
    # Under heredity a prior is built up a term at a time, and could not get past a gap.
    if not (fits and scorer.fitter.is_exact) or (len(space.parents) and has_gaps(space)):
        return math.inf
    depth = _split_depth(space)
    prefixes = min(float(subsets(depth, space.max_terms)), count)
    if len(space.parents) and prefixes > 1000:
        head = space._replace(need=np.where(np.arange(scorer.n_terms) < depth, space.need, 2**30))
        prefixes = min(count_models(head, prefixes)[0], prefixes)
    # Under constraints, a model ends with a run of terms that can only be left out.
    run = (scorer.n_terms - depth) / max(np.log2(count / max(prefixes, 1) + 1), 1)
    per_model = (15 + _work_per_model(space)) * max(run, 1) ** 2
    return float(count * per_model + max(prefixes, 10 * LANES) * width**3 / 4) * NANOSECOND


def _bits(included: Array) -> Array:
    return (included.astype(np.int64) << np.arange(included.shape[1])).sum(axis=1)


class Tree:
    """Called with a piece, it returns that piece's tally."""

    def __init__(self, scorer: Scorer, keep: int) -> None:
        space, count = scorer.space, scorer.n_terms
        self.scorer, self.keep, self.decided = scorer, keep, _split_depth(space)
        upper = lower_factor(scorer.fitter.squares.columns).T
        self.size = upper.shape[1]
        root = np.pad(upper, [(0, self.size - len(upper)), (0, 0)])[::-1, ::-1]
        self.root = root[np.tril_indices(self.size)]
        is_parent = np.zeros((count, count), bool)
        is_parent[np.repeat(np.arange(count), np.diff(space.parent_start)), space.parents] = True
        peers = _bits(space.level[:, None] == space.level)
        squares = scorer.fitter.squares
        aliasing = squares.max_rank, np.append(0.0, squares.tolerance[::-1])
        by_size = space.urn[0] + space.urn[1, ::-1] - space.urn[2, -1]
        by_size = np.zeros_like(by_size) if len(space.parents) else by_size
        self.rules = state.Rules(space, _bits(is_parent), peers, by_size, self.decided, *aliasing)

        # Fill the table first: a gap found in a piece would repeat that piece.
        widths, reached = np.sort(np.diff(space.starts))[::-1], {0}
        for width in widths.tolist():
            reached |= {rank + width for rank in reached}
        highest = min(space.max_rank, scorer.setting.rank, widths[: space.max_terms].sum())
        strongest = scorer.fit(set_of(range(count), count), shapes=False).stats[0, SIGNAL]
        scorer.table.fill(((k, min(strongest, 1e9)) for k in reached if k <= highest), True)
        self(np.empty((0, LANES), np.int64))  # Compile where Ctrl-C is heard.

    def pieces(self, count: float) -> Iterator[Array]:
        space = self.scorer.space
        size = np.clip(count / 4, 2**16, _PIECE_WORK / _work_per_model(space))
        for packed in walk(space, self.scorer.columns, 2**16, np.arange(self.decided)):
            included = unpack(packed, self.decided)
            # Lanes walk in step, so those of a pass should have like subtrees.
            room = np.minimum(
                space.max_terms - included.sum(axis=1), len(space.need) - self.decided
            )
            prefixes = _bits(included)
            opened = prefixes & np.bitwise_or.reduce(self.rules.parents[self.decided :], initial=0)
            order = np.lexsort((opened, -room))
            passes = np.pad(prefixes[order], (0, -len(order) % LANES), constant_values=-1)
            bound = LANES * (
                subsets(len(space.need) - self.decided, room[order][::LANES]) + self.size**2
            )
            piece = (np.cumsum(bound) - bound) // size
            yield from np.split(passes.reshape(-1, LANES), np.flatnonzero(np.diff(piece)) + 1)

    def __call__(self, prefixes: Array) -> Tally:
        return self.scorer.table.run(lambda pieces, gap: self._tally(prefixes, pieces, gap))

    def _at_root(self) -> state.Path:
        size, depths = self.size, self.scorer.n_terms + 1
        phase, factor_slot, sums_slot = np.zeros((3, depths), np.int64)
        model, eligible, rank = aligned_zeros((3, depths, LANES), np.int64)
        explained, residual, log_prior = aligned_zeros((3, depths, LANES))
        factors = aligned_zeros((math.comb(size + 2, 3), LANES))
        factors[-len(self.root) :], factor_slot[0] = self.root[:, None], size - 1
        residual[0] = self.root[0] ** 2
        by_lane = model, eligible, rank, explained, residual, log_prior
        by_column = np.zeros(size, np.int64), aligned_zeros((size, LANES))
        return state.Path(phase, factor_slot, sums_slot, *by_lane, factors, *by_column)

    def _room(self) -> state.Workspace:
        slopes, carry, gap = aligned_zeros((3, self.size, LANES))
        lanes = aligned_zeros((10, LANES))
        rotation, merger = state.Rotation(carry, *lanes[:2]), state.Merger(gap, *lanes[2:4])
        wanted, panel = aligned_zeros((2, LANES), np.int64)
        return state.Workspace(wanted, slopes, rotation, merger, state.Leaf(panel, *lanes[4:]))

    def _tally(self, prefixes: Array, pieces: Pieces, gap: Array) -> Tally:
        scorer, squares, depths = self.scorer, self.scorer.fitter.squares, self.scorer.n_terms + 1
        scoring = state.Scoring(
            squares.m, squares.floor, scorer.base.value, scorer.noise, pieces, gap
        )
        moments = Moments(
            *(aligned_zeros((depths + 1, n, LANES)) for n in (3, self.size, len(self.root)))
        )
        inside, outside, sizes = aligned_zeros((3, depths, LANES))
        sums = state.Sums(moments, inside, outside, sizes, np.full(1, -1e300))
        most = max(1, prefixes.size * 2 ** (scorer.n_terms - self.decided))
        top, sample = (
            Heap(np.full(count, -np.inf), np.zeros(count), np.zeros(count, np.int64))
            for count in (min(self.keep, most), min(SAMPLE_SIZE + 1, most))
        )
        scored = compiled(search)(
            self.rules, scoring, prefixes, self._at_root(), sums, (top, sample), self._room()
        )
        total = moments.totals[-1, WEIGHT].sum()
        log_total, total = (sums.level[0] + math.log(total), total) if total > 0 else (-np.inf, 1)
        scale = moments.totals[-1, SCALE].sum() / total
        mean, spread = self._on_user_scale(moments, total, scale)
        by_term = {"inclusion": inside[:-1], "exclusion": outside[:-1], "sizes": sizes}
        means = {name: lanes.sum(axis=1) / total for name, lanes in by_term.items()}
        means |= {"mean": mean, "scale": scale, "separated": np.zeros(())}
        return Tally(log_total, means, spread, self._ranked(top), self._ranked(sample), scored, 0)

    def _ranked(self, heap: Heap) -> Ranked:
        models = heap.masks.astype("<i8").view(np.uint8).reshape(-1, 8)
        models = models[:, : bytes_for(self.scorer.n_terms)]
        return Ranked(models, heap.log_weights, heap.keys).best(len(models))

    def _on_user_scale(self, sums: Moments, total: float, scale: float) -> tuple[Array, Array]:
        """Pool the lanes, add the base coefficients, which are linear in the rest, and unscale."""
        data, layout = self.scorer.fitter.squares, self.scorer.layout
        shares = sums.totals[-1, WEIGHT] / total
        mean, spread = sums.means[-1] @ shares, np.zeros((self.size, self.size))
        spread[np.tril_indices(self.size)] = sums.spreads[-1].sum(axis=1) / total
        gaps = sums.means[-1] - mean[:, None]
        spread += np.tril(spread, -1).T + (gaps * shares) @ gaps.T

        to_user, n_base = np.zeros((self.scorer.n_columns, len(layout.length))), layout.n_base
        to_user[layout.position, np.arange(len(layout.length))] = 1 / layout.length
        to_user[0] -= layout.centre / layout.length
        base = to_user[:, :n_base] @ np.linalg.inv(data.base.T)
        free = to_user[:, n_base:] - base @ data.cross[:-1].T
        covariance = free @ spread[:0:-1, :0:-1] @ free.T + scale * base @ base.T
        return base @ data.cross[-1] + free @ mean[:0:-1], covariance
