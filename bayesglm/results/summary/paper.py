"""The table that a paper needs, as text in a frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import did_you_mean, listing
from ..analysis import Analysis
from ..effects import marginal_effects
from ..estimates import View, estimates, heading, reported_places, units_of, versus


def _cells(values: Array, digits: int, no_effect: float = 0.0) -> list[str]:
    """Format rows of an estimate and its interval. Small effects get two significant digits."""
    cells = []
    for row in values:
        size = np.abs(row - no_effect).max()
        places = max(digits, 1 - int(np.floor(np.log10(size)))) if 0 < size < 0.1 else digits
        texts = [
            f"{x:.2e}" if abs(x) >= 1e6 else f"{round(x, places) + 0.0:.{places}f}" for x in row
        ]
        cells.append("" if np.isnan(row).any() else "{} ({}, {})".format(*texts))
    return cells


def paper_table(
    analysis: Analysis, view: View, has_effects: bool, labels: Mapping[str, str], digits: int
) -> pd.DataFrame:
    design, family = analysis.design, analysis.family
    places, index = reported_places(analysis, view)
    is_slope = design.coefficient_terms[places] >= 0
    places, index = places[is_slope], index[is_slope]
    terms = design.coefficient_terms[places].tolist()
    statuses, inclusion = analysis.terms.statuses, analysis.terms.inclusion
    title = (heading(analysis, view) if view.eform else "coefficient").capitalize()
    title += ", if included" * view.conditional
    values = estimates(analysis, places.tolist(), view)
    table = pd.DataFrame(
        {
            "P(inclusion)": [statuses.get(term) or f"{inclusion[term]:.2f}" for term in terms],
            title: _cells(values[:, [2 * view.eform, 3, 4]], digits, float(view.eform)),
        },
        index,
    )
    if has_effects and family.predictions.kind == "mean":
        rows = analysis.predictions.rows(None, dict.fromkeys(("offset", "exposure")), "raise")
        effects = marginal_effects(analysis, rows).summary_frame(2 * view.tail).drop(columns="sd")
        effects = effects.reindex(index).to_numpy() * units_of(analysis, view)[places, None]
        if family.classifies:
            table["Change in risk, points"] = _cells(100 * effects, max(digits - 1, 0))
        else:
            table["Change in the mean"] = _cells(effects, digits)
    names = index.get_level_values(-1)
    if unknown := [name for name in labels if name not in names]:
        raise ValueError(
            f"labels has {unknown[0]!r}, which is not a row of the table."
            f"{did_you_mean(str(unknown[0]), names)} The rows are {listing(names.unique(), 20)}."
        )
    shown: dict[Any, str] = {
        name: labels.get(name, name + versus(design, term))
        for name, term in zip(names, terms, strict=True)
    }
    return table.rename(shown, level=index.nlevels - 1)
