"""The papers' tables, other packages' output, and independently computed defaults."""

import json

import numpy as np
import pytest
from helpers import EXPECTED, expected, logged_crime
from numpy.testing import assert_allclose

import bayesglm
from bayesglm import priors, select

OBJECTS = {"hyper-g(4)": priors.HyperG(4), "zellner-siow(full)": priors.ZellnerSiow("full")}
CRIME = {"formula": "y ~ .", "data": logged_crime(), "model_prior": "uniform"}
PIMA = {"formula": "type ~ .", "data": bayesglm.datasets.load("pima"), "family": "binomial"}
TABLES = {
    "liang_table2.csv": (CRIME, 0.01, {"zellner-siow(full)": 0.015}),
    "pcep_table2.csv": (CRIME, 0.0015, {}),
    "bas_uscrime.csv": (CRIME, 1e-6, {}),
    "li_table2_8.csv": (PIMA, 0.002, {}),
    "bas_pima.csv": (
        {**PIMA, "intercept_prior": "flat"},
        1e-6,
        {"hyper-g/n": 1e-4, "intrinsic": 1e-3},
    ),
}


@pytest.mark.filterwarnings("ignore:The counts are overdispersed")
@pytest.mark.parametrize(
    "case", json.loads((EXPECTED / "defaults.json").read_text()), ids=lambda c: c["data"]
)
def test_defaults(case):
    data = bayesglm.datasets.load(case["data"])
    res = select(case["formula"], data, case["family"], **case["options"])
    assert res.enumerated and res.n_models == case["n_models"]
    assert sorted(res.best_model) == case["best_model"]
    assert res.log_bf(res.best_model) == pytest.approx(case["best_log_bf"], abs=1e-6)
    for name, rtol, atol in (("inclusion_probs", 0, 1e-6), ("params", 1e-6, 0), ("bse", 1e-6, 0)):
        assert_allclose(getattr(res, name)[list(case[name])], list(case[name].values()), rtol, atol)


@pytest.mark.parametrize(("table", "prior"), [(t, prior) for t in TABLES for prior in expected(t)])
def test_table(table, prior):
    arguments, usual, special = TABLES[table]
    res = select(**arguments, prior=OBJECTS.get(prior, prior))
    want = expected(table)[prior]
    assert_allclose(res.inclusion_probs[want.index], want, rtol=0, atol=special.get(prior, usual))


@pytest.mark.parametrize("table", ["bas_uscrime.csv", "bas_pima.csv"])
def test_sensitivity_gives_the_same_table(table):
    arguments, usual, special = TABLES[table]
    want = expected(table)
    found = select(**arguments).sensitivity(list(want))
    assert list(found) == list(want)
    for prior in want:
        assert_allclose(
            found.loc[want.index, prior], want[prior], rtol=0, atol=special.get(prior, usual)
        )


def test_headline(ozone):
    res = select("ozone ~ (.)^2", data=ozone, family="poisson", seed=1)
    want = expected("ozone_interactions.csv").inclusion
    assert res.converged and not res.enumerated
    assert list(res.inclusion_probs.index) == list(want.index)
    assert (abs(res.inclusion_probs - want) < 4 * np.hypot(res.inclusion_mcse, 0.0035)).all()
    assert_allclose(res.prior_inclusion_probs, [1 / 2] * 8 + [1 / 6] * 28)


@pytest.mark.parametrize(("method", "tolerance"), [("enumerate", 0.005), ("mcmc", 0.5)])
def test_global_empirical_bayes_on_the_crime_data(method, tolerance):
    found = select(**CRIME, prior="eb-global", method=method, seed=0).hyperparameters
    assert found["g"] == pytest.approx(19.57, abs=tolerance)
    assert found["g_se"] == pytest.approx(11.56, abs=2 * tolerance)


def test_local_empirical_bayes_on_the_crime_data():
    # Liang et al., section 6.1.
    best = select(**CRIME, prior="eb-local").submodel("best")
    assert best.hyperparameters["g"] == pytest.approx(best.to_statsmodels().fvalue - 1)
    assert best.hyperparameters["g"] == pytest.approx(24.3, abs=0.05)
