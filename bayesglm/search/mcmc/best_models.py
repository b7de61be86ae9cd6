"""Search for the most probable model, which the chains may never visit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._compile import Array
from ...numerics.lists import MEMBER, NONE, from_bits, members_of, sorted_and_trimmed, stacked
from ...space.count import count_models
from ...space.rules import log_priors
from ...space.walk import walk
from ..cost import batch_size, typical_columns
from .chains import Draws
from .known import BestModels
from .proposals.moves import MAX_FLIPS, Moves
from .scans import Scanner
from .stepper import State
from .steps.metropolis import Plan
from .steps.weights import EVALUATED

_TOP_MODELS = 3  # Hill climbing stops once the neighbours of this many top models are scored,
_MAX_CENTRES = 20  # or those of this many models in all.
#: Time to score one model's neighbours, and bounds on how many terms (and sets) are flipped.
_CLIMB_SECONDS, _LEAST_FLIPS, _MAX_FLIPS = 0.01, 64, 500
_SCORE_ALL_SECONDS = 0.2  # About the time of the shortest MCMC run.

_DIFFUSE = 0.05  # Annealing is skipped if the best model has a larger share of the draws.
_ROUNDS = 4
_ITERATIONS, _MAX_STEPS = 16, 20_000  # An annealing run is this many iterations, up to a limit.
_COOLING = 8.0  # At its end, a move that halves the weight is accepted once in 500.


class BestModelSearch:
    """Collects the best models in `known`, from draws, simulated annealing and hill climbing."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self.known = scanner, BestModels.none()
        self._centres: set[int] = set()

    def remember(self, draws: Draws) -> None:
        self.known = self.known.with_more(draws)

    def anneal(self, states: list[State], draws: Draws) -> list[State]:
        """Run simulated annealing, if the posterior is so diffuse that draws may miss its mode."""
        stepper, plan = self._scanner.stepper, self._scanner.stepper.plan
        if not plan.runs or np.isin(draws["keys"], self.known.keys[:1]).mean() > _DIFFUSE:
            return states
        steps = min(_ITERATIONS * plan.runs * plan.length, _MAX_STEPS)
        cooled = replace(stepper, plan=Plan(1, steps, 0.0, True, plan.samples_g, _COOLING))
        found: list[Draws] = []
        for _ in range(_ROUNDS):
            results = list(self._scanner.threads.map(partial(cooled.advance, iterations=1), states))
            states, found = [state for state, _ in results], found + [new for _, new in results]
        self.remember({name: stacked([run[name] for run in found]) for name in BestModels._fields})
        return states

    def climb(self) -> None:
        """Score the neighbours of the best models, which a chain may step past."""
        moves = self._scanner.stepper.moves
        for _ in range(_MAX_CENTRES):
            top_keys = self.known.keys[:_TOP_MODELS].tolist()
            if not (fresh := [i for i, key in enumerate(top_keys) if key not in self._centres]):
                return
            model, key = self.known.models[fresh[0]], top_keys[fresh[0]]
            self._centres.add(key)
            flips = self._flips(model, moves)
            keys = key ^ _keys(flips, moves.hashes)
            if (new := ~np.isin(keys, self.known.keys)).any():
                found = self._scanner.fits(model[None], flips[new])[:, 0]
                self.remember(BestModels(_flipped(model, flips[new]), keys[new], *found)._asdict())

    def score_all(self) -> bool:
        """Score every model if there are few enough, and return whether that was done."""
        scorer, hashes = self._scanner.stepper.scorer, self._scanner.stepper.moves.hashes
        most = _SCORE_ALL_SECONDS / self._scanner.seconds(self.known.models[:1], True)
        count, finished = count_models(scorer.space, most)
        if not finished or count > most:
            return False
        size = batch_size(scorer, typical_columns(scorer.space))
        for bits in walk(scorer.space, scorer.columns, size):
            models, log_bf = from_bits(bits), scorer.score(bits)
            log_weights = log_bf + log_priors(scorer.space, bits)
            self.remember(BestModels(models, _keys(models, hashes), log_bf, log_weights)._asdict())
        self._scanner.counts[EVALUATED] += int(count)
        return True

    def _flips(self, model: Array, moves: Moves) -> Array:
        """List flips to try: each term in the model, the likeliest others, and the learnt sets."""
        affordable = _CLIMB_SECONDS / self._scanner.seconds(model[None], True)
        most = int(np.clip(affordable, _LEAST_FLIPS, _MAX_FLIPS))
        priority = moves.log_odds.copy()
        priority[members_of(model)] = np.inf
        terms, sizes = np.argsort(-priority, kind="stable")[:most], np.diff(moves.set_start)[:most]
        flips = np.full((len(terms) + len(sizes), MAX_FLIPS), NONE, MEMBER)
        flips[: len(terms), 0] = terms
        flips[len(terms) :][np.arange(MAX_FLIPS) < sizes[:, None]] = moves.set_terms[: sizes.sum()]
        return flips


def _keys(models: Array, hashes: Array) -> Array:
    return np.bitwise_xor.reduce(np.append(hashes, 0)[models], axis=1)


def _flipped(model: Array, flips: Array) -> Array:
    """Return the models that result from applying each row of `flips`."""
    both = np.sort(np.hstack([np.broadcast_to(model, (len(flips), len(model))), flips]), axis=1)
    twice = both[:, 1:] == both[:, :-1]
    both[:, 1:][twice] = both[:, :-1][twice] = NONE
    return sorted_and_trimmed(both)
