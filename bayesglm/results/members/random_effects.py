"""The results' methods for random effects."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ..._messages import Unavailable
from ..analysis import Analysis
from ..mixed.posterior import MixedPosterior
from ..plots import random_effects
from ..prediction import tail_of


class RandomEffectMembers:
    _analysis: Analysis

    def _mixed(self, member: str) -> MixedPosterior:
        if not isinstance(posterior := self._analysis.coefficients, MixedPosterior):
            raise Unavailable(
                f"{member} needs a model with random effects. Add a term such as (1 | group) to "
                "the formula."
            )
        return posterior

    def variance_components(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the standard deviations and correlations of the random effects.

        They are averaged over the stored models, and are in the units of your variables. Under AIC
        or BIC, ``mean`` is the average of the models' maximum-likelihood estimates. The other
        columns then describe the posterior under the g-prior with g = n, and an interval is widened
        if necessary to hold that average.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            ``mean``, ``sd``, ``ci_lower`` and ``ci_upper``. The rows have names such as
            ``sd(1|school)``, ``sd(Days|Subject)`` and ``cor(1,Days|Subject)``. The Gaussian family
            adds ``sd(Residual)``.
        """
        return self._mixed("variance_components").variances.table(tail_of(alpha))

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, a frame of the posterior means of its random effects.

        A frame has a row for each group, and a column for the intercept and for each slope. They
        are deviations from `params`, averaged over the stored models.
        """
        return self._mixed("random_effects").random_effects()

    def plot_random_effects(
        self, grouping: str | None = None, ax: Any = None, *, alpha: float = 0.05
    ) -> Any:
        """Plot each group's random effects with their intervals, in order of size.

        Parameters
        ----------
        grouping : str, optional
            A key of `random_effects`. By default all of them.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on, if only one effect is plotted.
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        posterior = self._mixed("plot_random_effects")
        return random_effects.intervals(posterior, grouping, tail_of(alpha), ax)
