"""Hand one model to statsmodels."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..design.arrays import is_labelled, new_frame
from ..design.design import Design
from ..design.new_rows import NewRows
from ..fitting.batch import unpack
from ..problem import Choices
from .analysis import Analysis


def as_statsmodels(analysis: Analysis) -> Any:
    problem = analysis.problem
    present = unpack(analysis.posterior.top, len(problem.free))[0]
    design = problem.design.only(sorted([*problem.always, *np.array(problem.free, int)[present]]))
    fit = _fit(design, problem.choices)
    fit.predict, fit.get_prediction = (
        _ByName(fit._results, name, design) for name in ("predict", "get_prediction")
    )
    return fit


def _fit(design: Design, choices: Choices) -> Any:
    import statsmodels.api as sm  # Slow to import.

    index, vectors = design.source.index, design.source.vectors
    frame = pd.DataFrame(np.vstack([np.ones(design.rows), design.X]).T, index, design.names)
    response, family, scale = design.response, choices.family, choices.scale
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


@dataclass(frozen=True)
class _ByName:
    """A method of statsmodels' results, which on its own takes a frame's columns by position."""

    results: Any
    method: str
    design: Design

    def __call__(self, exog: Any = None, *arguments: Any, **options: Any) -> Any:
        method: Callable[..., Any] = getattr(self.results, self.method)
        if not is_labelled(exog):
            return method(exog, *arguments, **options)
        frame = new_frame(exog, ())
        if (matrix := self._as_design(frame)) is None:
            positional = inspect.signature(method).bind_partial(exog, *arguments).arguments
            matrix, offsets = self._encoded(frame, {**positional, **options})
            options |= offsets
        return method(matrix, *arguments, **options)

    def _as_design(self, frame: pd.DataFrame) -> pd.DataFrame | None:
        """Put a frame that is already a design in order. Any other gives None."""
        slopes, given = self.design.names[1:], set(frame.columns)
        for intercept in ("Intercept", "const"):  # patsy's name, and add_constant's.
            if intercept not in slopes and {intercept, *slopes} <= given:
                return frame[[intercept, *slopes]]
        unnamed = list(frame.columns) == list(map(str, range(1 + len(slopes))))
        return frame if unnamed and (frame["0"] == 1).all() else None

    def _encoded(
        self, frame: pd.DataFrame, given: dict[str, Any]
    ) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Build the design of rows like the data's, and the offset that the caller did not pass."""
        absent = [role for role in ("offset", "exposure") if given.get(role) is None]
        design = self.design if "offset" in absent else replace(self.design, offsets=[])
        rows = NewRows(design, frame, dict.fromkeys(absent))
        matrix, offset = np.full((len(frame), len(design.names)), np.nan), np.zeros(len(frame))
        for chunk in rows.chunks():
            matrix[chunk.positions], offset[chunk.positions] = chunk.X.T, chunk.offset
        more = {role: rows.vectors[role] for role in absent if role in rows.vectors}
        if design.offsets:
            more["offset"] = offset - np.log(more.get("exposure", 1))
        return pd.DataFrame(matrix, frame.index, design.names), more
