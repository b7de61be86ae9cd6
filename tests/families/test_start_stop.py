"""Start and stop times, and the intervals of survival curves."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, assert_same, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from bayesglm import BayesGLM, load, select

HEART = pd.read_csv(DATA / "heart.csv")
TERMS = ["age", "surgery", "transplant"]


def partial_likelihood(data, eta):
    """With Efron's rule, and the weights of R's coxph."""
    total, risk = 0, (data.v * np.exp(eta)).to_numpy()
    start, stop, stratum, weight, y = data[["start", "stop", "s", "v", "y"]].to_numpy().T
    for s, t in {*zip(stratum[y > 0], stop[y > 0], strict=True)}:
        at_risk = (stratum == s) & (start < t) & (t <= stop)
        tied = at_risk & (stop == t) & (y > 0)
        left = risk[at_risk].sum() - np.arange(tied.sum()) / tied.sum() * risk[tied].sum()
        total += weight[tied] @ eta[tied] - weight[tied].mean() * np.log(left).sum()
    return total


@pytest.mark.parametrize("digits", [1, 9])
@pytest.mark.parametrize("seed", range(3))
def test_against_a_sum_over_risk_sets(seed, digits):
    rng, data = np.random.default_rng(seed), simulated("cox", 70, seed)
    data["start"] = rng.uniform(-0.5, 2, 70).round(digits)
    data["stop"] = (data.start.clip(0) + 0.1 + data.t * rng.random(70)).round(digits)
    data = data.assign(s=data.index % 2, v=1 + data.index % 3 / 2, o=data.d / 5)
    formula = "Surv(start, stop, y) ~ a + b + strata(s)"
    res = select(formula, data, "cox", prior="aic", offset="o", var_weights="v")
    one = res.submodel(["a", "b"])

    def loglik(beta):
        return partial_likelihood(data, data[["a", "b"]].to_numpy() @ beta + data.o.to_numpy())

    beta = one.params.to_numpy()
    assert_allclose(approx_fprime(beta, loglik, centered=True), 0, atol=1e-5)
    assert_allclose(np.linalg.inv(one.cov_params()), -approx_hess(beta, loglik), rtol=1e-4)
    assert res.log_bf(["a", "b"]) == pytest.approx(loglik(beta) - loglik(0 * beta) - 2)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("a * b + f + strata(s)", {"always": ["f"], "freq_weights": "w"}),
        ("a + b", {"information": "null"}),
        ("a + early", {"prior": "bic"}),  # Rows of enormous risk leave the risk sets.
    ],
)
def test_cutting_the_follow_up_into_spells_changes_nothing(terms, options):
    data = simulated("cox", 60).assign(s=np.arange(60) % 2, w=1 + np.arange(60) % 3)
    data = data.assign(t=data.t + 0.1, early=(data.t < 0.15) & (data.y > 0))
    data.loc[(data.t < 0.25) & ~data.early, "t"] = 0.3
    cut = data.t * np.random.default_rng(0).choice([0.3, 0.5, 0.9], 60)
    spells = pd.concat([data.assign(start=0, t=cut, y=0), data.assign(start=cut)])
    res = select(f"Surv(start, t, y) ~ {terms}", spells, "cox", **options)
    want = select(f"Surv(t, y) ~ {terms}", data, "cox", **options)
    assert_same(res, want, 1e-5)
    assert_allclose(res.resid.groupby(level=0).sum(), want.resid, atol=1e-4)
    assert_allclose(
        res.predict_survival(data, [0.5, 1]), want.predict_survival(data, [0.5, 1]), atol=1e-4
    )


@pytest.mark.parametrize("source", ["formula", "arrays", "format 9"])
def test_the_transplant_data_against_r(source):
    if source == "formula":
        res = select(f"Surv(start, stop, event) ~ {' + '.join(TERMS)}", HEART, "cox", prior="aic")
    elif source == "arrays":
        res = BayesGLM(HEART[["start", "stop", "event"]], HEART[TERMS], "cox", prior="aic").fit()
    else:
        res = load(EXPECTED / "format9" / "start-stop.bayesglm")
    one = res.submodel(TERMS)
    assert_allclose(one.params, [0.030536315, -0.773327645, 0.016095605], atol=1e-7)
    twin, new = one.to_statsmodels(), HEART[:3].iloc[:, ::-1]
    assert_allclose(twin.params, one.params, atol=1e-6)
    for found in (twin.predict(new), twin.predict(exog=new[TERMS[::-1]])):
        assert_allclose(found.predicted_values, new[TERMS] @ one.params, atol=1e-5)
    assert_allclose(one.bse, [0.013892787, 0.359667988, 0.308585804], rtol=1e-6)
    assert_allclose(one.resid[:3], [0.733968085, 0.862880768, -0.013443348], atol=1e-6)
    curve = one.get_survival(
        {"age": 0, "surgery": 0, "transplant": 1}, [30, 100, 365]
    ).summary_frame()
    assert_allclose(curve["mean"], [0.74497455, 0.43360982, 0.24959922], atol=1e-6)
    # survfit's log-log intervals are a normal approximation to the same posterior.
    assert_allclose(curve.iloc[:, 2:], [[0.571, 0.857], [0.285, 0.573], [0.142, 0.372]], atol=0.03)


def test_survival_intervals_with_no_terms_against_the_gamma_posterior():
    data = pd.DataFrame({"t": np.arange(1.0, 21), "s": np.arange(20) % 2})
    curves = select("Surv(t) ~ strata(s)", data, "cox").get_survival(data[:2], [0.5, 1.5, 2.5])
    frame = curves.summary_frame(0.2)
    assert frame.index.names == [None, "time"] and (frame.loc[(1, 1.5)] == [1, 0, 1, 1]).all()
    # One event among ten gives an exponential hazard, so survival is a beta(10, 1).
    assert_allclose(frame.loc[(0, 1.5)][2:], [0.1**0.1, 0.9**0.1], atol=0.012)
    assert_allclose(curves.se_mean.loc[1, 2.5], np.sqrt(10 / 12) / 11, rtol=0.1)


def test_survival_intervals_allow_for_imputed_values():
    data = simulated("cox", 120, effect=1.0)
    gappy = data.assign(a=data.a.mask(data.index % 6 == 0))
    res = select("Surv(t, y) ~ a + b", gappy, "cox", missing="impute", seed=0, mcse_tol=0.1)
    spread = res.get_survival({"a": [0, np.nan], "b": [0, 0]}, 0.7).se_mean.iloc[:, 0]
    assert spread[1] > 2 * spread[0]


def test_refusals():
    late = HEART.assign(start=HEART.start.mask(HEART.index.isin([4, 9]), HEART.stop))
    with pytest.raises(ValueError, match=r"not after its start in 2 row.*index 4, 9"):
        select("Surv(start, stop, event) ~ age", late, "cox")
    with pytest.raises(ValueError, match="made from the response"):
        select("Surv(start, stop, event) ~ age:log(stop)", HEART, "cox")
    with pytest.raises(ValueError, match="different subjects"):
        gappy = HEART.assign(age=HEART.age.mask(HEART.id == 3))
        select("Surv(start, stop, event) ~ age", gappy, "cox", missing="impute")
    assert len(select("Surv(start, stop, event) ~ age:I(start > 30)", HEART, "cox").params) == 2
