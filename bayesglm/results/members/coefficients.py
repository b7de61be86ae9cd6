"""The results' methods for coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._messages import Unavailable, check_boolean, check_count
from ..analysis import Analysis
from ..derived import estimates, pairs
from ..prediction import tail_of
from ..summary.paper import paper_table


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
        self,
        alpha: float = 0.05,
        *,
        conditional: bool = False,
        eform: bool = False,
        per_sd: bool = False,
        omit: Any = None,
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
        per_sd : bool, default False
            Give the coefficient of a numeric variable for a change of one standard deviation. Those
            of factors, of zeros and ones, and of splines are unchanged, as is the intercept.
        omit : list of str, optional
            Terms to leave out of the table, such as fixed effects that are only a nuisance.

        Returns
        -------
        DataFrame
            A row for each of `params`: ``term``, ``inclusion_prob``, ``inclusion_mcse``, ``mean``,
            ``sd``, ``median``, ``ci_lower`` and ``ci_upper``. The last three are approximated from
            the stored models, as are the mean and sd with `eform`, or with `conditional` after
            MCMC.
        """
        view = estimates.View.checked(
            self._analysis.design, alpha, conditional, eform, per_sd, omit
        )
        return estimates.as_frame(self._analysis, view)

    def table(
        self,
        alpha: float = 0.05,
        *,
        conditional: bool = True,
        eform: bool | None = None,
        per_sd: bool = False,
        omit: Any = None,
        effects: bool = True,
        labels: Mapping[str, str] | None = None,
        digits: int = 2,
    ) -> pd.DataFrame:
        """Format a table for a paper: inclusion probabilities, estimates and marginal effects.

        Parameters
        ----------
        alpha, conditional, per_sd, omit
            As for `summary_frame`, but by default the estimates are given inclusion.
        eform : bool, optional
            Show the median of ``exp(coefficient)``, and not the coefficient's mean. That is the
            default if it is a ratio.
        effects : bool, default True
            Add the average marginal effect of each row that is a variable or one of its levels, if
            the family has a single mean. It is averaged over all models.
        labels : dict, optional
            Text to show in place of some names of `params`.
        digits : int, default 2
            The decimal places. Small effects get more.

        Returns
        -------
        DataFrame
            Text such as ``2.04 (0.94, 4.64)``, with no row for the intercept.
        """
        analysis = self._analysis
        eform = analysis.family.ratio_name is not None if eform is None else eform
        view = estimates.View.checked(analysis.design, alpha, conditional, eform, per_sd, omit)
        about = check_boolean("effects", effects), labels or {}, check_count("digits", digits, 0)
        return paper_table(analysis, view, *about)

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
