"""The model's keywords, checked against each other."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._messages import check_choice, check_count, check_number
from ..design.design import Design
from ..families import Family, as_family, name_of
from ..model_priors import BetaBinomial, Uniform
from ..model_priors import _ModelPrior as ModelPrior
from ..priors._base import Prior, Traits
from ..priors._interface import traits_of
from ..priors._names import as_prior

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
    exclusive: tuple[tuple[str, ...], ...] = ()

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
        exclusive: Any = None,
    ) -> Choices:
        model_prior = as_model_prior(model_prior)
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
            _lists_of_terms(exclusive),
        )

    def __post_init__(self) -> None:
        family, prior, traits = self.family, self.prior, self.traits
        kind = type(prior).__name__
        if self.scale is not None and not family.has_scale:
            raise ValueError(f"family={name_of(family)!r} has no scale to set. Remove scale=.")
        if self.scale == "X2" and not family.is_quasi:
            raise ValueError(
                f"scale='X2' is for a quasi-likelihood; under family={name_of(family)!r} the "
                "scale is integrated out of each model. Remove scale=, or give a number."
            )
        if traits.needs_unknown_variance and not (family.is_conjugate and self.scale is None):
            got = "scale=" if family.is_conjugate else f"family={name_of(family)!r}"
            raise ValueError(
                f"The prior {prior!r} is defined only for family='gaussian' with unknown "
                f"variance; got {got}. Use a prior such as 'ch-g', 'hyper-g', 'robust' or 'bic'."
            )
        if traits.model_prior_argument and self.model_prior is not None:
            raise ValueError(
                f"{kind} has its own prior on models, so model_prior cannot apply. Remove it, "
                f"and use {kind}({traits.model_prior_argument}=...)."
            )
        if traits.intercept_argument and self.intercept_prior is not None:
            raise ValueError(
                f"{kind} sets the intercept's prior by {traits.intercept_argument}. Remove "
                "intercept_prior."
            )
        if self.information == "null" and not traits.takes_null_information:
            raise ValueError(
                f"information='null' needs a fixed g or a proper mixture of g-priors; got "
                f"{prior!r}. Use a prior such as 'ch-g' or 'unit-information', or remove it."
            )
        if self.intercept_prior == "normal" and not self.allows_normal_intercept:
            flat = family.intercept_c == math.inf
            raise ValueError(
                f"intercept_prior='normal' cannot apply: the intercept is always 'flat' under "
                f"{f'family={name_of(family)!r}' if flat else traits.title}. Remove it."
            )

    @property
    def traits(self) -> Traits:
        """The traits of the prior on the coefficients."""
        return traits_of(self.prior)

    @property
    def model_prior_in_use(self) -> ModelPrior | None:
        """None where the prior on the coefficients includes a prior on models."""
        return None if self.traits.model_prior_argument else self.model_prior or BetaBinomial()

    def with_prior(self, prior: Prior) -> Choices:
        """Change the prior, keeping each other choice where the new prior can use it."""
        traits = traits_of(prior)
        intercept = self.intercept_prior if traits.is_g_prior else None
        information = self.information if traits.takes_null_information else "model"
        return replace(self, prior=prior, intercept_prior=intercept, information=information)

    @property
    def allows_normal_intercept(self) -> bool:
        return self.traits.is_g_prior and self.family.intercept_c < math.inf

    @property
    def normal_intercept(self) -> bool:
        return self.allows_normal_intercept and self.intercept_prior != "flat"


def as_model_prior(given: Any) -> ModelPrior | None:
    if isinstance(given, str):
        return _MODEL_PRIORS[check_choice("model_prior", given.lower(), [*_MODEL_PRIORS])]
    if not isinstance(given, ModelPrior | None):
        raise TypeError(
            "model_prior must be 'beta-binomial', 'uniform' or an instance from "
            f"bayesglm.model_priors; got {given!r}."
        )
    return given


def _lists_of_terms(given: Any) -> tuple[tuple[str, ...], ...]:
    """Read `exclusive`. A plain list of terms is one list."""
    if given is None:
        return ()

    def is_list(value: Any) -> bool:
        return np.iterable(value) and not isinstance(value, str | Mapping)

    items = list(given) if is_list(given) else [given]
    lists = [items] if len(items) > 1 and all(isinstance(item, str) for item in items) else items
    if not all(map(is_list, lists)):
        raise TypeError(f"exclusive must be lists of terms, as in [['a', 'b']]; got {given!r}.")
    return tuple(tuple(map(str, each)) for each in lists)


def check_design(design: Design, choices: Choices) -> None:
    """Refuse the choices that cannot apply with random effects, classes or imputed values."""
    if design.random:
        reason = "it would count every row against a term that is constant within groups"
        _check_null_information(choices, "with random effects", reason)
    if choices.family.has_classes:
        reason = "one class is too often separated from the others"
        _check_null_information(choices, f"for family={name_of(choices.family)!r}", reason)
    if design.source.imputed:
        _check_imputation(choices, bool(design.source.copies))
    is_sampled = design.source.imputed and not design.source.copies
    if is_sampled and (why := choices.family.without_imputation(design.response)):
        raise ValueError(
            f"missing='impute' cannot be used in this {choices.family.name} model, as {why}. Use "
            "missing='drop', or impute elsewhere and pass the completed frames as data=[...]."
        )


def _check_imputation(choices: Choices, has_copies: bool) -> None:
    if not choices.traits.takes_imputation:
        raise ValueError(
            f"The prior {choices.prior!r} cannot be used with imputed values. Use a fixed g such "
            "as 'unit-information', a mixture of g-priors such as 'ch-g', or 'aic' or 'bic'."
        )
    if choices.family.is_quasi and not has_copies:
        raise ValueError(
            f"missing='impute' needs a likelihood, which family={name_of(choices.family)!r} does "
            "not give. Use a family such as 'negative-binomial' or 'gamma', or impute elsewhere "
            "and pass the completed frames as data=[...]."
        )


def _check_null_information(choices: Choices, where: str, reason: str) -> None:
    if not (choices.traits.takes_null_information or choices.traits.is_criterion):
        raise ValueError(
            f"The prior {choices.prior!r} is not defined {where}. Use a fixed g such as "
            "'unit-information', a proper mixture of g-priors such as 'ch-g', or 'aic' or 'bic'."
        )
    if choices.information == "model" and choices.traits.is_g_prior:
        raise ValueError(f"information='model' cannot apply {where}, as {reason}. Remove it.")
