"""One group of chains under a g-type prior, and its adaptation between rounds."""

from __future__ import annotations

import copy

import numpy as np

from ..._compile import Array
from ...numerics.lists import MEMBER, NONE, as_bits, list_of, occurrences
from ...numerics.ridge import storing
from ...scoring.scorer import Scorer
from ...space.rules import with_ancestors
from ..schedule import Schedule
from ..tally import average
from . import tuning
from .best_models import BestModelSearch
from .chains import PER_GROUP, Draws, evenly
from .known import BestModels
from .proposals.adaptation import (
    CorrelatedTerms,
    Sets,
    co_moving,
    dispersed,
    with_inclusion,
    with_sets,
)
from .scans import Scanner, common_columns
from .stepper import State, Stepper
from .steps.metropolis import N_COUNTS
from .steps.weights import Memory, Surrogate

_FIRST_SIZE = 10  # A guess at the model size, before any draws.
_CENTRAL_MODELS = 32  # The surrogate is centred at the mean coefficients of this many top models.
_SETTLING_STAGES = 2  # The last stages of burn-in, in which no chain is restarted.
_COMMON = 0.05  # A column in more than this share of the draws has its cross-products cached.
#: With more terms, draws are too few to tune proposals, and conditional probabilities are added.
MANY_TERMS = 100
#: Time for those probabilities relative to sampling, and bounds on the models scanned for them.
_SCAN_SHARE, _LEAST_SCANS, _MOST_SCANS = 0.25, 4, 64
_CORRECTION_DRAWS = 512  # Draws used to estimate the surrogate's errors.
_PREVIOUS_WEIGHT = 0.5  # Weight of the previous round's estimates, which remember other modes.


class ChainGroup:
    """Adapts one `Stepper` to the draws of the chains that use it."""

    least_draws = 512  # For each chain: 4,096 in all could just meet an error of 0.01.

    def __init__(
        self,
        scorer: Scorer,
        surrogate: Surrogate,
        correlated: CorrelatedTerms,
        schedule: Schedule,
        threads: Schedule,
    ) -> None:
        scorer, base = copy.copy(scorer), list_of(np.zeros(0))  # Its fitter will be replaced.
        self._scorer, self._correlated, self._schedule = scorer, correlated, schedule
        self.n_terms, self._counts = scorer.n_terms, np.zeros(N_COUNTS, np.int64)
        self._run_length = tuning.RunLength(unreliable=not scorer.fitter.is_exact)
        self._in_burn_in, self._inclusion = True, np.zeros(0)
        self.early = BestModels.none()  # The models known at the end of burn-in.
        no_best = as_bits(self.early.models, self.n_terms)
        self.screening = tuning.is_accurate(scorer, surrogate, no_best)
        typical = list_of(np.arange(min(self.n_terms, _FIRST_SIZE)))
        plan, self.seconds = self._run_length.plan(scorer, typical, self.screening, greedy=True)
        self.stepper = Stepper(
            scorer, surrogate, correlated.moves, self.early.as_known_fits(), plan
        )
        self.scanner, self.advance = Scanner(self.stepper, threads), self.stepper.advance
        self.search = BestModelSearch(self.scanner)
        self._joint_sets = self._base_sets = self._hidden_sets(base[0])
        if self._scans:
            self._inclusion = self._conditionals(base)
            # Added alone to the base model, any correlate of a real effect looks certain.
            self._inclusion *= min(_FIRST_SIZE / self._inclusion.sum().clip(1e-9), 0.5)
            self.stepper.moves = with_inclusion(scorer.space, correlated.moves, self._inclusion)
        self._propose_sets([])

    def start(self, chain: int, rng: np.random.Generator, memory: Memory | None = None) -> State:
        terms = dispersed(self._scorer.space, chain, rng, self._joint_sets)
        return self.stepper.start(terms, rng, memory)

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> list[State]:
        stepper, search, scorer, models = self.stepper, self.search, self._scorer, draws["models"]
        in_burn_in, self._in_burn_in = self._in_burn_in, stages_left > 0
        restarts, counts = stages_left > _SETTLING_STAGES, total_counts(states)
        search.remember(draws)
        if stages_left % 2:  # At every other stage of burn-in.
            self._recentre_surrogate(models)
        best = as_bits(search.known.models[:1], self.n_terms)
        self.screening = self.screening and tuning.is_accurate(scorer, stepper.surrogate, best)
        self._run_length.adjust(scorer, stepper.plan, counts - self._counts)
        is_poor = self._run_length.longest < np.inf and not self._run_length.kind.samples_g
        if self.screening and is_poor and not scorer.fitter.is_exact:
            self._correct_surrogate(draws)
        stepper.plan, self.seconds = self._run_length.plan(scorer, models, self.screening, restarts)
        self._counts = counts
        self._learn_moves(models)
        if not stages_left:
            search.climb()
        if in_burn_in:
            self.early = search.known
        stepper.known = search.known.as_known_fits()
        if restarts:  # The known models are kept, so restarting can only add modes.
            return [self.start(i, old.rng, old.chain.memory) for i, old in enumerate(states)]
        return states

    @property
    def _scans(self) -> bool:
        return self.n_terms > MANY_TERMS and self.screening

    def _conditionals(self, models: Array) -> Array:
        return self.scanner.conditionals(models, np.arange(self.n_terms), full=False)[0]

    def _correct_surrogate(self, draws: Draws) -> None:
        some = evenly(len(draws["keys"]), _CORRECTION_DRAWS, PER_GROUP)
        self.stepper.surrogate = plain = self.stepper.surrogate._replace(offsets=np.zeros(0))
        approx = self.scanner.approximate(draws["models"][some], np.array([NONE], MEMBER))[:, 0]
        if (good := np.isfinite([approx, draws["log_weights"][some]]).all(axis=0)).any():
            errors = draws["log_weights"][some[good]] - approx[good]
            offsets = tuning.offsets_for(draws["models"][some[good]], errors, self.n_terms)
            self.stepper.surrogate = plain._replace(offsets=offsets)

    def _learn_moves(self, models: Array) -> None:
        # Pseudo-counts keep estimates off 0 and 1. They shrink with many terms, where scans help.
        prior = 0.5 * min(1, MANY_TERMS / self.n_terms) ** 2
        probs = (occurrences(models, self.n_terms) + prior) / (len(models) + 2 * prior)
        if self._scans:
            seconds = self.n_terms * self.scanner.seconds(models, full=False)
            affordable = _SCAN_SHARE * len(models) * self.seconds / seconds
            count = np.clip(affordable, _LEAST_SCANS, _MOST_SCANS)
            some = models[evenly(len(models), int(count), PER_GROUP)]
            probs = (probs + self._conditionals(some)) / 2
        if len(self._inclusion):
            probs += _PREVIOUS_WEIGHT * (self._inclusion - probs)
        self._inclusion = probs
        self.stepper.moves = with_inclusion(self._scorer.space, self.stepper.moves, probs)
        if len(self.search.known.models):
            self._joint_sets = [*self._hidden_sets(self.search.known.models[0]), *self._base_sets]
        self._propose_sets(co_moving(models, self.n_terms))

    def _propose_sets(self, learnt: Sets) -> None:
        space, joint = self._scorer.space, self._joint_sets
        completed = [with_ancestors(space, terms) for terms in joint]
        self.stepper.moves = with_sets(space, self.stepper.moves, [*joint, *completed, *learnt])

    def _hidden_sets(self, model: Array) -> Sets:
        """Find sets of terms that jointly predict a model's residual under the surrogate."""
        squares = self._scorer.fitter.squares
        X = squares.columns[common_columns(self._scorer.space, model[None])]
        residual = squares.columns[-1]
        residual = residual - np.linalg.lstsq(X.T, residual, rcond=None)[0] @ X
        return self._correlated.hidden_sets(squares.columns[:-1], residual, squares.m - len(X))

    def _recentre_surrogate(self, models: Array) -> None:
        scorer, surrogate = self._scorer, self.stepper.surrogate
        best = self.search.known.best(_CENTRAL_MODELS)
        if scorer.fitter.is_local and len(best.models):
            tally = average(scorer, best.models, best.log_weights, self._schedule)
            first = as_bits(best.models[:1], self.n_terms)
            scorer.fitter = scorer.fitter.near(tally.means["mean"], first)
            surrogate = tuning.surrogate_of(scorer)
        common = common_columns(scorer.space, models, _COMMON)
        self.stepper.surrogate = surrogate._replace(products=storing(surrogate.products, common))


def total_counts(states: list[State]) -> Array:
    return np.sum([state.chain.memory.counts for state in states], axis=0)
