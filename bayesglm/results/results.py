"""The results class: what concerns models and the whole fit. `members` has the other subjects."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._messages import Notice, check_count, check_flag, listing, warn
from ..priors._names import as_prior
from ..search.run import inclusion_under
from . import single
from .analysis import Analysis
from .diagnostics.separation import about_other_priors
from .estimates import View
from .members.coefficients import CoefficientMembers
from .members.figures import Figures
from .members.predictions import PredictionMembers
from .statsmodels_fit import as_statsmodels
from .storage import files
from .summary.summary import summarise

R = TypeVar("R", bound="BayesGLMResults")


class BayesGLMResults(CoefficientMembers, PredictionMembers, Figures):
    """The posterior over models and coefficients, as `select`, ``fit`` and `load` return it.

    Each member says where its values come from. *Whole space* means exact after enumeration, and
    from all the draws after sampling. *The sample* is up to 4,096 weighted models that stand for
    the whole posterior, and is exact where the space is no larger. Under `SpikeSlab` and `LoRI`
    it is stored draws.
    """

    _analysis: Analysis
    _model: Any

    def __init__(self) -> None:
        raise TypeError("Results come from bayesglm.select(), BayesGLM.fit() or bayesglm.load().")

    def __repr__(self) -> str:
        design = self._analysis.design
        return (
            f"<BayesGLMResults of {design.response.name!r}: {len(design.labels):,} terms, best "
            f"model ({listing(self.best_model)}); see summary()>"
        )

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    @property
    def best_model(self) -> tuple[str, ...]:
        """The free terms of the most probable model; after sampling, of the best one found."""
        return self._analysis.terms.roles.labels_of(self._analysis.posterior.top[0])

    @property
    def median_model(self) -> tuple[str, ...]:
        """The free terms with probability above 0.5. The summary says if that is inadmissible."""
        return self._analysis.terms.roles.labels_of(
            single.chosen_model(self._analysis, "median")[0]
        )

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
        terms = [self._analysis.terms.roles.labels_of(model) for model in posterior.top[own]]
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
        problem, scorer = self._analysis.problem, self._analysis.coefficients.scorer
        if scorer is None:
            raise ValueError(
                f"Under {problem.traits.title} a model's Bayes factor has no closed form. "
                "Compare post_prob in top_models() instead."
            )
        model = problem.terms.model_named(terms, "log_bf")
        return scorer.log_bf_of(
            scorer.fit(model, shapes=False).stats, problem.terms.labels_of(model[0])
        )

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
        return _of(SubmodelResults, analysis, self._model)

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
        columns = [analysis.terms.by_term(inclusion, 1) for inclusion, _ in found]
        return pd.DataFrame(np.transpose(columns), analysis.terms.labels, labels)

    @property
    def model(self) -> Any:
        """The `BayesGLM` that was fitted, and can be again. A submodel has its parent's."""
        return self._model

    @property
    def nobs(self) -> int | float:
        """The rows used, or the sum of their frequencies or trials.

        That is the n of the priors, except that Cox's model counts its events.
        """
        n = self._analysis.design.response.nobs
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
        return copy.deepcopy(self._analysis.coefficients.hyperparameters)

    def summary(
        self,
        alpha: float = 0.05,
        *,
        sort: bool = False,
        conditional: bool = False,
        eform: bool = False,
    ) -> Summary:
        """Summarise the fit, its terms, its best models, and what to beware of.

        Parameters
        ----------
        alpha : float, default 0.05
            The probability outside each interval.
        sort : bool, default False
            Rank the terms by probability. Past 60 terms, the leading 30 are ranked in any case.
        conditional, eform : bool, default False
            As for `summary_frame`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or use ``as_html()``, ``as_latex()`` or ``as_csv()``.
        """
        view = View.checked(alpha, conditional, eform)
        return summarise(self._analysis, view, check_flag("sort", sort))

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


def _of(kind: type[R], analysis: Analysis, model: Any) -> R:
    results = kind.__new__(kind)
    results._analysis, results._model = analysis, model
    return results


def results_of(analysis: Analysis, model: Any) -> BayesGLMResults:
    kind = SubmodelResults if analysis.posterior.method == "single" else BayesGLMResults
    return _of(kind, analysis, model)
