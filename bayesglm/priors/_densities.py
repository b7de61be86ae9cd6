"""Densities on g, as log densities of t = log(g - g_min), up to a constant.

Each has its `g_min`, the least `t_min` at which it can be evaluated, and whether it is `proper`.
They are hashable, so that equal ones share their quadrature rule.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._compile import Array


@dataclass(frozen=True)
class Confluent:
    """The CCH density of u = 1/(1+g), which lives on (0, 1/v)."""

    t: float
    q: float
    r: float = 0.0
    s: float = 0.0
    v: float = 1.0
    theta: float = 1.0
    t_min = -math.inf

    @property
    def g_min(self) -> float:
        return self.v - 1

    @property
    def proper(self) -> bool:
        return self.t > 0

    def __call__(self, t: Array) -> Array:
        x = np.exp(t) / self.v
        rise = np.log1p(x)
        density = -self.t * rise - self.q * np.log1p(1 / x) - self.s / (self.v * (1 + x))
        return density - self.r * (np.log1p(self.theta * x) - rise) if self.r else density


@dataclass(frozen=True)
class InverseGamma:
    shape: float
    scale: float
    g_min, t_min, proper = 0.0, -math.inf, True

    def __call__(self, t: Array) -> Array:
        return -self.shape * t - self.scale * np.exp(-t)


@dataclass(frozen=True, eq=False)
class Custom:
    """A user's function of g, which may or may not take arrays."""

    function: Callable[..., Any]
    n: float
    k: int
    g_min: float
    proper = True

    @property
    def t_min(self) -> float:
        # Any closer, and g - g_min would be lost to rounding.
        return math.log(self.g_min) - 18 if self.g_min else -math.inf

    def __call__(self, t: Array) -> Array:
        g = self.g_min + np.exp(t)
        with np.errstate(all="ignore"):
            try:
                density = np.asarray(self.function(g, self.n, self.k), dtype=float)
            except (TypeError, ValueError):
                density = np.empty(0)
            if density.shape != g.shape:
                density = np.array([self._at(value) for value in g.tolist()])
        wrong = np.isnan(density) | (density == np.inf)
        # At extreme g, the function may overflow where the density is really zero.
        if (inside := wrong & (np.abs(t) < 30)).any():
            raise ValueError(
                f"GMixture's log_density is {density[inside][0]} at g={g[inside][0]:g}, "
                f"k={self.k}. Return -inf where the density is zero, or raise g_min."
            )
        return np.where(wrong, -np.inf, density + t)

    def _at(self, g: float) -> float:
        try:
            return float(self.function(g, self.n, self.k))
        except (OverflowError, ZeroDivisionError, ValueError):
            return math.nan


Mixing = Confluent | InverseGamma | Custom
