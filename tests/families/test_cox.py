"""Cox's model, against statsmodels, R's survival and a plain sum over risk sets."""

import numpy as np
import pandas as pd
import pytest
from family_reference import Average, Partial
from helpers import assert_same, fit, notes, simulated
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.tools.sm_exceptions import (
    CollinearityWarning,
    EstimationWarning,
    PerfectSeparationWarning,
    SpecificationWarning,
)

from bayesglm import BayesGLM, datasets, select


@pytest.fixture
def data():
    frame = simulated("cox", 90)
    return frame.assign(o=frame.d / 3, s=frame.index % 2, v=1 + frame.index % 3 / 2)


def efron(data, eta, new_eta, stratum, time, is_event=False):
    """Give a cumulative hazard. An event leaves the risk set part of the way through its ties."""
    rows = data[data.s == stratum]
    risk, total = (rows.v * np.exp(eta))[rows.index], 0
    for at, tied in rows[(rows.y > 0) & (rows.t <= time)].groupby("t"):
        gone = np.arange(len(tied)) / len(tied)
        jumps = tied.v.mean() / (risk[rows.t >= at].sum() - gone * risk[tied.index].sum())
        total += jumps @ (1 - gone * (is_event and at == time))
    return total * np.exp(new_eta)


@pytest.mark.parametrize("information", ["model", "null"])
def test_against_a_sum_over_risk_sets(data, information):
    options = {"always": ["c"], "offset": "o", "var_weights": "v", "information": information}
    res = fit("c + a + b + strata(s)", data, "cox", **options)
    likelihood = Partial(data.t, data.y, data.s, data.o, data.v)
    want = Average(
        [(likelihood, 0)],
        data[["a", "b"]],
        data.y.sum(),
        intercept=None,
        always=data[["c"]],
        null=information == "null",
    )
    tolerance = 1e-4 if information == "model" else 0.02
    for model, log_bf in want.log_bf.items():
        assert res.log_bf(["ab"[j] for j in model]) == pytest.approx(log_bf, abs=tolerance)
    assert np.abs((res.params - want.params) / want.bse).max() < tolerance
    assert_allclose(res.bse, want.bse, rtol=tolerance)
    assert res.hyperparameters["a"] == data.y.sum() / 2 and res.nobs == 90
    assert f"Events: {data.y.sum()} " in notes(res) and "Intercept" not in notes(res)


@pytest.mark.filterwarnings("ignore:Every row has the same time")
@pytest.mark.parametrize("times", ["t", "a_time", "one_time"])
def test_each_fit_against_statsmodels(data, times):
    data = data.assign(a_time=data.t + data.index / 1e4, one_time=1.0)
    res = select(f"Surv({times}, y) ~ a*b + f + strata(s)", data, "cox", prior="bic", offset="o")
    for terms, log_bf in res.top_models()[["terms", "log_bf"]].to_numpy():
        if terms:
            options = {"status": "y", "strata": "s", "offset": "o", "ties": "efron"}
            want = PHReg.from_formula(f"{times} ~ " + " + ".join(terms), data, **options).fit()
            names, k = want.model.exog_names, len(want.params)
            gain = want.llf - want.model.loglike(np.zeros(k))
            assert log_bf == pytest.approx(gain - k * np.log(data.y.sum()) / 2, abs=1e-7)
            one = res.submodel(terms)
            assert_allclose(one.params[names], want.params, atol=1e-7)
            assert_allclose(one.bse[names], want.bse, rtol=1e-6)
            assert one.to_statsmodels().llf == pytest.approx(want.llf)


def test_weights_ties_strata_and_curves_against_r():
    """The values are those of coxph, and of survfit, in survival 3.5."""
    pbc = datasets.load("pbc").assign(w=lambda frame: 1 + frame.index % 3 / 2)
    formula = "Surv(ceiling(time / 365), death) ~ age + log(bili) + strata(hepato)"
    one = select(formula, pbc, "cox", prior="aic", var_weights="w").submodel(["age", "log(bili)"])
    assert_allclose(one.params, [0.0369876863, 0.9558481700], rtol=1e-8)
    assert_allclose(one.bse, [0.006945992826, 0.078796441484], rtol=1e-7)
    assert one.top_models().log_bf[0] == pytest.approx(84.88421769 - 2)
    curves = [
        [0.96450320885, 0.78461325284, 0.47904606306],
        [0.94695271653, 0.76503366052, 0.33854997432],
    ]
    assert_allclose(one.predict_survival(pbc[1:3], [1, 5, 10]), curves, rtol=1e-7)
    martingale = [0.42157631457, -1.22888252187, 0.86894913033, 0.59389344156, -0.36195591883]
    assert_allclose(one.resid_response[:5], martingale, rtol=1e-7)
    with pytest.raises(ValueError, match="PHReg takes no weights"):
        one.to_statsmodels()


def test_curves_and_residuals_with_three_distinct_times_against_r():
    pbc = datasets.load("pbc")
    res = select("Surv(ceiling(time / 1500), death) ~ age + log(bili)", pbc, "cox", prior="aic")
    one = res.submodel(["age", "log(bili)"])
    curves = [
        [0.86557783731, 0.74646137994, 0.51655803277],
        [0.75329631765, 0.56335494851, 0.27353192633],
    ]
    assert_allclose(one.predict_survival(pbc[1:3], [1, 2, 3]), curves, rtol=1e-7)
    martingale = [0.11579319849, -0.66056763901, 0.87776393467, 0.66404337406, -0.50471485358]
    assert_allclose(one.resid_response[:5], martingale, rtol=1e-7)


def test_survival_from_times_in_whole_years():
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    years = {"x": x, "t": np.ceil(rng.exponential(1.5 * np.exp(-0.7 * x)))}
    found = select("Surv(t) ~ x", years, "cox").predict_survival({"x": 0.0}, 1).iloc[0, 0]
    assert found == pytest.approx(np.exp(-1 / 1.5), abs=0.035)  # Three standard errors.


@pytest.mark.parametrize("stored", [np.float64, np.float32])
@pytest.mark.parametrize("start", [20, 1990])
def test_times_that_differ_only_by_rounding_are_tied(data, stored, start):
    entry = start + data.index % 50 * 1.3
    ages = data.assign(age_in=stored(entry.round(1)), age_out=stored((entry + data.t).round(1)))
    ages = ages.assign(u=ages.age_out - ages.age_in, v=stored(data.t))
    want, times = fit("a + b", data, "cox"), np.arange(1, 15) / 10
    assert ages.u.nunique() > data.t.nunique()
    for time in ("age_out - age_in", "u", "v"):
        res = select(f"Surv({time}, y) ~ a + b", ages, "cox")
        assert_same(res, want)
        assert_allclose(res.resid_response, want.resid_response)
        for asked in (times, np.float32(times)):
            assert_allclose(res.predict_survival(data, asked), want.predict_survival(data, times))
    before = want.predict_survival(data, [0.6, 0.69999])
    assert_allclose(before[0.69999], before[0.6])


@pytest.mark.parametrize("stored", [np.float64, np.float32])
def test_times_that_are_merely_close_stay_apart(stored):
    rng = np.random.default_rng(0)
    x = rng.normal(size=300)
    visits = (182 * rng.integers(1, 20, 300) + rng.integers(-2, 3, 300)) / 365.25
    for times in (rng.exponential(np.exp(-x)), np.exp(3 * rng.normal(size=300)), visits):
        ranks = pd.Series(stored(times)).rank(method="dense")
        res, want = (select("Surv(t) ~ x", {"t": t, "x": x}, "cox") for t in (stored(times), ranks))
        assert_same(res, want)


def test_curves_and_residuals_average_each_models_estimate(data):
    res = fit("a + c + strata(s)", data, "cox", offset="o", var_weights="v")
    new, times = data.iloc[[5, 2]].set_axis(["x", "z"]), [0, 0.05, 0.7, 1.5]
    curves, hazards = np.zeros((2, 4)), np.zeros(90)
    for terms, weight in res.top_models()[["terms", "post_prob"]].to_numpy():
        beta = res.submodel(terms).params
        eta = data[["a", "c"]] @ beta + data.o
        for i, row in enumerate((5, 2)):
            own = [efron(data, eta, eta[row], data.s[row], time) for time in times]
            curves[i] += weight * np.exp(-np.array(own))
        hazards += weight * np.array(
            [efron(data, eta, eta[r.Index], r.s, r.t, r.y) for r in data.itertuples()]
        )
    found = res.predict_survival(new, times)
    assert list(found.index) == ["x", "z"] and list(found.columns) == times
    assert_allclose(found, curves, atol=1e-8)
    assert_allclose(res.resid_response, data.y - hazards, atol=1e-8)
    assert list(res.predict_survival().columns) == sorted(set(data.t[data.y > 0]))
    assert res.predict_survival(new.assign(s=[np.nan, 0]), 1.0)[1.0].isna().tolist() == [
        True,
        False,
    ]


def test_relative_hazards(data):
    res = fit("a + b + strata(s)", data, "cox")
    linear = data[["a", "b"]] @ res.params
    assert_allclose(res.predict(data.drop(columns="s"), which="linear"), linear)
    assert_allclose(res.fittedvalues, np.exp(linear - linear.mean()))
    assert_allclose(
        fit("a + b + strata(s)", data.assign(a=data.a + 1e6), "cox").predict(),
        res.fittedvalues,
        rtol=1e-6,
    )
    gap = data.loc[3, ["a", "b"]].astype(float) - data[["a", "b"]].mean()
    draws = np.exp(res.sample(100_000, seed=0) @ gap)
    assert_allclose(
        res.get_prediction(data).conf_int().loc[3], draws.quantile([0.025, 0.975]), rtol=0.01
    )


def test_ways_to_write_it(data):
    plain = fit("a + b", data, "cox")
    assert_same(plain, BayesGLM(data[["t", "y"]], data[["a", "b"]], "cox").fit())
    for left in (
        "Surv(time=t, event=y > 0)",
        "Surv(t * 1e6, word == 'dead')",
        "cbind(t, y)",
        "Surv(t, died)",
        "Surv(t, word)",
        "survival::Surv(t, y, type='right')",
        "Surv(t + 3, time2=y, origin=3)",
    ):
        words = data.assign(
            word=np.where(data.y, "dead", "alive"), died=np.where(data.y, "Yes", "No")
        )
        assert_same(plain, select(f"{left} ~ 0 + a + b", words, "cox"))
    with pytest.warns(SpecificationWarning, match="coded 1 and 2"):
        assert_same(plain, select("Surv(t, y + 1) ~ a + b", data, "cox"))
    records = np.rec.fromarrays([data.y > 0, data.t], names=["status", "days"])
    assert_same(plain, BayesGLM(records, data[["a", "b"]], "cox").fit())
    durations = data[["t", "y"]].assign(t=pd.to_timedelta(data.t, "D"))
    with pytest.raises(ValueError, match=r"response 't' holds dates or durations.*Timedelta"):
        BayesGLM(durations, data[["a", "b"]], "cox")
    trial = data.assign(CNSR=1 - data.y)
    with pytest.warns(SpecificationWarning, match=r"write CNSR == 0 if 1 is censored"):
        select("Surv(t, CNSR) ~ a + b", trial, "cox")
    with pytest.warns(SpecificationWarning, match="'CNSR' suggests"):
        BayesGLM(trial[["t", "CNSR"]], data[["a", "b"]], "cox")
    assert_same(plain, select("Surv(t, CNSR == 0) ~ a + b", trial, "cox"))
    spell = data.assign(start=data.index, end=data.index + np.rint(10 * data.t))
    assert_same(fit("start", spell, "cox"), select("Surv(end - start, y) ~ start", spell, "cox"))
    assert_same(select("Surv(t) ~ a", data, "cox"), fit("a", data.assign(y=1), "cox"))
    crossed = fit("a + strata(both)", data.assign(both=data.f + data.s.astype(str)), "cox")
    for terms in ("a + strata(f, s)", "strata(f) + a + strata(s)", ". + strata(s, f)"):
        assert_same(crossed, fit(terms, data[["t", "y", "a", "f", "s"]], "cox"))
    assert list(fit("0 + f", data, "cox").params.index) == ["f[T.v]", "f[T.w]"]


def test_a_function_of_the_callers_named_strata_still_makes_a_term(data):
    def strata(x):
        return x > 0

    assert list(select("a ~ strata(b)", data).inclusion_probs.index) == ["strata(b)"]


def test_no_terms_give_the_estimate_of_fleming_and_harrington(data):
    hazard = efron(data.assign(s=0, v=1), 0 * data.a, 0, 0, 1.0)
    assert_allclose(fit("1", data, "cox").predict_survival(data[:1], 1.0), np.exp(-hazard))


def test_huge_frequencies_follow_efrons_rule(data):
    data = data[:12].assign(t=np.arange(12) // 4, w=700)
    grouped = fit("a + b", data, "cox", freq_weights="w")
    assert_same(grouped, fit("a + b", data.loc[data.index.repeat(700)], "cox"), 1e-7)


def test_a_column_that_no_risk_set_tells_apart_is_aliased(data):
    early = (data.index < 3) * 1.0
    data = data.assign(early=early, t=np.where(early, 0, data.t + 1), y=data.y * (1 - early))
    with pytest.warns(CollinearityWarning, match="'s', 'early'"):
        res = fit("a + s + early + strata(s)", data, "cox")
    assert res.log_bf(["a", "s", "early"]) == pytest.approx(res.log_bf(["a"]))
    assert not res.params[["s", "early"]].any()


def test_a_monotone_likelihood_takes_firths_estimate(data):
    data = data.assign(g=1.0 * (data.index < 15), y=data.y * (data.index >= 15))
    data["h"] = data.g + data.a  # So that the direction that separates is no one column's.
    with pytest.warns(PerfectSeparationWarning):
        one = fit("a + h", data, "cox", prior="bic").submodel(["a", "h"])
    likelihood, X = Partial(data.t, data.y), data[["a", "h"]].to_numpy()

    def loss(beta):
        loglik, _, H, _ = likelihood(X, beta)
        return -loglik - np.linalg.slogdet(H)[1] / 2

    assert_allclose(one.params, optimize.minimize(loss, [0, 0], tol=1e-9).x, atol=1e-4)
    limit = PHReg(data.t[15:], data[["a"]][15:], data.y[15:], ties="efron").fit().llf
    gain = limit - likelihood(X, np.zeros(2))[0]
    assert one.top_models().log_bf[0] == pytest.approx(gain - np.log(data.y.sum()), abs=1e-6)


@pytest.mark.parametrize("information", ["auto", "model"])
def test_a_column_that_orders_the_times_perfectly(data, information):
    data = data.assign(t=np.exp(-data.a))
    with pytest.warns(PerfectSeparationWarning, match="Separation by 'a'"):
        res = fit("a + c", data, "cox", information=information)
    assert res.inclusion_probs["a"] > 0.999 and 5 < res.params["a"] < np.inf
    assert np.isfinite(res.resid_response).all()


def test_separation_by_a_term_in_always_is_said_to_matter(data):
    data = data.assign(g=data.index < 15, y=data.y * (data.index >= 15))
    with pytest.warns(PerfectSeparationWarning, match="arbitrary.*prior='bic'"):
        fit("a + g", data, "cox", always=["g"])


def test_noise_stays_low_with_few_events():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(100, 20))).add_prefix("x")
    data = data.assign(t=rng.exponential(size=100), y=rng.random(100) < 0.3)
    with pytest.warns(SpecificationWarning, match="too rare for information='model'"):
        res = fit(".", data, "cox", seed=0)
    assert "one for every 2 events" in notes(res)
    unlimited = fit(".", data, "cox", seed=0, max_terms=20, method="mcmc", mcse_tol=0.03)
    least = unlimited.inclusion_probs - 3 * unlimited.inclusion_mcse
    assert least.mean() > 2 * res.inclusion_probs.mean()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("t ~ a", "needs a time and an event"),
        (
            "Surv(ifelse(a > 2.5, -1, t), y) ~ b",
            r"negative times, such as -1, in \d row\(s\), at index \d",
        ),
        ("Surv(t, y > 1) ~ a", "has no events: all 90 rows used, at index 0, 1"),
        ("Surv(t, f) ~ a", r"Say which is the event, by writing status == <the value"),
        ("Surv(f, y) ~ a", "f holds text"),
        ("Surv(when, y) ~ a", r"holds dates.*dt.days"),
        ("Surv(t, y == 1) ~ a + y", "'y' is made from the response"),
        ("Surv(t, y) ~ a + log1p(t)", "is made from the response"),
        ("Surv(0 * t, t, y) ~ a", "stop that is not after its start"),
        ("Surv(t, y, type='left') ~ a", "censored on the right.*'left'"),
        ("Surv(t, y) ~ a + cluster(s)", "robust standard errors"),
        ("Surv(t, y) ~ a * strata(s)", r"cannot interact.*x:C\(f\)"),
        ("Surv(t, y) ~ a + strata(b)", "No event has another row at risk"),
    ],
)
def test_refusals(data, formula, message):
    with pytest.raises(ValueError, match=message):
        select(formula, data.assign(when=pd.date_range("2020", periods=90)), "cox")


def test_refusals_and_a_warning_in_curves(data):
    res = fit("a + strata(s, f)", data[(data.s == 0) | (data.f != "u")], "cox")
    with pytest.raises(ValueError, match="not among the model's"):
        res.predict_survival(data.assign(s=7), 1)
    with pytest.raises(ValueError, match="No fitted row is in the stratum"):
        fit(
            "a + strata(s) + strata(f)", data[(data.s == 0) | (data.f != "u")], "cox"
        ).predict_survival(data, 0.1)
    with pytest.raises(ValueError, match="zero or more; got -1"):
        res.predict_survival(times=[1, -1])
    with pytest.raises(TypeError, match="times must be"):
        res.predict_survival(times="1")
    with pytest.warns(EstimationWarning, match="cannot estimate survival at times 99"):
        res.predict_survival(times=[0, 99])
    with pytest.raises(ValueError, match="needs a fit of 'Surv"):
        select("a ~ b", data).predict_survival(data, 1)
