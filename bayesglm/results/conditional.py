"""The posterior of coefficients, given that their term is in the model.

The sample has few models with an improbable term, or none. Such a term is added to some of the
sample's models instead, each weighted by the chance that a Gibbs step would take it in.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import log_expit

from .._compile import Array
from ..numerics.bits import set_of
from ..numerics.slices import slices
from ..scoring.scorer import Scorer
from ..search.cost import batches_of
from ..search.schedule import Schedule
from ..search.tally import normalised
from ..space.rules import Space, log_priors, with_ancestors
from .analysis import Analysis
from .mixture.components import components_of
from .mixture.marginals import Marginal

_RARE = 0.02  # Of the sample: about 80 of its models.
_WHOLE = 1e-4  # A sample that has all but this share of a term's probability lacks no model of it.
_LEAST_DRAWS = 40  # Under an independent prior. Fewer have no 2.5% point.
#: Models for each rare term: as many as take this long in all, within these numbers.
_SECONDS, _LEAST_MODELS, _MOST_MODELS = 2.0, 8, 512
_AT_A_TIME = 4096  # Models, over all the terms that are refitted together.


def given_inclusion(analysis: Analysis, terms: Sequence[int]) -> dict[int, Marginal]:
    """Give it by place among the coefficients, leaving out those of which nothing is known."""
    design, posterior, found = analysis.design, analysis.posterior, {}
    held, free = posterior.stored_weights @ analysis.terms.presence, analysis.terms.roles.number
    is_whole = np.isclose(held, analysis.terms.inclusion, _WHOLE, 0) & (posterior.iterations == 0)
    rare = [t for t in terms if held[t] < _RARE and not is_whole[t] and t in free]
    if analysis.coefficients.scorer is not None and rare:
        with analysis.options.local_schedule() as schedule:
            found = dict(_by_adding(analysis, analysis.coefficients.scorer, rare, schedule))
    least = _LEAST_DRAWS if analysis.coefficients.scorer is None else 1
    for column in design.places_of(terms).tolist():
        if (
            column not in found
            and len((parts := analysis.coefficients.mixture.marginal(column))[0]) >= least
        ):
            found[column] = Marginal.of(*parts)
    return found


def _by_adding(
    analysis: Analysis, scorer: Scorer, terms: Sequence[int], schedule: Schedule
) -> Iterator[tuple[int, Marginal]]:
    problem, posterior = analysis.problem, analysis.posterior
    seconds = 3 * scorer.fitter.seconds(scorer.fitter.widths(posterior.stored).mean())
    count = int(np.clip(_SECONDS / (seconds * len(terms)), _LEAST_MODELS, _MOST_MODELS))
    bases, shares = _thinned(posterior.stored, posterior.stored_weights, count)
    for some in (terms[own] for own in slices(len(terms), 1 + _AT_A_TIME // len(bases))):
        pairs = [
            _with_and_without(scorer.space, bases, problem.terms.number[term]) for term in some
        ]
        models = np.concatenate(pairs, axis=1)
        with np.errstate(invalid="ignore"):
            odds = np.subtract(*(_log_weights(scorer, side, schedule) for side in models))
        logs = np.where(np.isnan(odds), -np.inf, log_expit(odds)).reshape(len(some), -1)
        weights = np.array([normalised(own)[1] for own in logs + np.log(shares)])
        if not len(kept := np.flatnonzero(weights)):
            continue
        parts = components_of(scorer, models[0, kept], weights.ravel()[kept], schedule, False)
        ends = np.searchsorted(kept, len(bases) * np.arange(len(some) + 1))
        for term, own in zip(some, map(range, ends, ends[1:]), strict=True):
            for column in problem.design.places_of([term]).tolist() if own else ():
                yield column, Marginal.of(*parts.marginal(column, own))


def _thinned(models: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Resample evenly, unless the models are already few."""
    if len(models) <= count:
        return models, weights
    marks = (np.arange(count) + 0.5) / count * weights.sum()
    chosen, times = np.unique(np.searchsorted(np.cumsum(weights), marks), return_counts=True)
    return models[chosen], times / count


def _with_and_without(space: Space, models: Array, term: int) -> Array:
    """A term that heredity allows in none of the models brings its ancestors along."""
    own, line = set_of([term], len(space.need)), with_ancestors(space, [term])
    if len(line) > 1 and log_priors(space, models | own).max() == -np.inf:
        return np.array([models | set_of(line, len(space.need)), models & ~own])
    return np.array([models | own, models & ~own])


def _log_weights(scorer: Scorer, models: Array, schedule: Schedule) -> Array:
    batches = (models[own] for own in batches_of(scorer, models))
    scores = schedule.map(scorer.score, batches, scorer.fitter.is_compiled)
    return np.concatenate(list(scores)) + log_priors(scorer.space, models)
