"""Conditional logistic regression, against R and a sum over every choice of cases."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, EXPECTED, assert_same, notes, simulated
from numpy.testing import assert_allclose
from scipy.special import logsumexp, softmax
from statsmodels.tools.numdiff import approx_fprime, approx_hess
from statsmodels.tools.sm_exceptions import CollinearityWarning, PerfectSeparationWarning

from bayesglm import load, select

INFERT = pd.read_csv(DATA / "infert.csv")
TERMS = ["spontaneous", "induced"]
SETS = simulated("binomial", 90).assign(s=np.random.default_rng(0).integers(18, size=90))


@pytest.mark.parametrize("is_saved", [False, True])
def test_the_infertility_data_against_r(is_saved):
    res = select("case ~ spontaneous + induced + strata(stratum)", INFERT, "binomial", prior="aic")
    res = load(EXPECTED / "format9" / "matched.bayesglm") if is_saved else res
    one = res.submodel(TERMS)
    assert_allclose(
        [one.params, one.bse], [[1.9858755, 1.4090116], [0.3524435, 0.3607124]], rtol=1e-6
    )
    assert res.log_bf(TERMS) == pytest.approx(26.57711793 - 2)
    assert_allclose(one.to_statsmodels().params, one.params, atol=1e-4)
    assert "odds ratio" in str(res.summary(eform=True))


@pytest.mark.parametrize("information", ["model", "null"])
def test_one_case_in_each_set_is_coxs_model(information):
    terms, options = "spontaneous * induced + strata(stratum)", {"information": information}
    res = select(f"case ~ {terms}", INFERT, "binomial", **options)
    want = select(f"Surv(1, case) ~ {terms}", INFERT, "cox", **options)
    assert_same(res, want, 1e-6 if information == "model" else 0.002)
    assert_allclose(res.predict(INFERT[:9]), want.predict(INFERT[:9]), rtol=0.01)


def test_several_cases_against_every_choice_of_them():
    res = select("y ~ a + b + offset(c / 5) + strata(s)", SETS, "binomial", prior="bic")
    X, y, one = SETS[["a", "b"]].to_numpy(), SETS.y.to_numpy(), res.submodel(["a", "b"])
    choices = [
        np.array([np.isin(SETS.index, c) for c in itertools.combinations(rows.index, rows.y.sum())])
        for _, rows in SETS.groupby("s")
    ]

    def loglik(beta):
        eta = X @ beta + SETS.c.to_numpy() / 5
        return y @ eta - sum(logsumexp(each @ eta) for each in choices)

    beta, cases = one.params.to_numpy(), sum(each[0].sum() for each in choices if len(each) > 1)
    assert_allclose(approx_fprime(beta, loglik, centered=True), 0, atol=1e-5)
    assert_allclose(np.linalg.inv(one.cov_params()), -approx_hess(beta, loglik), rtol=1e-4)
    assert res.log_bf(["a", "b"]) == pytest.approx(loglik(beta) - loglik(0 * beta) - np.log(cases))
    chances = sum(softmax(each @ (X @ beta + SETS.c / 5)) @ each for each in choices)
    assert_allclose(one.resid, y - chances, atol=1e-7)
    assert cases < y.sum() and "only cases or only controls" in notes(res)


def test_counts_and_weights_are_more_members_of_the_same_set():
    rows = SETS.assign(a=SETS.a > 0, s=SETS.s % 4)
    counts = rows.groupby(["a", "f", "s"], as_index=False).y.agg(["sum", "size"])
    table = rows.value_counts(["y", "a", "f", "s"]).reset_index(name="w")
    want = select("y ~ a + f + strata(s)", rows, "binomial")
    assert_same(
        select("cbind(`sum`, size - `sum`) ~ a + f + strata(s)", counts, "binomial"), want, 1e-6
    )
    assert_same(select("y ~ a + f + strata(s)", table, "binomial", freq_weights="w"), want, 1e-6)


def test_separation_and_a_term_that_is_constant_within_sets():
    data = SETS.assign(sure=SETS.y * (SETS.c > 0), size=SETS.s**2)
    with pytest.warns((PerfectSeparationWarning, CollinearityWarning)) as caught:
        res = select("y ~ a + sure + size + strata(s)", data, "binomial", method="mcmc", seed=0)
    assert len(caught) == 2 and res.inclusion_probs["size"] == 0
    assert res.inclusion_probs["sure"] > 0.99 and 1 < res.params["sure"] < 30


@pytest.mark.parametrize(
    ("formula", "family", "options", "message"),
    [
        ("y ~ a + strata(s)", "probit", {}, "conditional logistic regression family='binomial'"),
        ("y ~ a + strata(s)", "binomial", {"scale": "X2"}, "matched sets"),
        ("y ~ a", "conditional-logit", {}, r"Add \+ strata"),
        ("y ~ a + strata(s) + (1 | f)", "binomial", {}, "cannot have random effects"),
        ("y ~ a + strata(s)", "binomial", {"freq_weights": np.full(90, 1.5)}, "whole numbers"),
        ("y ~ a + strata(s)", "binomial", {"freq_weights": np.full(90, 500)}, "too many"),
        ("y ~ a + strata(row)", "binomial", {}, "No set has both"),
        ("y ~ gappy + strata(s)", "binomial", {"missing": "impute"}, "cannot be used"),
    ],
)
def test_refusals(formula, family, options, message):
    with pytest.raises(ValueError, match=message):
        select(
            formula, SETS.assign(row=range(90), gappy=SETS.a.mask(SETS.b > 1)), family, **options
        )
