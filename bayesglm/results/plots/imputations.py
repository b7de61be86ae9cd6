"""The plot of imputed values beside observed ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ..._messages import check_choice
from ...design.data.frames import Column
from ...design.variables import level_of
from ..analysis import Analysis
from .canvas import BLUE, ORANGE, name_ticks, pyplot

_MOST_PANELS, _ACROSS = 12, 3
_MOST_BARS, _BINS = 12, 24  # A numeric column with more distinct values gets a histogram.
_LONG_NAMES = 30  # Characters in all, beyond which the levels' names are slanted.


def distributions(analysis: Analysis, names: Any, ax: Any) -> Any:
    posterior, source = analysis.posterior, analysis.design.source
    if posterior.completions is None:
        raise ValueError("No value was imputed, so there is nothing to plot.")
    columns = {column.name: column for column in analysis.problem.cells.columns}
    if names is None:
        names = sorted(columns, key=lambda name: -len(columns[name].rows))[:_MOST_PANELS]
    names = [
        check_choice("columns", n, [*columns])
        for n in ([names] if isinstance(names, str) else names)
    ]
    if not names or (ax is not None and len(names) > 1):
        raise ValueError(f"Give one column with ax=, and otherwise at least one; got {len(names)}.")
    panels = [ax]
    if ax is None:
        across, down = min(len(names), _ACROSS), -(-len(names) // _ACROSS)
        figure = pyplot().figure(figsize=(1 + 3.1 * across, 0.5 + 2.5 * down), layout="constrained")
        panels = [figure.add_subplot(down, across, i + 1) for i in range(len(names))]
    for panel, name in zip(panels, names, strict=True):
        _, rows, values, span, *_ = columns[name]
        cells = posterior.completions.cells[:, span]
        each = np.repeat(posterior.completion_weights, len(rows)) / len(rows)
        shares = np.bincount(cells.ravel(), each, len(values))
        _compare(panel, source.columns[name][~source.imputed[name]], values, shares)
        panel.set_title(f"{name} ({len(rows):,} imputed)", parse_math=False, fontsize="medium")
    panels[0].legend(frameon=False, fontsize="small")
    for panel in panels[::_ACROSS]:
        panel.set_ylabel("Share of values")
    return panels[0].figure


def _compare(ax: Any, observed: Column, imputed: Column, shares: Array) -> None:
    both = pd.concat([pd.Series(observed), pd.Series(imputed)], ignore_index=True)
    codes, levels = pd.factorize(both, sort=True)
    count = len(observed)
    sides = [
        (slice(count), np.full(count, 1 / count), {"color": BLUE, "label": "Observed"}),
        (slice(count, None), shares, {"color": ORANGE, "label": "Imputed"}),
    ]
    if both.dtype.kind in "fiu" and len(levels) > _MOST_BARS:
        edges = np.histogram_bin_edges(both, _BINS)
        if (levels % 1 == 0).all():  # Each bin must hold as many whole numbers.
            width = np.ceil(edges[1] - edges[0])
            edges = np.arange(edges[0] - 0.5, edges[-1] + width, width)
        for rows, weights, style in sides:
            ax.hist(both.to_numpy()[rows], edges, weights=weights, alpha=0.55, **style)
        return
    for shift, (rows, weights, style) in zip((-0.2, 0.2), sides, strict=True):
        heights = np.bincount(codes[rows], weights, len(levels))
        ax.bar(np.arange(len(levels)) + shift, heights, 0.4, **style)
    names = [str(level_of(level)) for level in levels]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, names)) > _LONG_NAMES else {}
    name_ticks(ax.xaxis, names, **slant)
