"""A prior on g as weighted points for each rank, in the form that kernels read."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, routine

#: Rows of `Nodes.table`. ABOVE and BELOW: the log prior mass of a node and those beyond it.
#: LOG_DENSITY: an approximation to the log prior density of log g.
LOG_G, LOG_WEIGHT, ABOVE, BELOW, LOG1P_G, SHRINKAGE, SHARE_LEFT, LOG_DENSITY = range(8)
LOG_G_RANGE = -8.0, 70.0  # Outside it, no realistic signal gives g any posterior weight.
_LEAST_WIDTH = 1e-3  # In log g, of the interval that a node stands for. Two nodes may coincide.
_FALL = 4.0  # Of the log density beyond the last node, whose interval ends about 1/4 further on.


class Nodes(NamedTuple):
    span: Array  # (ranks + 1, 2) Each rank's first node, and the one past its last.
    table: Array  # (8, nodes)


def tabulated(nodes: Sequence[Array], within: tuple[float, float] = (-np.inf, np.inf)) -> Nodes:
    """`nodes` has each rank's log g and log weights. A repeated array is stored once.

    Only the values of log g `within` a range are kept, if there are any.
    """
    spans: dict[int, tuple[int, int]] = {}
    parts, end = [], 0
    for of_rank in nodes:
        if id(of_rank) not in spans:
            inside = (within[0] < of_rank[0]) & (of_rank[0] < within[1])
            log_g, log_weight = of_rank[:, inside] if inside.any() else of_rank
            above, below = (np.logaddexp.accumulate(log_weight[::way]) for way in (-1, 1))
            log1p_g = np.logaddexp(0, log_g)
            shares = np.exp([log_g - log1p_g, -log1p_g])
            around = np.concatenate([log_g[:1], log_g, log_g[-1:]])
            log_density = log_weight - np.log((around[2:] - around[:-2]) / 2 + _LEAST_WIDTH)
            parts.append([log_g, log_weight, above[::-1], below, log1p_g, *shares, log_density])
            spans[id(of_rank)], end = (end, end + len(log_g)), end + len(log_g)
    return Nodes(np.array([spans[id(of_rank)] for of_rank in nodes], np.int64), np.hstack(parts))


@inline
def span_of(nodes: Nodes, rank: int) -> tuple[int, int]:
    rank = min(rank, len(nodes.span) - 1)  # Rounding can hide an alias in one model.
    return nodes.span[rank, 0], nodes.span[rank, 1]


@routine
def log_density_at(nodes: Nodes, rank: int, log_g: float) -> float:
    """Interpolate LOG_DENSITY. Beyond the nodes it falls steeply."""
    first, end = span_of(nodes, rank)
    points, density = nodes.table[LOG_G], nodes.table[LOG_DENSITY]
    if first == end:
        return -math.inf
    low, high = first, end - 1
    if not points[low] < log_g < points[high]:
        edge = low if log_g <= points[low] else high
        return density[edge] - _FALL * abs(log_g - points[edge])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if points[middle] < log_g else (low, middle)
    along = (log_g - points[low]) / (points[high] - points[low])
    return density[low] + along * (density[high] - density[low])
