"""What a user gives and sees with classes."""

import functools

import numpy as np
import pandas as pd
import pytest
from class_reference import classes
from helpers import notes
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bayesglm import BayesGLM, load, select
from bayesglm.estimators import BayesGLMClassifier, BayesGLMRegressor

LEVELS = ["never", "rarely", "often", "always"]
DATA = classes().assign(
    text=lambda frame: np.array(LEVELS)[frame.y - 1],
    answer=lambda frame: pd.Categorical(frame.text, LEVELS, ordered=True),
    one=1.0,
)
both = pytest.mark.parametrize("family", ["ordinal", "multinomial"])


@functools.cache
def usual(family):
    return select("answer ~ a * b + f", DATA, family, model_prior="uniform")


@both
def test_the_tables_agree_with_each_other(family):
    res = usual(family)
    params, bse = (x.unstack() if x.ndim == 2 else x for x in (res.params, res.bse))
    frame, draws = res.summary_frame(), res.sample(4000, seed=0)
    for table in (frame, res.conf_int(), res.cov_params(), draws.T):
        assert table.index.equals(params.index)
    assert_allclose(frame[["mean", "sd"]].T, [params, bse])
    assert_allclose(np.diag(res.cov_params()), bse**2)
    assert (abs(draws.mean() - params) < 0.1 * bse).all()
    assert len(res.cov_params(column=["a"])) == np.size(res.params.loc["a"])
    assert hasattr(res, "thresholds") == (family == "ordinal") != ("Intercept" in res.params.index)


@both
def test_predictions(family):
    res, new = usual(family), DATA[:6].assign(a=lambda frame: frame.a.mask(frame.index == 2))
    found, frame = res.predict(new), res.get_prediction(new).summary_frame()
    assert list(found) == LEVELS and found.loc[2].isna().all()
    assert_allclose(found.drop(2), res.fittedvalues[:6].drop(2))
    assert_allclose(frame["mean"], np.ravel(found))
    assert frame.index[5] == (1, "rarely")
    assert (frame.dropna().eval("mean_ci_lower < mean < mean_ci_upper")).all()
    assert_allclose(res.resid + res.fittedvalues, pd.get_dummies(DATA.answer), atol=1e-12)
    assert_allclose(
        np.exp(res.log_score(DATA)), np.choose(DATA.y - 1, res.fittedvalues.T.to_numpy())
    )
    columns = {"Intercept": 1, "a:b": DATA.a * DATA.b} | {f"f[T.{v}]": DATA.f == v for v in "vw"}
    design = DATA.assign(**columns)[res.params.index].astype(float)
    assert_allclose(res.predict(which="linear"), design @ res.params)
    assert_allclose(res.predict(design, transform=False), res.fittedvalues)
    linear = res.get_prediction(DATA[:1], which="linear").se_mean
    row, covariance = design.iloc[0], res.cov_params()
    covariance = covariance if family == "ordinal" else covariance.loc["rarely", "rarely"]
    assert np.ravel(linear)[0] == pytest.approx(np.sqrt(row @ covariance @ row), rel=0.15)


@both
def test_marginal_effects_are_differences_of_predictions(family):
    res = usual(family)
    effects = res.get_margeff().summary_frame()["mean"].unstack(0)[LEVELS]

    def change(name, low, high):
        return (
            res.predict(DATA.assign(**{name: high})) - res.predict(DATA.assign(**{name: low}))
        ).mean()

    assert_allclose(effects.loc["a"], change("a", DATA.a - 5e-4, DATA.a + 5e-4) / 1e-3, atol=1e-6)
    assert_allclose(effects.loc["f[T.w]"], change("f", "u", "w"), atol=1e-9)


@both
def test_the_summary_plots_submodels_and_files(family, tmp_path):
    res = usual(family)
    text = " ".join(str(res.summary(eform=True)).split())
    assert "odds ratio" in text and "Classes: 4" in text and "Information" not in text
    assert ("never|rarely" if family == "ordinal" else "a (rarely)") in text
    assert "a" in res.submodel("predictive").best_model
    assert res.sensitivity(["bric", "hyper-g"]).loc["a"].min() > 0.5
    for plot in (res.plot_forest, res.plot_models, res.plot_coefficients, res.plot_diagnostics):
        pyplot.close(plot())
    res.save(tmp_path / "saved")
    again = load(tmp_path / "saved")
    assert str(again.summary()) == str(res.summary())
    assert again.log_score(DATA[:3]).equals(res.log_score(DATA[:3]))


@pytest.mark.parametrize("left", ["y", "I(1.0 * y)", "factor(y)", f"C(text, levels={LEVELS})"])
def test_ways_to_give_an_order(left):
    res = select(f"{left} ~ 0 + a * b + f", DATA, "Ordinal", model_prior="uniform")
    assert_allclose(res.params, usual("ordinal").params)


def test_a_new_class_has_no_log_score():
    res, new = BayesGLM(DATA.y, DATA[["a"]], "ordinal").fit(), DATA[:2].assign(y=[2, 9])
    with pytest.raises(ValueError, match="index 1 have a class that is not among"):
        res.log_score(new)
    assert res.log_score(new, unseen="nan").isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("text ~ a", "ordinal", {}, r"no order for them.*C\(text, levels=\[...\]\)"),
        ("C(text) ~ a", "ordinal", {}, "no order for them"),
        ("b ~ a", "ordinal", {}, "numbers that are not whole"),
        ("one ~ a", "multinomial", {}, "constant"),
        ("y + one ~ a", "multinomial", {}, "one column"),
        ("y ~ a", "ordinal", {"var_weights": "one"}, "use freq_weights"),
        ("y ~ a", "ordinal", {"information": "model"}, "cannot apply for family='ordinal'"),
        ("y ~ a", "multinomial", {"prior": "eb-local"}, "not defined for"),
        ("y ~ a", "ordinal", {"intercept_prior": "normal"}, "always 'flat'"),
        ("y ~ 0 + a", "multinomial", {}, "needs its intercepts"),
        ("y ~ a + offset(b)", "multinomial", {}, "takes no offset"),
        ("y ~ a + (1 | f)", "multinomial", {}, "cannot have random effects"),
        ("y ~ a + strata(f)", "ordinal", {}, "matched sets"),
        ("y ~ gappy", "multinomial", {"missing": "impute"}, "cannot be used"),
        ("text ~ a", "binomial", {}, "'multinomial' or 'ordinal'"),
    ],
)
def test_refusals(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        select(formula, DATA.assign(gappy=DATA.a.mask(DATA.b > 1)), family, **options)


def test_ratings_that_are_fitted_as_numbers_get_a_note():
    assert "family='ordinal'" in notes(select("y ~ a", DATA))
    assert "ordinal" not in notes(select("b ~ a", DATA))


def test_undeclared_groups_are_noticed():
    rng, group = np.random.default_rng(0), np.arange(300) // 15
    data = pd.DataFrame({"g": group, "z": rng.normal(size=20)[group]})
    data["y"] = np.digitize(2 * rng.normal(size=20)[group] + rng.logistic(size=300), [-1, 1])
    with pytest.warns(SpecificationWarning, match=r"Add \(1 \| g\)"):
        select("y ~ z", data, "ordinal")


@pytest.mark.parametrize(("family", "labels"), [("binomial", "text"), ("ordinal", "answer")])
def test_the_classifier(family, labels):
    X = DATA[["a", "b", "f"]]
    fitted = BayesGLMClassifier("a * b + f", family, model_prior="uniform").fit(X, DATA[labels])
    want = usual("ordinal" if family == "ordinal" else "multinomial").predict()[sorted(LEVELS)]
    assert list(fitted.classes_) == sorted(LEVELS)
    assert_allclose(fitted.predict_proba(X), want, atol=0.02)
    assert (fitted.predict(X) == want.idxmax(axis=1)).mean() > 0.9
    assert_allclose(fitted.results_.predict(X)[fitted.classes_], fitted.predict_proba(X))
    assert fitted.coef_.shape == ((5,) if family == "ordinal" else (4, 5))


def test_the_estimators_refuse_what_they_would_misread():
    for estimator, labels, message in [
        (BayesGLMClassifier(family="ordinal"), "text", "needs an order"),
        (BayesGLMClassifier(family="probit"), "y", "is for two classes"),
        (BayesGLMRegressor(family="ordinal"), "y", "Use BayesGLMClassifier"),
    ]:
        with pytest.raises(ValueError, match=message):
            estimator.fit(DATA[["a"]], DATA[labels])
