"""The members of a result agree with each other, under every family, prior and method."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
import reference
import statsmodels.api as sm
from helpers import FAMILIES, SLAB, eight_rows, fit_usual, notes, simulated, usual
from numpy.testing import assert_allclose
from scipy import integrate, special
from statsmodels.iolib.summary import Summary

import bayesglm
from bayesglm import BayesGLM, priors, select

KINDS = [
    "ch-g",
    "unit-information",
    "eb-local",
    "eb-global",
    "bic",
    priors.GMixture(lambda g, n, k: -2 * np.log1p(g)),
]
GAUSSIAN_ONLY = ["maruyama-george", "pcep", priors.ZellnerSiow("full")]
METHODS = ["enumerate", "mcmc"]
# Any two of a family, a kind of prior and a method meet in some case.
CASES = [
    (family, prior, METHODS[(i + j) % 2])
    for i, family in enumerate(FAMILIES)
    for j, prior in enumerate(KINDS)
]
CASES += [("gaussian", prior, method) for prior in GAUSSIAN_ONLY for method in METHODS]
CASES += [("gaussian", SLAB, "mcmc"), ("gaussian", "lori", "auto")]
TERMS = ["a", "b", "a:b", "f"]
TABLES = [
    "inclusion_probs",
    "inclusion_mcse",
    "prior_inclusion_probs",
    "size_probs",
    "params",
    "bse",
    "param_medians",
    "fittedvalues",
    "resid_response",
    "resid_pearson",
    "resid",
]


def by_aic(data, family, terms, always=(), max_terms=99):
    """Give inclusion probabilities from statsmodels' AIC of every model."""
    models = reference.model_priors(terms, always=always, max_terms=max_terms)
    design, logs = patsy.dmatrix(" + ".join([*always, *terms]), data), []
    for model, prior in models.items():
        slices = map(design.design_info.slice, ["Intercept", *always, *model])
        y, X = data.y.to_numpy(), np.hstack([np.asarray(design)[:, own] for own in slices])
        fit = sm.OLS(y, X) if family == "gaussian" else sm.GLM(y, X, reference.FAMILIES[family])
        logs.append(np.log(prior) - fit.fit().aic / 2)
    return tuple(special.softmax(logs) @ [[term in model for term in terms] for model in models])


@cache
def usual_by_aic(family):
    return by_aic(usual(family), family, TERMS, ["c"])


@cache
def eight_rows_by_aic():
    return by_aic(eight_rows(), "gaussian", list("abcdefghij"), max_terms=5)


def assert_sensitivity(res, terms, want):
    found = res.sensitivity(["aic"]).aic[terms]
    assert_allclose(found, want, atol=1e-6 if res.enumerated else 4 * 0.01)


def assert_scores_are_the_predictive_distribution(res, data, family):
    prediction = res.get_prediction(data[:1])
    if family == "gaussian":
        y = np.linspace(*prediction.conf_int(obs=True, alpha=0.5).iloc[0], 41)
    else:
        y = np.arange(40 if family == "poisson" else 2)
    density = np.exp(res.log_score(data.iloc[[0] * len(y)].assign(y=y)).to_numpy())
    if family == "gaussian":
        assert integrate.simpson(density, x=y) == pytest.approx(0.5, abs=1e-3)
    else:
        assert density.sum() == pytest.approx(1, abs=1e-5)
        assert density @ y == pytest.approx(prediction.predicted_mean.item(), rel=1e-3)


def exercise(res, data, path, family="gaussian", prior=None):
    """Use every public member but the plots, and check how they relate."""
    for name in TABLES:
        assert (
            isinstance(getattr(res, name), pd.Series) and np.isfinite(getattr(res, name)).all()
        ), name
    assert res.scale > 0 and res.nobs == len(data)
    in_doubt = res.inclusion_probs.between(1e-6, 1 - 1e-6)
    after, before = res.inclusion_probs[in_doubt], res.prior_inclusion_probs[in_doubt]
    odds = np.exp(special.logit(after) - special.logit(before))
    assert in_doubt.any() and np.allclose(res.inclusion_bf[in_doubt], odds, rtol=1e-6, atol=0)
    assert res.converged and res.n_models > 0 and res.enumerated == (res.inclusion_mcse == 0).all()
    assert isinstance(res.hyperparameters, dict) and set(res.median_model) <= set(
        res.inclusion_probs.index
    )
    assert res.size_probs.sum() == pytest.approx(1)
    # test_averaging.py checks these two against brute force.
    covariance, joint = res.cov_params(), res.joint_inclusion()
    spread = res.bse.where(res.bse > 0, 1)
    assert np.linalg.eigvalsh(covariance / np.outer(spread, spread)).min() > -1e-8
    draws = res.sample(10_000, seed=0)
    present = (draws != 0)[joint.index.intersection(covariance.index)] * 1.0
    assert_allclose(
        joint.loc[present.columns, present.columns], present.T @ present / 1e4, atol=0.04
    )
    ends = res.conf_int()
    assert ends.equals(res.conf_int())  # No draw goes into an interval.
    assert (ends[0] <= res.param_medians).all() and (res.param_medians <= ends[1]).all()
    assert (abs(draws.mean() - res.params) <= 0.1 * res.bse + 0.02 * abs(res.params)).all()
    frame = res.get_prediction(data.head(3)).summary_frame()
    assert_allclose(frame["mean"], res.predict(data.head(3)))
    assert ((frame.mean_ci_lower < frame["mean"]) & (frame["mean"] < frame.mean_ci_upper)).all()
    assert_allclose(res.resid[:3], data.y[:3] - frame["mean"], atol=1e-9)
    if np.isnan(res.top_models().log_bf[0]):
        with pytest.raises(ValueError, match="no closed form"):
            res.log_bf([])
    else:
        assert res.log_bf(res.best_model) == pytest.approx(res.top_models().log_bf[0], abs=1e-6)
    for which in ("best", "predictive", res.top_models().terms[1]):
        sub = res.submodel(which)
        assert sub.top_models().post_prob.tolist() == [1] and "this one model" in notes(sub)
        assert list(sub.to_statsmodels().params.index) == list(sub.params.index[sub.bse > 0])
    plain, given = res.summary_frame(), res.summary_frame(conditional=True)
    assert_allclose(plain[["mean", "sd", "median"]].T, [res.params, res.bse, res.param_medians])
    gap = given["mean"] * given.inclusion_prob - res.params
    # A term that was in no draw has no estimate given its inclusion.
    undrawn = given["mean"].isna() & (not res.enumerated)
    assert (res.params[undrawn] == 0).all() and (res.bse[undrawn] == 0).all()
    assert (given.inclusion_prob[undrawn] < res.inclusion_mcse.max()).all()
    assert (abs(gap) <= 0.1 * res.bse + 1e-9)[~undrawn].all()
    assert_scores_are_the_predictive_distribution(res, data, family)
    summary = res.summary()
    assert isinstance(summary, Summary) and max(map(len, str(summary).splitlines())) <= 100
    assert (
        "<table" in res._repr_html_()
        and "tabular" in summary.as_latex()
        and "P(incl)" in summary.as_csv()
    )
    assert hasattr(res, "group_probs") == (prior == "lori")
    res.save(path)
    for copy in (
        bayesglm.load(path, {"log_density": KINDS[-1].log_density}),
        pickle.loads(pickle.dumps(res)),
    ):
        assert str(copy.summary()) == str(summary) and copy.top_models().equals(res.top_models())
        assert copy.get_prediction(data.head(3)).summary_frame().equals(frame)


@pytest.mark.parametrize(("family", "prior", "method"), CASES, ids=lambda x: str(x)[:16])
def test_every_member(family, prior, method, tmp_path):
    res = fit_usual(family, prior, method)
    exercise(res, usual(family), tmp_path / "fit", family, prior)
    assert_sensitivity(res, TERMS, usual_by_aic(family))
    # No two terms are correlated by 0.8, so each set is one probable term.
    sets = res.credible_sets(0.8, min_corr=0.8)
    assert ("a",) in list(sets.terms)
    assert set(sets.terms) == {(term,) for term in TERMS if res.inclusion_probs[term] >= 0.8}


@pytest.mark.parametrize("family", FAMILIES)
def test_models_sizes_and_residuals_against_brute_force(family):
    data, res = usual(family), fit_usual(family)
    want, twin = reference.Reference(data, TERMS, family, always=["c"]), reference.FAMILIES[family]
    assert set(res.best_model) == set(max(want.prob, key=want.prob.get))
    sizes = np.bincount(list(map(len, want.prob)), list(want.prob.values()))
    assert_allclose(res.size_probs, sizes, atol=1e-6)
    if family != "poisson":  # No outcome is rare here, so only counts allow for skew.
        mean, tolerance = [want.over_eta(twin.link.inverse, x) for x in want.X], 1e-5
    else:
        beta, weights = want.real_draws(20_000, np.random.default_rng(0))
        means = twin.link.inverse(beta @ want.X.T)
        mean = weights @ means
        # Four errors of the draws, and what test_skew.py allows the correction for skew.
        gaps = (means - mean) ** 2
        tolerance = 4 * np.sqrt(weights**2 @ gaps) + 0.06 * np.sqrt(weights @ gaps)
    for found in (res.resid, res.resid_response):
        assert (abs(found - (data.y - mean)) < tolerance).all()


@pytest.mark.filterwarnings("ignore:Size limit", "ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize(
    ("prior", "method"),
    [  # To a search, one mixture of g-priors is like another.
        *((prior, method) for prior in ("ch-g", "bic", "maruyama-george") for method in METHODS),
        ("hyper-g", "mcmc"),
        ("robust", "enumerate"),
    ],
)
def test_eight_rows_and_ten_predictors(prior, method, tmp_path):
    data = eight_rows()
    res = select("y ~ .", data, prior=prior, method=method, seed=0)
    if prior != "maruyama-george":
        assert "more than 5 columns" in notes(res) and res.size_probs[6:].sum() == 0
        assert method == "mcmc" or res.n_models == 638
    exercise(res, data, tmp_path / "fit")
    assert_sensitivity(res, list("abcdefghij"), eight_rows_by_aic())


def test_the_sensitivity_of_a_submodel_is_that_models(hald):
    table = select("y ~ .", hald).submodel(["x3"]).sensitivity(["bic", "hyper-g"])
    assert table.to_dict("list") == {"bic": [0, 0, 1, 0], "hyper-g": [0, 0, 1, 0]}


def test_results_know_their_model(tmp_path):
    model = BayesGLM.from_formula("y ~ a + b", simulated())
    res = model.fit()
    res.save(tmp_path / "fit")
    assert res.model is model and res.submodel("best").model is model
    for copy in (bayesglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert isinstance(copy.model, BayesGLM)
        assert_allclose(copy.model.fit().params, res.params)


def test_only_what_was_kept_can_be_listed():
    res = select("y ~ .", simulated(), keep=4)
    assert len(res.top_models(4)) == 4 and res.top_models(4).post_prob.sum() < 1
    with pytest.raises(ValueError, match="keep=5"):
        res.top_models(5)


def test_changing_what_is_returned_changes_nothing():
    res = select("y ~ .", simulated())
    for name in TABLES:
        before = getattr(res, name).copy()
        returned = getattr(res, name)
        returned.iloc[0] = 99.0
        assert getattr(res, name).equals(before)
