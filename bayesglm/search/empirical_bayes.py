"""Find the one g that maximises the marginal likelihood, summed over models.

The stored models from a search under any prior give that sum at every g, by importance reweighting.
The search is repeated at the maximiser until that stops changing. Under enumeration, Newton's
method on the exact sums then refines it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._compile import Array
from ..fitting.statistics import RANK, SIGNAL
from ..posterior import Posterior
from ..priors import HyperG
from ..priors._base import LOG_G_INTEGRAL
from ..priors._closed_form import log_factor_at
from ..problem import Problem
from ..scoring.scorer import Scorer
from .cost import batches_of

# All of these are in x = log(1 + g).
_STEP = 0.004  # For finite differences: well below a standard error, and well above rounding.
_AROUND = np.array([-_STEP, 0, _STEP])
_SAMPLED_TOLERANCE = 0.05  # About the noise of a maximiser found from the stored models.
_EXACT_TOLERANCE = 1e-3  # Newton's next step would be about its square.
_MAX_MOVE = 0.5  # The curvature says little of what lies further off.
_FLAT = 1e-5  # A slope that the tables' rounding could give.
_MAX_SEARCHES, _MAX_NEWTON_STEPS = 8, 5  # Two or three of each are usual.


class _Estimate(NamedTuple):
    x: float
    curvature: float
    converged: bool


def _reweighted(scorer: Scorer, posterior: Posterior) -> Callable[[float], float]:
    """Return the log marginal likelihood, up to a constant, as a function of log(1 + g)."""
    models = posterior.stored
    parts = [scorer.fit(models[batch], False).stats for batch in batches_of(scorer, models)]
    ranks, signals = np.concatenate(parts)[:, [RANK, SIGNAL]].T
    base = np.log(posterior.stored_weights) - scorer.table(ranks, signals, LOG_G_INTEGRAL)
    m = scorer.setting.m
    return lambda x: float(logsumexp(base + log_factor_at(math.exp(-x), ranks, signals, m)))


def _maximiser(log_ml: Callable[[float], float]) -> float:
    from scipy import optimize  # Slow to import.

    grid = np.concatenate([[0, 0.01, 0.05], np.arange(0.25, 12, 0.25), np.arange(12, 90)])
    at = int(np.argmax([log_ml(x) for x in grid]))
    bounds = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
    found = optimize.minimize_scalar(lambda x: -log_ml(x), bounds=bounds, options={"xatol": 1e-9})
    return float(found.x) if -found.fun > log_ml(0) + 1e-12 else 0.0


def _slope_and_curvature(values: Array) -> tuple[float, float]:
    low, middle, high = values
    return (high - low) / (2 * _STEP), (high - 2 * middle + low) / _STEP**2


def estimate_g(
    problem: Problem,
    search: Callable[[Scorer], Posterior],
    exact_totals: Callable[[list[Scorer]], Array] | None,
) -> Posterior:
    """Search at the estimate of g, and record it with its standard error."""
    x, curvature, converged = _by_reweighting(problem, search)
    if exact_totals is not None and x > _STEP:
        x, curvature, converged = _by_newton(problem, exact_totals, x)
    g = math.expm1(x)
    # At zero the maximum is on the boundary, where curvature gives no standard error.
    error = (1 + g) / math.sqrt(-curvature) if g > 0 and curvature < 0 else math.nan
    posterior = search(problem.scorer(g))
    return replace(posterior, estimates={"g": g, "g_se": error}, estimates_converged=converged)


def _by_reweighting(problem: Problem, search: Callable[[Scorer], Posterior]) -> _Estimate:
    scorer, x = problem.with_prior(HyperG()).scorer(), math.inf
    for _ in range(_MAX_SEARCHES):
        log_ml = _reweighted(scorer, search(scorer))
        x, before = _maximiser(log_ml), x
        scorer = problem.scorer(math.expm1(x))
        if converged := abs(x - before) < _SAMPLED_TOLERANCE:
            break
    _, curvature = _slope_and_curvature(np.array([log_ml(x + step) for step in _AROUND]))
    return _Estimate(x, curvature, converged)


def _by_newton(problem: Problem, totals: Callable[[list[Scorer]], Array], x: float) -> _Estimate:
    for _ in range(_MAX_NEWTON_STEPS):
        values = totals([problem.scorer(math.expm1(x + step)) for step in _AROUND])
        slope, curvature = _slope_and_curvature(values)
        if not curvature < 0:  # No maximum here, unless every g does as well.
            return _Estimate(x, curvature, abs(slope) < _FLAT)
        move = float(np.clip(-slope / curvature, -_MAX_MOVE, _MAX_MOVE))
        x = max(x + move, 0.0)
        if abs(move) < _EXACT_TOLERANCE or x <= _STEP:
            return _Estimate(x, curvature, True)
    return _Estimate(x, curvature, False)
