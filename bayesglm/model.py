"""The entry points, which check the arguments and run each stage in turn."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from ._compile import announce_compiling
from ._messages import by_each_name, callers_variables, check_boolean, warn
from ._signatures import pass_keywords_to, refuse_unknown
from .design.build import build_design
from .design.data.arrays import as_formula
from .design.gather import gather
from .design.spare_groupings import spare_groupings
from .families import STRATIFIED, check_exposure
from .problem import Choices, build_problem
from .results.analysis import Analysis
from .results.diagnostics.findings import findings
from .results.results import BayesGLMResults, results_of
from .results.storage import files
from .search.run import Options, search

#: Advice for keywords that other packages have.
_HINTS = by_each_name(
    {
        "weights weight sample_weight": "There are two kinds of weight. freq_weights counts the "
        "observations that a row stands for, and changes n. var_weights is a row's precision, or "
        "the trials behind a binomial proportion, as weights= is in R's glm. Survey weights are "
        "neither.",
        "groups group random re_formula cluster": "For rows that come in groups, add a random term "
        "such as (1 | group) to the formula.",
        "robust cov_type cov_kwds vcov": "bayesglm has no robust or sandwich standard errors. For "
        "overdispersion use a family such as 'quasipoisson', and for clusters (1 | group).",
        "verbose disp trace": "The only output during a fit is a progress bar, set by progress=.",
        "link": "A link is part of the family, as in family='probit'.",
        "random_state": "Use seed=.",
        "na_action na_rm": "Use missing=.",
    }
)


class BayesGLM:
    """A generalised linear model, for Bayesian variable selection and model averaging.

    This constructor takes arrays or data frames and adds the intercept. Each column is a *term*: a
    unit that is either in or out of a model. For a formula, use `from_formula` or `select`.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family it may be two columns, successes and failures; for
        Cox's model it must be the time and the event indicator, after any start time.
    exog : array_like or DataFrame
        The predictors, without a constant. Unnamed columns become ``x1``, ``x2``, ...
    family : str or statsmodels family, default "gaussian"
        ``"gaussian"``, ``"gamma"``, ``"inverse-gaussian"``, ``"binomial"`` (or ``"logit"``),
        ``"probit"``, ``"cloglog"``, ``"quasibinomial"``, ``"poisson"``, ``"negative-binomial"``,
        ``"quasipoisson"``, ``"ordinal"``, ``"ordinal-probit"``, ``"multinomial"`` or ``"cox"``. For
        the Tweedie family, or a negative binomial with a fixed ``alpha``, pass statsmodels'
        ``Tweedie`` or ``NegativeBinomial``. With ``strata()`` in a formula, ``"binomial"`` becomes
        ``"conditional-logit"``.
    prior : str or object from `bayesglm.priors`, default "ch-g"
        The prior on the coefficients, such as ``"hyper-g"``, ``"zellner-siow"`` (or ``"JZS"``),
        ``"robust"``, ``"unit-information"``, ``"sqrt-n"``, ``"aic"``, ``"aicc"`` or ``"bic"``.
    model_prior : str or object from `bayesglm.model_priors`, optional
        The prior over models: ``"beta-binomial"`` (the default) or ``"uniform"``. ``prior="lori"``
        includes a prior over models, and does not accept another.
    intercept_prior : {"normal", "flat"}, optional
        By default normal for binomial and count models, which keeps Bayes factors bounded under
        separation, and otherwise flat. The terms in ``always`` get the same kind of prior.
    always : list of str, or str, optional
        Terms that are in every model, and are not shrunk, as ``["a", "b"]`` or ``"a + b"``. With
        the intercept they form the *base model*. The other terms, which are selected, are *free*.
    heredity : {"strong", "weak", "none"}, default "strong"
        Whether an interaction or power needs all of its lower-order terms, at least one, or none.
    max_terms : int, optional
        The maximum number of free terms in a model.
    exclusive : list of list of str, optional
        A model may have at most one term from each list, such as ``[["x", "log(x)"]]``.
    offset, exposure, freq_weights, var_weights : str, Series or array_like, optional
        As in statsmodels. ``offset``, and the log of ``exposure``, are added to the linear
        predictor. ``freq_weights`` counts the observations that a row stands for; ``var_weights``
        is a row's precision, or its binomial trials. If you name a column, predictions read that
        column of the new data.
    scale : float or "X2", optional
        The dispersion, such as the Gaussian error variance, if it is known. For a binomial, Poisson
        or Tweedie model, setting it gives a quasi-likelihood. ``"X2"`` estimates it by Pearson's
        statistic in the model with every term.
    missing : {"drop", "raise", "impute"}, default "drop"
        What to do with incomplete rows. Every model is fitted to the same rows. ``"impute"``
        samples missing predictors together with the models, assuming that they are missing at
        random. It still drops a row that lacks the response, a weight, an offset, a stratum or a
        group.
    auxiliary : list of str, optional
        Columns that help to impute the predictors, but are not terms. The dot leaves them out.
    subset : array_like, optional
        The rows to use, as in statsmodels: True or False for each, or labels of the index.
    information : {"auto", "model", "null"}, default "auto"
        Which Fisher information sets the covariance of a g-prior. ``"model"`` evaluates it at each
        model's maximum-likelihood fit, as in Li, "Bayesian Hierarchical Models for Model Choice";
        ``"null"`` at the intercept-only fit. ``"auto"`` uses ``"model"``, but switches to
        ``"null"`` with a warning under separation or a rare outcome. For the Gaussian family they
        are the same. With random effects or several classes it is always ``"null"``.
    intercept : bool, default True
        False omits the intercept, as ``0 +`` does in a formula. Cox's model never has one,
        and an ordinal model always has its thresholds.
    **unknown
        Any other keyword raises a ``TypeError`` that lists the valid ones.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: Any = "gaussian",
        *,
        prior: Any = "ch-g",
        model_prior: Any = None,
        intercept_prior: str | None = None,
        always: Any = None,
        heredity: str = "strong",
        max_terms: int | None = None,
        exclusive: Any = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        scale: float | str | None = None,
        missing: str = "drop",
        auxiliary: Any = None,
        subset: Any = None,
        information: str = "auto",
        intercept: bool = True,
        **unknown: Any,
    ) -> None:
        keywords = {name: value for name, value in locals().items() if name in _MODEL_KEYWORDS}
        _refuse_unknown(unknown, _MODEL_KEYWORDS)
        formula, frame, columns = as_formula(endog, exog)
        self._set_up(formula, frame, {**keywords, "family": family}, columns)

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, family: Any = "gaussian", **keywords: Any
    ) -> BayesGLM:
        """Create a model from a formula and a data frame.

        Parameters
        ----------
        formula : str
            As in patsy, with R's ``.``, ``^`` and backticks, and lme4's random terms such as
            ``(1 | group)``. It is run as Python code, so it must not come from an untrusted source.
        data : DataFrame or list of DataFrame
            Also accepts a polars frame, an Arrow table or a dict of columns. It is not modified.
            A list holds completed copies of one data set, from multiple imputation, to be pooled.
        family : str or statsmodels family, default "gaussian"
            As for `BayesGLM`.
        **keywords
            Any keyword argument of `BayesGLM`.

        Returns
        -------
        BayesGLM
        """
        _refuse_unknown(keywords, _MODEL_KEYWORDS)
        model = cls.__new__(cls)
        model._set_up(formula, data, {**_MODEL_KEYWORDS, **keywords, "family": family})
        return model

    def _set_up(
        self, formula: str, data: Any, keywords: dict[str, Any], array_columns: tuple[str, ...] = ()
    ) -> None:
        roles = "offset", "exposure", "freq_weights", "var_weights"
        vectors = {role: keywords.pop(role) for role in roles}
        missing, auxiliary, subset = map(keywords.pop, ("missing", "auxiliary", "subset"))
        intercept = check_boolean("intercept", keywords.pop("intercept"))
        choices = Choices.checked(**keywords)
        if vectors["exposure"] is not None:
            check_exposure(choices.family)
        scope = callers_variables()
        source, parsed, spare = gather(
            formula, data, vectors, missing, auxiliary, subset, scope, array_columns
        )
        parsed = replace(parsed, intercept=parsed.intercept and intercept)
        if parsed.strata:
            choices = replace(choices, family=STRATIFIED.get(choices.family, choices.family))
        design = build_design(source, choices.family, parsed)
        self._problem, self._spare = build_problem(design, choices), spare_groupings(design, spare)
        warn(self._problem.notices)

    def fit(
        self,
        method: str = "auto",
        *,
        mcse_tol: float = 0.01,
        maxiter: int | None = None,
        seed: Any = None,
        keep: int = 1000,
        n_jobs: int | None = -1,
        progress: bool | str = "auto",
        **unknown: Any,
    ) -> BayesGLMResults:
        """Compute the posterior over models.

        Parameters
        ----------
        method : {"auto", "enumerate", "mcmc"}, default "auto"
            Evaluate every model, or sample by MCMC. ``"auto"`` enumerates if that is estimated to
            take about ten seconds or less on two cores.
        mcse_tol : float, default 0.01
            Sampling stops once the Monte Carlo standard error of every inclusion probability is
            below this.
        maxiter : int, optional
            The maximum number of draws over all chains, with many MCMC steps between draws.
            Reaching it gives a ``ConvergenceWarning``. The default allows a few minutes, or less if
            the chains stay in separate modes.
        seed : int or numpy.random.Generator, optional
            The same seed gives the same result for any `n_jobs`. If none is given, one is drawn
            and shown in the summary.
        keep : int, default 1000
            How many of the most probable models to keep for ``top_models``.
        n_jobs : int, default -1
            The number of workers, as in joblib; -1 means all.
        progress : bool or "auto", default "auto"
            Show a progress bar on stderr. ``"auto"`` does so for long fits in a terminal or
            notebook.
        **unknown
            Any other keyword raises a ``TypeError`` that lists the valid ones.

        Returns
        -------
        BayesGLMResults
        """
        _refuse_unknown(unknown, _FIT_KEYWORDS)
        options = Options.checked(method, mcse_tol, maxiter, seed, keep, n_jobs, progress)
        with options.schedule() as schedule:
            posterior = search(self._problem, options, schedule)
        problem = self._problem
        if completions := posterior.completions:  # Its first completion was arbitrary.
            problem = problem.completed(completions.cells[completions.of_stored[0]])
        found = findings(problem, posterior, options, self._spare)
        warn(found.notices)
        return results_of(Analysis(problem, posterior, options, found), self)


def select(formula: str, data: Any, family: Any = "gaussian", **keywords: Any) -> BayesGLMResults:
    """Compute the posterior over the models that a formula allows, and average over them.

    This is ``BayesGLM.from_formula(formula, data, family, ...).fit(...)``.

    Parameters
    ----------
    formula : str
        As in patsy, with R's ``.``, ``^`` and backticks, and lme4's random terms such as
        ``(1 | group)``. It is run as Python code, so it must not come from an untrusted source.
    data : DataFrame or list of DataFrame
        Also accepts a polars frame, an Arrow table or a dict of columns. It is not modified.
        A list holds completed copies of one data set, from multiple imputation, to be pooled.
    family : str or statsmodels family, default "gaussian"
        As for `BayesGLM`.
    **keywords
        Any keyword argument of `BayesGLM` or of `BayesGLM.fit`.

    Returns
    -------
    BayesGLMResults

    Examples
    --------
    >>> import bayesglm
    >>> bayesglm.select("y ~ .", data=bayesglm.datasets.load("hald")).best_model
    ('x1', 'x2')
    """
    _refuse_unknown(keywords, {**_MODEL_KEYWORDS, **_FIT_KEYWORDS})
    fitting = {name: keywords.pop(name, default) for name, default in _FIT_KEYWORDS.items()}
    fitting["seed"] = Options.checked(**fitting).seed  # Before the design, which may take long.
    with announce_compiling() if fitting["progress"] else nullcontext():
        return BayesGLM.from_formula(formula, data, family, **keywords).fit(**fitting)


def load(
    path: str | os.PathLike[str], namespace: Mapping[str, Any] | None = None
) -> BayesGLMResults:
    """Load results from a file that ``save`` wrote.

    The file contains no pickles. Loading does evaluate the formula's expressions on the saved data,
    to check that they still give the fitted values, but they may call only functions on bayesglm's
    list of safe ones and those that you pass in `namespace`.

    Parameters
    ----------
    path : str or path
        The file to read.
    namespace : dict, optional
        The functions from outside bayesglm that the formula or a `GMixture` used, each under the
        name that it had there, as in ``{"bend": bend, "pd.cut": pandas.cut}``. Passing a whole
        module allows only those of its functions that are known to be harmless.

    Returns
    -------
    BayesGLMResults
    """
    analysis, model = files.load(path, namespace), BayesGLM.__new__(BayesGLM)
    model._problem, model._spare = analysis.problem, []
    return results_of(analysis, model)


def _defaults(function: Callable[..., Any]) -> dict[str, Any]:
    parameters = inspect.signature(function).parameters.values()
    optional = (p for p in parameters if p.default is not p.empty)
    return {p.name: p.default for p in optional if p.name != "family"}


def _refuse_unknown(given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    owners = dict.fromkeys(_MODEL_KEYWORDS, "It belongs to the model.")
    refuse_unknown(
        given, known, _HINTS | owners | dict.fromkeys(_FIT_KEYWORDS, "It belongs to fit().")
    )


_MODEL_KEYWORDS = _defaults(BayesGLM.__init__)
_FIT_KEYWORDS = _defaults(BayesGLM.fit)
pass_keywords_to(select, (BayesGLM, _MODEL_KEYWORDS), (BayesGLM.fit, _FIT_KEYWORDS))
pass_keywords_to(vars(BayesGLM)["from_formula"].__func__, (BayesGLM, _MODEL_KEYWORDS))
