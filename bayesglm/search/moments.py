"""The mean and covariance of the coefficients over some weighted models.

They are summed about the heaviest model's mean, because E[b^2] - E[b]^2 has no digits left where
a coefficient is a million standard errors from zero. A *spread* is (columns, columns), or for a
wide design only the diagonal, as (columns, 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, loop
from .._compile.lanes import each, summed
from ..fitting.batch import Fits, shape_of
from ..numerics.vector import times_rows
from ..scoring.scorer import S2, S2_U, SPREAD_U, Scorer, U, dispersions

MAX_DENSE_COLUMNS = 512  # Every piece of work carries its square: 2 MB.


class _Sums(NamedTuple):
    centre: Array  # (columns,) The heaviest model's mean.
    shift: Array  # (columns,) The mean, less that.
    spread: Array  # About the centre. Each pair of columns is on one side of the diagonal only.


class _Workspace(NamedTuple):
    """All but the last serve for one model's columns at a time."""

    gap: Array  # The mean, and then the mean less the centre.
    pull: Array  # What shrinking by u = 1 would take from the mean.
    scaled: Array  # A row of the factor, times the variance of each direction.
    place: Array  # In the design.
    present: Array  # By column of the design: whether the model has it.


def empty_spread(n_columns: int) -> Array:
    return np.zeros((n_columns, n_columns if n_columns <= MAX_DENSE_COLUMNS else 1))


def square_like(vector: Array, spread: Array) -> Array:
    return np.outer(vector, vector) if spread.shape[1] == len(spread) else vector[:, None] ** 2


@inline
def _find_mean(fits: Fits, model: int, u: float, room: _Workspace) -> None:
    position, factor, theta, share = shape_of(fits, model)
    size = len(position)
    for a in range(size):
        row, fit, pull = factor[a * size :], 0.0, 0.0
        for j in each(size):
            part = row[j] * theta[j]
            fit, pull = fit + summed(part), pull + summed(part * share[j])
        room.gap[a], room.pull[a], room.place[a] = fit - u * pull, pull, position[a]


@inline
def _add_within(
    fits: Fits, model: int, own: Array, weight: float, room: _Workspace, spread: Array
) -> None:
    """Add a model's own covariance. `own` is its shrinkage."""
    position, factor, _, share = shape_of(fits, model)
    size, dense, scaled, pull = len(position), spread.shape[1] > 1, room.scaled, room.pull
    for a in range(size):
        row = factor[a * size :]
        for j in each(size):
            scaled[j] = row[j] * (own[S2] - share[j] * own[S2_U])
        for b in each(0 if dense else a, a + 1):
            within = times_rows(factor, b, scaled, size) + own[SPREAD_U] * pull[a] * pull[b]
            spread[position[a], position[b] * dense] += weight * within


@inline
def _add_between(size: int, central: Array, weight: float, room: _Workspace, sums: _Sums) -> None:
    """Add the distance of a model's mean from the centre, which has the columns `central`."""
    gap, place, dense, count = room.gap, room.place, sums.spread.shape[1] > 1, size
    for a in each(size):
        gap[a] -= sums.centre[place[a]]
        room.present[place[a]] = True
    for column in central:
        if not room.present[column]:
            gap[count], place[count], count = -sums.centre[column], column, count + 1
    for a in each(count):
        room.present[place[a]] = False
        sums.shift[place[a]] += weight * gap[a]
    for a in range(count):
        for b in each(0 if dense else a, a + 1):
            sums.spread[place[a], place[b] * dense] += weight * gap[a] * gap[b]


@loop
def _add_moments(
    fits: Fits, shrinkage: Array, weights: Array, order: Array, room: _Workspace, sums: _Sums
) -> None:
    """Sum over the models in `order`, about the first. `shrinkage` is (models, 4)."""
    central = shape_of(fits, order[0])[0]
    for model in order:
        _find_mean(fits, model, shrinkage[model, U], room)
        for a in range(len(central) if model == order[0] else 0):
            sums.centre[central[a]] = room.gap[a]
        _add_within(fits, model, shrinkage[model], weights[model], room, sums.spread)
        _add_between(fits.start[model + 1] - fits.start[model], central, weights[model], room, sums)


def moments(
    scorer: Scorer, fits: Fits, weights: Array, spread: Array
) -> tuple[Array, Array, float]:
    """Give the mean, the spread and the dispersion. The zeros in `spread` set its shape."""
    width, scale = len(spread), 0.0
    sums = _Sums(np.zeros(width), np.zeros(width), spread)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(order):
        most = 2 * int(np.diff(fits.start).max())  # A model's columns, and the centre's.
        shrinkage, (gap, pull, scaled) = scorer.shrinkage(fits), np.empty((3, most))
        room = _Workspace(gap, pull, scaled, np.empty(most, np.int64), np.zeros(width, bool))
        _add_moments(fits, shrinkage, weights, order, room, sums)
        scale = (weights * dispersions(fits.stats, shrinkage))[order].sum()
    if spread.shape[1] > 1:
        spread = spread + spread.T - np.diag(np.diag(spread))
    return sums.centre + sums.shift, spread - square_like(sums.shift, spread), scale
