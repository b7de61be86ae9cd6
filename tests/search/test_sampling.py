"""Sampling under g-type priors: right on average, and honest about its error."""

import numpy as np
import pandas as pd
import pytest
from helpers import logged_crime, notes, simulated
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import CollinearityWarning, ConvergenceWarning

from bayesglm import BayesGLM, model_priors, select
from bayesglm.search import prior_mass
from bayesglm.search.mcmc.known import BestModels

PAIRS = "y ~ (a + b + c + d)^2 + f"
WAYS = ["with the catalogue", "by moves alone"]
SPACES = [
    {},
    {"heredity": "weak", "model_prior": "uniform"},
    {"heredity": "none", "max_terms": 3},
    {"always": ["a"], "model_prior": model_priors.Bernoulli(0.7)},
]


@pytest.fixture(params=WAYS)
def _catalogue(request, monkeypatch):
    """In a small space the catalogue does nearly all the work, and would hide a faulty move."""
    whole = BestModels.as_known_fits
    if request.param == "by moves alone":
        monkeypatch.setattr(BestModels, "as_known_fits", lambda known: whole(known.best(0)))


@pytest.mark.usefixtures("_catalogue")
@pytest.mark.parametrize(
    ("options", "family", "_catalogue"),
    [  # Any two of a space, a family and a way to move meet in some case.
        (options, family, WAYS[(i + j) % 3 > 0])
        for i, options in enumerate(SPACES)
        for j, family in enumerate(["gaussian", "binomial", "poisson"])
    ],
    indirect=["_catalogue"],
    ids=str,
)
def test_sampling_agrees_with_enumeration(family, options):
    model = BayesGLM.from_formula(PAIRS, simulated(family, n=200, effect=0.3), family, **options)
    exact, res = model.fit("enumerate"), model.fit("mcmc", seed=1, mcse_tol=0.004)
    assert res.converged and not res.enumerated and res.inclusion_mcse.max() < 0.004
    assert (abs(res.inclusion_probs - exact.inclusion_probs) <= 4 * res.inclusion_mcse + 3e-4).all()
    assert_allclose(res.size_probs, exact.size_probs, atol=0.02)
    assert list(res.top_models(3).terms) == list(exact.top_models(3).terms)
    assert_allclose(res.top_models(3).post_prob, exact.top_models(3).post_prob, rtol=0.03)


def errors_over_their_estimates(family, seeds):
    if family == "gaussian":
        model = BayesGLM.from_formula("y ~ .", logged_crime())
    else:
        model = BayesGLM.from_formula(
            PAIRS, simulated(family, n=150, effect=0.4), family, heredity="weak"
        )
    exact = model.fit("enumerate").inclusion_probs
    runs = [model.fit("mcmc", seed=seed, n_jobs=1) for seed in seeds]
    z = pd.DataFrame([(res.inclusion_probs - exact) / res.inclusion_mcse for res in runs])
    return z.loc[:, exact.between(0.02, 0.98)].to_numpy().ravel()


def test_errors_are_honest_over_fifty_seeds():
    """One estimate of the error serves every family, so they share the seeds."""
    seeds = {"gaussian": range(16), "binomial": range(16, 33), "poisson": range(33, 50)}
    found = {family: errors_over_their_estimates(family, own) for family, own in seeds.items()}
    for family, z in found.items():
        # The root mean square of n standard normals has a variance of 1 / 2n.
        assert abs(np.sqrt(np.mean(z**2)) - 1) < 3.5 / np.sqrt(2 * z.size) < 0.3, family
    z = np.concatenate(list(found.values()))
    assert z.size >= 250 and 0.92 < (abs(z) < 2).mean() < 0.985


def test_modes_that_no_single_move_joins():
    rng = np.random.default_rng(1)
    X, signal = rng.normal(size=(100, 16)), rng.normal(size=100)
    for first in (0, 3):  # Either triple explains y, and no part of one explains anything.
        X[:, first : first + 2] *= 10
        X[:, first + 2] = (
            signal - X[:, first : first + 2].sum(axis=1) + 0.003 * rng.normal(size=100)
        )
    model = BayesGLM(signal + 0.3 * rng.normal(size=100), X)
    exact = model.fit("enumerate").inclusion_probs
    assert 0.15 < exact["x1"] < 0.85
    for seed in range(5):
        res = model.fit("mcmc", seed=seed)
        assert (abs(res.inclusion_probs - exact) < 4.5 * res.inclusion_mcse).all()


@pytest.mark.usefixtures("_catalogue")
def test_sampling_with_aliased_columns():
    data = simulated(n=60).assign(e=lambda frame: frame.a + frame.b, g=lambda frame: frame.f)
    with pytest.warns(CollinearityWarning):
        model = BayesGLM.from_formula("y ~ .", data, model_prior="uniform")
    exact, res = model.fit("enumerate"), model.fit("mcmc", seed=0)
    assert (abs(res.inclusion_probs - exact.inclusion_probs) < 4 * res.inclusion_mcse).all()


def test_wide_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2500))
    res = BayesGLM(X[:, [5, 900, 2000]] @ [1, -1, 1] + rng.normal(size=100), X, max_terms=10).fit(
        seed=0, mcse_tol=0.03, maxiter=800
    )
    assert res.median_model == ("x6", "x901", "x2001")
    assert len(str(res.summary()).splitlines()) < 70


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("method", ["mcmc", "enumerate"])
def test_the_result_does_not_depend_on_the_workers(family, method):
    model = BayesGLM.from_formula(
        PAIRS + " + a:f + b:f + I(a**2)", simulated(family), family, heredity="none"
    )
    one, *others = (model.fit(method, seed=5, n_jobs=n_jobs) for n_jobs in (1, 2, 5))
    for other in others:
        assert other.inclusion_probs.equals(one.inclusion_probs) and other.params.equals(one.params)
        assert other.top_models().equals(one.top_models()) and other.n_models == one.n_models


def test_a_drawn_seed_is_shown_and_repeats_the_run():
    res = select(PAIRS, simulated(), method="mcmc")
    seed = int(notes(res).split("Seed: ")[1].split()[0])
    assert select(PAIRS, simulated(), method="mcmc", seed=seed).params.equals(res.params)
    assert not select(PAIRS, simulated(), method="mcmc", seed=seed + 1).params.equals(res.params)


@pytest.mark.parametrize("maxiter", [1, 100, 5000])
def test_reaching_maxiter_warns(maxiter):
    with pytest.warns(ConvergenceWarning, match="maxiter") as caught:
        res = select(PAIRS, simulated(), method="mcmc", maxiter=maxiter, mcse_tol=1e-4, seed=0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not res.converged and "Converged: NO" in notes(res)


def test_model_probabilities_where_no_model_comes_twice():
    basis = np.linalg.qr(
        np.column_stack([np.ones(200), np.random.default_rng(0).normal(size=(200, 60))])
    )[0]
    y = basis[:, 1:] @ np.full(60, 2.3)
    res = BayesGLM(y, basis[:, 1:], scale=1, prior="unit-information", model_prior="uniform").fit(
        seed=0
    )
    odds = np.exp(2.3**2 / 2 * 200 / 201) / np.sqrt(201)  # The terms are independent.
    best = res.top_models(1).iloc[0]
    assert best.post_prob == pytest.approx(odds**best.n_terms / (1 + odds) ** 60, rel=0.15, abs=0)
    assert "single models are rough" in notes(res)


@pytest.mark.parametrize(
    "options",
    [
        {"heredity": "weak"},
        {"model_prior": "uniform"},
        {"max_terms": 2, "model_prior": model_priors.Bernoulli(0.9)},
    ],
    ids=str,
)
def test_estimated_prior_probabilities_are_near_and_marked(options, monkeypatch):
    exact = select(PAIRS, simulated(), **options)
    assert "are estimates" not in notes(exact)
    monkeypatch.setattr(prior_mass, "_MAX_WALK", 0)
    estimated = select(PAIRS, simulated(), **options)
    assert_allclose(estimated.prior_inclusion_probs, exact.prior_inclusion_probs, atol=0.006)
    assert "prior inclusion probabilities are estimates" in notes(estimated)


def test_progress(capsys):
    select(PAIRS, simulated(), method="mcmc", progress=True, seed=0)
    assert "MC error" in capsys.readouterr().err
    select(PAIRS, simulated(), method="mcmc", seed=0)
    assert "draws" not in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_the_best_model_of_a_diffuse_posterior(seed, ozone):
    half = ozone.sample(165, random_state=seed)
    formula = "ozone ~ (. - wind - vis)^2 + I(hum^2) + I(dpg^2) + I(ibt^2) + I(temp^2)"
    options = {"prior": "aic", "heredity": "none", "model_prior": "uniform"}
    model = BayesGLM.from_formula(formula, half, **options)
    exact = model.fit("enumerate")
    assert exact.top_models(1).post_prob[0] < 0.01
    assert model.fit("mcmc", seed=0).best_model == exact.best_model
