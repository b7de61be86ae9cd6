"""Cut the tree of Gaussian models into pieces, and turn each piece's sums into a tally."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import solve_triangular

from .._compile import Array
from ..fitting.batch import model_of, unpack
from ..fitting.linalg import lower_factor
from ..fitting.statistics import SIGNAL
from ..priors._table import Pieces
from ..scoring import Scorer
from ..space import Space, subsets, walk
from .tally import SAMPLE_SIZE, Ranked, Tally
from .tree_kernels import FACTOR, RESIDUAL, SCALE, WEIGHT, Heap, Path, Sums, search

MAX_TERMS, MAX_COLUMNS = 62, 80
LANES = 64
_PIECE_WORK = 5e7  # In squared columns over nodes; about a tenth of a second.


def _work_below(space: Space) -> Array:
    """Bound, for each depth, the work in one subtree from there."""
    left, work = space.starts[-1] - space.starts, np.ones(len(space.starts))
    for depth in range(len(space.need) - 1, -1, -1):
        work[depth] = 2 * work[depth + 1] + (left[depth] - left[depth + 1]) * left[depth] ** 2
    return work


def split_depth(space: Space) -> int:
    """Choose how many terms a prefix decides: enough to fill the lanes and keep a pass short."""
    work = _work_below(space)
    return int(np.argmax(work <= max(min(work[0] / 4, _PIECE_WORK) / LANES, 1)))


def work_per_model(space: Space) -> float:
    return float(_work_below(space)[0] / 2.0 ** len(space.need))


def _bits(included: Array) -> Array:
    return (included.astype(np.int64) << np.arange(included.shape[1])).sum(axis=1)


class Tree:
    """Called with a piece, it returns that piece's tally."""

    def __init__(self, scorer: Scorer, keep: int) -> None:
        space, count = scorer.space, scorer.n_terms
        self.scorer, self.keep, self.decided = scorer, keep, split_depth(space)
        upper = lower_factor(scorer.data.columns).T
        self.size = upper.shape[1]
        root = np.pad(upper, [(0, self.size - len(upper)), (0, 0)])[::-1, ::-1]
        self.root = root[np.tril_indices(self.size)]
        is_parent = np.zeros((count, count), bool)
        is_parent[np.repeat(np.arange(count), np.diff(space.parent_start)), space.parents] = True
        self.parents, self.peers = _bits(is_parent), _bits(space.level[:, None] == space.level)

        # Fill the table first: a gap found in a piece would repeat that piece.
        widths, reached = np.sort(np.diff(space.starts))[::-1], {0}
        for width in widths.tolist():
            reached |= {rank + width for rank in reached}
        highest = min(space.max_rank, scorer.setting.rank, widths[: space.max_terms].sum())
        strongest = scorer.fit(model_of(range(count), count), shapes=False).stats[0, SIGNAL]
        scorer.table.fill(((k, min(strongest, 1e9)) for k in reached if k <= highest), True)
        self(np.empty((0, LANES), np.int64))  # Compile where Ctrl-C is heard.

    def pieces(self, count: float) -> Iterator[Array]:
        space = self.scorer.space
        size = np.clip(count / 4, 2**16, _PIECE_WORK / work_per_model(space))
        for packed in walk(space, 2**16, np.arange(self.decided)):
            included = unpack(packed, self.decided)
            # Lanes walk in step, so those of a pass should have like subtrees.
            room = np.minimum(
                space.max_terms - included.sum(axis=1), len(space.need) - self.decided
            )
            prefixes = _bits(included)
            opened = prefixes & np.bitwise_or.reduce(self.parents[self.decided :], initial=0)
            order = np.lexsort((opened, -room))
            passes = np.pad(prefixes[order], (0, -len(order) % LANES), constant_values=-1)
            bound = LANES * (
                subsets(len(space.need) - self.decided, room[order][::LANES]) + self.size**2
            )
            piece = (np.cumsum(bound) - bound) // size
            yield from np.split(passes.reshape(-1, LANES), np.flatnonzero(np.diff(piece)) + 1)

    def __call__(self, prefixes: Array) -> Tally:
        return self.scorer.table.run(lambda pieces, gap: self._tally(prefixes, pieces, gap))

    def _tally(self, prefixes: Array, pieces: Pieces, gap: Array) -> Tally:
        scorer, size, depths = self.scorer, self.size, self.scorer.n_terms + 1
        path = Path(
            np.zeros((depths, 3), np.int64),
            np.zeros((depths, 3, LANES), np.int64),
            np.zeros((depths, 3, LANES)),
            np.zeros((math.comb(size + 2, 3), LANES)),
            np.zeros(size, np.int64),
            np.zeros((size, LANES)),
            self.parents,
            self.peers,
        )
        path.factors[-len(self.root) :], path.stack[0, FACTOR] = self.root[:, None], size - 1
        path.reals[0, RESIDUAL] = self.root[0] ** 2
        totals, centres, spreads = (
            np.zeros((depths + 1, rows, LANES)) for rows in (3, size, len(self.root))
        )
        sums = Sums(totals, centres, spreads, np.zeros((3, depths, LANES)), np.full(1, -1e300))
        most = max(1, prefixes.size * 2 ** (scorer.n_terms - self.decided))
        top, sample = (
            Heap(np.full(count, -np.inf), np.zeros(count), np.zeros(count, np.int64))
            for count in (min(self.keep, most), min(SAMPLE_SIZE + 1, most))
        )
        wanted, scratch = np.zeros(LANES, np.int64), np.zeros((size + 3, LANES))
        scored = search(
            scorer.data,
            scorer.space,
            pieces,
            scorer.noise,
            scorer.origin.base,
            prefixes,
            self.decided,
            path,
            sums,
            top,
            sample,
            wanted,
            scratch,
            gap,
        )
        total = sums.totals[-1, WEIGHT].sum()
        log_total, total = (sums.level[0] + math.log(total), total) if total > 0 else (-np.inf, 1)
        inside, outside, sizes = sums.terms.sum(axis=2) / total
        scale = sums.totals[-1, SCALE].sum() / total
        mean, spread = self._on_user_scale(sums, total, scale)
        means = {"inclusion": inside[:-1], "exclusion": outside[:-1], "sizes": sizes}
        means |= {"mean": mean, "scale": scale, "separated": 0.0}
        return Tally(log_total, means, spread, self._ranked(top), self._ranked(sample), scored, 0)

    def _ranked(self, heap: Heap) -> Ranked:
        models = heap.masks.astype("<i8").view(np.uint8).reshape(-1, 8)
        models = models[:, : self.scorer.n_terms // 8 + 1]
        return Ranked(models, heap.log_weights, heap.keys).best(len(models))

    def _on_user_scale(self, sums: Sums, total: float, scale: float) -> tuple[Array, Array]:
        """Pool the lanes, add the base coefficients, which are linear in the rest, and unscale."""
        data, layout, shares = self.scorer.data, self.scorer.layout, sums.totals[-1, WEIGHT] / total
        mean, spread = sums.means[-1] @ shares, np.zeros((self.size, self.size))
        spread[np.tril_indices(self.size)] = sums.spreads[-1].sum(axis=1) / total
        gaps = sums.means[-1] - mean[:, None]
        spread += np.tril(spread, -1).T + (gaps * shares) @ gaps.T

        to_user, n_base = np.zeros((self.scorer.n_columns, len(layout.length))), layout.n_base
        to_user[layout.position, np.arange(len(layout.length))] = 1 / layout.length
        to_user[0, 1:] = -(layout.centre / layout.length)[1:]
        base = to_user[:, :n_base] @ solve_triangular(data.base.T, np.eye(n_base))
        free = to_user[:, n_base:] - base @ data.cross[:-1].T
        covariance = free @ spread[:0:-1, :0:-1] @ free.T + scale * base @ base.T
        return base @ data.cross[-1] + free @ mean[:0:-1], covariance
