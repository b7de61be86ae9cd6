"""SpikeSlab and LoRI."""

import itertools
import threading

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from helpers import EXPECTED, SLAB, notes, simulated
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.tools.sm_exceptions import CollinearityWarning, EstimationWarning

import bayesglm
from bayesglm import BayesGLM, priors, select
from bayesglm.search.independent.lori import LoRISampler
from bayesglm.search.independent.spike_slab import SlabSampler
from bayesglm.search.schedule import Schedule

GEWEKE = pd.read_csv(EXPECTED / "geweke_exact.csv", keep_default_na=False)


@pytest.mark.parametrize("factor", [0.5, 1, 2])
@pytest.mark.parametrize("name", ["happy", "hald"])
def test_geweke(name, factor):
    data, happy = bayesglm.datasets.load(name), name == "happy"
    response = "happy" if happy else "y"
    terms = list(data.columns.drop(response))
    sd = dict(
        zip(
            terms,
            factor * np.array([0.08, 8, 4, 2] if happy else [2, 0.89, 2.1, 0.74]),
            strict=True,
        )
    )
    prior = priors.SpikeSlab(
        sd,
        lower=0 if happy else -np.inf,
        intercept_sd=9 if happy else 40 * factor,
        sigma0=2.5,
        nu=0.01,
    )
    res = select(f"{response} ~ .", data, prior=prior, model_prior="uniform", seed=0)
    found = res.top_models(16).set_index("terms").post_prob.to_dict()
    for row in GEWEKE[(GEWEKE.data == name) & (GEWEKE.sd_factor == factor)].itertuples():
        value = found.get(tuple(terms[int(i) - 1] for i in row.predictors.split()), 0)
        assert value == pytest.approx(row.prob, abs=min(0.01, 2e-4 + 0.25 * row.prob))
    assert not happy or (res.sample(30_000, seed=0)[terms] >= 0).all(axis=None)


def weighted_average(log_weights, values):
    weights = special.softmax(log_weights)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


def test_spike_slab_against_weighted_draws_from_its_prior():
    data = simulated(n=12, seed=4).assign(w=np.resize([0.2, 0.4], 12))
    prior = priors.SpikeSlab(
        {"a": 0.6, "b": 0.5, "c": 0.3, "f": 0.4, "a:b": 0.3}, mean={"a": 0.3, "f": -0.2},
        lower={"b": 0.1, "c": -0.2}, upper={"c": 0.3, "a:b": 0}, intercept_sd=1, sigma0=0.7, nu=6,
    )  # fmt: skip
    options = {"always": ["c"], "var_weights": "w", "max_terms": 3}
    res = select("y ~ a + b + c + f + a:b", data, prior=prior, seed=0, **options)
    rng, size, terms = np.random.default_rng(0), 600_000, ["a", "b", "f", "a:b"]
    models = reference.model_priors(terms, max_terms=3)
    included = np.array([[t in m for t in terms] for m in models])[
        rng.choice(len(models), size, p=list(models.values()))
    ]
    mean, sd = np.array([0, 0.3, 0, 0, -0.2, -0.2, 0]), np.array([1, 0.6, 0.5, 0.3, 0.4, 0.4, 0.3])
    low, high = np.full(7, -np.inf), np.full(7, np.inf)
    low[[2, 3]], high[[3, 6]] = [0.1, -0.2], [0.3, 0]
    ends = special.ndtr((np.array([low, high]) - mean) / sd)
    beta = mean + sd * special.ndtri(rng.uniform(*ends, (size, 7)))
    beta[:, [1, 2, 4, 5, 6]] *= included[:, [0, 1, 2, 2, 3]]
    X = np.column_stack(
        [np.ones(12), data.a, data.b, data.c, data.f == "v", data.f == "w", data.a * data.b]
    )
    ss = 6 * 0.49 + (data.y.to_numpy() - beta @ X.T) ** 2 @ data.w.to_numpy()
    want, error = weighted_average(-9 * np.log(ss), np.column_stack([included, beta, ss / 16]))
    found = np.array([*res.inclusion_probs[terms], *res.params, res.scale])
    assert (abs(found - want) < 4 * error + 0.006).all()


def lori_prior(rng, size, p, sparsity=0.5, concentration=(1, 1)):
    rho, alpha = (
        rng.beta(1, p**sparsity, size),
        rng.gamma(concentration[0], 1 / concentration[1], size),
    )
    fresh = (
        rng.standard_cauchy((size, p)) ** 2
        / rng.chisquare(1, (size, p))
        * (rng.random((size, p)) < rho[:, None])
    )
    label = np.zeros((size, p), int)
    for j in range(1, p):
        copied = label[np.arange(size), rng.integers(j, size=size)]
        label[:, j] = np.where(rng.random(size) * (alpha + j) < alpha, j, copied)
    return np.take_along_axis(fresh, label, axis=1), label


@pytest.mark.parametrize(
    ("n", "terms", "options", "hyper"),
    [
        (30, ["a", "b", "c", "d"], {}, {}),
        (4, ["a", "b", "c", "d", "a:b", "c:d"], {"heredity": "none"}, {"sparsity": 0}),
        (
            25,
            ["a", "b", "f", "a:b"],
            {"always": ["c"], "max_terms": 3},
            {"concentration": (3, 0.5)},
        ),
    ],
)
def test_lori_against_weighted_draws_from_its_prior(n, terms, options, hyper):
    data, always = simulated(n=n, seed=1, effect=0.8), options.get("always", [])
    res = select(
        "y ~ " + " + ".join(terms + always),
        data,
        prior=priors.LoRI(**hyper),
        seed=0,
        mcse_tol=0.003,
        **options,
    )
    kappa, label = lori_prior(np.random.default_rng(0), 200_000, len(terms), **hyper)
    space = reference.model_priors(
        terms, options.get("heredity", "strong"), max_terms=options.get("max_terms", 9)
    )
    bits = 2 ** np.arange(len(terms))
    allowed = np.isin((kappa > 0) @ bits, [np.isin(terms, model) @ bits for model in space])
    kappa, label = np.minimum(kappa[allowed], 1e10), label[allowed]
    blocks = [
        pd.get_dummies(data.f).iloc[:, 1:] if t == "f" else data[t.split(":")].prod(axis=1)
        for t in terms
    ]
    X, base = np.column_stack(blocks).astype(float), np.column_stack([np.ones(n), data[always]])
    length, residual = np.sqrt(n) * X.std(axis=0), np.eye(n) - base @ np.linalg.pinv(base)
    X, y = residual @ X / length, residual @ data.y
    root = np.sqrt(np.repeat(kappa, [2 if t == "f" else 1 for t in terms], axis=1))
    inner = np.eye(X.shape[1]) + root[:, :, None] * (X.T @ X) * root[:, None]
    beta = root * np.linalg.solve(inner, (root * (y @ X))[..., None])[..., 0]
    log_weights = -np.linalg.slogdet(inner)[1] / 2 - (n - base.shape[1]) / 2 * np.log(
        y @ y - beta @ (y @ X)
    )
    pairs = list(itertools.combinations(range(len(terms)), 2))
    together = np.transpose([label[:, i] == label[:, j] for i, j in pairs])
    want, error = weighted_average(log_weights, kappa > 0)
    assert (
        abs(res.inclusion_probs[terms] - want) < 4 * np.hypot(error, res.inclusion_mcse[terms])
    ).all()
    assert_allclose(
        [res.group_probs.iloc[pair] for pair in pairs],
        weighted_average(log_weights, together)[0],
        atol=0.02,
    )
    slopes = res.params.drop(["Intercept", *always])
    assert (
        abs(slopes - weighted_average(log_weights, beta / length)[0]) < 0.04 * res.bse[slopes.index]
    ).all()
    assert_allclose(res.prior_inclusion_probs[terms], (kappa > 0).mean(axis=0), atol=0.012)


def assert_same_mean(chain, direct):
    batches = np.asarray(chain, float).reshape(40, -1, np.shape(chain)[1]).mean(axis=1)
    error = np.hypot(stats.sem(batches), stats.sem(direct))
    assert (abs(batches.mean(axis=0) - direct.mean(axis=0)) < 4 * error).all()


def test_spike_slab_gets_it_right():
    """Alternating a step with a fresh response must leave the prior in place (Geweke, 2004)."""
    rng, data = np.random.default_rng(0), simulated(n=5)
    prior = priors.SpikeSlab(
        0.5, mean={"a": 0.4}, lower={"b": 0}, intercept_sd=0.7, sigma0=1.5, nu=8
    )
    sampler = SlabSampler(
        BayesGLM.from_formula("y ~ a + b + c", data, prior=prior)._problem, Schedule()
    )
    X, state, chain = data[list("abc")].to_numpy(), sampler.start(0, rng), []
    for _ in range(20_000):
        state, draws = sampler.advance(state, 1)
        beta, s2 = sampler.on_user_scale(draws["coefficients"])[0], draws["variances"][0]
        chain.append([*beta, *beta**2, *(beta[1:] != 0), 1 / s2])
        y = beta[0] + X @ beta[1:] + np.sqrt(s2) * rng.normal(size=5)
        columns = np.vstack([((X - X.mean(axis=0)) / sampler.length).T, y - y.mean()])
        sampler.products = sampler.products._replace(columns=columns, gram=columns @ columns.T)
        sampler.slab.centres[-1] = y.mean()
    beta = rng.normal([0, 0.4, 0, 0], [0.7, 0.5, 0.5, 0.5], (200_000, 4))
    beta[:, 2] = abs(beta[:, 2])
    beta[:, 1:] *= rng.random((200_000, 3)) < rng.random((200_000, 1))
    assert_same_mean(
        chain, np.column_stack([beta, beta**2, beta[:, 1:] != 0, rng.chisquare(8, 200_000) / 18])
    )


@pytest.mark.parametrize("p", [3, 6])
def test_lori_gets_it_right(p):
    """The same, on the response's direction, which is all that the improper variance leaves."""
    rng = np.random.default_rng(0)
    sampler = LoRISampler(
        BayesGLM(rng.normal(size=4), rng.normal(size=(4, p)), prior="lori")._problem, Schedule()
    )
    columns, state, chain = sampler.model.products.columns, sampler.start(3, rng), []
    span = np.linalg.svd(columns)[2][:3]

    def features(kappa, label):
        return np.stack(
            [
                kappa[..., 0] > 0,
                kappa[..., 1] > 3,
                (kappa > 0).all(axis=-1),
                label[..., 0] == label[..., 2],
            ],
            -1,
        )

    for _ in range(20_000):
        state, _ = sampler.advance(state, 1)
        kappa = state.partition.kappa[state.partition.label]
        chain.append(features(kappa, state.partition.label))
        y = (np.sqrt(kappa) * rng.normal(size=p)) @ columns + rng.normal(size=3) @ span
        y /= np.linalg.norm(y)
        sampler.model = sampler.model._replace(y=y, target=columns @ y)
    assert_same_mean(chain, features(*lori_prior(rng, 200_000, p)).astype(float))


def test_a_bound_far_in_the_tail():
    data = simulated(n=2000).assign(y=lambda frame: -5 * frame.a + 0.01 * frame.y)
    prior = priors.SpikeSlab(10, lower={"a": 0}, intercept_sd=10, sigma0=1, nu=1)
    draws = select("y ~ a", data, prior=prior, always=["a"], seed=0).sample(20_000, seed=0).a
    centred = data.a - data.a.mean()
    assert draws.min() > 0
    assert draws.mean() == pytest.approx(data.y.var() / -(centred @ data.y), rel=0.03)


def test_lori_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 60))
    res = BayesGLM(3 * X[:, 7] - 3 * X[:, 20] + rng.normal(size=30), X, prior="lori").fit(
        seed=0, mcse_tol=0.03
    )
    assert set(res.inclusion_probs.nlargest(2).index) == {"x8", "x21"}
    assert_allclose(res.param_medians[["x8", "x21"]], [3, -3], atol=0.6)


@pytest.mark.parametrize("prior", [SLAB, "lori"])
def test_seeds_weights_and_constraints(prior):
    data = simulated(n=40).assign(w=np.resize([1, 3], 40))
    options = {"prior": prior, "max_terms": 3, "seed": 3}
    one, two = (select("y ~ a*b + f", data, freq_weights="w", n_jobs=j, **options) for j in (1, 2))
    assert one.params.equals(two.params) and one.top_models().equals(two.top_models())
    expanded = select("y ~ a*b + f", data.loc[data.index.repeat(data.w)], **options)
    assert_allclose(one.inclusion_probs, expanded.inclusion_probs, atol=0.025)
    assert set(one.top_models(100).terms) <= set(
        reference.model_priors(["a", "b", "a:b", "f"], max_terms=3)
    )
    assert one.top_models().log_bf.isna().all() and "MC err" in notes(one)
    sub = one.submodel(["b", "a:b"])
    assert list(sub.inclusion_probs) == [0, 1, 1, 0] and sub.params["a"] == 0 != sub.params["b"]


@pytest.mark.parametrize("prior", [SLAB, "lori"])
def test_errors_are_honest(prior):
    model = BayesGLM.from_formula("y ~ a + b + c + d", simulated(n=40), prior=prior)
    runs = [model.fit(seed=seed, maxiter=4096, mcse_tol=0.05) for seed in range(50)]
    values = pd.DataFrame([res.inclusion_probs for res in runs])
    z = (values - values.mean()) / pd.DataFrame([res.inclusion_mcse for res in runs])
    assert 0.9 < (abs(z.to_numpy()) < 2).mean() < 0.995


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": SLAB, "method": "enumerate"}, "no closed form"),
        ({"prior": "lori", "method": "enumerate"}, "no closed form"),
        ({"prior": "lori", "family": "poisson"}, "only for family='gaussian'"),
        ({"prior": SLAB, "scale": 1}, "unknown variance"),
        ({"prior": "lori", "model_prior": "beta-binomial"}, "its own prior"),
        ({"prior": SLAB, "intercept_prior": "flat"}, "intercept_sd"),
        (
            {"prior": priors.SpikeSlab(1, lower=0, intercept_sd=1, sigma0=1, nu=1)},
            "'f' has several",
        ),
        ({"prior": priors.SpikeSlab({"a": 1}, intercept_sd=1, sigma0=1, nu=1)}, "no value for 'f'"),
        (
            {
                "prior": priors.SpikeSlab(
                    1, lower={"a": 2}, upper={"a": 1}, intercept_sd=1, sigma0=1, nu=1
                )
            },
            "below its upper",
        ),
    ],
)
def test_what_cannot_apply_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        select("y ~ a + f", simulated(), **options)


@pytest.mark.parametrize("prior", [SLAB, "lori"])
def test_the_intercept_alone(prior):
    data = simulated()
    res = select("y ~ 1", data, prior=prior, seed=0)
    assert res.params["Intercept"] == pytest.approx(data.y.mean(), abs=0.01)
    assert res.cov_params().iloc[0, 0] == pytest.approx(data.y.var() / 80, rel=0.07)
    assert prior != "lori" or res.group_probs.empty


def nearly_exact(sd):
    data = simulated()
    return data.assign(y=2 * data.a - data.b + sd * np.random.default_rng(1).normal(size=80))


@pytest.mark.parametrize("sd", [1e-4, 1e-8, 1e-10])
def test_lori_resolves_tiny_noise(sd):
    data = nearly_exact(sd)
    res = select("y ~ a + b + c", data, prior="lori", seed=0)
    plain = sm.OLS.from_formula("y ~ a + b", data).fit()
    assert res.scale == pytest.approx(plain.scale, rel=0.1, abs=0)
    assert_allclose(res.bse[["a", "b"]], plain.bse[["a", "b"]], rtol=0.2)


def test_lori_says_what_it_cannot_resolve():
    with pytest.warns(EstimationWarning, match="exact fit"):
        select("y ~ a + b + c", nearly_exact(0), prior="lori", seed=0)
    with pytest.warns(CollinearityWarning), pytest.warns(EstimationWarning, match="too nearly"):
        select("y ~ a + b + I(a + b)", nearly_exact(1e-10), prior="lori", seed=0)


def test_lori_keeps_to_one_thread_when_asked(monkeypatch):
    monkeypatch.delattr(threading.Thread, "start")
    assert "LoRI" in notes(select("y ~ a*b", simulated(), prior="lori", n_jobs=1, seed=0))
