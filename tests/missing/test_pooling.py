"""Pooling completed data sets that were imputed elsewhere."""

import numpy as np
import pandas as pd
import pytest
from helpers import notes
from numpy.testing import assert_allclose
from scipy.special import softmax
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

import bayesglm
from bayesglm import select

MODELS = [[], ["a"], ["log(x)"], ["a", "log(x)"]]


def copies(count=6, n=80):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.normal(size=n), "x": rng.lognormal(size=n)})
    data["y"] = 0.3 * data.a + 0.3 * np.log(data.x) + rng.normal(size=n)
    data = data.assign(case=data.y > 0, time=np.exp(-data.y))
    return [
        data.assign(x=data.x.mask(data.index < 20, rng.lognormal(size=n))) for _ in range(count)
    ]


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {}),
        ("y", {"always": ["log(x)"]}),
        ("case", {"family": "binomial", "information": "null"}),
        ("Surv(time, a > -1)", {"family": "cox"}),
    ],
)
def test_bayes_factors_against_the_full_model_are_averaged(response, options):
    frames = [frame.assign(event=frame.index % 5 > 0) for frame in copies()]
    formula = f"{response} ~ a + log(x)".replace("a > -1", "event")
    options = {"model_prior": "uniform", "mcse_tol": 0.5, **options}
    res, each = select(formula, frames, **options), [select(formula, f, **options) for f in frames]
    log_bf = np.array([[fit.log_bf(model) for model in MODELS] for fit in each])
    joint = softmax(log_bf - log_bf[:, -1:])  # By completion and model.
    probs, weights = joint.sum(axis=0), joint.sum(axis=1)
    assert res.inclusion_probs["a"] == pytest.approx(probs[1] + probs[3], abs=1e-3)
    assert res.log_bf(["a"]) == pytest.approx(np.log(probs[1] / probs[0]), abs=5e-3)
    best = res.top_models().iloc[0]
    assert best.log_bf == pytest.approx(res.log_bf(best.terms))
    assert res.top_models().post_prob.sum() == pytest.approx(1)
    means = np.array([fit.params for fit in each])
    variance = weights @ (np.array([fit.bse for fit in each]) ** 2 + (means - weights @ means) ** 2)
    assert_allclose([res.params, res.bse], [weights @ means, np.sqrt(variance)], atol=1e-3)
    row = {"a": 1.0, "x": 2.0}
    if "Surv" not in response:
        assert_allclose(res.predict(row), weights @ [fit.predict(row) for fit in each], atol=2e-3)
    within = np.array([fit.submodel(["a", "log(x)"]).params for fit in each])
    assert_allclose(res.submodel(["a", "log(x)"]).params, within.mean(axis=0), atol=1e-3)


def test_too_few_completions_warn_and_the_error_falls_with_more(tmp_path):
    with pytest.warns(ConvergenceWarning, match=r"6 completed data sets count as \d"):
        few = select("y ~ a + log(x)", copies())
    many = select("y ~ a + log(x)", copies(96), mcse_tol=0.1, method="mcmc", seed=0, maxiter=512)
    assert not few.converged and "0 (exact)" not in str(few.summary())
    assert many.converged and many.inclusion_mcse.max() < few.inclusion_mcse.max()
    few.save(tmp_path / "fit")
    again = bayesglm.load(tmp_path / "fit")
    assert_allclose(again.conf_int(), few.conf_int())
    (drawn,) = again.imputations(1)
    assert any(drawn.x.equals(frame.x) for frame in copies())


def test_without_a_full_model_the_weights_are_equal():
    rng = np.random.default_rng(0)
    noise = pd.DataFrame(rng.normal(size=(30, 30))).add_prefix("z")
    frames = [frame[["y", "x"]].join(noise) for frame in copies(3, 30)]
    res, *each = (select("y ~ .", d, max_terms=1, mcse_tol=0.5) for d in (frames, *frames))
    assert_allclose(res.inclusion_probs, np.mean([f.inclusion_probs for f in each], axis=0))
    assert "equal weights" in notes(res)


def test_rows_are_matched_by_their_labels_and_an_imputed_response_is_dropped():
    frames = copies(3)
    frames[1].loc[:2, "y"] = 0.0
    with pytest.warns(ValueWarning, match="'y' differs between the frames in 3"):
        res = select("y ~ a + x", [frames[0], frames[1][::-1], frames[2]], mcse_tol=0.5)
    want = select("y ~ a + x", [frame[3:] for frame in frames], mcse_tol=0.5)
    assert res.nobs == 77
    assert_allclose(res.params, want.params)


def test_stacked_imputations_warn():
    stacked = pd.concat(copies(2), keys=[1, 2], names=[".imp"]).reset_index(0)
    with pytest.warns(ValueWarning, match="stacked"):
        select("y ~ a + x", stacked)


def test_frames_that_do_not_differ_warn():
    with pytest.warns(ValueWarning, match="do not differ"):
        select("y ~ a + x", copies(1) * 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame[1:], "79 rows"),
        (lambda frame: frame.drop(columns="a"), "Only one of"),
        (lambda frame: frame.assign(a=frame.a + 1), "in every row"),
        (lambda frame: frame.sample(frac=1, random_state=0, ignore_index=True), "copies of one"),
        (lambda frame: frame.assign(x=frame.x.mask(frame.index < 20)), "before imputation"),
    ],
)
def test_frames_that_are_not_copies_are_refused(change, message):
    first, second = copies(2)
    with pytest.raises(ValueError, match=message):
        select("y ~ a + x", [first, change(second)])
