"""The results' methods for imputed values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import check_count
from ..analysis import Analysis
from ..plots import imputations


class ImputationMembers:
    _analysis: Analysis

    def imputations(self, m: int = 5, seed: Any = None) -> list[pd.DataFrame]:
        """Draw completed data sets from the posterior.

        They are drawn from the stored completions, of which there are up to 512, so a large `m`
        gives repeats. If you fitted a list of frames, they are drawn from those by their weights.

        Parameters
        ----------
        m : int, default 5
            The number of data sets.
        seed : int or numpy.random.Generator, optional
            The seed of the draws.

        Returns
        -------
        list of DataFrame
            Each has the rows and columns that the model used, with your index. To fill your own
            frame, use ``data.fillna(completed)``.
        """
        problem, posterior = self._analysis.problem, self._analysis.posterior
        source, m, rng = problem.design.source, check_count("m", m, 1), np.random.default_rng(seed)
        if posterior.completions is None and not source.imputes:
            raise ValueError(
                "imputations() needs a fit with missing='impute', or a list of frames."
            )
        if posterior.completions is None:
            tables = [source.columns] * m
        else:
            weights = posterior.completion_weights
            repeats = bool(source.copies) or m > len(weights)
            chosen = rng.choice(len(weights), m, replace=repeats, p=weights)
            tables = list(map(problem.cells.data, posterior.completions.cells[chosen]))
        named = {name: source.vectors[role] for role, name in source.named.items()}
        return [pd.DataFrame(columns | named, source.index, copy=True) for columns in tables]

    def plot_imputations(self, columns: Any = None, ax: Any = None) -> Any:
        """Plot the distribution of each column's imputed values beside that of its observed ones.

        They need not be the same, as rows with gaps may differ from the others. Look for a
        difference that you cannot explain.

        Parameters
        ----------
        columns : str or list of str, optional
            By default the 12 columns with the most imputed values.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, if only one column is plotted.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return imputations.distributions(self._analysis, columns, ax)
