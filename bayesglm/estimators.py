"""Estimators for scikit-learn, which the extra ``sklearn`` installs."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "bayesglm.estimators needs scikit-learn 1.6 or later. Install it with: pip install "
        "--upgrade scikit-learn (or bayesglm[sklearn])."
    ) from error

from ._compile import Array
from ._messages import Notice, calling_modules, check_choice, listing, warn
from .design.data.frames import as_frame
from .design.data.spelling import key_of
from .design.formula.tokens import Factor, pieces
from .design.newdata.new_rows import UNSEEN
from .families import WITH_MORE_CLASSES, as_family, name_of
from .model import select

__all__ = ["BayesGLMClassifier", "BayesGLMRegressor"]

_VECTORS = ("offset", "exposure", "var_weights", "freq_weights")
_ELIMINATORS = ("sklearn.feature_selection._rfe", "sklearn.feature_selection._sequential")


class _Estimator(BaseEstimator):
    """The estimators' shared code. Keywords not declared here go to `select` unchanged."""

    formula: str | None
    family: Any
    missing: str
    unseen: str
    random_state: Any

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "results_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "impute"
        return tags

    def _forget(self) -> None:
        """Delete the fitted attributes, so that a fit which fails leaves nothing of the last."""
        for name in [name for name in vars(self) if name.endswith("_")]:
            delattr(self, name)

    @property
    def coef_(self) -> Array:
        check_is_fitted(self)
        design = self.results_._analysis.design
        coefficients = self._by_column()[int(design.intercept) :]
        if not _is_selecting():
            return coefficients.T
        # scikit-learn's selectors take coefficient j to be that of column j of X.
        columns = [design.columns_of(terms) for terms in self._terms_of_features()]
        widths = [len(column) for column in columns]
        if max(widths) > 1 or sum(widths) != len(np.unique(np.hstack(columns))):
            raise ValueError(
                "This model has a factor, an interaction or a spline, so it has no one coefficient "
                "for each column of X. Give the selector importance_getter='inclusion_probs_'."
            )
        return np.array([coefficients[column].sum(axis=0) for column in columns]).T

    def _by_column(self) -> Array:
        """Give the coefficients of the design's columns, with an axis for any several classes."""
        params, design = self.results_.params.to_numpy(), self.results_._analysis.design
        if params.ndim == 2:  # As in scikit-learn, the reference class has a row too.
            return np.pad(params, [(0, 0), (1, 0)])
        return np.pad(params, (len(design.names) - len(params), 0))

    def _feature_names(self) -> list[str]:
        numbered = [f"x{i}" for i in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", numbered))

    def _terms_of_features(self) -> list[list[int]]:
        """List, for each column of X, the terms that read it. A formula may change its case."""
        terms, names = self.results_._analysis.design.terms_by_column, self._feature_names()
        exact = set(names)
        alike = {key_of(name).casefold(): terms[name] for name in terms if name not in exact}
        return [terms.get(name, alike.get(key_of(name).casefold(), [])) for name in names]

    def _frame(self, X: Any, reset: bool) -> pd.DataFrame:
        """Keep a frame's factors, and name the columns of an array x0, x1, ..."""
        if isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas"):
            frame = as_frame(X, "X")
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            finite = "allow-nan" if self.missing == "impute" else True
            checks = {"ensure_min_samples": 1 + reset, "ensure_all_finite": finite}
            frame = pd.DataFrame(validate_data(self, X, reset=reset, **checks))
        return frame.set_axis(self._feature_names(), axis=1)

    def _fit(self, frame: pd.DataFrame, y: Array, family: Any) -> None:
        check_consistent_length(frame, y)
        check_choice("unseen", self.unseen, UNSEEN)
        check_choice("missing", self.missing, ("raise", "impute"))
        keywords, response = self.get_params(deep=False) | {"family": family}, "y"
        while response in map(str.casefold, frame.columns):
            response += "_"
        for role in _VECTORS:
            if not isinstance(keywords.get(role), str | None):
                raise TypeError(
                    f"{role} must name a column of X, as values could not follow their rows into "
                    "a fold. Add them to X."
                )
        del keywords["formula"], keywords["unseen"]
        seed = keywords.pop("random_state")
        if seed is None or isinstance(seed, np.random.RandomState):
            seed = int(check_random_state(seed).randint(2**31))
        data = pd.concat([frame, pd.DataFrame({response: y}, frame.index)], axis=1)
        formula = f"{response} ~ {self._right_side(frame.columns)}"
        self.results_ = select(formula, data, seed=seed, progress=False, **keywords)

        analysis = self.results_._analysis
        intercept = self._by_column()[: int(analysis.design.intercept)].sum(axis=0)
        self.intercept_ = intercept if intercept.ndim else float(intercept)
        probability_of_any = analysis.terms.probability_of_any
        self.inclusion_probs_ = np.array(list(map(probability_of_any, self._terms_of_features())))

    def _right_side(self, columns: pd.Index) -> str:
        if not isinstance(self.formula, str | None):
            raise TypeError(f"formula must be text such as 'a + b', or None; got {self.formula!r}.")
        right = "." if self.formula is None else self.formula.strip().removeprefix("~")
        values = [piece.value for piece in pieces(right, set(columns))]
        if not hasattr(self, "feature_names_in_") and _is_selecting(_ELIMINATORS):
            warn(self._about_renumbering(any(isinstance(value, Factor) for value in values)))
        if "~" in values:
            raise ValueError(
                f"formula must be only a right side, as in 'a + b'; got {self.formula!r}. The "
                "response is the y of fit()."
            )
        return right

    def _about_renumbering(self, formula_names_columns: bool) -> list[Notice]:
        """Warn of each keyword that names a column, under a selector that drops columns."""
        keywords = self.get_params(deep=False)
        naming = ["formula"] * formula_names_columns
        naming += [
            name for name in ("always", "exclusive", *_VECTORS) if keywords.get(name) is not None
        ]
        text = (
            "This selector refits on fewer and fewer columns, and numbers them anew each time, so "
            f"{listing(naming)} may come to mean other columns, and the results are then wrong. "
            "Use SelectFromModel, or remove those keywords."
        )
        return [Notice(text, SpecificationWarning)] * bool(naming)

    def _mean(self, X: Any) -> Array:
        check_is_fitted(self)
        frame = self._frame(X, reset=False)
        mean = self.results_.predict(frame, unseen=self.unseen).to_numpy(copy=True)
        is_missing = np.isnan(mean.reshape(len(mean), -1)).any(axis=1)
        if self.unseen != "nan" and is_missing.any():
            raise ValueError(
                f"X has a missing value (NaN) at index {listing(frame.index[is_missing], 3)}. "
                "Drop such rows, or for a predictor fit with missing='impute'."
            )
        return mean

    def get_support(self, indices: bool = False) -> Array:
        """Say which columns of X are more likely than not to be in the model.

        Parameters
        ----------
        indices : bool, default False
            Give their positions, and not a mask.

        Returns
        -------
        ndarray
        """
        check_is_fitted(self)
        mask = self.inclusion_probs_ > 0.5
        return np.flatnonzero(mask) if indices else mask


class BayesGLMRegressor(RegressorMixin, _Estimator):
    """Predict a number by Bayesian model averaging over subsets of the columns of X.

    Parameters
    ----------
    formula : str, optional
        A formula's right side, such as ``"(a + b)^2 + log(c)"``. By default each column is a term,
        and in a frame text and categories are factors. An array's columns are ``x0``, ``x1``, ...
    family : str or statsmodels family, default "gaussian"
        Any of `BayesGLM`'s but Cox's, and those for several classes.
    prior, model_prior, intercept_prior, always, heredity, max_terms, scale, information, intercept
        As for `BayesGLM`.
    offset, exposure, var_weights, freq_weights : str, optional
        Names of columns of X, so that each fold gets the values of its rows. There is no
        ``sample_weight``, as the two kinds of weight give different probabilities.
    missing : {"raise", "impute"}, default "raise"
        Whether NaN in a predictor is an error, or is imputed, both in `fit` and in `predict`.
    auxiliary : list of str, optional
        Columns of X that only help to impute.
    exclusive, method, mcse_tol, maxiter, keep
        As for `select`.
    unseen : {"commonest", "raise", "nan"}, default "commonest"
        For a level that `fit` did not see. The default warns and still predicts, as scorers refuse
        NaN and a rare level is often missing from a fold. Under ``"nan"`` a missing value gives NaN
        too; otherwise it is an error.
    random_state : int or numpy.random.RandomState, optional
        The seed. By default it is drawn from NumPy's global generator, as in scikit-learn.
    n_jobs : int, optional
        As in scikit-learn: by default one worker.

    Attributes
    ----------
    results_ : BayesGLMResults
        The full results, as `select` returns them.
    inclusion_probs_ : ndarray
        For each column of X, the probability that the model has a term made from it.
    coef_, intercept_
        The averaged coefficients of the design's columns, named in ``results_.params``.
        scikit-learn's selectors see one for each column of X, or get an error if there is none.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        formula: str | None = None,
        family: Any = "gaussian",
        *,
        prior: Any = "ch-g",
        model_prior: Any = None,
        intercept_prior: str | None = None,
        always: Any = None,
        heredity: str = "strong",
        max_terms: int | None = None,
        exclusive: Any = None,
        scale: float | str | None = None,
        information: str = "auto",
        intercept: bool = True,
        offset: str | None = None,
        exposure: str | None = None,
        var_weights: str | None = None,
        freq_weights: str | None = None,
        missing: str = "raise",
        auxiliary: Any = None,
        method: str = "auto",
        mcse_tol: float = 0.01,
        maxiter: int | None = None,
        keep: int = 1000,
        unseen: str = "commonest",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())

    def fit(self, X: Any, y: Any) -> BayesGLMRegressor:
        """Compute the posterior.

        Parameters
        ----------
        X : DataFrame or array_like
            The predictors. They may have missing values only under ``missing="impute"``.
        y : array_like
            The response, matched to the rows by position.

        Returns
        -------
        self
        """
        self._forget()
        if (family := as_family(self.family)).predictions.is_relative:
            raise ValueError(
                f"The {family.name} family has no mean to predict. Use bayesglm.select for it."
            )
        if family.has_classes:
            raise ValueError(f"The {family.name} family predicts classes. Use BayesGLMClassifier.")
        frame = self._frame(X, reset=True)
        self._fit(frame, _target(self, y, "numeric"), self.family)
        return self

    def predict(self, X: Any) -> Array:
        """Give the posterior mean of each row's response.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that were fitted.

        Returns
        -------
        ndarray
        """
        return self._mean(X)


class BayesGLMClassifier(ClassifierMixin, _Estimator):
    """Predict a class by Bayesian model averaging over subsets of the columns of X.

    Parameters
    ----------
    formula : str, optional
        As for `BayesGLMRegressor`.
    family : str or statsmodels family, default "binomial"
        With more than two classes the default becomes ``"multinomial"``. ``"probit"`` and
        ``"cloglog"`` are for two classes. ``"ordinal"`` and ``"ordinal-probit"`` need numbers or an
        ordered categorical as labels.
    prior, model_prior, intercept_prior, always, heredity, max_terms, information, intercept
        As for `BayesGLMRegressor`.
    offset, freq_weights, missing, auxiliary, exclusive, method, mcse_tol, maxiter, keep
        Likewise.
    unseen, random_state, n_jobs
        Likewise. Under ``unseen="nan"``, `predict` refuses a row that has no probability.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted. With two, the coefficients are for the second. A multinomial model has a
        row of `coef_` for each class, with zeros for the first.
    results_, inclusion_probs_, coef_, intercept_, n_features_in_, feature_names_in_
        As for `BayesGLMRegressor`.
    """

    def __init__(
        self,
        formula: str | None = None,
        family: Any = "binomial",
        *,
        prior: Any = "ch-g",
        model_prior: Any = None,
        intercept_prior: str | None = None,
        always: Any = None,
        heredity: str = "strong",
        max_terms: int | None = None,
        exclusive: Any = None,
        information: str = "auto",
        intercept: bool = True,
        offset: str | None = None,
        freq_weights: str | None = None,
        missing: str = "raise",
        auxiliary: Any = None,
        method: str = "auto",
        mcse_tol: float = 0.01,
        maxiter: int | None = None,
        keep: int = 1000,
        unseen: str = "commonest",
        random_state: Any = None,
        n_jobs: int | None = None,
    ) -> None:
        _store(self, locals())

    def fit(self, X: Any, y: Any) -> BayesGLMClassifier:
        """Compute the posterior.

        Parameters
        ----------
        X
            As for `BayesGLMRegressor.fit`.
        y : array_like
            Labels of two or more classes.

        Returns
        -------
        self
        """
        self._forget()
        if not (family := as_family(self.family)).classifies:
            raise ValueError(
                f"A classifier needs a family such as 'binomial' or 'multinomial'; got "
                f"{name_of(family)!r}. For that, use BayesGLMRegressor."
            )
        frame, labels = self._frame(X, reset=True), _target(self, y, None)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        if len(classes) > 2 and not family.has_classes:
            if family not in WITH_MORE_CLASSES:
                raise ValueError(
                    f"family={name_of(family)!r} is for two classes, but y has {listing(classes)}. "
                    "Use family='multinomial' or 'ordinal'."
                )
            family = WITH_MORE_CLASSES[family]
        if len(classes) < 2:
            raise ValueError(f"y has only one class, {listing(classes)}. It needs rows of two.")
        is_ordinal = family.parameters.implies_intercept
        ranks = _ranks_of(classes, y) if is_ordinal else np.arange(len(classes))
        if family.has_classes:  # So that the tables of `results_` name them.
            codes = pd.Categorical.from_codes(ranks[codes], classes[np.argsort(ranks)], True)
        self._fit(frame, codes, family)
        self.classes_, self._ranks = classes, ranks
        return self

    def predict_proba(self, X: Any) -> Array:
        """Give each row's posterior probability of each of `classes_`.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that were fitted.

        Returns
        -------
        ndarray
            With a column for each class.
        """
        probability = self._mean(X)
        if probability.ndim == 1:
            return np.column_stack([1 - probability, probability])
        return probability[:, self._ranks]

    def predict(self, X: Any) -> Array:
        """Give each row's more probable class.

        Parameters
        ----------
        X : DataFrame or array_like
            With the columns that were fitted.

        Returns
        -------
        ndarray
        """
        probability = self.predict_proba(X)
        if np.isnan(probability).any():
            raise ValueError(
                "Some rows have a new level or a missing value, and NaN is not a class. Use "
                "predict_proba, or unseen='commonest'."
            )
        return self.classes_[probability.argmax(axis=1)]


def _ranks_of(classes: Array, y: Any) -> Array:
    """Give each of the sorted labels its place in the order that the user means."""
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        return dtype.categories.get_indexer(classes).argsort().argsort()
    if len(classes) > 2 and not all(isinstance(label, numbers.Real) for label in classes):
        raise ValueError(
            f"An ordinal family needs an order for the classes {listing(classes)}. Code them as "
            "numbers, or pass y as pandas.Categorical(y, categories=[...], ordered=True)."
        )
    return np.arange(len(classes))


def _is_selecting(modules: tuple[str, ...] = ("sklearn.feature_selection.",)) -> bool:
    return any(module.startswith(modules) for module in calling_modules())


def _store(estimator: _Estimator, arguments: dict[str, Any]) -> None:
    for name in arguments.keys() - {"self"}:
        setattr(estimator, name, arguments[name])


def _target(estimator: _Estimator, y: Any, dtype: str | None) -> Array:
    if y is None:
        name = type(estimator).__name__
        raise ValueError(f"{name} requires y to be passed, but the target y is None.")
    return column_or_1d(check_array(y, ensure_2d=False, dtype=dtype, input_name="y"), warn=True)
