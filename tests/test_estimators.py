import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel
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
    with pytest.raises(ValueError, match=r"missing value.*Impute"):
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
