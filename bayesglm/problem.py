"""One analysis: the user's choices, checked, and the stages that they wire together."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

from ._compile import Array
from ._messages import Notice, check_choice, check_count, check_number, listing
from .design.design import Design
from .families import Family, as_family, name_of
from .fitting.quasi import pearson_scale
from .fitting.regression import Regression
from .fitting.statistics import SIGNAL
from .model_priors import BetaBinomial, Uniform
from .model_priors import _ModelPrior as ModelPrior
from .numerics.bits import set_of, unpack
from .priors import FixedG
from .priors._base import Prior, Setting
from .priors._names import as_prior
from .scoring import Scorer
from .space.rules import Space, build_space, sizes_allowed, with_bernoulli
from .space.sizes import b_for_mean_size, largest_level, with_beta_binomial, with_size_weights

_MODEL_PRIORS: dict[str, ModelPrior] = {"beta-binomial": BetaBinomial(), "uniform": Uniform()}


@dataclass(frozen=True)
class Choices:
    """The model's keywords that do not concern the data."""

    family: Family
    prior: Prior
    model_prior: ModelPrior | None
    intercept_prior: str | None
    always: tuple[str, ...]
    heredity: str
    max_terms: int | None
    scale: float | str | None
    information: str

    @classmethod
    def checked(
        cls,
        family: Any,
        prior: Any,
        model_prior: Any,
        intercept_prior: Any,
        always: Any,
        heredity: Any,
        max_terms: Any,
        scale: Any,
        information: Any,
    ) -> Choices:
        if isinstance(model_prior, str):
            model_prior = _MODEL_PRIORS[check_choice("model_prior", model_prior, [*_MODEL_PRIORS])]
        if not isinstance(model_prior, ModelPrior | None):
            raise TypeError(
                "model_prior must be 'beta-binomial', 'uniform' or an instance from "
                f"bayesglm.model_priors; got {model_prior!r}."
            )
        if intercept_prior is not None:
            check_choice("intercept_prior", intercept_prior, ("normal", "flat"))
        always = () if always is None else [always] if isinstance(always, str) else always
        if not np.iterable(always):
            raise TypeError(f"always must be a list of terms; got {always!r}.")
        family = as_family(family)
        if isinstance(scale, str):
            scale = check_choice("scale", scale.upper(), ["X2"])
        elif scale is not None:
            scale = check_number("scale", scale, above=0)
        family = family if scale is None else family.scaled()
        return cls(
            family,
            as_prior(prior),
            model_prior,
            intercept_prior,
            tuple(map(str, always)),
            check_choice("heredity", heredity, ("strong", "weak", "none")),
            None if max_terms is None else check_count("max_terms", max_terms, 0),
            "X2" if scale is None and family.is_quasi else scale,
            check_choice("information", information, ("auto", "model", "null")),
        )

    def __post_init__(self) -> None:
        family, prior, kind = self.family, self.prior, type(self.prior).__name__
        if self.scale is not None and not family.has_scale:
            raise ValueError(f"family={name_of(family)!r} has no scale to set. Remove scale=.")
        if self.scale == "X2" and not family.is_quasi:
            raise ValueError(
                f"scale='X2' is for a quasi-likelihood; under family={name_of(family)!r} each "
                "model integrates over its own scale. Remove it, or give a number."
            )
        if prior._needs_unknown_variance and not (family.is_conjugate and self.scale is None):
            got = "scale=" if family.is_conjugate else f"family={name_of(family)!r}"
            raise ValueError(
                f"The prior {prior!r} is defined only for family='gaussian' with unknown "
                f"variance; got {got}. Use a prior such as 'ch-g', 'hyper-g', 'robust' or 'bic'."
            )
        if prior._model_prior_argument and self.model_prior is not None:
            raise ValueError(
                f"{kind} brings its own prior on models, so model_prior cannot apply. Remove it, "
                f"and use {kind}({prior._model_prior_argument}=...)."
            )
        if prior._intercept_argument and self.intercept_prior is not None:
            raise ValueError(
                f"{kind} sets the intercept's prior by {prior._intercept_argument}. Remove "
                "intercept_prior."
            )
        if self.information == "null" and not prior._takes_null_information:
            raise ValueError(
                f"information='null' needs a fixed g or a proper mixture of g-priors; got "
                f"{prior!r}. Use a prior such as 'ch-g' or 'unit-information', or remove it."
            )
        if self.intercept_prior == "normal" and not self.may_be_normal:
            flat = family.intercept_c == math.inf
            raise ValueError(
                f"intercept_prior='normal' cannot apply: the intercept is always 'flat' under "
                f"{f'family={name_of(family)!r}' if flat else prior._title}. Remove it."
            )

    @property
    def may_be_normal(self) -> bool:
        return self.prior._has_base_part and self.family.intercept_c < math.inf

    @property
    def normal_intercept(self) -> bool:
        return self.may_be_normal and self.intercept_prior != "flat"


class Decisions(NamedTuple):
    """What was decided from the data before the search. A saved file keeps its own."""

    information: str  # "model" or "null".
    scale: float | None  # If it is given, or is Pearson's.
    tolerance: Array  # (coefficients,) For aliasing.
    inestimable: tuple[int, ...]  # The terms that add nothing to the base model.


class Problem:
    """A design and choices.

    Each of the design's terms is in one of `always`, `free` and `inestimable`. `number` leads from
    a term to its place in `free`.
    """

    def __init__(
        self,
        design: Design,
        choices: Choices,
        decided: Decisions | None = None,
        regression: Regression | None = None,
    ) -> None:
        self.design, self.choices, self.prior = design, choices, choices.prior
        self.always = design.find_all(choices.always, "always")
        self._parents = [()] * len(design.labels) if choices.heredity == "none" else design.parents
        candidates = self._order_free()
        if choices.intercept_prior and not (design.intercept or self.always):
            raise ValueError(
                "intercept_prior cannot apply, as the model has no intercept and no terms in "
                "always=. Remove it."
            )
        self.regression = regression or self._regression(candidates, decided)
        self.free = self.regression.free
        self.number = {term: number for number, term in enumerate(self.free)}
        self.inestimable = sorted(term for term in candidates if term not in self.number)
        self.setting = self._setting()
        self.information = decided.information if decided else self._information()
        self.limit_reason = ""
        self.space = self._limited(self._weighted(self._hierarchy()))
        self._check_least_size()
        by_term = partial(self._by_term, range(len(design.labels)))
        self.term_values = self.prior._term_values(by_term, design.labels, np.diff(design.starts))

    def __reduce__(self) -> tuple[Any, ...]:
        # pickle alone would refuse a GMixture's lambda.
        return _rebuild, (self.design, cloudpickle.dumps(self.choices), self.decisions)

    @property
    def decisions(self) -> Decisions:
        scale, tolerance = self.regression.scale, self.regression.tolerance
        return Decisions(self.information, scale, tolerance, tuple(self.inestimable))

    def _regression(self, candidates: list[int], decided: Decisions | None) -> Regression:
        design, always, scale = self.design, self.always, self.choices.scale
        if decided:
            scale, tolerance, inestimable = decided.scale, decided.tolerance, decided.inestimable
        else:
            scale = pearson_scale(design, always, candidates) if isinstance(scale, str) else scale
            whole = Regression(design, always, candidates, scale)
            if not (inestimable := tuple(whole.inestimable)):
                return whole
            tolerance = whole.tolerance
        free = [term for term in candidates if term not in inestimable]
        return Regression(design, always, free, scale, tolerance)

    @property
    def known_dispersion(self) -> float | None:
        """The scale or other dispersion, unless each model has its own."""
        fitter = self.regression.fitter
        if fitter.reads_prior or fitter.spare_rows < math.inf:
            return None
        return self.regression.scale or self.choices.family.fixed_dispersion

    def with_prior(self, prior: Prior) -> Problem:
        """Change the prior, keeping each other choice where the new prior can use it."""
        choices = self.choices
        intercept = choices.intercept_prior if prior._has_base_part else None
        information = choices.information if prior._takes_null_information else "model"
        changed = replace(choices, prior=prior, intercept_prior=intercept, information=information)
        return Problem(self.design, changed, regression=self.regression)

    def scorer(self, g: float | None = None) -> Scorer:
        """Make the scorer of a g-type prior. Global empirical Bayes needs its `g`."""
        prior = self.prior._g_type if g is None else FixedG(max(g, 1e-300))
        assert prior is not None and not prior._estimates_g
        normal = self.choices.normal_intercept
        return Scorer(self.regression, self.space, prior, self.setting, normal, self.fits_modes)

    @property
    def fits_modes(self) -> bool:
        """Whether the null model's information is used, and differs from each model's own."""
        return self.information == "null" and not self.regression.fitter.is_exact

    def family_limit(self, information: str = "model") -> tuple[float, str]:
        """Give the most rank that the family allows under some information, and why."""
        if self.choices.max_terms is not None:
            return math.inf, ""
        limit, reason = self.choices.family.size_limit(self.design.response, information == "null")
        return limit + 1e-9, reason

    @property
    def suits_model_information(self) -> bool:
        return self.family_limit()[0] >= self.regression.rank and self.regression.has_finite_maximum

    def _information(self) -> str:
        choices, regression = self.choices, self.regression
        has_mode = choices.normal_intercept or not regression.fitter.base_is_separated
        if choices.information == "null" and not has_mode:
            raise ValueError(
                "The terms in always= predict some rows perfectly, so under a flat prior on them "
                "there is no posterior mode for information='null'. Take those terms out of always="
                + (", or use intercept_prior='normal'." if choices.may_be_normal else ".")
            )
        if choices.information != "auto":
            return choices.information
        if not (self.prior._takes_null_information and has_mode):
            return "model"
        return "model" if self.suits_model_information else "null"

    @cached_property
    def notices(self) -> list[Notice]:
        design = self.design
        notices = [*design.notices, *self.regression.notices, *self._about_intercept()]
        notices += design.family.about_base(design.response, self.regression.n_base)
        if self.inestimable:
            text = (
                f"Not estimable: {listing(design.labels[term] for term in self.inestimable)}. The "
                "terms in always= or the strata leave no variation in such a term, so it is in no "
                "model. Its probability of 0 says nothing about its effect."
            )
            notices.append(Notice(text, CollinearityWarning))
        if (argument := self.prior._intercept_argument) and not self.design.intercept:
            notices.append(Notice(f"With no intercept, {argument} is not used."))
        return notices

    def _about_intercept(self) -> list[Notice]:
        """Warn of a free factor whose columns add up to the intercept that the formula lacks."""
        design, widths = self.design, self.design.encoding.widths
        if design.has_level or design.spans_constant(self.always):
            return []
        found = [
            design.labels[t] for t in self.free if widths[t] > 1 and design.spans_constant([t])
        ]
        text = (
            f"With no intercept, {listing(found)} stands in for it, so its probability is high "
            "whenever the mean is not zero, even if its levels do not differ. To test it, keep the "
            f"intercept. To estimate each level's mean, pass always={found[:1]!r}."
        )
        return [Notice(text, SpecificationWarning)] * bool(found)

    @cached_property
    def free_labels(self) -> list[str]:
        return [self.design.labels[term] for term in self.free]

    def terms_of(self, model: Array) -> tuple[str, ...]:
        """Name a model's free terms, in the order written."""
        numbers = np.flatnonzero(unpack(model[None], len(self.free))[0])
        return tuple(self.design.labels[term] for term in sorted(self.free[j] for j in numbers))

    def model_named(self, names: Any, argument: str) -> Array:
        terms = self.design.find_all(names, argument)
        return set_of((self.number[t] for t in terms if t in self.number), len(self.free))

    def _order_free(self) -> list[int]:
        always, labels = set(self.always), self.design.labels
        for term in self.always:
            if loose := [labels[parent] for parent in self._parents[term] if parent not in always]:
                raise ValueError(
                    f"always has {labels[term]!r} but not its parent {listing(loose)}. Add that "
                    "to always, or use heredity='none'."
                )
        order: dict[int, None] = {}
        for term in range(len(labels)):
            pending = [term]
            while pending:
                waiting = [p for p in self._parents[pending[-1]] if p not in order]
                if waiting:
                    pending.append(waiting[0])
                else:
                    order[pending.pop()] = None
        return [term for term in order if term not in always]

    def _setting(self) -> Setting:
        regression, count = self.regression, len(self.free)
        squares, full_signal = regression.fitter.squares, math.nan
        if self.prior._needs_full_model:
            if regression.rank > squares.m - 2:
                raise ValueError(
                    f"{self.prior!r} needs the full model, whose rank of {regression.rank} passes "
                    f"the limit of {squares.m - 2:g} for this many rows. Use base='null', or "
                    "fewer terms."
                )
            full = regression.fitter.fit(set_of(range(count), count), shapes=False)
            full_signal = full.stats[0, SIGNAL]
        return Setting(
            regression.n,
            regression.n_base,
            squares.m,
            len(squares.columns) - 1,
            regression.rank,
            float(squares.columns[-1] @ squares.columns[-1]),
            full_signal,
        )

    def _hierarchy(self) -> Space:
        parents, need, starts = [], [], self.regression.layout.starts
        if not any(self._parents):
            return build_space(starts, [()] * len(self.free), [0] * len(self.free))
        for term in self.free:
            every = self._parents[term]
            own = [self.number[parent] for parent in every if parent in self.number]
            parents.append(own)
            weak = self.choices.heredity == "weak"
            need.append(int(0 < len(own) == len(every)) if weak else len(own))
        return build_space(starts, parents, need)

    @property
    def model_prior(self) -> ModelPrior | None:
        """None where the prior on the coefficients brings its own."""
        return (
            None if self.prior._model_prior_argument else self.choices.model_prior or BetaBinomial()
        )

    def _weighted(self, space: Space) -> Space:
        prior = self.model_prior
        if prior is None:
            return space
        if beta := prior._beta(partial(b_for_mean_size, space)):
            return with_beta_binomial(space, *beta)
        if weights := prior._size_weights(largest_level(space), len(self.inestimable)):
            return with_size_weights(space, weights)
        if prior._chances is not None:
            return with_bernoulli(
                space, self._by_term(self.free, prior._chances, "Bernoulli's prob")
            )
        return space

    def _limited(self, space: Space) -> Space:
        prior, regression, setting = self.prior._g_type, self.regression, self.setting
        if self.choices.max_terms is not None:
            space = space._replace(max_terms=min(self.choices.max_terms, space.max_terms))
        if prior is None:
            return space
        if (spare := regression.fitter.spare_rows) < math.inf and prior._needs_spare_rows:
            limit, self.limit_reason = spare - 2, "the error variance needs two spare rows"
        else:
            limit, self.limit_reason = self.family_limit(self.information)
        most = int(min(limit + 1e-9, regression.rank))
        while most > 0 and not prior._defined(setting, most):
            most, self.limit_reason = most - 1, f"{prior._title} has no prior on g past that"
        if not prior._allows_base and not (most and space.max_terms):
            raise ValueError(
                f"The {prior._title} prior excludes the base model, and no other is allowed here. "
                "Use another prior."
            )
        if most == regression.rank:
            return space
        bound = most + setting.n_columns - regression.rank
        known = min(most + len(regression.aliased), bound)
        return space._replace(max_rank=most, max_columns=known, column_bound=bound)

    def _check_least_size(self) -> None:
        space, least = self.space, int(sizes_allowed(self.space)[0])
        narrowest = np.sort(np.diff(space.starts))[:least].sum() if least else 0
        if least > space.max_terms or narrowest > space.max_columns:
            why = "max_terms" if least > space.max_terms else self.limit_reason
            raise ValueError(
                f"The model prior gives weight only to models of {least} or more terms, and the "
                f"limit on size allows none of them ({why}). Give smaller models some weight."
            )

    def _by_term(
        self, terms: Sequence[int], given: Any, argument: str, default: float | None = None
    ) -> Array:
        """Spread a number, or a dict by term, over `terms`."""
        if not isinstance(given, Mapping):
            return np.full(len(terms), float(given))
        found = {self.design.find(name, argument): value for name, value in given.items()}
        labels = self.design.labels
        if len(found) < len(given):
            raise ValueError(f"{argument} names one term twice. Keep one spelling.")
        if idle := found.keys() - {*terms, *self.inestimable}:
            raise ValueError(
                f"{argument} names {listing(labels[t] for t in idle)}, which always= puts in "
                "every model. Remove it from one of the two."
            )
        if default is None and (absent := [labels[t] for t in terms if t not in found]):
            raise ValueError(f"{argument} has no value for {listing(absent)}. Add each.")
        return np.array([found.get(term, default) for term in terms], dtype=float)


def _rebuild(design: Design, choices: bytes, decided: Decisions) -> Problem:
    return Problem(design, cloudpickle.loads(choices), decided)
