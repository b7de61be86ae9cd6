"""Sample the models under a g-type prior, and summarise the draws."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial, reduce

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array, compile_from_now, compiling_in_background
from ...numerics.lists import NONE, as_bits, list_of
from ...posterior import Posterior
from ...scoring.scorer import Scorer
from ...space.rules import log_priors
from ..schedule import Schedule
from ..tally import average
from . import missed_modes, tuning
from .chains import CHAINS, PER_GROUP, Draws, Run, Sampling, evenly, run_chains
from .errors import GROUPS
from .group import MANY_TERMS, ChainGroup, total_counts
from .known import BestModels
from .normalising import log_total_weight
from .proposals.adaptation import CorrelatedTerms
from .stepper import State, example_arguments
from .steps.metropolis import advance
from .steps.weights import EVALUATED, FAILURES, Surrogate

_FIRST_RANKS = 16  # Ranks tabulated in advance: a chain repeats its work at each missing one.
_LEAST_AVERAGED = 8192  # Draws used for the coefficients' moments; more for a smaller mcse_tol.
_RARE = 16  # Fewer visits than this give a probability with an error of over a quarter.
#: Rao-Blackwellisation gets this share of the run's time, or these seconds if that is more, within
#: these bounds on the number of models scanned.
_SCAN_SHARE, _SCAN_SECONDS, _LEAST_SCANS, _MOST_SCANS = 0.1, 0.03, 2, 256


def sample_models(scorer: Scorer, sampling: Sampling, keep: int, schedule: Schedule) -> Posterior:
    compile_from_now()
    space, surrogate = scorer.space, tuning.surrogate_of(scorer)
    if np.diff(space.starts).max() == 1:
        scorer.table.fill((k, 0.0) for k in range(min(space.max_rank, _FIRST_RANKS) + 1))
    with schedule.local() as threads:
        with _compiling_sampler(scorer, surrogate, threads):
            correlated = CorrelatedTerms(space, surrogate.products, threads)
            groups = [
                ChainGroup(scorer, surrogate, correlated, schedule, threads) for _ in range(GROUPS)
            ]
        run = run_chains(groups, sampling, schedule)
        posterior = _averaged(groups[0].stepper.scorer, run.draws, sampling.mcse_tol, schedule)
        by_group = (group.early._asdict() for group in groups)
        early = reduce(BestModels.with_more, by_group, BestModels.none())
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


@contextmanager
def _compiling_sampler(scorer: Scorer, surrogate: Surrogate, threads: Schedule) -> Iterator[None]:
    """On first use, compile the sampler on a second core, and meanwhile all the rest."""
    example = partial(example_arguments, scorer, surrogate)
    background = compiling_in_background(advance, example) if threads.workers > 1 else nullcontext()
    with background as is_first_use:
        yield
        if is_first_use:  # These compile the kernels that are needed after sampling.
            base = list_of(np.zeros(0))
            average(scorer, base, np.zeros(1), threads)
            log_priors(scorer.space, as_bits(base, scorer.n_terms))


def _pooled(
    groups: list[ChainGroup], run: Run, log_total: float
) -> tuple[BestModels, Array, list[State]]:
    """Pool the best models of both groups of chains, and continue the search for better ones.

    Also return the error due to modes that may have been missed, and the chains' final states.
    """
    owners = np.arange(len(run.draws["keys"])) % CHAINS // PER_GROUP
    for number, group in enumerate(groups):
        group.search.remember({name: rows[owners == number] for name, rows in run.draws.items()})
    by_group, search = [group.search.known for group in groups], groups[0].search
    for known in by_group[1:]:
        search.remember(known._asdict())
    states = search.anneal(run.states, run.draws)
    search.climb()
    unfound = missed_modes.for_unfound(search.known, by_group, log_total, run)
    if unfound.any() and search.score_all():
        unfound[:] = 0
    return search.known, unfound + missed_modes.for_undrawn(search.known, log_total, run), states


def _averaged(scorer: Scorer, draws: Draws, mcse_tol: float, schedule: Schedule) -> Posterior:
    """Refit and average the models drawn, thinned because successive draws are correlated."""
    count = len(draws["keys"])
    some = evenly(count, max(math.ceil(max(mcse_tol, count**-0.5) ** -2), _LEAST_AVERAGED))
    _, first, visits = np.unique(draws["keys"][some], return_index=True, return_counts=True)
    log_visits = np.where(draws["log_bf"][some[first]] > -np.inf, np.log(visits), -np.inf)
    models = draws["models"][some[first]]
    return average(scorer, models, log_visits, schedule).posterior(scorer, "mcmc")


def _with_rare_terms(group: ChainGroup, run: Run) -> tuple[Array, Array, Array]:
    """Return inclusion and exclusion probabilities, and their change from the visit frequencies.

    A term that was hardly ever in, or out, gets a Rao-Blackwellised estimate from a few draws. It
    keeps its frequency if that is much higher, as the few draws then missed models that favour it.
    """
    shares, draws = np.array([run.inclusion, 1 - run.inclusion]), run.iterations
    side, visits = shares.argmin(axis=0), shares.min(axis=0) * draws
    terms, models = np.flatnonzero(visits < _RARE), run.draws["models"]
    if len(terms) and draws > 2 * _RARE:
        is_exact = group.stepper.scorer.fitter.is_exact and group.screening
        full = not (is_exact and group.n_terms > MANY_TERMS)
        seconds = max(_SCAN_SHARE * draws * group.seconds, _SCAN_SECONDS)
        count = seconds / (len(terms) * group.scanner.seconds(models, full))
        some = models[evenly(len(models), int(np.clip(count, _LEAST_SCANS, _MOST_SCANS)))]
        probs = group.scanner.conditionals(some, terms, full)[side[terms], np.arange(len(terms))]
        expected = np.minimum(probs * draws, _RARE)
        agrees = visits[terms] <= expected + 3 * np.sqrt(expected) + 2
        terms, expected = terms[agrees], expected[agrees]
        # The few models scanned may all be large or small, so calibrate to the total visits.
        is_out = side[terms] == 0
        expected[is_out] *= (visits[terms[is_out]].sum() + _RARE) / (expected[is_out].sum() + _RARE)
        probs = expected / draws
        shares[side[terms], terms], shares[1 - side[terms], terms] = probs, 1 - probs
    return shares[0], shares[1], np.abs(shares[0] - run.inclusion)
