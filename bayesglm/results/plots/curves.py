"""Plots of predictions: against one variable, and against time."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import silenced, warn
from ..analysis import Analysis
from ..chosen_rows import check_variable, few_values, fitted_frame, is_continuous, typical_row
from .canvas import GREY, PALETTE, axes_for, legend, pyplot, ratio_axis

_POINTS, _MOST_TIMES, _MOST_MARKS = 60, 300, 500  # On a curve, on a survival curve, and in a rug.
_BAND, _SPREAD = 0.18, 0.4  # A band's opacity, and the share of a level's width that points take.


def _check_count(count: int, what: str) -> None:
    if count > len(PALETTE):
        raise ValueError(
            f"{what} gives {count:,} curves, but a plot can tell only {len(PALETTE)} apart. Use "
            "fewer."
        )


def _label(name: str, value: Any) -> str:
    return f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"


def _draw(ax: Any, x: list[Any], curves: Mapping[str, pd.DataFrame], is_line: bool) -> None:
    for at, (label, table) in enumerate(curves.items()):
        mean, low, high = table[["mean", "mean_ci_lower", "mean_ci_upper"]].to_numpy().T
        if is_line:
            ax.plot(x, mean, color=PALETTE[at], label=label)
            ax.fill_between(x, low, high, color=PALETTE[at], alpha=_BAND, linewidth=0)
        else:
            places = np.arange(len(x)) + _SPREAD * ((at + 0.5) / len(curves) - 0.5)
            ax.plot(places, mean, "o", color=PALETTE[at], label=label)
            ax.vlines(places, low, high, color=PALETTE[at])
    if not is_line:
        ax.set_xticks(
            range(len(x)), list(map(str, x)), parse_math=False, rotation=90 * (len(x) > 8)
        )
        ax.set_xlim(-0.5, len(x) - 0.5)


def effect(
    analysis: Analysis, variable: Any, by: Any, at: Mapping[str, Any], alpha: float, ax: Any
) -> Any:
    design, predictions = analysis.design, analysis.predictions
    (frame, _), name = fitted_frame(design), check_variable(design, variable, "plot_effect")
    if (by is not None and check_variable(design, by, "by") == name) or {name, by} & {*at}:
        raise ValueError("variable, by and at must name different columns.")
    is_line = is_continuous(design, name, frame[name]) and frame[name].nunique() > 2
    x = frame[name].drop_duplicates().sort_values().tolist()
    x = np.linspace(x[0], x[-1], _POINTS).tolist() if is_line else x
    (row, vectors), tables = typical_row(design, at), {}
    for value in [None] if by is None else few_values(design, by, frame[by]):
        new = (
            row.loc[[0] * len(x)]
            .reset_index(drop=True)
            .assign(**{name: x} | ({by: value} if by else {}))
        )
        given = {
            role: np.full(len(x), vectors[role]) if role in vectors else None
            for role in ("offset", "exposure")
        }
        rows = predictions.rows(new, given, "raise", random=not design.random)
        table = predictions.predictor(rows).with_uncertainty(None).summary_frame(alpha)
        tables["" if by is None else _label(by, value)] = table

    panels, label = {"": tables}, f"Mean of {design.response.name}"
    if classes := design.response.classes:
        panels = {title: {str(c): t.xs(c, level=1) for c in classes} for title, t in tables.items()}
        label = f"Probability of each class of {design.response.name}"
    elif design.family.predictions.is_relative:
        label = design.family.predictions.label
    elif design.response.success is not None:
        label = f"Probability that {design.response.name} is {design.response.success}"
    _check_count(len(classes or tables), "The response" if classes else f"by={by!r}")
    if len(panels) == 1:
        axes = [axes_for(ax, 6.5, 4.2)]
    elif ax is None:
        size = 1 + 3.2 * min(len(panels), 3), 0.8 + 3.2 * math.ceil(len(panels) / 3)
        figure = pyplot().figure(figsize=size, layout="constrained")
        axes = [
            figure.add_subplot(math.ceil(len(panels) / 3), min(len(panels), 3), i + 1)
            for i in range(len(panels))
        ]
    else:
        raise ValueError("With classes, by= needs a panel for each of its values. Omit ax=.")
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        _draw(panel, x, curves, is_line)
        panel.set_xlabel(name + f"\n({title})" * bool(title), parse_math=False)
        if is_line:
            marks = np.unique(frame[name])
            marks = marks[:: math.ceil(len(marks) / _MOST_MARKS)]
            panel.plot(marks, 0 * marks, "|", color=GREY, transform=panel.get_xaxis_transform())
        if classes:
            panel.set_ylim(0, 1)
        if design.family.predictions.is_relative:
            ratio_axis(panel, "y")
    axes[0].set_ylabel(f"{label}\nwith {100 - 100 * alpha:g}% interval", parse_math=False)
    if classes or by is not None:
        legend(axes[0])
    return axes[0].figure


def survival(analysis: Analysis, exog: Any, offset: Any, alpha: float, ax: Any) -> Any:
    design, response, curves = analysis.design, analysis.design.response, analysis.survival
    assert response.times is not None
    if exog is None:
        (row, vectors), (frame, _) = typical_row(design, {}), fitted_frame(design)
        names = list(dict.fromkeys(name for v in design.strata for name in v.factor.columns))
        strata = frame[names].iloc[np.unique(design.cells[1], return_index=True)[1]]
        labels = [
            ", ".join(map(_label, names, values)) or "A typical row"
            for values in strata.to_numpy(object)
        ]
        exog = (
            row.loc[[0] * len(labels)]
            .assign(**{n: strata[n].array for n in names})
            .set_axis(labels)
        )
        if offset is None and "offset" in vectors:
            offset = np.full(len(exog), vectors["offset"])
    events = np.unique(response.times[response.y > 0])
    times = np.unique([0, *events[:: math.ceil(len(events) / _MOST_TIMES)], response.times.max()])
    rows = curves.survival_rows(exog, offset, "raise")
    _check_count(len(rows.index), "exog")
    ends = curves.followed_until(rows)
    with silenced():  # Each curve is cut off where its stratum's follow-up ends.
        table = curves.survival(rows, times).summary_frame(alpha).to_numpy()
    warn(rows.notices)
    ax = axes_for(ax, 6.5, 4.2)
    for at, (label, curve) in enumerate(
        zip(rows.index, np.split(table, len(rows.index)), strict=True)
    ):
        shown, colour = slice(np.searchsorted(times, ends[at]) + 1), PALETTE[at]
        x, (mean, _, low, high) = np.minimum(times[shown], ends[at]), curve[shown].T
        ax.step(x, mean, where="post", color=colour, label=f" {label}")
        ax.fill_between(x, low, high, step="post", color=colour, alpha=_BAND, linewidth=0)
    ax.set(xlabel="Time", ylabel=f"Survival, with {100 - 100 * alpha:g}% interval")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    legend(ax)
    return ax.figure
