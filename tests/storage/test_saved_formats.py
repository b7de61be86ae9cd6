"""Files that earlier releases wrote. Never regenerate them."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EXPECTED, notes
from numpy.testing import assert_allclose
from reference import Reference

import bayesglm


def test_format_1_against_independent_values(insurance):
    res = bayesglm.load(EXPECTED / "format1.bayesglm")
    case = json.loads((EXPECTED / "defaults.json").read_text())[-1]
    assert_allclose(res.params[list(case["params"])], list(case["params"].values()), rtol=1e-6)
    assert res.log_bf(case["best_model"]) == pytest.approx(case["best_log_bf"])
    fresh = bayesglm.select(case["formula"], insurance, "poisson", **case["options"])
    linear = [r.get_prediction(insurance, which="linear").summary_frame() for r in (res, fresh)]
    assert_allclose(*linear, rtol=1e-6)
    assert "C(District), Group, Age" in notes(res) and "keeps its predictions" in notes(res)


@pytest.mark.parametrize("again", [False, True], ids=["as saved", "saved again"])
@pytest.mark.parametrize("name", ["transforms", "separated", "sampled", "lori"])
@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_files_keep_their_numbers(folder, name, again, birthwt, tmp_path):
    res = bayesglm.load(EXPECTED / folder / f"{name}.bayesglm")
    if again:
        res.save(tmp_path / "again")
        res = bayesglm.load(tmp_path / "again")
    new = birthwt.assign(kind=np.array(["x", "X ", "y"])[birthwt.race - 1]).iloc[[0, 50, 188]]
    found = dict(res.get_prediction(new).summary_frame().rename(str).items())
    found |= {"params": res.params, "inclusion": res.inclusion_probs}
    saved = pd.read_csv(EXPECTED / "saved_values.csv").query("file == @name")
    for what, rows in saved.groupby("what"):
        assert list(found[what].index) == list(rows.label)
        assert_allclose(found[what], rows.value, rtol=1e-7, atol=1e-9)
    assert res.fittedvalues.index.is_unique and "Rows used" in str(res.summary())


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_earlier_files_keep_the_method_of_li(folder, tmp_path):
    bayesglm.load(EXPECTED / folder / "separated.bayesglm").save(tmp_path / "again")
    res = bayesglm.load(tmp_path / "again")
    assert "Information: model" in notes(res)
    assert_allclose(res.sensitivity(["ch-g"])["ch-g"], res.inclusion_probs, atol=1e-9)


def test_format_3_against_independent_values(birthwt):
    res = bayesglm.load(EXPECTED / "format3" / "null.bayesglm")
    case = json.loads((EXPECTED / "null_information.json").read_text())[1]
    assert "Information: null" in notes(res) and "keeps its predictions" not in notes(res)
    want = case["inclusion"]
    assert_allclose(res.inclusion_probs[list(want)], list(want.values()), atol=0.01)
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.05)
    assert res.predict(birthwt).sum() == pytest.approx(birthwt.low.sum(), rel=0.002)


@pytest.mark.parametrize(
    ("name", "last_column", "index"),
    [
        ("array-levels-numpy-1.26", "C(g, levels=lv)[T.1]", range(13)),
        ("dateutil-zone", "x4", pd.date_range("2020", periods=13, tz="Europe/Paris")),
        ("nullable-levels", "g[T.2]", range(13)),
        ("time-levels", "g[T.datetime.time(2, 0)]", range(13)),
        ("yearly-periods-pandas-2.0", "x2", [pd.Period(str(year)) for year in range(2000, 2013)]),
    ],
)
def test_files_that_their_own_release_could_not_open(name, last_column, index, hald):
    res = bayesglm.load(EXPECTED / "format1" / f"{name}.bayesglm")
    assert res.params.index[-1] == last_column
    assert list(map(str, res.fittedvalues.index)) == list(map(str, index))
    assert_allclose(res.fittedvalues + res.resid_response, hald.y)
    assert_allclose(
        res.submodel(["x1"]).to_statsmodels().params,
        sm.OLS.from_formula("y ~ x1", hald).fit().params,
    )


def test_levels_that_format_1_kept_as_text_match_the_real_ones():
    res = bayesglm.load(EXPECTED / "format1" / "time-levels.bayesglm")
    new = pd.DataFrame({"x1": 0.0, "g": pd.Categorical([datetime.time(2), datetime.time(1)])})
    intercept, _, second = res.params
    assert_allclose(res.predict(new), [intercept + second, intercept])


@pytest.mark.parametrize(
    ("name", "number"), [("negative-binomial", 0), ("quasipoisson", 1), ("cox", 7)]
)
def test_format_4_against_independent_values(name, number):
    res = bayesglm.load(EXPECTED / "format4" / f"{name}.bayesglm")
    case = json.loads((EXPECTED / "families.json").read_text())[number]
    want = case["inclusion"]
    assert_allclose(res.inclusion_probs[list(want)], list(want.values()), atol=0.001)
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.005)
    assert f"Family: {name}" in notes(res)


def test_format_4_keeps_a_parameter_a_scale_and_the_lack_of_an_intercept():
    res, data = (
        bayesglm.load(EXPECTED / "format4" / "tweedie.bayesglm"),
        bayesglm.datasets.load("seizures"),
    )
    twin = sm.families.Tweedie(var_power=1.4)
    want = sm.GLM.from_formula("y ~ 0 + trt + np.log(base)", data, family=twin).fit(tol=1e-12)
    assert res.scale == pytest.approx(want.scale, rel=1e-5)
    assert_allclose(
        res.submodel(["trt", "np.log(base)"]).predict(data, which="linear"),
        np.log(want.mu),
        atol=1e-5,
    )


def test_format_3_keeps_the_rows_that_a_lag_read():
    res, data = (
        bayesglm.load(EXPECTED / "format3" / "lags.bayesglm"),
        bayesglm.datasets.load("ozone")[:60],
    )
    data = data.assign(
        ozone=data.ozone.mask(data.index % 20 == 5), hum=data.hum.mask(data.index % 7 == 0)
    )
    want = sm.OLS.from_formula(
        "ozone ~ ozone.shift(1) + hum.fillna(50) + I(temp > temp.median())", data
    ).fit()
    assert_allclose(res.predict(data)[want.fittedvalues.index], want.fittedvalues)


@pytest.mark.parametrize(("name", "kind"), [("by-size", lambda s: 0.5**s), ("mean-size", (1, 3))])
def test_format_5_keeps_a_prior_on_sizes(name, kind, hald):
    res, terms = bayesglm.load(EXPECTED / "format5" / f"{name}.bayesglm"), ["x1", "x2", "x3", "x4"]
    want = Reference(hald, terms, kind=kind)
    for own in (res, res.model.fit()):
        assert_allclose(own.inclusion_probs, want.inclusion, atol=1e-6)
    prior = [sum(p for model, p in want.prior.items() if term in model) for term in terms]
    assert_allclose(res.prior_inclusion_probs, prior)


@pytest.mark.parametrize("name", ["format1/misread", "format5/misread", "format5/aliased"])
def test_files_from_before_a_correction_keep_their_numbers(name, birthwt, tmp_path):
    saved = pd.read_csv(EXPECTED / "saved_before_corrections.csv").query("file == @name")
    new = birthwt.assign(flag=birthwt.smoke > 0, white=1 * (birthwt.race == 1))
    new["kg"] = [float(f"{pounds * 0.45359237:.6g}") for pounds in new.lwt]
    bayesglm.load(EXPECTED / f"{name}.bayesglm").save(tmp_path / "again")
    for path in (EXPECTED / f"{name}.bayesglm", tmp_path / "again"):
        res = bayesglm.load(path)
        found = dict(res.get_prediction(new.iloc[[0, 50, 188]]).summary_frame().items())
        found |= {"params": res.params, "inclusion": res.inclusion_probs}
        for what, rows in saved.groupby("what"):
            assert_allclose(found[what], rows.value, rtol=1e-7)
        assert ("An earlier version misread" in notes(res)) == name.endswith("misread")
        assert np.isfinite(res.log_score(new)).all()


def test_format_6_keeps_what_is_aliased_and_what_is_not_estimable(birthwt):
    res = bayesglm.load(EXPECTED / "format6" / "aliased.bayesglm")
    want = sm.OLS.from_formula("bwt ~ C(race) + lwt + smoke", birthwt).fit()
    whole = res.submodel(["lwt", "kg", "smoke"])
    assert_allclose(whole.params[want.params.index], want.params)
    assert whole.params["kg"] == res.inclusion_probs["white"] == 0
    assert "white not estimable" in notes(res)
