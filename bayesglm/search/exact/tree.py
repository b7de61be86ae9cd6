"""Cut the tree of Gaussian models into pieces, and turn each piece's sums into a tally."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cached_property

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
from ...space.sizes import skips_sizes
from ...space.walk import walk
from ..tally import MAX_STORED, Ranked, Tally
from . import tree_state as state
from .tree_kernels import search
from .tree_state import SCALE, WEIGHT, Heap, Moments

_MAX_TERMS = 62  # A model is the bits of one signed word.
_MAX_COLUMNS = 80  # Each lane's triangles take memory cubic in this: 45 MB in all.
LANES = 64  # Enough independent work to hide the latency of a division.
_PIECE_WORK = 5e7  # Squared column counts, summed over nodes: about a tenth of a second.
_LEAST_VARIANCE = 1e-11  # Of the terms that add up to it. Rounding leaves about five digits.


def _work_below(space: Space) -> Array:
    """Bound, for each depth, the work in one subtree from there."""
    left, work = space.starts[-1] - space.starts, np.ones(len(space.starts))
    for depth in range(len(space.parents_needed) - 1, -1, -1):
        work[depth] = 2 * work[depth + 1] + (left[depth] - left[depth + 1]) * left[depth] ** 2
    return work


def _split_depth(space: Space) -> int:
    """Choose how many leading terms (a *prefix*) are fixed in each lane, to keep a pass short."""
    work = _work_below(space)
    return int(np.argmax(work <= max(min(work[0] / 4, _PIECE_WORK) / LANES, 1)))


def _work_per_model(space: Space) -> float:
    return float(_work_below(space)[0] / 2.0 ** len(space.parents_needed))


def tree_seconds(scorer: Scorer, count: float) -> float:
    """Predict the tree's time on one core, or return infinity if it cannot be used."""
    space, width = scorer.space, int(scorer.space.starts[-1])
    fits = scorer.n_terms <= _MAX_TERMS and max(width, scorer.n_columns - 1) <= _MAX_COLUMNS
    fits &= not len(space.lists)  # Its lanes do not keep the exclusive lists.
    # Under heredity the prior is built term by term, and cannot pass a size of probability 0.
    if not (fits and scorer.fitter.is_exact) or (len(space.parents) and skips_sizes(space)):
        return math.inf
    depth = _split_depth(space)
    prefixes = min(float(subsets(depth, space.max_terms)), count)
    if len(space.parents) and prefixes > 1000:
        head = space._replace(
            parents_needed=np.where(np.arange(scorer.n_terms) < depth, space.parents_needed, 2**30)
        )
        prefixes = min(count_models(head, prefixes)[0], prefixes)
    # Under constraints, a model ends with a run of terms that can only be left out.
    run = (scorer.n_terms - depth) / max(np.log2(count / max(prefixes, 1) + 1), 1)
    per_model = (15 + _work_per_model(space)) * max(run, 1) ** 2
    return float(count * per_model + max(prefixes, 10 * LANES) * width**3 / 4) * NANOSECOND


def _bits(included: Array) -> Array:
    return (included.astype(np.int64) << np.arange(included.shape[1])).sum(axis=1)


class Tree:
    """Callable: takes a piece, an array of prefixes from `pieces`, and returns its tally."""

    def __init__(self, scorer: Scorer, keep: int) -> None:
        space, count, squares = scorer.space, scorer.n_terms, scorer.fitter.squares
        self.scorer, self.keep, self.decided = scorer, keep, _split_depth(space)
        upper = lower_factor(squares.columns).T
        self.size = upper.shape[1]
        root = np.pad(upper, [(0, self.size - len(upper)), (0, 0)])[::-1, ::-1]
        self.root = root[np.tril_indices(self.size)]
        is_parent = np.zeros((count, count), bool)
        is_parent[np.repeat(np.arange(count), np.diff(space.parent_start)), space.parents] = True
        peers = _bits(space.depth[:, None] == space.depth)
        aliasing = squares.max_rank, np.append(0.0, squares.tolerance[::-1])
        by_size = space.size_prior[0] + space.size_prior[1, ::-1] - space.size_prior[2, -1]
        by_size = np.zeros_like(by_size) if len(space.parents) else by_size
        self.rules = state.Rules(space, _bits(is_parent), peers, by_size, self.decided, *aliasing)

        # Fill the prior's table first: a piece that meets a missing entry must be repeated.
        widths, reached = np.sort(np.diff(space.starts))[::-1], {0}
        for width in widths.tolist():
            reached |= {rank + width for rank in reached}
        highest = min(space.max_rank, scorer.setting.rank, widths[: space.max_terms].sum())
        strongest = scorer.fit(set_of(range(count), count), shapes=False).stats[0, SIGNAL]
        scorer.table.fill(((k, min(strongest, 1e9)) for k in reached if k <= highest), True)
        self(np.empty((0, LANES), np.int64))  # Compile in the main thread, where Ctrl-C works.

    def pieces(self, count: float) -> Iterator[Array]:
        space = self.scorer.space
        size = np.clip(count / 4, 2**16, _PIECE_WORK / _work_per_model(space))
        for packed in walk(space, self.scorer.columns, 2**16, np.arange(self.decided)):
            included = unpack(packed, self.decided)
            # Lanes advance in lockstep, so those of one pass should have similar subtrees.
            undecided = len(space.parents_needed) - self.decided
            capacity = np.minimum(space.max_terms - included.sum(axis=1), undecided)
            prefixes = _bits(included)
            opened = prefixes & np.bitwise_or.reduce(self.rules.parents[self.decided :], initial=0)
            order = np.lexsort((opened, -capacity))
            passes = np.pad(prefixes[order], (0, -len(order) % LANES), constant_values=-1)
            bound = LANES * (subsets(undecided, capacity[order][::LANES]) + self.size**2)
            piece = (np.cumsum(bound) - bound) // size
            yield from np.split(passes.reshape(-1, LANES), np.flatnonzero(np.diff(piece)) + 1)

    def __call__(self, prefixes: Array) -> Tally:
        return self.scorer.table.run(lambda pieces, gap: self._tally(prefixes, pieces, gap))

    def _at_root(self) -> state.Path:
        size, depths = self.size, self.scorer.n_terms + 1
        phase, triangle_slot, sums_slot = np.zeros((3, depths), np.int64)
        model, eligible, rank = aligned_zeros((3, depths, LANES), np.int64)
        explained, residual, log_prior = aligned_zeros((3, depths, LANES))
        triangles = aligned_zeros((math.comb(size + 2, 3), LANES))
        triangles[-len(self.root) :], triangle_slot[0] = self.root[:, None], size - 1
        residual[0] = self.root[0] ** 2
        by_lane = model, eligible, rank, explained, residual, log_prior
        by_column = np.zeros(size, np.int64), aligned_zeros((size, LANES))
        return state.Path(phase, triangle_slot, sums_slot, *by_lane, triangles, *by_column)

    def _new_workspace(self) -> state.Workspace:
        slopes, carry, gap = aligned_zeros((3, self.size, LANES))
        lanes = aligned_zeros((10, LANES))
        rotation, merger = state.Rotation(carry, *lanes[:2]), state.Merger(gap, *lanes[2:4])
        wanted, panel = aligned_zeros((2, LANES), np.int64)
        return state.Workspace(wanted, slopes, rotation, merger, state.Leaf(panel, *lanes[4:]))

    def _tally(self, prefixes: Array, pieces: Pieces, gap: Array) -> Tally:
        scorer, squares, depths = self.scorer, self.scorer.fitter.squares, self.scorer.n_terms + 1
        base = scorer.base.value
        scoring = state.Scoring(squares.m, squares.floor, base, scorer.noise, pieces, gap)
        lengths = 3, self.size, len(self.root)
        moments = Moments(*(aligned_zeros((depths + 1, n, LANES)) for n in lengths))
        inside, outside, sizes = aligned_zeros((3, depths, LANES))
        sums = state.Sums(moments, inside, outside, sizes, np.full(1, -1e300))
        most = max(1, prefixes.size * 2 ** (scorer.n_terms - self.decided))
        top, stored = (
            Heap(np.full(count, -np.inf), np.zeros(count), np.zeros(count, np.int64))
            for count in (min(self.keep, most), min(MAX_STORED + 1, most))
        )
        path, heaps, workspace = self._at_root(), (top, stored), self._new_workspace()
        scored = compiled(search)(self.rules, scoring, prefixes, path, sums, heaps, workspace)
        total = moments.totals[-1, WEIGHT].sum()
        log_total, total = (sums.offset[0] + math.log(total), total) if total > 0 else (-np.inf, 1)
        scale = moments.totals[-1, SCALE].sum() / total
        mean, cov = self._on_user_scale(moments, total, scale)
        by_term = {"inclusion": inside[:-1], "exclusion": outside[:-1], "sizes": sizes}
        means = {name: lanes.sum(axis=1) / total for name, lanes in by_term.items()}
        means |= {"mean": mean, "scale": scale, "separated": np.zeros(())}
        return Tally(log_total, means, cov, self._ranked(top), self._ranked(stored), scored, 0)

    def _ranked(self, heap: Heap) -> Ranked:
        models = heap.masks.astype("<i8").view(np.uint8).reshape(-1, 8)
        models = models[:, : bytes_for(self.scorer.n_terms)]
        return Ranked(models, heap.log_weights, heap.keys).best(len(models))

    def _on_user_scale(self, sums: Moments, total: float, scale: float) -> tuple[Array, Array]:
        """Pool the lanes, add the base coefficients, which are linear in the rest, and unscale."""
        shares = sums.totals[-1, WEIGHT] / total
        mean, cov = sums.means[-1] @ shares, np.zeros((self.size, self.size))
        cov[np.tril_indices(self.size)] = sums.covs[-1].sum(axis=1) / total
        gaps = sums.means[-1] - mean[:, None]
        cov += np.tril(cov, -1).T + (gaps * shares) @ gaps.T

        base, free = self._to_user
        covariance = free @ cov[:0:-1, :0:-1] @ free.T + scale * base @ base.T
        return base @ self.scorer.fitter.squares.cross[-1] + free @ mean[:0:-1], covariance

    @cached_property
    def _to_user(self) -> tuple[Array, Array]:
        """The matrices that take the base and the free coordinates to the user's coefficients."""
        data, layout = self.scorer.fitter.squares, self.scorer.layout
        to_user, n_base = np.zeros((self.scorer.n_columns, len(layout.length))), layout.n_base
        to_user[layout.position, np.arange(len(layout.length))] = 1 / layout.length
        to_user[0] -= layout.centre / layout.length
        base = to_user[:, :n_base] @ np.linalg.inv(data.base.T)
        return base, to_user[:, n_base:] - base @ data.cross[:-1].T

    def imprecise(self, cov: Array) -> Array:
        """Mark the coefficients whose variances in `cov` have lost their digits.

        A base coefficient's is a sum over the free ones, whose terms cancel if two columns are
        nearly collinear.
        """
        layout, variance = self.scorer.layout, np.diag(cov)
        sds = np.sqrt(np.abs(variance[layout.position])) * layout.length
        return variance < _LEAST_VARIANCE * (np.abs(self._to_user[1]) @ sds[layout.n_base :]) ** 2
