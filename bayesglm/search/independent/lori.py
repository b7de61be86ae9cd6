"""Set up LoRI's chains, and bring their draws back to the user's scale."""

from __future__ import annotations

import math
from typing import NamedTuple, cast

import numpy as np

from ..._compile import Array, compile_from_now
from ...numerics.bits import distinct, unpack
from ...numerics.ridge import products_of
from ...posterior import Posterior
from ...priors import LoRI
from ...problem import Problem
from ...space.rules import Cursor, columns_of, unconstrained, with_ancestors
from ..mcmc.chains import Draws, Run, Sampling, run_chains
from ..mcmc.errors import GROUPS
from ..mcmc.proposals.adaptation import CorrelatedTerms, dispersed
from ..mcmc.proposals.moves import walker_at
from ..schedule import Schedule
from ..tally import highest_first
from . import lori_kernels
from .draws import posterior_of_draws
from .lori_kernels import Model, Record
from .lori_partition import N_FIXED_MOVES, Partition

_SWEEPS = 3  # For each joint draw of the coefficients, whose factorisation costs about as much.
_LEAST_TRADES, _MOST_TRADES = 2, 12  # Each needs a new Cholesky factor.
_LEAST_RSS = 1e-3  # Floor on a start's RSS / TSS, as an exact fit would give an infinite kappa.
_PARTNERS = 4  # The number of correlated terms with which each term may trade places.


class _State(NamedTuple):
    partition: Partition
    trial: Partition
    cursor: Cursor
    rng: np.random.Generator


class LoRISampler:
    """If `fixed` is given, the chains stay at that model. `no_data` ignores the data."""

    def __init__(
        self,
        problem: Problem,
        schedule: Schedule,
        fixed: Array | None = None,
        no_data: bool = False,
    ) -> None:
        compile_from_now()
        prior, self.space, self.fixed = cast(LoRI, problem.choices.prior), problem.space, fixed
        self.n_terms, self.layout = len(problem.terms.free), problem.regression.layout
        if fixed is not None:
            self.space = unconstrained(self.space)
        squares = problem.regression.fitter.squares
        self.base, self.cross = squares.base, squares.cross
        self.norm = float(np.linalg.norm(squares.columns[-1]))
        columns, y = squares.columns[:-1].copy(), squares.columns[-1] / self.norm
        # The prior is the same in any rotation of a term, so take the one that is orthogonal.
        self.rotations = []
        for first, end in zip(self.space.starts[:-1], self.space.starts[1:], strict=True):
            if end - first > 1:
                rotation = np.linalg.eigh(columns[first:end] @ columns[first:end].T)[1]
                columns[first:end] = rotation.T @ columns[first:end]
                self.rotations.append((slice(first, end), rotation))
        if no_data:
            columns, y = np.zeros((len(columns), 1)), np.ones(1)
        products = products_of(columns)
        with schedule.local() as threads:
            correlated = CorrelatedTerms(self.space, products, threads)
        self.moves = correlated.moves
        self.joint_sets = correlated.hidden_sets(columns, y, squares.m)
        width, size = len(columns), min(columns.shape)
        self.model = Model(
            products,
            y,
            columns @ y,
            squares.m,
            squares.floor / self.norm**2,
            float(self.n_terms**prior.sparsity),
            float(prior.concentration[0]),
            float(prior.concentration[1]),
            correlated.pairs(_PARTNERS),
            fixed is None,
            _SWEEPS,
            int(np.clip(self.n_terms, _LEAST_TRADES, _MOST_TRADES)),
        )
        self.seconds = 1e-9 * (3000 + 800 * width + (width + size) * size**2 / 4)
        self.least_draws = int(np.clip(2 ** round(math.log2(0.05 / self.seconds)), 256, 4096))

    def start(self, chain: int, rng: np.random.Generator) -> _State:
        terms = dispersed(self.space, chain, rng, self.joint_sets)
        if self.joint_sets and chain == 1:  # Alone, as terms that start together share a kappa.
            terms = np.array(with_ancestors(self.space, self.joint_sets[0]))
        if self.fixed is not None:
            terms = np.flatnonzero(unpack(self.fixed, self.n_terms)[0])
        cursor = walker_at(self.space, self.moves, terms, int(self.space.starts[-1])).cursor
        included = unpack(cursor.model[None], self.n_terms)[0]
        kinds, label = np.unique(included, return_inverse=True)
        capacity = self.n_terms + 8
        size = 10.0 ** rng.uniform(-1, 2)
        if self.joint_sets and chain == 1 and self.fixed is None:
            size = max(size, self._kappa_for(self.joint_sets[0]))
        kappa = np.pad(kinds * size, (0, capacity - len(kinds)))
        members, scalars = np.bincount(label, minlength=capacity), np.array([0.5, 1.0, len(kinds)])
        partition = Partition(label.astype(np.int64), members, kappa, np.ones(capacity), scalars)
        return _State(partition, Partition(*map(np.copy, partition)), cursor, rng)

    def _kappa_for(self, terms: tuple[int, ...]) -> float:
        """Return a starting kappa large enough for the huge coefficients of collinear columns."""
        columns, y = self.model.products.columns[columns_of(self.space, terms)], self.model.y
        beta = np.linalg.lstsq(columns.T, y, rcond=None)[0]
        rss = max(np.sum((y - beta @ columns) ** 2), _LEAST_RSS)
        return float(np.mean(beta**2) * self.model.m / rss)

    def advance(self, state: _State, iterations: int) -> tuple[_State, Draws]:
        record = Record(
            np.empty((iterations, len(state.cursor.model)), np.uint8),
            np.empty((iterations, self.n_terms)),
            np.empty((iterations, self.n_terms), np.int32),
            np.empty((iterations, len(self.model.target))),
            np.empty(iterations),
        )
        lori_kernels.advance(self.model, self.space, *state, record)
        draws = record._asdict()
        draws["variances"] *= self.norm**2
        return state, draws

    def learn(self, states: list[_State], draws: Draws, stages_left: int) -> list[_State]:
        """Nothing adapts, so one sampler serves both groups of chains."""
        return states

    def on_user_scale(self, draws: Draws, n_columns: int, rng: np.random.Generator) -> Array:
        """Undo the rotations and the scaling, and draw the base coefficients given the rest."""
        free, layout = draws["coefficients"] * self.norm, self.layout
        for span, rotation in self.rotations:
            free[:, span] = free[:, span] @ rotation.T
        noise = np.sqrt(draws["variances"])[:, None] * rng.normal(size=(len(free), layout.n_base))
        base = np.linalg.solve(self.base.T, (self.cross[-1] - free @ self.cross[:-1] + noise).T).T
        scaled = np.hstack([base, free]) / layout.length
        scaled[:, 0] -= scaled @ layout.centre
        coefficients = np.zeros((len(free), n_columns))
        coefficients[:, layout.position] = scaled
        return coefficients


def sample_lori(
    problem: Problem, sampling: Sampling, keep: int, schedule: Schedule, fixed: Array | None = None
) -> Posterior:
    sampler = LoRISampler(problem, schedule, fixed)
    run = run_chains([sampler] * GROUPS, sampling, schedule)
    rng = np.random.default_rng(sampling.seed)
    coefficients = sampler.on_user_scale(run.draws, problem.regression.n_columns, rng)
    evaluations = sampler.model.sweeps * sampler.n_terms + sampler.model.trades + N_FIXED_MOVES + 2
    models, _, which = distinct(run.draws["models"])
    shares = np.bincount(which) / len(which)
    top = highest_first(shares, keep)
    return posterior_of_draws(run, coefficients, (models[top], shares[top]), evaluations)


def sample_lori_prior(problem: Problem, schedule: Schedule) -> tuple[Run[_State], float]:
    """Sample from the prior alone. Also return the prior mean of rho."""
    count = len(problem.terms.free)
    sampler = LoRISampler(problem, schedule, no_data=True)
    sampling = Sampling(0.005, int(np.clip(4e6 / count, 1024, 2**17)), 0)
    return run_chains([sampler] * GROUPS, sampling, schedule), 1 / (1 + sampler.model.rho_b)
