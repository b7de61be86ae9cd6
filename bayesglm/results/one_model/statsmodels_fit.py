"""Refit a single model in statsmodels."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import warn
from ...design.data.arrays import is_labelled, new_frame
from ...design.design import Design
from ...design.newdata.new_rows import NewRows
from ...families.base import Maximum
from ...fitting.batch import estimates
from ...fitting.mixed.fitter import MixedFitter
from ...fitting.regression import Regression
from ...fitting.statistics import CONVERGED, FITTED_DISPERSION, STATUS
from ...numerics.bits import unpack
from ..analysis import Analysis
from ..mixed.statsmodels_fit import as_mixed_lm, check_mixed_lm


def as_statsmodels(analysis: Analysis) -> Any:
    problem = analysis.problem
    if analysis.posterior.completions:
        raise ValueError(
            "A statsmodels fit would treat the imputed values as observed. Fit each of "
            "imputations() instead, and pool the estimates by Rubin's rules."
        )
    present = unpack(analysis.posterior.top, len(problem.terms.free))[0]
    terms = sorted([*problem.terms.always, *np.array(problem.terms.free, int)[present]])
    design = problem.design.only(terms)
    if design.random:
        return _as_mixed(problem.regression, design, analysis.posterior.top)
    fits = problem.regression.fitter.maximise(analysis.posterior.top)
    converged = fits.stats[0, STATUS] == CONVERGED
    params = estimates(fits)[np.argsort(fits.position)] if converged else None
    dispersion = float(fits.stats[0, FITTED_DISPERSION])
    if not design.coefficients.shows_intercept:
        design = replace(design, intercept=False, names=design.names[1:])
    fit = _fit(design, Maximum(problem.regression.scale, dispersion, params))
    for method in design.family.statsmodels_predictions:
        kind = _SecondByName if design.family.reads_times else _ByName
        setattr(fit, method, kind(copy.copy(getattr(fit, "_results", fit)), method, design))
    return fit


def _as_mixed(regression: Regression, design: Design, model: Array) -> Any:
    check_mixed_lm(design, regression.scale)
    fitter = regression.fitter
    assert design.random and isinstance(fitter, MixedFitter)
    root = design.random.scaling.T @ fitter.roots(fitter.points(model).x, np.ones(1))[0]
    fit = as_mixed_lm(design, root @ root.T)
    fit.predict = _ByName(fit._results, "predict", replace(design, random=None))
    return fit


def _fit(design: Design, maximum: Maximum) -> Any:
    source = design.source
    exog = pd.DataFrame(design.with_intercept(design.X).T, source.index, design.names)
    vectors = dict(source.vectors)
    if design.offsets:
        vectors["offset"] = design.offset - np.log(vectors.get("exposure", 1))
    if design.strata:
        vectors["strata"] = design.cells[1]
    if not design.names:
        raise ValueError("This model has no columns, which statsmodels cannot fit. Name a term.")
    return design.family.fit_in_statsmodels(design.response, exog, vectors, maximum)


@dataclass(frozen=True)
class _ByName:
    """Wraps a method of statsmodels' results to match columns by name, not by position."""

    results: Any
    method: str
    design: Design

    def __call__(self, exog: Any = None, *arguments: Any, **options: Any) -> Any:
        method = getattr(self.results, self.method)
        if not is_labelled(exog):
            return method(exog, *arguments, **options)
        frame = new_frame(exog, ())
        if (matrix := self._as_design(frame)) is None:
            positional = inspect.signature(method).bind_partial(exog, *arguments).arguments
            matrix, offsets = self._encoded(frame, {**positional, **options})
            options |= offsets
        return method(matrix, *arguments, **options)

    def _as_design(self, frame: pd.DataFrame) -> pd.DataFrame | None:
        """Order the columns of a frame that is already a design matrix. Otherwise give None."""
        slopes, given = self.design.names[self.design.intercept :], set(frame.columns)
        if not self.design.intercept:
            unnamed = list(frame.columns) == list(map(str, range(len(slopes))))
            return frame[slopes] if given >= {*slopes} else frame if unnamed else None
        for intercept in ("Intercept", "const"):  # patsy's name, and add_constant's.
            if intercept not in slopes and {intercept, *slopes} <= given:
                return frame[[intercept, *slopes]]
        unnamed = list(frame.columns) == list(map(str, range(1 + len(slopes))))
        return frame if unnamed and (frame["0"] == 1).all() else None

    def _encoded(
        self, frame: pd.DataFrame, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Build the design matrix from raw data, with any offset that the caller did not pass."""
        absent = [role for role in ("offset", "exposure") if given.get(role) is None]
        design = self.design if "offset" in absent else replace(self.design, offsets=[])
        rows = NewRows(design, frame, dict.fromkeys(absent), relative=False)
        matrix, offset = np.full((len(frame), len(design.names)), np.nan), np.zeros(len(frame))
        for chunk in rows.chunks():
            matrix[chunk.positions], offset[chunk.positions] = chunk.X.T, chunk.offset
        warn(rows.notices)
        more = {role: rows.vectors[role] for role in absent if role in rows.vectors}
        if design.offsets:
            more["offset"] = offset - np.log(more.get("exposure", 1))
        return pd.DataFrame(matrix, frame.index, design.names), more


class _SecondByName(_ByName):
    """For a method that takes `endog` before `exog`, as PHReg's does. Rows may still come first."""

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        method = getattr(self.results, self.method)
        given = inspect.signature(method).bind(*arguments, **options).arguments
        if "exog" not in given and isinstance(given.get("endog"), pd.DataFrame | dict):
            given["exog"] = given.pop("endog")
        if is_labelled(given.get("exog")):
            frame = new_frame(given["exog"], ())
            if (matrix := self._as_design(frame)) is None:
                matrix, offsets = self._encoded(frame, given)
                given |= offsets
            given["exog"] = matrix.to_numpy()
        return method(**given)
