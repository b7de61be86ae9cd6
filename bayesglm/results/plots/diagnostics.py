"""The plots of residuals, of calibration, and of the search."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from ..._compile import Array
from ...posterior import Posterior
from ..analysis import Analysis
from .canvas import BLUE, GREY, PALETTE, pyplot, ratio_axis

_MOST_BINS, _LEAST_BINS, _PER_BIN = 10, 3, 20  # For calibration. The last counts observations.


def _calibration(ax: Any, fitted: Array, y: Array, weights: Array, **style: Any) -> None:
    """Plot the observed shares in bins of fitted probability, with Jeffreys's 95% intervals."""
    count, order = (
        int(np.clip(weights.sum() / _PER_BIN, _LEAST_BINS, _MOST_BINS)),
        np.argsort(fitted),
    )
    at = np.searchsorted(weights[order].cumsum(), np.arange(1, count) / count * weights.sum())
    _, bins = np.unique(np.searchsorted(fitted[order[at]], fitted), return_inverse=True)
    total, expected, cases = (np.bincount(bins, weights * x) for x in (1, fitted, y))
    low, high = special.betaincinv(cases + 0.5, total - cases + 0.5, [[0.025], [0.975]])
    ax.vlines(expected / total, low, high, color=style["color"], linewidth=1, alpha=0.6)
    ax.plot(expected / total, cases / total, "o-", markersize=4, **style)


def _search(ax: Any, posterior: Posterior) -> None:
    if (chains := posterior.chain_inclusion) is None:
        shares = np.cumsum(posterior.top_prob)
        ax.plot(np.arange(1, len(shares) + 1), shares, ".-", color=BLUE)
        ax.set(xlabel="Number of best models", ylabel="Cumulative probability", ylim=(0, 1.02))
        ax.set_title("Posterior probability of the best models")
        ratio_axis(ax, "x")
        return
    overall = np.broadcast_to(posterior.inclusion, chains.shape)
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    ax.scatter(overall, chains, s=14, color=BLUE, alpha=0.6, linewidths=0, zorder=3)
    ax.set(title="Agreement between chains", xlabel="Inclusion probability, all chains")
    ax.set(ylabel="Inclusion probability, each chain")


def diagnostics(analysis: Analysis) -> Any:
    family, response, fitted = (
        analysis.family,
        analysis.design.response,
        analysis.predictions.fitted,
    )
    count = 2 + (family.classifies and family.has_density)
    figure, axes = pyplot().subplots(1, count, figsize=(1 + 4.3 * count, 4.2), layout="constrained")
    label, residuals = analysis.predictions.plotted_residuals()
    style = {"s": 10, "color": BLUE, "alpha": 0.5, "linewidths": 0, "rasterized": True}
    axes[0].scatter(fitted, residuals, **style)
    axes[0].axhline(0, color=GREY, linewidth=1)
    axes[0].set(xlabel=family.predictions.label, ylabel=label, title="Residuals")
    if family.predictions.is_relative:
        ratio_axis(axes[0], "x")
    _search(axes[1], analysis.posterior)
    if count == 2:
        return figure
    axes[2].plot([0, 1], [0, 1], color=GREY, linewidth=1)
    if response.classes is None:
        _calibration(axes[2], fitted, response.y, response.weights, color=BLUE)
    else:
        largest = np.sort(np.argsort(-response.class_counts, kind="stable")[: len(PALETTE)])
        for colour, at in zip(PALETTE, largest, strict=False):
            rows = fitted[:, at], response.y == at, response.weights
            _calibration(axes[2], *rows, color=colour, label=str(response.classes[at]))
        axes[2].legend(frameon=False, fontsize="small")
    axes[2].set(
        title="Calibration", xlabel="Fitted probability", ylabel="Observed share, with 95% interval"
    )
    return figure
