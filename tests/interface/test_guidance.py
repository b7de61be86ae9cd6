"""What a user meets who has not read the manual."""

import inspect

import numpy as np
import pytest
from helpers import assert_same, notes, simulated
from numpy.testing import assert_allclose

from bayesglm import BayesGLM, select
from bayesglm.model_priors import Bernoulli

DATA = simulated("binomial", 120, effect=1)


@pytest.fixture(scope="module")
def res():
    return select("y ~ a + b + c", DATA, "binomial")


def test_help_shows_every_keyword_and_the_families():
    keywords = inspect.signature(select).parameters
    for source in (BayesGLM, BayesGLM.fit):
        for name, parameter in inspect.signature(source).parameters.items():
            if parameter.default is not parameter.empty:
                assert keywords[name].default == parameter.default and name in select.__doc__
    assert '"negative-binomial"' in select.__doc__ and "**" not in select.__doc__
    assert "always" in inspect.signature(BayesGLM.from_formula).parameters


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("pvalues", "inclusion_probs"),
        ("aic", "top_models"),
        ("llf", "to_statsmodels"),
        ("rsquared", "fit_statistics"),
    ],
)
def test_attributes_of_statsmodels(res, name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(res, name)
    assert name not in dir(res)


def test_keywords_of_r(res):
    with pytest.raises(TypeError, match=r"'newdata' for predict\(\). Pass the new rows"):
        res.predict(newdata=DATA)
    with pytest.raises(TypeError, match="which='linear'"):
        res.predict(DATA, type="link")
    with pytest.raises(TypeError, match=r"^BayesGLMResults.log_score\(\) missing"):
        res.log_score()


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"family": "tobit"}, "no censored"),
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"robust": True}, "no robust or sandwich"),
        ({"verbose": True}, "progress="),
        ({"prior": "horseshoe"}, "no continuous shrinkage"),
        ({"family": "weird"}, "not known. The choices"),
    ],
)
def test_suggestions(options, advice):
    with pytest.raises((TypeError, ValueError), match=advice) as caught:
        select("y ~ a", DATA, **options)
    assert ("Did you mean" in str(caught.value)) == ("Did you mean" in advice)


def test_other_spellings():
    formula = "y ~ a*b + I(c + d) + f"
    one = select(
        formula, DATA, "logit", prior="JZS", always="a*b + I(c + d)", method="MCMC", seed=0
    )
    options = {"prior": "zellner-siow", "always": ["a", "b", "a:b", "I(c + d)"], "method": "mcmc"}
    assert_same(one, select(formula, DATA, "binomial", seed=0, **options))


def test_subset():
    data = DATA.set_axis(range(500, 620)).assign(w=np.arange(120) % 3 + 1)
    kept, formula = data[data.f != "u"], "y ~ scale(a) + f"
    want = select(formula, kept, var_weights="w")
    for subset in (data.f != "u", (data.f != "u")[::-1], list(data.f != "u"), kept.index):
        for weights in ("w", data.w, data.w.to_numpy()):
            assert_same(found := select(formula, data, subset=subset, var_weights=weights), want)
            assert found.fittedvalues.index.equals(kept.index)
    for subset, message in [
        ("a > 0", "True or False"),
        ([7], "lacks"),
        (data.y, "subset == 1"),
        (data.a > 99, "no rows"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            select(formula, data, subset=subset)


def test_a_best_model_that_leads_through_its_prior():
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(100), rng.normal(size=(100, 8))]))[0][:, 1:]
    y = X @ [5, 5, 5, 5, 5, 5, 1.5, 10]  # The t statistics are the first seven of these.
    res = BayesGLM(y, X[:, :7]).fit()
    gap = res.log_bf(res.best_model[:-1]) - res.log_bf(res.best_model)
    assert len(res.best_model) == 7 and gap > 0
    assert f"the model without 'x7' has a Bayes factor {np.exp(gap):.3g} times" in notes(res)
    assert "median model" in repr(res)
    assert "leads only" not in notes(BayesGLM(y, X[:, :7], model_prior="uniform").fit())


def test_sensitivity_to_both_priors(res):
    table = res.sensitivity()
    assert table.shape == (3, 8)
    for prior, model_prior in table.columns[[0, 3, 7]]:
        want = select("y ~ a + b + c", DATA, "binomial", prior=prior, model_prior=model_prior)
        assert_allclose(table[prior, model_prior], want.inclusion_probs)
    want = select("y ~ a + b + c", DATA, "binomial", model_prior=Bernoulli(0.1)).inclusion_probs
    assert_allclose(res.sensitivity(model_priors={"few": Bernoulli(0.1)}).few, want)
