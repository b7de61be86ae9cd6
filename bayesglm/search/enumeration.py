"""Score every admissible model."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._compile import Array
from ..fitting.batch import Fits
from ..scoring import Scorer
from ..space import log_priors, walk
from .cost import batch_size, enumeration_seconds, typical_columns
from .schedule import Schedule
from .tally import Tally, normalised, tally_of, term_means
from .tree import Tree


def merged(tallies: Iterable[Tally], keep: int, schedule: Schedule) -> Tally:
    total = None
    for tally in tallies:
        schedule.advance(tally.n_scored)
        if total is None:
            total = tally
        else:
            total.absorb(tally, keep)
    assert total is not None
    return total


def _batches(scorer: Scorer, count: float) -> Iterator[Array]:
    size = batch_size(scorer, typical_columns(scorer.space))
    return walk(scorer.space, int(min(size, max(count / 8, 128))))


def _tally_batch(scorer: Scorer, keep: int, numbered: tuple[int, Array]) -> Tally:
    number, models = numbered
    fits = scorer.fit(models)
    return tally_of(scorer, models, fits, scorer.log_weights(models, fits.stats), keep, number)


def enumerate_models(scorer: Scorer, count: float, keep: int, schedule: Schedule) -> Tally:
    schedule.begin("models", count)
    if enumeration_seconds(scorer, count)[1]:
        tree = Tree(scorer, keep)
        return merged(schedule.map(tree, tree.pieces(count)), keep, schedule)
    batches = enumerate(_batches(scorer, count))
    return merged(schedule.map(partial(_tally_batch, scorer, keep), batches), keep, schedule)


def _weigh_batch(scorers: Sequence[Scorer], models: Array) -> tuple[int, Array, Array]:
    fits: Fits = scorers[0].fit(models, shapes=False)
    totals, inclusion = np.empty(len(scorers)), np.empty((len(scorers), scorers[0].n_terms))
    for i, scorer in enumerate(scorers):
        totals[i], weights = normalised(
            scorer.log_bf(fits.stats) + log_priors(scorer.space, models)
        )
        inclusion[i] = term_means(models, weights, scorer.n_terms)["inclusion"]
    return len(models), totals, inclusion


def enumerate_for_all(
    scorers: Sequence[Scorer], count: float, schedule: Schedule
) -> tuple[Array, Array]:
    """Give each prior's log total weight and inclusion probabilities, fitting each model once.

    The scorers must share their kind of fit. The tree is rerun instead, as it never stops to fit.
    """
    widest = max(scorers, key=lambda scorer: scorer.space.max_rank)
    if enumeration_seconds(widest, count)[1]:
        tallies = [enumerate_models(scorer, count, 1, schedule) for scorer in scorers]
        totals = np.array([tally.log_total for tally in tallies])
        return totals, np.array([tally.means["inclusion"] for tally in tallies])
    schedule.begin("models", count)
    totals, inclusion = np.full(len(scorers), -1e300), np.zeros((len(scorers), widest.n_terms))
    for done, own, new in schedule.map(partial(_weigh_batch, scorers), _batches(widest, count)):
        totals = np.logaddexp(totals, own)
        inclusion += np.exp(own - totals)[:, None] * (new - inclusion)
        schedule.advance(done)
    return totals, inclusion
