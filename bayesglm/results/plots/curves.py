"""Plots of predictions: against one variable, and against time."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import silenced, warn
from ...design.design import Design
from ...design.formula.syntax import columns_of
from ..analysis import Analysis
from ..chosen_rows import FittedRows, check_variable
from .canvas import GREY, PALETTE, axes_for, legend, pyplot, ratio_axis

_POINTS, _MOST_TIMES, _MOST_MARKS = 60, 300, 500  # On a curve, on a survival curve, and in a rug.
_NOTE_WIDTH = 80  # Characters that fit below a panel.
_BAND, _SPREAD = 0.18, 0.4  # A band's opacity, and the share of a level's width that points take.


def _check_count(count: int, what: str) -> None:
    if count > len(PALETTE):
        raise ValueError(
            f"{what} gives {count:,} curves, but a plot can tell only {len(PALETTE)} apart. Use "
            "fewer."
        )


def _text(value: Any) -> str:
    if isinstance(value, float):
        return np.format_float_positional(value, 4, fractional=bool(abs(value) >= 1000), trim="-")
    return str(value)


def _label(name: str, value: Any) -> str:
    return f"{name} = {_text(value)}"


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
            range(len(x)), list(map(_text, x)), parse_math=False, rotation=90 * (len(x) > 8)
        )
        ax.set_xlim(-0.5, len(x) - 0.5)


def _predicted(
    analysis: Analysis, fitted: FittedRows, new: pd.DataFrame, alpha: float
) -> pd.DataFrame:
    predictions, vectors = analysis.predictions, fitted.typical_vectors(len(new))
    rows = predictions.rows(new, vectors, "raise", random=not analysis.design.random)
    rows.unseen = None  # So that an error does not advise an option that plots lack.
    return predictions.predictor(rows).with_uncertainty(None).summary_frame(alpha)


def _what_is_predicted(design: Design) -> str:
    name, family = design.response.name, design.family
    if design.response.classes:
        return f"Probability of each class of {name}"
    if family.predictions.is_relative:
        return family.predictions.label
    if design.response.success is not None:
        return f"Probability that {name} is {design.response.success}"
    return f"{'Probability' if family.classifies else 'Mean'} of {name}"


def _held(fitted: FittedRows, row: pd.DataFrame) -> str:
    """Describe the values at which the other variables are held."""
    vectors = {role: v[0] for role, v in fitted.typical_vectors(1).items() if v is not None}
    strata = columns_of(variable.factor for variable in fitted.design.strata)
    terms = fitted.design.terms_by_column
    values = {name: row[name].iloc[0] for name in row if name in terms or name not in strata}
    sizes = {name: values[name] for name in fitted.design.source.named.values() if name in values}
    text = ", ".join(starmap(_label, (vectors | sizes | values).items()))
    return textwrap.fill(f"At {text}", _NOTE_WIDTH, max_lines=2, placeholder=" ...") * bool(text)


def _panels(count: int, ax: Any) -> list[Any]:
    if count == 1:
        return [axes_for(ax, 6.5, 4.4)]
    if ax is not None:
        raise ValueError("With classes, by= needs a panel for each of its values. Omit ax=.")
    rows, columns = math.ceil(count / 3), min(count, 3)
    figure = pyplot().figure(figsize=(1 + 3.2 * columns, 1 + 3.2 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, at + 1) for at in range(count)]


def effect(
    analysis: Analysis, variable: Any, by: Any, at: Mapping[str, Any], alpha: float, ax: Any
) -> Any:
    design, fitted = analysis.design, FittedRows.of(analysis)
    name = check_variable(design, variable, "plot_effect")
    if (by is not None and check_variable(design, by, "by") == name) or {name, by} & {*at}:
        raise ValueError("variable, by and at must name different columns.")
    is_line, observed = fitted.is_continuous(name), fitted.distinct(name)
    x = np.linspace(observed[0], observed[-1], _POINTS).tolist() if is_line else observed
    new = fitted.typical(at, len(x)).assign(**{name: x})
    frames = {"": new}
    if by is not None:
        frames = {_label(by, value): new.assign(**{by: value}) for value in fitted.few_values(by)}
    classes = design.response.classes
    _check_count(len(classes or frames), "The response" if classes else f"by={by!r}")
    tables = {label: _predicted(analysis, fitted, rows, alpha) for label, rows in frames.items()}
    panels = {"": tables}
    if classes:
        panels = {title: {str(c): t.xs(c, level=1) for c in classes} for title, t in tables.items()}

    axes, marks = _panels(len(panels), ax), observed[:: math.ceil(len(observed) / _MOST_MARKS)]
    for panel, (title, curves) in zip(axes, panels.items(), strict=True):
        _draw(panel, x, curves, is_line)
        panel.set_xlabel(name + f"\n({title})" * bool(title), parse_math=False)
        if is_line:
            along_axis = {"color": GREY, "transform": panel.get_xaxis_transform()}
            panel.plot(marks, np.zeros(len(marks)), "|", **along_axis)
        if classes:
            panel.set_ylim(0, 1)
        if design.family.predictions.is_relative:
            ratio_axis(panel, "y")
    label = f"{_what_is_predicted(design)}\nwith {100 - 100 * alpha:g}% interval"
    axes[0].set_ylabel(label, parse_math=False)
    note = _held(fitted, new.drop(columns=[name, by], errors="ignore"))
    below = {"xycoords": axes[0].xaxis.label, "textcoords": "offset points", "va": "top"}
    axes[0].annotate(note, (0.5, 0), (0, -4), ha="center", size="small", parse_math=False, **below)
    if classes or by is not None:
        legend(axes[0])
    return axes[0].figure


def survival(analysis: Analysis, exog: Any, offset: Any, alpha: float, ax: Any) -> Any:
    response, curves = analysis.design.response, analysis.survival
    assert response.times is not None
    if exog is None:
        exog = (fitted := FittedRows.of(analysis)).typical_by_stratum()
        offset = fitted.typical_vectors(len(exog))["offset"] if offset is None else offset
    events = np.unique(response.times[response.y > 0])
    times = np.unique([0, *events[:: math.ceil(len(events) / _MOST_TIMES)], response.times.max()])
    rows = curves.survival_rows(exog, offset, "raise")
    _check_count(len(rows.index), "exog")
    ends = curves.followed_until(rows)
    with silenced():  # Each curve is cut off where its stratum's follow-up ends.
        table = curves.survival(rows, times).summary_frame(alpha).to_numpy()
    warn(rows.notices)
    ax = axes_for(ax, 6.5, 4.2)
    for at, curve in enumerate(np.split(table, len(rows.index))):
        shown, colour = slice(np.searchsorted(times, ends[at]) + 1), PALETTE[at]
        x, (mean, _, low, high) = np.minimum(times[shown], ends[at]), curve[shown].T
        ax.step(x, mean, where="post", color=colour, label=f" {rows.index[at]}")
        ax.fill_between(x, low, high, step="post", color=colour, alpha=_BAND, linewidth=0)
    ax.set(xlabel="Time", ylabel=f"Survival, with {100 - 100 * alpha:g}% interval")
    ax.set(xlim=(0, None), ylim=(0, 1.02))
    legend(ax)
    return ax.figure
