"""The results' plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..._messages import check_count
from ..derived.estimates import View
from ..plots import coefficients, curves, diagnostics, models
from ..prediction import tail_of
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
        per_sd: bool = False,
        omit: Any = None,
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
        alpha, conditional, eform, per_sd, omit
            As for `summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        view = View.checked(self._analysis.design, alpha, conditional, eform, per_sd, omit)
        return coefficients.forest(self._analysis, terms, view, ax)

    def plot_effect(
        self,
        variable: str,
        by: str | None = None,
        ax: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """Plot the averaged prediction against a variable, through its transforms and interactions.

        The other variables are held at their medians or commonest levels, and random effects are
        averaged over. The values are those of `get_prediction`.

        Parameters
        ----------
        variable : str
            A column of the data.
        by : str, optional
            Another, with a curve for each value. A number with over five values has curves at its
            10%, 50% and 90% points.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.
        at : dict, optional
            Values at which to hold some of the other variables.
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return curves.effect(self._analysis, variable, by, at or {}, alpha, ax)

    def plot_survival(
        self, exog: Any = None, ax: Any = None, *, offset: Any = None, alpha: float = 0.05
    ) -> Any:
        """Plot the curves and intervals of `get_survival`, in Cox's model.

        Parameters
        ----------
        exog : DataFrame, optional
            Up to ten rows, whose index labels the curves. By default a row of all the data's
            medians and commonest levels, put in each stratum in turn.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default a new figure.
        offset, alpha
            As for `predict` and `summary_frame`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return curves.survival(self._analysis, exog, offset, 2 * tail_of(alpha), ax)

    def plot_diagnostics(self) -> Any:
        """Plot the residuals, and the chains' agreement or the best models' total probability.

        For a binomial response or classes, a third panel compares fitted and observed shares.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return diagnostics.diagnostics(self._analysis)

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
