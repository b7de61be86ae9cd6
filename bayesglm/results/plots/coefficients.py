"""Plots of coefficients."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from ..analysis import Analysis
from ..derived.estimates import View, estimates, heading, versus
from ..mixture.marginals import Marginal
from ..report.names import broken
from .canvas import BLUE, GREY, ORANGE, axes_for, name_ticks, pyplot, ratio_axis

_MOST_PANELS, _MOST_ROWS = 12, 40  # What fits on a page.
_TITLE_WIDTH = 26  # Characters that fit above a panel.
_ROWS_PER_TURN = 3  # Rows that a term of many columns gets before the next term has its turn.
_LARGEST_RATIO = 1e100  # A log axis fails well short of the largest float.


def _named(analysis: Analysis, names: Any, argument: str) -> list[int]:
    design, columns = analysis.design, []
    for name in [names] if isinstance(names, str) else names:
        if name in design.names:
            columns += design.coefficients.places(np.array([design.names.index(name)])).tolist()
        elif name in analysis.coefficients.names:
            columns.append(analysis.coefficients.names.get_loc(name))
        else:
            columns += design.places_of([design.find(name, argument)]).tolist()
    if not columns:
        raise ValueError(f"{argument} was given no terms. Name one or more, or pass None.")
    return columns


def _leading(analysis: Analysis, most: int, per_turn: int, omit: Collection[int] = ()) -> list[int]:
    """Choose up to `most` columns, taking `per_turn` from each of the most probable terms in turn.

    Within a term, the columns with the largest |mean| / sd go first.
    """
    design, posterior, places = analysis.design, analysis.posterior, []
    z_scores = np.abs(posterior.mean) / np.sqrt(posterior.variance + 1e-300)
    for rank, term in enumerate([t for t in analysis.terms.ranked if t not in omit][:most]):
        if analysis.terms.inclusion[term] > 0:
            columns = design.places_of([term])
            order = columns[np.argsort(-z_scores[columns], kind="stable")].tolist()
            places += [(at // per_turn, rank, column) for at, column in enumerate(order)]
    chosen = sorted(sorted(places, key=lambda place: place[:2])[:most], key=lambda place: place[1:])
    return [column for _, _, column in chosen] or [0]


def _remark(analysis: Analysis, shown: int) -> str:
    total = len(analysis.design.X) * analysis.design.coefficients.per_column
    return f"{shown} of {total:,} columns, from the most probable terms" * (shown < total)


def _density(panel: Any, marginal: Marginal) -> None:
    panel.axvline(0, color=GREY, linewidth=1, zorder=1)
    if marginal.mass > 0:
        ends = marginal.slab_quantile(1e-3, False), marginal.slab_quantile(1e-3, True)
        grid = np.linspace(*ends, 200 if marginal.sd.any() else 40)
        density = marginal.density(grid)
        height = marginal.mass * density / max(density.max(), 1e-300)
        panel.fill_between(grid, height, color=BLUE, alpha=0.8, linewidth=0, zorder=2)
    if marginal.mass < 0.9995:
        panel.plot([0, 0], [0, 1 - marginal.mass], "o-", color=ORANGE, linewidth=2, markevery=[1])
    panel.set_ylim(0, 1.05)
    panel.locator_params(axis="x", nbins=4)
    panel.ticklabel_format(axis="x", scilimits=(-2, 4))


def densities(analysis: Analysis, names: Any, ax: Any) -> Any:
    design = analysis.design
    if names is None:
        columns = _leading(analysis, _MOST_PANELS, 1)
    else:
        columns = _named(analysis, names, "plot_coefficients")
    if ax is not None and len(columns) > 1:
        raise ValueError(f"With ax=, terms must name one column; got {len(columns)}. Omit ax=.")
    if ax is None:
        across = min(len(columns), 3 if len(columns) in (5, 6, 9) else 4)
        down = math.ceil(len(columns) / across)
        figure = pyplot().figure(figsize=(1 + 2.4 * across, 0.8 + 2.2 * down), layout="constrained")
        panels = [figure.add_subplot(down, across, i + 1) for i in range(len(columns))]
        figure.supylabel("Spike: P(zero). Density: peak scaled to P(nonzero)", fontsize="small")
        if names is None and (remark := _remark(analysis, len(columns))):
            figure.suptitle(remark, fontsize="medium")
    terms = design.coefficient_terms[columns]
    for panel, column, term in zip(panels if ax is None else [ax], columns, terms, strict=True):
        _density(panel, analysis.coefficients.marginal(column))
        title = broken(analysis.coefficients.names[column], _TITLE_WIDTH)
        width = np.count_nonzero(design.coefficient_terms == term)
        if names is None and term >= 0 and (terms == term).sum() < width:
            title.append(f"(one of {width:,} columns)")
        panel.set_title("\n".join(title), parse_math=False, fontsize="medium")
    return panel.figure


def forest(analysis: Analysis, names: Any, view: View, ax: Any) -> Any:
    design, remark = analysis.design, ""
    kept = design.places_of(t for t in range(len(design.labels)) if t not in view.omit).tolist()
    if names is not None:
        columns = _named(analysis, names, "plot_forest")
        columns = [at for at in columns if design.coefficient_terms[at] not in view.omit]
    elif 0 < len(kept) <= _MOST_ROWS and analysis.posterior.method != "single":
        columns = kept
    else:
        columns = _leading(analysis, _MOST_ROWS, _ROWS_PER_TURN, view.omit)
        remark = _remark(analysis, len(columns))
    ax, rows = axes_for(ax, 7, 1.3 + 0.26 * len(columns)), np.arange(len(columns))
    values = estimates(analysis, columns, view)
    values[np.isin(design.coefficient_terms[columns], list(analysis.terms.excluded))] = np.nan
    if view.eform:
        values = values.clip(1 / _LARGEST_RATIO, _LARGEST_RATIO)
    mean, _, median, low, high = values.T
    ax.hlines(rows, low, high, color=BLUE, linewidth=1.6)
    ax.plot(median if view.eform else mean, rows, "o", color=BLUE, markersize=5)
    ax.axvline(int(view.eform), color=GREY, linewidth=1, zorder=1)
    if view.eform:
        ratio_axis(ax, "x")
    label = f"{heading(analysis, view).capitalize()}: median" if view.eform else "Coefficient: mean"
    label += f" and {100 - 200 * view.tail:g}% interval" + ", given inclusion" * view.conditional
    label += ", per sd" * view.per_sd
    if design.coefficients.per_column > 1 and design.response.classes:
        remark = "; ".join(filter(None, [f"each against {design.response.classes[0]}", remark]))
    ax.set(xlabel=label + f"\n({remark})" * bool(remark), ylim=(len(columns) - 0.4, -0.6))
    pairs = zip(
        analysis.coefficients.names[columns], design.coefficient_terms[columns], strict=True
    )
    name_ticks(ax.yaxis, [name + versus(design, term) for name, term in pairs])
    beside = {"fontsize": "small", "annotation_clip": False, "textcoords": "offset points"}
    statuses = analysis.terms.statuses | {-1: "always"}
    for row, term in enumerate(design.coefficient_terms[columns]):
        text = statuses.get(term) or f"{analysis.terms.inclusion[term]:.2f}"
        ax.annotate(text, (1, row), (9, 0), ax.get_yaxis_transform(), va="center", **beside)
    ax.annotate("P(incl)", (1, 1), (4, 4), "axes fraction", **beside)
    return ax.figure
