"""A family is one file and a line of registration, and a link never stands in for a family."""

from typing import NamedTuple

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import notes, simulated
from numpy.testing import assert_allclose

import bayesglm
from bayesglm._compile import Array
from bayesglm._compile.lanes import each, kept
from bayesglm.families import FAMILIES
from bayesglm.families.base import ROWS, Family, RowLikelihood
from bayesglm.families.binomial import Binomial
from bayesglm.families.links import LOG
from bayesglm.numerics.elementary import exp


class Times(NamedTuple):
    y: Array
    weights: Array


@ROWS.implementation()
def exponential_rows(box, start, expected, dispersion, eta, weight, score, by_row):
    y, w, total = box[0].y[start:], box[0].weights[start:], 0.0
    for i in each(len(eta)):
        ratio = y[i] * exp(-eta[i])
        score[i], weight[i] = w[i] * (ratio - 1.0), w[i] * (1.0 if expected else ratio)
        total += kept(-w[i] * (ratio + eta[i]), by_row, eta, i)
    return total


class Exponential(Family):
    """A gamma of shape 1. It shares its link with the Poisson, and nothing else."""

    name, statsmodels_name = "exponential", "Gamma"
    likelihoods = {LOG: RowLikelihood(exponential_rows, None, False, 10)}  # noqa: RUF012

    def read(self, left):
        return left.plain(left.numbers(self.name, signed=False)[:, 0])

    def variance(self, mean, dispersion):
        return mean**2

    def row_data(self, y, weights):
        return Times(y, weights)


@pytest.fixture
def data(monkeypatch):
    monkeypatch.setitem(FAMILIES, "exponential", Exponential(LOG))
    frame = simulated()
    return frame.assign(y=np.random.default_rng(0).exponential(np.exp(0.4 * frame.a)))


def test_a_new_family_gets_its_own_bayes_factors(data, tmp_path):
    family = sm.families.Gamma(sm.families.links.Log())
    res = bayesglm.select("y ~ a*b + f", data, "exponential", prior="bic")
    table, fits = res.top_models(), {}
    for terms in table.terms:
        model = sm.GLM.from_formula(" + ".join(["y ~ 1", *terms]), data, family=family)
        fits[terms] = model.fit(scale=1.0, tol=1e-13, tol_criterion="params")
    scores = [-fit.deviance / 2 - fit.df_model * np.log(80) / 2 for fit in fits.values()]
    assert_allclose(table.log_bf, np.array(scores) + fits[()].deviance / 2, atol=1e-7)

    best, want = res.submodel("best"), fits[res.best_model]
    assert_allclose(best.bse[want.params.index], want.bse, rtol=1e-6)
    assert_allclose(best.to_statsmodels().params[want.params.index], want.params, atol=1e-4)
    assert "exponential (log link)" in notes(res) and "Dispersion" not in notes(res)
    assert "obs_ci_lower" not in res.get_prediction().summary_frame()
    res.save(tmp_path / "fit")
    assert bayesglm.load(tmp_path / "fit").resid_pearson.equals(res.resid_pearson)


def test_a_new_family_works_in_both_searches(data):
    exact, sampled = (
        bayesglm.select("y ~ a*b + f + c", data, "exponential", always=["c"], method=method, seed=0)
        for method in ("enumerate", "mcmc")
    )
    assert (
        abs(sampled.inclusion_probs - exact.inclusion_probs) <= 4 * sampled.inclusion_mcse
    ).all()
    assert "Intercept prior: flat" in notes(exact)
    with pytest.raises(ValueError, match=r"exposure applies only to .* 'poisson'"):
        bayesglm.select("y ~ a", data, "exponential", exposure="y")


def test_a_link_that_a_family_lacks_is_refused():
    with pytest.raises(ValueError, match="no likelihood for the Log link"):
        Binomial(LOG)


@ROWS.implementation()
def failing_rows(box, start, expected, dispersion, eta, weight, score, by_row):
    raise MemoryError("No room.")


def test_an_error_deep_in_compiled_code_reaches_the_caller(data, monkeypatch):
    monkeypatch.setitem(Exponential.likelihoods, LOG, RowLikelihood(failing_rows, None, False, 10))
    with pytest.raises(MemoryError, match="No room"):
        bayesglm.select("y ~ a + b", data, "exponential")
