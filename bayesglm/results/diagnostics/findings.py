"""What a user must know before trusting a posterior: notes for the summary, and warnings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from statsmodels.tools.sm_exceptions import (
    ConvergenceWarning,
    EstimationWarning,
    SpecificationWarning,
)

from ..._messages import Notice, listing
from ...design.spare_groupings import SpareGrouping
from ...families.response import are_whole
from ...fitting.batch import count_columns
from ...fitting.statistics import EXACT, RANK, RSS, STATUS
from ...numerics.bits import pack
from ...posterior import Posterior
from ...problem import Problem
from ...search.mcmc.errors import group_means
from ...search.run import Options
from ...space.rules import log_priors
from .clustering import about_binary_groups, about_groups
from .exclusion import barred_terms, excluded_terms
from .hazards import about_hazards
from .offsets import about_offset
from .separation import null_remedy, separation

_MASS_AT_LIMIT = 0.1  # With more of the posterior at the size limit, the answer depends on it.
_FAR_APART = 0.1  # Groups of chains whose probabilities differ by more may be in different modes.
_INFLATED = 2.0  # An error variance this many times that of least squares is not shrinkage.
_MANY_PERFECT = 0.2  # Perfectly predicted rows per residual dof. Log BFs are then 25% too large.
_TIED = 0.1  # A smaller gap in log Bayes factors is no preference.
#: Degrees of freedom at which one estimate in ten is below a half, or a fifth, of the true scale.
_FEW_DOF, _VERY_FEW_DOF = 10, 4


class Findings(NamedTuple):
    notices: list[Notice]
    separated: list[str]  # The columns whose maximum-likelihood estimates diverge.
    dispersion: float | None


def findings(
    problem: Problem, posterior: Posterior, options: Options, spare: Sequence[SpareGrouping] = ()
) -> Findings:
    exact = list(_about_exact_fit(problem, posterior))
    notices = [*_about_sampling(problem, posterior, options), *exact]
    if posterior.method != "single":
        notices += _about_space(problem, posterior)
    about, separated = separation(problem, posterior)
    notices += about
    if problem.choices.scale == "X2":
        notices += _about_scale(problem)
    notices += about_offset(problem, posterior.top[:1])
    notices += about_groups(problem, posterior.top[:1], () if exact else spare)
    notices += about_binary_groups(problem, posterior.top[:1])
    notices += about_hazards(problem, posterior.top[:1])
    about, dispersion = _about_distribution(problem, posterior)
    return Findings(notices + about, separated, dispersion)


def _about_distribution(
    problem: Problem, posterior: Posterior
) -> tuple[list[Notice], float | None]:
    """Compare the best model's fit with the family. Also give its Pearson dispersion, if any."""
    family, response = problem.design.family, problem.design.response
    has_variance = family.if_overdispersed and family.shows_dispersion(response)
    has_zeros = family.counts_zeros and not response.y.all() and are_whole(response.counts)
    if not (has_variance or has_zeros):
        return [], None
    if (fit := problem.regression.maximum(posterior.top[:1])).dof <= 0:
        return [], None
    found = family.about_dispersion(fit, bool(problem.design.random)) if has_variance else []
    found += family.about_zeros(fit) if has_zeros else []
    # Either fault tends to cause the other, so they share a warning.
    notices = [found[0]._replace(text=" ".join(notice.text for notice in found))] if found else []
    return notices, fit.pearson / fit.dof if has_variance else None


def _about_chains(problem: Problem, posterior: Posterior, options: Options) -> str:
    if posterior.chain_inclusion is None or not problem.terms.free:
        return ""
    low, high = np.sort(group_means(posterior.chain_inclusion), axis=0)[[0, -1]]
    term = int(np.argmax(high - low))
    if high[term] - low[term] < max(_FAR_APART, 2 * options.mcse_tol):
        return ""
    return (
        f" Two independent groups of chains give {problem.terms.free_labels[term]!r} inclusion "
        f"probabilities of {low[term]:.2f} and {high[term]:.2f}, so there may be modes that "
        "neither has found."
    )


def _about_pooling(posterior: Posterior, options: Options) -> Iterator[Notice]:
    completions, worst = posterior.completions, posterior.mcse.max(initial=0)
    if completions is None or completions.effective_count is None:
        return
    count, effective = len(completions.cells), completions.effective_count
    if not completions.is_weighted:
        yield Notice(
            "The model with every term has no Bayes factor, so the completed data sets have equal "
            "weights. That overstates the evidence for incomplete terms. missing='impute' does not."
        )
    text = f"The {count} completed data sets count as {effective:.1f}, given their weights."
    if worst < options.mcse_tol:
        yield from [Notice(text)] * completions.is_weighted
        return
    needed = float(f"{1.2 * count * (worst / options.mcse_tol) ** 2:.2g}")
    yield Notice(
        f"{text} That is too few for mcse_tol={options.mcse_tol:g}: the largest Monte Carlo error "
        f"is {worst:.2g}. Give about {needed:,.0f} of them, or pass the incomplete data with "
        "missing='impute'.",
        ConvergenceWarning,
    )


def _about_sampling(problem: Problem, posterior: Posterior, options: Options) -> Iterator[Notice]:
    yield from (pooling := list(_about_pooling(posterior, options)))
    if not posterior.converged and not any(notice.category for notice in pooling):
        remedy = "Raise maxiter, or consider fewer models."
        if posterior.may_miss_modes:
            remedy = (
                "The posterior has isolated modes that the chains rarely find, so more draws may "
                "not help. Use method='enumerate', max_terms or a sparser model_prior."
            )
        yield Notice(
            f"Sampling stopped after {posterior.iterations:,} draws without meeting "
            f"mcse_tol={options.mcse_tol:g}; the largest Monte Carlo error is "
            f"{posterior.mcse.max(initial=0):.2g}.{_about_chains(problem, posterior, options)} "
            f"{remedy}",
            ConvergenceWarning,
        )
    if not posterior.estimates_converged:
        yield Notice(
            "The search for g by empirical Bayes did not converge, and the results are for its "
            f"last value, g={posterior.estimates['g']:.4g}. Use a mixture of g-priors such as "
            "prior='hyper-g' or, if the fit used MCMC, a smaller mcse_tol.",
            ConvergenceWarning,
        )
    if posterior.n_failed:
        yield Notice(
            f"{posterior.n_failed:,} fit(s) did not converge, even when restarted, and those "
            "models were given probability zero. Check the data for extreme values.",
            ConvergenceWarning,
        )
    if posterior.rough_top_prob:
        yield Notice(
            "The posterior is spread over so many models that few were drawn twice, so the "
            "probabilities of single models are rough. Inclusion probabilities are not affected."
        )


def _about_exact_fit(problem: Problem, posterior: Posterior) -> Iterator[Notice]:
    regression, base_dof = problem.regression, problem.regression.fitter.base_dof
    if base_dof == np.inf:
        return
    stats = regression.fitter.fit(posterior.top[:1], shapes=False).stats[0]
    if stats[RANK] >= base_dof:
        return
    if stats[STATUS] == EXACT:
        yield Notice(
            f"The model with {listing(problem.terms.labels_of(posterior.top[0]))} is an exact "
            "fit, to rounding error, so the size of its Bayes factor is meaningless. Check whether "
            "the response was computed from these columns.",
            EstimationWarning,
        )
    elif stats[RSS] < problem.traits.resolution * problem.setting.tss:
        variance = stats[RSS] / (base_dof - stats[RANK])
        if regression.aliased or posterior.scale > _INFLATED * variance:
            yield Notice(
                f"The fit is too nearly exact for {problem.traits.title} to be computed accurately "
                "with these collinear columns, so its probabilities and error variance are "
                f"unreliable (least squares gives a variance of {variance:.2g}). Remove the "
                "redundant columns, or use prior='ch-g'.",
                EstimationWarning,
            )


def _about_scale(problem: Problem) -> Iterator[Notice]:
    count = len(problem.terms.free)
    full = problem.regression.maximum(pack(np.ones((1, count), bool)))
    dof, perfect = full.dof, full.perfect
    if perfect > _MANY_PERFECT * dof:
        yield Notice(
            f"The model with every term predicts {perfect:,.0f} row(s) perfectly. They count "
            f"towards the {dof:,.0f} degrees of freedom of Pearson's scale but have no residual, "
            "so the scale is too small and the evidence is overstated. Set scale= to a number, "
            "such as the estimate from a fit without those rows.",
            EstimationWarning,
        )
    elif dof < _FEW_DOF:
        yield Notice(
            f"Pearson's scale rests on {dof:g} degree(s) of freedom, but is treated as known. "
            "The probabilities do not allow for its uncertainty.",
            EstimationWarning if dof < _VERY_FEW_DOF else None,
        )


def _about_space(problem: Problem, posterior: Posterior) -> Iterator[Notice]:
    space = problem.space
    widths = np.sort(np.diff(space.starts))[::-1]
    by_rank, by_count = excluded_terms(problem, posterior)
    if space.max_rank < min(widths[: space.max_terms].sum(), problem.regression.rank):
        columns = count_columns(posterior.stored, space.starts)
        mass = posterior.stored_weights[columns + widths[-1] > space.max_rank].sum()
        text = (
            f"Size limit: models that add more than {space.max_rank} columns to the base model "
            f"are left out ({problem.limit_reason})."
        )
        if barred := [problem.terms.free_labels[j] for j in by_rank]:
            text += (
                f" That excludes {listing(barred)} from every model, so a probability of 0 there "
                f"is not evidence from the data. {_remedy(problem)}"
            )
        if mass > _MASS_AT_LIMIT:
            text += (
                f" Models at the limit hold {mass:.0%} of the posterior, so the results depend on "
                "the limit. Use fewer terms, more rows or a sparser model_prior."
            )
            if posterior.method == "mcmc":
                text += (
                    " A few models that happen to fit well can dominate at that size, and the "
                    "Monte Carlo error does not allow for any that the chains missed."
                )
        yield Notice(text, SpecificationWarning if barred or mass > _MASS_AT_LIMIT else None)
    if space.max_terms < len(widths):
        cause = f"max_terms={space.max_terms} leaves larger models out"
        if problem.choices.max_terms != space.max_terms:
            cause = f"The model prior gives no weight past {space.max_terms} terms"
        share = posterior.sizes[space.max_terms]
        text = f"{cause}; models of that size hold {share:.0%} of the posterior."
        if barred := [problem.terms.free_labels[j] for j in by_count]:
            text += f" It excludes {listing(barred)} from every model."
        yield Notice(text)
    if lists := problem.choices.exclusive:
        text = f"A model has at most one term from {'; and from '.join(map(listing, lists))}."
        if barred := [problem.terms.free_labels[j] for j in barred_terms(problem)]:
            text += f" With always= and heredity, that excludes {listing(barred)} from every model."
        yield Notice(text, SpecificationWarning if barred else None)
    yield from _about_best(problem, posterior)
    median = pack(posterior.inclusion[None] > 0.5)
    too_wide = count_columns(median, space.starts)[0] > space.max_columns
    excluded = not (problem.traits.allows_base or median.any())
    if too_wide or excluded or log_priors(space, median)[0] == -np.inf:
        yield Notice("The median model is inadmissible: it breaks heredity or another constraint.")
    if problem.traits.note:
        yield Notice(problem.traits.note)


def _about_best(problem: Problem, posterior: Posterior) -> Iterator[Notice]:
    """Say if the best model has terms that its Bayes factor does not support, or lacks them all."""
    top, log_bf = posterior.top, posterior.top_log_bf
    is_rival = log_bf > log_bf[0] + _TIED
    if top[0].any():
        is_rival &= ~(top & ~top[0]).any(axis=1)
    if not is_rival.any() or not (top[0].any() or (posterior.inclusion > 0.5).any()):
        return
    rival = int(np.argmax(np.where(is_rival, log_bf, -np.inf)))
    names = listing(problem.terms.labels_of(top[0] ^ top[rival]))
    yield Notice(
        f"The best model leads only through its prior probability: the model "
        f"{'without' if top[0].any() else 'with'} {names} has a Bayes factor "
        f"{np.exp(min(log_bf[rival] - log_bf[0], 700)):.3g} times as large. A prior on model size "
        "gives most to each model of a size that few models have. Judge terms by P(incl), and see "
        "sensitivity()."
    )


def _remedy(problem: Problem) -> str:
    under_model, under_null = map(problem.family_limit, ("model", "null"))
    if problem.information == "model" and problem.space.max_rank == under_model // 1:
        what = "no such limit" if under_null == np.inf else "a higher limit"
        return f"{null_remedy(problem)}, which has {what}."
    return "Merge levels, use fewer columns for such a term, or add rows."
