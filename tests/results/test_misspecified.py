"""Analyses that run but would mislead get a warning, and its advice gives a sound analysis."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from everyday import full
from helpers import DATA, TWEEDIE, notes, simulated
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.iolib.table import SimpleTable
from statsmodels.tools.sm_exceptions import (
    EstimationWarning,
    SpecificationWarning,
    ValueWarning,
)

from bayesglm import select

NB = "negative-binomial"


def texts(caught):
    return " ".join(str(warning.message) for warning in caught)


def test_a_factor_that_stands_in_for_the_intercept():
    data = simulated().assign(y=lambda frame: frame.y + 5)
    with pytest.warns(SpecificationWarning, match=r"'f' stands in.*always=\['f'\]"):
        assert select("y ~ 0 + f + a", data).inclusion_probs["f"] > 0.99
    assert select("y ~ f + a", data).inclusion_probs["f"] < 0.5
    means = smf.ols("y ~ 0 + f", data).fit().params
    assert_allclose(select("y ~ 0 + f", data, always=["f"]).params, means)


def sized(family):
    """Give data whose mean is proportional to a size, and the left of the formula."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "size": rng.integers(2, 35, 200)})
    mean, noise = data["size"] * np.exp(0.3 * data.x - 2), rng.gamma(5, 0.2, 200)
    data = data.assign(y=rng.poisson(mean), amount=mean * noise, t=rng.exponential(1 / mean))
    data["flag"] = rng.random(200) < mean / (1 + mean)
    left = {"gaussian": "log(amount)", "gamma": "amount", "binomial": "flag", "cox": "Surv(t)"}
    return data, left.get(family, "y")


@pytest.mark.parametrize(
    "family", ["poisson", NB, "quasipoisson", TWEEDIE, "gamma", "binomial", "gaussian", "cox"]
)
def test_an_offset_without_its_log(family):
    data, left = sized(family)
    for right, options in (("x + offset(size)", {}), ("x", {"offset": "size"})):
        with pytest.warns(Warning) as caught:
            select(f"{left} ~ {right}", data, family, **options)
        assert "The data contradict" in texts(caught) and "offset(log(size))" in texts(caught)
    advised = select(f"{left} ~ x", data, family, offset=np.log(data["size"]))
    low, high = advised.submodel(["x"]).conf_int(0.001).loc["x"]
    assert low < 0.3 < high


def test_sound_offsets_get_no_warning(insurance):
    """One is confounded with the terms, and one is a baseline that regresses to the mean."""
    res = select("Claims ~ Group + Age", insurance, "poisson", offset=np.log(insurance.Holders))
    change = simulated().eval("before = 120 + 10 * a").eval("after = 0.3 * before + y")
    assert "contradict" not in notes(res) + notes(select("after ~ b + offset(before)", change))


def test_a_dispersion_under_two_on_many_rows():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=900)})
    mean = np.exp(2 + 0.2 * data.x)
    data["y"] = rng.poisson(rng.gamma(mean / 0.8, 0.8))
    want = smf.glm("y ~ x", data, family=sm.families.Poisson()).fit(scale="X2").scale
    with pytest.warns(SpecificationWarning, match=f"overdispersed.* is {want:.3g},"):
        select("y ~ x", data, "poisson")
    assert 1.5 < want < 2 and "overdispersed" not in notes(select("y ~ x", data, NB))


@pytest.mark.parametrize(("rows", "level"), [(15, 5), (60, 1), (400, 0.03)])
def test_poisson_counts_seldom_get_either_warning(rows, level, recwarn):
    """The checks allow 1% by chance, so 5 in 100 would happen once in 300 runs."""
    rng = np.random.default_rng(rows)
    for _ in range(100):
        x = rng.normal(size=rows)
        select("y ~ x", {"x": x, "y": rng.poisson(level * np.exp(0.8 * x))}, "poisson")
    assert texts(recwarn).count("overdispersed") + texts(recwarn).count("more zeros") < 5


@pytest.mark.parametrize("family", ["poisson", NB])
def test_far_more_zeros_than_the_fit_expects(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000)})
    data["y"] = rng.poisson(np.exp(3 + 0.3 * data.x)) * (rng.random(2000) < 0.8)
    with pytest.warns(SpecificationWarning) as caught:
        select("y ~ x", data, family)
    assert f"more zeros than the {family} family allows: {(data.y == 0).sum()}," in texts(caught)
    low, high = select("y ~ x", data, "quasipoisson").conf_int(0.001).loc["x"]
    assert low < 0.3 < high


def test_matched_sets_are_sent_to_conditional_logistic_regression():
    infert, advice = pd.read_csv(DATA / "infert.csv"), r"Use strata\(\)"
    with pytest.warns(SpecificationWarning, match=f"83 coefficients for only 248.*{advice}"):
        select("case ~ spontaneous + C(stratum)", infert, "binomial", always=["C(stratum)"])
    res = full("Surv(1, case) ~ spontaneous + induced + strata(stratum)", infert, family="cox")
    assert_allclose(res.params, [1.985876, 1.409012], atol=1e-6)  # R's clogit.


def test_a_coefficient_for_each_pair_in_coxs_model():
    data = simulated("cox", 40).assign(pair=np.arange(40) // 4, y=1)
    with pytest.warns(SpecificationWarning, match=r"9 coefficients for only 40 events.*strata\(\)"):
        select("Surv(t, y) ~ a + C(pair)", data, "cox", always=["C(pair)"], prior="bic")


def test_effects_at_new_rows_after_a_fit_with_trials():
    data = pd.DataFrame({"x": [-2.0, -1, 0, 1, 6], "n": [9000, 2000, 300, 40, 10]})
    data["s"] = np.rint(data.n * expit(data.x))
    res = select("cbind(s, n - s) ~ x", data, "binomial", prior="bic")
    with pytest.warns(EstimationWarning, match="Pass weights="):
        equal = res.get_margeff(data).summary_frame()["mean"]["x"]
    chance = expit(res.params @ [np.ones(5), data.x])
    slopes = res.params["x"] * chance * (1 - chance)
    assert equal == pytest.approx(slopes.mean(), rel=0.002)
    assert res.get_margeff(data, weights=1).summary_frame()["mean"]["x"] == equal
    for exog, weights in ((None, None), (None, "n"), (data, "n"), (data, data.n.to_numpy())):
        found = res.get_margeff(exog, weights=weights).summary_frame()["mean"]["x"]
        assert found == pytest.approx(np.average(slopes, weights=data.n), rel=0.002)
    with pytest.raises(ValueError, match="weights must be zero or more"):
        res.get_margeff(data, weights=-data.n)


@pytest.mark.parametrize(
    ("right", "options"), [("size + offset(log(size))", {}), ("size", {"exposure": "size"})]
)
def test_the_effect_of_a_variable_that_is_also_in_the_offset(right, options):
    res = select("y ~ x + " + right, sized("poisson")[0], "poisson", **options)
    with pytest.warns(EstimationWarning, match="'size' is also in the offset"):
        res.get_margeff()


def test_arguments_in_the_places_that_r_has_them(hald):
    res = select("y ~ .", hald)
    for method in (res.predict, res.get_prediction):
        with pytest.raises(TypeError, match="which='linear'"):
            method(hald, "link")
    for method in (res.conf_int, res.summary, res.get_prediction().summary_frame):
        with pytest.warns(ValueWarning, match="gives a 5% interval.*alpha=0.05"):
            method(0.95)


def test_a_table_can_be_added_to_the_summary(hald):
    summary = select("y ~ .", hald).summary()
    for place in (len(summary.tables), 0):
        summary.tables.insert(place, SimpleTable([["more", "42"]], ["name", "value"]))
    for text in (str(summary), summary.as_html(), summary.as_latex(), summary.as_csv()):
        assert text.count("more") == 2 and "x4" in text
    assert "Notes:" in summary.as_csv().splitlines()
