"""The results class. It labels and documents; the work is done in the modules beside it."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._messages import Notice, check_count, listing, warn
from ..priors._names import as_prior
from ..search.run import inclusion_under
from . import pairs, plots, single
from .analysis import Analysis
from .prediction import PredictionResults, tail_of
from .separation import about_other_priors
from .storage import files
from .summary import summarise
from .twin import as_statsmodels

R = TypeVar("R", bound="BayesGLMResults")


class BayesGLMResults:
    """The posterior over models and coefficients, as `select`, ``fit`` and `load` return it.

    Each member says where its values come from. *Whole space* means exact after enumeration, and
    from all the draws after sampling. *The sample* is up to 4,096 weighted models that stand for
    the whole posterior, and is exact where the space is no larger. Under `SpikeSlab` and `LoRI`
    it is stored draws.
    """

    _analysis: Analysis

    def __init__(self) -> None:
        raise TypeError("Results come from bayesglm.select(), BayesGLM.fit() or bayesglm.load().")

    def __repr__(self) -> str:
        design = self._analysis.problem.design
        return (
            f"<BayesGLMResults of {design.response.name!r}: {len(design.labels):,} terms, best "
            f"model ({listing(self.best_model)}); see summary()>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def inclusion_probs(self) -> pd.Series:
        """The posterior probability that each term is in the model. Whole space.

        After sampling, that of a term which was hardly ever in, or out, is the mean of its
        probability given the other terms.
        """
        return self._analysis.by_term(self._analysis.posterior.inclusion, 1)

    @property
    def inclusion_mcse(self) -> pd.Series:
        """The Monte Carlo standard error of `inclusion_probs`; 0 after enumeration."""
        return self._analysis.by_term(self._analysis.posterior.mcse, 0)

    @property
    def prior_inclusion_probs(self) -> pd.Series:
        """What the model prior implies for each term, under heredity and the limits on size.

        In a large constrained space these are estimates, and the summary then says so.
        """
        return self._analysis.by_term(self._analysis.prior_mass.inclusion, 1)

    @property
    def inclusion_bf(self) -> pd.Series:
        """Each term's posterior odds over its prior odds.

        NaN for a term in ``always``, and infinite for one that no draw could leave out.
        """
        posterior, prior = self._analysis.posterior, self._analysis.prior_mass.inclusion
        with np.errstate(all="ignore"):
            ratio = posterior.inclusion / posterior.exclusion * ((1 - prior) / prior)
        return self._analysis.by_term(ratio, np.nan)

    @property
    def size_probs(self) -> pd.Series:
        """The posterior of the number of free terms. Whole space."""
        sizes = self._analysis.posterior.sizes
        return pd.Series(sizes, pd.RangeIndex(len(sizes), name="n_terms"), copy=True)

    def joint_inclusion(self, terms: Any = None) -> pd.DataFrame:
        """Give the probability that both terms of a pair are in the model.

        Parameters
        ----------
        terms : list of str, optional
            By default all of them, which past 10,000 is refused.

        Returns
        -------
        DataFrame
            By term and term, from the sample. The diagonal is `inclusion_probs`.
        """
        chosen = np.arange(len(self._analysis.terms))
        if terms is not None:
            chosen = np.array(self._analysis.problem.design.find_all(terms, "terms"), np.int64)
        pairs.check_side(
            len(chosen),
            "joint_inclusion()",
            "Pass some terms, such as terms=results.inclusion_probs.nlargest(50).index",
        )
        labels = self._analysis.terms[chosen]
        return pd.DataFrame(pairs.joint_inclusion(self._analysis, chosen), labels, labels)

    @property
    def group_probs(self) -> pd.DataFrame:
        """Under `LoRI`, the probability that two free terms share a group. From the sample."""
        groups, problem = self._analysis.posterior.groups, self._analysis.problem
        if groups is None:
            raise _NoGroups("Only prior='lori' sorts terms into groups. See joint_inclusion().")
        pairs.check_side(len(problem.free), "group_probs", "Fit again with fewer terms")
        order = np.argsort(problem.free)
        labels = self._analysis.terms[sorted(problem.free)]
        return pd.DataFrame(pairs.share_together(groups[:, order]), labels, labels)

    @property
    def params(self) -> pd.Series:
        """The posterior mean of each coefficient, on the scale of your data. Whole space."""
        return pd.Series(self._analysis.posterior.mean, self._analysis.columns, copy=True)

    @property
    def bse(self) -> pd.Series:
        """The posterior standard deviation of each coefficient. Whole space."""
        return pd.Series(np.sqrt(self._analysis.posterior.variance), self._analysis.columns)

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
        names = self._analysis.columns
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
        tail, columns = tail_of(alpha), self._analysis.columns
        marginals = map(self._analysis.marginal, range(len(columns)))
        return pd.DataFrame([[m.point(tail), m.point(tail, True)] for m in marginals], columns)

    @property
    def param_medians(self) -> pd.Series:
        """The posterior median of each coefficient, which is often exactly 0. From the sample."""
        columns = self._analysis.columns
        return pd.Series(
            [self._analysis.marginal(j).point(0.5) for j in range(len(columns))], columns
        )

    @property
    def scale(self) -> float:
        """The error variance or other scale: its posterior mean, unless it is given or Pearson's.

        Whole space. It is 1 for binomial, Poisson, negative binomial and Cox models.
        """
        return self._analysis.scale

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
        draws = self._analysis.mixture.draw(
            check_count("size", size, 0), np.random.default_rng(seed)
        )
        return pd.DataFrame(draws, columns=self._analysis.columns)

    @property
    def best_model(self) -> tuple[str, ...]:
        """The free terms of the most probable model; after sampling, of the best one found."""
        return self._analysis.problem.terms_of(self._analysis.posterior.top[0])

    @property
    def median_model(self) -> tuple[str, ...]:
        """The free terms with probability above 0.5. The summary says if that is inadmissible."""
        return self._analysis.problem.terms_of(single.chosen_model(self._analysis, "median")[0])

    def top_models(self, n: int = 10) -> pd.DataFrame:
        """List the most probable models.

        Parameters
        ----------
        n : int, default 10
            How many; at most the ``keep`` of the fit.

        Returns
        -------
        DataFrame
            ``terms``, ``n_terms``, ``log_bf`` and ``post_prob``. Probabilities are shares of the
            whole space; after sampling, its total is estimated from the chains. ``log_bf`` is
            NaN under `SpikeSlab` and `LoRI`.
        """
        posterior, keep = self._analysis.posterior, self._analysis.options.keep
        if check_count("n", n, 0) > keep and not posterior.top_is_all:
            raise ValueError(f"Only the best {keep:,} models were stored. Fit with keep={n}.")
        own = slice(int(n))
        terms = [self._analysis.problem.terms_of(model) for model in posterior.top[own]]
        columns = {"terms": pd.Series(terms, dtype=object), "n_terms": list(map(len, terms))}
        return pd.DataFrame(
            {**columns, "log_bf": posterior.top_log_bf[own], "post_prob": posterior.top_prob[own]}
        )

    def log_bf(self, terms: Any) -> float:
        """Give any model's log Bayes factor against the base model, visited or not.

        Parameters
        ----------
        terms : list of str
            The model's free terms. Heredity is not enforced.

        Returns
        -------
        float
        """
        problem, scorer = self._analysis.problem, self._analysis.scorer
        if scorer is None:
            raise ValueError(
                f"Under {problem.prior._title} a model's Bayes factor has no closed form. "
                "Compare post_prob in top_models() instead."
            )
        model = problem.model_named(terms, "log_bf")
        return scorer.log_bf_of(scorer.fit(model, shapes=False).stats, problem.terms_of(model[0]))

    def submodel(self, which: Any) -> SubmodelResults:
        """Give the results within one model.

        Parameters
        ----------
        which : {"best", "median", "predictive"} or list of str
            ``"predictive"`` is the stored or sampled model whose fitted values are nearest the
            averaged ones. A list names the free terms.

        Returns
        -------
        SubmodelResults
            Results with the same labels, zeros for what is left out, and ``to_statsmodels()``.
        """
        analysis = single.within(self._analysis, single.chosen_model(self._analysis, which))
        return _of(SubmodelResults, analysis)

    def sensitivity(self, priors: Any) -> pd.DataFrame:
        """Compare inclusion probabilities under other priors on the coefficients.

        All else stays as in this fit, except that a prior which fixes the intercept's own does
        so, and one that cannot take ``information="null"`` uses ``"model"``, with a warning if
        the data are separable. Where the space is enumerated, priors share each model's fit if
        they can.
        Within a `submodel` no term is in doubt, so every column holds the same ones and zeros.

        Parameters
        ----------
        priors : list or dict
            Names or objects from `bayesglm.priors`. A dict's keys label the columns.

        Returns
        -------
        DataFrame
            By term, with a column for each prior.
        """
        analysis = self._analysis
        if isinstance(priors, Mapping):
            labels, priors = list(priors), list(priors.values())
        else:
            priors = (
                list(priors) if np.iterable(priors) and not isinstance(priors, str) else [priors]
            )
            labels = [prior if isinstance(prior, str) else repr(prior) for prior in priors]
        problems = [analysis.problem.with_prior(as_prior(prior)) for prior in priors]
        if not problems:
            raise ValueError("sensitivity needs at least one prior, as in ['ch-g', 'bic'].")
        if analysis.posterior.method == "single":
            found = [(analysis.posterior.inclusion, True)] * len(problems)
        else:
            found = inclusion_under(problems, analysis.options)
        if short := [label for label, (_, met) in zip(labels, found, strict=True) if not met]:
            text = (
                f"The search did not converge under {listing(short)}: it stopped short of "
                "mcse_tol, or found no empirical Bayes g. Fit with that prior for the remedy."
            )
            warn([Notice(text, ConvergenceWarning)])
        if analysis.posterior.method != "single":
            warn(about_other_priors(analysis.problem, dict(zip(labels, problems, strict=True))))
        columns = [analysis.by_term(inclusion, 1) for inclusion, _ in found]
        return pd.DataFrame(np.transpose(columns), analysis.terms, labels)

    @property
    def nobs(self) -> int | float:
        """The rows used, or the sum of their frequencies or trials.

        That is the n of the priors, except that Cox's model counts its events.
        """
        n = self._analysis.problem.design.response.nobs
        return int(n) if n.is_integer() else n

    @property
    def enumerated(self) -> bool:
        """Whether every admissible model was scored."""
        return self._analysis.posterior.iterations == 0

    @property
    def converged(self) -> bool:
        """Whether sampling met ``mcse_tol``, and global empirical Bayes found its ``g``."""
        return self._analysis.posterior.all_converged

    @property
    def n_models(self) -> int:
        """The evaluations of a model. After sampling, repeats and screened proposals count."""
        return self._analysis.posterior.n_models

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The prior's values, as used or estimated, and a negative binomial's mean ``alpha``."""
        return copy.deepcopy(self._analysis.hyperparameters)

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> pd.Series:
        """Predict by the posterior mean, over models and coefficients.

        On the linear scale that is the design times `params`. The mean of an inverse link comes
        from the sample, and allows for the skew of the posterior. There is a warning for a mean
        far outside the responses that were fitted. In Cox's model the mean is the hazard relative
        to the average fitted row, and is averaged as a log.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict; by default those that were fitted.
        transform : bool, default True
            If False, `exog` is already the design, with the columns of `params`.
        which : {"mean", "linear"}, default "mean"
            The scale. The linear predictor includes any offset and log exposure.
        offset, exposure : str, Series or array_like, optional
            Taken from `exog` if the fit named a column, and required if it was given values.

        Returns
        -------
        Series
            On the index of `exog`, with NaN where a row has a missing value.
        """
        predictor = self._analysis.predictor(
            exog, which, transform, offset=offset, exposure=exposure
        )
        return pd.Series(predictor.mean(), predictor.rows.index)

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        row_labels: Any = None,
    ) -> PredictionResults:
        """Predict with standard deviations and intervals, which come from the sample.

        Parameters
        ----------
        exog, transform, which, offset, exposure
            As for `predict`.
        weights : str, Series or array_like, optional
            The ``var_weights`` of new observations, for their intervals. By default the column
            that the fit named, if `exog` has it, and otherwise 1.
        row_labels : list, optional
            Replaces the index.

        Returns
        -------
        PredictionResults
            Call its ``summary_frame()``.
        """
        vectors = {"offset": offset, "exposure": exposure, "var_weights": weights}
        predictor = self._analysis.predictor(exog, which, transform, **vectors)
        if weights is not None and not predictor.has_observations:
            raise ValueError(
                "weights affect only intervals for new observations, which need a distribution of "
                "counts or amounts, and which='mean'. Remove them."
            )
        return PredictionResults(predictor, row_labels)

    def predict_survival(
        self, exog: Any = None, times: Any = None, *, offset: Any = None
    ) -> pd.DataFrame:
        """Give the probability of no event by some times, in Cox's model.

        Each model of the sample gives Breslow's estimate at its own mean coefficients, and those
        curves are averaged.

        Parameters
        ----------
        exog : DataFrame, optional
            The rows to predict, with their strata; by default those that were fitted.
        times : float or array_like, optional
            By default, the times of the events. There is a warning past the longest follow-up.
        offset : str, Series or array_like, optional
            As for `predict`.

        Returns
        -------
        DataFrame
            On the index of `exog`, with a column for each time. Plot its transpose.
        """
        analysis = self._analysis
        if not analysis.problem.design.family.has_baseline:
            raise ValueError(
                "predict_survival needs a fit of 'Surv(time, event) ~ ...' with family='cox'. For "
                "this family use predict()."
            )
        rows = analysis.rows(exog, {"offset": offset}, stratified=True)
        return analysis.curves.survival(rows, times)

    def _on_rows(self, values: Any) -> pd.Series:
        return pd.Series(values, self._analysis.problem.design.source.index, copy=True)

    @property
    def fittedvalues(self) -> pd.Series:
        """`predict` on the rows used."""
        return self._on_rows(self._analysis.fitted)

    @property
    def resid_response(self) -> pd.Series:
        """The response less `fittedvalues`. A grouped binomial response is a proportion.

        In Cox's model these are martingale residuals: each event, less its cumulative hazard.
        """
        return self._on_rows(self._analysis.problem.design.response.y - self._analysis.expected)

    @property
    def resid_pearson(self) -> pd.Series:
        """Residuals over the root of the variance function. As in a statsmodels GLM, unscaled."""
        return self._on_rows(self._analysis.pearson)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Summarise the fit, its terms, its best models, and what to beware of.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside each interval.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        return summarise(self._analysis, tail_of(alpha))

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
        return plots.inclusion(self._analysis, ax)

    def plot_models(self, n: int = 30, ax: Any = None) -> Any:
        """Map the best models by their terms, coloured by sign, each as wide as it is probable.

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
        return plots.models(self._analysis, check_count("n", n, 1), ax)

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
        return plots.sizes(self._analysis, ax)

    def plot_coefficients(self, terms: Any = None, ax: Any = None) -> Any:
        """Plot coefficients' posteriors, each with its spike at zero.

        Parameters
        ----------
        terms : list of str, optional
            Terms or columns. By default, the 12 columns of the most probable terms.
        ax : matplotlib.axes.Axes, optional
            Where to draw, if there is one column.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.coefficients(self._analysis, terms, ax)

    def plot_diagnostics(self) -> Any:
        """Plot the residuals, and the agreement between chains or the mass in the best models.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.diagnostics(self._analysis)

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
        return plots.groups(self._analysis, self.group_probs, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load` opens in this and every later version.

        It holds the data that the model read. A failure leaves an earlier file whole.

        Parameters
        ----------
        path : str or path
            The file to write.
        """
        files.save(self._analysis, path)


class SubmodelResults(BayesGLMResults):
    """The results within one model, as ``submodel`` returns them."""

    def to_statsmodels(self) -> Any:
        """Fit the same rows and columns by maximum likelihood in statsmodels.

        Returns
        -------
        statsmodels results
            Of ``OLS`` or ``WLS`` for a plain Gaussian model, and otherwise of ``GLM``.
            Its ``predict`` and ``get_prediction`` match a frame's columns by name: those of your
            data, or those of its own ``params``. A negative binomial has the ``alpha`` that
            maximises its likelihood. Cox's model gives the results of ``PHReg``, unchanged.
        """
        return as_statsmodels(self._analysis)


class _NoGroups(ValueError, AttributeError):
    """Also an AttributeError, so that hasattr() and tab completion pass over the property."""


def _of(kind: type[R], analysis: Analysis) -> R:
    results = kind.__new__(kind)
    results._analysis = analysis
    return results


def results_of(analysis: Analysis) -> BayesGLMResults:
    return _of(
        SubmodelResults if analysis.posterior.method == "single" else BayesGLMResults, analysis
    )


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None
) -> BayesGLMResults:
    """Open a file that ``save`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path
        The file.
    namespace : dict, optional
        The functions from outside bayesglm that the formula or a `GMixture` used, each under the
        name that it had there, as in ``{"bend": bend, "pd.cut": pandas.cut}``. A whole module
        vouches only for those of its functions that are known to be harmless.

    Returns
    -------
    BayesGLMResults
    """
    return results_of(files.load(path, namespace))
