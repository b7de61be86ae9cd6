"""Choose a search for a problem, and run it."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._compile import Array
from .._messages import check_choice, check_count, check_number
from ..fitting.statistics import RANK, SIGNAL
from ..posterior import Posterior
from ..problem import Problem
from ..scoring.scorer import Scorer
from ..space.count import count_models
from ..space.sizes import skips_sizes
from .empirical_bayes import estimate_g
from .exact.enumeration import enumerate_for_all, enumerate_models, enumeration_seconds
from .imputation.pooling import pool
from .imputation.sampling import sample_with_gaps, sample_within
from .independent import SAMPLERS
from .mcmc.chains import Sampling
from .mcmc.sampling import sample_models
from .schedule import Schedule
from .tally import tally_of

MAX_ENUMERATED = 2**40
_AUTO_SECONDS = 16.0  # method="auto" enumerates if that is predicted to take less, on one core.
_MAX_AUTO = 1e9  # More models than any search scores in that time.
_SEARCHES_FOR_G = 6  # The usual number of searches in global empirical Bayes.
_ALWAYS_ENUMERATED = 4096  # Sampling would fit at least as many.


@dataclass(frozen=True)
class Options:
    """The keywords of `fit`. `seed` is drawn if the user gave none."""

    method: str
    mcse_tol: float
    maxiter: int | None
    seed: int
    keep: int
    n_jobs: int | None
    progress: bool | str

    @classmethod
    def checked(
        cls,
        method: Any,
        mcse_tol: Any,
        maxiter: Any,
        seed: Any,
        keep: Any,
        n_jobs: Any,
        progress: Any,
    ) -> Options:
        Schedule(n_jobs, progress)  # Checks those two.
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**32))
        return cls(
            check_choice(
                "method",
                method.lower() if isinstance(method, str) else method,
                ("auto", "enumerate", "mcmc"),
            ),
            check_number("mcse_tol", mcse_tol, above=0),
            None if maxiter is None else check_count("maxiter", maxiter, 1),
            secrets.randbits(32) if seed is None else check_count("seed", seed, 0),
            check_count("keep", keep, 1),
            None if n_jobs is None else int(n_jobs),
            progress if isinstance(progress, str) else bool(progress),
        )

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.mcse_tol, self.maxiter, self.seed)

    def schedule(self) -> Schedule:
        return Schedule(self.n_jobs, self.progress)

    def local_schedule(self) -> Schedule:
        """Return a schedule for light work after the fit, which is not worth a cluster."""
        return self.schedule().local()


def _count_if_enumerated(problem: Problem, method: str) -> float | None:
    """Return the number of models if they are to be enumerated, and None if sampled."""
    if problem.traits.sampler:
        if method == "enumerate":
            raise ValueError(
                f"method='enumerate' cannot apply: under {problem.traits.title} a model's Bayes "
                "factor has no closed form. Use method='mcmc' or 'auto'."
            )
        return None
    if not problem.terms.free or not problem.space.max_terms or not problem.space.column_bound:
        return 1.0
    if method == "mcmc":
        return None
    count, finished = count_models(problem.space, MAX_ENUMERATED if method != "auto" else _MAX_AUTO)
    if method == "enumerate":
        if count > MAX_ENUMERATED:
            raise ValueError(
                f"method='enumerate' would score at least {count:.3g} models, past the limit of "
                f"2^40 ({MAX_ENUMERATED:.3g}). Use method='mcmc', max_terms or fewer terms."
            )
        return count
    if count <= _ALWAYS_ENUMERATED and finished:
        return count
    if not finished or count > _MAX_AUTO:
        return None
    searches = _SEARCHES_FOR_G if problem.traits.estimates_g else 1
    seconds, _ = enumeration_seconds(problem.scorer(1.0 if searches > 1 else None), count)
    return count if searches * seconds <= _AUTO_SECONDS else None


def search(problem: Problem, options: Options, schedule: Schedule) -> Posterior:
    source = problem.design.source
    count = _count_if_enumerated(problem, options.method)
    if count is None and skips_sizes(problem.space):
        raise ValueError(
            "model_prior gives probability 0 to a model size between two possible sizes, and MCMC "
            "might never cross that gap. Give the sizes in between a positive weight"
            + ("." if problem.traits.sampler else ", or use method='enumerate'.")
        )
    if problem.traits.sampler:
        return _sample_independent(problem, options, schedule)
    if source.imputed and not source.copies:
        method = "enumerate" if skips_sizes(problem.space) else options.method
        return sample_with_gaps(problem, method, options.sampling, options.keep, schedule)

    def search_with(scorer: Scorer, copy: int = 0) -> Posterior:
        if count is None:
            sampling = replace(options.sampling, seed=options.seed + copy)
            return sample_models(scorer, sampling, options.keep, schedule)
        tally = enumerate_models(scorer, count, options.keep, schedule)
        return tally.posterior(scorer, "enumerate")

    def exact_totals(scorers: list[Scorer]) -> Array:
        return enumerate_for_all(scorers, count or 0, schedule)[0]

    if problem.traits.estimates_g:
        return estimate_g(problem, search_with, None if count is None else exact_totals)
    if source.copies:
        return pool(problem, search_with, options.keep, options.mcse_tol)
    return search_with(problem.scorer())


def _sample_independent(
    problem: Problem, options: Options, schedule: Schedule, fixed: Array | None = None
) -> Posterior:
    sample = SAMPLERS[str(problem.traits.sampler)]
    return sample(problem, options.sampling, options.keep, schedule, fixed)


def single(problem: Problem, scorer: Scorer | None, model: Array, options: Options) -> Posterior:
    """Return the posterior within one model. `scorer` is None for SpikeSlab and LoRI."""
    source, unlimited = problem.design.source, replace(options, maxiter=None)
    if scorer is None:
        with options.schedule() as schedule:
            return _sample_independent(problem, unlimited, schedule, model).as_single()
    if source.copies:
        pooled = pool(problem, lambda each, _: _fit_one(problem, each, model), 1, options.mcse_tol)
        return pooled.as_single()
    posterior = _fit_one(problem, scorer, model)  # This also refuses a model that has no score.
    if not source.imputed:
        return posterior
    with options.schedule() as schedule:
        return sample_within(problem, model, replace(unlimited.sampling, mcse_tol=1.0), schedule)


def _fit_one(problem: Problem, scorer: Scorer, model: Array) -> Posterior:
    scorer.fitter.expect(1, scorer.fitter.widths(model)[0])
    fits = scorer.fit(model)
    log_bf = scorer.log_bf_of(fits.stats, problem.terms.labels_of(model[0]))
    posterior = tally_of(scorer, model, fits, np.zeros(1), 1, 0).posterior(scorer, "single")
    rank, signal = fits.stats[0, [RANK, SIGNAL]].tolist()
    estimates = scorer.prior.estimates(int(rank), signal)
    return replace(posterior, top_log_bf=np.array([log_bf]), estimates=estimates)


def inclusion_under(problems: Sequence[Problem], options: Options) -> list[tuple[Array, bool]]:
    """Return each problem's inclusion probabilities, and whether its search converged.

    Problems that are enumerated and can use the same fits share one pass over the models.
    """
    found: dict[int, tuple[Array, bool]] = {}
    methods = ["auto" if problem.traits.sampler else options.method for problem in problems]
    counts = list(map(_count_if_enumerated, problems, methods))
    enumerated = (
        i
        for i, count in enumerate(counts)
        if count and not (problems[i].traits.estimates_g or problems[i].design.source.imputed)
    )
    together = {i: scorer for i in enumerated if (scorer := problems[i].scorer()).shares_fits}
    most = max((scorer.space.max_terms for scorer in together.values()), default=0)
    together = {i: scorer for i, scorer in together.items() if scorer.space.max_terms == most}
    with options.schedule() as schedule:
        if together:
            count = max(counts[i] or 0 for i in together)
            _, inclusion = enumerate_for_all([*together.values()], count, schedule)
            found = {i: (row.clip(0, 1), True) for i, row in zip(together, inclusion, strict=True)}
        for i, problem in enumerate(problems):
            if i not in found:
                posterior = search(problem, replace(options, method=methods[i]), schedule)
                found[i] = posterior.inclusion, posterior.all_converged
    return [found[i] for i in range(len(problems))]
