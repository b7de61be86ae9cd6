"""The results' methods for coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import Unavailable, check_count
from .. import estimates, pairs
from ..analysis import Analysis
from ..prediction import tail_of


class CoefficientMembers:
    _analysis: Analysis

    @property
    def params(self) -> Any:
        """The posterior mean of each coefficient, averaged over all models, in original units.

        It is a Series. In a multinomial model it is a DataFrame with a column for each class but
        the first, as are `bse` and `param_medians`. Other tables are then indexed by class and
        name.
        """
        return self._analysis.coefficients.labelled(self._analysis.posterior.mean)

    @property
    def bse(self) -> Any:
        """The posterior standard deviation of each coefficient, averaged over all models."""
        return self._analysis.coefficients.labelled(np.sqrt(self._analysis.posterior.variance))

    @property
    def thresholds(self) -> pd.Series:
        """In an ordinal model, the posterior mean of each threshold, averaged over all models.

        The one labelled ``a|b`` gives ``P(y <= a) = F(threshold - linear predictor)``. The summary
        has their intervals.
        """
        if (table := self._analysis.coefficients.thresholds()) is None:
            raise Unavailable(
                "Only a model with family='ordinal' or 'ordinal-probit' has thresholds."
            )
        return table["mean"].rename(None)

    def cov_params(self, *, column: Any = None) -> pd.DataFrame:
        """Give the posterior covariance of the coefficients.

        Parameters
        ----------
        column : list of str, optional
            Names from `params`. By default all of them. More than 10,000 is an error.

        Returns
        -------
        DataFrame
            Averaged over all models. With more than 512 coefficients, the correlations are
            approximated from the stored models. The diagonal is always `bse` squared.
        """
        places, names = self._analysis.coefficients.reported
        chosen = np.arange(len(names)) if column is None else pairs.places_of(column, names)
        remedy = "Pass some names, such as column=results.bse.nlargest(50).index"
        pairs.check_size(len(chosen), "cov_params()", remedy)
        table = pairs.covariance(self._analysis, places[chosen])
        return pd.DataFrame(table, names[chosen], names[chosen])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed credible intervals, averaged over models, including the mass at 0.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.

        Returns
        -------
        DataFrame
            The lower and upper limits, in columns 0 and 1. They are approximated from the stored
            models, and are the same on every call.
        """
        tail, (places, index) = tail_of(alpha), self._analysis.coefficients.reported
        marginals = map(self._analysis.coefficients.marginal, places)
        return pd.DataFrame([marginal.interval(tail) for marginal in marginals], index, [0, 1])

    @property
    def param_medians(self) -> Any:
        """Each coefficient's posterior median, often 0. Approximated from the stored models."""
        coefficients = self._analysis.coefficients
        marginals = map(coefficients.marginal, range(len(coefficients.names)))
        return coefficients.labelled(np.array([marginal.quantile(0.5) for marginal in marginals]))

    def summary_frame(
        self, alpha: float = 0.05, *, conditional: bool = False, eform: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with the inclusion probabilities of their terms.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.
        conditional : bool, default False
            Condition on the term being in the model. The result is NaN for a term that no model can
            include and, under `SpikeSlab` or `LoRI`, for one that is in fewer than 40 draws.
        eform : bool, default False
            Report ``exp(coefficient)``: an odds, rate or hazard ratio, which is 1 in models without
            the term. Its mean lies above its median, which is the usual figure to quote.

        Returns
        -------
        DataFrame
            A row for each of `params`: ``term``, ``inclusion_prob``, ``inclusion_mcse``, ``mean``,
            ``sd``, ``median``, ``ci_lower`` and ``ci_upper``. The last three are approximated from
            the stored models, as are the mean and sd with `eform`, or with `conditional` after
            MCMC.
        """
        return estimates.as_frame(self._analysis, estimates.View.checked(alpha, conditional, eform))

    @property
    def scale(self) -> float:
        """The error variance or other dispersion: its posterior mean, averaged over all models.

        If the fit set ``scale``, this is the given value or Pearson's estimate. Otherwise it is 1
        for binomial, Poisson, negative binomial and Cox models.
        """
        return self._analysis.coefficients.scale

    def sample(self, size: int, seed: Any = None) -> pd.DataFrame:
        """Draw coefficients from the posterior, as approximated from the stored models.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        DataFrame
            A row for each draw, with zeros for the terms that its model leaves out.
        """
        size, coefficients = check_count("size", size, 0), self._analysis.coefficients
        rng, (places, index) = np.random.default_rng(seed), coefficients.reported
        draws = coefficients.mixture.draw(size, rng, places)
        return pd.DataFrame(draws, columns=index)
