"""Build a `Problem` from a design and the user's choices."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from .._compile import Array
from .._messages import Notice
from ..design.design import Design
from ..design.imputation.cells import Cells
from ..fitting.quasi import pearson_scale
from ..fitting.regression import Regression
from ..fitting.statistics import SIGNAL
from ..numerics.bits import set_of
from ..priors import FixedG
from ..priors._base import Prior, Setting, Traits
from ..priors._interface import PriorOnG, term_values
from ..scoring.integration import AT_POSTERIOR_MODE, BY_TABLE, WITH_VARIANCES, Integration
from ..scoring.scorer import Scorer
from ..space.rules import Space
from .choices import Choices, as_model_prior, check_design
from .models import family_limit, model_space
from .notices import notices_of
from .terms import Terms, candidates


class Decisions(NamedTuple):
    """Decisions made from the data before the search. They are saved, and reused on loading."""

    information: str  # "model" or "null".
    scale: float | None  # The user's value or the Pearson estimate, if either applies.
    tolerance: Array  # (coefficients,) For aliasing.
    inestimable: tuple[int, ...]  # The terms that add nothing to the base model.


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a search needs. `build_problem` makes one."""

    design: Design
    choices: Choices
    terms: Terms
    regression: Regression
    setting: Setting
    information: str  # "model" or "null".
    space: Space
    limit_reason: str  # Why the rank of a model is limited, if it is.
    term_values: Array  # (values, the design's terms) Whatever the prior sets for each.

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle alone would refuse a GMixture's lambda.
        return _unpickle, (self.design, cloudpickle.dumps(self.choices), self.decisions)

    @property
    def traits(self) -> Traits:
        return self.choices.traits

    @property
    def decisions(self) -> Decisions:
        scale, tolerance = self.regression.scale, self.regression.tolerance
        return Decisions(self.information, scale, tolerance, tuple(self.terms.inestimable))

    @cached_property
    def notices(self) -> list[Notice]:
        return notices_of(self.terms, self.choices, self.regression)

    @property
    def known_dispersion(self) -> float | None:
        """The scale or other dispersion, unless each model estimates it."""
        fitter = self.regression.fitter
        if fitter.integrates_dispersion or fitter.base_dof < math.inf:
            return None
        return self.regression.scale or self.choices.family.fixed_dispersion

    @property
    def integration(self) -> Integration:
        """For least squares the two kinds of information are the same, and the table is exact."""
        if self.design.random and self.traits.is_g_prior:
            return WITH_VARIANCES
        differs = self.information == "null" and not self.regression.fitter.is_exact
        return AT_POSTERIOR_MODE if differs else BY_TABLE

    def scorer(self, g: float | None = None) -> Scorer:
        """Give the scorer of a g-prior or a criterion. Global empirical Bayes needs its `g`."""
        return self._scorer if g is None else self._new_scorer(g)

    @cached_property
    def _scorer(self) -> Scorer:
        return self._new_scorer(None)

    def _new_scorer(self, g: float | None) -> Scorer:
        prior = PriorOnG(self.choices.prior if g is None else FixedG(max(g, 1e-300)), self.setting)
        assert not prior.traits.estimates_g
        normal = self.choices.normal_intercept
        return Scorer(self.regression, self.space, prior, self.integration, normal)

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.design)

    def scorer_with(self, X: Array) -> Scorer:
        """Give the scorer for other values of the design's columns that have imputed cells."""
        changed = self.regression.standardised(self.cells.design_columns, X)
        return self.scorer().with_columns(*changed)

    def scorer_at(self, completion: Array) -> Scorer:
        return self.scorer_with(self.cells.X(completion))

    def completed(self, completion: Array) -> Problem:
        """Give the same problem, with its design at another completion."""
        return build_problem(self.cells.completed(completion), self.choices, self.decisions)

    def with_prior(self, prior: Prior) -> Problem:
        check_design(self.design, choices := self.choices.with_prior(prior))
        return _assembled(self.terms, choices, self.regression, None)

    def with_model_prior(self, model_prior: Any) -> Problem:
        choices = replace(self.choices, model_prior=as_model_prior(model_prior))
        return _assembled(self.terms, choices, self.regression, self.information)

    def family_limit(self, information: str) -> float:
        return family_limit(self.design, self.choices, information)[0]

    @property
    def suits_model_information(self) -> bool:
        return _suits_model_information(self.design, self.choices, self.regression)


def build_problem(design: Design, choices: Choices, decided: Decisions | None = None) -> Problem:
    check_design(design, choices)
    always = design.find_all(choices.always, "always")
    others = candidates(design, always, choices.heredity)
    if choices.intercept_prior and not (design.intercept or always):
        raise ValueError(
            "intercept_prior cannot apply, as the model has no intercept and no terms in "
            "always=. Remove it."
        )
    if decided:
        free = [term for term in others if term not in decided.inestimable]
        regression = Regression(design, always, free, decided.scale, decided.tolerance)
    else:
        regression = _regression(design, always, others, choices.scale)
    terms = Terms(design, always, regression.free, sorted({*others} - {*regression.free}))
    return _assembled(terms, choices, regression, decided.information if decided else None)


def _assembled(
    terms: Terms, choices: Choices, regression: Regression, information: str | None
) -> Problem:
    """Finish building a problem, with the steps that depend on the prior."""
    design, setting = terms.design, _setting(terms.design, regression, choices)
    information = information or _information(design, choices, regression)
    space, reason = model_space(terms, choices, regression, setting, information)
    by_term = partial(terms.values_for, range(len(design.labels)))
    values = term_values(choices.prior, by_term, design.labels, np.diff(design.starts))
    return Problem(design, choices, terms, regression, setting, information, space, reason, values)


def _regression(
    design: Design, always: list[int], others: list[int], scale: float | str | None
) -> Regression:
    """Make the regression whose free terms are the estimable ones among `others`."""
    scale = pearson_scale(design, always, others) if isinstance(scale, str) else scale
    whole = Regression(design, always, others, scale)
    inestimable = set(whole.inestimable)
    free = [term for term in others if term not in inestimable]
    return Regression(design, always, free, scale, whole.tolerance) if inestimable else whole


def _setting(design: Design, regression: Regression, choices: Choices) -> Setting:
    squares, count, full_signal = regression.fitter.squares, len(regression.free), math.nan
    if choices.traits.needs_full_model:
        if regression.rank > squares.m - 2:
            raise ValueError(
                f"{choices.prior!r} needs the full model, whose rank of {regression.rank} "
                f"exceeds the limit of {squares.m - 2:g} for this many rows. Use base='null', "
                "or fewer terms."
            )
        full = regression.fitter.fit(set_of(range(count), count), shapes=False)
        full_signal = full.stats[0, SIGNAL]
    n_columns, tss = len(squares.columns) - 1, float(squares.columns[-1] @ squares.columns[-1])
    sizes = regression.n, regression.n_base, squares.m, n_columns, regression.rank
    family, frequency = design.family, design.source.vectors.get("freq_weights")
    rows = design.rows if frequency is None else float(frequency.sum())
    has_dispersion = (
        regression.fitter.integrates_dispersion or regression.fitter.base_dof < math.inf
    )
    variances = int(has_dispersion or family.is_quasi)
    for at, column in enumerate(design.random.columns if design.random else ()):
        variances += at + 1 - column.first
    n_rows = regression.n if family.sample_size_name else rows
    return Setting(*sizes, tss, full_signal, n_rows, variances)


def _suits_model_information(design: Design, choices: Choices, regression: Regression) -> bool:
    limit, _ = family_limit(design, choices, "model")
    return limit >= regression.rank and regression.has_finite_maximum


def _information(design: Design, choices: Choices, regression: Regression) -> str:
    has_mode = choices.normal_intercept or not regression.fitter.base_is_separated
    if design.needs_null_information and choices.traits.is_g_prior:
        choices = replace(choices, information="null")
    if choices.information == "null" and not has_mode:
        raise ValueError(
            "The terms in always= predict some rows perfectly, so under a flat prior on them "
            "there is no posterior mode for information='null'. Take those terms out of always="
            + (", or use intercept_prior='normal'." if choices.allows_normal_intercept else ".")
        )
    if choices.information != "auto":
        return choices.information
    if not (choices.traits.takes_null_information and has_mode):
        return "model"
    return "model" if _suits_model_information(design, choices, regression) else "null"


def _unpickle(design: Design, choices: bytes, decided: Decisions) -> Problem:
    return build_problem(design, cloudpickle.loads(choices), decided)
