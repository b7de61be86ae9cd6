"""Predictions that have several values for each row, with their uncertainty from draws."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._compile import Array
from .prediction import tail_of

#: Gives some rows' positions, and their draws as (draws, values, rows), until all are covered.
Pieces = Callable[[], Iterator[tuple[Array, Array]]]


class TabulatedPredictions:
    """Class probabilities from ``get_prediction``, or survival curves from ``get_survival``.

    Standard deviations and intervals come from a few thousand posterior draws, which are the same
    on every call.

    Attributes
    ----------
    predicted_mean : DataFrame
        The prediction, with a column for each class or time.
    """

    def __init__(self, mean: pd.DataFrame | pd.Series, pieces: Pieces) -> None:
        self.predicted_mean, self._pieces = mean, pieces

    def _measured(self, measure: Callable[[Array], Any], count: int) -> Array:
        """Apply a function that reduces the draws to `count` values. Give (count, rows, values)."""
        out = np.full((count, *pd.DataFrame(self.predicted_mean).shape), np.nan)
        for positions, draws in self._pieces():
            out[:, positions] = np.swapaxes(measure(draws), 1, 2)
        return out

    @cached_property
    def se_mean(self) -> pd.DataFrame | pd.Series:
        """The posterior standard deviations, arranged like `predicted_mean`."""
        (sd,), mean = self._measured(lambda draws: [draws.std(axis=0)], 1), self.predicted_mean
        return 0 * mean + sd.reshape(mean.shape)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The rows are those of `summary_frame`. Columns 0 and 1 hold the lower and upper limits.
        """
        return self.summary_frame(alpha).iloc[:, 2:].set_axis([0, 1], axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. The index has two
            levels: the row that is predicted, and the class or time.
        """
        tail, mean = tail_of(alpha), self.predicted_mean

        def measure(draws: Array) -> list[Array]:
            ordered = np.sort(np.moveaxis(draws, 0, -1).copy(), axis=-1)  # Faster than a partition.
            at = int(tail * len(draws))
            return [draws.std(axis=0), ordered[..., at], ordered[..., -1 - at]]

        values = np.vstack([mean.to_numpy().ravel(), self._measured(measure, 3).reshape(3, -1)])
        index = mean.index
        if isinstance(mean, pd.DataFrame):
            levels = [
                index.get_level_values(at).repeat(mean.shape[1]) for at in range(index.nlevels)
            ]
            inner = mean.columns.take(np.tile(np.arange(mean.shape[1]), len(mean)))
            index = pd.MultiIndex.from_arrays([*levels, inner])
        return pd.DataFrame(values.T, index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
