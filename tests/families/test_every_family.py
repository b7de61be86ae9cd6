"""Each family is a full member: the reference values, the searches, weights, plots and files."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import EXPECTED, MORE_FAMILIES, assert_same, fit, notes, simulated
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning, PerfectSeparationWarning

import bayesglm
from bayesglm.priors._names import NAMED

CASES = json.loads((EXPECTED / "families.json").read_text())
every_family = pytest.mark.parametrize("family", MORE_FAMILIES)
links = sm.families.links


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case['family']}-{case['data']}")
def test_against_independent_values(case):
    data = bayesglm.datasets.load(case["data"])
    res = bayesglm.select(case["formula"], data, case["family"], **case["options"])
    assert set(res.best_model) == set(case["best"])
    assert res.log_bf(case["best"]) == pytest.approx(case["best_log_bf"], abs=0.005)
    inclusion, params = pd.Series(case["inclusion"]), pd.Series(case["params"])
    assert_allclose(res.inclusion_probs[inclusion.index], inclusion, atol=0.001)
    assert ((res.params - params) / res.bse).abs().max() < 0.02


@pytest.mark.parametrize(
    ("given", "title"),
    [
        ("NegativeBinomial", "negative-binomial (log link)"),
        ("Negative_Binomial", "negative-binomial (log link)"),
        ("inverse gaussian", "inverse-gaussian (log link)"),
        ("Quasi-Poisson", "quasipoisson (log link)"),
        (sm.families.Gamma(links.Log()), "gamma (log link)"),
        (sm.families.InverseGaussian(links.Log()), "inverse-gaussian (log link)"),
        (sm.families.NegativeBinomial(alpha=0.25), "Alpha: 0.2500 (known)"),
        (sm.families.Tweedie(var_power=1.3), "tweedie (log link), power 1.3"),
    ],
)
def test_names_and_objects(given, title):
    data = bayesglm.datasets.load("seizures").query("y > 0")
    assert title in notes(bayesglm.select("y ~ np.log(base)", data, given))


@pytest.mark.parametrize(
    ("family", "twin", "scale"),
    [
        ("cloglog", sm.families.Binomial(links.CLogLog()), None),
        ("gamma", sm.families.Gamma(links.Log()), 0.5),
        ("inverse-gaussian", sm.families.InverseGaussian(links.Log()), 0.25),
        ("negative-binomial", sm.families.NegativeBinomial(alpha=1.0), None),
        ("quasipoisson", sm.families.Poisson(), "X2"),
        ("quasibinomial", sm.families.Binomial(), "X2"),
        ("quasibinomial", sm.families.Binomial(links.Probit()), 2.0),
        *(("tweedie", sm.families.Tweedie(var_power=p), "X2") for p in (1.2, 1.8)),
        *(("gamma", sm.families.Tweedie(var_power=p), "X2") for p in (2, 2.6)),
    ],
)
def test_each_fit_at_a_fixed_dispersion_against_statsmodels(family, twin, scale):
    data = simulated(family, 120).assign(o=lambda frame: frame.d / 4)
    data["v"] = 1 if family in ("cloglog", "quasibinomial") else 1 + data.index % 3 / 2
    res = bayesglm.select(
        "y ~ a*b + f", data, twin, prior="bic", offset="o", var_weights="v", scale=scale
    )

    def reference(terms, scale):
        formula = " + ".join(["y ~ 1", *terms])
        model = sm.GLM.from_formula(formula, data, family=twin, offset=data.o, var_weights=data.v)
        return model.fit(scale=scale, tol=1e-12, tol_criterion="params", maxiter=1000)

    used = float(reference(["a*b", "f"], scale or 1.0).scale)
    assert res.scale == pytest.approx(used, rel=1e-7)
    table = res.top_models()
    fits = {terms: reference(terms, used) for terms in table.terms}
    scores = [
        (fits[()].deviance - f.deviance) / used - f.df_model * np.log(120) for f in fits.values()
    ]
    assert_allclose(table.log_bf, np.array(scores) / 2, atol=1e-6)
    one, want = res.submodel(["a", "b", "f"]), fits["a", "b", "f"]
    handed = one.to_statsmodels()
    for name in ("params", "bse"):
        for found in (one, handed):
            assert_allclose(getattr(found, name)[want.params.index], getattr(want, name), atol=1e-4)
    assert_allclose(handed.predict(data), want.fittedvalues, rtol=1e-3)


def test_statsmodels_is_handed_a_fit_that_its_scoring_would_circle(pima):
    data, twin = pima.assign(y=1 * (pima.type == "Yes")), sm.families.Binomial(links.CLogLog())
    handed = bayesglm.select("y ~ glu + skin + ped", data, twin).submodel(["glu", "skin", "ped"])
    want = sm.GLM.from_formula("y ~ glu + skin + ped", data, family=twin).fit(method="newton")
    assert_allclose(handed.to_statsmodels().params, want.params, rtol=1e-5)


@every_family
@pytest.mark.parametrize("information", ["model", "null"])
def test_sampling_against_enumeration(family, information):
    data, options = simulated(family, 150, effect=0.25), {"always": ["d"], "heredity": "weak"}
    exact, sampled = (
        fit(
            "(a + b + c)^2 + f + d",
            data,
            family,
            information=information,
            method=method,
            seed=0,
            **options,
        )
        for method in ("enumerate", "mcmc")
    )
    assert sampled.converged and not sampled.enumerated
    assert (
        abs(sampled.inclusion_probs - exact.inclusion_probs) <= 4 * sampled.inclusion_mcse
    ).all()
    assert ((sampled.params - exact.params) / exact.bse).abs().max() < 0.08
    assert sampled.scale == pytest.approx(exact.scale, rel=0.01)
    assert sampled.top_models(1).log_bf[0] == pytest.approx(exact.top_models(1).log_bf[0], abs=1e-6)


@every_family
def test_every_prior_on_g_and_sensitivity_repeats_its_own_fit(family):
    data, only_gaussian = simulated(family, effect=0.3), {"maruyama-george", "pcep", "lori"}
    names = [name for name in NAMED if name not in only_gaussian]
    table = fit("a + b + c", data, family).sensitivity(names)
    for name in names:
        assert_allclose(
            table[name], fit("a + b + c", data, family, prior=name).inclusion_probs, atol=1e-8
        )
    assert (table.max(axis=1) - table.min(axis=1)).max() > 0.05


@every_family
@pytest.mark.parametrize("information", ["model", "null"])
def test_frequency_weights_stand_for_repeated_rows(family, information):
    data = simulated(family, 50).assign(w=lambda frame: 1 + frame.index % 3)
    grouped = fit("a + b + f", data, family, freq_weights="w", information=information)
    expanded = fit(
        "a + b + f", data.loc[data.index.repeat(data.w)], family, information=information
    )
    assert_same(grouped, expanded, 2e-3 if family == "negative-binomial" else 1e-4)
    assert grouped.nobs == expanded.nobs == 99


@every_family
def test_units_order_and_aliases_of_columns_change_nothing(family):
    data = simulated(family)
    plain = fit("a + b + c", data, family)
    moved = data.assign(a=1e-8 * data.a, b=1e8 * data.b, c=data.c + 1e6).iloc[::-1]
    assert_allclose(
        fit("a + b + c", moved, family).inclusion_probs, plain.inclusion_probs, atol=1e-6
    )
    with pytest.warns(CollinearityWarning, match="twin"):
        aliased = fit("a + b + twin", data.assign(twin=data.a - data.b), family)
    want = fit("a + b", data, family).log_bf(["a", "b"])
    assert aliased.log_bf(["a", "b", "twin"]) == pytest.approx(want, abs=2e-3)


@pytest.mark.parametrize(
    "family", ["negative-binomial", "quasipoisson", "tweedie", "cloglog", "cox"]
)
@pytest.mark.parametrize("information", ["auto", "model"])
def test_a_level_with_no_events(family, information):
    data = simulated(family, 150).assign(g=lambda frame: frame.index % 8 == 0)
    data["y"] *= ~data.g
    with pytest.warns(PerfectSeparationWarning, match="Separation by 'g'"):
        res = fit("a + g + c", data, family, information=information)
    assert ("Information: null" in notes(res)) == (information == "auto")
    assert res.inclusion_probs["g"] > 0.9 and -30 < res.params["g[T.True]"] < -1
    means = res.fittedvalues.groupby(data.g).mean()
    assert 0 < means[True] < 0.15 * means[False]


@every_family
def test_members_plots_and_files(family, tmp_path):
    data = simulated(family).assign(o=lambda frame: frame.d / 5)
    res = fit("a*b + f", data, family, offset="o")
    frame = res.get_prediction(data).summary_frame()
    assert (frame.mean_ci_lower < frame["mean"]).all() and (
        frame["mean"] < frame.mean_ci_upper
    ).all()
    assert ("obs_ci_lower" in frame) == (
        family in ("negative-binomial", "gamma", "inverse-gaussian")
    )
    draws = res.sample(20_000, seed=0)
    assert ((draws.mean() - res.params) / res.bse).abs().max() < 0.04
    assert_allclose(draws.std(), res.bse, rtol=0.06)
    assert_allclose(np.sign(res.resid_pearson), np.sign(res.resid_response))
    if family != "cox":
        assert_allclose(res.resid_response + frame["mean"], data.y, atol=1e-9)
        assert 0.6 < (res.resid_pearson**2).mean() / res.scale < 1.4
    for name in ("inclusion", "models", "sizes", "coefficients", "diagnostics"):
        figure = getattr(res, f"plot_{name}")()
        assert all(ax.has_data() for ax in figure.axes)
        pyplot.close(figure)
    res.save(tmp_path / "fit")
    for again in (bayesglm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res))):
        assert notes(again) == notes(res) and again.hyperparameters == res.hyperparameters
        assert_allclose(again.get_prediction(data).summary_frame(), frame, rtol=1e-9)
        assert_allclose(again.resid_pearson, res.resid_pearson, rtol=1e-9)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("gamma", 0, r"zeros in 2 row\(s\), at index 'r3', 'r7'.*Tweedie"),
        (
            "inverse-gaussian",
            -2,
            r"negative values, such as -2, in 2 row\(s\), at index 'r3', 'r7'",
        ),
        ("negative-binomial", -1, "negative values.*'r3', 'r7'"),
        ("negative-binomial", 10**13, "counts above 1e.12.*'r3', 'r7'.*family='gamma'"),
        ("tweedie", -1, "negative values.*'r3', 'r7'"),
        (
            "cox",
            3,
            r"event codes other than 0 and 1, such as 3,.*'r3', 'r7'.*status == <that code>",
        ),
    ],
)
def test_a_bad_response_names_its_rows(family, value, message):
    data = simulated(family).rename(index="r{}".format)
    data.loc[["r3", "r7"], "y"] = value
    with pytest.raises(ValueError, match=message):
        fit("a", data, family)
