"""Sample the models under a g-type prior, and sum up the draws."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array, compile_from_now
from ...numerics.lists import NONE, as_bits
from ...posterior import Posterior
from ...scoring.scorer import Scorer
from ..schedule import Schedule
from ..tally import average
from . import misses, tuning
from .chains import CHAINS, PER_GROUP, Draws, Run, Sampling, evenly, run_chains
from .errors import GROUPS
from .group import MANY_TERMS, Group, total_counts
from .known import BestModels
from .learning import CorrelatedTerms
from .stepper import State
from .total import log_total_weight
from .weights import EVALUATED, FAILURES

_FIRST_RANKS = 16  # Tabulated beforehand, as each gap that a chain meets repeats its work.
_LEAST_AVERAGED = 8192  # Draws behind the coefficients' moments, and more for a smaller mcse_tol.
_RARE = 16  # Fewer visits than this give a probability with an error of over a quarter.
#: Conditional chances take about this share of the run's time, and this long in any case, within
#: these numbers of models.
_SCAN_SHARE, _SCAN_SECONDS, _LEAST_SCANS, _MOST_SCANS = 0.1, 0.03, 2, 256


def sample_models(scorer: Scorer, sampling: Sampling, keep: int, schedule: Schedule) -> Posterior:
    compile_from_now()
    space, screen = scorer.space, tuning.screen_of(scorer)
    if np.diff(space.starts).max() == 1:
        scorer.table.fill((k, 0.0) for k in range(min(space.max_rank, _FIRST_RANKS) + 1))
    with schedule.local() as threads:
        correlated = CorrelatedTerms(space, screen.products, threads)
        groups = [Group(scorer, screen, correlated, schedule, threads) for _ in range(GROUPS)]
        run = run_chains(groups, sampling, schedule)
        posterior = _averaged(groups[0].stepper.scorer, run.draws, sampling.mcse_tol, schedule)
        early = reduce(
            BestModels.with_more, (group.early._asdict() for group in groups), BestModels.none()
        )
        log_total, rough = log_total_weight(space, early, run.draws, run.inclusion)
        known, missed, states = _pooled(groups, run, log_total)
        inclusion, exclusion, moved = _with_rare_terms(groups[0], run)
    log_total, top = max(log_total, float(logsumexp(known.log_weights))), known.best(keep)
    counts = total_counts(states) + sum(group.scanner.counts for group in groups)
    sizes = np.bincount((run.draws["models"] != NONE).sum(axis=1), minlength=scorer.n_terms + 1)
    may_miss = bool(missed.max() >= sampling.mcse_tol)
    return replace(
        replace(posterior, **run.diagnostics()),
        inclusion=inclusion,
        exclusion=exclusion,
        mcse=np.max([run.mcse, missed, np.minimum(moved, sampling.mcse_tol) / 2], axis=0),
        converged=run.converged and not may_miss,
        may_miss_modes=may_miss,
        sizes=sizes / sizes.sum(),
        top=as_bits(top.models, scorer.n_terms),
        top_log_bf=top.log_bf,
        top_prob=np.exp(top.log_weights - log_total),
        top_is_all=False,
        rough_top_prob=rough,
        n_models=int(counts[EVALUATED]) + CHAINS,
        n_failed=posterior.n_failed + int(counts[FAILURES]),
    )


def _pooled(
    groups: list[Group], run: Run, log_total: float
) -> tuple[BestModels, Array, list[State]]:
    """Pool what the groups know, now that they have been compared, and hunt on from there.

    Also give the error from modes that they may have missed, and the chains as they end.
    """
    owners = np.arange(len(run.draws["keys"])) % CHAINS // PER_GROUP
    for number, group in enumerate(groups):
        group.hunt.remember({name: rows[owners == number] for name, rows in run.draws.items()})
    apart, hunt = [group.hunt.known for group in groups], groups[0].hunt
    for known in apart[1:]:
        hunt.remember(known._asdict())
    states = hunt.anneal(run.states, run.draws)
    hunt.climb()
    unfound = misses.for_unfound(hunt.known, apart, log_total, run)
    if unfound.any() and hunt.exhaust():
        unfound[:] = 0
    return hunt.known, unfound + misses.for_undrawn(hunt.known, log_total, run), states


def _averaged(scorer: Scorer, draws: Draws, mcse_tol: float, schedule: Schedule) -> Posterior:
    """Refit the models drawn. A slow chain's draws repeat each other, so not all are needed."""
    count = len(draws["keys"])
    some = evenly(count, max(math.ceil(max(mcse_tol, count**-0.5) ** -2), _LEAST_AVERAGED))
    _, first, visits = np.unique(draws["keys"][some], return_index=True, return_counts=True)
    log_visits = np.where(draws["log_bf"][some[first]] > -np.inf, np.log(visits), -np.inf)
    models = draws["models"][some[first]]
    return average(scorer, models, log_visits, schedule).posterior(scorer, "mcmc")


def _with_rare_terms(group: Group, run: Run) -> tuple[Array, Array, Array]:
    """Give the chances of being in and out, and how far they were moved from the share of draws.

    For a term that was hardly ever in, or out, they come from its conditional chances in some
    draws. If it was drawn more often than those allow, it owes that to company that they missed.
    """
    shares, draws = np.array([run.inclusion, 1 - run.inclusion]), run.iterations
    side, visits = shares.argmin(axis=0), shares.min(axis=0) * draws
    terms, models = np.flatnonzero(visits < _RARE), run.draws["models"]
    if len(terms) and draws > 2 * _RARE:
        is_exact = group.stepper.scorer.fitter.is_exact and group.screens
        real = not (is_exact and group.n_terms > MANY_TERMS)
        seconds = max(_SCAN_SHARE * draws * group.seconds, _SCAN_SECONDS)
        count = seconds / (len(terms) * group.scanner.seconds(models, real))
        some = models[evenly(len(models), int(np.clip(count, _LEAST_SCANS, _MOST_SCANS)))]
        chances = group.scanner.chances(some, terms, real)[side[terms], np.arange(len(terms))]
        expected = np.minimum(chances * draws, _RARE)
        agrees = visits[terms] <= expected + 3 * np.sqrt(expected) + 2
        terms, expected = terms[agrees], expected[agrees]
        # The few draws scanned may all be large or small. The visits together show that better.
        is_out = side[terms] == 0
        expected[is_out] *= (visits[terms[is_out]].sum() + _RARE) / (expected[is_out].sum() + _RARE)
        chances = expected / draws
        shares[side[terms], terms], shares[1 - side[terms], terms] = chances, 1 - chances
    return shares[0], shares[1], np.abs(shares[0] - run.inclusion)
