"""Look for the best model, which a sampler need never visit."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..._compile import Array
from ...numerics.bits import pack, unpack
from ...scoring import Scorer
from ...space.rules import log_priors
from ..cost import batches_of
from ..schedule import Schedule
from ..tally import normalised
from .known import Known
from .metropolis import Plan
from .moves import Moves
from .stepper import State, Stepper

_LEADERS = 3  # A climb ends once it knows the neighbours of this many of the best models,
_MAX_CENTRES = 20  # or has looked about this many in all.
_MAX_FLIPS, _MAX_SETS = 2000, 500  # The neighbours of one model, which bound the time of a look.

_DIFFUSE = 0.05  # A best model with more of the known weight than this would have been drawn.
_ROUNDS = 4
_STEPS_PER_TERM, _MAX_STEPS = 200, 20_000  # Of one annealing run.
_COOLING = 8.0  # At its end, a move that halves the weight is accepted once in 500.


class Hunt:
    """Adds to `known`, and counts in `evaluated` the fits that it makes outside the chains."""

    def __init__(self, scorer: Scorer, schedule: Schedule) -> None:
        self.scorer, self.schedule = scorer, schedule
        self.known, self.evaluated = Known.none(scorer.space), 0
        self._centres: set[bytes] = set()

    def remember(self, models: Array, log_bf: Array) -> None:
        self.known = self.known.with_more(self.scorer.space, models, log_bf)

    def anneal(self, stepper: Stepper, states: list[State]) -> list[State]:
        """Cool the chains, where the posterior is so diffuse that draws may miss its peak."""
        if not stepper.plan.runs or normalised(self.known.log_weights)[1].max(initial=0) > _DIFFUSE:
            return states
        steps = min(_STEPS_PER_TERM * self.scorer.n_terms, _MAX_STEPS)
        cooled = replace(stepper, plan=Plan(1, steps, 0.0, True, _COOLING))
        for _ in range(_ROUNDS):
            results = list(self.schedule.map(partial(cooled.advance, iterations=1), states))
            states = [state for state, _ in results]
            found = ([draws[name] for _, draws in results] for name in ("models", "log_bf"))
            self.remember(*map(np.concatenate, found))
        return states

    def climb(self, moves: Moves) -> None:
        """Score the neighbours of the best models, which a chain may step past."""
        for _ in range(_MAX_CENTRES):
            fresh = [m for m in self.known.models[:_LEADERS] if m.tobytes() not in self._centres]
            if not fresh:
                return
            self._centres.add(fresh[0].tobytes())
            models = self.known.unknown_among(self._neighbours(fresh[0], moves))
            if len(models):
                parts = [models[batch] for batch in batches_of(self.scorer, models)]
                self.remember(
                    models, np.concatenate(list(self.schedule.map(self.scorer.score, parts)))
                )
                self.evaluated += len(models)

    def _neighbours(self, model: Array, moves: Moves) -> Array:
        """Flip each of a model's own terms, the likeliest others, and the learnt sets."""
        centre = unpack(model[None], self.scorer.n_terms)
        terms = np.lexsort((-moves.log_weight, ~centre[0]))[:_MAX_FLIPS]
        sets = np.split(moves.set_terms, moves.set_start[1:-1])[:_MAX_SETS]
        flips = np.zeros((len(terms) + len(sets), self.scorer.n_terms), bool)
        for row, chosen in zip(flips, [*terms, *sets], strict=True):
            row[chosen] = True
        models = pack(centre ^ flips)
        return models[log_priors(self.scorer.space, models) > -np.inf]
