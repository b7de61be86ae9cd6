"""A prior on g as weighted points, for a likelihood of g that has no closed form.

The range of t = log(g - g_min) is cut into cells, each with the two-point Gauss rule of its
density. So a narrow or discontinuous density keeps its mass, and a smooth one needs few points.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from .._compile import Array
from ._densities import Mixing
from ._quadrature import rule_for

#: A cell's width in sds of the likelihood of t, which are sqrt(2 / k); and its greatest width.
_CELL_SDS, _WIDEST = 2.0, 1.0
_NEGLIGIBLE = -1e4  # A log mass that no likelihood makes up for.


def nodes_of(mixing: Mixing, k: int) -> Array:
    """Give rising values of log g and their log weights, as (2, nodes), for a model of rank k."""
    halvings = max(0, math.ceil(2 * math.log2(_WIDEST / (_CELL_SDS * math.sqrt(2 / k)))))
    return _nodes(mixing, _WIDEST * 2 ** (-halvings / 2))  # Rounded, so that ranks share them.


@lru_cache(maxsize=64)
def _nodes(mixing: Mixing, width: float) -> Array:
    rule = rule_for(mixing)
    t, log_mass = rule.cells(width)
    peak = log_mass.max(axis=1, keepdims=True)
    mass = np.exp(log_mass - peak)
    total = mass.sum(axis=1, keepdims=True)
    mean = (mass * t).sum(axis=1, keepdims=True) / total
    second, third = ((mass * (t - mean) ** j).sum(axis=1, keepdims=True) / total for j in (2, 3))
    # Two points with these three moments. Where all the mass is at one, they coincide.
    second += 1e-24
    skew = third / (2 * second)
    reach = np.sqrt(skew**2 + second)
    far = reach + np.abs(skew)
    gaps = np.where(skew > 0, np.hstack([-second / far, far]), np.hstack([-far, second / far]))
    log_weight = peak + np.log(total * np.abs(gaps[:, ::-1]) / (2 * reach))
    nodes = np.array([np.log(mixing.g_min + np.exp(mean + gaps)).ravel(), log_weight.ravel()])
    return nodes[:, nodes[1] > _NEGLIGIBLE]
