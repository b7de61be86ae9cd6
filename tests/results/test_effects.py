"""Marginal effects, against statsmodels, calculus and differences of predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import MORE_FAMILIES, SLAB, fit, simulated
from numpy.testing import assert_allclose
from scipy.special import expit
from statsmodels.tools.sm_exceptions import EstimationWarning, SpecificationWarning

from bayesglm import select
from bayesglm.model_priors import BetaBinomial


def by_prediction(res, rows, name, level=None, reference=None, weights=None):
    if level is not None:
        change = res.predict(rows.assign(**{name: level})) - res.predict(
            rows.assign(**{name: reference})
        )
    else:
        up, down = (res.predict(rows.assign(**{name: rows[name] + h})) for h in (1e-5, -1e-5))
        change = (up - down) / 2e-5
    return np.average(change, weights=weights)


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_one_unshrunk_model_against_statsmodels(family):
    data = simulated(family, n=3000)
    res = select("y ~ a + b + f", data, family.replace("logit", "logistic"), prior="aic")
    found = res.submodel(["a", "b", "f"]).get_margeff().summary_frame()
    plain = getattr(smf, family)("y ~ a + b + f", data).fit(disp=False)
    want = plain.get_margeff().summary_frame().loc[["a", "b"]].to_numpy()[:, [0, 1, 4, 5]]
    assert list(found) == ["mean", "sd", "ci_lower", "ci_upper"]
    assert list(found.index) == ["a", "b", "f[T.v]", "f[T.w]"]
    # statsmodels' interval is symmetric, where the posterior has a little skew.
    assert (abs(found[:2] - want) < [0.1, 0.02, 0.2, 0.2] * want[:, 1:2]).all(axis=None)
    assert (
        abs(found["mean"].iloc[3] - by_prediction(plain, data, "f", "w", "u"))
        < 0.02 * found.sd.iloc[3]
    )


def test_intervals_carry_the_doubt_about_the_model():
    data = simulated("binomial", n=120).assign(c=lambda d: np.exp(d.c / 2))
    res = select("y ~ a*b + log(c) + f", data, "binomial", model_prior=BetaBinomial(1, 9))
    draws, (a, b, c) = res.sample(20_000, seed=1), data[list("abc")].to_numpy().T[..., None]
    beta = {name: own.to_numpy() for name, own in draws.items()}
    eta = beta["Intercept"] + beta["a"] * a + beta["b"] * b + beta["a:b"] * a * b
    eta = eta + beta["log(c)"] * np.log(c)
    mean = expit(eta + sum(beta[f"f[T.{v}]"] * (data[["f"]] == v).to_numpy() for v in "vw"))
    slopes = [beta["a"] + beta["a:b"] * b, beta["b"] + beta["a:b"] * a, beta["log(c)"] / c]
    each = [mean * (1 - mean) * slope for slope in slopes]
    each = np.mean([*each, *(expit(eta + beta[f"f[T.{v}]"]) - expit(eta) for v in "vw")], axis=1)
    found, spread = res.get_margeff().summary_frame(0.1), each.std(axis=1)
    assert (abs(found["mean"] - each.mean(axis=1)) < 0.03 * spread).all()
    assert (abs(found.sd / spread - 1) < 3 / np.sqrt(np.count_nonzero(each, axis=1))).all()
    low, high = found[["ci_lower"]].to_numpy(), found[["ci_upper"]].to_numpy()
    for beyond, at in ((each < low, each == low), (each > high, each == high)):
        assert (beyond.mean(axis=1) < 0.06).all() and ((beyond | at).mean(axis=1) > 0.04).all()
    assert (low == 0).any()
    assert found.equals(res.get_margeff().summary_frame(0.1))


@pytest.mark.parametrize(
    ("family", "prior"),
    [
        *((own, "ch-g") for own in MORE_FAMILIES if own != "cox"),
        ("gaussian", SLAB),
        ("gaussian", "lori"),
    ],
    ids=lambda x: str(x)[:12],
)
def test_every_family_agrees_with_its_predictions(family, prior):
    data = simulated(family)
    res = fit("a*b + f", data, family, prior=prior, seed=0)
    found = res.get_margeff().summary_frame()
    want = [by_prediction(res, data, "a"), by_prediction(res, data, "b")]
    want += [by_prediction(res, data, "f", level, "u") for level in "vw"]
    assert (abs(found["mean"] - want) <= 0.02 * found.sd).all()


def bend(x):
    return np.tanh(x) + x**2 / 5


@pytest.mark.filterwarnings("ignore:.*extrapolated")
@pytest.mark.parametrize(
    "terms",
    [
        "a + I(a**2) + I(a**3) + b",
        "poly(a, 3) * b",
        "bs(a, df=5) + a:b",
        "scale(a) * f + exp(b / 2)",
        "f / a + b",
        "I(a * b) + I(a - a.mean()) + np.maximum(b, 0)",
        "bend(a) + bend(b):f",
        "C(f, Sum) * a + I((f == 'v') * b)",
    ],
)
def test_through_transforms_and_interactions(terms):
    data = simulated().assign(w=np.resize([1, 3, 2], 80))
    res = select("y ~ " + terms, data, prior="aic", freq_weights="w")
    for exog, weights in ((None, data.w), (data[5:25], data.w[5:25])):
        effects = res.get_margeff(exog, weights=None if exog is None else "w")
        rows, found = data if exog is None else exog, effects.summary_frame()["mean"]
        want = {name: by_prediction(res, rows, name, weights=weights) for name in "ab"}
        for level in "vw" * ("f" in terms.replace("df", "")):
            want[f"f[T.{level}]"] = by_prediction(res, rows, "f", level, "u", weights)
        assert found.to_dict() == pytest.approx(want, rel=1e-4, abs=1e-7)


def test_a_linear_effect_is_the_coefficient():
    res = select("y ~ a + f + b", simulated())
    found, want = res.get_margeff().summary_frame(0.2), res.summary_frame(0.2)[1:]
    assert_allclose(found, want[list(found)], atol=1e-12)
    assert "ci_lower" in repr(res.get_margeff())


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_units_and_a_wide_range_change_nothing(scale):
    data = simulated().assign(x=lambda d: np.exp(4 * d.a) * scale, t=lambda d: 1e9 + d.b)
    sub = select("y ~ log(x) + I((t - 1e9)**2)", data).submodel(["log(x)", "I((t - 1e9)**2)"])
    want = sub.params[1:] * [(1 / data.x).mean(), 2 * data.b.mean()]
    assert_allclose(sub.get_margeff().summary_frame()["mean"], want, rtol=1e-4)


def test_a_factor_keeps_its_reference_and_moves_with_its_other_uses():
    data = simulated().assign(k=np.resize([1, 2, 5], 80), p=lambda d: d.c > 0)
    res = select("y ~ C(k, Treatment(5)) + k:a + p + I(p * b)", data, prior="aic")
    want = {f"k[T.{k}]": by_prediction(res, data, "k", k, 5) for k in (1, 2)}
    want |= {name: by_prediction(res, data, name) for name in "ab"}
    want["p[T.True]"] = by_prediction(res, data, "p", True, False)
    assert res.get_margeff().summary_frame()["mean"].to_dict() == pytest.approx(want)


@pytest.mark.parametrize(
    ("term", "label"),
    [
        ("I(k > 2)", "I(k > 2)[T.True]"),
        ("I((k > 2) * 1)", "I((k > 2) * 1)"),
        ("sqrt(k)", "sqrt(k)"),  # Its slope at 0 is infinite.
        ("k.map({0: 1, 1: 4, 2: 0, 3: 9, 4: 2})", "k.map({0: 1, 1: 4, 2: 0, 3: 9, 4: 2})"),
    ],
)
def test_what_has_no_slope_is_a_variable_of_its_own(term, label):
    data = simulated().assign(k=np.resize(range(5), 80))
    alone, both = (select(f"y ~ {term}{more}", data, prior="aic") for more in ("", " + k"))
    assert alone.get_margeff().summary_frame()["mean"].to_dict() == pytest.approx(
        {label: alone.params.iloc[1]}
    )
    with pytest.warns(SpecificationWarning, match="The effect of 'k' holds"):
        found = both.get_margeff().summary_frame()["mean"]
    assert found.to_dict() == pytest.approx(both.params[1:].to_dict())


def test_a_threshold_within_a_product_is_not_dropped_silently():
    data = simulated()
    res = select("y ~ I(a * (b > 0))", data, prior="aic")
    with pytest.warns(SpecificationWarning, match="The effect of 'b' holds"):
        found = res.get_margeff().summary_frame()["mean"]
    assert found.to_dict() == pytest.approx({"a": res.params.iloc[1] * (data.b > 0).mean()})


def test_rows_that_sit_on_a_jump_or_are_filled_in():
    data = simulated().assign(k=np.resize(range(5), 80), z=lambda d: d.a.mask(d.index < 20))
    res = select("y ~ I(k * (k > 2)) + z.fillna(0) + b.shift(1)", data[::-1], prior="aic")
    rows = data[:-1]  # The lag takes one.
    slopes = [(rows.k > 2).mean() + (rows.k == 2).mean() / 2, rows.z.notna().mean(), 1]
    found = res.get_margeff().summary_frame()["mean"]
    assert list(found.index) == ["k", "z", "b.shift(1)"]
    assert_allclose(found, res.params[1:] * slopes)


def test_an_exposure_stays_as_it_is(insurance):
    res = select("Claims ~ Group + Age", insurance, "poisson", exposure="Holders")
    rows, level = insurance.assign(Holders=1000), sorted(insurance.Age.unique())[:2]
    found = res.get_margeff(rows).summary_frame().loc[f"Age[T.{level[1]}]"]
    assert abs(found["mean"] - by_prediction(res, rows, "Age", *level[::-1])) < 0.01 * found.sd


@pytest.mark.filterwarnings("ignore:Aliased")
def test_effects_that_the_data_cannot_determine():
    data = simulated(n=200).assign(g=lambda d: np.where((d.b > 0) & (d.f != "w"), "q", "p"))
    with pytest.warns(EstimationWarning, match=r"effect of 'f\[T.w\]', 'g\[T.q\]':"):
        select("y ~ a + f*g", data, always=["f", "g", "f:g"]).get_margeff()
    with pytest.warns(EstimationWarning, match="effect of 'a', 'twice':"):
        select("y ~ a + twice + b", data.eval("twice = 2 * a")).get_margeff()


def test_rows_that_cannot_be_used():
    data = simulated()
    res, gappy = select("y ~ a*b", data), data.assign(a=data.a.mask(data.index < 9))
    with pytest.warns(EstimationWarning, match="leave out 9 row"):
        assert_allclose(
            res.get_margeff(gappy).summary_frame(), res.get_margeff(data[9:]).summary_frame()
        )
    with pytest.raises(ValueError, match="no complete row"):
        res.get_margeff(gappy[:9])
    with pytest.raises(ValueError, match="eform=True"):
        fit("a", simulated("cox"), "cox").get_margeff()
    assert (
        select("y ~ 1", data)
        .get_margeff()
        .summary_frame()
        .equals(pd.DataFrame([], [], ["mean", "sd", "ci_lower", "ci_upper"], float))
    )
