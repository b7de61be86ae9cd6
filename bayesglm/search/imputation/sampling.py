"""Sample the models and the missing values together.

The method is that of Yang, Belin and Boscardin, "Imputation and Variable Selection in Linear
Regression Models with Missing Covariates". An iteration draws a model given the completed data,
then its parameters, and then the missing values.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._compile import Array, compile_from_now
from ...fitting.batch import joined
from ...numerics.bits import distinct, unpack
from ...numerics.lists import stacked
from ...numerics.slices import slices
from ...posterior import Completions, Posterior
from ...problem import Problem
from ...space.count import count_models
from ...space.rules import log_priors
from ...space.walk import walk
from ..cost import typical_columns
from ..mcmc.chains import Draws, Run, Sampling, evenly, run_chains
from ..mcmc.errors import GROUPS
from ..schedule import Schedule
from ..tally import Tally, highest_first, merged, tally_of
from .models import MODELS_PER_DRAW, AmongAll, ByMetropolis, ModelStep
from .outcome import outcome_for
from .values import CompletedData, Imputation, Imputer

#: For each chain. The coefficients need them, even if the probabilities have converged.
_LEAST_DRAWS = 128
_ALWAYS_ENUMERATED, _MOST_ENUMERATED = 8, 4096  # Models, for each completion.
_OVERHEAD_SECONDS = 6e-4  # Python's share of an iteration, apart from the imputer's.
_THREADED_SECONDS = (
    5e-3  # With less time in fits, the GIL is mostly held, and threads only slow it.
)
#: The completions that are kept are as many as these limits on their refits and size allow.
_REFIT_SECONDS, _KEPT_BYTES, _LEAST_KEPT, _MOST_KEPT = 4.0, 2**25, 64, 512
_BATCH = 16  # Completions refitted at a time.
_RARE = 16  # Fewer visits than this give a model a probability with an error of over a quarter.


class _State(NamedTuple):
    imputation: Imputation
    models: Any  # The state of the `ModelStep`.
    rng: np.random.Generator


class _Sampler:
    least_draws = _LEAST_DRAWS

    def __init__(self, problem: Problem, imputer: Imputer, step: ModelStep) -> None:
        self._problem, self._imputer, self._step = problem, imputer, step
        self.n_terms = len(problem.terms.free)
        self.seconds = _OVERHEAD_SECONDS + imputer.seconds + (step.fits + 2) * _fit_seconds(problem)

    def start(self, chain: int, rng: np.random.Generator) -> _State:
        return _State(self._imputer.start(), self._step.start(chain, rng), rng)

    def advance(self, state: _State, iterations: int) -> tuple[_State, Draws]:
        if not iterations:  # Only the shapes of the draws are wanted.
            _, draws = self.advance(self.start(0, np.random.default_rng(0)), 1)
            return state, {name: rows[:0] for name, rows in draws.items()}
        problem, (imputation, models, rng), found = self._problem, state, []
        data, outcome = CompletedData(self._imputer, imputation), outcome_for(problem.design)
        for _ in range(iterations):
            scorer = problem.scorer_with(data.X[self._imputer.cells.design_columns])
            models, draws = self._step.draw(models, scorer, rng)
            found.append(draws | {"cells": imputation.completion})
            data.sweep(outcome(problem, scorer, draws["models"][-1:], data.X, rng), rng)
            imputation = data.state
        draws = {name: np.array([each[name] for each in found]) for name in found[0]}
        draws["models"] = draws["models"].reshape(iterations, -1)
        return _State(imputation, models, rng), draws

    def learn(self, states: list[_State], draws: Draws, stages_left: int) -> list[_State]:
        self._step.learn(_models_in(draws["models"]))
        return states


def _models_in(rows: Array) -> Array:
    return rows.reshape(len(rows) * MODELS_PER_DRAW, -1)


def _fit_seconds(problem: Problem) -> float:
    return problem.scorer().fitter.seconds(typical_columns(problem.space))


def _model_step(problem: Problem, method: str, seconds: float, threads: Schedule) -> ModelStep:
    """Choose a step that takes about as long as the rest of an iteration, if `method` allows."""
    scorer, space = problem.scorer(), problem.space
    count, finished = count_models(space, _MOST_ENUMERATED)
    if method == "enumerate" and (count > _MOST_ENUMERATED or not finished):
        raise ValueError(
            f"With missing='impute', method='enumerate' scores every model in every draw, which "
            f"is limited to {_MOST_ENUMERATED:,} models. Use method='auto' or 'mcmc'."
        )
    affordable = np.clip(seconds / _fit_seconds(problem), _ALWAYS_ENUMERATED, _MOST_ENUMERATED)
    most = {"auto": affordable, "enumerate": _MOST_ENUMERATED, "mcmc": 1}[method]
    if not finished or count > most:
        return ByMetropolis(scorer, seconds, threads)
    models = stacked(list(walk(space, scorer.columns, _MOST_ENUMERATED)))
    return AmongAll(models, log_priors(space, models), scorer.n_terms, space.max_rank)


def sample_with_gaps(
    problem: Problem, method: str, sampling: Sampling, keep: int, schedule: Schedule
) -> Posterior:
    compile_from_now()
    imputer = Imputer(problem.cells)
    with schedule.local() as threads:
        seconds = _OVERHEAD_SECONDS + imputer.seconds
        steps = [_model_step(problem, method, seconds, threads) for _ in range(GROUPS)]
    return _sample(problem, imputer, steps, sampling, keep, schedule)


def sample_within(
    problem: Problem, model: Array, sampling: Sampling, schedule: Schedule
) -> Posterior:
    """Impute the missing values again, under one model."""
    compile_from_now()
    step = AmongAll(model, np.zeros(1), len(problem.terms.free), problem.regression.rank)
    posterior = _sample(problem, Imputer(problem.cells), [step] * GROUPS, sampling, 1, schedule)
    return posterior.as_single()


def _sample(
    problem: Problem,
    imputer: Imputer,
    steps: list[ModelStep],
    sampling: Sampling,
    keep: int,
    schedule: Schedule,
) -> Posterior:
    samplers = [_Sampler(problem, imputer, step) for step in steps]
    n_terms = len(problem.terms.free)
    run = run_chains(
        samplers, sampling, schedule, steps[0].fits * _fit_seconds(problem) > _THREADED_SECONDS
    )
    drawn = _models_in(run.draws["models"])
    models, probs = steps[0].probabilities(run.draws, drawn)
    with np.errstate(divide="ignore"):
        top = highest_first(np.log(probs), keep)
    sizes = np.bincount(unpack(models, n_terms).sum(axis=1), probs, n_terms + 1)
    is_exact = "probs" in run.draws
    return replace(
        _refitted(problem, run, schedule),
        **run.diagnostics(),
        sizes=sizes / sizes.sum(),
        top=models[top],
        top_log_bf=np.full(len(top), np.nan),
        top_prob=probs[top],
        top_is_all=is_exact and len(models) <= keep,
        rough_top_prob=bool(not is_exact and probs.max() * len(drawn) < _RARE * MODELS_PER_DRAW),
        n_models=int(run.iterations * steps[0].fits),
    )


def _tally(problem: Problem, draws: list[tuple[Array, Array, Array]]) -> Tally:
    """Each draw has a completion, its distinct models, and their counts."""
    fits = joined([problem.scorer_at(completion).fit(models) for completion, models, _ in draws])
    models, counts = (np.concatenate([draw[i] for draw in draws]) for i in (1, 2))
    return tally_of(problem.scorer(), models, fits, np.log(counts), 1, 0)


def _refitted(problem: Problem, run: Run[_State], schedule: Schedule) -> Posterior:
    """Keep some completions with their models, and average the coefficients over those."""
    cells, seconds = run.draws["cells"], MODELS_PER_DRAW * _fit_seconds(problem)
    most = min(_REFIT_SECONDS / seconds, _KEPT_BYTES / cells[0].nbytes)
    kept, draws = evenly(len(cells), int(np.clip(most, _LEAST_KEPT, _MOST_KEPT))), []
    for at in np.random.default_rng(0).permutation(kept):  # So that any subset has every chain.
        models, _, which = distinct(_models_in(run.draws["models"][[at]]))
        draws.append((cells[at], models, np.bincount(which)))
    with schedule.local() as threads:
        batches = (draws[cut] for cut in slices(len(draws), _BATCH))
        tallies = threads.map(partial(_tally, problem), batches, seconds > _THREADED_SECONDS)
        posterior = merged(tallies, 1).posterior(problem.scorer(), "mcmc")
    completions, drawn, counts = zip(*draws, strict=True)
    owners = np.repeat(np.arange(len(kept)), [len(each) for each in drawn])
    weights = np.concatenate(counts) / (MODELS_PER_DRAW * len(kept))
    return posterior.with_stored(
        np.concatenate(drawn), weights, Completions(np.array(completions), owners)
    )
