"""Quadrature rules for a standardised density: of d variance parameters, or of a group's effect."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ..._compile import Array

_FINE_RADIUS = 0.15  # In standard errors, to locate a maximum. Less would magnify a fit's errors.
#: A lattice's points are spread as a t distribution with these degrees of freedom and scale, up to
#: three dimensions and beyond. A peak often has a long shoulder towards a variance of zero. In more
#: dimensions, such wide tails would leave too few points near the centre.
_FEW_DIMENSIONS, _WIDE_T, _NARROWER_T = 3, (2.0, 1.4), (3.0, 1.1)
_MOST_SORTED = 1021  # Sorting takes time in the square of the count.
_MOST_HERMITE = 15  # If so many are too few, the density is too far from normal to gain from more.
_REACH = 14.0  # Of the rules with more points, in standard deviations at the mode.
_EVEN_POINTS = 20.0  # Those are evenly spaced up to about this, divided by the number of points.


class Rule(NamedTuple):
    points: Array  # (m, d)
    weights: Array  # (m,) The volume that each stands for, over (2 pi)^(d / 2).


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
    volumes = shares * np.exp((points**2).sum(axis=1) / 2)
    return Rule(points, volumes), np.ascontiguousarray(derivatives)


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
    dof, scale = _WIDE_T if d <= _FEW_DIMENSIONS else _NARROWER_T
    t = special.stdtrit(dof, u)
    points, volumes = scale * t, np.prod((1 + t * t / dof) ** ((dof + 1) / 2), axis=1)
    volumes /= volumes @ np.exp(-(points**2).sum(axis=1) / 2)
    # The centre comes first. Each fit starts from the one before, where that is worth the sorting.
    order = _short_path(points) if count <= _MOST_SORTED else np.argsort(volumes).tolist()
    return Rule(np.ascontiguousarray(points[order]), volumes[order])


def _short_path(points: Array) -> list[int]:
    """Order the points from the centre, each followed by its nearest unvisited neighbour."""
    order, position, visited = [], np.zeros(points.shape[1]), np.zeros(len(points))
    for _ in points:
        order.append(int(np.argmin(((points - position) ** 2).sum(axis=1).round(9) + visited)))
        position, visited[order[-1]] = points[order[-1]], np.inf
    return order


@cache
def effect_rule(count: int) -> Array:
    """Give (2, count) points, the first of them 0, and their weights over the normal density.

    A few are Gauss-Hermite points. More are needed where a group has no events and the variance is
    large. Its effect then has a steep edge near the mode and a long tail on the other side, which
    suits the trapezoid rule on a sinh scale.
    """
    if count <= _MOST_HERMITE:
        z, weights = np.polynomial.hermite_e.hermegauss(count)
        weights *= np.exp(z * z / 2)
    else:
        scale = _EVEN_POINTS / count
        t = np.linspace(-1, 1, count) * np.arcsinh(_REACH / scale)
        z, weights = scale * np.sinh(t), scale * np.cosh(t) * (t[1] - t[0])
    order = np.argsort(z * z, kind="stable")
    return np.array([z[order], weights[order] / np.sqrt(2 * np.pi)])
