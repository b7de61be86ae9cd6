"""Measures of fit and the test of proportional hazards, against scikit-learn and R's survival."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import DATA, fit, notes, simulated, with_sets
from numpy.testing import assert_allclose
from sklearn import metrics

from bayesglm import datasets, select
from bayesglm.results.derived import goodness
from bayesglm.results.diagnostics.hazards import p_values

pytestmark = pytest.mark.filterwarnings("ignore:The counts are overdispersed")
PBC = datasets.load("pbc").assign(years=lambda d: np.ceil(d.time / 365), w=lambda d: 1 + d.trt)
YEARS = "Surv(years, death) ~ age + bili + protime"


def weighted(family):
    return simulated(family).assign(w=np.arange(80) % 3 + 1)


@pytest.mark.parametrize(
    ("family", "power"), [("gaussian", 0), ("poisson", 1), ("tweedie", 1.5), ("gamma", 2)]
)
def test_amounts(family, power):
    res = fit("a + b", data := weighted(family), family, var_weights="w")
    rows = {"y_true": data.y, "y_pred": res.fittedvalues, "sample_weight": data.w}
    explained = {"r_squared": metrics.r2_score(**rows)}
    if power:
        explained = {"deviance_explained": metrics.d2_tweedie_score(**rows, power=power)}
    want = explained | {"rmse": metrics.mean_squared_error(**rows) ** 0.5}
    assert res.fit_statistics().to_dict() == pytest.approx(want)


def test_one_model_with_an_exposure_is_measured_against_the_null_deviance():
    data = simulated("negative-binomial", 2000).assign(e=lambda frame: np.exp(frame.a / 2))
    family = sm.families.NegativeBinomial(alpha=0.5)
    res = select("y ~ b", data, family, exposure="e", prior="aic").submodel(["b"])
    twin = res.to_statsmodels()
    want = 1 - twin.deviance / twin.null_deviance
    assert res.fit_statistics().deviance_explained == pytest.approx(want, abs=1e-3)


def test_a_binomial_counts_each_trial():
    data = weighted("binomial").assign(k=lambda frame: frame.y * frame.w)
    res = select("cbind(k, 4 - k) ~ f + I(a > 0)", data, "binomial")
    y, p = (np.arange(4) < data.k.to_numpy()[:, None]).ravel(), res.fittedvalues.repeat(4)
    want = {
        "auc": metrics.roc_auc_score(y, p),
        "brier": metrics.brier_score_loss(y, p),
        "accuracy": metrics.accuracy_score(y, p > 0.5),
    }
    want["deviance_explained"] = 1 - metrics.log_loss(y, p) / metrics.log_loss(y, 0 * p + y.mean())
    assert res.fit_statistics().to_dict() == pytest.approx(want)
    assert f"AUC: {want['auc']:.3f}" in notes(res)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_classes(family):
    res = select("rating ~ a + f", data := with_sets(), family)
    y, p = data.rating.to_numpy(), res.fittedvalues.to_numpy()
    null = np.tile(np.bincount(y) / len(y), (len(y), 1))
    want = {
        "deviance_explained": 1 - metrics.log_loss(y, p) / metrics.log_loss(y, null),
        "accuracy": metrics.accuracy_score(y, p.argmax(axis=1)),
        "brier": ((np.eye(4)[y] - p) ** 2).sum(axis=1).mean(),
    }
    if family == "ordinal":
        score = p @ np.arange(4)
        want["concordance"] = (score[:, None] > score)[y[:, None] > y].mean()
    assert res.fit_statistics().to_dict() == pytest.approx(want)


@pytest.mark.parametrize(
    ("formula", "options", "concordance", "want"),
    [
        (
            "Surv(time, death) ~ age + factor(edema) + log(bili) + protime",
            {},
            0.840940913,
            [0.3201970650, 0.0824674189, 0.3396274795, 0.0344274267],
        ),
        (YEARS + " + strata(hepato)", {}, 0.788794908, [0.118149316, 0.0343400099, 0.00753950986]),
        (YEARS, {"var_weights": "w"}, 0.823972776, [4.76452152e-2, 4.9803978e-7, 3.70336393e-5]),
        (YEARS, {"freq_weights": "w"}, 0.823959836, [4.54666687e-2, 4.48174189e-7, 2.82318661e-5]),
        (
            "Surv(start, stop, event) ~ age + year + surgery + transplant",
            {},
            0.635760124,
            [0.351821976, 0.190155242, 0.754978347, 0.652362646],
        ),
    ],
)
def test_concordance_and_cox_zph(formula, options, concordance, want):
    data = pd.read_csv(DATA / "heart.csv") if "start" in formula else PBC
    res = select(formula, data, "cox", prior="aic", **options)
    full = res.submodel(list(res.inclusion_probs.index))
    assert full.fit_statistics().to_dict() == pytest.approx({"concordance": concordance})
    found = p_values(full._analysis.problem, full._analysis.posterior.top[:1])
    assert_allclose(list(found.values()), want, rtol=1e-5)


def test_the_note_names_the_terms_whose_hazards_are_not_proportional():
    text = notes(select(YEARS + " + strata(hepato)", PBC, "cox"))
    assert "proportional for 'protime' (p = 0.0075), by" in text  # Three terms share the 5%.
    assert "proportional" not in notes(select("Surv(time, death) ~ age + log(bili)", PBC, "cox"))


def test_matched_sets():
    formula, data = (
        "case ~ spontaneous + induced + strata(stratum)",
        pd.read_csv(DATA / "infert.csv"),
    )
    res = select(formula, data, "binomial", prior="aic").submodel(["spontaneous", "induced"])
    assert res.fit_statistics().concordance == pytest.approx(0.7757575758)  # From clogit.


@pytest.mark.parametrize(
    ("left", "family"),
    [("t", "gaussian"), ("y", "probit"), ("rating", "ordinal"), ("Surv(t, y)", "cox")],
)
def test_the_header_of_a_large_problem_has_nearly_the_same_figures(left, family, monkeypatch):
    data = simulated("cox", 2000).assign(rating=lambda frame: np.digitize(frame.t, [0.3, 1]))
    analysis = select(f"{left} ~ a + b + c", data, family)._analysis
    want = goodness.leading_statistics(analysis)
    monkeypatch.setattr(goodness, "_MOST_CELLS", 0)
    assert goodness.leading_statistics(analysis) == pytest.approx(want, abs=1e-3)


def test_the_header_corrects_only_a_sample_of_many_skewed_models(monkeypatch):
    data = simulated("binomial", 200, effect=2)
    formula = "y ~ (a + b + c + d)^2 + I(c**2) + I(d**2)"
    res = select(formula, data, "binomial", heredity="none", information="null")
    monkeypatch.setattr(goodness, "_CORRECTED_CELLS", 0)
    found, want = goodness.leading_statistics(res._analysis), res.fit_statistics().iloc[:2]
    assert list(found.values()) == pytest.approx(list(want), abs=1e-3)
    assert found["Deviance explained"] != want.deviance_explained


def test_without_an_intercept_the_comparison_still_has_one():
    data = simulated("poisson").assign(e=lambda frame: np.exp(frame.c / 2))
    res = select("y ~ 0 + a", data)
    assert res.fit_statistics().r_squared == pytest.approx(
        metrics.r2_score(data.y, res.fittedvalues)
    )
    res, null = (
        select("y ~ 0 + a", data, "poisson", exposure="e"),
        data.e * data.y.sum() / data.e.sum(),
    )
    ours, theirs = (
        metrics.mean_poisson_deviance(data.y, mean) for mean in (res.fittedvalues, null)
    )
    assert res.fit_statistics().deviance_explained == pytest.approx(1 - ours / theirs)


def test_imputing_does_not_flatter_the_fit():
    """The fitted values, which have seen the response, would give an R-squared of 0.65."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600)}).assign(y=lambda d: d.x + rng.normal(size=600))
    gappy = data.assign(x=data.x.where(data.index % 2 == 0))
    res = select("y ~ x", gappy, missing="impute", seed=0, maxiter=512)
    assert res.fit_statistics().r_squared == pytest.approx(data.corr().x.y ** 2, abs=0.07)
    effect = res.get_margeff(at="median").summary_frame()["mean"]
    assert effect.x == pytest.approx(res.params.x)
