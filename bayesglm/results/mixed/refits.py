"""Refit the stored models of a mixed analysis, once, for all that the results derive from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...fitting.batch import Fits, empty_fits, joined, shape_of
from ...fitting.mixed.fitter import MixedFitter, ModelPoints
from ...fitting.statistics import DISPERSION, DISPERSION_VARIANCE
from ...numerics.mixtures import thinned
from ...search.schedule import Schedule
from ..mixture.components import ModelComponents
from ..mixture.weighted import WeightedModels

_DETAILED_MODELS = 256  # So many keep their points, and stand for the rest.
#: With few groups, a coefficient's posterior has heavy tails. So a model with this much weight gets
#: a component for each of these ranges of the groups' variance, given as cumulative probabilities.
_HEAVY, _RANGES = 0.01, np.array([0, 0.2, 0.6, 0.87, 0.97, 1])


class Refits(NamedTuple):
    coefficients: ModelComponents
    detailed: WeightedModels  # Those that keep their points. Their weights add up to 1.
    models: list[ModelPoints]


def fitter_of(models: WeightedModels, i: int) -> MixedFitter:
    """Give the fitter of model i's completion."""
    fitter = models.scorer_at(models.completion[i]).fitter
    assert isinstance(fitter, MixedFitter)
    return fitter


def refit(stored: WeightedModels, schedule: Schedule) -> Refits:
    fitter, weights = stored.scorer.fitter, stored.weights
    assert isinstance(fitter, MixedFitter)
    chosen, shares = thinned(weights, _DETAILED_MODELS)
    fitter.expect(len(weights), float(fitter.widths(stored.models).mean()))

    def points_of(i: int) -> ModelPoints:
        return fitter_of(stored, i).points(stored.models[[i]])

    detailed = list(schedule.map(points_of, chosen, fitter.is_compiled))
    parts, owners, part_weights = [], list[int](), []
    for i, points in zip(chosen, detailed, strict=True):
        split = _by_variance(fitter, points) if weights[i] > _HEAVY else points.weights[None]
        parts.append(_normals(points, split / split.sum(axis=1, keepdims=True)))
        owners += [i] * len(split)
        part_weights.append(weights[i] * split.sum(axis=1))
    if len(rest := np.setdiff1d(np.arange(len(weights)), chosen)):
        parts.append(stored.take(rest).fit_at(np.full(len(rest), np.nan), schedule))
    every = stored.take(np.append(owners, rest), np.concatenate([*part_weights, weights[rest]]))
    return Refits(
        ModelComponents(every, joined(parts), False), stored.take(chosen, shares), detailed
    )


def cumulative_by_variance(fitter: MixedFitter, points: ModelPoints) -> Array:
    """Give each point's weight plus that of all those where the groups vary less."""
    roots = fitter.roots(points.x, points.dispersion)
    order = np.argsort(np.einsum("mab,ac,mcb->m", roots, fitter.parameters.moments, roots))
    return np.cumsum(points.weights[order])[np.argsort(order)]


def _by_variance(fitter: MixedFitter, points: ModelPoints) -> Array:
    """Share out the points' weights among the _RANGES, as (ranges, points)."""
    if len(points.weights) == 1:
        return points.weights[None]
    top = cumulative_by_variance(fitter, points)
    return np.diff(np.clip(_RANGES[:, None], top - points.weights, top), axis=0)


def _normals(points: ModelPoints, weights: Array) -> Fits:
    """Match a normal to each of some weightings of the points, which are (normals, points)."""
    k, rank = points.directions.shape
    fits = empty_fits(np.full(len(weights), len(points.position)))
    fits.stats[:] = points.stats
    for i, shares in enumerate(weights):
        mean, dispersion = shares @ points.mean, shares @ points.dispersion
        gaps = points.mean - mean
        root = np.linalg.cholesky(
            np.tensordot(shares, points.covariance, 1) + (gaps.T * shares) @ gaps
        )
        position, cov_root, theta, _ = shape_of(fits, i)
        position[:], theta[:rank] = points.position, np.linalg.solve(root, mean)
        cov_root.reshape(k, k)[:, :rank] = points.directions @ root
        if points.stats[DISPERSION]:
            fits.stats[i, DISPERSION] = dispersion
            fits.stats[i, DISPERSION_VARIANCE] = shares @ (points.dispersion - dispersion) ** 2
    return fits
