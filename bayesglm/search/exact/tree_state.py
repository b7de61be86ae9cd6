"""The arrays on which the tree's kernels work. `tree_kernels` explains the method."""

from __future__ import annotations

from typing import NamedTuple

from ..._compile import Array
from ...priors._base import ErrorVariance
from ...priors._table import Pieces
from ...space.rules import Space

WEIGHT, NOISE, SCALE = range(3)  # Sums of w, of w E[s2 z] and of w E[s2].

# Below, `size` is the number of free columns plus one, and `depths` the number of terms plus one.


class Rules(NamedTuple):
    """Which models are admissible, and their prior."""

    space: Space
    parents: Array  # (terms,) As bits.
    peers: Array  # (terms,) As bits: the terms at the same depth of the hierarchy.
    by_size: Array  # (depths,) What a size adds to the log prior, if no term has parents.
    decided: int  # The number of leading terms that a prefix fixes.
    dimensions: int  # The highest rank that the rows allow.
    tolerance: Array  # (size,) By column, in the kernels' order. See `fitting.aliasing`.


class Scoring(NamedTuple):
    """How a leaf's sums of squares become its Bayes factor."""

    m: float
    floor: float
    base: float
    noise: ErrorVariance
    pieces: Pieces
    gap: Array


class Path(NamedTuple):
    """The state at each depth of the descent. A lane with a log prior of minus infinity is idle."""

    phase: Array  # (depths,)
    triangle_slot: Array  # (depths,) Slot r holds the triangle with r columns left.
    sums_slot: Array  # (depths,)
    model: Array  # (depths, lanes) As bits.
    eligible: Array  # (depths, lanes) As bits.
    rank: Array  # (depths, lanes), as are the next three.
    explained: Array
    residual: Array
    log_prior: Array
    triangles: Array  # (cells, lanes) A packed triangular (QR) factor for each slot.
    source: Array  # (size,) Where each column's row starts in `triangles`.
    inverse: Array  # (size, lanes) One over a column's pivot, or 0 where it is out or aliased.


class Moments(NamedTuple):
    """The sums of a subtree in each slot. The last slot holds those of all the passes."""

    totals: Array  # (depths + 1, 3, lanes) WEIGHT, NOISE and SCALE.
    means: Array  # (depths + 1, size, lanes)
    covs: Array  # (depths + 1, cells of a triangle, lanes) Covariances, times the weight.


class Sums(NamedTuple):
    """The sums accumulated on the way back up the tree."""

    moments: Moments
    inside: Array  # (depths, lanes) The weight with each term,
    outside: Array  # without it,
    sizes: Array  # and with each number of terms.
    offset: Array  # (1,) Weights are held relative to exp(offset), to avoid overflow.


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
    gap: Array  # (size, lanes) The difference between the two means.
    share: Array  # (lanes,) The added subtree's share of the total weight.
    between: Array  # (lanes,) The weight of the squared difference in the covariance.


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
    """Scratch arrays for each step."""

    wanted: Array  # (lanes,) As bits: the terms to take.
    slopes: Array  # (size, lanes) Of one coefficient on those below it.
    rotation: Rotation
    merger: Merger
    leaf: Leaf
