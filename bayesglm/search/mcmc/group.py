"""One group of chains under a g-type prior, and what it learns between rounds."""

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
from .learning import CorrelatedTerms, Sets, co_moving, dispersed, with_chances, with_sets
from .metropolis import N_COUNTS
from .scans import Scanner, busiest
from .stepper import State, Stepper
from .weights import Memory, Screen

_FIRST_SIZE = 10  # A guess at a model's terms, before any is drawn.
_CENTRAL_MODELS = 32  # Their average says where the screen should be best.
_SETTLING_STAGES = 2  # The last stages of warm-up, in which no chain is restarted.
_COMMON = 0.05  # A column that is in this share of the draws has its products stored.
#: With more terms than this, draws are too few to show which to offer, and models are scanned.
MANY_TERMS = 100
#: Scans take about this share of the time of the draws that they follow, within these numbers.
_SCAN_SHARE, _LEAST_SCANS, _MOST_SCANS = 0.25, 4, 64
_CORRECTING = 512  # Draws from which the screen's errors are learnt.
_FORGETTING = 0.5  # What a round keeps of the guess before it, and so of other modes.


class Group:
    """Tunes a `Stepper` from its own chains' draws."""

    least_draws = 512  # For each chain: 4,096 in all could just meet an error of 0.01.

    def __init__(
        self,
        scorer: Scorer,
        screen: Screen,
        correlated: CorrelatedTerms,
        schedule: Schedule,
        threads: Schedule,
    ) -> None:
        scorer, base = copy.copy(scorer), list_of(np.zeros(0))  # Its fitter will be replaced.
        self._scorer, self._kinship, self._schedule = scorer, correlated, schedule
        self.n_terms, self._counts = scorer.n_terms, np.zeros(N_COUNTS, np.int64)
        self._pace = tuning.RunLength(in_doubt=not scorer.fitter.is_exact)
        self._warming, self._guess = True, np.zeros(0)
        self.early = BestModels.none()  # What was known at the end of warm-up.
        self.screens = tuning.can_screen(scorer, screen, as_bits(self.early.models, self.n_terms))
        typical = list_of(np.arange(min(self.n_terms, _FIRST_SIZE)))
        plan, self.seconds = self._pace.plan(scorer, typical, self.screens, greedy=True)
        self.stepper = Stepper(scorer, screen, correlated.moves, self.early.catalogue(), plan)
        self.scanner, self.advance = Scanner(self.stepper, threads), self.stepper.advance
        self.hunt = BestModelSearch(self.scanner)
        self._hints = self._at_base = self._hidden_sets(base[0])
        if self._scans:
            self._guess = self.scanner.chances(base, np.arange(self.n_terms), real=False)[0]
            # Each term is alone there, so all that resemble a real effect look certain.
            self._guess *= min(_FIRST_SIZE / self._guess.sum().clip(1e-9), 0.5)
            self.stepper.moves = with_chances(scorer.space, correlated.moves, self._guess)
        self._offer_sets([])

    def start(self, chain: int, rng: np.random.Generator, memory: Memory | None = None) -> State:
        return self.stepper.start(
            dispersed(self._scorer.space, chain, rng, self._hints), rng, memory
        )

    def learn(self, states: list[State], draws: Draws, stages_left: int) -> list[State]:
        stepper, hunt, scorer, models = self.stepper, self.hunt, self._scorer, draws["models"]
        warming, self._warming = self._warming, stages_left > 0
        restarts, counts = stages_left > _SETTLING_STAGES, total_counts(states)
        hunt.remember(draws)
        if stages_left % 2:  # At every other stage of warm-up.
            self._move_screen(models)
        best = as_bits(hunt.known.models[:1], self.n_terms)
        self.screens = self.screens and tuning.can_screen(scorer, stepper.screen, best)
        self._pace.adjust(stepper.plan, counts - self._counts)
        if self.screens and self._pace.longest < np.inf and not scorer.fitter.is_exact:
            self._correct_screen(draws)
        stepper.plan, self.seconds = self._pace.plan(scorer, models, self.screens, restarts)
        self._counts = counts
        self._learn_moves(models)
        if not stages_left:
            hunt.climb()
        if warming:
            self.early = hunt.known
        stepper.catalogue = hunt.known.catalogue()
        if restarts:  # The catalogue keeps what was found, so fresh starts can only add modes.
            return [self.start(i, own.rng, own.chain.memory) for i, own in enumerate(states)]
        return states

    @property
    def _scans(self) -> bool:
        return self.n_terms > MANY_TERMS and self.screens

    def _correct_screen(self, draws: Draws) -> None:
        some = evenly(len(draws["keys"]), _CORRECTING, PER_GROUP)
        self.stepper.screen = plain = self.stepper.screen._replace(offsets=np.zeros(0))
        rated = self.scanner.screened(draws["models"][some], np.array([NONE], MEMBER))[:, 0]
        if (good := np.isfinite([rated, draws["log_weights"][some]]).all(axis=0)).any():
            errors = draws["log_weights"][some[good]] - rated[good]
            offsets = tuning.offsets_for(draws["models"][some[good]], errors, self.n_terms)
            self.stepper.screen = plain._replace(offsets=offsets)

    def _learn_moves(self, models: Array) -> None:
        # Half a visit either way, as no term is certain; and less among many, where scans serve.
        prior = 0.5 * min(1, MANY_TERMS / self.n_terms) ** 2
        guess = (occurrences(models, self.n_terms) + prior) / (len(models) + 2 * prior)
        if self._scans:
            seconds = self.n_terms * self.scanner.seconds(models, real=False)
            count = np.clip(
                _SCAN_SHARE * len(models) * self.seconds / seconds, _LEAST_SCANS, _MOST_SCANS
            )
            some = models[evenly(len(models), int(count), PER_GROUP)]
            guess = (guess + self.scanner.chances(some, np.arange(self.n_terms), real=False)[0]) / 2
        if len(self._guess):
            guess += _FORGETTING * (self._guess - guess)
        self._guess = guess
        self.stepper.moves = with_chances(self._scorer.space, self.stepper.moves, guess)
        if len(self.hunt.known.models):
            self._hints = [*self._hidden_sets(self.hunt.known.models[0]), *self._at_base]
        self._offer_sets(co_moving(models, self.n_terms))

    def _offer_sets(self, learnt: Sets) -> None:
        space = self._scorer.space
        whole = [with_ancestors(space, own) for own in self._hints]
        self.stepper.moves = with_sets(space, self.stepper.moves, [*self._hints, *whole, *learnt])

    def _hidden_sets(self, model: Array) -> Sets:
        """Find sets of terms that would together explain what a model leaves, on the screen."""
        squares = self._scorer.fitter.squares
        own = squares.columns[busiest(self._scorer.space, model[None])]
        residual = squares.columns[-1]
        residual = residual - np.linalg.lstsq(own.T, residual, rcond=None)[0] @ own
        return self._kinship.hidden_sets(squares.columns[:-1], residual, squares.m - len(own))

    def _move_screen(self, models: Array) -> None:
        scorer, screen = self._scorer, self.stepper.screen
        best = self.hunt.known.best(_CENTRAL_MODELS)
        if scorer.fitter.is_local and len(best.models):
            tally = average(scorer, best.models, best.log_weights, self._schedule)
            scorer.fitter = scorer.fitter.near(tally.means["mean"])
            screen = tuning.screen_of(scorer)
        common = busiest(scorer.space, models, _COMMON)
        self.stepper.screen = screen._replace(products=storing(screen.products, common))


def total_counts(states: list[State]) -> Array:
    return np.sum([state.chain.memory.counts for state in states], axis=0)
