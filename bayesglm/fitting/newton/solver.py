"""Maximum likelihood by Newton's method with step-halving.

A fit starts from the least-squares solution of a quadratic approximation that all models
share. That is about as close as a neighbour's fit, and makes the result a function of the
model alone, whatever was fitted before it and on whichever thread.

Cross-products square the condition number. So when a pivot gets small, from collinear columns
or from the vanishing weights of separated rows, the fit moves to an orthogonal basis.

Separation is detected by the size of Newton's steps. Near a finite maximum they vanish; along
a separating direction the likelihood stops rising while the linear predictor keeps moving by
about one unit a step. The two cases are far apart, so the threshold is not delicate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, Box, helper, inline, routine
from ..._compile.lanes import each, highest, summed, where
from ...numerics.linalg import (
    ALIAS_TOLERANCE,
    backward,
    cholesky,
    forward,
    orthogonalise,
    times_lower,
    times_transposed,
)
from ...numerics.vector import add_multiple, aligned_empty, clear, copy, dot, fill
from ..objective import CONTRASTS, INFORMATION, Nuisance, evaluate
from ..squares import Squares, regress
from ..statistics import CONVERGED, FAILED, FIT, SEPARATED, Given, report
from .intercept_prior import BasePrior, describe

_ILL_CONDITIONED = -1  # A status that asks for a new basis.
_SMALL_PIVOT = 1e-7  # A squared pivot over its diagonal entry, at which half the digits are lost.
_MAX_BASES = 50  # Each regains seven digits, so more would mean that none helps.
ROUNDING = 1e-9  # The relative fall in the log-likelihood that a step may cause.
#: The likelihood is flat once Newton's decrement is below _FLAT * columns^2 for so many steps. With
#: many separated levels, the weakest is lost to rounding while the others still gain.
_FLAT, _FLAT_STEPS = 1e-13, 3
_FLAT_RELATIVE = 1e-15  # Or below this fraction of the log-likelihood, which is its rounding error.
#: Or below _SLOW for so many steps, where a huge linear predictor leaves rounding in the score. A
#: true gain would have fallen from this to _FLAT in ten steps.
_SLOW, _SLOW_STEPS = 1e-9, 20
# The rest are changes in the linear predictor.
_STILL_MOVING = 0.01  # Separation takes steps of 0.03 to 1, by the link; rounding, far less.
_LAST_STEP = 1e-5  # The step after this one would be about its square.
_LAST_RMS_STEP = 1e-8  # As a root mean square. The information is then about as accurate.
_LONGEST_STEP = 30.0  # Added to the predictor's current size. Further off, all weights underflow.


class Kind(NamedTuple):
    canonical: bool  # Whether the observed information is the expected one.
    concave: bool  # Whether it is never negative.
    separable: bool  # Whether the likelihood may have no finite maximum.
    contrasts: bool  # Whether the objective weighs contrasts between rows.


class Likelihood(NamedTuple):
    """What all the models share."""

    objective: Bound  # An implementation of OBJECTIVE.
    kind: Kind
    X: Array  # (columns, rows) The base model's come first.
    peak: Array  # (columns,) Each one's largest magnitude.
    weights: Array  # (rows,)
    quadratic: Squares  # The shared approximation. Its coefficients times `gain` are the model's.
    gain: float
    cold: Array  # (base columns,) The base model's coefficients.
    max_steps: int
    base_prior: BasePrior


class Basis(NamedTuple):
    """The k columns in which a model is fitted: the original ones, or an orthonormal basis."""

    X: Array  # (any, rows)
    peak: Array  # By row of X.
    columns: Array  # (k,) Rows of X.
    kept: Array  # (k,) The positions of the model's columns that are not aliased.
    T: Array  # Lower triangular. The kept columns are T times the basis. Empty until rebased.
    nuisance: Nuisance  # At which it is fitted.


class Work(NamedTuple):
    beta: Array  # (k,) In the current basis.
    step: Array  # (k,)
    rows: Array  # See OBJECTIVE.
    H: Array  # (k + 3, k + 2) See OBJECTIVE.


@helper
def set_up(data: Likelihood, free: Array, dispersion: float) -> tuple[Basis, Work]:
    """Give the model's original columns as a basis, and a workspace for fitting it."""
    n_base = len(data.cold)
    size = n_base + len(free)
    columns, kept = np.empty(size, np.int64), np.empty(size, np.int64)
    for j in range(size):
        columns[j], kept[j] = j if j < n_base else n_base + free[j - n_base], j
    rows = aligned_empty(CONTRASTS + size * data.kind.contrasts, len(data.weights))
    H, empty = np.empty((size + 3, size + 2)), np.empty((0, 0))
    basis = Basis(data.X, data.peak, columns, kept, empty, Nuisance(dispersion, empty, H[0, :0]))
    return basis, Work(np.empty(size), np.empty(size), rows, H)


@inline
def measure(objective: Bound, basis: Basis, beta: Array, expected: bool, work: Work) -> float:
    arguments = basis.X, basis.columns, beta, expected, basis.nuisance, work.rows, work.H
    return evaluate(objective, arguments)


@helper
def rebased(basis: Basis, weight: Array, tolerance: Array, max_rank: int, work: Work) -> Basis:
    """Make the columns orthonormal under `weight`, drop the aliased ones, and convert beta.

    If the last evaluation left contrasts in `work`, it is those that become orthonormal.
    """
    count, n, beta, contrasts = len(basis.columns), len(weight), work.beta, work.rows[CONTRASTS:]
    root, Z, T = np.empty(n), np.empty((count, n)), np.empty((count, count))
    columns, kept, peak = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    clear(T)
    for i in each(n):
        root[i] = np.sqrt(weight[i])
    for j in range(count):
        new, old = Z[j], contrasts[j] if len(contrasts) else basis.X[basis.columns[j]]
        for i in each(n):
            new[i] = old[i] * root[i]
    rank = orthogonalise(Z, count, tolerance, max_rank, T, kept)
    for i in each(n):
        root[i] = where(root[i] > 0.0, 1.0 / root[i], 0.0)
    for j in range(rank):
        new, largest = Z[j], 0.0
        if len(contrasts):
            copy(new, basis.X[basis.columns[kept[j]]], n)
            for earlier in range(j):
                add_multiple(new, -T[j, earlier], Z[earlier], n)
            fill(root, 1.0 / T[j, j])
        for i in each(n):
            new[i] *= root[i]
            largest = max(largest, highest(abs(new[i])))
        peak[j], columns[j], beta[j], kept[j] = largest, j, beta[kept[j]], basis.kept[kept[j]]
    times_transposed(T, beta, rank)
    if len(basis.T):
        times_lower(basis.T, T, rank)
        T = basis.T
    return Basis(Z, peak, columns[:rank], kept[:rank], T, basis.nuisance)


@helper
def without_aliases(data: Likelihood, basis: Basis, weight: Array, work: Work) -> Basis:
    """Make a model's columns orthonormal under `weight`, and drop the aliased ones."""
    n_base, tolerance = len(data.cold), np.empty(len(basis.columns))
    fill(tolerance, ALIAS_TOLERANCE)
    for j in range(n_base, len(tolerance)):
        tolerance[j] = data.quadratic.tolerance[basis.columns[j] - n_base]
    return rebased(basis, weight, tolerance, n_base + data.quadratic.max_rank, work)


@helper
def unaliased(data: Likelihood, basis: Basis, work: Work) -> Basis:
    """Give a basis that is orthonormal under weights that do not depend on the coefficients."""
    weight = data.weights
    if data.kind.contrasts:
        fill(work.step, 0.0)
        measure(data.objective, basis, work.step, True, work)
        weight = work.rows[INFORMATION]
    return without_aliases(data, basis, weight, work)


@helper
def first_guess(data: Likelihood, free: Array, beta: Array) -> bool:
    """Fill beta from the quadratic approximation, and say whether the columns are collinear."""
    rank, solved, L, _ = regress(data.quadratic, free)
    backward(L, L[rank], rank)
    fill(beta, 0.0)
    collinear = rank < len(beta)
    for j in range(rank):
        beta[solved[j]] = data.gain * L[rank, j]
        collinear |= j >= len(data.cold) and L[j, j] ** 2 < _SMALL_PIVOT
    return collinear


@routine
def to_model_columns(basis: Basis, work: Work, n_base: int) -> float:
    """Turn the Cholesky factor in H into the L of `describe`, and give the Wald statistic Q."""
    size, H = len(basis.columns), work.H
    times_transposed(H, work.beta, size)
    copy(H[-1], work.beta, size)
    if len(basis.T):
        times_lower(basis.T, H, size)
        for j in range(size):
            copy(H[j], basis.T[j], j + 1)
    return dot(work.beta[n_base:], work.beta[n_base:], size - n_base)


@routine
def _iterate(
    objective: Bound, kind: Kind, basis: Basis, work: Work, least: float, max_steps: int
) -> tuple[int, float, bool]:
    """Take Newton's steps, failing if the first log-likelihood is below `least`.

    Give the status, the log-likelihood, and whether H factorises the expected information.
    """
    beta, step, rows, H = work
    columns, weight, size = basis.columns, rows[INFORMATION], len(basis.columns)
    best, flat_steps, slow_steps, expected = least, 0, 0, False
    flat = min(_FLAT * size * size, _SLOW)
    for attempt in range(max_steps):
        loglik = measure(objective, basis, beta, expected, work)
        if not loglik >= best - ROUNDING * (1.0 + abs(best)):
            if attempt == 0:
                break
            for j in each(size):
                step[j] *= 0.5
                beta[j] -= step[j]
            continue
        best, is_positive = loglik, kind.concave or expected
        while cholesky(H, size) < _SMALL_PIVOT:
            if is_positive:
                return _ILL_CONDITIONED, best, False
            is_positive = True
            measure(objective, basis, beta, True, work)
        copy(step, H[-1], size)
        forward(H, step, size)
        decrement = dot(step, step, size)
        flat_steps = flat_steps + 1 if decrement < max(flat, _FLAT_RELATIVE * abs(best)) else 0
        slow_steps = slow_steps + 1 if decrement < _SLOW else 0
        is_flat = flat_steps == _FLAT_STEPS or slow_steps == _SLOW_STEPS
        backward(H, step, size)
        move = reach = 0.0  # Bounds on the change in the linear predictor, and on its size.
        for j in each(size):
            peak = basis.peak[columns[j]]
            move, reach = move + summed(abs(step[j]) * peak), reach + summed(abs(beta[j]) * peak)
        if move > _STILL_MOVING and is_flat:
            return SEPARATED, best, expected
        for j in each(size):
            step[j] *= min(1.0, (_LONGEST_STEP + reach) / move) if move > 0.0 else 0.0
            beta[j] += step[j]
        if is_flat:
            return CONVERGED, best, expected
        information = 0.0
        for i in each(len(weight) if move < _STILL_MOVING else 0):
            information += summed(weight[i])
        # The weights are those from before this step, so it must be too small to matter.
        if move < _LAST_STEP and decrement < _LAST_RMS_STEP**2 * information:
            return CONVERGED, best, expected
        # If the next pass should be the last, it may as well give the information that is wanted.
        expected = not (kind.canonical or expected) and decrement < _LAST_RMS_STEP * information
    return FAILED, best, False


@helper
def _maximise(
    data: Likelihood, basis: Basis, work: Work, collinear: bool, least: float
) -> tuple[int, float, Basis]:
    """Iterate from `work.beta`, changing to a new basis whenever it becomes ill-conditioned."""
    if collinear:
        basis = unaliased(data, basis, work)
    size = len(basis.columns)
    for _ in range(_MAX_BASES):
        status, loglik, expected = _iterate(
            data.objective, data.kind, basis, work, least, data.max_steps
        )
        if status == FAILED or (status == SEPARATED and not data.kind.separable):
            break
        if status != _ILL_CONDITIONED:
            if not (data.kind.canonical or expected):  # The steps took the observed information.
                measure(data.objective, basis, work.beta, True, work)
                if cholesky(work.H, size) == 0.0:
                    break
            return status, loglik, basis
        no_tolerance = np.empty(size)  # numba is slow to compile np.zeros.
        fill(no_tolerance, 0.0)
        better = rebased(basis, work.rows[INFORMATION], no_tolerance, size, work)
        if len(better.columns) < size:
            break
        basis = better
    return FAILED, -math.inf, basis


@FIT.implementation(allocates=True)
def fit_newton(
    box: Box[Likelihood],
    free: Array,
    given: Given,
    stats: Array,
    cov_root: Array,
    theta: Array,
    share: Array,
) -> float:
    data = box[0]
    n_base, (original, work) = len(data.cold), set_up(data, free, given.dispersion)
    collinear = first_guess(data, free, work.beta)
    status, loglik, basis = _maximise(data, original, work, collinear, given.least_loglik)
    if status == FAILED:  # The approximation misled. Start again from the base model.
        fill(work.beta, 0.0)
        copy(work.beta, data.cold, n_base)
        status, loglik, basis = _maximise(data, original, work, collinear, -math.inf)

    signal = 0.0 if status == FAILED else to_model_columns(basis, work, n_base)
    report(stats, given, len(basis.kept) - n_base, signal, loglik, 0.0, status)
    if status != FAILED:
        describe(data.base_prior, work.H, basis.kept, stats, cov_root, theta, share)
    return loglik
