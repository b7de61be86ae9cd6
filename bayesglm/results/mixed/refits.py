"""Refit the stored models of a mixed analysis, once, for all that the results derive from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._compile import Array
from ...fitting.batch import Fits, empty_fits, shape_of
from ...fitting.mixed.fitter import MixedFitter, ModelPoints
from ...fitting.statistics import DISPERSION, DISPERSION_VARIANCE
from ...numerics.mixtures import thinned
from ...scoring.scorer import Scorer
from ...search.cost import batches_of
from ...search.schedule import Schedule
from ..mixture.components import ModelComponents, joined

_DETAILED_MODELS = 256  # So many keep their points, and stand for the rest.
#: With few groups, a coefficient's posterior has heavy tails. So a model with this much weight gets
#: a component for each of these ranges of the groups' variance, given as cumulative probabilities.
_HEAVY, _RANGES = 0.01, np.array([0, 0.2, 0.6, 0.87, 0.97, 1])


class Refits(NamedTuple):
    coefficients: ModelComponents
    sets: Array  # (models, words) The terms of the models that keep their points.
    models: list[ModelPoints]
    shares: Array  # (models,) Of the whole posterior, so they add up to 1.


def refit(scorer: Scorer, models: Array, weights: Array, schedule: Schedule) -> Refits:
    fitter = scorer.fitter
    assert isinstance(fitter, MixedFitter)
    chosen, shares = thinned(weights, _DETAILED_MODELS)
    fitter.expect(len(models), float(fitter.widths(models).mean()))
    detailed = list(schedule.map(fitter.points, models[chosen, None], fitter.is_compiled))
    parts, part_weights = [], []
    for points, weight in zip(detailed, weights[chosen], strict=True):
        split = _by_variance(fitter, points) if weight > _HEAVY else points.weights[None]
        parts.append(_normals(points, split / split.sum(axis=1, keepdims=True)))
        part_weights.append(weight * split.sum(axis=1))
    if len(rest := np.setdiff1d(np.arange(len(models)), chosen)):
        batches = (models[rest[batch]] for batch in batches_of(scorer, models[rest]))
        parts += schedule.map(fitter.fit, batches, fitter.is_compiled)
    every = np.concatenate([*part_weights, weights[rest]])
    coefficients = ModelComponents(scorer, joined(parts), every, detailed=False)
    return Refits(coefficients, models[chosen], detailed, shares)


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
