"""One model out of the many: choose it, and hand it to statsmodels."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .._messages import nearest
from ..design.new_rows import NewRows
from ..fitting.batch import pack, unpack
from ..search.chains import distinct
from ..search.run import single
from .analysis import Analysis
from .findings import findings
from .mixture import ModelMixture, refit
from .prediction import mean_moments, split

_RULES = ("best", "median", "predictive")


def chosen_model(analysis: Analysis, which: Any) -> Array:
    if not isinstance(which, str):
        return analysis.problem.model_named(which, "submodel")
    if which == "best":
        return analysis.posterior.top[:1]
    if which == "median":
        return pack(analysis.posterior.inclusion[None] > 0.5)
    if which == "predictive":
        return _nearest_in_fit(analysis)
    raise ValueError(
        f"submodel({which!r}) is not known.{nearest(which, _RULES)} The choices are 'best', "
        "'median', 'predictive' and a list of terms."
    )


def _nearest_in_fit(analysis: Analysis) -> Array:
    """Find, among the stored and sampled models, the one nearest the averaged fitted values."""
    posterior, design, scorer = analysis.posterior, analysis.problem.design, analysis.scorer
    if scorer is None:
        models, _, which = distinct(posterior.sample)
        assert posterior.coefficients is not None
        means = pd.DataFrame(posterior.coefficients).groupby(which).mean().to_numpy()
    else:
        models = distinct(np.concatenate([posterior.top[:1000], posterior.sample]))[0]
        with analysis.options.local_schedule() as schedule:
            fits = refit(scorer, models, schedule)
        each = ModelMixture(scorer, fits, np.ones(len(models)), detailed=False)
    distance, link = np.zeros(len(models)), analysis.problem.choices.family.link
    for chunk in split(NewRows(design, None, {}).chunks(), len(models)):
        loc, sd = ((means @ chunk.X).T, np.zeros(1)) if scorer is None else each.project(chunk.X)
        fitted, _ = mean_moments(link, loc + chunk.offset[:, None], sd, spread=False)
        gap = fitted - analysis.fitted[chunk.positions, None]
        distance += design.response.weights[chunk.positions] @ gap**2
    return models[[np.nanargmin(distance)]]


def within(analysis: Analysis, model: Array) -> Analysis:
    problem, options = analysis.problem, analysis.options
    posterior = single(problem, analysis.scorer, model, options)
    if analysis.global_g:
        posterior = replace(posterior, estimates=analysis.posterior.estimates)
    return Analysis(problem, posterior, options, findings(problem, posterior, options))


def as_statsmodels(analysis: Analysis) -> Any:
    import statsmodels.api as sm

    problem, design = analysis.problem, analysis.problem.design
    present = unpack(analysis.posterior.top, len(problem.free))[0]
    terms = sorted([*problem.always, *np.array(problem.free, dtype=int)[present]])
    columns, index, vectors = design.columns_of(terms), design.source.index, design.source.vectors
    exog = np.vstack([np.ones(design.rows), design.X[columns]]).T
    frame = pd.DataFrame(exog, index, analysis.columns[np.append(0, 1 + columns)])
    response, family, scale = design.response, problem.choices.family, problem.choices.scale
    endog: Any = pd.Series(response.y, index, name=response.name)
    extras = {role: vector for role, vector in vectors.items() if role != "offset"}
    if design.offsets or "offset" in vectors:
        extras["offset"] = design.offset - np.log(vectors.get("exposure", 1))
    if design.family == "gaussian" and scale is None and extras.keys() <= {"var_weights"}:
        return (
            sm.WLS(endog, frame, extras["var_weights"]) if extras else sm.OLS(endog, frame)
        ).fit()
    trials = response.weights / (vectors.get("freq_weights", 1) * vectors.get("var_weights", 1))
    if not np.allclose(trials, 1):
        counts = {"successes": trials * response.y, "failures": trials * (1 - response.y)}
        endog = pd.DataFrame(counts, index).round(9)
    link = getattr(sm.families.links, family.link_name)()
    glm = sm.GLM(endog, frame, getattr(sm.families, design.family.capitalize())(link), **extras)
    return glm.fit(scale=scale)
