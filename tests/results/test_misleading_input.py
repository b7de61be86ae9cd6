"""Ordinary slips that give wrong numbers are warned of, and no advice suggests another."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import notes, simulated
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE
from statsmodels.tools.sm_exceptions import CollinearityWarning, SpecificationWarning

import bayesglm
from bayesglm import select
from bayesglm.estimators import BayesGLMRegressor


@pytest.fixture
def rates():
    rng = np.random.default_rng(0)
    size, x = np.exp(rng.normal(12, 1, 150)), rng.normal(size=150)
    y = rng.poisson(size * np.exp(0.3 * x - 9))
    return pd.DataFrame({"x": x, "size": size, "log_size": np.log(size), "y": y})


def warned(*arguments, **options):
    with pytest.warns(Warning) as caught:
        select(*arguments, **options)
    assert not any(warning.category is RuntimeWarning for warning in caught)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("right", "options", "phrase"),
    [
        ("x + offset(log(size))", {"exposure": "size"}, "counted twice"),
        ("x + offset(log(size / 1000))", {"offset": "log_size"}, "counted twice"),
        ("x", {"offset": "log_size", "exposure": "size"}, "counted twice"),
        ("x", {"exposure": "log_size"}, "already a log"),
        ("x + offset(log(log_size))", {}, "already a log"),
        ("x", {"offset": "size"}, "needs its log"),
    ],
)
def test_a_size_that_is_given_wrongly(rates, right, options, phrase):
    assert phrase in warned(f"y ~ {right}", rates, "negative-binomial", **options)


def test_a_small_exposure_that_is_right_gets_no_warning(rates):
    res = select("y ~ x", rates, "poisson", exposure=rates["size"] / 1e6)
    assert "contradict" not in notes(res) and abs(res.params["x"] - 0.3) < 4 * res.bse["x"]


@pytest.mark.parametrize("words", [("Alive", "Died"), ("censored", "dead"), ("Living", "Death")])
def test_words_for_an_event(words):
    data = simulated("cox")
    named = data.assign(y=np.array(words)[data.y.astype(int)])
    want, found = (select("Surv(t, y) ~ a", frame, "cox").params for frame in (data, named))
    assert_allclose(found, want)


def test_advice_never_picks_the_event_or_loses_a_negation():
    data = simulated("cox").astype({"y": int})
    with pytest.raises(ValueError, match=r"status == <the value for an event>"):
        select("Surv(t, y) ~ a", data.assign(y=np.where(data.y, "relapse", "well")), "cox")
    with pytest.raises(ValueError, match=r"In place of ~y write \(y == 0\)"):
        select("Surv(t, ~y) ~ a", data.astype({"y": float}), "cox")


def test_matched_sets_with_several_cases():
    data = simulated().assign(s=np.arange(80) // 4, place=np.arange(80) % 4)
    assert "20 set(s) have several" in warned("Surv(1, place < 2) ~ a + strata(s)", data, "cox")
    assert "several" not in notes(select("Surv(1, place < 1) ~ a + strata(s)", data, "cox"))


def test_ties_among_float32_differences_in_other_units():
    rng, data = np.random.default_rng(0), simulated("cox", n=400)
    entry, years = rng.uniform(40, 80, 400), rng.integers(1, 20, 400)
    data = data.assign(years=years, start=np.float32(entry), end=np.float32(entry + years))
    want = select("Surv(years, y) ~ a", data, "cox")
    assert_allclose(select("Surv((end - start) * 365.25, y) ~ a", data, "cox").resid, want.resid)


@pytest.mark.parametrize("keyword", [{"always": ["x2"]}, {"offset": "x2"}, {"formula": "x0 + x1"}])
def test_a_selector_that_renumbers_the_columns(keyword):
    data = simulated()
    selector = RFE(BayesGLMRegressor(**keyword), n_features_to_select=3)
    with pytest.warns(SpecificationWarning) as caught:
        selector.fit(data[list("abcd")].to_numpy(), data.y)
    assert f"{next(iter(keyword))!r} may come to mean" in str(caught[0].message)


def cars():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"lb": rng.integers(1700, 4100, 90), "a": rng.normal(3, 1, 90)})
    data = data.assign(b=rng.normal(4, 1, 90), kg=data.lb * 0.45359237)
    return data.assign(total=data.a + data.b, y=data.lb / 200 + data.a + rng.normal(size=90))


@pytest.mark.parametrize(
    "store",
    [lambda x: np.round(x, 6), lambda x: np.float32([float(f"{value:.6g}") for value in x])],
    ids=["six decimals", "six digits, then float32"],
)
def test_rounded_copies(store):
    data, terms = cars(), ["lb", "kg", "a", "b", "total"]
    stored = data.assign(**{name: store(data[name]) for name in terms[1:]})
    with pytest.warns(CollinearityWarning, match="'kg', 'total'"):
        res = select("y ~ " + " + ".join(terms), stored, prior="bic").submodel(terms)
    want = smf.ols("y ~ lb + a + b", data).fit().params
    assert_allclose(res.params[want.index], want, rtol=1e-3)


def test_a_nearly_collinear_pair_hides_no_rounded_sum():
    data = cars().round(5).assign(kg=lambda d: d.lb * (0.45 + 1e-8 * np.sin(d.index)))
    with pytest.warns(CollinearityWarning, match="data: 'total'"):
        select("y ~ lb + kg + a + b + total", data)


def test_the_intercept_keeps_its_variance_beside_a_nearly_collinear_pair():
    data = cars().assign(kg=lambda d: d.lb * (0.45 + 1e-9 * np.sin(d.index)))
    res = select("y ~ lb + kg + a + b", data, prior="bic")
    models = res.top_models(16)
    fits = [
        smf.ols("y ~ 1" + "".join(f" + {t}" for t in terms), data).fit() for terms in models.terms
    ]
    mean = np.array([fit.params.Intercept for fit in fits])
    within = np.array([fit.bse.Intercept**2 * fit.df_resid / (fit.df_resid - 2) for fit in fits])
    variance = models.post_prob @ (within + (mean - models.post_prob @ mean) ** 2)
    assert res.bse.Intercept == pytest.approx(np.sqrt(variance), rel=1e-4)


def test_sums_and_short_ranges_can_be_saved(tmp_path):
    data = simulated()
    with pytest.raises(ValueError, match=r"c\(0, 1, 2\)"):
        select("y ~ cut(a, 0:2)", data)
    res = select("y ~ I(a / sum(b))", data)
    res.save(tmp_path / "sum")
    assert_allclose(bayesglm.load(tmp_path / "sum").predict(data[:3]), res.fittedvalues[:3])


def test_weights_named_for_rows_that_were_not_kept():
    with pytest.raises(ValueError, match="not a column that the model read"):
        select("y ~ a", simulated()).get_margeff(weights="b")


@pytest.mark.parametrize("terms", [["lat", "square"], ["square", "lat"], ["lat", "lon", "product"]])
def test_a_precomputed_square_or_product_is_not_taken_for_rounding(terms):
    a, b, noise = np.random.default_rng(0).normal(size=(3, 300))
    data = pd.DataFrame({"lat": 40.7 + 0.03 * a, "lon": 74 + 0.03 * b}).round(4)
    data = data.assign(square=data.lat**2, product=data.lat * data.lon, y=a * a + a * b + noise)
    formula = "y ~ " + " + ".join(terms)
    want = (smf.ols("y ~ 1", data).fit().bic - smf.ols(formula, data).fit().bic) / 2
    assert select(formula, data, prior="bic").log_bf(terms) == pytest.approx(want, abs=1e-4)


def test_a_precomputed_square_in_a_long_panel():
    rng = np.random.default_rng(0)
    a = np.tile(rng.normal(size=10), 1900)  # Every tenth row is the same unit.
    data = pd.DataFrame({"lat": np.round(40.7 + 0.03 * a, 4), "y": a * a + rng.normal(size=len(a))})
    data, formula = data.assign(square=data.lat**2), "y ~ lat + square"
    want = (smf.ols("y ~ 1", data).fit().bic - smf.ols(formula, data).fit().bic) / 2
    assert select(formula, data, prior="bic").log_bf(["lat", "square"]) == pytest.approx(want)
