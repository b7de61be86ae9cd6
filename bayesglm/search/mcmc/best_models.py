"""Look for the best model, which a sampler need never visit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._compile import Array
from ...numerics.lists import MEMBER, NONE, from_bits, members_of, stacked, tidied
from ...space.count import count_models
from ...space.rules import log_priors
from ...space.walk import walk
from ..cost import batch_size, typical_columns
from .chains import Draws
from .known import BestModels
from .metropolis import Plan
from .moves import MAX_FLIPS, Moves
from .scans import Scanner
from .stepper import State
from .weights import EVALUATED

_LEADERS = 3  # A climb ends once it knows the neighbours of this many of the best models,
_MAX_CENTRES = 20  # or has looked about this many in all.
#: A look takes about this long, within these numbers of single flips, and as many sets.
_LOOK_SECONDS, _LEAST_FLIPS, _MAX_FLIPS = 0.01, 64, 500
_EXHAUST_SECONDS = 0.2  # About what the least sampling takes.

_DIFFUSE = 0.05  # Where the best model has more of the draws than this, peaks need no hunting.
_ROUNDS = 4
_ITERATIONS, _MAX_STEPS = 16, 20_000  # One annealing run has the steps of so many iterations.
_COOLING = 8.0  # At its end, a move that halves the weight is accepted once in 500.


class BestModelSearch:
    """Adds to `known`."""

    def __init__(self, scanner: Scanner) -> None:
        self._scanner, self.known = scanner, BestModels.none()
        self._centres: set[int] = set()

    def remember(self, draws: Draws) -> None:
        self.known = self.known.with_more(draws)

    def anneal(self, states: list[State], draws: Draws) -> list[State]:
        """Cool the chains, where the posterior is so diffuse that draws may miss its peak."""
        stepper, plan = self._scanner.stepper, self._scanner.stepper.plan
        if not plan.runs or np.isin(draws["keys"], self.known.keys[:1]).mean() > _DIFFUSE:
            return states
        steps = min(_ITERATIONS * plan.runs * plan.length, _MAX_STEPS)
        cooled = replace(stepper, plan=Plan(1, steps, 0.0, True, _COOLING))
        found: list[Draws] = []
        for _ in range(_ROUNDS):
            results = list(self._scanner.threads.map(partial(cooled.advance, iterations=1), states))
            states, found = [state for state, _ in results], found + [own for _, own in results]
        self.remember({name: stacked([own[name] for own in found]) for name in BestModels._fields})
        return states

    def climb(self) -> None:
        """Score the neighbours of the best models, which a chain may step past."""
        moves = self._scanner.stepper.moves
        for _ in range(_MAX_CENTRES):
            leaders = self.known.keys[:_LEADERS].tolist()
            if not (fresh := [at for at, key in enumerate(leaders) if key not in self._centres]):
                return
            model, key = self.known.models[fresh[0]], leaders[fresh[0]]
            self._centres.add(key)
            flips = self._flips(model, moves)
            keys = key ^ _keys(flips, moves.hashes)
            if (new := ~np.isin(keys, self.known.keys)).any():
                found = self._scanner.fits(model[None], flips[new])[:, 0]
                self.remember(BestModels(_flipped(model, flips[new]), keys[new], *found)._asdict())

    def exhaust(self) -> bool:
        """Score every model, if they are few enough, and say whether they were."""
        scorer, hashes = self._scanner.stepper.scorer, self._scanner.stepper.moves.hashes
        most = _EXHAUST_SECONDS / self._scanner.seconds(self.known.models[:1], True)
        count, finished = count_models(scorer.space, most)
        if not finished or count > most:
            return False
        for bits in walk(
            scorer.space, scorer.columns, batch_size(scorer, typical_columns(scorer.space))
        ):
            models, log_bf = from_bits(bits), scorer.score(bits)
            log_weights = log_bf + log_priors(scorer.space, bits)
            self.remember(BestModels(models, _keys(models, hashes), log_bf, log_weights)._asdict())
        self._scanner.counts[EVALUATED] += int(count)
        return True

    def _flips(self, model: Array, moves: Moves) -> Array:
        """List a model's own terms, the likeliest others, and the learnt sets."""
        most = int(
            np.clip(
                _LOOK_SECONDS / self._scanner.seconds(model[None], True), _LEAST_FLIPS, _MAX_FLIPS
            )
        )
        merit = moves.log_odds.copy()
        merit[members_of(model)] = np.inf
        terms, sizes = np.argsort(-merit, kind="stable")[:most], np.diff(moves.set_start)[:most]
        flips = np.full((len(terms) + len(sizes), MAX_FLIPS), NONE, MEMBER)
        flips[: len(terms), 0] = terms
        flips[len(terms) :][np.arange(MAX_FLIPS) < sizes[:, None]] = moves.set_terms[: sizes.sum()]
        return flips


def _keys(models: Array, hashes: Array) -> Array:
    return np.bitwise_xor.reduce(np.append(hashes, 0)[models], axis=1)


def _flipped(model: Array, flips: Array) -> Array:
    """Give the model after each row of flips."""
    both = np.sort(np.hstack([np.broadcast_to(model, (len(flips), len(model))), flips]), axis=1)
    twice = both[:, 1:] == both[:, :-1]
    both[:, 1:][twice] = both[:, :-1][twice] = NONE
    return tidied(both)
