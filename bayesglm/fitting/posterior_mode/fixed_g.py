"""One model's marginal likelihood at a single g, starting from the mode of a neighbouring model."""

from __future__ import annotations

import math

from ..._compile import Array, Box, routine
from ...numerics.linalg import backward, times_transposed
from ...numerics.vector import add_multiple, copy
from ..nodes import log_density_at
from ..statistics import FIT_AT_G, Given
from .integrate import ModeProblem, at_base_model
from .mode import expand, find_mode


@routine
def _read_start(start: Array, columns: Array, kept: Array, beta: Array) -> None:
    """Take the coefficients of the `kept` columns from `start`, or 0. Both lists are in order."""
    at = 0
    for j in range(len(kept)):
        column = columns[kept[j]]
        while start[at, 0] < column:
            at += 1
        beta[j] = start[at, 1] if start[at, 0] == column else 0.0


@FIT_AT_G.implementation(allocates=True)
def fit_at_g(
    box: Box[ModeProblem],
    free: Array,
    given: Given,
    log_g: float,
    floor: float,
    start: Array,
    found: Array,
) -> float:
    objective, (columns, basis, mode, unit) = (
        box[0].likelihood.objective,
        at_base_model(box[0], free, given),
    )
    point, size, is_warm = mode.at.point, len(mode.step), False
    if start[0, 0] < math.inf:
        copy(mode.step, point, size)
        _read_start(start, columns, basis.kept, point)
        times_transposed(basis.T, point, size)
        expand(objective, basis, mode.at, False)
        is_warm = point[-1] > given.least_loglik
        if not is_warm:
            copy(point, mode.step, size)
    if not is_warm:
        expand(objective, basis, mode.at, False)
    prior = log_density_at(box[0].nodes, size - len(mode.base), log_g)
    value = find_mode(objective, basis, mode, unit * math.exp(-log_g), -math.inf, floor - prior)
    if math.isnan(value):
        return -math.inf
    add_multiple(point, 1.0, mode.step, size)
    backward(basis.T, point, size)
    for j in range(size):
        found[j, 0], found[j, 1] = columns[basis.kept[j]], point[j]
    found[size, 0] = math.inf
    return value + prior
