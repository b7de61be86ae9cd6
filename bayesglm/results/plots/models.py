"""Plots of terms, of models, and of the fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._compile import Array
from ...numerics.bits import unpack
from ..analysis import Analysis
from ..mixture.components import ModelComponents
from ..mixture.weighted import WeightedModels
from .canvas import BLACK, BLUE, GREY, ORANGE, axes_for, legend, name_ticks

_MOST_TERMS = 50  # Rows that fit on a page.


def _leading(analysis: Analysis) -> tuple[Array, str]:
    """Give the most probable terms, and a remark if there are others."""
    order, total = analysis.terms.ranked[:_MOST_TERMS], len(analysis.terms.labels)
    return order, f" (top {len(order)} of {total:,} terms)" * (len(order) < total)


def inclusion(analysis: Analysis, ax: Any) -> Any:
    (terms, remark), posterior = _leading(analysis), analysis.posterior
    ax, rows = axes_for(ax, 6.5, 1.3 + 0.22 * len(terms)), np.arange(len(terms))
    value = analysis.terms.inclusion[terms]
    prior = analysis.terms.by_term(analysis.terms.prior_mass.inclusion, 1).to_numpy()[terms]
    ax.barh(rows, value, height=0.7, color=BLUE, label="posterior")
    ax.plot(prior, rows, "D", color=ORANGE, mec=BLACK, mew=0.5, markersize=4.5, label="prior")
    if posterior.method == "mcmc":
        error = 2 * analysis.terms.by_term(posterior.mcse, 0).to_numpy()[terms]
        ax.errorbar(value, rows, xerr=error, fmt="none", ecolor=BLACK, label="2 Monte Carlo SEs")
    ax.axvline(0.5, color=GREY, linestyle=":", linewidth=1)
    for row in np.flatnonzero(np.isin(terms, list(analysis.terms.excluded))):
        status = analysis.terms.excluded[terms[row]]
        reason = status.replace("excluded", "excluded from every model")
        ax.text(0.02, row, reason, color=BLACK, va="center", style="italic")
    name_ticks(ax.yaxis, analysis.terms.labels[terms])
    label = "Inclusion probability" + remark
    ax.set(xlim=(0, 1.02), ylim=(max(len(terms), 1) - 0.4, -0.6), xlabel=label)
    legend(ax)
    return ax.figure


def _present(analysis: Analysis, models: Array) -> Array:
    present = np.zeros((len(models), len(analysis.terms.labels)), bool)
    present[:, analysis.terms.roles.always] = True
    present[:, analysis.terms.roles.free] = unpack(models, len(analysis.terms.roles.free))
    return present


def _used_terms(analysis: Analysis, models: Array) -> tuple[Array, str]:
    """Give the terms that some models have, and a remark if there are others.

    If there are too many, those that differ between the models are preferred.
    """
    present = _present(analysis, models)[:, analysis.terms.ranked]
    used = np.flatnonzero(present.any(axis=0))
    shown = np.sort(used[np.argsort(present[:, used].all(axis=0), kind="stable")[:_MOST_TERMS]])
    remark = f"\n(they have none of the other {present.shape[1] - len(used):,} terms)"
    if len(shown) < len(used):
        remark = f"\n(showing {len(shown)} of their {len(used):,} terms)"
    return analysis.terms.ranked[shown], remark * (len(shown) < present.shape[1])


def _signs(analysis: Analysis, models: Array, terms: Array) -> Array:
    """Give the sign of each term's coefficient in each model, or 2 where it has no one sign."""
    problem, posterior, scorer = analysis.problem, analysis.posterior, analysis.coefficients.scorer
    each, present = [problem.design.places_of([term]) for term in terms], _present(analysis, models)
    columns, widths = np.array([places[0] for places in each], int), np.array(list(map(len, each)))
    if scorer is not None:
        selector = np.zeros((scorer.n_columns, len(terms)))
        selector[columns, np.arange(len(terms))] = 1
        each_once = WeightedModels.plain(problem, scorer, models, np.ones(len(models)))
        mixture = ModelComponents(each_once, scorer.fit(models), detailed=False)
        means = mixture.project(selector)[0]
    else:
        assert posterior.coefficients is not None
        draws = posterior.coefficients[:, columns]
        by_model = [draws[(posterior.stored == model).all(axis=1)] for model in models]
        means = np.array([(rows if len(rows) else draws).mean(axis=0) for rows in by_model]).T
    signs = np.where((widths > 1)[:, None] | (means == 0), 2, np.sign(means))
    return signs * present[:, terms].T


def models(analysis: Analysis, count: int, ax: Any) -> Any:
    posterior = analysis.posterior
    terms, remark = _used_terms(analysis, posterior.top[:count])
    ax = axes_for(ax, 7.5, 1.6 + 0.22 * len(terms))
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    signs, shares = _signs(analysis, posterior.top[:count], terms), posterior.top_prob[:count]
    edges, colours = np.append(0, np.cumsum(shares)), [ORANGE, "white", BLUE, GREY]
    if len(terms):
        style = {"cmap": ListedColormap(colours), "edgecolors": "white", "linewidth": 0.4}
        ax.pcolormesh(edges, np.arange(len(terms) + 1) - 0.5, signs, vmin=-1.5, vmax=2.5, **style)
    name_ticks(ax.yaxis, analysis.terms.labels[terms])
    label = f"Cumulative probability of the best {len(shares)} models{remark}"
    ax.set(xlim=(0, edges[-1]), ylim=(max(len(terms), 1) - 0.5, -0.5), xlabel=label)
    kinds = {1: "positive", -1: "negative", 2: "included, no single sign"}
    legend(ax, handles=[Patch(color=colours[k + 1], label=kinds[k]) for k in kinds if k in signs])
    return ax.figure


def sizes(analysis: Analysis, ax: Any) -> Any:
    ax = axes_for(ax, 6.5, 3.8)
    posterior, prior = analysis.posterior.sizes, analysis.terms.prior_mass.sizes()
    last = max(_MOST_TERMS, int(np.searchsorted(np.cumsum(posterior), 0.9999) * 1.25))
    size = np.arange(len(posterior))[: last + 1]
    ax.bar(size, posterior[size], color=BLUE, label="posterior")
    ax.plot(size, prior[size], "D-", color=ORANGE, mec=BLACK, mew=0.5, markersize=4, label="prior")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel="Free terms in the model", ylabel="Probability")
    legend(ax)
    return ax.figure


def groups(analysis: Analysis, together: pd.DataFrame, ax: Any) -> Any:
    terms, remark = _leading(analysis)
    names = [name for name in analysis.terms.labels[terms] if name in together.index]
    side = 3.5 + 0.15 * len(names)
    ax = axes_for(ax, side + 1, side)
    image = ax.imshow(together.loc[names, names], vmin=0, vmax=1, cmap="cividis")
    name_ticks(ax.xaxis, names, rotation=90)
    name_ticks(ax.yaxis, names)
    ax.figure.colorbar(image, ax=ax, shrink=0.8, label="Probability of sharing a group" + remark)
    return ax.figure
