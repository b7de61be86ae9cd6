"""The table of coefficients, behind the frame, the summary and the forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import check_boolean
from ...design.design import Design
from ..analysis import Analysis
from ..prediction import tail_of
from .conditional import given_inclusion

STATISTICS = ["mean", "sd", "median", "ci_lower", "ci_upper"]
#: Moments given inclusion come from those over all models, by dividing by the term's probability
#: and subtracting. A probability or a relative difference below these leaves too few digits.
_LEAST_PROBABILITY, _CANCELLATION = 1e-6, 1e-8
_SURE = 1e-3  # A term excluded this rarely has the same moments given inclusion, to this share.


class View(NamedTuple):
    """How to show coefficients."""

    tail: float
    conditional: bool
    eform: bool
    per_sd: bool
    omit: frozenset[int]  # Terms to leave out.

    @classmethod
    def checked(
        cls, design: Design, alpha: Any, conditional: Any, eform: Any, per_sd: Any, omit: Any
    ) -> View:
        named = {"conditional": conditional, "eform": eform, "per_sd": per_sd}
        conditional, eform, per_sd = map(check_boolean, named, named.values())
        omitted = frozenset(() if omit is None else design.find_all(omit, "omit"))
        return cls(tail_of(alpha), conditional, eform, per_sd, omitted)


def units_of(analysis: Analysis, view: View) -> Array:
    """Give what multiplies each coefficient."""
    design = analysis.design
    units = np.ones(len(design.coefficient_terms))
    if view.per_sd:
        units[design.coefficient_terms >= 0] = design.sds.repeat(design.coefficients.per_column)
    return units


def reported_places(analysis: Analysis, view: View) -> tuple[Array, pd.Index]:
    places, index = analysis.coefficients.reported
    is_kept = ~np.isin(analysis.design.coefficient_terms[places], list(view.omit))
    return places[is_kept], index[is_kept]


def versus(design: Design, term: int) -> str:
    """Give the text that names a factor's reference level after its label, or nothing."""
    level = design.reference_level(term) if term >= 0 else None
    return "" if level is None or level is False else f" (vs {level})"


def estimates(analysis: Analysis, columns: Sequence[int], view: View) -> Array:
    """Give the STATISTICS of some coefficients, as (columns, 5), or NaN where they are unknown."""
    out = np.full((len(columns), len(STATISTICS)), np.nan)
    terms = analysis.design.coefficient_terms[np.array(columns, np.int64)]
    is_given, given = view.conditional & (terms >= 0), {}
    if view.conditional:
        given = given_inclusion(analysis, np.unique(terms[is_given]).tolist())
    units = units_of(analysis, view)
    moments = _moments(analysis, view.conditional) * units[:, None]
    for row, column, conditional in zip(out, columns, is_given, strict=True):
        marginal = given.get(column) if conditional else analysis.coefficients.marginal(column)
        if marginal is None:
            continue
        marginal = marginal.times(units[column])
        row[2:] = marginal.quantile(0.5), *marginal.interval(view.tail)
        if view.eform:
            with np.errstate(over="ignore"):
                row[:] = *marginal.moments_of_exp(), *np.exp(row[2:])
        else:
            row[:2] = marginal.moments() if np.isnan(moments[column, 1]) else moments[column]
    return out


def heading(analysis: Analysis, view: View) -> str:
    """Name what is estimated."""
    return (analysis.family.ratio_name or "exp(coef)") if view.eform else "coef"


def _moments(analysis: Analysis, conditional: bool) -> Array:
    """Give each coefficient's mean and sd over all models, or NaN to use the stored models."""
    posterior = analysis.posterior
    mean, variance = posterior.mean, posterior.variance
    if conditional:
        terms = analysis.terms
        inside = terms.by_coefficient(terms.inclusion, 1)
        outside = terms.by_coefficient(terms.by_term(posterior.exclusion, 0, 1).to_numpy(), 0)
        # Sampled moments and probabilities rest on different draws, so their errors do not cancel.
        is_exact = (inside > _LEAST_PROBABILITY) & (posterior.iterations == 0)
        is_sure = (outside <= _SURE) & (outside * mean**2 <= _SURE * variance)
        inside = np.where(is_exact | is_sure, inside, np.nan)
        mean = mean / inside
        variance = variance / inside - outside * mean**2
        variance[~(variance >= _CANCELLATION * outside * mean**2)] = np.nan
    return np.column_stack([mean, np.sqrt(variance)])


def as_frame(analysis: Analysis, view: View) -> pd.DataFrame:
    terms, (places, index) = analysis.terms, reported_places(analysis, view)
    mcse = terms.by_term(analysis.posterior.mcse, 0).to_numpy()
    about = {
        "term": terms.by_coefficient(terms.labels.to_numpy(object), "Intercept"),
        "inclusion_prob": terms.by_coefficient(terms.inclusion, 1),
        "inclusion_mcse": terms.by_coefficient(mcse, 0),
    }
    about = {name: column[places] for name, column in about.items()}
    values = estimates(analysis, places.tolist(), view)
    return pd.DataFrame(about | dict(zip(STATISTICS, values.T, strict=True)), index)
