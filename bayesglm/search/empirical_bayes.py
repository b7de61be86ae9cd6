"""Find the one g that maximises the marginal likelihood, summed over models.

A weighted sample of the models, drawn under any prior, gives that sum at every g by reweighting.
The search is repeated at the maximiser until it stands still. Enumeration then refines it with
exact sums.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize
from scipy.special import logsumexp

from .._compile import Array
from ..fitting.statistics import RANK, SIGNAL
from ..posterior import Posterior
from ..priors import HyperG
from ..priors._base import LOG_FACTOR
from ..priors._closed_form import log_factor_at
from ..problem import Problem
from ..scoring import Scorer
from .cost import batch_size

_STEP = 0.004  # In log(1 + g), for exact differences.


def _reweighted(scorer: Scorer, posterior: Posterior) -> Callable[[float], float]:
    """Give the log marginal likelihood, up to a constant, as a function of log(1 + g)."""
    models = posterior.sample
    size = batch_size(scorer, float(scorer.widths(models).mean()))
    parts = [scorer.fit(models[at : at + size], False).stats for at in range(0, len(models), size)]
    ranks, signals = np.concatenate(parts)[:, [RANK, SIGNAL]].T
    base = np.log(posterior.sample_weights) - scorer.table(ranks, signals)[LOG_FACTOR]
    m = scorer.setting.m
    return lambda x: float(logsumexp(base + log_factor_at(math.exp(-x), ranks, signals, m)))


def _maximiser(height: Callable[[float], float]) -> float:
    grid = np.concatenate([[0, 0.01, 0.05], np.arange(0.25, 12, 0.25), np.arange(12, 90)])
    at = int(np.argmax([height(x) for x in grid]))
    bounds = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(lambda x: -height(x), bounds=bounds, options={"xatol": 1e-9})
    return float(found.x) if -found.fun > height(0) + 1e-12 else 0.0


def _slope_and_curvature(heights: Array) -> tuple[float, float]:
    low, middle, high = heights
    return (high - low) / (2 * _STEP), (high - 2 * middle + low) / _STEP**2


def estimate_g(
    problem: Problem,
    search: Callable[[Scorer], Posterior],
    exact_totals: Callable[[list[Scorer]], Array] | None,
) -> Posterior:
    """Search at the estimate of g, and record it with its standard error."""
    scorer, x = problem.with_prior(HyperG()).scorer(), math.inf
    for _ in range(8):
        height = _reweighted(scorer, search(scorer))
        x, before = _maximiser(height), x
        scorer = problem.scorer(math.expm1(x))
        if abs(x - before) < 0.05:
            break
    around = np.array([-_STEP, 0, _STEP])
    _, curvature = _slope_and_curvature(np.array([height(x + step) for step in around]))
    for _ in range(5 if exact_totals else 0):
        if exact_totals is None or x <= _STEP:
            break
        totals = exact_totals([problem.scorer(math.expm1(x + step)) for step in around])
        slope, curvature = _slope_and_curvature(totals)
        move = float(np.clip(-slope / curvature, -0.5, 0.5)) if curvature < 0 else 0.0
        x = max(x + move, 0.0)
        if abs(move) < 1e-3:
            break
    g = math.expm1(x)
    # At zero the maximum is on the boundary, where curvature gives no standard error.
    error = (1 + g) / math.sqrt(-curvature) if g > 0 and curvature < 0 else math.nan
    return replace(search(problem.scorer(g)), estimates={"g": g, "g_se": error})
