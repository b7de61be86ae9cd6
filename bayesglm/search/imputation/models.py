"""Draw models given one completion: exactly if they are few, and otherwise by Metropolis steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from scipy.special import expit

from ..._compile import Array
from ...numerics.bits import distinct, pack, unpack
from ...numerics.lists import as_bits, from_bits
from ...scoring.scorer import Scorer
from ...space.rules import log_priors
from ..cost import typical_columns
from ..mcmc import tuning
from ..mcmc.chains import Draws
from ..mcmc.known import BestModels
from ..mcmc.proposals.adaptation import (
    CorrelatedTerms,
    co_moving,
    dispersed,
    with_inclusion,
    with_sets,
)
from ..mcmc.stepper import State, Stepper
from ..mcmc.steps.metropolis import Plan
from ..schedule import Schedule
from ..tally import normalised

MODELS_PER_DRAW = 8  # They are cheap beside a completion, and describe the posterior given it.
_LEAST_STEPS, _STEPS_PER_TERM = 4, 3  # Bounds on the Metropolis steps for each completion.
_SCANS_PER_STEP = 4  # Conditional probabilities may take this many fits for each such step.


class ModelStep(Protocol):
    fits: float  # In one draw.

    def start(self, chain: int, rng: np.random.Generator) -> Any:
        """Give the state of a chain."""

    def draw(self, state: Any, scorer: Scorer, rng: np.random.Generator) -> tuple[Any, Draws]:
        """Give the new state, the "inclusion" probabilities, and "models" as (draws, bytes)."""

    def learn(self, models: Array) -> None:
        """Adapt to the models drawn so far."""

    def probabilities(self, draws: Draws, models: Array) -> tuple[Array, Array]:
        """Give the distinct models, and their estimated probabilities. `models` has all drawn."""


class AmongAll:
    def __init__(self, models: Array, log_prior: Array, n_terms: int, max_rank: int) -> None:
        self._models, self._log_prior, self.fits = models, log_prior, float(len(models))
        self._included, self._max_rank = unpack(models, n_terms).astype(float), max_rank

    def start(self, chain: int, rng: np.random.Generator) -> None:
        return None

    def draw(self, state: None, scorer: Scorer, rng: np.random.Generator) -> tuple[None, Draws]:
        stats = scorer.fit(self._models, shapes=False).stats
        total, probs = normalised(scorer.log_bf(stats, self._max_rank) + self._log_prior)
        if total == -np.inf:
            raise ValueError(
                "No model could be fitted to some imputed values. Check the data for extreme "
                "values, or use missing='drop'."
            )
        chosen = np.searchsorted(probs.cumsum(), rng.random(MODELS_PER_DRAW) * probs.sum())
        models = self._models[chosen.clip(max=len(probs) - 1)]
        return None, {"inclusion": probs @ self._included, "models": models, "probs": probs}

    def learn(self, models: Array) -> None:
        pass

    def probabilities(self, draws: Draws, models: Array) -> tuple[Array, Array]:
        return self._models, draws["probs"].mean(axis=0)


class ByMetropolis:
    """It takes the usual sampler's steps with full fits, as a surrogate would soon be stale."""

    def __init__(self, scorer: Scorer, seconds: float, threads: Schedule) -> None:
        """`seconds` is the time that the steps for one completion should take."""
        count, surrogate = scorer.n_terms, tuning.surrogate_of(scorer)._replace(capacity=1)
        steps = seconds / scorer.fitter.seconds(typical_columns(scorer.space))
        steps = float(np.clip(steps, _LEAST_STEPS, _STEPS_PER_TERM * count))
        moves = CorrelatedTerms(scorer.space, surrogate.products, threads).moves
        plan = Plan(0, 0, steps / MODELS_PER_DRAW, False)
        self._stepper = Stepper(scorer, surrogate, moves, BestModels.none().as_known_fits(), plan)
        scanned = count if count <= _SCANS_PER_STEP * steps else 0
        #: (1 or 1 + terms, bytes) No term, and then each of them if that is affordable.
        self._flips, self.fits = pack(np.eye(1 + scanned, count, -1, bool)), steps + scanned

    def start(self, chain: int, rng: np.random.Generator) -> State:
        return self._stepper.start(dispersed(self._stepper.scorer.space, chain, rng), rng)

    def draw(self, state: State, scorer: Scorer, rng: np.random.Generator) -> tuple[State, Draws]:
        current = state.chain.walker.cursor.model[None].copy()
        neighbours = current ^ self._flips
        log_bf, log_prior = np.full(len(neighbours), -np.inf), log_priors(scorer.space, neighbours)
        log_bf[log_prior > -np.inf] = scorer.score(neighbours[log_prior > -np.inf])
        stepper = replace(self._stepper, scorer=scorer)
        state, draws = stepper.advance(state.with_new_target(log_bf[0], rng), MODELS_PER_DRAW)
        models = as_bits(draws["models"], scorer.n_terms)
        if len(neighbours) == 1 or log_bf[0] == -np.inf:
            inclusion = unpack(models, scorer.n_terms).mean(axis=0)
        else:
            log_weights = log_bf + log_prior
            gains = log_weights[1:] - log_weights[0]
            inclusion = expit(np.where(unpack(current, scorer.n_terms)[0], -gains, gains))
        return state, {"inclusion": inclusion, "models": models}

    def learn(self, models: Array) -> None:
        stepper, count = self._stepper, self._stepper.scorer.n_terms
        probs = (unpack(models, count).sum(axis=0) + 0.5) / (len(models) + 1)
        moves = with_inclusion(stepper.scorer.space, stepper.moves, probs)
        stepper.moves = with_sets(stepper.scorer.space, moves, co_moving(from_bits(models), count))

    def probabilities(self, draws: Draws, models: Array) -> tuple[Array, Array]:
        different, _, which = distinct(models)
        return different, np.bincount(which) / len(models)
