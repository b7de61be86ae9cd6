"""One chain over models under a g-type prior. Each of its three steps preserves the posterior.

1. If the model is among the known models, it is redrawn from them by posterior weight. This Gibbs
   step needs no fit, and jumps between all the modes that the group of chains has found.
2. Delayed acceptance (Liu's surrogate transition). A *run* of cheap Metropolis steps targets a
   surrogate: least squares, on a quadratic approximation if the family is not Gaussian, or where
   that is poor a fit at one g. A full fit then accepts or rejects the whole run, so the surrogate
   affects only the speed.
3. A few *direct* Metropolis steps use full fits, and reach models that the surrogate underrates.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...._compile import Array, by_reference, inline, loop, routine
from ....numerics.ridge import copy_rows
from ....numerics.vector import copy
from ....space.rules import COLUMNS, SIZE, Space, log_prior
from ..proposals.moves import (
    BIRTH,
    DEATH,
    Moves,
    Walker,
    accepts,
    below,
    draw_kind,
    move_to,
    propose,
    toggle,
)
from .auxiliary_g import G_SHARE, G_STEP, draw_log_g, log_density_of, log_weight_at
from .weights import (
    EVALUATED,
    Memory,
    Surrogate,
    Target,
    Workspace,
    begin_surrogate,
    log_bf_of,
    place_of,
    search_sorted,
    surrogate_flips,
)

#: A chain's counters, after those of `weights`.
RUNS_MOVED, RUNS_ACCEPTED, N_COUNTS = range(2, 5)
_STEPS_PER_REDRAW = 4  # Direct steps for each Gibbs redraw, which costs far less than a fit.
_STAYED, _REJECTED, _ACCEPTED = range(3)
_NEW_G = -1  # A kind of proposal that changes g and keeps the model.


class Plan(NamedTuple):
    """What an iteration does."""

    runs: int  # The number of runs on the surrogate.
    length: int  # Steps in each run.
    direct: float  # The mean number of steps with full fits.
    greedy: bool  # In burn-in, accept any run that ends at a more probable model.
    samples_g: bool = False  # Whether runs use `auxiliary_g`, or else least squares.
    cooling: float = 0.0  # Above 0, runs do simulated annealing and no longer sample.


class Chain(NamedTuple):
    walker: Walker
    memory: Memory
    log_bf: Array  # (1,) Of the walker's model.


class Record(NamedTuple):
    """Each has a row for each iteration."""

    models: Array  # (iterations, any) Lists of terms, cut off at the array's width.
    sizes: Array
    keys: Array
    log_bf: Array
    log_weights: Array


@routine
def _surrogate_run(
    target: Target,
    surrogate: Surrogate,
    moves: Moves,
    plan: Plan,
    chain: Chain,
    work: Workspace,
    rng: np.random.Generator,
) -> float:
    """Take Metropolis steps on the surrogate, and return the run's log Hastings ratio.

    Births continue until one fails, and then deaths do, so that the size travels further than by a
    random walk. As the first `heading` is random, the run as a whole is still reversible.
    """
    space, walker, memory = target.space, chain.walker, chain.memory
    log_g, forward, size, side, touched = 0.0, 0.0, 0, 1, 0
    if plan.samples_g:
        log_g, work.modes[0, 0, 0] = draw_log_g(target, walker, memory, work, rng), math.inf
        forward = log_density_of(log_g, target, walker, memory, work)
        first = log_weight_at(log_g, target, walker, work, 0)
    else:
        first, size = begin_surrogate(target, surrogate, moves, walker, work)
    value, new_size, heading = first, size, BIRTH + below(rng, 2)
    for step in range(plan.length if first > -math.inf else 0):
        kind, is_accepted = draw_kind(moves, rng), False
        if plan.samples_g and rng.random() < G_SHARE:
            kind, count, hastings, new_g = _NEW_G, 0, 0.0, log_g + G_STEP * (2 * rng.random() - 1)
        else:
            kind, new_g = heading if kind <= DEATH else kind, log_g
            count, hastings = propose(space, moves, walker, kind, rng)
        if count or kind == _NEW_G:
            toggle(space, moves, walker, count)
            if plan.samples_g:
                new = log_weight_at(new_g, target, walker, work, side)
            else:
                flipped = surrogate_flips(target, surrogate, walker, count, work, size)
                new, new_size, touched = flipped
            power = 1.0 + plan.cooling * (step / plan.length) ** 2
            is_accepted = accepts(rng, power * (new - value) + hastings)
            memory.counts[EVALUATED] += new > -math.inf
            if is_accepted:
                value, size, side, log_g = new, new_size, 1 - side, new_g
            else:
                copy_rows(work.chol, work.spare, touched, size)
                toggle(space, moves, walker, count)
        if kind == heading and not is_accepted:
            heading = BIRTH + DEATH - heading
    backward = log_density_of(log_g, target, walker, memory, work) if plan.samples_g else 0.0
    return first - value + backward - forward


@inline
def _save_start(space: Space, walker: Walker, saved: Array) -> tuple[int, float, int]:
    """Save the current terms in `saved`, and return the model's key, log prior and size."""
    size = walker.cursor.totals[SIZE]
    for at in range(size):
        saved[at] = walker.members[at]
    return walker.key[0], log_prior(space, walker.cursor), size


@routine
def _accept_or_revert(
    target: Target,
    moves: Moves,
    chain: Chain,
    work: Workspace,
    start: tuple[int, float, int],
    log_hastings: float,
    greedy: bool,
    rng: np.random.Generator,
) -> int:
    """Accept the walker's model or return to `start`, and report the Metropolis decision."""
    space, walker, current = target.space, chain.walker, chain.log_bf[0]
    if walker.key[0] == start[0]:
        return _STAYED
    new, gain = -math.inf, log_prior(space, walker.cursor) - start[1]
    if gain > -math.inf and target.gap[0] < 0:
        new = log_bf_of(target, walker, chain.memory, work)
    accepted = accepts(rng, new - current + gain + log_hastings)
    # A chain at a model that cannot be scored accepts any admissible move.
    unscored = current == -math.inf and gain > -math.inf
    if accepted or unscored or (greedy and new + gain > current):
        chain.log_bf[0] = new
    else:
        move_to(space, moves, walker, work.saved[: start[2]])
    return _ACCEPTED if accepted else _REJECTED


@loop
def advance(
    target: Target,
    surrogate: Surrogate,
    moves: Moves,
    plan: Plan,
    chain: Chain,
    work: Workspace,
    rng: np.random.Generator,
    record: Record,
) -> None:
    """Fill `record`. Stop early at a gap in the prior's table; the caller then resets the chain."""
    target, surrogate, moves = by_reference(target), by_reference(surrogate), by_reference(moves)
    chain, work = by_reference(chain), by_reference(work)
    space, known, walker, counts = target.space, target.known, chain.walker, chain.memory.counts
    for iteration in range(len(record.models)):
        for step in range(plan.runs + int(plan.direct + rng.random())):
            is_run = step < plan.runs
            may_redraw = is_run or step % _STEPS_PER_REDRAW == 0
            if may_redraw and place_of(known.keys, walker.key[0]) >= 0:
                at = search_sorted(known.cumulative, rng.random() * known.cumulative[-1])
                move_to(space, moves, walker, known.models[at])
                chain.log_bf[0] = known.log_bf[at]
            start, hastings = _save_start(space, walker, work.saved), 0.0
            within_capacity = walker.cursor.totals[COLUMNS] <= surrogate.capacity
            if not is_run:
                count, hastings = propose(space, moves, walker, draw_kind(moves, rng), rng)
                toggle(space, moves, walker, count)
            elif within_capacity and chain.log_bf[0] > -math.inf:
                hastings = _surrogate_run(target, surrogate, moves, plan, chain, work, rng)
            greedy = plan.greedy and is_run
            outcome = _accept_or_revert(target, moves, chain, work, start, hastings, greedy, rng)
            counts[RUNS_MOVED] += is_run and outcome != _STAYED
            counts[RUNS_ACCEPTED] += is_run and outcome == _ACCEPTED

        if target.gap[0] >= 0:
            return
        size = record.sizes[iteration] = walker.cursor.totals[SIZE]
        copy(record.models[iteration], walker.members, min(size, record.models.shape[1]))
        record.keys[iteration], record.log_bf[iteration] = walker.key[0], chain.log_bf[0]
        record.log_weights[iteration] = chain.log_bf[0] + log_prior(space, walker.cursor)
