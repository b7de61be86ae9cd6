"""Sample the models under a g-type prior: tune the chains, and sum up their draws."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .._compile import Array
from ..fitting.batch import fitter, pack, unpack
from ..fitting.irls import Likelihood
from ..fitting.regression import Regression
from ..fitting.ridge import products_of
from ..fitting.singular import Singular
from ..fitting.statistics import RSS
from ..posterior import Posterior
from ..priors._table import Pieces
from ..scoring import Scorer
from ..space import log_priors, with_bernoulli
from . import metropolis
from .chains import CHAINS, Draws, Run, Sampling, distinct, run_chains
from .cost import batch_size, fit_seconds
from .enumeration import merged
from .metropolis import Catalogue, Memory, Plan, Screen
from .moves import Walker, dispersed, learn_moves, walker_at
from .schedule import Schedule
from .tally import Ranked, Tally, normalised, tally_of

_MAX_SCREEN_COLUMNS = 1000
_MAX_CATALOGUE_BYTES = 2**23
_MEMORY_SLOTS = 2**13


class _State(NamedTuple):
    walker: Walker
    memory: Memory
    current: Array
    rng: np.random.Generator


def _log_bf(scorer: Scorer, models: Array) -> Array:
    return scorer.log_bf(scorer.fit(models, shapes=False).stats)


def _tally(scorer: Scorer, batch: tuple[int, Array, Array]) -> Tally:
    number, models, log_weights = batch
    return tally_of(scorer, models, scorer.fit(models), log_weights, 1, number)


class ModelSampler:
    """`known` holds the best models that any chain has met, with their log Bayes factors."""

    least_draws = 512

    def __init__(self, scorer: Scorer, regression: Regression, schedule: Schedule) -> None:
        self.scorer, self.space, self.n_terms = scorer, scorer.space, scorer.n_terms
        self._regression, self._schedule = regression, schedule
        self.known = Ranked(pack(np.zeros((0, self.n_terms), bool)), np.zeros(0), np.zeros(0))
        self.early = self.known
        self._expanded: set[bytes] = set()
        self.evaluated, self._counts = 0, np.zeros(4, np.int64)
        self._set_screen()
        self.moves = learn_moves(self.space, self.screen.products.columns)
        self.catalogue = self._catalogue()
        self.plan = Plan(1, int(np.clip(4 * self.n_terms, 24, 3000)), 1.0, True)
        self._balance(min(int(self.space.starts[-1]), 10), trusted=True)
        self._prefill()

    def __getstate__(self) -> dict[str, object]:
        # Workers only advance chains, and need nothing that serves to tune them.
        local = ("_regression", "_schedule", "known", "early", "_expanded")
        return {name: value for name, value in vars(self).items() if name not in local}

    def _set_screen(self, busiest: Array | None = None) -> None:
        data = self.scorer.data
        squares = data.quadratic if isinstance(data, Likelihood) else self._regression.squares
        columns, y = squares.columns[:-1], squares.columns[-1]
        capacity = min(self.space.max_columns, _MAX_SCREEN_COLUMNS)
        products, ridge = products_of(columns, busiest), np.full(len(columns), 1e-9)
        self.screen = Screen(products, ridge, columns @ y, y @ y, squares.m, capacity)

    def _prefill(self) -> None:
        widths = np.diff(self.space.starts)
        if widths.max() == 1:
            self.scorer.table.fill((k, 0.0) for k in range(min(self.space.max_rank, 24) + 1))

    def start(self, chain: int, rng: np.random.Generator) -> _State:
        most = min(self.space.max_rank, max(self.scorer.setting.n // 3, 1), 200)
        terms = dispersed(self.space, chain, CHAINS, rng)
        walker = walker_at(self.space, self.moves, terms, int(most))
        # No key falls in a slot other than its own, so these match nothing.
        empty = np.arange(1, _MEMORY_SLOTS + 1)
        memory = Memory(empty, np.zeros(_MEMORY_SLOTS), np.zeros(4, np.int64))
        return _State(walker, memory, _log_bf(self.scorer, walker.cursor.model[None]), rng)

    def advance(self, state: _State, iterations: int) -> tuple[_State, Draws]:
        scorer = self.scorer
        models = np.empty((iterations, len(state.walker.cursor.model)), np.uint8)
        log_bf = np.empty(iterations)

        def attempt(pieces: Pieces, gap: Array) -> _State:
            new = copy.deepcopy(state)
            metropolis.advance(
                fitter(scorer.data),
                scorer.data,
                scorer.origin,
                pieces,
                self.screen,
                self.space,
                self.moves,
                self.catalogue,
                self.plan,
                *new,
                models,
                log_bf,
                gap,
            )
            return new

        state = scorer.table.run(attempt, margin=2)
        return state, {
            "inclusion": unpack(models, self.n_terms),
            "models": models,
            "log_bf": log_bf,
        }

    def learn(self, states: list[_State], draws: Draws, stages_left: int) -> None:
        self.remember(draws["models"], draws["log_bf"])
        counts = np.sum([state.memory.counts for state in states], axis=0)
        moved, accepted = (counts - self._counts)[[metropolis.RUNS_MOVED, metropolis.RUNS_ACCEPTED]]
        self._counts, settling = counts, self.plan.greedy
        if settling and not stages_left:
            self.climb()
            self.early = self.known
        if settling and isinstance(self.scorer.data, Likelihood) and len(self.known.models):
            self._move_approximation()
        if settling:
            visits = unpack(draws["models"], self.n_terms).sum(axis=0)
            visits = np.repeat(visits, np.diff(self.space.starts))
            self._set_screen(np.argsort(-visits, kind="stable")[: np.count_nonzero(visits)])
        runs, length = self.plan.runs, self.plan.length
        # Shorter runs change fewer terms, so the screen errs less over each.
        trusted, cut = accepted >= 0.4 * moved, 2 if accepted >= 0.55 * moved else 4
        if accepted < 0.7 * moved and 0 < runs * cut <= 32 and length >= 4 * cut:
            runs, length = runs * cut, length // cut
        self.plan = Plan(runs, length, 0.0, stages_left > 0)
        self._balance(float(self.scorer.widths(draws["models"]).mean()), trusted)
        self.moves = learn_moves(self.space, self.screen.products.columns, draws["models"])
        self.catalogue = self._catalogue()
        if stages_left > 2:
            # The catalogue keeps what was found, so fresh starts can only add modes.
            states[:] = [
                self.start(i, s.rng)._replace(memory=s.memory) for i, s in enumerate(states)
            ]

    def _move_approximation(self) -> None:
        best = self.known.best(32)
        mean = self.average(best.models, best.keys).means["mean"]
        self.scorer.data = self._regression.approximated_at(self.scorer.data, mean)

    def _balance(self, columns: float, trusted: bool) -> None:
        """Give real fits about half the time that the screen gets, or more if it is in doubt."""
        runs, length, greedy = self.plan.runs, self.plan.length, self.plan.greedy
        fit = fit_seconds(self.scorer.data, columns)
        if isinstance(self.scorer.data, Singular) or self._screen_is_noisy():
            runs = 0
        screening = runs * length * (100 + columns * (10 + columns / 2)) * 1e-9
        direct = float(np.clip(0.5 * screening / fit, 0.25, self.n_terms + 2))
        if runs == 0 or not trusted or self._regression.aliased:
            direct = max(direct, min(2.0 * self.n_terms + 4, 24.0 if runs else 200.0))
        self.plan = Plan(runs, length, direct, greedy)
        self.seconds = screening + (runs + direct) * fit

    def _screen_is_noisy(self) -> bool:
        """Say whether rounding in the screen could bias a step, as it can near an exact fit."""
        if self.screen.m == np.inf:
            return self.screen.tss > 1e11
        rss = self.scorer.fit(self.known.models[:1], shapes=False).stats[:, RSS]
        return bool((self.screen.m * self.screen.tss > 1e11 * rss).any())

    def remember(self, models: Array, log_bf: Array) -> None:
        models, first, _ = distinct(np.concatenate([self.known.models, models]))
        log_bf = np.concatenate([self.known.log_weights, log_bf])[first]
        room = max(min(_MAX_CATALOGUE_BYTES // models.shape[1], 2**16), 1000)
        self.known = Ranked(models, log_bf, log_bf + log_priors(self.space, models)).best(room)

    def _catalogue(self) -> Catalogue:
        models, log_bf, log_weights = self.known
        keys = np.zeros(len(models), np.int64)
        for byte in np.flatnonzero(models.any(axis=0)):
            for bit, value in enumerate(self.moves.hashes[8 * byte : 8 * byte + 8]):
                keys[models[:, byte] >> bit & 1 == 1] ^= value
        order = np.argsort(keys)
        cumulative = np.cumsum(normalised(log_weights[order])[1])
        return Catalogue(keys[order], models[order], log_bf[order], cumulative)

    def _batches(self, models: Array) -> list[slice]:
        size = batch_size(self.scorer, float(self.scorer.widths(models).mean()))
        size = min(size, max(len(models) // 4, 64))
        return [slice(at, at + size) for at in range(0, len(models), size)]

    def average(self, models: Array, log_weights: Array) -> Tally:
        batches = [(i, models[b], log_weights[b]) for i, b in enumerate(self._batches(models))]
        return merged(self._schedule.map(partial(_tally, self.scorer), batches), 1, Schedule())

    def anneal(self, states: list[_State]) -> list[_State]:
        """Look for the best model where the posterior is so diffuse that draws may miss it."""
        if not self.plan.runs or normalised(self.known.keys)[1].max(initial=0) > 0.05:
            return states
        self.plan = Plan(1, min(200 * self.n_terms, 20_000), 0.0, True, cooling=8.0)
        for _ in range(4):
            results = list(self._schedule.map(partial(self.advance, iterations=1), states))
            states = [state for state, _ in results]
            found = ([draws[name] for _, draws in results] for name in ("models", "log_bf"))
            self.remember(*map(np.concatenate, found))
        return states

    def climb(self) -> None:
        """Score the neighbours of the best models, which a chain may step past."""
        for _ in range(20):
            fresh = [m for m in self.known.models[:3] if m.tobytes() not in self._expanded]
            if not fresh:
                return
            self._expanded.add(fresh[0].tobytes())
            centre = unpack(fresh[0][None], self.n_terms)
            terms = np.argsort(-self.moves.log_weight - 99 * centre[0], kind="stable")[:2000]
            sets = np.split(self.moves.set_terms, self.moves.set_start[1:-1])[:500]
            flips = np.zeros((len(terms) + len(sets), self.n_terms), bool)
            for row, chosen in zip(flips, [*terms, *sets], strict=True):
                row[chosen] = True
            models = pack(centre ^ flips)
            models = models[log_priors(self.space, models) > -np.inf]
            _, first, _ = distinct(np.concatenate([self.known.models, models]))
            models = models[first[first >= len(self.known.models)] - len(self.known.models)]
            if len(models):
                parts = [models[batch] for batch in self._batches(models)]
                scored = self._schedule.map(partial(_log_bf, self.scorer), parts)
                self.remember(models, np.concatenate(list(scored)))
                self.evaluated += len(models)


def _log_total(sampler: ModelSampler, run: Run) -> tuple[float, bool]:
    """Estimate the total weight of all models, and say whether the estimate is rough.

    The models met in warm-up or in one half of the run have a known weight, and the other half
    shows what share of the posterior that is. Where hardly any model comes twice, a product of
    Bernoullis takes the place of that set.
    """
    space, early, draws = sampler.space, sampler.early, run.draws
    models, first, which = distinct(np.concatenate([early.models, draws["models"]]))
    log_bf = np.concatenate([early.log_weights, draws["log_bf"]])[first]
    log_weights, (before, which) = (
        log_bf + log_priors(space, models),
        np.split(which, [len(early.keys)]),
    )
    halves, weight, hits, arrivals = np.array_split(which, 2), [], 0, 0
    for own, other in (halves, halves[::-1]):
        met = np.union1d(before, own)
        weight.append(logsumexp(log_weights[met]))
        inside = np.isin(other, met)
        hits += int(inside.sum())
        # A chain that is stuck on one model says little, however long it stays.
        arrivals += int((inside[CHAINS:] & (other[CHAINS:] != other[:-CHAINS])).sum())
    if arrivals >= 30 or hits >= len(which) / 4:
        return float(logsumexp(weight) - np.log(2 * hits / len(which))), hits < 200
    eligible = np.ones(len(space.need))
    np.minimum.at(eligible, space.children, np.repeat(run.inclusion, np.diff(space.child_start)))
    prob = np.clip(run.inclusion / eligible.clip(1e-3), 1 / len(which), 1 - 1 / len(which))
    ratios = (log_priors(with_bernoulli(space, prob), models) - log_weights)[which]
    return float(np.log(len(which)) - logsumexp(ratios)), True


def sample_models(
    scorer: Scorer, regression: Regression, sampling: Sampling, keep: int, schedule: Schedule
) -> Posterior:
    sampler = ModelSampler(copy.copy(scorer), regression, schedule)
    run = run_chains(sampler, sampling, schedule)
    sampler.remember(run.draws["models"], run.draws["log_bf"])
    states = sampler.anneal(run.states)
    sampler.climb()
    models, first, which = distinct(run.draws["models"])
    visits = np.where(run.draws["log_bf"][first] > -np.inf, np.log(np.bincount(which)), -np.inf)
    posterior = sampler.average(models, visits).posterior(scorer, "mcmc")

    log_total, rough = _log_total(sampler, run)
    log_total = max(log_total, float(logsumexp(sampler.known.keys)))
    top, counts = sampler.known.best(keep), np.sum([s.memory.counts for s in states], axis=0)
    return replace(
        posterior,
        **run.diagnostics(),
        top=top.models,
        top_log_bf=top.log_weights,
        top_prob=np.exp(top.keys - log_total),
        top_is_all=False,
        rough_top_prob=rough,
        n_models=int(counts[metropolis.EVALUATED]) + sampler.evaluated + CHAINS,
        n_failed=posterior.n_failed + int(counts[metropolis.FAILURES]),
    )
