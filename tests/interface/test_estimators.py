import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.tools.sm_exceptions import EstimationWarning

from bayesglm import select
from bayesglm.estimators import BayesGLMClassifier, BayesGLMRegressor


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@parametrize_with_checks([BayesGLMRegressor(), BayesGLMClassifier()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def bend(x):
    return np.tanh(x)


@pytest.mark.parametrize("formula", [None, "a*b + f", "~ bend(a) + I(~(b > 0)) + D"])
def test_it_is_select(formula):
    data = simulated("poisson").assign(t=np.linspace(1, 2, 80), w=np.resize([1, 2], 80))
    X, options = data.drop(columns="y"), {"exposure": "t", "freq_weights": "w", "prior": "bic"}
    model = BayesGLMRegressor(formula, "poisson", **options).fit(X, data.y.to_numpy())
    res = select("y ~ " + (formula or ".").lstrip("~"), data, "poisson", **options)
    assert_allclose([model.intercept_, *model.coef_], res.params)
    assert_allclose(model.predict(X), res.predict(data))
    models = res.top_models(32)
    terms = models.terms.map(lambda own: " ".join(own).replace("bend", "").lower())
    want = [models.post_prob[terms.str.contains(name)].sum() for name in X]
    assert_allclose(model.inclusion_probs_, want, atol=1e-8)
    assert list(model.get_support(indices=True)) == [i for i, p in enumerate(want) if p > 0.5]


def test_classes_and_a_column_named_y(pima):
    X = pima.drop(columns="type").rename(columns={"glu": "y"}).set_axis(pima.index // 2)
    model = BayesGLMClassifier(family="probit").fit(X, pima.type)
    want = select("type ~ .", pima, "probit").fittedvalues
    assert list(model.classes_) == ["No", "Yes"]
    assert_allclose(model.predict_proba(X), np.column_stack([1 - want, want]))
    assert list(model.predict(X)) == list(np.where(want > 0.5, "Yes", "No"))


def test_in_a_pipeline_a_search_and_a_selector():
    data = simulated(n=200, effect=1)
    X, gappy = data[list("abcd")], data[list("abcd")].assign(d=data.d.mask(data.index < 5))
    pipeline = make_pipeline(SimpleImputer(), StandardScaler(), BayesGLMRegressor())
    grid = {"bayesglmregressor__formula": ["x2 + x3", "x0 * x1"]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(gappy, data.y)
    assert search.best_params_ == {"bayesglmregressor__formula": "x0 * x1"}
    selector = SelectFromModel(
        BayesGLMRegressor(), threshold=0.5, importance_getter="inclusion_probs_"
    )
    assert list(selector.fit(X, data.y).get_feature_names_out()) == ["a", "b"]
    with pytest.raises(ValueError, match="missing"):
        BayesGLMRegressor().fit(gappy, data.y)
    with pytest.raises(ValueError, match=r"missing value.*impute"):
        BayesGLMRegressor().fit(X, data.y).predict(gappy)


def test_a_rare_level_does_not_break_a_fold():
    data = simulated(effect=1)
    data.loc[0, "f"], folds = "rare", KFold(4)
    X = data.drop(columns="y")
    with pytest.warns(EstimationWarning, match="commonest"):
        assert (
            cross_val_score(BayesGLMRegressor(), X, data.y, cv=folds, error_score="raise") > 0
        ).all()
    found = cross_val_predict(BayesGLMRegressor(unseen="nan"), X, data.y, cv=folds)
    assert_allclose(found[:20], select("y ~ .", data[20:]).predict(data[:20], unseen="nan"))


def test_the_seed():
    data = simulated()
    one, other = (
        BayesGLMRegressor(method="mcmc", random_state=np.random.RandomState(0)).fit(
            data[["a", "c"]], data.y
        )
        for _ in range(2)
    )
    assert not one.results_.enumerated and list(one.coef_) == list(other.coef_)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (BayesGLMRegressor("y ~ a"), "only a right side"),
        (BayesGLMRegressor(["a"]), "must be text"),
        (BayesGLMRegressor(family="cox"), "no mean"),
        (BayesGLMRegressor(unseen="ignore"), "not known"),
        (BayesGLMRegressor(offset=np.zeros(80)), "name a column"),
        (BayesGLMClassifier(family="poisson"), "BayesGLMRegressor"),
    ],
)
def test_refusals(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(pd.DataFrame({"a": np.arange(80.0)}), simulated("binomial").y)


def test_scikit_learn_is_needed_only_here():
    code = "import sys; sys.modules['sklearn'] = None; from bayesglm import *; import bayesglm"
    done = subprocess.run(
        [sys.executable, "-c", code + "; bayesglm.estimators"], capture_output=True, text=True
    )
    assert done.stderr.strip().endswith("(or bayesglm[sklearn]).")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.SpecificationWarning")
@pytest.mark.parametrize("formula", [None, "d + c + b + a", "log(exp(b)) + a"])
def test_selectors_read_each_columns_own_coefficient(formula):
    data = simulated(n=200, effect=1).assign(constant=1.0)
    X, model = data[["constant", *"cadb"]], BayesGLMRegressor(formula)
    selector = SelectFromModel(model, threshold=0.3).fit(X, data.y)
    assert list(selector.get_feature_names_out()) == ["a", "b"]
    assert_allclose(selector.estimator_.coef_, selector.estimator_.results_.params[1:])
    eliminator = RFE(model, n_features_to_select=2)
    if formula is None:
        assert list(eliminator.fit(X, data.y).get_feature_names_out()) == ["a", "b"]


@pytest.mark.parametrize("formula", ["a + f + c", "a * b"])
def test_selectors_are_refused_where_a_column_has_no_one_coefficient(formula):
    data = simulated()
    selector = SelectFromModel(BayesGLMRegressor(formula)).fit(data[list("abcf")], data.y)
    with pytest.raises(ValueError, match="importance_getter='inclusion_probs_'"):
        selector.get_support()


def test_no_random_state_follows_numpys_global_seed():
    data, state, seeds = simulated(), np.random.get_state(), []  # noqa: NPY002
    for seed in (0, 0, 1):
        np.random.seed(seed)  # noqa: NPY002
        seeds.append(BayesGLMRegressor(method="mcmc").fit(data[["a", "c"]], data.y).coef_[1])
    np.random.set_state(state)  # noqa: NPY002
    assert seeds[0] == seeds[1] != seeds[2]


@pytest.mark.parametrize("kind", [BayesGLMRegressor, BayesGLMClassifier])
def test_a_failed_fit_leaves_it_unfitted(kind):
    data = simulated("binomial")
    for model in (kind(), kind().fit(data[["a"]], data.y)):
        with pytest.raises(ValueError, match="not known"):
            model.set_params(prior="nothing").fit(data[["a", "b"]], data.y)
        with pytest.raises(NotFittedError):
            model.predict(data[["a", "b"]])
