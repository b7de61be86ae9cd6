"""Start and advance chains under a g-type prior. This is all that is sent to a worker."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._compile import NEVER, Array
from ...numerics.lists import MEMBER, NONE, sorted_and_trimmed
from ...scoring.scorer import Scorer
from ...space.rules import SIZE
from .chains import Draws
from .known import BestModels
from .proposals.adaptation import plain_moves
from .proposals.moves import Moves, walker_at
from .steps import metropolis
from .steps.metropolis import N_COUNTS, Chain, Plan, Record
from .steps.weights import KnownFits, Memory, Surrogate, Target, new_workspace

_MEMORY_SLOTS = 2**13  # 192 kB for each chain, which stays in the processor's cache.
#: A chain starts with at most a column for every three rows, and this many: more are slow to fit.
_ROWS_PER_COLUMN, _MAX_START_COLUMNS = 3, 200
_RANKS_AHEAD = 2  # A chain that has reached one rank will soon reach those beside it.
_SPARE_TERMS = 32  # A record holds twice the model size plus this. If it overflows, it is redone.


class State(NamedTuple):
    chain: Chain
    rng: np.random.Generator

    def with_new_target(self, log_bf: float, rng: np.random.Generator) -> State:
        """Forget every fit, as the data have changed. `log_bf` is now the current model's."""
        return State(Chain(self.chain.walker, _new_memory(), np.array([log_bf])), rng)


@dataclass
class Stepper:
    """The target and proposals of a group of chains. Adaptation replaces its fields."""

    scorer: Scorer
    surrogate: Surrogate
    moves: Moves
    known: KnownFits
    plan: Plan

    def start(self, terms: Array, rng: np.random.Generator, memory: Memory | None = None) -> State:
        scorer, space = self.scorer, self.scorer.space
        most = min(space.max_rank, max(scorer.setting.n // _ROWS_PER_COLUMN, 1), _MAX_START_COLUMNS)
        walker = walker_at(space, self.moves, terms, int(most))
        log_bf = scorer.score(walker.cursor.model[None])
        return State(Chain(walker, memory or _new_memory(), log_bf), rng)

    def with_target(self, task: Callable[[Target], None]) -> None:
        """Call `task`, filling in the prior's table and repeating until no entry is missing."""
        scorer, space, fitter = self.scorer, self.scorer.space, self.scorer.fitter
        fits = fitter.fit_one, (self.plan.samples_g and fitter.fit_at_g) or NEVER
        target = partial(Target, space, self.known, *fits, fitter.given, scorer.base)
        scorer.table.run(lambda pieces, gap: task(target(pieces, gap)), margin=_RANKS_AHEAD)

    def advance(self, state: State, iterations: int) -> tuple[State, Draws]:
        (chain, rng), space, surrogate = state, self.scorer.space, self.surrogate
        work, size = new_workspace(self.scorer, surrogate), int(chain.walker.cursor.totals[SIZE])
        saved, position = [array.copy() for array in _arrays(chain)], rng.bit_generator.state

        def attempt(target: Target) -> None:
            # Reset the chain, so that the draws do not depend on how many attempts were needed.
            rng.bit_generator.state, record.models[:] = position, NONE
            for array, before in zip(_arrays(chain), saved, strict=True):
                array[:] = before
            metropolis.advance(target, surrogate, self.moves, self.plan, chain, work, rng, record)

        while True:
            width = min(2 * size + _SPARE_TERMS, len(space.parents_needed))
            record = _new_record(iterations, width)
            self.with_target(attempt)
            if (size := int(record.sizes.max(initial=0))) <= width:
                break
        models = sorted_and_trimmed(record.models) if iterations else record.models
        draws: Draws = {"inclusion": models, "models": models, "keys": record.keys}
        return state, {**draws, "log_bf": record.log_bf, "log_weights": record.log_weights}


def example_arguments(scorer: Scorer, surrogate: Surrogate) -> tuple[Any, ...]:
    """Give arguments of the types that `metropolis.advance` will get, without fitting anything."""
    space, given, known = scorer.space, scorer.fitter.given, BestModels.none().as_known_fits()
    target = Target(space, known, NEVER, NEVER, given, scorer.base, scorer.table.pieces, np.ones(2))
    moves, work = plain_moves(space), new_workspace(scorer, surrogate)
    chain = Chain(walker_at(space, moves, np.zeros(0, np.int64), 0), _new_memory(), np.zeros(1))
    plan, rng = Plan(0, 0, 0.0, False), np.random.default_rng(0)
    return target, surrogate, moves, plan, chain, work, rng, _new_record(0, 0)


def _new_record(iterations: int, width: int) -> Record:
    counts, logs = np.zeros((2, iterations), np.int64), np.zeros((2, iterations))
    return Record(np.empty((iterations, width), MEMBER), *counts, *logs)


def _new_memory() -> Memory:
    """Make an empty cache. Each initial key belongs to another slot, so it matches no model."""
    keys = np.arange(1, _MEMORY_SLOTS + 1)
    return Memory(
        keys,
        np.zeros(_MEMORY_SLOTS),
        np.zeros((_MEMORY_SLOTS, 2), np.float32),
        np.zeros(N_COUNTS, np.int64),
    )


def _arrays(value: Any) -> list[Array]:
    """List the arrays in nested tuples."""
    return [a for part in value for a in _arrays(part)] if isinstance(value, tuple) else [value]
