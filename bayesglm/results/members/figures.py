"""The results' plots."""

from __future__ import annotations

from typing import Any

from ..._messages import check_count
from ..estimates import View
from ..plots import coefficients, models
from .terms import TermMembers


class Figures(TermMembers):
    def plot_inclusion(self, ax: Any = None) -> Any:
        """Plot the 50 highest inclusion probabilities, with prior values and Monte Carlo errors.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.inclusion(self._analysis, ax)

    def plot_models(self, n: int = 30, ax: Any = None) -> Any:
        """Plot which terms the best models include, coloured by the sign of the coefficient.

        Each model is a column as wide as its probability. Up to 50 of their terms are shown.

        Parameters
        ----------
        n : int, default 30
            The maximum number of models to show.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.models(self._analysis, check_count("n", n, 1), ax)

    def plot_sizes(self, ax: Any = None) -> Any:
        """Plot the prior and posterior distributions of the number of free terms.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.sizes(self._analysis, ax)

    def plot_coefficients(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot the posterior density of each coefficient, with its point mass at zero.

        Parameters
        ----------
        terms : list of str, optional
            Names of terms or coefficients. By default 12 coefficients of the most probable terms.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, if only one coefficient is plotted.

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
        """Draw a forest plot of the intervals in `summary_frame`, with inclusion probabilities.

        The points are posterior means. With `eform` they are medians, on a log axis.

        Parameters
        ----------
        terms : list of str, optional
            Names of terms or coefficients, in the order wanted. By default all coefficients, up to
            a maximum of 40 taken from the most probable terms.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.
        alpha, conditional, eform
            As for `summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view = View.checked(alpha, conditional, eform)
        return coefficients.forest(self._analysis, terms, view, ax)

    def plot_diagnostics(self) -> Any:
        """Plot the residuals, and the chains' agreement or the best models' total probability.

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
            The axes to draw on; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return models.groups(self._analysis, self.group_probs, ax)
