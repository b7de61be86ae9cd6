"""What the results say of coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import check_count
from .. import estimates, pairs
from ..analysis import Analysis
from ..prediction import tail_of


class CoefficientMembers:
    _analysis: Analysis

    @property
    def params(self) -> pd.Series:
        """The posterior mean of each coefficient, on the scale of your data. Whole space."""
        return pd.Series(
            self._analysis.posterior.mean, self._analysis.coefficients.names, copy=True
        )

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviation of each coefficient. Whole space."""
        return pd.Series(
            np.sqrt(self._analysis.posterior.variance), self._analysis.coefficients.names
        )

    def cov_params(self, *, column: Any = None) -> pd.DataFrame:
        """Give the posterior covariance of the coefficients.

        Parameters
        ----------
        column : list of str, optional
            Some of the names in `params`. By default all of them, which past 10,000 is refused.

        Returns
        -------
        DataFrame
            Whole space; past 512 columns, the correlations come from the sample. The diagonal
            is always `bse` squared.
        """
        names = self._analysis.coefficients.names
        chosen = np.arange(len(names)) if column is None else pairs.places_of(column, names)
        pairs.check_side(
            len(chosen),
            "cov_params()",
            "Pass some names, such as column=results.bse.nlargest(50).index",
        )
        return pd.DataFrame(pairs.covariance(self._analysis, chosen), names[chosen], names[chosen])

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give equal-tailed intervals of the model-averaged posterior, point mass at 0 included.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside each interval.

        Returns
        -------
        DataFrame
            The ends, in columns 0 and 1. From the sample, and the same on every call.
        """
        tail, columns = tail_of(alpha), self._analysis.coefficients.names
        marginals = map(self._analysis.coefficients.marginal, range(len(columns)))
        return pd.DataFrame([marginal.interval(tail) for marginal in marginals], columns)

    @property
    def param_medians(self) -> pd.Series:
        """The posterior median of each coefficient, which is often exactly 0. From the sample."""
        columns = self._analysis.coefficients.names
        return pd.Series(
            [self._analysis.coefficients.marginal(j).point(0.5) for j in range(len(columns))],
            columns,
        )

    def summary_frame(
        self, alpha: float = 0.05, *, conditional: bool = False, eform: bool = False
    ) -> pd.DataFrame:
        """Tabulate the coefficients, with the probabilities of their terms.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside each interval.
        conditional : bool, default False
            Given that the term is in the model. A term that cannot be gets NaN, and so does one
            with under 40 draws under `SpikeSlab` or `LoRI`.
        eform : bool, default False
            Of ``exp(coefficient)``: an odds, rate or hazard ratio, which is 1 where the term is
            out. Its mean lies above its median, which is the usual figure to quote.

        Returns
        -------
        DataFrame
            A row for each of `params`: ``term``, ``inclusion_prob``, ``inclusion_mcse``, ``mean``,
            ``sd``, ``median``, ``ci_lower`` and ``ci_upper``. The last three come from the sample.
            So do the mean and sd under `eform`, and under `conditional` after sampling.
        """
        return estimates.as_frame(self._analysis, estimates.View.checked(alpha, conditional, eform))

    @property
    def scale(self) -> float:
        """The error variance or other scale: its posterior mean, unless it is given or Pearson's.

        Whole space. It is 1 for binomial, Poisson, negative binomial and Cox models.
        """
        return self._analysis.coefficients.scale

    def sample(self, size: int, seed: Any = None) -> pd.DataFrame:
        """Draw coefficients from the posterior, by way of the sample.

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
        size, columns = check_count("size", size, 0), self._analysis.coefficients.names
        rng, every = np.random.default_rng(seed), np.arange(len(columns))
        return pd.DataFrame(
            self._analysis.coefficients.mixture.draw(size, rng, every), columns=columns
        )
