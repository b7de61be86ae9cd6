"""Apply a prior on models to a space. No other stage reads a model prior's members."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._compile import Array
from ..model_priors import _ModelPrior as ModelPrior
from .rules import Space, with_bernoulli
from .sizes import b_for_mean_size, most_at_one_depth, with_beta_binomial, with_size_weights


class ModelPriorTraits(NamedTuple):
    description: str
    is_bernoulli: bool  # Whether each eligible term has a fixed probability.
    #: Whether the probability that some eligible terms enter is the same however many others are.
    ignores_other_terms: bool


def model_prior_traits(prior: ModelPrior) -> ModelPriorTraits:
    is_bernoulli = prior._probabilities is not None
    return ModelPriorTraits(prior._description, is_bernoulli, prior._ignores_other_terms)


def weighted(
    space: Space, prior: ModelPrior, n_inestimable: int, by_term: Callable[[Any, str], Array]
) -> Space:
    """Attach the prior to `space`. `by_term(value, name)` expands a number or dict to each term."""
    if beta := prior._beta(partial(b_for_mean_size, space)):
        return with_beta_binomial(space, *beta)
    if weights := prior._size_weights(most_at_one_depth(space), n_inestimable):
        return with_size_weights(space, weights)
    if prior._probabilities is not None:
        return with_bernoulli(space, by_term(prior._probabilities, "Bernoulli's prob"))
    return space


def without_functions(prior: ModelPrior, space: Space) -> ModelPrior:
    """Return the same prior with any function replaced by its values, so that it can be saved."""
    return prior._as_saved(most_at_one_depth(space))
