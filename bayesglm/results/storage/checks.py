"""Check that a posterior from a file is one that this problem could have given."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._messages import check_choice, check_count, check_number
from ..._records import check_array, check_texts, require
from ...numerics.bits import bytes_for
from ...posterior import Posterior
from ...problem import Choices, Problem

_ROUNDING = 1e-6  # How far a probability, or a sum of them, may stray.


def check_posterior(posterior: Posterior, problem: Problem) -> None:
    count, width = len(problem.terms.free), problem.regression.n_columns
    check_choice("method", posterior.method, ("enumerate", "mcmc", "single"))
    for name in ("top", "stored"):
        models = getattr(posterior, name)
        check_array(name, models, (None, bytes_for(count)), kind="u")
        is_valid = models.itemsize == 1 and not (models[:, -1] >> count % 8).any()
        require(is_valid, "a model has a term that does not exist")
    n_top, n_stored = len(posterior.top), len(posterior.stored)
    shapes: dict[str, tuple[int | None, ...]] = {
        "inclusion": (count,),
        "exclusion": (count,),
        "mcse": (count,),
        "sizes": (count + 1,),
        "top_prob": (n_top,),
        "stored_weights": (n_stored,),
    }
    if posterior.chain_inclusion is not None:
        shapes["chain_inclusion"] = (None, count)
    for name, shape in shapes.items():
        least = 0 if name == "stored_weights" else -_ROUNDING
        check_array(name, getattr(posterior, name), shape, at_least=least, below=1 + _ROUNDING)
    totals = [posterior.sizes.sum(), posterior.stored_weights.sum()]
    totals += list(posterior.inclusion + posterior.exclusion)
    require(np.allclose(totals, 1, atol=_ROUNDING), "its probabilities do not add up to 1")

    check_array("top_log_bf", posterior.top_log_bf, (n_top,), finite=False)
    check_array("mean", posterior.mean, (width,))
    check_array("variance", posterior.variance, (width,), finite=False, at_least=0)
    if posterior.covariance is not None:
        check_array("covariance", posterior.covariance, (width, width), finite=False)
    for name in ("scale", "separated_mass"):
        check_number(name, getattr(posterior, name), at_least=0)
    for name in ("n_models", "n_failed", "iterations"):
        check_count(name, getattr(posterior, name), 0)
    check_texts("the estimates' names", posterior.estimates.keys())
    if problem.traits.estimates_g:
        check_number("the estimate of g", posterior.estimates["g"], at_least=0)
    if problem.traits.sampler:
        check_array("coefficients", posterior.coefficients, (n_stored, width))
        check_array("variances", posterior.variances, (n_stored,), at_least=0)
    if problem.traits.has_groups or posterior.groups is not None:
        groups = posterior.groups
        check_array("groups", groups, (n_stored, count), kind="i", at_least=0, below=count)
    _check_completions(posterior, problem)


def _check_completions(posterior: Posterior, problem: Problem) -> None:
    completions, source = posterior.completions, problem.design.source
    require(bool(completions) == bool(source.imputed), "its completions do not match its gaps")
    if completions is None:
        return
    cells = completions.cells
    check_array("the completions", cells, (None, problem.cells.count), kind="u")
    for column in problem.cells.columns:
        require(cells[:, column.span].max() < len(column.values), "an imputed value does not exist")
    shape = (len(posterior.stored),)
    check_array(
        "their models", completions.of_stored, shape, kind="i", at_least=0, below=len(cells)
    )
    if source.copies:
        check_array("their weights", completions.log_shares, (len(cells),), finite=False)
        check_number("their effective number", completions.effective_count, above=0)


def check_method(method: Mapping[str, Any], choices: Choices) -> None:
    used = check_choice("information", method["information"], ("model", "null"))
    possible = used == "model" or choices.traits.takes_null_information
    require(possible and choices.information in ("auto", used), "its information setting is wrong")
    require(isinstance(method["corrects_skew"], bool), "corrects_skew is not a boolean")
    if choices.scale == "X2":
        check_number("scale", method["scale"], above=0)
    else:
        require(method.get("scale", choices.scale) == choices.scale, "its two scales differ")
