"""Predictions where events are few, against the real posterior; and those far from the data."""

import numpy as np
import pandas as pd
import pytest
from helpers import simulated
from null_reference import NullModel
from numpy.testing import assert_allclose
from reference import FAMILIES, Reference
from scipy import special, stats
from statsmodels.tools.sm_exceptions import ConvergenceWarning, EstimationWarning

from bayesglm import BayesGLM, priors, select
from bayesglm.fitting.skew import variational
from bayesglm.numerics.skewed import Skewed, skewed_quantile

pytestmark = pytest.mark.filterwarnings(
    "ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning",
    "ignore:The counts are overdispersed",
)
TAILS = [0.025, 0.975]


def sites(empty=0):
    y = np.concatenate([np.tile([1, 0], 28), [20, 20, 30, 30], np.zeros(2 * empty)])
    return pd.DataFrame({"y": y, "site": pd.Categorical(np.arange(len(y)) // 2)})


@pytest.mark.parametrize("empty", [0, 10])
@pytest.mark.parametrize(
    ("prior", "information"),
    [("bic", "model"), ("eb-local", "model")]
    + [(p, i) for p in ("ch-g", "hyper-g", priors.FixedG(1)) for i in ("model", "null")],
    ids=str,
)
def test_fitted_counts_add_up_under_a_flat_intercept(prior, information, empty):
    options = {"prior": prior, "information": information, "intercept_prior": "flat"}
    res = select("y ~ site", sites(empty), "poisson", **options)
    assert res.fittedvalues.sum() == pytest.approx(128, rel=0.005)


def test_a_rate_without_shrinkage_is_gamma():
    data = sites()
    frame = select("y ~ site", data, "poisson", prior="bic").get_prediction().summary_frame()
    for row, events in ((0, 1), (59, 60)):
        rate = stats.gamma(events, scale=0.5)
        assert_allclose(frame.iloc[row, :2], [rate.mean(), rate.std()], rtol=0.03)
        assert_allclose(rate.cdf(frame.iloc[row, 2:4]), TAILS, atol=0.003)
        assert_allclose(frame.iloc[row, 4:], stats.nbinom(events, 2 / 3).ppf(TAILS), atol=1)


def test_a_risk_without_shrinkage_is_beta():
    data = pd.DataFrame({"s": [40, 1, 3, 98], "f": [60, 99, 97, 2], "g": list("abcd")})
    frame = select("s + f ~ g", data, "binomial", prior="bic").get_prediction().summary_frame()
    risk = stats.beta(data.s, data.f)
    assert_allclose(frame["mean"], risk.mean(), atol=2e-4)
    assert_allclose(frame.mean_se, risk.std(), rtol=0.04)
    assert_allclose(risk.cdf(frame.iloc[:, 2:].T).T, [TAILS] * 4, atol=0.004)


@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_a_rare_outcome_under_the_prior_of_li(family):
    data = simulated(n=400, seed=1).assign(y=lambda d: 1 * (d.y > d.y.quantile(0.96)))
    beta, weights = Reference(data, ["a", "b"], family).real_draws(
        100_000, np.random.default_rng(0)
    )
    risks = FAMILIES[family].link.inverse(beta @ np.array([np.ones(5), data.a[:5], data.b[:5]]))
    assert_allclose(select("y ~ a + b", data, family).predict(data[:5]), weights @ risks, rtol=0.02)


def few_events(family, kind):
    rng = np.random.default_rng(0)
    if kind == "levels":
        y = np.concatenate([np.arange(20) < events for events in (10, 1, 3, 0)])
        return 1.0 * y, np.repeat(np.eye(4)[:, 1:], 20, axis=0), [0, 20, 40, 60]
    X = rng.normal(size=(100, 2))
    X = X[np.argsort(X[:, 0])]
    if kind == "separated":
        return 1.0 * (np.arange(100) >= 50), X, [44, 49, 50, 55]
    return 1.0 * np.isin(np.arange(100), [40, 75, 90, 97]), X, [20, 50, 90, 99]


@pytest.mark.parametrize(
    ("family", "kind"),
    [(f, k) for f in ("binomial", "probit", "poisson") for k in ("levels", "slopes")]
    + [("binomial", "separated")],
)
def test_against_draws_from_the_real_posterior(family, kind):
    y, X, rows = few_events(family, kind)
    res = BayesGLM(y, X, family, prior=priors.FixedG(300), information="null").fit()
    frame = res.submodel(res.inclusion_probs.index).get_prediction(X[rows]).summary_frame()
    beta = NullModel(family, y, X).draws(300, np.random.default_rng(0), chains=300, steps=1000)
    draws = FAMILIES[family].link.inverse(beta[:, :1] + beta[:, 1:] @ X[rows].T)
    # The manual says that a level with no events is rougher: its sd may be a half too small,
    # and its upper end may leave out 5%.
    sd, empty = draws.std(axis=0), (np.arange(4) == 3) & (kind == "levels")
    assert (abs(frame["mean"] - draws.mean(axis=0)) < np.where(empty, 0.1, 0.06) * sd).all()
    assert (abs(frame.mean_se - sd) < np.where(empty, 0.5, 0.25) * sd).all()
    lower, upper = ((draws < frame.iloc[:, j].to_numpy()).mean(axis=0) for j in (2, 3))
    assert_allclose(lower[~empty], 0.025, atol=0.02)
    assert_allclose(upper[~empty], 0.975, atol=0.02)
    assert (upper[empty] > 0.95).all()
    assert (lower[empty] < 0.025).all()  # Its lower end is all but 0, and errs towards it.


@pytest.mark.parametrize("information", ["model", "null"])
@pytest.mark.parametrize("family", ["binomial", "probit"])
def test_a_level_of_all_successes_is_predicted_high(family, information):
    data = pd.DataFrame({"s": [15, 20], "f": [0, 30], "x": [1, 0]})
    res = select("s + f ~ x", data, family, information=information)
    row = res.get_prediction().summary_frame().iloc[0]
    assert 0.5 < row.mean_ci_lower < row["mean"] < row.mean_ci_upper and row["mean"] > 0.9


@pytest.mark.parametrize("shape", [0.5, 1, 4, 1e4])
@pytest.mark.parametrize("sign", [1, -1])
def test_quantiles_of_a_mixture_of_log_gammas(shape, sign):
    modes, weights, size = np.array([[0, 1.5 / shape**0.5]]), np.array([0.7, 0.3]), shape**-0.5
    parts = Skewed(sign * modes, np.full((1, 2), size), np.full((1, 2), sign * size))
    for p in (0.025, 0.5, 0.975):
        x = sign * skewed_quantile(parts, weights, p, upper=sign < 0)
        below = special.gammainc(shape, shape * np.exp(x - modes[0])) @ weights
        assert below == pytest.approx(p, abs=0.006 / shape**0.5)


def test_a_correction_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(variational, "_MAX_STEPS", 1)
    res = select("y ~ site", sites(), "poisson", prior=priors.FixedG(0.1), information="model")
    with pytest.warns(ConvergenceWarning, match="correction for skew"):
        res.predict()


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_prediction_far_outside_the_data_warns(family):
    data = simulated(family, 400, effect=1)
    res, new = (
        select("y ~ a + b", data, family),
        pd.DataFrame({"a": [1, 4], "b": 0}, ["near", "far"]),
    )
    assert res.predict(new).max() < 2 * data.y.max()
    new.loc["far", "a"] = 15 if family == "poisson" else 500
    for method in (res.predict, res.get_prediction):
        with pytest.warns(EstimationWarning, match="1 prediction.*far outside.*'far'") as caught:
            method(new)
        assert len(caught) == 1


def test_a_large_exposure_is_not_far_outside():
    data = simulated("poisson").assign(t=1.0)
    res = select("y ~ a + b", data, "poisson", exposure="t")
    assert_allclose(res.predict(data.assign(t=1e6)), 1e6 * res.fittedvalues)
