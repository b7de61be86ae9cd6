"""The results' plots."""

from __future__ import annotations

from typing import Any

from ..._messages import check_count
from ..estimates import View
from ..plots import coefficients, models
from .terms import TermMembers


class Figures(TermMembers):
    def plot_inclusion(self, ax: Any = None) -> Any:
        """Plot the 50 highest inclusion probabilities, with their priors and errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.inclusion(self._analysis, ax)

    def plot_models(self, n: int = 30, ax: Any = None) -> Any:
        """Map the best models by their terms, coloured by sign, each as wide as it is probable.

        Only the terms that those models have are shown, up to 50.

        Parameters
        ----------
        n : int, default 30
            The most models to show.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.models(self._analysis, check_count("n", n, 1), ax)

    def plot_sizes(self, ax: Any = None) -> Any:
        """Plot the prior and posterior of the number of free terms.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.sizes(self._analysis, ax)

    def plot_coefficients(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot coefficients' posteriors, each with its spike at zero.

        Parameters
        ----------
        terms : list of str, optional
            Terms or columns. By default, 12 columns, shared among the most probable terms.
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there is one column.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return coefficients.densities(self._analysis, terms, ax)

    def plot_forest(
        self,
        terms: Any = None,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        conditional: bool = False,
        eform: bool = False,
    ) -> Any:
        """Plot the intervals of `summary_frame` on one axis, beside their terms' probabilities.

        The point is the mean; for ratios, whose axis is in logs, it is the median.

        Parameters
        ----------
        terms : list of str, optional
            Terms or columns, in the order wanted. By default all of them; or past 40 columns,
            that many of the most probable terms'.
        ax : matplotlib.axes.Axes, optional
            Where to draw.
        alpha, conditional, eform
            As for `summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return coefficients.forest(
            self._analysis, terms, View.checked(alpha, conditional, eform), ax
        )

    def plot_diagnostics(self) -> Any:
        """Plot the residuals, and the agreement between chains or the mass in the best models.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.diagnostics(self._analysis)

    def plot_groups(self, ax: Any = None) -> Any:
        """Draw a heat map of `group_probs`, for the 50 most probable terms.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.groups(self._analysis, self.group_probs, ax)
