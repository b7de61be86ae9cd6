"""Set up the chains of the spike and slab, and estimate model probabilities from them."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from ..._compile import Array, compile_from_now
from ...fitting.batch import count_columns
from ...fitting.regression import standardise
from ...fitting.squares import reduce
from ...numerics.bits import distinct, pack, unpack
from ...numerics.lists import from_bits
from ...numerics.normal import log_masses
from ...numerics.ridge import new_cholesky, products_of
from ...posterior import Posterior
from ...priors import SpikeSlab
from ...problem import Problem
from ...space.rules import unconstrained
from ..mcmc.chains import Draws, Run, Sampling, run_chains
from ..mcmc.errors import GROUPS
from ..mcmc.proposals.adaptation import (
    CorrelatedTerms,
    co_moving,
    dispersed,
    with_inclusion,
    with_sets,
)
from ..mcmc.proposals.moves import Walker, walker_at
from ..schedule import Schedule
from .draws import posterior_of_draws
from .spike_slab_kernels import Record, Slab, advance_chain

_MAX_SWEEP_CELLS = 2**21  # Gibbs steps used to estimate model probabilities, which needs a sort.
_MAX_COLUMNS = 4000  # In one model. Its Cholesky factors then take 256 MB.


class _State(NamedTuple):
    walker: Walker
    beta: Array
    variance: Array
    rng: np.random.Generator


class SlabSampler:
    """If `fixed` is given, the chains stay at that model and sample only its coefficients."""

    def __init__(self, problem: Problem, schedule: Schedule, fixed: Array | None = None) -> None:
        compile_from_now()
        design, self.space = problem.design, problem.space
        prior = cast(SpikeSlab, problem.choices.prior)
        self.n_terms, self.fixed = len(problem.terms.free), fixed
        if fixed is not None:
            self.space = unconstrained(self.space)
            most = int(count_columns(fixed, self.space.starts)[0])
        else:  # Allow one term past the limit, so that reaching it is an error and not a bias.
            widest = int(np.diff(self.space.starts).max(initial=1))
            most = min(self.space.column_bound, _MAX_COLUMNS + widest)
            self.space = self.space._replace(column_bound=most)
        self.capacity = len(design.columns_of(problem.terms.always)) + most + 1
        terms, weights = [*problem.terms.free, *problem.terms.always], design.response.weights
        self.position, y = design.columns_of(terms), design.response.y - design.offset
        X, centre, length = standardise(design, self.position, weights)
        self.lead = lead = int(design.intercept)
        self.n_columns = len(design.names)
        self.length, widths = length[lead:], np.diff(design.starts)[terms]
        self.products = products_of(reduce(X, y, weights, lead, design.intercept).columns)
        self.user_slab = np.repeat(problem.term_values[:, terms], widths, axis=1)
        sd, mean, lower, upper = np.ascontiguousarray(self.user_slab * self.length)
        numbers = np.where(np.arange(len(terms)) < self.n_terms, np.arange(len(terms)), -1)
        self.slab = Slab(
            sd,
            mean,
            lower,
            upper,
            np.isfinite(lower) | np.isfinite(upper),
            log_masses((lower - mean) / sd, (upper - mean) / sd),
            np.repeat(numbers, widths),
            np.append(centre[lead:] / self.length, lead * np.average(y, weights=weights)),
            float(weights.sum()),
            lead * float(prior.intercept_sd) ** 2,  # Without an intercept, it is held at 0.
            float(prior.nu * prior.sigma0**2),
            prior.nu + design.response.nobs,
            int(np.clip(self.n_terms, 6, 200)) if self.n_terms and fixed is None else 0,
        )
        with schedule.local() as threads:
            correlated = CorrelatedTerms(self.space, self.products, threads)
        columns, response = self.products.columns[:-1], self.products.columns[-1]
        self.joint_sets = correlated.hidden_sets(columns, response, design.response.nobs)
        self.moves = with_sets(self.space, correlated.moves, self.joint_sets)
        self.seconds = 1e-9 * (len(sd) + 2) * (1500 + 5 * min(len(sd), 50) ** 2)
        self.least_draws = int(np.clip(2 ** round(math.log2(0.05 / self.seconds)), 256, 8192))

    def start(self, chain: int, rng: np.random.Generator) -> _State:
        slab, y = self.slab, self.products.columns[-1]
        terms = dispersed(self.space, chain, rng, self.joint_sets)
        if self.fixed is not None:
            terms = np.flatnonzero(unpack(self.fixed, self.n_terms)[0])
        most = _MAX_COLUMNS if self.fixed is None else len(slab.sd)
        walker = walker_at(self.space, self.moves, terms, most)
        active = np.append(unpack(walker.cursor.model[None], self.n_terms)[0], True)[slab.term]
        beta = np.where(active, np.clip(0, slab.lower, slab.upper), 0.0)
        variance = (slab.prior_ss + y @ y) / slab.dof * 0.5 ** (chain % 4)
        return _State(walker, beta, np.array([variance]), rng)

    def advance(self, state: _State, iterations: int) -> tuple[_State, Draws]:
        before, models = np.empty((2, iterations, len(state.walker.cursor.model)), np.uint8)
        probs = np.empty((iterations, self.n_terms))
        coefficients, variances = np.empty((iterations, len(state.beta) + 1)), np.empty(iterations)
        record = Record(before, models, probs, coefficients, variances)
        chols = new_cholesky(self.capacity), new_cholesky(self.capacity)
        advance_chain(self.slab, self.products, self.space, self.moves, *state, chols, record)
        columns = count_columns(models, self.space.starts).max(initial=0)
        if columns > _MAX_COLUMNS and self.space.column_bound < self.space.starts[-1]:
            raise ValueError(
                f"Under SpikeSlab a sampled model has grown past the limit of {_MAX_COLUMNS:,} "
                "columns. Use a sparser model_prior, or max_terms."
            )
        return state, {"inclusion": probs, **record._asdict()}

    def learn(self, states: list[_State], draws: Draws, stages_left: int) -> list[_State]:
        if self.slab.moves:
            sets = [*self.joint_sets, *co_moving(from_bits(draws["models"]), self.n_terms)]
            moves = with_inclusion(self.space, self.moves, draws["probs"].mean(axis=0))
            self.moves = with_sets(self.space, moves, sets)
        return states

    def on_user_scale(self, draws: Array) -> Array:
        slopes = draws[:, 1:] / self.length
        # Undoing the scaling could round a draw to just outside its bound.
        slopes = np.where(slopes == 0, 0.0, np.clip(slopes, *self.user_slab[2:]))
        coefficients = np.zeros((len(draws), self.n_columns))
        coefficients[:, : self.lead] = draws[:, : self.lead]
        coefficients[:, self.lead + self.position] = slopes
        return coefficients


def _conditional_estimates(run: Run, hashes: Array, keep: int) -> tuple[Array, Array]:
    """Estimate model probabilities as Geweke does.

    Each Gibbs step chose between two models, and both are credited with their conditional
    probabilities. That reaches models too improbable to be visited.
    """
    n_terms = len(hashes)
    rows = np.random.default_rng(0).permutation(len(run.draws["models"]))
    rows = rows[: max(_MAX_SWEEP_CELLS // n_terms, 256)]
    old, new = (unpack(run.draws[name][rows], n_terms) for name in ("before", "models"))
    probs = run.draws["probs"][rows]
    changes = np.bitwise_xor.accumulate((old ^ new) * hashes, axis=1)
    without = np.bitwise_xor.reduce(old * hashes, axis=1, keepdims=True) ^ changes ^ (new * hashes)
    keys = np.stack([without, without ^ hashes])
    _, first, which = distinct(keys.reshape(-1, 1).view(np.uint8))
    mass = np.bincount(which, np.stack([1 - probs, probs]).ravel()) / probs.size
    order = np.argsort(-mass, kind="stable")[: min(keep, np.count_nonzero(mass))]
    has_term, row, step = np.unravel_index(first[order], keys.shape)
    included = np.where(np.arange(n_terms) < step[:, None], new[row], old[row])
    included[np.arange(len(order)), step] = has_term
    return pack(included), mass[order]


def sample_spike_slab(
    problem: Problem, sampling: Sampling, keep: int, schedule: Schedule, fixed: Array | None = None
) -> Posterior:
    sampler = SlabSampler(problem, schedule, fixed)
    run = run_chains([copy.copy(sampler) for _ in range(GROUPS)], sampling, schedule)
    top = run.draws["models"][:1], np.ones(1)
    if sampler.slab.moves:
        top = _conditional_estimates(run, sampler.moves.hashes, keep)
    coefficients = sampler.on_user_scale(run.draws["coefficients"])
    posterior = posterior_of_draws(run, coefficients, top, sampler.n_terms + sampler.slab.moves + 1)
    return replace(posterior, top_is_all=len(top[1]) == 2**sampler.n_terms)
