"""Choose a single model, and give the results conditional on it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array, expect
from ..._messages import did_you_mean
from ...numerics.bits import distinct, pack
from ...search.imputation.pooling import pooled_log_bf
from ...search.run import single
from ..analysis import Analysis
from ..diagnostics.findings import findings
from ..mixture.components import components_of
from ..mixture.weighted import WeightedModels
from ..prediction import CELL_SECONDS

_RULES = ("best", "median", "predictive")


def chosen_model(analysis: Analysis, which: Any) -> Array:
    if not isinstance(which, str):
        return analysis.terms.roles.model_named(which, "submodel")
    if which == "best":
        return analysis.posterior.top[:1]
    if which == "median":
        return pack(analysis.posterior.inclusion[None] > 0.5)
    if which == "predictive":
        return _nearest_in_fit(analysis)
    raise ValueError(
        f"submodel({which!r}) is not known.{did_you_mean(which, _RULES)} The choices are 'best', "
        "'median', 'predictive' and a list of terms."
    )


def _nearest_in_fit(analysis: Analysis) -> Array:
    """Find, among the best and the stored models, the one nearest the averaged fitted values."""
    posterior, design, scorer = analysis.posterior, analysis.design, analysis.coefficients.scorer
    if scorer is None:
        models, _, which = distinct(posterior.stored)
        assert posterior.coefficients is not None
        means = pd.DataFrame(posterior.coefficients).groupby(which).mean().to_numpy()
    else:
        models = distinct(np.concatenate([posterior.top[:1000], posterior.stored]))[0]
        with analysis.options.local_schedule() as schedule:
            each_once = WeightedModels.plain(analysis.problem, scorer, models, np.ones(len(models)))
            plain = components_of(each_once, schedule, detailed=False)
        each = analysis.coefficients.corrected(plain)
    expect(design.rows * len(models) * CELL_SECONDS)
    project = each.project if scorer else lambda X: ((means @ X).T, np.zeros(1))
    distance = analysis.predictions.distances(project, len(models))
    return models[[np.nanargmin(distance)]]


def log_bf(analysis: Analysis, model: Array) -> float:
    problem, completions = analysis.problem, analysis.posterior.completions
    scorer, terms = analysis.coefficients.scorer, problem.terms.labels_of(model[0])
    if scorer is None or (completions and completions.log_shares is None):
        why = "With imputed values" if completions else f"Under {problem.traits.title}"
        raise ValueError(
            f"{why} a model's Bayes factor has no closed form. Compare post_prob in top_models() "
            "instead."
        )
    scorers = map(problem.scorer_at, completions.cells) if completions else [scorer]
    each = np.array([[s.log_bf_of(s.fit(model, shapes=False).stats, terms)] for s in scorers])
    if completions and completions.log_shares is not None:
        return float(pooled_log_bf(completions.log_shares, each)[0])
    return float(each[0, 0])


def within(analysis: Analysis, model: Array) -> Analysis:
    problem, options = analysis.problem, analysis.options
    posterior = single(problem, analysis.coefficients.scorer, model, options)
    if problem.traits.estimates_g:
        posterior = replace(posterior, estimates=analysis.posterior.estimates)
    return replace(analysis, posterior=posterior, findings=findings(problem, posterior, options))
