"""The plot of the groups' random effects."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._messages import check_choice
from ..mixed.posterior import MixedPosterior
from .canvas import BLUE, GREY, name_ticks, pyplot

_MOST_NAMED = 40  # More groups than this are numbered by rank.
_MOST_DRAWN = 1000  # Of more, as many are drawn, evenly spaced in rank.
_ACROSS = 3


def intervals(posterior: MixedPosterior, grouping: str | None, tail: float, ax: Any) -> Any:
    random = posterior.random
    labels = [each.label for each in random.groupings]
    owners = (
        range(len(labels))
        if grouping is None
        else [labels.index(check_choice("grouping", grouping, labels))]
    )
    columns = np.flatnonzero(np.isin(random.owners, owners)).tolist()
    if ax is not None and len(columns) > 1:
        raise ValueError(
            f"With ax=, there must be one random effect to plot; got {len(columns)}. Omit ax=."
        )
    if ax is None:
        named = [size for owner in owners if (size := random.groupings[owner].size) <= _MOST_NAMED]
        across, down = min(len(columns), _ACROSS), -(-len(columns) // _ACROSS)
        inches = 1.5 + 3.2 * across, down * max(3.6, 1.2 + 0.17 * max(named, default=0))
        figure = pyplot().figure(figsize=inches, layout="constrained")
        panels = [figure.add_subplot(down, across, i + 1) for i in range(len(columns))]
    orders: dict[int, Any] = {}  # A grouping's panels are all in the order of its first.
    for panel, column in zip(panels if ax is None else [ax], columns, strict=True):
        slope, owner, _ = random.columns[column]
        table, groups = posterior.effects_table(column, tail), random.groupings[owner]
        order = orders.setdefault(owner, np.argsort(table[0], kind="stable"))
        ranks = np.unique(np.linspace(0, groups.size - 1, _MOST_DRAWN).round().astype(int))
        (mean, low, high), is_named = table[:, order[ranks]], groups.size <= _MOST_NAMED
        panel.hlines(
            ranks + (not is_named),
            low,
            high,
            color=BLUE,
            linewidth=1.4 if is_named else 0.7,
            alpha=1 if is_named else 0.45,
        )
        panel.plot(mean, ranks + (not is_named), "o", color=BLUE, markersize=4 if is_named else 1.5)
        panel.axvline(0, color=GREY, linewidth=1, zorder=1)
        if is_named:
            names = groups.index()[order]
            name_ticks(
                panel.yaxis, (":".join(map(str, n)) if names.nlevels > 1 else str(n) for n in names)
            )
        panel.set_ylabel(groups.label + ", by rank" * (not is_named), parse_math=False)
        panel.set_title(slope or "Intercept", parse_math=False, fontsize="medium")
        panel.set_xlabel(f"Random effect: mean and {100 - 200 * tail:g}% interval")
    return panel.figure
