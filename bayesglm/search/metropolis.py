"""One chain over models under a g-type prior. Each iteration has three exact steps.

1. If the model is in the catalogue of known models, it is redrawn from the catalogue by
   weight. That is a Gibbs step, costs no fit, and joins all the modes that any chain has found.
2. Many cheap Metropolis steps run on a screen: least squares by an updated Cholesky factor, on
   a quadratic approximation if the family is not Gaussian. One real fit then accepts or rejects
   the whole run (Liu's surrogate transition), so the screen affects speed but never the answer.
3. A few Metropolis steps use real fits, and reach what the screen underrates.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._compile import Array, inline, kernel, routine
from ..fitting.batch import list_columns
from ..fitting.ridge import Factor, Products, append, new_factor
from ..fitting.statistics import FAILED, N_STATISTICS, RANK, STATUS, signal_and_loglik
from ..fitting.vector import copy, dot
from ..priors._base import LOG_FACTOR
from ..priors._table import Pieces, curve, locate
from ..scoring import Origin, log_bayes_factor
from ..space import COLUMNS, SIZE, Space, log_prior
from .moves import Moves, Walker, accepts, adopt, follow, move_to, propose, toggle

EVALUATED, FAILURES, RUNS_MOVED, RUNS_ACCEPTED = range(4)


class Screen(NamedTuple):
    products: Products
    ridge: Array  # Tiny: it keeps the screen a smooth function of the model under aliasing.
    target: Array
    tss: float
    m: float
    capacity: int


class Catalogue(NamedTuple):
    keys: Array  # Sorted.
    models: Array
    log_bf: Array
    cumulative: Array


class Plan(NamedTuple):
    runs: int
    length: int
    direct: float  # The mean number of steps with real fits.
    greedy: bool  # In warm-up, keep a run that improves the model, however the screen erred.
    cooling: float = 0.0  # Above 0, runs anneal towards a best model and no longer sample.


class Memory(NamedTuple):
    """A chain's own record of fits, indexed by the low bits of the key, and its counters."""

    keys: Array
    log_bf: Array
    counts: Array


@inline
def _screened(
    screen: Screen, pieces: Pieces, max_rank: int, theta: Array, size: int, gap: Array
) -> float:
    explained = dot(theta, theta, size)
    rss = max(screen.tss - explained, 1e-13 * screen.tss)
    signal, loglik = signal_and_loglik(explained, rss, screen.m)
    panel, place = locate(pieces, min(size, max_rank), signal, gap)
    return loglik + curve(pieces, panel, LOG_FACTOR, place)


@routine
def _screened_run(
    screen: Screen,
    pieces: Pieces,
    space: Space,
    moves: Moves,
    walker: Walker,
    plan: Plan,
    factor: Factor,
    spare: Factor,
    rng: np.random.Generator,
    counts: Array,
    gap: Array,
) -> float:
    """Walk on the screen. Return how much higher it rates the end than the start, prior aside."""
    cursor, products, size = walker.cursor, screen.products, 0
    for at in range(cursor.totals[SIZE]):
        term = walker.members[at]
        for column in range(space.starts[term], space.starts[term + 1]):
            append(factor, size, products, column, screen.ridge[column], screen.target[column])
            size += 1
    first = value = _screened(screen, pieces, space.max_rank, factor.theta, size, gap)
    prior = log_prior(space, cursor)
    for step in range(plan.length):
        count, hastings = propose(space, moves, walker, rng)
        toggle(space, moves, walker, count)
        new_prior = log_prior(space, cursor)
        if count and new_prior > -math.inf and cursor.totals[COLUMNS] <= screen.capacity:
            new_size, moved = follow(
                space, walker, count, products, screen.ridge, screen.target, factor, spare, size
            )
            theta = spare.theta if moved else factor.theta
            new = _screened(screen, pieces, space.max_rank, theta, new_size, gap)
            counts[EVALUATED] += 1
            power = 1.0 + plan.cooling * (step / plan.length) ** 2
            if accepts(rng, power * (new - value + new_prior - prior) + hastings):
                if moved:
                    adopt(factor, spare, new_size)
                value, prior, size = new, new_prior, new_size
                continue
        toggle(space, moves, walker, count)
    return value - first


@inline
def _search_sorted(values: Array, wanted: Any) -> int:
    low, high = 0, len(values) - 1
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if values[middle] < wanted else (low, middle)
    return low


@inline
def _catalogued(catalogue: Catalogue, key: int) -> int:
    at = _search_sorted(catalogue.keys, key)
    return at if len(catalogue.keys) and catalogue.keys[at] == key else -1


@kernel
def advance(
    fit_one: Any,
    data: Any,
    origin: Origin,
    pieces: Pieces,
    screen: Screen,
    space: Space,
    moves: Moves,
    catalogue: Catalogue,
    plan: Plan,
    walker: Walker,
    memory: Memory,
    current: Array,
    rng: np.random.Generator,
    models: Array,
    log_bfs: Array,
    gap: Array,
) -> None:
    """Record a model and its log Bayes factor for each iteration. `current` holds the latter."""
    factor, spare = new_factor(screen.capacity), new_factor(screen.capacity)
    cursor, counts, saved = walker.cursor, memory.counts, np.empty(models.shape[1], np.uint8)
    columns, stats = np.empty(space.starts[-1], np.int64), np.empty(N_STATISTICS)
    no_square, nothing = np.empty((0, 0)), np.empty(0)
    for iteration in range(len(models)):
        if _catalogued(catalogue, walker.key[0]) >= 0:
            at = _search_sorted(catalogue.cumulative, rng.random() * catalogue.cumulative[-1])
            move_to(space, moves, walker, catalogue.models[at])
            current[0] = catalogue.log_bf[at]
        for step in range(plan.runs + int(plan.direct + rng.random())):
            copy(saved, cursor.model, len(saved))
            key, prior = walker.key[0], log_prior(space, cursor)
            screening = step < plan.runs
            if screening:
                if cursor.totals[COLUMNS] > screen.capacity or current[0] == -math.inf:
                    continue
                correction = -_screened_run(
                    screen,
                    pieces,
                    space,
                    moves,
                    walker,
                    plan,
                    factor,
                    spare,
                    rng,
                    counts,
                    gap,
                )
            else:
                count, correction = propose(space, moves, walker, rng)
                toggle(space, moves, walker, count)
            new_key, gain = walker.key[0], log_prior(space, cursor) - prior
            if new_key == key:
                continue
            new, slot = -math.inf, new_key & (len(memory.keys) - 1)
            if gain > -math.inf:
                counts[EVALUATED] += 1
                at = _catalogued(catalogue, new_key)
                if at >= 0:
                    new = catalogue.log_bf[at]
                elif memory.keys[slot] == new_key:
                    new = memory.log_bf[slot]
                else:
                    own = columns[: list_columns(cursor.model, space.starts, columns)]
                    stats[STATUS], stats[RANK] = FAILED, 0
                    fit_one(data, own, stats, no_square, nothing, nothing)
                    counts[FAILURES] += stats[STATUS] == FAILED
                    if stats[RANK] <= space.max_rank:
                        new = log_bayes_factor(origin, pieces, stats, gap)
                    memory.keys[slot], memory.log_bf[slot] = new_key, new
            if gap[0] >= 0:
                return
            ratio = new - current[0] + correction + (0.0 if screening else gain)
            accepted = accepts(rng, ratio)
            if screening:
                counts[RUNS_MOVED] += 1
                counts[RUNS_ACCEPTED] += accepted
            # A start that cannot be scored wanders until it finds a model that can.
            lost = current[0] == -math.inf and gain > -math.inf
            if accepted or lost or (plan.greedy and new + gain > current[0]):
                current[0] = new
            else:
                move_to(space, moves, walker, saved)
        copy(models[iteration], cursor.model, len(saved))
        log_bfs[iteration] = current[0]
