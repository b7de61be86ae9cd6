"""Points at which to evaluate a posterior of d variance parameters, once it is standardised."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._compile import Array

_FINE_RADIUS = 0.15  # In standard errors, to locate a maximum. Less would magnify a fit's errors.
#: A lattice's points are spread as a logistic of this scale, whose sd is 1.27. The posterior must
#: vanish at its edges, for the rule to converge quickly.
_LOGISTIC_SCALE = 0.7


class Rule(NamedTuple):
    points: Array  # (m, d)
    weights: Array  # (m,) The volume that each stands for.


def _integrating_normal(points: Array, shares: Array) -> Rule:
    """Make the rule that gives the points these shares of a standard normal."""
    return Rule(points, shares / shares.sum() * np.exp((points**2).sum(axis=1) / 2))


@cache
def stencil(d: int, maximises: bool) -> tuple[Rule, Array]:
    """Give a few points, the first at 0, and the map from their values to derivatives.

    The map is (d + d * d, m), for the gradient and then the Hessian. Unless `maximises`, the points
    on the axes are also a rule that is exact for a normal density times a cubic.
    """
    radius = _FINE_RADIUS if maximises else np.sqrt(max(d, 3))
    axes, pairs = np.eye(d), list(combinations(range(d), 2))
    half = np.array([*axes, *((axes[a] + axes[b]) / np.sqrt(2) for a, b in pairs)])
    points = radius * np.vstack([np.zeros(d), half, -half])
    squares = np.einsum("ma,mb->mab", points, points).reshape(len(points), d * d) / 2
    derivatives = np.linalg.pinv(np.column_stack([points, squares, np.ones(len(points))]))[:-1]
    shares = ((points != 0).sum(axis=1) == 1) / (2.0 * max(d, 3))
    shares[0] = max(1 - d / 3, 0)
    return _integrating_normal(points, shares), np.ascontiguousarray(derivatives)


@cache
def lattice(d: int, count: int) -> Rule:
    """Give a rank-1 lattice rule of Korobov's form. `count` is prime."""
    places = np.arange(count)

    def unit_cube(multiplier: int) -> Array:
        return np.outer(places, [pow(multiplier, j, count) for j in range(d)]) % count / count

    def error(multiplier: int) -> float:
        u = unit_cube(multiplier)  # The worst case for smooth periodic functions (Sloan and Joe).
        return round(float(np.prod(1 + 2 * (u * u - u + 1 / 6), axis=1).mean()), 12)

    u = unit_cube(min(range(1, min(count // 2 + 1, 256)), key=error)) + 0.5 / count
    points = _LOGISTIC_SCALE * special.logit(u)
    shares = np.exp(-(points**2).sum(axis=1) / 2) / np.prod(u * (1 - u), axis=1)
    points = points - shares @ points / shares.sum()
    # Give it a normal's second moments, and start from the centre so that fits start well.
    covariance = (points.T * shares) @ points / shares.sum()
    points = np.linalg.solve(np.linalg.cholesky(covariance), points.T).T
    order = _short_path(points)
    return _integrating_normal(np.ascontiguousarray(points[order]), shares[order])


def _short_path(points: Array) -> list[int]:
    """Order the points from the centre, each followed by its nearest unvisited neighbour."""
    order, position, visited = [], np.zeros(points.shape[1]), np.zeros(len(points))
    for _ in points:
        order.append(int(np.argmin(((points - position) ** 2).sum(axis=1).round(9) + visited)))
        position, visited[order[-1]] = points[order[-1]], np.inf
    return order
