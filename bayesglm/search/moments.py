"""The mean and covariance of the coefficients over some weighted models.

Sums are taken about the most probable model's mean, because E[b^2] - E[b]^2 loses every digit if a
coefficient is a million standard errors from zero. A covariance `cov` is (columns, columns), or for
a wide design only its diagonal, as (columns, 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._compile import Array, inline, loop
from .._compile.lanes import each, summed
from ..fitting.batch import Fits, shape_of
from ..numerics.vector import times_rows
from ..scoring.scorer import S2, S2_U, VAR_U, Scorer, U, dispersions

MAX_DENSE_COLUMNS = 512  # Every batch carries a covariance matrix of this order: 2 MB.


class _Sums(NamedTuple):
    centre: Array  # (columns,) The most probable model's mean.
    shift: Array  # (columns,) The overall mean minus the centre.
    cov: Array  # About the centre. Each pair of columns is on one side of the diagonal only.


class _Workspace(NamedTuple):
    """Scratch arrays. All but `present` are indexed by the current model's columns."""

    diff: Array  # The mean, and then the mean less the centre.
    slope: Array  # The decrease in the mean per unit of the shrinkage u = 1/(1 + g).
    scaled: Array  # A row of the covariance's square root, times each direction's variance.
    place: Array  # Each column's index in the design.
    present: Array  # By column of the design: whether the model has it.


def empty_cov(n_columns: int) -> Array:
    return np.zeros((n_columns, n_columns if n_columns <= MAX_DENSE_COLUMNS else 1))


def square_like(vector: Array, cov: Array) -> Array:
    return np.outer(vector, vector) if cov.shape[1] == len(cov) else vector[:, None] ** 2


@inline
def _find_mean(fits: Fits, model: int, u: float, workspace: _Workspace) -> None:
    position, root, theta, share = shape_of(fits, model)
    size = len(position)
    for a in range(size):
        row, fit, slope = root[a * size :], 0.0, 0.0
        for j in each(size):
            part = row[j] * theta[j]
            fit, slope = fit + summed(part), slope + summed(part * share[j])
        workspace.diff[a], workspace.slope[a] = fit - u * slope, slope
        workspace.place[a] = position[a]


@inline
def _add_within(
    fits: Fits, model: int, shrink: Array, weight: float, workspace: _Workspace, cov: Array
) -> None:
    """Add the within-model covariance. `shrink` is the model's row of shrinkage moments."""
    position, root, _, share = shape_of(fits, model)
    size, dense, scaled, slope = len(position), cov.shape[1] > 1, workspace.scaled, workspace.slope
    for a in range(size):
        row = root[a * size :]
        for j in each(size):
            scaled[j] = row[j] * (shrink[S2] - share[j] * shrink[S2_U])
        for b in each(0 if dense else a, a + 1):
            within = times_rows(root, b, scaled, size) + shrink[VAR_U] * slope[a] * slope[b]
            cov[position[a], position[b] * dense] += weight * within


@inline
def _add_between(
    size: int, central: Array, weight: float, workspace: _Workspace, sums: _Sums
) -> None:
    """Add the between-model part. `central` lists the columns of the centre's model."""
    diff, place, dense, count = workspace.diff, workspace.place, sums.cov.shape[1] > 1, size
    for a in each(size):
        diff[a] -= sums.centre[place[a]]
        workspace.present[place[a]] = True
    for column in central:
        if not workspace.present[column]:
            diff[count], place[count], count = -sums.centre[column], column, count + 1
    for a in each(count):
        workspace.present[place[a]] = False
        sums.shift[place[a]] += weight * diff[a]
    for a in range(count):
        for b in each(0 if dense else a, a + 1):
            sums.cov[place[a], place[b] * dense] += weight * diff[a] * diff[b]


@loop
def _add_moments(
    fits: Fits, shrinkage: Array, weights: Array, order: Array, workspace: _Workspace, sums: _Sums
) -> None:
    """Sum over the models in `order`, about the first. `shrinkage` is (models, 4)."""
    central = shape_of(fits, order[0])[0]
    for model in order:
        _find_mean(fits, model, shrinkage[model, U], workspace)
        for a in range(len(central) if model == order[0] else 0):
            sums.centre[central[a]] = workspace.diff[a]
        _add_within(fits, model, shrinkage[model], weights[model], workspace, sums.cov)
        size = fits.start[model + 1] - fits.start[model]
        _add_between(size, central, weights[model], workspace, sums)


def moments(scorer: Scorer, fits: Fits, weights: Array, cov: Array) -> tuple[Array, Array, float]:
    """Return the mean, covariance and dispersion. `cov` is zeros of the shape wanted."""
    width, scale = len(cov), 0.0
    sums = _Sums(np.zeros(width), np.zeros(width), cov)
    order = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
    if len(order):
        most = 2 * int(np.diff(fits.start).max())  # A model's columns, and the centre's.
        shrinkage, (diff, slope, scaled) = scorer.shrinkage(fits), np.empty((3, most))
        workspace = _Workspace(diff, slope, scaled, np.empty(most, np.int64), np.zeros(width, bool))
        _add_moments(fits, shrinkage, weights, order, workspace, sums)
        scale = (weights * dispersions(fits.stats, shrinkage))[order].sum()
    if cov.shape[1] > 1:
        cov = cov + cov.T - np.diag(np.diag(cov))
    return sums.centre + sums.shift, cov - square_like(sums.shift, cov), scale
