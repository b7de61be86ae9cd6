"""Report separation or a rare outcome, and how the fit dealt with it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, SpecificationWarning

from ..._compile import Array
from ..._messages import Notice, listing
from ...fitting.posterior_mode.fitter import CEILING
from ...fitting.statistics import FITTED_G, SEPARATED, STATUS
from ...numerics.bits import pack, unpack
from ...posterior import Posterior
from ...problem import Problem

_NOTABLE_MASS = 1e-6  # Less changes no figure that is printed.
MUCH_MASS = 0.05  # Enough to move a probability by more than a reader would overlook.
_MAX_REFITS = 256  # The most models that are fitted again to look for separation.
_MAX_CAUSES = 10  # Distinct causes of separation to look for: more than a warning can list.
_DIVERGING = 10.0  # A standard error this many times that of Firth's fit is taken to diverge.
#: The time allowed for finding the causes in the full model, estimated as one ordinary fit for each
#: term. A separated fit takes ten times as long.
_SEARCH_SECONDS = 0.1
_UNBOUNDED = (
    " Under a flat prior on the intercept, the Bayes factors of models with separation may be "
    "unbounded, which makes them and the probabilities arbitrary. Use intercept_prior='normal'."
)
_NEAR_LIMIT = 0.05  # A median of g above this share of its limit is held down by it.
_LIMITED = (
    " The classes can be told apart without error, so the data set no limit on the size of the "
    "coefficients, and the models that separate them take nearly all the probability. How they "
    "share it is only roughly known. For a more cautious answer use prior='unit-information'."
)
_BASE_UNBOUNDED = (
    " The terms in always= cause separation, and under their flat prior the Bayes factors and "
    "probabilities are then arbitrary. Take those terms out of always=, or use prior='bic'."
)


def separation(problem: Problem, posterior: Posterior) -> tuple[list[Notice], list[str]]:
    """Give at most one notice, and the columns whose maximum-likelihood estimates diverge."""
    if problem.integration.handles_separation:
        return _under_null(problem, posterior)
    if posterior.separated_mass <= _NOTABLE_MASS:
        return [], []
    terms, columns = _causes(problem, np.concatenate([posterior.stored, posterior.top]))
    return [_under_model(problem, posterior, terms)], columns


def null_remedy(problem: Problem) -> str:
    if problem.design.needs_null_information:
        return "Use a prior such as 'ch-g'"
    if problem.traits.takes_null_information:
        return "Use information='null'"
    return "Use a prior such as 'ch-g' with information='null'"


def _is_separated(problem: Problem, models: Array) -> Array:
    fitter = problem.regression.independent
    fitter.expect(len(models), fitter.widths(models).mean())
    return fitter.fit(models, shapes=False).stats[:, STATUS] == SEPARATED


def _causes(problem: Problem, candidates: Array) -> tuple[list[str], list[str]]:
    """Find the terms and columns that cause separation, by dropping terms while it persists."""
    fitter, design = problem.regression.independent, problem.design
    models, columns = unpack(candidates, len(problem.terms.free)), set()
    for _ in range(_MAX_CAUSES):
        blocks = np.array_split(models, 1 + len(models) // 32)
        found = (block[_is_separated(problem, pack(block))] for block in blocks if len(block))
        if (separated := next((block for block in found if len(block)), None)) is None:
            break
        model = separated[:1].copy()
        for term in np.flatnonzero(model[0])[::-1]:
            model[0, term] = False
            model[0, term] = not _is_separated(problem, pack(model))[0]
        plain, firth = fitter.maximise(pack(model)), fitter.fit(pack(model))
        size = len(plain.position)
        sd = [np.linalg.norm(fits.cov_root.reshape(size, size), axis=1) for fits in (plain, firth)]
        columns |= set(plain.position[sd[0] > _DIVERGING * sd[1]].tolist())
        models = models[~models[:, model[0]].all(axis=1)][:_MAX_REFITS]
    owners, names = (
        design.coefficient_terms[sorted(columns)],
        design.coefficients.names(design.names),
    )
    terms = [design.labels[term] for term in dict.fromkeys(owners.tolist()) if term >= 0]
    return terms, [names[column] for column in sorted(columns)]


def _heading(terms: list[str]) -> str:
    return f"Separation by {listing(terms)}" if terms else "Separation"


def _under_model(problem: Problem, posterior: Posterior, terms: list[str]) -> Notice:
    remedy = problem.regression.fitter.under_separation
    text = (
        f"{_heading(terms)}: in models that hold {100 * posterior.separated_mass:.3g}% of the "
        "posterior mass, some rows are predicted perfectly. Their coefficients come from "
        f"{remedy}; those affected are marked * in the summary."
    )
    is_comparison = posterior.method != "single" and not problem.regression.fitter.base_is_separated
    if is_comparison and posterior.separated_mass > MUCH_MASS:
        text += (
            " The probabilities of terms and models are unreliable, because under separation this "
            f"prior does not penalise infinite coefficients. {null_remedy(problem)}."
        )
    if problem.choices.allows_normal_intercept and not problem.choices.normal_intercept:
        text += _UNBOUNDED
    elif problem.regression.fitter.base_is_separated and not problem.choices.normal_intercept:
        text += _BASE_UNBOUNDED * (problem.traits.is_g_prior and posterior.method != "single")
    return Notice(text, PerfectSeparationWarning)


def _under_null(problem: Problem, posterior: Posterior) -> tuple[list[Notice], list[str]]:
    if problem.design.needs_null_information and problem.regression.has_finite_maximum:
        return [], []
    likely, weights = posterior.stored[:_MAX_REFITS], posterior.stored_weights[:_MAX_REFITS]
    separated, caveats = _is_separated(problem, likely), ""
    terms: list[str] = []
    columns: list[str] = []
    if weights[separated].sum() > MUCH_MASS:
        terms, columns = _causes(problem, likely[separated])
        caveats = (
            " The coefficients marked * in the summary are kept finite only by the prior, so their "
            "estimates and intervals are rough."
        )
        # Such predictions come from a normal approximation.
        is_blurred = problem.design.random and problem.design.family.has_classes
        caveats += " So are the predictions." if is_blurred else " Predicted means allow for this."
    if unbounded := _is_unbounded(problem, likely[separated], weights[separated]):
        caveats += _LIMITED if problem.regression.limits_g else _UNBOUNDED
    is_automatic = problem.choices.information == "auto" and posterior.method != "single"
    is_automatic &= not problem.regression.limits_g  # It is usual among several classes.
    if is_automatic and not problem.design.needs_null_information:
        why, category = _why_null(problem, terms, bool(separated.any()))
        text = (
            f"{why} So information='null' was used, which takes the prior's covariance from the "
            f"intercept-only fit. Pass information='null' to silence this warning.{caveats}"
        )
        return [Notice(text, category)], columns
    text = f"{_heading(terms)}: some rows are predicted perfectly.{caveats}"
    notice = Notice(text, PerfectSeparationWarning if unbounded or is_automatic else None)
    return [notice] * bool(caveats), columns


def _is_unbounded(problem: Problem, models: Array, weights: Array) -> bool:
    """Say whether g diverges, as it can under separation if the intercept's prior is flat."""
    is_flat = problem.choices.allows_normal_intercept and not problem.choices.normal_intercept
    is_flat |= problem.regression.limits_g
    if not (is_flat and problem.regression.n_base and problem.traits.mixes_g and len(models)):
        return False
    g = problem.scorer().fitter.fit_at(models, np.full(len(models), 0.5)).stats[:, FITTED_G]
    if problem.regression.limits_g:
        return bool(weights[g > _NEAR_LIMIT * CEILING * problem.setting.n].sum() > MUCH_MASS)
    return bool(weights[g > CEILING / 2 * problem.setting.n].sum() > _NOTABLE_MASS)


def _why_null(problem: Problem, terms: list[str], seen: bool) -> tuple[str, type[Warning]]:
    """Explain the switch. `terms` cause separation, and `seen` says if a likely model has any."""
    regression, count = problem.regression, len(problem.terms.free)
    is_quick = count * regression.fitter.seconds(regression.layout.starts[-1]) < _SEARCH_SECONDS
    most = problem.family_limit("model")
    if most < regression.rank and not seen and (not is_quick or regression.has_finite_maximum):
        return (
            "The outcome is too rare for information='model', which would leave out models that "
            f"add more than {int(most)} of these {regression.rank:,} columns."
        ), SpecificationWarning
    if is_quick and not terms:
        terms, _ = _causes(problem, pack(np.ones((1, count), bool)))
    return (
        f"{_heading(terms)}: the model with every term predicts some rows perfectly, and with "
        "information='model' the prior would not penalise its infinite coefficients."
    ), PerfectSeparationWarning


def about_other_priors(fitted: Problem, others: Mapping[Any, Problem]) -> list[Notice]:
    """Warn of priors in `sensitivity` whose ``information`` setting differs from the fit's."""
    changed = [label for label, other in others.items() if other.integration != fitted.integration]
    if not changed or fitted.suits_model_information:
        return []
    if fitted.integration.handles_separation:
        text = "the probabilities are unreliable, as the fit's information='null' cannot apply"
    else:
        text = "information='null' was used, which this fit's prior does not support"
    text = f"The data show separation or a rare outcome. Under {listing(changed)}, {text}."
    return [Notice(text, PerfectSeparationWarning)]
