"""Sample the models under a g-type prior: learn between rounds, and sum up the draws."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..._compile import Array, compile_from_now
from ...numerics.bits import distinct, unpack
from ...posterior import Posterior
from ...scoring import Scorer
from ..schedule import Schedule
from ..tally import average
from . import tuning
from .chains import CHAINS, Draws, Sampling, run_chains
from .hunt import Hunt
from .metropolis import EVALUATED, FAILURES, RUNS_ACCEPTED, RUNS_MOVED, Plan
from .moves import learn_moves
from .stepper import State, Stepper
from .total import log_total_weight

_FIRST_COLUMNS = 10  # A guess at a model's size, before any is drawn.
_FIRST_RANKS = 24  # Tabulated beforehand, as each gap that a chain meets repeats its work.
_CENTRAL_MODELS = 32  # Their average says where the screen should be best.
_SETTLING_STAGES = 2  # The last stages of warm-up, in which no chain is restarted.


class ModelSampler:
    """Tunes a `Stepper` from its draws. `aliased` says that the screen overrates some ranks."""

    least_draws = 512  # For each chain: 4,096 in all could just meet an error of 0.01.

    def __init__(self, scorer: Scorer, aliased: bool, schedule: Schedule) -> None:
        self._scorer, self._aliased, self._schedule = scorer, aliased, schedule
        self.n_terms, self.hunt, space = scorer.n_terms, Hunt(scorer, schedule), scorer.space
        self.early = self.hunt.known  # What was known at the end of warm-up.
        self._counts = np.zeros(4, np.int64)
        screen = tuning.screen_of(scorer.fitter.squares, space.max_columns)
        moves = learn_moves(space, screen.products.columns)
        plan = tuning.first_plan(self.n_terms)
        self.stepper = Stepper(scorer, screen, moves, self.early.catalogue(moves.hashes), plan)
        self._set_plan(plan, min(int(space.starts[-1]), _FIRST_COLUMNS), trusted=True)
        if np.diff(space.starts).max() == 1:
            scorer.table.fill((k, 0.0) for k in range(min(space.max_rank, _FIRST_RANKS) + 1))
        self.start, self.advance = self.stepper.start, self.stepper.advance

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> None:
        stepper, hunt, models = self.stepper, self.hunt, draws["models"]
        hunt.remember(models, draws["log_bf"])
        if stepper.plan.greedy:  # Still warming up.
            if not stages_left:
                hunt.climb(stepper.moves)
                self.early = hunt.known
            self._move_screen(models)
        counts = total_counts(states)
        moved, accepted = (counts - self._counts)[[RUNS_MOVED, RUNS_ACCEPTED]]
        self._counts = counts
        plan, trusted = tuning.shortened(stepper.plan, moved, accepted)
        columns = float(self._scorer.fitter.widths(models).mean())
        self._set_plan(plan._replace(greedy=stages_left > 0), columns, trusted)
        stepper.moves = learn_moves(self._scorer.space, stepper.screen.products.columns, models)
        stepper.catalogue = hunt.known.catalogue(stepper.moves.hashes)
        if stages_left > _SETTLING_STAGES:
            # The catalogue keeps what was found, so fresh starts can only add modes.
            states[:] = [stepper.start(i, s.rng, s.chain.memory) for i, s in enumerate(states)]

    def _move_screen(self, models: Array) -> None:
        scorer, best = self._scorer, self.hunt.known.best(_CENTRAL_MODELS)
        if scorer.fitter.is_local and len(best.models):
            tally = average(scorer, best.models, best.log_weights, self._schedule)
            scorer.fitter = scorer.fitter.near(tally.means["mean"])
        visits = np.repeat(unpack(models, self.n_terms).sum(axis=0), np.diff(scorer.space.starts))
        busiest = np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)]
        self.stepper.screen = tuning.screen_of(
            scorer.fitter.squares, scorer.space.max_columns, busiest
        )

    def _set_plan(self, plan: Plan, columns: float, trusted: bool) -> None:
        if not tuning.can_screen(self._scorer, self.stepper.screen, self.hunt.known.models[:1]):
            plan = plan._replace(runs=0)
        trusted = trusted and not self._aliased
        self.stepper.plan, self.seconds = tuning.balanced(plan, self._scorer, columns, trusted)


def total_counts(states: list[State]) -> Array:
    return np.sum([state.chain.memory.counts for state in states], axis=0)


def sample_models(
    scorer: Scorer, aliased: bool, sampling: Sampling, keep: int, schedule: Schedule
) -> Posterior:
    compile_from_now()
    scorer = copy.copy(scorer)  # Its fitter will be replaced.
    sampler = ModelSampler(scorer, aliased, schedule)
    run, hunt = run_chains(sampler, sampling, schedule), sampler.hunt
    hunt.remember(run.draws["models"], run.draws["log_bf"])
    counts = total_counts(hunt.anneal(sampler.stepper, run.states))
    hunt.climb(sampler.stepper.moves)
    models, first, which = distinct(run.draws["models"])
    visits = np.where(run.draws["log_bf"][first] > -np.inf, np.log(np.bincount(which)), -np.inf)
    posterior = average(scorer, models, visits, schedule).posterior(scorer, "mcmc")

    log_total, rough = log_total_weight(scorer.space, sampler.early, run.draws, run.inclusion)
    log_total, top = max(log_total, float(logsumexp(hunt.known.log_weights))), hunt.known.best(keep)
    return replace(
        posterior,
        **run.diagnostics(),
        top=top.models,
        top_log_bf=top.log_bf,
        top_prob=np.exp(top.log_weights - log_total),
        top_is_all=False,
        rough_top_prob=rough,
        n_models=int(counts[EVALUATED]) + hunt.evaluated + CHAINS,
        n_failed=posterior.n_failed + int(counts[FAILURES]),
    )
