"""A prior's curves as piecewise polynomials, which is all that a search knows of the prior.

For each rank the variable is x = 1 + signal / pivot. The exponent bits of x pick an octave (a power
of 2) and its leading mantissa bits a panel, so a look-up needs no logarithm or search. Blocks of
octaves are filled on demand: a kernel that lacks one notes it in `gap` and returns, and `Table.run`
fills it and calls again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from .._compile import Array, inline
from .._compile.lanes import minimum
from ..numerics.elementary import from_bits, to_bits
from ..numerics.polynomials import POWERS, polynomials
from ._base import LOG_G_INTEGRAL, POSTERIOR_U, GPrior, Setting

T = TypeVar("T")

_OCTAVES, _BLOCK = 160, 8
_FIRST_SPLIT, _LAST_SPLIT, _SPLIT_BITS = 2, 12, 4
_POINTS = chebyshev.chebpts1(POWERS)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, POWERS - 1))
_TO_POWERS = np.array(
    [np.pad(chebyshev.cheb2poly(row), (0, POWERS - 1 - i)) for i, row in enumerate(np.eye(POWERS))]
)
_MANTISSA = 2**52 - 1


class Pieces(NamedTuple):
    """The last rank and the last octave are never filled, and stand for all that lie beyond."""

    inverse_pivot: Array  # (ranks + 1,)
    #: (ranks + 1) times (octaves + 1), flat. The low _SPLIT_BITS hold the log2 of the octave's
    #: number of panels, and the rest its first panel, or 0 for a gap.
    octaves: Array
    powers: Array  # (panels, powers, curves) Panel 0 is NaN.


@inline
def place_in(pieces: Pieces, k: Any, signal: Any) -> tuple[Any, Any]:
    """Find the panel, and the place in it from -1 to 1, for one model or many."""
    k = minimum(len(pieces.inverse_pivot) - 1, k)
    # An unsigned index skips the check for a negative one, and this runs for every model.
    bits = to_bits(1.0 + signal * pieces.inverse_pivot[np.uint64(k)])
    octave = minimum(_OCTAVES, ((bits >> 52) - 1023) & 0xFFF)  # The mask wraps a negative one.
    entry = pieces.octaves[np.uint64(k * (_OCTAVES + 1) + octave)]
    split, mantissa = entry & ((1 << _SPLIT_BITS) - 1), bits & _MANTISSA
    place = from_bits((mantissa << split) & _MANTISSA | to_bits(2.0)) - 3.0
    return (entry >> _SPLIT_BITS) + (mantissa >> (52 - split)), place


@inline
def locate(pieces: Pieces, k: int, signal: float, gap: Array) -> tuple[int, float]:
    """Find one model's panel and place. The first gap's rank and signal are left in `gap`."""
    panel, place = place_in(pieces, k, signal)
    if panel == 0 and gap[0] < 0:
        gap[0], gap[1] = k, signal
    return panel, place


@inline
def curves(pieces: Pieces, panel: int, x: float) -> Any:
    """Evaluate all four curves, which takes no longer than one."""
    return polynomials(pieces.powers, panel, x)


class Table:
    """Threads may share one without a lock: a block's values do not depend on who fills it."""

    def __init__(self, prior: GPrior, setting: Setting) -> None:
        self.prior, self.setting = prior, setting
        self._blocks: dict[tuple[int, int], tuple[Array, Array]] = {}
        self.pieces = self._assemble()

    def run(self, task: Callable[[Pieces, Array], T], margin: int = 0) -> T:
        """Call `task(pieces, gap)` until it meets no gap. `margin` more ranks are filled too."""
        while True:
            gap = np.full(2, -1.0)
            result = task(self.pieces, gap)
            if gap[0] < 0:
                return result
            k = int(gap[0])
            near = range(max(k - margin, 0), max(min(k + margin, self.setting.rank), k) + 1)
            self.fill((rank, gap[1]) for rank in near)

    def __call__(self, ranks: Array, signals: Array, rows: Any = slice(None)) -> Array:
        """Give some models' curves, as (4, models), or one row of them."""
        ranks = ranks.astype(np.int64)
        while True:
            pieces = self.pieces
            panel, place = place_in(pieces, ranks, signals)
            if panel.all():
                powers = np.moveaxis(pieces.powers[panel, :, rows], 0, -1)
                return polynomial.polyval(place, powers, tensor=False)
            gaps = np.flatnonzero(panel == 0)
            gaps = gaps[np.unique(ranks[gaps], return_index=True)[1]]
            self.fill(zip(ranks[gaps].tolist(), signals[gaps].tolist(), strict=True))

    def fill(self, wanted: Iterable[tuple[int, float]], from_zero: bool = False) -> None:
        """Tabulate the blocks that hold some pairs of rank and signal."""
        for k, signal in wanted:
            x = 1.0 + signal * (1 / self.prior._pivot(self.setting, k))
            if not 1 <= x < 2.0**_OCTAVES:
                raise ValueError(
                    f"A model's test statistic is {signal:g}, for which no Bayes factor can be "
                    "computed. Check the response, the weights and scale= for extreme values."
                )
            # Rounding in a kernel may differ in the last place, which matters at a boundary.
            low, high = (max(math.frexp(x * r)[1] - 1, 0) // _BLOCK for r in (1 - 1e-15, 1 + 1e-15))
            for block in range(0 if from_zero else low, high + 1):
                if (k, block) not in self._blocks:
                    self._blocks[k, block] = self._tabulate(k, block)
        self.pieces = self._assemble()

    def _tabulate(self, k: int, block: int) -> tuple[Array, Array]:
        """Give the log2 of each octave's number of panels, and the block's polynomials."""
        defined = self.prior._defined(self.setting, k)
        if k == 0 or not defined:
            constant = np.zeros((_BLOCK, 4, POWERS))
            constant[:, LOG_G_INTEGRAL, 0] = 0.0 if defined else -np.inf
            return np.zeros(_BLOCK, np.int64), constant
        pivot = self.prior._pivot(self.setting, k)
        splits, done = np.zeros(_BLOCK, np.int64), {}
        pending = np.arange(_BLOCK)
        for split in range(_FIRST_SPLIT, _LAST_SPLIT + 1):
            within = 1 + (np.arange(2**split)[:, None] + (_POINTS + 1) / 2) / 2**split
            x = 2.0 ** (block * _BLOCK + pending)[:, None, None] * within
            values = self.prior._curves(self.setting, k, (x.ravel() - 1) * pivot)
            values = np.moveaxis(values.reshape(4, *x.shape), 0, 2)
            first = values[..., :1]  # Taken out, so that a constant is reproduced exactly.
            series = np.einsum("...i,ji->...j", values - first, _TO_CHEBYSHEV)
            series[..., :1] += first
            size, error = np.abs(series[..., 0]), np.abs(series[..., -2:]) @ [1 / 16, 1]
            allowed = size * [2e-13, 1e-8, 1e-8, 1e-6] + [3e-9, 0, 0, 0]
            allowed[..., -1] += (1e-9 * size[..., POSTERIOR_U]) ** 2
            # The moments inherit the rounding of a huge log factor.
            allowed[..., 1:] *= 1 + 1e-6 * size[..., :1]
            good = (error <= allowed).all(axis=(1, 2))
            if split == _LAST_SPLIT:
                good = (error <= 1e3 * allowed)[..., LOG_G_INTEGRAL].all(axis=1)
            for octave, accepted in zip(pending[good], series[good], strict=True):
                splits[octave] = split
                done[octave] = np.einsum("...i,ij->...j", accepted, _TO_POWERS)
            pending = pending[~good]
            if not len(pending):
                return splits, np.concatenate([done[octave] for octave in range(_BLOCK)])
        raise ValueError(
            f"The Bayes factor under {self.prior!r} is too irregular to tabulate for models of "
            f"rank {k}. Use a smoother density on g, or less extreme hyperparameters."
        )

    def _assemble(self) -> Pieces:
        blocks = self._blocks.copy()
        ranks = 2 + max((k for k, _ in blocks), default=-1)
        octaves, inverse = np.zeros((ranks, _OCTAVES + 1), np.int64), np.ones(ranks)
        powers, at = [np.full((1, 4, POWERS), np.nan)], 1
        for (k, block), (splits, panels) in blocks.items():
            span = slice(block * _BLOCK, (block + 1) * _BLOCK)
            octaves[k, span] = (at + np.cumsum(2**splits) - 2**splits) << _SPLIT_BITS | splits
            inverse[k] = 1 / self.prior._pivot(self.setting, k)
            powers.append(panels)
            at += len(panels)
        return Pieces(inverse, octaves.ravel(), np.concatenate(powers).swapaxes(1, 2).copy())
