"""Inclusion probabilities under other priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from ..._messages import Notice, listing, warn
from ...model_priors import BetaBinomial
from ...priors._names import as_prior
from ...problem import Problem
from ...search.run import inclusion_under
from ..analysis import Analysis
from ..diagnostics.separation import about_other_priors

_PRIORS = ["ch-g", "hyper-g", "unit-information", "bic"]
#: With more terms, the uniform prior expects models too large to search quickly.
_MOST_FOR_UNIFORM, _SPARSE_SIZE = 50, 5


def _labelled(given: Any, argument: str) -> list[tuple[Any, Any]]:
    if isinstance(given, Mapping):
        found = list(given.items())
    else:
        items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
        found = [(item if isinstance(item, str) else repr(item), item) for item in items]
    if not found:
        raise ValueError(f"sensitivity needs at least one prior in {argument}, or None.")
    return found


def _standard(problem: Problem) -> tuple[list[str], dict[str, Any]]:
    is_null = problem.information == "null" and not problem.suits_model_information
    other: dict[str, Any] = {"uniform": "uniform"}
    if len(problem.terms.free) > _MOST_FOR_UNIFORM:
        other = {f"mean size {_SPARSE_SIZE}": BetaBinomial(mean_size=_SPARSE_SIZE)}
    return _PRIORS[: -1 if is_null else None], {"beta-binomial": "beta-binomial"} | other


def inclusion_table(analysis: Analysis, priors: Any, model_priors: Any) -> pd.DataFrame:
    if priors is None and model_priors is None:
        priors, model_priors = _standard(analysis.problem)
    problems, levels = [analysis.problem], {}
    if priors is not None:
        levels["prior"], priors = zip(*_labelled(priors, "priors"), strict=True)
        problems = [analysis.problem.with_prior(as_prior(prior)) for prior in priors]
    if model_priors is not None:
        levels["model_prior"], others = zip(*_labelled(model_priors, "model_priors"), strict=True)
        problems = [problem.with_model_prior(other) for problem in problems for other in others]
    labels = pd.MultiIndex.from_product(levels.values(), names=list(levels))
    labels = labels if len(levels) > 1 else pd.Index(list(*levels.values()))
    if analysis.posterior.method == "single":
        found = [(analysis.posterior.inclusion, True)] * len(problems)
    else:
        found = inclusion_under(problems, analysis.options)
    if failed := [label for label, (_, met) in zip(labels, found, strict=True) if not met]:
        text = (
            f"The search did not converge under {listing(failed)}: it did not reach mcse_tol, "
            "or found no empirical Bayes estimate of g. Fit with that prior for advice."
        )
        warn([Notice(text, ConvergenceWarning)])
    if analysis.posterior.method != "single":
        warn(about_other_priors(analysis.problem, dict(zip(labels, problems, strict=True))))
    columns = [analysis.terms.by_term(inclusion, 1) for inclusion, _ in found]
    return pd.DataFrame(np.transpose(columns), analysis.terms.labels, labels)
