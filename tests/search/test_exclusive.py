"""`exclusive` deletes models and renormalises, in every search."""

import numpy as np
import pandas as pd
import pytest
from helpers import SLAB, notes, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import SpecificationWarning

from bayesglm import load, select
from bayesglm.model_priors import Bernoulli, BySize
from bayesglm.priors import FixedG

FORMULA, LISTS = "y ~ a*b + c + d + f", [["a", "c"], ["c", "d", "f"], ["a:b", "d"]]


def renormalised(formula, data, family="gaussian", lists=LISTS, **options):
    """From the fit without the lists, give the models that they allow, and those models' terms."""
    res = select(formula, data, family, **options)
    top = res.top_models(1000)
    top = top[[all(len({*terms} & {*each}) < 2 for each in lists) for terms in top.terms]]
    has = pd.DataFrame({t: [t in terms for terms in top.terms] for t in res.inclusion_probs.index})
    return top.assign(post_prob=top.post_prob / top.post_prob.sum()), has


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("gaussian", {}),
        ("gaussian", {"heredity": "none", "model_prior": "uniform", "max_terms": 2}),
        ("binomial", {"heredity": "weak", "model_prior": Bernoulli(0.3)}),
        ("poisson", {"information": "null"}),
    ],
)
@pytest.mark.parametrize("method", ["enumerate", "mcmc"])
def test_against_deleting_models(family, options, method):
    data = simulated(family, 100, effect=0.3)
    top, has = renormalised(FORMULA, data, family, **options)
    res = select(FORMULA, data, family, exclusive=LISTS, method=method, seed=0, **options)
    is_exact = method == "enumerate"
    tolerance = 1e-9 if is_exact else 0.04  # Four times mcse_tol.
    assert_allclose(res.inclusion_probs, top.post_prob.to_numpy() @ has, atol=tolerance)
    assert res.top_models(1).post_prob.iloc[0] == pytest.approx(top.post_prob.max(), abs=tolerance)
    prior = (top.post_prob / np.exp(top.log_bf)).to_numpy()
    assert_allclose(res.prior_inclusion_probs, prior @ has / prior.sum(), atol=1e-8)
    assert res.n_models == len(top) or not is_exact


@pytest.mark.parametrize("prior", [SLAB, "lori"])
def test_the_independent_priors(prior):
    data, lists = simulated(n=60, effect=0.3), [["a", "b"]]
    options = {"prior": prior, "seed": 0, "mcse_tol": 0.005}
    top, has = renormalised("y ~ a + b + c", data, lists=lists, **options)
    res = select("y ~ a + b + c", data, exclusive=lists, **options)
    assert res.joint_inclusion().loc["a", "b"] == 0
    assert_allclose(res.inclusion_probs, top.post_prob.to_numpy() @ has, atol=0.04)


def test_many_lists_are_sampled():
    """With orthogonal columns and a known scale, the lists are independent a posteriori."""
    rng = np.random.default_rng(0)
    X = np.linalg.qr(np.column_stack([np.ones(200), rng.normal(size=(200, 90))]))[0][:, 1:]
    y = X @ rng.normal(0, 1.5, 90) + rng.normal(size=200)
    data = pd.DataFrame(X).add_prefix("x")
    lists = data.columns.to_numpy().reshape(30, 3).tolist()
    options = {"scale": 1, "prior": FixedG(3), "model_prior": "uniform", "seed": 0}
    res = select("y ~ .", data.assign(y=y), exclusive=lists, **options)
    odds = np.exp(3 / 8 * (y @ X) ** 2).reshape(30, 3) / 2
    want = odds / (1 + odds.sum(axis=1, keepdims=True))
    assert_allclose(res.inclusion_probs, want.ravel(), atol=0.04)
    assert_allclose(res.prior_inclusion_probs, 0.25, atol=0.01)


def test_always_bars_its_rivals_and_their_children(tmp_path):
    with pytest.warns(SpecificationWarning, match="excludes 'a', 'a:b' from every model"):
        res = select("y ~ a*b + c", simulated(), always="c", exclusive=["a", "c"])
    res.save(tmp_path / "saved")
    res = load(tmp_path / "saved")
    assert res.inclusion_probs[["a", "a:b"]].tolist() == [0, 0] and res.n_models == 2
    assert "at most one term from 'a', 'c'" in notes(res)
    assert not res.sensitivity().loc["a"].any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exclusive": "a"}, "must be lists of terms"),
        ({"exclusive": [["a"]]}, "two or more terms"),
        ({"exclusive": [["a", "z"]]}, "'z'"),
        ({"exclusive": [["a", "b"]], "always": "a + b"}, "all in always"),
        ({"exclusive": [["a", "b"]], "model_prior": BySize([0, 0, 1, 1])}, "smaller sizes"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select("y ~ a + b + c", simulated(), **options)
