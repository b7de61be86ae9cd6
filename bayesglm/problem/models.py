"""Decide which models there are: their hierarchy, their prior, and the limits on their size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._compile import Array
from .._messages import listing
from ..design.design import Design
from ..fitting.regression import Regression
from ..priors._base import Setting
from ..priors._interface import PriorOnG
from ..space.model_prior import weighted
from ..space.rules import Space, build_space, sizes_allowed, with_exclusive
from ..space.sizes import skips_sizes
from .choices import Choices
from .terms import Terms

_ROUNDING = 1e-9  # So that a limit which is a whole number is not rounded down past it.


def family_limit(design: Design, choices: Choices, information: str) -> tuple[float, str]:
    """Return the family's limit on a model's rank under this `information`, and the reason."""
    if choices.max_terms is not None:
        return math.inf, ""
    limit, reason = choices.family.size_limit(design.response, information == "null")
    return limit + _ROUNDING, reason


def model_space(
    terms: Terms, choices: Choices, regression: Regression, setting: Setting, information: str
) -> tuple[Space, str]:
    """Return the space, and the reason for any limit on the rank of its models."""
    space, reason = _hierarchy(terms, choices.heredity, regression.layout.starts), ""
    if model_prior := choices.model_prior_in_use:
        by_term = partial(terms.values_for, terms.free)
        space = weighted(space, model_prior, len(terms.inestimable), by_term)
    if choices.exclusive:
        space = _with_exclusive(space, terms, choices.exclusive)
    if choices.max_terms is not None:
        space = space._replace(max_terms=min(choices.max_terms, space.max_terms))
    if not choices.traits.sampler:
        limit = family_limit(terms.design, choices, information)
        space, reason = _limited(space, PriorOnG(choices.prior, setting), regression, *limit)
    _check_least_size(space, reason)
    return space, reason


def _hierarchy(terms: Terms, heredity: str, starts: Array) -> Space:
    if heredity == "none" or not any(terms.design.parents):
        return build_space(starts, [()] * len(terms.free), [0] * len(terms.free))
    parents, parents_needed = [], []
    for term in terms.free:
        every = terms.design.parents[term]
        free = [terms.number[parent] for parent in every if parent in terms.number]
        parents.append(free)
        parents_needed.append(int(0 < len(free) == len(every)) if heredity == "weak" else len(free))
    return build_space(starts, parents, parents_needed)


def _with_exclusive(space: Space, terms: Terms, given: Sequence[Sequence[str]]) -> Space:
    lists, labels = (
        [terms.design.find_all(names, "exclusive") for names in given],
        terms.design.labels,
    )
    taken = [sorted({*each} & {*terms.always}) for each in lists]
    for each, fixed in zip(lists, taken, strict=True):
        if len(each) < 2:
            names = listing(labels[term] for term in each)
            raise ValueError(f"Each list in exclusive needs two or more terms; got [{names}].")
        if len(fixed) > 1:
            names = listing(labels[term] for term in fixed)
            raise ValueError(f"{names} exclude each other, but are all in always=. Remove some.")
    if sizes_allowed(space)[0] or skips_sizes(space):
        raise ValueError(
            "exclusive cannot be used with a model_prior that rules out the smaller sizes. Give "
            "every size up to the largest some weight."
        )
    free = [[terms.number[term] for term in each if term in terms.number] for each in lists]
    return with_exclusive(space, free, list(map(len, taken)))


def _limited(
    space: Space, prior: PriorOnG, regression: Regression, limit: float, reason: str
) -> tuple[Space, str]:
    """Limit the rank by the family's `limit` or the number of rows, and then by the prior."""
    traits = prior.traits
    if (spare := regression.fitter.base_dof) < math.inf and traits.needs_dof:
        limit = spare - 2 + _ROUNDING
        reason = "the error variance needs two residual degrees of freedom"
    most = int(min(limit, regression.rank))
    while most > 0 and not prior.is_defined(most):
        most, reason = most - 1, f"{traits.title} is not defined for larger models"
    if traits.is_criterion and not prior.is_defined(0):
        raise ValueError(
            f"{traits.title} needs two more rows than the base model has parameters. Put fewer "
            "terms in always=, or use another prior."
        )
    if not traits.allows_base and not (most and space.max_terms):
        raise ValueError(
            f"The {traits.title} prior excludes the base model (the intercept and the terms in "
            "always=), which is the only model allowed here. Use another prior."
        )
    if most == regression.rank:
        return space, reason
    bound = most + prior.setting.n_columns - regression.rank
    known = min(most + len(regression.aliased) * regression.layout.per_column, bound)
    return space._replace(max_rank=most, max_columns=known, column_bound=bound), reason


def _check_least_size(space: Space, reason: str) -> None:
    least = int(sizes_allowed(space)[0])
    narrowest = np.sort(np.diff(space.starts))[:least].sum() if least else 0
    if least > space.max_terms or narrowest > space.max_columns:
        why = "max_terms" if least > space.max_terms else reason
        raise ValueError(
            f"model_prior gives weight only to models of {least} or more terms, and the "
            f"limit on size allows none of them ({why}). Give smaller models some weight."
        )
