"""Chains over models under a g-type prior, as a worker sees them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array
from ...numerics.bits import unpack
from ...priors._table import Pieces
from ...scoring import Scorer
from . import metropolis
from .chains import CHAINS, Draws
from .metropolis import Catalogue, Chain, Memory, Plan, Record, Screen, Target
from .moves import Moves, dispersed, walker_at

_MEMORY_SLOTS = 2**13  # 128 kB for each chain, which stays in the processor's cache.
#: A chain starts with at most a column for every three rows, and this many: more are slow to fit.
_ROWS_PER_COLUMN, _MAX_START_COLUMNS = 3, 200
_RANKS_AHEAD = 2  # A chain that has reached one rank will soon reach those beside it.


class State(NamedTuple):
    chain: Chain
    rng: np.random.Generator


@dataclass
class Stepper:
    """All that is needed to start and advance a chain. Tuning replaces its fields."""

    scorer: Scorer
    screen: Screen
    moves: Moves
    catalogue: Catalogue
    plan: Plan

    def start(self, number: int, rng: np.random.Generator, memory: Memory | None = None) -> State:
        scorer, space = self.scorer, self.scorer.space
        most = min(space.max_rank, max(scorer.setting.n // _ROWS_PER_COLUMN, 1), _MAX_START_COLUMNS)
        walker = walker_at(space, self.moves, dispersed(space, number, CHAINS, rng), int(most))
        # No key falls in a slot other than its own, so these match nothing.
        keys = np.arange(1, _MEMORY_SLOTS + 1)
        memory = memory or Memory(keys, np.zeros(_MEMORY_SLOTS), np.zeros(4, np.int64))
        return State(Chain(walker, memory, scorer.score(walker.cursor.model[None])), rng)

    def advance(self, state: State, iterations: int) -> tuple[State, Draws]:
        (chain, rng), scorer, space = state, self.scorer, self.scorer.space
        room = metropolis.room_for(space, self.screen)
        record = Record(np.empty((iterations, len(room.departed)), np.uint8), np.empty(iterations))
        saved, position = [array.copy() for array in _arrays(chain)], rng.bit_generator.state

        def attempt(pieces: Pieces, gap: Array) -> None:
            target = Target(self.catalogue, scorer.fitter.fit_one, scorer.origin, pieces, gap)
            metropolis.advance(
                target, self.screen, space, self.moves, self.plan, chain, room, rng, record
            )
            if gap[0] >= 0:  # The draws must not depend on when the table was filled.
                rng.bit_generator.state = position
                for array, before in zip(_arrays(chain), saved, strict=True):
                    array[:] = before

        scorer.table.run(attempt, margin=_RANKS_AHEAD)
        return state, {"inclusion": unpack(record.models, scorer.n_terms), **record._asdict()}


def _arrays(value: Any) -> Iterator[Array]:
    if isinstance(value, tuple):
        for part in value:
            yield from _arrays(part)
    else:
        yield value
