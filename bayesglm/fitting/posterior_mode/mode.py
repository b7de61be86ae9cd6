"""The posterior mode at one g under the null model's information, and Laplace's integral there.

The model's columns are orthonormal under that information, so the free coefficients have the prior
precision `tau` times the identity. The likelihood is kept as a quadratic about the last point at
which it was evaluated. A mode at a nearby g then costs a Cholesky factor, and no pass over the
rows unless the linear predictor has moved far enough to matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, Bound, helper, routine
from ..._compile.lanes import each, summed
from ...numerics.linalg import backward, cholesky, forward
from ...numerics.vector import add_multiple, copy, dot
from ..newton.solver import ROUNDING, Basis
from ..objective import INFORMATION, evaluate, fill_predictors

_TOLERANCE = 0.004  # For a rough bound on the error in a log marginal likelihood.
_NEAR, _LONGEST_STEP = 0.5, 4.0  # In the linear predictor: the quadratic's range; the longest step.
_MAX_EXCESS = 10.0  # Caps `Mode.excess`. A probit's weights vanish before it gets this large.
_LEAST_PIVOT = 1e-10  # Below it, rounding in the score moves a separated row's predictor.
_MAX_STEPS, _MAX_HALVINGS = 200, 40  # Ten steps are usual, from the base model.
_PATIENCE = 8  # After so many, the errors of an approximate likelihood may be all that moves it.


class Expansion(NamedTuple):
    """The log-likelihood to second order."""

    point: Array  # (k + 1,) The coefficients, and then the log-likelihood there.
    H: Array  # See OBJECTIVE.
    rows: Array


class Mode(NamedTuple):
    base: Array  # (base columns, base columns) Their prior precision.
    concave: bool  # Whether the log-likelihood is.
    noise: float  # How far a step may lower it, if it is itself an approximation.
    at: Expansion
    step: Array  # (k,) From the expansion's point to the mode.
    L: Array  # (k, k) The Cholesky factor of the posterior's precision.
    mixing: Array  # See `fill_predictors`, as for the next.
    spare: Array
    move: Array  # (predictors * rows,) What the step does to the linear predictors.
    excess: Array  # (1,) The last actual error divided by its bound, and at least 1.


@helper
def new_expansion(size: int, rows: int) -> Expansion:
    return Expansion(np.zeros(size + 1), np.empty((size + 3, size + 2)), np.empty((3, rows)))


@helper
def new_mode(base: Array, concave: bool, noise: float, size: int, rows: int, mixing: Array) -> Mode:
    step, L, excess = np.empty(size), np.empty((size, size)), np.empty(1)
    excess[0] = 1.0
    at, move = new_expansion(size, rows * len(mixing)), np.empty(rows * len(mixing))
    return Mode(base, concave, noise, at, step, L, mixing, np.empty(size), move, excess)


@helper
def one_predictor() -> Array:
    """Give the `mixing` of a family that has one coefficient for each column."""
    mixing = np.empty((1, 1))
    mixing[0, 0] = 1.0
    return mixing


@routine
def expand(objective: Bound, basis: Basis, at: Expansion, expected: bool) -> None:
    arguments = basis.X, basis.columns, at.point[:-1], expected, basis.nuisance, at.rows, at.H
    at.point[-1] = evaluate(objective, arguments)


@routine
def copy_expansion(target: Expansion, source: Expansion) -> None:
    copy(target.point, source.point, len(source.point))
    copy(target.rows[INFORMATION], source.rows[INFORMATION], source.rows.shape[1])
    for j in range(len(source.H)):
        copy(target.H[j], source.H[j], source.H.shape[1])


@routine
def _penalised(base: Array, tau: float, point: Array) -> float:
    """Give the log-likelihood, less the prior's penalty."""
    free = point[len(base) : -1]
    penalty = tau * dot(free, free, len(free))
    for j in range(len(base)):
        penalty += point[j] * dot(base[j], point, len(base))
    return point[-1] - 0.5 * penalty


@routine
def newton_step(mode: Mode, tau: float) -> tuple[float, float]:
    """Fill `step` and L. Give the squared decrement, or NaN if Cholesky fails, and log det L."""
    base, (point, H, _), step, L = mode.base, mode.at, mode.step, mode.L
    n_base, size, log_det = len(base), len(step), 0.0
    for i in each(size):
        for j in each(size):
            L[i, j] = H[i, j]
    for j in range(n_base):
        add_multiple(L[j], 1.0, base[j], n_base)
        step[j] = H[-1, j] - dot(base[j], point, n_base)
    for j in range(n_base, size):
        L[j, j] += tau
        step[j] = H[-1, j] - tau * point[j]
    if cholesky(L, size) < _LEAST_PIVOT:
        return math.nan, math.nan
    forward(L, step, size)
    decrement = dot(step, step, size)
    backward(L, step, size)
    for j in range(size):
        log_det += np.log(L[j, j])
    return decrement, log_det


@routine
def _step_size(basis: Basis, mode: Mode) -> float:
    """Give the step's typical size in the linear predictor, over the rows that it moves."""
    move, weight, second, fourth = mode.move, mode.at.rows[INFORMATION], 1e-300, 0.0
    fill_predictors(basis.X, basis.columns, mode.mixing, mode.step, mode.spare, move)
    for i in each(len(move)):
        square = move[i] * move[i]
        second += summed(abs(weight[i]) * square)
        fourth += summed(abs(weight[i]) * square * square)
    return math.sqrt(fourth / second)


@routine
def find_mode(objective: Bound, basis: Basis, mode: Mode, tau: float, threshold: float) -> float:
    """Give the log marginal likelihood, or NaN on failure. Below `threshold` it is rougher."""
    point, step, size = mode.at.point, mode.step, len(mode.step)
    value, error, damping, last_height = 0.0, math.inf, 1.0, -math.inf
    for steps in range(_MAX_STEPS):
        height, (decrement, log_det) = (_penalised(mode.base, tau, point), newton_step(mode, tau))
        if is_far := math.isnan(decrement) and not mode.concave:  # Use Fisher scoring.
            expand(objective, basis, mode.at, True)
            decrement, log_det = newton_step(mode, tau)
        if math.isnan(decrement):
            break
        before = value
        value = height + 0.5 * (decrement + (size - len(mode.base)) * math.log(tau)) - log_det
        if error < math.inf:
            # In a probit's tail, say, weights change faster than the bound allows.
            mode.excess[0] = max(1.0, min(abs(value - before) / error, _MAX_EXCESS))
        reach = _step_size(basis, mode)
        error = reach * (size / 4 + decrement / 6)  # In the determinant, and in the height.
        # Weigh by the square root of the node's share, as many small nodes err in one direction.
        matters = math.exp(0.5 * min(0.0, value + error - threshold))
        is_near = reach * mode.excess[0] < _NEAR and not is_far
        if is_near and error * mode.excess[0] * matters < _TOLERANCE:
            return value
        if steps > _PATIENCE and 0.5 * decrement < mode.noise:
            return value
        # The allowance for noise would let steps that overshoot go round in a cycle.
        rounding = ROUNDING * (1.0 + abs(height))
        damping = min(1.0, damping * (0.5 if height < last_height - rounding else 1.5))
        length, last_height = damping * min(1.0, _LONGEST_STEP / reach), height
        add_multiple(point, length, step, size)
        for _halving in range(_MAX_HALVINGS):
            expand(objective, basis, mode.at, False)
            if _penalised(mode.base, tau, point) >= height - mode.noise - rounding:
                break
            length *= 0.5
            add_multiple(point, -length, step, size)
        else:
            break
    return math.nan
