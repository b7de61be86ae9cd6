"""Integrals over g, in logs, by adaptive Gauss-Lobatto panels in t = log(g - g_min).

Library hypergeometric functions underflow or lose every digit at the arguments that real data
give. In t the integrand is smooth, and its tails are straight lines on the log scale, so the
far ends are added in closed form. A panel is halved until the highest Legendre coefficients of
the integrand vanish on it. The nodes include the panel's ends, so no peak hides at a join.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from .._compile import Array
from ._densities import Mixing

_ORDER = 16
_LAST = legendre.Legendre.basis(_ORDER - 1)
# The roots of _LAST's derivative. NumPy's own root finder may return them as complex numbers.
_NODES = np.concatenate([[-1.0], special.roots_jacobi(_ORDER - 2, 1, 1)[0], [1.0]])
_WEIGHTS = 2 / (_ORDER * (_ORDER - 1) * _LAST(_NODES) ** 2)
_HIGHEST = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))[-2:].copy()
_EDGES = np.concatenate(
    [np.arange(-60, -8, 2.0), np.arange(-8, 16, 0.5), np.arange(16, 40.0), np.arange(40, 201, 4.0)]
)
_LOG_ZERO = -1e300
_NEGLIGIBLE = 32.0  # In logs: about 1e-14.
_MAX_HALVINGS = 48  # Past that, a panel's ends are the same number.
_SIGNALS_AT_A_TIME = 40  # One octave of a table, whose integrands lie on the same panels.


class Panels(NamedTuple):
    """Nodes by panel. Panel 0 is the whole left tail, as a constant."""

    half_width: Array  # (panels,)
    log_density: Array  # (panels, _ORDER), as are the next two.
    log1p_g: Array
    u: Array


def _log_likelihood(u: Array, signals: Array, m: float) -> Array:
    """Give log L(g), without (1+g)^(-k/2) and the likelihood ratio, as (signals, nodes)."""
    if m == math.inf:
        return np.multiply.outer(-0.5 * signals, u)
    values = np.multiply.outer(signals / m, u)
    np.log1p(values, out=values)
    values *= -0.5 * m
    return values


def _significant(panels: Panels, fixed: Array, signals: Array, m: float) -> Array:
    """Mark, as (signals, panels), the panels that are not negligible."""
    right = _log_likelihood(panels.u[:, -1], signals, m)
    peak = np.argmax(right + fixed[:, -1], axis=1)
    best = right[np.arange(len(signals)), peak] + fixed[peak, -1]
    # That part of the likelihood rises with g, so a panel's right end bounds it. A panel left of
    # the peak may matter to E[u^2] though not to the integral itself.
    lift = 2 * np.maximum(panels.log1p_g[peak, -1:] - panels.log1p_g[:, 0], 0)
    return right + fixed.max(axis=1) + lift >= (best - _NEGLIGIBLE)[:, None]


def _integrate(panels: Panels, k: float, m: float, signals: Array) -> tuple[Array, Array]:
    """Give log E[L], E[u] and Var[u] as (3, signals), and mark the panels that are too wide."""
    fixed = panels.log_density - 0.5 * k * panels.log1p_g
    weights, needed = panels.half_width[:, None] * _WEIGHTS, _significant(panels, fixed, signals, m)
    out, rough = np.empty((3, len(signals))), np.zeros(len(fixed), dtype=bool)
    for start in range(0, len(signals), _SIGNALS_AT_A_TIME):
        block = slice(start, start + _SIGNALS_AT_A_TIME)
        used = np.flatnonzero(needed[block].any(axis=0))
        span = slice(used[0], used[-1] + 1)
        u, weight = panels.u[span].ravel(), weights[span].ravel()
        f = _log_likelihood(u, signals[block], m)
        f += fixed[span].ravel()
        best = f.max(axis=1)
        f -= best[:, None]
        # Far smaller values would be subnormal after the sums below, which is slow.
        np.exp(np.maximum(f, -300, out=f), out=f)
        total, mean = f.dot(weight), f.dot(weight * u)
        mean /= total
        tails = np.abs(_HIGHEST.dot(f.reshape(-1, _ORDER).T))
        error = (tails[0] + tails[1]).reshape(len(f), -1) * panels.half_width[span]
        rough[span] |= (error > (total * (5e-9 + 1e-14 * np.abs(best)))[:, None]).any(axis=0)
        gaps = np.subtract.outer(mean, u)
        f *= gaps
        f *= gaps
        out[:, block] = best + np.log(total), mean, f.dot(weight) / total
    rough[0] = False
    return out, rough


class Rule:
    """A normalised density on g, laid out on panels."""

    def __init__(self, mixing: Mixing) -> None:
        self.mixing, self.log_norm, self._beyond = mixing, 0.0, _LOG_ZERO
        self.edges = _EDGES[_EDGES >= mixing.t_min]
        self.panels = self._panels_at(self.edges)
        if self.panels.log_density.max() <= _LOG_ZERO:
            raise ValueError(
                "The density on g is zero wherever it was evaluated. If its support is narrow, "
                "give the lower end of the support as g_min."
            )
        if mixing.proper:
            self.edges, self.panels, (log_mass, _, _) = self._refine(0, math.inf, np.zeros(1))
            self._beyond = self._tail(self.edges[-1], -1.0, "large")
            self.log_norm = float(np.logaddexp(log_mass[0], self._beyond))

    def _tail(self, end: float, inward: float, side: str) -> float:
        """Give the log of the mass past one end, where the density falls as a power of g."""
        outer, inner = self.mixing(np.array([end, end + inward]))
        if outer <= _LOG_ZERO:
            return _LOG_ZERO
        if not inner - outer > 1e-9:
            raise ValueError(
                f"The density on g is improper: it does not integrate over {side} g. Bayes "
                "factors need a proper one, so give it a lighter tail."
            )
        return float(outer - math.log(inner - outer))

    def _panels_at(self, edges: Array) -> Panels:
        half = np.append(0.0, np.diff(edges) / 2)
        t = edges[:, None] + half[:, None] * (_NODES - 1)
        density = np.maximum(self.mixing(t.ravel()), _LOG_ZERO).reshape(t.shape)
        half[0], density[0] = 0.5, self._tail(edges[0], 1.0, "small")
        g = self.mixing.g_min + np.exp(t)
        return Panels(half, density, np.log1p(g), 1 / (1 + g))

    def _refine(self, k: int, m: float, signals: Array) -> tuple[Array, Panels, Array]:
        # The stored panels are left alone, so a result does not depend on earlier calls.
        edges, panels = self.edges, self.panels
        for halvings in range(_MAX_HALVINGS + 1):
            out, rough = _integrate(panels, k, m, signals)
            if not rough.any() or halvings == _MAX_HALVINGS:
                break
            if len(edges) > 200_000:
                raise ValueError("The density on g is too rough to integrate. Smooth it.")
            edges = np.union1d(edges, (edges - panels.half_width)[rough])
            panels = self._panels_at(edges)
        return edges, panels, out

    def moments(self, k: int, m: float, signals: Array) -> Array:
        out = self._refine(k, m, np.ascontiguousarray(signals, dtype=float))[2]
        out[0] -= self.log_norm
        return out

    def cells(self, width: float) -> tuple[Array, Array]:
        """Give t and log masses, as (cells, points). Each tail joins the point at its end."""
        even = np.append(np.arange(self.edges[0], self.edges[-1], width), self.edges[-1])
        edges = np.union1d(even, np.setdiff1d(self.edges, _EDGES))  # Keep the refined edges.
        half, density, _, _ = self._panels_at(edges)
        log_mass = (density + np.log(half[:, None] * _WEIGHTS))[1:]
        log_mass[0, 0] = np.logaddexp(log_mass[0, 0], density[0, 0])
        log_mass[-1, -1] = np.logaddexp(log_mass[-1, -1], self._beyond)
        return (edges[:, None] + half[:, None] * (_NODES - 1))[1:], log_mass - self.log_norm

    def posterior(self, k: int, m: float, signal: float, points: int = 12) -> tuple[Array, Array]:
        """Give a Gauss rule for the posterior of u."""
        _, panels, (log_mass, mean, _) = self._refine(k, m, np.array([signal]))
        fit = _log_likelihood(panels.u, np.array([signal]), m)[0]
        density = np.exp(panels.log_density - 0.5 * k * panels.log1p_g + fit - log_mass)
        mass = density * panels.half_width[:, None] * _WEIGHTS
        matters = mass * (1 + panels.u / mean) > 1e-13
        # This change of variable shortens u's heavy tail, and separates narrow components near 1.
        u, top = panels.u[matters], 1.02 - 0.02 * mean + 1e-9
        mass = mass[matters] / mass[matters].sum()
        x = np.log((u + mean) / (top - u))
        centre = mass @ x
        basis, diagonal, off_diagonal = np.empty((points + 1, len(x))), [], []
        basis[0], x = np.sqrt(mass), x - centre
        for size in range(1, points + 1):  # Lanczos.
            following = x * basis[size - 1]
            along = basis[:size].dot(following)
            following -= along.dot(basis[:size])
            diagonal.append(along[-1])
            off_diagonal.append(math.sqrt(following.dot(following)))
            if off_diagonal[-1] < 1e-7:
                break
            basis[size] = following / off_diagonal[-1]
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[:-1], -1))
        odds = np.exp(nodes + centre)
        return np.clip((odds * top - mean) / (1 + odds), 0, 1), vectors[0] ** 2


#: Most densities are the same for every rank, and for every fit with the same n.
rule_for = lru_cache(maxsize=64)(Rule)


def moments(mixing: Mixing, k: int, m: float, signals: Array) -> Array:
    """Give log E[L], E[u] and Var[u], a row each."""
    return _moments(mixing, k, m, np.asarray(signals, dtype=float).tobytes()).copy()


@lru_cache(maxsize=512)  # A few megabytes. A loop of fits asks for the same tables again.
def _moments(mixing: Mixing, k: int, m: float, signals: bytes) -> Array:
    return rule_for(mixing).moments(k, m, np.frombuffer(signals))
