"""Prior probabilities of each term and each model size, under heredity and the size limits.

They come from a closed form if there is one, enumeration if models are few, or else simulation.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._compile import Array, compile_from_now, expect, kernel
from ..numerics.bits import unpack
from ..problem import Problem
from ..space.count import count_models
from ..space.model_prior import model_prior_traits
from ..space.rules import COLUMNS, SIZE, Space, exclusive_lists, log_prior, log_priors, parents_of
from ..space.walk import INTERPRETED_SECONDS, walk
from .independent import PRIOR_SAMPLERS
from .mcmc.proposals.adaptation import plain_moves
from .mcmc.proposals.moves import Moves, Walker, accepts, draw_kind, propose, toggle, walker_at
from .schedule import Schedule
from .tally import normalised, term_means

_MAX_WALK = 2e8  # Models times terms: about a second.
_WALK_CELLS = 2**22  # Likewise, in one batch.
_CALLS, _STEPS = 20, 300_000  # Metropolis steps on the prior, in calls that are short for Ctrl-C.


class PriorMass(NamedTuple):
    inclusion: Array
    sizes: Callable[[], Array]  # Lazy, as only a plot needs these and they may need simulation.
    exact: bool  # Whether `inclusion` is free of Monte Carlo error.


def prior_mass(problem: Problem, schedule: Schedule) -> PriorMass:
    space, count = problem.space, len(problem.terms.free)
    if count == 0:
        return PriorMass(np.zeros(0), lambda: np.ones(1), True)
    if (model_prior := problem.choices.model_prior_in_use) is None:
        return _of_built_in_model_prior(problem, schedule)
    prior = model_prior_traits(model_prior)
    by_rank = space.max_columns == space.max_rank
    least = int(not problem.traits.allows_base)
    widths = np.diff(space.starts)
    limited = space.max_terms < count or space.max_rank < widths.sum() or len(space.lists) > 0
    by_width = space.max_rank < widths.sum() and np.ptp(widths) > 0
    alike = np.ptp(space.log_in) == 0 and not by_width
    if alike and by_rank and not (len(space.parents) or len(space.lists)):
        sizes = np.arange(count + 1)
        allowed = (sizes >= least) & (sizes <= space.max_terms)
        allowed &= (sizes * widths[0] <= space.max_columns) | (space.max_rank >= widths.sum())
        log_mass = _log_sizes(space, count) + sizes * (space.log_in - space.log_out)[0]
        _, mass = normalised(np.where(allowed, log_mass, -np.inf))
        return PriorMass(np.full(count, mass @ sizes / count), lambda: mass, True)
    models, finished = count_models(space, _MAX_WALK / count)
    if finished and models * count <= _MAX_WALK:
        expect(models * INTERPRETED_SECONDS)
        inclusion, mass = _by_enumeration(space, problem.regression.columns, least)
        return PriorMass(inclusion, lambda: mass, True)
    # Whether terms can be drawn one at a time. Under heredity, a uniform prior does not allow it.
    sequential = bool(space.size_prior.any()) or prior.is_bernoulli
    draw = partial(_by_simulation, space, sequential or not len(space.parents), least)
    plain = sequential and prior.ignores_other_terms and not (limited or least)
    if plain and (space.parents_needed == np.diff(space.parent_start)).all():
        return PriorMass(_under_strong_heredity(space), lambda: draw()[1], True)
    inclusion, mass = draw()
    return PriorMass(_pooled(space, inclusion), lambda: mass, False)


def _by_enumeration(space: Space, columns: Array, least: int) -> tuple[Array, Array]:
    count, log_total = len(space.parents_needed), -1e300
    inclusion, sizes = np.zeros(count), np.zeros(count + 1)
    for models in walk(space, columns, 1 + _WALK_CELLS // (count + 64)):
        allowed = models.any(axis=1) | (not least)
        log_batch, weights = normalised(np.where(allowed, log_priors(space, models), -np.inf))
        log_total, means = np.logaddexp(log_total, log_batch), term_means(models, weights, count)
        inclusion += np.exp(log_batch - log_total) * (means["inclusion"] - inclusion)
        sizes += np.exp(log_batch - log_total) * (means["sizes"] - sizes)
    return inclusion, sizes


def _under_strong_heredity(space: Space) -> Array:
    """Return the probability that each term and all its ancestors are included."""
    lineages: list[set[int]] = []
    inclusion = np.empty(len(space.parents_needed))
    for term in range(len(space.parents_needed)):
        parents = parents_of(space, term)
        lineages.append({term}.union(*(lineages[parent] for parent in parents)))
        lineage = list(lineages[-1])
        entered = np.bincount(space.depth[lineage])
        inclusion[term] = (
            space.log_in[lineage].sum() + (space.size_prior[0] - space.size_prior[2])[entered].sum()
        )
    return np.exp(inclusion)


def _draw_sizes(space: Space, eligible: Array, rng: np.random.Generator) -> Array:
    """Draw how many terms enter at one depth of the hierarchy, given how many are eligible."""
    sizes = np.zeros_like(eligible)
    for count in np.unique(eligible).tolist():
        _, probs = normalised(_log_sizes(space, count))
        sizes[eligible == count] = rng.choice(count + 1, (eligible == count).sum(), p=probs)
    return sizes


def _log_sizes(space: Space, count: int) -> Array:
    """Return the log prior of each size out of `count` eligible terms, up to a constant."""
    factorials = special.gammaln(np.arange(count + 1) + 1)
    return (
        space.size_prior[0, : count + 1]
        + space.size_prior[1, count::-1]
        - factorials
        - factorials[::-1]
    )


def _draw_in_turn(space: Space, draws: int, rng: np.random.Generator) -> Array:
    """Draw models, as (terms, draws), with no limit on their size."""
    included, by_urn = np.empty((len(space.parents_needed), draws), bool), space.size_prior.any()
    for depth in range(space.depth.max() + 1):
        terms = np.flatnonzero(space.depth == depth).tolist()
        for term in terms:  # For now, whether it is eligible.
            included[term] = (
                included[parents_of(space, term)].sum(axis=0) >= space.parents_needed[term]
            )
        left = included[terms].sum(axis=0)
        wanted = _draw_sizes(space, left, rng)
        for term in terms:
            fixed = special.expit(space.log_in[term] - space.log_out[term])
            prob, left = wanted / left.clip(1) if by_urn else fixed, left - included[term]
            included[term] &= rng.random(draws) < prob
            wanted -= included[term]
    return included


def _by_simulation(space: Space, sequential: bool, least: int) -> tuple[Array, Array]:
    """Draw from the prior directly, or by Metropolis where the limits reject nearly all draws."""
    count, widths, rng = len(space.parents_needed), np.diff(space.starts), np.random.default_rng(0)
    draws = int(np.clip(2e7 / count, 1000, 100_000))
    if sequential:
        included = _draw_in_turn(space, draws, rng)
        sizes, columns = included.sum(axis=0), np.einsum("j,ji->i", widths, included)
        allowed = (sizes >= least) & (sizes <= space.max_terms) & (columns <= space.max_columns)
        for terms, taken in zip(exclusive_lists(space), space.taken, strict=True):
            allowed &= included[terms].sum(axis=0) + taken <= 1
        if allowed.mean() > 0.05:
            mass = np.bincount(sizes[allowed], minlength=count + 1) / allowed.sum()
            return included[:, allowed].mean(axis=1), mass
    compile_from_now()
    space = space._replace(column_bound=space.max_columns)
    moves = plain_moves(space)
    walker = walker_at(space, moves, np.zeros(0, np.int64), 0)
    inclusion, sizes = visits = np.zeros((2, count + 1))
    for _ in range(_CALLS):
        _sample_prior(space, moves, walker, least, rng, visits)
    return inclusion[:count] / sizes.sum(), sizes / sizes.sum()


@kernel
def _sample_prior(
    space: Space, moves: Moves, walker: Walker, least: int, rng: np.random.Generator, visits: Array
) -> None:
    """Add to `visits` (2, terms + 1), which counts the draws with each term, and of each size."""
    value, totals = log_prior(space, walker.cursor), walker.cursor.totals
    for step in range(_STEPS):
        count, hastings = propose(space, moves, walker, draw_kind(moves, rng), rng)
        toggle(space, moves, walker, count)
        new = log_prior(space, walker.cursor)
        if accepts(rng, new - value + hastings):
            value = new
        else:
            toggle(space, moves, walker, count)
        if step % 16 == 0 and totals[COLUMNS] >= least:
            visits[1, totals[SIZE]] += 1
            for at in range(totals[SIZE]):
                visits[0, walker.members[at]] += 1


def _pooled(space: Space, inclusion: Array) -> Array:
    """Average the estimates of terms that the prior cannot tell apart, by colour refinement."""
    lists = (each.tobytes() for each in np.split(space.lists, space.list_start[1:-1]))
    traits = zip(np.diff(space.starts), space.log_in, space.parents_needed, lists, strict=True)
    colours = pd.factorize(pd.Series(list(traits)))[0]
    links = [np.split(space.parents, space.parent_start[1:-1])]
    links.append(np.split(space.children, space.child_start[1:-1]))
    while len(space.parents):
        seen = [
            (colours[j], *(np.sort(colours[side[j]]).tobytes() for side in links))
            for j in range(len(colours))
        ]
        colours, before = pd.factorize(pd.Series(seen))[0], colours
        if colours.max() == before.max():
            break
    return (np.bincount(colours, inclusion) / np.bincount(colours))[colours]


def _of_built_in_model_prior(problem: Problem, schedule: Schedule) -> PriorMass:
    space, count = problem.space, len(problem.terms.free)
    run, unconstrained = PRIOR_SAMPLERS[str(problem.traits.sampler)](problem, schedule)
    sizes = unpack(run.draws["models"], count).sum(axis=1)
    mass = np.bincount(sizes, minlength=count + 1) / len(sizes)
    if len(space.parents) or len(space.lists) or space.max_terms < count:
        return PriorMass(_pooled(space, run.inclusion), lambda: mass, False)
    return PriorMass(np.full(count, unconstrained), lambda: mass, True)
