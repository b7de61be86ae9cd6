"""The arrays on which the tree's kernels work. `tree_kernels` explains the method."""

from __future__ import annotations

from typing import NamedTuple

from ..._compile import Array
from ...priors._base import Noise
from ...priors._table import Pieces
from ...space.rules import Space

WEIGHT, NOISE, SCALE = range(3)  # Sums of w, of w E[s2 z] and of w E[s2].

# Below, `size` is the free columns plus one, and `depths` the terms plus one.


class Rules(NamedTuple):
    """Which models there are."""

    space: Space
    parents: Array  # (terms,) As bits.
    peers: Array  # (terms,) As bits: the terms of the same level.
    by_size: Array  # (depths,) What a size adds to the log prior, if no term has parents.
    decided: int  # The terms that a prefix decides.
    dimensions: int  # The most rank that the rows allow.
    tolerance: Array  # (size,) By column, in the kernels' order. See `fitting.aliasing`.


class Scoring(NamedTuple):
    """How a leaf's sums of squares become its Bayes factor."""

    m: float
    floor: float
    base: float
    noise: Noise
    pieces: Pieces
    gap: Array


class Path(NamedTuple):
    """The way down. A lane whose log prior is minus infinity is only following the others."""

    phase: Array  # (depths,)
    factor_slot: Array  # (depths,) Slot r has r columns left.
    sums_slot: Array  # (depths,)
    model: Array  # (depths, lanes) As bits.
    eligible: Array  # (depths, lanes) As bits.
    rank: Array  # (depths, lanes), as are the next three.
    explained: Array
    residual: Array
    log_prior: Array
    factors: Array  # (cells, lanes) A packed triangle for each slot.
    source: Array  # (size,) Where each column's row starts in `factors`.
    inverse: Array  # (size, lanes) One over a column's pivot, or 0 where it is out or aliased.


class Moments(NamedTuple):
    """The sums of a subtree in each slot. The last slot holds those of all the passes."""

    totals: Array  # (depths + 1, 3, lanes) WEIGHT, NOISE and SCALE.
    means: Array  # (depths + 1, size, lanes)
    spreads: Array  # (depths + 1, cells of a triangle, lanes) Times the weight.


class Sums(NamedTuple):
    """The way up."""

    moments: Moments
    inside: Array  # (depths, lanes) The weight with each term,
    outside: Array  # without it,
    sizes: Array  # and with each number of terms.
    level: Array  # (1,) The log weight that counts as 1.


class Heap(NamedTuple):
    """The highest keys seen, the least of them first. Each is (capacity,)."""

    keys: Array
    log_weights: Array
    masks: Array


class Rotation(NamedTuple):
    carry: Array  # (size, lanes) What is left of the row being rotated away.
    cosine: Array  # (lanes,)
    sine: Array  # (lanes,)


class Merger(NamedTuple):
    gap: Array  # (size, lanes) Between the two means.
    share: Array  # (lanes,) The newcomer's, of the weight.
    pull: Array  # (lanes,) The weight of the gap's square.


class Leaf(NamedTuple):
    """Each is (lanes,)."""

    panel: Array  # Of the prior's table,
    place: Array  # and within it.
    log_weight: Array
    signal: Array
    u: Array
    variance_u: Array
    uniform: Array


class Workspace(NamedTuple):
    """Each step's own scratch."""

    wanted: Array  # (lanes,) As bits: the terms to take.
    slopes: Array  # (size, lanes) Of one coefficient on those below it.
    rotation: Rotation
    merger: Merger
    leaf: Leaf
