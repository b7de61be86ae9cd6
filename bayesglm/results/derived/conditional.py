"""The posterior of coefficients, given that their term is in the model.

Few stored models, or none, contain an improbable term. Such a term is therefore added to some of
the stored models, each weighted by the probability that a Gibbs step would include it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_expit

from ..._compile import Array
from ...numerics.bits import set_of
from ...numerics.mixtures import systematic
from ...numerics.slices import slices
from ...search.schedule import Schedule
from ...search.tally import normalised
from ...space.rules import Space, log_priors, with_ancestors
from ..analysis import Analysis
from ..mixture.components import components_of
from ..mixture.marginals import Marginal
from ..mixture.weighted import WeightedModels

_RARE = 0.02  # A term is rare below this share of the stored weight: about 80 models.
_COMPLETE = 1e-4  # The stored models suffice if they match a term's probability to this share.
_LEAST_DRAWS = 40  # Under an independent prior. Fewer have no 2.5% point.
#: Each rare term gets as many models as fit in this total time, between these two limits.
_SECONDS, _LEAST_MODELS, _MOST_MODELS = 2.0, 8, 512
_AT_A_TIME = 4096  # Models, over all the terms that are refitted together.


def given_inclusion(analysis: Analysis, terms: Sequence[int]) -> dict[int, Marginal]:
    """Map coefficient indices to their posteriors, omitting those with too few models or draws."""
    design, posterior, found = analysis.design, analysis.posterior, {}
    stored, free = posterior.stored_weights @ analysis.terms.presence, analysis.terms.roles.number
    is_enumerated = posterior.iterations == 0
    complete = is_enumerated & np.isclose(stored, analysis.terms.inclusion, _COMPLETE, 0)
    rare = [t for t in terms if stored[t] < _RARE and not complete[t] and t in free]
    if analysis.coefficients.scorer is not None and rare:
        with analysis.options.local_schedule() as schedule:
            found = dict(_by_adding(analysis, rare, schedule))
    least = _LEAST_DRAWS if analysis.coefficients.scorer is None else 1
    for column in design.places_of(terms).tolist():
        if column not in found:
            parts = analysis.coefficients.mixture.marginal(column)
            if len(parts[0]) >= least:
                found[column] = Marginal.of(*parts)
    return found


def _by_adding(
    analysis: Analysis, terms: Sequence[int], schedule: Schedule
) -> Iterator[tuple[int, Marginal]]:
    problem, stored = analysis.problem, analysis.coefficients.stored
    space, fitter = problem.space, stored.scorer.fitter
    seconds = 3 * fitter.seconds(fitter.widths(stored.models).mean())
    count = int(np.clip(_SECONDS / (seconds * len(terms)), _LEAST_MODELS, _MOST_MODELS))
    starts = _thinned(stored, count)
    size = len(starts.models)
    for some in (terms[part] for part in slices(len(terms), 1 + _AT_A_TIME // size)):
        pairs = [_with_and_without(space, starts.models, problem.terms.number[t]) for t in some]
        repeated = starts.take(np.tile(np.arange(size), len(some)))
        sides = [replace(repeated, models=side) for side in np.concatenate(pairs, axis=1)]
        with np.errstate(invalid="ignore"):
            odds = np.subtract(*(s.score(schedule) + log_priors(space, s.models) for s in sides))
        logs = np.where(np.isnan(odds), -np.inf, log_expit(odds)).reshape(len(some), -1)
        weights = np.array([normalised(row)[1] for row in logs + np.log(starts.weights)])
        if not len(kept := np.flatnonzero(weights)):
            continue
        parts = components_of(sides[0].take(kept, weights.ravel()[kept]), schedule, False)
        ends = np.searchsorted(kept, size * np.arange(len(some) + 1))
        for term, components in zip(some, map(range, ends, ends[1:]), strict=True):
            for column in problem.design.places_of([term]).tolist() if components else ():
                yield column, Marginal.of(*parts.marginal(column, components))


def _thinned(stored: WeightedModels, count: int) -> WeightedModels:
    """Reduce the models to at most `count`, by systematic resampling."""
    if len(stored.models) <= count:
        return stored
    chosen, times = np.unique(systematic(stored.weights, count), return_counts=True)
    return stored.take(chosen, times / count)


def _with_and_without(space: Space, models: Array, term: int) -> Array:
    """Add and remove a term. If heredity allows it in none of the models, add its ancestors too."""
    bit, lineage = set_of([term], len(space.parents_needed)), with_ancestors(space, [term])
    if len(lineage) > 1 and log_priors(space, models | bit).max() == -np.inf:
        return np.array([models | set_of(lineage, len(space.parents_needed)), models & ~bit])
    return np.array([models | bit, models & ~bit])
