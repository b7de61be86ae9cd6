"""What the plots share. The first colours are Okabe and Ito's, for colour-blind readers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..report.names import shortened

BLUE, ORANGE, GREY, BLACK = "#0072B2", "#E69F00", "#999999", "#000000"
PALETTE = (
    BLUE,
    ORANGE,
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    BLACK,
    GREY,
    "#882255",
    "#999933",
)
_LEGEND_WIDTH, _KEY_WIDTH = 76, 9  # In characters: a row of a legend, and the mark beside a label.
_LONGEST_NAME = 44  # Beside an axis. A longer one would squeeze the plot.


def pyplot() -> Any:
    try:
        from matplotlib import pyplot as module
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib (or bayesglm[plot])."
        ) from error
    return module


def axes_for(ax: Any, width: float, height: float) -> Any:
    return ax or pyplot().subplots(figsize=(width, height), layout="constrained")[1]


def name_ticks(axis: Any, names: Iterable[str], **style: Any) -> None:
    names = shortened(list(names), _LONGEST_NAME)
    # A name is text, even if it has dollar signs.
    axis.set_ticks(range(len(names)), names, parse_math=False, fontsize="small", **style)


def legend(ax: Any, **options: Any) -> None:
    above_axes = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    labels = ax.get_legend_handles_labels()[1]
    fitting = _LEGEND_WIDTH // (max(map(len, labels), default=0) + _KEY_WIDTH)
    ax.legend(**above_axes, ncols=max(fitting, 1), frameon=False, **options)


def ratio_axis(ax: Any, which: str) -> None:
    """Make the "x" or "y" axis logarithmic, and label it in plain numbers, as ratios are read."""
    from matplotlib import ticker

    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    decades = np.ptp(np.log10(getattr(ax, f"get_{which}lim")()))
    if decades < 0.8:  # It is then nearly linear.
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif decades < 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
