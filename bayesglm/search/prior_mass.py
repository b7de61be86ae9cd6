"""What the model prior says of each term and of each size, once the constraints are applied.

A closed form is used where there is one, then a walk over a small space, and otherwise draws.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._compile import Array, kernel
from ..fitting.batch import unpack
from ..model_priors import BetaBinomial, Uniform
from ..priors import Jeffreys, LoRI
from ..problem import Problem
from ..space import COLUMNS, SIZE, Space, count_models, log_prior, log_priors, walk
from .chains import Sampling, run_chains
from .lori import LoRISampler
from .moves import Moves, Walker, accepts, learn_moves, propose, toggle, walker_at
from .schedule import Schedule
from .tally import normalised, term_means

_MAX_WALK = 2e8  # Models times terms.


class PriorMass(NamedTuple):
    inclusion: Array
    sizes: Array
    exact: bool  # Of the inclusion probabilities.


def prior_mass(problem: Problem, schedule: Schedule) -> PriorMass:
    space, count = problem.space, len(problem.free)
    if count == 0:
        return PriorMass(np.zeros(0), np.ones(1), True)
    if isinstance(problem.prior, LoRI):
        return _of_lori(problem, problem.prior, schedule)
    by_rank = space.max_columns == space.max_rank
    least = int(isinstance(problem.prior, Jeffreys))
    widths = np.diff(space.starts)
    limited = space.max_terms < count or space.max_rank < widths.sum()
    alike = np.ptp(space.log_in) == 0 and (not limited or np.ptp(widths) == 0)
    if alike and by_rank and not len(space.parents):
        sizes = np.arange(count + 1)
        allowed = (sizes >= least) & (sizes <= space.max_terms)
        allowed &= (sizes * widths[0] <= space.max_columns) | (not limited)
        log_mass = -special.gammaln(sizes + 1) - special.gammaln(count - sizes + 1)
        log_mass += space.urn[0] + space.urn[1, ::-1] + sizes * (space.log_in - space.log_out)[0]
        _, mass = normalised(np.where(allowed, log_mass, -np.inf))
        return PriorMass(np.full(count, mass @ sizes / count), mass, True)
    models, finished = count_models(space, _MAX_WALK / count)
    if finished and models * count <= _MAX_WALK:
        return PriorMass(*_by_walking(space, least), True)
    inclusion, sizes = _by_drawing(problem, least)
    plain = not (limited or least or isinstance(problem.model_prior, Uniform))
    if plain and (space.need == np.diff(space.parent_start)).all():
        return PriorMass(_under_strong_heredity(space), sizes, True)
    return PriorMass(_pooled(space, inclusion), sizes, False)


def _by_walking(space: Space, least: int) -> tuple[Array, Array]:
    count, log_total = len(space.need), -1e300
    inclusion, sizes = np.zeros(count), np.zeros(count + 1)
    for models in walk(space, 2**16):
        allowed = models.any(axis=1) | (not least)
        own, weights = normalised(np.where(allowed, log_priors(space, models), -np.inf))
        log_total, means = np.logaddexp(log_total, own), term_means(models, weights, count)
        inclusion += np.exp(own - log_total) * (means["inclusion"] - inclusion)
        sizes += np.exp(own - log_total) * (means["sizes"] - sizes)
    return inclusion, sizes


def _under_strong_heredity(space: Space) -> Array:
    """Multiply up the chance that a term and all its ancestors enter."""
    lines: list[set[int]] = []
    inclusion = np.empty(len(space.need))
    for term in range(len(space.need)):
        parents = space.parents[space.parent_start[term] : space.parent_start[term + 1]]
        lines.append({term}.union(*(lines[parent] for parent in parents)))
        line = list(lines[-1])
        entered = np.bincount(space.level[line])
        inclusion[term] = space.log_in[line].sum() + (space.urn[0] - space.urn[2])[entered].sum()
    return np.exp(inclusion)


def _by_drawing(problem: Problem, least: int) -> tuple[Array, Array]:
    """Draw from the prior directly, or by Metropolis where the limits reject nearly all draws."""
    space, prior, rng = problem.space, problem.model_prior, np.random.default_rng(0)
    count, widths = len(space.need), np.diff(space.starts)
    draws = int(np.clip(2e7 / count, 1000, 100_000))
    if not (isinstance(prior, Uniform) and len(space.parents)):
        shared = None
        if isinstance(prior, BetaBinomial):
            shared = rng.beta(prior.a, prior.b, size=(space.level.max() + 1, draws))
        included = np.empty((count, draws), bool)
        for term in range(count):
            parents = space.parents[space.parent_start[term] : space.parent_start[term + 1]]
            own = special.expit(space.log_in[term] - space.log_out[term])
            included[term] = rng.random(draws) < (
                own if shared is None else shared[space.level[term]]
            )
            included[term] &= included[parents].sum(axis=0) >= space.need[term]
        sizes, columns = included.sum(axis=0), np.einsum("j,ji->i", widths, included)
        allowed = (sizes >= least) & (sizes <= space.max_terms) & (columns <= space.max_columns)
        if allowed.mean() > 0.05:
            mass = np.bincount(sizes[allowed], minlength=count + 1) / allowed.sum()
            return included[:, allowed].mean(axis=1), mass
    space = space._replace(column_bound=space.max_columns)
    moves = learn_moves(space, np.zeros((widths.sum(), 1)))
    walker = walker_at(space, moves, np.zeros(0), 0)
    inclusion, sizes = np.zeros(count), np.zeros(count + 1)
    for _ in range(20):
        _wander(space, moves, walker, least, rng, 300_000, inclusion, sizes)
    return inclusion / sizes.sum(), sizes / sizes.sum()


@kernel
def _wander(
    space: Space,
    moves: Moves,
    walker: Walker,
    least: int,
    rng: np.random.Generator,
    steps: int,
    inclusion: Array,
    sizes: Array,
) -> None:
    value, totals = log_prior(space, walker.cursor), walker.cursor.totals
    for step in range(steps):
        count, hastings = propose(space, moves, walker, rng)
        toggle(space, moves, walker, count)
        new = log_prior(space, walker.cursor)
        if accepts(rng, new - value + hastings):
            value = new
        else:
            toggle(space, moves, walker, count)
        if step % 16 == 0 and totals[COLUMNS] >= least:
            sizes[totals[SIZE]] += 1
            for at in range(totals[SIZE]):
                inclusion[walker.members[at]] += 1


def _pooled(space: Space, inclusion: Array) -> Array:
    """Average the estimates of terms that the prior cannot tell apart, by colour refinement."""
    traits = zip(np.diff(space.starts), space.log_in, space.need, strict=True)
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


def _of_lori(problem: Problem, prior: LoRI, schedule: Schedule) -> PriorMass:
    space, count = problem.space, len(problem.free)
    sampling = Sampling(0.005, int(np.clip(4e6 / count, 1024, 2**17)), 0)
    run = run_chains(LoRISampler(problem, blind=True), sampling, schedule)
    sizes = unpack(run.draws["models"], count).sum(axis=1)
    mass = np.bincount(sizes, minlength=count + 1) / len(sizes)
    if len(space.parents) or space.max_terms < count:
        return PriorMass(_pooled(space, run.inclusion), mass, False)
    return PriorMass(np.full(count, 1 / (1 + count**prior.sparsity)), mass, True)
