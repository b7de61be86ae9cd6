"""The results class, with its methods for models and the whole fit. The rest are in `members`."""

from __future__ import annotations

import copy
import os
from typing import TYPE_CHECKING, Any, cast

import pandas as pd
from statsmodels.iolib.summary import Summary

from .._messages import by_each_name, check_boolean, check_count, listing
from .._signatures import explains_keywords
from .analysis import Analysis
from .derived.estimates import View
from .derived.goodness import fit_statistics
from .derived.sensitivity import inclusion_table
from .members.coefficients import CoefficientMembers
from .members.figures import Figures
from .members.imputations import ImputationMembers
from .members.predictions import PredictionMembers
from .members.random_effects import RandomEffectMembers
from .one_model import single
from .one_model.statsmodels_fit import as_statsmodels
from .storage import files
from .summary.summary import summarise

_ONE_MODEL = "For one model's, use submodel('median').to_statsmodels()."
#: For the attributes that other packages' results have: where to look.
_INSTEAD = by_each_name(
    {
        "pvalues tvalues": "The evidence for each term is in inclusion_probs and inclusion_bf, and "
        f"intervals are in conf_int(). {_ONE_MODEL}",
        "aic bic llf llnull deviance df_model df_resid": "They average over many models. Compare "
        f"models with top_models() or log_bf(), and see fit_statistics(). {_ONE_MODEL}",
        "rsquared rsquared_adj prsquared pseudo_rsquared": "See fit_statistics().",
        "coef coef_ coefficients": "See params, or summary_frame().",
    }
)
#: Likewise for the keywords of methods.
_KEYWORDS = by_each_name(
    {
        "newdata new_data X": "Pass the new rows as the first argument.",
        "type linear": "Predictions are of the mean, unless you pass which='linear'.",
        "interval se_fit": "For intervals use get_prediction(...).summary_frame().",
        "level": "For an interval's level give alpha, which is 1 minus the level.",
        "dummy count": "To get the change between a column's levels, write C(x) in the formula.",
        "atexog": "Pass those values as at={'column': value}.",
        "estimator": "For a single model use submodel('best'), 'median' or 'predictive'.",
    }
)


@explains_keywords(_KEYWORDS)
class BayesGLMResults(
    CoefficientMembers, PredictionMembers, RandomEffectMembers, ImputationMembers, Figures
):
    """The posterior over models and coefficients, returned by `select`, ``fit`` and `load`.

    A value that is *averaged over all models* is exact after enumeration, and uses every draw after
    MCMC. Other values are approximated from the *stored models*: up to 4,096 models, weighted to
    represent the whole posterior, or all of them if there are no more than that. Under `SpikeSlab`
    and `LoRI`, stored MCMC draws take their place.

    The *base model* has the intercept and the terms in ``always``. The other terms are *free*.
    """

    _analysis: Analysis
    _model: Any

    def __init__(self) -> None:
        raise TypeError("Results come from bayesglm.select(), BayesGLM.fit() or bayesglm.load().")

    def __repr__(self) -> str:
        design = self._analysis.design
        return (
            f"<BayesGLMResults of {design.response.name!r}: {len(design.labels):,} terms, median "
            f"model ({listing(self.median_model)}); see summary()>"
        )

    if not TYPE_CHECKING:  # A type checker would take every name for an attribute.

        def __getattr__(self, name: str) -> Any:
            if name in _INSTEAD:
                raise AttributeError(f"The results have no {name}. {_INSTEAD[name]}")
            return object.__getattribute__(self, name)  # For the usual error, or a property's own.

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def best_model(self) -> tuple[str, ...]:
        """The free terms of the most probable model; after sampling, of the best one found."""
        return self._analysis.terms.roles.labels_of(self._analysis.posterior.top[0])

    @property
    def median_model(self) -> tuple[str, ...]:
        """The free terms with inclusion probability above 0.5: the median probability model.

        The summary says if this model breaks heredity or a limit on size.
        """
        model = single.chosen_model(self._analysis, "median")[0]
        return self._analysis.terms.roles.labels_of(model)

    def top_models(self, n: int = 10) -> pd.DataFrame:
        """List the most probable models.

        Parameters
        ----------
        n : int, default 10
            The number of models, up to the ``keep`` argument of the fit.

        Returns
        -------
        DataFrame
            ``terms``, ``n_terms``, ``log_bf`` and ``post_prob``. Probabilities are normalised over
            all models, not only those listed; after MCMC the normalising constant is an estimate.
            ``log_bf`` is against the base model, and is NaN under `SpikeSlab` and `LoRI`, or if
            ``missing="impute"`` imputed any value.
        """
        posterior, keep = self._analysis.posterior, self._analysis.options.keep
        if check_count("n", n, 0) > keep and not posterior.top_is_all:
            raise ValueError(f"Only the best {keep:,} models were stored. Fit with keep={n}.")
        best = slice(int(n))
        terms = [self._analysis.terms.roles.labels_of(model) for model in posterior.top[best]]
        columns = {"terms": pd.Series(terms, dtype=object), "n_terms": list(map(len, terms))}
        evidence = {"log_bf": posterior.top_log_bf[best], "post_prob": posterior.top_prob[best]}
        return pd.DataFrame({**columns, **evidence})

    def log_bf(self, terms: Any) -> float:
        """Compute the log Bayes factor of any model against the base model.

        Parameters
        ----------
        terms : list of str
            The model's free terms. The search need not have visited it, and it may break heredity.

        Returns
        -------
        float
        """
        model = self._analysis.problem.terms.model_named(terms, "log_bf")
        return single.log_bf(self._analysis, model)

    def submodel(self, which: Any) -> SubmodelResults:
        """Give the results conditional on a single model, with no model averaging.

        Parameters
        ----------
        which : {"best", "median", "predictive"} or list of str
            `best_model`, `median_model`, or the model with a list of free terms. ``"predictive"``
            takes, of the best and the stored models, the one whose fitted values are nearest the
            model-averaged ones.

        Returns
        -------
        SubmodelResults
            Like these results, with zeros for the omitted terms, and with ``to_statsmodels()``.
        """
        analysis = single.within(self._analysis, single.chosen_model(self._analysis, which))
        return cast(SubmodelResults, results_of(analysis, self._model))

    def sensitivity(self, priors: Any = None, model_priors: Any = None) -> pd.DataFrame:
        """Compare inclusion probabilities under other priors.

        With no arguments, it crosses ``"ch-g"``, ``"hyper-g"``, ``"unit-information"`` and
        ``"bic"`` with the beta-binomial and uniform model priors. BIC is left out under separation,
        and with over 50 terms a prior mean of five terms replaces the uniform.

        The other settings stay as in this fit, with two exceptions. A prior that specifies the
        intercept's prior overrides ``intercept_prior``. A prior that does not support
        ``information="null"`` uses ``"model"``, with a warning under separation. In a `submodel`
        the terms are fixed, so every column holds the same ones and zeros.

        Parameters
        ----------
        priors : list or dict, optional
            Names or objects from `bayesglm.priors`. A dict's keys label the columns.
        model_priors : list or dict, optional
            Likewise, from `bayesglm.model_priors`.

        Returns
        -------
        DataFrame
            Inclusion probabilities, with a row for each term and a column for each prior. If both
            kinds vary, the columns have two levels, with every pair.
        """
        return inclusion_table(self._analysis, priors, model_priors)

    def fit_statistics(self) -> pd.Series:
        """Measure how well `fittedvalues` match the response. On new rows the fit will be worse.

        Rows count by their weights. With random effects, the fitted values include the groups'.
        With imputed predictors, each statistic is averaged over completed data sets.

        Returns
        -------
        Series
            Those that apply. The Gaussian family has ``r_squared`` and ``rmse``, and other amounts
            and counts ``deviance_explained`` and ``rmse``; each is relative to the model with only
            an intercept and any offset. A binomial has ``auc``, ``deviance_explained``, ``brier``
            and ``accuracy``, over its trials. Classes have the last three, with the Brier score
            summed over classes. Ordered classes, Cox's model and matched sets have Harrell's
            ``concordance``, within any strata.
        """
        return pd.Series(fit_statistics(self._analysis), dtype=float)

    @property
    def model(self) -> Any:
        """The `BayesGLM` that was fitted, which can be refitted. A submodel gives the original."""
        return self._model

    @property
    def nobs(self) -> int | float:
        """The number of observations: the rows used, or the sum of their frequencies or trials.

        This is the n in the priors, except in Cox's model, where n is the number of events, and in
        matched sets, where it is the number of cases in sets that also have controls.
        """
        n = self._analysis.design.response.nobs
        return int(n) if n.is_integer() else n

    @property
    def enumerated(self) -> bool:
        """Whether every allowed model was evaluated, rather than sampled by MCMC."""
        return self._analysis.posterior.iterations == 0

    @property
    def converged(self) -> bool:
        """Whether MCMC reached ``mcse_tol``, and any global empirical Bayes ``g`` converged."""
        return self._analysis.posterior.all_converged

    @property
    def n_models(self) -> int:
        """The number of model evaluations, including repeats and screened proposals in MCMC."""
        return self._analysis.posterior.n_models

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The prior's parameters, and the posterior mean of a negative binomial's ``alpha``."""
        return copy.deepcopy(self._analysis.coefficients.hyperparameters)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        sort: bool = False,
        conditional: bool = False,
        eform: bool = False,
        per_sd: bool = False,
        omit: Any = None,
    ) -> Summary:
        """Summarise the fit, the terms and the best models, with notes on any problems.

        Parameters
        ----------
        alpha : float, default 0.05
            The credible level of the intervals is ``1 - alpha``.
        sort : bool, default False
            Sort by inclusion probability. With over 60 terms, the top 30 are always shown sorted.
        conditional, eform, per_sd, omit
            As for `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        view = View.checked(self._analysis.design, alpha, conditional, eform, per_sd, omit)
        return summarise(self._analysis, view, check_boolean("sort", sort))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the results to a file that `load` can read, in this and every later version.

        The file includes the data that the model used. If saving fails, an existing file is kept.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        files.save(self._analysis, path)


class SubmodelResults(BayesGLMResults):
    """The results conditional on a single model, returned by ``submodel``."""

    def to_statsmodels(self) -> Any:
        """Fit the same rows and columns by maximum likelihood in statsmodels.

        Returns
        -------
        statsmodels results
            From ``OLS`` or ``WLS`` for an ordinary Gaussian model, and otherwise from ``GLM``. Its
            ``predict`` and ``get_prediction`` match columns by name, and accept either the columns
            of your data or those named in its ``params``. A negative binomial uses the
            maximum-likelihood ``alpha``. Cox's model gives the results of ``PHReg``, and matched
            sets those of ``ConditionalLogit``, which cannot predict. Classes give ``OrderedModel``
            or ``MNLogit``. A Gaussian model with random effects, and no weights or offset, gives
            those of ``MixedLM``. statsmodels has no counterpart of the other mixed models.
        """
        return as_statsmodels(self._analysis)


def results_of(analysis: Analysis, model: Any) -> BayesGLMResults:
    kind = SubmodelResults if analysis.posterior.method == "single" else BayesGLMResults
    results = kind.__new__(kind)
    results._analysis, results._model = analysis, model
    return results
