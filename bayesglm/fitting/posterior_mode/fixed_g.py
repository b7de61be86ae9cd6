"""One model's marginal likelihood at a single g, starting from the mode of a neighbouring model."""

from __future__ import annotations

import math

import numpy as np

from ..._compile import Array, Bound, Box, routine
from ...numerics.linalg import backward, times_transposed
from ...numerics.vector import add_multiple, copy
from ..newton.solver import Basis
from ..nodes import log_density_at
from ..statistics import FIT_AT_G, Given
from .integrate import ModeProblem, at_base_model
from .mode import Mode, expand, find_mode

_IN_ONE_STAGE = 10.0  # Up to this log g, the mode is within reach of the base model's coefficients.


@routine
def _read_start(start: Array, columns: Array, kept: Array, beta: Array) -> None:
    """Take the coefficients of the `kept` columns from `start`, or 0. Both lists are in order."""
    at = 0
    for j in range(len(kept)):
        column = columns[kept[j]]
        while start[at, 0] < column:
            at += 1
        beta[j] = start[at, 1] if start[at, 0] == column else 0.0


@routine
def _climb(objective: Bound, basis: Basis, mode: Mode, tau: float, stages: int) -> float:
    """Find the mode at `tau` through those at some smaller values of g, as a full fit does."""
    value = math.nan
    for left in range(stages, -1, -1):
        value = find_mode(objective, basis, mode, tau * math.exp(left), -math.inf)
        if math.isnan(value):
            break
    return value


@FIT_AT_G.implementation(allocates=True)
def fit_at_g(
    box: Box[ModeProblem], free: Array, given: Given, log_g: float, start: Array, found: Array
) -> float:
    """The result must not depend on `start`, or a chain would be biased.

    So it is always found to full accuracy, and a start that fails gives way to the base model.
    """
    problem, (columns, basis, mode, unit) = box[0], at_base_model(box[0], free, given)
    objective, point, size = problem.likelihood.objective, mode.at.point, len(mode.step)
    tau, value, cold = unit * math.exp(-log_g), math.nan, np.empty(size)
    copy(cold, point, size)
    if start[0, 0] < math.inf:
        _read_start(start, columns, basis.kept, point)
        times_transposed(basis.T, point, size)
        expand(objective, basis, mode.at, False)
        if point[-1] > given.least_loglik:
            value = find_mode(objective, basis, mode, tau, -math.inf)
    if math.isnan(value):
        copy(point, cold, size)
        expand(objective, basis, mode.at, False)
        value = _climb(objective, basis, mode, tau, int(max(log_g - _IN_ONE_STAGE, 0.0)))
    if math.isnan(value):
        return value
    add_multiple(point, 1.0, mode.step, size)
    backward(basis.T, point, size)
    for j in range(size):
        found[j, 0], found[j, 1] = columns[basis.kept[j]], point[j]
    found[size, 0] = math.inf
    return value + log_density_at(problem.nodes, size - len(mode.base), log_g)
