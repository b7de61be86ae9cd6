"""One chain over models under a g-type prior. An iteration mixes three exact steps.

1. If the model is in the catalogue of known models, it is redrawn from the catalogue by
   weight. That is a Gibbs step, costs no fit, and joins all the modes that its group has found.
2. Many cheap Metropolis steps run on a screen: least squares by an updated Cholesky factor, on
   a quadratic approximation if the family is not Gaussian. One real fit then accepts or rejects
   the whole run (Liu's surrogate transition), so the screen affects speed but never the answer.
3. A few Metropolis steps use real fits, and reach what the screen underrates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._compile import Array, inline, loop, routine
from ...numerics.ridge import copy_rows
from ...numerics.vector import copy
from ...space.rules import COLUMNS, SIZE, Space, log_prior
from .moves import Moves, Walker, accepts, move_to, propose, toggle
from .weights import (
    EVALUATED,
    Memory,
    Screen,
    Target,
    Workspace,
    begin_screen,
    log_bf_of,
    place_of,
    screen_flips,
    search_sorted,
)

#: A chain's counters, after those of `weights`.
RUNS_MOVED, RUNS_ACCEPTED, N_COUNTS = range(2, 5)
_STEPS_PER_REDRAW = 4  # Of the direct ones. A redraw costs far less than a fit.
_STAYED, _DECLINED, _ACCEPTED = range(3)


class Plan(NamedTuple):
    """What an iteration does."""

    runs: int  # On the screen,
    length: int  # of this many steps each.
    direct: float  # The mean number of steps with real fits.
    greedy: bool  # In warm-up, keep a run that improves the model, however the screen erred.
    cooling: float = 0.0  # Above 0, runs anneal towards a best model and no longer sample.


class Chain(NamedTuple):
    walker: Walker
    memory: Memory
    log_bf: Array  # (1,) Of the walker's model.


class Record(NamedTuple):
    """Each has a row for each iteration."""

    models: Array  # (iterations, any) Their terms, as many as there is room for.
    sizes: Array
    keys: Array
    log_bf: Array
    log_weights: Array


@routine
def _screened_run(
    target: Target,
    screen: Screen,
    space: Space,
    moves: Moves,
    plan: Plan,
    chain: Chain,
    room: Workspace,
    rng: np.random.Generator,
) -> float:
    """Walk on the screen. Return how much higher it rates the end's posterior than the start's."""
    walker, counts = chain.walker, chain.memory.counts
    first, size = begin_screen(target, screen, space, moves, walker, room)
    value = first
    for step in range(plan.length):
        count, hastings = propose(space, moves, walker, rng)
        if count:
            toggle(space, moves, walker, count)
            new, new_size, touched = screen_flips(target, screen, space, walker, count, room, size)
            counts[EVALUATED] += new > -math.inf
            power = 1.0 + plan.cooling * (step / plan.length) ** 2
            if accepts(rng, power * (new - value) + hastings):
                value, size = new, new_size
            else:
                copy_rows(room.factor, room.spare, touched, size)
                toggle(space, moves, walker, count)
    return value - first


@inline
def _depart(space: Space, walker: Walker, departed: Array) -> tuple[int, float, int]:
    """Note where a step begins: its terms in `departed`, and its key, log prior and size."""
    size = walker.cursor.totals[SIZE]
    for at in range(size):
        departed[at] = walker.members[at]
    return walker.key[0], log_prior(space, walker.cursor), size


@routine
def _settle(
    target: Target,
    space: Space,
    moves: Moves,
    chain: Chain,
    room: Workspace,
    start: tuple[int, float, int],
    log_hastings: float,
    greedy: bool,
    rng: np.random.Generator,
) -> int:
    """Keep the model to which a step has led, or go back. Say how Metropolis's rule decided."""
    walker, current = chain.walker, chain.log_bf[0]
    if walker.key[0] == start[0]:
        return _STAYED
    new, gain = -math.inf, log_prior(space, walker.cursor) - start[1]
    if gain > -math.inf and target.gap[0] < 0:
        new = log_bf_of(target, space, walker, chain.memory, room)
    accepted = accepts(rng, new - current + gain + log_hastings)
    # A start that cannot be scored wanders until it finds a model that can.
    lost = current == -math.inf and gain > -math.inf
    if accepted or lost or (greedy and new + gain > current):
        chain.log_bf[0] = new
    else:
        move_to(space, moves, walker, room.departed[: start[2]])
    return _ACCEPTED if accepted else _DECLINED


@loop
def advance(
    target: Target,
    screen: Screen,
    space: Space,
    moves: Moves,
    plan: Plan,
    chain: Chain,
    room: Workspace,
    rng: np.random.Generator,
    record: Record,
) -> None:
    """Fill the record. If the table has a gap, stop: the chain must then be put back."""
    walker, counts, catalogue = chain.walker, chain.memory.counts, target.catalogue
    for iteration in range(len(record.models)):
        for step in range(plan.runs + int(plan.direct + rng.random())):
            is_run = step < plan.runs
            if (is_run or step % _STEPS_PER_REDRAW == 0) and place_of(
                catalogue.keys, walker.key[0]
            ) >= 0:
                at = search_sorted(catalogue.cumulative, rng.random() * catalogue.cumulative[-1])
                move_to(space, moves, walker, catalogue.models[at])
                chain.log_bf[0] = catalogue.log_bf[at]
            start, hastings = _depart(space, walker, room.departed), 0.0
            if not is_run:
                count, hastings = propose(space, moves, walker, rng)
                toggle(space, moves, walker, count)
            elif walker.cursor.totals[COLUMNS] <= screen.capacity and chain.log_bf[0] > -math.inf:
                hastings = -_screened_run(target, screen, space, moves, plan, chain, room, rng)
            greedy = plan.greedy and is_run
            outcome = _settle(target, space, moves, chain, room, start, hastings, greedy, rng)
            counts[RUNS_MOVED] += is_run and outcome != _STAYED
            counts[RUNS_ACCEPTED] += is_run and outcome == _ACCEPTED

        if target.gap[0] >= 0:
            return
        size = record.sizes[iteration] = walker.cursor.totals[SIZE]
        copy(record.models[iteration], walker.members, min(size, record.models.shape[1]))
        record.keys[iteration], record.log_bf[iteration] = walker.key[0], chain.log_bf[0]
        record.log_weights[iteration] = chain.log_bf[0] + log_prior(space, walker.cursor)
