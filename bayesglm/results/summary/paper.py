"""The table that a paper needs, as text in a frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import did_you_mean, listing
from ...design.design import Design
from ...design.newdata.variations import Variations
from ..analysis import Analysis
from ..derived.estimates import View, estimates, heading, reported_places, units_of, versus
from ..effects import marginal_effects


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


def _coefficients_of_levels(design: Design) -> dict[str, str]:
    """Map the names of marginal effects, such as k[T.2], to those of coefficients, as C(k)[T.2]."""
    found: dict[str, str] = {}
    for variation in Variations(design).found:
        main = [term for term in variation.terms if design.reference_level(term) is not None]
        if len(main) == 1 and not variation.is_slope:
            names = [design.names[place] for place in design.places_of(main)]
            found |= (
                zip(variation.labels, names, strict=True)
                if len(names) == len(variation.labels)
                else {}
            )
    return found


def paper_table(
    analysis: Analysis, view: View, has_effects: bool, labels: Mapping[str, str], digits: int
) -> pd.DataFrame:
    design, family = analysis.design, analysis.family
    places, index = reported_places(analysis, view)
    is_slope = design.coefficient_terms[places] >= 0
    places, index = places[is_slope], index[is_slope]
    terms = design.coefficient_terms[places].tolist()
    units = units_of(analysis, view)[places]
    statuses, inclusion = analysis.terms.statuses, analysis.terms.inclusion
    title = (heading(analysis, view) if view.eform else "coefficient").capitalize()
    if design.coefficients.per_column > 1 and design.response.classes:
        title += f" against {design.response.classes[0]}"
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
        effects = effects.rename(_coefficients_of_levels(design)).reindex(index).to_numpy()
        effects = effects * units[:, None]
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
        name: labels.get(name, name + versus(design, term) + ", per sd" * bool(unit != 1))
        for name, term, unit in zip(names, terms, units, strict=True)
    }
    return table.rename(shown, level=index.nlevels - 1)
