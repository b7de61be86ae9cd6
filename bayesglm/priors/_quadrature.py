"""Integrals over g, in logs, by adaptive Gauss-Lobatto panels in t = log(g - g_min).

Library hypergeometric functions underflow or lose every digit at the arguments that real data
give. In t the integrand is smooth, and its tails are straight lines on the log scale, so the
far ends are added in closed form. A panel is halved until the highest Legendre coefficients of
the integrand vanish on it. The nodes include the panel's ends, so no peak hides at a join.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .._compile import Array, inline, kernel
from ..fitting.vector import exp, log1p

_ORDER = 16
_LAST = legendre.Legendre.basis(_ORDER - 1)
# The roots of _LAST's derivative. NumPy's own root finder may return them as complex numbers.
_NODES = np.concatenate([[-1.0], special.roots_jacobi(_ORDER - 2, 1, 1)[0], [1.0]])
_WEIGHTS = 2 / (_ORDER * (_ORDER - 1) * _LAST(_NODES) ** 2)
_HIGHEST = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))[-2:].copy()
_EDGES = np.concatenate(
    [np.arange(-60, -8, 2.0), np.arange(-8, 16, 0.5), np.arange(16, 40.0), np.arange(40, 201, 4.0)]
)
_NOTHING = -1e300
_NEGLIGIBLE = 32.0
_MAX_HALVINGS = 48


class Mixing(Protocol):
    """A density on g, up to a constant. Equal ones share their rule."""

    @property
    def g_min(self) -> float: ...

    @property
    def t_min(self) -> float:
        """The least t at which the density can be evaluated."""

    @property
    def proper(self) -> bool: ...

    def __call__(self, t: Array) -> Array:
        """Give the log density of t."""


class Panels(NamedTuple):
    """Nodes by panel. Panel 0 is the whole left tail, as a constant."""

    half_width: Array
    log_density: Array
    log1p_g: Array
    u: Array


@inline
def log_likelihood(u: float, signal: float, m: float) -> float:
    """Give log L(g) without its (1+g)^(-k/2) and without the likelihood ratio."""
    return -0.5 * u * signal if m == math.inf else -0.5 * m * log1p(u * (signal / m))


@kernel
def _integrate(
    panels: Panels, k: float, m: float, signals: Array, out: Array, rough: Array
) -> None:
    """Fill log E[L], E[u] and Var[u] for each signal, and mark the panels that are too wide."""
    count, u = len(panels.half_width), panels.u.ravel()
    fixed, value = np.empty(count * _ORDER), np.empty(count * _ORDER)
    weight, ceiling = np.empty(count * _ORDER), np.full(count, -np.inf)
    right, right_u = np.empty(count), np.empty(count)
    for p in range(count):
        right_u[p] = panels.u[p, -1]
        for i in range(_ORDER):
            at = p * _ORDER + i
            fixed[at] = panels.log_density[p, i] - 0.5 * k * panels.log1p_g[p, i]
            weight[at] = panels.half_width[p] * _WEIGHTS[i]
            ceiling[p] = max(ceiling[p], fixed[at])
    for s in range(len(signals)):
        signal, best, peak = signals[s], -np.inf, 0
        for p in range(count):
            right[p] = log_likelihood(right_u[p], signal, m)
        for p in range(count):
            if right[p] + fixed[p * _ORDER + _ORDER - 1] > best:
                best, peak = right[p] + fixed[p * _ORDER + _ORDER - 1], p
        # That part of the likelihood rises with g, so a panel's right end bounds it. A panel
        # left of the peak may matter to E[u^2] though not to the integral itself.
        first, last = peak, peak
        for p in range(count):
            lift = 2.0 * max(panels.log1p_g[peak, -1] - panels.log1p_g[p, 0], 0.0)
            if right[p] + ceiling[p] + lift > best - _NEGLIGIBLE:
                first, last = min(first, p), max(last, p)
        span = slice(first * _ORDER, (last + 1) * _ORDER)
        f, own_u, own_weight, own_fixed = value[span], u[span], weight[span], fixed[span]
        for i in range(len(f)):
            f[i] = own_fixed[i] + log_likelihood(own_u[i], signal, m)
        for i in range(len(f)):
            if f[i] > best:
                best = f[i]
        total = mean = spread = 0.0
        for i in range(len(f)):
            f[i] = exp(f[i] - best)
            total += own_weight[i] * f[i]
            mean += own_weight[i] * f[i] * own_u[i]
        mean /= total
        for i in range(len(f)):
            spread += own_weight[i] * f[i] * (own_u[i] - mean) ** 2
        out[0, s], out[1, s], out[2, s] = best + math.log(total), mean, spread / total
        allowed = total * (5e-9 + 1e-14 * abs(best))
        for p in range(max(first, 1), last + 1):
            even = odd = 0.0
            own = value[p * _ORDER :]
            for i in range(_ORDER):
                even += _HIGHEST[0, i] * own[i]
                odd += _HIGHEST[1, i] * own[i]
            rough[p] |= (abs(even) + abs(odd)) * panels.half_width[p] > allowed


class Rule:
    """A normalised density on g, laid out on panels."""

    def __init__(self, mixing: Mixing) -> None:
        self.mixing, self.log_norm = mixing, 0.0
        self.edges = _EDGES[_EDGES >= mixing.t_min]
        self.panels = self._lay(self.edges)
        if self.panels.log_density.max() <= _NOTHING:
            raise ValueError(
                "The density on g is zero wherever it was tried. If its support is narrow, give "
                "its lower end as g_min."
            )
        if mixing.proper:
            self.edges, self.panels, (log_mass, _, _) = self._refine(0, math.inf, np.zeros(1))
            beyond = self._tail(self.edges[-1], -1.0, "large")
            self.log_norm = float(np.logaddexp(log_mass[0], beyond))

    def _tail(self, end: float, inward: float, side: str) -> float:
        """Give the log of the mass past one end, where the density falls as a power of g."""
        outer, inner = self.mixing(np.array([end, end + inward]))
        if outer <= _NOTHING:
            return _NOTHING
        if not inner - outer > 1e-9:
            raise ValueError(
                f"The density on g is improper: it does not integrate over {side} g. Bayes "
                "factors need a proper one, so give it a lighter tail."
            )
        return float(outer - math.log(inner - outer))

    def _lay(self, edges: Array) -> Panels:
        half = np.append(0.0, np.diff(edges) / 2)
        t = edges[:, None] + half[:, None] * (_NODES - 1)
        density = np.maximum(self.mixing(t.ravel()), _NOTHING).reshape(t.shape)
        half[0], density[0] = 0.5, self._tail(edges[0], 1.0, "small")
        g = self.mixing.g_min + np.exp(t)
        return Panels(half, density, np.log1p(g), 1 / (1 + g))

    def _refine(self, k: int, m: float, signals: Array) -> tuple[Array, Panels, Array]:
        # The stored panels are left alone, so a result does not depend on earlier calls.
        edges, panels, out = self.edges, self.panels, np.empty((3, len(signals)))
        for halvings in range(_MAX_HALVINGS + 1):
            rough = np.zeros(len(edges), dtype=bool)
            _integrate(panels, float(k), m, signals, out, rough)
            if not rough.any() or halvings == _MAX_HALVINGS:
                break
            if len(edges) > 200_000:
                raise ValueError("The density on g is too rough to integrate. Smooth it.")
            edges = np.union1d(edges, (edges - panels.half_width)[rough])
            panels = self._lay(edges)
        return edges, panels, out

    def moments(self, k: int, m: float, signals: Array) -> Array:
        """Give log E[L], E[u] and Var[u], a row each."""
        out = self._refine(k, m, np.ascontiguousarray(signals, dtype=float))[2]
        out[0] -= self.log_norm
        return out

    def posterior(self, k: int, m: float, signal: float, points: int = 12) -> tuple[Array, Array]:
        """Give a Gauss rule for the posterior of u."""
        _, panels, (log_mass, mean, _) = self._refine(k, m, np.array([signal]))
        fit = -0.5 * (panels.u * signal if m == math.inf else m * np.log1p(panels.u * signal / m))
        density = np.exp(panels.log_density - 0.5 * k * panels.log1p_g + fit - log_mass)
        mass = density * panels.half_width[:, None] * _WEIGHTS
        matters = mass * (1 + panels.u / mean) > 1e-13
        # This variable tames a heavy tail of u, and spreads out the narrow components near u = 1.
        u, top, mass = (
            panels.u[matters],
            1.02 - 0.02 * mean + 1e-9,
            mass[matters] / mass[matters].sum(),
        )
        x = np.log((u + mean) / (top - u))
        centre = mass @ x
        basis, diagonal, beside = [np.sqrt(mass)], [], []
        for _ in range(points):  # Lanczos.
            following = (x - centre) * basis[-1]
            diagonal.append(following @ basis[-1])
            following -= (np.array(basis) @ following) @ np.array(basis)
            beside.append(np.linalg.norm(following))
            if beside[-1] < 1e-7:
                break
            basis.append(following / beside[-1])
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
        odds = np.exp(nodes + centre)
        return np.clip((odds * top - mean) / (1 + odds), 0, 1), vectors[0] ** 2
