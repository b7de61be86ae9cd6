"""What the plots share. The colours are Okabe and Ito's, which colour-blind readers tell apart."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ..summary.names import shortened

BLUE, ORANGE, GREY, BLACK = "#0072B2", "#E69F00", "#999999", "#000000"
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
    ax.legend(**above_axes, ncols=4, frameon=False, **options)
