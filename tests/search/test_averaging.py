"""Everything that is averaged, against a brute-force average over all models."""

import itertools

import numpy as np
import pandas as pd
import patsy
import pytest
import reference
from helpers import FAMILIES, assert_same, simulated
from numpy.testing import assert_allclose
from reference import Reference
from scipy import stats

from bayesglm import BayesGLM, model_priors, priors, select
from bayesglm.search.exact import enumeration

TERMS = ["a", "b", "f", "a:b"]
CASES = {
    "gaussian": ("gaussian", 15, {}, {}),
    "hyper-g": ("gaussian", 12, {"prior": "hyper-g"}, {"density": reference.hyper_g}),
    "weighted": ("gaussian", 40, {"var_weights": "w", "offset": "o"}, {}),
    "known": ("gaussian", 40, {"scale": 1.7, "var_weights": "w"}, {"scale": 1.7}),
    "binomial": ("binomial", 80, {"offset": "o"}, {}),
    "flat": ("binomial", 80, {"intercept_prior": "flat"}, {"intercept": "flat"}),
    "probit": ("probit", 80, {"prior": "hyper-g"}, {"density": reference.hyper_g}),
    "poisson": ("poisson", 40, {"offset": "o", "var_weights": "w"}, {}),
}


@pytest.fixture(scope="module", params=list(itertools.product(CASES, [(), ("c", "d")])), ids=str)
def pair(request):
    (family, n, ours, theirs), always = CASES[request.param[0]], request.param[1]
    data = simulated(family, n, seed=2).assign(
        w=np.resize([1, 0.5, 1.5], n), o=np.resize([0, 0.3], n)
    )
    res = select("y ~ " + " + ".join([*always, *TERMS]), data, family, always=always, **ours)
    vectors = {role: data[ours[role]] for role in ("offset", "var_weights") if role in ours}
    return res, Reference(data, TERMS, family, always=always, **vectors, **theirs), data


def test_models_and_terms(pair):
    res, ref, _ = pair
    table = res.top_models(100)
    assert set(table.terms) == set(ref.prob) and table.post_prob.is_monotonic_decreasing
    assert_allclose(table.log_bf, [ref.log_bf[terms] for terms in table.terms], atol=1e-7)
    assert_allclose(table.post_prob, [ref.prob[terms] for terms in table.terms], atol=1e-8)
    assert_allclose(res.size_probs, np.bincount(table.n_terms, table.post_prob))
    joint = [
        [sum(p for m, p in ref.prob.items() if s in m and t in m) for s in TERMS] for t in TERMS
    ]
    assert_allclose(res.joint_inclusion().loc[TERMS, TERMS], joint, atol=1e-7)
    prior = np.array([sum(p for m, p in ref.prior.items() if t in m) for t in TERMS])
    inclusion = np.array(ref.inclusion)
    assert_allclose(
        res.inclusion_bf[TERMS], inclusion / (1 - inclusion) * (1 - prior) / prior, rtol=1e-6
    )


def test_coefficients(pair):
    res, ref, _ = pair
    assert_allclose(res.params[ref.names], ref.params, atol=1e-7)
    assert_allclose(res.cov_params().loc[ref.names, ref.names], ref.cov, atol=1e-7)
    assert res.scale == pytest.approx(ref.weights @ ref.noise)
    want = [[ref.quantile(x, p) for p in (0.05, 0.95, 0.5)] for x in np.eye(len(ref.names))]
    found = res.conf_int(0.1).assign(median=res.param_medians).loc[ref.names]
    assert (abs(found - np.array(want)).max(axis=1) < 0.004 * res.bse[ref.names] + 1e-4).all()


def test_draws(pair):
    res, ref, _ = pair
    draws, sd = res.sample(100_000, seed=0)[ref.names], np.sqrt(np.diag(ref.cov))
    assert_allclose(draws.mean() / sd, ref.params / sd, atol=0.015)
    assert_allclose(draws.cov() / np.outer(sd, sd), ref.cov / np.outer(sd, sd), atol=0.08)
    assert (draws.a != 0).mean() == pytest.approx(ref.inclusion[0], abs=0.007)


def test_predictions(pair):
    res, ref, data = pair
    new = data.head(2).assign(a=[2.0, -1.0], w=1)
    mean, linear = (res.get_prediction(new, which=w).summary_frame() for w in ("mean", "linear"))
    inverse = reference.FAMILIES[ref.family].link.inverse
    assert ("obs_ci_lower" in mean) == (ref.family in ("gaussian", "poisson"))
    assert_allclose(res.predict(new), mean["mean"])
    for i, x in enumerate(np.asarray(patsy.build_design_matrices([ref.info], new)[0])):
        offset, sd = ref.offset[i], np.sqrt(x @ ref.cov @ x)
        ends = offset + np.array([ref.quantile(x, p) for p in (0.025, 0.975)])
        assert_allclose(linear.iloc[i, :4], [x @ ref.params + offset, sd, *ends], atol=0.002 * sd)
        if ref.family == "gaussian":
            observed = [offset + ref.quantile(x, p, observed=True) for p in (0.025, 0.975)]
            assert_allclose(mean.iloc[i, 4:], observed, atol=0.002)
        if ref.family != "poisson":  # No outcome is rare here, so only counts allow for skew.
            first, second = (
                ref.over_eta(lambda eta, j=j: inverse(eta) ** j, x, offset) for j in (1, 2)
            )
            spread = np.sqrt(second - first**2)
            assert_allclose(mean.iloc[i, :4], [first, spread, *inverse(ends)], atol=0.003 * spread)
            continue
        draws, weights = ref.real_draws(150_000, np.random.default_rng(0))
        values = np.sort(inverse(eta := draws @ x + offset))
        weights = weights[np.argsort(eta)]
        spread = np.sqrt(weights @ (values - weights @ values) ** 2)
        assert mean.iloc[i, 0] == pytest.approx(weights @ values, abs=0.02 * spread)
        assert mean.iloc[i, 1] == pytest.approx(spread, rel=0.04)
        below = np.interp(mean.iloc[i, 2:4], values, np.cumsum(weights))
        assert_allclose(below, [0.025, 0.975], atol=0.005)
        for count, p in zip(mean.iloc[i, 4:], (0.025, 0.975), strict=True):
            under, up_to = stats.poisson.cdf([[count - 1], [count]], values) @ weights
            assert under - 0.002 < p <= up_to + 0.002


def test_the_predictive_model_is_nearest_in_fit(pair):
    res, ref, _ = pair
    distance = {m: ref.w @ (res.submodel(m).fittedvalues - res.fittedvalues) ** 2 for m in ref.prob}
    assert res.submodel("predictive").best_model == min(distance, key=distance.get)


@pytest.mark.parametrize("heredity", ["strong", "weak", "none"])
@pytest.mark.parametrize("max_terms", [3, 99])
@pytest.mark.parametrize("always", [(), ("a",)])
@pytest.mark.parametrize("kind", ["uniform", (2, 3), "bernoulli"])
@pytest.mark.parametrize("by_tree", [True, False])
def test_spaces(heredity, max_terms, always, kind, by_tree, monkeypatch):
    monkeypatch.setattr(enumeration, "enumeration_seconds", lambda *_: (0, by_tree))
    terms = [t for t in ["a:b", "a", "b", "f", "a:f", "b:f", "a:b:f"] if t not in always]
    ours = model_priors.BetaBinomial(*kind) if isinstance(kind, tuple) else kind
    if kind == "bernoulli":
        kind = dict(zip(terms, np.linspace(0.2, 0.8, len(terms)), strict=True))
        ours = model_priors.Bernoulli(kind)
    space = {"heredity": heredity, "max_terms": max_terms, "always": always}
    res = select("y ~ " + " + ".join([*terms, *always]), simulated(), model_prior=ours, **space)
    prior = reference.model_priors(terms, kind=kind, **space)
    weights = {model: p * np.exp(res.log_bf(model)) for model, p in prior.items()}
    assert res.n_models == len(prior)
    for found, mass in ((res.prior_inclusion_probs, prior), (res.inclusion_probs, weights)):
        want = [sum(w for m, w in mass.items() if t in m) / sum(mass.values()) for t in terms]
        assert_allclose(found[terms], want, atol=1e-10)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize(
    "options", [{}, {"max_terms": 4}, {"always": ["c"], "heredity": "weak"}, {"scale": 2}]
)
@pytest.mark.parametrize("n", [12, 80])
def test_the_tree_agrees_with_fitting_one_by_one(options, n, monkeypatch):
    data = simulated(n=n).assign(e=lambda frame: frame.a - frame.d)
    found = []
    for by_tree in (True, False):
        monkeypatch.setattr(enumeration, "enumeration_seconds", lambda *_, t=by_tree: (0, t))
        found.append(select("y ~ (a + b + c + d)^2 + e + f + a:f", data, **options))
    assert found[0].n_models == found[1].n_models
    assert_same(*found)
    assert_allclose(found[0].cov_params(), found[1].cov_params(), rtol=1e-6, atol=1e-8)
    assert_allclose(found[0].top_models(50).post_prob, found[1].top_models(50).post_prob)


@pytest.mark.parametrize("family", FAMILIES)
def test_scale_shift_and_order_change_nothing(family):
    data = simulated(family)
    changed = data.assign(a=data.a * 1e8, b=data.b * 1e-8, c=data.c + 1e6).sample(
        frac=1, random_state=0
    )
    plain, other = select("y ~ .", data, family), select("y ~ f + d + c + b + a", changed, family)
    assert_allclose(
        other.inclusion_probs[plain.inclusion_probs.index], plain.inclusion_probs, atol=1e-8
    )
    assert_allclose(other.params[["a", "b"]] * [1e8, 1e-8], plain.params[["a", "b"]], rtol=1e-7)
    assert_allclose(other.fittedvalues.sort_index(), plain.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_the_sample_stands_for_a_diffuse_posterior(family):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 14))
    y = X @ np.full(14, 0.15) + rng.normal(size=150)
    model = BayesGLM(
        y if family == "gaussian" else y > 0,
        X,
        family,
        prior=priors.FixedG(2),
        max_terms=14,
        model_prior="uniform",
    )
    res, every = model.fit(keep=100), model.fit(keep=2**14).top_models(2**14)
    assert res.top_models(100).post_prob.sum() < 0.3
    included = np.array(
        [[name in terms for name in res.inclusion_probs.index] for terms in every.terms]
    )
    assert_allclose(
        res.joint_inclusion(), included.T * every.post_prob.to_numpy() @ included, atol=0.012
    )
    new = np.column_stack([np.ones(5), 2 * X[:5]])
    spread = res.get_prediction(2 * X[:5], which="linear").se_mean
    assert_allclose(spread, np.sqrt(np.diag(new @ res.cov_params() @ new.T)), rtol=0.02)


def test_a_wide_design_keeps_its_variances():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 600))
    y = X[:, 3] * 0.6 + rng.normal(size=40)
    res = BayesGLM(y, X, prior="unit-information", max_terms=1).fit()
    table, centred = res.top_models(601), X - X.mean(axis=0)
    squares, z = (centred**2).sum(axis=0), 40 / 41
    slope, tss = centred.T @ y / squares, 40 * y.var()
    variance = z * (tss - z * slope**2 * squares) / 37 / squares
    p = res.inclusion_probs.to_numpy()
    assert table.post_prob.sum() == pytest.approx(1)
    assert_allclose(res.bse[1:] ** 2, p * (variance + (z * slope) ** 2) - (p * z * slope) ** 2)
    # Given the model, the intercept is the mean of y less the slope times its column's mean.
    means = np.column_stack(
        [np.full(600, y.mean()) - z * slope * X.mean(axis=0), np.diag(z * slope)]
    )
    means, weights = np.vstack([means, np.eye(601)[0] * y.mean()]), np.append(p, 1 - p.sum())
    along = np.column_stack([-X.mean(axis=0), np.eye(600)])
    noise = weights @ (tss - np.append(z * slope**2 * squares, 0)) / 37
    want = np.cov(means.T, aweights=weights, bias=True) + along.T * (p * variance) @ along
    want[0, 0] += noise / 40
    assert_allclose(res.cov_params(), want, rtol=1e-5, atol=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_pairs_after_sampling(family):
    data = simulated(family)
    res = select(
        "y ~ a*b + f + c", data, family, always=["c"], method="mcmc", mcse_tol=0.002, seed=0
    )
    ref = Reference(data, TERMS, family, always=["c"])
    terms = [*TERMS, "c"]
    joint = [
        [sum(p for m, p in ref.prob.items() if {s, t} <= {*m, "c"}) for s in terms] for t in terms
    ]
    assert_allclose(res.joint_inclusion().loc[terms, terms], joint, atol=4 * 0.002)
    unit = np.outer(*[np.sqrt(np.diag(ref.cov))] * 2)
    assert_allclose(res.cov_params().loc[ref.names, ref.names] / unit, ref.cov / unit, atol=0.05)


def test_intervals_cover_under_the_prior():
    rng, n, hits = np.random.default_rng(0), 25, []
    X = rng.normal(size=(n + 1, 3))
    X -= X[:n].mean(axis=0)
    for _ in range(200):
        beta, inside = np.zeros(3), rng.random(3) < 0.5
        root = np.linalg.cholesky(9 * np.linalg.inv(X[:n, inside].T @ X[:n, inside]))
        beta[inside] = root @ rng.normal(size=inside.sum())
        y = X @ beta + rng.normal(size=n + 1)
        res = BayesGLM(y[:n], X[:n], prior=priors.FixedG(9), model_prior="uniform").fit()
        row, ends = res.get_prediction(X[n:]).summary_frame().iloc[0], res.conf_int().to_numpy()[1:]
        covered = ((ends[:, 0] <= beta) & (beta <= ends[:, 1])).mean()
        hits.append(
            [
                row.mean_ci_lower < X[n] @ beta < row.mean_ci_upper,
                row.obs_ci_lower < y[n] < row.obs_ci_upper,
                covered,
            ]
        )
    mean, observation, coefficient = pd.DataFrame(hits, dtype=float).mean()
    assert 0.91 < mean < 0.99 and 0.91 < observation < 0.99
    assert 0.94 < coefficient < 0.995  # A closed interval that ends on the spike covers more.
