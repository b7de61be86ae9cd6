"""Enumerate the models, in batches or along the tree, whichever is predicted to be faster."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._compile import Array
from ...scoring.scorer import Scorer
from ...space.walk import walk
from ..cost import batch_size, typical_columns
from ..moments import moments
from ..schedule import Schedule
from ..tally import Tally, merged, normalised, tally_of, term_means
from . import tree_kernels
from .tree import Tree, tree_seconds

_NEGLIGIBLE_SECONDS = 0.01


def enumeration_seconds(scorer: Scorer, count: float) -> tuple[float, bool]:
    """Predict the time to enumerate once compiled, and say whether the tree is the faster way."""
    one_by_one = count * scorer.fitter.seconds(typical_columns(scorer.space))
    by_tree = tree_seconds(scorer, count)
    use_tree = by_tree <= max(one_by_one, _NEGLIGIBLE_SECONDS)
    return (by_tree, True) if use_tree else (one_by_one, False)


def _takes_tree(scorer: Scorer, count: float) -> bool:
    """Announce the work, which may start compilation, and return whether to use the tree."""
    scorer.fitter.expect(count, typical_columns(scorer.space))
    return enumeration_seconds(scorer, count)[1] and tree_kernels.search.runs_compiled()


def _batches(scorer: Scorer, count: float) -> Iterator[Array]:
    size = batch_size(scorer, typical_columns(scorer.space))
    return walk(scorer.space, scorer.columns, int(min(size, max(count / 8, 128))))


def _tally_batch(scorer: Scorer, keep: int, numbered: tuple[int, Array]) -> Tally:
    number, models = numbered
    fits = scorer.fit(models)
    return tally_of(scorer, models, fits, scorer.log_weights(models, fits.stats), keep, number)


def enumerate_models(scorer: Scorer, count: float, keep: int, schedule: Schedule) -> Tally:
    """No model is skipped: half of them are typically needed to hold all but 1e-8 of the mass."""
    schedule.begin("models", count)
    if _takes_tree(scorer, count):
        tree = Tree(scorer, keep)
        tally = merged(schedule.map(tree, tree.pieces(count)), keep, schedule)
        if (lost := tree.imprecise(tally.cov)).any():  # Fit the stored models again for those.
            models, weights = tally.stored_models(scorer)
            _, cov, _ = moments(scorer, scorer.fit(models), weights, np.zeros_like(tally.cov))
            tally.cov[lost], tally.cov[:, lost] = cov[lost], cov[:, lost]
        return tally
    task, batches = partial(_tally_batch, scorer, keep), enumerate(_batches(scorer, count))
    return merged(schedule.map(task, batches, scorer.fitter.is_compiled), keep, schedule)


def _weigh_batch(scorers: Sequence[Scorer], models: Array) -> tuple[int, Array, Array]:
    fits = scorers[0].fit(models, shapes=False)
    totals, inclusion = np.empty(len(scorers)), np.empty((len(scorers), scorers[0].n_terms))
    for i, scorer in enumerate(scorers):
        totals[i], weights = normalised(scorer.log_weights(models, fits.stats))
        inclusion[i] = term_means(models, weights, scorer.n_terms)["inclusion"]
    return len(models), totals, inclusion


def enumerate_for_all(
    scorers: Sequence[Scorer], count: float, schedule: Schedule
) -> tuple[Array, Array]:
    """Return each prior's log total weight and inclusion probabilities, fitting each model once.

    The enumeration is instead repeated for each prior if the fits depend on the prior, or if it
    uses the tree, which has no separate fits to share.
    """
    widest = max(scorers, key=lambda scorer: scorer.space.max_rank)
    if not all(scorer.shares_fits for scorer in scorers) or _takes_tree(widest, count):
        tallies = [enumerate_models(scorer, count, 1, schedule) for scorer in scorers]
        totals = np.array([tally.log_total for tally in tallies])
        return totals, np.array([tally.means["inclusion"] for tally in tallies])
    schedule.begin("models", count)
    totals, inclusion = np.full(len(scorers), -1e300), np.zeros((len(scorers), widest.n_terms))
    task, batches = partial(_weigh_batch, scorers), _batches(widest, count)
    for done, batch_totals, new in schedule.map(task, batches, widest.fitter.is_compiled):
        totals = np.logaddexp(totals, batch_totals)
        inclusion += np.exp(batch_totals - totals)[:, None] * (new - inclusion)
        schedule.advance(done)
    return totals, inclusion
